"""This kernel aligns a protein's profile locally with one strand of DNA, across its three frames, inside a band.

Cell (i, p) has the best alignment that ends after i residues and p bases of the strand, and lies on the diagonal
p - 3 i. A pair of a residue and a codon follows the cell (i - 1, p - 3); or, at the cost of a frameshift,
(i - 1, p - 4), which skips a base, or (i - 1, p - 2), which reads one twice. Gaps are of residues or of whole codons.

A row is stored as three planes, one for each frame, so that a gap stays within its plane. Lane k of plane f has the
diagonal `first + 3 k + f`. The traceback finds its steps from the best scores alone.
"""

from typing import NamedTuple

import numpy as np

from kinseek.engine.hits.cigars import SHIFT
from kinseek.engine.translation.codons import CODON, code_at
from kinseek.jit import Array, aligned_empty, kernel, simd
from kinseek.plugin import MAX_LETTERS, Alignments, GapCosts, Profiles, offsets_of, reverse_runs

GRAIN = 32
"""Widths are multiples of this, whatever the processor's vectors."""
MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
_PADDING = 64
_LARGEST_SHORT = 32_000


class Bands(NamedTuple):
    """Each band is of one profile and one strand. Positions of bases count along that strand."""

    profiles: Array
    origins: Array
    """This is the index, among all bases, of the strand's first."""
    directions: Array
    starts: Array
    stops: Array
    """Only the bases from `starts` to `stops` are aligned."""
    firsts: Array
    widths: Array
    """A band has the diagonals from `firsts` on, and this many for each frame."""

    def take(self, chosen: Array) -> "Bands":
        return Bands(*(column[chosen] for column in self))


class Costs(NamedTuple):
    gaps: GapCosts
    shift: int


class _Scratch(NamedTuple):
    letters: Array
    """This has the codons of each plane, from the first row's first lane on. Those beyond the limits score 0."""
    scores: Array
    cells: Array
    """This has a row of zeros, and then a row for each residue. A register of zeros comes before each plane."""
    insertions: Array


class _Found(NamedTuple):
    scores: Array
    boxes: Array
    runs: Array
    run_counts: Array
    clearances: Array


def rows_of(bands: Bands, heights: Array) -> tuple[Array, Array]:
    """Return the first and the end of the residues for which each band has a codon within its limits."""
    low = (bands.starts - bands.firsts) // CODON - bands.widths
    high = (bands.stops - bands.firsts) // CODON
    return low.clip(0, heights), high.clip(low.clip(0, heights), heights)


def align_across_frames(
    profiles: Profiles, bases: Array, table: Array, bands: Bands, costs: Costs
) -> tuple[Alignments, Array]:
    """Return the best alignment in each band, if any scores above 0, and how many diagonals it keeps from the edges.

    The profile is the query, and the target's positions are bases of the strand. Of equal alignments, this takes the
    one that ends in the first row, and there on the lowest diagonal. Going back, it prefers a pair in the same frame,
    then after a skipped base, then after one read twice, then the shortest insertion, and then the shortest deletion.
    """
    low, high = rows_of(bands, profiles.lengths[bands.profiles])
    heights, strides = high - low, CODON * (bands.widths + GRAIN)
    dtype = np.int16 if int(heights.max()) * int(profiles.table.max()) < _LARGEST_SHORT else np.int32
    scratch = _Scratch(
        np.empty(CODON * (heights + bands.widths + _PADDING).max(), np.uint8),
        aligned_empty(bands.widths.max() + _PADDING, np.int8),
        aligned_empty(((heights + 1) * strides).max() + GRAIN, dtype),
        aligned_empty(strides.max() + GRAIN, dtype),
    )
    scores, counts, clearances = np.zeros((3, len(heights)), np.int64)
    found = _Found(
        scores, np.empty((len(heights), 4), np.int64), np.empty(3 * heights.sum(), np.uint32), counts, clearances
    )
    firsts = profiles.offsets[bands.profiles]
    _align((profiles.scores, firsts, low, high), bases, table, bands, costs, scratch, found, simd.Shape())
    traced = np.flatnonzero(counts)
    offsets = offsets_of(counts[traced])
    runs = found.runs[: offsets[-1]].copy()
    return Alignments(traced, scores[traced], found.boxes[traced], runs, offsets), clearances[traced]


def _write_letters(bases: Array, table: Array, bands: Bands, band: int, first: int, count: int, letters: Array) -> None:
    """Write `count` codons for each plane, of which the very first starts at the base `first`."""
    origin, direction, start, stop = bands.origins[band], bands.directions[band], bands.starts[band], bands.stops[band]
    for plane in range(CODON):
        for at in range(count):
            place = first + CODON * at + plane
            is_inside = start <= place and place + CODON <= stop
            code = code_at(bases, origin + direction * place, direction, table) if is_inside else MAX_LETTERS
            letters[plane * count + at] = code


def _fill(
    profile: Array, height: int, width: int, costs: Costs, scratch: _Scratch, shape: simd.Shape
) -> tuple[int, int]:
    """Compute the band's cells. Return the best score, and the first row that has it."""
    cells, insertions, scores = scratch.cells, scratch.insertions, scratch.scores
    zero, plane_size = simd.splat(simd.load(cells, 0, shape), 0), width + GRAIN
    lanes, row_size, count = simd.lanes(zero), CODON * plane_size, height + width + _PADDING
    opening, extension = simd.splat(zero, costs.gaps.open), simd.splat(zero, costs.gaps.extend)
    shift = simd.splat(zero, costs.shift)
    for at in range(0, row_size + GRAIN, lanes):
        simd.store(cells, at, zero)
        simd.store(insertions, at, zero)
    best = best_row = 0
    for i in range(height):
        above, row, highest = cells[i * row_size :], cells[(i + 1) * row_size :], zero
        for plane in range(CODON):
            letters, start = scratch.letters[plane * count + i :], GRAIN + plane * plane_size
            for lane in range(0, width, simd.lanes(simd.load(letters, 0, shape))):
                simd.store(scores, lane, simd.lookup(profile, i * MAX_LETTERS, simd.load(letters, lane, shape)))
            before = _diagonal_before(start, plane, plane_size)
            after = _diagonal_after(start, plane, plane_size)
            carried = zero
            for lane in range(0, width, lanes):
                shifted = simd.maximum(simd.load(above, before + lane, zero), simd.load(above, after + lane, zero))
                source = simd.maximum(simd.load(above, start + lane, zero), shifted - shift)
                insertion = simd.load(insertions, start + lane + 1, zero)
                cell = simd.maximum(source + simd.load_widened(scores, lane, zero), insertion)
                opened = simd.subtract_to_zero(cell, opening)
                deletion = simd.running_maximum(simd.shift_in(opened, carried), costs.gaps.extend)
                carried = simd.maximum(opened, simd.subtract_to_zero(deletion, extension))
                highest, cell = simd.maximum(highest, cell), simd.maximum(cell, deletion)
                simd.store(row, start + lane, cell)
                insertion = simd.maximum(
                    simd.subtract_to_zero(insertion, extension), simd.subtract_to_zero(cell, opening)
                )
                simd.store(insertions, start + lane, insertion)
            simd.store(row, start + width, zero)
            simd.store(row, start + plane_size - lanes, zero)
        score = simd.reduce_maximum(highest)
        best, best_row = max(best, score), i + 1 if score > best else best_row
    return best, best_row


def _diagonal_before(at: int, plane: int, plane_size: int) -> int:
    return at - plane_size if plane else at + 2 * plane_size - 1


def _diagonal_after(at: int, plane: int, plane_size: int) -> int:
    return at + plane_size if plane < 2 else at - 2 * plane_size + 1


def _add_run(runs: Array, count: int, length: int, operation: int) -> int:
    if count and operation == MATCH and runs[count - 1] & 3 == MATCH:
        runs[count - 1] += length << 2
        return count
    runs[count] = length << 2 | operation
    return count + 1


def _trace(
    profile: Array, height: int, width: int, i: int, diagonal: int, costs: Costs, scratch: _Scratch, runs: Array
) -> tuple[int, int, int, int]:
    """Write the runs back from a cell. Return their number, the row and diagonal before them, and their clearance."""
    cells, gaps, plane_size = scratch.cells, costs.gaps, width + GRAIN
    row_size, count, clearance = CODON * plane_size, 0, CODON * width
    while True:
        plane, lane = diagonal % CODON, diagonal // CODON
        at, clearance = (
            i * row_size + GRAIN + plane * plane_size + lane,
            min(clearance, diagonal, CODON * width - 1 - diagonal),
        )
        if cells[at] == 0:
            return count, i, diagonal, clearance
        letter = scratch.letters[plane * (height + width + _PADDING) + i - 1 + lane]
        source = cells[at] - (profile[(i - 1) * MAX_LETTERS + letter] if letter < MAX_LETTERS else 0)
        if cells[at - row_size] == source:
            count, i = _add_run(runs, count, 1, MATCH), i - 1
        elif cells[_diagonal_before(at - row_size, plane, plane_size)] == source + costs.shift:
            count, i, diagonal = _add_run(runs, _add_run(runs, count, 1, MATCH), 1, SHIFT), i - 1, diagonal - 1
        elif cells[_diagonal_after(at - row_size, plane, plane_size)] == source + costs.shift:
            count, i, diagonal = _add_run(runs, _add_run(runs, count, 1, MATCH), 0, SHIFT), i - 1, diagonal + 1
        else:
            length, reach, source = 1, min(i, width - lane), cells[at] + gaps.open - gaps.extend
            while length < reach and cells[at - length * (row_size - 1)] != source + length * gaps.extend:
                length += 1
            if length < reach:
                count, i, diagonal = _add_run(runs, count, length, INSERTION), i - length, diagonal + CODON * length
            else:
                length = 1
                while cells[at - length] != source + length * gaps.extend:
                    length += 1
                count, diagonal = _add_run(runs, count, length, DELETION), diagonal - CODON * length


@kernel
def _align(
    profiles: tuple[Array, Array, Array, Array],
    bases: Array,
    table: Array,
    bands: Bands,
    costs: Costs,
    scratch: _Scratch,
    found: _Found,
    shape: simd.Shape,
) -> None:
    """`profiles` has all scores, and for each band its profile's first position, and its first and end rows."""
    (scores, firsts, lows, highs), runs = profiles, found.runs
    for band in range(len(lows)):
        low, height, width = lows[band], highs[band] - lows[band], bands.widths[band]
        profile, first = scores[(firsts[band] + low) * MAX_LETTERS :], bands.firsts[band] + CODON * low
        _write_letters(bases, table, bands, band, first, height + width + _PADDING, scratch.letters)
        best, i = _fill(profile, height, width, costs, scratch, shape)
        if best == 0:
            continue
        row, diagonal, box = scratch.cells[i * CODON * (width + GRAIN) + GRAIN :], 0, found.boxes[4 * band :]
        while row[diagonal % CODON * (width + GRAIN) + diagonal // CODON] != best:
            diagonal += 1
        found.scores[band], box[1], box[3] = best, low + i, first + CODON * i + diagonal
        count, i, diagonal, found.clearances[band] = _trace(profile, height, width, i, diagonal, costs, scratch, runs)
        box[0], box[2], found.run_counts[band] = low + i, first + CODON * i + diagonal, count
        reverse_runs(runs, 0, count)
        runs = runs[count:]
