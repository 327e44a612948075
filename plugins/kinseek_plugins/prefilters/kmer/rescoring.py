"""Score the diagonals of matches without gaps.

Matches from one block of a query share a window of its profile, so they are scored together, a diagonal in each lane.
That pass ignores where targets end, which can only raise a score. The few that survive it are scored exactly: the
window again, and then the whole diagonal, which ranks the target. Masked target residues score 0.
"""

import math
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, aligned_empty, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS
from kinseek_plugins.prefilters.kmer.layout import BLOCK, MARGIN, Queries
from kinseek_plugins.prefilters.kmer.lookups import sort_by_digit
from kinseek_plugins.prefilters.kmer.matching import POSITION_BITS

WINDOW = BLOCK + 2 * MARGIN
ZERO = -128
_SCATTER = 0x1E3779B97F4A7C15
_MATCHES_AHEAD = 24


class Targets(NamedTuple):
    codes: tuple[Array, ...]
    offsets: Array
    visible_bits: int
    """Only these bits of a byte count. With the mask bit among them, a masked residue is beyond every letter."""


QUERY, TARGET, SCORE, START, DIAGONAL, STOP = range(6)
"""These are the columns of a row that describes a diagonal, which is a target position less a query position.

The start and the stop are the query positions of its best stretch: the first to end, and of those the longest.
"""
COLUMNS = 6
_ABOVE_ANY_SUM = 1 << 30


class Needed(NamedTuple):
    """What a diagonal must reach."""

    min_scores: Array
    """Its window must reach its query's value."""
    query_nats: Array
    """It counts if its whole score exceeds its query's value by the logarithm of the target's length."""
    nats_per_score: float
    enough_diagonals: int
    """Once this many count for a pair, the pair's others may be left out. 0 means never, and the most is 64."""


class _Scratch(NamedTuple):
    windows: Array
    """These are the target letters by track, 16 rows of the window, match and row."""
    letters: Array
    """These are the same letters by window row, track and lane."""
    remembered: Array
    """This is a hash table of the diagonals that passed, each with its range of places. It only saves work."""
    tallies: Array
    """This is a hash table of pairs, each with a bit for the hash of each diagonal that counts, and their number."""
    has_full_tally: Array
    """This has a bool for each query, which is true once one of its pairs has enough diagonals."""
    cells: Array
    """For one diagonal, this first has twice each score's index, plus 1 if the residue is not masked.

    Then it has the best score that ends at each position.
    """
    losses: Array
    """For one diagonal, this has `_ABOVE_ANY_SUM` less the sum of the scores before each position."""


class Rescorer:
    def __init__(self, queries: Queries, targets: Targets, needed: Needed, memory: int) -> None:
        """Get ready to score. `memory`, a power of two, is the number of diagonals to remember."""
        self._queries, self._targets, self._needed = queries, targets, needed
        size = len(targets.codes) * WINDOW * simd.register_bytes()
        self._scratch = _Scratch(
            aligned_empty(size, np.uint8),
            aligned_empty(size, np.uint8),
            np.zeros(2 * memory, np.int64),
            np.zeros(3 * memory if needed.enough_diagonals else 0, np.int64),
            np.zeros(len(queries.lengths), bool),
            *np.empty((2, int(queries.lengths.max()) * len(targets.codes) + simd.register_bytes()), np.int32),
        )

    def passing(self, matches: Array, start: int) -> Array:
        """Return a row for the whole diagonal of each of the matches that reach what is `Needed`.

        A diagonal with several matches may be returned only once.
        """
        by_block, ends = np.empty_like(matches), np.zeros(len(self._queries.owners), np.int64)
        sort_by_digit(matches, 32 + BLOCK.bit_length() - 1, POSITION_BITS, ends, by_block)
        found = np.empty((len(matches), COLUMNS), np.int64)
        shapes = simd.Shape(16), simd.Shape(len(self._targets.codes)), simd.Shape(1, 16), simd.Shape()
        count = _rescore(
            by_block, ends, start, self._queries, self._targets, self._needed, self._scratch, found, shapes
        )
        return found[:count]


def _slot(remembered: Array, diagonal: int) -> Array:
    return remembered[2 * (diagonal * _SCATTER >> 32 & len(remembered) // 2 - 1) :]


def _is_known(remembered: Array, start: int, match: int) -> bool:
    place = match >> 32
    diagonal = start + (match & POSITION_BITS) - place
    slot = _slot(remembered, diagonal)
    return slot[0] == diagonal and slot[1] >> 32 <= place < slot[1] & POSITION_BITS


def _tally_of(tallies: Array, pair: int) -> Array:
    return tallies[3 * (pair * _SCATTER >> 32 & len(tallies) // 3 - 1) :]


def _has_enough(tallies: Array, query: int, target: int, enough: int) -> bool:
    pair = query << 40 | target
    tally = _tally_of(tallies, pair)
    return tally[0] == pair and tally[2] >= enough


def _count_diagonal(tallies: Array, query: int, target: int, diagonal: int) -> None:
    """A tally may fall short, but never counts a diagonal twice."""
    pair = query << 40 | target
    tally = _tally_of(tallies, pair)
    if tally[0] != pair:
        tally[0], tally[1], tally[2] = pair, 0, 0
    bit = 1 << (diagonal * _SCATTER >> 32 & 63)
    tally[2] += tally[1] & bit == 0
    tally[1] |= bit


def _best_score(profile: Array, targets: Targets, first: int, scratch: _Scratch, shape: simd.Shape) -> int:
    """Return the best ungapped score of some rows of a profile, against the target residues from `first` on."""
    cells, losses, tracks = scratch.cells, scratch.losses, len(targets.codes)
    count = len(profile) // (tracks * MAX_LETTERS)
    for track in range(tracks):
        codes, indices = targets.codes[track][first:], cells[track * count :]
        for at in range(count):
            code = codes[at] & targets.visible_bits
            indices[at] = 2 * ((at * tracks + track) * MAX_LETTERS + (code & CODE_BITS)) + (code < MAX_LETTERS)
    loss = losses[0] = _ABOVE_ANY_SUM
    for at in range(count):
        for track in range(tracks):
            index = cells[track * count + at]
            loss -= profile[index >> 1] * (index & 1)
        losses[at + 1] = loss
    best = greatest = simd.splat(simd.load(losses, 0, shape), 0)
    simd.store(losses, count + 1, simd.splat(best, loss))
    for at in range(0, count + 1, simd.lanes(best)):
        some = simd.load(losses, at, best)
        scores = simd.maximum(greatest, simd.running_maximum(some, 0)) - some
        greatest, best = simd.maximum(greatest, simd.splat(best, simd.reduce_maximum(some))), simd.maximum(best, scores)
        simd.store(cells, at, scores)
    return simd.reduce_maximum(best)


def _first_to_reach(values: Array, least: int, shape: simd.Shape) -> int:
    below = simd.splat(simd.load(values, 0, shape), least - 1)
    for at in range(0, len(values), simd.lanes(below)):
        reaching = simd.greater_lanes(simd.load(values, at, below), below)
        if reaching:
            return at + simd.trailing_zeros(reaching)
    return len(values)


def _target_at(offsets: Array, position: int) -> int:
    low, size = 0, len(offsets) - 1
    while size > 1:
        half = size // 2
        low, size = low + half if offsets[low + half] <= position else low, size - half
    return low


def _drop_full_pairs(matches: Array, start: int, query: int, offsets: Array, tallies: Array, enough: int) -> int:
    """Move the matches of the pairs that lack enough diagonals to the front, and return their number."""
    kept, low, high, is_full = 0, 0, 0, False
    for at in range(len(matches)):
        position = start + (matches[at] & POSITION_BITS)
        if not low <= position < high:  # The matches of a repeat come in runs.
            target = _target_at(offsets, position)
            low, high = offsets[target], offsets[target + 1]
            is_full = _has_enough(tallies, query, target, enough)
        matches[kept] = matches[at]
        kept += not is_full
    return kept


def _window_scores(
    profile: Array,
    targets: Targets,
    skipped: int,
    scratch: _Scratch,
    shapes: tuple[simd.Shape, ...],
) -> simd.Vector:
    """Score some rows of a profile, which begin `skipped` rows into the windows. That is a multiple of 16."""
    rows, by_track = shapes[0], shapes[1]
    tracks = len(targets.codes)
    one = simd.last_register(simd.load(scratch.windows, 0, rows))
    lanes = simd.lanes(one)
    height = len(profile) // (tracks * MAX_LETTERS)
    for track in range(tracks):
        for first_row in range(skipped, skipped + height, 16):
            at = (track * WINDOW + first_row) * lanes
            simd.store(scratch.windows, at, simd.transpose(simd.load(scratch.windows, at, rows)))
            for row in range(16):
                letters = simd.load(scratch.windows, at + row * lanes, one) & simd.splat(one, targets.visible_bits)
                simd.store(
                    scratch.letters,
                    ((first_row + row) * tracks + track) * lanes,
                    simd.minimum(letters, simd.splat(one, MAX_LETTERS)),
                )
    best = cells = simd.splat(simd.fold_sum(simd.lookup(profile, 0, simd.load(scratch.letters, 0, by_track))), ZERO)
    for row in range(height):
        letters = simd.load(scratch.letters, (skipped + row) * tracks * lanes, by_track)
        scores = simd.lookup(profile, row * tracks * MAX_LETTERS, letters)
        cells = simd.add_saturated(cells, simd.fold_sum(scores))
        best = simd.maximum(best, cells)
    return best


def _rows(queries: Queries, query: int, start: int, stop: int, tracks: int) -> Array:
    """Return a query's scores between two of its places."""
    shift, row_size = queries.offsets[query] - queries.starts[query], tracks * MAX_LETTERS
    return queries.scores[(start + shift) * row_size : (stop + shift) * row_size]


@kernel
def _rescore(
    matches: Array,
    ends: Array,
    start: int,
    queries: Queries,
    targets: Targets,
    needed: Needed,
    scratch: _Scratch,
    found: Array,
    shapes: tuple[simd.Shape, ...],
) -> int:
    codes, piece = targets.codes, shapes[2]
    min_scores, enough = needed.min_scores, needed.enough_diagonals
    lanes, filled = len(scratch.windows) // (len(codes) * WINDOW), 0
    for block in range(1, len(ends)):
        query, window = queries.owners[block], block * BLOCK - MARGIN
        query_start, query_stop = queries.starts[query], queries.starts[query] + queries.lengths[query]
        window_start, window_stop = max(window, query_start), min(window + WINDOW, query_stop)
        stop, end = ends[block - 1], ends[block]
        if end > stop and scratch.has_full_tally[query]:
            end = stop + _drop_full_pairs(matches[stop:end], start, query, targets.offsets, scratch.tallies, enough)
        for at in range(stop, end):
            matches[stop] = matches[at]
            stop += not _is_known(scratch.remembered, start, matches[at])
        for first in range(ends[block - 1], stop, lanes):
            count, unsure = min(lanes, stop - first), 0
            for lane in range(count):
                coming, match = matches[min(first + lane + _MATCHES_AHEAD, len(matches) - 1)], matches[first + lane]
                origin = start + (match & POSITION_BITS) - (match >> 32) + window
                if origin < 0 or origin + WINDOW > len(codes[0]):
                    unsure |= 1 << lane
                    continue
                for track in range(len(codes)):
                    ahead = start + (coming & POSITION_BITS) - (coming >> 32) % BLOCK - MARGIN
                    simd.prefetch(codes[track], ahead)
                    simd.prefetch(codes[track], ahead + WINDOW // 2)
                    simd.prefetch(codes[track], ahead + WINDOW - 1)
                    at = track * WINDOW * lanes + lane % 16 * lanes + lane // 16 * 16
                    for row in range(0, WINDOW, 16):
                        simd.store(scratch.windows, at + row * lanes, simd.load(codes[track], origin + row, piece))
            profile = _rows(queries, query, window_start, window_stop, len(codes))
            best = _window_scores(profile, targets, window_start - window, scratch, shapes)
            passing = unsure | simd.greater_lanes(best, simd.splat(best, min(min_scores[query], 255) - 1 + ZERO))
            while passing:
                lane = simd.trailing_zeros(passing)
                passing &= passing - 1
                if lane >= count:
                    break
                position = start + (matches[first + lane] & POSITION_BITS)
                diagonal = position - (matches[first + lane] >> 32)
                inside = targets.offsets[0] <= position < targets.offsets[len(targets.offsets) - 1]
                if not inside or _is_known(scratch.remembered, start, matches[first + lane]):
                    continue
                target = _target_at(targets.offsets, position)
                if scratch.has_full_tally[query] and _has_enough(scratch.tallies, query, target, enough):
                    continue
                low = max(query_start, targets.offsets[target] - diagonal)
                high = min(query_stop, targets.offsets[target + 1] - diagonal)
                # The vector pass was exact if the window's part of the query lies inside the target.
                exact = low <= window_start and high >= window_stop
                exact = exact and min_scores[query] <= 255 and not unsure >> lane & 1
                first_place, stop_place = max(low, window), min(high, window + WINDOW)
                if not exact:
                    if first_place >= stop_place:
                        continue
                    part = _rows(queries, query, first_place, stop_place, len(codes))
                    if _best_score(part, targets, first_place + diagonal, scratch, shapes[3]) < min_scores[query]:
                        continue
                slot = _slot(scratch.remembered, diagonal)
                slot[0], slot[1] = diagonal, low << 32 | high
                whole = _rows(queries, query, low, high, len(codes))
                score = _best_score(whole, targets, low + diagonal, scratch, shapes[3])
                target_nats = math.log(targets.offsets[target + 1] - targets.offsets[target])
                if score * needed.nats_per_score < needed.query_nats[query] + target_nats:
                    continue
                entry, skipped = found[COLUMNS * filled :], low - query_start
                entry[QUERY], entry[TARGET], entry[SCORE] = query, target, score
                entry[DIAGONAL] = diagonal + query_start - targets.offsets[target]
                end = _first_to_reach(scratch.cells, score, shapes[3])
                entry[START] = skipped + _first_to_reach(scratch.losses, scratch.losses[end] + score, shapes[3])
                entry[STOP] = skipped + end
                filled += 1
                if enough:
                    _count_diagonal(scratch.tallies, query, target, diagonal)
                    scratch.has_full_tally[query] |= _has_enough(scratch.tallies, query, target, enough)
    return filled
