"""MMseqs2's command lines, given to both programs. Skipped unless `mmseqs` is on the PATH."""

import shutil
import subprocess

import numpy as np
import pytest

import kinseek
from helpers import COMMAND, fasta_text, gene_for, mutate, random_dna, random_proteins, reverse_complement, strings

pytestmark = pytest.mark.skipif(not shutil.which("mmseqs"), reason="mmseqs is not installed")
RNG = np.random.default_rng(18)
PROTEINS = random_proteins(10, (200, 400), 18, "p")
RELATIVES = {
    f"{name}_{kind}": sequence
    for name, protein in PROTEINS.items()
    for kind, sequence in {
        "same": protein,
        "far": mutate(protein, 0.35, RNG),
        "half": mutate(protein[: len(protein) // 2], 0.1, RNG),
        "long": protein + mutate(protein, 1, RNG),
    }.items()
}
CONTIGS = {
    f"c{name}": f"{random_dna(200, RNG)}TAA{gene_for(protein, RNG)}TAA{random_dna(200, RNG)}"
    for name, protein in PROTEINS.items()
}
READS = {f"r{name}": reverse_complement(contig[100:700]) for name, contig in CONTIGS.items()}


def mmseqs(*words):
    subprocess.run(["mmseqs", *map(str, words)], check=True, capture_output=True)


@pytest.mark.parametrize(
    ("queries", "targets", "flags"),
    [
        (PROTEINS, RELATIVES, ""),
        (PROTEINS, RELATIVES, "-c 0.8 --cov-mode 1"),
        (PROTEINS, RELATIVES, "-c 0.8 --cov-mode 2 --gap-open aa:11,nucl:5"),
        (PROTEINS, RELATIVES, "--min-seq-id 0.8 --seq-id-mode 0"),
        (CONTIGS, RELATIVES, "-c 0.8 --cov-mode 2"),
        (READS, CONTIGS, "--search-type 3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_same_hits_and_bit_scores(queries, targets, flags, write, tmp_path):
    files, answers = [write("q.fasta", fasta_text(queries)), write("t.fasta", fasta_text(targets))], []
    for program in (["mmseqs"], COMMAND):
        words = ["easy-search", *files, "out.m8", "tmp", "-a", "-s", 4, "-e", 1e-10, "--threads", 1, *flags.split()]
        subprocess.run([*program, *map(str, words)], check=True, capture_output=True, cwd=tmp_path)
        rows = [line.split() for line in (tmp_path / "out.m8").read_text().splitlines()]
        answers.append({(row[0], row[1]): float(row[11]) for row in rows})
    theirs, ours = answers
    assert ours.keys() == theirs.keys() and len(theirs) >= 10
    assert np.median([ours[pair] / bits for pair, bits in theirs.items() if bits > 100]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("form", ["compressed", "padded", "linked"])
def test_every_form_of_their_databases(form, write, tmp_path):
    plain, derived, expected = tmp_path / "plain", tmp_path / "derived", RELATIVES
    mmseqs(
        "createdb",
        write("t.fasta", fasta_text(RELATIVES)),
        plain,
        "--shuffle",
        0,
        "--compressed",
        int(form == "compressed"),
    )
    if form == "padded":
        mmseqs("makepaddedseqdb", plain, derived, "--mask", 0)
    if form == "linked":
        mmseqs("createsubdb", write("keys", "1\n5\n"), plain, derived, "--subdb-mode", 1)
        expected = dict(list(RELATIVES.items())[1:6:4])
    assert strings(kinseek.Database.create(tmp_path / "db.h5", plain if form == "compressed" else derived)) == expected
