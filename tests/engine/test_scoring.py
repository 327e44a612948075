import re

import numpy as np
import pyopal
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scoring_matrices import ScoringMatrix

import kinseek
from helpers import QUERIES, TARGETS, hits, random_proteins, read_fasta, table
from kinseek.config.settings import SearchSettings
from kinseek.plugin import Segments, offsets_of
from kinseek.plugin.tracks import nats_per_score
from kinseek.scoring.scheme import FRACTION_BITS, WINDOW, ScoringScheme
from kinseek_alphabets.protein import AMINO_ACIDS, ProteinAlphabet

EVERYTHING = {"prefilter": "none", "evalue": float("inf")}


@pytest.mark.parametrize(
    ("matrix", "gap_open", "gap_extend"), [("BLOSUM62", 11, 1), ("PAM30", 10, 1), ("BLOSUM45", 15, 2)]
)
def test_scores_equal_pyopals_and_cigars_rescore_to_them(matrix, gap_open, gap_extend):
    queries, targets, scores = read_fasta(QUERIES), read_fasta(TARGETS), ScoringMatrix.from_name(matrix)
    queries["ambiguous"] = "MKBZXAWCDEB" + next(iter(queries.values()))[:50]
    found = hits(
        queries, targets, comp_bias_corr=False, sub_mat=matrix, gap_open=gap_open, gap_extend=gap_extend, **EVERYTHING
    )
    assert len(found) == len(queries) * len(targets)
    for hit in found:
        query, target = queries[hit.query], targets[hit.target]
        (expected,) = pyopal.align(query, [target], scores, gap_open=gap_open, gap_extend=gap_extend, algorithm="sw")
        assert hit.raw == expected.score
        i, j, total = hit.qstart - 1, hit.tstart - 1, 0
        for length, operation in ((int(n), o) for n, o in re.findall(r"(\d+)([MID])", hit.cigar)):
            if operation == "M":
                total += sum(scores[a, b] for a, b in zip(query[i : i + length], target[j : j + length], strict=True))
            else:
                total -= gap_open + (length - 1) * gap_extend
            i, j = i + length * (operation != "D"), j + length * (operation != "I")
        assert (total, i, j) == (hit.raw, hit.qend, hit.tend)


def test_lambda_of_blosum62_is_the_published_one():
    assert nats_per_score([AMINO_ACIDS]) == pytest.approx(0.3176, abs=0.001)


@settings(max_examples=50)
@given(st.lists(st.lists(st.integers(0, 26), min_size=1, max_size=100), min_size=1, max_size=3))
def test_profiles_follow_the_plain_formula(sequences):
    scheme = ScoringScheme.of(ProteinAlphabet(), SearchSettings())
    segments = Segments((np.concatenate(sequences).astype(np.uint8),), offsets_of(list(map(len, sequences))))
    expected = []
    for codes in sequences:
        for i, code in enumerate(codes):
            neighbours = codes[max(0, i - WINDOW) : i] + codes[i + 1 : i + 1 + WINDOW]
            bias = np.floor(scheme.excess[0][neighbours].sum(axis=0) / 2**FRACTION_BITS + 0.5)
            row = AMINO_ACIDS.scores[code] - bias.clip(0)
            row[code] = max(row[code], min(AMINO_ACIDS.scores[code, code], 1))
            expected.append(row)
    np.testing.assert_array_equal(scheme.profiles(segments).scores[:, 0], expected)


@pytest.mark.parametrize(
    ("options", "query_lengths", "target_lengths", "least_share"),
    [
        ({}, (50, 400), (30, 500), 0.5),
        ({"comp_bias_corr": False}, (50, 400), (30, 500), 0.5),
        ({}, (8, 30), (30, 500), 0.2),
        ({}, (1000, 1500), (1000, 2500), 0.2),
        ({"sub_mat": "PAM30", "gap_open": 9}, (50, 400), (30, 500), 0.4),
        ({"sub_mat": "BLOSUM45", "gap_open": 14, "gap_extend": 2}, (50, 400), (30, 500), 0.4),
        ({"gap_open": 3, "gap_extend": 1}, (50, 900), (30, 1500), 0),
    ],
)
def test_chance_hits_match_their_evalues(options, query_lengths, target_lengths, least_share):
    queries = random_proteins(200, query_lengths, seed=1)
    targets = random_proteins(30 if query_lengths[1] > 500 else 400, target_lengths, seed=2)
    evalues = np.array([hit.evalue for hit in hits(queries, targets, prefilter="none", evalue=2, **options)])
    for threshold in (0.01, 0.2, 2):
        expected = threshold * len(queries)
        noise = 3 * expected**0.5
        assert least_share * expected - noise <= (evalues <= threshold).sum() <= expected + noise


def test_the_evalue_threshold_loses_no_hit_below_it():
    everything = hits(QUERIES, TARGETS, **EVERYTHING)
    for threshold in (1e-60, 1e-3, 0.7, 20, sorted(hit.evalue for hit in everything)[40]):
        assert hits(QUERIES, TARGETS, prefilter="none", evalue=threshold) == [
            h for h in everything if h.evalue <= threshold
        ]


def test_a_matrix_file_equals_the_matrix_of_that_name(write):
    matrix = ScoringMatrix.from_name("BLOSUM80")
    rows = [f"{letter} " + " ".join(f"{score:.0f}" for score in matrix[letter]) for letter in matrix.alphabet]
    path = write("my.mat", "\r\n".join(["\ufeff# comment", "  " + " ".join(matrix.alphabet), *rows]))
    assert (
        table(QUERIES, TARGETS, sub_mat=path)
        == table(QUERIES, TARGETS, sub_mat="aa:blosum80")
        != table(QUERIES, TARGETS)
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A C\nA 1 -1\nC -1\n", "line 3"),
        ("A C\nA 1 x\nC -1 1\n", "line 2"),
        ("A C\nA 1 -1\n", "no row for C"),
        ("A C\nA 1 -1\nC -1 1\n", "no scores for DEF"),
        ("", "line 1"),
        (" ".join("ACDEFGHIKLMNPQRSTVWY") + ("\n" + "1 " * 20) * 20, "negative mean"),
    ],
)
def test_a_bad_matrix_is_refused(write, text, cause):
    with pytest.raises(kinseek.KinseekError, match=f"bad.mat.*{cause}"):
        kinseek.search(QUERIES, TARGETS, sub_mat=write("bad.mat", text))
