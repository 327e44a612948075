"""Convert clustered databases of MMseqs2 and Foldseek, at two sizes.

Run this file itself to print the table without publishing it: `python benchmarks/conversions.py FOLDER`.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from harness import Bench

SIZES = (200_000, 2_000_000)
HEADER = ("Records", "Stored", "Reads", "CPU seconds", "Peak MB", "Mapped MB in `$TMPDIR`", "Of these, not reserved")
_CLUSTER_SIZE, _LENGTH = 10, 120
_MEASURED = """
import json, os, resource, sys
import numpy as np
import kinseek

def reads():
    return int(dict(line.split(": ") for line in open("/proc/self/io"))["syscr"])

def noting_maps(file, *args, map_file=np.memmap, **options):
    array = map_file(file, *args, **options)
    if array.mode != "r":
        mapped[0] += array.nbytes
        mapped[1] += max(0, array.nbytes - 512 * os.fstat(file.fileno()).st_blocks)
    return array

mapped, np.memmap, create = [0, 0], noting_maps, kinseek.Database.create
before = reads()
create(sys.argv[2], sys.argv[1], threads=1)
usage = resource.getrusage(resource.RUSAGE_SELF)
peak = int(dict(line.split(":") for line in open("/proc/self/status"))["VmHWM"].split()[0])
print(json.dumps([reads() - before, usage.ru_utime + usage.ru_stime, 1024 * peak, *mapped]))
"""


def _write_part(path: str, keys: list[int], entries: list[bytes], kind: int) -> None:
    """Store the entries in the given order, and index them by key."""
    sizes = [len(entry) + 1 for entry in entries]
    places = sorted(zip(keys, np.cumsum([0, *sizes[:-1]]).tolist(), sizes, strict=True))
    Path(path).write_bytes(b"\0".join([*entries, b""]))
    Path(f"{path}.index").write_text("".join(f"{key}\t{start}\t{size}\n" for key, start, size in places))
    Path(f"{path}.dbtype").write_bytes(kind.to_bytes(4, "little"))


def _make_database(path: str, count: int, by_cluster: bool) -> None:
    """Write random proteins in random clusters, with a taxid each."""
    rng = np.random.default_rng(count)
    clusters = rng.permutation(count).reshape(-1, _CLUSTER_SIZE)
    letters = rng.choice(np.frombuffer(b"ACDEFGHIKLMNPQRSTVWY", np.uint8), (count, _LENGTH))
    leaders = clusters[:, 0].tolist()
    members = clusters.ravel().tolist() if by_cluster else list(range(count))
    for name, keys in ((path, leaders), (f"{path}_seq", members)):
        _write_part(name, keys, [letters[key].tobytes() + b"\n" for key in keys], 0)
        _write_part(f"{name}_h", keys, [b"AF-%010d-F1-model_v4 a predicted protein\n" % key for key in keys], 12)
    listed = sorted(clusters.tolist())
    _write_part(f"{path}_clu", sorted(leaders), [b"%d\n" * _CLUSTER_SIZE % tuple(keys) for keys in listed], 6)
    Path(f"{path}_mapping").write_text("".join(f"{key}\t{2 + key % 100}\n" for key in range(count)))


def _measure(work: Path, count: int, by_cluster: bool) -> list[str]:
    path = work / f"clustered_{count}_{int(by_cluster)}"
    if not Path(f"{path}_mapping").exists():
        _make_database(str(path), count, by_cluster)
    command = [sys.executable, "-c", _MEASURED, str(path), str(work / "converted.h5")]
    reads, cpu_seconds, *sizes = json.loads(subprocess.check_output(command))
    order = "by cluster" if by_cluster else "by key"
    return [f"{count:,}", order, f"{reads:,}", f"{cpu_seconds:.1f}", *(f"{size / 1e6:.0f}" for size in sizes)]


def _rows(work: Path) -> list[list[str]]:
    _measure(work, 1000, True)  # Compiles the kernels.
    return [_measure(work, count, by_cluster) for count in SIZES for by_cluster in (False, True)]


def clustered_conversion(bench: Bench) -> None:
    """`createdb` of a database whose members are stored by cluster, beside one that has them by key."""
    bench.publish("clustered_conversion", HEADER, _rows(bench.work))


if __name__ == "__main__":
    for row in (HEADER, *_rows(Path(sys.argv[1]))):
        print(*row, sep="\t")
