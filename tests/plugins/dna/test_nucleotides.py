import gzip
import re
from unittest import mock

import numpy as np
import pysam
import pytest
from Bio import Align
from Bio.Data import CodonTable
from Bio.Seq import Seq

import kinseek
from helpers import (
    QUERIES,
    TARGETS,
    assert_refused,
    exported,
    fasta_text,
    hits,
    random_dna,
    read_fasta,
    reverse_complement,
    run,
    table,
)
from kinseek_plugins.prefilters.kmer import KmerPrefilter

PROTEIN, OTHER = (sequence[:90] for sequence in list(read_fasta(QUERIES).values())[:2])
PLAIN = {"comp_bias_corr": False}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def gene_for(protein, rng):
    codons = CodonTable.standard_dna_table.forward_table
    return "".join(rng.choice([codon for codon in codons if codons[codon] == residue]) for residue in protein)


def stretch(bases, start, end):
    return bases[start - 1 : end] if start <= end else reverse_complement(bases[end - 1 : start])


def edited(bases, share, rng):
    choices = rng.choice(4, len(bases), p=[1 - share, 0.8 * share, 0.1 * share, 0.1 * share])
    return "".join(
        (base, new, "", base + new)[choice]
        for base, new, choice in zip(bases, random_dna(len(bases), rng), choices, strict=True)
    )


@pytest.mark.parametrize("before", range(3))
@pytest.mark.parametrize("after", range(3))
@pytest.mark.parametrize("reverse", [False, True])
def test_all_frames_at_both_ends_for_each_length(rng, before, after, reverse):
    bases = "C" * before + gene_for(PROTEIN, rng) + "C" * after
    place = (before + 1, before + 270, before + 1)
    if reverse:
        bases, place = reverse_complement(bases), (after + 270, after + 1, -before - 1)
    (hit,) = hits({"dna": bases}, {"protein": PROTEIN}, **PLAIN)
    assert (hit.qstart, hit.qend, hit.qframe, hit.tframe, hit.qlen, hit.alnlen, hit.qaln) == (
        *place,
        0,
        len(bases),
        90,
        PROTEIN,
    )
    assert (hit.qcov, hit.qseq) == (270 / len(bases), bases)
    (hit,) = hits({"protein": PROTEIN}, {"dna": bases}, **PLAIN)
    assert (hit.tstart, hit.tend, hit.tframe, hit.qframe) == (*place, 0)
    hit = hits({"dna": bases}, {"other": "TAA" + gene_for(PROTEIN, rng) + "TAA"}, alphabet="protein", **PLAIN)[0]
    assert (hit.qstart, hit.qend, hit.qframe, hit.tstart, hit.tend, hit.tframe) == (*place, 4, 273, 1)


@pytest.mark.parametrize("prefilter", ["gapless", "kmer", "none"])
def test_genes_frames_and_copies_are_separate_hits(rng, prefilter):
    gene, spacer = gene_for(PROTEIN, rng), "TAAGTAAGTAAG"
    contig = spacer.join(
        [
            gene,
            reverse_complement(gene),
            gene + "GGT" * 20 + gene,
            gene[:135] + "TAAGTAA" + gene[135:],
            gene_for(OTHER, rng),
        ]
    )
    proteins = {"protein": PROTEIN, "other": OTHER}
    found = [
        (hit.target, stretch(contig, hit.qstart, hit.qend), hit.taln)
        for hit in hits({"contig": contig}, proteins, prefilter=prefilter, **PLAIN)
    ]
    assert sorted((name, aligned) for name, _, aligned in found) == sorted(
        [("other", OTHER), *[("protein", part) for part in [PROTEIN] * 4 + [PROTEIN[:45], PROTEIN[45:]]]]
    )
    assert all(Seq(bases).translate() == aligned for _, bases, aligned in found)
    assert sorted(
        (h.query, stretch(contig, h.tstart, h.tend), h.qaln)
        for h in hits(proteins, {"contig": contig}, prefilter=prefilter, **PLAIN)
    ) == sorted(found)


def test_splitting_a_long_record_never_shows(rng):
    contig = {
        "contig": "TAA".join(
            gene_for(protein.replace("X", ""), rng) + random_dna(50, rng) for protein in read_fasta(TARGETS).values()
        )
    }
    expected = table(contig, QUERIES, prefilter="kmer")
    with mock.patch.object(KmerPrefilter, "batch_residues", 200):
        assert table(contig, QUERIES, prefilter="kmer") == expected and len(expected.splitlines()) > 20


def test_the_translation_table_reaches_hits_databases_and_orfs(rng, tmp_path):
    protein = PROTEIN[:25] + "W" + PROTEIN[25:50]
    bases = {"dna": "TAA" + gene_for(PROTEIN[:25], rng) + "TGA" + gene_for(PROTEIN[25:50], rng) + "TAA"}
    assert hits(bases, {"p": protein}) == []
    (bridged,) = hits({"read": bases["dna"][3:-3]}, {"p": protein}, **PLAIN)
    assert bridged.qaln == protein[:25] + "*" + protein[26:]
    assert hits(bases, {"p": protein}, translation_table=4, **PLAIN)[0].qaln == protein
    for alphabet, options in (("dna", {"translation_table": 4}), ("protein", {})):
        database = kinseek.Database.create(
            tmp_path / f"{alphabet}.h5", bases, alphabet=alphabet, **({} if options else {"translation_table": 4})
        )
        assert hits({"p": protein}, database, **PLAIN, **options)[0].taln == protein
        assert f">dna_1 start=4 end=156 frame=1\n{protein}\n" in exported(database, orfs=True, **options)
        assert exported(database) == fasta_text(bases)
    assert (
        run("export", database.path, "--orfs", "--strand", "forward", "--min-length", 51).stdout.decode().count(">")
        == 1
    )
    assert_refused(run("search", QUERIES, database.path, "--translation-table", 7), "must be one of 1, 2")


def test_rna_lower_case_ambiguity_and_long_gaps(rng):
    gene = gene_for(PROTEIN, rng)
    odd = {"q": "N" * 900_000 + gene[:100].lower() + "R" + gene[101:].replace("T", "U") + "N" * 5000}
    for target, cigar in ((PROTEIN, "90M"), (gene, "270M")):
        (hit,) = hits(odd, {"t": target}, **PLAIN)
        assert (hit.qstart, hit.qend, hit.cigar) == (900_001, 900_270, cigar)
    assert hits(odd, {"gap": "ACGT" + "N" * 5000}) == []


def test_short_reads_are_counted_in_a_warning_that_names_the_flag(rng):
    reads = {"short": gene_for(PROTEIN[:29], rng), "stops": "TTAATTAATTAA" * 9, "long": gene_for(PROTEIN[:40], rng)}
    results = kinseek.search(reads, {"p": PROTEIN}, min_length=30)
    assert [len(result.hits) for result in results] == [0, 0, 1]
    assert results.report.counts == {"short_records": 1, "records_without_orfs": 1}
    assert all("--min-length 30" in warning for warning in results.report.warnings)
    assert [hit.query for hit in hits(reads, {"p": PROTEIN}, min_length=20)] == ["short", "long"]
    assert hits({"short": reads["short"]}, {"p": PROTEIN}, min_length=30) == []
    with pytest.raises(kinseek.InputError, match="--min-length"):
        kinseek.search({"p": PROTEIN}, {"short": reads["short"]}, min_length=30)
    results = kinseek.search(reads | {"tiny": reads["short"][:23]}, {"p": PROTEIN})
    assert [len(result.hits) for result in results] == [1, 0, 1, 0]
    assert results.report.counts == {"short_records": 1, "records_without_orfs": 1}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sensitivity": 8},
        {"prefilter": "none"},
        {"prefilter": "gapless"},
        {"prefilter": "kmer"},
        {"prefilter": "none", "aligner": "gotoh"},
    ],
    ids=str,
)
@pytest.mark.parametrize("filler", [300, 30_000])
def test_dna_copies_on_both_strands_score_as_optimal_alignments(rng, options, filler):
    gene = random_dna(500, rng)
    copies = [edited(gene, 0.12, rng) for _ in range(3)]
    genome = "".join(
        random_dna(filler, rng) + copy for copy in (copies[0], reverse_complement(copies[1]), copies[2], "")
    )
    exact = Align.PairwiseAligner(
        mode="local", match_score=2, mismatch_score=-3, open_gap_score=-7, extend_gap_score=-2
    )
    found = sorted(hits({"gene": gene}, {"genome": genome}, **options), key=lambda hit: hit.tstart)
    assert [hit.qframe for hit in found] == [1, -1, 1]
    for hit in found:
        assert hit.raw == exact.score(
            gene if hit.qframe > 0 else reverse_complement(gene), genome[max(0, hit.tstart - 100) : hit.tend + 100]
        )
        assert (hit.qaln.replace("-", ""), hit.taln.replace("-", "")) == (
            stretch(gene, hit.qstart, hit.qend),
            stretch(genome, hit.tstart, hit.tend),
        )
    assert [hit.qframe for hit in hits({"gene": gene}, {"genome": genome}, strand="reverse", **options)] == [-1]
    assert sorted(hit.raw for hit in hits({"genome": genome}, {"gene": gene}, **options)) == sorted(
        hit.raw for hit in found
    )


def test_a_genome_and_its_mutated_copy_give_one_alignment(rng):
    repeat = random_dna(70, rng)
    genome = random_dna(150_000, rng) + repeat * 6 + random_dna(150_000, rng)
    best, *others = hits({"genome": genome}, {"copy": edited(genome, 0.05, rng)})
    assert best.qcov > 0.999 and best.tcov > 0.999 and best.fident > 0.95
    gaps = [int(length) for length in re.findall(r"(\d+)[ID]", best.cigar)]
    assert best.raw == 2 * best.nident - 3 * best.mismatch - sum(5 + 2 * length for length in gaps)
    assert all(hit.alnlen < 600 for hit in others)


def test_dna_hits_do_not_depend_on_other_queries_or_threads_and_primers_are_found(rng):
    genome = {"a": random_dna(20_000, rng), "b": random_dna(9000, rng)}
    reads = {f"r{n}": edited(genome["ab"[n % 2]][n * 200 : n * 200 + 150], 0.1, rng) for n in range(30)} | {
        "primer": genome["a"][777:792]
    }
    expected = table(reads, genome, evalue=0.01, threads=1)
    assert "".join(table([read], genome, evalue=0.01, threads=3) for read in reads.items()) == expected
    assert "primer\ta\t1.000\t15\t0\t0\t1\t15\t778\t792" in expected and len(expected.splitlines()) >= 31


@pytest.mark.parametrize("options", [{}, {"prefilter": "none"}, {"prefilter": "none", "alphabet": "protein"}], ids=str)
def test_chance_hits_of_nucleotides_stay_below_their_evalues(rng, options):
    queries, targets = (
        {f"s{n}": random_dna(length, rng) for n in range(count)} for count, length in ((100, 600), (8, 5000))
    )
    evalues = np.array([hit.evalue for hit in hits(queries, targets, evalue=1, **options)])
    assert (20 if options else 1) <= len(evalues) <= 130 and (evalues < 0.05).sum() <= 12


def test_the_map_preset_has_no_gaps(rng, write):
    genome = random_dna(3000, rng)
    rows = run(
        "map",
        write("r.fa", f">r\n{genome[100:200] + genome[203:300]}\n"),
        write("g.fa", f">g\n{genome}\n"),
        "--format-output",
        "cigar",
    ).stdout
    assert len(rows.split()) == 2 and re.fullmatch(rb"(\d+M\n)+", rows)
    (hit,) = hits({"q": PROTEIN[:60] + PROTEIN[63:]}, {"t": PROTEIN}, preset="map")
    assert hit.gapopen == 0 and hit.qstart == 1 and hit.qend >= 60


def sam_records(query, target, path, **options):
    kinseek.search(query, target, **options).write(path, format="sam")
    pysam.samtools.sort("-o", str(path.with_suffix(".bam")), str(path))
    with pysam.AlignmentFile(path) as file:
        return list(file)


def test_sam_and_paf_place_reads_on_the_reference(rng, tmp_path):
    genome = random_dna(4000, rng)
    genome += genome[900:1200]
    part = genome[1000:1080] + genome[1084:1150]
    reads = {"@fwd": "N" * 7 + part, "rev": reverse_complement("N" * 7 + part), "none": random_dna(99, rng)}
    *mapped, unmapped = sam_records(reads, {"g|1": genome}, tmp_path / "a.sam")
    assert [(r.query_name, r.flag, r.reference_start, r.reference_length, r.get_tag("NM")) for r in mapped] == [
        (name, flag + secondary, start, 150, 4)
        for name, flag in (("_fwd", 0), ("rev", 16))
        for secondary, start in ((0, 1000), (256, 4100))
    ]
    for record in mapped:
        assert record.cigarstring[:2] == ("7H" if record.is_secondary else "7S")
        assert all(record.query_sequence[i] == genome[j] for i, j in record.get_aligned_pairs(matches_only=True))
    assert unmapped.is_unmapped and unmapped.query_sequence == reads["none"]
    kinseek.search(reads, {"g|1": genome}).write(tmp_path / "a.paf", format="paf")
    rows = [line.split("\t")[:12] for line in (tmp_path / "a.paf").read_text().splitlines()]
    assert rows[0][2:5] == ["7", "153", "+"] and rows[2] == [
        "rev",
        "153",
        "0",
        "146",
        "-",
        "g|1",
        "4300",
        "1000",
        "1150",
        "146",
        "150",
        "255",
    ]
    with pytest.raises(kinseek.OptionError, match="PAF is for DNA"):
        kinseek.search(QUERIES, TARGETS).write(tmp_path / "b.paf", format="paf")


@pytest.mark.parametrize("flip_query", [False, True])
@pytest.mark.parametrize("flip_target", [False, True])
def test_sam_of_translated_hits(rng, tmp_path, flip_query, flip_target):
    gene, shorter = gene_for(PROTEIN, rng), PROTEIN[:30] + PROTEIN[32:]
    read, genome = "NN" + gene[:90] + gene[96:], "NNNNN" + gene + "N"
    reads, genomes = (
        {"s": reverse_complement(bases) if flip else bases}
        for bases, flip in ((read, flip_query), (genome, flip_target))
    )
    record = sam_records(reads, {"p": PROTEIN}, tmp_path / "a.sam", **PLAIN)[0]
    assert (record.is_reverse, record.reference_start, record.reference_length, record.query_length) == (
        flip_query,
        0,
        90,
        88,
    )
    record = sam_records({"p": shorter}, genomes, tmp_path / "b.sam", **PLAIN)[0]
    assert (record.is_reverse, record.reference_start, record.reference_length) == (
        flip_target,
        1 if flip_target else 5,
        270,
    )
    for record in sam_records(reads, genomes, tmp_path / "c.sam", alphabet="protein", evalue=1e-30, **PLAIN):
        same = [record.query_sequence[i] == genomes["s"][j] for i, j in record.get_aligned_pairs(matches_only=True)]
        assert record.is_reverse == (flip_query != flip_target) and np.mean(same) > 0.97


def test_predicted_proteins_are_found_at_their_genes(data):
    found = {
        result.query: result.hits
        for result in kinseek.search(
            data / "genomes/MIIJ01000039.single.faa.gz", data / "genomes/MIIJ01000039.fna.gz", translation_table=11
        )
    }
    headers = re.findall(
        r">(\S+) # (\d+) # (\d+) # (-?1)",
        gzip.decompress((data / "genomes/MIIJ01000039.single.faa.gz").read_bytes()).decode(),
    )
    assert len(headers) == 404
    for name, left, right, strand in headers:
        start, end = (int(left), int(right) - 3) if strand == "1" else (int(right), int(left) + 3)
        # A start codon other than ATG is M in the protein and not in the frame, and may be left out.
        # One protein spans a gap of 433 kb in the assembly, so only its end can align.
        assert any((abs(hit.tstart - start) <= 3 or hit.qlen > 100_000) and hit.tend == end for hit in found[name]), (
            name
        )
