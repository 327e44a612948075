"""These commands search, or serve searches."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import kinseek
from kinseek.console.framework import (
    PATH,
    Command,
    output_option,
    with_defaults,
    with_mpi_flag,
)
from kinseek.console.jobs import write_hits

if TYPE_CHECKING:
    from kinseek.plugin import Option


def _hit_output(function: Callable[..., None]) -> Callable[..., None]:
    parameters = (
        click.option("--per-query", is_flag=True, help="Write a file for each query, into the folder that -o names."),
        click.option("--format", default="tab", help="The output format; see `kinseek plugins`.  [default: tab]"),
        output_option("the hits go"),
        click.argument("target", type=PATH),
        click.argument("query", type=PATH),
    )
    for add in parameters:
        function = add(function)
    return function


_RESUME = click.option("--resume", is_flag=True, help="Keep finished batches beside the output, and go on from them.")


@click.command(cls=Command, declared=lambda sets: [*sets.search_options(), *sets.output_options()])
@_hit_output
@_RESUME
@click.option("--multimer-report", type=PATH, metavar="FILE", help="Also write a line for each assignment of chains.")
@click.option("--server", metavar="URL", expose_value=False, help="Ask a running `kinseek serve`, in place of TARGET.")
@with_mpi_flag
def search(**arguments: Any) -> None:
    """Search queries against targets.

    QUERY and TARGET are each a file, a folder, a database, or - for stdin.

    \b
    Examples:
      kinseek search queries.fasta targets.fasta -o hits.m8
      kinseek search queries.fasta targets.h5 -e 1e-5 -c 0.8 --format-output query,target,evalue,cigar
      kinseek search --multimer complex.cif pdb100.h5 -o chains.m8 --multimer-report complexes.tsv
    """
    write_hits(kinseek.search, **arguments)


@click.command(
    "map", cls=Command, declared=lambda sets: [*sets.search_options(without=["preset"]), *sets.output_options()]
)
@_hit_output
@_RESUME
@with_mpi_flag
def map_(**arguments: Any) -> None:
    """Search for near-identical sequences: `search --preset map`.

    \b
    Example:
      kinseek map reads.fastq.gz genome.fasta --format sam -o reads.sam
    """
    write_hits(kinseek.search, preset="map", **arguments)


@click.command(cls=Command, declared=lambda sets: [*sets.rbh_options(), *sets.output_options()])
@_hit_output
@with_mpi_flag
def rbh(**arguments: Any) -> None:
    """Find reciprocal best hits, ties included.

    --comp-bias-corr is 0 and --max-seqs 100 by default.

    \b
    Example:
      kinseek rbh human.faa mouse.faa -o orthologs.m8
    """
    write_hits(kinseek.rbh, **arguments)


def _annotate_options(option_sets: Any) -> Iterable["Option"]:
    helps = {
        "evalue": "Report domains up to this E-value.  [default: --cut_ga if all profiles have cutoffs, or else 0.001]",
        "rescorer": "What scores the domains; none gives kinseek's own scores.  [default: hmmer for HMMER's models]",
        "max_seqs": "Most profiles that are reported for a protein.",
    }
    columns = {"format_output": "The columns, separated by commas.  [default: those in docs/annotate.md]"}
    of_outputs = with_defaults(option_sets.output_options(), {"format_output": None}, columns)
    return [*with_defaults(option_sets.annotate_options(), {}, helps), *of_outputs]


@click.command(cls=Command, declared=_annotate_options)
@click.argument("query", type=PATH, metavar="PROTEINS")
@click.argument("target", type=PATH, metavar="PROFILES")
@output_option("the domains go")
@click.option("--format", default="tsv", help="tsv, gff3, html, or another output of `search`.  [default: tsv]")
@_RESUME
@with_mpi_flag
def annotate(**arguments: Any) -> None:
    """Find the domains of proteins or contigs, with HMMER's own scores and cutoffs.

    PROFILES is a HMMER file, as text or pressed, a folder of them, or a database of `kinseek profile`.
    For HMMER's own flags and tables, use `kinseek hmmsearch` or `kinseek hmmscan`.

    \b
    Examples:
      kinseek annotate proteins.faa pfam.h5 --clans Pfam-A.clans.tsv.gz -o domains.tsv
      kinseek annotate contigs.fna kofam.h5 --thresholds ko_list --format gff3 -o genes.gff3
    """
    write_hits(kinseek.annotate, **arguments)


def _without_evalue_limit(options: Iterable["Option"]) -> list["Option"]:
    return with_defaults(options, {"evalue": None}, {"evalue": "Report hits up to this E-value.  [default: any]"})


@click.command(
    cls=Command, declared=lambda sets: [*_without_evalue_limit(sets.align_options()), *sets.output_options()]
)
@_hit_output
@click.argument("pairs", type=PATH)
def align(pairs: str, **arguments: Any) -> None:
    """Align listed pairs, without a prefilter.

    PAIRS has a query's id and a target's id at the start of each line, as a table of hits or of clusters has.

    \b
    Example:
      kinseek align queries.fasta targets.fasta pairs.tsv --format-output query,target,fident,qaln,taln
    """
    write_hits(partial(kinseek.align_pairs, pairs=pairs), **arguments)


@click.command("filter", cls=Command, declared=lambda sets: _without_evalue_limit(sets.filter_options()))
@click.argument("hits", type=PATH)
@output_option("the lines that pass go")
@click.option(
    "--columns", help="Those of a table without a header, as in --format-output.  [default: the usual twelve]"
)
def filter_(**arguments: Any) -> None:
    """Filter a saved table of hits: kinseek's, MMseqs2's, BLAST's or DIAMOND's.

    --max-accept keeps each query's first lines.

    \b
    Example:
      kinseek filter hits.m8 -e 1e-10 --min-seq-id 0.3 --max-accept 1 -o best.m8
    """
    kinseek.filter_hits(**arguments)


@click.command(cls=Command, declared=lambda sets: sets.search_options(without=["scheduler", "split_mode", "part"]))
@click.argument("database", type=PATH, metavar="DB.h5")
@click.option("--host", default="127.0.0.1", help="The address to listen on.  [default: 127.0.0.1]")
@click.option("--port", type=click.IntRange(0, 65535), default=8765, help="0 takes a free one.  [default: 8765]")
@click.option(
    "--token",
    envvar="KINSEEK_TOKEN",
    help="What clients must send; required beyond loopback.  [default: $KINSEEK_TOKEN]",
)
@click.option(
    "--max-request", default="8M", metavar="SIZE", help="The largest request, once decompressed.  [default: 8M]"
)
@click.option(
    "--max-queue",
    type=click.IntRange(1, 256),
    default=8,
    help="Most searches, and most tickets, that run or wait.  [default: 8]",
)
@click.option(
    "--max-seconds",
    type=click.FloatRange(0),
    default=600,
    metavar="SECONDS",
    help="The time limit of a search; 0 sets none.  [default: 600]",
)
@click.option("--env", type=PATH, metavar="DB", help="For ColabFold's protocol: a second database.")
@click.option("--templates", type=PATH, metavar="DB", help="For ColabFold's protocol: a database of structures.")
@click.option(
    "--jobs", type=PATH, metavar="DIR", help="Where its tickets and results are kept.  [default: in the cache]"
)
@click.option("--max-disk", default="2G", metavar="SIZE", help="The room for those results.  [default: 2G]")
def serve(**arguments: Any) -> None:
    """Keep a database loaded, and answer searches over HTTP, and the MSA requests of Boltz, Chai and ColabFold.

    \b
    Example:
      kinseek serve targets.h5 &
      kinseek search query.fasta --server http://127.0.0.1:8765
    """
    from kinseek.server.app import serve

    serve(**arguments)


COMMANDS = (search, annotate, map_, rbh, align, filter_, serve)
