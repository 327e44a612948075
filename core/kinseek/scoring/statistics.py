"""E-values for any scoring scheme, from alignments of random sequences.

The best chance score of a pair follows a Gumbel law whose location and spread depend on both lengths. They are measured
on a grid of lengths, once per scheme, and interpolated. Each target is one trial: E = targets x the pair's P-value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kinseek.cache import cached
from kinseek.jit import Array
from kinseek.plugin import Kernels, Pairs, Segments, offsets_of
from kinseek.report import log
from kinseek.scoring.scheme import WINDOW, Scheme

GRID_STEP = 2.5
GRID = np.rint(640 / GRID_STEP ** np.arange(5, -1, -1)).astype(np.int64)
SAMPLE_QUERIES, SAMPLE_TARGETS = 64, 128
TAIL_NATS = 20.0
"""Beyond this, every score adds the same evidence whatever the lengths, so strong hits rank by their scores."""
TYPICAL_LENGTH = 350
"""Bits are stated for a target of this length, which keeps them close to BLAST's."""
_METHOD_VERSION = 1


class ChanceScores(NamedTuple):
    """The Gumbel law of each of a set of pairs."""

    location: Array
    spread: Array
    tail_spread: float

    def take(self, chosen: Array) -> "ChanceScores":
        return ChanceScores(self.location[chosen], self.spread[chosen], self.tail_spread)

    def nats(self, scores: Array) -> Array:
        """Minus the logarithm of the number of chance alignments of the pair that reach each score."""
        above = scores - 0.5 - self.location
        near = np.minimum(above, TAIL_NATS * self.spread)
        return near / self.spread + (above - near) / np.maximum(self.spread, self.tail_spread)

    def min_scores(self, evalue: float, trials: Array | int) -> Array:
        """No lower score reaches this E-value."""
        share = np.clip(evalue / np.asarray(trials), 1e-300, 1 - 1e-15)
        nats = np.where(evalue >= trials, -np.inf, -np.log(-np.log1p(-share)))
        beyond = np.maximum(nats - TAIL_NATS, 0) * np.maximum(self.spread, self.tail_spread)
        return np.floor(self.location + 0.5 + np.minimum(nats, TAIL_NATS) * self.spread + beyond).clip(1).astype(np.int64)


def evalues(nats: Array, trials: Array | int) -> Array:
    with np.errstate(under="ignore"):
        return trials * -np.expm1(-np.exp(-nats.clip(-50)))


def bits(nats: Array, query_lengths: Array) -> Array:
    return (nats + np.log(query_lengths * TYPICAL_LENGTH)) / math.log(2)


class Calibration:
    def __init__(self, scheme: Scheme, load: Callable[[Segments], Kernels]) -> None:
        identity = (_METHOD_VERSION, GRID.tolist(), WINDOW, scheme.gaps, scheme.matrices.tobytes(), scheme.excess.tobytes())
        backgrounds = b"".join(track.frequencies.tobytes() for track in scheme.tracks)
        stored = cached("calibration", repr(identity).encode() + backgrounds, lambda: _simulate(scheme, load).tobytes())
        self._locations, self._spreads = np.frombuffer(stored).reshape(2, len(GRID), len(GRID))
        # How the law moves when both lengths grow by one grid step tells how to go on beyond the grid.
        earlier, self._step = np.diff(self._locations.diagonal())[-2:].clip(1e-3)
        self._acceleration = max(1.0, self._step / earlier - 0.1)
        self._widening = max(1.0, self._spreads[-1, -1] / self._spreads[-2, -2])
        if self._acceleration > 1.3:
            log.warning("gaps are so cheap that unrelated sequences align end to end; only close relatives will be significant")

    def chance_scores(self, query_lengths: Array, target_lengths: Array) -> ChanceScores:
        (row, down), (column, across) = (_grid_place(lengths) for lengths in (query_lengths, target_lengths))
        beyond = ((down - 1).clip(0) + (across - 1).clip(0)) / 2
        down, across = down.clip(0, 1), across.clip(0, 1)

        def interpolate(table: Array) -> Array:
            upper, lower = (table[at, column] * (1 - across) + table[at, column + 1] * across for at in (row, row + 1))
            return upper * (1 - down) + lower * down

        rate = self._acceleration
        steps = beyond if rate == 1 else rate * (rate**beyond - 1) / (rate - 1)
        widening = self._widening ** np.minimum(beyond, 1) * rate ** (beyond / 2)
        location, spread = interpolate(self._locations) + self._step * steps, interpolate(self._spreads) * widening
        return ChanceScores(location, spread, self._spreads[-1, -1] * self._widening)


def _grid_place(lengths: Array) -> tuple[Array, Array]:
    """The grid cell of each length, and how far through it the length is: above 1 beyond the grid."""
    cell = (np.searchsorted(GRID, lengths) - 1).clip(0, len(GRID) - 2)
    return cell, np.log(lengths / GRID[cell]) / np.log(GRID[1:] / GRID[:-1])[cell]


def _random_segments(scheme: Scheme, count: int, bits: np.random.BitGenerator) -> Segments:
    """`count` sequences of each grid length. A bit generator's raw stream is the same in every NumPy version."""
    offsets = offsets_of(np.repeat(GRID, count))
    codes = []
    for track in scheme.tracks:
        uniform = (bits.random_raw(offsets[-1]) >> 11) / 2.0**53
        bounds = np.cumsum(track.frequencies)
        codes.append(np.searchsorted(bounds, uniform * bounds[-1], "right").astype(np.uint8))
    return Segments(tuple(codes), offsets)


def _simulate(scheme: Scheme, load: Callable[[Segments], Kernels]) -> Array:
    """Gumbel locations and spreads by query length and target length, from the scores' moments."""
    bits = np.random.PCG64(1)
    profiles = scheme.profiles(_random_segments(scheme, SAMPLE_QUERIES, bits))
    targets = _random_segments(scheme, SAMPLE_TARGETS, bits)
    queries, chosen = np.divmod(np.arange(len(profiles) * len(targets)), len(targets))
    scores = load(targets).score(profiles, Pairs(queries, chosen, np.zeros_like(chosen)), scheme.gaps)
    scores = scores.reshape(len(GRID), SAMPLE_QUERIES, len(GRID), SAMPLE_TARGETS)
    mean, mean_square = (np.sum(scores**power, axis=(1, 3)) / (SAMPLE_QUERIES * SAMPLE_TARGETS) for power in (1, 2))
    spreads = np.sqrt(6 * (mean_square - mean**2).clip(0.1)) / math.pi
    return np.stack([mean - np.euler_gamma * spreads, spreads])
