"""`kinseek diamond` beside DIAMOND, with the same command lines and the same .dmnd files."""

import math
from collections import Counter, defaultdict
from itertools import islice
from pathlib import Path

from harness import Bench, seconds, speed_up
from nucleotides import READ_COUNT
from sets import make_sequence_sets, read_fasta, simulate_reads, write_fasta

MODES = ("--fast", "", "--mid-sensitive", "--sensitive", "--more-sensitive", "--very-sensitive", "--ultra-sensitive")
STRONG_EVALUE, TOLERANCE = 1e-10, 0.03
USUAL_TARGETS = 25
_Exponents = dict[tuple[str, str], float]
_EGGNOG = "--sensitive --iterate -e 0.001 --top 3 -p {threads}"
_ORTHOFINDER = "--more-sensitive -e 0.001 -p 1"


def _make_sets(bench: Bench) -> None:
    """The proteins are in random order, so two shares of them are about as related as two distant proteomes."""
    make_sequence_sets(bench.data, bench.work)
    for name, first, step in (("first_share", 1, 4), ("second_share", 3, 4), ("modes", 2, 10), ("fifty", 2, 400)):
        write_fasta(bench.work / f"{name}.fasta", islice(read_fasta(bench.work / "uniprot.fasta"), first, None, step))
    for name in ("uniprot", "second_share", "targets_large"):
        bench.time_once(f"diamond makedb --in {name}.fasta -d {name}")


def _exponents(path: Path) -> _Exponents:
    rows = (line.split("\t") for line in path.read_text().splitlines())
    return {(row[0], row[1]): -math.log10(max(float(row[10]), 1e-300)) for row in rows}


def _best_bits(path: Path) -> dict[str, float]:
    rows = (line.split("\t") for line in reversed(path.read_text().splitlines()))
    return {row[0]: float(row[11]) for row in rows}


def _outranked(missing: list[tuple[str, str]], ours: _Exponents, theirs: _Exponents) -> int:
    """Count the pairs for which we give as many hits as -k allows, each of them at least as strong."""
    by_query = defaultdict(list)
    for (query, _), exponent in ours.items():
        by_query[query].append(exponent)
    return sum(len(own := by_query[pair[0]]) == USUAL_TARGETS and min(own) >= theirs[pair] for pair in missing)


def _compared(bench: Bench, line: str, repeats: int = 1) -> tuple[list[str], Counter[str]]:
    """Return both times with the speed-up, and counts of DIAMOND's strong pairs and best hits."""
    peer = bench.time(f"diamond {line} -o peer.m8")
    few = "few_reads" if line.startswith("blastx") else "query1"
    bench.time(f"kinseek diamond {line} -q {few}.fasta -o hits.m8")  # This makes the cache.
    timing = bench.time(f"kinseek diamond {line} -o hits.m8", repeats=repeats)
    ours, theirs = (_exponents(bench.work / name) for name in ("hits.m8", "peer.m8"))
    strong = {pair: exponent for pair, exponent in theirs.items() if exponent >= -math.log10(STRONG_EVALUE)}
    found = [pair for pair in strong if pair in ours]
    counts = Counter(strong=len(strong), found=len(found), ours=len(ours), theirs=len(theirs))
    counts["close"] = sum(abs(ours[pair] - strong[pair]) <= TOLERANCE * strong[pair] for pair in found)
    counts["outranked"] = _outranked([pair for pair in strong if pair not in ours], ours, theirs)
    own_bits, peers_bits = (_best_bits(bench.work / name) for name in ("hits.m8", "peer.m8"))
    as_good = sum(own_bits.get(query, 0) >= (1 - TOLERANCE) * bits for query, bits in peers_bits.items())
    counts.update(queries=len(peers_bits), as_good=as_good)
    return [seconds(peer), seconds(timing), speed_up(timing, peer)], counts


def diamond_modes(bench: Bench) -> None:
    """What each mode finds of DIAMOND's pairs, and how close the E-values are."""
    if not bench.has("diamond"):
        return
    _make_sets(bench)
    rows = []
    for mode in MODES:
        line = f"blastp -q modes.fasta -d uniprot -p {{threads}} {mode}"
        times, counts = _compared(bench, f"{line} -k 0")
        _, best = _compared(bench, f"{line} -k {USUAL_TARGETS}")
        shares = f"{counts['found'] / counts['strong']:.2%}", f"{counts['close'] / counts['found']:.1%}"
        of_best = f"{best['found'] / best['strong']:.1%}", f"{best['outranked'] / best['strong']:.1%}"
        rows.append([f"`{mode}`" if mode else "Default", *times, f"{counts['strong']:,}", *shares, *of_best])
    header = ["Mode", "DIAMOND, s", "kinseek, s", "Speed-up", "Its pairs at 1e-10", "Found", "Exponents within 3%"]
    header += [f"Found with `-k {USUAL_TARGETS}`", "Outranked"]
    bench.publish("diamond_modes", header, rows)


def diamond_clients(bench: Bench) -> None:
    """The command lines of two pipelines, a small job against a large database, and reads."""
    if not bench.has("diamond"):
        return
    _make_sets(bench)
    for name, count in (("reads", READ_COUNT), ("few_reads", 2000)):
        simulate_reads(bench.work / "uniprot.fasta", bench.work / f"{name}.fasta", count)
    jobs = {
        "OrthoFinder's line, 5,000 against 5,000": f"blastp -q first_share.fasta -d second_share {_ORTHOFINDER}",
        "eggNOG-mapper's line, 2,000 against the large set": f"blastp -q modes.fasta -d targets_large {_EGGNOG}",
        "`--sensitive`, 50 against the large set": "blastp -q fifty.fasta -d targets_large --sensitive -p {threads}",
        "`blastx`, 100,000 reads against 20,000": "blastx -q reads.fasta -d uniprot -p {threads}",
    }
    rows = []
    for label, line in jobs.items():
        times, counts = _compared(bench, line, repeats=3 if "fifty" in line else 1)
        pairs, same = f"{counts['theirs']:,} / {counts['ours']:,}", f"{counts['as_good'] / counts['queries']:.1%}"
        rows.append([label, *times, pairs, same])
    header = [
        "Job",
        "DIAMOND, s",
        "kinseek, s",
        "Speed-up",
        "Pairs, DIAMOND / kinseek",
        "Best hit within 3% of its bits",
    ]
    bench.publish("diamond_clients", header, rows)
