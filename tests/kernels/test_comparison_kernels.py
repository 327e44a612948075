"""The small kernels that compare, count and rescore letters, against their definitions."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.engine.translation import short_segments
from kinseek.plugin import CODE_BITS, MASK_BIT, MAX_LETTERS, Alignments, GapCosts, Pairs
from kinseek.scoring import composition
from kinseek.scoring.corrected_scores import corrected_scores
from kinseek.workflows.clustering.subsequences import common_subsequence_lengths
from kinseek_alphabets.protein import AMINO_ACIDS
from kinseek_plugins.dna import chaining
from synthetic import segments_of

SEEDS = st.integers(0, 1 << 30)


def plain_subsequence_length(first, second):
    row = [0] * (len(second) + 1)
    for a in first:
        above, row = row, [0]
        for j, b in enumerate(second):
            row.append(above[j] + 1 if a == b else max(above[j + 1], row[j]))
    return row[-1]


@settings(max_examples=30)
@given(
    SEEDS, st.lists(st.sampled_from([1, 2, 63, 64, 65, 128, 150]), min_size=1, max_size=3), st.sampled_from([1, 4, 32])
)
def test_common_subsequences(seed, lengths, letters):
    rng = np.random.default_rng(seed)
    codes = [rng.integers(letters, size=length) for length in lengths]
    segments = segments_of([(each | MASK_BIT * (rng.random(len(each)) < 0.1))[:, None] for each in codes])
    pairs = Pairs.all(len(codes), len(codes))
    expected = [plain_subsequence_length(codes[a], codes[b]) for a, b in zip(pairs.queries, pairs.targets, strict=True)]
    assert common_subsequence_lengths(segments, pairs.queries, pairs.targets).tolist() == expected


def plain_link_cost(before, box, query, target, costs):
    """None if one match cannot follow the other."""
    in_query, in_target = box[0] - before[1], box[2] - before[3]
    shift, between = abs(in_query - in_target), min(in_query, in_target)
    if not (before < box).all() or shift > chaining.LONGEST_GAP or in_target < -chaining.LONGEST_GAP:
        return None
    stretches = query[before[1] : box[0]], target[before[3] : box[2]]
    unknown = min(between, max((each == costs.wildcard).sum() for each in stretches)) if between > 0 else 0
    gap = costs.gap_open + (shift - 1) * costs.gap_extend if shift else 0
    return None if between - unknown > costs.most_unmatched else gap + unknown + (abs(between) - unknown) * costs.match


@settings(max_examples=60)
@given(SEEDS, st.lists(st.integers(1, 25), min_size=1, max_size=3), st.sampled_from([0, 0.7]))
def test_chains(seed, counts, unknown_share):
    rng, costs = np.random.default_rng(seed), chaining.Costs(7, 2, 2, 60, 4)
    query, target = (np.where(rng.random(900) < unknown_share, 4, 0).astype(np.uint8) for _ in range(2))
    owners = np.repeat(np.arange(len(counts)), counts)
    starts, lengths = rng.integers(20, 700, len(owners)), rng.integers(1, 120, len(owners))
    shifted = starts + rng.choice([0, 0, -9, 1, 40], len(owners))
    boxes = np.column_stack([starts, starts + lengths, shifted, shifted + lengths])
    boxes = boxes[np.lexsort((boxes[:, 3], owners))]
    scores = 2 * (boxes[:, 1] - boxes[:, 0])
    sides = tuple(
        chaining.Sequences(codes, np.zeros(len(counts), np.int64), np.full(len(counts), 900))
        for codes in (query, target)
    )
    expected = []
    for match, box in enumerate(boxes):
        links = [
            (other, plain_link_cost(boxes[other], box, query, target, costs))
            for other in np.flatnonzero(owners[:match] == owners[match])
        ]
        expected.append(
            scores[match] + max([0] + [expected[other] - cost for other, cost in links if cost is not None])
        )
    assert chaining.chain(owners, boxes, scores, sides, costs).totals.tolist() == expected


LENGTHS = st.sampled_from([1, 2, 20, 41, 130])


def masked_codes(length, rng):
    letters = rng.integers(len(AMINO_ACIDS.letters), size=length)
    return (letters | MASK_BIT * (rng.random(length) < 0.1)).astype(np.uint8)


def best_prefix(scores, drop):
    """The best score and its length, among the prefixes that never fall more than `drop` below an earlier one."""
    sums = np.cumsum([0, *scores])
    sums = sums[: np.append(np.flatnonzero(sums < np.maximum.accumulate(sums) - drop), len(sums))[0]]
    return sums.max(), sums.argmax()


@settings(max_examples=40)
@given(SEEDS, LENGTHS, LENGTHS)
def test_ungapped_scores(seed, query_length, target_length):
    rng = np.random.default_rng(seed)
    query = masked_codes(query_length, rng)
    target = np.where(
        rng.random(target_length) < 0.6, np.resize(query, target_length), masked_codes(target_length, rng)
    )
    cells, best = AMINO_ACIDS.scores[np.ix_(query & CODE_BITS, target & CODE_BITS)].astype(int), np.empty(1, np.int64)
    pieces = query, np.array([0, query_length]), np.array([0])
    short_segments._best_ungapped(pieces, target, np.array([0, target_length]), AMINO_ACIDS.scores, best)
    sums = [np.cumsum([0, *cells.diagonal(offset)]) for offset in range(1 - query_length, target_length)]
    assert best[0] == max((each - np.minimum.accumulate(each)).max() for each in sums)

    j = rng.integers(target_length)
    i, row = j % query_length, np.empty((1, 6), np.int64)
    sides = (chaining.Sequences(codes, np.array([0]), np.array([len(codes)])) for codes in (query, target))
    reached = np.full((chaining._DIAGONAL_SLOTS, 3), -1)
    chaining._extend_ungapped(np.array([0, 1]), np.array([i, j]), *sides, AMINO_ACIDS.scores, 9, reached, row)
    diagonal, place = cells.diagonal(j - i), min(i, j)
    (behind, back), (ahead, forth) = best_prefix(diagonal[:place][::-1], 9), best_prefix(diagonal[place:], 9)
    assert row[0].tolist() == [0, behind + ahead, i - back, i + forth, j - back, j + forth]


@settings(max_examples=40)
@given(SEEDS, LENGTHS)
def test_counts_of_letters(seed, length):
    rng = np.random.default_rng(seed)
    codes, spans = masked_codes(length, rng), np.sort(rng.integers(length + 1, size=(4, 2)))
    counts = composition.letter_counts(segments_of([codes[:, None]]), np.zeros(4, np.int64), spans)
    flanked = [codes[max(0, start - composition.FLANK) : stop + composition.FLANK] for start, stop in spans]
    assert counts.tolist() == [np.bincount(each & CODE_BITS, minlength=MAX_LETTERS).tolist() for each in flanked]


@settings(max_examples=40)
@given(SEEDS, LENGTHS)
def test_scores_with_mmseqs_correction(seed, length):
    rng, matrix = np.random.default_rng(seed), AMINO_ACIDS.scores.astype(int)
    query, target, head = masked_codes(length + 4, rng), masked_codes(length + 3, rng), length // 2 + 1
    operations = [
        (head, Alignments.MATCH),
        (3, Alignments.INSERTION),
        (2, Alignments.DELETION),
        (length + 1 - head, Alignments.MATCH),
    ]
    runs = np.array([size << 2 | operation for size, operation in operations], np.uint32)
    zero, box = np.zeros(1, np.int64), np.array([[0, len(query), 0, len(target)]])
    found = Alignments(pairs=zero, scores=zero, boxes=box, runs=runs, run_offsets=np.array([0, 4]))
    letters, expected = query & CODE_BITS, -(11 + 2) - (11 + 1)
    for i, j in zip(np.r_[:head, head + 3 : len(query)], np.r_[:head, head + 2 : len(target)], strict=True):
        row, window = matrix[letters[i]], letters[max(0, i - 20) : i + 20]
        bias = row @ AMINO_ACIDS.frequencies - (row[window].sum() - row[letters[i]]) / len(window)
        expected += row[target[j] & CODE_BITS] + np.floor(bias + 0.5)
    queries = segments_of([query[:, None]])
    assert corrected_scores(found, queries, zero, target, zero, AMINO_ACIDS, GapCosts(11, 1)) == [expected]
