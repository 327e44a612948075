"""The commands. Each imports what it needs when it runs, which keeps `--help` quick."""

import logging
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

import kinseek
from kinseek.cli.framework import Command, progress

if TYPE_CHECKING:
    from kinseek.plugin import Option

_PATH = click.Path(readable=False)
"""Only for completion: kinseek checks paths itself."""


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(kinseek.__version__, prog_name="kinseek")
def cli() -> None:
    """Find relatives of biological sequences.

    \b
    Example:
      kinseek search queries.fasta targets.fasta -o hits.m8
    """


def _search_options() -> Iterable["Option"]:
    from kinseek.options import SEARCH_OPTIONS
    from kinseek.registry import KINDS, installed

    return [*SEARCH_OPTIONS, *installed().options(*KINDS)]


def _search_arguments(function: Callable[..., None]) -> Callable[..., None]:
    parameters = (
        click.option("--per-query", is_flag=True, help="Write a file for each query, into the folder that -o names."),
        click.option("--format", default="tab", help="The output format; see `kinseek plugins`.  [default: tab]"),
        click.option(
            "-o", "--output", type=_PATH, default="-", metavar="FILE", help="Where the hits go.  [default: stdout]"
        ),
        click.argument("target", type=_PATH),
        click.argument("query", type=_PATH),
    )
    for add in parameters:
        function = add(function)
    return function


@cli.command(cls=Command, declared=_search_options)
@_search_arguments
def search(query: str | list[str], target: str, output: str, format: str, per_query: bool, **options: Any) -> None:
    """Search queries against targets.

    QUERY and TARGET are each a file, a folder, a database, or - for stdin.

    \b
    Examples:
      kinseek search queries.fasta targets.fasta -o hits.m8
      kinseek search queries.fasta targets.h5 -e 1e-5 -c 0.8 --format-output query,target,evalue,cigar
    """
    from kinseek.engine.results import choose_output
    from kinseek.io.atomic import check_writable
    from kinseek.plugin import Output
    from kinseek.registry import installed

    output_options = {option.name: options.pop(option.name) for option in installed().options(Output)}
    choose_output(format, output_options)
    if not per_query:
        check_writable(output)
    results = kinseek.search(query, target, **options)
    with progress(results, output):
        results.write(output, format=format, per_query=per_query, **output_options)
    log, report = logging.getLogger("kinseek"), results.report
    log.debug("survivors: %s", ", ".join(f"{stage} {count:,}" for stage, count in report.survivors.items()))
    log.debug(
        "seconds, summed over batches: %s", ", ".join(f"{stage} {time:.2f}" for stage, time in report.seconds.items())
    )


@cli.command("map", cls=Command, declared=lambda: (option for option in _search_options() if option.name != "preset"))
@_search_arguments
def map_(**arguments: Any) -> None:
    """Search for near-identical sequences: `search --preset map`.

    \b
    Example:
      kinseek map reads.fastq.gz genome.fasta --format sam -o reads.sam
    """
    click.get_current_context().invoke(search.callback or search, preset="map", **arguments)


@cli.command(
    "easy-search", cls=Command, context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]}
)
@click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar="QUERY... TARGET OUTPUT TMP [FLAGS]")
@click.pass_context
def easy_search(context: click.Context, /, words: tuple[str, ...]) -> None:
    """Search with the arguments of MMseqs2's or Foldseek's easy-search.

    TMP is not used. A flag that only tunes their internals gets a notice, and one that kinseek lacks is refused.

    \b
    Example:
      kinseek easy-search queries.fasta targets.fasta hits.m8 tmp -s 7.5 --format-mode 4
    """
    from kinseek.cli.easy_search import SAME, translate

    if words == ("-h",):
        return _print([context.get_help()])
    queries, target, output, given, notices = translate(words)
    log = logging.getLogger("kinseek")
    log.setLevel((logging.ERROR, logging.ERROR, logging.WARNING, logging.INFO)[given.pop("verbosity", 3)])
    for notice in notices:
        log.warning("%s", notice)
    flags = {parameter.name: parameter for parameter in search.get_params(context)}
    options = {option.name: None for option in _search_options()} | {"format": "tab", "per_query": False}
    options |= {
        name: flags[name].type(value, flags[name], context) if name in SAME.values() else value
        for name, value in given.items()
    }
    context.invoke(search.callback or search, query=queries, target=target, output=output, **options)


def _create_options() -> Iterable["Option"]:
    from kinseek.choosing import creation_options
    from kinseek.options import CREATE_OPTIONS

    return [*CREATE_OPTIONS, *creation_options()]


def _files_by_track(words: Iterable[str], default: str = "") -> dict[str, str]:
    files = {}
    for word in words:
        name, _, path = word.partition("=")
        if name in files or not (path or default):
            raise click.UsageError(f"--track is {word!r}, but must be NAME=FILE, once for each name")
        files[name] = path or default
    return files


@cli.command(cls=Command, declared=_create_options)
@click.argument("inputs", type=_PATH, nargs=-1, metavar="INPUT...")
@click.option("--track", multiple=True, metavar="NAME=FASTA", help="Ready-made strings of a track, in place of INPUT.")
@click.option("-o", "--output", type=_PATH, required=True, metavar="DB.h5", help="The database to write.")
def createdb(inputs: tuple[str, ...], track: tuple[str, ...], output: str, **options: Any) -> None:
    """Encode and mask targets once, into a database file.

    \b
    Examples:
      kinseek createdb targets.fasta.gz -o targets.h5
      kinseek createdb proteomes/ extra.faa -o all.h5
      kinseek createdb --track 3di=predicted.fasta --track aa=proteins.fasta -o structures.h5
    """
    kinseek.Database.create(output, inputs, tracks=_files_by_track(track), **options)


def _profile_options() -> Iterable["Option"]:
    from kinseek.options import MATCH_OPTIONS
    from kinseek.plugin import Output
    from kinseek.registry import installed

    return [*MATCH_OPTIONS, *(option for option in _search_options() if option not in installed().options(Output))]


@cli.command(cls=Command, declared=_profile_options)
@click.argument("inputs", type=_PATH, nargs=-1, required=True, metavar="MSA...")
@click.option("-o", "--output", type=_PATH, required=True, metavar="PROFILES.h5", help="The database to write.")
@click.option(
    "--search", "target", metavar="TARGET", help="Take the inputs as queries, and make profiles from their hits here."
)
def profile(inputs: tuple[str, ...], output: str, target: str | None, **options: Any) -> None:
    """Make a database of profiles, to search with or against.

    MSA is Stockholm, A3M, aligned FASTA or HH-suite's HHM. The options of `search` apply with --search.

    \b
    Examples:
      kinseek profile Pfam-A.seed.gz --match-mode 1 -o pfam.h5
      kinseek profile queries.fasta --search uniref.h5 --num-iterations 2 -o profiles.h5
    """
    from kinseek.io.atomic import check_writable, refuse_overwriting

    check_writable(output)
    refuse_overwriting(output, [*inputs, target or ""])
    given = {name: value for name, value in options.items() if value is not None}
    matching = {name: given.pop(name) for name in ("match_mode", "match_ratio") if name in given}
    if stray := sorted(matching if target else given.keys() - {"alphabet", "threads"}):
        raise click.UsageError(
            f"--{stray[0].replace('_', '-')} applies only {'without' if target else 'with'} --search"
        )
    if target:
        limit = {"evalue": given["e_profile"]} if "e_profile" in given else {}
        profiles = (kinseek.Profile.from_result(result, **limit) for result in kinseek.search(inputs, target, **given))
    else:
        profiles = (
            found for path in inputs for found in kinseek.Profile.read(path, alphabet=given.get("alphabet"), **matching)
        )
    kinseek.Database.create(output, profiles, threads=given.get("threads"))


def _index_options() -> Iterable["Option"]:
    from kinseek.options import INDEX_OPTIONS
    from kinseek.plugin import Prefilter
    from kinseek.registry import installed

    return [*INDEX_OPTIONS, *installed().stored_options(Prefilter)]


@cli.command(cls=Command, declared=_index_options)
@click.argument("database", type=_PATH, metavar="DB.h5")
@click.option("--prefilter", default="kmer", help="The prefilter whose index is made.  [default: kmer]")
def createindex(database: str, **options: Any) -> None:
    """Store the k-mer index in a database, so that searches need not build it.

    \b
    Example:
      kinseek createindex targets.h5
    """
    kinseek.Database.open(database).create_index(**options)


@cli.command(cls=Command)
@click.argument("database", type=_PATH, metavar="DB.h5")
@click.option("--verify", is_flag=True, help="Read all of the file and compare its checksums.")
def info(database: str, verify: bool) -> None:
    """Describe a database.

    \b
    Example:
      kinseek info targets.h5 --verify
    """
    opened = kinseek.Database.open(database)
    if verify:
        opened.verify()
    _print(f"{name}: {value}" for name, value in (opened.info() | ({"checksums": "ok"} if verify else {})).items())


def _export_options() -> Iterable["Option"]:
    from kinseek.plugin import Alphabet
    from kinseek.registry import installed

    return installed().stored_options(Alphabet)


@cli.command(cls=Command, declared=_export_options)
@click.argument("database", type=_PATH, metavar="DB.h5")
@click.option("--pssm", is_flag=True, help="Write the scores of profiles, and not their consensus.")
@click.option("--orfs", is_flag=True, help="Write the translated reading frames of nucleotides.")
@click.option(
    "-o", "--output", type=_PATH, default="-", metavar="FILE", help="Where the FASTA goes.  [default: stdout]"
)
@click.option("--track", multiple=True, metavar="NAME[=FILE]", help="Write this track, and not the residues.")
def export(database: str, output: str, track: tuple[str, ...], **options: Any) -> None:
    """Write a database's records as FASTA.

    \b
    Example:
      kinseek export targets.h5 -o targets.fasta.gz
    """
    opened, files = kinseek.Database.open(database), _files_by_track(track, output)
    if len(set(files.values())) < len(files):
        raise click.UsageError("each --track needs a file of its own, as NAME=FILE")
    for name in files or [None]:
        opened.export(files.get(name or "", output), track=name, **options)


@cli.command(cls=Command)
def plugins() -> None:
    """List the installed plugins, and name any that are broken.

    \b
    Example:
      kinseek plugins
    """
    from kinseek.registry import KINDS, installed

    registry = installed()
    _print(
        f"{kind.kind:<10} {plugin.name:<10} {registry.packages[plugin]:<10} {summary}"
        for kind in KINDS
        for plugin in registry.all(kind)
        for summary in (plugin.__doc__ or "").strip().splitlines()[:1] or [""]
    )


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
    _print([completer(cli, {}, "kinseek", "_KINSEEK_COMPLETE").source()])


def _print(lines: Iterable[str]) -> None:
    from kinseek.io.atomic import STDOUT, open_output

    with open_output(STDOUT) as stream:
        stream.write("".join(f"{line}\n" for line in lines).encode())
