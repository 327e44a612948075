"""A bgzip or BAM file is a series of small gzip members, its blocks, which can be inflated independently."""

import re
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from types import ModuleType

HEADER = re.compile(rb"\x1f\x8b\x08\x04.{6}\x06\x00BC\x02\x00(..)", re.DOTALL)
"""This starts each block. Its group is the block's size less one."""
HEADER_BYTES, LARGEST_BLOCK = 18, 1 << 16
EMPTY_MEMBER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff\x03" + bytes(9)
_GZIP_WINDOW = 31


def block_size(header: re.Match[bytes]) -> int:
    return int.from_bytes(header[1], "little") + 1


@cache
def _fastest_zlib() -> ModuleType:
    try:
        return import_module("isal.isal_zlib")
    except ImportError:  # xopen brings it only for the common processors.
        return import_module("zlib_ng.zlib_ng")


def inflated(blocks: Sequence[bytes]) -> list[bytes]:
    """Return the contents of the blocks, up to the first that is damaged, cut short or too large."""
    zlib, contents = _fastest_zlib(), []
    for block in blocks:
        inflater = zlib.decompressobj(_GZIP_WINDOW)
        try:
            content = inflater.decompress(block, LARGEST_BLOCK + 1)
        except zlib.error:
            break
        if not inflater.eof or inflater.unused_data:
            break
        contents.append(content)
    return contents


def ends_with_filled_block(tail: bytes) -> bool:
    """Return False if a file, less its last zeros, ends with an empty block or with plain gzip."""
    ends = (found.start() + block_size(found) for found in HEADER.finditer(tail))
    return any(0 <= end - len(tail) < 4 for end in ends)  # A block's last four bytes are the size of its content.
