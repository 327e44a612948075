"""An alignment across frames gets a segment of its own, with the codons along its path.

All that reads letters off a hit then needs to know nothing of frames.
"""

import numpy as np

from kinseek.engine.hits.cigars import SHIFT
from kinseek.engine.hits.hit_side import Frameshifts, HitSide
from kinseek.engine.translation import codons
from kinseek.engine.translation.codons import CODON
from kinseek.jit import Array
from kinseek.plugin import Alignments, Origins, Segments, offsets_of
from kinseek.plugin.ragged import run_starts
from kinseek.store.encoded_records import EncodedRecords

FLANK = 30
"""A segment has this many more codons on each side, as it was not its own length that bounded the search."""


class _Runs:
    """These are the runs of some alignments with frameshifts. The arrays have a value for each run."""

    def __init__(self, found: Alignments) -> None:
        self.offsets, self.operations = found.run_offsets, found.runs & 3
        self.owners = np.arange(len(found)).repeat(np.diff(self.offsets))
        self.is_shift, lengths = self.operations == SHIFT, (found.runs >> 2).astype(np.int64)
        self.steps = (2 * lengths - 1) * self.is_shift
        self.columns = offsets_of(lengths * ~self.is_shift)
        self.codons = offsets_of(lengths * ~self.is_shift * (self.operations != Alignments.INSERTION))
        """These two count those before each run, and end with the totals."""

    def frameshifts(self) -> Frameshifts:
        shifts = np.flatnonzero(self.is_shift)
        columns = self.columns[shifts] - self.columns[self.offsets[self.owners[shifts]]]
        return Frameshifts(np.searchsorted(shifts, self.offsets), columns, self.steps[shifts])

    def without_frameshifts(self) -> tuple[Array, Array]:
        """Return the other runs, joined where a frameshift parted them, and their offsets."""
        kept = np.flatnonzero(~self.is_shift)
        kept = kept[run_starts(self.owners[kept], self.operations[kept])]
        lengths = np.diff(self.columns[kept], append=self.columns[-1])
        return (lengths << 2 | self.operations[kept]).astype(np.uint32), np.searchsorted(kept, self.offsets)

    def stretches(self, first_bases: Array) -> tuple[Array, Array, Array]:
        """Cut the paths at their frameshifts. Return the stretches' offsets, first bases and numbers of codons."""
        heads = np.union1d(self.offsets[:-1], np.flatnonzero(self.is_shift))
        offsets = np.searchsorted(heads, self.offsets)
        passed = (CODON * self.codons[:-1] + np.cumsum(self.steps))[heads]
        places = passed + (first_bases - passed[offsets[:-1]])[self.owners[heads]]
        return offsets, places, np.diff(self.codons[heads], append=self.codons[-1])


def spliced(
    found: Alignments, records: Array, directions: Array, dna: EncodedRecords, table: Array
) -> tuple[Alignments, HitSide]:
    """Turn alignments with bases into ones with codons. Return them without frameshifts, and their side with those."""
    runs, lengths = _Runs(found), dna.offsets[records + 1] - dna.offsets[records]
    offsets, places, counts = runs.stretches(found.boxes[:, 2])
    before = np.minimum(found.boxes[:, 2] // CODON, FLANK)
    after = np.minimum((lengths - found.boxes[:, 3]) // CODON, FLANK)
    places[offsets[:-1]] -= CODON * before
    counts[offsets[:-1]] += before
    counts[offsets[1:] - 1] += after

    hits = np.arange(len(found))
    owners = hits.repeat(np.diff(offsets))
    starts = np.where(directions[owners] > 0, places, lengths[owners] - 1 - places)
    origins = Origins(records[owners], starts, (CODON * directions[owners]).astype(np.int8))
    stretches = codons.translated(origins, counts, dna, table)
    segments = Segments(stretches.codes, stretches.offsets[offsets], origins.take(offsets[:-1]))

    bounds = np.column_stack([before, segments.lengths - after])
    in_codons = Alignments(
        hits, found.scores, np.column_stack([found.boxes[:, :2], bounds]), *runs.without_frameshifts()
    )
    return in_codons, HitSide(dna, segments, hits, bounds, runs.frameshifts())
