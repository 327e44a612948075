"""This plugin aligns hits again by TM-align, which is in `tmalign.py`."""

from kinseek.jit import Array
from kinseek.plugin import Aligner, Alignments, HitTable, Pairs, Profiles, SearchContext


class TmAligner(Aligner):
    """TM-align: the alignment of two whole chains that superposes best. E-values are those of a local one there."""

    name = "tmalign"
    priority = 1
    builds_on = "gotoh"
    moves_hits = True

    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        if self.base_aligner:
            return self.base_aligner.align(profiles, pairs, min_scores, context)
        return context.kernels.align(profiles, pairs, context.gaps, min_scores)

    def realign(self, hits: HitTable, context: SearchContext) -> Alignments:
        from kinseek_alphabets.structure.tmalign import realigned

        return realigned(hits, None, context)

    def realign_in_place(self, hits: HitTable, limits: Array, context: SearchContext) -> Alignments:
        from kinseek_alphabets.structure.tmalign import realigned

        return realigned(hits, limits, context)
