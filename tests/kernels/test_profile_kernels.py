import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.plugin import CODE_BITS, Alignments
from kinseek.profiles import estimation, stacking
from kinseek.profiles.diversity import GAP
from kinseek.profiles.estimation import WINDOW
from kinseek.scoring.scheme import as_scores
from kinseek_alphabets.protein import AMINO_ACIDS
from synthetic import make_case


@st.composite
def alignments(draw):
    rng, width = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.sampled_from([1, 2, 31, 33, 100]))
    first = rng.integers(0, 27, width)
    rows = [first]
    for _ in range(draw(st.integers(0, 12))):
        row = np.where(
            rng.random(width) < rng.choice([0, 0.1, 0.3, 0.7]),
            rng.integers(0, 27, width),
            rows[rng.integers(len(rows))],
        )
        rows.append(
            np.where(
                (np.arange(width) < rng.integers(width + 1) * rng.integers(2)) | (rng.random(width) < 0.1), GAP, row
            )
        )
    return np.array(rows, np.uint8)


@settings(max_examples=60)
@given(alignments())
def test_weights_are_windowed_henikoff_weights(rows):
    real, expected = rows < 20, np.zeros((rows.shape[1], 32))
    shares = np.zeros(rows.shape)
    for row, column in np.argwhere(real):
        letters = rows[real[:, column], column]
        shares[row, column] = 1 / (len(set(letters)) * (letters == rows[row, column]).sum())
    for row, column in np.argwhere(real):
        window = np.s_[row, max(0, column - WINDOW) : column + WINDOW + 1]
        expected[column, rows[row, column]] += shares[window].sum() / real[window].sum()
    frequencies, diversity = estimation.observed_frequencies(rows, AMINO_ACIDS)
    np.testing.assert_allclose(frequencies, expected / expected.sum(axis=1, keepdims=True).clip(1e-300), atol=1e-9)
    assert (diversity > 1 - 1e-9).all() and (diversity <= len(rows) + 1e-9).all()


def test_one_sequence_gives_the_matrix():
    nats = estimation.log_odds(
        *estimation.observed_frequencies(np.arange(20, dtype=np.uint8)[None], AMINO_ACIDS), AMINO_ACIDS
    )
    np.testing.assert_array_equal(as_scores(nats, AMINO_ACIDS, 1), AMINO_ACIDS.scores[:20])


@settings(max_examples=20)
@given(st.builds(make_case, st.integers(0, 2**32), st.just([1, 60]), st.just([1, 30]), st.sampled_from([1, 2])))
def test_stacked_rows_follow_the_cigars(case):
    pairs = case.all_pairs()
    found, _ = case.both("align", pairs, case.gaps, np.ones(len(pairs), np.int64))
    stacked = dict(
        stacking.stack(
            case.profiles.segments, pairs.queries[found.pairs], case.targets, pairs.targets[found.pairs], found
        )
    )
    widths = case.profiles.lengths[pairs.queries[found.pairs]]
    matched = stacking.matched_rows(case.targets, pairs.targets[found.pairs], found, widths)
    assert matched.tolist() == [letter for rows in stacked.values() for letter in rows[0, 1:].flat]
    for hit, (pair, (i, _, j, _)) in enumerate(zip(found.pairs, found.boxes, strict=True)):
        query, letters = pairs.queries[pair], np.array(case.targets.take(pairs.targets[[pair]]).codes) & CODE_BITS
        expected = np.full((len(letters), case.profiles.lengths[query]), GAP)
        runs = found.runs[found.run_offsets[hit] : found.run_offsets[hit + 1]]
        for operation in np.repeat(runs & 3, runs >> 2):
            if operation == Alignments.MATCH:
                expected[:, i] = letters[:, j]
            i, j = i + (operation != Alignments.DELETION), j + (operation != Alignments.INSERTION)
        np.testing.assert_array_equal(
            stacked[query][:, 1 + (pairs.queries[found.pairs[:hit]] == query).sum()], expected
        )
