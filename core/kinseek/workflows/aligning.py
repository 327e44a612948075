"""`align_pairs` aligns given pairs of a query and a target, without a prefilter."""

import contextlib
import os
from collections.abc import Generator, Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from kinseek.api.inputs import SearchInput, open_input
from kinseek.api.internals import internal_of
from kinseek.api.keywords import AlignOptions
from kinseek.api.results import Results
from kinseek.api.session import SearchSession
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.errors import InputError
from kinseek.base.output_files import PathName
from kinseek.base.report import Report, count_phrase
from kinseek.base.workers import Workers
from kinseek.config.option_sets import ALIGN_DEFAULTS, align_options
from kinseek.config.resolving import resolve_settings
from kinseek.config.settings import ListedPairs
from kinseek.engine.table import Table
from kinseek.io.ids import ids_of
from kinseek.io.spans import Spans
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.store.encoded_records import EncodedRecords
from kinseek.workflows.hit_tables import read_pairs

_SAMPLED_QUERIES = 100


class _PairsById:
    """This gives each query the targets that are listed with its id. Of targets that share an id, it takes the first."""

    def __init__(self, pairs: Iterable[tuple[str, str]], targets: EncodedRecords, style: str, report: Report) -> None:
        listed: dict[str, dict[str, None]] = {}
        for pair in pairs:
            if isinstance(pair, str) or len(pair) != 2 or not all(isinstance(name, str) for name in pair):
                raise InputError(f"the pairs: expected a query's id and a target's id, got {pair!r:.60}")
            listed.setdefault(pair[0], {})[pair[1]] = None
        names = [name for some in listed.values() for name in some]
        found = targets.id_index(style).find(Spans.of(Texts.of(names)))
        _warn_of_absent([names[place] for place in np.flatnonzero(found < 0)], "targets", report)
        parts = np.split(found, np.cumsum([len(some) for some in listed.values()])[:-1])
        self.targets = {query: part[part >= 0] for query, part in zip(listed, parts, strict=False)}
        self.unseen, self._style = dict.fromkeys(listed), style

    def __call__(self, queries: EncodedRecords, chosen: Array) -> list[Array]:
        return [self.targets.get(name, chosen[:0]) for name in ids_of(queries.headers, chosen, self._style)]


def _warn_of_absent(ids: Iterable[str], side: str, report: Report) -> None:
    if distinct := list(dict.fromkeys(ids)):
        some = count_phrase(len(distinct), "id")
        report.warn("absent_ids", len(distinct), f"skipped the pairs of {some} not among the {side}: {distinct[0]}")


def _by_index(pairs: Mapping[int, ArrayLike], count: int, queries: EncodedRecords, chosen: Array) -> Iterator[Array]:
    for query in queries.input_indices(chosen).tolist():
        targets = np.asarray(pairs.get(query, ()), np.int64)
        if len(targets) and not 0 <= targets.min() <= targets.max() < count:
            raise InputError(f"the pairs: query {query} has a target that is not between 0 and {count - 1}")
        yield targets[np.sort(np.unique(targets, return_index=True)[1])]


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
    with contextlib.ExitStack() as on_failure:
        queries = open_input(query, "query", settings, report, on_failure.enter_context(Workers(1)))
        session = SearchSession.open(settings, target, report, queries.fields, queries.name)
        on_failure.callback(session.close)
        targets, by_id = session.targets.records, None
        table_paths = [os.fspath(pairs)] if isinstance(pairs, (str, os.PathLike)) else []
        if isinstance(pairs, Mapping):
            targets_of: Any = lambda *batch: list(partial(_by_index, pairs, len(targets))(*batch))  # noqa: E731
        else:
            ids = read_pairs(table_paths[0]) if isinstance(pairs, (str, os.PathLike)) else pairs
            targets_of = by_id = _PairsById(ids, targets, settings.ids, report)
        lists: Mapping[Any, Any] = by_id.targets if by_id else pairs  # type: ignore[assignment]
        sizes = [len(some) for some in islice(lists.values(), _SAMPLED_QUERIES)]
        listed = ListedPairs(targets_of, 1 + sum(sizes) // max(1, len(sizes)))
        results = session.search_input(queries, overrides={"listed_pairs": listed}, then_close=True)
        on_failure.pop_all()
    stream = internal_of(results)

    def tables() -> Generator[Table, None, None]:
        with results:
            for table in stream.iter_tables():
                for name in table.query_ids if by_id else ():
                    by_id.unseen.pop(name, None)  # type: ignore[union-attr]
                yield table
        _warn_of_absent(by_id.unseen if by_id else (), "queries", report)

    return Results(tables(), report, [*stream.input_paths, *table_paths], stream.overview)
