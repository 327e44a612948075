"""A `ResultList` keeps the results of a search, so that they can be filtered, sorted, written and pickled."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import IO, Any, Generic, Protocol, Self, TypeVar, Unpack, overload

import numpy as np

from kinseek.api.hit_sources import HitSource, SearchFacts, reading
from kinseek.api.hits import (
    SHOWN_COLUMNS,
    Hit,
    QueryResult,
    as_arrow_table,
    as_data_frame,
    query_results,
    rows_of,
    source_of,
    with_hits,
)
from kinseek.api.keywords import OutputOptions
from kinseek.api.writing import write_tables
from kinseek.base.errors import OptionError
from kinseek.base.output_files import PathName
from kinseek.base.report import Report, count_phrase
from kinseek.engine.hits import display
from kinseek.engine.hits.detaching import detached
from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin import Output

AnyHit = TypeVar("AnyHit")


class _HasHits(Protocol):
    @property
    def query(self) -> str: ...

    @property
    def hits(self) -> list[Any]: ...


AnyResult = TypeVar("AnyResult", bound=_HasHits)


class KeptResults(Sequence[AnyResult], Generic[AnyResult, AnyHit]):
    """This is a sequence with a result for each query. Its methods return new ones, and leave it as it is."""

    def __init__(self, results: Iterable[AnyResult], report: Report | None = None) -> None:
        self._results, self.report = list(results), report or Report()

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[AnyResult]:
        return iter(self._results)

    @cached_property
    def _by_query(self) -> dict[str, AnyResult]:
        return {result.query: result for result in reversed(self._results)}

    @overload
    def __getitem__(self, key: int | str) -> AnyResult: ...

    @overload
    def __getitem__(self, key: slice) -> Self: ...

    def __getitem__(self, key: int | str | slice) -> AnyResult | Self:
        """Return a query's result by its place or its id, or a slice of the results."""
        if isinstance(key, slice):
            return type(self)(self._results[key], self.report)
        return self._by_query[key] if isinstance(key, str) else self._results[key]

    def __contains__(self, item: object) -> bool:
        return item in (self._by_query if isinstance(item, str) else self._results)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self._results == list(other)

    __hash__ = None  # type: ignore[assignment]

    @property
    def hits(self) -> list[AnyHit]:
        """Return the hits of all queries."""
        return [hit for result in self for hit in result.hits]

    def filter(self, keep: Callable[[AnyHit], object]) -> Self:
        """Keep the hits for which `keep` is true. Every query keeps its result."""
        return self._with_hits(lambda hits: [hit for hit in hits if keep(hit)])

    def sorted(self, key: str | Callable[[AnyHit], Any], *, reverse: bool = False) -> Self:
        """Sort each query's hits by a column's name or a function. Hits that tie keep their order."""
        by = attrgetter(key) if isinstance(key, str) else key
        return self._with_hits(lambda hits: sorted(hits, key=by, reverse=reverse))

    def top(self, count: int = 1) -> Self:
        """Keep each query's first hits."""
        return self._with_hits(lambda hits: hits[:count])

    def _with_hits(self, choose: Callable[[list[AnyHit]], list[AnyHit]]) -> Self:
        return type(self)((with_hits(result, choose(result.hits)) for result in self), self.report)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._summary()}, {count_phrase(len(self.hits), 'hit')}>"

    def _summary(self) -> str:
        return count_phrase(len(self), "query", "queries")


class ResultList(KeptResults[QueryResult, Hit]):
    """This holds a `QueryResult` for each query. Get one from `Results.collect`, or make one from such results."""

    def write(
        self,
        output: PathName | IO[Any],
        *,
        format: str | Output | type[Output] = "tab",
        per_query: bool = False,
        **options: Unpack[OutputOptions],
    ) -> None:
        """Write the hits as `Results.write` does."""
        write_tables(self._tables(), self._search(), output, format, options, per_query=per_query)

    def to_pandas(self, columns: str | Sequence[str] | None = None) -> Any:
        """Return a `DataFrame` with a row for each hit. The default columns are the fields of a `Hit`."""
        return as_data_frame(self._tables(), columns)

    def to_arrow(self, columns: str | Sequence[str] | None = None) -> Any:
        """Return a `pyarrow.Table`, with the same columns as `to_pandas`."""
        return as_arrow_table(self._tables(), columns)

    def _tables(self) -> Iterator[Table]:
        return (table for table, _ in tables_of(self))

    def _search(self) -> SearchFacts:
        """Return the facts of the search; or of several, if they compared the same kind of records."""
        searches = list({id(source.search): source.search for source in map(source_of, self)}.values())
        if not searches:
            raise OptionError("there are no results to write, not even one without hits")
        if len(searches) == 1:
            return searches[0]
        overviews = [search.overview for search in searches]
        if len({(each.track, *each.query_fields, None, *each.target_fields) for each in overviews}) > 1:
            raise OptionError("these results are of searches of different types, which one file cannot hold")

        def targets() -> Iterator[tuple[str, int]]:
            return iter(dict.fromkeys(target for each in overviews for target in each.targets()))

        return SearchFacts(
            replace(overviews[0], targets=targets), [path for search in searches for path in search.input_paths]
        )

    def _repr_html_(self) -> str:
        return display.html_table(self._summary(), ["query", *SHOWN_COLUMNS], self.hits, getattr)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_tables, (detached_runs(list(tables_of(self))), self.report)


def tables_of(results: Sequence[QueryResult]) -> Iterator[tuple[Table, SearchFacts]]:
    """Yield a table for each whole batch of queries, and for each query that is here without its batch."""
    sources, at = list(map(source_of, results)), 0
    while at < len(results):
        first = sources[at]
        run = sources[at : at + len(first.table.query.encoded)] if first.query == 0 else []
        if _is_whole_batch(run):
            rows = [source.first_row + rows_of(results[at + source.query]) for source in run]
            yield first.table.take(np.concatenate(rows)), first.search
            at += len(run)
        else:
            yield first.table_of(rows_of(results[at])), first.search
            at += 1


def _is_whole_batch(run: Sequence[HitSource]) -> bool:
    return (
        bool(run)
        and len(run) == len(run[0].table.query.encoded)
        and all(source.table is run[0].table and source.query == index for index, source in enumerate(run))
    )


def detached_runs(
    runs: Sequence[tuple[Table, SearchFacts]], more_targets: Array | None = None
) -> list[tuple[Table, SearchFacts]]:
    """Return tables and their searches in a form that can be pickled. `more_targets` is as for `detached`."""
    tables, by_search = [table for table, _ in runs], dict[int, list[Table]]()
    with reading(*tables):
        tables = detached(tables, more_targets)
    for table, (_, search) in zip(tables, runs, strict=True):
        by_search.setdefault(id(search), []).append(table)
    searches = {id(search): search for _, search in runs}
    searches = {key: search.for_detached(by_search[key]) for key, search in searches.items()}
    return [(table, searches[id(search)]) for table, (_, search) in zip(tables, runs, strict=True)]


def from_tables(runs: Iterable[tuple[Table, SearchFacts]], report: Report) -> ResultList:
    """Restore a pickled list. Pickles name this function, so it must stay where it is."""
    return ResultList((result for run in runs for result in query_results(*run)), report)
