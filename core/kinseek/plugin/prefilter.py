"""A prefilter picks the pairs of a query and a target that are worth aligning."""

import copy
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from kinseek.base.option import Option
from kinseek.jit import Array
from kinseek.plugin.alignments import Pairs
from kinseek.plugin.base import Plugin
from kinseek.plugin.context import SearchContext
from kinseek.plugin.segments import Profiles


@dataclass(frozen=True, kw_only=True)
class Job:
    """A job gives the size of a search, in residues. Queries are counted only up to some millions of residues."""

    query_residues: int
    target_residues: int
    indexes: Collection[str]
    """The prefilters with these names have an index stored with the targets."""
    scan_speed: float = 1
    """This is that of the backend which would run the job."""
    targets_are_profiles: bool = False
    """This is true if they are profiles of one track, other than DNA."""


class Prefilter(Plugin):
    """A prefilter picks, for each query, the targets that are worth aligning."""

    kind = "prefilter"
    batch_residues: ClassVar[int] = 8192
    """`select` works best with about this many query residues at once."""
    batch_growth: ClassVar[int] = 1
    """In a large job with ample memory, a batch may be this many times larger, and fewer run at once.

    That spreads the work under the GIL. Set it if `select` divides its own work by `Workers.share`.
    """
    seed_bytes: ClassVar[int] = 0
    """While `select` runs, a close candidate's seeds take this much for each query residue. It bounds the batches."""
    longest_query: ClassVar[int] = 250_000
    """A query segment with more residues than this is refused."""
    exhaustive: ClassVar[bool] = False
    """Set this if `select` ignores `max_seqs`. The core then applies that limit to the hits."""
    select_options: ClassVar[tuple[Option, ...]] = ()
    """These are those of its options that `prepare` does not read. Each search of a `Searcher` may set them anew."""
    takes_wide_tracks: ClassVar[bool] = False
    """Set this if it works with a track of over 32 letters, as it does if it leaves the scores to the kernels."""
    reads_hmms: ClassVar[bool] = False
    """Set this if it uses `Profiles.hmm`. `auto` prefers it where a search has profiles of DNA, in any round."""
    scans: ClassVar[bool] = False
    """Set this if the backend's kernels then see every pair of a query and a target. `auto` takes a GPU only then."""
    indexes_profiles: ClassVar[bool] = False
    """Set this if it is only for targets that are profiles, which it gets from `SearchContext.load_profiles`.

    Any other prefilter is then run the other way round, with a batch of queries as its targets. This one is not, and
    ignores `max_seqs`. It should judge pairs with gaps, as the core scores all that it returns.
    """
    least_nats: ClassVar[float] = 0
    """With `indexes_profiles`, it is not reliable below this Forward score. Profiles that need less are scanned."""

    @classmethod
    def suits(cls, job: Job) -> bool:
        """Return whether `auto` may choose this prefilter for a job of this size."""
        return True

    def make_index(
        self, context: SearchContext, memory: int
    ) -> tuple[Mapping[str, Any], Iterator[tuple[str, Array]]] | None:
        """Return what `createindex` should store, or None if this prefilter uses no index.

        An index is parameters that fit JSON, and named arrays, which are written as they are yielded. Making them may
        take `memory` bytes.
        """
        return None

    def prepare(self, context: SearchContext) -> None:
        """Build what `select` needs of the targets. This is called once, before any `select`."""

    def shard_residues(self, context: SearchContext, memory: int) -> int | None:
        """Return how many target residues fit in `memory` bytes, or None if the prefilter cannot search in shards.

        A copy of the prefilter is then prepared for each shard, and the candidates are merged by `ranks`.
        """
        return None

    def ranks(self, pairs: Pairs, context: SearchContext) -> Array:
        """Return the integers by which `select` orders a query's pairs, highest first.

        This must work without `prepare`.
        """
        return pairs.scores

    def score_error(self, context: SearchContext) -> int:
        """Return by how much a pair's score may fall short of its best ungapped one.

        Scores that differ by no more count as tied, and candidates that tie with a query's last one are aligned too.
        """
        return 0

    def at_sensitivity(self, sensitivity: float) -> Self | None:
        """Return a copy with this sensitivity, from 1 to 9.5, or None if there is no such option. Clustering asks."""
        if not any(option.name == "sensitivity" for option in self.options):
            return None
        changed: Any = copy.copy(self)
        changed.sensitivity = sensitivity
        return changed

    def steps(self) -> Sequence["Prefilter"]:
        """Return prepared prefilters to run in turn, each for the queries that have no hit yet."""
        return [self]

    @abstractmethod
    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        """Return at most `context.max_seqs` distinct targets for each query, or with `spans` for each stretch of it.

        They must not depend on the other queries.
        """
