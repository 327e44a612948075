"""The sparse prefilter is the k-mer prefilter with longer seeds over classes of letters, and a third of the entries."""

from dataclasses import replace

from kinseek.jit import Array
from kinseek.plugin import Job, Pairs, Profiles, SearchContext, Track
from kinseek_plugins.prefilters.kmer import KmerPrefilter, lookups, seeds
from kinseek_plugins.prefilters.kmer.search import Levels, thresholds_for
from kinseek_plugins.ranking import for_queries, needs_unmasked_targets

_ANY_CONTEXT = -1000


class SparsePrefilter(KmerPrefilter):
    """Look up longer k-mers in a small index: the fastest on large jobs, for closer relatives."""

    name = "sparse"
    priority = 4
    window = 3
    levels = Levels(
        [
            (1.0, 0.05, 12.0, 8.0),
            (2.0, 0.6, 10.8, 6.0),
            (4.0, 4, 10.2, 4.5),
            (5.7, 12, 9.6, 4.0),
            (7.5, 40, 9.0, 3.5),
            (9.5, 150, 8.0, 3.0),
        ],
        buckets=15**4,
    )

    @classmethod
    def suits(cls, job: Job) -> bool:
        return False

    def _radix(self, track: Track) -> int:
        return seeds.class_count(seeds.context_classes(track))

    def _make_seed(self, track: Track, k: int, mask: bool, classes: Array) -> seeds.Seed:
        return seeds.make_sparse_seed(track, k, mask, classes, self.window)

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        search = self._search
        thresholds = thresholds_for(
            self.sensitivity, self.levels, context.tracks[search.seeded], search.seed, self.exact_kmer_matching
        )
        # A scan would cost as much as the rest of a large job. So a tiny or repetitive query also takes every
        # occurrence of its own k-mers, as masked contexts say nothing, and sees the targets unmasked.
        own_kmers, unmasked = (
            thresholds._replace(kmer=lookups.EXACT_ONLY, context=_ANY_CONTEXT),
            replace(context, mask=False),
        )
        repeats = for_queries(
            profiles, needs_unmasked_targets(profiles), lambda some: search.select(some, unmasked, own_kmers)
        )
        found = search.select(profiles, context, thresholds)
        return search.best([found, repeats], context.max_seqs) if len(repeats) else found
