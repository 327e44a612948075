"""Lay a batch of queries out in tiles for the gapless scan.

The scan takes two target letters a step, so a cell moves two query positions down its diagonal, and even and odd
positions never meet. A query thus becomes two chains of places, each place scoring two positions. The chains of all
queries lie end to end, and a tile is as many places as the scan's registers hold, striped as `simd.shift_in` has it.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, simd
from kinseek.plugin import Profiles, offsets_of

_TAIL = 3
"""This many places follow a chain: one scores 0, to hold the score until the next maximum, and two reset it."""
_RESET_SCORE = -128
_STEP_OVERHEAD = 2.5
"""Apart from its additions, a step costs as much as this many registers."""


class Tiles(NamedTuple):
    scores: Array
    """This is int8 by tile, track, first or second position of the place, letter (the last is blank) and striped place.
    """
    lane_queries: Array
    """This has the query in each lane of each tile, or -1."""
    letters: int
    """This is the number of letters, the blank included."""


class Transposed(NamedTuple):
    scores: Array
    """This is int8 by track, letter and position, with `margin` zeros on both sides of each query."""
    starts: Array
    lengths: Array
    margin: int


def with_blank_letter(profiles: Profiles, letters: int) -> Array:
    """Return the clipped scores of the first `letters` codes, and of one more letter that scores 0."""
    limit = 63 // profiles.scores.shape[1]
    return np.pad(profiles.scores[:, :, :letters].clip(-limit, limit), ((0, 0), (0, 0), (0, 1)))


def _lane_counts(lengths: Array, registers: int) -> Array:
    return -(-(lengths + 1 + 2 * _TAIL) // registers)


def best_register_count(lengths: Array) -> int:
    """Choose the size of a tile.

    Eight registers keep the table of letter pairs in the level 2 cache, but another count may fit a lone query better.
    """
    lanes = simd.register_bytes()

    def cost(registers: int) -> float:
        return -(-_lane_counts(lengths, registers).sum() // lanes) * (registers + _STEP_OVERHEAD)

    default = 12 if lanes == 16 else 8
    return default if lengths.sum() > 6 * default * lanes else min((4, 6, 8, 12), key=cost)


def tile(scores: Array, offsets: Array, registers: int) -> Tiles:
    lanes, lengths = simd.register_bytes(), np.diff(offsets)
    lane_counts = _lane_counts(lengths, registers)
    lane_queries = np.repeat(np.arange(len(lengths)), lane_counts)
    query = np.repeat(lane_queries, registers)
    place, length = np.arange(len(query)) - offsets_of(lane_counts * registers)[query], lengths[query]
    # The odd chain starts at position -1, so that an alignment can begin in the second half of a step.
    even_places = (length + 1) // 2 + _TAIL
    position = np.where(place < even_places, 2 * place, 2 * (place - even_places) - 1)

    blank, reset = len(scores), len(scores) + 1
    rows = np.pad(scores, ((0, 2), (0, 0), (0, 0)))
    rows[reset, 0] = _RESET_SCORE
    both = np.stack([position, position + 1], axis=1)
    indices = np.where((both >= 0) & (both < length[:, None]), offsets[query, None] + both, blank)
    indices[position >= length + 2, 0] = reset
    idle_lanes = -len(lane_queries) % lanes
    indices = np.pad(indices, ((0, idle_lanes * registers), (0, 0)), constant_values=blank)
    by_tile = rows[indices.reshape(-1, lanes, registers, 2)].transpose(0, 4, 3, 5, 2, 1)
    return Tiles(
        np.ascontiguousarray(by_tile), np.pad(lane_queries, (0, idle_lanes), constant_values=-1), scores.shape[2]
    )


def transpose(scores: Array, offsets: Array, margin: int) -> Transposed:
    lengths = np.diff(offsets)
    margins = margin * np.arange(1, len(offsets))
    spread = np.zeros((*scores.shape[1:], len(scores) + margin * len(offsets)), np.int8)
    spread[:, :, np.arange(len(scores)) + np.repeat(margins, lengths)] = scores.transpose(1, 2, 0)
    return Transposed(spread, offsets[:-1] + margins, lengths, margin)
