"""The taxonomy benchmarks."""

import random
import shutil
import tarfile
import time
from collections import Counter

import kinseek
from harness import Bench, seconds
from sets import make_sequence_sets, read_fasta, write_fasta

HELD_OUT, RANKS, LARGE_TREE = 1000, ("genus", "family"), 2_700_000


def labels(bench: Bench) -> None:
    """Proteins that are held out, against the rest."""
    make_sequence_sets(bench.data, bench.work)
    with tarfile.open(bench.data / "taxonomy/taxdump.tar.gz") as archive:
        archive.extractall(bench.work / "taxdump", filter="data")
    dump = next((bench.work / "taxdump").rglob("nodes.dmp")).parent
    nodes = {
        row[0]: row[1:3] for row in (line.split("\t|\t") for line in (dump / "nodes.dmp").read_text().splitlines())
    }
    shutil.copy(bench.data / "taxonomy/uniprot20k_taxids.tsv", bench.work / "taxids.tsv")
    taxids, proteins = (
        dict(map(str.split, (bench.work / "taxids.tsv").read_text().splitlines())),
        dict(read_fasta(bench.work / "uniprot.fasta")),
    )
    held = set(random.Random(1).sample(sorted(taxids.keys() & proteins.keys()), HELD_OUT))
    for file, wanted in (("held.fasta", True), ("rest.fasta", False)):
        write_fasta(bench.work / file, (item for item in proteins.items() if (item[0] in held) == wanted))

    def ancestor(taxid: str, rank: str) -> str | None:
        while taxid in nodes and taxid != "1" and nodes[taxid][1] != rank:
            taxid = nodes[taxid][0]
        return taxid if taxid in nodes and taxid != "1" else None

    def run(tool: str, command: str) -> list[str]:
        # In tmp, which is emptied before each run: MMseqs2 skips the steps whose outputs exist.
        timing, shares = bench.time(f"{command} tmp/out tmp/work --threads {{threads}}", repeats=3), []
        found = {row[0]: row[1] for row in map(str.split, (bench.work / "tmp/out_lca.tsv").read_text().splitlines())}
        for rank in RANKS:
            pairs = [(ancestor(found.get(name, "0"), rank), ancestor(taxids[name], rank)) for name in held]
            verdicts = Counter(given == true for given, true in pairs if given and true)
            shares += [f"{verdicts[right] / HELD_OUT:.1%}" for right in (True, False)]
        return [tool, seconds(timing), *shares]

    bench.time(f"kinseek createdb rest.fasta --taxdump {dump} --taxon-map taxids.tsv -o rest.h5")
    bench.time("kinseek taxonomy held.fasta rest.h5")  # Compiles the kernels.
    rows = [run("kinseek", "kinseek easy-taxonomy held.fasta rest.h5")]
    if bench.has("mmseqs"):
        shutil.rmtree(bench.work / "mmt", ignore_errors=True)
        (bench.work / "mmt").mkdir()
        bench.time("mmseqs createdb rest.fasta mmt/rest")
        bench.time(f"mmseqs createtaxdb mmt/rest tmp --ncbi-tax-dump {dump} --tax-mapping-file taxids.tsv")
        rows.append(run("MMseqs2", "mmseqs easy-taxonomy held.fasta mmt/rest"))
    bench.publish("labels", ["Run", "Seconds", "Genus right", "wrong", "Family right", "wrong"], rows)


def tree(bench: Bench) -> None:
    """A random taxonomy of the size of NCBI's."""
    rng, folder = random.Random(1), bench.work / "large_taxdump"
    folder.mkdir(exist_ok=True)
    taxids = range(1, LARGE_TREE + 1)
    (folder / "nodes.dmp").write_text(
        "".join(f"{n}\t|\t{rng.randrange(1, max(2, n))}\t|\tspecies\t|\n" for n in taxids)
    )
    (folder / "names.dmp").write_text(
        "".join(f"{n}\t|\tOrganismus exemplaris {n}\t|\t\t|\tscientific name\t|\n" for n in taxids)
    )
    write_fasta(bench.work / "tagged.fasta", [(f"protein OX={LARGE_TREE}", "MKVLAAGIVGLLLAQWERTY")])
    stored = bench.time("kinseek createdb tagged.fasta --taxdump large_taxdump -o tagged.h5")
    timings = []
    for _ in range(5):
        start = time.perf_counter()
        kinseek.Database.open(bench.work / "tagged.h5").export(bench.work / "one.fasta", taxon_list="1")
        timings.append(time.perf_counter() - start)
    bench.publish(
        "tree",
        ["Job", "Seconds"],
        [
            ["Storing it", seconds(stored)],
            ["Opening it and exporting a clade, in a running Python", f"{sorted(timings)[2]:.3f}"],
        ],
    )
