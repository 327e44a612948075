"""The memory and the time that --taxon-map takes, at two sizes."""

import random
from pathlib import Path

from harness import Bench, seconds

SIZES, TAXA, LINES_PER_RECORD = (1_000_000, 4_000_000), 100_000, 2


def _write_inputs(folder: Path, records: int) -> None:
    """Short records with ids as in nr, and a map in NCBI's layout, half of whose lines are for other records."""
    rng = random.Random(1)
    folder.mkdir(exist_ok=True)
    (folder / "nodes.dmp").write_text("".join(f"{n}|{max(1, n // 10)}|clade|\n" for n in range(1, TAXA + 1)))
    (folder / "names.dmp").write_text("".join(f"{n}|Taxon {n}||scientific name|\n" for n in range(1, TAXA + 1)))
    with (folder / "records.fasta").open("w") as file:
        file.writelines(f">WP_{LINES_PER_RECORD * n:09}.1 protein\nMKVLEWQPRS\n" for n in range(records))
    with (folder / "map.tsv").open("w") as file:
        file.write("accession\taccession.version\ttaxid\tgi\n")
        numbers = range(LINES_PER_RECORD * records)
        file.writelines(f"WP_{n:09}\tWP_{n:09}.1\t{rng.randrange(TAXA) + 1}\t{n}\n" for n in numbers)


def taxon_map(bench: Bench) -> None:
    """Building a database without a taxonomy, and with one from a map."""
    rows = []
    for records in SIZES:
        _write_inputs(bench.work / "mapped", records)
        command = "kinseek createdb mapped/records.fasta -o tmp/db.h5 --threads {threads}"
        plain = bench.time(command)
        mapped = bench.time(f"{command} --taxdump mapped --taxon-map mapped/map.tsv", warm_up=records == SIZES[0])
        figures = [seconds(plain), f"{plain.megabytes:.0f}", seconds(mapped), f"{mapped.megabytes:.0f}"]
        rows.append([f"{records:,}", f"{LINES_PER_RECORD * records:,}", *figures])
    bench.publish("taxon map", ["Records", "Lines of the map", "Seconds without", "MB", "Seconds with", "MB"], rows)
