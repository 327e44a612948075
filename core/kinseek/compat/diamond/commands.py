"""These commands take DIAMOND's command lines."""

import sys
from typing import Any

import click

import kinseek
from kinseek.compat.diamond import flags
from kinseek.compat.diamond.flags import DiamondCommand

RELEASE = "2.2.0"
"""This release is imitated. Clients take the first such number in the help, or the third word of the version."""
_OWN_NAME = f"(kinseek {kinseek.__version__})"
_VERSION = f"diamond version {RELEASE} {_OWN_NAME}"


@click.group()
@click.version_option(kinseek.__version__, message=_VERSION)
def diamond() -> None:
    """Run a command line of DIAMOND.

    A flag that only tunes DIAMOND's internals is ignored, and one that kinseek lacks is refused.

    \b
    Example:
      kinseek diamond blastp -q queries.fasta -d targets -o hits.m8 --sensitive
    """


@diamond.command()
def version() -> None:
    """Name the release of DIAMOND that is imitated, and kinseek's own.

    \b
    Example:
      kinseek diamond version
    """
    click.echo(_VERSION)


@diamond.command("help")
@click.pass_context
def show_help(context: click.Context) -> None:
    """List the commands, after the release of DIAMOND that is imitated.

    \b
    Example:
      kinseek diamond help
    """
    assert context.parent
    click.echo(f"diamond v{RELEASE} {_OWN_NAME}\n\n{context.parent.get_help()}")


@diamond.command(cls=DiamondCommand)
@flags.MAKEDB
def makedb(db: str, no_auto_append: bool, **arguments: Any) -> None:
    """Build a database in DIAMOND's format, and kinseek's copy of it.

    \b
    Example:
      kinseek diamond makedb --in targets.fasta -d targets
    """
    from kinseek.compat.diamond.making import make_database

    make_database(db if no_auto_append else db.removesuffix(".dmnd") + ".dmnd", **arguments)


@diamond.command(cls=DiamondCommand)
@flags.GENERAL
def dbinfo(db: str, no_auto_append: bool, **_: Any) -> None:
    """Count a database's sequences and residues.

    \b
    Example:
      kinseek diamond dbinfo -d targets
    """
    from kinseek.compat.diamond import databases

    databases.print_facts(databases.path_of(db, no_auto_append))


@diamond.command(cls=DiamondCommand)
@flags.GENERAL
@flags.OUT
@click.option("--seq", metavar="N...", help="The numbers of the sequences, from 1.  [default: all]")
def getseq(db: str, out: str, seq: str | None, no_auto_append: bool, **_: Any) -> None:
    """Write a database's sequences as FASTA.

    \b
    Example:
      kinseek diamond getseq -d targets --seq 1 2
    """
    from kinseek.compat.diamond import databases

    if wrong := [word for word in (seq or "").split() if not (word.isdecimal() and int(word))]:
        raise click.UsageError(f"--seq has {wrong[0]!r}, but must be numbers from 1 on")
    databases.write_fasta(databases.path_of(db, no_auto_append), out, set(map(int, (seq or "").split())))


@diamond.command(cls=DiamondCommand)
@flags.SEARCH
def blastp(**arguments: Any) -> None:
    """Search proteins against proteins.

    \b
    Example:
      kinseek diamond blastp -q queries.fasta -d targets -k 5 --outfmt 6 qseqid sseqid pident evalue
    """
    _search("blastp", arguments)


@diamond.command(cls=DiamondCommand)
@flags.SEARCH
def blastx(**arguments: Any) -> None:
    """Search translated DNA against proteins.

    \b
    Example:
      kinseek diamond blastx -q reads.fastq.gz -d targets -o hits.m8 --top 10
    """
    _search("blastx", arguments)


def _search(program: str, arguments: dict[str, Any]) -> None:
    from kinseek.compat.diamond.job import Job, run

    words = sys.argv[sys.argv.index(program) :] if program in sys.argv else [program]
    run(Job(program=program, release=RELEASE, words=words, **arguments))
