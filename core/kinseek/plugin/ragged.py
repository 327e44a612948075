"""These helpers work on ragged arrays: items of different lengths that are laid end to end, with their offsets."""

from collections.abc import Iterable

import numpy as np

from kinseek.base.arrays import ArrayLike
from kinseek.base.workers import Workers
from kinseek.jit import Array, kernel


def offsets_of(lengths: ArrayLike) -> Array:
    """Return where each item starts when items of these lengths are laid end to end, and where the last one ends."""
    lengths = np.asarray(lengths, np.int64)
    offsets = np.empty(len(lengths) + 1, np.int64)
    offsets[0] = 0
    np.add.accumulate(lengths, out=offsets[1:])
    return offsets


def join_offsets(parts: Iterable[Array]) -> Array:
    """Return the offsets of several ragged arrays after they have been concatenated."""
    return offsets_of(np.concatenate([offsets[1:] - offsets[:-1] for offsets in parts]))


def copy_ranges(values: Array, starts: Array, stops: Array) -> Array:
    """Return the rows of `values` from each start to its stop, end to end."""
    return take_ranges(starts, stops, values)[1]


def take_ranges(starts: Array, stops: Array, *arrays: Array) -> tuple[Array, ...]:
    """Return the offsets of the ranges when they are laid end to end, and then each array's rows in them."""
    starts, stops = np.ascontiguousarray(starts, np.int64), np.ascontiguousarray(stops, np.int64)
    offsets = offsets_of(stops - starts)
    copies = [np.empty((offsets[-1], *values.shape[1:]), values.dtype) for values in arrays]
    for values, copy in zip(arrays, copies, strict=True):
        if copy.size:
            source, destination = values.ravel().view(np.uint8), copy.ravel().view(np.uint8)
            _copy_bytes(source, starts, stops, copy.nbytes // len(copy), destination)
    return offsets, *copies


@kernel
def _copy_bytes(source: Array, starts: Array, stops: Array, row_bytes: int, destination: Array) -> None:
    for index in range(len(starts)):
        part = source[starts[index] * row_bytes : stops[index] * row_bytes]
        for at in range(len(part)):
            destination[at] = part[at]
        destination = destination[len(part) :]


def take_ragged(offsets: Array, chosen: Array, *arrays: Array) -> tuple[Array, ...]:
    """Take the chosen items from arrays that share these offsets. Return the new offsets, then each array's rows."""
    return take_ranges(offsets[chosen], offsets[1:][chosen], *arrays)


def places_in_groups(groups: Array) -> Array:
    """Number the elements 0, 1, 2... within each run of equal values of a sorted array of integers."""
    places = np.empty(len(groups), np.int64)
    _number_within_runs(np.ascontiguousarray(groups, np.int64), places)
    return places


@kernel
def _number_within_runs(groups: Array, places: Array) -> None:
    place = 0
    for at in range(len(groups)):
        place = place + 1 if at and groups[at] == groups[at - 1] else 0
        places[at] = place


def concatenate_ranges(starts: Array, counts: Array) -> Array:
    """Return the integers from `start` up to `start + count` of each range, end to end."""
    starts, counts = (np.ascontiguousarray(each, np.int64) for each in np.broadcast_arrays(starts, counts))
    if counts.min(initial=0) < 0:
        raise ValueError("a range cannot have a negative count")
    integers = np.empty(counts.sum(), np.int64)
    _write_ranges(starts, counts, integers)
    return integers


@kernel
def _write_ranges(starts: Array, counts: Array, integers: Array) -> None:
    for index in range(len(counts)):
        start, count = starts[index], counts[index]
        for step in range(count):
            integers[step] = start + step
        integers = integers[count:]


def run_starts(*columns: Array) -> Array:
    """Return the index at which each run of equal rows starts. The columns must have the same length."""
    changes = np.zeros(len(columns[0]), bool)
    changes[:1] = True
    for column in columns:
        changes[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(changes)


def runs_by_size(sizes: Array, most: int, most_items: int = 1 << 62) -> list[slice]:
    """Split items into runs of at most `most_items`, whose sizes sum to about `most`. Only a last item goes beyond."""
    if 0 < len(sizes) <= most_items and np.sum(sizes) < most:
        return [slice(0, len(sizes))]
    is_cut = np.diff(offsets_of(sizes)[:-1] // most) != 0
    is_cut[most_items - 1 :: most_items] = True
    cuts = (np.flatnonzero(is_cut) + 1).tolist()
    return list(map(slice, [0, *cuts], [*cuts, len(sizes)])) if len(sizes) else []


def runs_to_share(sizes: Array, least: int, workers: Workers) -> list[slice]:
    """Split items into a run for each thread that is free to help, but into none much smaller than `least`."""
    share = workers.share
    return [slice(0, len(sizes))] if share == 1 else runs_by_size(sizes, max(least, int(sizes.sum()) // share + 1))


def split_by_size(items: Array, sizes: Array, most: int, most_items: int = 1 << 62) -> list[Array]:
    """Split the items into runs whose sizes sum to about `most`, such as the tasks for `Workers.map`."""
    return [items[run] for run in runs_by_size(sizes, most, most_items)]
