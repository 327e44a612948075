"""This module translates the flags of MMseqs2's and Foldseek's `easy-` commands into kinseek's options."""

import contextlib
import functools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple

from kinseek.base.errors import OptionError
from kinseek.config import option_sets
from kinseek.config.resolving import ByResidueType
from kinseek.config.settings import ALIGNMENT_TYPES
from kinseek.plugin import HitTable, Output, format_rows

_SAME = """
    -e=evalue -c=coverage -s=sensitivity --cov-mode --min-seq-id --max-seqs --max-accept --max-rejected --alt-ali
    --mask --comp-bias-corr --exact-kmer-matching --num-iterations --e-profile --start-sens --sens-steps --sub-mat
    --gap-open --gap-extend --min-length --orf-start-mode --translation-table --strand --tmscore-threshold
    --use-all-table-starts --wrapped-scoring --min-aln-len --add-self-matches --mask-lower-case --seq-id-mode
    --format-output --threads --split-memory-limit --taxon-list --cluster-steps --kmer-per-seq --majority
    --vote-mode --lca-ranks --tax-lineage --blacklist
    --tmscore-threshold-mode --lddt-threshold --exact-tmscore --mask-bfactor-threshold --chain-name-mode
    --model-name-mode --file-include --file-exclude --cluster-search=expand --multimer-tm-threshold
    --chain-tm-threshold --interface-lddt-threshold --min-aligned-chains --min-assigned-chains-ratio
    --monomer-include-mode --expand-multimer-evalue --mask-period
    --filter-min-enable --max-seq-id --qid --qsc --cov --diff
"""
_INTERNAL = """
    -a -k --seed-sub-mat --target-search-mode --k-score --alph-size --split --split-mode
    --diag-score --mask-prob --min-ungapped-score --spaced-kmer-mode --spaced-kmer-pattern --local-tmp
    --disk-space-limit --zdrop --shuffle --createdb-mode --db-load-mode --compressed --max-seq-len --gpu-server
    --gpu-server-wait-timeout --mpi-runner --force-reuse --remove-tmp-files --sort-results --create-lookup
    --write-lookup --sequence-overlap --sequence-split-mode --headers-split-mode --input-format --coord-store-mode
    --cluster-reassign --kmer-per-seq-scale --adjust-kmer-len --hash-shift --include-only-extendable --id-offset
    --ignore-multi-kmer --orf-filter --orf-filter-e --orf-filter-s --rescore-mode --tmalign-fast
"""
# At these values the flags do nothing, and so pass in any search. Other values pass only for the flags above.
_NEUTRAL = """
    --add-self-matches=0 --min-aln-len=0 --seq-id-mode=0 --score-bias=0 --realign=0 --db-output=0
    --comp-bias-corr-scale=1 --mask-lower-case=0 --mask-n-repeat=0 --greedy-best-hits=0 --chain-alignments=0
    --dbtype=0 --alignment-output-mode=0 --corr-score-weight=0 --lca-search=0 --filter-hits=0
    --overlap=0 --forward-frames=1,2,3 --reverse-frames=1,2,3 --translation-mode=0 --merge-query=1 --lddt-threshold=0
    --max-iterations=1000 --similarity-type=2 --weights= --report-mode=0 --tax-output-mode=0
    --realign-score-bias=-0.2 --realign-max-seqs=2147483647 --exhaustive-search-filter=0 --pca= --pcb= --mask-profile=1
    --wg=0 --filter-msa=1 --filter-min-enable=0 --max-seq-id=0.9 --qid=0 --qsc=-20 --cov=0 --diff=1000
    --pseudo-cnt-mode=0 --profile-output-mode=0 --allow-deletion=0 --max-length=32734 --max-gaps=2147483647
    --contig-start-mode=2 --contig-end-mode=2 --translate=0 --cluster-weight-threshold=0.9 --first-seq-as-repr=0
    --target-column=1 --full-header=0 --idx-seq-src=0
    --tmscore-threshold-mode=0 --cluster-search=0 --mask-bfactor-threshold=0 --chain-name-mode=0 --model-name-mode=0
    --tmalign-fast=1 --exact-tmscore=0 --sort-by-structure-bits=1
    --prostt5-model= --write-mapping=0
    --file-include=.* --file-exclude=^$ --db-extraction-mode=0 --distance-threshold=8 --save-res-index=0
"""
# MMseqs2 passes over these for the other type of residue.
_FOR_AMINO_ACIDS = ("--alt-ali", "--exact-kmer-matching", "--start-sens", "--sens-steps")
_FOR_NUCLEOTIDES = ("--strand", "--wrapped-scoring")
SHORTEST_ORF = 30
_FOR_ORFS = ("--min-length", "--orf-start-mode", "--translation-table", "--use-all-table-starts")
_FOR_PROFILES = "--pca --pcb --mask-profile --wg --filter-msa --filter-min-enable --max-seq-id --qid --qsc --cov --diff"
"""These shape the profiles between the rounds of a search."""
_OWN_DEFAULTS = ("", "2147483647", "nucleotide.out", "3di.out")
"""These values stand for the default."""
_NUCLEOTIDE_GAP_OPEN = 5
"""This is MMseqs2's default. kinseek's own is blastn's."""
WHOLE_QUERY_MAX_SEQS = ByResidueType(None, 300)
"""kinseek's default for DNA counts for each stretch of a query. Given as a value, it counts as MMseqs2's does."""
SAME = {flag: name or flag[2:].replace("-", "_") for flag, _, name in (word.partition("=") for word in _SAME.split())}
INTERNAL = _INTERNAL.split()
NEUTRAL = dict(word.split("=") for word in _NEUTRAL.split())
_TWELVE_COLUMNS = "query,target,fident,alnlen,mismatch,gapopen,qstart,qend,tstart,tend,evalue,bits"
_TMSCORES_BY_ORDER = (("meantmscore", 3), ("qtmscore", 1), ("ttmscore", 2), ("mintmscore", 4), ("maxtmscore", 5))
"""These are the column and the --tmscore-threshold-mode of each --tmalign-hit-order."""


class TableWithLengths(Output):
    """The table of --format-mode 2, whose E-values have a digit less than the usual table's."""

    name = "mmseqs-lengths"

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        names = f"{_TWELVE_COLUMNS},qlen,tlen".split(",")
        formats = {"fident": "%.3f", "evalue": "%.2E", "bits": "%.0f"}
        stream.write(format_rows(list(map(hits.column, names)), [formats.get(name, "%s") for name in names]))


MODES: Mapping[str, Mapping[str, Mapping[str, Any]]] = {
    "--search-type": {
        "0": {},
        "1": {"query_type": "protein", "target_type": "protein"},
        "2": {"alphabet": "protein"},
        "3": {"alphabet": "dna"},
    },
    "--dbtype": {"0": {}} | {n: {"query_type": t, "target_type": t} for n, t in (("1", "protein"), ("2", "dna"))},
    "--prefilter-mode": {
        "0": {},
        "1": {"prefilter": "gapless"},
        "2": {"prefilter": "none"},
        "3": {"prefilter": "gapless"},
    },
    "--exhaustive-search": {"0": {}, "1": {"prefilter": "none"}},
    "--filter-msa": {"0": {"max_seq_id": 1.0, "diff": 0}},
    "--gpu": {"0": {"backend": "cpu"}, "1": {"backend": "cuda", "prefilter": "gapless"}},
    "--alignment-mode": {"0": {}, "1": {}, "2": {}, "3": {}, "4": {"aligner": "ungapped"}},
    "--alignment-type": {str(number): options for number, options in ALIGNMENT_TYPES.items()},
    "--tmalign-hit-order": {str(order): {"hit_order": order} for order in range(len(_TMSCORES_BY_ORDER))},
    "--multimer-report-mode": {"0": {"has_report": False}, "1": {}},
    "--format-mode": {
        "0": {},
        "1": {"format": "sam"},
        "2": {"format": TableWithLengths},
        "3": {"format": "html"},
        "4": {"format": "tsv"},
        "5": {"format": "pdb"},
    },
    "--cluster-mode": {mode: {"cluster_mode": min(int(mode), 2)} for mode in "0123"},
    "--lca-mode": {mode: {"lca_mode": 3 if mode == "2" else int(mode)} for mode in "1234"},
    "--single-step-clustering": {"0": {}, "1": {"single_step": True}},
    "-v": {level: {"verbosity": int(level)} for level in "0123"},
}
_SWITCHES = """
    -a --add-self-matches --realign --wrapped-scoring --db-output --greedy-best-hits --lca-search --filter-hits
    --shuffle --use-all-table-starts --exhaustive-search --diag-score --force-reuse --remove-tmp-files
    --cluster-reassign --single-step-clustering --adjust-kmer-len --include-only-extendable --ignore-multi-kmer
    --wg --allow-deletion --translate --first-seq-as-repr --full-header
"""
_MMSEQS_BLACKLIST = "12908:unclassified sequences,28384:other sequences"
_BOOLEAN_WORDS = {"true": "1", "false": "0"}
_OTHER_BOOLEAN_WORDS = dict.fromkeys(("t", "y", "yes", "on"), "1") | dict.fromkeys(("f", "n", "no", "off"), "0")
_NO_EFFECT_VALUES = {
    "--num-iterations": "1",
    "--e-profile": "0.001",
    "--taxon-list": "",
    "--start-sens": "4",
    "--sens-steps": "1",
    "--mask": "1",
}
"""At these values the flags do nothing, so they are accepted even where a command lacks them."""
_SEEDING = {
    "sensitivity": "-s",
    "exact_kmer_matching": "--exact-kmer-matching",
    "start_sens": "--start-sens",
    "sens_steps": "--sens-steps",
}


class Translation(NamedTuple):
    paths: list[str]
    options: dict[str, Any]
    notices: list[str]
    tmscore_column: str | None
    """In TM-align mode, hits are ranked by this column."""


def _split(words: Sequence[str]) -> Iterator[tuple[str | None, str]]:
    """Yield each flag with its value, and each positional word with None as its flag."""
    rest = list(reversed(words))
    while rest:
        word = rest.pop()
        if not word.startswith("-") or word == "-":
            yield None, word
        elif word not in {*SAME, *INTERNAL, *NEUTRAL, *MODES}:
            raise OptionError(f"{word} is not supported: kinseek has nothing that does the same")
        elif word in _SWITCHES.split() and not (rest and rest[-1].lower() in ("0", "1", *_BOOLEAN_WORDS)):
            yield word, "1"
        elif rest and not re.match(r"--[A-Za-z]|-[A-Za-z]$", rest[-1]):
            value = rest.pop()
            yield word, _BOOLEAN_WORDS.get(value.lower(), value)
        else:
            raise OptionError(f"{word} needs a value")


def _is_same(value: str, other: str) -> bool:
    try:
        return float(value) == float(other)
    except ValueError:
        return value == other


def _option_value(flag: str, value: str, search_type: str | None) -> str | ByResidueType | None:
    """Return a flag's value as text, or one for each type of residue. None leaves kinseek's default."""
    if flag == "--blacklist":
        return ",".join(entry.partition(":")[0] for entry in value.split(",")) if value != _MMSEQS_BLACKLIST else None
    if (flag in _FOR_ORFS and search_type == "3") or (flag, value) == ("--alt-ali", "0"):
        return None
    by_type = dict(re.findall(r"(?:^|,)(aa|nucl):([^,]+)", value))
    parts = (by_type.get(kind, "") if by_type else value for kind in ByResidueType._fields)
    aa, nucl = (None if part in _OWN_DEFAULTS else part for part in parts)
    aa, nucl = None if flag in _FOR_NUCLEOTIDES else aa, None if flag in _FOR_AMINO_ACIDS else nucl
    return aa if aa == nucl else ByResidueType(aa, nucl)


@functools.cache
def _option_types() -> dict[str, Any]:
    return {option.name: option.type for option in (*option_sets.classify_options(), *option_sets.cluster_options())}


def _typed(flag: str, value: str | ByResidueType) -> Any:
    if isinstance(value, ByResidueType):
        return ByResidueType(*(part and _typed(flag, part) for part in value))
    kind = _option_types().get(SAME[flag], str)
    try:
        return int(_OTHER_BOOLEAN_WORDS.get(value.lower(), value)) if kind is bool else kind(value)
    except ValueError:
        raise OptionError(f"{flag} is {value!r}, but must be a {'' if kind is float else 'whole '}number") from None


def _has_no_effect(flag: str, flags: Mapping[str, str]) -> bool:
    """Return whether a flag does nothing at its value, or beside the others."""
    if flag in _FOR_PROFILES.split() and flags.get("--num-iterations", "1") == "1":
        return True
    if flag == "--cov" and flags.get("--cov-mode", "0") in ("0", "2"):  # All hits may meet it already, by -c.
        with contextlib.suppress(ValueError):
            return float(flags[flag]) <= float(flags.get("-c", 0))
    return flag in NEUTRAL and _is_same(flags[flag], NEUTRAL[flag])


def translate(words: Sequence[str], takes: Collection[str]) -> Translation:
    """Translate a command line. `takes` has the names of the options that the kinseek command has."""
    parsed = list(_split(words))
    paths, flags = [value for flag, value in parsed if flag is None], {flag: value for flag, value in parsed if flag}
    options: dict[str, Any] = {"ids": "accession", "bit_scale": "mmseqs", "per_orf": True}
    options |= {"threshold_alone": False} if "threshold_alone" in takes else {}
    ignored, takes = [], {*takes, "verbosity", "hit_order"}
    for flag, value in flags.items():
        if _has_no_effect(flag, flags):
            continue
        if flag in SAME and SAME[flag] not in takes:
            if not _is_same(value, _NO_EFFECT_VALUES.get(flag, "2147483647")):
                raise OptionError(f"{flag} does not apply to this command")
        elif flag in SAME:
            if (own := _option_value(flag, value, flags.get("--search-type"))) is not None:
                options[SAME[flag]] = _typed(flag, own)
        elif flag in MODES and value in MODES[flag]:
            if not MODES[flag][value].keys() - {"query_type"} <= takes:
                raise OptionError(f"{flag} {value} does not apply to this command")
            options = {name: each for name, each in MODES[flag][value].items() if name in takes} | options
        elif flag in INTERNAL:
            ignored.append(flag)
        else:
            raise OptionError(f"{flag} {value} is not supported: it would change the results, and kinseek lacks it")
    if "min_length" in takes:  # In this form it does not choose the alphabet.
        options.setdefault("min_length", ByResidueType(SHORTEST_ORF, None))
    gap_open = options.get("gap_open", ByResidueType(None, None))
    if "gap_open" in takes and isinstance(gap_open, ByResidueType):
        options["gap_open"] = gap_open._replace(nucl=gap_open.nucl or _NUCLEOTIDE_GAP_OPEN)
    if "alt_ali" in options:
        options["alt_ali_in_query"] = False
    if options.get("prefilter") == "none":
        options["max_seqs"] = 1 << 31
    if "prefilter" in options:
        ignored += [flag for name, flag in _SEEDING.items() if options.pop(name, None) is not None]
    if options.get("format", "tsv") != "tsv" and options.pop("format_output", None):
        ignored.append("--format-output")
    column, threshold_mode = _TMSCORES_BY_ORDER[options.pop("hit_order", 0)]
    if by_tmscore := options.get("aligner") == "tmalign":
        ignored += ["--lddt-threshold"] * (options.pop("lddt_threshold", None) is not None)
        options["tmscore_threshold_mode"] = threshold_mode
    # Every hit has a traceback here, and every member is checked, so these two are always in effect.
    notices = [
        f"{flag} has no effect here, and is ignored" for flag in ignored if flag not in ("-a", "--cluster-reassign")
    ]
    return Translation(
        ["-" if path == "stdin" else path for path in paths], options, notices, column if by_tmscore else None
    )
