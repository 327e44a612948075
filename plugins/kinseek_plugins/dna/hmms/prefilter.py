"""This is the prefilter for profiles of DNA, whose relatives need share no word with the consensus."""

from dataclasses import replace
from functools import partial

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Pairs, Profiles, SearchContext
from kinseek_plugins.dna.prefilter import WordPrefilter
from kinseek_plugins.prefilters.kmer import SENSITIVITY
from kinseek_plugins.prefilters.ranking import for_queries

NATS_PER_SENSITIVITY = 0.7
LONGEST_SCANNED = 100_000
"""A longer profile is a whole replicon, from an iterated search. Words find its relatives much sooner."""


class ProfilePrefilter(WordPrefilter):
    """Every diagonal, by the scores of a profile or an HMM: for DNA of any length."""

    name = "profile"
    priority = 2
    batch_residues = 1 << 16
    exhaustive = True
    reads_hmms = True

    def ranks(self, pairs: Pairs, context: SearchContext) -> Array:
        seed_counts = np.diff(pairs.seeds.offsets) if pairs.seeds else 0
        return np.where(pairs.scores, super().ranks(pairs, context), seed_counts)

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        # The first round of an iterated search has plain sequences. The spare candidates let the core see a full list.
        by_words = partial(super().select, context=replace(context, max_seqs=2 * context.max_seqs))
        if not profiles.hmm:
            return by_words(profiles)
        is_long, by_scan = profiles.lengths > LONGEST_SCANNED, partial(self._scan, context)
        return Pairs.join([for_queries(profiles, is_long, by_words), for_queries(profiles, ~is_long, by_scan)])

    def _scan(self, context: SearchContext, profiles: Profiles) -> Pairs:
        from kinseek_plugins.dna.hmms.seeding import seeded_pairs

        lenience = NATS_PER_SENSITIVITY * (self.sensitivity - SENSITIVITY.default)
        pairs = seeded_pairs(profiles, context, lenience)
        return pairs.best(self.ranks(pairs, context), len(pairs))
