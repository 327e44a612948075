"""`Candidates` are the way in which a search gets its pairs. The builder chooses one for each pipeline."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from kinseek.base.report import StageTimer
from kinseek.config.settings import SearchSettings
from kinseek.engine import selection
from kinseek.engine.alignment import AlignmentStage
from kinseek.engine.batches import Found, QueryBatch
from kinseek.engine.candidates.counting import Counting
from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin import Pairs, Prefilter, Profiles, SearchContext
from kinseek.plugin.ragged import run_starts, runs_to_share
from kinseek.store.encoded_records import EncodedRecords

BYTES_PER_PAIR = 500
HIT_TO_PAIR_BYTES = 8
"""Where any candidate may become a hit, each takes this many times the usual memory."""
_TASK_PAIRS = 1 << 16


@dataclass(frozen=True, eq=False)
class Round:
    """One round of search, for some segments of a batch of queries."""

    stage: AlignmentStage
    prefilter: Prefilter
    counting: Counting
    most_pairs: int
    """This many candidates fit the memory."""
    queries: QueryBatch
    indices: Array
    """The sorted indices of the query segments that the profiles were made from."""
    profiles: Profiles
    timer: StageTimer

    @property
    def context(self) -> SearchContext:
        return self.stage.context

    @property
    def settings(self) -> SearchSettings:
        return self.stage.settings

    def with_settings(self, settings: SearchSettings) -> Self:
        return replace(self, stage=replace(self.stage, settings=settings))

    def significant(self, pairs: Pairs) -> Table:
        """Align the pairs, and return the hits that reach `evalue`."""
        with self.timer.timing("alignment"):
            table = self._aligned(pairs)
        self.timer.count("prefilter", len(pairs))
        self.timer.count("alignment", len(table))
        return table

    def _aligned(self, pairs: Pairs) -> Table:
        """If this batch has many threads to itself, they share out its queries, and so the work between kernels."""
        align, workers = partial(self.stage.align, self.queries, self.indices, self.profiles), self.context.workers
        if workers.share == 1 or len(pairs) < 2 * _TASK_PAIRS:
            return align(pairs)
        starts = np.append(run_starts(pairs.queries), len(pairs))

        def align_run(queries: slice) -> Table:
            rows = np.arange(starts[queries.start], starts[queries.stop])
            table = align(pairs.take(rows))
            return replace(table, alignments=table.alignments.of_pairs(rows))

        return Table.join(workers.map(align_run, runs_to_share(np.diff(starts), _TASK_PAIRS, workers)))

    def accepted(self, pairs: Pairs) -> Table:
        """Align the pairs, and return the hits that pass all filters."""
        return selection.accepted_hits(self.significant(pairs), pairs, self.settings)

    def best_targets(self, table: Table) -> Found:
        return self.counting.best_targets(table, self.context.max_seqs, self.settings)


class Candidates(ABC):
    """A way to get pairs. The methods here suit one that takes them from the pipeline's prefilter."""

    may_be_any_target: ClassVar[bool] = True

    @abstractmethod
    def hits(self, search: Round) -> Found:
        """Return the accepted hits of one round."""

    def prepare(self, prefilter: Prefilter, context: SearchContext) -> None:
        """Build what `hits` needs of the targets, such as an index."""
        prefilter.prepare(context)

    def with_options_of(self, wanted: Prefilter) -> "Candidates":
        """Give any prefilters of its own the option values of this one."""
        return self

    def swapped(self, queries: EncodedRecords) -> "Candidates":
        """Return the candidates of a search the other way round, in which this batch of queries is the targets."""
        return self

    def batch_residues(self, prefilter: Prefilter) -> int:
        """Return how many residues of query segments make a good batch."""
        return prefilter.batch_residues

    def pairs_per_query(self, prefilter: Prefilter, context: SearchContext) -> int:
        """Return the memory that a query needs, counted in candidates."""
        targets = len(context.targets)
        return targets if prefilter.exhaustive else min(targets, context.max_seqs)
