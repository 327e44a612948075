"""These are the flags of hmmsearch and hmmscan, each with the line that their report has for it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import click

from kinseek.base.version import __version__

VERSION = "3.4 (Aug 2023)"
"""This is the release of HMMER that pyhmmer holds."""
RULE = "#" + " -" * 36
_PURPOSES = {
    "hmmsearch": "search profile(s) against a sequence database",
    "hmmscan": "search sequence(s) against a profile database",
    "hmmpress": "prepare an HMM database for faster hmmscan searches",
}
_FILE, _EVALUE, _PVALUE = click.Path(readable=False), click.FloatRange(0, min_open=True), click.FloatRange(0)
CUTOFFS = ("cut_ga", "cut_nc", "cut_tc")
THRESHOLDS = ("E", "T", "domE", "domT", "incE", "incT", "incdomE", "incdomT")


class Flag(NamedTuple):
    flag: str
    type: Any
    """This is None for a flag that takes no value."""
    help: str
    label: str
    """In the report, {target} stands for what is searched."""
    shown: str = "{}"

    @property
    def name(self) -> str:
        return self.flag.lstrip("-")


def _thresholds(what: str, label: str, by_evalue: str, by_bits: str, default: float) -> tuple[Flag, Flag]:
    return (
        Flag(by_evalue, _EVALUE, f"{what} up to this E-value.  [default: {default}]", label, "E-value <= {:g}"),
        Flag(by_bits, float, f"{what} from these bits on.", label, "score >= {:g}"),
    )


def _cutoff(flag: str, kind: str) -> Flag:
    tag = flag[-2:].upper()
    return Flag(
        flag, None, f"Report and include by the {kind} cutoffs.", "model-specific thresholding", f"{tag} cutoffs"
    )


def _filter(flag: str, name: str, default: float) -> Flag:
    text = f"The P-value that passes the {name} filter.  [default: {default}]"
    return Flag(flag, _PVALUE, text, f"{name} filter P threshold", "<= {:g}")


FLAGS = (
    Flag("-o", _FILE, "Where the report goes.  [default: stdout]", "output directed to file"),
    Flag("-A", _FILE, "Write an alignment of the included domains, in Stockholm.", "MSA of all hits saved to file"),
    Flag("--tblout", _FILE, "Write a table with a row for each pair.", "per-seq hits tabular output"),
    Flag("--domtblout", _FILE, "Write a table with a row for each domain.", "per-dom hits tabular output"),
    Flag("--acc", None, "Show the profiles' accessions in the report.", "prefer accessions over names", "yes"),
    Flag("--noali", None, "Leave the alignments out of the report.", "show alignments in output", "no"),
    Flag("--notextw", None, "Neither cut nor wrap the report's lines.", "max ASCII text line length", "unlimited"),
    Flag("--textw", click.IntRange(120), "The width of the report.  [default: 120]", "max ASCII text line length"),
    *_thresholds("Report pairs", "{target} reporting threshold", "-E", "-T", 10),
    *_thresholds("Report domains", "domain reporting threshold", "--domE", "--domT", 10),
    *_thresholds("Include pairs", "{target} inclusion threshold", "--incE", "--incT", 0.01),
    *_thresholds("Include domains", "domain inclusion threshold", "--incdomE", "--incdomT", 0.01),
    _cutoff("--cut_ga", "gathering"),
    _cutoff("--cut_nc", "noise"),
    _cutoff("--cut_tc", "trusted"),
    Flag("--max", None, "Score every pair, with no filter.", "Max sensitivity mode", "on [all heuristic filters off]"),
    _filter("--F1", "MSV", 0.02),
    _filter("--F2", "Vit", 0.001),
    _filter("--F3", "Fwd", 1e-5),
    Flag("--nobias", None, "Turn off the filter of biased composition.", "biased composition HMM filter", "off"),
    Flag("--nonull2", None, "Do not correct the bits for biased composition.", "null2 bias corrections", "off"),
    Flag("-Z", _EVALUE, "Compute E-values for this many targets.", "sequence search space set to", "{:.0f}"),
    Flag("--domZ", _EVALUE, "Compute conditional E-values for this many.", "domain search space set to", "{:.0f}"),
    Flag("--seed", click.IntRange(0), "The seed of HMMER's sampling.  [default: 42]", "random number seed set to"),
    Flag("--tformat", str, "Ignored, as the format is recognised.", "targ <seqfile> format asserted"),
    Flag("--qformat", str, "Ignored, as the format is recognised.", "input seqfile format asserted"),
    Flag("--cpu", click.IntRange(0), "Worker threads.  [default: $HMMER_NCPU, or 2]", "number of worker threads"),
)


def flags_of(program: str) -> list[Flag]:
    lacking = ("-A", "--tformat") if program == "hmmscan" else ("--qformat",)
    return [flag for flag in FLAGS if flag.flag not in lacking]


def banner(program: str) -> list[str]:
    """Return the first lines of a program's help and report. Pipelines take the version from the second."""
    return [
        f"# {program} :: {_PURPOSES[program]}",
        f"# HMMER {VERSION}; http://hmmer.org/",
        f"# This is kinseek {__version__}, which has HMMER's scores from pyhmmer.",
        RULE,
    ]


def check_combination(given: Mapping[str, Any]) -> None:
    """Refuse the flags that HMMER does not take together."""
    exclusive = [
        CUTOFFS,
        ("notextw", "textw"),
        *zip(THRESHOLDS[::2], THRESHOLDS[1::2], strict=True),
        *((cutoff, threshold) for cutoff in CUTOFFS for threshold in THRESHOLDS),
        *(("max", name) for name in ("F1", "F2", "F3", "nobias")),
    ]
    for names in exclusive:
        if len(clashing := [flag.flag for flag in FLAGS if flag.name in names and flag.name in given]) > 1:
            raise click.UsageError(f"{clashing[0]} and {clashing[1]} cannot be combined")
