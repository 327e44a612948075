"""The sparse prefilter is the k-mer prefilter with longer seeds over classes of letters, and a third of the entries."""

from dataclasses import replace
from functools import partial

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Job, Pairs, Profiles, SearchContext, Track
from kinseek_plugins.prefilters.kmer import KmerPrefilter, seeds
from kinseek_plugins.prefilters.kmer.thresholds import EXACT_ONLY, Levels, Thresholds
from kinseek_plugins.prefilters.ranking import for_queries, needs_unmasked_targets

_ANY_CONTEXT = -1000
_MOST_DIAGONALS, _PARTS = 1 << 20, 4


class _TooManyDiagonalsError(Exception):
    pass


class SparsePrefilter(KmerPrefilter):
    """Look up longer k-mers in a small index: the fastest on large jobs, for closer relatives."""

    name = "sparse"
    priority = 4
    batch_growth = 8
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
    has_surcharges = False

    @classmethod
    def suits(cls, job: Job) -> bool:
        return False

    def _radix(self, track: Track) -> int:
        return seeds.class_count(seeds.context_classes(track))

    def _make_seed(self, track: Track, k: int, mask: bool, classes: Array) -> seeds.Seed:
        return seeds.make_sparse_seed(track, k, mask, classes, self.window)

    def _span(self, context: SearchContext) -> range:
        """Return the residues of whole targets, since a chain needs all of a pair's diagonals."""
        return range(context.targets.offsets[0], context.targets.offsets[-1])

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        search, thresholds = self._search, self._thresholds(context)
        # A scan would cost as much as the rest of a large job. So a tiny or repetitive query also takes every
        # occurrence of its own k-mers, as masked contexts say nothing, and sees the targets unmasked.
        own_kmers = thresholds._replace(kmer=EXACT_ONLY, context=_ANY_CONTEXT)
        find_repeats = partial(self._best_chains, context=replace(context, mask=False), thresholds=own_kmers)
        repeats = for_queries(profiles, needs_unmasked_targets(profiles), find_repeats)
        found = self._best_chains(profiles, context, thresholds)
        return search.best([found, repeats], context.max_seqs) if len(repeats) else found

    def _best_chains(self, profiles: Profiles, context: SearchContext, thresholds: Thresholds) -> Pairs:
        """Return each query's best targets. Queries with too many diagonals to hold are taken a part at a time."""
        from kinseek_plugins.prefilters.kmer import chains, merging

        most_diagonals = _MOST_DIAGONALS * max(1, profiles.segments.residue_count // self.batch_residues)

        def thin_out(rows: Array) -> Array:
            rows = merging.on_threads(chains.distinct_diagonals, rows, context.workers)
            if len(rows) > most_diagonals and len(profiles) > 1:
                raise _TooManyDiagonalsError
            return rows

        def all_diagonals() -> Array | None:
            parts = self._search.diagonals(profiles, context, thresholds, thin_out, chains.TOO_MANY_DIAGONALS)
            try:
                return merging.merged(parts, thin_out)
            except _TooManyDiagonalsError:  # Its traceback holds all the rows, so nothing more is done in here.
                return None

        if (rows := all_diagonals()) is None:
            part_of = np.arange(len(profiles)) * _PARTS // len(profiles)
            search = partial(self._best_chains, context=context, thresholds=thresholds)
            return Pairs.join([for_queries(profiles, part_of == part, search) for part in range(_PARTS)])
        rows, repeats = chains.without_repeats(rows)
        if len(repeats):
            repeats = replace(repeats, scores=context.kernels.score(profiles, repeats, context.gaps))
        return self._search.best([chains.best_chains(rows, context.gaps), repeats], context.max_seqs)
