"""`align_pairs` aligns given pairs of a query and a target, without a prefilter."""

import contextlib
import os
from collections.abc import Generator, Iterable, Mapping
from itertools import islice
from typing import Any, Unpack

import numpy as np

from kinseek.api.inputs import SearchInput, open_input
from kinseek.api.internals import internal_of
from kinseek.api.keywords import AlignOptions
from kinseek.api.results import Results
from kinseek.api.session import SearchSession
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.arrays import ArrayLike
from kinseek.base.errors import InputError
from kinseek.base.output_files import PathName
from kinseek.base.report import Report, count_phrase
from kinseek.config.option_sets import ALIGN_DEFAULTS, align_options
from kinseek.config.resolving import resolve_settings
from kinseek.engine.candidates.listed_pairs import ListedPairs
from kinseek.engine.hits.table import Table
from kinseek.execution.runtime import Runtime
from kinseek.io.ids import ids_of
from kinseek.io.spans import Spans
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.store.encoded_records import EncodedRecords
from kinseek.workflows.hit_tables import read_pairs

_SAMPLED_QUERIES = 100


def _usual_count(lists: Iterable[Any]) -> int:
    sizes = [len(some) for some in islice(lists, _SAMPLED_QUERIES)]
    return 1 + sum(sizes) // max(1, len(sizes))


def _warn_of_absent(ids: Iterable[str], side: str, report: Report) -> None:
    if distinct := list(dict.fromkeys(ids)):
        some = count_phrase(len(distinct), "id")
        report.warn("absent_ids", len(distinct), f"skipped the pairs of {some} not among the {side}: {distinct[0]}")


def _targets_by_id(
    pairs: Iterable[tuple[str, str]], targets: EncodedRecords, style: str, report: Report
) -> dict[str, Array]:
    """Return the indices of each query's targets. Of targets that share an id, the first is meant."""
    listed: dict[str, dict[str, None]] = {}
    for pair in pairs:
        if not isinstance(pair, (tuple, list)) or len(pair) != 2 or not all(isinstance(name, str) for name in pair):
            raise InputError(f"the pairs: expected a query's id and a target's id, got {pair!r:.60}")
        listed.setdefault(pair[0], {})[pair[1]] = None
    names = [name for some in listed.values() for name in some]
    found = targets.id_index(style).find(Spans.of(Texts.of(names)))
    _warn_of_absent([names[place] for place in np.flatnonzero(found < 0)], "targets", report)
    parts = np.split(found, np.cumsum([len(some) for some in listed.values()], dtype=int)[:-1])
    return {query: part[part >= 0] for query, part in zip(listed, parts, strict=False)}


def _listed_by_id(targets: Mapping[str, Array], style: str) -> ListedPairs:
    def targets_of(queries: EncodedRecords, chosen: Array) -> list[Array]:
        return [targets.get(name, chosen[:0]) for name in ids_of(queries.headers, chosen, style)]

    return ListedPairs(targets_of, _usual_count(targets.values()))


def _listed_by_index(pairs: Mapping[int, ArrayLike], target_count: int) -> ListedPairs:
    def distinct_targets(query: int) -> Array:
        targets = np.asarray(pairs.get(query, ()), np.int64)
        if len(targets) and not 0 <= targets.min() <= targets.max() < target_count:
            raise InputError(f"the pairs: query {query} has a target that is not between 0 and {target_count - 1}")
        return targets[np.sort(np.unique(targets, return_index=True)[1])]

    def targets_of(queries: EncodedRecords, chosen: Array) -> list[Array]:
        return list(map(distinct_targets, queries.input_indices(chosen).tolist()))

    return ListedPairs(targets_of, _usual_count(pairs.values()))


@with_options_in_signature(align_options(), core_defaults=False)
def align_pairs(
    query: SearchInput,
    target: SearchInput,
    pairs: PathName | Iterable[tuple[str, str]] | Mapping[int, ArrayLike],
    **options: Unpack[AlignOptions],
) -> Results:
    """Align the listed pairs, and return their hits as `search` would. By default every E-value is reported.

    `pairs` is a table with the two ids, such as an earlier search's; or those ids; or a mapping from a query's index
    to the indices of its targets, which count as the columns `qindex` and `tindex` do.
    """
    settings, report = resolve_settings(options, ALIGN_DEFAULTS, align_options()), Report()
    table_paths, unseen = [os.fspath(pairs)] if isinstance(pairs, (str, os.PathLike)) else [], dict[str, Array]()
    with contextlib.ExitStack() as on_failure:
        runtime = on_failure.enter_context(Runtime(settings))
        queries = open_input(query, "query", settings, report, runtime.resources.workers)
        session = SearchSession.for_queries(runtime, queries, target)
        if isinstance(pairs, Mapping):
            listed = _listed_by_index(pairs, len(session.targets.records))
        else:
            ids = read_pairs(table_paths[0]) if isinstance(pairs, (str, os.PathLike)) else pairs
            unseen = _targets_by_id(ids, session.targets.records, settings.ids, report)
            listed = _listed_by_id(dict(unseen), settings.ids)
        results = session.search_input(queries, candidates=listed, then_close=True)
        on_failure.pop_all()
    stream = internal_of(results)

    def tables() -> Generator[Table, None, None]:
        with results:
            for table in stream.iter_tables():
                for name in table.query_ids if unseen else ():
                    unseen.pop(name, None)
                yield table
        _warn_of_absent(unseen, "queries", report)

    return Results(tables(), report, [*stream.input_paths, *table_paths], stream.overview)
