"""The cpu backend must give exactly the reference backend's answers."""

from dataclasses import dataclass, fields
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.plugin import MASK_BIT, MAX_LETTERS, GapCosts, Pairs, Profiles, Segments, Track, Workers, offsets_of
from kinseek_backends.cpu import CpuBackend, gapless, striped
from kinseek_backends.reference import ReferenceBackend

LETTERS = "XABCDEFGHIJKLMNOPQRSTUVWYZ012345"
WORKERS = Workers(2)
# Lengths at which a query ends at the border of a lane, a register or a tile, at any vector width.
BORDERS = [size + step for size in (8, 16, 32, 64, 128, 192, 256, 384, 512, 768) for step in (-7, -6, -1, 0, 1)]
LENGTHS = st.one_of(st.integers(1, 6), st.integers(1, 90), st.sampled_from(BORDERS))


@dataclass
class Case:
    profiles: Profiles
    targets: Segments
    tracks: list
    gaps: GapCosts
    rng: np.random.Generator

    def both(self, method, *args, **options):
        kernels = (backend().load(self.targets, self.tracks, WORKERS) for backend in (CpuBackend, ReferenceBackend))
        return [getattr(each, method)(self.profiles, *args, **options) for each in kernels]

    def all_pairs(self):
        queries, targets = np.divmod(np.arange(len(self.profiles) * len(self.targets)), len(self.targets))
        return Pairs(queries, targets, self.rng.integers(0, 40, len(queries)))


def segments_of(sequences):
    codes = np.concatenate(sequences).astype(np.uint8)
    return Segments(tuple(map(np.ascontiguousarray, codes.T)), offsets_of([len(each) for each in sequences]))


def mutated(sequence, letters, rng):
    """A relative, with substitutions, insertions and deletions, short and long."""
    changed = np.where(
        rng.random(sequence.shape) < rng.choice([0, 0.3]), rng.integers(0, letters, sequence.shape), sequence
    )
    for _ in range(rng.integers(4)):
        at, size = rng.integers(len(changed)), rng.choice([1, 2, 5, 40])
        extra = rng.integers(0, letters, (size, sequence.shape[1]))
        changed = (
            np.insert(changed, at, extra, axis=0)
            if rng.random() < 0.5
            else np.delete(changed, np.s_[at + 1 : at + 1 + size], axis=0)
        )
    return changed


def make_case(seed, query_lengths, target_lengths, track_count=1, letters=32, match=5, mismatch=-4, gaps=(11, 1)):
    rng = np.random.default_rng(seed)
    tracks = [Track(f"t{n}", LETTERS[:letters], np.eye(letters)) for n in range(track_count)]
    queries = [rng.integers(0, letters, (length, track_count)) for length in query_lengths]
    targets = [rng.integers(0, letters, (length, track_count)) for length in target_lengths]
    targets += [mutated(query, letters, rng) for query in queries for _ in range(2)]
    targets += targets[-2:]
    targets = [target | MASK_BIT * (rng.random(target.shape) < 0.1) for target in targets]
    own = np.concatenate(queries)
    scores = rng.integers(mismatch // track_count + (mismatch < -100), 2, (len(own), track_count, MAX_LETTERS))
    np.put_along_axis(scores, own[:, :, None], match // track_count, axis=2)
    return Case(
        Profiles(scores.astype(np.int8), segments_of(queries)), segments_of(targets), tracks, GapCosts(*gaps), rng
    )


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


@settings(max_examples=150)
@given(
    cases(FEW_TARGETS | MANY_TARGETS), st.integers(1, 200), st.sampled_from([1, 15, 300]), st.booleans(), st.booleans()
)
def test_gapless_scan(case, keep, min_score, masked, small_chunks):
    bonuses = case.rng.choice([0, 0, 15, 16, 700, 1999], len(case.targets)).astype(np.uint16)
    with mock.patch.object(gapless, "_CHUNK_RESIDUES", (100, 100) if small_chunks else gapless._CHUNK_RESIDUES):
        assert_same(*case.both("top_gapless", bonuses=bonuses, keep=keep, min_score=min_score, masked=masked))


@settings(max_examples=100)
@given(cases(FEW_TARGETS | MANY_TARGETS))
def test_gotoh_scores(case):
    np.testing.assert_array_equal(*case.both("score", case.all_pairs(), case.gaps))


@settings(max_examples=120)
@given(cases(FEW_TARGETS), st.booleans())
def test_gotoh_tracebacks(case, in_blocks):
    pairs = case.all_pairs()
    with mock.patch.object(striped, "MATRIX_CELLS", 0 if in_blocks else striped.MATRIX_CELLS):
        assert_same(*case.both("align", pairs, case.gaps, np.ones(len(pairs), np.int64)))


@settings(max_examples=25)
@given(cases(MANY_TARGETS))
def test_exactly_the_pairs_that_reach_their_minimum_are_traced(case):
    pairs = case.all_pairs()
    scores = case.both("score", pairs, case.gaps)[1]
    min_scores = (scores + case.rng.choice([0, 1, 1, 1, 9], len(pairs))).clip(1)
    found, expected = case.both("align", pairs, case.gaps, min_scores)
    assert_same(found, expected)
    np.testing.assert_array_equal(found.pairs, np.flatnonzero(scores >= min_scores))


@pytest.mark.parametrize("score", [253, 254, 255, 256, 257, 32639, 32640, 32641, 32767, 32768, 40000])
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


def test_many_clamped_scores_do_not_push_out_the_best_target():
    case = make_case(1, [400], [])
    query = case.profiles.segments.codes[0][:, None]
    case.targets = segments_of([query[:200]] * 50 + [query])
    found, _ = case.both("top_gapless", bonuses=np.zeros(51, np.uint16), keep=3, min_score=15, masked=False)
    assert found.targets.tolist() == [50, 0, 1]
