"""Sequences against profiles: the profiles search each batch of queries, and the hits are turned around."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from kinseek.engine.pipeline import FILTERS, Pipeline, Queries, Searched, segments_per_record
from kinseek.engine.selection import passing, ranked
from kinseek.engine.table import Reporting, Table
from kinseek.jit import Array
from kinseek.plugin import Prefilter, Records, SearchContext
from kinseek.plugin.segments import slices
from kinseek.report import Report
from kinseek.store.collection import Collection

BATCH_RESIDUES = 1 << 22
"""Every batch costs a pass over all the profiles."""
DEFAULTS = {"alt_ali": 1000}
"""A protein may have a domain many times."""


@dataclass(frozen=True, eq=False)
class ProfileTargets:
    """Has the face of a `Pipeline`."""

    forward: Pipeline
    """Its prefilter is never prepared; each batch prepares a copy."""
    batch_residues = BATCH_RESIDUES
    batch_records = 1 << 14
    runs_alone = False

    @property
    def context(self) -> SearchContext:
        return self.forward.context

    @property
    def prefilter(self) -> Prefilter:
        return self.forward.prefilter

    @property
    def targets(self) -> Collection:
        return self.forward.targets

    @property
    def options(self) -> Mapping[str, Any]:
        return self.forward.options

    def with_options(self, changes: Mapping[str, Any]) -> "ProfileTargets":
        return ProfileTargets(self.forward.with_options(changes))

    def record_residues(self, query_fields: Sequence[str]) -> int:
        return self.batch_residues

    def reporting(self, query_fields: Sequence[str]) -> Reporting:
        return self.forward.reporting(query_fields)

    def prepare(self) -> None:
        pass

    def run(self, records: Records, set_names: Sequence[str], report: Report) -> Searched:
        forward, profiles = self.forward, self.forward.context.targets
        queries, segments = forward.encode(records, set_names, report)
        if not len(segments):
            return forward.run(records, set_names, Report())
        kernels = forward.context.backend.load(segments, forward.context.tracks, forward.context.workers)
        context = replace(
            forward.context, targets=segments, kernels=kernels, max_seqs=len(segments), indexes={}, pairwise=True
        )
        prefilter = copy.copy(forward.prefilter)
        prefilter.prepare(context)
        options = {name: value for name, value in forward.options.items() if name not in FILTERS}
        backward = replace(forward, targets=queries, context=context, prefilter=prefilter, options=options)
        backward.refuse_long(forward.targets, profiles)
        trials = len(profiles) * segments_per_record(segments)
        asking = Queries(forward.targets, profiles, lambda _, sequences: trials[sequences])

        def search(indices: Array) -> Table:
            return backward.search(asking, backward.profiles_of(asking, indices, report), indices, report)[0]

        parts = slices(profiles, prefilter.batch_residues, 4 * backward.batch_records)
        table = backward.with_short_segments(asking, Table.join(context.workers.map(search, parts)), report).turned()
        table = table.take(np.flatnonzero(passing(table, forward.options)))
        hits, filled = ranked(
            table, forward.context.max_seqs, forward.options.get("max_accept"), forward.options["per_orf"]
        )
        report._survived("filters", len(hits))
        return Searched(hits, len(filled))


AnyPipeline: TypeAlias = Pipeline | ProfileTargets
