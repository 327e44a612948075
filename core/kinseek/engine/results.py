"""What a search returns."""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, field, fields
from itertools import pairwise
from typing import Any, BinaryIO, Self

from kinseek.choosing import with_plugin_options
from kinseek.engine.table import Table, check_columns, column_names
from kinseek.errors import OptionError
from kinseek.io.atomic import PathName, open_output, refuse_overwriting
from kinseek.options import checked
from kinseek.plugin import Output, Overview
from kinseek.registry import installed
from kinseek.report import Report


@dataclass(frozen=True, kw_only=True)
class Hit:
    """One alignment. Coordinates are 1-based and inclusive. Every other output column, such as `qaln` or `theader`,
    is an attribute too, and is worked out when asked for; a pickled hit keeps only the fields below."""

    query: str
    target: str
    evalue: float
    bits: float
    raw: int
    fident: float
    alnlen: int
    qstart: int
    qend: int
    qlen: int
    tstart: int
    tend: int
    tlen: int
    cigar: str

    def __getattr__(self, name: str) -> Any:
        if "_row" not in self.__dict__ or name not in column_names():
            raise AttributeError(f"a hit has no {name!r}")
        return self._table.column(name).item(self._row)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _HIT_FIELDS}


_HIT_FIELDS = [hit_field.name for hit_field in fields(Hit)]


@dataclass(frozen=True, kw_only=True)
class QueryResult:
    """A query's id and its hits, best first. A query without hits has a result too."""

    query: str
    hits: list[Hit] = field(default_factory=list)


def _query_results(table: Table) -> Iterator[QueryResult]:
    hits = []
    for row, values in enumerate(zip(*(table.column(name).tolist() for name in _HIT_FIELDS), strict=True)):
        hit = object.__new__(Hit)
        hit.__dict__.update(zip(_HIT_FIELDS, values, strict=True), _table=table, _row=row)
        hits.append(hit)
    for query, (start, stop) in zip(table.query_ids, pairwise(table.query_offsets.tolist()), strict=True):
        yield QueryResult(query=query, hits=hits[start:stop])


def choose_output(name: str, given: Mapping[str, Any]) -> Output:
    output = installed().get(Output, name)(**checked(installed().options(Output), given))
    check_columns(output.needed_columns())
    return output


class Results(Iterator[QueryResult]):
    """A running search: one `QueryResult` per query, in input order. Iterate over it once, or `write` it."""

    def __init__(
        self, tables: Generator[Table, None, None], report: Report, input_paths: list[str], overview: Overview
    ) -> None:
        self.report = report
        self._tables, self._input_paths, self._overview = tables, input_paths, overview
        self._results: Iterator[QueryResult] | None = None
        self._expected_residues: Callable[[], int | None] = lambda: None
        self._on_written: Callable[[Table], object] = lambda _: None

    def __next__(self) -> QueryResult:
        if self._results is None:
            self._results = (result for table in self._tables for result in _query_results(table))
        return next(self._results)

    @with_plugin_options(installed().options(Output))
    def write(self, output: PathName | BinaryIO, *, format: str = "tab", **plugin_options: Any) -> None:
        """Run the search into a binary stream, stdout for `-`, or a file, which appears only once it is whole."""
        if self._results is not None:
            raise OptionError("these results have been read or written already; search again")
        writer = choose_output(format, plugin_options)
        check_columns(writer.needed_columns(), (self._overview.query_fields, self._overview.target_fields))
        refuse_overwriting(output, self._input_paths)
        with open_output(output) as stream, self:
            writer.begin(stream, self._overview)
            for table in self._tables:
                with self.report._timing("output"):
                    writer.write(table, stream)
                self._on_written(table)
            writer.end(stream)

    def close(self) -> None:
        """Stop the search."""
        self._tables.close()
        self._results = iter(())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
