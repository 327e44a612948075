"""The flags of MMseqs2's and Foldseek's searches become the keywords of kinseek's API here."""

import contextlib
import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO

from kinseek.base.errors import OptionError
from kinseek.base.report import log
from kinseek.compat.mmseqs.flags import (
    BOOLEANS,
    INTERNAL,
    MAX_SEQS,
    NEUTRAL,
    SAME,
    SHORTEST_ORF,
    USUAL_COLUMNS,
    Flags,
    is_same,
    typed,
    unsupported,
)
from kinseek.config import option_sets
from kinseek.config.resolving import ByResidueType
from kinseek.config.settings import ALIGNMENT_TYPES
from kinseek.plugin import HitTable, Output, format_rows

# MMseqs2 passes over these for the other type of residue.
_FOR_AMINO_ACIDS = ("--alt-ali", "--exact-kmer-matching", "--start-sens", "--sens-steps")
_FOR_NUCLEOTIDES = ("--strand", "--wrapped-scoring")
_FOR_ORFS = ("--min-length", "--orf-start-mode", "--translation-table", "--use-all-table-starts")
_FOR_PROFILES = "--pca --pcb --mask-profile --wg --filter-msa --filter-min-enable --max-seq-id --qid --qsc --cov --diff"
"""These shape the profiles between the rounds of a search."""
_OWN_DEFAULTS = ("", "2147483647", "nucleotide.out", "3di.out")
"""These values stand for the default."""
_NUCLEOTIDE_GAP_OPEN = 5
"""This is MMseqs2's default. kinseek's own is blastn's."""
WHOLE_QUERY_MAX_SEQS = ByResidueType(None, MAX_SEQS)
"""kinseek's default for DNA counts for each stretch of a query. Given as a value, it counts as MMseqs2's does."""
TMSCORE_COLUMNS = {3: "meantmscore", 1: "qtmscore", 2: "ttmscore", 4: "mintmscore", 5: "maxtmscore"}
"""TM-align mode ranks by one of these, by `tmscore_threshold_mode`. They are in the order of --tmalign-hit-order."""


class TableWithLengths(Output):
    """The table of --format-mode 2, whose E-values have a digit less than the usual table's."""

    name = "mmseqs-lengths"
    is_stateless = True

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        names = f"{USUAL_COLUMNS},qlen,tlen".split(",")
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
    "--tmalign-hit-order": {str(order): {} for order in range(len(TMSCORE_COLUMNS))},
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
}
_MMSEQS_BLACKLIST = "12908:unclassified sequences,28384:other sequences"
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
    return typed(flag, value, _option_types().get(SAME[flag], str))


def _has_no_effect(flag: str, flags: Mapping[str, str]) -> bool:
    """Return whether a flag does nothing at its value, or beside the others."""
    if flag in _FOR_PROFILES.split() and flags.get("--num-iterations", "1") == "1":
        return True
    if flag == "--cov" and flags.get("--cov-mode", "0") in ("0", "2"):  # All hits may meet it already, by -c.
        with contextlib.suppress(ValueError):
            return float(flags[flag]) <= float(flags.get("-c", 0))
    return flag in NEUTRAL and is_same(flags[flag], NEUTRAL[flag])


def translate(flags: Flags, function: Callable[..., Any], *others: str) -> dict[str, Any]:
    """Return the keywords for a function of the API. The caller takes the `others` itself, and -v."""
    takes = {*inspect.signature(function).parameters, *others}
    flags = {flag: BOOLEANS.get(value.lower(), value) for flag, value in flags.items() if flag != "-v"}
    options: dict[str, Any] = {"ids": "accession", "bit_scale": "mmseqs", "per_orf": True, "threshold_alone": False}
    ignored = []
    for flag, value in flags.items():
        if _has_no_effect(flag, flags):
            continue
        if flag in SAME and SAME[flag] not in takes:
            if not is_same(value, _NO_EFFECT_VALUES.get(flag, "2147483647")):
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
        elif flag in NEUTRAL or flag in MODES:
            raise unsupported(flag, value)
        else:
            raise OptionError(f"{flag} is not supported: kinseek has nothing that does the same")
    options.setdefault("min_length", ByResidueType(SHORTEST_ORF, None))  # In this form it does not choose the alphabet.
    gap_open = options.get("gap_open", ByResidueType(None, None))
    if isinstance(gap_open, ByResidueType):
        options["gap_open"] = gap_open._replace(nucl=gap_open.nucl or _NUCLEOTIDE_GAP_OPEN)
    if "alt_ali" in options:
        options["alt_ali_in_query"] = False
    if options.get("prefilter") == "none":
        options["max_seqs"] = 1 << 31
    if "prefilter" in options:
        ignored += [flag for name, flag in _SEEDING.items() if options.pop(name, None) is not None]
    if options.get("format", "tsv") != "tsv" and options.pop("format_output", None):
        ignored.append("--format-output")
    if options.get("aligner") == "tmalign":
        ignored += ["--lddt-threshold"] * (options.pop("lddt_threshold", None) is not None)
        options["tmscore_threshold_mode"] = list(TMSCORE_COLUMNS)[int(flags.get("--tmalign-hit-order", 0))]
    # Every hit has a traceback here, and every member is checked, so these two are always in effect.
    for flag in ignored:
        if flag not in ("-a", "--cluster-reassign"):
            log.warning("%s has no effect here, and is ignored", flag)
    return {name: value for name, value in options.items() if name in takes}
