"""With `add_self_matches`, a query has a hit to the target with its own id, whatever the thresholds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinseek.base.report import StageTimer
from kinseek.engine.candidates.listed_pairs import ListedPairs
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.selection import rank_hits
from kinseek.io.ids import all_ids
from kinseek.jit import Array
from kinseek.plugin import Records
from kinseek.store.encoded_records import EncodedRecords

_NO_TARGET = -1


def _own_targets(queries: EncodedRecords, targets: EncodedRecords, style: str) -> Array:
    """Return the target with each query's id. Where an id repeats, the one at the query's own index is preferred."""
    index = targets.id_index(style)
    firsts = index.find(all_ids(queries.headers, style))
    own = queries.input_indices(np.arange(len(queries))).clip(max=len(targets) - 1)
    return np.where(index.firsts[own] == firsts, own, firsts)


def with_self_matches(pipeline: Pipeline, table: Table, records: Records, set_names: Sequence[str]) -> Table:
    """Return the hits of these queries, with the best alignment to its own target for each query that lacks one."""
    own = _own_targets(table.query.encoded, pipeline.targets, pipeline.settings.ids)
    own[table.query.records[own[table.query.records] == table.target.records]] = _NO_TARGET
    if (own == _NO_TARGET).all():
        return table
    listed = ListedPairs(lambda _, chosen: [one[one != _NO_TARGET] for one in own[chosen, None]], 1)
    lenient = pipeline.with_settings(
        **pipeline.settings.NO_FILTERS | {"max_accept": 1},
        evalue=np.inf,
        num_iterations=1,
        per_orf=False,
        through_stops=pipeline.settings.reads_through_stops,
        adjoining_orfs=False,
    )
    added = lenient.with_candidates(listed).run(records, set_names, StageTimer()).table
    if not table.query.segments.origins:  # The queries were encoded again, to the same codes.
        added = replace(added, query=replace(added.query, segments=table.query.segments))
    return rank_hits(Table.join([table, added]), None, None, by=pipeline.settings.rank_by)[0]
