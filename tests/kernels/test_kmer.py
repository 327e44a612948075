"""The k-mer search against its definition, which tries every pair of positions and has no index."""

import contextlib
import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.plugin import CODE_BITS, MASK_BIT, RANK_SCALE, SearchContext, Track
from kinseek_alphabets.protein import AMINO_ACIDS
from kinseek_plugins.prefilters.kmer import index, layout, lookups, matching, search, seeds
from kinseek_plugins.ranking import length_bonuses, min_score
from synthetic import LETTERS, WORKERS, make_case


def best_stretch(scores):
    best = total = 0
    for score in scores:
        total = max(0, total + score)
        best = max(best, total)
    return best


def plain_score(profile, own, target, finder, context, thresholds):
    """The pair's score, or 0 if it does not pass."""
    seed, track = finder.seed, context.tracks[finder.seeded]
    codes, hidden = target & CODE_BITS, (target & MASK_BIT != 0) & context.mask
    cells = sum(profile[:, t, codes[:, t]] * ~hidden[:, t] for t in range(codes.shape[1]))
    letters, rows = codes[:, finder.seeded], profile[:, finder.seeded]
    usable = ~hidden[:, finder.seeded] & (track.frequencies[letters] > 0)
    shares = track.frequencies * (finder.classes[letters][:, None] == finder.classes)
    weights = np.rint(shares / shares.sum(axis=1, keepdims=True).clip(1e-9) * 4096) * usable[:, None]
    context_cells = np.pad(np.floor(rows @ weights.T / 4096 + 0.5).clip(-15, 15), (seeds.BEFORE, seeds.AFTER))
    m, n = len(profile) - seed.span + 1, len(target) - seed.span + 1
    if min(m, n) < 1:
        return 0
    kmer = sum(rows[p : p + m][:, letters[p : p + n]] for p in seed.places)
    identical = np.all([own[p : p + m, None] == letters[p : p + n] for p in seed.places], axis=0)
    seeded = np.all([usable[p : p + n] for p in seed.places], axis=0) & (identical | (kmer >= thresholds.kmer))
    around = sum(
        context_cells[p : p + m, p : p + n]
        for p in range(seeds.BEFORE + seed.span + seeds.AFTER)
        if p - seeds.BEFORE not in seed.places
    )
    nats = math.log(len(profile)) + thresholds.excess_nats
    bar = max(min_score(context), math.ceil((nats + math.log(search.SHORT_TARGET)) / context.nats_per_score))
    best = 0
    for block, diagonal in {
        (i // layout.BLOCK, j - i) for i, j in np.argwhere(seeded & (kmer + around >= thresholds.context))
    }:
        along, start = cells.diagonal(diagonal), block * layout.BLOCK - layout.MARGIN - max(0, -diagonal)
        if best_stretch(along[max(0, start) : start + layout.BLOCK + 2 * layout.MARGIN]) >= bar:
            best = max(best, best_stretch(along))
    return best if best * context.nats_per_score >= nats + math.log(len(target)) else 0


@settings(max_examples=120)
@given(
    case=st.builds(
        make_case,
        seed=st.integers(0, 2**32),
        query_lengths=st.lists(st.sampled_from([1, 5, 6, 15, 16, 17, 48, 90]), min_size=1, max_size=3),
        target_lengths=st.lists(st.sampled_from([1, 5, 6, 7, 40, 255, 300]), max_size=6),
        track_count=st.sampled_from([1, 1, 2]),
        letters=st.sampled_from([3, 5, 21, 32]),
        match=st.sampled_from([4, 11, 30]),
    ),
    k=st.integers(3, 4),
    thresholds=st.builds(
        search.Thresholds,
        st.sampled_from([2, 8, lookups.EXACT_ONLY]),
        st.sampled_from([-20, 5, 25]),
        st.sampled_from([-9, -1]),
    ),
    mask=st.booleans(),
    max_seqs=st.sampled_from([2, 50]),
    cramped=st.booleans(),
)
def test_the_search_meets_its_definition(case, k, thresholds, mask, max_seqs, cramped):
    targets, seeded = case.targets, len(case.tracks) - 1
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
    seed = seeds.make_seed(case.tracks[seeded], k, mask, classes)
    with contextlib.ExitStack() as patches:
        if cramped:  # Every buffer overflows and every volume ends inside a target.
            for module, name, value in (
                (index, "VOLUME_RESIDUES", 301),
                (index, "_PART_RESIDUES", 50),
                (matching, "MOST_MATCHES", 20),
                (lookups, "MOST_LOOKUPS", 3000),
                (search, "_ROWS_BEFORE_THINNING", 1),
                (search, "_TASK_LOOKUPS", 5),
            ):
                patches.enter_context(mock.patch.object(module, name, value))
        volumes = list(
            index.build_volumes(targets.codes[seeded], targets.offsets, seed, WORKERS, range(targets.residue_count))
        )
        finder = search.IndexSearch(volumes, seed, classes, seeded, length_bonuses(context))
        found = finder.select(case.profiles, context, thresholds)

    expected = []
    sequences = np.split(np.stack(targets.codes, axis=1), targets.offsets[1:-1])
    for query in range(len(case.profiles)):
        one = case.profiles.take(np.array([query]))
        scores = [
            plain_score(one.scores.astype(int), one.segments.codes[seeded], target, finder, context, thresholds)
            for target in sequences
        ]
        ranked = sorted(
            range(len(scores)), key=lambda target: -(RANK_SCALE * scores[target] + int(finder.bonuses[target]))
        )
        expected += [(query, target, scores[target]) for target in ranked if scores[target]][:max_seqs]
    assert list(zip(found.queries.tolist(), found.targets.tolist(), found.scores.tolist(), strict=True)) == expected


def test_a_list_that_is_too_long_keeps_its_best_kmers():
    case = make_case(1, [6], [], letters=32)
    seed = seeds.make_seed(case.tracks[0], 4, True, np.zeros(32, int))
    queries = layout.lay_out(case.profiles, 0, case.tracks[0], np.zeros(32, int))
    (listed,) = lookups.sorted_lookups(queries, case.profiles.segments.codes[0], case.profiles.offsets, 0, seed, -100)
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
