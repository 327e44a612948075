"""Sequences are searched against profiles the other way round: the profiles search each batch of sequences."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from kinseek.base.report import StageTimer
from kinseek.config.settings import SearchSettings
from kinseek.engine.batches import BatchResult, QueryBatch, segments_per_record
from kinseek.engine.candidates import loci
from kinseek.engine.candidates.listed_pairs import transposed
from kinseek.engine.hits.table import ColumnSettings, Table
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.selection import best_hits, passing_hits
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
        prefilter, lenient = copy.copy(forward.prefilter), settings.without_filters()
        if settings.listed_pairs:
            lenient = replace(lenient, listed_pairs=transposed(settings.listed_pairs, queries))
        else:
            prefilter.prepare(context)
        backward = replace(forward, targets=queries, context=context, prefilter=prefilter, settings=lenient)
        backward.check_query_lengths(forward.targets, profiles)
        trials = len(profiles) * segments_per_record(segments)
        batch = QueryBatch(forward.targets, profiles, lambda _, sequences: trials[sequences])

        completion = backward.completion(batch)
        seed_settings, aligner, seeds = completion.seeding()
        seeding = replace(backward, settings=seed_settings, aligner=aligner)

        def search(indices: Array) -> Table:
            return seeding.search(seeds, backward.make_profiles(batch, indices, timer), indices, timer)[0]

        parts = split_segments(profiles, backward.batch_residues, 4 * backward.batch_records)
        table = completion.of(Table.join(context.workers.map(search, parts))).swapped()
        table, limit = passing_hits(table, settings), forward.context.max_seqs
        if loci.counts_by_stretch(settings, context.tracks):
            table, truncated = loci.best_targets_by_stretch(table, limit)
            hits, _ = best_hits(table, settings)
        else:
            hits, truncated = best_hits(table, settings, limit)
        timer.count("filters", len(hits))
        return BatchResult(hits, len(truncated))


AnyPipeline: TypeAlias = Pipeline | ProfileTargetPipeline
