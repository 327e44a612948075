"""These commands make and read databases."""

import contextlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click

import kinseek
from kinseek.console.framework import PATH, Command, output_option, print_lines


def _files_by_track(words: Iterable[str], default: str = "") -> dict[str, str]:
    files = {}
    for word in words:
        name, _, path = word.partition("=")
        if name in files or not (path or default):
            raise click.UsageError(f"--track is {word!r}, but must be NAME=FILE, once for each name")
        files[name] = path or default
    return files


@click.command(cls=Command, declared=lambda sets: sets.create_options())
@click.argument("inputs", type=PATH, nargs=-1, metavar="INPUT...")
@click.option("--track", multiple=True, metavar="NAME=FASTA", help="Ready-made strings of a track, in place of INPUT.")
@click.option("-o", "--output", type=PATH, required=True, metavar="DB.h5", help="The database to write.")
@click.option("--append", is_flag=True, help="Add to the database, and keep all that it has.")
@click.option(
    "--taxdump", type=PATH, metavar="DIR_OR_TAR", help="A taxonomy to store. Without INPUT, it is added to DB.h5."
)
@click.option(
    "--taxon-map",
    type=PATH,
    multiple=True,
    metavar="FILE",
    help="The records' taxids.  [default: OX= or TaxID= in headers]",
)
def createdb(inputs: tuple[str, ...], track: tuple[str, ...], output: str, append: bool, **options: Any) -> None:
    """Encode and mask targets once, into a database file.

    \b
    Examples:
      kinseek createdb targets.fasta.gz -o targets.h5
      kinseek createdb proteomes/ extra.faa --append -o targets.h5
      kinseek createdb --taxdump taxdump.tar.gz --taxon-map prot.accession2taxid.gz -o targets.h5
      kinseek createdb proteins.fasta --preset esm -o predicted.h5
      kinseek createdb --track 3di=predicted.fasta --track aa=proteins.fasta -o structures.h5
    """
    tracks, has_taxa = _files_by_track(track), options["taxdump"] or options["taxon_map"]
    if has_taxa and not tracks and inputs in ((), (output,)):
        kinseek.Database.open(output).append(**options)
    elif append and os.path.lexists(output):
        kinseek.Database.open(output).append(inputs, tracks=tracks, **options)
    else:
        kinseek.Database.create(output, inputs, tracks=tracks, **options)


def _refuse_flags(names: Iterable[str], condition: str) -> None:
    if stray := sorted(names):
        raise click.UsageError(f"--{stray[0].replace('_', '-')} applies {condition}")


def _have_lone_sequences(paths: Sequence[str]) -> bool:
    """Return whether these are all databases, or FASTA files that are not aligned. A pipe cannot be looked at."""
    from kinseek.base.byte_sources import open_source
    from kinseek.base.report import log
    from kinseek.io.formats import is_database
    from kinseek.profiles.formats import could_be_aligned, rows_without_gaps

    def has_them(path: str) -> bool:
        with contextlib.closing(open_source(path)) as source:
            rows = rows_without_gaps(source.peek())
        if is_aligned := could_be_aligned(rows):
            log.warning(
                "%s: taken as one alignment; --each-sequence 1 gives each sequence a profile, and 0 is quiet", path
            )
        return bool(rows) and not is_aligned

    return all(Path(path).is_file() and (is_database(path) or has_them(path)) for path in paths)


@click.command(cls=Command, declared=lambda sets: sets.profile_options())
@click.argument("inputs", type=PATH, nargs=-1, required=True, metavar="MSA...")
@click.option("-o", "--output", type=PATH, required=True, metavar="PROFILES.h5", help="The database to write.")
@click.option(
    "--search",
    "target",
    metavar="TARGET",
    help="Take the inputs as queries, and make profiles from their hits in TARGET.",
)
@click.option(
    "--each-sequence",
    type=bool,
    metavar="0|1",
    help="Predict a profile for each sequence of the inputs.  [default: with a model, for FASTA that is not aligned]",
)
def profile(
    inputs: tuple[str, ...], output: str, target: str | None, each_sequence: bool | None, **options: Any
) -> None:
    """Make a database of profiles, to search with or against.

    MSA is Stockholm, A3M, aligned FASTA, Clustal, PHYLIP, HHM or HMMER3. With --preset remote or esm, that model gives
    the pseudocounts, which helps alignments of few rows. It also predicts the profiles of sequences that are not
    aligned. The options of `search` apply with --search.

    \b
    Examples:
      kinseek profile Pfam-A.seed.gz --match-mode 1 -o pfam.h5
      kinseek profile queries.fasta --search uniref.h5 --num-iterations 2 -o profiles.h5
      kinseek profile queries.fasta --preset esm -o profiles.h5
    """
    from kinseek.base.output_files import check_writable, refuse_overwriting
    from kinseek.config.choosing import choose_profile_model
    from kinseek.config.option_sets import create_options, row_filter_options
    from kinseek.config.registry import installed
    from kinseek.config.resolving import resolve_settings
    from kinseek.plugin import ProfileModel

    check_writable(output)
    refuse_overwriting(output, [*inputs, target or ""])
    given = {name: value for name, value in options.items() if value is not None}
    matching = {name: given.pop(name) for name in ("match_mode", "match_ratio") if name in given}
    filtering: dict[str, Any] = {option.name: given.get(option.name) for option in row_filter_options()}
    model = choose_profile_model(settings := resolve_settings(given))
    if each_sequence is None and model and not (target or matching):
        each_sequence = _have_lone_sequences(inputs)
    if each_sequence:
        of_reading = {option.name for option in create_options()}
        _refuse_flags({*matching, *(["search"] if target else ()), *given} - of_reading, "only to alignments")
        kinseek.Database.create(output, kinseek.Profile.from_sequences(inputs, **given), threads=given.get("threads"))
        return
    of_model = (
        {"preset", "profile_model", *(option.name for option in installed().options(ProfileModel))} if model else ()
    )
    if target:
        _refuse_flags(matching, "only without --search")
        profiles = (
            kinseek.Profile.from_result(result, evalue=settings.e_profile, profile_model=model, **filtering)
            for result in kinseek.search(inputs, target, **given)
        )
    else:
        _refuse_flags(given.keys() - {"alphabet", "threads", *of_model, *filtering}, "only with --search")
        profiles = (
            found
            for path in inputs
            for found in kinseek.Profile.read(
                path, alphabet=given.get("alphabet"), profile_model=model, **matching, **filtering
            )
        )
    kinseek.Database.create(output, profiles, threads=given.get("threads"))


@click.command(cls=Command, declared=lambda sets: sets.index_options())
@click.argument("database", type=PATH, metavar="DB.h5")
@click.option("--prefilter", default="auto", help="Whose index is made.  [default: kmer; for profiles profile-kmer]")
@click.option("--preset", metavar="NAME", help="Make the index that searches with this preset use, such as fast.")
def createindex(database: str, **options: Any) -> None:
    """Store the k-mer index in a database, so that searches need not build it.

    \b
    Examples:
      kinseek createindex targets.h5
      kinseek createindex pfam.h5
      kinseek createindex uniref30.h5 --expand 1
    """
    kinseek.Database.open(database).create_index(**options)


@click.command(cls=Command)
@click.argument("database", type=PATH, metavar="DB.h5")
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
    print_lines(f"{name}: {value}" for name, value in (opened.info() | ({"checksums": "ok"} if verify else {})).items())


@click.command(cls=Command, declared=lambda sets: sets.export_options())
@click.argument("database", type=PATH, metavar="DB.h5")
@click.option("--pssm", is_flag=True, help="Write the scores of profiles, and not their consensus.")
@click.option("--orfs", is_flag=True, help="Write the translated reading frames of nucleotides.")
@click.option("--taxon-list", metavar="TAXIDS", help="Write only the records below these; !ID leaves one out.")
@output_option("the FASTA goes")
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


@click.command(cls=Command, declared=lambda sets: sets.subset_options())
@click.argument("inputs", type=PATH, metavar="INPUT")
@click.argument("listed", type=PATH, metavar="IDS")
@output_option("the records go: a database if it ends in .h5, or else FASTA")
@click.option("--invert", is_flag=True, help="Keep the records that are not listed.")
def subset(**arguments: Any) -> None:
    """Copy the records whose ids start the lines of a file.

    \b
    Example:
      cut -f 2 hits.m8 | kinseek subset targets.h5 - -o found.fasta
    """
    kinseek.subset(**arguments)


@click.command(cls=Command, declared=lambda sets: sets.download_options())
@click.argument("name")
@click.option("-o", "--output", "path", type=PATH, required=True, metavar="DB.h5", help="The database to write.")
@click.option("--mirror", metavar="URL", help="Fetch https://HOST/PATH from URL/HOST/PATH.")
def download(**arguments: Any) -> None:
    """Fetch a public database and build it, with its taxonomy.

    After an interruption, the same command goes on. NAME is one of:

    \b
      Proteins    swissprot trembl uniprotkb uniref50 uniref90 uniref100 pdb nr clusterednr gtdb
      Clustered   uniref30 colabfold-envdb
      Templates   colabfold-templates
      DNA         nt core_nt silva rnacentral resfinder kalamari
      Profiles    pfam pfam-a.hmm pfam-a.full pfam-b cdd eggnog vogdb dbcan2 pdb70
                  colabfold-template-profiles
      Structures  pdb100 cath50 bfmd bfvd ted ted50 esmatlas30 alphafold/swiss-prot
                  alphafold/proteome alphafold/uniprot50-minimal alphafold/uniprot50 alphafold/uniprot

    \b
    Example:
      kinseek download swissprot -o swissprot.h5
    """
    kinseek.download(**arguments)


COMMANDS = (createdb, profile, createindex, info, export, subset, download)
