"""These commands cluster, classify, and make multiple alignments."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

import kinseek
from kinseek.base.progress import progress_bar
from kinseek.console.framework import (
    PATH,
    Command,
    log_stages,
    output_option,
    with_defaults,
    with_mpi_flag,
)
from kinseek.console.jobs import write_clusters, write_labels

if TYPE_CHECKING:
    from kinseek.plugin import Option


def _file_option(flag: str, text: str, metavar: str = "FILE") -> Callable[[Any], Any]:
    return click.option(flag, type=PATH, metavar=metavar, help=text)


def _cluster_options(option_sets: Any) -> Iterable["Option"]:
    """Return the options of a clustering, with the defaults and the help that differ from those of a search."""
    helps = {
        "evalue": "The highest E-value of a member.",
        "sensitivity": "Of the last search.  [default: from --min-seq-id]",
    }
    return with_defaults(option_sets.cluster_options(), {**option_sets.CLUSTER_DEFAULTS, "sensitivity": None}, helps)


@click.command(cls=Command, declared=_cluster_options)
@click.argument("inputs", type=PATH, nargs=-1, metavar="INPUT...")
@click.option(
    "--linear", is_flag=True, help="Compare only records that share a k-mer: linear time, from about 50% identity."
)
@click.option("--single-step", is_flag=True, help="One search of all against all, in place of the cascade.")
@_file_option("--update", "Keep the clusters of this earlier output, and their ids.", "OLD.tsv")
@_file_option("--hits", "Take the edges from this table of hits, and search nothing.")
@output_option("the table of representatives and members goes")
@_file_option("--representatives", "Write the representatives as FASTA.")
@_file_option("--members", "Write all records as FASTA, by cluster.")
@_file_option("--alignments", "Write each cluster's alignment.")
@click.option("--format", default="a3m", help="Of --alignments: any output of `search`.  [default: a3m]")
@_file_option("--profiles", "Write a database with a profile for each cluster.", "DB.h5")
@_file_option("--leaks", "Search for pairs that meet the thresholds but lie in different clusters, and write them.")
@click.option("--store", is_flag=True, help="Store the clusters in the input database, for `search --expand 1`.")
@click.option("--resume", is_flag=True, help="Keep finished steps beside the output, and go on from them.")
@with_mpi_flag
def cluster(**arguments: Any) -> None:
    """Cluster proteins, DNA or structures.

    Except in --cluster-mode 1, every member meets the thresholds against its representative, as the query.

    \b
    Examples:
      kinseek cluster proteins.fasta --min-seq-id 0.5 -o clusters.tsv --representatives reduced.fasta
      kinseek cluster genes.fna.gz --linear --min-seq-id 0.95 --cov-mode 1 -o clusters.tsv
      kinseek cluster structures/ --tmscore-threshold 0.6 -o clusters.tsv
      kinseek cluster --multimer complexes/ -o clusters.tsv
    """
    write_clusters(**arguments)


@click.command(cls=Command, declared=lambda sets: sets.classify_options())
@click.argument("query", type=PATH)
@click.argument("database", type=PATH, metavar="DB.h5")
@output_option("the labels go")
@_file_option("--report", "Write the counts for each taxon, as Kraken does.")
@_file_option("--html", "Write a chart of these counts, to zoom into.")
@_file_option("--tophit-report", "Write how much of each target the best hits cover.")
@_file_option("--tophit-aln", "Write the best hits.")
@click.option("--format-output", help="The columns of --tophit-aln.  [default: those of `search`]")
@with_mpi_flag
def taxonomy(**arguments: Any) -> None:
    """Label proteins, reads or contigs by the lowest common ancestor of their hits.

    --max-seqs is 50 by default.

    \b
    Example:
      kinseek taxonomy contigs.fna swissprot.h5 -o labels.tsv --report report.txt --html chart.html
    """
    write_labels(**arguments)


def _msa_options(option_sets: Any) -> Iterable["Option"]:
    """Return the options of `msa`, with the defaults and the help that differ from those of a search."""
    helps = {
        "evalue": "Representatives need this E-value, and their members 1,000 times that.",
        "e_profile": "Hits up to this E-value enter the profile.",
        "max_seqs": "Most representatives per chain that pass the prefilter.",
        "max_accept": "Most hits for each chain and database, before the filter.  [default: 100,000]",
        "max_seq_id": "Drop a row that is more identical than this to a kept one.  [default: 0.95]",
        "diff": "Keep only the most diverse rows, but this many in every stretch of each bin.  [default: 3000]",
    }
    return with_defaults(option_sets.msa_options(), option_sets.MSA_DEFAULTS, helps)


@click.command(cls=Command, declared=_msa_options)
@click.argument("query", type=PATH)
@click.argument("database", type=PATH, metavar="DB")
@click.option("-o", "--output", type=PATH, required=True, metavar="DIR", help="The folder for the alignments.")
@_file_option("--env", "A second database, whose rows follow those of the first.", "DB")
@_file_option("--templates", "Also write a table of the hits in this database.", "DB")
@click.option("--formats", metavar="LIST", help="Some of a3m, boltz and af3.  [default: a3m, and for a complex all]")
@click.option("--resume", is_flag=True, hidden=True, expose_value=False)  # It is always in effect.
def msa(output: str, formats: str | None, **arguments: Any) -> None:
    """Make an A3M for each protein or complex, for structure prediction.

    A complex has its chains joined by colons, or is a FASTA file of Boltz or Chai. It also gets the input files of
    Boltz and AlphaFold 3. After a kill, the same command goes on.

    \b
    Example:
      kinseek msa queries.fasta uniref30.h5 --env envdb.h5 --templates pdb100.h5 -o msas
    """
    from kinseek.api.internals import internal_of
    from kinseek.workflows.msa.files import parse_formats

    parse_formats(formats)  # This refuses a wrong one before the databases are loaded.
    with kinseek.msa(**arguments) as alignments:
        run = internal_of(alignments)
        with progress_bar("searching", " queries", lambda: len(run.queries), output) as run.on_done:
            alignments.write(output, formats=formats)
    log_stages(alignments.report)


COMMANDS = (cluster, taxonomy, msa)
