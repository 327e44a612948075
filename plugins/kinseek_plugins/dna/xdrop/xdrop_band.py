"""One block of an X-drop extension (Altschul et al. 1997): a band of diagonals that stays in vector registers.

Row r is the r-th query residue from the block's corner, and place p of a row is column `r + p - CENTRE`. Places lie in
the registers in striped order. A cell is one byte: its score less the best so far, plus `drop + 1`. So a subtraction
that stops at 0 gives up the cells that fall too far, and no score overflows as long as `drop <= highest_drop`.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, aligned_empty, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, GapCosts, Profiles, add_run
from kinseek_plugins.dna.xdrop.paths import DELETION, INSERTION, MATCH, PairSequences, pair_score, table_row

WIDTH, CENTRE = 128, 64
MOST_ROWS = 2048
MOST_DRIFT = 48
"""A block ends once its best cell is farther than this from the centre, before its path can leave the band."""
CRAMPED_DRIFT = 16
"""If a block's best cell is this far out, a gap may have been out of reach, so another block starts from there."""


class Band(NamedTuple):
    table: Array
    """This is the profiles' table, read as unsigned bytes."""
    slots: Array
    """This has, for each place, its index in a stored row."""
    off_centre: Array
    """This row has 255 at the places beyond MOST_DRIFT, and 0 elsewhere."""
    letters: Array
    """This has, for each track, a row of the target's letters under the band. MAX_LETTERS stands for none."""
    cells: Array
    bests: Array
    """This has the best score up to each row, by which its cells are stored."""
    shape: simd.Shape


class Stops(NamedTuple):
    """A block ends when all its cells are given up, or at the first of these."""

    rows: int
    score: int
    streak: int
    """The best score has risen in this many rows running, and no other diagonal is a rival."""


def make_band(profiles: Profiles) -> Band:
    lanes, places = simd.register_bytes(), np.arange(WIDTH)
    registers = WIDTH // lanes
    slots, off_centre = places % registers * lanes + places // registers, np.zeros(WIDTH, np.uint8)
    off_centre[slots[np.abs(places - CENTRE) > MOST_DRIFT]] = 255
    letters = aligned_empty(len(profiles.segments.codes) * WIDTH, np.uint8)
    cells, bests = aligned_empty((MOST_ROWS + 1) * WIDTH, np.uint8), np.empty(MOST_ROWS + 1, np.int64)
    return Band(profiles.table.view(np.uint8), slots, off_centre, letters, cells, bests, simd.Shape(registers))


def highest_drop(profiles: Profiles) -> int:
    """Return the greatest `drop` that leaves room in a byte for the score of one more pair."""
    return 254 - (int(profiles.table.max(axis=(0, 2)).clip(0).sum()) if profiles.by_code else 127)


def _letter(pair: PairSequences, track: int, j: int) -> int:
    return pair.target[track][j] & CODE_BITS if pair.target_start <= j < pair.target_stop else MAX_LETTERS


def _next_scores(pair: PairSequences, i: int, j: int, band: Band, zero: simd.Vector) -> simd.Vector:
    """Move target residue j into the band, and return the scores of query residue i, which wrap if negative."""
    scores = zero
    for track in range(len(pair.query)):
        entering = simd.splat(simd.last_register(zero), _letter(pair, track, j))
        letters = simd.shift_out(simd.load(band.letters, track * WIDTH, zero), entering)
        simd.store(band.letters, track * WIDTH, letters)
        scores = scores + simd.lookup_in_one(band.table, table_row(pair, track, i), letters)
    return scores


def _with_deletions(cells: simd.Vector, opening: simd.Vector, extend: int) -> simd.Vector:
    opened = simd.shift_in(simd.subtract_to_zero(cells, opening), simd.splat(simd.last_register(cells), 0))
    return simd.maximum(cells, simd.running_maximum(opened, extend))


def _best_place(band: Band, row: int, drop: int) -> int:
    place = 0
    while band.cells[row * WIDTH + band.slots[place]] <= drop:
        place += 1
    return place


def _has_rival(band: Band, row: int, gaps: GapCosts, drop: int) -> bool:
    """Return whether a cell scores more than one gap from the best diagonal would give it, as in a tandem repeat."""
    best_place = _best_place(band, row, drop)
    for place in range(WIDTH):
        distance, cell = abs(place - best_place), band.cells[row * WIDTH + band.slots[place]]
        source = band.bests[row if place > best_place else max(row - distance, 0)]
        if distance and cell and cell - drop - 1 + band.bests[row] > source - gaps.open - (distance - 1) * gaps.extend:
            return True
    return False


def fill_band(
    pair: PairSequences, i: int, j: int, direction: int, gaps: GapCosts, drop: int, stops: Stops, band: Band
) -> tuple[int, int, bool]:
    """Extend from residues i and j, forward or back. Return the best score, its row, and whether there may be more."""
    rows = pair.query_stop - i if direction > 0 else i - pair.query_start + 1
    columns = pair.target_stop - j if direction > 0 else j - pair.target_start + 1
    rows = min(rows, columns + CENTRE if columns else 0)  # Cells past the target's end score 0, and never lead.
    off_centre = simd.load(band.off_centre, 0, band.shape)
    zero, one, sign = simd.splat(off_centre, 0), simd.splat(off_centre, 1), simd.splat(off_centre, 128)
    opening, extending = simd.splat(zero, min(gaps.open, 255)), simd.splat(zero, min(gaps.extend, 255))
    for track in range(len(pair.query)):
        simd.store(band.letters, track * WIDTH, zero)
        for column in range(WIDTH - CENTRE - 1):
            band.letters[track * WIDTH + band.slots[CENTRE + 1 + column]] = _letter(pair, track, j + direction * column)
    simd.store(band.cells, 0, zero)
    band.cells[band.slots[CENTRE]], band.bests[0] = drop + 1, 0
    cells, insertions = _with_deletions(simd.load(band.cells, 0, zero), opening, gaps.extend), zero
    simd.store(band.cells, 0, cells)
    best = best_row = streak = 0
    for row in range(1, min(rows, stops.rows) + 1):
        entering = j + direction * (row + WIDTH - CENTRE - 2)
        scores = _next_scores(pair, i + direction * (row - 1), entering, band, zero) + sign
        gains = simd.subtract_to_zero(scores, sign) & (zero - simd.minimum(cells, one))  # A cell of 0 gains nothing.
        paired = simd.subtract_to_zero(cells + gains, simd.subtract_to_zero(sign, scores))
        insertions = simd.maximum(simd.subtract_to_zero(cells, opening), simd.subtract_to_zero(insertions, extending))
        insertions = simd.shift_out(insertions, simd.last_register(zero))
        cells = simd.maximum(paired, insertions)
        top = simd.reduce_maximum(cells)
        if top == 0:
            return best, best_row, False
        rise = max(top - drop - 1, 0)
        cells = simd.subtract_to_zero(_with_deletions(cells, opening, gaps.extend), simd.splat(zero, rise))
        insertions = simd.subtract_to_zero(insertions, simd.splat(zero, rise))
        best, best_row, streak = best + rise, row if rise else best_row, streak + 1 if rise else 0
        simd.store(band.cells, row * WIDTH, cells)
        band.bests[row] = best
        outer = simd.fold_maximum(cells & off_centre)
        has_drifted = (simd.greater_lanes(outer, simd.splat(outer, drop)) != 0) & (rise > 0)
        if streak == stops.streak and _has_rival(band, row, gaps, drop):
            streak = 0
        if has_drifted or streak == stops.streak or best >= stops.score:
            return best, best_row, True
    return best, best_row, rows > stops.rows and best > 0


def _has_score(band: Band, row: int, place: int, score: int, drop: int) -> bool:
    """Return whether a cell is in the band, was not given up, and has this score."""
    if row < 0 or not 0 <= place < WIDTH:
        return False
    cell = band.cells[row * WIDTH + band.slots[place]]
    return cell > 0 and cell - drop - 1 + band.bests[row] == score


def _gap_before(band: Band, row: int, place: int, score: int, gaps: GapCosts, drop: int) -> int:
    """Return the run of the shortest insertion that gives a cell its score, or else of the shortest deletion."""
    for length in range(1, min(row + 1, WIDTH - place)):
        if _has_score(band, row - length, place + length, score + gaps.open + (length - 1) * gaps.extend, drop):
            return length << 2 | INSERTION
    length = 1
    while length < place and not _has_score(
        band, row, place - length, score + gaps.open + (length - 1) * gaps.extend, drop
    ):
        length += 1
    return length << 2 | DELETION


def trace_band(
    pair: PairSequences, i: int, j: int, direction: int, row: int, gaps: GapCosts, drop: int, band: Band, runs: Array
) -> tuple[int, int]:
    """Write the runs from the first best cell of a row back to the corner. Return its column, and their number."""
    score, place, count = band.bests[row], _best_place(band, row, drop), 0
    last_column = row + place - CENTRE
    while row or place != CENTRE:
        start = row
        while row and row + place > CENTRE:
            before = score - pair_score(pair, i + direction * (row - 1), j + direction * (row + place - CENTRE - 1))
            if not _has_score(band, row - 1, place, before, drop):
                break
            row, score = row - 1, before
        if row < start:
            count = add_run(runs, 0, count, (start - row) << 2 | MATCH)
        if row or place != CENTRE:
            gap = _gap_before(band, row, place, score, gaps, drop)
            count, length = add_run(runs, 0, count, gap), gap >> 2
            score += gaps.open + (length - 1) * gaps.extend
            row, place = (row - length, place + length) if gap & 3 == INSERTION else (row, place - length)
    return last_column, count
