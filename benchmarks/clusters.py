"""The clustering benchmarks."""

from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import kinseek
from harness import Bench, seconds, speed_up
from sets import make_sequence_sets, read_fasta, write_fasta

LINEAR_IDENTITY, CHECKED_MEMBERS = 0.5, 10_000
_LETTERS = np.frombuffer(b"ACDEFGHIKLMNPQRSTVWY", np.uint8)


def mutated_copies(source: Path, out: Path, copies: int) -> None:
    """Each copy has up to 20% substitutions, an indel for every 20 of those, and up to 5% cut from each end."""
    if out.exists():
        return
    rng, proteins = (
        np.random.default_rng(1),
        [(name, np.frombuffer(text.encode(), np.uint8)) for name, text in read_fasta(source)],
    )

    def mutate(residues: np.ndarray) -> str:
        share, (start, end) = rng.random() * 0.2, (rng.random(2) * 0.05 * len(residues)).astype(int)
        changed = residues[start : len(residues) - end].copy()
        count = rng.binomial(len(changed), share)
        changed[rng.integers(len(changed), size=count)] = _LETTERS[rng.integers(20, size=count)]
        for _ in range(rng.binomial(count, 0.05)):
            at, size = rng.integers(1, len(changed) + 1), rng.geometric(0.4)
            middle, resume = (
                (_LETTERS[rng.integers(20, size=size)], at) if rng.random() < 0.5 else (_LETTERS[:0], at + size)
            )
            changed = np.concatenate([changed[:at], middle, changed[resume:]])
        return changed.tobytes().decode()

    write_fasta(out, ((f"{name}_{copy}", mutate(residues)) for copy in range(copies) for name, residues in proteins))


def _clusters(path: Path) -> list[list[str]]:
    return [line.split() for line in path.read_text().splitlines()]


def _misfits(identity: float, records: int, leader: str, members: dict[str, str]) -> int:
    (result,) = kinseek.search(
        {"leader": leader},
        members,
        query_type="protein",
        target_type="protein",
        prefilter="none",
        coverage=0.8,
        min_seq_id=identity,
        # With these few targets, E-values are lower than in the whole set.
        evalue=1e-3 * len(members) / records * (1 + 1e-9),
        max_seqs=len(members),
        threads=1,
    )
    return len(members) - len(result.hits)


def _summary(bench: Bench, table: str, fasta: str, identity: float) -> list[str]:
    """The clusters, and the members of an even sample whose optimal alignment misses a threshold."""
    rows, sequences = _clusters(bench.work / table), dict(read_fasta(bench.work / fasta))
    assert sorted(member for _, member in rows) == sorted(sequences)
    pairs = [(leader, member) for leader, member in rows if sequences[leader] != sequences[member]]
    members = defaultdict(list)
    for leader, member in pairs:
        members[leader].append(member)
    sample = list(members.items())[:: -(-len(pairs) // CHECKED_MEMBERS)]
    leaders = [sequences[leader] for leader, _ in sample]
    groups = [{name: sequences[name] for name in names} for _, names in sample]
    with ProcessPoolExecutor(bench.threads) as pool:
        broken = sum(pool.map(partial(_misfits, identity, len(sequences)), leaders, groups, chunksize=50))
    return [f"{len({leader for leader, _ in rows}):,}", f"{broken:,} of {sum(len(names) for _, names in sample):,}"]


HEADER = ["Run", "Seconds", "Speed-up", "MB", "Clusters", "Members that miss a threshold"]


def _compare(bench: Bench, label: str, fasta: str, identity: float, ours: str, theirs: str | None) -> list[list[str]]:
    flags = f"--min-seq-id {identity} -c 0.8 --threads {{threads}}"
    (bench.work / "mm_cluster.tsv").unlink(missing_ok=True)
    timing = bench.time(f"kinseek cluster {fasta} -o clusters.tsv {flags} {ours}")
    peer = bench.time(f"mmseqs {theirs} {flags}") if theirs and bench.has("mmseqs") else None
    rows = [
        [
            f"kinseek, {label}",
            seconds(timing),
            speed_up(timing, peer),
            f"{timing.megabytes:.0f}",
            *_summary(bench, "clusters.tsv", fasta, identity),
        ]
    ]
    if peer:
        rows.append(
            [
                f"MMseqs2, {label}",
                seconds(peer),
                "",
                f"{peer.megabytes:.0f}",
                *_summary(bench, "mm_cluster.tsv", fasta, identity),
            ]
        )
    return rows


def cascade(bench: Bench) -> None:
    """uniprot at three identities."""
    make_sequence_sets(bench.data, bench.work)
    for identity in (0.3, 0.9):  # These compile the kernels.
        bench.time(f"kinseek cluster uniprot.fasta -o clusters.tsv --min-seq-id {identity}")
    theirs = "easy-cluster uniprot.fasta mm tmp --cluster-reassign --alignment-mode 3"
    rows = [
        row
        for identity in (0.3, 0.5, 0.9)
        for row in _compare(bench, f"{identity:.0%}", "uniprot.fasta", identity, "", theirs)
    ]
    bench.publish("cascade", HEADER, rows)


def linear(bench: Bench) -> None:
    """A hundred thousand and a million mutated copies."""
    make_sequence_sets(bench.data, bench.work)
    bench.time("kinseek cluster uniprot.fasta -o clusters.tsv --linear")
    rows = []
    for copies in (5, 50):
        mutated_copies(bench.work / "uniprot.fasta", bench.work / (fasta := f"copies{copies}.fasta"), copies)
        rows += _compare(
            bench, f"{copies * 20_000:,}", fasta, LINEAR_IDENTITY, "--linear", f"easy-linclust {fasta} mm tmp"
        )
    bench.publish("linear", HEADER, rows)


def leaks(bench: Bench) -> None:
    """Similar pairs that end up in different clusters, in samples of uniprot."""
    make_sequence_sets(bench.data, bench.work)
    proteins, rows = list(read_fasta(bench.work / "uniprot.fasta")), []
    flags = "--min-seq-id 0.4 -c 0.8 --threads {threads}"
    for size in (2_000, 6_000):
        chosen = np.random.default_rng(size).choice(len(proteins), size, replace=False)
        write_fasta(bench.work / "sample.fasta", (proteins[index] for index in chosen))
        bench.time(f"kinseek search sample.fasta sample.fasta -s 5 -o pairs.m8 --format-output query,target {flags}")
        pairs = {(min(pair), max(pair)) for pair in _clusters(bench.work / "pairs.m8") if pair[0] != pair[1]}
        runs = {"kinseek": ("kinseek cluster sample.fasta -o clusters.tsv", "clusters.tsv")}
        if bench.has("mmseqs"):
            runs["MMseqs2"] = ("mmseqs easy-cluster sample.fasta mm tmp", "mm_cluster.tsv")
        for tool, (command, table) in runs.items():
            bench.time(f"{command} {flags}")
            leader_of = {member: leader for leader, member in _clusters(bench.work / table)}
            split = sum(leader_of[first] != leader_of[second] for first, second in pairs)
            rows.append([f"{tool}, {size:,}", f"{len(set(leader_of.values())):,}", f"{split:,} of {len(pairs):,}"])
    bench.publish("leaks", ["Run", "Clusters", "Similar pairs that are split"], rows)
