"""`align` is compared with Biopython's aligner."""

import pickle
from unittest import mock

import numpy as np
import pytest
from Bio import Align
from Bio.Align import substitution_matrices
from hypothesis import given, settings
from hypothesis import strategies as st

import kinseek
from helpers import QUERIES, STRUCTURES, gene_for, mutate, random_dna, random_protein, reverse_complement
from kinseek.api.hits import HIT_FIELDS
from kinseek.workflows import pairwise, prepared_pairs

RNG = np.random.default_rng(3)
proteins = st.text("ACDEFGHIKLMNPQRSTVWY", min_size=1, max_size=90)


@settings(max_examples=40)
@given(proteins, proteins, st.sampled_from(["local", "global"]))
def test_proteins_score_as_in_biopython(a, b, mode):
    matrix = substitution_matrices.load("BLOSUM62")
    theirs = Align.PairwiseAligner(mode=mode, substitution_matrix=matrix, open_gap_score=-11, extend_gap_score=-1)
    found = kinseek.align(a, b, mode=mode, query_type="protein", target_type="protein")
    assert found.score == theirs.score(a, b)
    assert found.qaln.replace("-", "") == a[max(0, found.qstart - 1) : found.qend]
    assert found.taln.replace("-", "") == b[max(0, found.tstart - 1) : found.tend]
    assert mode == "local" or (found.qcov, found.tcov) == (1, 1)
    assert str(found).startswith("query against target: ")


@pytest.mark.parametrize("mode", ["local", "global"])
def test_dna_scores_as_in_biopython(mode):
    a = random_dna(900, RNG)
    b = random_dna(70, RNG) + a[100:400] + a[410:800].lower()
    theirs = Align.PairwiseAligner(mode=mode, match_score=2, mismatch_score=-3, open_gap_score=-7, extend_gap_score=-2)
    assert kinseek.align(a, b, mode=mode, gap_open=7, gap_extend=2).score == theirs.score(a, b.upper())


def test_it_prints_as_an_alignment_and_pickles():
    found = kinseek.align("HEAGAWGHEE", "PAWHEAE", mode="global", sub_mat="BLOSUM50", gap_open=8, gap_extend=8)
    assert (found.score, found.qaln.replace("-", "")) == (1, "HEAGAWGHEE")  # The example of Durbin and others.
    assert f"Query   1  {found.qaln}  10" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_no_local_alignment_is_an_empty_one():
    found = kinseek.align("WWWW", "DDDDD")
    assert not found and (found.score, found.qlen, found.tlen, found.qaln) == (0, 4, 5, "")
    assert "no local alignment" in str(found)


def test_strands_translation_and_short_peptides():
    protein = random_protein(80, RNG)
    gene = gene_for(protein, RNG)
    assert kinseek.align(gene, reverse_complement(gene)).fident == 1
    assert kinseek.align(gene, protein).qaln == protein
    assert kinseek.align("GATTACA", "WGATTACAW").qaln == "GATTACA"
    assert kinseek.align(gene[:30], protein).qaln == protein[:10]
    assert not kinseek.align(gene[:30], protein, min_length=30)  # It has no ORF.
    with pytest.raises(kinseek.OptionError, match="not translated"):
        kinseek.align(gene, protein, mode="global")


def test_structures_strings_and_profiles(tmp_path):
    a, b = STRUCTURES / "1a5z_A.pdb.gz", STRUCTURES / "1emd_A.pdb.gz"
    (searched,) = next(kinseek.search(a, b, comp_bias_corr=False)).hits
    assert kinseek.align(a, str(b)).cigar == searched.cigar and kinseek.align(a, b).alntmscore > 0.7
    assert kinseek.align(a, b, mode="global").qcov == 1
    first, second = kinseek.Database.create(tmp_path / "s.h5", [a, b])
    assert kinseek.align(first, second).cigar == searched.cigar
    by_strings = kinseek.align(first.tracks["3di"], second.tracks["3di"], alphabet="3di")
    assert by_strings.cigar == kinseek.align(a, b, alphabet="3di").cigar
    protein = random_protein(80, RNG)
    profile = kinseek.Profile.from_alignment([mutate(protein, 0.2, RNG) for _ in range(9)])
    assert kinseek.align(profile, protein, mode="global").cigar == "80M"


def test_mistakes_are_named():
    for arguments, options, message in [
        ((QUERIES, "ACDEF"), {}, "queries.fasta: has several records"),
        (("ACDEF", "missing.fasta"), {}, "missing.fasta: No such file"),
        (("ACDEF", ""), {}, "no sequences"),
        (("ACDEF", "ACDEF"), {"mode": "glocal"}, "must be local or global"),
        (("ACGT" * 9000, "ACGT" * 9000), {"mode": "global"}, "over the limit"),
    ]:
        with pytest.raises(kinseek.KinseekError, match=message):
            kinseek.align(*arguments, **options)


def everything_about(alignment):
    return str(alignment), vars(alignment).keys() - {"_source"}, [getattr(alignment, name) for name in HIT_FIELDS]


@settings(max_examples=30)
@given(
    st.sampled_from(["ACDEFGHIKLMNPQRSTVWYXBZJUOacdefg", "ACGTacgt"]).flatmap(
        lambda letters: st.lists(st.text(letters, min_size=1, max_size=70), min_size=4, max_size=4)
    ),
    st.sampled_from([{}, {"mode": "global"}, {"gap_open": 7}, {"comp_bias_corr": True}, {"alphabet": "3di"}]),
)
def test_a_second_pair_is_aligned_as_if_it_were_the_first(strings, options):
    prepared_pairs._prepared.clear()
    alone = kinseek.align(*strings[:2], **options)
    prepared_pairs._prepared.clear()
    earlier = kinseek.align(*strings[2:], **options)
    described = everything_about(earlier)
    again = kinseek.align(*strings[:2], **options)
    assert everything_about(again) == everything_about(alone) and everything_about(earlier) == described
    assert not again or pickle.loads(pickle.dumps(again)).tseq == strings[1].upper()


def test_a_loop_prepares_once_but_reads_a_matrix_anew(write):
    a, b = random_protein(50, RNG), random_protein(60, RNG)
    kinseek.align(a, b)
    with mock.patch.object(pairwise, "Runtime", side_effect=AssertionError):
        assert kinseek.align(b, b).fident == 1
    letters = "ACDEFGHIKLMNPQRSTVWY"
    for match in (4, 6):
        rows = (" ".join([row, *(str(match if row == column else -3) for column in letters)]) for row in letters)
        matrix = write("matrix", "\n".join([" ".join(letters), *rows]))
        assert kinseek.align(a, a, sub_mat=str(matrix)).score == 50 * match
