"""Sequences are searched against profiles the other way round: the profiles search each batch of sequences."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from kinseek.base.report import StageTimer
from kinseek.config.settings import SearchSettings
from kinseek.engine import steps
from kinseek.engine.batches import BatchResult, Found, QueryBatch, segments_per_record
from kinseek.engine.candidates.base import Candidates
from kinseek.engine.hits.table import ColumnSettings, Table
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.selection import passing_hits
from kinseek.jit import Array
from kinseek.plugin import Prefilter, Records, SearchContext
from kinseek.plugin.segments import split_segments
from kinseek.store.context import with_targets
from kinseek.store.encoded_records import EncodedRecords

PLUGIN_DEFAULTS = {"alt_ali": 1000}
"""A protein may have many copies of a domain, so all of a pair's alignments are wanted."""


@dataclass(frozen=True, eq=False)
class ProfileTargetPipeline:
    """This stands in for a `Pipeline` when the targets are profiles, and its methods mean the same."""

    forward: Pipeline
    """This has the profiles as its targets. Its prefilter is never prepared; each batch prepares a copy."""
    batch_residues = 1 << 22
    """Batches are large, because each one costs a pass over all the profiles."""
    batch_records = 1 << 14
    needs_all_memory = False

    @property
    def context(self) -> SearchContext:
        return self.forward.context

    @property
    def prefilter(self) -> Prefilter:
        return self.forward.prefilter

    @property
    def targets(self) -> EncodedRecords:
        return self.forward.targets

    @property
    def settings(self) -> SearchSettings:
        return self.forward.settings

    def with_settings(self, **changes: Any) -> "ProfileTargetPipeline":
        return ProfileTargetPipeline(self.forward.with_settings(**changes))

    def with_candidates(self, candidates: Candidates) -> "ProfileTargetPipeline":
        return ProfileTargetPipeline(self.forward.with_candidates(candidates))

    def with_options(self, settings: SearchSettings, prefilter: Prefilter | type[Prefilter]) -> "ProfileTargetPipeline":
        return ProfileTargetPipeline(self.forward.with_options(settings, prefilter))

    def batch_record_residues(self, query_fields: Sequence[str]) -> int:
        return self.batch_residues

    def column_settings(self, query_fields: Sequence[str]) -> ColumnSettings:
        return self.forward.column_settings(query_fields)

    def prepare(self) -> None:
        pass

    def run(self, records: Records, set_names: Sequence[str], timer: StageTimer) -> BatchResult:
        """Search the batch with every profile, and return the hits with queries and targets swapped back."""
        forward, profiles, settings = self.forward, self.context.targets, self.settings
        queries, segments, _ = forward.encode_queries(records, set_names, timer)
        if not len(segments):
            return forward.run(records, set_names, StageTimer())
        context = replace(with_targets(forward.context, segments), max_seqs=len(segments), indexes={}, pairwise=True)
        backward = replace(
            forward,
            targets=queries,
            context=context,
            prefilter=copy.copy(forward.prefilter),
            settings=settings.without_filters(),
            candidates=forward.candidates.swapped(queries),
        )
        backward.prepare()
        backward.check_query_lengths(forward.targets, profiles)
        trials = len(profiles) * segments_per_record(segments)
        batch = QueryBatch(forward.targets, profiles, lambda _, sequences: trials[sequences])

        seeding, seeds = backward.seeding(batch)

        def search(indices: Array) -> Table:
            return seeding.search(seeds, backward.make_profiles(batch, indices, timer), indices, timer).table

        parts = split_segments(profiles, backward.batch_residues, 4 * backward.batch_records)
        table = backward.completion(batch).of(Table.join(context.workers.map(search, parts))).swapped()
        found = Found(passing_hits(table, settings), set())
        for step in (steps.limit_targets, steps.keep_best):
            found = step(forward, batch, found, timer)
        timer.count("filters", len(found.table))
        return BatchResult(found.table, len(found.truncated))


AnyPipeline: TypeAlias = Pipeline | ProfileTargetPipeline
