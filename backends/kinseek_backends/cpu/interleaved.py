"""This kernel computes Gotoh scores in 8 bits, with one query against a different target in each lane (Rognes 2011).

Cells hold score - 128, so a saturating add also clamps at zero, and 255 means overflow. A lane whose target ends is
refilled at once. Two columns are computed per pass over the query, which halves the traffic to its cells.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, aligned_empty, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, GapCosts, Pairs, Profiles, Segments

UNKNOWN = -1
PAIRS_TO_FILL_LANES = 256
ZERO, CEILING = -128, 127
BLANK = MAX_LETTERS
"""This letter scores 0 everywhere. It pads a target without raising its score."""
BLOCK = 128
"""This many target columns are transposed at a time."""
STRIPED_COST, STRIPED_OVERHEAD = 0.6, 12
"""A striped cell costs this much of one here, but each striped column takes as long as this many more registers."""


class _Scratch(NamedTuple):
    cells: Array
    """Each query position has a register of best scores, and one of scores that end in a deletion."""
    letters: Array
    """These are the target letters by column, track and lane."""
    best: Array
    pair: Array
    """This has the pair in each lane, or -1. `position` and `stop` bound the part of its target that is still to do."""
    position: Array
    stop: Array


def score(profiles: Profiles, targets: Segments, pairs: Pairs, gaps: GapCosts) -> Array:
    """Score pairs that are sorted by query and falling target length.

    A pair that overflows, or that would leave lanes idle, gets UNKNOWN.
    """
    lanes, tracks = simd.register_bytes(), len(targets.codes)
    scratch = _Scratch(
        aligned_empty(2 * lanes * int(profiles.lengths[pairs.queries].max()), np.int8),
        aligned_empty(BLOCK * tracks * lanes, np.int8),
        aligned_empty(lanes, np.int8),
        *np.empty((3, lanes), np.int64),
    )
    scores = np.full(len(pairs), UNKNOWN)
    starts, stops = targets.offsets[pairs.targets], targets.offsets[pairs.targets + 1]
    _score_pairs(
        profiles.scores,
        profiles.offsets,
        targets.codes,
        pairs.queries,
        starts,
        stops,
        gaps,
        scratch,
        scores,
        simd.Shape(tracks),
    )
    return scores


def _transpose(codes: tuple[Array, ...], scratch: _Scratch, columns: int) -> None:
    lanes = len(scratch.best)
    stride = len(codes) * lanes
    for lane in range(lanes):
        start = scratch.position[lane]
        count = min(columns, scratch.stop[lane] - start)
        for track in range(len(codes)):
            source, letters = codes[track][start:], scratch.letters[track * lanes + lane :]
            for column in range(count):
                letters[column * stride] = source[column] & CODE_BITS
            for column in range(count, columns):
                letters[column * stride] = BLANK
        scratch.position[lane] = start + count


def _advance(profile: Array, gaps: GapCosts, scratch: _Scratch, columns: int, tracks: simd.Shape) -> None:
    """Move all lanes on by an even number of columns."""
    cells = scratch.cells
    zero = simd.splat(simd.last_register(simd.load(scratch.letters, 0, tracks)), ZERO)
    lanes, best = simd.lanes(zero), simd.load(scratch.best, 0, zero)
    opening, extension = simd.splat(zero, gaps.open), simd.splat(zero, gaps.extend)
    stride = len(scratch.letters) // BLOCK
    row_size = stride // lanes * MAX_LETTERS
    for column in range(0, columns, 2):
        left_letters = simd.load(scratch.letters, column * stride, tracks)
        right_letters = simd.load(scratch.letters, (column + 1) * stride, tracks)
        left_diagonal = right_diagonal = left_insertion = right_insertion = zero
        at = 0
        for row in range(0, len(profile), row_size):
            deletion = simd.load(cells, at + lanes, zero)
            left = simd.add_saturated(left_diagonal, simd.fold_sum(simd.lookup(profile, row, left_letters)))
            left = simd.maximum(simd.maximum(left, deletion), left_insertion)
            opened = simd.subtract_saturated(left, opening)
            deletion = simd.maximum(simd.subtract_saturated(deletion, extension), opened)
            left_insertion = simd.maximum(simd.subtract_saturated(left_insertion, extension), opened)

            right = simd.add_saturated(right_diagonal, simd.fold_sum(simd.lookup(profile, row, right_letters)))
            right = simd.maximum(simd.maximum(right, deletion), right_insertion)
            opened = simd.subtract_saturated(right, opening)
            right_insertion = simd.maximum(simd.subtract_saturated(right_insertion, extension), opened)

            best = simd.maximum(best, simd.maximum(left, right))
            left_diagonal, right_diagonal = simd.load(cells, at, zero), left
            simd.store(cells, at, right)
            simd.store(cells, at + lanes, simd.maximum(simd.subtract_saturated(deletion, extension), opened))
            at += 2 * lanes
    simd.store(scratch.best, 0, best)


def _first_worthwhile_pair(starts: Array, stops: Array, first: int, last: int, lanes: int, height: int) -> int:
    """Skip the longest targets while that saves more time here than they cost in the striped kernel."""
    remaining, striped_cost = 0, STRIPED_COST * (1 + STRIPED_OVERHEAD * lanes / height)
    for pair in range(first, last):
        remaining += stops[pair] - starts[pair]
    chosen, least, skipped = last, remaining * striped_cost, 0.0
    for pair in range(first, min(last, first + lanes)):
        length = stops[pair] - starts[pair]
        cost = skipped + max(remaining, length * lanes)
        if cost < least:
            chosen, least = pair, cost
        remaining -= length
        skipped += length * striped_cost
    return chosen


@kernel
def _score_pairs(
    profiles: Array,
    offsets: Array,
    codes: tuple[Array, ...],
    queries: Array,
    starts: Array,
    stops: Array,
    gaps: GapCosts,
    scratch: _Scratch,
    scores: Array,
    tracks: simd.Shape,
) -> None:
    lanes, row_size = len(scratch.best), len(codes) * MAX_LETTERS
    last = 0
    while last < len(queries):
        first, query = last, queries[last]
        while last < len(queries) and queries[last] == query:
            last += 1
        waiting = _first_worthwhile_pair(starts, stops, first, last, lanes, offsets[query + 1] - offsets[query])
        if waiting == last:
            continue
        profile = profiles[offsets[query] * row_size : offsets[query + 1] * row_size]
        cells = scratch.cells[: 2 * lanes * (offsets[query + 1] - offsets[query])]
        for at in range(len(cells)):
            cells[at] = ZERO
        for lane in range(lanes):
            scratch.pair[lane] = -1
            scratch.position[lane] = scratch.stop[lane] = 0
        while True:
            columns, busy = BLOCK, False
            for lane in range(lanes):
                pair = scratch.pair[lane]
                if pair >= 0 and scratch.best[lane] == CEILING:
                    scratch.position[lane] = scratch.stop[lane]
                if scratch.position[lane] == scratch.stop[lane]:
                    if pair >= 0 and scratch.best[lane] < CEILING:
                        scores[pair] = scratch.best[lane] - ZERO
                    scratch.pair[lane] = -1
                    if waiting == last:
                        continue
                    if pair >= 0:
                        for at in range(lane, len(cells), lanes):
                            cells[at] = ZERO
                    scratch.pair[lane], scratch.best[lane] = waiting, ZERO
                    scratch.position[lane], scratch.stop[lane] = starts[waiting], stops[waiting]
                    waiting += 1
                columns, busy = min(columns, scratch.stop[lane] - scratch.position[lane]), True
            if not busy:
                break
            columns = (columns + 7) // 8 * 8
            _transpose(codes, scratch, columns)
            _advance(profile, gaps, scratch, columns, tracks)
