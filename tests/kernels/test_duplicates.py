"""The kernel that cuts a separate match off the end of an alignment, against plain code."""

from itertools import groupby

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kinseek.plugin import MAX_LETTERS, Alignments, GapCosts, Pairs, Profiles, Segments, offsets_of
from kinseek_plugins.dna.xdrop.duplicates import Scoring, separate_ends

GAPS, DROP = GapCosts(3, 1), 7


def runs_of(columns):
    return [len(list(same)) << 2 | kind for kind, same in groupby(columns)]


def plain_end(columns, box, direction, scores, target):
    """Return the score, box and runs of the best part before the score falls to 0 or by DROP, or None."""
    (i, j), total, best, columns = np.array(box)[[0, 2] if direction > 0 else [1, 3]], 0, None, columns[::direction]
    for count, kind in enumerate(columns, 1):
        if kind:
            total -= GAPS.extend if columns[count - 2] == kind else GAPS.open
        else:
            total += scores[i - (direction < 0), target[j - (direction < 0)]]
        i, j = i + direction * (kind != 2), j + direction * (kind != 1)
        if total <= max(0, best[0] - DROP if best else 0):
            break
        if not best or total > best[0]:
            ends = [box[0], i, box[2], j] if direction > 0 else [i, box[1], j, box[3]]
            best = total, ends, runs_of(columns[:count][::direction])
    return best


@given(
    st.lists(st.lists(st.sampled_from([0, 0, 0, 1, 2]), max_size=30), min_size=1, max_size=4),
    st.integers(0, 2**32),
    st.sampled_from([1, -1]),
)
def test_separate_ends_equal_their_plain_form(middles, seed, direction):
    rng, paths = np.random.default_rng(seed), [[0, *middle, 0] if middle else [0] for middle in middles]
    scores, target = rng.integers(-3, 6, (40, MAX_LETTERS)), rng.integers(MAX_LETTERS, size=40, dtype=np.uint8)
    boxes = [[2, 2 + len(path) - path.count(2), 0, len(path) - path.count(1)] for path in paths]
    runs, numbers = list(map(runs_of, paths)), np.arange(len(paths))
    found = Alignments(
        numbers, numbers, np.array(boxes), np.concatenate(runs).astype(np.uint32), offsets_of(list(map(len, runs)))
    )
    whole = Segments((target,), offsets_of([40]))
    profiles, pairs = Profiles(scores.astype(np.int8)[:, None], whole), Pairs(*np.zeros((3, len(paths)), np.int64))
    ends = separate_ends(found, direction, Scoring(profiles, whole, pairs, GAPS, DROP))
    actual = {
        pair: (ends.scores[row], ends.boxes[row].tolist(), ends.take(np.array([row])).runs.tolist())
        for row, pair in enumerate(ends.pairs)
        if ends.scores[row]
    }
    assert [actual.get(number) for number in numbers] == [
        plain_end(*each, direction, scores, target) for each in zip(paths, boxes, strict=True)
    ]
