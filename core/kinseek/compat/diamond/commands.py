"""These commands take the command lines of DIAMOND's blastp, blastx and makedb."""

from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import Any

import click

import kinseek
from kinseek.console.framework import PATH, Command
from kinseek.console.jobs import write_hits

MODES: dict[str, dict[str, Any]] = {
    "faster": {"preset": "fast", "sensitivity": 1},
    "fast": {"preset": "fast", "sensitivity": 1},
    "mid-sensitive": {"preset": "fast", "sensitivity": 4},
    "sensitive": {"preset": "fast", "sensitivity": 5.7},
    "more-sensitive": {"preset": "fast", "sensitivity": 6.5},
    "very-sensitive": {"prefilter": "kmer", "sensitivity": 5.7},
    "ultra-sensitive": {"prefilter": "kmer", "sensitivity": 7.5},
}
"""Each of DIAMOND's modes runs as a search that is about as sensitive, or more."""
LONG_READS = {"range_culling": True, "top": 10, "frameshift": 15}
_CANDIDATES, _CANDIDATES_WITHOUT_LIMIT = 300, 5000
_TOP_MARGIN = 10
_SIGNATURE = (0x24AF8A415EE186D).to_bytes(8, "little")
_STRANDS = {"both": "both", "plus": "forward", "minus": "reverse"}
_PERCENT = click.FloatRange(0, 100)


class _DiamondCommand(Command):
    quiet_flags = ("--quiet",)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Join the words after --outfmt into one value, and refuse the flags that kinseek lacks by name."""
        joined, rest = [], list(args)
        while rest:
            joined.append(word := rest.pop(0))
            if word.startswith(("--outfmt", "-f")):
                fields = list(takewhile(lambda field: not field.startswith("-"), rest))
                attached = word.removeprefix("--outfmt").removeprefix("-f").removeprefix("=")
                joined[-1:], rest = ["--outfmt", " ".join([attached, *fields])], rest[len(fields) :]
        try:
            return super().parse_args(ctx, joined)
        except click.NoSuchOption as error:
            raise click.UsageError(f"kinseek lacks the flag {error.option_name} of `diamond {self.name}`") from None


def _options(*options: Callable[[Any], Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        for add in reversed(options):
            function = add(function)
        return function

    return decorate


def _unused(*flags: str, is_flag: bool = False) -> Callable[[Any], Any]:
    """Declare a flag that only tunes DIAMOND's use of the machine."""
    return click.option(*flags, is_flag=is_flag, expose_value=False, hidden=True)


def _mode_help(mode: str) -> str:
    return "Search with " + " ".join(f"--{name} {value}" for name, value in MODES[mode].items()) + "."


_GENERAL = _options(
    click.option("-d", "--db", required=True, type=PATH, help="The database; .dmnd may be left out."),
    click.option("-p", "--threads", type=click.IntRange(1), help="Worker threads.  [default: all cores]"),
    _unused("-t", "--tmpdir"),
    _unused("--log", is_flag=True),
    _unused("--ignore-warnings", is_flag=True),
)
_SEARCH = _options(
    _GENERAL,
    click.option("-q", "--query", type=PATH, default="-", help="The queries.  [default: stdin]"),
    click.option("-o", "--out", type=PATH, default="-", help="Where the hits go.  [default: stdout]"),
    click.option("-f", "--outfmt", default="6", metavar="6 [FIELD...]", help="The fields of the table."),
    click.option(
        "-e", "--evalue", type=click.FloatRange(0), default=0.001, help="The highest E-value.  [default: 0.001]"
    ),
    click.option(
        "-k", "--max-target-seqs", type=click.IntRange(0), default=25, help="Most targets; 0 for all.  [default: 25]"
    ),
    click.option("--top", type=_PERCENT, help="In place of -k: the targets within this percentage of the best score."),
    click.option(
        "--max-hsps", type=click.IntRange(0), default=1, help="Most hits in a target; 0 for all.  [default: 1]"
    ),
    click.option("--id", "identity", type=_PERCENT, default=0, help="Least identity, in percent."),
    click.option("--query-cover", type=_PERCENT, default=0, help="Least coverage of the query, in percent."),
    click.option("--subject-cover", type=_PERCENT, default=0, help="Least coverage of the target, in percent."),
    click.option("--no-self-hits", is_flag=True, help="Drop hits between records of the same id and sequence."),
    *(click.option(f"--{mode}", "mode", flag_value=mode, default=None, help=_mode_help(mode)) for mode in MODES),
    click.option(
        "--masking", type=click.Choice(["0", "none", "1", "tantan"]), default="1", help="0 turns masking off."
    ),
    click.option("--comp-based-stats", type=click.Choice(["0", "1"]), default="1", help="0 turns the correction off."),
    _unused("-b", "--block-size"),
    _unused("-c", "--index-chunks"),
)


_VERSION = f"diamond version 2.1.3+kinseek-{kinseek.__version__}"


@click.group()
@click.version_option(kinseek.__version__, message=_VERSION)
def diamond() -> None:
    """Run DIAMOND's blastp, blastx or makedb command line.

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


@diamond.command(cls=_DiamondCommand)
@_GENERAL
@click.option("--in", "source", type=PATH, default="-", help="The proteins.  [default: stdin]")
def makedb(source: str, db: str, threads: int | None) -> None:
    """Build a kinseek database, under the name that DIAMOND would give its own.

    \b
    Example:
      kinseek diamond makedb --in targets.fasta -d targets
    """
    kinseek.Database.create(db.removesuffix(".dmnd") + ".dmnd", source, target_type="protein", threads=threads)


@diamond.command(cls=_DiamondCommand)
@_SEARCH
def blastp(**arguments: Any) -> None:
    """Search proteins against proteins.

    \b
    Example:
      kinseek diamond blastp -q queries.fasta -d targets -k 5 --outfmt 6 qseqid sseqid pident evalue
    """
    _search(query_type="protein", **arguments)


@diamond.command(cls=_DiamondCommand)
@_SEARCH
@click.option(
    "--strand", type=click.Choice(list(_STRANDS)), default="both", help="The strands to search.  [default: both]"
)
@click.option("--query-gencode", "translation_table", type=int, help="NCBI's number of the genetic code.  [default: 1]")
@click.option("-l", "--min-orf", "--min-length", "min_length", type=int, help="Fewest codons in an ORF that seeds.")
@click.option("-F", "--frameshift", type=click.IntRange(0, 127), help="Align across frames, at this cost for a shift.")
@click.option("--range-culling", is_flag=True, help="-k and --top count for each stretch of a query.")
@click.option("--long-reads", is_flag=True, help="Short for --range-culling --top 10 -F 15.")
def blastx(strand: str, long_reads: bool, **arguments: Any) -> None:
    """Search translated DNA against proteins.

    \b
    Example:
      kinseek diamond blastx -q reads.fastq.gz -d targets -o hits.m8 --top 10
    """
    for name, value in LONG_READS.items() if long_reads else ():
        arguments[name] = value if arguments[name] is None or arguments[name] is False else arguments[name]
    if arguments["range_culling"] and not arguments["frameshift"]:
        raise click.UsageError("--range-culling needs --frameshift, as in DIAMOND")
    _search(query_type="dna", through_stops=True, strand=_STRANDS[strand], **arguments)


def _database_path(name: str) -> str:
    path = Path(f"{name}.dmnd") if Path(f"{name}.dmnd").is_file() and not Path(name).is_file() else Path(name)
    if path.is_file():
        try:
            with path.open("rb") as file:
                signature = file.read(len(_SIGNATURE))
        except OSError:
            return str(path)  # The search says why it cannot be read.
        if signature == _SIGNATURE:
            cure = "export it with `diamond getseq`, or build it from its FASTA file with `kinseek diamond makedb`"
            raise kinseek.InputError(f"{path}: is in DIAMOND's own format; {cure}")
    return str(path)


def _further_matches(max_hsps: int, options: dict[str, Any]) -> int | None:
    """Return the value of `alt_ali`. A translated search finds all matches by default."""
    if options["query_type"] == "dna":
        return 0 if max_hsps == 1 else None
    return None if max_hsps == 1 else (max_hsps or 1001) - 1


def _search(
    *,
    query: str,
    db: str,
    out: str,
    outfmt: str,
    mode: str | None,
    max_target_seqs: int,
    top: float | None,
    max_hsps: int,
    identity: float,
    query_cover: float,
    subject_cover: float,
    no_self_hits: bool,
    masking: str,
    comp_based_stats: str,
    range_culling: bool = False,
    **options: Any,
) -> None:
    from kinseek.api.session import search_once
    from kinseek.compat.diamond.culling import Culling
    from kinseek.config.resolving import resolve_settings

    number, *fields = outfmt.split() or [""]
    if number not in ("6", "tab"):
        raise click.UsageError(f"kinseek lacks --outfmt {number}; `kinseek search --format` has other formats")
    culling = Culling(
        most_targets=max_target_seqs,
        most_per_target=max_hsps,
        top=top,
        query_cover=query_cover,
        target_cover=subject_cover,
        drops_self_hits=no_self_hits,
        by_range=range_culling,
    )
    # Aligning may stop at -k hits only if each of them will count as a target.
    has_filters = query_cover or subject_cover or range_culling
    stops_early = max_target_seqs and top is None and not has_filters and max_hsps == 1
    options |= (MODES[mode] if mode else {"preset": "fast"}) | {
        "target_type": "protein",
        "gap_open": 12,  # DIAMOND charges 11 for opening a gap, and 1 more for its first residue.
        "min_seq_id": identity / 100,
        "mask": masking in ("1", "tantan"),
        "comp_bias_corr": comp_based_stats == "1",
        "per_orf": True,
        "max_accept": max_target_seqs + no_self_hits if stops_early else None,
        "max_seqs": max(_CANDIDATES if stops_early else _CANDIDATES_WITHOUT_LIMIT, 2 * max_target_seqs),
        "alt_ali": _further_matches(max_hsps, options),
    }

    if range_culling and top is not None and not (query_cover or subject_cover or no_self_hits):
        # This spares the alignment of hopeless targets. The culling above then applies `top` on DIAMOND's scale.
        options |= {"range_culling": True, "top": min(top + _TOP_MARGIN, 100)}

    def find(queries: str, targets: str, **given: Any) -> "kinseek.Results":
        return search_once(resolve_settings(given), queries, targets, culling)

    write_hits(find, query, _database_path(db), out, "diamond", format_output=",".join(fields) or None, **options)
