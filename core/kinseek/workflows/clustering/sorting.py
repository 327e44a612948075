"""Rows are divided by ranges of an integer key, so that threads can sort and filter the parts independently."""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Workers, offsets_of
from kinseek.plugin.ragged import runs_by_size

Value = TypeVar("Value")

PART_ROWS = 1 << 16
"""A part of this many rows is worth a task, and is sorted within the processor's cache."""
_MOST_PARTS = 256
_BIN_BITS = 12


def row_runs(count: int) -> list[slice]:
    """Split `count` rows into consecutive runs that are each worth a task."""
    size = _part_rows(count)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _part_rows(count: int) -> int:
    return max(PART_ROWS, count // _MOST_PARTS + 1)


def map_by_key(work: Callable[[Array], Value], keys: Array, workers: Workers) -> list[Value]:
    """Return `work` of the indices of each part of the rows, in the order of the parts' keys. None may be negative.

    Rows with equal keys are in one part, and keep their order there.
    """
    if len(runs := row_runs(len(keys))) < 2:
        return [work(np.arange(len(keys)))]
    keys = np.ascontiguousarray(keys, np.int64)
    largest = max(workers.map(lambda run: int(keys[run].max()), runs))
    shift = max(0, largest.bit_length() - _BIN_BITS)
    counts = np.zeros((len(runs), 1 << _BIN_BITS), np.int64)
    workers.map(lambda run: _count_bins(keys[runs[run]], shift, counts[run]), range(len(runs)))
    # Within a bin, each run has its places after those of the earlier runs.
    sizes = counts.sum(axis=0)
    bounds, rows = offsets_of(sizes), np.empty(len(keys), np.int64)
    places = np.cumsum(counts, axis=0) - counts + bounds[:-1]
    workers.map(lambda run: _place_rows(keys[runs[run]], shift, runs[run].start, places[run], rows), range(len(runs)))
    cuts = [*(bounds[bins.start] for bins in runs_by_size(sizes, _part_rows(len(keys)))), len(keys)]
    return workers.map(work, [rows[start:stop] for start, stop in pairwise(cuts) if start < stop])


def stable_order(keys: Array, workers: Workers) -> Array:
    """Return the indices that sort the keys, of which none may be negative. Equal keys keep their order."""
    return np.concatenate(map_by_key(lambda rows: rows[np.argsort(keys[rows], kind="stable")], keys, workers))


@kernel
def _count_bins(keys: Array, shift: int, counts: Array) -> None:
    for row in range(len(keys)):
        counts[keys[row] >> shift] += 1


@kernel
def _place_rows(keys: Array, shift: int, first_row: int, places: Array, rows: Array) -> None:
    for row in range(len(keys)):
        rows[places[keys[row] >> shift]] = first_row + row
        places[keys[row] >> shift] += 1
