"""Make each long insertion or deletion a single gap.

X-drop extension gives up in a long gap, or worse, gets across it by many short gaps between chance matches. So
alignments that follow each other are joined, and every stretch that moves far between diagonals is aligned again,
optimally, between the well-matched runs on either side of it.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Alignments, GapCosts, Pairs, Profiles, SearchContext, add_run, offsets_of, reverse_runs
from kinseek_plugins.dna import chaining
from kinseek_plugins.dna.xdrop.paths import DELETION, INSERTION, MATCH, PairSequences, pair_score, sequences_of_pair

INSERTION_GOES_ON, DELETION_GOES_ON = 4, 8
DEAD = -(1 << 28)
LONG_GAP = 20
"""A stretch is aligned again if its diagonals differ by this much."""
MOST_UNMATCHED = 100
ANCHOR_NATS = 19
"""A run without gaps is trusted, and keeps its middle, if it has a stretch of this much evidence."""
ANCHOR_DEPTH = 48
"""The new alignment reaches at most this many residues into that stretch."""
BAND_MARGIN, MOST_CELLS = 16, 1 << 22


class _Scratch(NamedTuple):
    cells: Array
    insertions: Array
    steps: Array
    """This tells how each cell of the band was reached, row after row."""


class _Traced(NamedTuple):
    """These are the arrays of `Alignments`, in a form that a kernel can take."""

    scores: Array
    boxes: Array
    runs: Array
    run_offsets: Array


def close_long_gaps(found: Alignments, profiles: Profiles, pairs: Pairs, context: SearchContext) -> Alignments:
    """Return the alignments, by pair, with those of one chain joined and the stretches around long gaps optimal."""
    found, joined = _join_chains(found, profiles, pairs, context)
    gap_columns = np.diff(offsets_of((found.runs >> 2) * (found.runs & 3 != MATCH))[found.run_offsets])
    needs_realigning = joined | (gap_columns >= LONG_GAP)
    if not needs_realigning.any():
        return found
    realigned = realign(found.take(np.flatnonzero(needs_realigning)), profiles, pairs, context)
    return Alignments.join([found.take(np.flatnonzero(~needs_realigning)), realigned]).by_pair()


def _join_chains(
    found: Alignments, profiles: Profiles, pairs: Pairs, context: SearchContext
) -> tuple[Alignments, Array]:
    """Return an alignment for each chain, and which of them have several parts. Those still need their scores."""
    unchanged = found, np.zeros(len(found), bool)
    if np.diff(found.pairs).all():
        return unchanged
    found = found.take(np.lexsort((found.boxes[:, 3], found.pairs)))
    sides, costs = chaining.sides_of(profiles, pairs, context), chaining.costs_of(context, MOST_UNMATCHED)
    chains = chaining.chain(found.pairs, found.boxes, found.scores, sides, costs)
    if chains.previous.max() < 0:
        return unchanged
    following = np.full(len(found), -1)
    _link(np.argsort(-chains.totals, kind="stable"), chains, found.scores, np.zeros(len(found), np.uint8), following)
    heads = np.delete(np.arange(len(found)), following[following >= 0])
    runs = np.empty(len(found.runs) + 2 * len(found), np.uint32)
    joined = _Traced(found.scores[heads], found.boxes[heads], runs, np.zeros(len(heads) + 1, np.int64))
    _concatenate(_Traced(found.scores, found.boxes, found.runs, found.run_offsets), heads, following, joined)
    runs = runs[: joined.run_offsets[-1]]
    return Alignments(found.pairs[heads], joined.scores, joined.boxes, runs, joined.run_offsets), following[heads] >= 0


@kernel
def _link(best_first: Array, chains: chaining.Chains, scores: Array, used: Array, following: Array) -> None:
    """Give each match to the best chain that has it. A chain that loses a match starts where it then scores most."""
    for turn in range(len(best_first)):
        last = first = match = best_first[turn]
        if used[last]:
            continue
        while match >= 0 and not used[match]:
            if chains.totals[match] - scores[match] < chains.totals[first] - scores[first]:
                first = match
            match = chains.previous[match]
        used[last] = 1
        while last != first:
            following[chains.previous[last]], last = last, chains.previous[last]
            used[last] = 1


@kernel
def _concatenate(parts: _Traced, heads: Array, following: Array, joined: _Traced) -> None:
    """Between two parts, pair what both sequences have and put one gap. A part loses what the one before covers."""
    count = 0
    for index in range(len(heads)):
        part, floor = heads[index], count
        end_i, end_j = parts.boxes[4 * part], parts.boxes[4 * part + 2]
        while part >= 0:
            i, j, started = parts.boxes[4 * part], parts.boxes[4 * part + 2], False
            for run in range(parts.run_offsets[part], parts.run_offsets[part + 1]):
                operation, length = parts.runs[run] & 3, parts.runs[run] >> 2
                covered = 0 if started else max(end_i - i, end_j - j, 0)
                if not started and operation == MATCH and covered < length:
                    in_query, in_target, started = i + covered - end_i, j + covered - end_j, True
                    if min(in_query, in_target):
                        count = add_run(joined.runs, floor, count, min(in_query, in_target) << 2 | MATCH)
                    if in_query != in_target:
                        gap = INSERTION if in_query > in_target else DELETION
                        count = add_run(joined.runs, floor, count, abs(in_query - in_target) << 2 | gap)
                if started:
                    count = add_run(joined.runs, floor, count, (length - covered) << 2 | operation)
                i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
            end_i, end_j, part = i, j, following[part]
        joined.boxes[4 * index + 1], joined.boxes[4 * index + 3], joined.run_offsets[index + 1] = end_i, end_j, count


def realign(found: Alignments, profiles: Profiles, pairs: Pairs, context: SearchContext) -> Alignments:
    """Return the alignments with the same ends, and with exact scores that are at least those of their CIGARs."""
    widest = int((found.boxes[:, 3] - found.boxes[:, 2]).max()) + 2
    scratch = _Scratch(np.empty(widest, np.int32), np.empty(widest, np.int32), np.empty(MOST_CELLS, np.uint8))
    room = 2 * int((found.boxes[:, 1] - found.boxes[:, 0]).sum()) + 8 * len(found)
    better = _Traced(np.empty_like(found.scores), found.boxes, np.empty(room, np.uint32), found.run_offsets.copy())
    _realign_all(
        profiles.table,
        profiles.by_code,
        ((profiles.segments.codes, profiles.offsets), (context.targets.codes, context.targets.offsets)),
        (pairs.queries[found.pairs], pairs.targets[found.pairs]),
        _Traced(found.scores, found.boxes, found.runs, found.run_offsets),
        context.gaps,
        round(ANCHOR_NATS / context.nats_per_score),
        scratch,
        better,
    )
    runs = better.runs[: better.run_offsets[-1]].copy()
    return Alignments(found.pairs, better.scores, found.boxes, runs, better.run_offsets)


def _gotoh_cell(
    paired: int, above: int, insertion: int, left: int, deletion: int, gaps: GapCosts
) -> tuple[int, int, int, int]:
    """Return a cell's best score, its best that end in an insertion and in a deletion, and its traceback bits."""
    opened, extended = above - gaps.open, insertion - gaps.extend
    step, inserted = INSERTION_GOES_ON if extended > opened else 0, max(opened, extended, DEAD)
    opened, extended = left - gaps.open, deletion - gaps.extend
    step, deleted = step | (DELETION_GOES_ON if extended > opened else 0), max(opened, extended, DEAD)
    step |= DELETION if deleted > max(paired, inserted) else INSERTION if inserted > paired else MATCH
    return max(paired, inserted, deleted), inserted, deleted, step


def _best_stretch(pair: PairSequences, i: int, j: int, length: int) -> tuple[int, int, int]:
    """Return the score, start and stop of the best stretch of a run without gaps."""
    best = best_start = best_stop = total = start = 0
    for step in range(length):
        total += pair_score(pair, i + step, j + step)
        if total <= 0:
            total, start = 0, step + 1
        elif total > best:
            best, best_start, best_stop = total, start, step + 1
    return best, best_start, best_stop


def _align_globally(
    pair: PairSequences,
    corner: tuple[int, int],
    size: tuple[int, int],
    band: tuple[int, int],
    gaps: GapCosts,
    scratch: _Scratch,
    runs: Array,
    count: int,
) -> int:
    """Append the best path through a box, whose column less its row stays in the band. Return the new run count."""
    (rows, columns), (low, high), cells, insertions = size, band, scratch.cells, scratch.insertions
    width = min(high - low, columns) + 1
    for column in range(columns + 1):
        cells[column] = insertions[column] = DEAD
    for row in range(rows + 1):
        first, steps = max(row + low, 0), scratch.steps[row * width :]
        diagonal, deletion, left = cells[first - 1] if first else DEAD, DEAD, DEAD
        for column in range(first, min(row + high, columns) + 1):
            cell = DEAD if row or column else 0
            if row and column:
                cell = diagonal + pair_score(pair, corner[0] + row - 1, corner[1] + column - 1)
            diagonal = cells[column]
            left, insertion, deletion, step = _gotoh_cell(cell, diagonal, insertions[column], left, deletion, gaps)
            cells[column], insertions[column], steps[column - first] = left, insertion, step
    row, column, state, floor = rows, columns, MATCH, count
    while row or column:
        step = scratch.steps[row * width + column - max(row + low, 0)]
        state = step & 3 if state == MATCH else state
        count = add_run(runs, floor, count, 1 << 2 | state)
        row, column = row - (state != DELETION), column - (state != INSERTION)
        state = state if step & (INSERTION_GOES_ON if state == INSERTION else DELETION_GOES_ON) else MATCH
    reverse_runs(runs, floor, count)
    return count


def _realign(
    pair: PairSequences, i: int, j: int, old: Array, gaps: GapCosts, anchor_score: int, scratch: _Scratch, runs: Array
) -> int:
    """Write the new runs, of which neighbours may have the same operation, and return their number."""
    count = anchor_count = low = high = 0
    anchor_i, anchor_j = i, j
    for run in range(len(old)):
        operation, length = old[run] & 3, old[run] >> 2
        score, start, stop = _best_stretch(pair, i, j, length if operation == MATCH else 0)
        kept_start = kept_stop = 0
        if score >= anchor_score:
            middle = (start + stop) // 2
            kept_start, kept_stop = min(middle, start + ANCHOR_DEPTH), max(middle + 1, stop - ANCHOR_DEPTH)
        elif run == 0 or run == len(old) - 1:  # An alignment starts and ends with a pair.
            kept_start = 0 if run == 0 else length - 1
            kept_stop = kept_start + 1
        if kept_stop:
            size, band = (i + kept_start - anchor_i, j + kept_start - anchor_j), (low - BAND_MARGIN, high + BAND_MARGIN)
            if high - low >= LONG_GAP and (size[0] + 1) * (min(band[1] - band[0], size[1]) + 1) <= len(scratch.steps):
                count = _align_globally(pair, (anchor_i, anchor_j), size, band, gaps, scratch, runs, anchor_count)
            elif kept_start:
                count = add_run(runs, anchor_count, count, kept_start << 2 | MATCH)
            count = anchor_count = add_run(runs, 0, count, (kept_stop - kept_start) << 2 | MATCH)
            anchor_i, anchor_j, low, high = i + kept_stop, j + kept_stop, 0, 0
        if length > kept_stop:
            count = add_run(runs, anchor_count, count, (length - kept_stop) << 2 | operation)
        i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
        low, high = min(low, j - anchor_j - i + anchor_i), max(high, j - anchor_j - i + anchor_i)
    return count


@kernel
def _realign_all(
    table: Array,
    by_code: int,
    sequences: tuple[tuple[tuple[Array, ...], Array], ...],
    indices: tuple[Array, Array],
    found: _Traced,
    gaps: GapCosts,
    anchor_score: int,
    scratch: _Scratch,
    better: _Traced,
) -> None:
    for hit in range(len(found.scores)):
        pair = sequences_of_pair(table, by_code, sequences, indices[0][hit], indices[1][hit])
        i, j = pair.query_start + found.boxes[4 * hit], pair.target_start + found.boxes[4 * hit + 2]
        old, runs = (
            found.runs[found.run_offsets[hit] : found.run_offsets[hit + 1]],
            better.runs[better.run_offsets[hit] :],
        )
        count = total = 0
        for run in range(_realign(pair, i, j, old, gaps, anchor_score, scratch, runs)):
            count = add_run(runs, 0, count, runs[run])
        for run in range(count):
            operation, length = runs[run] & 3, runs[run] >> 2
            for step in range(length if operation == MATCH else 0):
                total += pair_score(pair, i + step, j + step)
            total -= 0 if operation == MATCH else gaps.open + (length - 1) * gaps.extend
            i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
        better.scores[hit], better.run_offsets[hit + 1] = total, better.run_offsets[hit] + count
