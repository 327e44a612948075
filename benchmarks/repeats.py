"""Inputs on which seeds do badly: tandem repeats, and peptides that are too short to have many."""

import random
from collections.abc import Callable
from pathlib import Path

from harness import Bench, seconds

_RESIDUES = "ACDEFGHIKLMNPQRSTVWY"
_QUERIES, _TARGETS = 20, 200
_PEPTIDE_COUNTS = (30_000, 300_000)


def _protein(length: int, rng: random.Random) -> str:
    return "".join(rng.choices(_RESIDUES, k=length))


def _copies(unit: str, count: int, changed: float, rng: random.Random) -> str:
    return "".join(rng.choice(_RESIDUES) if rng.random() < changed else letter for letter in unit * count)


_REPEATS: dict[str, Callable[[random.Random], str]] = {
    "Collagens": lambda rng: "".join("G" + rng.choice("PPPAEKLS") + rng.choice("PPPARKQD") for _ in range(340)),
    "Zinc fingers": lambda rng: _copies("YKCEECGKAFSQSSNLTRHQRIHTGEKP", rng.randrange(8, 25), 0.25, rng),
    "Mucins": lambda rng: _copies("PTTTPITTTTTVTPTPTPTGTQT", rng.randrange(40, 130), 0.08, rng),
}


def _write(path: Path, sequences: list[str]) -> None:
    path.write_text("".join(f">s{number}\n{letters}\n" for number, letters in enumerate(sequences)))


def _line_count(path: Path) -> str:
    return f"{len(path.read_text().splitlines()):,}"


def repeats(bench: Bench) -> None:
    """The fast preset on made-up tandem repeats, beside DIAMOND, which masks them."""
    rng, rows = random.Random(1), []
    for kind, repeat in _REPEATS.items():
        for name, count in (("repeat_queries", _QUERIES), ("repeat_targets", _TARGETS)):
            proteins = [_protein(100, rng) + repeat(rng) + _protein(200, rng) for _ in range(count)]
            _write(bench.work / f"{name}.fasta", proteins)
        command = "kinseek search repeat_queries.fasta repeat_targets.fasta --preset fast -o ours.m8"
        ours = bench.time(command + " --threads {threads}", repeats=3, warm_up=True)
        row = [kind, seconds(ours), _line_count(bench.work / "ours.m8"), "not run", ""]
        if bench.has("diamond"):
            command = "diamond blastp -q repeat_queries.fasta -d repeat_targets.fasta -k 300 -o peer.m8 -p {threads}"
            row[3:] = seconds(bench.time(command, repeats=3)), _line_count(bench.work / "peer.m8")
        rows.append(row)
    bench.publish("repeats", ["Proteins", "kinseek, s", "Pairs", "DIAMOND, s", "Pairs"], rows)


def peptides(bench: Bench) -> None:
    """The cascade on random peptides, at two sizes."""
    rng, rows = random.Random(1), []
    for count in _PEPTIDE_COUNTS:
        _write(bench.work / "peptides.fasta", [_protein(rng.randrange(8, 26), rng) for _ in range(count)])
        command = "kinseek cluster peptides.fasta --min-seq-id 0.8 -o clusters.tsv --threads {threads}"
        timing = bench.time(command, repeats=3)
        rows.append([f"{count:,}", seconds(timing), f"{timing.megabytes:.0f}"])
    bench.publish("peptides", ["Peptides", "Seconds", "MB"], rows)
