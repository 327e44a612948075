"""Find where nucleotide queries and targets share a spaced word and are alike around it.

The queries are indexed and the targets stream past, as in BLAST, so a chromosome needs no index. Whether a match counts
depends on the two sequences alone: there is no table of diagonals for other queries to disturb.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MASK_BIT, Pairs, Profiles, SearchContext, Seeds, Track
from kinseek_plugins.prefilters.ranking import needs_unmasked_targets

WINDOW, BEFORE = 64, 20
"""The letters that are compared around a word, and how many of them precede it."""
MOST_COPIES = 1024
"""Only this many copies of one word in one query are looked up, which keeps satellites from taking quadratic time."""
THINNING = 32
"""Along a run of matching words, only the first counts, and those at multiples of this in the target."""
_SCATTER = 0x1E3779B97F4A7C15
_TASK_RESIDUES = (1 << 16, 1 << 21)
_BLOCK, _MATCHES = 1024, 1 << 16


class Word(NamedTuple):
    span: int
    places: int
    """A bit for each letter that must match, the first letter lowest."""
    key_bits: int
    """The same for a window of two bits a letter, the last letter lowest."""


class _Sequences(NamedTuple):
    codes: Array
    offsets: Array


class _Index(NamedTuple):
    present: Array
    """A bit for each of 32 times as many hashes as there are buckets. It is small enough to stay in the cache."""
    ends: Array
    entries: Array
    """By bucket: 23 more bits of the hash, above the position in the queries."""


class _Filter(NamedTuple):
    stretches: Array
    """For each byte of match bits: its score, and its best prefix, suffix and inner stretch."""
    min_score: int
    mask_bit: int
    unmasked: Array
    """The queries that see masked words of targets too."""


def make_word(k: int) -> Word:
    """Two letters in three, which skips the third positions of codons."""
    places = [place for place in range(2 * k) if place % 3 != 2][:k]
    return Word(
        places[-1] + 1, sum(1 << place for place in places), sum(3 << 2 * (places[-1] - place) for place in places)
    )


def word_length(target_residues: int, sensitivity: float) -> int:
    """11, as in blastn, until that would give over four chance matches for each query position."""
    usual = max(11, math.ceil(math.log(target_residues / 4, 4)))
    return min(16, usual + round(float(np.interp(sensitivity, (1, 5, 6.5, 9.5), (4, 0, 0, -2)))))


def target_residues(context: SearchContext) -> int:
    """A fixed number where the targets are just one batch of queries."""
    return 1 << 20 if context.pairwise else context.place.whole_residues


def bar(context: SearchContext) -> int:
    """The window score that chance reaches about once in 100 query positions."""
    return round(math.log(30 * max(target_residues(context), 1000)) / seeded_track(context).nats_per_score)


def seeded_track(context: SearchContext) -> Track:
    track = context.tracks[context.alphabet.seed_track]
    if np.flatnonzero(track.frequencies).tolist() != [0, 1, 2, 3]:
        raise OptionError(
            f"word matching needs an alphabet of four letters, such as dna, and not {context.alphabet.name}"
        )
    return track


def _stretch_table(track: Track) -> Array:
    scores = track.scores[:4, :4]
    match, mismatch = scores.diagonal().mean(), scores[~np.eye(4, dtype=bool)].mean()
    steps = np.where(np.arange(256)[:, None] >> np.arange(8) & 1, round(match), round(mismatch))
    sums = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    inner = (sums - np.minimum.accumulate(sums, axis=1)).max(axis=1)
    return np.column_stack([sums[:, -1], sums.max(axis=1), sums[:, -1] - sums.min(axis=1), inner]).astype(np.int16)


def find_seeds(profiles: Profiles, context: SearchContext, word: Word, chosen: Array | None = None) -> Pairs:
    """Every pair with a seed, in order of query and target, among all targets or the chosen ones."""
    seeded, targets = context.alphabet.seed_track, context.targets
    queries = _Sequences(profiles.segments.codes[seeded], profiles.offsets)
    buckets = 1 << max(14, (len(queries.codes) - 1).bit_length() - 1)
    index = _Index(
        np.zeros(buckets, np.uint32), np.zeros(buckets + 1, np.int64), np.empty(len(queries.codes), np.int64)
    )
    _index_words(queries, word, index, np.empty((2, _BLOCK), np.int64))
    table = _stretch_table(seeded_track(context))
    rules = _Filter(table, bar(context), MASK_BIT * context.mask, needs_unmasked_targets(profiles))
    owners = np.searchsorted(profiles.offsets, np.arange(0, len(queries.codes), 64), "right") - 1

    def scan(bounds: tuple[int, int]) -> Array:
        parts, cursor, found = [], np.array([bounds[0], 0]), np.empty((_MATCHES, 5), np.int64)
        while cursor[0] < bounds[1]:
            offsets = targets.offsets[(first := np.searchsorted(targets.offsets, cursor[0], "right") - 1) :]
            scanned, scratch = _Sequences(targets.codes[seeded], offsets), np.empty((2, _BLOCK), np.int64)
            count = _scan(
                queries, owners, scanned, cursor, bounds[1], word, index, rules, scratch, found, simd.Shape(1, 32)
            )
            parts.append(found[:count] + np.array([0, first, 0, 0, 0]))
        return np.concatenate(parts)

    size = int(np.clip(targets.residue_count // (4 * context.workers.threads), *_TASK_RESIDUES))
    stretches = (
        [targets.offsets[[0, -1]]] if chosen is None else [targets.offsets[target : target + 2] for target in chosen]
    )
    tasks = [task for start, stop in stretches for task in pairwise([*range(start, stop, size), int(stop)])]
    rows = np.concatenate(context.workers.map(scan, tasks))
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    firsts = np.flatnonzero(np.diff(rows[:, 0] << 32 | rows[:, 1], prepend=-1))
    scores = np.maximum.reduceat(rows[:, 4], firsts) if len(rows) else firsts
    seeds = Seeds(np.append(firsts, len(rows)), np.ascontiguousarray(rows[:, 2:4]))
    return Pairs(rows[firsts, 0], rows[firsts, 1], scores, seeds)


def _hash_words(codes: Array, start: int, stop: int, word: Word, scratch: Array) -> int:
    """The hashes and positions of the words from `start` to `stop` that have only plain letters. Returns how many."""
    window = plain = count = 0
    for at in range(start, stop + word.span - 1):
        code = codes[at] & CODE_BITS
        window, plain = window << 2 | code & 3, plain + 1 if code < 4 else 0
        scratch[count], scratch[_BLOCK + count] = (
            (window & word.key_bits) * _SCATTER >> 1 & (1 << 62) - 1,
            at - word.span + 1,
        )
        count += plain >= word.span
    return count


def _shift(index: _Index) -> int:
    """What to shift a hash by to get its bit in `present`."""
    return 57 - simd.trailing_zeros(len(index.present))


def _tag(hashed: int, shift: int) -> int:
    return hashed >> (shift - 18) & (1 << 23) - 1


@kernel
def _index_words(queries: _Sequences, word: Word, index: _Index, scratch: Array) -> None:
    """Count, then fill. A bucket is in order of position, so a query's copies of a word lie together."""
    shift, ends = _shift(index), index.ends
    for filling in range(2):
        for query in range(len(queries.offsets) - 1):
            last = queries.offsets[query + 1] - word.span + 1
            for start in range(queries.offsets[query], last, _BLOCK - 1):
                count = _hash_words(queries.codes, start, min(start + _BLOCK - 1, last), word, scratch)
                for at in range(count):
                    bit = scratch[at] >> shift
                    if filling:
                        index.present[bit >> 5] |= 1 << (bit & 31)
                        index.entries[ends[(bit >> 5) + 1]] = _tag(scratch[at], shift) << 40 | scratch[_BLOCK + at]
                    ends[(bit >> 5) + 1] += 1
        total = 0
        for bucket in range(0 if filling else len(ends)):
            ends[bucket], total = total, total + ends[bucket]


def _equal_letters(query: Array, i: int, target: Array, j: int, low: int, high: int, shape: simd.Shape) -> int:
    """A bit for each place from `low` to `high` of the window at i and j where the letters are equal."""
    equal = 0
    if min(i, j) < 0 or i + WINDOW > len(query) or j + WINDOW > len(target):
        for place in range(low, high):
            equal |= int((query[i + place] ^ target[j + place]) & CODE_BITS == 0) << place
        return equal
    for half in range(0, WINDOW, 32):
        difference = simd.load(query, i + half, shape) - simd.load(target, j + half, shape)
        equal |= simd.greater_lanes(simd.splat(difference, 1), difference & simd.splat(difference, CODE_BITS)) << half
    return equal & (-1 << low) & ~(-2 << (high - 1))


def _best_stretch(equal: int, stretches: Array) -> int:
    best = running = 0
    for shift in range(0, WINDOW, 8):
        row = stretches[4 * (equal >> shift & 255) :]
        best, running = max(best, row[3], running + row[1]), max(running + row[0], row[2])
    return best


@kernel
def _scan(
    queries: _Sequences,
    owners: Array,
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
    """Rows of query, target, their positions and score. If `found` fills, the cursor keeps the position and entry."""
    shift, filled = _shift(index), 0
    for target in range(len(targets.offsets) - 1):
        origin, end = targets.offsets[target], targets.offsets[target + 1]
        if origin >= stop:
            break
        last = min(stop, end - word.span + 1)
        for start in range(max(origin, cursor[0]), last, _BLOCK - 1):
            kept = 0
            for at in range(_hash_words(targets.codes, start, min(start + _BLOCK - 1, last), word, scratch)):
                bit = scratch[at] >> shift
                scratch[kept], scratch[_BLOCK + kept] = scratch[at], scratch[_BLOCK + at]
                kept += index.present[bit >> 5] >> (bit & 31) & 1
            for at in range(kept):
                simd.prefetch(index.ends, scratch[min(at + 16, kept - 1)] >> shift >> 5)
                simd.prefetch(index.entries, index.ends[scratch[min(at + 8, kept - 1)] >> shift >> 5])
                bucket, tag, j = scratch[at] >> shift >> 5, _tag(scratch[at], shift), scratch[_BLOCK + at]
                masked, query_end, copies = (targets.codes[j] | targets.codes[j + word.span - 1]) & rules.mask_bit, 0, 0
                for entry in range(index.ends[bucket], index.ends[bucket + 1]):
                    if index.entries[entry] >> 40 != tag:
                        continue
                    i = index.entries[entry] & (1 << 40) - 1
                    query = owners[i >> 6]
                    while queries.offsets[query + 1] <= i:
                        query += 1
                    copies, query_end = copies + 1 if i < query_end else 1, queries.offsets[query + 1]
                    if (
                        copies > MOST_COPIES
                        or (masked and not rules.unmasked[query])
                        or (j == cursor[0] and entry < cursor[1])
                    ):
                        continue
                    low = max(0, BEFORE - min(i - queries.offsets[query], j - origin))
                    high = min(WINDOW, BEFORE + min(query_end - i, end - j))
                    equal = _equal_letters(queries.codes, i - BEFORE, targets.codes, j - BEFORE, low, high, shape)
                    continues = (
                        equal >> (BEFORE - 1) & word.places == word.places and not targets.codes[j - 1] & rules.mask_bit
                    )
                    if equal >> BEFORE & word.places != word.places or (continues and (j - origin) % THINNING):
                        continue
                    score = _best_stretch(equal, rules.stretches)
                    if score < rules.min_score:
                        continue
                    if 5 * filled == len(found):
                        cursor[0], cursor[1] = j, entry
                        return filled
                    row = found[5 * filled :]
                    row[0], row[1], row[2], row[3], row[4] = (
                        query,
                        target,
                        i - queries.offsets[query],
                        j - origin,
                        score,
                    )
                    filled += 1
    cursor[0] = stop
    return filled
