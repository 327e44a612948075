"""The k-mer search against its definition, which tries every pair of positions and has no index."""

import contextlib
import math
from collections import Counter
from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.plugin import CODE_BITS, MASK_BIT, RANK_SCALE, GapCosts, SearchContext, Track, Workers
from kinseek_alphabets.protein import AMINO_ACIDS
from kinseek_plugins.prefilters.kmer import (
    background,
    chains,
    index,
    layout,
    lookups,
    matching,
    merging,
    sampling,
    search,
    seeds,
)
from kinseek_plugins.prefilters.kmer.thresholds import EXACT_ONLY, Surcharged, Thresholds
from kinseek_plugins.prefilters.ranking import length_bonuses, min_score
from synthetic import LETTERS, WORKERS, make_case


def best_stretch(scores):
    """The score, start and stop of the first best stretch to end, and of those the longest."""
    best, total, start = (0, 0, 0), 0, 0
    for at, score in enumerate(scores):
        if total < 0:
            total, start = 0, at
        total += score
        if total > best[0]:
            best = (total, start, at + 1)
    return best


def indexed_seeds(letters, hidden, seed):
    """Whether the index has the seed at each position of a target."""
    places = np.arange(len(letters) - seed.span + 1)[:, None] + seed.places
    known = (seed.digits[letters[places]] != seeds.NO_DIGIT).all(axis=1)
    usable = known & ~hidden[places].any(axis=1)
    if seed.window == 1:
        return usable
    merits, chosen = seed.merits[letters[places]].sum(axis=1) * usable, np.zeros(len(places), bool)
    for window, first in enumerate(range(0, len(places), seed.window)):
        some = merits[first : first + seed.window]
        chosen[first + some.argmax()] = some.any() or window % sampling.MASKED_WINDOWS == 0
    return chosen & known


def plain_diagonals(profile, own, target, finder, context, thresholds, surcharges):
    """The score, start, diagonal and stop of each diagonal of the pair that passes."""
    seed = finder.seed
    codes, hidden = target & CODE_BITS, (target & MASK_BIT != 0) & context.mask
    cells = sum(profile[:, t, codes[:, t]] * ~hidden[:, t] for t in range(codes.shape[1]))
    letters, rows = codes[:, finder.seeded], profile[:, finder.seeded]

    def scores_by_class(number, classes):
        shares = context.tracks[number].frequencies * (classes[codes[:, number]][:, None] == classes)
        weights = np.rint(shares / shares.sum(axis=1, keepdims=True).clip(1e-9) * 4096)
        return np.floor(profile[:, number] @ weights.T / 4096 + 0.5).clip(-15, 15)

    class_cells = scores_by_class(finder.seeded, finder.classes)
    context_cells = {
        role: np.pad(scores_by_class(number, classes) * ~hidden[:, number], (seeds.BEFORE, seeds.AFTER))
        for role, (number, classes) in (
            (seeds.SEEDED, (finder.seeded, finder.classes)),
            (seeds.SECOND, finder.second or (0, finder.classes)),
        )
    }
    m, n = len(profile) - seed.span + 1, len(target) - seed.span + 1
    if min(m, n) < 1:
        return set()
    kmer = sum((class_cells if seed.by_class else rows[:, letters])[p : p + m, p : p + n] for p in seed.places)
    same = seed.digits[own][:, None] == seed.digits[letters]
    identical = np.all([same[p : p + m, p : p + n] for p in seed.places], axis=0)
    for_kmer, for_window = surcharges[:m].T[:, :, None].astype(int)
    own_kmer = identical & (kmer - for_kmer >= thresholds.raised.own_kmer)
    seeded = indexed_seeds(letters, hidden[:, finder.seeded], seed) & (own_kmer | (kmer - for_kmer >= thresholds.kmer))
    around = sum(
        context_cells[role][p : p + m, p : p + n]
        for p, role in enumerate(seeds.window_tracks(seed, bool(finder.second)))
        if p - seeds.BEFORE not in seed.places
    )
    nats = math.log(len(profile)) + thresholds.excess_nats
    bar = max(min_score(context), math.ceil((nats + math.log(search.SHORT_TARGET)) / context.nats_per_score))
    found = set()
    for block, diagonal in {
        (i // layout.BLOCK, j - i)
        for i, j in np.argwhere(seeded & (kmer + around - for_window >= thresholds.context)).tolist()
    }:
        along, skipped = cells.diagonal(diagonal).tolist(), max(0, -diagonal)
        first = block * layout.BLOCK - layout.MARGIN - skipped
        if best_stretch(along[max(0, first) : first + layout.BLOCK + 2 * layout.MARGIN])[0] >= bar:
            score, start, stop = best_stretch(along)
            if score * context.nats_per_score >= nats + math.log(len(target)):
                found.add((score, skipped + start, diagonal, skipped + stop))
    return found


@settings(max_examples=200)
@given(
    case=st.builds(
        make_case,
        seed=st.integers(0, 2**32),
        query_lengths=st.lists(st.sampled_from([1, 5, 6, 15, 16, 17, 48, 90]), min_size=1, max_size=3),
        target_lengths=st.lists(st.sampled_from([1, 5, 6, 7, 8, 40, 255, 300, sampling.BLOCK + 9]), max_size=6),
        track_count=st.sampled_from([1, 1, 2]),
        letters=st.sampled_from([3, 5, 21, 32]),
        match=st.sampled_from([4, 11, 30]),
    ),
    k=st.integers(3, 4),
    thresholds=st.builds(
        Thresholds,
        st.sampled_from([2, 8, EXACT_ONLY]),
        st.sampled_from([-20, 5, 25]),
        st.sampled_from([-9, -1]),
        st.just(Surcharged()),
    ),
    mask=st.booleans(),
    max_seqs=st.sampled_from([2, 50]),
    cramped=st.booleans(),
    window=st.sampled_from([1, 1, 2, 3, 3, sampling.LONGEST_WINDOW]),
    surcharged=st.booleans(),
)
def test_the_search_meets_its_definition(case, k, thresholds, mask, max_seqs, cramped, window, surcharged):
    targets, seeded = case.targets, len(case.tracks) - 1
    k = 3 if len(case.tracks[0].letters) == 32 else k  # Lists that are too long have a test of their own.
    context = SearchContext(
        alphabet=None,
        tracks=case.tracks,
        gaps=case.gaps,
        nats_per_score=0.3,
        targets=targets,
        kernels=None,
        backend=None,
        workers=WORKERS,
        max_seqs=max_seqs,
        mask=mask,
        indexes={},
    )
    classes = case.rng.integers(0, seeds.BLANK, 32)
    classes[case.tracks[seeded].frequencies == 0] = seeds.BLANK
    track = case.tracks[seeded]
    seed = (
        seeds.make_sparse_seed(track, k, mask, classes, window)
        if window > 1
        else seeds.make_seed(track, k, mask, classes)
    )
    seed = seed._replace(merits=(case.rng.choice([1, 2, 127], 32) * (seed.merits > 0)).astype(np.int8))
    second, surcharges = None, np.zeros((case.profiles.offsets[-1], 2), np.int8)
    if surcharged:
        second = (
            seeds.SecondTrack(0, np.where(classes == seeds.BLANK, classes, classes * 7 % seeds.BLANK))
            if seeded
            else None
        )
        surcharges = (
            case.rng.choice([-3, 0, 6, background.NO_SEED], surcharges.shape).clip(None, [127, 9]).astype(np.int8)
        )
        thresholds = thresholds._replace(raised=Surcharged(surcharges, 5))
    with contextlib.ExitStack() as patches:
        if cramped:  # Every buffer overflows and every volume ends inside a target.
            for module, name, value in (
                (index, "VOLUME_RESIDUES", 301),
                (index, "_PART_RESIDUES", 50),
                (matching, "MOST_MATCHES", 20),
                (lookups, "MOST_LOOKUPS", 3000),
                (layout, "TASK_RESIDUES", 1),
                (merging, "_ROWS_BEFORE_THINNING", 1),
                (merging, "_TASK_ROWS", 1),
                (search, "_TASK_LOOKUPS", 5),
            ):
                patches.enter_context(mock.patch.object(module, name, value))
        span, letters = range(targets.residue_count), second and (targets.codes[0], second.classes)
        volumes = list(index.build_volumes(targets.codes[seeded], targets.offsets, seed, WORKERS, span, None, letters))
        finder = search.IndexSearch(volumes, seed, classes, seeded, length_bonuses(context), second)
        found = finder.select(case.profiles, context, thresholds)
        parts = finder.diagonals(case.profiles, context, thresholds, chains.distinct_diagonals)
        rows = [row for part in parts for row in part.tolist()]
        parts = finder.diagonals(case.profiles, context, thresholds, chains.distinct_diagonals, enough=3)
        some_rows = {tuple(row) for part in parts for row in part.tolist()}

    expected, expected_rows = [], set()
    sequences = np.split(np.stack(targets.codes, axis=1), targets.offsets[1:-1])
    for query in range(len(case.profiles)):
        one = case.profiles.take(np.array([query]))
        diagonals = [
            plain_diagonals(
                one.scores.astype(int),
                one.segments.codes[seeded],
                target,
                finder,
                context,
                thresholds,
                surcharges[case.profiles.offsets[query] :],
            )
            for target in sequences
        ]
        expected_rows |= {(query, target, *row) for target, some in enumerate(diagonals) for row in some}
        scores = [max(some, default=[0])[0] for some in diagonals]
        ranked = sorted(
            range(len(scores)), key=lambda target: -(RANK_SCALE * scores[target] + int(finder.bonuses[target]))
        )
        expected += [(query, target, scores[target]) for target in ranked if scores[target]][:max_seqs]
    assert list(zip(found.queries.tolist(), found.targets.tolist(), found.scores.tolist(), strict=True)) == expected
    assert set(map(tuple, rows)) == expected_rows
    counts, some_counts = (Counter(row[:2] for row in each) for each in (expected_rows, some_rows))
    assert some_rows <= expected_rows
    assert all(some_counts[pair] >= min(count, 3) for pair, count in counts.items())


@settings(max_examples=30)
@given(
    st.integers(0, 2**32),
    st.lists(st.sampled_from([1, 5, 6, 7, 25]), min_size=1, max_size=3),
    st.sampled_from([3, 21, 32]),
    st.booleans(),
)
def test_surcharges_follow_from_matrix_products(seed, lengths, letters, has_second):
    case = make_case(seed, lengths, [], track_count=2, letters=letters, match=12, mismatch=-20)
    transitions, (first, other) = (
        np.pad(case.rng.dirichlet(np.ones(letters), 32), ((0, 0), (0, 32 - letters))),
        case.tracks,
    )
    odds = np.exp((0.3 * np.arange(-128, 128)).clip(-4, 4))
    chain = background.Chain(
        transitions[0].astype(np.float32),
        transitions.astype(np.float32),
        letters,
        first.frequencies.astype(np.float32),
        odds.astype(np.float32),
    )
    shape, second = (
        seeds.make_seed(other, 4, True, np.zeros(32, int)),
        seeds.SecondTrack(0, np.zeros(32, int)) if has_second else None,
    )
    model, by_position = (
        background.Background(chain, 0.3, shape, 1, second),
        odds[case.profiles.scores.astype(int) + 128],
    )

    def mean(roles):
        chances = None
        for position, role in roles:
            chances = transitions[0] if chances is None else chances @ transitions
            chances = chances * (1, by_position[position, 1], by_position[position, 0] @ first.frequencies)[role]
        return chances.sum()

    expected = np.ones((sum(lengths), 2))
    for start, stop in pairwise(case.profiles.offsets):
        for at in range(start, stop - shape.span + 1):
            window = enumerate(seeds.window_tracks(shape, has_second), at - seeds.BEFORE)
            expected[at] = (
                mean((at + n, int(n in shape.places)) for n in range(shape.span)),
                mean(each for each in window if start <= each[0] < stop),
            )
    np.testing.assert_allclose(model.mean_odds(case.profiles), expected, rtol=1e-4)
    surcharges = model.surcharges(case.profiles)
    assert (np.abs(surcharges - np.log(expected) / 0.3)[surcharges != background.NO_SEED] < 0.501).all()


def plain_chain(stretches, gaps):
    """The best total of these sorted stretches, and the middles of those in its chain, the last first."""
    best = []
    for number, (score, start, diagonal, stop) in enumerate(stretches):
        middle = [(start + stop) // 2, (start + stop) // 2 + diagonal]
        options = [(score, [middle])]
        for earlier in range(max(0, number - chains.LOOK_BACK), number):
            _, _, earlier_diagonal, earlier_stop = stretches[earlier]
            in_query, in_target = earlier_stop - start, earlier_stop + earlier_diagonal - (start + diagonal)
            new = stop - start - min(max(0, in_query, in_target), stop - start)
            gap = gaps.open + (abs(diagonal - earlier_diagonal) - 1) * gaps.extend
            options.append((best[earlier][0] + score * new // (stop - start) - gap, [middle, *best[earlier][1]]))
        best.append(max(options, key=lambda option: option[0]))
    return max(best, key=lambda option: option[0])


@given(st.integers(0, 2**32), st.sampled_from([0, 1, 2, 30, 400]), st.sampled_from([(11, 1), (1, 1), (127, 127)]))
def test_chains_are_the_plain_ones(seed, count, gaps):
    rng, gaps = np.random.default_rng(seed), GapCosts(*gaps)
    by_pair = {}
    for _ in range(count):
        start, diagonal = int(rng.integers(300)), int(rng.integers(-20, 20))
        stretch = (int(rng.integers(1, 90)), start, diagonal, start + int(rng.integers(1, 60)))
        by_pair.setdefault(tuple(rng.integers(2, size=2).tolist()), {})[start, diagonal] = stretch
    rows = [(*pair, *some[key]) for pair, some in sorted(by_pair.items()) for key in sorted(some)]
    distinct = chains.distinct_diagonals(rng.permutation(np.array(rows * 2, np.int64).reshape(-1, 6)))
    assert list(map(tuple, distinct.tolist())) == rows
    found = chains.best_chains(distinct, gaps)
    assert list(zip(found.queries.tolist(), found.targets.tolist(), strict=True)) == sorted(by_pair)
    for number, pair in enumerate(sorted(by_pair)):
        middles = found.seeds.positions[found.seeds.offsets[number] : found.seeds.offsets[number + 1]]
        stretches = [row[2:] for row in rows if row[:2] == pair]
        assert (found.scores[number], middles.tolist()) == plain_chain(stretches, gaps)


def test_a_list_that_is_too_long_keeps_its_best_kmers():
    case = make_case(1, [6], [], letters=32)
    seed = seeds.make_seed(case.tracks[0], 4, True, np.zeros(32, int))
    queries = layout.lay_out(case.profiles, 0, case.tracks, np.zeros(32, int), WORKERS)
    (listed,) = lookups.sorted_lookups(
        queries, case.profiles.segments.codes[0], case.profiles.offsets, 0, seed, -100, WORKERS
    )
    rows = case.profiles.scores[seed.places, 0, 1:].astype(int)
    everything = sum(np.ix_(*rows)).ravel()
    bar = np.sort(everything)[-lookups.LONGEST_LIST - 1] + 1
    np.testing.assert_array_equal(listed >> lookups.BUCKET_SHIFT, np.flatnonzero(everything >= bar))
    np.testing.assert_array_equal((listed & 255) - 128, everything[everything >= bar])


@pytest.mark.parametrize(
    "track",
    [AMINO_ACIDS, Track("t", LETTERS[:13], np.random.default_rng(1).integers(-9, 3, (13, 13)) + 12 * np.eye(13))],
)
def test_a_threshold_gives_the_asked_list_length_in_any_alphabet(track):
    real, rng = seeds.real_codes(track), np.random.default_rng(2)
    words = rng.choice(32, (400, 4), p=track.frequencies)
    scores = np.array([sum(np.ix_(*track.scores[word][:, real].astype(int))).ravel() for word in words])
    threshold = seeds.score_for_list_length(track, seeds.make_seed(track, 4, True, seeds.context_classes(track)), 50)
    assert (scores >= threshold).sum() / len(words) < 50 * 1.15
    assert (scores >= threshold - 1).sum() / len(words) > 50 * 0.85


@settings(max_examples=10)
@given(st.integers(0, 1 << 30), st.sampled_from([1, 1000, 1 << 19]))
def test_an_index_is_the_same_on_32_threads(seed, task_counters):
    case = make_case(seed, [1], [1, 5, 300, 300], letters=6)
    targets, shape = case.targets, seeds.make_seed(case.tracks[0], 3, False, np.arange(32) % seeds.BLANK)

    def built(threads):
        with Workers(threads) as workers:
            (volume,) = index.build_volumes(
                targets.codes[0], targets.offsets, shape, workers, range(targets.residue_count)
            )
        return [values.tobytes() for values in volume]

    expected = built(1)
    with mock.patch.object(index, "_PART_RESIDUES", 10), mock.patch.object(index, "_TASK_COUNTERS", task_counters):
        assert built(32) == expected
