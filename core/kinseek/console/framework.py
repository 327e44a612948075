"""All commands share these parts: flags that are made from declared options, messages, and the progress bar."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import click

from kinseek.base.allocator import share_freed_memory
from kinseek.console.messages import show_messages

if TYPE_CHECKING:
    from kinseek import Labels, Report, Results
    from kinseek.plugin import Option

PATH = click.Path(readable=False)
"""This type only serves shell completion, as kinseek checks paths itself."""
OptionChooser: TypeAlias = Callable[[Any], Iterable["Option"]]
"""This picks a command's options from the module `config.option_sets`, which it is given."""
Function = TypeVar("Function", bound=Callable[..., Any])

CONTEXT_SETTINGS: dict[str, Any] = {"help_option_names": ["-h", "--help"], "max_content_width": 110}
_SECTIONS = {
    "Input": "env templates taxdump taxon_map append columns invert",
    "Clustering": "linear single_step update hits",
    "Taxonomy": "",
    "Scoring": "",
    "Prefilter": "",
    "Alignment": "",
    "Rescoring": "",
    "Domains": "",
    "Filters": "",
    "Iteration": "",
    "Diversity": "",
    "Multimers": "multimer_report",
    "Output": "output format per_query representatives members alignments profiles leaks store report html "
    "tophit_report tophit_aln",
    "Hardware": "resume mpi server token",
    "General": "",
}
"""These are the headings of `--help` in order, each with the flags that only the command line has."""


def _section_by_name() -> dict[str, str]:
    """Return the heading for each option. A plugin's options stand beside the option that chooses the plugin."""
    from kinseek.config.registry import KINDS, installed
    from kinseek.config.settings import DECLARATIONS

    sections = {name: title for title, names in _SECTIONS.items() for name in names.split()}
    sections |= {name: declaration.section for name, declaration in DECLARATIONS.items()}
    return sections | {option.name: sections[kind.kind] for kind in KINDS for option in installed().options(kind)}


class Command(click.Command):
    """This command adds the flags of its declared options only when it is used, as finding them loads the plugins."""

    quiet_flags: Sequence[str] = ("-q", "--quiet")

    def __init__(self, *args: Any, declared: OptionChooser = lambda _: (), **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.ignore_unknown_options = self.context_settings.get("ignore_unknown_options", False)
        self._declared: OptionChooser | None = declared

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        if self._declared:
            show_messages("stderr")
            from kinseek.config import option_sets

            self.params += [
                *map(_flag, self._declared(option_sets)),
                *([] if self.ignore_unknown_options else _verbosity_flags(self.quiet_flags)),
            ]
            self._declared = None
        return super().get_params(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in _SECTIONS}
        section_of = _section_by_name()
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections[section_of.get(parameter.name or "", "General")].append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)

    def invoke(self, ctx: click.Context) -> Any:
        verbose, quiet = ctx.params.pop("verbose", False), ctx.params.pop("quiet", False)
        logging.getLogger("kinseek").setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
        share_freed_memory()
        # The reader of a pipe has what it wanted, as with `| head`.
        with contextlib.suppress(BrokenPipeError):
            return super().invoke(ctx)
        sys.stdout = sys.stderr  # Nothing may try to flush the closed pipe.


def _flag(option: "Option") -> click.Option:
    if option.is_switch:
        return click.Option([*option.flags, option.name], is_flag=True, default=None, help=option.help)
    shown = int(option.default) if isinstance(option.default, bool) else option.default
    text = option.help if shown is None else f"{option.help}  [default: {shown}]"
    metavar = (
        "0|1"
        if option.type is bool
        else "|".join(map(str, option.choices or ()))
        if 0 < len(option.choices or ()) < 7
        else None
    )
    return click.Option(
        [*option.flags, option.name],
        type=option.type,
        default=None,
        metavar=metavar,
        help=text,
        shell_complete=partial(_completions, option),
    )


def _completions(option: "Option", _: click.Context, __: click.Parameter, start: str) -> list[str]:
    from kinseek.config.registry import KINDS, installed

    names = [plugin.name for kind in KINDS if kind.kind == option.name for plugin in installed().all(kind)]
    return [word for word in map(str, option.choices or names) if word.startswith(start)]


def _verbosity_flags(quiet_flags: Sequence[str]) -> list[click.Option]:
    return [
        click.Option(["-v", "--verbose"], is_flag=True, help="Also print the survivors and the time of each stage."),
        click.Option(quiet_flags, is_flag=True, help="Print only warnings and errors."),
    ]


@contextlib.contextmanager
def progress(results: "Results | Labels", output: str) -> Iterator[None]:
    """Show the progress of a search during the `with` block."""
    from kinseek.api.internals import internal_of
    from kinseek.base.progress import progress_bar

    hits = internal_of(results)
    total = hits.run.queries.expected_residues if hits.run else lambda: None
    with progress_bar("searching", " residues", total, output) as advance:
        hits.on_table_done = lambda table: advance(int(table.query.encoded.offsets[-1]))
        yield


def with_defaults(options: Iterable["Option"], defaults: Mapping[str, Any], helps: Mapping[str, str]) -> list["Option"]:
    """Return the options with the defaults and the help that they have in one command."""
    from dataclasses import replace

    return [
        replace(each, default=defaults.get(each.name, each.default), help=helps.get(each.name, each.help))
        for each in options
    ]


def check_output_format(format: str, options: Mapping[str, Any]) -> None:
    """Refuse an unknown format, option or column before the search starts."""
    from kinseek.config.choosing import choose_output
    from kinseek.engine.hits.table import check_columns

    check_columns(choose_output(format, options).needed_columns())


def print_lines(lines: Iterable[str]) -> None:
    from kinseek.base.output_files import STDOUT, open_output

    with open_output(STDOUT) as stream:
        stream.write("".join(f"{line}\n" for line in lines).encode())


def output_option(what: str) -> Callable[[Function], Function]:
    return click.option(
        "-o", "--output", type=PATH, default="-", metavar="FILE", help=f"Where {what}.  [default: stdout]"
    )


def with_mpi_flag(command: Callable[..., None]) -> Callable[..., None]:
    """Add --mpi to a command. Rank 0 then runs the command, with the other ranks as its workers."""

    @click.option("--mpi", is_flag=True, help="Under mpirun: all ranks but the first do the searching.")
    @wraps(command)
    def run(*, mpi: bool = False, **arguments: Any) -> None:
        if not mpi:
            return command(**arguments)
        if arguments.get("scheduler"):
            raise click.UsageError("--mpi and --scheduler cannot be combined")
        from kinseek.execution.executors import mpi_executor

        with mpi_executor() as executor:
            if executor:
                command(**arguments | {"scheduler": executor})

    return run


def log_stages(report: "Report") -> None:
    log = logging.getLogger("kinseek")
    log.debug("survivors: %s", ", ".join(f"{stage} {count:,}" for stage, count in report.survivors.items()))
    log.debug(
        "seconds, summed over batches: %s", ", ".join(f"{stage} {time:.2f}" for stage, time in report.seconds.items())
    )
