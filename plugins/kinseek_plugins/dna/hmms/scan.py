"""The scan scores every diagonal of a profile without gaps, four bases with one addition, and reports seeds.

A cell holds the best score of a stretch that ends with the word of four bases at one position of the profile, in
eighths of a bit above -128. The next word goes on four positions later, so the positions are laid out in four runs, by
their remainder, and a step moves each cell one place on. The runs are cut into overlapping tiles that fit in registers.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MASK_BIT, Profiles, offsets_of
from kinseek_plugins.dna.hmms.pieces import BIAS_BITS, LEVELS, UNKNOWN, Pieces

WORD, WORDS = 4, 256
TILE = 256
"""A tile has this many cells on every machine, so that the seeds are the same everywhere."""
OVERLAP = 64
"""Tiles share this many positions, and pieces as many bases. Few stretches need more to reach a threshold."""
ZERO, HIGHEST_THRESHOLD = -128, 254
UNKNOWN_WORD_SCORE = -16
"""This is the score of a word with an ambiguous or a masked base."""
NOWHERE = -WORD
"""This is the position of the two cells that end a run. Each loses 128, so no score passes them."""
_BIASES = np.rint(8 * BIAS_BITS).astype(np.int8)


class Tiles(NamedTuple):
    profiles: Array
    positions: Array
    """Each cell's word starts at this position, which is up to three before the profile's first."""
    scores: Array
    """This is int8 of shape (tile, place in the word, base, cell), with the cells in striped order."""

    def part(self, start: int, stop: int) -> "Tiles":
        return Tiles(*(column[start:stop] for column in self))


class Thresholds(NamedTuple):
    """A stretch is a seed if it passes the sum of its profile's and its piece's value, or else its profile's cap."""

    of_profiles: Array
    of_pieces: Array
    caps: Array


def tiles_of(profiles: Profiles, chosen: Array) -> Tiles:
    assert profiles.hmm
    positions = [_tiled_positions(length) for length in profiles.lengths[chosen].tolist()]
    owners, cells = chosen.repeat([len(each) for each in positions]), np.concatenate(positions)
    striped = cells.reshape(len(cells), simd.register_bytes(), -1).transpose(0, 2, 1).reshape(len(cells), 1, TILE)
    places = striped + np.arange(WORD)[:, None]
    inside = (places >= 0) & (places < profiles.lengths[owners, None, None])
    scores = profiles.hmm.emissions[(profiles.offsets[owners, None, None] + places) * inside, :UNKNOWN]
    scores = np.where((striped == NOWHERE)[..., None], np.int8(ZERO), scores * inside[..., None])
    return Tiles(owners, cells, np.ascontiguousarray(scores.transpose(0, 1, 3, 2)))


def _tiled_positions(length: int) -> Array:
    cells = np.concatenate([np.r_[first:length:WORD, NOWHERE, NOWHERE] for first in range(1 - WORD, 1)])
    shared = OVERLAP // WORD
    starts = np.arange(0, max(1, len(cells) - shared), TILE - shared)
    return np.r_[cells, np.full(TILE, NOWHERE)][starts[:, None] + np.arange(TILE)]


def find_seeds(tiles: Tiles, codes: Array, pieces: Pieces, thresholds: Thresholds, masked: bool) -> Array:
    """Return a row for each seed: its profile, its piece, its position in the profile, and its index in the codes."""
    offsets = offsets_of((pieces.stops - pieces.starts) // WORD)
    words = np.empty(offsets[-1], np.uint16)
    _encode_words(codes, pieces.starts, offsets, CODE_BITS | MASK_BIT * masked, words)
    # A table that starts on a cache line is read twice as fast.
    space = np.empty((WORDS + 2) * TILE + 64, np.int8)
    table = space[-space.ctypes.data % 64 :]
    shape, count = simd.Shape(TILE // simd.register_bytes()), 1 << 12
    while True:
        seeds = np.empty((count, 4), np.int64)
        count = _scan(tiles, (words, offsets), pieces, thresholds, _BIASES, table, seeds, shape)
        if count <= len(seeds):
            return seeds[:count]


@kernel
def _encode_words(codes: Array, starts: Array, offsets: Array, bits: int, words: Array) -> None:
    for piece in range(len(starts)):
        own, bases = words[offsets[piece] : offsets[piece + 1]], codes[starts[piece] :]
        for index in range(len(own)):
            a, b = bases[WORD * index] & bits, bases[WORD * index + 1] & bits
            c, d = bases[WORD * index + 2] & bits, bases[WORD * index + 3] & bits
            own[index] = a << 6 | b << 4 | c << 2 | d if a | b | c | d < UNKNOWN else WORDS


@kernel
def _scan(
    tiles: Tiles,
    text: tuple[Array, Array],
    pieces: Pieces,
    thresholds: Thresholds,
    biases: Array,
    table: Array,
    seeds: Array,
    shape: simd.Shape,
) -> int:
    """Return the number of seeds, of which only those that fit are written."""
    (words, offsets), count, spare = text, 0, table[(WORDS + 1) * TILE :]
    zero = simd.splat(simd.load(table, 0, shape), ZERO)
    entering, present = simd.last_register(zero), 0
    for piece in range(len(pieces.levels)):
        present |= 1 << pieces.levels[piece]
    for job in range(len(tiles.profiles) * LEVELS):
        tile, level = job // LEVELS, job % LEVELS
        if not present >> level & 1:
            continue
        profile = tiles.profiles[tile]
        _fill_table(tiles.scores[tile * WORD * UNKNOWN * TILE :], biases[level * (UNKNOWN + 1) :], table, zero)
        for piece in range(len(pieces.levels)):
            if pieces.levels[piece] != level:
                continue
            threshold = min(thresholds.of_profiles[profile] + thresholds.of_pieces[piece], thresholds.caps[profile])
            threshold = ZERO + max(0, min(threshold, HIGHEST_THRESHOLD))
            cells, limit, own = zero, simd.splat(entering, threshold), words[offsets[piece] : offsets[piece + 1]]
            for step in range(len(own)):
                cells = simd.add_saturated(simd.shift_in(cells, entering), simd.load(table, own[step] * TILE, zero))
                if simd.greater_lanes(simd.fold_maximum(cells), limit):
                    simd.store(spare, 0, cells)
                    position = tiles.positions[tile * TILE + _take_best(spare, threshold, limit)]
                    cells = simd.load(spare, 0, zero)
                    if 4 * count < len(seeds):
                        seeds[4 * count], seeds[4 * count + 1] = profile, piece
                        seeds[4 * count + 2] = max(0, position)
                        seeds[4 * count + 3] = pieces.starts[piece] + WORD * step + max(0, -position)
                    count += position != NOWHERE
    return count


def _fill_table(scores: Array, biases: Array, table: Array, like: simd.Vector) -> None:
    """Write each word's row. The rows of shorter words are extended in place, the last first."""
    simd.store(table, 0, simd.splat(like, 0))
    for place in range(WORD):
        for word in range((UNKNOWN << 2 * place) - 1, -1, -1):
            last = simd.load(scores, (place * UNKNOWN + word % UNKNOWN) * TILE, like)
            last = simd.add_saturated(last, simd.splat(like, biases[word % UNKNOWN]))
            simd.store(table, word * TILE, simd.add_saturated(simd.load(table, word // UNKNOWN * TILE, like), last))
    simd.store(table, WORDS * TILE, simd.splat(like, UNKNOWN_WORD_SCORE))


def _take_best(cells: Array, threshold: int, limit: simd.Vector) -> int:
    """Return the first of the best cells, and let all that passed the threshold start again."""
    best, best_cell, lanes = threshold, 0, simd.lanes(limit)
    for register in range(TILE // lanes):
        passed = simd.greater_lanes(simd.load(cells, register * lanes, limit), limit)
        while passed:
            lane = simd.trailing_zeros(passed)
            score, cell = cells[register * lanes + lane], lane * (TILE // lanes) + register
            if score > best or (score == best and cell < best_cell):
                best, best_cell = score, cell
            cells[register * lanes + lane] = ZERO
            passed &= passed - 1
    return best_cell
