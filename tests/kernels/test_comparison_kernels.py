"""Chains of matches and common subsequences, against their definitions."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.clustering.subsequences import common_subsequence_lengths
from kinseek.plugin import MASK_BIT, Pairs
from kinseek_plugins import chaining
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
