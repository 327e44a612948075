"""These are the flags of DIAMOND's commands."""

from collections.abc import Callable
from itertools import takewhile
from typing import Any

import click

from kinseek.console.framework import PATH, Command

MODES: dict[str, dict[str, Any]] = {
    "faster": {"preset": "fast", "sensitivity": 2},
    "fast": {"preset": "fast", "sensitivity": 4},
    "default": {"preset": "fast", "sensitivity": 5.5},
    "mid-sensitive": {"preset": "fast", "sensitivity": 7.5},
    "sensitive": {"preset": "fast", "sensitivity": 8.7},
    "more-sensitive": {"preset": "fast", "sensitivity": 8.7},
    "very-sensitive": {"prefilter": "kmer", "sensitivity": 8.5},
    "ultra-sensitive": {"prefilter": "kmer", "sensitivity": 9},
    "swipe": {"prefilter": "none"},
}
"""Each of DIAMOND's modes runs as a search that finds what that finds."""
MODES_FOR_SMALL_DATABASES = MODES | {
    mode: MODES[mode] | {"kmer_length": 3, "sensitivity": sensitivity}
    for mode, sensitivity in {"mid-sensitive": 8, "sensitive": 9.5, "more-sensitive": 9.5}.items()
}
"""Among few targets, look-ups take most of the time. Shorter seeds need fewer, and so find more in less time."""
STRANDS = {"both": "both", "plus": "forward", "minus": "reverse"}
_PERCENT = click.FloatRange(0, 100)
_WITH_SEVERAL_WORDS = {"--outfmt": "--outfmt", "-f": "--outfmt"} | {
    flag: flag for flag in ("--header", "--iterate", "--shape-mask", "--seq", "--in")
}
# These only tune how DIAMOND seeds, or how it uses the machine.
_GENERAL_TUNING, _GENERAL_SWITCHES = "-t,--tmpdir --file-buffer-size", "--log --no-unlink"
_TUNING = """
    -b,--block-size -c,--index-chunks -M,--memory-limit -g,--global-ranking -s,--shapes -x,--xdrop --algo --band --bin
    --ext --ext-chunk-size --freq-sd --gapped-filter-evalue --id2 --iterate --load-threads --minichunk --motif-masking
    --parallel-tmpdir --seed-cut --shape-mask --soft-masking --tantan-minMaskProb --tile-size --ungapped-evalue
    --ungapped-evalue-short --short-query-ungapped-bitscore --swipe-task-size
"""
_SWITCHES = """
    --freq-masking --hit-membuf --keep-temp-files --no-block-size-limit --no-ranking --target-indexed --salltitles
    --sallseqid
"""


class DiamondCommand(Command):
    quiet_flags = ("--quiet",)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Join the words of a flag that takes several into one value, and refuse by name what kinseek lacks."""
        joined, rest = [], list(args)
        while rest:
            word = rest.pop(0)
            flag, _, attached = ("-f", "", word[2:]) if word.startswith("-f") else word.partition("=")
            if flag not in _WITH_SEVERAL_WORDS:
                joined.append(word)
                continue
            words = list(takewhile(lambda each: each == "-" or not each.startswith("-"), rest))
            values, rest = [attached] * bool(attached) + words, rest[len(words) :]
            if flag == "--in":  # A path may have spaces.
                joined += [each for value in values for each in (flag, value)] or [flag]
            else:
                joined += [_WITH_SEVERAL_WORDS[flag], " ".join(values)]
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


def _unused(flags: str, is_flag: bool = False) -> list[Callable[[Any], Any]]:
    return [click.option(*each.split(","), is_flag=is_flag, expose_value=False, hidden=True) for each in flags.split()]


def _mode_help(mode: str) -> str:
    return "Search with " + " ".join(f"--{name} {value}" for name, value in MODES[mode].items()) + "."


OUT = click.option("-o", "--out", type=PATH, default="-", help="Where the output goes.  [default: stdout]")
GENERAL = _options(
    click.option("-d", "--db", required=True, type=PATH, help="The database; .dmnd may be left out."),
    click.option("-p", "--threads", type=click.IntRange(0), help="Worker threads.  [default: all cores]"),
    click.option("--no-auto-append", is_flag=True, help="Add no suffix to the names of files."),
    click.option("--ignore-warnings", is_flag=True, help="Take proteins that have only the letters of DNA."),
    *_unused(_GENERAL_TUNING),
    *_unused(_GENERAL_SWITCHES, is_flag=True),
)
MAKEDB = _options(
    GENERAL,
    click.option("--in", "sources", type=PATH, multiple=True, default=["-"], help="The proteins.  [default: stdin]"),
    click.option("--taxonmap", type=PATH, help="A table of accessions and taxids, such as prot.accession2taxid.gz."),
    click.option("--taxonnodes", type=PATH, help="NCBI's nodes.dmp."),
    click.option("--taxonnames", type=PATH, help="NCBI's names.dmp."),
    *_unused("--no-parse-seqids", is_flag=True),
)
SEARCH = _options(
    GENERAL,
    click.option("-q", "--query", type=PATH, default="-", help="The queries.  [default: stdin]"),
    OUT,
    click.option(
        "-f", "--outfmt", default="6", metavar="N [FIELD...]", help="6: a table, 5: XML, 102: each query's taxon."
    ),
    click.option("--header", metavar="[simple|verbose]", help="Start the table with the names of its fields."),
    click.option("--unal", type=click.Choice(["0", "1"]), help="1 also reports the queries without a hit."),
    click.option("--compress", type=click.Choice(["0", "1", "zstd"]), default="0", help="1 is gzip, and adds .gz."),
    click.option(
        "-e", "--evalue", type=click.FloatRange(0), default=0.001, help="The highest E-value.  [default: 0.001]"
    ),
    click.option("--min-score", type=click.FloatRange(0), default=0, help="The least bit score, in place of -e."),
    click.option("--dbsize", type=click.IntRange(0), default=0, help="Compute E-values for this many residues."),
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
    click.option("--taxonlist", metavar="TAXIDS", help="Search only these taxa."),
    click.option("--taxon-exclude", metavar="TAXIDS", help="Search all but these taxa."),
    *(
        click.option(f"--{mode}", "mode", flag_value=mode, default=None, help=_mode_help(mode))
        for mode in MODES
        if mode != "default"
    ),
    click.option("--matrix", default="BLOSUM62", help="One of DIAMOND's matrices.  [default: BLOSUM62]"),
    click.option("--gapopen", type=int, default=-1, help="The cost of a gap, beside its residues'.  [default: 11]"),
    click.option("--gapextend", type=int, default=-1, help="The cost of each residue of a gap.  [default: 1]"),
    click.option(
        "--masking", type=click.Choice(["0", "none", "1", "tantan", "seg"]), default="1", help="0 turns masking off."
    ),
    click.option("--comp-based-stats", type=click.IntRange(0, 6), default=1, help="0 turns the correction off."),
    click.option(
        "--strand", type=click.Choice(list(STRANDS)), default="both", help="blastx: the strands.  [default: both]"
    ),
    click.option("--query-gencode", type=int, help="blastx: NCBI's number of the genetic code.  [default: 1]"),
    click.option("-l", "--min-orf", "--min-length", type=int, help="blastx: fewest codons in an ORF that seeds."),
    click.option("-F", "--frameshift", type=click.IntRange(0, 127), help="blastx: align across frames, at this cost."),
    click.option("--range-culling", is_flag=True, help="blastx: -k and --top count for each stretch of a query."),
    click.option("--long-reads", is_flag=True, help="blastx: short for --range-culling --top 10 -F 15."),
    *_unused(_TUNING),
    *_unused(_SWITCHES, is_flag=True),
)
