"""The protein benchmarks."""

import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from harness import ROOT, Bench, Timing, seconds, speed_up
from scop_search import DEEP, TARGET_SETS, hmmer_command, kinseek_command, mmseqs_command, search
from sensitivity import measure, read_hits
from sets import make_sequence_sets

KINSEEK_SETTINGS = ["-s 1", "-s 4", "-s 5.7", "-s 7.5", "-s 8.5", "-s 9.5", "--prefilter gapless"]
REMOTE_SETTINGS = ["--preset remote -s 5.7", "--preset remote -s 7.5", "--preset remote -s 9.5", "--preset remote"]
MMSEQS_SETTINGS = ["-s 1", "-s 4", "-s 5.7", "-s 7.5", "-s 8.5", "--prefilter-mode 1"]


def _curve_runs(bench: Bench) -> Iterator[tuple[str, str, str]]:
    """Tool, settings and command. The peers that need a database get it built beforehand, untimed."""
    for flags in ("--prefilter gapless", "-s 4", "--preset remote"):  # Compiles the kernels.
        bench.time(kinseek_command(flags).replace("TARGETS", "query1"))
    for flags in KINSEEK_SETTINGS + REMOTE_SETTINGS:
        yield "kinseek", flags, kinseek_command(flags)
    if bench.has("mmseqs"):
        for flags in MMSEQS_SETTINGS:
            yield "MMseqs2", flags, mmseqs_command(flags)
    if bench.has("diamond"):
        for targets in TARGET_SETS:
            bench.time(f"diamond makedb --in {targets}.fasta -d {targets}")
        command = "diamond blastp -q queries.fasta -d TARGETS -o hits.m8 -e 10 -k 1000 -p {threads}"
        for flags in ("--very-sensitive", "--ultra-sensitive"):
            yield "DIAMOND", flags, f"{command} {flags}"
    if bench.has("blastp"):
        for targets in TARGET_SETS:
            bench.time(f"makeblastdb -in {targets}.fasta -dbtype prot -out blast_{targets}")
        limits = "-evalue 10 -max_target_seqs 1000 -num_threads {threads}"
        yield "blastp", "", f"blastp -query queries.fasta -db blast_TARGETS -out hits.m8 -outfmt 6 {limits}"
    if bench.has("phmmer"):
        yield "phmmer", "", hmmer_command("phmmer")


def curve(bench: Bench) -> None:
    """Speed against sensitivity."""
    make_sequence_sets(bench.data, bench.work)
    rows, points = [], defaultdict(list)
    for tool, flags, command in _curve_runs(bench):
        (timing, found), (bare_timing, bare) = (search(bench, command, targets) for targets in TARGET_SETS)
        decoys = [found.per_query(found.decoy_evalues, limit) for limit in (0.001, 1)]
        scores = [f"{value:.3f}" for value in (found.family, found.superfamily, *decoys)]
        label = f"{tool} `{flags}`" if flags else tool
        rows.append(
            [label, seconds(timing), f"{timing.megabytes:.0f}", *scores, seconds(bare_timing), f"{bare.family:.3f}"]
        )
        line = f"{tool} --preset remote" if flags in REMOTE_SETTINGS else tool
        points[line].append((found.family, timing.seconds, flags.removeprefix("--preset remote")))
    header = ["Run", "Seconds", "MB", "Family", "Superfamily", "Decoys at E 0.001", "at E 1"]
    bench.publish("curve", [*header, "Bare domains: seconds", "family"], rows)
    _plot(points, bench.docs / "speed-sensitivity.png")


def _plot(points: dict[str, list[tuple[float, float, str]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    axes = figure.subplots()
    for tool, runs in points.items():
        sensitivities, times, _ = zip(*sorted(runs), strict=True)
        axes.plot(sensitivities, times, "o-", label=tool, linewidth=2.5 if tool.startswith("kinseek") else 1)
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


def _size(paths: Iterable[Path]) -> str:
    return f"{sum(path.stat().st_size for path in paths) / 1e9:.2f} GB"


def indexed(bench: Bench) -> None:
    """Indexing the large database, and the queries against it."""
    make_sequence_sets(bench.data, bench.work)

    def search(label: str, command: str) -> list[str]:
        timing = bench.time(command)
        found = measure(*(bench.work / name for name in ("queries.fasta", "targets_large.fasta", "hits.m8")))
        return [label, seconds(timing), f"{timing.megabytes:.0f}", f"family ROC1 {found.family:.3f}"]

    bench.time("kinseek createdb targets_large.fasta -o indexed.h5")
    timing = bench.time("kinseek createindex indexed.h5 --threads {threads}")
    size = f"{_size([bench.work / 'indexed.h5'])}, with the database"
    rows = [["kinseek `createindex`", seconds(timing), f"{timing.megabytes:.0f}", size]]
    command = f"kinseek search queries.fasta indexed.h5 -o hits.m8 {DEEP}"
    bench.time(f"{command} -s 1")
    rows += [
        search(f"kinseek `{flags}`", f"{command} {flags}")
        for flags in ("-s 4", "-s 5.7", "-s 7.5", "-s 7.5 --threads 1")
    ]
    if bench.has("mmseqs"):
        shutil.rmtree(bench.work / "mm", ignore_errors=True)
        (bench.work / "mm").mkdir()
        bench.time("mmseqs createdb targets_large.fasta mm/large")
        timing = bench.time("mmseqs createindex mm/large tmp --threads {threads}")
        rows.append(
            ["MMseqs2 `createindex`", seconds(timing), f"{timing.megabytes:.0f}", _size(bench.work.glob("mm/*.idx"))]
        )
        command = f"mmseqs easy-search queries.fasta mm/large hits.m8 tmp {DEEP}"
        rows += [search(f"MMseqs2 `{flags}`", f"{command} {flags}") for flags in ("-s 5.7", "-s 7.5")]
    bench.publish("indexed", ["Run", "Seconds", "MB", "Result"], rows)


def proteome(bench: Bench) -> None:
    """uniprot against itself, on default settings."""
    make_sequence_sets(bench.data, bench.work)
    commands = {
        "kinseek": "kinseek search uniprot.fasta uniprot.fasta -o ours.m8 --threads {threads}",
        "kinseek, one thread": "kinseek search uniprot.fasta uniprot.fasta -o ours.m8 --threads 1",
    }
    bench.time("kinseek search queries.fasta uniprot.fasta -o ours.m8 -s 5.7")  # Compiles the kernels.
    rows = [[label, seconds(bench.time(command, repeats=3)), "-"] for label, command in commands.items()]
    if bench.has("mmseqs"):
        timing = bench.time("mmseqs easy-search uniprot.fasta uniprot.fasta hits.m8 tmp --threads {threads}")
        ours, theirs = read_hits(bench.work / "ours.m8"), read_hits(bench.work / "hits.m8")
        best = {
            query: next((t for t, e in row.items() if t != query and e <= 1e-10), None) for query, row in theirs.items()
        }
        found = [target in ours[query] for query, target in best.items() if target]
        rows[0][2] = rows[1][2] = f"{sum(found):,} ({sum(found) / len(found):.2%})"
        rows.append(["MMseqs2", seconds(timing), f"{len(found):,}"])
    bench.publish("proteome", ["Run", "Seconds", "MMseqs2's best non-self hits at E 1e-10"], rows)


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
    shutil.rmtree(cache)
    rows.append(["`kinseek compile`", seconds(bench.time("kinseek compile", KINSEEK_CACHE_DIR=str(cache)))])
    bench.publish("startup", ["Command", "Seconds"], rows)
