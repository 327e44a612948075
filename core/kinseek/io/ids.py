"""These functions take ids from headers, and count repeated ids without keeping them."""

import numpy as np

from kinseek.base.accessions import accession
from kinseek.io.spans import Spans
from kinseek.jit import Array, kernel
from kinseek.plugin import Texts
from kinseek.plugin.formatting import FEW_ROWS

MOST_IDS = 20_000_000
"""Ids past this many are not compared, which bounds the memory at 160 MB."""
_SPACE, _TAB = ord(" "), ord("\t")
_FIRST_BEYOND_ASCII = 0x80


class RepeatedIdCounter:
    def __init__(self) -> None:
        self._hashes = bytearray()

    def add(self, headers: Texts) -> None:
        if len(self._hashes) < 8 * MOST_IDS:
            self._hashes += first_words(headers).hashes().data

    def repeats(self) -> int:
        """Return how many records have the id of an earlier one."""
        hashes = np.frombuffer(self._hashes, np.int64)
        hashes.sort()
        return int(np.count_nonzero(hashes[1:] == hashes[:-1]))


def first_words(headers: Texts) -> Spans:
    words = Spans(headers.data, headers.offsets[:-1], headers.offsets[1:].copy())
    _cut_at_blanks(words)
    return words


@kernel
def _cut_at_blanks(words: Spans) -> None:
    for record in range(len(words.starts)):
        for at in range(words.starts[record], words.stops[record]):
            if words.data[at] == _SPACE or words.data[at] == _TAB:
                words.stops[record] = at
                break


def ids_of(headers: Texts, chosen: Array, style: str) -> list[str]:
    words = headers.first_words(chosen)
    return list(map(accession, words)) if style == "accession" else words


def id_texts(headers: Texts, chosen: Array, style: str) -> Texts:
    """Return what `ids_of` does, as `Texts`."""
    if style != "accession" and len(chosen) >= FEW_ROWS:
        words = headers.first_word_texts(chosen)
        if words.data.max(initial=0) < _FIRST_BEYOND_ASCII:  # Other bytes may be no UTF-8, and need replacing.
            return words
    distinct, places = np.unique(chosen, return_inverse=True)
    return Texts.of(ids_of(headers, distinct, style)).take(places)


def all_ids(headers: Texts, style: str) -> Spans:
    words = first_words(headers)
    return Spans.of(Texts.of(map(accession, headers.first_words()))) if style == "accession" else words
