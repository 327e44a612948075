"""The index tells where each k-mer occurs and which letters surround it there, in 11 bytes an entry.

Targets are indexed in volumes of residues. That keeps positions small and bounds the memory of a build, at any size.
"""

from collections.abc import Iterator, Mapping
from itertools import count, pairwise, takewhile
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import Workers
from kinseek_plugins.prefilters.kmer.seeds import AFTER, BEFORE, BLANK, BUCKET_BITS, Seed

VOLUME_RESIDUES = 1 << 26
ENTRY_BYTES = 11
PADDING = 128
"""This many spare entries follow a volume's last, since buckets are read in whole vectors."""
_BLOCK = 512
_ENTRIES_AHEAD = 16
_PART_RESIDUES, _MOST_COUNTERS = 1 << 18, 1 << 26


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


class _Scratch(NamedTuple):
    digits: Array
    classes: Array
    kmers: Array
    unknown: Array


def position_of(volume: Volume, entry: int) -> int:
    low = volume.positions[3 * entry :]
    return low[0] | low[1] << 8 | low[2] << 16 | volume.contexts[8 * entry + 7] >> 4 << 24


def build_volumes(
    codes: Array, offsets: Array, seed: Seed, workers: Workers, span: range, most_residues: int | None = None
) -> Iterator[Volume]:
    size = min(VOLUME_RESIDUES, most_residues or VOLUME_RESIDUES)
    for start in span[::size]:
        yield _build(codes, offsets, seed, workers, start, min(start + size, span.stop))


def stored_volumes(arrays: Mapping[str, Array], span: range) -> list[Volume]:
    """Return the volumes of a stored index that reach into the span."""
    names = set(arrays)
    starts = [int(arrays[name][0]) for name in takewhile(names.__contains__, map("{}/start".format, count()))]
    return [
        Volume(*(arrays[f"{number}/{name}"] for name in Volume._fields))
        for number, (start, stop) in enumerate(pairwise([*starts, span.stop]))
        if start < span.stop and stop > span.start
    ]


def _build(codes: Array, offsets: Array, seed: Seed, workers: Workers, start: int, stop: int) -> Volume:
    """Count the seeds, and then enter them.

    Each thread owns some residues and its share of every bucket, which fixes the order.
    """
    part_count = max(1, min(workers.threads, (stop - start) // _PART_RESIDUES, _MOST_COUNTERS // seed.buckets))
    parts = list(pairwise(np.linspace(start, stop, part_count + 1).astype(np.int64).tolist()))
    slots = np.zeros((part_count, seed.buckets), np.uint32)

    def run_all_parts(positions: Array, contexts: Array) -> None:
        def run_part(part: int) -> None:
            segment, room = np.searchsorted(offsets, parts[part][0], "right") - 1, _BLOCK + 64
            scratch = _Scratch(
                np.empty(room, np.int8), np.empty(room, np.uint8), np.zeros(room, np.int32), np.empty(room, np.int8)
            )
            _count_or_enter(
                codes, offsets[segment:], parts[part], seed, slots[part], start, positions, contexts, scratch
            )

        workers.map(run_part, range(part_count))

    run_all_parts(np.empty(0, np.uint8), np.empty(0, np.int64))
    bucket_offsets = np.empty(seed.buckets + 1, np.uint32)
    size = _counts_to_slots(slots, bucket_offsets) + PADDING
    positions, contexts = np.empty((size, 3), np.uint8), np.empty(size, np.int64)
    positions[-PADDING:] = contexts[-PADDING:] = 0
    run_all_parts(positions, contexts)
    return Volume(np.array([start]), bucket_offsets, positions, contexts.view(np.uint8).reshape(-1, 8))


@kernel
def _counts_to_slots(slots: Array, offsets: Array) -> int:
    buckets, total = len(offsets) - 1, 0
    for bucket in range(buckets):
        offsets[bucket] = total
        for at in range(bucket, len(slots), buckets):
            slots[at], total = total, total + slots[at]
    offsets[buckets] = total
    return total


def _find_buckets(sequence: Array, count: int, seed: Seed, scratch: _Scratch) -> None:
    """Write the bucket of each of the first `count` seeds, or -1 where a letter is masked or unknown."""
    digits, kmers, unknown = scratch.digits, scratch.kmers, scratch.unknown
    for at in range(count + seed.span - 1):
        digits[at], kmers[at], unknown[at] = seed.digits[sequence[at]], 0, 0
    for index in range(len(seed.places)):
        shifted = digits[seed.places[index] :]
        for at in range(count):
            kmers[at], unknown[at] = kmers[at] * seed.radix + shifted[at], unknown[at] | shifted[at]
    for at in range(count):
        kmers[at] = kmers[at] & BUCKET_BITS | unknown[at] >> 7


@kernel
def _count_or_enter(
    codes: Array,
    offsets: Array,
    part: tuple[int, int],
    seed: Seed,
    slots: Array,
    volume_start: int,
    positions: Array,
    contexts: Array,
    scratch: _Scratch,
) -> None:
    """Count the seeds that start in the part; or, once there is room for them, enter them."""
    kmers, classes = scratch.kmers, scratch.classes
    for segment in range(len(offsets) - 1):
        origin = offsets[segment]
        if origin >= part[1]:
            break
        sequence = codes[origin : offsets[segment + 1]]
        stop = min(len(sequence) - seed.span + 1, part[1] - origin)
        for first in range(max(0, part[0] - origin), stop, _BLOCK):
            count = min(_BLOCK, stop - first)
            _find_buckets(sequence[first:], count, seed, scratch)
            for at in range(count):
                bucket = kmers[at]
                if bucket >= 0:
                    kmers[at] = slots[bucket]
                    slots[bucket] += 1
            if not len(contexts):
                continue
            for at in range(BEFORE + count + seed.span + AFTER):
                place = first - BEFORE + at
                classes[at] = seed.classes[sequence[place]] if 0 <= place < len(sequence) else BLANK
            before = after = 0
            for at in range(BEFORE):
                before |= classes[at] << 4 * at
            for at in range(AFTER):
                after |= classes[BEFORE + seed.span + at] << 4 * at
            for at in range(count):
                simd.prefetch(contexts, kmers[at + _ENTRIES_AHEAD])
                simd.prefetch(positions, 3 * kmers[at + _ENTRIES_AHEAD])
                slot, position, own = kmers[at], origin + first + at - volume_start, classes[BEFORE + at :]
                if slot >= 0:
                    gaps = own[seed.first_gap] | own[seed.second_gap] << 4
                    contexts[slot] = before | gaps << 4 * BEFORE | after << 4 * (BEFORE + 2) | position >> 24 << 60
                    positions[3 * slot], positions[3 * slot + 1] = position, position >> 8
                    positions[3 * slot + 2] = position >> 16
                before = before >> 4 | own[0] << 4 * (BEFORE - 1)
                after = after >> 4 | own[seed.span + AFTER] << 4 * (AFTER - 1)
