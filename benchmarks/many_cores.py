"""Bound the number of cores that a job could use, by two shares of its CPU time that can never run in parallel."""

import contextlib
import gzip
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from harness import Bench
from nucleotides import GENOME
from sets import make_sequence_sets, make_structure_sets, read_fasta, simulate_reads, write_fasta

THREADS, SAMPLES_PER_SECOND, READS = 32, 200, 300_000
FAST = "--preset fast --max-accept 25"
DATABASES = ("uniprot", "targets", "targets_large", "queries", "many_reads")
JOBS = {
    f"300,000 reads against 20,000 proteins, `{FAST}`": f"search many_reads.h5 uniprot.h5 {FAST}",
    "20,000 proteins against 201 M residues, likewise": f"search uniprot.h5 targets_large.h5 {FAST}",
    "20,000 proteins against themselves, on defaults": "search uniprot.h5 uniprot.h5",
    "500 proteins against 47,616, `--preset remote`": "search queries.h5 targets.h5 --preset remote",
    "500 structures against 7,626, with `qtmscore` and `lddt`": (
        "search trace_queries.h5 traces.h5 --format-output query,target,evalue,qtmscore,lddt"
    ),
    "A bacterial genome against 20,000 proteins": "search genome.fasta uniprot.h5",
    "Clustering 20,000 proteins at 50%": "cluster uniprot.h5 --min-seq-id 0.5",
    "Clustering 201 M residues, `--linear`": "cluster targets_large.h5 --linear",
    "`taxonomy` of 20,000 proteins against themselves": "taxonomy uniprot.h5 with_taxa.h5",
    "`msa` of 500 proteins against 47,616": "msa queries.fasta targets.h5",
    "`createdb` of 201 M residues, from gzip": "createdb targets_large.fasta.gz",
}
DIAMOND = "diamond blastx -q many_reads.fasta -d uniprot -c1 -k 25 -e 0.001 -o tmp/out -p"


class OnManyThreads(NamedTuple):
    busiest_share: float
    megabytes: float


def _threads_of(process: int) -> Iterator[Path]:
    """Yield the folder in /proc of each thread of a process and of its descendants."""
    with contextlib.suppress(OSError):
        for thread in Path(f"/proc/{process}/task").iterdir():
            yield thread
            for child in (thread / "children").read_text().split():
                yield from _threads_of(int(child))


def _in_empty_folder(bench: Bench, command: str) -> list[str]:
    """Return the words of a command that writes into `tmp`, which is emptied for it."""
    shutil.rmtree(bench.work / "tmp", ignore_errors=True)
    (bench.work / "tmp").mkdir()
    program, *arguments = command.split()
    return [shutil.which(program, path=Path(sys.executable).parent) or program, *arguments]


def _on_many_threads(bench: Bench, command: str) -> OnManyThreads:
    """Run a command that ends in its flag for threads. An even split would give each thread 3.1%."""
    nanoseconds: dict[Path, int] = {}
    with tempfile.NamedTemporaryFile("r") as usage:
        words = ["time", "-f", "%U %S %M", "-o", usage.name, "nice", *_in_empty_folder(bench, f"{command} {THREADS}")]
        environment = {**os.environ, "OMP_WAIT_POLICY": "passive"}  # A spinning thread would look busy.
        process = subprocess.Popen(words, cwd=bench.work, env=environment, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            for thread in _threads_of(process.pid):
                with contextlib.suppress(OSError, IndexError):
                    nanoseconds[thread] = int((thread / "schedstat").read_text().split()[0])
            time.sleep(0.03)
        if process.returncode:
            raise SystemExit(f"{command} {THREADS} failed")
        user, system, kilobytes = map(float, usage.read().split())
    return OnManyThreads(max(nanoseconds.values()) / 1e9 / (user + system), kilobytes * 1024 / 1e6)


def _gil_seconds(bench: Bench, command: str) -> tuple[float, float]:
    """Return how long a command holds the GIL on one thread, and how long it runs."""
    with tempfile.NamedTemporaryFile("r") as samples:
        spy = f"py-spy record --gil --nonblocking --format raw --rate {SAMPLES_PER_SECOND} -o {samples.name} --"
        words = [*_in_empty_folder(bench, spy), *_in_empty_folder(bench, f"{command} 1")]
        start = time.perf_counter()
        subprocess.run(words, cwd=bench.work, capture_output=True, check=False)
        seconds = time.perf_counter() - start
        counts = [int(line.split()[-1]) for line in samples]
    if not counts:
        raise SystemExit("py-spy took no samples")
    return sum(counts) / SAMPLES_PER_SECOND, seconds


def _prepare(bench: Bench) -> None:
    work, taxonomy = bench.work, bench.data / "taxonomy"
    make_sequence_sets(bench.data, work)
    make_structure_sets(bench.data, work)
    simulate_reads(work / "uniprot.fasta", work / "many_reads.fasta", READS)
    write_fasta(work / "genome.fasta", read_fasta(bench.data / GENOME))
    with (
        (work / "targets_large.fasta").open("rb") as plain,
        gzip.open(work / "targets_large.fasta.gz", "wb", 1) as file,
    ):
        shutil.copyfileobj(plain, file)
    for name in DATABASES:
        bench.time(f"kinseek createdb {name}.fasta -o {name}.h5")
    for name in ("traces", "trace_queries"):
        bench.time(f"kinseek createdb {name} -o {name}.h5")
    taxa = f"--taxdump {taxonomy}/taxdump.tar.gz --taxon-map {taxonomy}/uniprot20k_taxids.tsv"
    bench.time(f"kinseek createdb uniprot.fasta {taxa} -o with_taxa.h5")


def many_cores(bench: Bench) -> None:
    """Each job runs on two threads, on 32, and on one under py-spy."""
    _prepare(bench)
    rows = []
    for label, job in JOBS.items():
        command = f"kinseek {job} -o tmp/out --threads"
        on_two = bench.time(f"{command} 2")  # This compiles the kernels too.
        many = _on_many_threads(bench, command)
        held, seconds = _gil_seconds(bench, command)
        shares = held / seconds, many.busiest_share
        memory = f"{on_two.megabytes:.0f} / {many.megabytes:.0f}"
        rows.append([label, f"{seconds:.1f}", *(f"{share:.1%}" for share in shares), f"{1 / max(shares):.0f}", memory])
    if bench.has("diamond"):
        bench.time("diamond makedb --in uniprot.fasta -d uniprot")
        on_two, many = bench.time(f"{DIAMOND} 2"), _on_many_threads(bench, DIAMOND)
        bound, memory = f"{1 / many.busiest_share:.0f}", f"{on_two.megabytes:.0f} / {many.megabytes:.0f}"
        rows.insert(1, ["The same with DIAMOND", "", "", f"{many.busiest_share:.1%}", bound, memory])
    header = ["Job", "Seconds on 1 thread", "Holds the GIL", "Busiest of 32 threads", "Cores at most", "MB on 2 / 32"]
    bench.publish("many cores", header, rows)
