"""The small kernels between the stages of a search, each against plain Python."""

import itertools
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinseek import PluginError
from kinseek.engine import contracts, early_stopping, selection
from kinseek.engine.hits.hit_side import HitSide, distinct_indices
from kinseek.engine.translation import read_through
from kinseek.plugin import Alignments, Origins, Pairs, Seeds, Segments, offsets_of, ragged
from kinseek.scoring import grid_calibration
from kinseek_plugins.aligners import anchored, rests
from synthetic import make_case

SEEDS = st.integers(0, 2**32)
PLUGIN = SimpleNamespace(kind="plugin", name="mine")


def integers(values):
    return np.array(values, np.int64)


@given(st.lists(st.integers(-2, 2)))
def test_places_in_groups(groups):
    expected = [place for _, run in itertools.groupby(groups) for place, _ in enumerate(run)]
    assert ragged.places_in_groups(integers(groups)).tolist() == expected


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 3))), st.sampled_from([(), (1,), (2, 3)]))
def test_ranges(ranges, row_shape):
    starts, counts = integers(ranges).reshape(-1, 2).T
    rows = [start + step for start, count in ranges for step in range(count)]
    assert ragged.concatenate_ranges(starts, counts).tolist() == rows
    values = np.arange(24 * math.prod(row_shape), dtype=np.int16).reshape(24, *row_shape)[::2]
    offsets, taken = ragged.take_ranges(starts, starts + counts, values)
    assert np.diff(offsets).tolist() == counts.tolist()
    np.testing.assert_array_equal(taken, values[rows], strict=True)


@given(st.lists(st.integers(0, 9)), st.sampled_from([10, 1000]))
def test_distinct_indices(indices, count):
    distinct, places = distinct_indices(integers(indices), count)
    assert distinct.tolist() == sorted(set(indices)) and distinct[places].tolist() == indices


def aligned_places(prefilter_scores, hits, max_accept, max_rejected):
    """Return how many of one query's candidates are aligned. `hits` has the scores of each one's hits."""
    done = early_stopping.FIRST_ROUND
    while done < len(hits):
        failures = [len(list(run)) for passes, run in itertools.groupby(hits[:done], bool) if not passes]
        if max_rejected and max(failures, default=0) >= max_rejected:
            break
        scores = sorted((score for each in hits[:done] for score in each), reverse=True)
        gains = [score - own for own, each in zip(prefilter_scores, hits[:done], strict=False) for score in each]
        upcoming = prefilter_scores[done]
        hoped = upcoming + min(max([0, *gains]), early_stopping.LARGEST_GAIN * upcoming)
        if max_accept and upcoming and len(scores) >= max_accept and hoped <= scores[max_accept - 1]:
            break
        done *= 2
    return min(done, len(hits))


@given(SEEDS, st.sampled_from([None, 1, 25, 70]), st.sampled_from([None, 1, 4, 32, 33]))
def test_rounds_of_alignment_stop_where_a_query_has_enough(seed, max_accept, max_rejected):
    rng = np.random.default_rng(seed)
    counts = rng.choice([0, 1, 31, 32, 33, 64, 65, 200], 6)
    scores = np.concatenate([np.sort(rng.integers(rng.choice([1, 5, 60]), size=count))[::-1] for count in counts])
    pairs, share = Pairs(np.arange(6).repeat(counts), np.arange(counts.sum()), scores), rng.choice([0, 0.5, 0.95, 1])
    hits = [(score + rng.integers(-3, 6, rng.integers(1, 3))).tolist() * int(rng.random() < share) for score in scores]
    rounds, aligned = early_stopping.AlignmentRounds(pairs, max_accept, max_rejected), []
    while chosen := rounds.next_pairs().tolist():
        aligned += chosen
        rounds.add(*integers([(pair, score) for pair in chosen for score in hits[pair]]).reshape(-1, 2).T)
    expected = []
    for start, stop in itertools.pairwise(offsets_of(counts).tolist()):
        expected += range(start, start + aligned_places(scores[start:stop], hits[start:stop], max_accept, max_rejected))
    assert sorted(aligned) == expected


@given(st.lists(st.lists(st.tuples(st.integers(0, 90), st.integers(0, 90)), max_size=3), min_size=1))
def test_a_band_is_centred_on_seeds_that_fit(seeds):
    positions = integers([seed for own in seeds for seed in own]).reshape(-1, 2)
    firsts = anchored.band_starts(Seeds(offsets_of(list(map(len, seeds))), positions))
    for first, own in zip(firsts.tolist(), seeds, strict=True):
        diagonals = [j - i for i, j in own]
        fits = own and max(diagonals) - min(diagonals) < anchored.WIDTH - 2 * anchored.MARGIN
        assert first == ((min(diagonals) + max(diagonals) + 1 - anchored.WIDTH) // 2 if fits else anchored.NO_BAND)


def best_of_all_pairs(case):
    pairs = case.all_pairs()
    return pairs, case.both("align", pairs, case.gaps, np.ones(len(pairs), np.int64))[1]


@given(SEEDS, st.integers(1, 2), st.sampled_from([(0, 1), (1, 0), (1, 1)]), st.sampled_from([1, 5]))
def test_rests_are_those_that_could_hold_a_match(seed, tracks, sides, shortest):
    case = make_case(seed, [1, 12, 30], [1, 9, 40], tracks)
    pairs, found = best_of_all_pairs(case)
    lengths = np.column_stack([case.profiles.lengths[pairs.queries], case.targets.lengths[pairs.targets]])[found.pairs]
    limits, wanted = np.insert(lengths, [0, 1], 0, axis=1), case.rng.integers(1, 40, len(pairs))
    steps, expected = case.profiles.scores.max(axis=2).sum(axis=1).clip(0), []
    for is_after in (0, 1):
        for pair, box, limit in zip(found.pairs, found.boxes, limits, strict=True):
            side, rest = 2 * (limit[3] >= limit[1] if all(sides) else sides[1]), limit.tolist()
            rest[side + 1 - is_after] = box[side + is_after]
            by_query = steps[case.profiles.offsets[pairs.queries[pair]] :][rest[0] : rest[1]].sum()
            by_target = (rest[3] - rest[2]) * tracks * int(case.profiles.scores.max())
            if rest[side + 1] - rest[side] >= shortest and min(by_query, by_target) >= wanted[pair]:
                expected.append((pair, rest))
    repeats = rests.Repeats(*map(bool, sides), 1, shortest)
    owners, boxes = rests.rests_beside(found, limits, case.profiles, pairs, wanted, case.targets, repeats)
    assert list(zip(owners.tolist(), boxes.tolist(), strict=True)) == expected


def is_refused(check, *arguments):
    try:
        check(PLUGIN, *arguments)
    except PluginError:
        return True
    return False


@given(SEEDS, st.sampled_from(["pairs", "boxes", "runs", "run_offsets"]), st.sampled_from([0, 1, -1, 4, 100]))
def test_alignments_are_refused_if_they_leave_their_boxes_or_sequences(seed, name, change):
    case = make_case(seed, [1, 12], [1, 20])
    pairs, found = best_of_all_pairs(case)
    values = getattr(found, name).astype(np.int64)
    values.flat[case.rng.integers(values.size)] += change
    found = replace(found, **{name: values.astype(getattr(found, name).dtype)})

    def is_valid(pair, box, start, stop):
        if not (0 <= pair < len(pairs) and 0 <= start <= stop <= len(found.runs)):
            return False
        runs = found.runs[start:stop].tolist()
        spans = [sum(run >> 2 for run in runs if run & 3 != gap) for gap in (Alignments.DELETION, Alignments.INSERTION)]
        lengths = case.profiles.lengths[pairs.queries[pair]], case.targets.lengths[pairs.targets[pair]]
        return all(0 <= a < b <= n and b - a == span for (a, b), n, span in zip(box, lengths, spans, strict=True))

    rows = map(is_valid, found.pairs, found.boxes.reshape(-1, 2, 2), found.run_offsets, found.run_offsets[1:])
    expected = all(rows) and sorted(found.pairs) == found.pairs.tolist()
    assert is_refused(contracts.check_alignments, found, pairs, case.profiles, case.targets) != expected


@given(SEEDS, st.integers(0, 3), st.sampled_from([0, 1, -1, 3, 100]))
def test_pairs_are_refused_if_they_or_their_seeds_are_out_of_range(seed, damaged, change):
    case = make_case(seed, [1, 3], [1, 4])
    whole = case.all_pairs()
    offsets = offsets_of(case.rng.integers(1, 3, len(whole)))
    arrays = queries, targets, _, positions = whole.queries, whole.targets, offsets, np.zeros((offsets[-1], 2), int)
    arrays[damaged].flat[case.rng.integers(arrays[damaged].size)] += change
    expected = (
        sorted(queries) == queries.tolist()
        and sorted(offsets) == offsets.tolist()
        and (offsets[0], offsets[-1]) == (0, len(positions))
        and set(queries) <= set(range(len(case.profiles)))
        and set(targets) <= set(range(len(case.targets)))
        and all(
            0 <= i < case.profiles.lengths[query] and 0 <= j < case.targets.lengths[target]
            for query, target, start, stop in zip(queries, targets, offsets, offsets[1:], strict=False)
            for i, j in positions[start:stop]
        )
    )
    pairs = replace(whole, seeds=Seeds(offsets, positions))
    assert is_refused(contracts.checked_pairs, pairs, case.profiles, case.targets) != expected


LENGTHS = st.sampled_from([1, 6, 7, 8, 16, 17, 256, 257, 640, 641, 10**7]) | st.integers(1, 2000)


@given(SEEDS, st.lists(st.tuples(LENGTHS, LENGTHS), min_size=1), st.sampled_from([1.0, 1.2]))
def test_chance_scores_are_interpolated_in_the_logarithms_of_the_lengths(seed, lengths, rate):
    points, lengths = np.log(grid_calibration.GRID), [*lengths, lengths[-1]]
    grid = grid_calibration.Grid(*np.random.default_rng(seed).uniform(2, 30, (2, 6, 6)), 3.5, rate, 1.1)
    locations, spreads = np.empty((2, len(lengths)))
    grid_calibration._interpolate(grid, tuple(integers(lengths).T.copy()), locations, spreads)
    for location, spread, logarithms in zip(locations, spreads, np.log(lengths), strict=True):
        inside = [
            np.interp(logarithms[0], points, [np.interp(logarithms[1], points, row) for row in table])
            for table in (grid.locations, grid.spreads)
        ]
        beyond = (logarithms - points[-1]).clip(0).mean() / (points[-1] - points[-2])
        steps = beyond if rate == 1 else rate * (rate**beyond - 1) / (rate - 1)
        assert location == pytest.approx(inside[0] + 3.5 * steps, rel=1e-12)
        assert spread == pytest.approx(inside[1] * 1.1 ** min(beyond, 1) * rate ** (beyond / 2), rel=1e-12)


def random_side(rng, count, is_translated):
    """Return one side of some hits, and for each the residues in its segment and the codons beyond, at both ends."""
    inside, aligned = rng.choice([0, 3, 4, 30, 31, 500], (count, 2)), rng.integers(1, 9, count)
    outside, steps = rng.choice([0, 3, 4, 70, 5000], (count, 2)) * is_translated, rng.choice([-3, 3], count)
    lengths, spare = inside.sum(axis=1) + aligned, rng.integers(3, size=(2, count))
    bases = 3 * (lengths + outside.sum(axis=1)) + spare.sum(axis=0)
    skipped = 3 * outside[:, 0] + spare[0]
    origins = Origins(np.arange(count), np.where(steps > 0, skipped, bases - 1 - skipped), steps.astype(np.int8))
    segments = Segments((), offsets_of(lengths), origins if is_translated else None)
    bounds = np.column_stack([inside[:, 0], inside[:, 0] + aligned])
    return HitSide(SimpleNamespace(offsets=offsets_of(bases)), segments, np.arange(count), bounds), inside, outside


class Hits(SimpleNamespace):
    def __len__(self):
        return len(self.query.indices)


@given(SEEDS, st.sampled_from([(1, 0), (0, 1), (1, 1)]))
def test_open_ends(seed, translated):
    rng = np.random.default_rng(seed)
    sides, inside, outside = zip(*(random_side(rng, 30, each) for each in translated), strict=True)
    inside, outside = np.array(inside), np.array(outside) * (np.array(inside) <= read_through.NEAR)
    rest, grain = (inside + outside)[::-1] - inside, read_through.WINDOW_GRAIN
    wanted = np.ceil((read_through.SLACK * rest + read_through.NEAR) / grain) * grain
    expected = np.minimum(wanted, outside).clip(None, read_through.LONGEST_REACH)
    expected *= np.minimum(rest, outside) > read_through.FEWEST_RESIDUES
    rows, reaches = read_through.open_ends(Hits(query=sides[0], target=sides[1]))
    np.testing.assert_array_equal(rows, np.flatnonzero(expected.any(axis=(0, 2))))
    np.testing.assert_array_equal(reaches, expected[:, rows])


RANGES = st.tuples(st.integers(0, 5), st.integers(1, 3)).map(lambda pair: (pair[0], sum(pair)))
BOXES = st.lists(st.tuples(st.integers(0, 2), RANGES, RANGES), max_size=12)


def as_arrays(boxes):
    return integers([box[0] for box in boxes]), integers([box[1:] for box in boxes]).reshape(-1, 4)


def share_a_cell(one, other):
    return one[0] == other[0] and all(set(range(*one[side])) & set(range(*other[side])) for side in (1, 2))


@given(BOXES, BOXES)
def test_overlapping_boxes(new, old):
    expected = [any(share_a_cell(box, other) for other in old) for box in new]
    assert selection.overlapping(*as_arrays(new), *as_arrays(old)).tolist() == expected


@given(BOXES)
def test_a_box_is_kept_unless_it_overlaps_an_earlier_one_that_is(boxes):
    boxes, expected, is_kept = sorted(boxes, key=lambda box: box[0]), [], np.empty(len(boxes), bool)
    for box in boxes:
        expected.append(not any(share_a_cell(box, other) for other in itertools.compress(boxes, expected)))
    read_through._keep_apart(*as_arrays(boxes), is_kept)
    assert is_kept.tolist() == expected
