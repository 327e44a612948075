"""An aligner finds the local alignments of candidate pairs."""

from abc import abstractmethod
from typing import ClassVar

from kinseek.jit import Array
from kinseek.plugin.alignments import Alignments, Pairs
from kinseek.plugin.base import Plugin
from kinseek.plugin.context import SearchContext
from kinseek.plugin.hits import HitTable
from kinseek.plugin.segments import Profiles


class Aligner(Plugin):
    """An aligner scores candidate pairs, and traces their alignments."""

    kind = "aligner"
    longest_query: ClassVar[int] = 250_000
    """A query segment with more residues than this is refused."""
    makes_gaps: ClassVar[bool] = True
    is_for_close_pairs: ClassVar[bool] = False
    """Set this if it is cheap but may miss the optimum. Clustering then aligns the pairs that barely pass again."""
    takes_wide_tracks: ClassVar[bool] = False
    """Set this if it works with a track of over 32 letters, as it does if it leaves the scores to the kernels."""
    reads_hmms: ClassVar[bool] = False
    """Set this if it uses `Profiles.hmm`. `auto` prefers it where a search has profiles of DNA, in any round."""
    builds_on: ClassVar[str | None] = None
    """This names an aligner whose options apply to this one too. The core sets it up as `base_aligner`."""
    base_aligner: "Aligner | None" = None
    moves_hits: ClassVar[bool] = False
    """Set this if `realign` may take a hit to another part of its records. The core then scores it there, or has it
    realigned in place.
    """

    @abstractmethod
    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        """Return the local alignments that reach their pair's entry in `min_scores`, in the order of the pairs.

        A pair may have several. Each alignment's score must be the one that its CIGAR adds up to.
        """

    def realign(self, hits: HitTable, context: SearchContext) -> Alignments:
        """Return an alignment for each hit that has reached the E-value, to be reported in place of its local one.

        Here an aligner can use the records, such as their coordinates. Only boxes and CIGARs are taken: the hits keep
        their scores and E-values, unless `moves_hits` is set. The filters apply afterwards.
        """
        return hits.alignments

    def realign_in_place(self, hits: HitTable, limits: Array, context: SearchContext) -> Alignments:
        """Do as `realign` for hits that must not move: refine each local alignment, inside its box in `limits`."""
        return hits.alignments
