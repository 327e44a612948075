"""`Results` runs a search as it is read, and writes the hits in any output format."""

import contextlib
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from typing import IO, Any, BinaryIO, Unpack

from kinseek.api.hit_sources import SearchFacts, reading
from kinseek.api.hits import (
    SHOWN_COLUMNS,
    QueryResult,
    as_arrow_table,
    as_data_frame,
    column_list,
    columns_of,
    query_results,
)
from kinseek.api.keywords import OutputOptions
from kinseek.api.result_lists import ResultList
from kinseek.api.running_job import RunningJob
from kinseek.api.signatures import with_options_in_signature
from kinseek.api.writing import checked_output, write_tables
from kinseek.base.errors import OptionError
from kinseek.base.output_files import STDOUT, PathName, check_outputs, is_device, open_output, refuse_overwriting
from kinseek.base.report import Report, StageTimer
from kinseek.config.option_sets import output_options
from kinseek.engine.hits import display
from kinseek.engine.hits.table import Table
from kinseek.execution.run import SearchRun
from kinseek.plugin import Output, Overview, Workers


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
    ahead: list[Table] = field(default_factory=list)
    """A notebook has looked at these tables before the reading started."""

    @property
    def facts(self) -> SearchFacts:
        return SearchFacts(self.overview, self.input_paths)

    def report_progress(self, progress: Callable[[int, int | None], object]) -> None:
        """Have `progress` called after each batch, with the number of queries done, and that of all if it is known."""
        done, total = 0, self.run.queries.expected_records() if self.run and self.run.part is None else None

        def on_table_done(table: Table) -> None:
            nonlocal done
            done += len(table.query.encoded)
            progress(done, total)

        self.on_table_done = on_table_done

    def tables_with(self, columns: str | Sequence[str] | None) -> Iterator[Table]:
        """Do as `iter_tables`, but let the search's threads compute these columns."""

        def compute_columns(workers: Workers, table: Table) -> int:
            with reading(table):
                table.compute_plugin_columns(column_list(columns), workers)
                columns_of(table, column_list(columns))
            return 0  # The reader keeps all tables anyway.

        if self.run:
            self.run.finish_table = partial(compute_columns, self.run.runner.pipeline.context.workers)
        return self.iter_tables()

    def iter_tables(self) -> Iterator[Table]:
        """Run the search, and yield the hits of each batch of queries. This works only once."""
        for table in chain(self.ahead, self.tables):
            yield table
            self.on_table_done(table)

    def close(self) -> None:
        """Stop the search."""
        self.tables.close()


def _with_report(tables: Iterable[Table], report: BinaryIO) -> Iterator[Table]:
    from kinseek.engine.multimer.assignment import report_lines

    for table in tables:
        with reading(table):
            lines = report_lines(table)
        report.write(lines)
        yield table


class Results(RunningJob[QueryResult]):
    """This is a running search, with a `QueryResult` for each query, in order.

    Iterate over it once, `write` it, or `collect` it.
    """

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
        results = (result for table in stream.iter_tables() for result in query_results(table, stream.facts))
        super().__init__(results, stream.close)

    @with_options_in_signature(output_options())
    def write(
        self,
        output: PathName | IO[Any],
        *,
        format: str | Output | type[Output] = "tab",
        per_query: bool = False,
        resume: bool = False,
        multimer_report: PathName | IO[Any] | None = None,
        **options: Unpack[OutputOptions],
    ) -> None:
        """Run the search into an open file, stdout for `-`, or a path, which appears only once it is whole.

        With `per_query`, `output` is a folder, which gets a file for each query, named after it. With `resume`,
        finished batches are kept beside the output, and the same call goes on from them after a kill.
        `multimer_report` gets a line for each assignment of a search with `multimer`.
        """
        hits = self._internal
        writer = checked_output(format, options, hits.overview)
        with (
            self._whole(),
            self._journal(output) if resume else contextlib.nullcontext(),
            contextlib.ExitStack() as stack,
        ):
            batches = hits.iter_tables()
            if multimer_report is not None:
                if not hits.overview.multimer:
                    raise OptionError("--multimer-report needs --multimer")
                check_outputs([None if per_query else output, multimer_report], hits.input_paths)
                batches = _with_report(batches, stack.enter_context(open_output(multimer_report)))
            timer = StageTimer(self.report)
            write_tables(batches, hits.facts, output, writer, {}, per_query=per_query, timer=timer, run=hits.run)

    def _journal(self, output: PathName | IO[Any]) -> contextlib.AbstractContextManager[None]:
        run = self._internal.run
        if not run or not isinstance(output, (str, os.PathLike)) or output == STDOUT or is_device(output):
            raise OptionError("--resume needs a search whose output is a file")
        if self._internal.ahead:
            raise OptionError("`resume` needs results that have not been shown yet")
        refuse_overwriting(output, self._internal.input_paths)
        return run.resuming(output)

    def collect(self) -> ResultList:
        """Run the search, and keep its results, to filter, sort, write or pickle them."""
        with self:
            return ResultList(self, self.report)

    def to_pandas(self, columns: str | Sequence[str] | None = None) -> Any:
        """Run the search into a `DataFrame` with a row per hit. The default columns are the fields of a `Hit`."""
        columns = columns or self._default_columns()
        with self._whole():
            return as_data_frame(self._internal.tables_with(columns), columns)

    def to_arrow(self, columns: str | Sequence[str] | None = None) -> Any:
        """Run the search into a `pyarrow.Table`, with the same columns as `to_pandas`."""
        columns = columns or self._default_columns()
        with self._whole():
            return as_arrow_table(self._internal.tables_with(columns), columns)

    def _default_columns(self) -> Sequence[str] | None:
        overview = self._internal.overview
        return overview.domain_columns() if overview.domains else None

    def _repr_html_(self) -> str | None:
        """Show the first batch, which stays to be read."""
        stream = self._internal
        if self._is_started:
            return None
        try:
            stream.ahead += islice(stream.tables, 1 - len(stream.ahead))
        except BaseException:
            self.close()  # Otherwise the failed search would look empty.
            raise
        first = ResultList(result for table in stream.ahead for result in query_results(table, stream.facts))
        return display.html_table(f"The first {len(first)} queries", ["query", *SHOWN_COLUMNS], first.hits, getattr)
