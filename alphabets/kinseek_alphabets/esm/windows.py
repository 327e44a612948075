"""A long protein is read in overlapping windows, whose outputs fade into each other."""

from collections.abc import Callable

import numpy as np

from kinseek.jit import Array

WINDOW, OVERLAP = 768, 128
"""Attention costs the square of the length, and a window of this size holds nearly any domain."""


def windows_of(length: int) -> list[slice]:
    """Return the fewest windows of one size that cover a sequence, and overlap by `OVERLAP` or a little more."""
    count = max(1, -(-(length - OVERLAP) // (WINDOW - OVERLAP)))
    size = -(-(length + (count - 1) * OVERLAP) // count)
    starts = ((length - size) * index // max(1, count - 1) for index in range(count))
    return [slice(start, start + size) for start in starts]


def in_windows(run: Callable[[Array], Array], letters: Array) -> Array:
    """Return the rows that `run` gives for each letter. The nearer a window's end, the less its rows count."""
    first, *others = windows = windows_of(len(letters))
    rows = run(letters[first])
    if not others:
        return rows
    places = np.arange(len(rows), dtype=np.float32)
    weights = 1 + np.minimum(places, places[::-1])[:, None]
    sums, totals = np.zeros((len(letters), rows.shape[1]), np.float32), np.zeros((len(letters), 1), np.float32)
    for window in windows:
        sums[window] += weights * (rows if window is first else run(letters[window]))
        totals[window] += weights
    return sums / totals
