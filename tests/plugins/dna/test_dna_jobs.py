"""Everyday DNA jobs: markers, primers, long gaps, skewed genomes, circles and frameshifts."""

import io
import re
from itertools import combinations

import numpy as np
import pytest
from Bio import Align
from hypothesis import given, settings
from hypothesis import strategies as st

import kinseek
from helpers import gene_for, hits, random_dna, random_protein, reverse_complement, skewed_dna, substituted, table

STRANDS = pytest.mark.parametrize("strand", [str, reverse_complement])


@pytest.fixture
def rng():
    return np.random.default_rng(14)


def written(query, target, output_format, **options):
    stream = io.BytesIO()
    kinseek.search(query, target, **options).write(stream, format=output_format)
    return [line.split("\t") for line in stream.getvalue().decode().splitlines()]


def cluster_count(sequences, **options):
    with kinseek.cluster(sequences, **options) as clusters:
        return len(clusters)


@STRANDS
def test_a_marker_finds_its_copy_among_more_relatives_than_max_seqs(strand, rng):
    gene = random_dna(1200, rng)
    relatives = {f"r{n}": substituted(gene, rng.choice(1200, 12, replace=False)) for n in range(200)}
    results = kinseek.search({name: strand(relatives[name]) for name in ("r0", "r199")}, relatives, max_seqs=10)
    assert [result.hits[0].target for result in results] == ["r0", "r199"]


@STRANDS
def test_an_ambiguity_code_matches_its_bases_and_no_others(strand, rng):
    sites = {"fits": "GTGCCAGCAGCCGCGGTAA", "differs": "GTGACAGCGGCCGCGGTAA"}
    targets = {name: strand(random_dna(200, rng) + site + random_dna(200, rng)) for name, site in sites.items()}
    best, *others = hits({"primer": "GTGYCAGCMGCCGCGGTAA"}, targets, evalue=1)
    assert (best.target, best.alnlen, best.raw) == ("fits", 19, 2 * 17 + 2)
    assert all(other.raw <= 2 * 17 - 2 * 3 for other in others)


@STRANDS
@pytest.mark.parametrize("length", [18, 22, 31])
def test_a_probe_is_found_with_any_two_inner_mismatches(strand, length, rng):
    genome = random_dna(5000, rng)
    places = combinations(range(4, length - 4), 2)
    probes = {f"{a}_{b}": strand(substituted(genome[900 : 900 + length], (a, b))) for a, b in places}
    assert {hit.query for hit in hits(probes, {"genome": genome}, evalue=10) if hit.alnlen == length} == set(probes)


@settings(max_examples=25)
@given(st.integers(0, 1 << 30), st.sampled_from([20, 33, 64, 90, 250]), st.booleans(), st.booleans())
def test_a_long_gap_is_one_gap_with_the_optimal_score(seed, size, inserted, reverse):
    rng = np.random.default_rng(seed)
    whole = random_dna(1200 + size, rng)
    cut = substituted(whole[:600] + whole[600 + size :], rng.choice(np.r_[20:570, 630:1180], 20, replace=False))
    query, target = (whole, cut) if inserted else (cut, whole)
    (hit,) = hits({"q": reverse_complement(query) if reverse else query}, {"t": target}, evalue=1e-9)
    oracle = Align.PairwiseAligner(mode="local", match_score=2, mismatch_score=-3)
    oracle.open_gap_score, oracle.extend_gap_score = -7, -2
    assert hit.raw == oracle.score(query, target) and hit.alnlen == 1200 + size
    assert max(map(int, re.findall(r"(\d+)[ID]", hit.cigar))) > size - 8 and hit.gapopen <= 3


def test_contigs_cluster_across_a_run_of_n(rng):
    contig = random_dna(9000, rng)
    assert cluster_count({"whole": contig, "gapped": contig[:4000] + "N" * 600 + contig[4600:]}, min_seq_id=0.9) == 1


@pytest.mark.parametrize("gc", [0.15, 0.85])
def test_skewed_dna_gets_no_more_chance_hits_than_e_says(gc, rng):
    genome = skewed_dna(400_000, gc, rng)
    queries = {f"q{n}": skewed_dna(1500, gc, rng) for n in range(20)}
    assert len(hits(queries, {"genome": genome}, evalue=0.1)) <= 5
    assert hits({"piece": genome[5000:5100]}, {"genome": genome})[0].alnlen == 100


def test_blasts_table_reverses_the_subject(rng):
    gene = random_dna(600, rng)
    assert written({"q": reverse_complement(gene[100:400])}, {"t": gene}, "blast6")[0][6:10] == [
        "1",
        "300",
        "400",
        "101",
    ]


def test_nm_counts_n_against_n(rng):
    read = random_dna(100, rng) + "NN" + random_dna(100, rng)
    assert "NM:i:2" in written({"q": read}, {"t": read}, "sam")[-1]


def test_sam_names_are_valid_and_distinct(rng):
    genes = {name: random_dna(200, rng) for name in ("a,b", "c(d", "*x", "=y", "plain|1")}
    lines = written(genes, genes, "sam")
    names = [line[1][3:] for line in lines if line[0] == "@SQ"]
    assert len(set(names)) == 5 and "plain|1" in names
    assert all(re.fullmatch(r"[\w!#$%&+./:;?@^|~-][\w!#$%&*+./:;=?@^|~-]*", name) for name in names)
    assert {line[2] for line in lines if not line[0].startswith("@")} == set(names)
    with pytest.raises(kinseek.OptionError, match="distinct target ids"):
        written(genes, genes | {"a(b": genes["a,b"]}, "sam")


@STRANDS
def test_a_circle_and_its_rotation(strand, rng):
    circle = random_dna(3000, rng)
    rotated = strand(circle[1300:] + circle[:1300])
    (hit,) = hits({"q": rotated}, {"t": circle}, wrapped_scoring=True)
    assert (hit.alnlen, hit.fident, hit.qlen, hit.qcov, hit.tcov) == (3000, 1, 3000, 1, 1)
    both = {"a": circle, "b": rotated}
    assert [cluster_count(both, min_seq_id=0.9, wrapped_scoring=wrapped) for wrapped in (False, True)] == [2, 1]


@STRANDS
def test_a_short_piece_beside_a_frameshift(strand, rng):
    protein = random_protein(150, rng)
    gene = gene_for(protein, rng)
    read = gene[:375] + "CTAA" + gene[378:] + "TAA"  # The last 24 codons lie in another frame, between two stops.
    assert {hit.tend for hit in hits({"read": strand(read)}, {"p": protein})} >= {150}
    assert len(table({"read": strand(read)}, {"p": protein}).splitlines()) == 2
