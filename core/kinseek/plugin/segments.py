"""What kernels compare: segments of codes for targets, and profiles for queries."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin.ragged import copy_ranges, offsets_of

MAX_LETTERS = 32
CODE_BITS = MAX_LETTERS - 1
"""`byte & CODE_BITS` is the index of a residue's letter in its track."""
MASK_BIT = 0x80
"""Set in a residue's byte where the track is of low complexity."""


class Origins(NamedTuple):
    """Where each segment lies in its record. Segments are in the order of their records."""

    record: Array
    start: Array
    """The 0-based place in the record at which the segment's first residue begins."""
    step: Array
    """How far the next residue is: 1, or 3 for codons; negative on the reverse strand."""

    def take(self, chosen: Array) -> "Origins":
        return Origins(*(column[chosen] for column in self))

    def ends(self, starts: Array, stops: Array) -> tuple[Array, Array]:
        """Where a stretch of each segment begins and ends in its record, from 1 and inclusive."""
        return self.start + 1 + starts * self.step, self.start + 1 + stops * self.step - np.sign(self.step)

    def frames(self, record_lengths: Array) -> Array:
        """As in BLAST: 1 to 3 from the record's start, and -1 to -3 from its end."""
        skipped = np.where(self.step > 0, self.start, record_lengths - 1 - self.start)
        return np.sign(self.step) * (skipped % np.abs(self.step) + 1)


@dataclass(frozen=True, eq=False)
class Segments:
    """Encoded sequences. Segment s owns bytes `offsets[s]` to `offsets[s + 1]` of each track's codes."""

    codes: tuple[Array, ...]
    offsets: Array
    origins: Origins | None = None
    """None if the segments are the records themselves."""

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    @property
    def residue_count(self) -> int:
        return int(self.offsets[-1] - self.offsets[0])

    def slice(self, start: int, stop: int) -> "Segments":
        """Copies nothing: the codes stay whole."""
        origins = self.origins and Origins(*(column[start:stop] for column in self.origins))
        return Segments(self.codes, self.offsets[start : stop + 1], origins)

    def take(self, chosen: Array) -> "Segments":
        return self.parts(chosen, np.zeros(len(chosen), np.int64), self.lengths[chosen])

    def parts(self, chosen: Array, starts: Array, stops: Array) -> "Segments":
        """A stretch of each chosen segment, as a segment of its own."""
        firsts, origins = self.offsets[chosen], self.origins and self.origins.take(chosen)
        codes = tuple(copy_ranges(codes, firsts + starts, firsts + stops) for codes in self.codes)
        return Segments(
            codes, offsets_of(stops - starts), origins and origins._replace(start=origins.start + starts * origins.step)
        )


@dataclass(frozen=True, eq=False)
class Profiles:
    """A batch of queries. A cell's score is the sum over tracks of `scores[position, track, code]`."""

    table: Array
    """The scores; or with `by_code`, a row for each code in place of each position."""
    segments: Segments
    """The queries' own residues, whose offsets also divide `scores`."""
    by_code: bool = False
    """Plain matrix rows need not be spelled out, which a chromosome could not afford."""
    learned: bool = False
    """Whether the scores come from an alignment or a model, and not from the matrix."""

    def __len__(self) -> int:
        return len(self.segments)

    @cached_property
    def scores(self) -> Array:
        """int8, of shape (all positions, tracks, MAX_LETTERS). Any sum over the tracks fits int8 too."""
        if not self.by_code:
            return self.table
        return np.stack(
            [self.table[codes & CODE_BITS, track] for track, codes in enumerate(self.segments.codes)], axis=1
        )

    @property
    def offsets(self) -> Array:
        return self.segments.offsets

    @property
    def lengths(self) -> Array:
        return self.segments.lengths

    def take(self, chosen: Array) -> "Profiles":
        return self.parts(chosen, np.zeros(len(chosen), np.int64), self.lengths[chosen])

    def parts(self, chosen: Array, starts: Array, stops: Array) -> "Profiles":
        firsts = self.offsets[chosen]
        table = self.table if self.by_code else copy_ranges(self.table, firsts + starts, firsts + stops)
        return Profiles(table, self.segments.parts(chosen, starts, stops), self.by_code, self.learned)


def split_segments(segments: Segments, residues: int, count: int) -> list[Array]:
    """The segments' indices, in runs of about this many residues or segments at most."""
    indices = np.arange(len(segments))
    return np.split(indices, np.flatnonzero(np.diff(segments.offsets[:-1] // residues) | np.diff(indices // count)) + 1)
