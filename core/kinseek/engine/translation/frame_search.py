"""Find the alignments across frames that the hits of ORFs point to. Such a hit is a piece of the whole.

Pieces of one protein and one strand that lie on nearby diagonals share a band. Its best alignment may leave some of
them out, on either side, and those get bands of their own in the next round.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kinseek.engine.translation import frame_band
from kinseek.engine.translation.codons import CODON
from kinseek.engine.translation.frame_band import GRAIN, Bands, Costs
from kinseek.jit import Array
from kinseek.plugin import Alignments, Profiles, Workers, split_by_size
from kinseek.plugin.ragged import run_starts
from kinseek.plugin.sorting import lexical_order

MARGIN = 24 * CODON
"""A band reaches at least this many diagonals beyond its pieces."""
LONGEST_GAP = 100 * CODON
"""Pieces whose diagonals differ by more than this get separate bands."""
LEAST_CLEARANCE = 4 * CODON
"""An alignment that comes nearer to the edge of its band is sought again, with twice the margin."""
MOST_CELLS = 1 << 24
"""A band is no wider than keeps it to this many cells in each frame, or than `GRAIN` lanes."""
_TASK_CELLS = 1 << 24


class Pieces(NamedTuple):
    """Positions of bases count along the piece's strand."""

    pairs: Array
    """Pieces of the same protein and strand have the same number here."""
    profiles: Array
    origins: Array
    directions: Array
    """These three are as in `Bands`."""
    scores: Array
    boxes: Array
    """This has the start and end in the protein, and then in the strand."""
    limits: Array
    """This has the start and the end of the bases that are free for an alignment through the piece."""
    margins: Array

    def take(self, chosen: Array) -> "Pieces":
        return Pieces(*(column[chosen] for column in self))

    @property
    def diagonals(self) -> Array:
        """Return the lower and the higher of the diagonals of each piece's two ends."""
        first, last = (self.boxes[:, 2:] - CODON * self.boxes[:, :2]).T
        return np.column_stack([np.minimum(first, last), np.maximum(first, last)])


class FrameSearch(NamedTuple):
    profiles: Profiles
    bases: Array
    table: Array
    costs: Costs
    workers: Workers

    def alignments(self, pieces: Pieces) -> Alignments:
        """Return alignments as `align_across_frames` does, but with the `pairs` of their pieces."""
        parts = []
        while len(pieces.pairs):
            order, band_of = grouped(pieces)
            pieces, firsts = pieces.take(order), run_starts(band_of)
            bands, is_widest = self._bands(pieces, band_of, firsts)
            found, clearances = self._aligned(bands)
            is_final = (clearances >= LEAST_CLEARANCE) | is_widest[found.pairs]
            parts.append(replace(found, pairs=pieces.pairs[firsts[found.pairs]]).take(np.flatnonzero(is_final)))
            pieces = _left_over(pieces, band_of, found, is_final)
        return Alignments.join(parts)

    def _bands(self, pieces: Pieces, band_of: Array, firsts: Array) -> tuple[Bands, Array]:
        """Return the band around each group of pieces, and whether it is as wide as it may be."""
        diagonals, leaders = pieces.diagonals, pieces.take(np.lexsort((-pieces.scores, band_of))[firsts])
        low = np.minimum.reduceat(diagonals[:, 0] - pieces.margins, firsts)
        high = np.maximum.reduceat(diagonals[:, 1] + pieces.margins, firsts)
        wanted = -((low - high) // (CODON * GRAIN)) * GRAIN
        widths = np.minimum(wanted, (MOST_CELLS // self.profiles.lengths[leaders.profiles] // GRAIN).clip(1) * GRAIN)
        centres = np.where(widths < wanted, leaders.diagonals.sum(axis=1), low + high) // 2
        starts, stops = leaders.limits.T.copy()
        first_diagonals = centres - CODON * widths // 2
        bands = Bands(leaders.profiles, leaders.origins, leaders.directions, starts, stops, first_diagonals, widths)
        return bands, widths < wanted

    def _aligned(self, bands: Bands) -> tuple[Alignments, Array]:
        def run(task: Array) -> tuple[Alignments, Array]:
            some = bands.take(task)
            found, clearances = frame_band.align_across_frames(self.profiles, self.bases, self.table, some, self.costs)
            return replace(found, pairs=task[found.pairs]), clearances

        low, high = frame_band.rows_of(bands, self.profiles.lengths[bands.profiles])
        # The longest bands come last, so that only their tasks need wide integers.
        order = np.argsort(high - low, kind="stable")
        tasks = split_by_size(order, ((high - low) * bands.widths)[order], _TASK_CELLS) or [order]
        found, clearances = zip(*self.workers.map(run, tasks), strict=True)
        return Alignments.join(found), np.concatenate(clearances)


def grouped(pieces: Pieces) -> tuple[Array, Array]:
    """Return the order of the pieces by their bands, and in that order the number of each one's band."""
    order = lexical_order((pieces.pairs, pieces.limits[:, 0], pieces.diagonals[:, 0], pieces.boxes[:, 2]))
    pieces = pieces.take(order)
    is_first = np.zeros(len(pieces.pairs), bool)
    is_first[run_starts(pieces.pairs, pieces.limits[:, 0])] = True
    # Each pair's diagonals are lifted above those of the pair before.
    low, high = pieces.diagonals.T + (np.cumsum(is_first) << 33)
    is_first[1:] |= low[1:] - np.maximum.accumulate(high)[:-1] > LONGEST_GAP
    return order, np.cumsum(is_first) - 1


def _left_over(pieces: Pieces, band_of: Array, found: Alignments, is_final: Array) -> Pieces:
    """Return the pieces for the next round: those of bands that were too narrow, and those beside an alignment."""
    row_of_band = np.full(band_of[-1] + 1, -1)
    row_of_band[found.pairs] = np.arange(len(found))
    has_alignment = np.flatnonzero(row_of_band[band_of] >= 0)
    pieces, rows = pieces.take(has_alignment), row_of_band[band_of[has_alignment]]
    (start, stop), middles, is_done = found.boxes[rows, 2:].T, pieces.boxes[:, 2:].sum(axis=1) // 2, is_final[rows]
    is_before, is_after = is_done & (middles < start), is_done & (middles >= stop)
    limits = np.column_stack(
        [np.where(is_after, stop, pieces.limits[:, 0]), np.where(is_before, start, pieces.limits[:, 1])]
    )
    pieces = pieces._replace(limits=limits, margins=np.where(is_done, pieces.margins, 2 * pieces.margins))
    return pieces.take(np.flatnonzero(~is_done | is_before | is_after))
