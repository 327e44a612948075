"""This is the group of all commands. Each imports what it needs only when it runs, which keeps `--help` quick."""

import click

import kinseek
from kinseek.cli import databases, searching, workflows
from kinseek.compat import launchers
from kinseek.compat.diamond.commands import diamond
from kinseek.compat.hmmer import commands as hmmer
from kinseek.compat.mmseqs import easy
from kinseek.console.framework import CONTEXT_SETTINGS, Command, print_lines


@click.group(context_settings=CONTEXT_SETTINGS)
@click.version_option(kinseek.__version__, prog_name="kinseek")
def cli() -> None:
    """Find relatives of biological sequences.

    \b
    Example:
      kinseek search queries.fasta targets.fasta -o hits.m8
    """


_IMITATIONS = (*easy.COMMANDS.values(), diamond, *hmmer.COMMANDS, launchers.shim)
for command in (*searching.COMMANDS, *databases.COMMANDS, *workflows.COMMANDS, *_IMITATIONS):
    cli.add_command(command)


@cli.command(cls=Command)
def plugins() -> None:
    """List the installed plugins, and name any that are broken.

    \b
    Example:
      kinseek plugins
    """
    from kinseek.config.registry import KINDS, installed

    registry = installed()
    print_lines(
        f"{kind.kind:<13} {plugin.name:<10} {registry.packages[plugin]:<10} {plugin.caption()}"
        for kind in KINDS
        for plugin in registry.all(kind)
    )


@cli.command("compile", cls=Command)
@click.argument("jobs", nargs=-1, type=click.Choice(["proteins", "profiles", "dna", "structures", "clusters"]))
def compile_ahead(jobs: tuple[str, ...]) -> None:
    """Compile the kernels now, and not in the first search: for all kinds of job, or for the named ones.

    \b
    Example, for a container's image or a cluster's shared folder:
      KINSEEK_CACHE_DIR=/opt/kinseek-cache kinseek compile
    """
    from kinseek.base.report import log
    from kinseek.workflows.compiling import JOBS, compile_kernels

    log.info("the kernels are in %s", compile_kernels(jobs or JOBS))


@cli.command(cls=Command)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print a script for completion in the shell.

    \b
    Example, for ~/.bashrc:
      eval "$(kinseek completion bash)"
    """
    from click.shell_completion import get_completion_class

    completer = get_completion_class(shell)
    assert completer is not None
    print_lines([completer(cli, {}, "kinseek", "_KINSEEK_COMPLETE").source()])
