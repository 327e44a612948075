"""These aligners extend seeds, and so take sequences of any length and find every separate match of a pair."""

from dataclasses import replace

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Aligner, Alignments, GapCosts, Pairs, Profiles, SearchContext, split_by_size
from kinseek_plugins.aligners import gotoh
from kinseek_plugins.aligners.rests import Repeats

EXACT_CELLS, EXACT_QUERY = 1 << 24, 64
"""A pair that comes without seeds is aligned exactly if its matrix or its query is this small."""
DROP_NATS, TRIAL_DROP_NATS, TRIAL_NATS = 60, 14, 25
_TASK_SEEDS = 2000
_NO_GAPS = GapCosts(1 << 20, 1 << 20)


class XdropAligner(Aligner):
    """X-drop extension from seeds: for nucleotides, up to whole chromosomes."""

    name = "xdrop"
    priority = 5
    longest_query = 1 << 31

    def _exact(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        found = context.kernels.align(profiles, pairs, context.gaps, min_scores)
        return gotoh.with_further_matches(
            found, profiles, pairs, min_scores, context, Repeats(True, True, gotoh.EVERY_MATCH)
        )

    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        seeded = np.diff(pairs.seeds.offsets) > 0 if pairs.seeds else np.zeros(len(pairs), bool)
        query_lengths = profiles.lengths[pairs.queries]
        small = (query_lengths <= EXACT_QUERY) | (query_lengths * context.targets.lengths[pairs.targets] <= EXACT_CELLS)
        small |= np.count_nonzero(context.tracks[context.alphabet.seed_track].frequencies) != 4
        parts = []
        for chosen, method in (
            (seeded, self._extend),
            (~seeded & small, self._exact),
            (~seeded & ~small, self._seed_and_extend),
        ):
            if len(indices := np.flatnonzero(chosen)):
                found = method(profiles, pairs.take(indices), min_scores[indices], context)
                parts.append(replace(found, pairs=indices[found.pairs]))
        return Alignments.join(parts).by_pair()

    def _seed_and_extend(
        self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext
    ) -> Alignments:
        from kinseek_plugins.dna import word_choice, words

        word = word_choice.make_word(word_choice.word_length(word_choice.target_residues(context), 5.7))
        chosen = np.unique(pairs.targets)
        matches = words.find_seeds(
            profiles, context, word, np.full(len(profiles), word_choice.min_window_score(context)), chosen
        )
        matched, given = (some.queries << 32 | some.targets for some in (matches, pairs))
        _, wanted, indices = np.intersect1d(matched, given, assume_unique=True, return_indices=True)
        found = self._extend(profiles, matches.take(wanted), min_scores[indices], context)
        return replace(found, pairs=indices[found.pairs])

    def _extend(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        from kinseek_plugins.dna.xdrop import extension, long_gaps
        from kinseek_plugins.dna.xdrop.close_stretches import closeness_of

        assert pairs.seeds is not None
        drop, trial_drop, trial_cap = (
            round(nats / context.nats_per_score) for nats in (DROP_NATS, TRIAL_DROP_NATS, TRIAL_NATS)
        )
        gaps = context.gaps if self.makes_gaps else _NO_GAPS
        limits = extension.Limits(drop, trial_drop, 0.7, trial_cap, drop // gaps.extend, closeness_of(profiles, gaps))

        def run(task: Array) -> Alignments:
            some = pairs.take(task)
            found = extension.extend_seeds(profiles, context.targets, some, gaps, min_scores[task], limits)
            if self.makes_gaps:
                found = long_gaps.close_long_gaps(found, profiles, some, context)
            return replace(found, pairs=task[found.pairs])

        tasks = split_by_size(np.arange(len(pairs)), np.diff(pairs.seeds.offsets), _TASK_SEEDS)
        return Alignments.join(context.workers.map(run, tasks))


class UngappedAligner(XdropAligner):
    """Matches without gaps: for near-identical sequences."""

    name = "ungapped"
    priority = 1
    makes_gaps = False

    def _exact(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        from kinseek_plugins.aligners import diagonals

        return diagonals.best_diagonals(profiles, context.targets, pairs, min_scores, context.workers)
