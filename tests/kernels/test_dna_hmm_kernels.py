import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.plugin import CODE_BITS, MASK_BIT, MAX_LETTERS, Alignments, Profiles, Segments, offsets_of
from kinseek.plugin.segments import HmmScores
from kinseek.scoring import dna_background
from kinseek_plugins.dna.hmms import extension, pieces, scan, viterbi
from kinseek_plugins.dna.hmms.copies import _best_apart

SEEDS = st.integers(0, 2**32)
NEVER = -(10**9)


def random_profiles(rng, lengths, match=12):
    """Each position scores `match` for its own base. Some transitions are impossible."""
    codes = rng.integers(0, 4, sum(lengths)).astype(np.uint8)
    emissions = rng.integers(-30, 2, (len(codes), MAX_LETTERS)).astype(np.int8)
    emissions[rng.random(emissions.shape) < 0.02] = -127
    emissions[np.arange(len(codes)), codes] = match
    transitions = rng.choice([0, 0.02, 0.3, 0.7, 1], (len(codes), 7), p=[0.02, 0.28, 0.3, 0.3, 0.1])
    transitions[:, 0] = 0.95
    return Profiles(None, Segments((codes,), offsets_of(lengths)), hmm=HmmScores(emissions, transitions, True))


def relative(rng, codes, flank):
    """Return a copy with substitutions, gaps, ambiguity codes and mask bits, between random flanks."""
    copy = np.repeat(codes, rng.choice([0, 1, 2, 12], len(codes), p=[0.04, 0.92, 0.03, 0.01]))
    copy = np.where(rng.random(len(copy)) < 0.1, rng.integers(0, 6, len(copy)), copy)
    whole = np.r_[rng.integers(0, 4, flank), copy, rng.integers(0, 4, flank + 1)]
    return (whole | MASK_BIT * (rng.random(len(whole)) < 0.02)).astype(np.uint8)


def whole_piece(codes, level):
    return pieces.Pieces(*(np.array([value]) for value in (0, 0, len(codes), level)))


@given(SEEDS, st.lists(st.sampled_from([1, 3, 4095, 4096, 4097, 9000]), min_size=1, max_size=3), st.integers(1, 9000))
def test_pieces_cover_the_targets_however_the_spans_are_cut(seed, lengths, middle):
    rng, lengths = np.random.default_rng(seed), np.array(lengths)
    codes = rng.choice(6, lengths.sum(), p=rng.dirichlet([0.3] * 6)).astype(np.uint8) | np.uint8(MASK_BIT)
    targets, found = Segments((codes,), offsets_of(lengths)), []
    for span in ([0, middle], [middle, 10**6]):
        spans = np.array([span]).clip(0, lengths[:, None])
        found += zip(*pieces.cut(targets, np.arange(len(lengths)), spans, 64, True), strict=True)
    expected = []
    for target, (first, end) in enumerate(zip(targets.offsets, targets.offsets[1:], strict=False)):
        for start in range(first, end, pieces.PIECE):
            own = codes[start : (stop := min(end, start + pieces.PIECE + 64))] & CODE_BITS
            share = (np.isin(own, [1, 2]).sum() + 50) / ((own < 4).sum() + 100)
            expected.append((target, start, stop, 7 + math.trunc(15 * (share - 0.5))))
    assert sorted(found) == expected


def reference_seeds(emissions, positions, codes, level, threshold):
    """Scan one tile, whose cells are in their plain order."""
    biases, cells, seeds = np.rint(8 * pieces.BIAS_BITS[level]).astype(int), np.zeros(len(positions), int), []
    for start in range(0, len(codes) - 3, 4):
        scores = np.zeros(len(positions), int)
        for place, code in enumerate(codes[start : start + 4]):
            inside = (positions + place >= 0) & (positions + place < len(emissions))
            own = np.where(inside, emissions[(positions + place) * inside, code & 3].astype(int), 0)
            own = np.where(positions == scan.NOWHERE, -128, own) + biases[code & 3]
            scores = (scores + own.clip(-128, 127)).clip(-128, 127)
        scores = scores if codes[start : start + 4].max() < 4 else scan.UNKNOWN_WORD_SCORE
        cells = (np.r_[0, cells[:-1]] + scores).clip(0, 255)
        if cells.max() > threshold and (position := positions[cells.argmax()]) != scan.NOWHERE:
            seeds.append([max(0, position), start + max(0, -position)])
        cells[cells > threshold] = 0
    return seeds


@settings(max_examples=60)
@given(
    SEEDS,
    st.sampled_from([1, 2, 5, 60, 245, 246, 700]),
    st.sampled_from([6, 16, 127]),
    st.sampled_from([0, 40, 130, 254]),
    st.booleans(),
)
def test_the_scan_equals_its_reference(seed, length, match, threshold, masked):
    rng = np.random.default_rng(seed)
    profiles, level = random_profiles(rng, [3, length], match), int(rng.integers(pieces.LEVELS))
    codes, tiles = (
        relative(rng, profiles.segments.codes[0][3:], rng.integers(30)),
        scan.tiles_of(profiles, np.array([1])),
    )
    assert set(tiles.positions.ravel()) == {scan.NOWHERE, *range(-3, length)}
    thresholds = scan.Thresholds(np.full(2, threshold - 5), np.array([5]), np.full(2, 999))
    found = scan.find_seeds(tiles, codes, whole_piece(codes, level), thresholds, masked)
    seen, emissions = codes if masked else codes & CODE_BITS, profiles.hmm.emissions[3:]
    expected = [each for cells in tiles.positions for each in reference_seeds(emissions, cells, seen, level, threshold)]
    assert found[:, 2:].tolist() == expected


def test_the_scan_keeps_more_seeds_than_its_first_buffer_holds():
    profiles = random_profiles(np.random.default_rng(0), [1])
    codes = np.full(40_000, profiles.segments.codes[0][0])
    thresholds, tiles = scan.Thresholds(*np.zeros((3, 1), np.int64)), scan.tiles_of(profiles, np.array([0]))
    assert len(scan.find_seeds(tiles, codes, whole_piece(codes, pieces.EVEN_LEVEL), thresholds, True)) == 10_000


def plain_scores(profiles, index, level):
    rows = slice(*profiles.offsets[index : index + 2])
    emissions = 8 * profiles.hmm.emissions[rows, :5].astype(int) + np.rint(64 * pieces.BIAS_BITS[level]).astype(int)
    with np.errstate(divide="ignore"):
        return emissions, np.rint(64 * np.log2(profiles.hmm.transitions[rows])).clip(viterbi.BARRED).astype(int)


def reference_rows(emissions, transitions, codes):
    """Yield the score of the best local path that ends with a match, for each base and position."""
    (mm, mi, md, im, ii, dm, dd), length = transitions.T, len(emissions)
    match, insertion, deletion = np.full((3, length), NEVER)
    for code in np.minimum(codes & CODE_BITS, 4):
        leaving = np.maximum.reduce([match + mm, insertion + im, deletion + dm])
        insertion = np.maximum(match + mi, insertion + ii)
        match = np.r_[0, leaving[:-1]].clip(0) + emissions[:, code]
        for at in range(1, length):
            deletion[at] = max(match[at - 1] + md[at - 1], deletion[at - 1] + dd[at - 1])
        yield match


def path_score(emissions, transitions, codes, box, runs):
    (mm, mi, md, im, ii, dm, dd), (position, base), score = transitions.T, box[::2], 0
    for operation, length in zip(runs & 3, (runs >> 2).tolist(), strict=True):
        if operation == Alignments.MATCH:
            own = np.minimum(codes[base : base + length] & CODE_BITS, 4)
            score += emissions[position + np.arange(length), own].sum() + mm[position : position + length - 1].sum()
        elif operation == Alignments.DELETION:
            score += mi[position - 1] + (length - 1) * ii[position - 1] + im[position - 1]
        else:
            score += md[position - 1] + dd[position : position + length - 1].sum() + dm[position + length - 1]
        position += length * (operation != Alignments.DELETION)
        base += length * (operation != Alignments.INSERTION)
    assert [position, base] == box[1::2].tolist()
    return score


def anchors_of(positions, bases, codes, level, goal):
    columns = np.broadcast_arrays(1, np.atleast_1d(positions), bases, 0, len(codes), level, goal)
    return extension.Anchors(*(column.astype(np.int64) for column in columns))


@settings(max_examples=80)
@given(SEEDS, st.sampled_from([1, 2, 7, 8, 9, 16, 70]), st.sampled_from([0, 20]))
def test_without_a_drop_an_extension_is_optimal(seed, length, flank):
    rng = np.random.default_rng(seed)
    profiles, level = random_profiles(rng, [5, length, 3]), int(rng.integers(pieces.LEVELS))
    codes, models = relative(rng, profiles.segments.codes[0][5:-3], flank), viterbi.models_of(profiles)
    matrix = np.array(list(reference_rows(*plain_scores(profiles, 1, level), codes)))
    (base, position), best = np.unravel_index(matrix.argmax(), matrix.shape), matrix.max()
    found = extension.extend(models, codes, anchors_of(position, base, codes, level, 1), np.zeros(1, np.int64), 30_000)
    assert found.scores[:1].tolist() == [best] * int(best > 0)
    if best > 0:
        assert path_score(*plain_scores(profiles, 1, level), codes, found.boxes[0], found.runs) == best
        anchors = anchors_of([position] * 2, base, codes, level, [best, best + 1])
        assert extension.reach_goals(models, codes, anchors, 30_000).tolist() == [True, False]


@settings(max_examples=80)
@given(SEEDS, st.sampled_from([1, 9, 70, 300]), st.sampled_from([1, 300, 1500]))
def test_any_extension_scores_what_its_path_adds_up_to(seed, length, drop):
    rng = np.random.default_rng(seed)
    profiles = random_profiles(rng, [5, length])
    codes = relative(rng, profiles.segments.codes[0][5:], 10)
    anchors = anchors_of(
        rng.integers(length, size=30), np.sort(rng.integers(len(codes), size=30)), codes, pieces.EVEN_LEVEL, 1
    )
    anchors = anchors._replace(firsts=anchors.bases // 2, ends=(anchors.bases + len(codes)) // 2 + 1)
    found = extension.extend(viterbi.models_of(profiles), codes, anchors, np.arange(30) // 5, drop)
    for one in (found.take(np.array([index])) for index in range(len(found))):
        assert path_score(*plain_scores(profiles, 1, pieces.EVEN_LEVEL), codes, one.boxes[0], one.runs) == one.scores[0]
        assert anchors.firsts[one.pairs[0]] <= one.boxes[0, 2] < one.boxes[0, 3] <= anchors.ends[one.pairs[0]]


def test_a_long_copy_overflows_neither_scores_nor_traces():
    profiles = random_profiles(np.random.default_rng(0), [1, 20_000], match=127)
    codes = profiles.segments.codes[0][1:]
    anchors = anchors_of([9, 15_000], np.array([9, 15_000]), codes, pieces.EVEN_LEVEL, 1)
    found = extension.extend(viterbi.models_of(profiles), codes, anchors, np.zeros(2, np.int64), 60_000)
    assert (found.boxes.tolist(), found.scores.tolist()) == ([[0, 20_000] * 2], [20_000 * 8 * 127 - 19_999 * 5])


@settings(max_examples=60)
@given(SEEDS, st.sampled_from([1, 7, 8, 40]), st.sampled_from([1, 300, 900]))
def test_the_whole_matrix_gives_a_seed_wherever_a_path_reaches_the_goal(seed, length, goal):
    rng = np.random.default_rng(seed)
    profiles, level = random_profiles(rng, [5, length]), int(rng.integers(pieces.LEVELS))
    codes, expected, start = relative(rng, profiles.segments.codes[0][5:], 20), [], 0
    while True:
        rows = enumerate(reference_rows(*plain_scores(profiles, 1, level), codes[start:]), start)
        if not (seeds := next(([0, row.argmax(), base] for base, row in rows if row.max() >= goal), None)):
            break
        expected, start = [*expected, seeds], seeds[2] + 1
    arguments = whole_piece(codes, level), np.array([1]), np.array([goal])
    assert extension.search_pieces(viterbi.models_of(profiles), codes, *arguments).tolist() == expected


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 40), st.integers(1, 15)), min_size=1, max_size=20), SEEDS)
def test_the_best_alignments_that_do_not_clash_are_kept(rows, seed):
    (pairs, starts, lengths), scores = np.array(rows).T, np.random.default_rng(seed).permutation(len(rows))
    boxes, kept = np.column_stack([scores % 3 * 8, scores % 3 * 8 + lengths, starts, starts + lengths]), []

    def clash(own, other):
        positions, bases = (
            len({*range(*boxes[own, side])} & {*range(*boxes[other, side])}) for side in ([0, 1], [2, 3])
        )
        return pairs[own] == pairs[other] and bases and (positions or 3 * bases > lengths[own])

    for own in np.argsort(-scores):
        if not any(clash(own, other) for other in kept):
            kept.append(own)
    assert np.flatnonzero(_best_apart(Alignments(pairs, scores, boxes, None, None))).tolist() == sorted(kept)


def reference_predictions(codes, shares):
    """Return each base's probability after those before it, by the forward algorithm with a matrix of transitions."""
    model = dna_background
    ends = np.where(np.arange(len(model.ENTRIES)) < model.PERIODS, model.REPEAT_END, model.RICH_END)
    transitions = np.diag(np.r_[1 - model.ENTRIES.sum(), 1 - ends])
    transitions[0, 1:], transitions[1:, 0] = model.ENTRIES, ends
    states, predictions = np.r_[1 - (model.ENTRIES / ends).sum(), model.ENTRIES / ends], []
    for at, code in enumerate(codes):
        if code > 3:
            predictions.append(0.25)
            continue
        earlier = np.array([codes[at - period] if period <= at else 4 for period in range(1, model.PERIODS + 1)])
        repeats = np.where(
            earlier > 3, shares[code], model.COPYING * (earlier == code) + (1 - model.COPYING) * shares[code]
        )
        states = states * np.r_[shares[code], repeats, model.RICH_STATES[:, min(earlier[1], 4), code]]
        predictions.append(states.sum())
        states = states / states.sum() @ transitions
    return np.array(predictions)


@settings(max_examples=40)
@given(SEEDS, st.sampled_from([1, 17, 200]), st.sampled_from([0, 10, 500]), st.sampled_from([1, 5, 1000]))
def test_the_background_equals_its_reference(seed, length, flank, period):
    is_even = seed % 3 == 0
    rng = np.random.default_rng(seed)
    codes = np.resize(rng.choice(6, period, p=[0.4, 0.1, 0.1, 0.38, 0.01, 0.01]), length + 2 * flank).astype(np.uint8)
    counts = np.bincount(codes[max(0, flank - 400) : flank + length + 400], minlength=4)[:4] + dna_background.EVEN_COUNT
    lead, shares = min(flank, dna_background.LEAD), np.full(4, 0.25) if is_even else counts / counts.sum()
    ahead = reference_predictions(codes[flank - lead : flank + length], shares)[lead:]
    behind = reference_predictions(codes[flank : flank + length + lead][::-1], shares)[lead:][::-1]
    stretches = 3 + np.array([[0, flank, flank + length, len(codes)]] * 2)
    padded = np.pad(codes | MASK_BIT, 3)
    found, of_repeats = dna_background.factors(padded, stretches, np.array([False, True]), is_even).reshape(2, -1)
    assert found == pytest.approx(0.25 / np.sqrt(ahead * behind), rel=1e-5)
    assert of_repeats == pytest.approx(np.r_[0.5 / (shares + shares[::-1]), 1, 1][codes[flank : flank + length]])


def test_the_background_is_a_probability():
    words = product(range(4), repeat=4)
    assert sum(reference_predictions(word, np.array([0.4, 0.1, 0.2, 0.3])).prod() for word in words) == pytest.approx(1)
