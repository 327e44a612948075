"""Time one tool's search of the 500 queries against SCOP domains and decoys, and score its hits."""

import shutil
from pathlib import Path
from statistics import fmean

from harness import ROOT, Bench, Timing
from sensitivity import Sensitivity, measure

DEEP = "-e 10 --max-seqs 1000 --threads {threads}"
TARGET_SETS = ("targets_embedded", "targets")
HELD_OUT_MODELS = ("without0.npz", "without2.npz")
"""training/train.py made these as it made the shipped model, but each without one half of the folds."""


def kinseek_command(flags: str) -> str:
    return f"kinseek search queries.fasta TARGETS.fasta -o hits.m8 {DEEP} {flags}"


def mmseqs_command(flags: str) -> str:
    return f"mmseqs easy-search queries.fasta TARGETS.fasta hits.m8 tmp {DEEP} {flags}"


def hmmer_command(program: str) -> str:
    return f"{program} --cpu {{threads}} -E 10 --noali -o /dev/null --tblout hmmer.tsv queries.fasta TARGETS.fasta"


def search(bench: Bench, command: str, targets: str) -> tuple[Timing, Sensitivity]:
    """Run the command with this set for TARGETS. The remote preset runs twice, once with each held-out model."""
    command, hits = command.replace("TARGETS", targets), bench.work / "hits.m8"
    inputs = bench.work / "queries.fasta", bench.work / f"{targets}.fasta"
    if "--preset remote" not in command:
        timing = bench.time(command)
        if "hmmer.tsv" in command:
            _convert_hmmer_table(bench.work / "hmmer.tsv", hits)
        return timing, measure(*inputs, hits)
    timings, tables = [], []
    for name in HELD_OUT_MODELS:
        shutil.copy(ROOT / "benchmarks/held_out_models" / name, bench.work)
        timings.append(bench.time(f"{command} --context-weights {name}"))
        tables.append(hits.rename(bench.work / f"{name}.m8"))
    return Timing(*map(fmean, zip(*timings, strict=True))), measure(*inputs, *tables)


def _convert_hmmer_table(table: Path, hits: Path) -> None:
    """Write the ids and the E-value of each hit into the columns that BLAST has them in."""
    rows = (line.split() for line in table.read_text().splitlines() if not line.startswith("#"))
    hits.write_text("".join("\t".join([row[2], row[0], *"-" * 8, row[4]]) + "\n" for row in rows))
