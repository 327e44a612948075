"""This aligner finds optimal local alignments."""

from dataclasses import replace

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Aligner, Alignments, Option, Pairs, Profiles, SearchContext

EVERY_MATCH = 1000
"""No real pair has as many matches in a row as these rounds of realignment would find."""


class GotohAligner(Aligner):
    """Smith-Waterman with affine gaps: the best local alignment of each pair."""

    name = "gotoh"
    priority = 10
    options = (
        Option(
            "alt_ali",
            int,
            None,
            "Further matches to report per pair, elsewhere in the target.  [default: all in DNA, none in proteins]",
            minimum=0,
        ),
    )
    alt_ali: int | None

    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        if self.alt_ali is not None:
            return align_repeatedly(profiles, pairs, min_scores, context, False, True, self.alt_ali)
        in_queries, in_targets = profiles.segments.origins is not None, context.targets.origins is not None
        in_targets |= in_queries and context.tracks[0].name == "nt"
        return align_repeatedly(profiles, pairs, min_scores, context, in_queries, in_targets, EVERY_MATCH)


def align_repeatedly(
    profiles: Profiles,
    pairs: Pairs,
    min_scores: Array,
    context: SearchContext,
    in_queries: bool,
    in_targets: bool,
    most: int,
) -> Alignments:
    """Return the best alignment of each pair, and up to `most` others in what it leaves of one sequence.

    That sequence is the query or the target, as allowed, or the longer one if both are.
    """
    found = context.kernels.align(profiles, pairs, context.gaps, min_scores)
    if not (most and (in_queries or in_targets)):
        return found
    lengths = np.column_stack([profiles.lengths[pairs.queries], context.targets.lengths[pairs.targets]])
    sides = (
        (lengths[:, 1] >= lengths[:, 0]).astype(int)
        if in_queries and in_targets
        else np.full(len(pairs), int(in_targets))
    )
    best_step = int(profiles.table.max(axis=(0, 2)).sum())
    parts, limits = [found], np.insert(lengths[found.pairs], [0, 1], 0, axis=1)
    for _ in range(most):
        rows, starts = np.arange(len(found)), 2 * sides[found.pairs]
        before, after = limits.copy(), limits.copy()
        before[rows, starts + 1], after[rows, starts] = found.boxes[rows, starts], found.boxes[rows, starts + 1]
        limits, pair_of_box = np.concatenate([before, after]), np.tile(found.pairs, 2)
        large_enough = (
            np.minimum(limits[:, 1] - limits[:, 0], limits[:, 3] - limits[:, 2]) * best_step >= min_scores[pair_of_box]
        )
        if not large_enough.any():
            break
        limits, pair_of_box = limits[large_enough], pair_of_box[large_enough]
        found = context.align_within(profiles, pairs.take(pair_of_box), limits, min_scores[pair_of_box])
        limits, found = limits[found.pairs], replace(found, pairs=pair_of_box[found.pairs])
        parts.append(found)
    found = Alignments.join(parts)
    found = found.take(np.lexsort((-found.scores, found.pairs)))
    return found.take(np.flatnonzero(np.arange(len(found)) - np.searchsorted(found.pairs, found.pairs) <= most))
