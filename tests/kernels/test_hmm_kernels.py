import itertools
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kinseek.plugin import CODE_BITS, MASK_BIT, MAX_LETTERS, Alignments, Segments, offsets_of
from kinseek.plugin.fields import GAP_UNIT, SCORE_UNIT
from kinseek.scoring import biased_stretches, forward, forward_statistics, hmm_profiles, shared_bias
from kinseek.scoring.forward import LANES, LEAST_START, RESCALING
from kinseek.scoring.hmm_profiles import ODDS, HmmProfiles
from kinseek.scoring.scheme import WINDOW
from kinseek_alphabets import convolution
from kinseek_alphabets.protein import AMINO_ACIDS, residue_odds
from kinseek_alphabets.readers import hmmer

SEEDS = st.integers(0, 2**32)


def lengths_from(*choices):
    return st.lists(st.sampled_from(choices), min_size=1, max_size=3)


def random_hmms(rng, lengths, match):
    """Each position scores `match` for its own letter. Gap probabilities include 0 and 1."""
    codes = rng.integers(0, MAX_LETTERS, sum(lengths)).astype(np.uint8)
    emissions = rng.integers(-30, 8, (len(codes), MAX_LETTERS)).astype(np.int8)
    emissions[rng.random(emissions.shape) < 0.02] = -127
    emissions[np.arange(len(codes)), codes] = match
    gaps = np.hstack([rng.choice([0, 0.01, 0.1, 0.5], (len(codes), 2)), rng.choice([0, 0.4, 0.9, 1], (len(codes), 2))])
    segments, gaps = Segments((codes,), offsets_of(lengths)), (gaps / GAP_UNIT).astype(np.uint16)
    return HmmProfiles(None, segments, emissions=emissions, gaps=gaps, corrects_composition=True, are_domains=False)


def random_hit(rng, own):
    """Return a target that follows a random path through the query, with that path's start, lead and CIGAR."""
    first = position = int(rng.integers(len(own)) * rng.integers(2))
    target, runs = [*rng.integers(0, MAX_LETTERS, lead := rng.choice([0, 1, 40]))], []
    while True:
        size = min(int(rng.choice([1, 9, 70])), len(own) - position)
        target, position = [*target, *own[position : position + size]], position + size
        runs.append(size << 2)
        size = int(rng.choice([1, 3, 30]))
        if position + size >= len(own):
            break
        runs.append(size << 2 | (operation := rng.choice([Alignments.INSERTION, Alignments.DELETION])))
        if operation == Alignments.INSERTION:
            position += size
        else:
            target += [*rng.integers(0, MAX_LETTERS, size)]
    target += [*rng.integers(0, MAX_LETTERS, rng.choice([0, 1, 40]))]
    return np.array(target, np.uint8) | np.uint8(MASK_BIT * rng.integers(2)), first, lead, runs


def band_of(first, lead, runs, columns, band, low, high):
    path = [[first - lead + column] * 2 for column in range(lead)]
    for run in runs:
        for _ in range(run >> 2):
            if run & 3 == Alignments.INSERTION:
                first += 1
                path[-1][1] = first
            else:
                path.append([first, first])
                first += run & 3 == Alignments.MATCH
    path += [[first + step] * 2 for step in range(columns - len(path))]
    rows = (np.array(path) + np.array([-band, band])).clip(low, high)
    return rows[:, 0] // LANES * LANES, -(-rows[:, 1] // LANES) * LANES


def transitions_of(gaps):
    mi, md, ii, dd = (gaps * GAP_UNIT).T
    return (1 - mi - md).clip(0), mi, md, 1 - ii, ii, 1 - dd, dd


def plain_forward(emissions, gaps, target, factors, lows, highs, copy_odds):
    """The kernel's arithmetic in its order, a whole column at a time."""

    def shifted(values, count):
        return np.r_[np.zeros(count, np.float32), values][: len(values)]

    padding = -len(emissions) % LANES
    odds = np.pad(ODDS[emissions.view(np.uint8)], ((0, padding), (0, 0))).astype(np.float32)
    mm, mi, md, im, ii, dm, dd = np.pad(transitions_of(gaps), ((0, 0), (0, padding))).astype(np.float32)
    products = [dd]
    for count in (1, 2, 4):
        products.append(products[-1] * shifted(products[-1], count))
    to_match, to_insertion = np.zeros((2, len(odds)), np.float32)
    total, start, rescalings = 0.0, 1.0, 0
    for code, factor, low, high in zip(target & CODE_BITS, factors, lows, highs, strict=True):
        rows, inserted = slice(low, high), to_insertion[low:high].copy()
        matched = (shifted(to_match[rows], 1) + np.float32(start + copy_odds * total)) * (odds[rows, code] * factor)
        deleting = matched * md[rows]
        for count, product in zip((1, 2, 4), products, strict=False):
            deleting = deleting + shifted(deleting, count) * product[rows]
        for at in range(LANES, high - low):
            deleting[at] += deleting[at - LANES] * products[3][low + at]
        to_match[rows] = matched * mm[rows] + inserted * im[rows] + shifted(deleting, 1) * dm[rows]
        to_insertion[rows] = matched * mi[rows] + inserted * ii[rows]
        lanes = sum(matched.reshape(-1, LANES), np.zeros(LANES, np.float32))
        while len(lanes) > 1:
            lanes = lanes[: len(lanes) // 2] + lanes[len(lanes) // 2 :]
        total += float(lanes[0])
        if total * RESCALING > 1:
            total, start, rescalings = total * RESCALING, max(start * RESCALING, LEAST_START), rescalings + 1
            to_match[rows] *= np.float32(RESCALING)
            to_insertion[rows] *= np.float32(RESCALING)
    return math.log(max(total, LEAST_START)) - rescalings * math.log(RESCALING)


def textbook_forward(emissions, gaps, target, factors):
    """Match, insertion and deletion states over the whole matrix, in logarithms."""
    with np.errstate(divide="ignore"):
        mm, mi, md, im, ii, dm, dd = np.log(transitions_of(gaps))
    match, insertion, deletion = np.full((3, len(emissions) + 1, len(target) + 1), -np.inf)
    for j, code in enumerate(target & CODE_BITS, 1):
        for i in range(1, len(emissions) + 1):
            ways = (
                match[i - 1, j - 1] + mm[i - 2],
                insertion[i - 1, j - 1] + im[i - 2],
                deletion[i - 1, j - 1] + dm[i - 2],
            )
            match[i, j] = (
                np.logaddexp.reduce([0, *ways]) + emissions[i - 1, code] * SCORE_UNIT + math.log(factors[j - 1])
            )
            insertion[i, j] = np.logaddexp(match[i, j - 1] + mi[i - 1], insertion[i, j - 1] + ii[i - 1])
            deletion[i, j] = np.logaddexp(match[i - 1, j] + md[i - 2], deletion[i - 1, j] + dd[i - 2])
    return np.logaddexp.reduce(match.ravel())


def sums_and_inputs(seed, lengths, match, band, copy_odds, within_box=False):
    """Sum two hits of each profile, and yield each sum with the arguments of the references."""
    rng = np.random.default_rng(seed)
    profiles, queries = random_hmms(rng, lengths, match), np.repeat(np.arange(len(lengths)), 2)
    rows = [slice(*profiles.offsets[query : query + 2]) for query in queries]
    targets, firsts, leads, runs = zip(*(random_hit(rng, profiles.segments.codes[0][own]) for own in rows), strict=True)
    offsets, boxes = offsets_of(list(map(len, targets))), np.outer(firsts, [1, 0, 0, 0])
    found = Alignments(
        queries, queries, boxes, np.concatenate(runs).astype(np.uint32), offsets_of(list(map(len, runs)))
    )
    factors, lows, highs = (
        rng.uniform(0.3, 2, offsets[-1]).astype(np.float32),
        within_box * boxes[:, 0],
        profiles.lengths[queries],
    )
    each = np.full(len(queries), band), np.full(len(queries), copy_odds)
    regions = forward.Regions(
        np.concatenate(targets), factors, offsets[:-1], offsets[1:], np.array(leads), lows, highs, *each
    )
    for hit, total in enumerate(forward.log_sums(profiles, queries, found, regions)):
        inputs = (
            profiles.emissions[rows[hit]],
            profiles.gaps[rows[hit]],
            targets[hit],
            factors[offsets[hit] : offsets[hit + 1]],
        )
        yield total, inputs, band_of(firsts[hit], leads[hit], runs[hit], len(targets[hit]), band, lows[hit], highs[hit])


@settings(max_examples=60)
@given(
    SEEDS,
    lengths_from(1, 2, 7, 8, 9, 17, 64, 150),
    st.sampled_from([0, 16, 127]),
    st.sampled_from([1, 24, 1000]),
    st.sampled_from([0.0, 1e-6]),
    st.booleans(),
)
def test_forward_equals_its_plain_form(seed, lengths, match, band, copy_odds, within_box):
    for total, inputs, rows in sums_and_inputs(seed, lengths, match, band, copy_odds, within_box):
        assert math.isfinite(total) and total == plain_forward(*inputs, *rows, copy_odds)


@settings(max_examples=15)
@given(SEEDS, lengths_from(1, 2, 9, 33), st.sampled_from([0, 16, 127]))
def test_forward_without_a_band_is_the_sum_over_all_alignments(seed, lengths, match):
    for total, inputs, _ in sums_and_inputs(seed, lengths, match, 1000, 0.0):
        # Starting anew costs at most 96 bits in the kernel, which can only add to a sum of several hundred.
        expected = textbook_forward(*inputs)
        assert total == pytest.approx(expected, abs=0.02) or (expected > 66 and total > expected)


@settings(max_examples=40)
@given(SEEDS, lengths_from(1, 2, WINDOW, WINDOW + 1, 2 * WINDOW + 2, 100), st.sampled_from([-127, 16, 127]))
def test_local_bias_is_subtracted(seed, lengths, match):
    profiles, letters = random_hmms(np.random.default_rng(seed), lengths, match), np.array([*range(20), 31])
    expected = profiles.emissions.copy()
    for start, stop in zip(profiles.offsets, profiles.offsets[1:], strict=False):
        for at in range(start, stop):
            others = [other for other in range(max(start, at - WINDOW), min(stop, at + WINDOW + 1)) if other != at]
            sums = ODDS[profiles.emissions[others].view(np.uint8)].sum(axis=0) + hmm_profiles.UNBIASED_NEIGHBOURS
            bias = (
                np.log(sums / (len(others) + hmm_profiles.UNBIASED_NEIGHBOURS)) * hmm_profiles.BIAS_SHARE / SCORE_UNIT
            )
            expected[at, letters] = (expected[at] - np.floor(bias + 0.5)).clip(-127, 127)[letters]
    assert np.array_equal(hmm_profiles.without_local_bias(profiles.emissions, profiles.offsets, letters), expected)


@settings(max_examples=20)
@given(SEEDS, lengths_from(1, 2, 100), st.sampled_from([-127, 127]))
def test_the_columns_of_profiles_are_summed(seed, lengths, match):
    profiles, chosen = random_hmms(np.random.default_rng(seed), lengths, match), np.arange(len(lengths))[::-2].copy()
    odds, scores = np.zeros((2, len(chosen), MAX_LETTERS))
    bounds = profiles.offsets[chosen], profiles.offsets[chosen + 1]
    forward_statistics._sum_columns(profiles.emissions, *bounds, ODDS, odds, scores)
    each = ODDS[profiles.emissions.view(np.uint8)]
    for sums, values in ((odds, each), (scores, each * profiles.emissions)):
        assert np.array_equal(sums, np.add.reduceat(values, profiles.offsets[:-1])[chosen])


def plain_rivals(emissions, first, runs, codes, factors):
    """Return the nats of the composition and of the heptads, for a target that starts with its aligned part."""
    odds, pairs, position, at = ODDS[emissions.view(np.uint8)], [], first, 0
    for operation in np.repeat(np.array(runs) & 3, np.array(runs) >> 2):
        pairs += [(position, at)] * int(operation == Alignments.MATCH)
        position, at = position + (operation != Alignments.DELETION), at + (operation != Alignments.INSERTION)
    each, composition = (odds[first:position].sum(axis=0) / (position - first))[codes[:at]] * factors[:at], 0.0
    for group in range(0, at, shared_bias.FACTORS_PER_LOG):
        composition += math.log(math.prod(each[group : group + shared_bias.FACTORS_PER_LOG]))
    shifts = [shared_bias.HEPTAD * step for step in range(-shared_bias.HEPTADS, shared_bias.HEPTADS + 1) if step]
    ending_here, total, start, rescalings = 0.0, 0.0, 1.0, 0
    for i, j in pairs:
        mean = np.mean([odds[i + shift, codes[j]] if 0 <= i + shift < len(odds) else 1 for shift in shifts])
        ending_here = (ending_here + start) * (mean * float(factors[j]))
        total += ending_here
        if total * shared_bias.RESCALING > 1:
            ending_here, total = ending_here * shared_bias.RESCALING, total * shared_bias.RESCALING
            start, rescalings = 0.0, rescalings + 1
    return [first, position, 0, at], (composition, math.log(total / at) - rescalings * math.log(shared_bias.RESCALING))


@settings(max_examples=30)
@given(SEEDS, lengths_from(1, 2, 8, 17, 150), st.sampled_from([-127, 16, 127]), st.booleans())
@example(1, [400], 127, True)
def test_shared_bias_equals_its_plain_form(seed, lengths, match, uniform):
    rng, queries = np.random.default_rng(seed), np.repeat(np.arange(len(lengths)), 2)
    profiles = random_hmms(rng, lengths, match)
    if uniform:  # The heptads' odds then overflow.
        profiles.emissions[:] = match
    rows = [slice(*profiles.offsets[query : query + 2]) for query in queries]
    targets, firsts, leads, runs = zip(*(random_hit(rng, profiles.segments.codes[0][own]) for own in rows), strict=True)
    codes, offsets = np.concatenate(targets), offsets_of(list(map(len, targets)))
    factors, starts = rng.uniform(0.1, 9, len(codes)).astype(np.float32), offsets[:-1] + leads
    boxes, rivals = zip(
        *(
            plain_rivals(profiles.emissions[own], first, path, codes[start:] & CODE_BITS, factors[start:])
            for own, first, path, start in zip(rows, firsts, runs, starts, strict=True)
        ),
        strict=True,
    )
    found = Alignments(
        queries, queries, np.array(boxes), np.concatenate(runs).astype(np.uint32), offsets_of(list(map(len, runs)))
    )
    regions = forward.Regions(codes, factors, offsets[:-1], offsets[1:], np.array(leads), *[queries] * 3, factors)
    expected = np.logaddexp(0, np.logaddexp(*(np.array(rivals) + np.log(shared_bias.PRIORS)).T))
    assert np.array_equal(shared_bias.nats_of(profiles, queries, found, regions), expected)


def plain_heptad_nats(emissions):
    reach = shared_bias.HEPTAD * shared_bias.HEPTADS
    odds = np.pad(ODDS[emissions.view(np.uint8)], ((reach, reach), (0, 0)), constant_values=1)
    shifts = [shift for shift in range(0, 2 * reach + 1, shared_bias.HEPTAD) if shift != reach]
    return np.vectorize(math.log)(np.mean([odds[shift : shift + len(emissions)] for shift in shifts], axis=0))


def plain_stretches(gains):
    """Return the best labelling, by keeping the best one that ends in each state."""
    border = biased_stretches.BORDER_NATS
    outside, inside = (0.0, []), (-math.inf, [])
    for gain in gains:
        left = max(outside, (inside[0] - border, inside[1]))
        entered = max(inside, (outside[0] - border, outside[1]))
        outside, inside = (left[0], [*left[1], False]), (entered[0] + gain, [*entered[1], True])
    return max(outside, (inside[0] - border, inside[1]))[1]


@settings(max_examples=30)
@given(SEEDS, lengths_from(1, 2, 8, 29, 200), st.sampled_from([-127, 16, 127]))
@example(1, [200, 200], 16)
def test_biased_stretches_equal_their_plain_form(seed, lengths, match):
    rng = np.random.default_rng(seed)
    profiles = random_hmms(rng, lengths, match)
    codes, emissions = profiles.segments.codes[0], profiles.emissions
    for start in rng.integers(len(codes), size=2):
        repeat = np.arange(start, min(start + 60, len(codes)))
        codes[repeat], emissions[repeat] = (
            codes[start + repeat % 7 % len(repeat)],
            emissions[start + repeat % 7 % len(repeat)],
        )
    nats = [plain_heptad_nats(own) for own in np.split(emissions, profiles.offsets[1:-1])]
    gains = np.concatenate(nats)[np.arange(len(codes)), codes] - biased_stretches.POSITION_NATS
    expected = np.concatenate([plain_stretches(own) for own in np.split(gains, profiles.offsets[1:-1])])
    assert np.array_equal(biased_stretches.biased_positions(profiles), expected)
    assert expected.any() or (seed, lengths, match) != (1, [200, 200], 16)

    profiles = replace(profiles, table=emissions[:, None])
    cuts = np.ceil(np.concatenate(nats) / SCORE_UNIT).clip(0) * expected[:, None]
    lowered = biased_stretches.discounted(profiles, expected, AMINO_ACIDS)
    assert np.array_equal(lowered.emissions, (emissions - cuts).clip(-127))


def plain_network(weights, letters):
    """One sequence at a time, in int32, which wraps as the kernel's sums do."""

    def product(inputs, pairs):
        return inputs @ pairs.transpose(0, 2, 1).reshape(-1, pairs.shape[1]).astype(np.int32)

    def rectified(sums):
        return (sums.clip(0) >> convolution.WEIGHT_BITS).clip(max=convolution.LARGEST_ACTIVATION)

    window, kinds, _ = weights.embeddings.shape
    padded = np.pad(letters, window // 2, constant_values=kinds - 1)
    sums = weights.biases[0] + sum(weights.embeddings[tap, padded[tap : tap + len(letters)]] for tap in range(window))
    for layer, biases, step in zip(weights.layers, weights.biases[1:], weights.dilations, strict=True):
        padded = np.pad(rectified(sums), ((step, step), (0, 0)))
        sums = sums + biases + product(np.hstack([padded[tap * step :][: len(letters)] for tap in range(3)]), layer)
    return product(rectified(sums), weights.head) + weights.head_biases[letters]


@settings(max_examples=25)
@given(
    SEEDS,
    lengths_from(1, 2, 3, 5, 40, convolution.TILE - 9, convolution.TILE + 1),
    st.sampled_from([32, 96]),
    st.sampled_from([300, 32767]),
)
@example(0, [2 * convolution.TILE + 3], 64, 300)
def test_the_network_equals_its_plain_form(seed, lengths, width, largest):
    rng = np.random.default_rng(seed)
    dilations, window = rng.integers(1, 13, rng.integers(1, 4)), rng.choice([1, 9])

    def random(dtype, limit, *shape):
        return rng.integers(-limit - 1, limit + 1, shape).astype(dtype)

    weights = convolution.Weights(
        random(np.int32, largest << 12, window, 22, width),
        dilations,
        random(np.int16, largest, len(dilations), 3 * width // 2, width, 2),
        random(np.int32, largest << 10, len(dilations) + 1, width),
        random(np.int16, largest, width // 2, convolution.OUTPUTS, 2),
        random(np.int32, largest << 10, 22, convolution.OUTPUTS),
    )
    sequences = [rng.integers(0, 21, length).astype(np.uint8) for length in lengths]
    expected = np.concatenate([plain_network(weights, letters) for letters in sequences])
    assert np.array_equal(convolution.run(weights, np.concatenate(sequences), offsets_of(lengths)), expected)


def plain_residue_odds(codes):
    tables = np.pad(residue_odds.load_tables() * residue_odds.UNIT, ((0, 0), (0, 12), (0, 4)))
    background, odds = AMINO_ACIDS.frequencies[:24].astype(np.float32), []
    for at, code in enumerate(codes):
        logits = tables[0, 0].copy()
        for distance in range(1, min(at, residue_odds.WINDOW_ENDS[-1]) + 1):
            window = residue_odds.NEAR + 1 + sum(distance > end for end in residue_odds.WINDOW_ENDS)
            logits += tables[distance if distance <= residue_odds.NEAR else window, codes[at - distance]]
        powers = (1 + logits / 2**residue_odds.SQUARINGS).astype(np.float32)
        for _ in range(residue_odds.SQUARINGS):
            powers *= powers
        first, second, third = (powers * background).reshape(3, 8)
        lanes = third + (first + second)
        while len(lanes) > 1:
            lanes = lanes[: len(lanes) // 2] + lanes[len(lanes) // 2 :]
        odds.append(powers[code] / lanes[0] if code < 20 else 1)
    return odds


@settings(max_examples=30)
@given(SEEDS, lengths_from(1, 2, 12, 13, 41, 81, 82, 130), st.sampled_from([1, 2, 32]))
def test_residue_odds_equal_their_plain_form(seed, lengths, letter_count):
    rng = np.random.default_rng(seed)
    sequences = [rng.choice(rng.permutation(32)[:letter_count], length).astype(np.uint8) for length in lengths]
    segments = Segments((np.concatenate(sequences) | np.uint8(MASK_BIT),), offsets_of(lengths))
    expected = [value for codes in sequences for value in plain_residue_odds(codes)]
    assert residue_odds.odds_of(segments, AMINO_ACIDS.frequencies).tolist() == expected
    assert min(expected) > 1e-4


WORDS = st.sampled_from(["*", "0.00000", "-0.00000", "12.34567", "7", "7.", ".5"]) | st.text(
    "0123456789.-*e", min_size=1, max_size=18
)


@settings(max_examples=200)
@given(st.lists(st.lists(WORDS, max_size=4), min_size=1, max_size=3), st.integers(1, 3), st.sampled_from([" ", "\t  "]))
def test_costs_are_parsed_as_python_does(lines, width, space):
    def is_cost(word):
        return word == "*" or (
            re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", word) and float(word) >= 0 and sum(map(str.isdigit, word)) <= 15
        )

    good = list(itertools.takewhile(lambda words: len(words) >= width and all(map(is_cost, words[:width])), lines))
    text, costs = "".join(space.join(words) + "\n" for words in lines), np.empty((len(lines), width))
    assert hmmer._parse_costs(np.frombuffer(text.encode(), np.uint8), width, costs) == len(good)
    assert costs[: len(good)].tolist() == [[float(word.replace("*", "99")) for word in words[:width]] for words in good]
