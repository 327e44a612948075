"""Find where nucleotide queries and targets share a spaced word and are alike around it.

The queries are indexed and the targets stream past, as in BLAST, so a chromosome needs no index. Whether a match counts
depends on the two sequences alone: there is no table of diagonals for other queries to disturb.
"""

import threading
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MASK_BIT, Pairs, Profiles, SearchContext, Seeds, Track
from kinseek_plugins.dna.word_choice import Word, seeded_track
from kinseek_plugins.prefilters.ranking import needs_unmasked_targets

WINDOW, BEFORE = 64, 20
"""`WINDOW` letters are compared around a word, of which `BEFORE` precede it."""
MOST_COPIES = 1024
"""Only this many copies of one word in one query are looked up, which keeps satellites from taking quadratic time."""
FEW_COPIES = 16
"""A word with more copies in a query is in a repeat. Where it recurs in the target too, only some of its places there
are seeds, so that each target position has about this many."""
RECURRENCE_REACH = 1024, 8192
"""The target is searched this far back for such a word: from the first number for twice FEW_COPIES, up to the second.
"""
THINNING = 32
"""Along a run of matching words, only the first counts, and then one in this many, by its place in the target."""
_SCATTER = 0x1E3779B97F4A7C15
_TASK_RESIDUES = (1 << 16, 1 << 21)
_BLOCK, _MATCHES = 1024, 1 << 16
_SEEDS_BEFORE_CUTTING = 1 << 21
_TAG_SHIFT, _LEVEL_SHIFT = 40, 36
_POSITION_BITS = (1 << _LEVEL_SHIFT) - 1


class _Sequences(NamedTuple):
    codes: Array
    offsets: Array


class _Index(NamedTuple):
    present: Array
    """This has a bit for each of 32 times as many hashes as there are buckets.

    It is small enough to stay in the cache.
    """
    ends: Array
    entries: Array
    """These are by bucket, and hold 23 more bits of the hash, 4 bits for the level, and the position in the queries.

    The level is how often FEW_COPIES must be doubled to reach the word's copies in that query.
    """


class _Filter(NamedTuple):
    stretches: Array
    """This has, for each byte of match bits, its score and those of its best prefix, suffix and inner stretch."""
    min_scores: Array
    """This has the least window score for each query."""
    skew_percentages: Array
    """This maps the percentage of letters that match by chance around a word to how many percent more it must score."""
    sure_score: int
    """A window with this score for each 4 letters passes however skewed it is."""
    mask_bit: int
    unmasked: Array
    """This is true for the queries that see masked words of the targets too."""


def _stretch_table(track: Track) -> Array:
    scores = track.scores[:4, :4]
    match, mismatch = scores.diagonal().mean(), scores[~np.eye(4, dtype=bool)].mean()
    steps = np.where(np.arange(256)[:, None] >> np.arange(8) & 1, round(match), round(mismatch))
    sums = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    inner = (sums - np.minimum.accumulate(sums, axis=1)).max(axis=1)
    return np.column_stack([sums[:, -1], sums.max(axis=1), sums[:, -1] - sums.min(axis=1), inner]).astype(np.int16)


def _skew_table(track: Track) -> Array:
    """Return `_Filter.skew_percentages`.

    In AT-rich or GC-rich DNA lambda is lower, so the same evidence takes a higher score. Nothing changes up to 27%,
    which a window of even composition may have by chance.
    """
    match, mismatch = track.scores[:4, :4].max(), track.scores[:4, :4].min()
    shares, scales = np.arange(101)[:, None] / 100, np.arange(100, 24, -1) / 100
    nats = scales * track.nats_per_score
    fitting = shares * np.exp(nats * match) + (1 - shares) * np.exp(nats * mismatch) <= 1
    fitting[:, -1] = fitting[:28] = True
    return np.rint(100 / scales[fitting.argmax(axis=1)] - 100).astype(np.int64)


def find_seeds(
    profiles: Profiles,
    context: SearchContext,
    word: Word,
    min_scores: Array,
    chosen: Array | None = None,
    rank: Callable[[Pairs], Pairs] = lambda pairs: pairs,
    cut: Callable[[Pairs], Pairs] = lambda pairs: pairs,
) -> Pairs:
    """Return the pairs that have a seed whose window reaches the query's least score, in all or the chosen targets.

    Pairs go through `rank` once they have all their seeds. `cut` then gets them from time to time, and at the end, to
    keep only the best: a query with a million relatives must not hold the seeds of all.
    """
    seeded, targets = context.alphabet.seed_track, context.targets
    queries = _Sequences(profiles.segments.codes[seeded], profiles.offsets)
    most_words = len(queries.codes) // word.query_stride + len(profiles)
    buckets, shape = 1 << max(14, (most_words - 1).bit_length() - 1), simd.Shape(1, 32)
    ends = np.zeros(buckets + 1, np.uint32 if most_words < 1 << 32 else np.int64)
    index = _Index(np.zeros(buckets, np.uint32), ends, np.empty(most_words, np.int64))
    _index_words(queries, word, index, np.empty((2, _BLOCK), np.int64), shape)
    _mark_repeats(queries.offsets, int(profiles.lengths.max(initial=0)), index)
    track, unmasked = seeded_track(context), needs_unmasked_targets(profiles)
    sure_score = 3 * int(track.scores.max())
    rules = _Filter(
        _stretch_table(track), min_scores, _skew_table(track), sure_score, MASK_BIT * context.mask, unmasked
    )
    query_of_block = np.searchsorted(profiles.offsets, np.arange(0, len(queries.codes), 64), "right") - 1
    kept, keeping = list[Pairs](), threading.Lock()

    def keep(rows: Array) -> None:
        pairs = rank(_as_pairs(rows))
        with keeping:
            kept.append(pairs)
            if sum(len(part.seeds.positions) for part in kept[1:] if part.seeds) > _SEEDS_BEFORE_CUTTING:
                kept[:] = [cut(Pairs.join(kept))]

    def scan(start: int, stop: int) -> Iterator[Array]:
        cursor, found = np.array([start, 0]), np.empty((_MATCHES, 4), np.int64)
        while cursor[0] < stop:
            offsets = targets.offsets[(first := np.searchsorted(targets.offsets, cursor[0], "right") - 1) :]
            scanned, scratch = _Sequences(targets.codes[seeded], offsets), np.empty((2, _BLOCK), np.int64)
            count = _scan(queries, query_of_block, scanned, cursor, stop, word, index, rules, scratch, found, shape)
            yield found[:count] + np.array([0, first, 0, 0])

    def run(task: tuple[int, int]) -> Array:
        """Return the seeds of the task's first and last target, which other tasks may have more of."""
        first, last = np.searchsorted(targets.offsets, [task[0], task[1] - 1], "right") - 1
        shared, waiting = [], list[Array]()
        for rows in scan(*task):
            at_edge = (rows[:, 1] == first) | (rows[:, 1] == last)
            shared.append(rows[at_edge])
            if len(rows := rows[~at_edge]):
                if waiting and (whole := np.searchsorted(rows[:, 1], rows[-1, 1])):
                    keep(np.concatenate([*waiting, rows[:whole]]))
                    waiting, rows = [], rows[whole:]
                waiting.append(rows)
        if waiting:
            keep(np.concatenate(waiting))
        return np.concatenate(shared)

    size = int(np.clip(targets.residue_count // (4 * context.workers.threads), *_TASK_RESIDUES))
    stretches = (
        [targets.offsets[[0, -1]]] if chosen is None else [targets.offsets[target : target + 2] for target in chosen]
    )
    tasks = [task for start, stop in stretches for task in pairwise([*range(start, stop, size), int(stop)])]
    keep(np.concatenate(context.workers.map(run, tasks)))
    return cut(Pairs.join(kept))


def _as_pairs(rows: Array) -> Pairs:
    """Group rows of query, target and their positions, which are in target order."""
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    firsts = np.flatnonzero(np.diff(rows[:, 0] << 32 | rows[:, 1], prepend=-1))
    seeds = Seeds(np.append(firsts, len(rows)), np.ascontiguousarray(rows[:, 2:]))
    return Pairs(rows[firsts, 0], rows[firsts, 1], np.zeros(len(firsts), np.int64), seeds)


def _bit_planes(codes: Array, start: int, shape: simd.Shape) -> tuple[int, int, int]:
    """Return a bit for each of 64 letters: the low bit of its code, the high one, and whether it is no plain letter."""
    low = high = unusual = 0
    if start + 64 > len(codes):
        for place in range(len(codes) - start):
            code = codes[start + place] & CODE_BITS
            low, high, unusual = (
                low | (code & 1) << place,
                high | (code >> 1 & 1) << place,
                unusual | (code > 3) << place,
            )
        return low, high, unusual
    for half in range(0, 64, 32):
        letters = simd.load(codes, start + half, shape)
        low |= simd.greater_lanes(letters & simd.splat(letters, 1), simd.splat(letters, 0)) << half
        high |= simd.greater_lanes(letters & simd.splat(letters, 2), simd.splat(letters, 0)) << half
        unusual |= simd.greater_lanes(letters & simd.splat(letters, CODE_BITS), simd.splat(letters, 3)) << half
    return low, high, unusual


def _hash_words(codes: Array, starts: tuple[int, int, int], word: Word, scratch: Array, shape: simd.Shape) -> int:
    """Write the hash and position of each word of plain letters that starts in a range. Return how many."""
    at, stop, stride = starts
    count, covered = 0, (1 << word.span) - 1
    while at < stop:
        low, high, unusual = _bit_planes(codes, at, shape)
        last = min(stop, at + 65 - word.span)
        while at < last:
            key = low & word.places | (high & word.places) << 32
            scratch[count], scratch[_BLOCK + count] = key * _SCATTER >> 1 & (1 << 62) - 1, at
            count += unusual & covered == 0
            low, high, unusual, at = low >> stride, high >> stride, unusual >> stride, at + stride
    return count


def _shift(index: _Index) -> int:
    """Return how far to shift a hash to get its bit in `present`."""
    return 57 - simd.trailing_zeros(len(index.present))


def _tag(hashed: int, shift: int) -> int:
    return hashed >> (shift - 18) & (1 << 23) - 1


@kernel
def _index_words(queries: _Sequences, word: Word, index: _Index, scratch: Array, shape: simd.Shape) -> None:
    """Count the words, and then enter them.

    A bucket is in order of position, so a query's copies of a word lie together.
    """
    shift, ends, step = _shift(index), index.ends, (_BLOCK - 1) * word.query_stride
    for filling in range(2):
        for query in range(len(queries.offsets) - 1):
            last = queries.offsets[query + 1] - word.span + 1
            for start in range(queries.offsets[query], last, step):
                starts = start, min(start + step, last), word.query_stride
                count = _hash_words(queries.codes, starts, word, scratch, shape)
                for at in range(count):
                    simd.prefetch(ends, scratch[min(at + 24, count - 1)] >> shift >> 5)
                    bit = scratch[at] >> shift
                    if filling:
                        soon = scratch[min(at + 12, count - 1)] >> shift >> 5
                        simd.prefetch(index.present, soon)
                        simd.prefetch(index.entries, ends[soon + 1])
                        index.present[bit >> 5] |= 1 << (bit & 31)
                        index.entries[ends[(bit >> 5) + 1]] = (
                            _tag(scratch[at], shift) << _TAG_SHIFT | scratch[_BLOCK + at]
                        )
                    ends[(bit >> 5) + 1] += 1
        total = 0
        for bucket in range(0 if filling else len(ends)):
            ends[bucket], total = total, total + ends[bucket]


@kernel
def _mark_repeats(offsets: Array, longest_query: int, index: _Index) -> None:
    """Set the level of the words that a query has many copies of, and remove their copies past MOST_COPIES."""
    entries, start, filled = index.entries, 0, 0
    for bucket in range(1, len(index.ends)):
        stop = index.ends[bucket]
        if stop - start <= FEW_COPIES and filled == start:  # There is nothing to mark, and nothing to move up.
            start = filled = stop
            continue
        for first in range(start, stop):
            if entries[first] < 0:
                continue
            reach = (entries[min(first + FEW_COPIES, stop - 1)] & _POSITION_BITS) - (entries[first] & _POSITION_BITS)
            if first + FEW_COPIES < stop and reach < longest_query and not entries[first] >> _LEVEL_SHIFT & 15:
                query, high = 0, len(offsets) - 1
                while high - query > 1:
                    middle = (query + high) // 2
                    query, high = (
                        (middle, high) if offsets[middle] <= entries[first] & _POSITION_BITS else (query, middle)
                    )
                tag, last, copies, level = entries[first] >> _TAG_SHIFT, first, 0, 0
                while last < stop and entries[last] & _POSITION_BITS < offsets[query + 1]:
                    if entries[last] >> _TAG_SHIFT == tag:
                        copies += 1
                        entries[last] |= -1 << 63 if copies > MOST_COPIES else 0
                    last += 1
                while FEW_COPIES << level < min(copies, MOST_COPIES):
                    level += 1
                for other in range(first, last):
                    entries[other] |= level << _LEVEL_SHIFT if entries[other] >> _TAG_SHIFT == tag else 0
            entries[filled], filled = entries[first], filled + 1
        start, index.ends[bucket] = stop, filled


def _is_skipped_repeat(codes: Array, origin: int, j: int, word: Word, level: int) -> bool:
    """Return whether a word of this level is no seed at j, because it recurs in the target and j is not sampled."""
    if ((j - origin) // THINNING + 1) * _SCATTER >> 40 & (1 << level) - 1 == 0:
        return False
    window = 0
    for at in range(j, j + word.span):
        window = window << 2 | codes[at] & 3
    key, reach = window & word.key_bits, min(RECURRENCE_REACH[0] << (level - 1), RECURRENCE_REACH[1])
    for at in range(j - 1, max(origin, j - reach) - 1, -1):
        window = window >> 2 | (codes[at] & 3) << 2 * (word.span - 1)
        if window & word.key_bits == key:
            return True
    return False


def _equal_letters(query: Array, i: int, target: Array, j: int, low: int, high: int, shape: simd.Shape) -> int:
    """Return a bit for each position from `low` to `high` of the windows at i and j, set where letters are equal."""
    equal = 0
    if min(i, j) < 0 or i + WINDOW > len(query) or j + WINDOW > len(target):
        for place in range(low, high):
            equal |= int((query[i + place] ^ target[j + place]) & CODE_BITS == 0) << place
        return equal
    for half in range(0, WINDOW, 32):
        difference = simd.load(query, i + half, shape) - simd.load(target, j + half, shape)
        equal |= simd.greater_lanes(simd.splat(difference, 1), difference & simd.splat(difference, CODE_BITS)) << half
    return equal & (-1 << low) & ~(-2 << (high - 1))


def _chance_percentage(query: Array, i: int, target: Array, j: int, size: int, equal: int) -> int:
    """Return the percentage of equal pairs among all pairs of letters of two windows, apart from their diagonal."""
    in_query = in_target = 0  # A count for each of the four letters, and one for all others, a byte each.
    for place in range(size):
        in_query += 1 << 8 * min(query[i + place] & CODE_BITS, 4)
        in_target += 1 << 8 * min(target[j + place] & CODE_BITS, 4)
    pairs = -simd.population_count(equal)
    for shift in range(0, 32, 8):
        pairs += (in_query >> shift & 255) * (in_target >> shift & 255)
    return 100 * max(pairs, 0) // (size * (size - 1))


def _best_stretch(equal: int, stretches: Array) -> int:
    best = running = 0
    for shift in range(0, WINDOW, 8):
        row = stretches[4 * (equal >> shift & 255) :]
        best, running = max(best, row[3], running + row[1]), max(running + row[0], row[2])
    return best


def _prefetch_matches(query_codes: Array, index: _Index, hashes: Array, at: int) -> None:
    """Fetch the bucket, the entries and the query's windows of later words, each once what tells its place is here."""
    shift, last = _shift(index), len(hashes) - 1
    simd.prefetch(index.ends, hashes[min(at + 24, last)] >> shift >> 5)
    bucket = hashes[min(at + 12, last)] >> shift >> 5
    simd.prefetch(index.entries, index.ends[bucket])
    simd.prefetch(index.entries, index.ends[bucket + 1] - 1)
    bucket = hashes[min(at + 4, last)] >> shift >> 5
    for entry in range(index.ends[bucket], min(index.ends[bucket + 1], index.ends[bucket] + FEW_COPIES)):
        start = (index.entries[entry] & _POSITION_BITS) - BEFORE
        simd.prefetch(query_codes, start)
        simd.prefetch(query_codes, start + WINDOW - 1)


@kernel
def _scan(
    queries: _Sequences,
    query_of_block: Array,
    targets: _Sequences,
    cursor: Array,
    stop: int,
    word: Word,
    index: _Index,
    rules: _Filter,
    scratch: Array,
    found: Array,
    shape: simd.Shape,
) -> int:
    """Write a row of query, target and their positions for each seed, and return their number.

    If `found` fills up, `cursor` keeps the position and the entry to go on from.
    """
    shift, filled, step = _shift(index), 0, (_BLOCK - 1) * word.target_stride
    spacing = word.query_stride * word.target_stride
    for target in range(len(targets.offsets) - 1):
        origin, end = targets.offsets[target], targets.offsets[target + 1]
        if origin >= stop:
            break
        last = min(stop, end - word.span + 1)
        first = max(origin, cursor[0])
        for start in range(first + (origin - first) % word.target_stride, last, step):
            kept, starts = 0, (start, min(start + step, last), word.target_stride)
            for at in range(_hash_words(targets.codes, starts, word, scratch, shape)):
                bit = scratch[at] >> shift
                scratch[kept], scratch[_BLOCK + kept] = scratch[at], scratch[_BLOCK + at]
                kept += index.present[bit >> 5] >> (bit & 31) & 1
            for at in range(kept):
                _prefetch_matches(queries.codes, index, scratch[:kept], at)
                bucket, tag, j = scratch[at] >> shift >> 5, _tag(scratch[at], shift), scratch[_BLOCK + at]
                masked = (targets.codes[j] | targets.codes[j + word.span - 1]) & rules.mask_bit
                judged_level, is_skipped = 0, False
                for entry in range(index.ends[bucket], index.ends[bucket + 1]):
                    if index.entries[entry] >> _TAG_SHIFT != tag:
                        continue
                    i, level = index.entries[entry] & _POSITION_BITS, index.entries[entry] >> _LEVEL_SHIFT & 15
                    if level and level != judged_level:
                        judged_level, is_skipped = level, _is_skipped_repeat(targets.codes, origin, j, word, level)
                    if level and is_skipped:
                        continue
                    query = query_of_block[i >> 6]
                    while queries.offsets[query + 1] <= i:
                        query += 1
                    if (masked and not rules.unmasked[query]) or (j == cursor[0] and entry < cursor[1]):
                        continue
                    low = max(0, BEFORE - min(i - queries.offsets[query], j - origin))
                    high = min(WINDOW, BEFORE + min(queries.offsets[query + 1] - i, end - j))
                    equal = _equal_letters(queries.codes, i - BEFORE, targets.codes, j - BEFORE, low, high, shape)
                    if equal >> BEFORE & word.places != word.places:
                        continue
                    if (
                        equal >> (BEFORE - spacing) & word.places == word.places
                        and (rules.unmasked[query] or not targets.codes[j - spacing] & rules.mask_bit)
                        and (j - origin) % (THINNING * spacing) >= spacing
                    ):
                        continue
                    score, min_score = _best_stretch(equal, rules.stretches), rules.min_scores[query]
                    if score < min_score:
                        continue
                    if 4 * score < rules.sure_score * (high - low):
                        edge = low - BEFORE
                        skew = _chance_percentage(queries.codes, i + edge, targets.codes, j + edge, high - low, equal)
                        if 100 * score < min_score * (100 + rules.skew_percentages[skew]):
                            continue
                    if 4 * filled == len(found):
                        cursor[0], cursor[1] = j, entry
                        return filled
                    row, filled = found[4 * filled :], filled + 1
                    row[0], row[1], row[2], row[3] = query, target, i - queries.offsets[query], j - origin
    cursor[0] = stop
    return filled
