"""Kernels compare targets, which are `Segments` of codes, with queries, which are `Profiles`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kinseek.base.errors import PluginError
from kinseek.base.lazy import cached_property
from kinseek.jit import Array
from kinseek.plugin.ragged import copy_ranges, split_by_size, take_ranges
from kinseek.plugin.records import Texts

MAX_LETTERS = 32
CODE_BITS = MAX_LETTERS - 1
"""`byte & CODE_BITS` is the index of a residue's letter in its track."""
MASK_BIT = 0x80
"""This bit is set in a residue's byte where the track is of low complexity."""


class Origins(NamedTuple):
    """Origins tell where each segment lies in its record. Segments are in the order of their records."""

    record: Array
    start: Array
    """The segment's first residue begins at this position of the record, counted from 0."""
    step: Array
    """The next residue is this many positions on: 1, or 3 for codons. It is negative on the reverse strand."""

    def take(self, chosen: Array) -> "Origins":
        return Origins(*(column[chosen] for column in self))

    def ends(self, starts: Array, stops: Array) -> tuple[Array, Array]:
        """Return the first and the last position in the record, counted from 1, of a stretch of each segment."""
        return self.start + 1 + starts * self.step, self.start + 1 + stops * self.step - np.sign(self.step)

    def frames(self, record_lengths: Array) -> Array:
        """Return each segment's frame as in BLAST: 1 to 3 from the record's start, and -1 to -3 from its end."""
        skipped = np.where(self.step > 0, self.start, record_lengths - 1 - self.start)
        return np.sign(self.step) * (skipped % np.abs(self.step) + 1)


@dataclass(frozen=True, eq=False)
class Segments:
    """Segments are encoded sequences. Segment s owns bytes `offsets[s]` to `offsets[s + 1]` of each track's codes."""

    codes: tuple[Array, ...]
    offsets: Array
    origins: Origins | None = None
    """This is None if the segments are the records themselves."""
    headers: Texts | None = None
    """These are the headers of the records, which `ids` reads. Decoys and samples have none."""
    taken_from: Array | None = None
    """If the segments are some of the records, and so have no origins, this has the index of each."""

    def ids(self) -> list[str]:
        """Return the id of each segment's record: the first word of its header."""
        if self.headers is None:
            raise PluginError("these segments were made up, and have no ids")
        return self.headers.first_words(self.origins.record if self.origins else self._records(np.arange(len(self))))

    def _records(self, chosen: Array) -> Array | None:
        if self.origins or self.headers is None:
            return None
        return chosen if self.taken_from is None else self.taken_from[chosen]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def lengths(self) -> Array:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def residue_count(self) -> int:
        return int(self.offsets[-1] - self.offsets[0])

    def slice(self, start: int, stop: int) -> "Segments":
        """Return consecutive segments. This copies nothing, so their offsets need not start at 0."""
        origins = self.origins and Origins(*(column[start:stop] for column in self.origins))
        records = self._records(np.arange(start, min(stop, len(self))))
        return Segments(self.codes, self.offsets[start : stop + 1], origins, self.headers, records)

    def take(self, chosen: Array) -> "Segments":
        return self.parts(chosen, np.zeros(len(chosen), np.int64), self.lengths[chosen])

    def parts(self, chosen: Array, starts: Array, stops: Array) -> "Segments":
        """Return a stretch of each chosen segment, as a segment of its own."""
        firsts, origins = self.offsets[chosen], self.origins and self.origins.take(chosen)
        offsets, *codes = take_ranges(firsts + starts, firsts + stops, *self.codes)
        origins = origins and origins._replace(start=origins.start + starts * origins.step)
        return Segments(tuple(codes), offsets, origins, self.headers, self._records(chosen))


class HmmScores(NamedTuple):
    """These are profiles of DNA as HMMs, with a row for each position. Codes 0 to 3 are A, C, G and T."""

    emissions: Array
    """These are log-odds in eighths of a bit: int8 of shape (positions, MAX_LETTERS)."""
    transitions: Array
    """These are the odds of the steps to the next position, between match, insertion and deletion.

    The columns are MM, MI, MD, IM, II, DM and DD.
    """
    corrects_composition: bool
    """This is true if a hit is judged against the composition around it."""

    @staticmethod
    def repeats(consensus: Segments) -> Array:
        """Return which profiles are mostly simple repeats. Only those are meant to find such repeats."""
        masked = np.add.reduceat(consensus.codes[0] >= MASK_BIT, consensus.offsets[:-1], dtype=np.int64)
        return 2 * masked > consensus.lengths

    def ranges(self, starts: Array, stops: Array) -> "HmmScores":
        emissions, transitions = (copy_ranges(rows, starts, stops) for rows in (self.emissions, self.transitions))
        return HmmScores(emissions, transitions, self.corrects_composition)


@dataclass(frozen=True, eq=False)
class Profiles:
    """Profiles are a batch of queries.

    Against a target residue, a position scores the sum over the tracks of `scores[position, track, code]`.
    """

    table: Array
    """These are the `scores`; or, with `by_code`, a row for each code in place of a row for each position."""
    segments: Segments
    """These are the queries' own residues, whose offsets also divide `scores`."""
    by_code: bool = False
    """This is true if `table` is the plain matrix. A row for each position would be too large for a chromosome."""
    learned: bool = False
    """This is true if the scores come from an alignment or a model, and not from the matrix."""
    distant: bool = False
    """This is true if the scores are for more distant relatives than the matrix is, so short matches score less."""
    hmm: HmmScores | None = None
    """Learned profiles of DNA have these finer scores too, for the plugins that set `reads_hmms`."""

    def __len__(self) -> int:
        return len(self.segments)

    @cached_property
    def scores(self) -> Array:
        """Return int8 scores of shape (all positions, tracks, MAX_LETTERS). Any sum over the tracks fits int8 too."""
        if not self.by_code:
            return self.table
        return np.stack(
            [self.table[codes & CODE_BITS, track] for track, codes in enumerate(self.segments.codes)], axis=1
        )

    @cached_property
    def highest_score(self) -> int:
        """Return a score that no position exceeds against any residue."""
        return int(self.table.max(initial=0)) * self.table.shape[1]

    @property
    def offsets(self) -> Array:
        return self.segments.offsets

    @property
    def lengths(self) -> Array:
        return self.segments.lengths

    def take(self, chosen: Array) -> "Profiles":
        return self.parts(chosen, np.zeros(len(chosen), np.int64), self.lengths[chosen])

    def parts(self, chosen: Array, starts: Array, stops: Array) -> "Profiles":
        """Return a stretch of each chosen profile, as a profile of its own."""
        firsts = self.offsets[chosen]
        table = self.table if self.by_code else copy_ranges(self.table, firsts + starts, firsts + stops)
        segments, hmm = self.segments.parts(chosen, starts, stops), self.hmm
        hmm = hmm and hmm.ranges(firsts + starts, firsts + stops)
        return Profiles(table, segments, self.by_code, self.learned, self.distant, hmm)


def split_segments(segments: Segments, residues: int, count: int) -> list[Array]:
    """Split the segments' indices into runs of about `residues` residues, and of `count` segments at most."""
    indices = np.arange(len(segments))
    return split_by_size(indices, segments.lengths, residues, max(1, count)) or [indices]
