"""`BatchSizes` says how many queries a pipeline takes at once, by its prefilter, its threads and its memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kinseek.base.memory import MemoryBudget
from kinseek.config.settings import SearchSettings
from kinseek.engine.candidates.base import BYTES_PER_PAIR, Candidates
from kinseek.engine.candidates.shards import SequentialShards
from kinseek.jit import Array
from kinseek.plugin import Prefilter, SearchContext, Segments
from kinseek.plugin.segments import split_segments

_MOST_PAIRS, _MOST_GROWN_PAIRS = 1 << 21, 1 << 22
_MOST_SEGMENTS = 1 << 18
"""The k-mer prefilters number a batch's positions, with gaps between its segments, in 24 bits."""
_LEAST_SHARED_RESIDUES = 1 << 13
_AMPLE_BYTES = 3 << 30
"""From this limit on, grown batches fit the share of the memory that nothing else plans to use."""
_LARGE_JOB_RESIDUES = 1 << 22
"""From this many query residues on, batches grow to their full size. A smaller job needs more of them, to share out."""


class BatchPlan(NamedTuple):
    """A batch ends at this many residues or records, and this many batches run at once."""

    residues: int
    records: int
    at_once: int


@dataclass(frozen=True, eq=False)
class BatchSizes:
    prefilter: Prefilter
    candidates: Candidates
    context: SearchContext
    settings: SearchSettings
    memory: MemoryBudget
    model_residues: int | None
    """A slow profile model wants no more residues than this in a batch."""

    @property
    def needs_all_memory(self) -> bool:
        """Return whether one batch takes all of the memory, so that batches must run one after another."""
        return isinstance(self.prefilter, SequentialShards)

    @property
    def residues(self) -> int:
        """Return the number of residues, counted in query segments, that the prefilter likes to get at once."""
        wanted = self.candidates.batch_residues(self.prefilter)
        seed_bytes = self.prefilter.seed_bytes * min(len(self.context.targets), 2 * self.context.max_seqs)
        # Few jobs have so many close candidates, and smaller batches slow all, so only the user's limit is planned for.
        if seed_bytes and self.settings.split_memory_limit:
            return max(1, min(wanted, self.bytes // seed_bytes))
        return wanted

    @property
    def pairs(self) -> int:
        """Return the number of candidates that fit the memory of one batch."""
        pairs = self.bytes // BYTES_PER_PAIR
        return pairs if self.needs_all_memory else min(_MOST_PAIRS, pairs)

    @property
    def records(self) -> int:
        """Return the largest number of queries whose candidates fit the memory of one batch."""
        return self._records_with(self.pairs)

    def plan(self, query_fields: Sequence[str], residues_up_to: Callable[[int], int]) -> BatchPlan:
        """Return how to cut up queries with these fields. `residues_up_to` counts their residues, up to a limit."""
        least, most = 1, self._growth
        if self._has_ample_memory and self.context.tracks[0].translates(query_fields):
            # ORFs are short, so that each step costs more for a residue.
            least, most = 3, 3 * most // 2
        growth = least
        if most > least:
            growth = max(least, most * residues_up_to(_LARGE_JOB_RESIDUES) // _LARGE_JOB_RESIDUES)
        if self.model_residues and not self.needs_all_memory:
            return BatchPlan(min(self.residues, self.model_residues), self.records, self.context.workers.threads)
        return BatchPlan(growth * self.residues, self._grown_records, self._at_once)

    def parts(self, segments: Segments) -> list[Array]:
        """Split a batch's segments if they are too many. A chromosome is one record, but its ORFs are many batches."""
        if self.needs_all_memory:
            return split_segments(segments, self.residues * 5 // 4, self.records)
        residues, records = 3 * self.residues, self.records
        if segments.residue_count < self._growth * residues:
            residues, records = self._growth * residues, self._grown_records
        if self.settings.num_iterations > 1 or self.settings.profile_model:
            # Profiles are then slow to make, one after another, so idle threads should get queries of their own.
            share = segments.residue_count // self.context.workers.share + 1
            residues = min(residues, max(_LEAST_SHARED_RESIDUES, share))
        return split_segments(segments, residues, min(4 * records, _MOST_SEGMENTS))

    @property
    def bytes(self) -> int:
        """Return the memory that one batch may take."""
        return self.memory.limit // (1 if self.needs_all_memory else self.context.workers.threads + 1)

    @property
    def _has_ample_memory(self) -> bool:
        return self.memory.limit >= _AMPLE_BYTES and not self.needs_all_memory

    @property
    def _growth(self) -> int:
        return self.prefilter.batch_growth if self._has_ample_memory else 1

    @property
    def _at_once(self) -> int:
        threads = self.context.workers.threads
        return min(threads, 2 + threads // self._growth)

    @property
    def _grown_records(self) -> int:
        """Return `records` for batches that have grown, of which fewer share the memory."""
        if self._growth == 1:
            return self.records
        return self._records_with(min(_MOST_GROWN_PAIRS, self.memory.limit // (self._at_once + 1) // BYTES_PER_PAIR))

    def _records_with(self, pairs: int) -> int:
        return max(1, pairs // self.candidates.pairs_per_query(self.prefilter, self.context))
