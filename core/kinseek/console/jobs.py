"""The jobs of several command lines: each checks its outputs, runs with a progress bar, and writes its files."""

from collections.abc import Callable, Sequence
from typing import Any

import kinseek
from kinseek.base.errors import OptionError
from kinseek.console.framework import check_output_format, log_stages, progress


def write_hits(
    find: Callable[..., "kinseek.Results"],
    query: str | list[str],
    target: str,
    output: str,
    format: str = "tab",
    per_query: bool = False,
    resume: bool = False,
    multimer_report: str | None = None,
    **options: Any,
) -> None:
    """Check the output, start a search with `find`, and write its hits."""
    from kinseek.base.output_files import check_writable
    from kinseek.config import option_sets
    from kinseek.config.choosing import choose_output

    output_options = {option.name: options.pop(option.name, None) for option in option_sets.output_options()}
    check_output_format(format, output_options)
    if not choose_output(format, output_options).filters_rows and options.get("num_iterations") in (None, 1):
        for option in option_sets.row_filter_options():
            if options.get(option.name) is not None:
                raise OptionError(f"{option.flag} applies only with --format a3m or stockholm, or --num-iterations")
    if not per_query:
        check_writable(output)
    if multimer_report:
        check_writable(multimer_report)
    results = find(query, target, **options)
    with progress(results, output):
        results.write(
            output, format=format, per_query=per_query, resume=resume, multimer_report=multimer_report, **output_options
        )
    log_stages(results.report)


def write_clusters(
    inputs: Sequence[str],
    output: str,
    representatives: str | None = None,
    members: str | None = None,
    alignments: str | None = None,
    format: str = "a3m",
    profiles: str | None = None,
    leaks: str | None = None,
    store: bool = False,
    resume: bool = False,
    **options: Any,
) -> None:
    from kinseek.base.output_files import check_outputs, is_device

    check_outputs([output, representatives, members, alignments, profiles, leaks], [*inputs, options.get("hits") or ""])
    check_output_format(format, {})
    if options.get("multimer") and (alignments or profiles or leaks or store):
        raise OptionError("--alignments, --profiles, --leaks and --store do not apply with --multimer")
    if store:
        _check_storable(inputs)
    if not inputs and (representatives or members or alignments or profiles or leaks):
        raise OptionError("sequences can be written only if INPUT is given")
    if resume and (output == "-" or is_device(output)):
        raise OptionError("--resume needs an output that is a file")
    with kinseek.cluster(list(inputs) or None, resume=output if resume else None, **options) as clusters:
        clusters.write(output, representatives=representatives, members=members)
        if alignments:
            clusters.alignments().write(alignments, format=format)
        if profiles:
            kinseek.Database.create(profiles, clusters.profiles(), threads=options.get("threads"))
        if leaks:
            clusters.leaks().write(leaks)
        if store:
            clusters.store()
    log_stages(clusters.report)


def write_labels(query: str | list[str], database: str, output: str, **options: Any) -> None:
    from kinseek.base.output_files import check_outputs

    files = {name: options.pop(name, None) for name in ("report", "html", "tophit_report", "tophit_aln")}
    columns = options.pop("format_output", None)
    check_outputs([output, *files.values()], [])
    labels = kinseek.classify(query, database, **options)
    with progress(labels, output):
        labels.write(output, format_output=columns, **files)
    log_stages(labels.report)


def _check_storable(inputs: Sequence[str]) -> None:
    """Refuse, before any work, an input in which clusters cannot be stored."""
    from kinseek.api.database import is_dmnd
    from kinseek.base.output_files import check_writable
    from kinseek.io.formats import is_database
    from kinseek.store.database_file import refuse_diamonds_own

    if len(inputs) == 1 and is_dmnd(inputs[0]):
        refuse_diamonds_own(inputs[0])
    elif len(inputs) != 1 or not is_database(inputs[0]):
        raise OptionError("--store needs a database as the input; make one with `kinseek createdb`")
    check_writable(inputs[0])
