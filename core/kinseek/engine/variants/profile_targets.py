"""Sequences are searched against profiles the other way round: the profiles search each batch of sequences.

Only a prefilter that indexes the profiles runs the usual way round.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kinseek.base.report import StageTimer, count_phrase, log
from kinseek.config.choosing import scanning_prefilter
from kinseek.engine import contracts, steps
from kinseek.engine.batch_sizes import BatchPlan
from kinseek.engine.batches import BatchResult, Found, QueryBatch, segments_per_record
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.rescoring_stage import RescoringStage
from kinseek.engine.selection import passing_hits
from kinseek.jit import Array
from kinseek.plugin import Pairs, Records, RescoringJob, Segments, split_by_size
from kinseek.store.context import with_targets
from kinseek.store.encoded_records import EncodedRecords

PLUGIN_DEFAULTS = {"alt_ali": 1000}
"""A protein may have many copies of a domain, so all of a pair's alignments are wanted."""


_EVIDENCE_OVER_SCORE = 3
"""A pair's -ln(P-value) is about this many nats more than its Forward score."""
_NATS_OF_WEAK_COPIES = 8
"""A protein's score is seldom this much higher than that of its best domain, unless that is strong itself."""
_PAIRS_AT_ONCE = 1 << 22


class ProfileTargetPipeline(Pipeline):
    """The pipeline for targets that are profiles. Each batch prepares a copy of a prefilter that has no index."""

    batch_residues = 1 << 22
    """Batches are large, because each one costs a pass over the profiles that it has candidates in."""
    batch_records = 1 << 14

    def plan_batches(self, query_fields: Sequence[str], residues_up_to: Callable[[int], int]) -> BatchPlan:
        return BatchPlan(self.batch_residues, self.batch_records, self.context.workers.threads)

    def prepare(self) -> None:
        if self.rescorer:
            count = np.count_nonzero(self.rescorer.least_nats(self.rescoring_job(self.targets)) == np.inf)
            if count:
                profiles = count_phrase(int(count), "profile has", "profiles have")
                log.warning("%s: %s no threshold, and can get no hit", self.target_name, profiles)
        if self.prefilter.indexes_profiles:
            self.prefilter.prepare(self.context)

    def rescoring_job(self, profiles: EncodedRecords) -> RescoringJob:
        return RescoringJob(
            profiles=profiles.stored_records,
            source=self.target_name,
            profiles_are_queries=False,
            evalue=self.settings.evalue,
            least_trials=len(profiles),
            workers=self.context.workers,
        )

    def _is_left_to_index(self) -> Array:
        """Return, for each profile, whether its pairs must be so strong that the prefilter's index finds them."""
        count = len(self.context.targets)
        if not self.prefilter.indexes_profiles:
            return np.zeros(count, bool)
        if not self.rescorer:
            nats = math.log(count) - math.log(max(self.settings.evalue, 1e-300)) - _EVIDENCE_OVER_SCORE
            return np.full(count, nats >= self.prefilter.least_nats)
        job = self.rescoring_job(self.targets)
        nats = np.maximum(self.rescorer.least_domain_nats(job), self.rescorer.least_nats(job) - _NATS_OF_WEAK_COPIES)
        return nats >= self.prefilter.least_nats

    def run(self, records: Records, set_names: Sequence[str], timer: StageTimer) -> BatchResult:
        """Search the batch with every profile, and return the hits with queries and targets swapped back."""
        profiles, settings = self.context.targets, self.settings
        queries, segments, *_ = self.encode_queries(
            records, set_names, timer, mask=self.context.mask or not self.rescorer
        )
        is_indexed = self._is_left_to_index()
        backward = self._backward(queries, segments)
        trials = len(profiles) * segments_per_record(segments)
        batch = QueryBatch(self.targets, profiles, lambda _, sequences: trials[sequences])
        if not len(segments):
            return BatchResult(_BackwardSearch(backward, batch, timer).without_hits().swapped(), 0)
        backward.check_query_lengths(self.targets, profiles)
        backward.check_target_lengths()
        with timer.timing("prefilter"):
            pairs = self._indexed_pairs(segments, is_indexed)
        search = _BackwardSearch(backward, batch, timer)
        others = np.flatnonzero(~is_indexed)
        if len(others):
            backward.prepare()
        table = search.rescored(pairs, others) if self.rescorer else search.aligned(pairs, others)
        found = Found(passing_hits(table.swapped(), settings), set())
        for step in (steps.limit_targets, steps.keep_best):
            found = step(self, batch, found, timer)
        timer.count("filters", len(found.table))
        return BatchResult(found.table, len(found.truncated))

    def _backward(self, queries: EncodedRecords, segments: Segments) -> "_BackwardPipeline":
        context = replace(with_targets(self.context, segments), max_seqs=len(segments), indexes={}, pairwise=True)
        return replace(
            _BackwardPipeline(**vars(self)),
            targets=queries,
            context=context,
            prefilter=scanning_prefilter() if self.prefilter.indexes_profiles else copy.copy(self.prefilter),
            settings=self.settings.without_filters(),
            candidates=self.candidates.swapped(queries),
        )

    def _indexed_pairs(self, segments: Segments, is_indexed: Array) -> Pairs:
        """Return the candidates of these profiles, with the profiles as their queries."""
        if not is_indexed.any():
            return Pairs.join([])
        sequences = replace(self.profile_maker.scheme, composition_weight=0).profiles(segments)
        pairs = self.prefilter.select(sequences, self.context)
        pairs = contracts.checked_pairs(self.prefilter, pairs, sequences, self.context.targets)
        pairs = Pairs.join([Pairs(pairs.targets, pairs.queries, 0 * pairs.scores)])
        return pairs.take(np.flatnonzero(is_indexed[pairs.queries]))


class _BackwardPipeline(Pipeline):
    """This has a batch of the user's queries as its targets."""

    rescoring_job = ProfileTargetPipeline.rescoring_job


@dataclass(frozen=True)
class _BackwardSearch:
    """The profiles search one batch. Its methods take the pairs from an index, and the profiles that it leaves out."""

    pipeline: Pipeline
    profiles: QueryBatch
    timer: StageTimer

    def _parts(self, indices: Array) -> list[Array]:
        pipeline, lengths = self.pipeline, self.profiles.segments.lengths[indices]
        most = min(4 * pipeline.batch_records, _PAIRS_AT_ONCE // len(pipeline.context.targets))
        return split_by_size(indices, lengths, pipeline.batch_residues, max(1, most))

    def aligned(self, indexed: Pairs, others: Array) -> Table:
        (seeding, seeds), timer = self.pipeline.seeding(self.profiles), self.timer

        def search(indices: Array) -> Table:
            return seeding.search(
                seeds, self.pipeline.make_profiles(self.profiles, indices, timer), indices, timer
            ).table

        def align(indices: Array) -> Table:
            pairs = indexed.take(np.arange(*np.searchsorted(indexed.queries, [indices[0], indices[-1] + 1])))
            pairs = replace(pairs, queries=np.searchsorted(indices, pairs.queries))
            profiles = self.pipeline.make_profiles(self.profiles, indices, timer)
            with timer.timing("alignment"):
                table = seeding.align(seeds, indices, profiles, pairs)
            timer.count("prefilter", len(pairs))
            timer.count("alignment", len(table))
            return table

        run_all = self.pipeline.context.workers.map
        tables = run_all(search, self._parts(others)) + run_all(align, self._parts(np.unique(indexed.queries)))
        return self.pipeline.completion(self.profiles).of(Table.join(tables)) if tables else self.without_hits()

    def rescored(self, indexed: Pairs, others: Array) -> Table:
        """The rescorer gets all pairs in one call, as what it says of one may depend on the query's others."""
        pipeline, timer = self.pipeline, self.timer
        stage = pipeline.stage(self.profiles)
        assert isinstance(stage, RescoringStage)

        def select(indices: Array) -> Pairs:
            profiles = pipeline.make_profiles(self.profiles, indices, timer)
            with timer.timing("prefilter"):
                pairs = pipeline.prefilter.select(profiles, pipeline.context)
                pairs = contracts.checked_pairs(pipeline.prefilter, pairs, profiles, pipeline.context.targets)
                pairs = pairs.take(stage.with_gapped_match(profiles, pairs))
            return Pairs(indices[pairs.queries], pairs.targets, pairs.scores)

        pairs = Pairs.join([indexed, *pipeline.context.workers.map(select, self._parts(others))])
        with timer.timing("alignment"):
            table = stage.hits(self.profiles, pairs)
        timer.count("prefilter", len(pairs))
        timer.count("alignment", len(table))
        return table

    def without_hits(self) -> Table:
        first = np.arange(1)
        profiles = self.pipeline.make_profiles(self.profiles, first, StageTimer())
        return self.pipeline.align(self.profiles, first, profiles, Pairs.join([]))
