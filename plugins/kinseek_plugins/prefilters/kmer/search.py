"""Run a batch of queries through the index, and keep each one's best targets."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from threading import get_ident
from typing import cast

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MASK_BIT, RANK_SCALE, Pairs, Profiles, SearchContext
from kinseek_plugins.prefilters.kmer import lookups, matching, merging, rescoring
from kinseek_plugins.prefilters.kmer.index import Volume
from kinseek_plugins.prefilters.kmer.layout import lay_out
from kinseek_plugins.prefilters.kmer.rescoring import QUERY, SCORE, TARGET
from kinseek_plugins.prefilters.kmer.seeds import SecondTrack, Seed
from kinseek_plugins.prefilters.kmer.thresholds import Thresholds
from kinseek_plugins.prefilters.ranking import min_score

SHORT_TARGET = 100
_TASK_LOOKUPS = 2000
_REMEMBERED = 1 << 16


@dataclass(frozen=True, eq=False)
class IndexSearch:
    volumes: Sequence[Volume]
    seed: Seed
    classes: Array
    seeded: int
    bonuses: Array
    second: SecondTrack | None = None

    def select(self, profiles: Profiles, context: SearchContext, thresholds: Thresholds) -> Pairs:
        """Return each query's best targets, by their best diagonal."""

        def best_of_each_pair(rows: Array) -> Array:
            pairs = _as_pairs(rows)
            numbered = replace(pairs, scores=np.arange(len(rows)))
            return rows.take(numbered.best(self._ranks(pairs), context.max_seqs).scores, axis=0)

        thin_out = partial(merging.on_threads, best_of_each_pair, workers=context.workers)
        return _as_pairs(merging.merged(self.diagonals(profiles, context, thresholds, thin_out), thin_out))

    def diagonals(
        self,
        profiles: Profiles,
        context: SearchContext,
        thresholds: Thresholds,
        thin_out: merging.ThinOut,
        enough: int = 0,
    ) -> Iterator[Array]:
        """Yield the rescorer's rows for the passing diagonals, some perhaps twice. `thin_out` is applied to many.

        With `enough`, a pair that has this many diagonals or more may get any of them, but at least this many.
        """
        queries = lay_out(profiles, self.seeded, context.tracks, self.classes, context.workers, self.second)
        thresholds = thresholds.for_profiles(profiles)
        query_nats = np.log(profiles.lengths) + thresholds.excess_nats
        min_scores = (
            np.ceil((query_nats + math.log(SHORT_TARGET)) / context.nats_per_score)
            .astype(np.int64)
            .clip(min_score(context))
        )
        targets = rescoring.Targets(context.targets.codes, context.targets.offsets, CODE_BITS | MASK_BIT * context.mask)
        needed = rescoring.Needed(min_scores, query_nats, context.nats_per_score, enough)
        rescorers: dict[int, rescoring.Rescorer] = {}

        def search(run: Array, volume: Volume, one_query: bool) -> Array | None:
            """Return the rows for these look-ups, or None if the queries had better be taken one at a time."""
            found = merging.Rows(thin_out)
            # A thread keeps its rescorer, so as not to score again the diagonals that it has yielded.
            rescorer = rescorers.pop(get_ident(), None) or rescoring.Rescorer(queries, targets, needed, _REMEMBERED)
            for matches in matching.matches(run, volume, queries, self.seed, thresholds.context):
                rows = rescorer.passing(matches, volume.start[0])
                if 4 * len(rows) > matching.MOST_MATCHES and not one_query:
                    return None
                found.add(rows.copy())
            rescorers[get_ident()] = rescorer
            return found.joined()

        def search_all(run: Array, volume: Volume) -> Array:
            if (rows := search(run, volume, False)) is not None:
                return rows
            # Many copies of a query match at each of its positions. Taken one query at a time, their diagonals can be
            # remembered, and are scored once.
            found = merging.Rows(thin_out)
            for part in lookups.by_query(run, queries):
                found.add(thin_out(cast(Array, search(part, volume, True))))
            return found.joined()

        codes = profiles.segments.codes[self.seeded]
        least, raised = thresholds.kmer, thresholds.raised
        workers, offsets = context.workers, profiles.offsets
        for run in lookups.sorted_lookups(queries, codes, offsets, self.seeded, self.seed, least, workers, raised):
            count = min(workers.share, len(run) // _TASK_LOOKUPS + 1)
            parts = [run[len(run) * part // count : len(run) * (part + 1) // count] for part in range(count)]
            for volume in self.volumes:
                yield merging.joined(workers.map(partial(search_all, volume=volume), parts))

    def _ranks(self, pairs: Pairs) -> Array:
        return RANK_SCALE * pairs.scores + self.bonuses[pairs.targets]

    def best(self, parts: Sequence[Pairs], keep: int) -> Pairs:
        """Return each query's `keep` best targets among these pairs."""
        pairs = Pairs.join(parts)
        return pairs.best(self._ranks(pairs), keep)


def _as_pairs(rows: Array) -> Pairs:
    return Pairs(rows[:, QUERY].copy(), rows[:, TARGET].copy(), rows[:, SCORE].copy())
