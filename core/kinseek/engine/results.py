"""What a search returns."""

import contextlib
import html
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from kinseek.choosing import resolved, with_plugin_options
from kinseek.engine import display
from kinseek.engine.table import TAXON_COLUMNS, Table, check_columns, column_names
from kinseek.errors import OptionError, needed
from kinseek.io.atomic import STDOUT, PathName, is_device, open_output, refuse_overwriting, writing_errors
from kinseek.options import checked, configured
from kinseek.plugin import Output, Overview
from kinseek.registry import installed
from kinseek.report import Report, counted
from kinseek.taxonomy.tree import require_taxonomy

_SPENT = "these results have been read, written or closed already; search again, or keep them with list()"


class _MissingColumn(OptionError, AttributeError):
    """A column that this search cannot fill. As an `AttributeError`, it makes `hasattr` false."""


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
        try:
            return self._source[0].column(name).item(self._row)
        except OptionError as error:
            raise _MissingColumn(str(error)) from None

    def _repr_html_(self) -> str:
        title = f"{self.query} against {self.target}: E {self.evalue:.2g}, {self.fident:.0%} identical"
        return f"<p>{html.escape(title)}</p><pre>{html.escape(getattr(self, 'pairwise', self.cigar))}</pre>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in HIT_FIELDS}


HIT_FIELDS = [hit_field.name for hit_field in fields(Hit)]


@dataclass(frozen=True, kw_only=True)
class QueryResult:
    """A query's id and its hits, best first. A query without hits has a result too."""

    query: str
    hits: list[Hit] = field(default_factory=list)

    def to_pandas(self, columns: Sequence[str] | None = None) -> Any:
        """A `DataFrame` with a row per hit. The default columns are the fields of a `Hit`."""
        return _as_frame([self._origin()[0]], columns)

    def _repr_html_(self) -> str:
        names = ["target", "evalue", "bits", "fident", "qstart", "qend", "tstart", "tend"]
        return display.html_table(self.query, names, [[getattr(hit, name) for name in names] for hit in self.hits])

    def __repr__(self) -> str:
        best = f", best {self.hits[0].target} at E {self.hits[0].evalue:.2g}" if self.hits else ""
        return f"<QueryResult {self.query}: {counted(len(self.hits), 'hit')}{best}>"

    def _origin(self) -> tuple[Table, int]:
        """Return a table of the hits that are in `hits` now, and the query's record in it."""
        sources = [vars(hit).get("_source") for hit in self.hits] + [vars(self).get("_source")] * (not self.hits)
        if not all(sources):
            raise OptionError(f"{self.query}: this result was copied or pickled, and no longer has its sequences")
        if any(source is not sources[0] for source in sources):
            raise OptionError(f"{self.query}: this result has hits of another query or another search")
        table, query = sources[0]  # type: ignore[misc]
        return table.take(np.array([hit._row for hit in self.hits], np.int64)), query

    def __getstate__(self) -> dict[str, Any]:
        return {"query": self.query, "hits": self.hits}


def _as_frame(tables: Iterable[Table], columns: Sequence[str] | None) -> Any:
    pandas, names = needed("pandas", "pandas"), list(columns or HIT_FIELDS)
    parts = zip(*([table.column(name) for name in names] for table in tables), strict=True)
    return pandas.DataFrame(dict(zip(names, map(np.concatenate, parts), strict=True)))


def _query_results(table: Table) -> Iterator[QueryResult]:
    rows = list(zip(*(table.column(name).tolist() for name in HIT_FIELDS), strict=True))
    for index, (start, stop) in enumerate(pairwise(table.query_offsets.tolist())):
        result = QueryResult(query=table.query_ids[index])
        source = result.__dict__["_source"] = table, index
        for row in range(start, stop):
            hit = object.__new__(Hit)
            hit.__dict__.update(zip(HIT_FIELDS, rows[row], strict=True), _source=source, _row=row)
            result.hits.append(hit)
        yield result


def choose_output(format: str | Output | type[Output], given: Mapping[str, Any]) -> Output:
    plugin = resolved(Output, format)
    own = plugin.options if isinstance(plugin, type) else ()
    options = checked([*installed().options(Output), *own], given)
    if stray := [option for option in installed().options(Output) if option.name in options and option not in own]:
        raise OptionError(f"{stray[0].flag} does not apply to the output {plugin.name}")
    output = configured(plugin, options)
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
        self._spent, self._evalue = False, math.inf
        self._expected_residues: Callable[[], int | None] = lambda: None
        self._on_written: Callable[[Table], object] = lambda _: None
        self._resuming: Callable[[PathName], contextlib.AbstractContextManager[None]] | None = None

    def __iter__(self) -> Self:
        if self._spent:
            raise OptionError(_SPENT)
        return self

    def __next__(self) -> QueryResult:
        if self._results is None:
            self._results = (result for table in self._tables for result in _query_results(table))
        try:
            return next(self._results)
        except BaseException:
            self._spent = True
            raise

    @with_plugin_options(installed().options(Output))
    def write(
        self,
        output: PathName | BinaryIO,
        *,
        format: str | Output | type[Output] = "tab",
        per_query: bool = False,
        resume: bool = False,
        **plugin_options: Any,
    ) -> None:
        """Run the search into a binary stream, stdout for `-`, or a file, which appears only once it is whole.

        With `per_query`, `output` is a folder, which gets a file for each query, named after it. With `resume`,
        finished batches are kept beside the output, and the same call goes on from them after a kill.
        """
        writer = choose_output(format, plugin_options)
        check_columns(writer.needed_columns(), (self._overview.query_fields, self._overview.target_fields))
        if TAXON_COLUMNS.keys() & set(writer.needed_columns()):
            require_taxonomy("the target", self._overview.has_taxonomy)
        with self, self._journal(output) if resume else contextlib.nullcontext():
            for destination, tables in self._files(output, writer.name) if per_query else [(output, self._counted())]:
                refuse_overwriting(destination, self._input_paths)
                with open_output(destination) as stream:
                    writer.begin(stream, self._overview)
                    for table in tables:
                        with self.report._timing("output"):
                            writer.write(table, stream)
                    writer.end(stream)

    def _journal(self, output: PathName | BinaryIO) -> contextlib.AbstractContextManager[None]:
        if not self._resuming or not isinstance(output, (str, os.PathLike)) or output == STDOUT or is_device(output):
            raise OptionError("--resume needs a search whose output is a file")
        refuse_overwriting(output, self._input_paths)
        return self._resuming(output)

    def to_pandas(self, columns: Sequence[str] | None = None) -> Any:
        """Run the search into a `DataFrame` with a row per hit. The default columns are the fields of a `Hit`."""
        with self:
            return _as_frame(self._counted(), columns)

    def to_arrow(self, columns: Sequence[str] | None = None) -> Any:
        """The same, as a `pyarrow.Table`."""
        with self:
            pyarrow = needed("pyarrow", "parquet")
            return pyarrow.concat_tables([table.to_arrow(columns or HIT_FIELDS) for table in self._counted()])

    def _counted(self) -> Iterator[Table]:
        if self._results is not None:
            raise OptionError(_SPENT)
        for table in self._tables:
            yield table
            self._on_written(table)

    def _files(
        self, folder: PathName | BinaryIO, extension: str
    ) -> Iterator[tuple[PathName | BinaryIO, Iterable[Table]]]:
        if not isinstance(folder, (str, os.PathLike)) or folder == STDOUT:
            raise OptionError("--per-query needs a folder as the output")
        with writing_errors(folder):
            Path(folder).mkdir(exist_ok=True)
        taken = Counter[str]()
        for table in (single for batch in self._counted() for single in batch.by_query()):
            # An id is the user's text, and must not lead out of the folder. Some file systems ignore case.
            name = re.sub(r"^[.-]|[^\w.-]", "_", table.query_ids[0], flags=re.ASCII)[:200]
            taken[name.lower()] += 1
            yield (
                Path(folder, f"{name}{f'~{count}' if (count := taken[name.lower()]) > 1 else ''}.{extension}"),
                [table],
            )

    def close(self) -> None:
        """Stop the search."""
        self._tables.close()
        self._results, self._spent = iter(()), True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
