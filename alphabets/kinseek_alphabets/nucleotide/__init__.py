"""Nucleotides are either compared as they are, on both strands, or translated in six frames."""

from types import MappingProxyType
from typing import Any

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alphabet, Option, Origins, Records, Segments, Track, offsets_of, reverse_complement
from kinseek_alphabets.nucleotide.genetic_codes import IUPAC

STRAND = Option(
    "strand",
    str,
    "both",
    "Strands to search; also 0 (reverse), 1 and 2, as in MMseqs2.",
    choices=("both", "forward", "reverse", "0", "1", "2"),
)

_LETTERS = "ACGTNRYSWKMBDHV"
_COMPLEMENTS = reverse_complement(_LETTERS.encode())[::-1].decode()
MATCH, MISMATCH, COMPATIBLE, UNKNOWN = 2, -3, 1, -1


def _scores() -> Array:
    """Return the matrix. An ambiguity code matches the bases that it stands for, and any code for a subset of them."""
    bases = np.array([IUPAC.index(letter) for letter in _LETTERS])
    shared = bases[:, None] & bases
    scores = np.where(
        shared == 0, MISMATCH, np.where((shared == bases) | (shared == bases[:, None]), COMPATIBLE, UNKNOWN)
    )
    scores[range(4), range(4)] = MATCH
    scores[_LETTERS.index("N")] = scores[:, _LETTERS.index("N")] = UNKNOWN
    return scores


NUCLEOTIDES = Track(
    "nt",
    _LETTERS,
    _scores(),
    background=dict.fromkeys("ACGT", 1),
    wildcard="N",
    synonyms={"U": "T"},
    complements=_COMPLEMENTS,
    repeat_period=16,
)
_COMPLEMENT_CODES = bytes(map(_LETTERS.index, _COMPLEMENTS)).ljust(256)
"""This is a table for `bytes.translate`, which is several times faster than indexing an array."""


def directions(strand: str) -> tuple[int, ...]:
    """Return the steps along a record that a value of --strand asks for: 1 for forward and -1 for reverse."""
    return (1,) if strand in ("forward", "1") else (-1,) if strand in ("reverse", "0") else (1, -1)


class DnaAlphabet(Alphabet):
    """DNA and RNA on both strands, scored +2 and -3 with gaps of 7/2, which is blastn's 5/2."""

    name = "dna"
    priority = 15
    tracks = (NUCLEOTIDES,)
    gap_open, gap_extend = 7, 2
    composition_weight = 0.0
    random_background = True
    defaults = MappingProxyType({"prefilter": "words", "aligner": "xdrop"})
    options = (STRAND, Option("wrapped_scoring", bool, False, "Queries are circular, so a hit may cross their origin."))
    strand: str
    wrapped_scoring: bool

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        self.circular_queries = self.wrapped_scoring

    def query_segments(self, records: Records) -> Segments:
        """Return both strands of the queries, so that the targets need only one."""
        (forward,), offsets = self.segments(records).codes, records.offsets
        steps = np.array(directions(self.strand), np.int8)
        lengths = np.diff(offsets)
        reverse = np.frombuffer(forward.tobytes().translate(_COMPLEMENT_CODES), np.uint8)[::-1]
        # Record r of the batch is record -1 - r of the whole batch's reverse complement.
        both = Segments((np.concatenate([forward, reverse]),), offsets_of(np.r_[lengths, lengths[::-1]]))
        record, step = np.repeat(np.arange(len(records)), len(steps)), np.tile(steps, len(records))
        turns = 2 if self.circular_queries else 1
        chosen = both.take(np.where(step > 0, record, len(both) - 1 - record).repeat(turns))
        starts = np.where(step > 0, 0, turns * lengths[record] - 1)
        return Segments(chosen.codes, chosen.offsets[::turns].copy(), Origins(record, starts, step))
