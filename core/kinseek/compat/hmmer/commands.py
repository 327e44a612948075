"""These commands take the command lines of hmmsearch, hmmscan and hmmpress."""

from collections.abc import Callable
from typing import Any

import click

from kinseek.compat.hmmer import flags
from kinseek.console.framework import PATH, Command, print_lines

_ARGUMENTS = "kinseek.hmmer.arguments"


class _HmmerCommand(Command):
    quiet_flags = ("--quiet",)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Take an unambiguous start of a flag for the flag, as HMMER does, and refuse the others by name."""
        ctx.meta[_ARGUMENTS] = list(args)
        known = [flag for parameter in self.get_params(ctx) for flag in parameter.opts]

        def completed(word: str) -> str:
            start, sign, value = word.partition("=")
            meant = [flag for flag in known if flag.startswith(start)]
            return f"{meant[0]}{sign}{value}" if start.startswith("--") and len(meant) == 1 else word

        try:
            return super().parse_args(ctx, list(map(completed, args)))
        except click.NoSuchOption as error:
            raise click.UsageError(f"kinseek lacks the flag {error.option_name} of {self.name}") from None

    def format_usage(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write("".join(f"{line}\n" for line in flags.banner(self.name or "")))
        super().format_usage(ctx, formatter)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        click.Command.format_options(self, ctx, formatter)

    def invoke(self, ctx: click.Context) -> Any:
        # HMMER writes nothing to stderr unless it fails.
        ctx.params["quiet"] = not ctx.params.get("verbose")
        return super().invoke(ctx)


def _with_flags(function: Callable[..., None]) -> Callable[..., None]:
    for flag in reversed(flags.flags_of(function.__name__)):
        is_switch = flag.type is None
        add = click.option(
            flag.flag, flag.name, type=flag.type, is_flag=is_switch or None, default=None, help=flag.help
        )
        function = add(function)
    return function


def _search(program: str, profiles: str, proteins: str, values: dict[str, Any]) -> None:
    from kinseek.compat.hmmer.job import Job, run

    given = {name: value for name, value in values.items() if value is not None and value is not False}
    flags.check_combination(given)
    run(Job(program, profiles, proteins, given, click.get_current_context().meta[_ARGUMENTS]))


@click.command(cls=_HmmerCommand)
@_with_flags
@click.argument("profiles", type=PATH, metavar="HMMFILE")
@click.argument("proteins", type=PATH, metavar="SEQDB")
def hmmsearch(profiles: str, proteins: str, **values: Any) -> None:
    """Run a command line of HMMER's hmmsearch: report each profile's proteins.

    \b
    Example:
      kinseek hmmsearch --cut_ga --cpu 8 --domtblout domains.txt -o /dev/null Pfam-A.hmm proteins.faa
    """
    _search("hmmsearch", profiles, proteins, values)


@click.command(cls=_HmmerCommand)
@_with_flags
@click.argument("profiles", type=PATH, metavar="HMMDB")
@click.argument("proteins", type=PATH, metavar="SEQFILE")
def hmmscan(profiles: str, proteins: str, **values: Any) -> None:
    """Run a command line of HMMER's hmmscan: report each protein's profiles.

    \b
    Example:
      kinseek hmmscan --cut_ga --tblout families.txt Pfam-A.hmm proteins.faa
    """
    _search("hmmscan", profiles, proteins, values)


@click.command(cls=_HmmerCommand)
@click.option("-f", "force", is_flag=True, help="Replace the files of an earlier pressing.")
@click.argument("profiles", type=PATH, metavar="HMMFILE")
def hmmpress(profiles: str, force: bool) -> None:
    """Write HMMER's four pressed files beside a file of profiles, and kinseek's form of it.

    \b
    Example:
      kinseek hmmpress Pfam-A.hmm
    """
    from kinseek.compat.hmmer.pressing import press

    print_lines(press(profiles, force))


COMMANDS = (hmmsearch, hmmscan, hmmpress)
