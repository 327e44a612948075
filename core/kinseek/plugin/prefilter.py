"""A prefilter picks the pairs of a query and a target that are worth aligning."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from kinseek.jit import Array
from kinseek.plugin.alignments import Pairs
from kinseek.plugin.base import Plugin
from kinseek.plugin.context import SearchContext
from kinseek.plugin.segments import Profiles


@dataclass(frozen=True, kw_only=True)
class Job:
    """The size of a search. Queries are counted up to some millions of residues only."""

    query_residues: int
    target_residues: int
    indexes: Collection[str]
    """The prefilters that have an index stored with the targets."""


class Prefilter(Plugin):
    """Picks the targets that are worth aligning."""

    kind = "prefilter"
    batch_residues: ClassVar[int] = 8192
    """About how many query residues `select` likes to get at once."""
    longest_query: ClassVar[int] = 250_000
    """A longer query segment is refused."""
    exhaustive: ClassVar[bool] = False
    """Whether `select` ignores `max_seqs`. The core then applies that limit to the hits."""

    @classmethod
    def suits(cls, job: Job) -> bool:
        """Whether `auto` may choose this prefilter for a job of this size."""
        return True

    def make_index(
        self, context: SearchContext, memory: int
    ) -> tuple[Mapping[str, Any], Iterator[tuple[str, Array]]] | None:
        """What `createindex` stores, if anything: parameters for JSON, and named arrays, which are written as they
        come. Making them may take `memory` bytes."""
        return None

    def prepare(self, context: SearchContext) -> None:
        """Called once, before any `select`."""

    def shard_residues(self, context: SearchContext, memory: int) -> int | None:
        """How many target residues fit this many bytes, if it can search them a shard at a time. A copy of it is then
        prepared for each shard, and the candidates are merged by `ranks`."""
        return None

    def ranks(self, pairs: Pairs, context: SearchContext) -> Array:
        """The integers that `select` orders a query's pairs by: higher first, then target order. Needs no `prepare`."""
        return pairs.scores

    def score_error(self, context: SearchContext) -> int:
        """Return by how much a pair's score may fall short of its best ungapped one. Scores that differ by no more
        count as tied, and candidates that tie with a query's last one are aligned too."""
        return 0

    def steps(self) -> Sequence["Prefilter"]:
        """Prepared prefilters to run in turn, each for the queries that have no hit yet."""
        return [self]

    @abstractmethod
    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        """At most `context.max_seqs` distinct targets per query, which must not depend on the other queries."""
