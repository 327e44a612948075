"""A `Comparer` finds candidate pairs among the targets and aligns given pairs, on this machine or on workers."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from kinseek.api.session import SearchSession
from kinseek.base.errors import OptionError
from kinseek.base.output_files import PathName
from kinseek.base.report import Report, StageTimer
from kinseek.config.choosing import choose_prefilter, instance_of
from kinseek.config.settings import SearchSettings
from kinseek.engine import contracts, selection
from kinseek.engine.batches import QueryBatch
from kinseek.engine.candidates import loci
from kinseek.engine.candidates.shards import SubsetPrefilter, shard_to_fit, without_shards
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.variants.profile_targets import ProfileTargetPipeline
from kinseek.execution.journal import Journal, describe_search
from kinseek.execution.runners import no_setup
from kinseek.jit import Array
from kinseek.plugin import Aligner, Job, Pairs
from kinseek.plugin.fields import INPUT_INDEX
from kinseek.plugin.ragged import concatenate_ranges, places_in_groups, run_starts, runs_by_size, split_by_size
from kinseek.scoring.masking import without_masked_positions
from kinseek.workflows.clustering import by_shape
from kinseek.workflows.clustering.graphs import Edges
from kinseek.workflows.clustering.sorting import stable_order
from kinseek.workflows.clustering.subsequences import common_subsequence_lengths

SKIP_SCREENING_SCORE = 1 << 30
"""A candidate with this score is traced at once: it is likely to pass, so screening it would be wasted."""
BANDED, OPTIMAL = "banded", "gotoh"
_REALIGN_MARGIN = 0.05
"""A band may miss the optimal alignment. A pair that passes by less than this is aligned again without one."""
NEAR_MISS = -1
"""An edge gets this score if it misses the thresholds, but meets those that `_relaxed` gives."""
_UNSURE = -2
"""An edge has this score until it has been aligned without a band."""
_MIN_SCREENED_SHARE = 0.5
"""Screening pays only from this share of identities: unrelated proteins have a common subsequence of about 0.4."""
_NEAR_SHARE = 0.9
_TASK_RESIDUES, _PAIR_DISCOUNT = 1 << 20, 8
"""A task's memory goes mostly to its representatives' profiles. Its pairs' residues count this many times less."""
_ENOUGH_BATCHES = 16
"""A small search is cut into no more: each batch costs time under the GIL, and idle threads join the running ones."""
_INDEX_BYTES_PER_RESIDUE = 14
_SCAN_PENALTY = 10
"""Close relatives need no gapless scan, so only a job that is this much smaller than usual gets one."""
_SHORTEST_SCANNED = 64
"""The scan for a shorter query costs as much."""


def length_ratios(settings: SearchSettings) -> tuple[float, float]:
    """Return the bounds on a member's length over its representative's, if it is to pass without gaps."""
    least, most = by_shape.length_ratios(settings)
    if not (low := settings.coverage):
        return least, most
    by_mode = [(low, 1 / low), (0.0, 1 / low), (low, math.inf), (low, 1.0), (1.0, 1 / low), (low, 1 / low)]
    return max(least, by_mode[settings.cov_mode][0]), min(most, by_mode[settings.cov_mode][1])


def as_queries(pipeline: Pipeline, records: Array, mask: bool, timer: StageTimer) -> tuple[QueryBatch, Array]:
    """Encode these target records as queries. Also return, for each query segment, its record's index in `records`."""
    chosen = pipeline.targets.take(records)
    chosen = replace(chosen, numbers={**chosen.numbers, INPUT_INDEX: records})
    queries = pipeline.encode_queries(chosen, pipeline.targets.set_names, timer, mask)
    segments = queries.segments
    pipeline.check_query_lengths(queries.encoded, segments)
    return queries, segments.origins.record.astype(np.int64) if segments.origins else np.arange(len(segments))


def align_edges(pipeline: Pipeline, records: Array, edges: Edges, timer: StageTimer) -> tuple[Table, Array]:
    """Align edges whose representatives are among the sorted `records`. Return the hits, and each hit's edge."""
    queries, record_of_segment = as_queries(pipeline, records, False, timer)
    starts, stops = (
        np.searchsorted(edges.representatives, records, side)[record_of_segment] for side in ("left", "right")
    )
    chosen = concatenate_ranges(starts, stops - starts)
    indices = np.arange(len(record_of_segment))
    pairs = Pairs(indices.repeat(stops - starts), edges.members[chosen], edges.scores[chosen])
    profiles = pipeline.make_profiles(queries, indices, timer)
    with timer.timing("alignment"):
        table = pipeline.align(queries, indices, profiles, pairs)
    return table, chosen[table.alignments.pairs]


def _passes_narrowly(table: Table, settings: SearchSettings) -> Array:
    """Return, for each hit, whether it meets the thresholds by less than `_REALIGN_MARGIN`."""
    identity, coverage = (least and least + _REALIGN_MARGIN for least in (settings.min_seq_id, settings.coverage))
    stricter = replace(settings, min_seq_id=identity, coverage=coverage)
    return selection.passes_filters(table, settings) & ~selection.passes_filters(table, stricter)


def _relaxed(settings: SearchSettings) -> SearchSettings:
    """Return thresholds that two representatives meet if members of theirs may well meet the real ones."""
    identity = settings.min_seq_id
    return replace(settings, min_seq_id=identity - min(0.1, 1 - identity), coverage=max(0, settings.coverage - 0.2))


def _needed_identities(pipeline: Pipeline, edges: Edges) -> Array | None:
    """Return the fewest identical pairs with which each edge could pass, if that is more than chance gives."""
    settings, context = pipeline.settings, pipeline.context
    share, lengths = settings.min_seq_id * settings.coverage, context.targets.lengths
    same_letters = not context.tracks[0].complements and context.alphabet.reported_track() is None
    if share < _MIN_SCREENED_SHARE or settings.cov_mode > 2 or settings.seq_id_mode == 1 or not same_letters:
        return None
    query, target = lengths[edges.representatives], lengths[edges.members]
    return share * (np.maximum(query, target), target, query)[settings.cov_mode]


def _screened_scores(pipeline: Pipeline, edges: Edges, timer: StageTimer) -> Array:
    """Score edges like `_align_and_score`, without aligning the pairs that cannot have enough identities."""
    if pipeline.aligner.is_for_close_pairs or (needed := _needed_identities(pipeline, edges)) is None:
        return _align_and_score(pipeline, edges, timer)
    shares = common_subsequence_lengths(pipeline.context.targets, edges.representatives, edges.members) / needed
    scores, possible = np.where(shares >= _NEAR_SHARE, NEAR_MISS, 0), shares > 1 - 1e-9
    if possible.any():
        scores[possible] = _align_and_score(pipeline, edges.take(possible), timer)
    return scores


def _align_and_score(pipeline: Pipeline, edges: Edges, timer: StageTimer) -> Array:
    """Return each edge's alignment score, `NEAR_MISS` or 0 if it misses a threshold, or else `_UNSURE`."""
    table, aligned = align_edges(pipeline, edges.representatives[run_starts(edges.representatives)], edges, timer)
    scores, passing = np.zeros(len(edges.members), np.int64), selection.passes_filters(table, pipeline.settings)
    scores[aligned[selection.passes_filters(table, _relaxed(pipeline.settings))]] = NEAR_MISS
    np.maximum.at(scores, aligned[passing], table.alignments.scores[passing])
    if pipeline.aligner.is_for_close_pairs:
        scores[aligned[_passes_narrowly(table, pipeline.settings)]] = _UNSURE
    timer.count("aligned", len(scores))
    return scores


def _optimal_scores(pipeline: Pipeline, edges: Edges, _: StageTimer) -> Array:
    return _align_and_score(replace(pipeline, aligner=instance_of(Aligner, OPTIMAL)), edges, StageTimer())


def prepared_among(chosen: Array, sensitivity: float | None, pipeline: Pipeline) -> Pipeline:
    """Return a prepared pipeline whose prefilter sees only the `chosen` targets, at this sensitivity."""
    prefilter, context = without_shards(pipeline.prefilter), pipeline.context
    prefilter = (sensitivity and prefilter.at_sensitivity(sensitivity)) or copy.copy(prefilter)
    prefilter = prefilter if len(chosen) == len(context.targets) else SubsetPrefilter(prefilter, chosen)
    pipeline = replace(
        pipeline, prefilter=shard_to_fit(prefilter, context, pipeline.memory.room(context.workers.threads))
    )
    pipeline.prepare()
    return pipeline


def _find_candidates(
    ratios: tuple[float, float], most: int, pipeline: Pipeline, records: Array, timer: StageTimer
) -> tuple[Edges, Array]:
    """Run the prefilter for these records.

    Return the candidate pairs whose length ratio lies within `ratios`, at most `most` for each query. Also return, for
    each query that reached `max_seqs` candidates, its lowest-ranked pair, packed into one integer as `query_record <<
    32 | target`.
    """
    # A repetitive query costs a scan of all targets once it is masked. In the cascade, the linear step finds its kin.
    queries, record_of_segment = as_queries(pipeline, records, most >= pipeline.context.max_seqs, timer)
    profiles, context = pipeline.make_profiles(queries, np.arange(len(record_of_segment)), timer), pipeline.context
    profiles = without_masked_positions(profiles, context.tracks)
    with timer.timing("prefilter"):
        pairs = contracts.checked_pairs(
            pipeline.prefilter, pipeline.prefilter.select(profiles, context), profiles, context.targets
        )
    pairs = loci.for_whole_queries(pairs, context.max_seqs)
    query_records = records[record_of_segment[pairs.queries]]
    edges = Edges(query_records, pairs.targets, pairs.scores)
    lengths = context.targets.lengths
    ratio = lengths[pairs.targets] / lengths[query_records]
    last = edges.take((pairs.places() == context.max_seqs - 1) & (not pipeline.prefilter.exhaustive))
    fitting = np.flatnonzero((ratio >= ratios[0]) & (ratio <= ratios[1]) & (edges.representatives != edges.members))
    kept = fitting[places_in_groups(pairs.queries[fitting]) < most]
    return edges.take(kept), last.representatives << 32 | last.members


class Comparer:
    """This finds and aligns pairs among a session's targets, with the settings of the clustering."""

    def __init__(self, session: SearchSession, report: Report) -> None:
        targets, self.timer = session.targets, StageTimer(report)
        fields, residues = targets.records.fields, int(targets.records.offsets[-1])
        scored = session.builder.score_targets(fields, targets.name, report)
        scanned_residues = int(scored.context.targets.lengths.clip(_SHORTEST_SCANNED).sum())
        job = Job(query_residues=_SCAN_PENALTY * max(residues, scanned_residues), target_residues=residues, indexes=())
        prefilter = choose_prefilter(scored.settings, job, scored.context.tracks)
        pipeline = session.builder.build(scored, prefilter)
        if isinstance(pipeline, ProfileTargetPipeline) or pipeline.context.targets.origins:
            raise OptionError(
                f"{targets.name}: profiles and translated records cannot be clustered; see `export --orfs`"
            )
        self.pipeline, self._runner = pipeline, session.runtime.make_runner(pipeline, targets, fields, prefilter)
        self.lengths, self.ratios = pipeline.context.targets.lengths, length_ratios(pipeline.settings)
        self.workers = pipeline.context.workers
        self._near: list[Edges] | None = None
        self._failed = Edges.join([])
        self._journal: Journal | None = None
        self._finished: Iterator[Mapping[str, Array]] = iter(())

    @contextlib.contextmanager
    def resuming(self, output: PathName, method: Mapping[str, Any]) -> Iterator[None]:
        """Keep the result of each search and each round of alignments in a journal, until the `with` block succeeds."""
        description = {**describe_search(self.pipeline.targets, self.pipeline), **method}
        with contextlib.closing(Journal(output, description)) as journal:
            self._journal, self._finished = journal, journal.finished_batches()
            yield
            journal.remove()

    def _kept(self, compute: Callable[[], Sequence[Array]]) -> Sequence[Array]:
        """Return the journal's next step, or else compute and keep it. A clustering always takes the same steps."""
        if (stored := next(self._finished, None)) is not None:
            return [stored[str(place)] for place in range(len(stored))]
        arrays = compute()
        if self._journal:
            self._journal.add({str(place): values for place, values in enumerate(arrays)})
        return arrays

    def keep_near_edges(self) -> None:
        self._near = []

    def near_edges(self) -> Edges:
        """Return the edges that met or nearly met the thresholds since `keep_near_edges`, and stop keeping them."""
        near, self._near = self._near, None
        return Edges.join(near or [])

    @property
    def has_sensitivity(self) -> bool:
        return without_shards(self.pipeline.prefilter).at_sensitivity(1) is not None

    def for_each_run(
        self, work: Callable[[Pipeline, Edges, StageTimer], Any], edges: Edges, whole_representatives: bool = False
    ) -> Iterator[Any]:
        """Yield the result of `work` for runs of the edges, which must be sorted by representative."""
        own, firsts = self.lengths[edges.representatives], run_starts(edges.representatives)
        sizes = (own + self.lengths[edges.members]) // _PAIR_DISCOUNT + 1
        sizes[firsts] += own[firsts]
        starts = np.array([run.start for run in runs_by_size(sizes, _TASK_RESIDUES)], np.int64)
        if whole_representatives:
            starts = np.searchsorted(edges.representatives, edges.representatives[starts])
            starts = starts[run_starts(starts)]
        tasks = (edges.take(slice(start, stop)) for start, stop in pairwise([*starts, len(sizes)]))
        return self._runner.run_tasks(no_setup, work, tasks, self.timer)

    def scores(self, edges: Edges) -> Array:
        """Return each edge's alignment score, with the representative as the query, or 0 if it misses a threshold."""
        scores, order = np.zeros(len(edges.members), np.int64), stable_order(edges.representatives, self.workers)
        (scores[order],) = self._kept(lambda: [self._scores_of_sorted(edges.take(order))])
        if self._near is not None:
            self._near.append(edges.take(scores != 0))
        return scores.clip(0)

    def _scores_of_sorted(self, edges: Edges) -> Array:
        scores = np.concatenate([np.zeros(0, np.int64), *self.for_each_run(_screened_scores, edges)])
        # Each run has only a few such edges, so they are collected first.
        if len(unsure := np.flatnonzero(scores == _UNSURE)):
            scores[unsure] = np.concatenate(list(self.for_each_run(_optimal_scores, edges.take(unsure))))
        return scores

    def verified(self, edges: Edges) -> Edges:
        """Return the edges that meet the thresholds, with their scores. One that has failed is not aligned again."""
        edges = edges.without(self._failed, self.workers)
        scores = self.scores(edges)
        self._failed = Edges.join([self._failed, edges.take(scores == 0)])
        return edges._replace(scores=scores).take(scores > 0)

    def candidates(
        self, queries: Array, targets: Array, sensitivity: float | None, ratios: tuple[float, float], most: int
    ) -> tuple[Edges, Array]:
        """Search the `targets` with the `queries`, both indices of records. Return what `_find_candidates` does."""
        *edges, last = self._kept(partial(self._search, queries, targets, sensitivity, ratios, most))
        return Edges(*edges), last

    def candidates_in_bands(
        self, bands: Sequence[tuple[Array, Array]], sensitivity: float, ratios: tuple[float, float], most: int
    ) -> Edges:
        """Return the `candidates` of several sets of queries and targets. Small ones are searched side by side."""

        def search(band: tuple[Array, Array]) -> Edges:
            return self.candidates(*band, sensitivity, ratios, most)[0]

        index_bytes = _INDEX_BYTES_PER_RESIDUE * sum(int(self.lengths[targets].sum()) for _, targets in bands)
        is_small = index_bytes < self.pipeline.memory.largest_array
        # A band's thread waits for its batches, which need other threads. A journal keeps the bands in order.
        has_spare_threads = self.workers.threads >= 4 * len(bands) and self.pipeline.settings.scheduler is None
        side_by_side = is_small and has_spare_threads and not self._journal
        return Edges.join(self.workers.map(search, bands) if side_by_side else [search(band) for band in bands])

    def _search(
        self, queries: Array, targets: Array, sensitivity: float | None, ratios: tuple[float, float], most: int
    ) -> list[Array]:
        pipeline = self.pipeline
        residues, threads = pipeline.batch_residues, self.workers.threads
        if not pipeline.needs_all_memory:
            if most < pipeline.context.max_seqs:  # So few candidates leave room for the largest batches.
                residues = pipeline.batch_sizes.plan(pipeline.targets.fields, lambda limit: limit).residues
            residues = min(residues, int(self.lengths[queries].sum()) // min(2 * threads, _ENOUGH_BATCHES) + 1)
        tasks = split_by_size(queries, self.lengths[queries], residues, pipeline.batch_records)
        setup = partial(prepared_among, targets, sensitivity)
        found = list(self._runner.run_tasks(setup, partial(_find_candidates, ratios, most), tasks, self.timer))
        return [*Edges.join([edges for edges, _ in found]), np.concatenate([last for _, last in found])]
