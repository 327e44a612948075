"""This aligner finds optimal local alignments."""

from functools import partial
from typing import ClassVar

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Aligner, Alignments, Option, Pairs, Profiles, SearchContext
from kinseek_plugins.aligners.rests import Repeats, rests_beside

EVERY_MATCH = 1000
"""No real pair has as many matches in a row as these rounds of realignment would find."""


class GotohAligner(Aligner):
    """Smith-Waterman with affine gaps: the best local alignment of each pair."""

    name = "gotoh"
    priority = 10
    takes_wide_tracks = True
    options = (
        Option(
            "alt_ali",
            int,
            None,
            "Further matches to report per pair, elsewhere in the target.  [default: all in DNA, none in proteins]",
            minimum=0,
        ),
        Option(
            "alt_ali_in_query",
            bool,
            False,
            "--alt-ali also looks elsewhere in the query. Structures turn this on.",
        ),
    )
    alt_ali: int | None
    alt_ali_in_query: bool
    shortest_rest: ClassVar[int] = 1
    """A further match is sought only where the earlier ones leave at least this many residues."""

    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        found = self._best_alignments(profiles, pairs, min_scores, context)
        if self.alt_ali is not None:
            further = partial(with_further_matches, found, profiles, pairs, min_scores, context)
            of_targets = further(Repeats(False, True, self.alt_ali))
            if not (self.alt_ali_in_query and self.alt_ali):
                return of_targets
            of_queries = further(Repeats(True, False, self.alt_ali))
            return _best_of_each_pair([of_targets, _not_among(of_queries, of_targets)], self.alt_ali + 1)
        in_queries, in_targets = profiles.segments.origins is not None, context.targets.origins is not None
        in_targets |= in_queries and context.tracks[0].is_nucleotide
        repeats = Repeats(in_queries, in_targets, EVERY_MATCH, self.shortest_rest)
        return with_further_matches(found, profiles, pairs, min_scores, context, repeats)

    def _best_alignments(
        self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext
    ) -> Alignments:
        return context.kernels.align(profiles, pairs, context.gaps, min_scores)


def with_further_matches(
    found: Alignments, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext, repeats: Repeats
) -> Alignments:
    """Add to the best alignment of each pair the others, in what it leaves of one sequence."""
    if not (repeats.most and len(found) and (repeats.in_queries or repeats.in_targets)):
        return found
    parts, limits = [found], np.zeros_like(found.boxes)
    limits[:, 1] = profiles.lengths[pairs.queries[found.pairs]]
    limits[:, 3] = context.targets.lengths[pairs.targets[found.pairs]]
    for _ in range(repeats.most):
        pair_of_box, limits = rests_beside(found, limits, profiles, pairs, min_scores, context.targets, repeats)
        if not len(pair_of_box):
            break
        found = context.align_within(profiles, pairs.take(pair_of_box), limits, min_scores[pair_of_box])
        limits, found = limits.take(found.pairs, axis=0), found.of_pairs(pair_of_box)
        parts.append(found)
    return _best_of_each_pair(parts, repeats.most + 1)


def _best_of_each_pair(parts: list[Alignments], most: int) -> Alignments:
    """Join the parts, of which the first is in order, and keep each pair's best alignments, best first."""
    if sum(map(len, parts)) == len(parts[0]):
        return parts[0]
    found = Alignments.join(parts)
    order = np.argsort((found.pairs << 32) - found.scores, kind="stable")
    owners = found.pairs[order]
    return found.take(order[np.arange(len(order)) - np.searchsorted(owners, owners) < most])


def _not_among(found: Alignments, known: Alignments) -> Alignments:
    """Return the alignments that do not lie mostly within a known one of their pair, on both sides."""
    first, stop = (np.searchsorted(known.pairs, found.pairs, side) for side in ("left", "right"))
    is_new = np.ones(len(found), bool)
    for step in range((stop - first).max(initial=0)):
        rows = np.flatnonzero(first + step < stop)
        own, other = found.boxes[rows], known.boxes[first[rows] + step]
        shared = np.minimum(own[:, 1::2], other[:, 1::2]) - np.maximum(own[:, ::2], other[:, ::2])
        is_new[rows] &= (2 * shared <= own[:, 1::2] - own[:, ::2]).any(axis=1)
    return found.take(np.flatnonzero(is_new))
