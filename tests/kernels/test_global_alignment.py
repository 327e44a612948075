import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kinseek.engine.refining.global_alignment import align_globally
from kinseek.plugin import MASK_BIT, GapCosts


def reference(cells, gaps):
    """Try every length of every gap. Return the score and the columns."""
    height, width = cells.shape
    best = {(0, 0): (0, "")}
    for i in range(height + 1):
        for j in range(i == 0, width + 1):
            steps = [(1, 1, cells[i - 1, j - 1], "M")] if i and j else []
            steps += [(n, 0, -gaps.open - (n - 1) * gaps.extend, "I" * n) for n in range(1, i + 1)]
            steps += [(0, n, -gaps.open - (n - 1) * gaps.extend, "D" * n) for n in range(1, j + 1)]
            paths = ((best[i - a, j - b][0] + gain, best[i - a, j - b][1] + text) for a, b, gain, text in steps)
            best[i, j] = max(paths, key=lambda path: path[0])
    return best[height, width]


@given(
    seed=st.integers(0, 1 << 30),
    height=st.integers(1, 14),
    width=st.integers(1, 14),
    tracks=st.integers(1, 3),
    most=st.sampled_from([1, 4, 42]),
    costs=st.tuples(st.sampled_from([1, 2, 11, 127]), st.sampled_from([1, 2, 127])),
)
def test_it_agrees_with_the_reference(seed, height, width, tracks, most, costs):
    rng, gaps = np.random.default_rng(seed), GapCosts(max(costs), min(costs))
    scores = rng.integers(-most, most + 1, (height, tracks, 32)).astype(np.int8)
    target = rng.integers(0, 32, (tracks, width)).astype(np.uint8)
    cells = sum(scores[:, track, target[track]].astype(int) for track in range(tracks))
    found = align_globally(scores, target | np.uint8(MASK_BIT * (seed & 1)), gaps)
    columns = "".join("MID"[run & 3] * (run >> 2) for run in found.runs.tolist())
    assert (found.scores[0], columns) == reference(cells, gaps)
