"""DIAMOND's command lines. The tests that give them to DIAMOND too are skipped unless it is on the PATH."""

import gzip
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from Bio.Blast import NCBIXML

from diamond_runs import PROTEINS, READS, RELATIVES, filled, needs_diamond, ours, peer, rows_of
from helpers import assert_refused, fasta_text, gene_for, random_proteins, run
from kinseek.compat.diamond.flags import MODES
from kinseek_plugins.outputs.blast_tables import FIELDS


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return filled(tmp_path_factory.mktemp("diamond"))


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
    fields = sorted(FIELDS.keys() - {"staxids", "sscinames"})
    fields = [field for field in fields if "blastx" in line or field != "qseq_translated"]
    line += f" --comp-based-stats 0 --outfmt 6 {' '.join(fields)}"
    found, expected = (sorted(tool(folder, line)) for tool in (ours, peer))
    assert len(found) == len(expected) > 0
    for row, peers in zip(found, expected, strict=True):
        assert dict(zip(fields, row, strict=True)) == dict(zip(fields, peers, strict=True))


@needs_diamond
@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--min-score 300",
        "--dbsize 1000000000 -e 1e-100",
        "--gapopen 9 --gapextend 2",
        "--matrix blosum45",
        "--matrix PAM30 --gapopen 10",
        "--header simple",
    ],
)
def test_scores_and_evalues_are_diamonds(folder, flags):
    line = f"blastp -f 6 qseqid sseqid score bitscore evalue {flags}"
    found, expected = ours(folder, line), peer(folder, line)
    assert [row[:2] for row in found] == [row[:2] for row in expected] != []
    # The programs may place a gap differently, as their corrections for composition differ.
    assert sum(map(list.__eq__, found, expected)) >= 0.8 * len(found)


@needs_diamond
@pytest.mark.parametrize("flags", ["", "--comp-based-stats 0", "--matrix BLOSUM45"])
def test_repeats_are_masked_and_scored_as_by_diamond(tmp_path, write, flags):
    """Its longest period is 50, and each masked residue scores -1 against any other."""
    units = {period: random_proteins(1, (period, period + 1), period)["random0"] for period in (3, 49, 50, 51)}
    flanks = zip(units.items(), PROTEINS.values(), strict=True)
    repeats = {f"r{period}": flank + unit * 6 + flank[::-1] for (period, unit), flank in flanks}
    broken = PROTEINS["p0"] + "ASTCWPASCTSPAWASTC" + PROTEINS["p0"][::-1]
    write("blastp.fasta", fasta_text(repeats | {"broken": broken}))
    subprocess.run(["diamond", "makedb", "--quiet", "--in", "blastp.fasta", "-d", "peer"], cwd=tmp_path, check=True)
    line = f"blastp -d peer -e 1e-10 -f 6 qseqid sseqid score evalue {flags}"
    found = ours(tmp_path, line)
    assert len(found) == len(repeats) + 3
    assert found == peer(tmp_path, line.replace("-d peer ", ""))


@needs_diamond
@pytest.mark.parametrize("program", ["blastp", "blastx"])
def test_biopython_finds_diamonds_table_in_the_xml(folder, program):
    """DIAMOND 2.1.3's own XML is not well-formed."""
    line = f"{program} --comp-based-stats 0 --strand plus"
    records = NCBIXML.parse(io.StringIO("\n".join("\t".join(row) for row in ours(folder, f"{line} -f 5"))))
    found = [
        [record.query, hit.hit_id, hsp.query, hsp.sbjct, hit.length, hsp.query_start, hsp.sbjct_end, hsp.positives, hsp.bits, hsp.expect]
        for record in records for hit in record.alignments for hsp in hit.hsps
    ]  # fmt: skip
    table = peer(folder, f"{line} -f 6 qseqid sseqid qseq_gapped sseq_gapped slen qstart send positive bitscore evalue")
    assert found == [[*row[:4], *map(float, row[4:])] for row in table] != []


def test_queries_without_hits_on_request(folder):
    rows = ours(folder, "blastx --strand minus -k 1 --unal 1 --header -f 6 qseqid sseqid qlen qframe evalue btop")
    assert rows[2] == ["# Fields: Query ID, Subject ID, qlen, qframe, Expected value, btop"]
    assert rows[3:5] == [["plus", "*", "420", "0", "-1", "*"], ["shifted", "*", "421", "0", "-1", "*"]]
    assert [row[:2] for row in rows[5:]] == [["minus", "p2"]]


def test_bit_scores_are_on_diamonds_scale(folder):
    bits_by_score = dict(ours(folder, "blastx --comp-based-stats 0 --outfmt 6 score bitscore"))
    assert (bits_by_score["536"], bits_by_score["719"]) == ("211", "281")


def test_a_dropped_self_hit_does_not_use_up_k(folder):
    assert [row[1] for row in ours(folder, "blastp --no-self-hits -k 1")] == [f"{name}_gap" for name in PROTEINS]


def test_every_mode_runs(folder):
    for mode in MODES.keys() - {"default"}:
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
        ("--un rest.fasta", "--un"),
        ("--matrix BLOSUM63", "--matrix"),
        ("--gapopen 3", "--gapopen"),
        ("--outfmt 102", "makedb --taxonmap"),
        ("--query-gencode 7", "--query-gencode"),
        ("--outfmt 100", "--outfmt 100"),
        ("--outfmt 6 qseqid skingdoms", "skingdoms"),
        ("--id 101", "--id"),
        ("-d missing", "missing"),
    ],
)
def test_the_rest_is_refused_by_name(folder, flags, named):
    assert_refused(run("diamond", "blastx", "-q", "blastx.fasta", "-d", "ours", *flags.split(), cwd=folder), named)


CLIENT_FLAGS = {
    "OrthoFinder": "blastp --more-sensitive -p 1 --quiet -e 0.001 --ignore-warnings",
    "eggNOG-mapper": "blastp --threads 1 --tmpdir . --sensitive --iterate -e 0.001 --top 3 --algo ctg --matrix BLOSUM62 "
    "--gapopen 11 --gapextend 1 --query-gencode 11 --block-size 0.4 -c 1 --min-score 20 --outfmt 6 qseqid sseqid qcovhsp",
    "eggNOG-mapper, contigs": "blastx --sensitive --iterate --max-target-seqs 0 --max-hsps 0 --frameshift 15",
    "Bakta": "blastp --id 50 --query-cover 80 --subject-cover 80 --max-target-seqs 1 --outfmt 6 qseqid sseqid qlen slen "
    "stitle full_sseq --threads 1 --load-threads 1 --tmpdir . --block-size 3 --index-chunks 1 --fast",
    "Bakta, short ORFs": "blastp --matrix BLOSUM62 --masking 0 --soft-masking 0 --motif-masking 0 --comp-based-stats 0 "
    "--evalue 1 --ultra-sensitive --shape-mask 11111 --id2 1 --ungapped-evalue 1 --ungapped-evalue-short 1 "
    "--gapped-filter-evalue 1",
    "CheckM2": "blastp --outfmt 6 --max-target-seqs 1 --query-cover 80 --subject-cover 80 --id 30 --block-size 2.0",
    "dbCAN": "blastp --outfmt 6 --evalue 1e-102 --max-target-seqs 1 --threads 1 --quiet",
    "HUMAnN": "blastx --evalue 1.0 --threads 1 --top 1 --sensitive --outfmt 6 --tmpdir .",
    "antiSMASH": "blastp --compress 0 --max-target-seqs 10000 --evalue 1e-05 --outfmt 6 --tmpdir . --ignore-warnings",
}


@pytest.mark.parametrize("client", CLIENT_FLAGS)
def test_the_lines_of_clients_run(folder, client):
    first = {row[0]: row[1] for row in reversed(ours(folder, CLIENT_FLAGS[client]))}
    assert first == ({name: name for name in PROTEINS} if "blastp" in CLIENT_FLAGS[client] else dict(zip(READS, PROTEINS, strict=False)))  # fmt: skip


def test_baktas_line_for_pseudogenes_gives_xml(folder):
    rows = ours(folder, "blastx --outfmt 5 --query-gencode 11 --strand plus --frameshift 15 --ultra-sensitive")
    root = ElementTree.fromstring("\n".join("\t".join(row) for row in rows))
    assert [each.findtext("Iteration_hits/Hit/Hit_id") for each in root.iter("Iteration")] == ["p0", "p1", None]
    assert "a <b>title" in {each.text for each in root.iter("Hit_def")}


def test_the_version_passes_the_checks_of_clients(tmp_path):
    line, text = (run("diamond", word, check=True).stdout.decode() for word in ("--version", "help"))
    assert line.startswith("diamond version ") and "kinseek" in line
    assert line.split()[2] == re.search(r"\d+\.\d+\.\d+", text)[0] == "2.2.0"
    run("diamond", "makedb", "--db", tmp_path / "one", input=b">test\nM\n", check=True)
    assert (tmp_path / "one.dmnd").read_bytes()[12:16] == (3).to_bytes(4, "little")


def test_selenocysteine_matches_its_x_in_the_database(tmp_path, write):
    path = write("blastp.fasta", fasta_text({"u": PROTEINS["p0"][:50] + "U" + PROTEINS["p0"][50:]}))
    run("diamond", "makedb", "--in", path, "-d", tmp_path / "ours", check=True)
    assert [row[2] for row in ours(tmp_path, "blastp --id 100")] == ["100"]
    assert ours(tmp_path, "blastp --no-self-hits") == []


def test_input_of_the_other_type_is_refused(folder, tmp_path):
    assert_refused(run("diamond", "blastx", "--quiet", "-q", "blastp.fasta", "-d", "ours", cwd=folder), "needs DNA")
    for line in ("blastp -q blastx.fasta -d ours --quiet", f"makedb --in blastx.fasta -d {tmp_path}/dna"):
        assert_refused(run("diamond", *line.split(), cwd=folder), "blastx.fasta", "--ignore-warnings")
        run("diamond", *line.split(), "--ignore-warnings", cwd=folder, check=True)


def test_an_evalue_of_zero_keeps_what_diamond_prints_as_zero(tmp_path, write):
    path = write("blastp.fasta", fasta_text(random_proteins(1, (440, 441), 7)))
    assert [row[10] for row in ours(tmp_path, f"blastp -d {path} -e 0")] == ["0.0"]


def test_compress_adds_a_suffix(folder, tmp_path):
    ours(folder, f"blastp --compress 1 -o {tmp_path}/hits.txt")
    assert rows_of(gzip.decompress((tmp_path / "hits.txt.gz").read_bytes())) == ours(folder, "blastp")


@pytest.mark.parametrize(
    ("codons", "flags", "end"), [((35, 19), "", 35), ((35, 20), "", 56), ((80, 39), "", 80), ((35, 19), "-l 19", 55)]
)
def test_a_hit_goes_through_a_stop_only_into_an_orf_that_diamond_keeps(tmp_path, write, codons, flags, end):
    (before, after), protein, rng = codons, PROTEINS["p0"], np.random.default_rng(5)
    read = gene_for(protein[:before], rng)[: 3 * before] + "TAA" + gene_for(protein[before + 1 :], rng)[: 3 * after]
    write("blastx.fasta", fasta_text({"read": read}))
    write("t.faa", fasta_text({"p0": protein}))
    line = f"blastx -d t.faa -f 6 sstart send {flags}"
    assert ours(tmp_path, line) == [["1", str(end)]]
    if shutil.which("diamond"):
        subprocess.run(["diamond", "makedb", "--quiet", "--in", "t.faa", "-d", "peer"], cwd=tmp_path, check=True)
        assert peer(tmp_path, line.replace("-d t.faa ", "")) == [["1", str(end)]]


def test_the_best_target_is_the_best_by_diamonds_masks(tmp_path, write):
    """Eight targets score higher than the last one, until the repeat that they share with the query is masked."""
    core, repeat = PROTEINS["p0"], random_proteins(1, (30, 31), 3)["random0"] * 10
    targets = {f"repeat{number}": core[: 60 + number] + repeat for number in range(8)}
    write("t.faa", fasta_text(targets | {"best": core}))
    write("blastp.fasta", fasta_text({"query": core + repeat}))
    assert ours(tmp_path, "blastp -d t.faa -k 1 -f 6 sseqid") == [["best"]]
