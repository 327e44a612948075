"""The translated and DNA benchmarks."""

import random
from collections.abc import Callable
from pathlib import Path

import numpy as np

from harness import Bench, seconds
from sensitivity import read_hits
from sets import make_sequence_sets, read_fasta, simulate_reads, write_fasta

GENOME = "genomes/GCF_001457455.1_NCTC11397_genomic.fna.gz"
READ_COUNT = 100_000
HEADER = ["Run", "Seconds", "MB", "Result"]


def _row(bench: Bench, label: str, command: str, judge: Callable[[Path], str]) -> list[str]:
    timing = bench.time(command, warm_up=label == "kinseek")
    return [label, seconds(timing), f"{timing.megabytes:.0f}", judge(bench.work / "hits.m8")]


def _share(found: set[str], wanted: set[str], noun: str) -> str:
    return f"{len(found & wanted):,} of {len(wanted):,} {noun} ({len(found & wanted) / len(wanted):.1%})"


def _prepare(bench: Bench) -> None:
    make_sequence_sets(bench.data, bench.work)
    write_fasta(bench.work / "genome.fasta", read_fasta(bench.data / GENOME))


def genome(bench: Bench) -> None:
    """A bacterial genome against proteins."""
    _prepare(bench)
    wanted: set[str] = set()

    def judge(path: Path) -> str:
        evalues = {
            row[1]: float(row[10])
            for row in sorted(map(str.split, path.read_text().splitlines()), key=lambda row: -float(row[10]))
        }
        if not wanted:
            wanted.update(target for target, evalue in evalues.items() if evalue <= 1e-10)
        return _share(set(evalues), wanted, "targets")

    runs = [("kinseek", "kinseek search genome.fasta uniprot.fasta -o hits.m8 --threads {threads}")]
    if bench.has("mmseqs"):
        runs.insert(0, ("MMseqs2", "mmseqs easy-search genome.fasta uniprot.fasta hits.m8 tmp --threads {threads}"))
    bench.publish("genome", HEADER, [_row(bench, *run, judge) for run in runs][::-1])


def own_protein_ranks(path: Path) -> tuple[int, int]:
    """The number of reads whose own protein is their first hit, and of those where it has the best E-value."""
    hits = read_hits(path)
    first = sum(next(iter(row)) == read.partition("_")[2] for read, row in hits.items())
    return first, sum(row.get(read.partition("_")[2]) == min(row.values()) for read, row in hits.items())


def reads(bench: Bench) -> None:
    """Short reads against proteins."""
    _prepare(bench)
    simulate_reads(bench.work / "uniprot.fasta", bench.work / "reads.fasta", READ_COUNT)

    def judge(path: Path) -> str:
        first, tied = own_protein_ranks(path)
        return f"{first:,} first, {tied:,} first or tied"

    runs = [("kinseek", "kinseek search reads.fasta uniprot.fasta -o hits.m8 --threads {threads}")]
    if bench.has("mmseqs"):
        runs.append(("MMseqs2", "mmseqs easy-search reads.fasta uniprot.fasta hits.m8 tmp --threads {threads}"))
    bench.publish("reads", HEADER, [_row(bench, *run, judge) for run in runs])


def dna(bench: Bench) -> None:
    """Genes against a genome, as DNA."""
    _prepare(bench)
    write_fasta(
        bench.work / "genes.fasta",
        ((f"gene{n}", bases) for n, (_, bases) in enumerate(read_fasta(bench.data / "genomes/ecoli_genes.fna.gz"))),
    )
    wanted: set[str] = set()

    def judge(path: Path) -> str:
        hits = read_hits(path)
        if not wanted:
            wanted.update(gene for gene, row in hits.items() if min(row.values()) <= 1e-10)
        return _share(set(hits), wanted, "genes")

    runs = [("kinseek", "kinseek search genes.fasta genome.fasta -o hits.m8 --threads {threads}")]
    if bench.has("mmseqs"):
        runs.append(
            ("MMseqs2", "mmseqs easy-search genes.fasta genome.fasta hits.m8 tmp --search-type 3 --threads {threads}")
        )
    if bench.has("blastn"):
        bench.time("makeblastdb -in genome.fasta -dbtype nucl -out genome")
        options = "-outfmt 6 -evalue 0.001 -num_threads {threads}"
        runs.insert(
            0,
            (
                "blastn",
                f"blastn -task blastn -query genes.fasta -db genome -out hits.m8 {options}",
            ),
        )
    bench.publish("dna", HEADER, [_row(bench, *run, judge) for run in runs])


def chromosomes(bench: Bench) -> None:
    """Very long records."""
    _prepare(bench)
    ((_, bases),), rng = read_fasta(bench.work / "genome.fasta"), random.Random(1)
    edits = (
        rng.choices(["", base + "A", rng.choice("ACGT")], [1, 1, 18])[0] if rng.random() < 0.05 else base
        for base in bases
    )
    write_fasta(bench.work / "mutant.fasta", [("mutant", "".join(edits))])
    filler = (
        np.frombuffer(b"ACGT", np.uint8)[np.random.default_rng(1).integers(4, size=125_000_000, dtype=np.uint8)]
        .tobytes()
        .decode()
    )
    write_fasta(bench.work / "gene.fasta", [("gene", bases[:1500])])
    write_fasta(bench.work / "chromosome.fasta", [("chromosome", filler + bases[:1500] + filler)])

    def judge(path: Path) -> str:
        return f"the best hit has {int(path.read_text().split()[3]):,} columns"

    jobs = {
        "A 2.5 Mb genome against a copy with 5% edits": "genome.fasta mutant.fasta",
        "A 1.5 kb gene against a 250 Mb record": "gene.fasta chromosome.fasta",
    }
    bench.time("kinseek search gene.fasta genome.fasta")
    rows = [
        _row(bench, label, f"kinseek search {inputs} -o hits.m8 --threads {{threads}}", judge)
        for label, inputs in jobs.items()
    ]
    bench.publish("chromosomes", HEADER, rows)
