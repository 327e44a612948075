"""Time one tool's search of the 500 queries against SCOP domains and decoys, and score its hits."""

from pathlib import Path
from statistics import fmean

from harness import Bench, Timing
from sensitivity import Sensitivity, measure

DEEP = "-e 10 --max-seqs 1000 --threads {threads}"
TARGET_SETS = ("targets_embedded", "targets")
HELD_OUT_MODELS = {
    "--preset remote": ("--context-weights", "without0.npz", "without2.npz"),
    "--preset esm": ("--esm-head", "esm_without0.npz", "esm_without2.npz"),
}
"""Each preset has a flag for other weights, and two files of them, each trained on half of the even folds."""


def kinseek_command(flags: str) -> str:
    return f"kinseek search queries.fasta TARGETS.fasta -o hits.m8 {DEEP} {flags}"


def mmseqs_command(flags: str) -> str:
    return f"mmseqs easy-search queries.fasta TARGETS.fasta hits.m8 tmp {DEEP} {flags}"


def hmmer_command(program: str) -> str:
    return f"{program} --cpu {{threads}} -E 10 --noali -o /dev/null --tblout hmmer.tsv queries.fasta TARGETS.fasta"


def search(bench: Bench, command: str, targets: str) -> tuple[Timing, Sensitivity]:
    """Run the command with this set for TARGETS. A preset with a model runs twice, once with each held-out one."""
    command, hits = command.replace("TARGETS", targets), bench.work / "hits.m8"
    inputs = bench.work / "queries.fasta", bench.work / f"{targets}.fasta"
    if not (held_out := [each for preset, each in HELD_OUT_MODELS.items() if preset in command]):
        timing = bench.time(command)
        if "hmmer.tsv" in command:
            _convert_hmmer_table(bench.work / "hmmer.tsv", hits)
        return timing, measure(*inputs, hits)
    timings, tables = [], []
    flag, *names = held_out[0]
    for name in names:
        bench.copy_held_out(name)
        timings.append(bench.time(f"{command} {flag} {name}"))
        tables.append(hits.rename(bench.work / f"{name}.m8"))
    return Timing(*map(fmean, zip(*timings, strict=True))), measure(*inputs, *tables)


def _convert_hmmer_table(table: Path, hits: Path) -> None:
    """Write the ids and the E-value of each hit into the columns that BLAST has them in."""
    rows = (line.split() for line in table.read_text().splitlines() if not line.startswith("#"))
    hits.write_text("".join("\t".join([row[2], row[0], *"-" * 8, row[4]]) + "\n" for row in rows))
