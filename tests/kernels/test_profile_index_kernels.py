import itertools
import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kinseek.plugin import MASK_BIT, MAX_LETTERS, Alignments, Segments, Workers, offsets_of
from kinseek.plugin.fields import GAP_UNIT
from kinseek.workflows.annotation import overlaps
from kinseek_alphabets.hmmer import scoring
from kinseek_plugins.prefilters.profile_kmer import index, search

SEEDS = st.integers(0, 2**32)
CODES = np.array([0, 2, 3, 7, 31])
"""Five letters make k-mers, so that matches are many."""
GAP_COSTS = search.gap_costs_by_value(GAP_UNIT)


def random_profiles(rng, lengths):
    consensus = rng.choice(CODES, sum(lengths))
    scores = rng.integers(-20, 4, (len(consensus), MAX_LETTERS)).astype(np.int8)
    scores[np.arange(len(consensus)), consensus] = rng.integers(0, 14, len(consensus))
    scores[rng.random(scores.shape) < 0.002] = rng.choice([-127, 127])
    gaps = np.hstack([rng.choice([0, 0.01, 0.3], (len(scores), 2)), rng.choice([0, 0.4, 0.9, 1], (len(scores), 2))])
    return consensus, search.Model(scores, (gaps / GAP_UNIT).astype(np.uint16), GAP_COSTS), offsets_of(lengths)


def plain_entries(scores, offsets, kmers_per_position):
    """Return (k-mer, profile, position) for each entry."""
    entries, words = set(), list(itertools.product(range(len(CODES)), repeat=len(index.PATTERN)))
    for profile, (start, stop) in enumerate(itertools.pairwise(offsets)):
        for first in range(0, stop - start, index.BUCKET):
            positions = range(first, min(first + index.BUCKET, stop - start - index.PATTERN[-1]))
            sums = {
                (word, position): int(scores[start + position + np.array(index.PATTERN), CODES[list(word)]].sum())
                for position in positions
                for word in words
            }
            ranked, budget = sorted(sums.values(), reverse=True), kmers_per_position * len(positions)
            too_low = max(0, ranked[budget]) if len(ranked) > budget else 0
            entries |= {(word, profile, position) for (word, position), score in sums.items() if score > too_low}
    return entries


def entries_of(built, buckets):
    words, entries = list(itertools.product(range(len(CODES)), repeat=len(index.PATTERN))), []
    for number, starts in enumerate(built.kmer_starts):
        block, places = buckets.block(number), built.places[built.block_starts[number] :]
        for kmer, word in enumerate(words):
            for bucket, position in (
                divmod(int(each), index.BUCKET) for each in places[starts[kmer] : starts[kmer + 1]]
            ):
                entries.append((word, block.profiles[bucket], block.rows[bucket] - block.starts[bucket] + position))
    return entries


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index, "BLOCK_BUCKETS", 7)
        yield


@settings(max_examples=12)
@given(
    SEEDS, st.lists(st.sampled_from([1, 5, 6, 16, 21, 22, 70]), min_size=1, max_size=3), st.sampled_from([1, 9, 400])
)
def test_each_bucket_gets_its_best_kmers(seed, lengths, kmers_per_position):
    _, model, offsets = random_profiles(np.random.default_rng(seed), lengths)
    buckets = index.Buckets.of(offsets)
    entries = entries_of(index.build(model.scores, buckets, CODES, kmers_per_position, Workers(1)), buckets)
    assert sorted(entries) == sorted(plain_entries(model.scores, offsets, kmers_per_position))


def cell(model, row, letters, at):
    return int(model.scores[row, letters[at]]) if 0 <= at < len(letters) else 0


def plain_window(model, rows, letters, diagonal):
    best = score = 0
    for row in rows:
        score = min(255, max(0, score + cell(model, row, letters, row + diagonal)))
        best = max(best, score)
    return best


def plain_band(model, rows, letters, diagonal):
    diagonals = range(diagonal - search.BAND, diagonal + search.BAND + 1)
    best, arriving, deleting = 0, {}, {}
    for row in rows:
        (insertion, deletion, longer_insertion, longer_deletion), closing = GAP_COSTS[:, model.gaps[row]].tolist()
        inserted, earlier, deleting = 0, deleting, {}
        for each in diagonals:
            matched = min(255, max(0, arriving.get(each, 0) + cell(model, row, letters, row + each)))
            deleted = earlier.get(each + 1, 0)
            arriving[each], best = max(matched, inserted, deleted - closing[3]), max(best, matched)
            deleting[each] = max(0, matched - deletion, deleted - longer_deletion)
            inserted = max(0, inserted - longer_insertion, matched - min(127, insertion + closing[2]))
    return best


def plain_pairs(model, offsets, entries, sequences):
    pairs, places = set(), {}
    for word, profile, position in entries:
        places.setdefault(tuple(CODES[list(word)]), []).append((profile, position))
    for sequence, letters in enumerate(sequences):
        tried = set()
        for at in range(len(letters) - index.PATTERN[-1]):
            for profile, position in places.get(tuple(letters[at + np.array(index.PATTERN)]), ()):
                start, stop = offsets[profile : profile + 2]
                diagonal, cost = at - start - position, round(8 * math.log2(stop - start))
                cost += round(8 * math.log2(max(len(letters), search.SHORTEST)))

                def around(size, margin, start=start, stop=stop, position=position):
                    first = start + position - position % size
                    return range(max(start, first - margin), min(stop, first + size + margin))

                window, stretch = around(index.BUCKET, search.MARGIN), around(search.STRETCH, search.BAND_MARGIN)
                if (profile, sequence) in pairs or (stretch, diagonal) in tried:
                    continue
                if plain_window(model, window, letters, diagonal) >= min(255, cost + 8 * search.WINDOW_EXCESS_BITS):
                    tried.add((stretch, diagonal))
                    if plain_band(model, stretch, letters, diagonal) >= min(255, cost + 8 * search.BAND_EXCESS_BITS):
                        pairs.add((profile, sequence))
    return pairs


def relative_of(consensus, rng):
    """Return a stretch of the profiles' letters, with gaps, changes and flanks, so that it lies near the thresholds."""
    start = rng.integers(len(consensus))
    letters = consensus[start : start + rng.choice([1, 6, 30, 50, 80])]
    letters = np.where(rng.random(len(letters)) < 0.12, rng.integers(MAX_LETTERS, size=len(letters)), letters)
    cut = rng.integers(len(letters) + 1)
    before, inserted, after = (rng.choice(CODES, rng.choice([0, 0, 2, 17])) for _ in range(3))
    return np.concatenate([before, letters[: cut + 1], inserted, letters[cut + rng.choice([1, 4, 18]) :], after])


@settings(max_examples=10)
@given(SEEDS, st.lists(st.sampled_from([1, 6, 40, 64, 65, 180]), min_size=1, max_size=3), st.sampled_from([1, 5, 70]))
@example(1, [40, 180], 200)
def test_the_pairs_that_pass_both_tests_are_those_of_the_plain_method(seed, lengths, count):
    rng = np.random.default_rng(seed)
    consensus, model, offsets = random_profiles(rng, lengths)
    sequences = [relative_of(consensus, rng) for _ in range(count)]
    codes = np.concatenate(sequences).astype(np.uint8)
    codes[rng.random(len(codes)) < 0.1] |= MASK_BIT
    laid_out = search.Sequences.of(Segments((codes,), offsets_of(list(map(len, sequences)))), CODES)
    buckets = index.Buckets.of(offsets)
    built, found = index.build(model.scores, buckets, CODES, 4, Workers(1)), set()
    for number, starts in enumerate(built.kmer_starts):
        places = built.places[built.block_starts[number] : built.block_starts[number + 1]]
        found |= set(zip(*search.passing_pairs(model, buckets.block(number), places, starts, laid_out), strict=True))
    assert found == plain_pairs(model, offsets, entries_of(built, buckets), sequences)
    assert count < 200 or 10 < len(found) < 150


RUNS = st.lists(st.tuples(st.integers(1, 4), st.sampled_from("MID")), min_size=1, max_size=4)
OPERATIONS = {"M": Alignments.MATCH, "I": Alignments.INSERTION, "D": Alignments.DELETION}


@given(st.lists(RUNS, max_size=3))
def test_the_strings_of_an_alignment_become_its_runs(alignments):
    columns = ["".join(length * operation for length, operation in runs) for runs in alignments]
    given = {name: np.ones(len(columns)) for name in ("pair", "hmm_from", "hmm_to", "ali_from", "ali_to")}
    given["model_letters"] = [each.translate(str.maketrans("MID", "aW.")) for each in columns]
    given["letters"] = [each.translate(str.maketrans("MID", "A-k")) for each in columns]
    found = scoring.alignments_of(given)
    expected = [[len(list(own)) << 2 | OPERATIONS[key] for key, own in itertools.groupby(each)] for each in columns]
    assert [found.runs[start:stop].tolist() for start, stop in itertools.pairwise(found.run_offsets)] == expected


@given(
    st.lists(st.tuples(st.integers(50, 70), st.sampled_from([1, 3, -3]), RUNS, st.booleans()), min_size=1, max_size=8),
    st.sampled_from([0.0, 0.25, 1.0]),
)
def test_overlapped_domains_are_those_of_the_plain_method(domains, max_overlap):
    taken, expected = set(), []
    for first, step, runs, starts_contest in domains:
        residues = [operation for length, operation in runs for _ in range(length * abs(step)) if operation != "D"]
        places = {first + at * np.sign(step) for at, operation in enumerate(residues) if operation == "M"}
        taken = set() if starts_contest else taken
        expected.append(len(places & taken) > max_overlap * len(places))
        taken |= set() if expected[-1] else places
    firsts, steps, runs, starts = zip(*domains, strict=True)
    hits = np.array(firsts), np.array(steps), offsets_of(list(map(len, runs)))
    flat = np.array([length << 2 | OPERATIONS[operation] for own in runs for length, operation in own], np.uint32)
    found, owners = np.zeros(len(domains), bool), np.zeros(130, np.int32)
    overlaps._find_overlapped(np.arange(len(domains)), 1 + np.cumsum(starts), hits, flat, max_overlap, owners, found)
    assert found.tolist() == expected
