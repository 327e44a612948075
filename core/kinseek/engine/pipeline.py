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
from kinseek.config.choosing import choose_aligner, configure_plugin, passed_columns
from kinseek.config.settings import SearchSettings
from kinseek.engine.alignment import AlignmentStage
from kinseek.engine.batches import BatchPlan, BatchResult, Found, QueryBatch, segments_per_record
from kinseek.engine.candidates.base import BYTES_PER_PAIR, Candidates, Round
from kinseek.engine.candidates.counting import Counting
from kinseek.engine.candidates.shards import SequentialShards, with_options_of
from kinseek.engine.hits.table import ColumnSettings, Table
from kinseek.engine.iteration import search_iteratively
from kinseek.engine.profile_making import ProfileMaker
from kinseek.engine.translation.completion import Completion
from kinseek.jit import Array
from kinseek.plugin import Aligner, Pairs, Prefilter, Profiles, Records, SearchContext, Segments, Texts
from kinseek.plugin.segments import split_segments
from kinseek.scoring.statistics import Calibration
from kinseek.store.encoded_records import EncodedRecords

Step: TypeAlias = Callable[["Pipeline", QueryBatch, Found, StageTimer], Found]
_MOST_BATCH_PAIRS, _MOST_SEGMENTS = 1 << 21, 1 << 18
_AMPLE_BYTES_PER_THREAD, _AMPLE_THREADS = 1 << 30, 8
_LARGE_JOB_RESIDUES = 1 << 22
"""From this many query residues on, batches have their full size. A smaller job needs more of them, to share out."""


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

    def prepare(self) -> None:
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

        # A chromosome is one record, but its ORFs are many batches' worth.
        if self.needs_all_memory:
            parts = split_segments(queries.segments, self.batch_residues * 5 // 4, self.batch_records)
            return Found(Table.join(list(map(all_rounds, parts))), truncated)
        residues, records = 3 * self.batch_residues, self.batch_records
        if queries.segments.residue_count <= self._growth * residues * 5 // 4:
            residues, records = queries.segments.residue_count + 1, self._grown_records
        parts = split_segments(queries.segments, residues, min(4 * records, _MOST_SEGMENTS))
        return Found(Table.join(self.context.workers.map(all_rounds, parts)), truncated)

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
            encoded = EncodedRecords.encode(records, context.alphabet, context.workers, as_queries=True, mask=mask)
            segments = encoded.segments(context.tracks)
        timer.count("queries", len(records))
        timer.count("pairs", len(segments) * len(context.targets))
        trials = len(context.targets) * segments_per_record(segments)
        return QueryBatch(replace(encoded, set_names=set_names), segments, lambda indices, _: trials[indices])

    def check_query_lengths(self, queries: EncodedRecords, segments: Segments) -> None:
        """Raise `InputError` if a segment is longer than the prefilter or the aligner can take."""
        limit = min(self.prefilter.longest_query, self.aligner.longest_query)
        if len(too_long := np.flatnonzero(segments.lengths > limit)):
            record = segments.origins.record[too_long[:1]] if segments.origins else too_long[:1]
            source, name = queries.set_names[queries.sets[record[0]]] or "query", queries.headers.first_words(record)[0]
            plugins = f"the prefilter {self.prefilter.name} and the aligner {self.aligner.name}"
            cause = f"{segments.lengths[too_long[0]]:,} residues are over the limit of {limit:,} for {plugins}"
            raise InputError(f"{source}, record {name}: {cause}")

    def make_profiles(self, queries: QueryBatch, indices: Array, timer: StageTimer) -> Profiles:
        """Return the position-specific scores of these query segments, from the matrix, a model or stored profiles."""
        with timer.timing("profiles"):
            return self.profile_maker.of_records(queries.encoded, queries.segments, indices)

    def search(self, queries: QueryBatch, profiles: Profiles, indices: Array, timer: StageTimer) -> Found:
        """Run one round of search, and return the accepted hits."""
        stage = self._stage(queries)
        search = Round(stage, self.prefilter, self.counting, self._batch_pairs, queries, indices, profiles, timer)
        return self.candidates.hits(search)

    def align(self, queries: QueryBatch, indices: Array, profiles: Profiles, pairs: Pairs) -> Table:
        """Align the candidate pairs, and return the hits that reach `evalue`, in the order of their pairs."""
        return self._stage(queries).align(queries, indices, profiles, pairs)

    def _stage(self, queries: QueryBatch) -> AlignmentStage:
        columns = self.column_settings(queries.encoded.fields)
        stage = AlignmentStage(self.targets, self.context, self.calibration, self.aligner, self.settings, columns)
        targets = self.context.targets
        if queries.segments.origins and not targets.origins and not self.context.tracks[0].is_nucleotide:
            # A read is a fragment, so proteins that share it must tie, whatever their lengths. At the mean length,
            # all targets together expect as many chance hits as at their own.
            return replace(stage, target_length=-(-targets.residue_count // len(targets)))
        return stage

    def completion(self, queries: QueryBatch) -> Completion:
        """Return what takes the hits of these queries beyond their ORFs."""
        return Completion(
            self._stage(queries),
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
        )

    @property
    def needs_all_memory(self) -> bool:
        """Return whether one batch takes all of the memory, so that batches must run one after another."""
        return isinstance(self.prefilter, SequentialShards)

    @property
    def batch_residues(self) -> int:
        """Return the number of residues, counted in query segments, that the prefilter likes to get at once."""
        wanted = self.candidates.batch_residues(self.prefilter)
        seed_bytes = self.prefilter.seed_bytes * min(len(self.context.targets), 2 * self.context.max_seqs)
        # Few jobs have so many close candidates, and smaller batches slow all, so only the user's limit is planned for.
        if seed_bytes and self.settings.split_memory_limit:
            return max(1, min(wanted, self._batch_bytes // seed_bytes))
        return wanted

    def plan_batches(self, query_fields: Sequence[str], residues_up_to: Callable[[int], int]) -> BatchPlan:
        """Return how to cut up queries with these fields. `residues_up_to` counts their residues, up to a limit."""
        # ORFs are short, so that each step costs more for a residue.
        for_orfs = 3 if self._has_ample_memory and self.context.tracks[0].translates(query_fields) else 1
        residues, threads = for_orfs * self.batch_residues, self.context.workers.threads
        if self._growth == 1:
            return BatchPlan(residues, self.batch_records, threads)
        growth = max(1, self._growth * residues_up_to(_LARGE_JOB_RESIDUES) // _LARGE_JOB_RESIDUES)
        at_once = min(self._grown_batches_at_once, 2 + 3 * threads // (2 * for_orfs * growth))
        return BatchPlan(growth * residues, self._grown_records, at_once)

    @property
    def _has_ample_memory(self) -> bool:
        is_ample = self.memory.limit >= _AMPLE_BYTES_PER_THREAD * min(self.context.workers.threads, _AMPLE_THREADS)
        return is_ample and not self.needs_all_memory

    @property
    def _growth(self) -> int:
        return self.prefilter.batch_growth if self._has_ample_memory else 1

    @property
    def _grown_batches_at_once(self) -> int:
        threads = self.context.workers.threads
        return min(threads, 2 + threads // self._growth)

    @property
    def _grown_records(self) -> int:
        """Return `batch_records` for batches that have grown, of which fewer share the memory."""
        if self._growth == 1:
            return self.batch_records
        pairs = min(2 * _MOST_BATCH_PAIRS, self.memory.limit // (self._grown_batches_at_once + 1) // BYTES_PER_PAIR)
        return max(1, pairs // self.candidates.pairs_per_query(self.prefilter, self.context))

    @property
    def _batch_bytes(self) -> int:
        return self.memory.limit // (1 if self.needs_all_memory else self.context.workers.threads + 1)

    @property
    def _batch_pairs(self) -> int:
        """Return the number of candidates that fit the memory of one batch."""
        pairs = self._batch_bytes // BYTES_PER_PAIR
        return pairs if self.needs_all_memory else min(_MOST_BATCH_PAIRS, pairs)

    @property
    def batch_records(self) -> int:
        """Return the largest number of queries whose candidates fit the memory of one batch."""
        return max(1, self._batch_pairs // self.candidates.pairs_per_query(self.prefilter, self.context))
