"""Memory limits, growth, workers, the server and the Python API."""

import filecmp
import subprocess
import sys
import time
from pathlib import Path

import kinseek
from harness import ROOT, Bench, seconds, speed_up
from scop_search import DEEP
from sets import make_sequence_sets, make_structure_sets, read_fasta, write_fasta

_BIN = Path(sys.executable).parent


def _databases(bench: Bench) -> None:
    make_sequence_sets(bench.data, bench.work)
    bench.time_once("kinseek createdb targets.fasta -o targets.h5")


def limited(bench: Bench) -> None:
    """The large set under a memory limit, and the growth with targets and queries."""
    _databases(bench)
    bench.time_once("kinseek createdb targets_large.fasta -o large.h5")
    bench.time_once("kinseek createdb targets_large.fasta -o indexed.h5")
    bench.time_once("kinseek createindex indexed.h5 --threads {threads}")
    queries = list(read_fasta(bench.work / "queries.fasta"))
    for copies in (1, 10):
        write_fasta(
            bench.work / f"queries{copies}x.fasta",
            ((f"{copy}_{name}", text) for copy in range(copies) for name, text in queries),
        )
    bench.time("kinseek search query1.fasta targets.h5 -s 5.7 --split-memory-limit 400M")
    runs = [
        ("19 M residues", "1x.fasta targets.h5", None),
        ("19 M, 10 times the queries", "10x.fasta targets.h5", None),
        ("201 M residues", "1x.fasta large.h5", None),
        ("201 M, under 700M", "1x.fasta large.h5 --split-memory-limit 700M", 2),
        ("201 M, indexed", "1x.fasta indexed.h5", 2),
        ("201 M, indexed, under 700M", "1x.fasta indexed.h5 --split-memory-limit 700M", 2),
    ]
    rows = []
    for number, (label, inputs, like) in enumerate(runs):
        timing = bench.time(f"kinseek search queries{inputs} -s 5.7 -o run{number}.m8 {DEEP}")
        same = (
            ""
            if like is None
            else "yes"
            if filecmp.cmp(bench.work / f"run{number}.m8", bench.work / f"run{like}.m8", False)
            else "NO"
        )
        rows.append([label, seconds(timing), f"{timing.megabytes:.0f}", same])
    bench.publish("limited", ["Targets", "Seconds", "MB", "The same bytes"], rows)


def workers(bench: Bench) -> None:
    """Two workers of one thread, against two threads."""
    _databases(bench)
    search = "kinseek search queries.fasta targets.h5 --prefilter gapless -e 10 --max-seqs 1000"
    bench.time("kinseek search query1.fasta targets.h5")
    local = bench.time(f"{search} -o local.m8 --threads 2")
    rows = [["Two threads", seconds(local), "", ""]]

    def run(label: str, command: str) -> None:
        timing = bench.time(f"{command} -o hits.m8")
        same = filecmp.cmp(bench.work / "hits.m8", bench.work / "local.m8", False)
        rows.append([label, seconds(timing), f"{timing.seconds / local.seconds:.2f}x", "yes" if same else "NO"])

    with bench.running(
        "dask scheduler --host 127.0.0.1 --port 0 --no-dashboard --dashboard-address 127.0.0.1:0",
        r"Scheduler at:\s+(\S+)",
    ) as address:
        flags = "--nworkers 2 --nthreads 1 --host 127.0.0.1 --no-dashboard"
        with bench.running(f"dask worker {address} {flags}", r"(?s)(Registered to).*Registered to"):
            run("Dask, by query", f"{search} --scheduler {address}")
            run("Dask, by target", f"{search} --scheduler {address} --split-mode target")
    run("MPI, by query", f"mpiexec -n 3 {search} --mpi --threads 1")
    bench.publish("workers", ["Run", "Seconds", "Time", "The same bytes"], rows)


def resident(bench: Bench) -> None:
    """One query: through the server, and in a running Python."""
    _databases(bench)
    with bench.running(f"kinseek serve targets.h5 --port 0 --threads {bench.threads}", r"at (http\S+)") as url:
        client = bench.time(f"kinseek search query1.fasta --server {url}", repeats=15, warm_up=True)
    commands = ["kinseek search query1.fasta targets.h5 --threads {threads}"]
    if bench.has("mmseqs"):
        for name in ("query1", "targets"):
            bench.time(f"mmseqs createdb {name}.fasta {name}.mm")
        commands.append("mmseqs search query1.mm targets.mm tmp/hits tmp --prefilter-mode 1 --threads {threads}")
    # They take turns, as the machine's speed drifts.
    turns = [[bench.time(command) for command in commands] for _ in range(31)]
    alone, peer = [*(sorted(runs)[15] for runs in zip(*turns, strict=True)), None][:2]
    assert alone
    timings, query = [], dict(read_fasta(bench.work / "query1.fasta"))
    with kinseek.Searcher(bench.work / "targets.h5", threads=bench.threads) as searcher:
        for _ in range(21):
            start = time.perf_counter()
            list(searcher.search(query))
            timings.append(time.perf_counter() - start)
    rows = [
        ["`kinseek search --server`, the whole client", f"{client.seconds:.3f}", speed_up(client, peer)],
        ["`kinseek search`, without a server", f"{alone.seconds:.3f}", speed_up(alone, peer, digits=2)],
        ["A warm `Searcher`", f"{sorted(timings)[10]:.3f}", "-"],
        ["`mmseqs search --prefilter-mode 1`", f"{peer.seconds:.3f}" if peer else "not run", ""],
    ]
    bench.publish("resident", ["Run", "Seconds", "Speed-up"], rows)


def plugin(bench: Bench) -> None:
    """The example plugin's two-track alphabet, against the built-in one."""
    make_structure_sets(bench.data, bench.work)
    site = bench.work / "site"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-qU", "--no-deps", "--target", site, ROOT / "examples/plugin"],
        check=True,
        capture_output=True,
    )
    rows = []
    for alphabet in ("3di+aa", "aa+angle"):
        for name in ("traces", "trace_queries"):
            bench.time(f"kinseek createdb {name} --alphabet {alphabet} -o {name}.h5", PYTHONPATH=str(site))
        flags = "--prefilter gapless -e 0.001 --max-seqs 300 --threads {threads}"
        command = f"kinseek search trace_queries.h5 traces.h5 -o hits.m8 {flags}"
        rows.append([f"`{alphabet}`", seconds(bench.time(command, warm_up=True, PYTHONPATH=str(site)))])
    bench.publish("plugin", ["Alphabet", "Seconds"], rows)
