"""The protein benchmarks."""

import shutil
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from harness import ROOT, Bench, Timing, seconds, speed_up
from sensitivity import measure
from sets import make_sequence_sets

DEEP = "-e 10 --max-seqs 1000 --threads {threads}"
KINSEEK_SETTINGS = ["--prefilter gapless"]
MMSEQS_SETTINGS = ["--prefilter-mode 1"]


def _curve_runs(bench: Bench) -> Iterator[tuple[str, str, str]]:
    """Tool, settings and command. The peers that need a database get it built beforehand, untimed."""
    for flags in KINSEEK_SETTINGS:
        bench.time(f"kinseek search query1.fasta targets.fasta -o hits.m8 {DEEP} {flags}")  # Compiles.
        yield "kinseek", flags, f"kinseek search queries.fasta targets.fasta -o hits.m8 {DEEP} {flags}"
    if bench.has("mmseqs"):
        for flags in MMSEQS_SETTINGS:
            yield "MMseqs2", flags, f"mmseqs easy-search queries.fasta targets.fasta hits.m8 tmp {DEEP} {flags}"
    if bench.has("diamond"):
        bench.time("diamond makedb --in targets.fasta -d targets")
        for flags in ("--very-sensitive", "--ultra-sensitive"):
            yield (
                "DIAMOND",
                flags,
                f"diamond blastp -q queries.fasta -d targets -o hits.m8 -e 10 -k 1000 -p {{threads}} {flags}",
            )
    if bench.has("blastp"):
        bench.time("makeblastdb -in targets.fasta -dbtype prot -out blast")
        limits = "-evalue 10 -max_target_seqs 1000 -num_threads {threads}"
        yield "blastp", "", f"blastp -query queries.fasta -db blast -out hits.m8 -outfmt 6 {limits}"


def curve(bench: Bench) -> None:
    """Speed against sensitivity."""
    make_sequence_sets(bench.data, bench.work)
    rows, points = [], defaultdict(list)
    for tool, flags, command in _curve_runs(bench):
        timing = bench.time(command)
        found = measure(*(bench.work / name for name in ("queries.fasta", "targets.fasta", "hits.m8")))
        decoys = [f"{found.per_query(found.decoy_evalues, limit):.3f}" for limit in (0.001, 1)]
        scores = [f"{found.family:.3f}", f"{found.superfamily:.3f}", *decoys]
        rows.append([f"{tool} `{flags}`" if flags else tool, seconds(timing), f"{timing.megabytes:.0f}", *scores])
        points[tool].append((found.family, timing.seconds, flags))
    bench.publish("curve", ["Run", "Seconds", "MB", "Family", "Superfamily", "Decoys at E 0.001", "at E 1"], rows)
    _plot(points, bench.docs / "speed-sensitivity.png")


def _plot(points: dict[str, list[tuple[float, float, str]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    axes = figure.subplots()
    for tool, runs in points.items():
        sensitivities, times, _ = zip(*sorted(runs), strict=True)
        axes.plot(sensitivities, times, "o-", label=tool, linewidth=2.5 if tool == "kinseek" else 1)
        for sensitivity, time, flags in runs:
            label = flags.removeprefix("--prefilter ").replace("--prefilter-mode 1", "gapless").removeprefix("--")
            axes.annotate(label, (sensitivity, time), (4, -10), textcoords="offset points", fontsize=7)
    axes.set(xlabel="Sensitivity (family ROC1)", ylabel="Seconds (lower is better)", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.margins(0.1)
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path, dpi=110)


def comparison_row(job: str, ours: Timing, peer: Timing | None) -> list[str]:
    memory = f"{ours.megabytes:.0f} / {peer.megabytes:.0f}" if peer else f"{ours.megabytes:.0f}"
    return [job, seconds(ours), seconds(peer), speed_up(ours, peer), memory]


COMPARISON_HEADER = ["Job", "kinseek, s", "MMseqs2, s", "Speed-up", "MB, kinseek / MMseqs2"]


def large(bench: Bench) -> None:
    """Building the large database, and one query against it."""
    make_sequence_sets(bench.data, bench.work)
    has_peer = bench.has("mmseqs")
    if has_peer:
        bench.time("mmseqs createdb query1.fasta query1.mm")
    jobs = [
        ("createdb", "createdb targets_large.fasta -o large.h5", "createdb targets_large.fasta large.mm"),
        (
            "query1, gapless",
            "search query1.fasta large.h5 --prefilter gapless",
            "search query1.mm large.mm tmp/hits tmp --prefilter-mode 1",
        ),
    ]
    rows = []
    for job, ours, theirs in jobs:
        timing = bench.time(f"kinseek {ours} --threads {{threads}}", repeats=5)
        peer = bench.time(f"mmseqs {theirs} --threads {{threads}}", repeats=5) if has_peer else None
        rows.append(comparison_row(job, timing, peer))
    bench.publish("large", COMPARISON_HEADER, rows)


def startup(bench: Bench) -> None:
    """Help, and the example search with and without compiled kernels."""
    shutil.copytree(ROOT / "examples", bench.work / "examples", dirs_exist_ok=True)
    example, cache = "kinseek search examples/queries.fasta examples/targets.fasta", bench.work / "empty-cache"
    shutil.rmtree(cache, ignore_errors=True)
    rows = [
        ["`kinseek --help`", seconds(bench.time("kinseek --help", repeats=9))],
        ["The example search, first run", seconds(bench.time(example, KINSEEK_CACHE_DIR=str(cache)))],
        ["The example search, later runs", seconds(bench.time(example, repeats=9, KINSEEK_CACHE_DIR=str(cache)))],
    ]
    bench.publish("startup", ["Command", "Seconds"], rows)
