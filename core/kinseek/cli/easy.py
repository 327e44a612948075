"""These commands take the arguments, and write the files, of MMseqs2's and Foldseek's `easy-` workflows."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click

import kinseek
from kinseek.cli import searching, workflows
from kinseek.cli.framework import Command, print_lines

_NOTE = "TMP is not used. A flag that only tunes their internals gets a notice, and one that kinseek lacks is refused."


def _easy(
    usage: str, like: click.Command, example: str, extra: Sequence[str] = ()
) -> Callable[[Callable[..., None]], click.Command]:
    """Make a command of a function.

    It gets the inputs as a list, the other paths but TMP, and the options of `like`. `extra` names further
    keywords that it takes.
    """

    def decorate(function: Callable[..., None]) -> click.Command:
        name, others = function.__name__.replace("_", "-"), len(usage.split()) - 1

        @click.command(
            name,
            cls=Command,
            help=f"{function.__doc__}\n\n{_NOTE}\n\n\b\nExample:\n  kinseek {name} {example}",
            context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]},
        )
        @click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar=f"{usage} [FLAGS]")
        @click.pass_context
        def command(context: click.Context, /, words: tuple[str, ...]) -> None:
            from kinseek.config.mmseqs_flags import translate

            if words == ("-h",):
                return print_lines([context.get_help()])
            flags = [parameter.name or "" for parameter in like.get_params(context)]
            paths, options, notices, tmscore_column = translate(words, [*flags, *extra])
            if len(paths) <= others:
                raise click.UsageError(f"{name} takes {usage}")
            log = logging.getLogger("kinseek")
            log.setLevel((logging.ERROR, logging.ERROR, logging.WARNING, logging.INFO)[options.pop("verbosity", 3)])
            for notice in notices:
                log.warning("%s", notice)

            options |= {"tmscore_column": tmscore_column} if "tmscore_column" in extra else {}
            function(paths[:-others], *paths[-others:-1], **options)

        return command

    return decorate


@_easy(
    "QUERY... TARGET OUTPUT TMP",
    searching.search,
    "queries.fasta targets.fasta hits.m8 tmp -s 7.5 --format-mode 4",
    extra=["tmscore_column"],
)
def easy_search(*paths: Any, tmscore_column: str | None, **options: Any) -> None:
    """Search with the arguments of MMseqs2's or Foldseek's easy-search."""
    from kinseek.config.mmseqs_flags import WHOLE_QUERY_MAX_SEQS, TableWithLengths
    from kinseek.workflows.tmscore_ranking import search_by_tmscore

    options.setdefault("max_seqs", WHOLE_QUERY_MAX_SEQS)
    is_table = options.get("format", "tsv") in ("tsv", TableWithLengths)
    find = partial(search_by_tmscore, tmscore_column, is_table) if tmscore_column else kinseek.search
    searching.write_hits(find, *paths, **options)


_MULTIMER_SEARCH = "QUERY... TARGET OUTPUT TMP", searching.search, "1tim.pdb 8tim.pdb result tmp", ["has_report"]


def _search_multimers(queries: list[str], target: str, output: str, has_report: bool = True, **options: Any) -> None:
    report = f"{output}_report" if has_report else None
    searching.write_hits(kinseek.search, queries, target, output, multimer=True, multimer_report=report, **options)


@_easy(*_MULTIMER_SEARCH)
def easy_multimersearch(*paths: Any, **options: Any) -> None:
    """Search complexes with the arguments of Foldseek's easy-multimersearch."""
    _search_multimers(*paths, **options)


@_easy(*_MULTIMER_SEARCH)
def easy_complexsearch(*paths: Any, **options: Any) -> None:
    """The same, under its older name."""
    _search_multimers(*paths, **options)


@_easy("A... B OUTPUT TMP", searching.rbh, "human.faa mouse.faa orthologs.m8 tmp")
def easy_rbh(*paths: Any, **options: Any) -> None:
    """Find reciprocal best hits with the arguments of MMseqs2's easy-rbh."""
    searching.write_hits(kinseek.rbh, *paths, **options)


def _cluster(inputs: list[str], prefix: str, **options: Any) -> None:
    workflows.write_clusters(
        inputs, f"{prefix}_cluster.tsv", f"{prefix}_rep_seq.fasta", f"{prefix}_all_seqs.fasta", **options
    )


@_easy("INPUT... PREFIX TMP", workflows.cluster, "proteins.fasta result tmp --min-seq-id 0.5 -c 0.8")
def easy_cluster(*paths: Any, **options: Any) -> None:
    """Cluster with the arguments of MMseqs2's easy-cluster."""
    _cluster(*paths, **options)


@_easy("INPUT... PREFIX TMP", workflows.cluster, "proteins.fasta result tmp --min-seq-id 0.9")
def easy_linclust(*paths: Any, **options: Any) -> None:
    """Cluster with the arguments of MMseqs2's easy-linclust."""
    _cluster(*paths, linear=True, **options)


@_easy("INPUT... PREFIX TMP", workflows.cluster, "complexes/ result tmp --multimer-tm-threshold 0.65")
def easy_multimercluster(inputs: list[str], prefix: str, **options: Any) -> None:
    """Cluster complexes with the arguments of Foldseek's easy-multimercluster."""
    workflows.write_clusters(inputs, f"{prefix}_cluster.tsv", f"{prefix}_rep_seq.fasta", multimer=True, **options)


@_easy("QUERY... DB.h5 PREFIX TMP", workflows.taxonomy, "contigs.fna swissprot.h5 result tmp --tax-lineage 1")
def easy_taxonomy(queries: list[str], database: str, prefix: str, **options: Any) -> None:
    """Classify with the arguments of MMseqs2's easy-taxonomy."""
    files = {name: f"{prefix}_{name}" for name in ("report", "tophit_report", "tophit_aln")}
    workflows.write_labels(queries, database, f"{prefix}_lca.tsv", **files, **options)


COMMANDS = (
    easy_search,
    easy_rbh,
    easy_cluster,
    easy_linclust,
    easy_taxonomy,
    easy_multimersearch,
    easy_complexsearch,
    easy_multimercluster,
)
