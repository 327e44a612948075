"""A pipeline takes one batch of queries through the stages of a search: encode, prefilter, align, filter, rank.

Start reading at `Pipeline.run`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from kinseek.base.errors import InputError
from kinseek.base.memory import MemoryBudget
from kinseek.base.report import StageTimer
from kinseek.base.workers import one_by_one
from kinseek.config.choosing import choose_aligner, configure_plugin, passed_columns
from kinseek.config.settings import SearchSettings
from kinseek.engine.alignment import AlignmentStage
from kinseek.engine.batch_sizes import BatchPlan, BatchSizes
from kinseek.engine.batches import BatchResult, Found, QueryBatch, segments_per_record
from kinseek.engine.candidates.base import Candidates, Round
from kinseek.engine.candidates.counting import Counting
from kinseek.engine.candidates.shards import with_options_of
from kinseek.engine.hits.table import ENVELOPE_COLUMNS, ColumnSettings, Table
from kinseek.engine.iteration import search_iteratively
from kinseek.engine.profile_making import ProfileMaker
from kinseek.engine.rescoring_stage import RescoringStage
from kinseek.engine.translation.completion import Completion
from kinseek.jit import Array
from kinseek.plugin import (
    Aligner,
    Pairs,
    Prefilter,
    Profiles,
    Records,
    Rescorer,
    RescoringJob,
    SearchContext,
    Segments,
    Texts,
)
from kinseek.scoring.statistics import Calibration
from kinseek.store.encoded_records import EncodedRecords

Step: TypeAlias = Callable[["Pipeline", QueryBatch, Found, StageTimer], Found]


@dataclass(frozen=True, kw_only=True, eq=False)
class Pipeline:
    """The targets and the plugins of a search. Call `prepare` once; threads may then share it.

    Several methods take `indices`: the sorted indices of the query segments that the `profiles` were made from.
    """

    targets: EncodedRecords
    context: SearchContext
    profile_maker: ProfileMaker
    calibration: Calibration
    prefilter: Prefilter
    aligner: Aligner
    settings: SearchSettings
    memory: MemoryBudget
    candidates: Candidates
    counting: Counting
    steps: Sequence[Step]
    """These follow the search, in order."""
    rescorer: Rescorer | None = None
    target_name: str = "the targets"

    def prepare(self) -> None:
        self.check_target_lengths()
        self.candidates.prepare(self.prefilter, self.context)

    def run(self, records: Records, set_names: Sequence[str], timer: StageTimer) -> BatchResult:
        """Search one batch of queries, and return its hits by query, best first. `set_names` are the input files."""
        queries = self.encode_queries(records, set_names, timer)
        self.check_query_lengths(queries.encoded, queries.segments)
        found = self._search_all_segments(queries, timer)
        for step in self.steps:
            found = step(self, queries, found, timer)
        timer.count("filters", len(found.table))
        return BatchResult(found.table, len(found.truncated) if self._wants_more_than_the_best(queries) else 0)

    def _search_all_segments(self, queries: QueryBatch, timer: StageTimer) -> Found:
        seeding, seeds = self.seeding(queries)
        truncated = set[int]()

        def one_round(profiles: Profiles, indices: Array) -> Table:
            found = seeding.search(seeds, profiles, indices, timer)
            truncated.update(found.truncated)
            return found.table

        def all_rounds(indices: Array) -> Table:
            profiles = self.make_profiles(queries, indices, timer)
            return search_iteratively(
                one_round, profiles, indices, self.profile_maker, self.context, self.settings, timer
            )

        parts = self.batch_sizes.parts(queries.segments)
        run_all = one_by_one if self.needs_all_memory else self.context.workers.map
        return Found(Table.join(list(run_all(all_rounds, parts))), truncated)

    def _wants_more_than_the_best(self, queries: QueryBatch) -> bool:
        """Return whether a full list of candidates may have cost hits that the user asked for."""
        settings = self.settings
        if not settings.range_culling:
            return not settings.max_accept and settings.top is None
        is_dna = self.context.tracks[0].is_nucleotide
        has_list_for_each_gene = settings.counts_by_stretch if is_dna else queries.segments.origins is not None
        return not has_list_for_each_gene

    def encode_queries(
        self, records: Records, set_names: Sequence[str] | Texts, timer: StageTimer, mask: bool = True
    ) -> QueryBatch:
        """Turn the records into segments of codes, translating them if the alphabet asks for it."""
        context = self.context
        with timer.timing("profiles"):
            encoded, predicted = self.profile_maker.encode(records, mask)
            segments = encoded.segments(context.tracks)
        timer.count("queries", len(records))
        timer.count("pairs", len(segments) * len(context.targets))
        trials = len(context.targets) * segments_per_record(segments)
        encoded = replace(encoded, set_names=set_names)
        return QueryBatch(encoded, segments, lambda indices, _: trials[indices], predicted)

    def check_query_lengths(self, queries: EncodedRecords, segments: Segments) -> None:
        """Raise `InputError` if a segment is longer than the prefilter or the aligner can take."""
        limit = min(self.prefilter.longest_query, self.aligner.longest_query)
        _check_lengths(
            queries, segments, limit, f"the prefilter {self.prefilter.name} and the aligner {self.aligner.name}"
        )

    def check_target_lengths(self) -> None:
        """Raise `InputError` if a target segment is longer than the rescorer can take."""
        if rescorer := self.rescorer:
            _check_lengths(
                self.targets, self.context.targets, rescorer.longest_sequence, f"the rescorer {rescorer.name}"
            )

    def make_profiles(self, queries: QueryBatch, indices: Array, timer: StageTimer) -> Profiles:
        """Return the position-specific scores of these query segments, from the matrix, a model or stored profiles."""
        with timer.timing("profiles"):
            if queries.predicted is not None:
                return self.profile_maker.of_predictions(queries.predicted, queries.encoded, queries.segments, indices)
            return self.profile_maker.of_records(queries.encoded, queries.segments, indices)

    def search(self, queries: QueryBatch, profiles: Profiles, indices: Array, timer: StageTimer) -> Found:
        """Run one round of search, and return the accepted hits."""
        stage = self.stage(queries)
        search = Round(stage, self.prefilter, self.counting, self.batch_sizes.pairs, queries, indices, profiles, timer)
        return self.candidates.hits(search)

    def align(self, queries: QueryBatch, indices: Array, profiles: Profiles, pairs: Pairs) -> Table:
        """Align the candidate pairs, and return the hits that reach `evalue`, in the order of their pairs."""
        return self.stage(queries).align(queries, indices, profiles, pairs)

    def stage(self, queries: QueryBatch) -> AlignmentStage:
        """Return what turns the candidates of these queries into hits."""
        columns = self.column_settings(queries.encoded.fields)
        stage = AlignmentStage(self.targets, self.context, self.calibration, self.aligner, self.settings, columns)
        if self.rescorer:
            job, screens = self.rescoring_job(queries.encoded), not self.prefilter.exhaustive
            return RescoringStage(**vars(stage), rescorer=self.rescorer, job=job, screens=screens)
        targets = self.context.targets
        if queries.segments.origins and not targets.origins and not self.context.tracks[0].is_nucleotide:
            # A read is a fragment, so proteins that share it must tie, whatever their lengths. At the mean length,
            # all targets together expect as many chance hits as at their own.
            return replace(stage, target_length=-(-targets.residue_count // len(targets)))
        return stage

    def rescoring_job(self, profiles: EncodedRecords) -> RescoringJob:
        """Describe a batch of queries, which are profiles, to the rescorer."""
        return RescoringJob(
            profiles=profiles.records(0, len(profiles)),
            source=profiles.set_names[profiles.sets[0]] or "the queries",
            profiles_are_queries=True,
            evalue=self.settings.evalue,
            least_trials=len(self.context.targets),
            workers=self.context.workers,
        )

    def completion(self, queries: QueryBatch) -> Completion:
        """Return what takes the hits of these queries beyond their ORFs."""
        return Completion(
            self.stage(queries),
            self.profile_maker,
            queries,
            may_hit_any_target=self.candidates.may_be_any_target,
            all_targets_count=self.counting.ignored_records is None,
        )

    def seeding(self, queries: QueryBatch) -> tuple["Pipeline", QueryBatch]:
        """Return the pipeline and the queries of the search whose hits `completion` expects."""
        settings, aligner, seeds = self.completion(queries).seeding()
        return replace(self, settings=settings, aligner=aligner), seeds

    def with_candidates(self, candidates: Candidates) -> "Pipeline":
        return replace(self, candidates=candidates)

    def with_settings(self, **changes: Any) -> "Pipeline":
        """Return a pipeline that shares the prepared prefilter, with new values for options that need no preparing."""
        settings = replace(self.settings, **changes)
        return replace(self, context=replace(self.context, max_seqs=settings.max_seqs), settings=settings)

    def with_options(self, settings: SearchSettings, prefilter: Prefilter | type[Prefilter]) -> "Pipeline":
        """Return such a pipeline for the settings of one call, by which this prefilter plugin was chosen."""
        settings = replace(settings, plugin_options={**self.settings.plugin_options, **settings.plugin_options})
        aligner = choose_aligner(settings, self.context.tracks)
        wanted = configure_plugin(prefilter, settings.as_options())
        return replace(
            self,
            context=replace(self.context, max_seqs=settings.max_seqs),
            settings=settings,
            aligner=aligner,
            prefilter=with_options_of(wanted, self.prefilter),
            candidates=self.candidates.with_options_of(wanted),
        )

    def column_settings(self, query_fields: Sequence[str]) -> ColumnSettings:
        """Return how the output columns are computed for queries with these fields."""
        alphabet, tracks = self.context.alphabet, self.context.tracks
        preferred = alphabet.reported_track()
        both_have_it = preferred and preferred.name in query_fields and preferred.name in self.targets.fields
        return ColumnSettings(
            ids=self.settings.ids,
            track=preferred if preferred and both_have_it else tracks[0],
            bit_scale=self.settings.bit_scale,
            seq_id_mode=self.settings.seq_id_mode,
            has_mmseqs_scale=alphabet.random_background and len(tracks) == 1,
            gaps=self.context.gaps if self.aligner.makes_gaps else None,
            corrects_composition=bool(self.profile_maker.scheme.composition_weight),
            options={option.name: getattr(alphabet, option.name) for option in alphabet.options},
            frameshift=self.settings.frameshift,
            extra_columns=passed_columns(self.settings),
            rescored=(*ENVELOPE_COLUMNS, *self.rescorer.column_names()) if self.rescorer else (),
        )

    @property
    def batch_sizes(self) -> BatchSizes:
        limit = self.profile_maker.batch_residues
        return BatchSizes(self.prefilter, self.candidates, self.context, self.settings, self.memory, limit)

    @property
    def needs_all_memory(self) -> bool:
        return self.batch_sizes.needs_all_memory

    @property
    def batch_residues(self) -> int:
        return self.batch_sizes.residues

    @property
    def batch_records(self) -> int:
        return self.batch_sizes.records

    def plan_batches(self, query_fields: Sequence[str], residues_up_to: Callable[[int], int]) -> BatchPlan:
        return self.batch_sizes.plan(query_fields, residues_up_to)


def _check_lengths(records: EncodedRecords, segments: Segments, limit: int, plugins: str) -> None:
    if len(too_long := np.flatnonzero(segments.lengths > limit)):
        record = segments.origins.record[too_long[:1]] if segments.origins else too_long[:1]
        source, name = records.set_names[records.sets[record[0]]] or "query", records.headers.first_words(record)[0]
        cause = f"{segments.lengths[too_long[0]]:,} residues are over the limit of {limit:,} for {plugins}"
        raise InputError(f"{source}, record {name}: {cause}")
