"""Optimal local alignment."""

from kinseek.jit import Array
from kinseek.plugin import Aligner, Alignments, Pairs, Profiles, SearchContext


class GotohAligner(Aligner):
    """Smith-Waterman with affine gaps: the best local alignment of each pair."""

    name = "gotoh"
    priority = 10

    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        return context.kernels.align(profiles, pairs, context.gaps, min_scores)
