"""These functions hand tables of hits to an output plugin."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from kinseek.api.hit_sources import SearchFacts, reading
from kinseek.base.buffers import KeptWrites, write_buffer
from kinseek.base.errors import OptionError
from kinseek.base.output_files import STDOUT, FileNames, PathName, as_output_error, open_output, refuse_overwriting
from kinseek.base.report import StageTimer
from kinseek.config.choosing import choose_output
from kinseek.engine.hits.table import ASSIGNMENT_COLUMNS, OTHER_SPELLINGS, TAXON_COLUMNS, Table, check_columns
from kinseek.execution.run import SearchRun
from kinseek.plugin import Output, Overview, Workers
from kinseek.store.taxonomy.tree import require_taxonomy


def checked_output(format: str | Output | type[Output], options: Mapping[str, Any], overview: Overview) -> Output:
    """Return the output plugin, after checking that the search can fill its columns."""
    if isinstance(columns := options.get("format_output"), (list, tuple)):
        options = {**options, "format_output": ",".join(map(str, columns))}
    writer = choose_output(format, options)
    needed = [name for name in writer.needed_columns() if name not in overview.extra_columns]
    check_columns(needed, (overview.query_fields, overview.target_fields))
    if TAXON_COLUMNS.keys() & set(needed):
        require_taxonomy("the target", overview.has_taxonomy)
    if not overview.multimer and (stray := {*ASSIGNMENT_COLUMNS, *OTHER_SPELLINGS} & set(needed)):
        raise OptionError(f"the column {min(stray)} needs --multimer")
    return writer


def write_tables(
    tables: Iterable[Table],
    search: SearchFacts,
    output: PathName | IO[Any],
    format: str | Output | type[Output],
    options: Mapping[str, Any],
    *,
    per_query: bool = False,
    timer: StageTimer | None = None,
    run: SearchRun | None = None,
) -> None:
    """Write the tables to one output, or with `per_query` to a file for each query in that folder.

    If they come from a `run`, its threads do most of the work.
    """
    writer, timer = checked_output(format, options, search.overview), timer or StageTimer()
    formatted: dict[Table, list[memoryview]] = {}

    def compute_columns(table: Table, workers: Workers) -> None:
        with timer.timing("output"), reading(table):
            table.compute_plugin_columns(writer.needed_columns(), workers)

    def format_table(table: Table, workers: Workers) -> None:
        own = replace(table, values=dict(table.values))  # Its columns are freed as soon as they are written.
        compute_columns(own, workers)
        with timer.timing("output"), reading(table), KeptWrites() as kept:
            writer.write(own, cast(BinaryIO, kept))
        formatted[table] = kept.parts

    threads = run.runner.pipeline.context.workers.threads if run else 1
    for destination, some in _files_per_query(tables, output, writer.name) if per_query else [(output, tables)]:
        refuse_overwriting(destination, search.input_paths)
        with open_output(destination, threads) as stream:
            writer.begin(stream, search.overview)
            if run:
                run.finish_table = format_table if writer.is_stateless and not per_query else compute_columns
            for table in some:
                with timer.timing("output"), reading(table):
                    if table not in formatted:
                        writer.write(table, stream)
                    for part in formatted.pop(table, ()):
                        write_buffer(stream, part)
            writer.end(stream)


def _files_per_query(
    batches: Iterable[Table], folder: PathName | IO[Any], extension: str
) -> Iterator[tuple[PathName | IO[Any], Iterable[Table]]]:
    """Yield the path of each query's file in the folder, with that query's hits."""
    if not isinstance(folder, (str, os.PathLike)) or folder == STDOUT:
        raise OptionError("--per-query needs a folder as the output")
    with as_output_error(folder):
        Path(folder).mkdir(exist_ok=True)
    names = FileNames()
    for table in (single for batch in batches for single in batch.by_query()):
        yield Path(folder, f"{names.stem_for(table.query_ids[0])}.{extension}"), [table]
