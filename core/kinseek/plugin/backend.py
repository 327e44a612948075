"""A backend supplies the kernels that prefilters and aligners call."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from kinseek.base.workers import Workers
from kinseek.jit import Array
from kinseek.plugin.alignments import Alignments, GapCosts, Pairs
from kinseek.plugin.base import Plugin
from kinseek.plugin.segments import Profiles, Segments
from kinseek.plugin.tracks import Track

RANK_SCALE = 16
"""Scores are multiplied by this before a bonus is added for ranking, so that few candidates tie."""


class Kernels(ABC):
    """These are a backend's kernels over one set of targets. Every backend must give exactly the same answers."""

    @abstractmethod
    def top_gapless(self, profiles: Profiles, *, bonuses: Array, keep: int, min_score: int, masked: bool) -> Pairs:
        """Return each query's `keep` best targets among those with a gapless score of `min_score` (>= 1) or more.

        The gapless score is the best sum along a diagonal from a target position that is a multiple of 2 up to one
        that is a multiple of 4, exclusive; cells outside the matrix score 0. Profile scores are first clipped to
        +-(63 // tracks). With `masked`, a masked target residue scores as its track's wildcard. Targets rank by
        `RANK_SCALE * score + bonuses[target]` (uint16, below 2000), then by their order. Read-only `bonuses` never
        change, so a backend may keep its copy of them for as long as it is passed the same array.
        """

    @abstractmethod
    def score(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts) -> Array:
        """Return the Smith-Waterman-Gotoh score of each pair, as int64."""

    @abstractmethod
    def align(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts, min_scores: Array) -> Alignments:
        """Return an optimal local alignment for each pair that reaches its `min_scores` (>= 1), in the pairs' order.

        Of equal alignments, take the one that ends first in the target and then in the query. Going back from there,
        prefer a match, then the shortest insertion, then the shortest deletion, and stop at the first score of 0.
        """


class Backend(Plugin):
    """A backend supplies the kernels that prefilters and aligners call, for one kind of hardware."""

    kind = "backend"
    scan_speed: ClassVar[float] = 1
    """Its gapless scan is about this many times as fast as the CPU's. `auto` then scans jobs that much larger."""
    least_cells: ClassVar[float] = 0
    """Set this if it is slow to start. `auto` takes it only for a scan of this many query times target residues."""

    def unavailable(self) -> str | None:
        """Return why this backend cannot run here and how to mend that, or None if it can run."""
        return None

    def identity(self) -> str | None:
        """Describe the devices, the driver and the code, if these are so varied that they cannot all have been tested.

        The first search with each identity is preceded by a small one, whose results must equal the CPU's.
        """
        return None

    def resident_bytes(self) -> int:
        """Return how many bytes of targets it can keep in memory of its own. A scan of so many needs no shards."""
        return 0

    @abstractmethod
    def load(self, targets: Segments, tracks: Sequence[Track], workers: Workers) -> Kernels:
        """Return the kernels for these targets, whose arrays may be read-only and mapped from a file."""
