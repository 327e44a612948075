"""Many queries against large databases, beside DIAMOND. Both tools' databases are built beforehand."""

from pathlib import Path

import kinseek
from harness import Bench, seconds, speed_up
from nucleotides import READ_COUNT, own_protein_ranks
from sensitivity import measure, read_hits
from sets import make_huge_set, make_sequence_sets, simulate_reads

FAST = "--preset fast"
SENSITIVE_SETTINGS = [FAST, f"{FAST} -s 4", f"{FAST} -s 5", "-s 4"]


def _prepare(bench: Bench, *targets: str) -> None:
    if not bench.has("diamond"):
        raise SystemExit("this suite needs diamond")
    make_sequence_sets(bench.data, bench.work)
    for name in targets:
        bench.time_once(f"kinseek createdb {name}.fasta -o {name}.h5 --threads {{threads}}")
        bench.time_once(f"diamond makedb --in {name}.fasta -d {name}")
    bench.time_once(_ours("uniprot", "uniprot.fasta"))  # Compiles the kernels.


def _ours(queries: str, database: str, flags: str = FAST) -> str:
    return f"kinseek search {queries}.fasta {database} -o ours.m8 --max-accept 25 --threads {{threads}} {flags}"


def _diamond(queries: str, targets: str, flags: str = "") -> str:
    program = "blastx" if queries == "reads" else "blastp"
    return f"diamond {program} -q {queries}.fasta -d {targets} -o peer.m8 -c1 -k 25 -e 0.001 -p {{threads}} {flags}"


def _hit_count(path: Path) -> int:
    return sum(map(len, read_hits(path).values()))


def _best_hits_found(bench: Bench) -> str:
    """The share of DIAMOND's best hits, other than the query itself, that kinseek reports."""
    ours, theirs = read_hits(bench.work / "ours.m8"), read_hits(bench.work / "peer.m8")
    best = {query: next((target for target in row if target != query), None) for query, row in theirs.items()}
    found = [target in ours[query] for query, target in best.items() if target]
    return f"{sum(found) / len(found):.2%}"


def fast(bench: Bench) -> None:
    """The fast preset against DIAMOND's default mode."""
    _prepare(bench, "uniprot", "targets_large")
    simulate_reads(bench.work / "uniprot.fasta", bench.work / "reads.fasta", READ_COUNT)
    jobs = [
        ("20,000 proteins against themselves", "uniprot", "uniprot"),
        ("The same against 201 M residues", "uniprot", "targets_large"),
        ("100,000 reads against the proteins", "reads", "uniprot"),
    ]
    rows, outputs = [], (bench.work / "ours.m8", bench.work / "peer.m8")
    for label, queries, targets in jobs:
        ours = bench.time(_ours(queries, f"{targets}.h5"), repeats=3)
        peer = bench.time(_diamond(queries, targets), repeats=3)
        if queries == "reads":
            result = " / ".join(f"{own_protein_ranks(path)[1]:,}" for path in outputs) + " first or tied"
        else:
            result = f"{_best_hits_found(bench)} of DIAMOND's best"
        times = f"{seconds(ours)} / {seconds(peer)}", speed_up(ours, peer)
        counts = " / ".join(f"{_hit_count(path):,}" for path in outputs)
        rows.append([label, *times, f"{ours.megabytes:.0f} / {peer.megabytes:.0f}", counts, result])
    bench.publish("fast", ["Job", "Seconds", "Speed-up", "MB", "Pairs", "Result"], rows)


def sensitive(bench: Bench) -> None:
    """Higher settings against DIAMOND's --sensitive."""
    _prepare(bench, "targets_large")

    def roc1(command: str, output: str) -> str:
        bench.time(command)
        return (
            f"{measure(*(bench.work / name for name in ('queries.fasta', 'targets_large.fasta', output))).family:.3f}"
        )

    rows, peer = [], bench.time(_diamond("uniprot", "targets_large", "--sensitive"))
    for flags in SENSITIVE_SETTINGS:
        family = roc1(
            _ours("queries", "targets_large.h5", f"{flags} -e 10 --max-accept 1000 --max-seqs 1000"), "ours.m8"
        )
        ours = bench.time(_ours("uniprot", "targets_large.h5", flags))
        results = family, f"{_hit_count(bench.work / 'ours.m8'):,}", _best_hits_found(bench)
        rows.append([f"kinseek `{flags}`", seconds(ours), speed_up(ours, peer), f"{ours.megabytes:.0f}", *results])
    count = f"{_hit_count(bench.work / 'peer.m8'):,}"
    deep = _diamond("queries", "targets_large", "--sensitive").replace("-k 25 -e 0.001", "-k 1000 -e 10")
    rows.append(["DIAMOND `--sensitive`", seconds(peer), "", f"{peer.megabytes:.0f}", roc1(deep, "peer.m8"), count, ""])
    header = ["Run", "Seconds", "Speed-up", "MB", "Family", "Pairs", "DIAMOND's best hits found"]
    bench.publish("sensitive", header, rows)


def growth(bench: Bench) -> None:
    """The fast preset at three sizes of database, with and without a stored index."""
    make_huge_set(bench.data, bench.work)
    sizes = {"targets": "19 M", "targets_large": "201 M", "targets_huge": "2.0 G"}
    _prepare(bench, *sizes)
    columns = []
    for name in sizes:
        repeats, database = 1 if name == "targets_huge" else 3, bench.work / "stored.h5"
        built = bench.time(f"kinseek createdb {name}.fasta -o stored.h5 --threads {{threads}}")
        size = database.stat().st_size
        indexed = bench.time("kinseek createindex stored.h5 --preset fast --threads {threads}")
        residues = kinseek.Database.open(database).residue_count
        index_bytes = (database.stat().st_size - size) / residues
        stored = bench.time(_ours("uniprot", "stored.h5"), repeats=repeats)
        database.unlink()
        ours = bench.time(_ours("uniprot", f"{name}.h5"), repeats=repeats)
        peer = bench.time(_diamond("uniprot", name), repeats=repeats)
        columns.append(
            {
                "`createdb`, s": seconds(built),
                "`createindex --preset fast`, s": seconds(indexed),
                "The index, bytes a residue": f"{index_bytes:.1f}",
                "Search with the stored index, s": seconds(stored),
                "Search without it, s": seconds(ours),
                "DIAMOND, s": seconds(peer),
                "Speed-up without the index": speed_up(ours, peer),
                "MB, kinseek without the index / DIAMOND": f"{ours.megabytes:.0f} / {peer.megabytes:.0f}",
                "Pairs, kinseek / DIAMOND": " / ".join(
                    f"{_hit_count(bench.work / out):,}" for out in ("ours.m8", "peer.m8")
                ),
                "DIAMOND's best hits found": _best_hits_found(bench),
            }
        )
    bench.publish(
        "growth", ["Residues", *sizes.values()], ([row, *(each[row] for each in columns)] for row in columns[0])
    )
