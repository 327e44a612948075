"""Count repeated ids without keeping the ids."""

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Texts

MOST_IDS = 20_000_000
"""Ids past this many are not compared, which bounds the memory at 160 MB."""
_FNV_PRIME, _FNV_OFFSET = 0x100000001B3, 0x4BF29CE484222325
_SPACE, _TAB = ord(" "), ord("\t")


class IdTally:
    def __init__(self) -> None:
        self._hashes = bytearray()

    def add(self, headers: Texts) -> None:
        if len(self._hashes) < 8 * MOST_IDS:
            hashes = np.empty(len(headers), np.int64)
            _hash_ids(headers.data, headers.offsets, hashes)
            self._hashes += hashes.data

    def repeats(self) -> int:
        """How many records have the id of an earlier one."""
        hashes = np.frombuffer(self._hashes, np.int64)
        hashes.sort()
        return int(np.count_nonzero(hashes[1:] == hashes[:-1]))


@kernel
def _hash_ids(text: Array, offsets: Array, hashes: Array) -> None:
    for record in range(len(hashes)):
        value = _FNV_OFFSET
        for at in range(offsets[record], offsets[record + 1]):
            if text[at] == _SPACE or text[at] == _TAB:
                break
            value = (value ^ text[at]) * _FNV_PRIME
        hashes[record] = value
