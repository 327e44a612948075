"""Ids: take them from headers, and count repeated ones without keeping them."""

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Texts

MOST_IDS = 20_000_000
"""Ids past this many are not compared, which bounds the memory at 160 MB."""
_FNV_PRIME, _FNV_OFFSET = 0x100000001B3, 0x4BF29CE484222325
_ACCESSION_PLACES = {
    **dict.fromkeys(("sp", "tr", "gb", "ref", "pdb", "bbs", "lcl", "cl"), 1),
    **dict.fromkeys(("pir", "prf", "gnl", "pat"), 2),
    "gi": 3,
}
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


def accession(word: str) -> str:
    """What MMseqs2 takes as the id: the accession of a database's well-known form of header, or else the word."""
    parts = word.removeprefix("consensus_").split("|")
    place = _ACCESSION_PLACES.get(parts[0], 0)
    return parts[place] if 0 < place < len(parts) and parts[place] else "|".join(parts) or word


def ids_of(headers: Texts, chosen: Array, style: str) -> list[str]:
    words = headers.first_words(chosen)
    return list(map(accession, words)) if style == "accession" else words
