"""This aligner saves short queries, such as the ORFs of reads, from being aligned with all of a long target."""

from dataclasses import replace

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments, Pairs, Profiles, SearchContext, Segments
from kinseek_plugins.aligners.gotoh import GotohAligner

SHORT_QUERY = 128
MARGIN = 12
"""A window reaches this many residues beyond its outermost diagonals."""
EXCESS_NATS, SHARE_OF_BEST = 1.0, 0.7
"""A diagonal counts if it scores this much more than ln of the matrix's cells, or this share of the best diagonal."""
ZERO = -128
_BLANK = MAX_LETTERS
_REGISTERS = 2
_TASK_PAIRS = 4096


class WindowedAligner(GotohAligner):
    """Gotoh, but a short query is aligned only with the part of a target where it has ungapped matches."""

    name = "windowed"
    priority = 3
    shortest_rest = 30

    def _best_alignments(
        self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext
    ) -> Alignments:
        is_short = profiles.lengths[pairs.queries] <= SHORT_QUERY
        short, rest = np.flatnonzero(is_short), np.flatnonzero(~is_short)
        whole = super()._best_alignments(profiles, pairs.take(rest), min_scores[rest], context)
        if not len(short):
            return whole
        some = pairs.take(short)
        tasks = np.array_split(np.arange(len(some)), -(-len(some) // _TASK_PAIRS))
        starts, stops = np.concatenate(
            context.workers.map(
                lambda task: find_windows(profiles, context.targets, some.take(task), context.nats_per_score), tasks
            )
        ).T
        kernels = context.backend.load(
            context.targets.parts(some.targets, starts, stops), context.tracks, context.workers
        )
        found = kernels.align(
            profiles, Pairs(some.queries, np.arange(len(some)), some.scores), context.gaps, min_scores[short]
        )
        found = replace(found, pairs=short[found.pairs], boxes=found.boxes + starts[found.pairs, None] * [0, 0, 1, 1])
        return Alignments.join([found, replace(whole, pairs=rest[whole.pairs])]).by_pair() if len(whole) else found


def find_windows(profiles: Profiles, targets: Segments, pairs: Pairs, nats_per_score: float) -> Array:
    """Return a start and a stop in each pair's target, between which lie all of the diagonals that count."""
    heights, lengths = profiles.lengths[pairs.queries], targets.lengths[pairs.targets]
    enough = np.ceil((np.log(heights * lengths) + EXCESS_NATS) / nats_per_score).astype(np.int64)
    room = int(lengths.max()) + 2 * (int(heights.max()) + _REGISTERS * simd.register_bytes())
    scratch = np.empty((len(targets.codes), room), np.uint8), np.empty(room, np.int8)
    diagonals, indices = np.empty((len(pairs), 2), np.int64), (pairs.queries, pairs.targets)
    queries = profiles.scores, profiles.offsets
    _outermost_diagonals(queries, targets.codes, targets.offsets, indices, enough, scratch, diagonals, simd.Shape())
    return np.column_stack(
        [(diagonals[:, 0] - MARGIN).clip(0), np.minimum(diagonals[:, 1] + heights + MARGIN, lengths)]
    )


def _cell_scores(profile: Array, row: int, tracks: int, letters: Array, at: int, like: simd.Vector) -> simd.Vector:
    scores, room = simd.splat(like, 0), len(letters) // tracks
    for track in range(tracks):
        scores = scores + simd.lookup(profile, row + track * MAX_LETTERS, simd.load(letters, track * room + at, like))
    return scores


@kernel
def _outermost_diagonals(
    queries: tuple[Array, Array],
    codes: tuple[Array, ...],
    offsets: Array,
    pairs: tuple[Array, Array],
    enough: Array,
    scratch: tuple[Array, Array],
    diagonals: Array,
    shape: simd.Shape,
) -> None:
    """Write the first and the last diagonal that count, as target position less query position, for each pair."""
    (letters, best), row_size = scratch, len(codes) * MAX_LETTERS
    zero = simd.splat(simd.load(best, 0, shape), ZERO)
    lanes = simd.lanes(zero)
    for pair in range(len(enough)):
        profile = queries[0][queries[1][pairs[0][pair]] * row_size : queries[1][pairs[0][pair] + 1] * row_size]
        start, height = offsets[pairs[1][pair]], len(profile) // row_size
        length = offsets[pairs[1][pair] + 1] - start
        for track in range(len(codes)):
            padded, target = letters[track * len(best) :], codes[track][start:]
            blank = simd.splat(simd.load(padded, 0, shape), _BLANK)
            for at in range(0, height, lanes):
                simd.store(padded, at, blank)
            for at in range(length):
                padded[height - 1 + at] = target[at] & CODE_BITS
            for at in range(0, height + _REGISTERS * lanes, lanes):
                simd.store(padded, height - 1 + length + at, blank)
        count, highest = height + length - 1, zero
        for first in range(0, count, _REGISTERS * lanes):
            left = right = left_best = right_best = zero
            for i in range(height):
                left = simd.add_saturated(
                    left, _cell_scores(profile, i * row_size, len(codes), letters, first + i, zero)
                )
                right = simd.add_saturated(
                    right, _cell_scores(profile, i * row_size, len(codes), letters, first + lanes + i, zero)
                )
                left_best, right_best = simd.maximum(left_best, left), simd.maximum(right_best, right)
            simd.store(best, first, left_best)
            simd.store(best, first + lanes, right_best)
            highest = simd.maximum(highest, simd.maximum(left_best, right_best))
        least = max(1, min(enough[pair], int(SHARE_OF_BEST * (simd.reduce_maximum(highest) - ZERO))))
        low, high = count, 0
        for first in range(0, count, lanes):
            counting = simd.greater_lanes(simd.load(best, first, zero), simd.splat(zero, least - 1 + ZERO))
            while counting:
                high, counting = first + simd.trailing_zeros(counting), counting & (counting - 1)
                low = min(low, high)
        diagonals[2 * pair], diagonals[2 * pair + 1] = min(low, high) - height + 1, high - height + 1
