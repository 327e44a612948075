"""This aligner finds every copy of a profile of DNA, by the profile's own scores and gap probabilities."""

from dataclasses import replace

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alignments, Pairs, Profiles, SearchContext
from kinseek_plugins.dna.aligners import XdropAligner


class ViterbiAligner(XdropAligner):
    """The best paths of a profile or an HMM, with its own gap costs: for DNA of any length."""

    name = "viterbi"
    priority = 2
    reads_hmms = True

    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        from kinseek_plugins.dna.hmms import viterbi
        from kinseek_plugins.dna.hmms.copies import Copies

        if not (profiles.hmm and len(pairs)):  # The first round of an iterated search has plain sequences.
            return super().align(profiles, pairs, min_scores, context)
        points = viterbi.POINTS_PER_NAT * context.nats_per_score
        found = Copies(profiles, pairs, np.ceil(min_scores * points).astype(np.int64), context).find()
        found = found.take(np.lexsort((found.boxes[:, 2], -found.scores, found.pairs)))
        return replace(found, scores=np.rint(found.scores / points).astype(np.int64))
