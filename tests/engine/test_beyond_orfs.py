"""ORFs seed a translated search, but do not bound its hits: stops, frameshifts, short reads and peptides."""

import io
import json
import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest
from Bio.Seq import Seq

import kinseek
from browser import evaluate
from helpers import (
    assert_refused,
    fasta_text,
    gene_for,
    hits,
    mutate,
    random_dna,
    random_protein,
    random_proteins,
    reverse_complement,
    run,
    table,
)
from kinseek.api.internals import internal_of
from kinseek.engine.batches import BatchResult
from kinseek.execution.packing import pack, unpack

PROTEINS = random_proteins(60, (250, 400), 1, "p")
PROTEIN = PROTEINS["p0"]
PREFILTERS = [{}, {"prefilter": "kmer"}, {"preset": "fast"}, {"preset": "remote"}]


def with_stops(protein, places, rng):
    codons = re.findall("...", gene_for(protein, rng))
    return "".join("TGA" if place in places else codon for place, codon in enumerate(codons))


def with_indels(bases, rate, rng):
    edits = {0: lambda base: "", 1: lambda base: base + rng.choice(list("ACGT"))}
    return "".join(edits.get(int(2 * rng.random() / rate), str)(base) for base in bases)


def in_contig(gene, rng, is_reversed=False):
    contig = random_dna(700, rng) + gene + random_dna(500, rng)
    return reverse_complement(contig) if is_reversed else contig


def assert_true_to_the_records(hit):
    """Walk along the DNA as the aligned letters say, and rebuild the CIGAR from them."""
    for side in "qt":
        text, letters = getattr(hit, f"{side}seq"), getattr(hit, f"{side}aln")
        start, end, frame = (getattr(hit, side + name) for name in ("start", "end", "frame"))
        if not frame:
            assert letters.replace("-", "") == text[start - 1 : end]
            continue
        text, start, end = (
            (text, start, end) if frame > 0 else (reverse_complement(text), len(text) + 1 - start, len(text) + 1 - end)
        )
        place = start - 1
        assert abs(frame) == place % 3 + 1
        for letter in letters.replace("-", ""):
            assert letter in "/\\" or letter == Seq(text[place : place + 3]).translate()
            place += {"/": -1, "\\": 1}.get(letter, 3)
        assert place == end
    marks = [
        a if a in "/\\" else b if b in "/\\" else "D" if a == "-" else "I" if b == "-" else "M"
        for a, b in zip(hit.qaln, hit.taln, strict=True)
    ]
    assert "".join(kind * int(size) for size, kind in re.findall(r"(\d+)(\D)", hit.cigar)) == "".join(marks)
    assert hit.frameshifts == len(marks) - hit.alnlen == len(re.findall(r"[/\\]", hit.cigar))
    assert hit.nident == sum(a == b for a, b in zip(hit.qaln, hit.taln, strict=True))


@pytest.mark.parametrize("options", PREFILTERS)
@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.parametrize("places", [[120], [10], [len(PROTEIN) - 9], [60, 61, 75, 200]])
def test_a_gene_with_stops_is_one_hit_on_either_side(places, is_reversed, options):
    rng = np.random.default_rng(2)
    contig = {"contig": in_contig(with_stops(PROTEIN, places, rng), rng, is_reversed)}
    (forward,) = hits(contig, PROTEINS, coverage=0.99, cov_mode=1, **options)
    (backward,) = hits(PROTEINS, contig, coverage=0.99, cov_mode=2, **options)
    assert forward.qaln == backward.taln and forward.qaln.count("*") == len(places)
    assert forward.cigar == f"{len(PROTEIN)}M" and len(hits(contig, PROTEINS, **options)) == 1
    assert_true_to_the_records(forward)
    assert_true_to_the_records(backward)


def test_both_sides_may_have_stops_and_profiles_may_be_on_either():
    rng = np.random.default_rng(3)
    first, second = (in_contig(with_stops(PROTEIN, places, rng), rng) for places in ([80, 150], [150, 210]))
    best = hits(first, second, alphabet="protein")[0]
    assert best.alnlen >= len(PROTEIN) and best.qaln.count("*") >= 2 and best.taln.count("*") >= 2
    assert_true_to_the_records(best)
    (result,) = kinseek.search(PROTEIN, {f"r{n}": mutate(PROTEIN, 0.3, rng) for n in range(9)})
    profile = kinseek.Profile.from_result(result)
    assert (
        [hit.alnlen for hit in hits(profile, first)] == [hit.alnlen for hit in hits(first, profile)] == [len(PROTEIN)]
    )
    assert kinseek.align(first, PROTEIN).cigar == f"{len(PROTEIN)}M"


def test_a_long_gene_is_followed_beyond_one_window():
    rng = np.random.default_rng(4)
    protein = random_protein(5000, rng)
    gene = gene_for(protein[:60], rng) + with_stops(protein[60:], range(0, 4920, 25), rng)
    assert [hit.alnlen for hit in hits(gene, protein)] == [5000]


def test_mmseqs2s_lines_and_the_options_keep_to_orfs(tmp_path):
    rng = np.random.default_rng(5)
    queries = {"gene": with_stops(PROTEIN, [120], rng), "read": gene_for(PROTEIN[:25], rng)}
    for options in ({"through_stops": False}, {"per_orf": True}):
        assert sorted(hit.alnlen for hit in hits(queries, PROTEINS, **options)) == sorted([25, 120, len(PROTEIN) - 121])
    for name, records in (("q.fna", queries), ("t.faa", PROTEINS)):
        (tmp_path / name).write_text(fasta_text(records))
    assert run("easy-search", "q.fna", "t.faa", "out", "tmp", cwd=tmp_path).returncode == 0
    assert [line.split()[0] for line in (tmp_path / "out").read_text().splitlines()] == ["gene", "gene"]


@pytest.mark.parametrize("options", PREFILTERS[:3])
@pytest.mark.parametrize("length", [50, 75, 100])
def test_short_reads_find_their_proteins_on_either_side(length, options):
    rng = np.random.default_rng(length)
    reads = {name: gene_for(protein, rng)[100 + n % 3 :][:length] for n, (name, protein) in enumerate(PROTEINS.items())}
    for sides in ((reads, PROTEINS), (PROTEINS, reads)):
        assert sum(hit.query == hit.target for hit in hits(*sides, **options)) >= 0.95 * len(reads)
    assert length == 100 or not hits(reads, PROTEINS, min_length=30, **options)


def test_proteins_that_share_a_read_tie():
    read = gene_for(PROTEIN[100:150], np.random.default_rng(1))
    found = hits(read, {"long": PROTEIN + PROTEINS["p1"], "usual": PROTEIN, "short": PROTEIN[90:160]})
    assert [hit.target for hit in found] == ["long", "usual", "short"] and len({hit.evalue for hit in found}) == 1


@pytest.mark.parametrize("options", PREFILTERS[:3])
def test_peptides_are_found_in_short_orfs_whatever_the_other_queries(options, tmp_path):
    rng = np.random.default_rng(6)
    peptides = {f"peptide{size}": random_protein(size, rng) for size in (16, 21, 29, 30, 35)}
    genes = (in_contig(f"TAA{gene_for(each, rng)}TAA", rng, n % 2) for n, each in enumerate(peptides.values()))
    genome = kinseek.Database.create(tmp_path / "genome.h5", {"a": random_dna(999, rng), "b": "".join(genes)})
    found = hits(peptides, genome, **options)
    assert [(hit.query, hit.target, hit.taln) for hit in found] == [
        (name, "b", each) for name, each in peptides.items()
    ]
    assert table(peptides | PROTEINS, genome, **options) == table(peptides, genome, **options)
    assert len(hits(peptides, genome, min_length=30, **options)) == 2
    for hit in found:
        assert_true_to_the_records(hit)


@pytest.mark.parametrize("options", [{}, {"frameshift": 15}, {"frameshift": 3}])
def test_e_values_stay_honest(options):
    rng = np.random.default_rng(7)
    contigs = {f"c{n}": random_dna(3000, rng) for n in range(60)}
    assert len(hits(contigs, PROTEINS, evalue=1, **options)) <= len(contigs)
    for queries in (PROTEINS, random_proteins(60, (15, 35), 8)):
        assert len(hits(queries, contigs, evalue=1, **options)) <= len(queries)


@pytest.mark.parametrize("options", PREFILTERS)
@pytest.mark.parametrize("rate", [0.003, 0.03])
def test_frameshifted_genes_are_one_hit_each_on_either_side(rate, options):
    rng, names = np.random.default_rng(9), list(PROTEINS)[:8]
    genes = (with_indels(gene_for(PROTEINS[name], rng), rate, rng) for name in names)
    read = {"read": "".join(in_contig(gene, rng, n % 2) for n, gene in enumerate(genes))}
    forward, backward = (hits(*sides, frameshift=15, **options) for sides in ((read, PROTEINS), (PROTEINS, read)))
    assert sorted(hit.target for hit in forward) == [hit.query for hit in backward] == names
    assert min(hit.tcov for hit in forward) > 0.9 and sum(hit.frameshifts for hit in forward) > 2000 * rate
    assert {hit.qaln for hit in forward} == {hit.taln for hit in backward}
    for hit in forward + backward:
        assert_true_to_the_records(hit)


@pytest.fixture(scope="module")
def shifted(tmp_path_factory):
    """The gene lacks a base in codon 26, has one more after codon 50, and lacks the codons 71 to 73."""
    rng, path = np.random.default_rng(10), tmp_path_factory.mktemp("shifted")
    gene = gene_for(protein := random_protein(100, rng), rng)
    read = "AC" + gene[:75] + gene[76:150] + "A" + gene[150:210] + gene[219:] + "GG"
    (path / "q.fna").write_text(fasta_text({"forward": read, "reverse": reverse_complement(read)}))
    (path / "t.faa").write_text(fasta_text({"protein": protein}))
    return path / "q.fna", path / "t.faa"


def written(*sides, **options):
    stream = io.BytesIO()
    kinseek.search(*sides, frameshift=15).write(stream, **options)
    return stream.getvalue().decode()


def test_the_score_and_the_columns_of_a_frameshifted_hit(shifted):
    found = hits(*shifted, frameshift=15, comp_bias_corr=False)
    assert [(hit.qstart, hit.qend, hit.qframe, hit.frameshifts) for hit in found] == [(3, 293, 3, 2), (293, 3, -3, 2)]
    hit, matrix = found[0], pytest.importorskip("Bio.Align.substitution_matrices").load("BLOSUM62")
    pairs = sum(matrix[a][b] for a, b in zip(hit.qaln, hit.taln, strict=True) if "-" not in (a, b))
    assert hit.raw == hit.mmseqs_raw == pairs - 2 * 15 - 13 and (hit.alnlen, hit.gapopen) == (100, 1)
    assert hit.pairwise.splitlines()[-3].split()[-1] == "293" and found[1].pairwise.splitlines()[-3].split()[-1] == "3"
    copy = pickle.loads(pickle.dumps(kinseek.search(*shifted, frameshift=15, comp_bias_corr=False).collect()))
    assert (copy[0].hits[0].qaln, copy[0].hits[0].qcov) == (hit.qaln, hit.qcov)


def test_other_formats_hold_frameshifts_in_their_own_way(shifted):
    def spans(cigar, kinds):
        assert re.fullmatch(r"(\d+[MID])+", cigar)
        return sum(int(size) for size, kind in re.findall(r"(\d+)(\D)", cigar) if kind in kinds)

    for row in (line.split("\t") for line in written(*shifted, format="sam").splitlines() if line[0] != "@"):
        assert (spans(row[5], "MD"), spans(row[5], "MI"), row[-1]) == (100, len(row[9]), "ZH:i:2") and row[9].isalpha()
    for row in (line.split("\t") for line in written(*shifted[::-1], format="sam").splitlines() if line[0] != "@"):
        assert (row[3], spans(row[5], "MD"), spans(row[5], "MI")) == ("3", 291, 300)
    rows = written(*shifted[::-1], format="a3m").splitlines()[1::2]
    assert len(rows) == 3 and all(re.fullmatch("[A-Z-]{100}", row) for row in rows)


@pytest.mark.skipif(not shutil.which("diamond"), reason="needs DIAMOND")
def test_frameshifts_are_written_as_diamond_writes_them(shifted, tmp_path):
    fields = "qstart qend sstart send qframe length nident mismatch gapopen gaps positive score"
    line = [
        "blastx",
        "-q",
        shifted[0],
        "-d",
        shifted[1],
        "-F",
        "15",
        "--comp-based-stats",
        "0",
        "-f",
        "6",
        *fields.split(),
    ]
    theirs = subprocess.run(["diamond", *line, "cigar", "-t", tmp_path], capture_output=True, check=True).stdout
    ours = run("diamond", *line, "cigar").stdout
    # Equal alignments may place a shift or a gap a codon apart.
    assert len(ours.splitlines()) == 2 and re.sub(rb"\d+M", b"M", ours) == re.sub(rb"\d+M", b"M", theirs)


def test_copies_and_distant_parts_of_a_gene_are_separate_hits():
    rng = np.random.default_rng(11)
    short = random_protein(45, rng)
    tandem = "".join(gene[:60] + gene[61:] for gene in (gene_for(short, rng) for _ in range(4)))
    assert [(hit.alnlen, hit.frameshifts) for hit in hits(in_contig(tandem, rng), short, frameshift=15)] == [
        (45, 1)
    ] * 4
    for size, count in ((91, 1), (2000, 2)):
        gene = gene_for(PROTEIN, rng)
        found = hits(gene[:450] + random_dna(size, rng) + gene[450:], PROTEINS, frameshift=15)
        assert len(found) == count and sum(hit.tcov for hit in found) > 0.99


def test_a_band_follows_a_drift_that_no_seed_shows():
    rng = np.random.default_rng(12)
    protein = random_protein(1500, rng)
    gene = gene_for(protein, rng)
    read = gene[:300] + "".join(gene[at : at + 23] for at in range(300, len(gene), 24))
    best = hits(read, protein, frameshift=15, prefilter="sparse", min_length=90)[0]
    assert best.tcov > 0.99 and best.frameshifts > 150


def test_threads_batches_and_packing_change_no_hit():
    rng = np.random.default_rng(13)
    targets = {f"{name}_{n}": mutate(protein, 0.1 * n, rng) for name, protein in PROTEINS.items() for n in range(3)}
    reads = {name: in_contig(with_indels(gene_for(protein, rng), 0.01, rng), rng) for name, protein in PROTEINS.items()}
    for options in ({}, {"preset": "long-reads"}):
        columns = "query,target,qstart,qend,cigar,evalue,qaln"
        whole = table(reads, targets, columns, threads=2, **options)
        assert whole == "".join(
            table(dict(list(reads.items())[at : at + 20]), targets, columns, threads=1, **options) for at in (0, 20, 40)
        )
        stream = internal_of(kinseek.search(reads, targets, **options))
        found, pipeline = next(stream.iter_tables()), stream.run.runner.pipeline
        again = unpack(pack(BatchResult(found, 0), pipeline.context.targets), pipeline, []).table
        assert all((again.column(name) == found.column(name)).all() for name in columns.split(","))


def test_range_culling_keeps_the_best_of_each_gene(tmp_path):
    rng, names = np.random.default_rng(14), list(PROTEINS)[:4]
    targets = {
        f"{name}_{n}": mutate(PROTEINS[name], share, rng) for name in names for n, share in enumerate((0, 0.04, 0.4))
    }
    contig = {"contig": "".join(in_contig(gene_for(PROTEINS[name], rng), rng, n % 2) for n, name in enumerate(names))}

    def found(**options):
        return sorted(hit.target for hit in hits(contig, targets, **options))

    best, close = ([f"{name}_{n}" for name in names for n in range(count)] for count in (1, 2))
    assert found() == sorted(targets) and len(found(top=0)) == len(found(max_accept=1)) == 1
    assert found(range_culling=True) == found(range_culling=True, max_accept=1) == best
    assert found(range_culling=True, max_accept=2) == found(preset="long-reads") == close
    for name, records in (("q.fna", contig), ("t.faa", targets)):
        (tmp_path / name).write_text(fasta_text(records))
    for flags, expected in ((["--long-reads"], close), (["-F", 15, "--range-culling", "-k", 1], best)):
        lines = (
            run("diamond", "blastx", "-q", "q.fna", "-d", "t.faa", *flags, cwd=tmp_path).stdout.decode().splitlines()
        )
        assert sorted(line.split()[1] for line in lines) == expected


def test_frameshifts_are_refused_where_they_do_not_apply(shifted):
    dna, protein = shifted
    assert_refused(run("search", protein, protein, "--frameshift", 15), "--frameshift needs proteins on one side")
    assert_refused(run("search", dna, dna, "--preset", "long-reads"), "--preset long-reads needs")
    assert_refused(run("search", dna, protein, "--frameshift", 15, "--num-iterations", 2), "--num-iterations")
    assert_refused(run("search", dna, protein, "--through-stops", 1, "--orf-start-mode", 0), "--orf-start-mode 1")
    assert_refused(run("diamond", "blastx", "-q", dna, "-d", protein, "--range-culling"), "needs --frameshift")


def test_the_report_numbers_its_lines_by_the_frameshifts(shifted, tmp_path):
    (page := tmp_path / "hits.html").write_text(written(*shifted, format="html"))
    lines = evaluate(page, 'click(all("tr.hit")[0]); return texts("pre")[0];').splitlines()
    assert [line.split()[-1] for line in lines if line.startswith("Query")] == ["227", "293"]


def test_diamonds_scale_serves_a_single_pair(shifted):
    forward, reverse = hits(*shifted, frameshift=15, bit_scale="mmseqs")
    assert forward.raw == reverse.raw == forward.mmseqs_raw > 400


def test_json_has_the_marks(shifted):
    row = json.loads(written(*shifted, format="jsonl", format_output="cigar,frameshifts").splitlines()[0])
    assert row["frameshifts"] == 2 and re.fullmatch(r"\d+M1/\d+M1\\\d+M3D\d+M", row["cigar"])
