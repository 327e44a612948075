"""These functions turn the rows of a query-centred alignment into log-odds scores.

Rows are uint8 arrays of shape (tracks, sequences, columns): codes, or GAP where a sequence has no residue.
"""

import functools

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import MAX_LETTERS, Track
from kinseek.profiles.diversity import GAP

WINDOW = 40
"""A row's weight and a column's diversity are judged from this many columns on each side."""
PSEUDOCOUNTS = 4.0
"""At this diversity, in effective sequences beyond the first, observed and expected letters weigh the same."""


def observed_frequencies(rows: Array, track: Track) -> tuple[Array, Array]:
    """Return one track's weighted letter frequencies, and the number of effective sequences in each column.

    The frequencies have the shape (columns, MAX_LETTERS), and are all 0 in an empty column.
    """
    width = rows.shape[1]
    frequencies, sums = np.zeros((width, MAX_LETTERS)), np.empty((2, width + 1))
    _add_weighted_letters(
        np.ascontiguousarray(rows),
        track.frequencies,
        np.zeros((width, MAX_LETTERS + 1), np.int64),
        sums[0],
        sums[1],
        frequencies,
    )
    totals = frequencies.sum(axis=1, keepdims=True)
    frequencies /= totals.clip(1e-300)
    entropies = np.cumsum(np.r_[0, -(frequencies * np.log(frequencies.clip(1e-300))).sum(axis=1)])
    low, high = (np.arange(width) - WINDOW // 4).clip(0), (np.arange(width) + WINDOW // 4 + 1).clip(max=width)
    return frequencies, np.exp((entropies[high] - entropies[low]) / (high - low))


@kernel
def _add_weighted_letters(
    rows: Array, background: Array, counts: Array, shares: Array, covered: Array, frequencies: Array
) -> None:
    """Add each row's letters to `frequencies`, with Henikoff weights.

    A column gives each of its letters an equal share, which the rows with that letter split. A row's weight at a
    position is its mean share in the window, so a fragment competes only where it lies.
    """
    width, stride = len(shares) - 1, MAX_LETTERS + 1
    for start in range(0, len(rows), width):
        for column in range(width):
            code = rows[start + column]
            if code != GAP and background[code] > 0:
                counts[column * stride + MAX_LETTERS] += counts[column * stride + code] == 0
                counts[column * stride + code] += 1
    for start in range(0, len(rows), width):
        shares[0] = covered[0] = 0
        for column in range(width):
            code = rows[start + column]
            count = counts[column * stride + code] if code != GAP else 0
            shares[column + 1] = shares[column] + (1 / (count * counts[column * stride + MAX_LETTERS]) if count else 0)
            covered[column + 1] = covered[column] + (count > 0)
        for column in range(width):
            if covered[column + 1] > covered[column]:
                low, high = max(0, column - WINDOW), min(width, column + WINDOW + 1)
                weight = (shares[high] - shares[low]) / (covered[high] - covered[low])
                frequencies[column * MAX_LETTERS + rows[start + column]] += weight


@functools.lru_cache(maxsize=16)
def _odds(track: Track) -> Array:
    return np.exp(track.nats_per_score * track.scores)


def log_odds(frequencies: Array, diversity: Array, track: Track) -> Array:
    """Return scores in nats, of shape (columns, MAX_LETTERS).

    One sequence gives the rows of the matrix, and the more diverse a column is, the less the matrix counts.
    """
    admixture = (PSEUDOCOUNTS / (PSEUDOCOUNTS + diversity - 1))[:, None]
    # einsum does not use BLAS, whose rounding depends on the machine.
    expected = np.einsum("pa,ab->pb", frequencies, _odds(track))
    odds = admixture * expected + (1 - admixture) * frequencies / track.frequencies.clip(1e-300)
    odds = np.where(track.frequencies > 0, odds, expected)
    return np.log(np.where(frequencies.any(axis=1, keepdims=True), odds, _odds(track)[track.wildcard_code]))


def consensus(frequencies: Array, track: Track) -> Array:
    """Return the code of each column's commonest letter, or the wildcard's in an empty column."""
    return np.where(frequencies.any(axis=1), frequencies.argmax(axis=1), track.wildcard_code)
