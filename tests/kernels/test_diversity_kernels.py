"""The diversity filter against a plain reference, which follows docs/profiles.md."""

import re
from fractions import Fraction
from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.profiles import diversity
from kinseek.profiles.diversity import GAP, RowFilter
from kinseek_alphabets.protein import AMINO_ACIDS

SCORES = diversity.query_scores(AMINO_ACIDS)


@st.composite
def alignments(draw):
    """Each row descends from an earlier one, and may be a fragment, have gaps, or hold any letter."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    width, letters = draw(st.sampled_from([1, 2, 63, 64, 65, 127, 128, 129, 300])), draw(st.sampled_from([20, 32]))
    whole = [rng.integers(0, letters, width)]
    for _ in range(draw(st.sampled_from([0, 1, 5, 30]))):
        changed = rng.random(width) < rng.choice([0, 0.05, 0.1, 0.3, 0.7])
        whole.append(np.where(changed, rng.integers(0, letters, width), whole[rng.integers(len(whole))]))
    rows = np.array(whole, np.uint8)
    for row in rows[draw(st.integers(0, 1)) :]:
        start, stop = sorted(rng.integers(width + 1, size=2)) if rng.random() < 0.4 else (0, width)
        row[:start] = row[stop:] = row[rng.random(width) < rng.choice([0, 0.1, 0.4])] = GAP
    return rows


def columns_of(row):
    return np.flatnonzero(row < 20)


def too_like(row, other, limit):
    both = (row < 20) & (other < 20)
    return int((row == other)[both].sum()) > limit * int(both.sum())


def score(row, query):
    filled = columns_of(row)
    kinds = "".join("R" if a < 20 else "-" if a == GAP and b < 20 else "" for a, b in zip(row, query, strict=True))
    gaps = sum(5 + len(gap) for gap in re.findall("-+", kinds.strip("-")))
    return sum(SCORES[query[at], row[at]] for at in filled if query[at] != GAP) - gaps


def diverse(rows, members, passing, options):
    highest, diff, width = Fraction(str(options.max_seq_id)), options.diff, rows.shape[1]
    in_passes = 0 < diff <= len(members)
    limits, level = [None] * width, min(Fraction(1, 5), highest) if in_passes else highest
    kept, rising, steps, missing = [0], range(width), 1, diff
    while True:
        for column in rising:
            limits[column] = level
        for n in sorted(passing, key=lambda n: -len(columns_of(rows[n]))):
            own = max(limits[columns_of(rows[n])[0] : columns_of(rows[n])[-1] + 1])
            if n not in kept and not any(too_like(rows[n], rows[other], own) for other in kept):
                kept.append(n)
        spans = [filled[[0, -1]] for n in kept if len(filled := columns_of(rows[n]))]
        depths = [sum(first <= column <= last for first, last in spans) for column in range(width)]
        nearby = [max(depths[max(0, column - 25) : column + 26]) for column in range(width)]
        rising = [column for column in range(width) if nearby[column] < diff]
        if level == highest or not rising:
            return kept
        gained, missing = missing - (diff - min(nearby)), diff - min(nearby)
        steps = max(1, min(5, steps * missing // (2 * (gained + 1))))
        level = min(highest, level + Fraction(steps, 100))


def reference(rows, options):
    if len(rows) < options.filter_min_enable:
        return list(range(len(rows)))
    edges, others = list(map(Fraction, options.qid.split(","))), range(1, len(rows))
    counts = [len(columns_of(row)) for row in rows]
    identities = [Fraction(int(((row == rows[0]) & (row < 20)).sum()), max(1, count)) for row, count in zip(rows, counts, strict=True)]  # fmt: skip
    passes = {
        n
        for n in others
        if counts[n] >= max(1, Fraction(str(options.cov)) * rows.shape[1])
        and score(rows[n], rows[0]) >= options.qsc * counts[n]
        and (len(edges) > 1 or identities[n] >= edges[0])
    }
    bins = [[n for n in others if low < identities[n] <= high] for low, high in pairwise(edges)] or [list(others)]
    kept = {0}
    for members in bins:
        is_small = len(members) + 1 < options.filter_min_enable
        kept.update(members if is_small else diverse(rows, members, [n for n in members if n in passes], options))
    return sorted(kept)


@settings(max_examples=300)
@given(
    alignments(),
    st.builds(
        RowFilter,
        max_seq_id=st.sampled_from([0.0, 0.1, 0.5, 0.9, 0.95, 1.0]),
        qid=st.sampled_from(["0", "0", "0.5", "1", "0,0.4,0.8,1", "0.3,0.9"]),
        qsc=st.sampled_from([-np.inf, -np.inf, 0.0, 1.5]),
        cov=st.sampled_from([0.0, 0.0, 0.5, 1.0]),
        diff=st.sampled_from([0, 1, 3, 5, 12, 100]),
        filter_min_enable=st.sampled_from([0, 0, 6, 7]),
    ),
)
def test_the_filter(rows, options):
    assert options.kept(rows, AMINO_ACIDS).tolist() == reference(rows, options)


@settings(max_examples=60)
@given(alignments(), st.integers(1, 4), st.sampled_from([0.5, 0.95]))
def test_thinning_within_groups(rows, count, limit):
    groups, kept = np.arange(len(rows)) * 7 % count, []
    for n in sorted(range(len(rows)), key=lambda n: -len(columns_of(rows[n]))):
        if not any(groups[n] == groups[k] and too_like(rows[n], rows[k], Fraction(str(limit))) for k in kept):
            kept.append(n)
    assert diversity.unlike_within_groups(rows, groups, limit, AMINO_ACIDS).tolist() == sorted(kept)
