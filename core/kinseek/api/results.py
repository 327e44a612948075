"""`Results` runs a search as it is read, and writes the hits in any output format."""

import contextlib
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self, Unpack

from kinseek.api.hits import HIT_FIELDS, QueryResult, as_data_frame, query_results
from kinseek.api.keywords import OutputOptions
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.errors import OptionError, import_optional
from kinseek.base.output_files import (
    STDOUT,
    FileNames,
    PathName,
    as_output_error,
    check_outputs,
    is_device,
    open_output,
    refuse_overwriting,
)
from kinseek.base.report import Report, StageTimer
from kinseek.config.choosing import choose_output
from kinseek.config.option_sets import output_options
from kinseek.engine.multimers import report_lines
from kinseek.engine.table import ASSIGNMENT_COLUMNS, OTHER_SPELLINGS, TAXON_COLUMNS, Table, check_columns
from kinseek.execution.run import SearchRun
from kinseek.plugin import Output, Overview
from kinseek.store.taxonomy.tree import require_taxonomy

_SPENT = "these results have been read, written or closed already; search again, or keep them with list()"


@dataclass(eq=False)
class HitStream:
    """This is the inside of `Results`: the tables of hits as they are found, and what is known about their search."""

    tables: Generator[Table, None, None]
    report: Report
    input_paths: Sequence[str]
    """No output may overwrite one of these."""
    overview: Overview
    run: SearchRun | None = None
    """This is the search that yields the tables. There is none if a workflow makes them."""
    on_table_done: Callable[[Table], object] = lambda _: None
    """This is called after each table has been used, to show progress."""
    is_started: bool = False
    is_spent: bool = False

    def iter_tables(self) -> Iterator[Table]:
        """Run the search, and yield the hits of each batch of queries. This works only once."""
        if self.is_started:
            raise OptionError(_SPENT)
        self.is_started = True
        for table in self.tables:
            yield table
            self.on_table_done(table)

    def close(self) -> None:
        """Stop the search."""
        self.tables.close()
        self.is_started = self.is_spent = True


def _with_report(tables: Iterable[Table], report: BinaryIO) -> Iterator[Table]:
    for table in tables:
        report.write(report_lines(table))
        yield table


class Results(Iterator[QueryResult]):
    """This is a running search, with a `QueryResult` for each query, in order. Iterate over it once, or `write` it."""

    def __init__(
        self,
        tables: Generator[Table, None, None],
        report: Report,
        input_paths: Sequence[str],
        overview: Overview,
        run: SearchRun | None = None,
    ) -> None:
        """Do not call this: `search` returns the results."""
        self.report = report
        self._internal = stream = HitStream(tables, report, input_paths, overview, run)
        self._results: Iterator[QueryResult] = (
            result for table in stream.iter_tables() for result in query_results(table)
        )

    def __iter__(self) -> Self:
        if self._internal.is_spent:
            raise OptionError(_SPENT)
        return self

    def __next__(self) -> QueryResult:
        try:
            return next(self._results)
        except BaseException:
            self._internal.is_spent = True
            raise

    @with_options_in_signature(output_options())
    def write(
        self,
        output: PathName | BinaryIO,
        *,
        format: str | Output | type[Output] = "tab",
        per_query: bool = False,
        resume: bool = False,
        multimer_report: PathName | BinaryIO | None = None,
        **options: Unpack[OutputOptions],
    ) -> None:
        """Run the search into a binary stream, stdout for `-`, or a file, which appears only once it is whole.

        With `per_query`, `output` is a folder, which gets a file for each query, named after it. With `resume`,
        finished batches are kept beside the output, and the same call goes on from them after a kill.
        `multimer_report` gets a line for each assignment of a search with `multimer`.
        """
        writer, hits = choose_output(format, options), self._internal
        check_columns(writer.needed_columns(), (hits.overview.query_fields, hits.overview.target_fields))
        if TAXON_COLUMNS.keys() & set(writer.needed_columns()):
            require_taxonomy("the target", hits.overview.has_taxonomy)
        if not hits.overview.multimer and (
            stray := {*ASSIGNMENT_COLUMNS, *OTHER_SPELLINGS} & set(writer.needed_columns())
        ):
            raise OptionError(f"the column {min(stray)} needs --multimer")
        with self, self._journal(output) if resume else contextlib.nullcontext(), contextlib.ExitStack() as stack:
            batches = hits.iter_tables()
            if multimer_report is not None:
                if not hits.overview.multimer:
                    raise OptionError("--multimer-report needs --multimer")
                check_outputs([None if per_query else output, multimer_report], hits.input_paths)
                batches = _with_report(batches, stack.enter_context(open_output(multimer_report)))
            for destination, tables in (
                self._files_per_query(batches, output, writer.name) if per_query else [(output, batches)]
            ):
                refuse_overwriting(destination, hits.input_paths)
                with open_output(destination) as stream:
                    writer.begin(stream, hits.overview)
                    for table in tables:
                        with StageTimer(self.report).timing("output"):
                            writer.write(table, stream)
                    writer.end(stream)

    def _journal(self, output: PathName | BinaryIO) -> contextlib.AbstractContextManager[None]:
        run = self._internal.run
        if not run or not isinstance(output, (str, os.PathLike)) or output == STDOUT or is_device(output):
            raise OptionError("--resume needs a search whose output is a file")
        refuse_overwriting(output, self._internal.input_paths)
        return run.resuming(output)

    def to_pandas(self, columns: Sequence[str] | None = None) -> Any:
        """Run the search into a `DataFrame` with a row per hit. The default columns are the fields of a `Hit`."""
        with self:
            return as_data_frame(self._internal.iter_tables(), columns)

    def to_arrow(self, columns: Sequence[str] | None = None) -> Any:
        """Run the search into a `pyarrow.Table`, with the same columns as `to_pandas`."""
        with self:
            pyarrow = import_optional("pyarrow", "parquet")
            return pyarrow.concat_tables(
                [table.to_arrow(columns or HIT_FIELDS) for table in self._internal.iter_tables()]
            )

    def _files_per_query(
        self, batches: Iterable[Table], folder: PathName | BinaryIO, extension: str
    ) -> Iterator[tuple[PathName | BinaryIO, Iterable[Table]]]:
        """Yield the path of each query's file in the folder, with that query's hits."""
        if not isinstance(folder, (str, os.PathLike)) or folder == STDOUT:
            raise OptionError("--per-query needs a folder as the output")
        with as_output_error(folder):
            Path(folder).mkdir(exist_ok=True)
        names = FileNames()
        for table in (single for batch in batches for single in batch.by_query()):
            yield Path(folder, f"{names.stem_for(table.query_ids[0])}.{extension}"), [table]

    def close(self) -> None:
        """Stop the search."""
        self._internal.close()
        self._results = iter(())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
