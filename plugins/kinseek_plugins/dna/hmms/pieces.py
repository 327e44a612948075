"""Targets are scanned in overlapping pieces, each of which is scored against its own share of G and C.

Against the plain background, an AT-rich profile would match AT-rich DNA on every diagonal. The whole share would
go too far: against that, any profile would match the stretches of a piece that are more even than the rest.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, Segments, offsets_of

PIECE = 4096
UNKNOWN = 4
"""Every code from this on, after A, C, G and T, is scored as this one."""
LEVELS, EVEN_LEVEL = 15, 7
"""The levels are shares of G and C in twentieths, from 15% to 85%."""
LEVELS_PER_SHARE = 15
"""A stretch's level is three quarters of the way from the even one to its own share, rounded toward the even one."""
EVEN_BASES = 100
"""This many bases of even composition are added to a count, as a short stretch tells little."""
_SHARES = 0.5 + (np.arange(LEVELS) - EVEN_LEVEL) / 20
BIAS_BITS = -np.log2(2 * np.column_stack([1 - _SHARES, _SHARES, _SHARES, 1 - _SHARES, np.full(LEVELS, 0.5)]))
"""At each level, each of the five codes gains this many bits."""


class Pieces(NamedTuple):
    targets: Array
    starts: Array
    """These and the `stops` are indices in the codes of all targets."""
    stops: Array
    levels: Array


def cut(targets: Segments, chosen: Array, spans: Array, overlap: int, corrects_composition: bool) -> Pieces:
    """Return the pieces that begin within each chosen target's row of `spans`, counted from the target's start."""
    firsts, counts = -(-spans[:, 0] // PIECE), counts_in(spans)
    numbers = np.arange(counts.sum()) + np.repeat(firsts - offsets_of(counts)[:-1], counts)
    owners = chosen.repeat(counts)
    starts = targets.offsets[owners] + numbers * PIECE
    stops = np.minimum(starts + PIECE + overlap, targets.offsets[owners + 1])
    return Pieces(owners, starts, stops, levels_of(targets, starts, stops, corrects_composition))


def counts_in(spans: Array) -> Array:
    """Return how many pieces begin within each span."""
    return np.diff(-(-spans // PIECE))[:, 0]


def levels_of(targets: Segments, starts: Array, stops: Array, corrects_composition: bool) -> Array:
    """Return the level of G and C in each of these ranges of the codes."""
    levels = np.full(len(starts), EVEN_LEVEL)
    if corrects_composition:
        _measure_levels(targets.codes[0], starts, stops, levels)
    return levels


@kernel
def _measure_levels(codes: Array, starts: Array, stops: Array, levels: Array) -> None:
    for index in range(len(levels)):
        strong, known = EVEN_BASES // 2, EVEN_BASES
        for at in range(starts[index], stops[index]):
            code = codes[at] & CODE_BITS
            strong += (code == 1) | (code == 2)
            known += code < UNKNOWN
        levels[index] = EVEN_LEVEL + int(LEVELS_PER_SHARE * (strong / known - 0.5))
