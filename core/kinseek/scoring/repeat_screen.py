"""This screen finds the few regions that may hold a repeat, so that the model in `masking.py` can skip the rest.

For each period it keeps the best ungapped score of the segment against itself, in 8 bits. A region surrounds the places
where that comes within `SLACK_NATS` of what one repeat would need to be masked on its own.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS

SLACK_NATS = 4.5
"""Repeats of several periods and ends add up, so each may be this much weaker."""
CHUNK, MARGIN = 16, 80
"""Scores are checked once for each chunk of residues. A region reaches `MARGIN` residues beyond a chunk that passes."""
POINTS_PER_NAT = 8
ZERO = -128
LANES = 32


class Screen(NamedTuple):
    scores: Array
    """This is int8 of shape (code, earlier code)."""
    highest_unlikely: Array
    """For each period, the longest first, this is the highest score that does not pass, plus `ZERO`."""


def make_screen(step_nats: Array, needed_nats: Array) -> Screen:
    """Return the screen for a repeat model.

    A residue adds `step_nats[code, earlier code]` to a repeat's log-odds. `needed_nats` has the log-odds at which a
    repeat of each period is masked, the longest period first.
    """
    limits = np.floor(POINTS_PER_NAT * (needed_nats - SLACK_NATS)).clip(0, 254) + ZERO
    limits = np.pad(limits, (-len(limits) % LANES, 0), constant_values=127)
    return Screen(
        np.rint(POINTS_PER_NAT * step_nats).clip(-127, 127).astype(np.int8, order="C"), limits.astype(np.int8)
    )


def suspect_regions(codes: Array, offsets: Array, screen: Screen) -> Array:
    """Return a row for each region: the start of its segment, its own start and its stop, all as indices in `codes`."""
    lengths, periods = np.diff(offsets), len(screen.highest_unlikely)
    letters = np.full(periods + lengths.max(initial=0) + LANES, MAX_LETTERS, np.uint8)
    regions = np.empty((int((lengths // MARGIN + 1).sum()), 3), np.int64)
    return regions[: _find_regions(codes, offsets, screen, letters, regions, simd.Shape(periods // LANES, LANES))]


@kernel
def _find_regions(
    codes: Array, offsets: Array, screen: Screen, letters: Array, regions: Array, shape: simd.Shape
) -> int:
    limits = simd.load(screen.highest_unlikely, 0, shape)
    zero, own, filled = simd.splat(limits, ZERO), letters[simd.lanes(limits) :], 0
    for segment in range(len(offsets) - 1):
        origin, length, cells, first = offsets[segment], offsets[segment + 1] - offsets[segment], zero, filled
        for at in range(length):
            own[at] = codes[origin + at] & CODE_BITS
        for chunk in range(0, length, CHUNK):
            best = zero
            for at in range(chunk, min(chunk + CHUNK, length)):
                earlier = simd.load(letters, at, shape)
                cells = simd.add_saturated(cells, simd.lookup_in_one(screen.scores, own[at] * MAX_LETTERS, earlier))
                best = simd.maximum(best, cells)
            excess = simd.fold_maximum(simd.subtract_saturated(best, limits))
            if simd.greater_lanes(excess, simd.splat(excess, 0)):
                start = origin + max(0, chunk - MARGIN)
                if filled == first or start > regions[filled - 1]:
                    regions[filled], regions[filled + 1] = origin, start
                    filled += 3
                regions[filled - 1] = origin + min(length, chunk + CHUNK + MARGIN)
    return filled // 3
