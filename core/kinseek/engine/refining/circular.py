"""Circular queries are searched twice over, so that a match can run across the origin. This keeps one turn of each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alignments, Pairs, Profiles
from kinseek.plugin.ragged import run_starts


def align_one_turn(
    align: Callable[[Profiles, Pairs, Array], Alignments], profiles: Profiles, pairs: Pairs, min_scores: Array
) -> Alignments:
    """Return each match once, starting in the first turn of its query and covering at most one."""
    found, turns = align(profiles, pairs, min_scores), profiles.lengths[pairs.queries] // 2
    too_long = found.boxes[:, 1] - found.boxes[:, 0] > turns[found.pairs]
    if too_long.any():
        long_pairs, starts = found.pairs[too_long], found.boxes[too_long, 0]
        one_turn = profiles.parts(pairs.queries[long_pairs], starts, starts + turns[long_pairs])
        again = align(
            one_turn,
            Pairs(np.arange(len(long_pairs)), pairs.targets[long_pairs], 0 * long_pairs),
            min_scores[long_pairs],
        )
        again = replace(
            again, pairs=long_pairs[again.pairs], boxes=again.boxes + np.outer(starts[again.pairs], [1, 1, 0, 0])
        )
        found = Alignments.join([found.take(np.flatnonzero(~too_long)), again])
    second_turn = turns[found.pairs] * (found.boxes[:, 0] >= turns[found.pairs])
    found = replace(found, boxes=found.boxes - np.outer(second_turn, [1, 1, 0, 0]))
    # A match shows again a turn away, whole or cut short by an end of the doubled query: it then shares a corner.
    for corner in (0, 1):
        keys = found.boxes[:, corner + 2], found.boxes[:, corner] % turns[found.pairs], found.pairs
        order = np.lexsort((-found.scores, *keys))
        found = found.take(np.sort(order[run_starts(*(key[order] for key in keys))]))
    return found.by_pair()
