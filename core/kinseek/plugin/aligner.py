"""An aligner finds the local alignments of candidate pairs."""

from abc import abstractmethod
from typing import ClassVar

from kinseek.jit import Array
from kinseek.plugin.alignments import Alignments, Pairs
from kinseek.plugin.base import Plugin
from kinseek.plugin.context import SearchContext
from kinseek.plugin.segments import Profiles


class Aligner(Plugin):
    """Scores and traces candidates."""

    kind = "aligner"
    longest_query: ClassVar[int] = 250_000
    """A longer query segment is refused."""
    makes_gaps: ClassVar[bool] = True

    @abstractmethod
    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        """Local alignments that reach their pair's `min_scores`, in the pairs' order, each with its CIGAR's score.

        A pair may have several.
        """
