"""These functions hand tables of hits to an output plugin."""

import os
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

from kinseek.api.formatting import BatchFormatter
from kinseek.api.hit_sources import SearchFacts
from kinseek.base.errors import OptionError
from kinseek.base.output_files import STDOUT, FileNames, PathName, as_output_error, open_output, refuse_overwriting
from kinseek.base.report import StageTimer
from kinseek.config.choosing import choose_output
from kinseek.engine.hits.table import ASSIGNMENT_COLUMNS, OTHER_SPELLINGS, TAXON_COLUMNS, Table, check_columns
from kinseek.execution.run import SearchRun
from kinseek.plugin import Output, Overview
from kinseek.store.taxonomy.tree import require_taxonomy

_TEXT_SHARE = 0.2
"""This share of a batch's memory may hold text that waits to be written."""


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
    pipeline = run.runner.pipeline if run else None
    formatter = BatchFormatter(writer, pipeline.context.workers if pipeline else None, timer)
    for destination, some in _files_per_query(tables, output, writer.name) if per_query else [(output, tables)]:
        refuse_overwriting(destination, search.input_paths)
        with open_output(destination, pipeline.context.workers.threads if pipeline else 1) as stream:
            writer.begin(stream, search.overview)
            if run:
                # Each query's own file begins only when its turn comes.
                most_bytes = 0 if per_query else int(_TEXT_SHARE * run.runner.pipeline.batch_sizes.bytes)
                run.finish_table = partial(formatter.prepare, most_bytes)
            for table in some:
                formatter.write(table, stream)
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
