"""This module models chance scores where unrelated sequences behave like random draws from the background.

Random sequences are aligned on a grid of query and target lengths, once per scheme, and the results are interpolated.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kinseek.base.cache import cached
from kinseek.base.report import log
from kinseek.jit import Array, kernel
from kinseek.plugin import Backend, Kernels, Pairs, Profiles, Segments, offsets_of
from kinseek.scoring.scheme import WINDOW, ScoringScheme
from kinseek.scoring.statistics import ChanceScores, gumbel_from_moments, random_shares

GRID = np.array([7, 16, 41, 102, 256, 640])
_POINTS, _STEPS = tuple(GRID.tolist()), tuple(np.log(GRID[1:] / GRID[:-1]).tolist())
SAMPLE_QUERIES, SAMPLE_TARGETS = 64, 128
PROFILE_EXCESS = 1.6
"""Profiles get up to this many times the chance hits of plain sequences on the same scale."""
_METHOD_VERSION = 1


class Grid(NamedTuple):
    """The Gumbel distributions, by query length and target length."""

    locations: Array
    spreads: Array
    step: float
    """The location rises by this much when both lengths grow by the last step, which tells how to go on beyond it."""
    acceleration: float
    widening: float


class GridCalibration:
    def __init__(self, scheme: ScoringScheme, load: Callable[[Segments], Kernels], backend: Backend) -> None:
        """Simulate with `load`, which uses `backend`, or take the result from the cache.

        Each backend has its own cache entry, so that a wrong score of one cannot reach the E-values of another.
        """
        identity = (
            backend.name,
            _METHOD_VERSION,
            GRID.tolist(),
            WINDOW,
            scheme.gaps,
            scheme.matrices.tobytes(),
            scheme.excess.tobytes(),
        )
        backgrounds = b"".join(track.frequencies.tobytes() for track in scheme.tracks)
        stored = cached("calibration", repr(identity).encode() + backgrounds, lambda: _simulate(scheme, load).tobytes())
        locations, spreads = np.frombuffer(stored).reshape(2, len(GRID), len(GRID))
        earlier, step = np.diff(locations.diagonal())[-2:].clip(1e-3)
        acceleration, widening = max(1.0, step / earlier - 0.1), max(1.0, spreads[-1, -1] / spreads[-2, -2])
        self._grid = Grid(locations, spreads, step, acceleration, widening)
        if acceleration > 1.3:
            log.warning(
                "gaps are so cheap that unrelated sequences align end to end; only close relatives will be significant"
            )

    def chance_scores(self, profiles: Profiles, pairs: Pairs, target_lengths: Array) -> ChanceScores:
        """Return the Gumbel distribution of each pair's chance scores, from the two lengths."""
        location, spread = np.empty(len(pairs)), np.empty(len(pairs))
        lengths = profiles.lengths[pairs.queries], np.ascontiguousarray(target_lengths, np.int64)
        _interpolate(self._grid, lengths, location, spread)
        if profiles.learned:
            location += spread * math.log(PROFILE_EXCESS)
        return ChanceScores(location, spread, np.full(len(pairs), self._grid.spreads[-1, -1] * self._grid.widening))


def _grid_place(length: int) -> tuple[int, float]:
    """Return a length's grid cell, and how far through the cell it lies, which is above 1 beyond the grid."""
    cell = 0
    while cell < len(_POINTS) - 2 and _POINTS[cell + 1] < length:
        cell += 1
    return cell, math.log(length / _POINTS[cell]) / _STEPS[cell]


def _between(table: Array, corner: int, down: float, across: float) -> float:
    below = corner + len(_POINTS)
    upper = table[corner] * (1 - across) + table[corner + 1] * across
    lower = table[below] * (1 - across) + table[below + 1] * across
    return upper * (1 - down) + lower * down


@kernel
def _interpolate(grid: Grid, lengths: tuple[Array, Array], locations: Array, spreads: Array) -> None:
    (query_lengths, target_lengths), rate = lengths, grid.acceleration
    for pair in range(len(locations)):
        if pair and query_lengths[pair] == query_lengths[pair - 1] and target_lengths[pair] == target_lengths[pair - 1]:
            locations[pair], spreads[pair] = locations[pair - 1], spreads[pair - 1]
            continue
        (row, down), (column, across) = _grid_place(query_lengths[pair]), _grid_place(target_lengths[pair])
        beyond = (max(down - 1, 0.0) + max(across - 1, 0.0)) / 2
        corner, down, across = row * len(_POINTS) + column, min(max(down, 0.0), 1.0), min(max(across, 0.0), 1.0)
        locations[pair] = _between(grid.locations, corner, down, across)
        spreads[pair] = _between(grid.spreads, corner, down, across)
        if beyond:
            locations[pair] += grid.step * (beyond if rate == 1 else rate * (rate**beyond - 1) / (rate - 1))
            spreads[pair] *= grid.widening ** min(beyond, 1.0) * rate ** (beyond / 2)


def _random_segments(scheme: ScoringScheme, count: int, bits: "np.random.BitGenerator") -> Segments:
    """Draw `count` sequences of each grid length from the background."""
    offsets = offsets_of(np.repeat(GRID, count))
    codes = []
    for track in scheme.tracks:
        uniform = random_shares(bits, offsets[-1])
        bounds = np.cumsum(track.frequencies)
        codes.append(np.searchsorted(bounds, uniform * bounds[-1], "right").astype(np.uint8))
    return Segments(tuple(codes), offsets)


def _simulate(scheme: ScoringScheme, load: Callable[[Segments], Kernels]) -> Array:
    """Return the Gumbel locations and spreads, of shape (2, query lengths, target lengths), from the moments."""
    bits = np.random.PCG64(1)
    profiles = scheme.profiles(_random_segments(scheme, SAMPLE_QUERIES, bits))
    targets = _random_segments(scheme, SAMPLE_TARGETS, bits)
    scores = load(targets).score(profiles, Pairs.all(len(profiles), len(targets)), scheme.gaps)
    scores = scores.reshape(len(GRID), SAMPLE_QUERIES, len(GRID), SAMPLE_TARGETS)
    mean, mean_square = (np.sum(scores**power, axis=(1, 3)) / (SAMPLE_QUERIES * SAMPLE_TARGETS) for power in (1, 2))
    return np.stack(gumbel_from_moments(mean, mean_square - mean**2))
