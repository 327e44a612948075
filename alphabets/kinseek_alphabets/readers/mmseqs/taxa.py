"""A database may have a taxid for each key in `_mapping`, and a taxonomy in `_taxonomy`."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.mmseqs import layout
from kinseek.plugin import Taxa
from kinseek_alphabets.readers.mmseqs.tables import KeyedTable, stretches
from kinseek_alphabets.readers.mmseqs.temporary import zeros

_BINARY_MAPPING = bytes([19, 0, 23, 12])
_NARROW_PAIR = np.dtype([("key", "<u4"), ("taxid", "<i4")])
_WIDE_PAIR = np.dtype([("key", "<i8"), ("taxid", "<i4")])
_PAIR_OF_VERSION = {b"\0": _NARROW_PAIR, b"\1": _NARROW_PAIR, b"\2": _WIDE_PAIR}
"""The version is the byte after the signature. MMseqs2 writes 2 if it was built for keys of 64 bits."""
_PAIRS_AT_ONCE = 1 << 18


def places_among(wanted: Array, keys: Array) -> Array:
    """Return the index of each wanted key among the sorted `keys`, or -1."""
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)


def _mapped_keys(path: str) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of keys and their taxids, from text or from binary pairs."""
    with Path(path).open("rb") as file:
        if file.read(len(_BINARY_MAPPING)) == _BINARY_MAPPING:
            version = file.read(1)
            if version and version not in _PAIR_OF_VERSION:
                raise InputError(f"{path}: has format version {version[0]}, but only 0, 1 and 2 are known")
            pair = _PAIR_OF_VERSION.get(version, _NARROW_PAIR)
            while block := file.read(pair.itemsize * _PAIRS_AT_ONCE):
                if len(block) % pair.itemsize:
                    raise InputError(f"{path}: is truncated or damaged")
                pairs = np.frombuffer(block, pair)
                yield pairs["key"].astype(np.int64), pairs["taxid"].clip(0)
            return
        file.seek(0)
        if not (first_line := file.readline(1 << 10)):
            return
        if b"\r" in first_line.rstrip():
            raise InputError(f"{path}: its lines end with CR alone, but must end with LF")
    table = KeyedTable(path, path, splits_at_spaces=True)
    for lines in table.blocks():
        yield table.numbers(lines, 0), table.numbers(lines, 1, empty=0)


def read_taxids(path: str, keys: Array) -> Array:
    """Return the taxid that a mapping has for each of the sorted keys, or 0. As in MMseqs2, the first one counts."""
    taxids = zeros(len(keys))
    try:
        for some, values in _mapped_keys(path) if len(keys) else ():
            places = places_among(some, keys)
            new = np.flatnonzero((places >= 0) & (taxids[places] == 0))[::-1]
            taxids[places[new]] = values[new]
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    return taxids


def read_taxonomy(path: str) -> Taxa:
    """Read MMseqs2's binary taxonomy: a header, the nodes, each taxid's node, tables for ancestors, and the strings."""
    try:
        data = np.memmap(path, np.uint8, "r")
        version, count, last_taxid = struct.unpack_from(layout.TAXONOMY_HEADER, data.data)
        if version != layout.TAXONOMY_VERSION:
            raise InputError(f"{path}: has format version {version}, but only {layout.TAXONOMY_VERSION} is known")
        nodes = np.frombuffer(data, np.dtype(layout.TAXONOMY_NODE, align=True), count, 16)
        node_of = np.frombuffer(data, "<i4", last_taxid + 1, 16 + nodes.nbytes)
        start = 16 + nodes.nbytes + node_of.nbytes + 4 * count * (5 + 2 * (2 * count).bit_length())
        size, string_count, _ = struct.unpack_from(layout.TAXONOMY_TEXT_HEADER, data.data, start)
        text = np.frombuffer(data, np.uint8, size, start + 16)
        starts = np.frombuffer(data, "<u4", string_count, start + 16 + size).astype(np.int64)
        ends = np.flatnonzero(text == 0)
        ranks, names = (
            stretches(text, firsts, ends[np.searchsorted(ends, firsts)])
            for firsts in (starts[nodes["rank"]], starts[nodes["name"]])
        )
        taxids, used = nodes["taxid"].astype(np.int64), np.flatnonzero(node_of >= 0)
        merged = used[taxids[node_of[used]] != used]
    except (OSError, ValueError, IndexError, OverflowError, struct.error) as error:
        raise InputError(f"{path}: is truncated or damaged") from error
    return Taxa(taxids, nodes["parent"].astype(np.int64), ranks, names, merged, taxids[node_of[merged]])
