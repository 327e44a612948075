"""A rest is the part of a pair's matrix before or after an alignment, in which a further match may lie."""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import MAX_LETTERS, Alignments, Pairs, Profiles, Segments


class Repeats(NamedTuple):
    """This says where further matches of a pair are sought: in the longer sequence, if both are allowed."""

    in_queries: bool
    in_targets: bool
    most: int
    shortest_rest: int = 1


class _Job(NamedTuple):
    queries: Array
    targets: Array
    min_scores: Array
    query_offsets: Array
    target_offsets: Array
    scores: Array
    row_size: int
    highest_score: int


def rests_beside(
    found: Alignments,
    limits: Array,
    profiles: Profiles,
    pairs: Pairs,
    min_scores: Array,
    targets: Segments,
    repeats: Repeats,
) -> tuple[Array, Array]:
    """Return the pair and the box of each rest of the alignments' `limits` that could hold a match of `min_scores`.

    The rests before the alignments come first.
    """
    row_size = profiles.scores.shape[1] * MAX_LETTERS
    queries, chosen, least = map(np.ascontiguousarray, (pairs.queries, pairs.targets, min_scores))
    job = _Job(
        queries, chosen, least, profiles.offsets, targets.offsets, profiles.scores, row_size, profiles.highest_score
    )
    rests = np.empty(2 * len(found), np.int64), np.empty((2 * len(found), 4), np.int64)
    boxes = np.ascontiguousarray(found.boxes)
    count = _list_rests(found.pairs, boxes, limits, job, repeats, rests, simd.Shape(1, MAX_LETTERS))
    return rests[0][:count], rests[1][:count]


def _can_reach(profile: Array, row_size: int, score: int, letters: simd.Shape) -> bool:
    """Return whether the best scores of the positions add up to this."""
    total = 0
    for position in range(0, len(profile), row_size):
        best = 0
        for at in range(position, position + row_size, MAX_LETTERS):
            best += simd.reduce_maximum(simd.load(profile, at, letters))
        total += max(best, 0)
        if total >= score:
            return True
    return False


def _is_cut_in_target(pair: int, job: _Job, repeats: Repeats) -> bool:
    if not (repeats.in_queries and repeats.in_targets):
        return repeats.in_targets != 0
    query, target = job.queries[pair], job.targets[pair]
    query_length = job.query_offsets[query + 1] - job.query_offsets[query]
    return job.target_offsets[target + 1] - job.target_offsets[target] >= query_length


@kernel
def _list_rests(
    owners: Array, boxes: Array, limits: Array, job: _Job, repeats: Repeats, rests: tuple[Array, Array], row: simd.Shape
) -> int:
    (rest_pairs, rest_boxes), count = rests, 0
    for is_after in range(2):
        for index in range(len(owners)):
            pair, rest = owners[index], rest_boxes[4 * count :]
            side = 2 * _is_cut_in_target(pair, job, repeats)
            for corner in range(4):
                rest[corner] = limits[4 * index + corner]
            rest[side + 1 - is_after] = boxes[4 * index + side + is_after]
            if rest[side + 1] - rest[side] < repeats.shortest_rest:
                continue
            first, wanted = job.query_offsets[job.queries[pair]], job.min_scores[pair]
            profile = job.scores[(first + rest[0]) * job.row_size : (first + rest[1]) * job.row_size]
            if (rest[3] - rest[2]) * job.highest_score >= wanted and _can_reach(profile, job.row_size, wanted, row):
                rest_pairs[count] = pair
                count += 1
    return count
