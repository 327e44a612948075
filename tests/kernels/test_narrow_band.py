"""The banded kernel against Gotoh's recurrences, cell by cell."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.plugin import CODE_BITS, Alignments, Pairs
from kinseek_backends.reference import ReferenceBackend
from kinseek_plugins.aligners.narrow_band import EDGE, HIGHEST_STEP, WIDTH, align_in_band
from synthetic import WORKERS, make_case, segments_of

LOWEST = -(10**9)


def plain_best(profile, target, first, gaps):
    """The best score in the band, and the first cell that has it, as stops in the query and the target."""
    best, cells, insertions = (0, 0, 0), {}, {}
    for i, row in enumerate(profile):
        above, cells, deletion = cells, {}, LOWEST
        inserted, insertions = insertions, {}
        for j in range(max(0, i + first), min(len(target), i + first + WIDTH)):
            insertions[j] = max(above.get(j, LOWEST) - gaps.open, inserted.get(j, LOWEST) - gaps.extend)
            deletion = max(cells.get(j - 1, LOWEST) - gaps.open, deletion - gaps.extend)
            cells[j] = max(0, above.get(j - 1, 0) + row[target[j]], insertions[j], deletion)
            if cells[j] > best[0]:
                best = (cells[j], i + 1, j + 1)
    return best


def follow(found, number, profile, target, gaps):
    """The score of an alignment's path, where it stops, and the diagonals that it visits."""
    (i, _, j, _), score, diagonals = found.boxes[number].tolist(), 0, []
    for run in found.runs[found.run_offsets[number] : found.run_offsets[number + 1]].tolist():
        length, operation = run >> 2, run & 3
        if operation == Alignments.MATCH:
            score += sum(profile[i + step][target[j + step]] for step in range(length))
        else:
            score -= gaps.open + (length - 1) * gaps.extend
        i, j = i + length * (operation != Alignments.DELETION), j + length * (operation != Alignments.INSERTION)
        diagonals.append(j - i)
    return (score, i, j), diagonals


@settings(max_examples=80)
@given(
    st.builds(
        make_case,
        seed=st.integers(0, 2**32),
        query_lengths=st.lists(st.sampled_from([1, 2, 31, 32, 33, 90, 127, 128, 129, 300]), min_size=1, max_size=2),
        target_lengths=st.lists(st.sampled_from([1, 7, 128, 200]), max_size=1),
        letters=st.sampled_from([2, 5, 21, 32]),
        match=st.sampled_from([3, 5, 11, HIGHEST_STEP, HIGHEST_STEP + 1]),
        mismatch=st.sampled_from([-2, -4, -17, -127]),
        gaps=st.sampled_from([(11, 1), (1, 1), (5, 2), (3, 3), (127, 1), (127, 127)]),
    )
)
def test_what_the_band_settles_is_its_optimum(case):
    pairs = case.all_pairs()
    firsts = case.rng.choice([-400, -WIDTH, 1 - WIDTH, EDGE - WIDTH, -64, -64, -64, -EDGE, 0, 100, 400], len(pairs))
    min_scores = case.rng.choice([1, 1, 30, 300], len(pairs))
    found, unsure = align_in_band(case.profiles, case.targets, pairs, firsts, case.gaps, min_scores)
    profiles = np.split(case.profiles.scores[:, 0], case.profiles.offsets[1:-1])
    targets = np.split(case.targets.codes[0] & CODE_BITS, case.targets.offsets[1:-1])
    assert not set(unsure.tolist()) & set(found.pairs.tolist())
    for pair in np.delete(np.arange(len(pairs)), unsure):
        profile, target = profiles[pairs.queries[pair]].tolist(), targets[pairs.targets[pair]].tolist()
        best = plain_best(profile, target, int(firsts[pair]), case.gaps)
        assert (pair in found.pairs) == (best[0] >= min_scores[pair])
        for number in np.flatnonzero(found.pairs == pair):
            end, diagonals = follow(found, number, profile, target, case.gaps)
            assert best == end == (found.scores[number], *found.boxes[number, 1::2])
            assert firsts[pair] + EDGE <= min(diagonals) and max(diagonals) < firsts[pair] + WIDTH - EDGE


def test_relatives_with_short_gaps_are_settled_as_in_the_full_matrix():
    case = make_case(1, [3000], [])
    query = case.profiles.segments.codes[0][:, None]
    case.targets = segments_of(
        [query, np.delete(query, np.s_[900:940], 0), np.insert(query, [2000] * 40, 0, 0), query[62:], query[:1]]
    )
    pairs, min_scores = Pairs(np.zeros(5, np.int64), np.arange(5), np.zeros(5, np.int64)), np.full(5, 50)
    found, unsure = align_in_band(case.profiles, case.targets, pairs, np.full(5, -64), case.gaps, min_scores)
    assert (found.pairs.tolist(), unsure.tolist()) == ([0, 1, 2], [3])
    kernels = ReferenceBackend().load(case.targets, case.tracks, WORKERS)
    expected = kernels.align(case.profiles, pairs.take(np.arange(3)), case.gaps, min_scores[:3])
    for name in ("scores", "boxes", "runs"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
