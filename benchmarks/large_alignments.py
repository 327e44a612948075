"""The memory that `kinseek profile` takes for alignments of the shape of Pfam-A.full's largest families."""

from pathlib import Path

import numpy as np

from harness import Bench, seconds

POSITIONS, COLUMNS, HEIGHTS = 150, 3000, (20_000, 100_000)
_LETTERS = np.frombuffer(b"ACDEFGHIKLMNPQRSTVWY", np.uint8)
_GAP, _NO_INSERTION, _TO_LOWER_CASE = ord("-"), ord("."), ord("a") - ord("A")
_MUTATED, _DELETED, _INSERTED_RESIDUES = 0.6, 0.05, 10


def write_family(path: Path, height: int) -> None:
    """Write a made-up family in Stockholm, with a #=GS and a #=GR line for each row. Most columns are insertions."""
    rng = np.random.default_rng(height)
    positions = np.sort(rng.choice(COLUMNS, POSITIONS, replace=False))
    consensus = rng.choice(_LETTERS, POSITIONS)
    names = [b"A%09d_HUMAN/1-%d" % (number, POSITIONS) for number in range(height)]
    with path.open("wb") as file:
        file.write(b"# STOCKHOLM 1.0\n#=GF ID family\n")
        file.writelines(b"#=GS %b AC P00000.1\n" % name for name in names)
        for name in names:
            row = np.full(COLUMNS, _NO_INSERTION, np.uint8)
            row[rng.integers(COLUMNS, size=_INSERTED_RESIDUES)] = rng.choice(_LETTERS) + _TO_LOWER_CASE
            matched = np.where(rng.random(POSITIONS) < _MUTATED, rng.choice(_LETTERS, POSITIONS), consensus)
            row[positions] = np.where(rng.random(POSITIONS) < _DELETED, _GAP, matched)
            certainty = np.where(row > _NO_INSERTION, np.uint8(ord("*")), np.uint8(_NO_INSERTION))
            file.write(b"%b %b\n#=GR %b PP %b\n" % (name, row.tobytes(), name, certainty.tobytes()))
        file.write(b"//\n")


def stockholm_memory(bench: Bench) -> None:
    """One family at two sizes, with the options that the download of Pfam-A.full uses."""
    command = "kinseek profile {} --alphabet protein --match-mode 1 -o family.h5"
    write_family(bench.work / "family.sto", 100)
    floor = bench.time(command.format("family.sto"), warm_up=True).megabytes
    rows = []
    for height in HEIGHTS:
        if not (path := bench.work / f"family{height}.sto").exists():
            write_family(path, height)
        timing = bench.time(command.format(path.name))
        per_cell = 1e6 * (timing.megabytes - floor) / (height * COLUMNS)
        rows.append([f"{height:,} x {COLUMNS:,}", seconds(timing), f"{timing.megabytes:.0f}", f"{per_cell:.2f}"])
    bench.publish("stockholm_memory", ["Rows and columns", "Seconds", "MB", "Bytes a cell"], rows)
