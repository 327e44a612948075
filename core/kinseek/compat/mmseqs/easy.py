"""The `easy-` workflows of MMseqs2 and Foldseek, with their arguments and their files."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import kinseek
from kinseek.base.errors import OptionError
from kinseek.compat.mmseqs.flags import Flags, asks_for_help, set_verbosity, split
from kinseek.console.framework import Command, print_lines
from kinseek.console.jobs import write_clusters, write_hits, write_labels

if TYPE_CHECKING:
    from kinseek.engine.batches import BatchResult
    from kinseek.engine.pipeline import Pipeline

_NOTE = "TMP is not used. A flag that only tunes their internals gets a notice, and one that kinseek lacks is refused."


class _Arguments(NamedTuple):
    usage: str
    function: str
    """A workflow takes the options of this function of the API."""
    others: str
    """It takes these options too."""


_SEARCH = _Arguments("QUERY... TARGET OUTPUT TMP", "search", "format format_output")
_MULTIMER_SEARCH = _SEARCH._replace(others=f"{_SEARCH.others} has_report")
_RBH = _Arguments("A... B OUTPUT TMP", "rbh", _SEARCH.others)
_CLUSTER = _Arguments("INPUT... PREFIX TMP", "cluster", "format")
_TAXONOMY = _Arguments("QUERY... DB.h5 PREFIX TMP", "classify", "format_output")


WORKFLOWS: dict[str, Callable[[list[str], Flags], None]] = {}
"""This maps each name to a function that takes the paths and the flags."""
COMMANDS: dict[str, click.Command] = {}


def _easy(arguments: _Arguments, example: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a workflow and a command of a function, which gets the inputs, the other paths but TMP, and the options."""

    def register(function: Callable[..., None]) -> Callable[..., None]:
        name = function.__name__.replace("_", "-")

        def run(paths: list[str], flags: Flags) -> None:
            from kinseek.compat.mmseqs.options import translate

            set_verbosity(flags)
            options = translate(flags, getattr(kinseek, arguments.function), *arguments.others.split())
            input_count = len(paths) - len(arguments.usage.split()) + 1
            if input_count < 1:
                raise OptionError(f"{name} takes {arguments.usage}")
            paths = ["-" if path == "stdin" else path for path in paths]
            function(paths[:input_count], *paths[input_count:-1], **options)

        @click.command(
            name,
            cls=Command,
            help=f"{function.__doc__}\n\n{_NOTE}\n\n\b\nExample:\n  kinseek {name} {example}",
            context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]},
        )
        @click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar=f"{arguments.usage} [FLAGS]")
        def command(words: tuple[str, ...]) -> None:
            paths, flags = split(words)
            if asks_for_help(flags):
                return print_lines([click.get_current_context().get_help()])
            run(paths, flags)

        WORKFLOWS[name], COMMANDS[name] = run, command
        return function

    return register


def _with_foldseeks_statistics(pipeline: "Pipeline", result: "BatchResult") -> "BatchResult":
    """Put the TM-score that ranks the hits in place of `evalue`, and 100 times `qtmscore` in place of `bits`."""
    table, column = result.table, pipeline.settings.rank_by
    assert column
    table.column("prob")  # This needs the real bits.
    bits = 100 * table.column("qtmscore").round(5) // 1
    table.values.update(evalue=table.column(column), bits=bits, mmseqs_bits=bits)
    return result


@_easy(_SEARCH, "queries.fasta targets.fasta hits.m8 tmp -s 7.5 --format-mode 4")
def easy_search(*paths: Any, **options: Any) -> None:
    """Search with the arguments of MMseqs2's or Foldseek's easy-search."""
    from kinseek.api.session import search_once
    from kinseek.compat.mmseqs.options import TMSCORE_COLUMNS, WHOLE_QUERY_MAX_SEQS, TableWithLengths
    from kinseek.config.resolving import resolve_settings

    is_table = options.get("format", "tsv") in ("tsv", TableWithLengths)

    def search_by_tmscore(query: Any, target: Any, **given: Any) -> "kinseek.Results":
        # As a default of the workflow, the ranking leaves Foldseek's limit on the E-value in place.
        settings = resolve_settings(given, {"rank_by": TMSCORE_COLUMNS[given["tmscore_threshold_mode"]]})
        return search_once(settings, query, target, _with_foldseeks_statistics if is_table else None)

    options.setdefault("max_seqs", WHOLE_QUERY_MAX_SEQS)
    write_hits(search_by_tmscore if options.get("aligner") == "tmalign" else kinseek.search, *paths, **options)


@_easy(_RBH, "human.faa mouse.faa orthologs.m8 tmp")
def easy_rbh(*paths: Any, **options: Any) -> None:
    """Find reciprocal best hits with the arguments of MMseqs2's easy-rbh."""
    write_hits(kinseek.rbh, *paths, **options)


@_easy(_CLUSTER, "proteins.fasta result tmp --min-seq-id 0.5 -c 0.8")
def easy_cluster(inputs: list[str], prefix: str, **options: Any) -> None:
    """Cluster with the arguments of MMseqs2's easy-cluster."""
    write_clusters(inputs, f"{prefix}_cluster.tsv", f"{prefix}_rep_seq.fasta", f"{prefix}_all_seqs.fasta", **options)


@_easy(_CLUSTER, "proteins.fasta result tmp --min-seq-id 0.9")
def easy_linclust(*paths: Any, **options: Any) -> None:
    """Cluster with the arguments of MMseqs2's easy-linclust."""
    easy_cluster(*paths, linear=True, **options)


@_easy(_TAXONOMY, "contigs.fna swissprot.h5 result tmp --tax-lineage 1")
def easy_taxonomy(queries: list[str], database: str, prefix: str, **options: Any) -> None:
    """Classify with the arguments of MMseqs2's easy-taxonomy."""
    files = {name: f"{prefix}_{name}" for name in ("report", "tophit_report", "tophit_aln")}
    write_labels(queries, database, f"{prefix}_lca.tsv", **files, **options)


@_easy(_MULTIMER_SEARCH, "1tim.pdb 8tim.pdb result tmp")
def easy_multimersearch(queries: list[str], target: str, output: str, has_report: bool = True, **options: Any) -> None:
    """Search complexes with the arguments of Foldseek's easy-multimersearch."""
    report = f"{output}_report" if has_report else None
    write_hits(kinseek.search, queries, target, output, multimer=True, multimer_report=report, **options)


@_easy(_MULTIMER_SEARCH, "1tim.pdb 8tim.pdb result tmp")
def easy_complexsearch(*paths: Any, **options: Any) -> None:
    """The same, under its older name."""
    easy_multimersearch(*paths, **options)


@_easy(_CLUSTER, "complexes/ result tmp --multimer-tm-threshold 0.65")
def easy_multimercluster(inputs: list[str], prefix: str, **options: Any) -> None:
    """Cluster complexes with the arguments of Foldseek's easy-multimercluster."""
    write_clusters(inputs, f"{prefix}_cluster.tsv", f"{prefix}_rep_seq.fasta", multimer=True, **options)
