"""Two records are reciprocal best hits if each is the other's best hit."""

import contextlib
from collections.abc import Generator
from typing import Unpack

import numpy as np

from kinseek.api.inputs import SearchInput
from kinseek.api.internals import internal_of
from kinseek.api.keywords import RbhOptions
from kinseek.api.results import Results
from kinseek.api.session import SearchSession
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.report import Report
from kinseek.config.option_sets import rbh_options
from kinseek.config.resolving import check_options, resolve_settings
from kinseek.engine.batches import BatchResult
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.jit import Array

RBH_DEFAULTS = {"comp_bias_corr": False, "max_seqs": 100, "adjoining_orfs": False}
"""The composition correction is off because it changes the query alone, so the directions' scores would differ."""
_SWAPPED_COV_MODES = {1: 2, 2: 1, 3: 4, 4: 3}


def _tied_best(pipeline: Pipeline, result: BatchResult) -> BatchResult:
    """Keep, for each query, one hit to each target that has the query's best score."""
    table = result.table
    queries, scores, best = (
        table.query.records,
        table.alignments.scores,
        np.zeros(len(table.query.encoded), np.int64),
    )
    np.maximum.at(best, queries, scores)
    tied = np.flatnonzero(scores == best[queries])
    tied = tied[np.unique((queries.astype(np.int64) << 32 | table.target.records)[tied], return_index=True)[1]]
    return BatchResult(table.take(tied), int(np.count_nonzero(np.bincount(queries[tied]) >= pipeline.context.max_seqs)))


def _with_record_indices(results: Results) -> Generator[tuple[Table, Array, Array], None, None]:
    """Yield each table, with the indices of its hits' queries and targets among all records of their inputs."""
    done = 0
    for table in internal_of(results).iter_tables():
        yield table, table.query.records.astype(np.int64) + done, table.target.records.astype(np.int64)
        done += len(table.query.encoded)


@with_options_in_signature(rbh_options(), core_defaults=False)
def rbh(a: SearchInput, b: SearchInput, **options: Unpack[RbhOptions]) -> Results:
    """Search `a` against `b` and back, and keep the pairs in which each has the other's best score, ties included.

    A pair has the lower score and the higher E-value of its two directions, so `rbh(b, a)` gives the same.
    """
    given, report = check_options(rbh_options(), options), Report()
    swapped_options = {
        "target_type": given.pop("query_type", None),
        "cov_mode": _SWAPPED_COV_MODES.get(given.get("cov_mode", 0), given.get("cov_mode")),
    }
    settings, swapped_settings = (resolve_settings(each, RBH_DEFAULTS) for each in (given, given | swapped_options))
    with contextlib.closing(SearchSession.open(swapped_settings, a, report)) as backward:
        side_a = backward.targets
        forward = SearchSession.open(settings, b, report, side_a.records.fields, side_a.name)
        try:
            keys, scores = [], []
            for table, of_b, of_a in _with_record_indices(
                backward.search(forward.targets.records, report, postprocess=_tied_best)
            ):
                keys.append(of_a << 32 | of_b)
                scores.append(np.column_stack([table.column(name) for name in ("raw", "bits", "evalue")]))
            results = forward.search(side_a.records, report, postprocess=_tied_best)
        except BaseException:
            forward.close()
            raise
    order = np.argsort(pairs := np.concatenate(keys))
    pairs, back_scores = np.append(pairs[order], np.iinfo(np.int64).max), np.concatenate(scores)[order]

    def tables() -> Generator[Table, None, None]:
        try:
            for table, of_a, of_b in _with_record_indices(results):
                places = np.searchsorted(pairs, of_a << 32 | of_b)
                mutual = np.flatnonzero(pairs[places] == of_a << 32 | of_b)
                table, (raw, bits, evalues) = table.take(mutual), back_scores[places[mutual]].T
                table.values["raw"] = np.minimum(table.column("raw"), raw.astype(np.int64))
                table.values["bits"], table.values["evalue"] = (
                    np.minimum(table.column("bits"), bits),
                    np.maximum(table.column("evalue"), evalues),
                )
                if table.column_settings.bit_scale == "mmseqs":  # The columns above were on that scale.
                    table.values.update(mmseqs_raw=table.values["raw"], mmseqs_bits=table.values["bits"])
                yield table
        finally:
            results.close()
            forward.close()

    return Results(tables(), report, [*side_a.paths, *forward.targets.paths], internal_of(results).overview)
