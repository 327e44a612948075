"""DIAMOND's command lines. The tests that give them to DIAMOND too are skipped unless it is on the PATH."""

import shutil
import subprocess

import numpy as np
import pytest

from helpers import assert_refused, fasta_text, gene_for, random_proteins, reverse_complement, run, substituted
from kinseek.compat.diamond.commands import MODES
from kinseek_plugins.outputs.diamond import FIELDS

needs_diamond = pytest.mark.skipif(not shutil.which("diamond"), reason="diamond is not installed")
RESIDUES = "ACDEFGHIKLMNPQRSTVWY"
RNG = np.random.default_rng(21)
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
_GENES = [gene_for(protein[20:160], RNG) for protein in PROTEINS.values()]
READS = {"plus": _GENES[0], "shifted": "C" + _GENES[1], "minus": reverse_complement("CC" + _GENES[2])}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diamond")
    for name, records in (("blastp", PROTEINS), ("blastx", READS), ("targets", RELATIVES)):
        (folder / f"{name}.fasta").write_text(fasta_text(records))
    run("diamond", "makedb", "--in", "targets.fasta", "-d", "ours", cwd=folder, check=True)
    if shutil.which("diamond"):
        subprocess.run(["diamond", "makedb", "--quiet", "--in", "targets.fasta", "-d", "peer"], cwd=folder, check=True)
    return folder


def rows_of(output):
    """DIAMOND prints 100.0 as 100."""
    return [[value.removesuffix(".0") for value in line.split("\t")] for line in output.decode().splitlines()]


def ours(folder, line):
    command, *flags = line.split()
    process = run("diamond", command, "-q", f"{command}.fasta", "-d", "ours", *flags, cwd=folder)
    assert process.returncode == 0, process.stderr
    return rows_of(process.stdout)


def peer(folder, line):
    command, *flags = line.split()
    words = ["diamond", command, "-q", f"{command}.fasta", "-d", "peer", "--quiet", *flags]
    return rows_of(subprocess.check_output(words, cwd=folder))


CUTS = {
    "blastp": ["", "_gap", "_long", "_far", "_half"],
    "blastp -k 2 -p 1 -c1 -b 2": ["", "_gap"],
    "blastp -k0 -e 1e-20": ["", "_gap", "_long", "_far", "_half"],
    "blastp --top 6": ["", "_gap"],
    "blastp --id 99": ["", "_half"],
    "blastp --query-cover 80": ["", "_gap", "_long", "_far"],
    "blastp --subject-cover 80 -k 3": ["", "_gap", "_far"],
    "blastp --no-self-hits": ["_gap", "_long", "_far", "_half"],
}


@pytest.mark.parametrize("line", CUTS)
def test_each_flag_cuts_the_hits(folder, line):
    rows = ours(folder, line)
    assert [row[1].removeprefix("p0") for row in rows if row[0] == "p0"] == CUTS[line]
    if shutil.which("diamond"):
        assert [row[:10] for row in rows] == [row[:10] for row in peer(folder, line)]


@needs_diamond
@pytest.mark.parametrize("line", ["blastp", "blastx", "blastx --strand minus", "blastx --strand plus -k 1"])
def test_the_fields_are_diamonds(folder, line):
    exact = sorted(FIELDS.keys() - {"evalue", "bitscore", "staxids", "sscinames"})
    exact = [field for field in exact if "blastx" in line or field != "qseq_translated"]
    line += f" --comp-based-stats 0 --outfmt 6 bitscore {' '.join(exact)}"
    found, expected = (sorted(tool(folder, line), key=lambda row: row[1:]) for tool in (ours, peer))
    assert len(found) == len(expected) > 0
    for row, peers in zip(found, expected, strict=True):
        assert dict(zip(exact, row[1:], strict=True)) == dict(zip(exact, peers[1:], strict=True))
        assert abs(float(row[0]) - float(peers[0])) <= 1  # DIAMOND cuts the decimals off above 100.


def test_bit_scores_are_on_diamonds_scale(folder):
    bits_by_score = dict(ours(folder, "blastx --comp-based-stats 0 --outfmt 6 score bitscore"))
    assert (bits_by_score["536"], bits_by_score["719"]) == ("211.1", "281.6")  # DIAMOND prints 211 and 281.


def test_a_dropped_self_hit_does_not_use_up_k(folder):
    assert [row[1] for row in ours(folder, "blastp --no-self-hits -k 1")] == [f"{name}_gap" for name in PROTEINS]


def test_every_mode_runs(folder):
    for mode in MODES:
        assert len(ours(folder, f"blastp --{mode}")) == len(RELATIVES)


def test_stdin_fasta_as_the_database_and_an_output_file(folder, tmp_path):
    words = (
        "diamond",
        "blastp",
        "--db",
        folder / "targets.fasta",
        "--out",
        tmp_path / "hits",
        "--quiet",
        "-f6",
        "sseqid",
    )
    process = run(*words, "-k1", input=fasta_text(PROTEINS).encode(), check=True)
    assert ((tmp_path / "hits").read_text().split(), process.stdout + process.stderr) == (list(PROTEINS), b"")


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--unal 1", "--unal"),
        ("--outfmt 100", "--outfmt 100"),
        ("--outfmt 6 qseqid skingdoms", "skingdoms"),
        ("--id 101", "--id"),
        ("-d missing", "missing"),
    ],
)
def test_the_rest_is_refused_by_name(folder, flags, named):
    assert_refused(run("diamond", "blastx", "-q", "blastx.fasta", "-d", "ours", *flags.split(), cwd=folder), named)


@needs_diamond
def test_diamonds_own_database_is_refused_with_the_way_out(folder):
    process = run("diamond", "blastp", "-q", "blastp.fasta", "-d", "peer", cwd=folder)
    assert_refused(process, "peer.dmnd", "diamond getseq")


def test_the_titles_of_a_merged_record(write):
    protein = next(iter(PROTEINS.values()))
    queries = write("q.fasta", fasta_text({"Q1\x01Q2 query": protein}))
    targets = {"A.1 kinase [Aa bb]\x01B.1 enzyme [Cc dd]": protein, "C.1\x01D.1 a->b": protein}
    words = ["diamond", "blastp", "-q", queries, "-d", write("t.fasta", fasta_text(targets)), "--quiet", "-f", "6"]
    words += ["qseqid", "sseqid", "sallseqid", "stitle", "salltitles"]
    expected = [
        ["Q1", "A.1", "A.1;B.1", "A.1 kinase [Aa bb]", "A.1 kinase [Aa bb]<>B.1 enzyme [Cc dd]"],
        ["Q1", "C.1", "C.1;D.1", "C.1", "C.1<>D.1 a->b"],
    ]
    assert rows_of(run(*words, check=True).stdout) == expected
    if shutil.which("diamond"):
        assert rows_of(subprocess.check_output(words)) == expected
