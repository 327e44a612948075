"""The benchmarks of --preset esm."""

import importlib.util
import subprocess
import sys
import time
from collections.abc import Container
from itertools import islice

import kinseek
from harness import ROOT, Bench, seconds, speed_up
from kinseek_alphabets.esm.checkpoints import CHECKPOINTS
from scop_search import kinseek_command, search
from sensitivity import Sensitivity, measure, published_measure, published_queries, read_hits
from sets import fold_number, make_sequence_sets, make_structure_sets, read_fasta, write_fasta

HEADS = {0: "--esm-head esm_without0.npz", 2: "--esm-head esm_without2.npz", 1: "", 3: ""}
"""For the folds with each remainder of the CRC-32 by 4, these flags choose a head that was trained without them."""
PUBLISHED_PROSTT5 = {"structures": ["0.823", "0.391", "0.057"], "predicted": ["0.853", "0.418", "0.063"]}
"""These are the means over the even folds' queries of the results in gbouras13/distill_prostt5."""
DEEP = "-o hits.m8 -e 10 --max-seqs 2000 --prefilter gapless --threads {threads}"
TIMED_PROTEINS = 12


def _false_hits(found: Sensitivity) -> list[str]:
    decoys = [found.per_query(found.decoy_evalues, limit) for limit in (0.001, 1)]
    return [f"{count:.3f}" for count in (*decoys, found.per_query(found.other_fold_evalues, 0.01))]


def esm(bench: Bench) -> None:
    """The 500 queries against the embedded domains."""
    make_sequence_sets(bench.data, bench.work)
    rows = []
    for flags in ("--preset remote", "--preset esm"):
        bench.time(f"kinseek search query1.fasta query1.fasta {flags}")  # This compiles, and converts the model.
        timing, found = search(bench, kinseek_command(flags), "targets_embedded")
        shares = f"{found.family:.3f}", f"{found.superfamily:.3f}"
        rows.append([f"`{flags}`", seconds(timing), f"{timing.megabytes:.0f}", *shares, *_false_hits(found)])
    header = ["Run", "Seconds", "MB", "Family", "Superfamily", "Decoys at E 0.001", "at E 1", "Other folds at E 0.01"]
    bench.publish("esm", header, rows)


def _make_targets(bench: Bench) -> None:
    make_structure_sets(bench.data, bench.work)
    bench.time("kinseek createdb --track aa=scope40.aa.fasta --track 3di=scope40.3di.fasta -o scope40.h5")
    bench.time("kinseek createdb scope40.aa.fasta -o residues.h5")


def _predict_held_out(bench: Bench, command: str, wanted: Container[str], output: str) -> None:
    """Run the command on the wanted domains, each with a head that lacks its fold, and join the databases."""
    parts = []
    for remainder, head in HEADS.items():
        domains = ((*header.split()[:2], residues) for header, residues in read_fasta(bench.work / "scope40.aa.fasta"))
        chosen = [
            (name, text) for name, family, text in domains if fold_number(family) % 4 == remainder and name in wanted
        ]
        if chosen:
            write_fasta(bench.work / "chosen.fasta", chosen)
            parts.append(f"part{remainder}.h5")
            bench.time(f"kinseek {command} chosen.fasta --preset esm {head} -o {parts[-1]} --threads {{threads}}")
    bench.time(f"kinseek createdb {' '.join(parts)} -o {output}")


def esm_published(bench: Bench) -> None:
    """SCOPe40 from sequences alone, by the measure of the Foldseek paper."""
    _make_targets(bench)
    for remainder in (0, 2):
        bench.copy_held_out(f"esm_without{remainder}.npz")
    labels, queries = bench.work / "scope40.aa.fasta", bench.work / "published.fasta"
    names = {name for name, family in published_queries(labels).items() if fold_number(family) % 2 == 0}
    write_fasta(queries, (record for record in read_fasta(labels) if record[0].split()[0] in names))
    _predict_held_out(bench, "profile", names, "profiles.h5")
    _predict_held_out(bench, "createdb", {header.split()[0] for header, _ in read_fasta(labels)}, "predicted.h5")
    (bench.work / "chosen.txt").write_text("\n".join(names))
    bench.time("kinseek subset predicted.h5 chosen.txt -o strings.h5")

    def row(label: str, inputs: str) -> list[str]:
        bench.time(f"kinseek search {inputs} {DEEP}")
        hits = read_hits(bench.work / "hits.m8")
        shares = published_measure(labels, {name: hits[name] for name in names})
        return [
            label,
            *(f"{share:.3f}" for share in shares),
            _false_hits(measure(queries, labels, bench.work / "hits.m8"))[-1],
        ]

    rows = [
        row("Profiles against amino acids alone", "profiles.h5 residues.h5"),
        row("Profiles against the strings of structures", "profiles.h5 scope40.h5"),
        ["ProstT5 against structures (published)", *PUBLISHED_PROSTT5["structures"], ""],
        row("Profiles against predicted strings", "profiles.h5 predicted.h5"),
        row("Predicted strings against each other", "strings.h5 predicted.h5"),
        ["ProstT5 against ProstT5 (published)", *PUBLISHED_PROSTT5["predicted"], ""],
    ]
    bench.publish("esm published", ["Run", "Family", "Superfamily", "Fold", "Other folds at E 0.01"], rows)


def _residues_a_second(bench: Bench, size: str) -> float:
    def predict(path: str) -> int:
        return sum(map(len, kinseek.Profile.from_sequences(bench.work / path, preset="esm", esm_size=size, threads=1)))

    predict("query1.fasta")
    start = time.perf_counter()
    return predict("timed.fasta") / (time.perf_counter() - start)


def _speeds(bench: Bench, size: str) -> list[str]:
    """Return the residues a second on one core, and the seconds of one query, each beside plain PyTorch."""
    rate, command = (
        _residues_a_second(bench, size),
        f"kinseek search query1.fasta residues.h5 --preset esm --esm-size {size}",
    )
    ours = bench.time(f"{command} --threads {{threads}}", repeats=3, warm_up=True)
    if "transformers" in bench.skipped_peers or not importlib.util.find_spec("transformers"):
        return [f"{rate:,.0f}", seconds(ours)]
    script = f"{sys.executable} {ROOT}/benchmarks/embed_with_transformers.py {CHECKPOINTS[size].repository}"
    plain = float(subprocess.check_output([*script.split(), "timed.fasta", "1"], cwd=bench.work))
    theirs = bench.time(f"{script} query1.fasta {{threads}}", HF_HUB_OFFLINE="1")
    return [
        f"{rate:,.0f} / {plain:,.0f} ({rate / plain:.1f}x)",
        f"{seconds(ours)} / {seconds(theirs)} ({speed_up(ours, theirs)})",
    ]


def esm_sizes(bench: Bench) -> None:
    """What each size finds on the odd folds, and its speed beside plain PyTorch."""
    make_sequence_sets(bench.data, bench.work)
    _make_targets(bench)
    proteins = (record for record in read_fasta(bench.work / "uniprot.fasta") if len(record[1]) <= 1000)
    write_fasta(bench.work / "timed.fasta", islice(proteins, TIMED_PROTEINS))
    queries, rows = bench.work / "odd_scope40_queries.aa.fasta", []
    for size in CHECKPOINTS:
        bench.time(
            f"kinseek profile {queries.name} --preset esm --esm-size {size} -o profiles.h5 --threads {{threads}}"
        )
        row = [f"`{size}`"]
        for targets in ("residues.h5", "scope40.h5"):
            bench.time(f"kinseek search profiles.h5 {targets} {DEEP}")
            found = measure(queries, bench.work / "scope40.aa.fasta", bench.work / "hits.m8")
            row.append(f"{found.family:.3f}, {found.superfamily:.3f}, {_false_hits(found)[-1]}")
        rows.append([*row, *_speeds(bench, size)])
    header = ["Size", "Against amino acids", "Against structure strings", "Residues a second", "One query, seconds"]
    bench.publish("esm sizes", header, rows)
