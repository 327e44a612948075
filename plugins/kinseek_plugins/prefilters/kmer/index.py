"""The index tells where each k-mer occurs and which letters surround it there, in 11 bytes an entry.

Targets are indexed in volumes of residues. That keeps positions small and bounds the memory of a build, at any size.
"""

from collections.abc import Iterator, Mapping
from itertools import count, pairwise, takewhile
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import Workers
from kinseek_plugins.prefilters.kmer.sampling import (
    BLOCK,
    Block,
    choose_in_windows,
    context_of,
    find_buckets,
    make_block,
    pair_classes,
    read_letters,
)
from kinseek_plugins.prefilters.kmer.seeds import Seed

VOLUME_RESIDUES, SPARSE_VOLUME_RESIDUES = 1 << 26, 1 << 28
ENTRY_BYTES = 11
PADDING = 128
"""This many spare entries follow a volume's last, since buckets are read in whole vectors."""
_ENTRIES_AHEAD = 24
_PART_RESIDUES, _MOST_COUNTERS = 1 << 17, 1 << 26
_TASK_COUNTERS = 1 << 19


class Volume(NamedTuple):
    """A volume indexes one run of target residues. Bucket b owns entries `offsets[b]` to `offsets[b + 1]`."""

    start: Array
    """This holds one number: the index in the targets' codes from which positions count."""
    offsets: Array
    positions: Array
    """This has three bytes for each entry, with the low 24 bits of the seed's position."""
    contexts: Array
    """This has eight bytes for each entry.

    Its nibbles are, from the lowest: the classes of the letters before the seed, in its gaps and after it, and then the
    position's high bits.
    """


def low_position(volume: Volume, entry: int) -> int:
    low = volume.positions[3 * entry :]
    return low[0] | low[1] << 8 | low[2] << 16


def high_position(volume: Volume, entry: int) -> int:
    return volume.contexts[8 * entry + 7] >> 4


def volume_residues(window: int) -> int:
    return VOLUME_RESIDUES if window == 1 else SPARSE_VOLUME_RESIDUES


def build_volumes(
    codes: Array,
    offsets: Array,
    seed: Seed,
    workers: Workers,
    span: range,
    most_residues: int | None = None,
    second: tuple[Array, Array] | None = None,
) -> Iterator[Volume]:
    """Yield the index of the span. `second` has the codes of a second track, and their classes."""
    size = min(volume_residues(seed.window), most_residues or len(span) + 1)
    for start in span[::size]:
        yield _build(codes, offsets, seed, workers, start, min(start + size, span.stop), second)


def stored_volumes(arrays: Mapping[str, Array], span: range) -> list[Volume]:
    """Return the volumes of a stored index that reach into the span."""
    names = set(arrays)
    starts = [int(arrays[name][0]) for name in takewhile(names.__contains__, map("{}/start".format, count()))]
    return [
        Volume(*(arrays[f"{number}/{name}"] for name in Volume._fields))
        for number, (start, stop) in enumerate(pairwise([*starts, span.stop]))
        if start < span.stop and stop > span.start
    ]


def _build(
    codes: Array,
    offsets: Array,
    seed: Seed,
    workers: Workers,
    start: int,
    stop: int,
    second: tuple[Array, Array] | None,
) -> Volume:
    """Count the seeds, and then enter them.

    Each thread owns some residues and its share of every bucket, which fixes the order.
    """
    part_count = max(1, min(workers.threads, (stop - start) // _PART_RESIDUES, _MOST_COUNTERS // seed.buckets))
    parts = list(pairwise(np.linspace(start, stop, part_count + 1).astype(np.int64).tolist()))
    slots = np.empty((part_count, seed.buckets), np.uint32)
    bucket_offsets = np.zeros(seed.buckets + 1, np.uint32)

    def run_part(part: int, positions: Array, contexts: Array) -> None:
        segments = offsets[np.searchsorted(offsets, parts[part][0], "right") - 1 :]
        block, shapes = make_block(seed), (simd.Shape(), simd.Shape(4))
        blocks = block, make_block(seed._replace(classes=second[1].astype(np.int8))) if second else block
        tracks = (codes, second[0]) if second else (codes,)
        _count_or_enter(tracks, segments, parts[part], seed, slots[part], start, positions, contexts, blocks, shapes)

    def count_seeds(part: int) -> None:
        slots[part] = 0
        run_part(part, np.empty(0, np.uint8), np.empty(0, np.int64))

    def enter(part: int) -> None:
        slots[part] += bucket_offsets[:-1]
        run_part(part, positions, contexts)

    workers.map(count_seeds, range(part_count))
    step, sizes = max(1, _TASK_COUNTERS // part_count), bucket_offsets[1:]
    workers.map(
        lambda first: _counts_to_slots(slots, seed.buckets, first, sizes[first : first + step]),
        range(0, seed.buckets, step),
    )
    np.add.accumulate(sizes, out=sizes)
    size = int(bucket_offsets[-1]) + PADDING
    positions, contexts = np.empty((size, 3), np.uint8), np.empty(size, np.int64)
    positions[-PADDING:] = contexts[-PADDING:] = 0
    workers.map(enter, range(part_count))
    return Volume(np.array([start]), bucket_offsets, positions, contexts.view(np.uint8).reshape(-1, 8))


@kernel
def _counts_to_slots(slots: Array, buckets: int, first: int, sizes: Array) -> None:
    """Replace each part's count by where its share starts within the bucket, for the buckets from `first` on.

    Their `sizes`, which must be zeros, get the sums.
    """
    for start in range(first, len(slots), buckets):
        counts = slots[start:]
        for bucket in range(len(sizes)):
            counts[bucket], sizes[bucket] = sizes[bucket], sizes[bucket] + counts[bucket]


@kernel
def _count_or_enter(
    tracks: tuple[Array, ...],
    offsets: Array,
    part: tuple[int, int],
    seed: Seed,
    slots: Array,
    volume_start: int,
    positions: Array,
    contexts: Array,
    blocks: tuple[Block, Block],
    shapes: tuple[simd.Shape, simd.Shape],
) -> None:
    """Count the seeds that start in the part; or, once there is room for them, enter them."""
    codes, (block, second) = tracks[0], blocks
    buckets, chosen, block_size = block.buckets, block.chosen, BLOCK // seed.window * seed.window
    for segment in range(len(offsets) - 1):
        origin = offsets[segment]
        if origin >= part[1]:
            break
        sequence = codes[origin : offsets[segment + 1]]
        seed_count, start, stop = len(sequence) - seed.span + 1, max(0, part[0] - origin), part[1] - origin
        for first in range(start - start % seed.window, min(seed_count, stop), block_size):
            count, filled = min(block_size, seed_count - first), 0
            read_letters(sequence, first, count, seed, block, shapes[0])
            find_buckets(count, seed, block, shapes[1])
            for candidate in range(
                choose_in_windows(first, count, seed, block, shapes[0]) if seed.window > 1 else count
            ):
                at = chosen[candidate] if seed.window > 1 else candidate
                bucket = buckets[at]
                simd.prefetch(slots, bucket)
                chosen[filled], buckets[filled] = at, bucket
                filled += (bucket >= 0) & (start <= first + at) & (first + at < stop)
            for entry in range(filled):
                bucket = buckets[entry]
                buckets[entry] = slots[bucket]
                slots[bucket] += 1
            if not len(contexts):
                continue
            for entry in range(min(filled, _ENTRIES_AHEAD)):
                simd.prefetch(contexts, buckets[entry])
                simd.prefetch(positions, 3 * buckets[entry])
            for track in range(1, len(tracks)):
                read_letters(tracks[track][origin : offsets[segment + 1]], first, count, seed, second, shapes[0])
            pair_classes(count, seed, block, second, shapes[0])
            for entry in range(filled):
                coming = buckets[min(entry + _ENTRIES_AHEAD, filled - 1)]
                simd.prefetch(contexts, coming)
                simd.prefetch(positions, 3 * coming)
                slot, position = buckets[entry], origin + first + chosen[entry] - volume_start
                contexts[slot] = context_of(chosen[entry], seed, block, second) | position >> 24 << 60
                positions[3 * slot], positions[3 * slot + 1] = position, position >> 8
                positions[3 * slot + 2] = position >> 16
