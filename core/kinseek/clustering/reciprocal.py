"""Reciprocal best hits."""

from collections.abc import Generator
from typing import Any

import numpy as np

from kinseek.choosing import with_plugin_options
from kinseek.engine.orchestrator import Orchestrator, options_of_searches
from kinseek.engine.pipeline import Pipeline, Searched
from kinseek.engine.results import Results
from kinseek.engine.table import Table
from kinseek.io.inputs import Given
from kinseek.jit import Array
from kinseek.options import NOT_FOR_RBH, checked
from kinseek.report import Report

USUAL = {"comp_bias_corr": False, "max_seqs": 100, "short_segments": False}
"""The correction changes the query alone, so scores would differ between the directions."""
_TURNED_MODES = {1: 2, 2: 1, 3: 4, 4: 3}


def _tied_best(pipeline: Pipeline, searched: Searched) -> Searched:
    """For each query, one hit to each target that has its best score."""
    table = searched.table
    queries, scores, best = (
        table.query.records,
        table.alignments.scores,
        np.zeros(len(table.query.collection), np.int64),
    )
    np.maximum.at(best, queries, scores)
    tied = np.flatnonzero(scores == best[queries])
    tied = tied[np.unique((queries.astype(np.int64) << 32 | table.target.records)[tied], return_index=True)[1]]
    return Searched(table.take(tied), int(np.count_nonzero(np.bincount(queries[tied]) >= pipeline.context.max_seqs)))


def _numbered(results: Results) -> Generator[tuple[Table, Array, Array], None, None]:
    """Each table, with its hits' queries and targets as numbers of records."""
    done = 0
    for table in results._counted():
        yield table, table.query.records.astype(np.int64) + done, table.target.records.astype(np.int64)
        done += len(table.query.collection)


@with_plugin_options(options_of_searches(without=NOT_FOR_RBH))
def rbh(a: Given, b: Given, **options: Any) -> Results:
    """Search `a` against `b` and back, and keep the pairs in which each has the other's best score, ties included.

    A pair has the lower score and the higher E-value of its two directions, so `rbh(b, a)` gives the same.
    """
    given, report = checked(options_of_searches(without=NOT_FOR_RBH), options), Report()
    types = {
        "target_type": given.pop("query_type", None),
        "cov_mode": _TURNED_MODES.get(given.get("cov_mode", 0), given.get("cov_mode")),
    }
    forward, backward = Orchestrator(given, USUAL), Orchestrator(given | types, USUAL)
    try:
        backward.load(a, report)
        forward.load(b, report, backward.targets.fields, backward.target_name)
        keys, scores = [], []
        for table, of_b, of_a in _numbered(backward.search(forward.targets, refine=_tied_best, report=report)):
            keys.append(of_a << 32 | of_b)
            scores.append(np.column_stack([table.column(name) for name in ("raw", "bits", "evalue")]))
        results = forward.search(backward.targets, refine=_tied_best, report=report)
    except BaseException:
        forward.close()
        raise
    finally:
        backward.close()
    order = np.argsort(pairs := np.concatenate(keys))
    pairs, back_scores = np.append(pairs[order], np.iinfo(np.int64).max), np.concatenate(scores)[order]

    def tables() -> Generator[Table, None, None]:
        try:
            for table, of_a, of_b in _numbered(results):
                places = np.searchsorted(pairs, of_a << 32 | of_b)
                mutual = np.flatnonzero(pairs[places] == of_a << 32 | of_b)
                table, (raw, bits, evalues) = table.take(mutual), back_scores[places[mutual]].T
                table.known["raw"] = np.minimum(table.column("raw"), raw.astype(np.int64))
                table.known["bits"], table.known["evalue"] = (
                    np.minimum(table.column("bits"), bits),
                    np.maximum(table.column("evalue"), evalues),
                )
                if table.reporting.bit_scale == "mmseqs":  # The columns above were on that scale.
                    table.known.update(mmseqs_raw=table.known["raw"], mmseqs_bits=table.known["bits"])
                yield table
        finally:
            results.close()
            forward.close()

    return Results(tables(), report, backward.target_paths + forward.target_paths, results._overview)
