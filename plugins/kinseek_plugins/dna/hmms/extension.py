"""A seed is extended forward to find where its alignment ends, and from there backward to find the whole of it.

The alignment thus need not pass through the seed, which may lie beside the best path.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import Alignments
from kinseek_plugins.dna.hmms.pieces import Pieces
from kinseek_plugins.dna.hmms.viterbi import (
    DELETION_GOES_ON,
    FROM_DELETION,
    FROM_INSERTION,
    INSERTION_GOES_ON,
    LANES,
    SHAPE,
    UNLIMITED,
    Models,
    Rows,
    Walk,
    best_path,
    make_rows,
    tables_of,
)

NEAR = 1
"""A seed within this many positions of an alignment would only lead to it again."""
MATCH, ONLY_POSITION, ONLY_BASE = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
"""A CIGAR names its gaps the other way round than an HMM does."""


class Anchors(NamedTuple):
    """Each seed has a value in each array. `bases`, `firsts` and `ends` are indices in the codes of all targets."""

    profiles: Array
    positions: Array
    bases: Array
    firsts: Array
    """The alignment must lie between `firsts` and `ends`."""
    ends: Array
    levels: Array
    goals: Array
    """The alignment must reach this score."""

    def take(self, chosen: Array) -> "Anchors":
        return Anchors(*(column[chosen] for column in self))


def reach_goals(models: Models, codes: Array, anchors: Anchors, drop: int) -> Array:
    """Return whether the extension of each seed reaches its goal."""
    reached = np.zeros(len(anchors.bases), bool)
    _try_seeds(models, codes, anchors, drop, make_rows(models), reached, SHAPE)
    return reached


@kernel
def _try_seeds(
    models: Models, codes: Array, anchors: Anchors, drop: int, rows: Rows, reached: Array, shape: simd.Shape
) -> None:
    for seed in range(len(reached)):
        profile, base, position = anchors.profiles[seed], anchors.bases[seed], anchors.positions[seed]
        (forward, backward), goal, level = tables_of(models, profile), anchors.goals[seed], anchors.levels[seed]
        walk = Walk(base, 1, anchors.ends[seed] - base, level)
        score, row, last = best_path(forward, models.biases, codes, walk, position, (drop, goal), rows, False, shape)
        if score < goal:
            walk = Walk(base + row, -1, base + row + 1 - anchors.firsts[seed], level)
            anchor = models.lengths[profile] - 1 - last
            score, _, _ = best_path(backward, models.biases, codes, walk, anchor, (drop, goal), rows, False, shape)
        reached[seed] = score >= goal


def search_pieces(models: Models, codes: Array, pieces: Pieces, profiles: Array, goals: Array) -> Array:
    """Fill the whole matrix of each piece and its profile, starting afresh whenever a path reaches the piece's goal.

    Return a row for each such path: its piece, and the position and the index in the codes at which it ends.
    """
    rows, count = make_rows(models), 1 << 10
    while True:
        seeds = np.empty((count, 3), np.int64)
        count = _search_pieces(models, codes, pieces, profiles, goals, rows, seeds, SHAPE)
        if count <= len(seeds):
            return seeds[:count]


@kernel
def _search_pieces(
    models: Models,
    codes: Array,
    pieces: Pieces,
    profiles: Array,
    goals: Array,
    rows: Rows,
    seeds: Array,
    shape: simd.Shape,
) -> int:
    count = 0
    for piece in range(len(profiles)):
        (table, _), base, goal = tables_of(models, profiles[piece]), pieces.starts[piece], goals[piece]
        while base < pieces.stops[piece]:
            walk = Walk(base, 1, pieces.stops[piece] - base, pieces.levels[piece])
            score, row, last = best_path(table, models.biases, codes, walk, -1, (0, goal), rows, False, shape)
            if score < goal:
                break
            if 3 * count < len(seeds):
                seeds[3 * count], seeds[3 * count + 1], seeds[3 * count + 2] = piece, last, base + row
            count, base = count + 1, base + row + 1
    return count


def extend(models: Models, codes: Array, anchors: Anchors, groups: Array, drop: int) -> Alignments:
    """Return the alignments that reach their goals. Their `pairs` are the seeds, and their boxes index the codes.

    The seeds of a group are consecutive, of one pair, and sorted by base. Those near an earlier alignment are skipped.
    """
    most, blocks = 2 * len(groups), 64 * int(models.lengths[anchors.profiles].max()) + 4096
    while True:
        (seeds, scores), boxes = np.empty((2, most), np.int64), np.empty((most, 4), np.int64)
        found = seeds, scores, boxes, np.empty(blocks, np.uint32), np.zeros(most + 1, np.int64)
        rows, skipped = make_rows(models, blocks), np.zeros(len(groups), bool)
        if (count := _extend(models, codes, anchors, groups, drop, rows, skipped, found, SHAPE)) >= 0:
            return Alignments(*found).take(np.arange(count))
        most, blocks = 2 * most, 4 * blocks


@kernel
def _extend(
    models: Models,
    codes: Array,
    anchors: Anchors,
    groups: Array,
    drop: int,
    rows: Rows,
    skipped: Array,
    found: tuple[Array, Array, Array, Array, Array],
    shape: simd.Shape,
) -> int:
    """Return the number of alignments, or -1 if they or their traces do not fit."""
    (seeds, scores, boxes, runs, offsets), limits, count = found, (drop, UNLIMITED), 0
    for seed in range(len(groups)):
        profile, base, level = anchors.profiles[seed], anchors.bases[seed], anchors.levels[seed]
        (forward, backward), length = tables_of(models, profile), models.lengths[profile]
        start, position = anchors.ends[seed], anchors.positions[seed]
        # An extension may cross over to a better copy and leave its seed behind. It is then repeated, up to that copy.
        while start > base and not skipped[seed]:
            walk = Walk(base, 1, start - base, level)
            _, row, last = best_path(forward, models.biases, codes, walk, position, limits, rows, False, shape)
            end, anchor = base + row + 1, length - 1 - last
            walk = Walk(end - 1, -1, end - anchors.firsts[seed], level)
            score, row, first = best_path(backward, models.biases, codes, walk, anchor, limits, rows, True, shape)
            if row < 0 or offsets[count] + 2 * row + 1 > len(runs) or count == len(seeds):
                return -1
            if score < anchors.goals[seed]:
                break
            box, own, start = boxes[4 * count :], runs[offsets[count] :], end - 1 - row
            seeds[count], scores[count] = seed, score
            box[0], box[1], box[2], box[3] = length - 1 - first, last + 1, start, end
            run_count = _trace(rows, row, first + 1, own)
            offsets[count + 1] = offsets[count] + run_count
            _skip_seeds_along(own[:run_count], box[0], start, anchors, groups, seed, skipped)
            count += 1
    return count


def _trace_bit(rows: Rows, row: int, place: int, kind: int) -> int:
    return rows.traces[rows.origins[row] + place // LANES] >> (kind + place % LANES) & 1


def _trace(rows: Rows, row: int, place: int, runs: Array) -> int:
    """Write the runs from a match back to the first row, and return their number."""
    count, matches = 0, 1
    while row:
        row, place, gap = row - 1, place - 1, 1
        if _trace_bit(rows, row, place, FROM_DELETION):
            while _trace_bit(rows, row, place - gap, DELETION_GOES_ON):
                gap += 1
            place, operation = place - gap, ONLY_POSITION
        elif _trace_bit(rows, row, place, FROM_INSERTION):
            while _trace_bit(rows, row - gap, place, INSERTION_GOES_ON):
                gap += 1
            row, operation = row - gap, ONLY_BASE
        else:
            matches += 1
            continue
        runs[count], runs[count + 1] = matches << 2 | MATCH, gap << 2 | operation
        count, matches = count + 2, 1
    runs[count] = matches << 2 | MATCH
    return count + 1


def _skip_seeds_along(
    runs: Array, position: int, base: int, anchors: Anchors, groups: Array, seed: int, skipped: Array
) -> None:
    later = seed + 1
    for index in range(len(runs)):
        operation, length = runs[index] & 3, runs[index] >> 2
        end = base + length * (operation != ONLY_POSITION)
        while later < len(groups) and groups[later] == groups[seed] and anchors.bases[later] < end:
            passed = anchors.bases[later] - base
            if passed >= 0 and abs(position + passed * (operation == MATCH) - anchors.positions[later]) <= NEAR:
                skipped[later] = True
            later += 1
        position, base = position + length * (operation != ONLY_BASE), end
