"""This sort is for rows that are mostly in order already, such as hits that are grouped by query."""

from collections.abc import Sequence

import numpy as np

from kinseek.jit import Array, kernel

FEW_ROWS = 3000
"""NumPy sorts this many rows in less time than it takes to load a kernel."""


def lexical_order(keys: Sequence[Array]) -> Array:
    """Return the stable order of the rows by the first key, then by the second, and so on. No key may be NaN."""
    if len(keys[0]) < FEW_ROWS:
        return np.lexsort(list(reversed(keys)))
    rows = np.empty((len(keys[0]), len(keys)), np.int64)
    for column, key in zip(rows.T, keys, strict=True):
        column[:] = _as_ordered_integers(key) if key.dtype.kind == "f" else key
    order = np.arange(len(rows))
    _merge_sort(rows, order, np.empty_like(order))
    return order


def _as_ordered_integers(numbers: Array) -> Array:
    bits = np.abs(numbers, dtype=np.float64).view(np.int64)
    return np.where(numbers < 0, -bits, bits)


def _comes_before(rows: Array, width: int, one: int, other: int) -> bool:
    for key in range(width):
        if rows[one * width + key] != rows[other * width + key]:
            return rows[one * width + key] < rows[other * width + key]
    return False


@kernel
def _merge_sort(rows: Array, order: Array, spare: Array) -> None:
    """Sort the indices in `order`. A merge touches only the rows that are out of order around its border."""
    count, width, run = len(order), len(rows) // len(order), 1
    while run < count:
        for start in range(0, count - run, 2 * run):
            left, moving, most = start + run - 1, 0, min(run, count - start - run)
            while moving < most and _comes_before(rows, width, order[left + 1 + moving], order[left]):
                spare[moving] = order[left + 1 + moving]
                moving += 1
            while moving:
                from_left = left >= start and _comes_before(rows, width, spare[moving - 1], order[left])
                order[left + moving] = order[left] if from_left else spare[moving - 1]
                left, moving = left - from_left, moving - 1 + from_left
        run *= 2
