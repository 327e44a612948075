"""What MMseqs2's and Foldseek's flags are, and how a command line is split into them. This loads no NumPy."""

import logging
import re
from collections.abc import Sequence
from typing import Any

from kinseek.base.errors import OptionError

Flags = dict[str, str]
"""This maps each flag of a command line to its value, which for a switch is 0 or 1."""
SHORTEST_ORF = 30
MAX_SEQS = 300
USUAL_COLUMNS = "query,target,fident,alnlen,mismatch,gapopen,qstart,qend,tstart,tend,evalue,bits"

# kinseek has an option for each of these, of the same name unless another follows.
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
# These change how MMseqs2 works or stores, but not what a database holds.
_STORAGE = """
    --compressed --db-load-mode --remove-tmp-files --force-reuse --mpi-runner --max-seq-len --shuffle --createdb-mode
    --write-lookup --create-lookup --coord-store-mode --input-format
"""
# These tune the insides of its searches.
_TUNING = """
    -a -k --seed-sub-mat --target-search-mode --k-score --alph-size --split --split-mode --diag-score --mask-prob
    --min-ungapped-score --spaced-kmer-mode --spaced-kmer-pattern --local-tmp --disk-space-limit --zdrop --gpu-server
    --gpu-server-wait-timeout --sort-results --sequence-overlap --sequence-split-mode --headers-split-mode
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
# These further defaults pass in a module that does not search.
_OTHER_DEFAULTS = """
    --id-offset=0 --gpu=0 --mask=1 --mask-prob=0.9 --comp-bias-corr=1 --gap-open=aa:11,nucl:5 --gap-extend=aa:1,nucl:2
    --sub-mat=aa:blosum62.out,nucl:nucleotide.out --skip-query=0 --hh-format=0 --add-orf-stop=0 --take-larger-entry=0
    --tax-mapping-mode=0
"""
# A switch without a value flips its default.
_SWITCHES_THAT_ARE_ON = "--diag-score --shuffle --positive-filter"
_SWITCHES_THAT_ARE_OFF = """
    -h --help -a --add-self-matches --realign --wrapped-scoring --db-output --greedy-best-hits --lca-search
    --filter-hits --use-all-table-starts --exhaustive-search --force-reuse --remove-tmp-files --cluster-reassign
    --single-step-clustering --adjust-kmer-len --include-only-extendable --ignore-multi-kmer --wg --allow-deletion
    --translate --first-seq-as-repr --full-header --use-fasta-header --use-header-file --beats-first
    --trim-to-one-column --preserve-keys --merge-stop-empty --skip-query --take-larger-entry --split-aa --tsv
"""
SAME = {flag: name or flag[2:].replace("-", "_") for flag, _, name in (word.partition("=") for word in _SAME.split())}
INTERNAL = (_STORAGE + _TUNING).split()
NEUTRAL = dict(word.split("=") for word in _NEUTRAL.split())
_DEFAULTS = NEUTRAL | dict(word.split("=") for word in _OTHER_DEFAULTS.split())
_FLIPPED = dict.fromkeys(_SWITCHES_THAT_ARE_ON.split(), "0") | dict.fromkeys(_SWITCHES_THAT_ARE_OFF.split(), "1")
BOOLEANS = {"0": "0", "1": "1", "false": "0", "true": "1"}
_BOOLEAN_WORDS = BOOLEANS | dict.fromkeys(("t", "y", "yes", "on"), "1") | dict.fromkeys(("f", "n", "no", "off"), "0")
_LOG_LEVELS = {"0": logging.ERROR, "1": logging.ERROR, "2": logging.WARNING, "3": logging.INFO}


def split(words: Sequence[str]) -> tuple[list[str], Flags]:
    """Return the paths and the flags of a command line. All after -- counts as paths."""
    paths, flags = list[str](), Flags()
    rest = list(reversed(words))
    while rest:
        word = rest.pop()
        if word == "--":
            return paths + rest[::-1], flags
        if word == "-" or not word.startswith("-"):
            paths.append(word)
        elif word in _FLIPPED:
            has_value = rest and rest[-1].lower() in BOOLEANS
            flags[word] = BOOLEANS[rest.pop().lower()] if has_value else _FLIPPED[word]
        elif rest and not re.match(r"--[A-Za-z]|-[A-Za-z]$", rest[-1]):
            flags[word] = rest.pop()
        else:
            raise OptionError(f"{word} needs a value, or is a switch that is not supported")
    return paths, flags


def of_linsearch(flags: Flags) -> Flags:
    """Return the flags of the search that stands for linsearch. That is for close relatives, so a low -s is enough."""
    tuning = ("--pick-n-sim-kmer", "--result-direction", "--kmer-per-seq")
    return {"-s": "2", **{flag: value for flag, value in flags.items() if flag not in tuning}}


def flag_of(name: str) -> str:
    return f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}"


def asks_for_help(flags: Flags) -> bool:
    return "-h" in flags or "--help" in flags


def typed(flag: str, text: str, kind: type) -> Any:
    try:
        return int(_BOOLEAN_WORDS.get(text.lower(), text)) if kind is bool else kind(text)
    except ValueError:
        raise OptionError(f"{flag} is {text!r}, but must be a {'' if kind is float else 'whole '}number") from None


def is_same(value: str, other: str | None) -> bool:
    try:
        return float(BOOLEANS.get(value, value)) == float(other or "")
    except ValueError:
        return value == other


def unsupported(flag: str, value: object) -> OptionError:
    return OptionError(f"{flag} {value} is not supported: it would change the results, and kinseek lacks it")


def one_of(flag: str, value: Any, allowed: Sequence[Any]) -> None:
    if value not in allowed:
        raise unsupported(flag, value)


def refuse_unless_neutral(module: str, flags: Flags) -> None:
    """Refuse the flags that a module lacks, unless they cannot change its result."""
    harmless = ("--threads", "--split-memory-limit", *_STORAGE.split())
    for flag, value in flags.items():
        if flag not in harmless and not is_same(value, _DEFAULTS.get(flag)):
            raise OptionError(f"{module} lacks {flag} {value}, which could change the result")


def set_verbosity(flags: Flags) -> None:
    one_of("-v", level := flags.get("-v", "3"), list(_LOG_LEVELS))
    logging.getLogger("kinseek").setLevel(_LOG_LEVELS[level])
