"""The rescorer's rows come from many threads and volumes of the index, and are merged by thinning them out."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Workers
from kinseek_plugins.prefilters.kmer.rescoring import COLUMNS, QUERY

ThinOut: TypeAlias = Callable[[Array], Array]
"""This returns the rows that are worth keeping, sorted by query."""
_ROWS_BEFORE_THINNING = 1 << 18
_TASK_ROWS = 1 << 15
_NO_ROWS = np.zeros((0, COLUMNS), np.int64)


def joined(parts: Sequence[Array]) -> Array:
    filled = [part for part in parts if len(part)] or [_NO_ROWS]
    return filled[0] if len(filled) == 1 else np.concatenate(filled)


class Rows:
    """A collection of rows, which is thinned out whenever it has grown large."""

    def __init__(self, thin_out: ThinOut) -> None:
        self._thin_out = thin_out
        self._parts = [_NO_ROWS]
        self._room = _ROWS_BEFORE_THINNING

    def add(self, rows: Array) -> None:
        if sum(map(len, self._parts)) > self._room:
            self._parts = [self.joined()]  # This frees the parts before more copies are made.
            self._parts = [self._thin_out(self._parts[0])]
            self._room = _ROWS_BEFORE_THINNING + 5 * len(self._parts[0]) // 4
        self._parts.append(rows)

    def joined(self) -> Array:
        return joined(self._parts)


def merged(parts: Iterable[Array], thin_out: ThinOut) -> Array:
    found = Rows(thin_out)
    for rows in parts:
        found.add(rows)
    rows = found.joined()
    del found
    return thin_out(rows)


def on_threads(thin_out: ThinOut, rows: Array, workers: Workers) -> Array:
    """Return `thin_out(rows)`. If threads are free, each takes the rows of some queries."""
    if (count := min(workers.share, len(rows) // _TASK_ROWS)) < 2:
        return thin_out(rows)
    tasks = (rows[:, QUERY] * count // (rows[:, QUERY].max() + 1)).astype(np.int16)
    return joined(workers.map(lambda task: thin_out(rows.take((tasks == task).nonzero()[0], axis=0)), range(count)))
