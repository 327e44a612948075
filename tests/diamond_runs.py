"""Some related proteins, and ways to give one command line to `kinseek diamond` and to DIAMOND."""

import shutil
import subprocess

import numpy as np
import pytest

from helpers import ROOT, fasta_text, gene_for, random_proteins, reverse_complement, run, substituted

needs_diamond = pytest.mark.skipif(not shutil.which("diamond"), reason="diamond is not installed")
DIAMONDS_OWN = ROOT / "tests/fixtures/small.dmnd"
RESIDUES = "ACDEFGHIKLMNPQRSTVWY"
_RNG = np.random.default_rng(21)
PROTEINS = random_proteins(4, (200, 300), 22, "p")
RELATIVES = {
    f"{name}{kind}": sequence
    for name, protein in PROTEINS.items()
    for kind, sequence in {
        "": protein,
        "_gap a <b>title": substituted(protein[:90] + "WCW" + protein[90:], [40], RESIDUES),
        "_far": substituted(protein, range(12, len(protein) - 12, 4), RESIDUES),
        "_half": protein[: len(protein) // 2],
        "_long": substituted(protein, range(20, 180, 10), RESIDUES) + random_proteins(1, (300, 301), 5)["random0"],
    }.items()
}
_GENES = [gene_for(protein[20:160], _RNG) for protein in PROTEINS.values()]
READS = {"plus": _GENES[0], "shifted": "C" + _GENES[1], "minus": reverse_complement("CC" + _GENES[2])}


def filled(folder):
    """Write the queries of both programs, and the database as kinseek and as DIAMOND make it."""
    for name, records in (("blastp", PROTEINS), ("blastx", READS), ("targets", RELATIVES)):
        (folder / f"{name}.fasta").write_text(fasta_text(records))
    run("diamond", "makedb", "--in", "targets.fasta", "-d", "ours", cwd=folder, check=True)
    if shutil.which("diamond"):
        subprocess.run(["diamond", "makedb", "--quiet", "--in", "targets.fasta", "-d", "peer"], cwd=folder, check=True)
    return folder


def rows_of(output):
    return [line.split("\t") for line in output.decode().splitlines()]


def ours(folder, line):
    command, *flags = line.split()
    process = run("diamond", command, "-q", f"{command}.fasta", "-d", "ours", *flags, cwd=folder)
    assert process.returncode == 0, process.stderr
    return rows_of(process.stdout)


def peer(folder, line):
    command, *flags = line.split()
    words = ["diamond", command, "-q", f"{command}.fasta", "-d", "peer", "--quiet", *flags]
    return rows_of(subprocess.check_output(words, cwd=folder))
