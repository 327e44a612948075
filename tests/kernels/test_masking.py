import numpy as np
import pytantan
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import TARGETS, mutate, random_protein, read_fasta
from kinseek.plugin import CODE_BITS, MASK_BIT, Segments, offsets_of
from kinseek.scoring import masking, repeat_screen
from kinseek_alphabets.protein import AMINO_ACIDS

USUAL = masking.Repeats.of(AMINO_ACIDS)


def encoded(sequence):
    return AMINO_ACIDS.encode(np.frombuffer(sequence.encode(), np.uint8))


def fast_mask(sequences, repeats=USUAL):
    segments = Segments((encoded("".join(sequences)),), offsets_of(list(map(len, sequences))))
    masking.mask_repeats(segments, [repeats])
    np.testing.assert_array_equal(segments.codes[0] & CODE_BITS, encoded("".join(sequences)))
    return segments.codes[0] & MASK_BIT != 0


def plain_regions(sequence, repeats=USUAL):
    """The start and stop of each region that the screen leaves."""
    screen, codes = masking.repeat_screen(repeats), encoded(sequence)
    limits = screen.highest_unlikely[::-1].astype(int) - repeat_screen.ZERO
    cells, suspect = np.zeros(len(limits), int), np.zeros(len(codes), bool)
    for at, code in enumerate(codes):
        earlier = codes[:at][::-1][: len(limits)]
        cells[: len(earlier)] = (cells[: len(earlier)] + screen.scores[code, earlier]).clip(0, 255)
        if (cells > limits).any():
            chunk = at - at % repeat_screen.CHUNK
            suspect[max(0, chunk - repeat_screen.MARGIN) : chunk + repeat_screen.CHUNK + repeat_screen.MARGIN] = True
    return np.flatnonzero(np.diff(suspect, prepend=False, append=False)).reshape(-1, 2)


def screened_posteriors(sequence, repeats):
    posteriors = np.ones(len(sequence))
    for start, stop in plain_regions(sequence, repeats):
        posteriors[start:stop] = background_posteriors(sequence[:stop], start, repeats)
    return posteriors


def background_posteriors(sequence, start=0, repeats=USUAL):
    """The textbook forward-backward algorithm over all states, in double precision, from `start` on."""
    model = masking.repeat_model(repeats)
    codes, periods = encoded(sequence), len(model.entries)
    moves = np.diag([1 - masking.REPEAT_START] + [1 - masking.REPEAT_END] * periods)
    moves[0, 1:], moves[1:, 0] = model.entries[::-1], masking.REPEAT_END
    emissions = np.zeros((len(codes), periods + 1))
    emissions[:, 0] = 1
    for period in range(1, periods + 1):
        emissions[period:, period] = model.ratios[codes[:-period], model.rows[codes[period:]]]
    emissions = emissions[start:]
    forward, state = [], np.eye(periods + 1)[0]
    for emission in emissions:
        state = state @ moves * emission
        forward.append(state := state / state.sum())
    posteriors, state = [], moves[:, 0]
    for before, emission in zip(forward[::-1], emissions[::-1], strict=True):
        posteriors.append(before[0] * state[0] / (before @ state))
        state = moves @ (state * emission)
        state /= state.sum()
    return np.array(posteriors[::-1])


@st.composite
def sequences(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    plain = st.sampled_from([1, 2, 47, 48, 49, 300, masking.BLOCK - 20, masking.BLOCK]).map(
        lambda n: random_protein(n, rng)
    )
    repeat = st.builds(str.__mul__, st.text(AMINO_ACIDS.letters, min_size=1, max_size=60), st.integers(1, 40))
    return "".join(draw(st.lists(plain | repeat, min_size=1, max_size=3)))


@settings(max_examples=60)
@given(st.lists(sequences(), min_size=1, max_size=3), st.sampled_from([1, 48, 50]))
def test_the_mask_is_the_textbook_posterior_in_the_screened_regions(batch, longest_period):
    repeats = USUAL._replace(longest_period=longest_period)
    posteriors = np.concatenate([screened_posteriors(sequence, repeats) for sequence in batch])
    beyond_rounding = np.abs(posteriors - 0.1) > 1e-4
    np.testing.assert_array_equal(fast_mask(batch, repeats)[beyond_rounding], (posteriors <= 0.1)[beyond_rounding])


def test_the_screen_skips_most_residues_and_changes_few_masks():
    rng = np.random.default_rng(3)
    plain = [random_protein(400, rng) for _ in range(20)]
    assert sum(stop - start for each in plain for start, stop in plain_regions(each)) < 0.5 * 400 * len(plain)
    repeats = [mutate(random_protein(period, rng) * (3 + 30 // period), 0.25, rng) for period in range(1, 49)]
    batch = [random_protein(150, rng) + repeat + random_protein(150, rng) for repeat in repeats]
    unscreened = np.concatenate([background_posteriors(sequence) for sequence in batch]) <= 0.1
    assert unscreened.sum() > 1000
    assert (fast_mask(batch) != unscreened).sum() <= 0.005 * unscreened.sum()


def test_very_long_sequences_neither_overflow_nor_underflow():
    rng = np.random.default_rng(1)
    mask = fast_mask([random_protein(60_000, rng) + "W" * 20_000 + random_protein(60_000, rng)])
    assert mask[60_005:79_995].all()
    assert mask[:59_990].mean() < 0.002 and mask[80_010:].mean() < 0.002


def test_it_agrees_with_tantan():
    rng = np.random.default_rng(2)
    batch = [
        *read_fasta(TARGETS).values(),
        *(random_protein(80, rng) + unit * 12 + random_protein(60, rng) for unit in ("Q", "GPP", "KEAST")),
    ]
    masked = "".join(
        pytantan.mask_repeats(sequence, protein=True, repeat_period=48, threshold=0.9) for sequence in batch
    )
    expected = np.array([letter.islower() for letter in masked])
    assert expected.sum() > 80
    # tantan derives its lambda from the matrix alone, and so differs a little at the ends of repeats.
    assert (fast_mask(batch) != expected).sum() <= 0.1 * expected.sum()
