"""Sequences are searched against profiles the other way round: the profiles search each batch of sequences."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

from kinseek.base.report import StageTimer
from kinseek.engine import steps
from kinseek.engine.batch_sizes import BatchPlan
from kinseek.engine.batches import BatchResult, Found, QueryBatch, segments_per_record
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.selection import passing_hits
from kinseek.jit import Array
from kinseek.plugin import Records
from kinseek.plugin.segments import split_segments
from kinseek.store.context import with_targets

PLUGIN_DEFAULTS = {"alt_ali": 1000}
"""A protein may have many copies of a domain, so all of a pair's alignments are wanted."""


class ProfileTargetPipeline(Pipeline):
    """The pipeline for targets that are profiles. Its prefilter is never prepared; each batch prepares a copy."""

    batch_residues = 1 << 22
    """Batches are large, because each one costs a pass over all the profiles."""
    batch_records = 1 << 14

    def plan_batches(self, query_fields: Sequence[str], residues_up_to: Callable[[int], int]) -> BatchPlan:
        return BatchPlan(self.batch_residues, self.batch_records, self.context.workers.threads)

    def prepare(self) -> None:
        pass

    def run(self, records: Records, set_names: Sequence[str], timer: StageTimer) -> BatchResult:
        """Search the batch with every profile, and return the hits with queries and targets swapped back."""
        profiles, settings = self.context.targets, self.settings
        queries, segments, *_ = self.encode_queries(records, set_names, timer)
        if not len(segments):
            return super().run(records, set_names, StageTimer())
        context = replace(with_targets(self.context, segments), max_seqs=len(segments), indexes={}, pairwise=True)
        backward = replace(
            Pipeline(**vars(self)),
            targets=queries,
            context=context,
            prefilter=copy.copy(self.prefilter),
            settings=settings.without_filters(),
            candidates=self.candidates.swapped(queries),
        )
        backward.prepare()
        backward.check_query_lengths(self.targets, profiles)
        trials = len(profiles) * segments_per_record(segments)
        batch = QueryBatch(self.targets, profiles, lambda _, sequences: trials[sequences])
        seeding, seeds = backward.seeding(batch)

        def search(indices: Array) -> Table:
            return seeding.search(seeds, backward.make_profiles(batch, indices, timer), indices, timer).table

        parts = split_segments(profiles, backward.batch_residues, 4 * backward.batch_records)
        table = backward.completion(batch).of(Table.join(context.workers.map(search, parts))).swapped()
        found = Found(passing_hits(table, settings), set())
        for step in (steps.limit_targets, steps.keep_best):
            found = step(self, batch, found, timer)
        timer.count("filters", len(found.table))
        return BatchResult(found.table, len(found.truncated))
