"""What opening a database costs, at two sizes."""

from harness import Bench

_RECORDS = (3_000_000, 12_000_000)
"""Both have offsets of over 16 MiB, whose checks the cache remembers."""


def opening(bench: Bench) -> None:
    """Open a database and read one record. The memory includes the pages of the file that were read."""
    rows = []
    for count in _RECORDS:
        name = f"peptides{count}"
        if not (bench.work / f"{name}.h5").exists():
            with (fasta := bench.work / f"{name}.fasta").open("w") as file:
                file.writelines(f">p{number}\nMKWVLEQH\n" for number in range(count))
            bench.time(f"kinseek createdb {name}.fasta -o {name}.h5")
            fasta.unlink()
        timing = bench.time(f"python -c __import__('kinseek').Database.open('{name}.h5')[0]", repeats=5, warm_up=True)
        rows.append([f"{count:,}", f"{timing.seconds:.2f}", f"{timing.megabytes:.0f}"])
    bench.publish("opening", ["Records", "Seconds", "Peak MB"], rows)
