"""Real programs that call `diamond` give the same answers with kinseek's launcher as with DIAMOND.

`scripts/test-clients` installs eggNOG-mapper in the folder that $KINSEEK_CLIENTS names. CAT is Debian's cat-bat.
"""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from helpers import QUERIES, TARGETS, fasta_text, gene_for, mutate, random_protein, read_fasta, run
from mmseqs_files import rows
from taxa import PROTEINS, TREE, write_dump

CLIENTS = Path(os.environ.get("KINSEEK_CLIENTS", "absent"))
pytestmark = pytest.mark.skipif(not (shutil.which("diamond") and CLIENTS.is_dir()), reason="run scripts/test-clients")


def with_both(folder, line):
    """Run a line with each program, with NAME as ours or theirs."""
    run("shim", folder / "bin", check=True)
    for name, first in (("ours", folder / "bin"), ("theirs", Path(shutil.which("diamond")).parent)):
        path = os.pathsep.join([str(first), str(CLIENTS / "bin"), os.environ["PATH"]])
        words = line.replace("NAME", name).split()
        process = subprocess.run(words, cwd=folder, env={**os.environ, "PATH": path}, capture_output=True, text=True)
        assert process.returncode == 0, name + process.stdout[-2000:] + process.stderr[-2000:]
    assert list(folder.rglob("*.dmnd.kinseek-*.h5")), "the launcher was not called"


def table(path):
    return [row for row in rows(path) if not row[0].startswith("#")]


def test_eggnog_mappers_seed_orthologs(tmp_path):
    subprocess.run(["diamond", "makedb", "--quiet", "--in", TARGETS, "-d", tmp_path / "proteins"], check=True)
    (tmp_path / "q.faa").write_text(fasta_text(read_fasta(QUERIES)))
    with_both(tmp_path, "emapper.py -m diamond --no_annot --dmnd_db proteins.dmnd --data_dir . -i q.faa -o NAME")
    ours, theirs = (table(tmp_path / f"{name}.emapper.seed_orthologs") for name in ("ours", "theirs"))
    sequences = read_fasta(TARGETS)  # Of identical targets, the programs may name different ones.
    found, expected = ({row[0]: (sequences[row[1]], *row[2:8]) for row in each} for each in (ours, theirs))
    assert found == expected != {}


@pytest.mark.skipif(not shutil.which("CAT"), reason="needs CAT")
def test_cats_classification(tmp_path):
    rng, database = np.random.default_rng(2), tmp_path / "db"
    write_dump(tmp_path / "taxonomy", TREE)
    database.mkdir()
    (tmp_path / "t.faa").write_text(fasta_text(PROTEINS))
    subprocess.run(["diamond", "makedb", "--quiet", "--in", "t.faa", "-d", "db/x.nr"], cwd=tmp_path, check=True)
    (database / "x.nr.fastaid2LCAtaxid").write_text("".join(f"{name}\t{name.split('t')[1]}\n" for name in PROTEINS))
    (database / "x.nr.taxids_with_multiple_offspring").write_text("1\n10\n11\n")
    genes = {f"c{taxid}_{n + 1}": mutate(PROTEINS[f"g{n}t{taxid}"], 0.03, rng) + "*" for taxid in (12, 13, 21) for n in range(4)}  # fmt: skip
    genes["c0_1"] = random_protein(200, rng) + "*"
    contigs = {name.split("_")[0]: gene_for(text[:-1], rng) for name, text in genes.items()}
    (tmp_path / "genes.faa").write_text(fasta_text(genes))
    (tmp_path / "contigs.fna").write_text(fasta_text(contigs))
    with_both(tmp_path, "CAT contigs -c contigs.fna -p genes.faa -d db -t taxonomy -o NAME -n 1 -r 5")
    ours, theirs = (table(tmp_path / f"{name}.contig2classification.txt") for name in ("ours", "theirs"))
    assert ours == theirs and sum(row[1] == "taxid assigned" for row in ours) == 3
