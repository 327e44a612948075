"""A `DatabaseSearch` finds the relatives of proteins in one database: first among its representatives, then members."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kinseek.api.inputs import open_targets
from kinseek.base.errors import InputError
from kinseek.base.report import Report, StageTimer
from kinseek.config.choosing import choose_aligner
from kinseek.config.resources import Resources
from kinseek.config.settings import SearchSettings
from kinseek.engine import selection
from kinseek.engine.batches import QueryBatch
from kinseek.engine.builder import PipelineBuilder
from kinseek.engine.candidates.prefiltered import Expanded, Prefiltered
from kinseek.engine.hits.table import Table
from kinseek.engine.iteration import search_iteratively
from kinseek.jit import Array
from kinseek.plugin import Job, Pairs, Profiles
from kinseek.plugin.fields import describe_fields, score_fields_among
from kinseek.store.encoded_records import REPRESENTATIVES
from kinseek.store.targets import Targets, load_targets

MEMBER_EVALUE_FACTOR = 1000
"""A member of a cluster that was found needs only this many times the E-value that its representative needed."""
FURTHER_MATCHES = 10
FEWEST_DISTINCT = 20
"""ColabFold takes this many templates."""
_USUAL_RESIDUES = 1000
"""The queries are not known when the backend is chosen. One protein scans about this many in its rounds."""
_FIELDS = ("aa",)


def load_proteins(given: Any, settings: SearchSettings, resources: Resources, report: Report) -> Targets:
    """Load a database, or any other input of targets, with the members of its clusters."""
    source = open_targets(given, settings, report, resources.workers, with_members=True)
    return load_targets(source, settings, resources, _FIELDS)


def require_proteins(name: str, fields: Sequence[str]) -> None:
    if "aa" not in fields or score_fields_among(fields):
        raise InputError(f"{name}: holds {describe_fields(fields)}, but alignments need proteins")


class Found(NamedTuple):
    """These are the hits of one query, best first."""

    hits: Table
    is_truncated: bool
    """This is true if the query filled `max_seqs` with significant hits."""


class DatabaseSearch:
    """This holds a prepared pipeline. Threads may share it."""

    def __init__(self, targets: Targets, settings: SearchSettings, resources: Resources, report: Report) -> None:
        require_proteins(targets.name, targets.records.fields)
        self.targets = targets
        defaults = {**settings.workflow_defaults, "expand": REPRESENTATIVES in targets.records.arrays}
        builder = PipelineBuilder(targets, replace(settings, workflow_defaults=defaults), resources)
        scored = builder.score_targets(_FIELDS, "the queries", report)
        job = Job(query_residues=_USUAL_RESIDUES, target_residues=scored.context.targets.residue_count, indexes=())
        backend, prefilter = builder.backends.with_prefilter(scored.settings, job, ())
        pipeline = builder.build(scored.on(backend), prefilter)
        pipeline.prepare()
        self.pipeline, settings = pipeline, pipeline.settings
        self._members = pipeline.candidates.members if isinstance(pipeline.candidates, Expanded) else None
        candidates = Prefiltered() if self._members else pipeline.candidates
        self._of_representatives = replace(pipeline, settings=settings.without_filters(), candidates=candidates)
        final = replace(
            settings,
            evalue=settings.evalue * (MEMBER_EVALUE_FACTOR if self._members else 1),
            max_accept=None,
            plugin_options={**settings.plugin_options, "alt_ali": FURTHER_MATCHES},
        )
        self._of_members = replace(pipeline, settings=final, aligner=choose_aligner(final))

    def _first_profiles(self, queries: QueryBatch, alignments: Sequence[Array], timer: StageTimer) -> Profiles:
        if not alignments:
            return self.pipeline.make_profiles(queries, np.arange(len(queries.segments)), timer)
        with timer.timing("profiles"):
            return self.pipeline.profile_maker.of_alignments(queries.segments, alignments)

    def _for_these_targets(self, queries: QueryBatch) -> QueryBatch:
        count = len(self.pipeline.context.targets)
        return queries._replace(trials=lambda indices, _: np.full(len(indices), count))

    def in_one_round(
        self, queries: QueryBatch, alignments: Sequence[Array], timer: StageTimer, distinct: Callable[[Table], Table]
    ) -> Iterator[Table]:
        """Search with the profiles of these alignments, and yield the `distinct` ones among each query's hits.

        A query whose candidates were so many copies that it has under `FEWEST_DISTINCT` is searched with more.
        """
        profiles, queries = self._first_profiles(queries, alignments, timer), self._for_these_targets(queries)
        first_limit, target_count = self.pipeline.context.max_seqs, len(self.pipeline.context.targets)

        def ranked_hits(indices: Array, limit: int) -> Table:
            pipeline = self.pipeline.with_settings(max_seqs=limit)
            table, _ = pipeline.search(queries, profiles.take(indices), indices, timer)
            return selection.rank_hits(table, None, None)[0]

        found = ranked_hits(np.arange(len(queries.segments)), first_limit)
        for query in range(len(queries.segments)):
            hits, limit = found.take(np.flatnonzero(found.query.indices == query)), first_limit
            while len(kept := distinct(hits)) < FEWEST_DISTINCT and 2 * len(hits) >= limit and limit < target_count:
                limit *= 10
                hits = ranked_hits(np.array([query]), limit)
            yield kept.take(np.arange(min(len(kept), first_limit)))

    def iterated(self, queries: QueryBatch, alignments: Sequence[Array], timer: StageTimer) -> Callable[[int], Found]:
        """Search the representatives in rounds, which start from the `alignments` of another database if there are any.

        Return a function that aligns a query's last profile to the members of the clusters that it has found.
        """
        pipeline, queries = self._of_representatives, self._for_these_targets(queries)
        latest, truncated = dict[int, tuple[Profiles, int]](), set[int]()

        def one_round(profiles: Profiles, indices: Array) -> Table:
            latest.update((query, (profiles, place)) for place, query in enumerate(indices.tolist()))
            table, truncated_now = pipeline.search(queries, profiles, indices, timer)
            truncated.update(truncated_now)
            return table

        profiles, indices = self._first_profiles(queries, alignments, timer), np.arange(len(queries.segments))
        found = search_iteratively(
            one_round, profiles, indices, pipeline.profile_maker, pipeline.context, pipeline.settings, timer, alignments
        )

        def realigned(query: int) -> Found:
            own, (profiles, place) = np.flatnonzero(found.query.indices == query), latest[query]
            pairs = Pairs(0 * own, found.target.indices[own], found.alignments.scores[own])
            pairs = self._members.expand(pairs) if self._members else pairs
            with timer.timing("members"):
                hits = self._of_members.align(queries, np.array([query]), profiles.take(np.array([place])), pairs)
                hits = selection.rank_hits(selection.passing_hits(hits, self._of_members.settings), None, None)[0]
            timer.count("members", len(pairs))
            return Found(hits, query in truncated)

        return realigned
