"""Run a batch of queries through the index, and keep each one's best targets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MASK_BIT, RANK_SCALE, Pairs, Profiles, SearchContext, Track
from kinseek_plugins.prefilters.kmer import lookups, matching, rescoring
from kinseek_plugins.prefilters.kmer.index import Volume
from kinseek_plugins.prefilters.kmer.layout import lay_out
from kinseek_plugins.prefilters.kmer.seeds import Seed, score_for_list_length
from kinseek_plugins.ranking import min_score


class Levels(NamedTuple):
    """Levels say what each sensitivity means. Values between two rows are interpolated."""

    rows: Sequence[tuple[float, float, float, float]]
    """A row has -s, similar k-mers for a position, nats of a k-mer with its context, and excess nats of a diagonal."""
    buckets: int
    """The list lengths are for this many possible k-mers. More need longer lists to be as sensitive."""


SHORT_TARGET = 100
_TASK_LOOKUPS = 2000
_PAIRS_BEFORE_CUTTING = 1 << 20


class Thresholds(NamedTuple):
    kmer: int
    context: int
    """A k-mer and its context together must reach this score."""
    excess_nats: float
    """A diagonal must exceed the logarithm of the product of the two lengths by this many nats."""


def thresholds_for(sensitivity: float, levels: Levels, track: Track, seed: Seed, exact: bool) -> Thresholds:
    """Return the thresholds for a sensitivity, which means the same list length and evidence in any alphabet."""
    steps, lengths, context_nats, excesses = np.array(levels.rows).T
    length = math.exp(np.interp(sensitivity, steps, np.log(lengths))) * (seed.buckets / levels.buckets) ** 0.75
    kmer = lookups.EXACT_ONLY if exact else score_for_list_length(track, seed, length)
    context = round(np.interp(sensitivity, steps, context_nats) / track.nats_per_score)
    return Thresholds(kmer, context, float(np.interp(sensitivity, steps, excesses)))


@dataclass(frozen=True, eq=False)
class IndexSearch:
    volumes: Sequence[Volume]
    seed: Seed
    classes: Array
    seeded: int
    bonuses: Array

    def select(self, profiles: Profiles, context: SearchContext, thresholds: Thresholds) -> Pairs:
        queries = lay_out(profiles, self.seeded, context.tracks[self.seeded], self.classes)
        query_nats = np.log(profiles.lengths) + thresholds.excess_nats
        min_scores = (
            np.ceil((query_nats + math.log(SHORT_TARGET)) / context.nats_per_score)
            .astype(np.int64)
            .clip(min_score(context))
        )
        targets = rescoring.Targets(context.targets.codes, context.targets.offsets, CODE_BITS | MASK_BIT * context.mask)

        def search(run: Array, volume: Volume, one_query: bool) -> Pairs | None:
            """Return the passing pairs of these look-ups, or None if the queries had better be taken one at a time."""
            found: list[Pairs] = []
            rescorer = rescoring.Rescorer(queries, targets, min_scores, 1 << (17 if one_query else 14))
            for matches in matching.matches(run, volume, queries, self.seed, thresholds.context):
                pairs = rescorer.passing(matches, volume.start[0])
                if 4 * len(pairs) > matching.MOST_MATCHES and not one_query:
                    return None
                needed = query_nats[pairs.queries] + np.log(context.targets.lengths[pairs.targets])
                found.append(pairs.take(np.flatnonzero(pairs.scores * context.nats_per_score >= needed)))
                if sum(map(len, found)) > _PAIRS_BEFORE_CUTTING:
                    found = [self.best(found, context.max_seqs)]
            return Pairs.join(found)

        def search_all(run: Array, volume: Volume) -> Pairs:
            if (pairs := search(run, volume, False)) is not None:
                return pairs
            # Many copies of a query match at each of its positions. Taken one query at a time, their diagonals can be
            # remembered, and are scored once.
            each = (cast(Pairs, search(part, volume, True)) for part in lookups.by_query(run, queries))
            return Pairs.join([self.best([pairs], context.max_seqs) for pairs in each])

        best = Pairs.join([])
        codes = profiles.segments.codes[self.seeded]
        for run in lookups.sorted_lookups(queries, codes, profiles.offsets, self.seeded, self.seed, thresholds.kmer):
            parts = np.array_split(run, min(context.workers.threads, len(run) // _TASK_LOOKUPS + 1))
            for volume in self.volumes:
                best = self.best(
                    [best, *context.workers.map(partial(search_all, volume=volume), parts)], context.max_seqs
                )
        return best

    def best(self, parts: Sequence[Pairs], keep: int) -> Pairs:
        """Return each query's `keep` best targets among these pairs."""
        pairs = Pairs.join(parts)
        return pairs.best(RANK_SCALE * pairs.scores + self.bonuses[pairs.targets], keep)
