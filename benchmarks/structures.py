"""The structure benchmarks. Foldseek's figures are recorded ones: see docs/benchmarks.md."""

from harness import Bench, seconds
from scop_search import DEEP
from sensitivity import measure
from sets import make_sequence_sets, make_structure_sets, read_fasta

LIMITS = (0.001, 0.01, 0.1, 1, 10)
RECORDED_MMSEQS_SECONDS = 127
RECORDED_FOLDSEEK = [
    # Seconds, family, superfamily, and hits of another fold at E 0.01 and 1.
    ("strings, `-s 9.5`", 25, 0.777, 0.586, 0.48, 47),
    ("strings, gapless", 23, 0.799, 0.604, 0.49, 49),
    ("files", 45, 0.816, 0.642, 0.26, 33),
]


def structures(bench: Bench) -> None:
    """SCOPe40, as strings and as files."""
    make_structure_sets(bench.data, bench.work)
    for name in ("scope40", "scope40_queries"):
        bench.time(f"kinseek createdb --track 3di={name}.3di.fasta --track aa={name}.aa.fasta -o {name}.h5")
    runs = [
        ("strings, `-s 9.5`", "scope40_queries.h5 scope40.h5 -s 9.5", "scope40"),
        ("strings, gapless", "scope40_queries.h5 scope40.h5", "scope40"),
        ("files", "trace_queries traces", "traces"),
    ]
    rows = []
    for label, inputs, labels in runs:
        timing = bench.time(
            f"kinseek search {inputs} -o hits.m8 -e 10 --max-seqs 2000 --threads {{threads}}", warm_up=True
        )
        found = measure(*(bench.work / name for name in ("scope40_queries.aa.fasta", f"{labels}.aa.fasta", "hits.m8")))
        false_hits = [f"{found.per_query(found.other_fold_evalues, limit):.3g}" for limit in LIMITS]
        rows.append(
            [f"kinseek, {label}", seconds(timing), f"{found.family:.3f}", f"{found.superfamily:.3f}", *false_hits]
        )
    if bench.has("mmseqs"):
        make_sequence_sets(bench.data, bench.work)
        yardstick = bench.time_once(
            f"mmseqs easy-search queries.fasta targets.fasta hits.m8 tmp {DEEP} --prefilter-mode 1"
        )
        for label, time, family, superfamily, strict, loose in RECORDED_FOLDSEEK:
            scaled = f"{time * yardstick.seconds / RECORDED_MMSEQS_SECONDS:.0f} (scaled)"
            rows.append(
                [f"Foldseek, {label}", scaled, str(family), str(superfamily), "-", str(strict), "-", str(loose), "-"]
            )
    header = ["Run", "Seconds", "Family", "Superfamily", f"Other fold at E {LIMITS[0]}", *map(str, LIMITS[1:])]
    bench.publish("structures", header, rows)

    bench.time("kinseek createdb traces -o traces.h5")
    bench.time("kinseek export traces.h5 --track 3di=rebuilt.fasta")
    true = {header.split()[0]: letters for header, letters in read_fasta(bench.work / "scope40.3di.fasta")}
    same = [
        a == b
        for name, letters in read_fasta(bench.work / "rebuilt.fasta")
        for a, b in zip(letters, true[name], strict=True)
    ]
    rows = [["kinseek", f"{sum(same) / len(same):.1%}"], ["Foldseek (recorded)", "88.6%"]]
    bench.publish("rebuilt", ["Tool", "3Di letters recovered from C-alpha atoms alone"], rows)
