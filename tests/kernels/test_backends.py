"""The backend under test, which synthetic.py picks, must give exactly the reference backend's answers."""

from dataclasses import fields
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.plugin import MAX_LETTERS, GapCosts, Profiles, Track
from kinseek_backends.cpu import gapless, striped
from synthetic import LETTERS, Case, examples, make_case, segments_of

# Lengths at which a query ends at the border of a lane, a register or a tile, at any vector width.
BORDERS = [size + step for size in (8, 16, 32, 64, 128, 192, 256, 384, 512, 768) for step in (-7, -6, -1, 0, 1)]
LENGTHS = st.one_of(st.integers(1, 6), st.integers(1, 90), st.sampled_from(BORDERS))


def cases(targets):
    return st.builds(
        make_case,
        seed=st.integers(0, 2**32),
        query_lengths=st.lists(LENGTHS, min_size=1, max_size=4),
        target_lengths=targets,
        track_count=st.sampled_from([1, 1, 2, 3]),
        letters=st.sampled_from([2, 5, 21, 32]),
        match=st.sampled_from([3, 5, 11, 127]),
        mismatch=st.sampled_from([-2, -4, -17, -127]),
        gaps=st.sampled_from([(11, 1), (1, 1), (5, 2), (3, 3), (127, 1), (127, 127)]),
    )


FEW_TARGETS = st.lists(LENGTHS, max_size=5)
# Enough to fill the lanes of the interleaved kernel and to refill them.
MANY_TARGETS = st.lists(st.integers(1, 150), min_size=70, max_size=160)


def assert_same(found, expected):
    for field in fields(expected):
        np.testing.assert_array_equal(getattr(found, field.name), getattr(expected, field.name), field.name)


@settings(max_examples=examples(150))
@given(
    cases(FEW_TARGETS | MANY_TARGETS), st.integers(1, 200), st.sampled_from([1, 15, 300]), st.booleans(), st.booleans()
)
def test_gapless_scan(case, keep, min_score, masked, small_chunks):
    bonuses = case.rng.choice([0, 0, 15, 16, 700, 1999], len(case.targets)).astype(np.uint16)
    with mock.patch.object(gapless, "_BLOCK_RESIDUES", (100, 100) if small_chunks else gapless._BLOCK_RESIDUES):
        assert_same(*case.both("top_gapless", bonuses=bonuses, keep=keep, min_score=min_score, masked=masked))


@settings(max_examples=examples(100))
@given(cases(FEW_TARGETS | MANY_TARGETS))
def test_gotoh_scores(case):
    np.testing.assert_array_equal(*case.both("score", case.all_pairs(), case.gaps))


@settings(max_examples=examples(120))
@given(cases(FEW_TARGETS), st.booleans(), st.sampled_from([0, 0, 0, 1, 2]))
def test_gotoh_tracebacks(case, in_blocks, narrowest):
    pairs = case.all_pairs()
    with (
        mock.patch.object(striped, "MATRIX_BYTES", 0 if in_blocks else striped.MATRIX_BYTES),
        mock.patch.object(striped, "CELL_TYPES", striped.CELL_TYPES[narrowest:]),
    ):
        assert_same(*case.both("align", pairs, case.gaps, np.ones(len(pairs), np.int64)))


@settings(max_examples=examples(25))
@given(cases(MANY_TARGETS))
def test_exactly_the_pairs_that_reach_their_minimum_are_traced(case):
    pairs = case.all_pairs()
    scores = case.both("score", pairs, case.gaps)[1]
    min_scores = (scores + case.rng.choice([0, 1, 1, 1, 9], len(pairs))).clip(1)
    found, expected = case.both("align", pairs, case.gaps, min_scores)
    assert_same(found, expected)
    np.testing.assert_array_equal(found.pairs, np.flatnonzero(scores >= min_scores))


@pytest.mark.parametrize(
    "score", [253, 254, 255, 256, 257, 1669, 1670, 2047, 2048, 2049, 32639, 32640, 32641, 32767, 32768, 40000]
)
def test_scores_at_the_edge_of_each_integer_width(score):
    steps = [60] * (score // 60) + [score % 60] * bool(score % 60)
    sequence = np.arange(len(steps))[:, None] % 31 + 1
    scores = np.full((len(steps), 1, MAX_LETTERS), -60, np.int8)
    scores[np.arange(len(steps)), 0, sequence[:, 0]] = steps
    copies = 70 if score < 300 else 1
    track = Track("t", LETTERS, np.eye(32))
    case = Case(
        Profiles(scores, segments_of([sequence])),
        segments_of([sequence] * copies),
        [track],
        GapCosts(11, 1),
        np.random.default_rng(0),
    )
    pairs = case.all_pairs()
    assert set(case.both("score", pairs, case.gaps)[0]) == {score}
    assert_same(*case.both("align", pairs, case.gaps, np.full(copies, score)))
    found, _ = case.both("top_gapless", bonuses=np.zeros(copies, np.uint16), keep=1, min_score=1, masked=False)
    assert (found.targets.tolist(), found.scores.tolist()) == ([0], [score])


@pytest.mark.parametrize("gap", [150, 200, 230, 245, 260, 400])
@pytest.mark.parametrize("in_query", [False, True])
def test_a_gap_that_costs_more_than_a_byte_holds(gap, in_query):
    case = make_case(1, [300 + gap * in_query], [])
    query = case.profiles.segments.codes[0][:, None]
    other = np.delete(query, np.s_[150 : 150 + gap], 0) if in_query else np.insert(query, [150] * gap, 0, 0)
    case.targets = segments_of([other])
    found, expected = case.both("align", case.all_pairs(), case.gaps, np.ones(1, np.int64))
    assert_same(found, expected)
    assert found.scores[0] >= 300 * 5 - 10 - gap


def test_many_clamped_scores_do_not_push_out_the_best_target():
    case = make_case(1, [400], [])
    query = case.profiles.segments.codes[0][:, None]
    case.targets = segments_of([query[:200]] * 50 + [query])
    found, _ = case.both("top_gapless", bonuses=np.zeros(51, np.uint16), keep=3, min_score=15, masked=False)
    assert found.targets.tolist() == [50, 0, 1]
