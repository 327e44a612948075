"""The GPU scans targets sorted by length, in batches that either stay on a device or stream through it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kinseek import PluginError
from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MASK_BIT, Segments, offsets_of, split_by_size
from kinseek_backends.cuda.runtime import Device

BLANK = 0x20
"""This letter pads a target to a multiple of four letters."""
LARGEST_BATCH = 1 << 28
BATCH_SHARE, RESIDENT_SHARE = 1 / 32, 0.6
"""These are shares of a device's memory. The rest is for two batches in transit, and for the scratch of two scans."""
_BYTES_PER_TARGET = 14


@dataclass(eq=False)
class Batch:
    targets: Array
    starts: Array
    """This has the start of each target as uint32, counted in groups of four letters."""
    resident: Any = None
    pinned: Array | None = None
    """The letters are either `resident` in the device's memory, or here in the host's."""


def distribute(targets: Segments, devices: Sequence[Device]) -> list[list[Batch]]:
    """Return the batches of each device. Each gets every n-th target by length, so that all have the same work."""
    by_length = np.argsort(-targets.lengths, kind="stable")
    return [_load(targets, by_length[share :: len(devices)], device) for share, device in enumerate(devices)]


def _load(targets: Segments, order: Array, device: Device) -> list[Batch]:
    groups, tracks = (targets.lengths[order] + 3) // 4, len(targets.codes)
    costs = offsets_of(4 * tracks * groups + _BYTES_PER_TARGET)
    size = max(1, min(LARGEST_BATCH, int(BATCH_SHARE * device.memory)))
    if len(order) and costs[1] > min(device.memory // 8, 1 << 31):
        raise PluginError(
            f"GPU {device.number}: a target of {4 * groups[0]:,} residues does not fit; use --backend cpu"
        )
    batches = []
    with device.claimed():
        for run in split_by_size(np.arange(len(order)), np.diff(costs), size):
            batch = Batch(order[run], offsets_of(groups[run]).astype(np.uint32))
            byte_count = 4 * tracks * int(batch.starts[-1])
            stays = device.used_bytes + byte_count <= RESIDENT_SHARE * device.memory
            letters = np.empty(byte_count, np.uint8) if stays else device.pinned(byte_count)
            _pack(targets.codes, targets.offsets, batch.targets, batch.starts, letters)
            if stays:
                batch.resident = device.streams[0].upload(letters, device.allocate(byte_count))
                device.streams[0].wait()
            else:
                batch.pinned = letters
            batches.append(batch)
    return batches


@kernel
def _pack(codes: tuple[Array, ...], offsets: Array, chosen: Array, starts: Array, letters: Array) -> None:
    for index in range(len(chosen)):
        for track in range(len(codes)):
            source = codes[track][offsets[chosen[index]] : offsets[chosen[index] + 1]]
            packed = letters[4 * (starts[index] * len(codes) + track) :]
            for at in range(4 * (starts[index + 1] - starts[index])):
                packed[(at & ~3) * len(codes) + (at & 3)] = (
                    source[at] & (CODE_BITS | MASK_BIT) if at < len(source) else BLANK
                )
