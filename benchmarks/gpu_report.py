"""Test and time kinseek on a GPU node within a time limit, and write one report. `scripts/test-gpu` runs this.

The report is written as the work goes on, so a node that is taken away still leaves what was done.
"""

import argparse
import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harness import ROOT, processor
from kinseek.base.system import usable_cores
from made_up import families
from sets import simulate_reads, write_fasta

SIZES = {"large": 500_000, "proteins": 20_000, "queries": 200, "few": 20, "query": 1}
"""These are the proteins in each set. The smaller sets are drawn from the largest."""
READS, SCANNED_TARGETS, SCANNED_QUERIES = 200_000, 2_000_000, 50
TEST_FILES = ("tests/kernels/test_backends.py", "tests/cuda/on_device.py")
SEARCHES = {
    "One query": "query.fasta large.h5 --prefilter gapless",
    "Many queries": "queries.fasta large.h5 --prefilter gapless",
    "Three rounds": "few.fasta large.h5 --prefilter gapless --num-iterations 3",
    "`--preset remote`": "few.fasta large.h5 --preset remote",
    "`--preset fast`, where the GPU only aligns": "proteins.h5 proteins.h5 --preset fast",
    "Structures": "structures/1A8O.cif.gz structures",
}
THREADED_JOBS = {
    "Reads, fast": "search reads.h5 proteins.h5 --preset fast --max-accept 25",
    "Proteins against the large set, fast": "search proteins.h5 large.h5 --preset fast --max-accept 25",
    "Proteins against themselves": "search proteins.h5 proteins.h5",
    "Clustering the proteins": "cluster proteins.h5 --min-seq-id 0.5",
}
TESTS_END, SCAN_END, SEARCHES_END = 0.4, 0.55, 0.8
"""Each part stops once this share of the time is gone. What it leaves goes to the next."""


class Run(NamedTuple):
    seconds: float
    problem: str | None
    output: bytes
    messages: str

    def __str__(self) -> str:
        return self.problem or f"{self.seconds:.2f}"

    @property
    def digest(self) -> bytes:
        return hashlib.sha256(self.output).digest()


class Node:
    """This runs commands in a work folder, and keeps the report and the clock."""

    def __init__(self, work: Path, report: Path, seconds: float, scale: float) -> None:
        self.work, self._report, self._seconds, self._scale = work, report, seconds, scale
        self._start = time.monotonic()
        self.ends_at = 1.0
        """Commands are stopped once this share of the time is gone."""
        self.failures: list[str] = []
        self.late_commands = 0
        report.write_text("")

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def scaled(self, count: int) -> int:
        return max(1, round(self._scale * count))

    def write(self, text: str) -> None:
        print(text, flush=True)
        with self._report.open("a") as file:
            print(text, file=file)

    def row(self, *cells: object) -> None:
        self.write(f"| {' | '.join(map(str, cells))} |")

    def table(self, *header: object) -> None:
        self.row(*header)
        self.row(*["---"] * len(header))

    def python(self, *arguments: object, folder: Path | None = None, **environment: str) -> Run:
        words, start = list(map(str, arguments)), self.elapsed
        if (left := self.ends_at * self._seconds - start) <= 0:
            self.late_commands += 1
            return Run(0, "out of time", b"", "")
        try:
            process = subprocess.run(
                [sys.executable, *words],
                cwd=folder or self.work,
                env={**os.environ, **environment},
                capture_output=True,
                timeout=left,
            )
        except subprocess.TimeoutExpired as stopped:
            self.late_commands += 1
            return Run(left, "out of time", stopped.stdout or b"", "")
        messages = process.stderr.decode(errors="replace")
        if process.returncode:
            self.failures.append(f"`python {' '.join(words)}` failed:\n\n```\n{messages[-2000:]}\n```")
        return Run(self.elapsed - start, "FAILED" if process.returncode else None, process.stdout, messages)

    def kinseek(self, command: str) -> Run:
        return self.python("-m", "kinseek", *command.split())

    def agreement(self, name: str, runs: Sequence[Run]) -> str:
        """Return whether the runs that ended wrote the same bytes, and count it as a failure if not."""
        ended = [run for run in runs if not run.problem]
        if len({run.digest for run in ended}) > 1:
            self.failures.append(f"{name}: the outputs differ.")
            return "DIFFERENT"
        return f"same, {len(ended[0].output.splitlines()):,} lines" if len(ended) > 1 else "not compared"


def describe(node: Node) -> None:
    node.write(f"# kinseek on a GPU node\n\n{usable_cores()} cores of {processor()}.")
    if emulated := os.environ.get("KINSEEK_EMULATED_GPUS"):
        node.write(f"**The GPU is emulated (sm_{emulated}), so its times say nothing about a real one.**")
    elif shutil.which("nvidia-smi"):
        query = ["nvidia-smi", "--query-gpu=name,memory.total,driver_version", "--format=csv,noheader"]
        node.write(subprocess.run(query, capture_output=True, text=True).stdout.strip())
    packages = {f"{each.name} {each.version}" for each in metadata.distributions()}
    wanted = sorted(each for each in packages if re.match(r"(numpy|numba|llvmlite|h5py|cupy\S*|\S*nvrtc\S*) ", each))
    node.write(f"Python {platform.python_version()}, {', '.join(wanted)}.")


def make_sets(node: Node) -> None:
    rng = np.random.default_rng(1)
    large = list(families(node.scaled(SIZES["large"]), rng))
    for name, size in SIZES.items():
        # The first proteins are whole families, which a search against themselves needs.
        count = node.scaled(size)
        chosen = large[:count] if size >= SIZES["proteins"] else large[:: len(large) // count][:count]
        write_fasta(node.work / f"{name}.fasta", chosen)
    simulate_reads(node.work / "proteins.fasta", node.work / "reads.fasta", node.scaled(READS))
    shutil.copytree(ROOT / "examples/structures", node.work / "structures")
    for name in ("large", "proteins", "reads"):
        node.kinseek(f"createdb {name}.fasta -o {name}.h5")


def test_and_prepare(node: Node) -> None:
    """Run the tests. Nothing is timed yet, so the sets are made and the kernels compiled meanwhile."""

    def test(file: str) -> Run:
        options = {"KINSEEK_TEST_BACKEND": "cuda", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        return node.python("-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", file, folder=ROOT, **options)

    node.write("\n## Tests")
    with ThreadPoolExecutor(max(1, usable_cores() - 1)) as pool:
        sets = pool.submit(make_sets, node)
        pool.map(node.kinseek, ["compile proteins", "compile profiles", "compile structures"])
        for file in TEST_FILES:  # One at a time, as a cluster's GPU may admit only one process.
            run = test(file)
            node.write(f"\n`{file}`: {run.problem or 'passed'}\n\n```\n{run.output.decode()[-6000:].strip()}\n```")
            if run.problem == "out of time":
                node.failures.append(f"`{file}` did not end in time.")
        sets.result()


def time_scan(node: Node) -> None:
    targets, queries = node.scaled(SCANNED_TARGETS), node.scaled(SCANNED_QUERIES)
    for title, options in (("resident", []), ("streamed", ["--device-memory", _streaming_memory(targets)])):
        run = node.python(ROOT / "benchmarks/tcups.py", "--targets", targets, "--queries", queries, *options)
        node.write(f"\n## The scan, with {title} targets\n\n{run.output.decode()}{run.problem or ''}".rstrip())


def _streaming_memory(proteins: int) -> str:
    """Return a limit under which about a third of these proteins stay on a device, or else a small one that works."""
    return f"{max(1024, proteins // 4)}K"


def compare_searches(node: Node) -> None:
    node.write("\n## Whole searches\n\nThese are seconds of whole processes. A first run may compile.\n")
    node.table("Search", "CPU, first run", "CPU", "GPU, first run", "GPU", "Outputs")
    on_cpu = {}
    for name, arguments in SEARCHES.items():
        runs = [node.kinseek(f"search {arguments} --backend {backend}") for backend in ("cpu", "cpu", "cuda", "cuda")]
        node.row(name, *runs, node.agreement(name, runs))
        on_cpu[name] = runs[1]
    memory = _streaming_memory(node.scaled(SIZES["large"]))
    for name, options in (("One query", ""), ("Many queries", ""), ("Many queries", f"--device-memory {memory}")):
        run = node.kinseek(f"search {SEARCHES[name]} {options}")
        taken = re.search(r"backend (\w+)", run.messages)
        label = f"{name}, `{options or '--backend auto'}`: {taken[1] if taken else 'no backend'}"
        node.row(label, "", "", "", run, node.agreement(label, [on_cpu[name], run]))


def time_threads(node: Node) -> None:
    cores = usable_cores()
    counts = sorted({cores, *(1 << power for power in range(cores.bit_length()))}, reverse=True)
    node.write("\n## Threads\n\nThese are seconds of whole processes on the CPU, after a run that is not counted.\n")
    node.table("Threads", *THREADED_JOBS)

    def run_jobs(threads: int) -> list[Run]:
        return [node.kinseek(f"{job} --backend cpu --threads {threads}") for job in THREADED_JOBS.values()]

    rows = [run_jobs(cores)]
    for threads in counts:  # The slowest come last, where running out of time costs least.
        rows.append(run_jobs(threads))
        node.row(threads, *rows[-1])
    ratios = (
        "-" if most.problem or one.problem else f"{one.seconds / most.seconds:.1f}x"
        for most, one in zip(rows[1], rows[-1], strict=True)
    )
    node.row(f"1 over {cores}", *ratios)
    node.row("Outputs", *map(node.agreement, THREADED_JOBS, zip(*rows, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--seconds", type=float, default=560, help="What is not done by then is left out.")
    parser.add_argument("--scale", type=float, default=1, help="Multiply the size of every set by this.")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        node = Node(Path(work), args.report, args.seconds, args.scale)
        describe(node)
        parts = (
            (test_and_prepare, TESTS_END),
            (time_scan, SCAN_END),
            (compare_searches, SEARCHES_END),
            (time_threads, 1),
        )
        for part, node.ends_at in parts:
            part(node)
    node.write(
        f"\n## Result\n\nIn {node.elapsed:.0f} s: {len(node.failures)} failures, {node.late_commands} out of time."
    )
    for failure in node.failures:
        node.write(f"\n{failure}")
    sys.exit(bool(node.failures))


if __name__ == "__main__":
    main()
