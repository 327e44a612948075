"""Find candidate pairs among the targets, and align given pairs, on this machine or on workers."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from kinseek.choosing import instance_of
from kinseek.clustering.graphs import Edges
from kinseek.clustering.subsequences import common_subsequence_lengths
from kinseek.engine import contracts, selection
from kinseek.engine.orchestrator import Orchestrator
from kinseek.engine.pipeline import Pipeline, Queries, segments_per_record
from kinseek.engine.table import Table
from kinseek.errors import OptionError
from kinseek.jit import Array
from kinseek.plugin import Aligner, Job, Pairs, offsets_of
from kinseek.plugin.records import firsts, places_in_groups, ranges
from kinseek.report import Report
from kinseek.scale.crews import unchanged
from kinseek.scale.shards import Among, fitted, unfitted

LIKELY = 1 << 30
"""As a candidate's score: it will be traced anyway, so screening it would be wasted."""
BANDED, OPTIMAL = "banded", "gotoh"
_CLOSE_CALL = 0.05
"""A band may miss the optimal alignment. A pair that passes by less than this is aligned again without one."""
NEAR_MISS = -1
"""As an edge's score: it missed the thresholds, but not those that `_relaxed` gives."""
_TELLING_SHARE = 0.5
"""Unrelated proteins have a common subsequence of about 0.4 of their length."""
_NEAR_SHARE = 0.9
_TASK_RESIDUES = 1 << 20
_SCAN_PENALTY = 10
"""Close relatives need no gapless scan, so only a job that is this much smaller than usual gets one."""


def length_ratios(options: Mapping[str, Any]) -> tuple[float, float]:
    """Between these lies a member's length over its representative's, if the coverage is to be met without gaps."""
    if not (low := options["coverage"]):
        return 0.0, math.inf
    return [(low, 1 / low), (0.0, 1 / low), (low, math.inf), (low, 1.0), (1.0, 1 / low), (low, 1 / low)][
        options["cov_mode"]
    ]


def runs(sizes: Array, most: int, most_items: int = 1 << 30) -> Iterator[slice]:
    """Of items whose sizes sum to about `most`."""
    cuts = np.flatnonzero(np.diff(offsets_of(sizes)[:-1] // most) | np.diff(np.arange(len(sizes)) // most_items)) + 1
    return map(slice, [0, *cuts], [*cuts, len(sizes)] if len(sizes) else [])


def as_queries(pipeline: Pipeline, records: Array, mask: bool, report: Report) -> tuple[Queries, Array]:
    """And each segment's place in `records`."""
    collection, segments = pipeline.encode(pipeline.targets.take(records), pipeline.targets.set_names, report, mask)
    pipeline.refuse_long(collection, segments)
    trials = len(pipeline.context.targets) * segments_per_record(segments)
    owners = segments.origins.record.astype(np.int64) if segments.origins else np.arange(len(segments))
    return Queries(collection, segments, lambda indices, _: trials[indices]), owners


def align_edges(pipeline: Pipeline, records: Array, edges: Edges, report: Report) -> tuple[Table, Array]:
    """The alignments of edges whose representatives are among the sorted `records`, and the edge that each is for."""
    queries, owners = as_queries(pipeline, records, False, report)
    starts, stops = (np.searchsorted(edges.representatives, records, side)[owners] for side in ("left", "right"))
    chosen, indices = ranges(starts, stops - starts), np.arange(len(owners))
    pairs, profiles = (
        Pairs(indices.repeat(stops - starts), edges.members[chosen], edges.scores[chosen]),
        pipeline.profiles_of(queries, indices, report),
    )
    with report._timing("alignment"):
        table = pipeline.align(queries, indices, profiles, pairs)
    return table, chosen[table.alignments.pairs]


def _close_calls(table: Table, options: Mapping[str, Any]) -> Array:
    stricter = {name: options[name] + _CLOSE_CALL for name in ("min_seq_id", "coverage") if options[name]}
    return selection.passing(table, options) & ~selection.passing(table, {**options, **stricter})


def _relaxed(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return thresholds that two representatives meet if members of theirs may well meet the real ones."""
    identity = options["min_seq_id"]
    return {**options, "min_seq_id": identity - min(0.1, 1 - identity), "coverage": max(0, options["coverage"] - 0.2)}


def _needed_identities(pipeline: Pipeline, edges: Edges) -> Array | None:
    """Return the fewest identical pairs with which each edge could pass, if that is more than chance gives."""
    options, context = pipeline.options, pipeline.context
    share, lengths = options["min_seq_id"] * options["coverage"], context.targets.lengths
    same_letters = not context.tracks[0].complements and context.alphabet.reported_track() is None
    if share < _TELLING_SHARE or options["cov_mode"] > 2 or not same_letters:
        return None
    query, target = lengths[edges.representatives], lengths[edges.members]
    return share * (np.maximum(query, target), target, query)[options["cov_mode"]]


def _screened_scores(pipeline: Pipeline, edges: Edges, report: Report) -> Array:
    """Like `_scores`, but pairs that cannot have enough identities are not aligned."""
    if pipeline.aligner.name == BANDED or (needed := _needed_identities(pipeline, edges)) is None:
        return _scores(pipeline, edges, report)
    shares = common_subsequence_lengths(pipeline.context.targets, edges.representatives, edges.members) / needed
    scores, possible = np.where(shares >= _NEAR_SHARE, NEAR_MISS, 0), shares > 1 - 1e-9
    if possible.any():
        scores[possible] = _scores(pipeline, edges.take(possible), report)
    return scores


def _scores(pipeline: Pipeline, edges: Edges, report: Report) -> Array:
    table, aligned = align_edges(pipeline, edges.representatives[firsts(edges.representatives)], edges, report)
    scores, passing = np.zeros(len(edges.members), np.int64), selection.passing(table, pipeline.options)
    scores[aligned[selection.passing(table, _relaxed(pipeline.options))]] = NEAR_MISS
    np.maximum.at(scores, aligned[passing], table.alignments.scores[passing])
    if pipeline.aligner.name == BANDED and len(close := np.unique(aligned[_close_calls(table, pipeline.options)])):
        optimal = replace(pipeline, aligner=instance_of(Aligner, OPTIMAL))
        scores[close] = _scores(optimal, edges.take(close), Report(silent=True))
    report._survived("aligned", len(scores))
    return scores


def prepared_among(chosen: Array, sensitivity: float | None, pipeline: Pipeline) -> Pipeline:
    prefilter, context = copy.copy(unfitted(pipeline.prefilter)), pipeline.context
    if sensitivity and "sensitivity" in vars(prefilter):
        vars(prefilter)["sensitivity"] = sensitivity
    prefilter = prefilter if len(chosen) == len(context.targets) else Among(prefilter, chosen)
    pipeline = replace(pipeline, prefilter=fitted(prefilter, context, pipeline.memory.room(context.workers.threads)))
    pipeline.prepare()
    return pipeline


def _candidates(
    ratios: tuple[float, float], most: int, pipeline: Pipeline, records: Array, report: Report
) -> tuple[Edges, Array]:
    """And the last candidate of each full list, as the query's record << 32 | the target."""
    # A repetitive query costs a scan of all targets once it is masked. In the cascade, the linear step finds its kin.
    queries, owners = as_queries(pipeline, records, most >= pipeline.context.max_seqs, report)
    profiles, context = pipeline.profiles_of(queries, np.arange(len(owners)), report), pipeline.context
    with report._timing("prefilter"):
        pairs = contracts.checked_pairs(
            pipeline.prefilter, pipeline.prefilter.select(profiles, context), profiles, context.targets
        )
    edges, ratio = (
        Edges(records[owners[pairs.queries]], pairs.targets, pairs.scores),
        context.targets.lengths[pairs.targets] / context.targets.lengths[records[owners[pairs.queries]]],
    )
    last = edges.take((pairs.places() == context.max_seqs - 1) & (not pipeline.prefilter.exhaustive))
    fitting = np.flatnonzero((ratio >= ratios[0]) & (ratio <= ratios[1]) & (edges.representatives != edges.members))
    return edges.take(
        fitting[places_in_groups(pairs.queries[fitting]) < most]
    ), last.representatives << 32 | last.members


class Comparer:
    def __init__(self, orchestrator: Orchestrator, report: Report) -> None:
        targets, self.report = orchestrator.targets, report
        residues = int(targets.offsets[-1])
        plugin = orchestrator.prefilter_for(
            Job(query_residues=_SCAN_PENALTY * residues, target_residues=residues, indexes=()), report
        )
        pipeline = orchestrator.pipeline(targets.fields, plugin, report)
        if not isinstance(pipeline, Pipeline) or pipeline.context.targets.origins:
            raise OptionError(
                f"{orchestrator.target_name}: profiles and translated records cannot be clustered; see `export --orfs`"
            )
        self.pipeline, self._crew = pipeline, orchestrator.crew(pipeline, targets.fields, plugin)
        self.lengths, self.ratios = pipeline.context.targets.lengths, length_ratios(pipeline.options)
        self._near: list[Edges] | None = None
        self._failed = Edges.join([])

    def keep_near_edges(self) -> None:
        self._near = []

    def near_edges(self) -> Edges:
        """Return the edges that met or nearly met the thresholds since `keep_near_edges`, and stop keeping them."""
        near, self._near = self._near, None
        return Edges.join(near or [])

    @property
    def has_sensitivity(self) -> bool:
        return "sensitivity" in vars(unfitted(self.pipeline.prefilter))

    def for_each_run(
        self, work: Callable[[Pipeline, Edges, Report], Any], edges: Edges, whole_representatives: bool = False
    ) -> Iterator[Any]:
        """Yield the work's result for runs of the edges, which get sorted by representative, keeping their order."""
        edges = edges.take(np.argsort(edges.representatives, kind="stable"))
        sizes = self.lengths[edges.members] + self.lengths[edges.representatives]
        starts = np.array([run.start for run in runs(sizes, _TASK_RESIDUES)], np.int64)
        if whole_representatives:
            starts = np.unique(np.searchsorted(edges.representatives, edges.representatives[starts]))
        tasks = (edges.take(np.arange(start, stop)) for start, stop in pairwise([*starts, len(sizes)]))
        return self._crew.stream(unchanged, work, tasks, self.report)

    def scores(self, edges: Edges) -> Array:
        """Each edge's alignment score, with the representative as the query, or 0 if it misses a threshold."""
        scores = np.zeros(len(edges.members), np.int64)
        scores[np.argsort(edges.representatives, kind="stable")] = np.concatenate(
            [scores[:0], *self.for_each_run(_screened_scores, edges)]
        )
        if self._near is not None:
            self._near.append(edges.take(scores != 0))
        return scores.clip(0)

    def verified(self, edges: Edges) -> Edges:
        """Return the edges that meet the thresholds, with their scores. One that has failed is not aligned again."""
        edges = edges.without(self._failed)
        scores = self.scores(edges)
        self._failed = Edges.join([self._failed, edges.take(scores == 0)])
        return edges._replace(scores=scores).take(scores > 0)

    def candidates(
        self, queries: Array, targets: Array, sensitivity: float | None, ratios: tuple[float, float], most: int
    ) -> tuple[Edges, Array]:
        """Edges from the queries, with at most `most` each; and what `_candidates` says of full lists."""
        pipeline = self.pipeline
        residues = min(
            pipeline.batch_residues, int(self.lengths[queries].sum()) // (2 * pipeline.context.workers.threads) + 1
        )
        tasks = (
            queries[run]
            for run in runs(
                self.lengths[queries],
                pipeline.batch_residues if pipeline.runs_alone else residues,
                pipeline.batch_records,
            )
        )
        found = list(
            self._crew.stream(
                partial(prepared_among, targets, sensitivity), partial(_candidates, ratios, most), tasks, self.report
            )
        )
        return Edges.join([edges for edges, _ in found]), np.concatenate([last for _, last in found])
