"""Alignments for structure prediction, beside ColabFold's recipe with MMseqs2."""

import json
import shutil
import statistics
import string
import sys
import time
import urllib.parse
import urllib.request
from pathlib import Path

import numpy as np

import kinseek
from families import LETTERS, Evolver, letters_of, make_family_sets
from harness import Bench, Timing, seconds, speed_up
from sets import read_fasta

NEFF_IDENTITY = 0.8
FILTERED_ROWS, FILTERED_COLUMNS = 100_000, 500
_PEER = "colabfold_search {queries} colabfold {output} --db1 db --use-env 0 --db-load-mode 2 --threads {{threads}}"
_WITHOUT_INSERTIONS = str.maketrans("", "", string.ascii_lowercase)


def _make_databases(bench: Bench) -> None:
    """Both programs get the same clusters, and an index of their representatives."""
    make_family_sets(bench.data, bench.work)
    if not (bench.work / "members.tsv").exists():
        bench.time("kinseek createdb members.fasta -o members.h5")
        bench.time("kinseek cluster members.h5 --min-seq-id 0.3 --cov-mode 1 --store -o members.tsv")
    bench.time("kinseek createindex members.h5 --expand 1")
    if not bench.has("mmseqs") or (bench.work / "colabfold/db.idx").exists():
        return
    (bench.work / "colabfold").mkdir(exist_ok=True)
    bench.time("mmseqs createdb members.fasta colabfold/db_seq --shuffle 0")
    keys = {name: key for key, (name, _) in enumerate(read_fasta(bench.work / "members.fasta"))}
    pairs = (line.split() for line in (bench.work / "members.tsv").read_text().splitlines())
    (bench.work / "colabfold/clu.tsv").write_text("".join(f"{keys[a]}\t{keys[b]}\n" for a, b in pairs))
    bench.time("mmseqs tsv2db colabfold/clu.tsv colabfold/clu --output-dbtype 6")
    bench.time("mmseqs align colabfold/db_seq colabfold/db_seq colabfold/clu colabfold/db_aln -a -e inf")
    bench.time("mmseqs createsubdb colabfold/clu colabfold/db_seq colabfold/db")
    bench.time("mmseqs createindex colabfold/db tmp")


def effective_sequences(a3m: Path) -> float:
    """Each row weighs one over the number of rows that are identical to it in 80% of its residues."""
    lines = a3m.read_text().splitlines()[1::2]
    rows = np.array([np.frombuffer(line.translate(_WITHOUT_INSERTIONS).encode(), np.uint8) for line in lines])
    return sum(
        1 / np.count_nonzero(((rows == row) & filled).sum(axis=1) >= NEFF_IDENTITY * filled.sum())
        for row, filled in zip(rows, rows != ord("-"), strict=True)
    )


def quality(folder: Path, peer: Path | None) -> list[str]:
    """Return the rows, the decoys among them, and the effective sequences: the median, and that of the ratios."""
    files = sorted(folder.glob("*.a3m"))
    texts, counts = [file.read_text() for file in files], list(map(effective_sequences, files))
    ratios = [count / effective_sequences(peer / file.name) for count, file in zip(counts, files, strict=True) if peer]
    return [
        f"{sum(text.count('>') - 1 for text in texts):,}",
        f"{sum(text.count('>decoy') for text in texts):,}",
        f"{statistics.median(counts):.1f}",
        f"{statistics.median(ratios):.2f}x" if ratios else "",
    ]


def _run(bench: Bench, command: str, output: str, queries: str = "msa_queries.fasta") -> Timing:
    """The median of three runs after a first, each into an empty folder."""
    timings = []
    for _ in range(4):
        shutil.rmtree(bench.work / output, ignore_errors=True)
        timings.append(bench.time(command.format(queries=queries, output=output)))
    return sorted(timings[1:])[1]


def _through_server(bench: Bench) -> Timing:
    """The median time from POST to COMPLETE. Each request has another name, so no ticket is reused."""
    ((_, sequence),), timings = read_fasta(bench.work / "msa_query1.fasta"), []
    shutil.rmtree(bench.work / "tickets", ignore_errors=True)
    with bench.running(
        f"kinseek serve members.h5 --jobs tickets --port 0 --threads {bench.threads}", r"at (http\S+)"
    ) as address:
        for number in range(101, 106):
            form, start = urllib.parse.urlencode({"q": f">{number}\n{sequence}\n", "mode": "all"}), time.perf_counter()
            answer = json.load(urllib.request.urlopen(f"{address}/ticket/msa", form.encode()))
            while answer["status"] in ("PENDING", "RUNNING"):
                time.sleep(0.01)
                answer = json.load(urllib.request.urlopen(f"{address}/ticket/{answer['id']}"))
            if answer["status"] != "COMPLETE":
                raise SystemExit(f"the ticket failed: {answer}")
            timings.append(time.perf_counter() - start)
    return Timing(statistics.median(timings), 0)


def msa(bench: Bench) -> None:
    _make_databases(bench)
    has_peer = bench.has("mmseqs") and bench.has("colabfold_search")
    peer, peer_alone = (
        _run(bench, _PEER, *each) if has_peer else None for each in (["msa_peer"], ["msa_one", "msa_query1.fasta"])
    )
    peers, rows = bench.work / "msa_peer" if peer else None, []
    commands = {"`kinseek msa`": "kinseek msa {queries} members.h5 -o {output} --threads {{threads}}"}
    if bench.has("colabfold_search"):
        shim = Path(sys.executable).with_name("kinseek-mmseqs")
        commands["`colabfold_search` with `kinseek-mmseqs`"] = f"{_PEER} --mmseqs {shim}"
    for label, command in commands.items():
        timing = _run(bench, command, "msa_ours")
        rows.append([label, seconds(timing), speed_up(timing, peer), *quality(bench.work / "msa_ours", peers)])
    rows += [["`colabfold_search` with MMseqs2", seconds(peer), "", *quality(peers, None)]] if peers else []
    served = _through_server(bench)
    rows.append(["One query through `kinseek serve`", seconds(served), speed_up(served, peer_alone), *[""] * 4])
    rows.append(["One query by `colabfold_search` with MMseqs2", seconds(peer_alone), *[""] * 5])
    header = ["Run", "Seconds", "Speed-up", "Rows", "Decoys", "Effective sequences", "Median ratio of those"]
    bench.publish("msa", header, rows)


def row_filter(bench: Bench) -> None:
    """Filter a family that evolved along a tree, and one whose rows all descend from the query and so differ most."""
    rng = np.random.default_rng(1)
    evolver = Evolver([LETTERS], rng, indels=False)
    ancestor = evolver.sites(rng.integers(20, size=FILTERED_COLUMNS))
    tree, star = [ancestor], [ancestor]
    for _ in range(FILTERED_ROWS - 1):
        tree.append(evolver.child(tree[rng.integers(len(tree))], rng.exponential(0.1)))
        star.append(evolver.child(ancestor, rng.uniform(0.1, 1.5)))
    families, rows = [list(map(letters_of, family)) for family in (tree, star)], []
    kinseek.filter_rows(families[0][:10], max_seq_id=0.5)  # This loads the kernels.
    for options in (
        {"max_seq_id": 0.95, "diff": 3000, "qid": "0,0.2,0.4,0.6,0.8,1"},
        {"max_seq_id": 0.9, "diff": 1000},
        {"max_seq_id": 0.9},
    ):
        rows.append([f"`{' '.join(f'--{name} {value}'.replace('_', '-') for name, value in options.items())}`"])
        for family in families:
            start, kept = time.perf_counter(), kinseek.filter_rows(family, **options)
            rows[-1] += [f"{time.perf_counter() - start:.1f}", f"{len(kept):,}"]
    bench.publish("row_filter", ["Options", "Tree: seconds", "Rows kept", "Star: seconds", "Rows kept"], rows)
