"""Targets go to a GPU in batches, which either stay there or stream through it.

A batch is consecutive targets, as they lie in the database. The host only copies their bytes, and the GPU sorts them.
"""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from kinseek import PluginError
from kinseek.jit import Array
from kinseek.plugin import Segments, Workers
from kinseek_backends.cuda import variants
from kinseek_backends.cuda.runtime import Device, Stream

BATCH_SHARE, LARGEST_SHARE = 1 / 12, 1 / 3
"""These shares of a device's working memory are for a usual batch, and for one that ends in a very long target.

Two batches are under way at a time, and each needs up to twice its size for scratch.
"""
_BYTES_PER_TARGET = 14
"""These are for its offset, its place in the order and its bonus."""
_SPARE_WORDS = 2
"""The scan reads this far ahead."""


class Buffers(NamedTuple):
    """These hold a batch on the device."""

    letters: Any
    offsets: Any
    order: Any
    bonuses: Any


class Batch:
    """Use a batch only while its device is claimed."""

    def __init__(self, segments: Segments, targets: range, device: Device, workers: Workers) -> None:
        self.targets, self._device, self._workers = targets, device, workers
        self._offsets = segments.offsets[targets.start : targets.stop + 1]
        self._codes = [codes[self._offsets[0] : self._offsets[-1]] for codes in segments.codes]
        self.track_words = len(self._codes[0]) // 4 + 1 + _SPARE_WORDS
        self._may_stay = True
        self._resident: Buffers | None = None
        self._resident_bonuses: Array | None = None
        """The resident buffers have the batch's part of this array."""

    def send(self, stream: Stream, bonuses: Array) -> Buffers:
        """Queue the copies that the device lacks, and return its buffers. `bonuses` are those of all targets."""
        buffers = self._resident or self._send_targets(stream)
        if bonuses is not self._resident_bonuses:
            self._resident_bonuses = None
            stream.upload_staged(bonuses[self.targets.start : self.targets.stop], buffers.bonuses, self._workers)
            if self._resident and not bonuses.flags.writeable:
                self._resident_bonuses = bonuses
        return buffers

    def _send_targets(self, stream: Stream) -> Buffers:
        count, track_bytes = len(self.targets), 4 * self.track_words
        sizes = (len(self._codes) * track_bytes, 8 * (count + 1), 4 * count, 2 * count)
        if sum(sizes) > LARGEST_SHARE * self._device.working_bytes:
            raise PluginError(
                f"GPU {self._device.number}: a target of {self._offsets[-1] - self._offsets[-2]:,} residues "
                "does not fit; raise --device-memory, or use --backend cpu"
            )
        resident = self._device.allocate_resident(sizes) if self._may_stay else None
        self._may_stay = resident is not None
        buffers = Buffers(*(resident or map(stream.scratch, sizes)))
        for track, codes in enumerate(self._codes):
            stream.upload_staged(codes, buffers.letters + track * track_bytes, self._workers)
        stream.upload_staged(self._offsets.astype("int64", copy=False), buffers.offsets, self._workers)
        self._sort(stream, buffers)
        self._resident = buffers if resident else None
        return buffers

    def _sort(self, stream: Stream, buffers: Buffers) -> None:
        count, ordering = len(self.targets), variants.ordering()
        bins, blocks = stream.zero(stream.scratch(4 * variants.BINS), 4 * variants.BINS), self._device.blocks_for(count)
        stream.launch(ordering, "count_lengths", blocks, buffers.offsets, count, bins)
        stream.launch(ordering, "start_bins", 1, bins)
        stream.launch(ordering, "place_targets", blocks, buffers.offsets, count, bins, buffers.order)


def distribute(targets: Segments, devices: Sequence[Device], workers: Workers) -> list[list[Batch]]:
    """Return the batches of each device. All get as many, of about the same size. This reads only a few offsets."""

    def bytes_before(target: int) -> int:
        return len(targets.codes) * int(targets.offsets[target] - targets.offsets[0]) + _BYTES_PER_TARGET * target

    size = max(1, int(BATCH_SHARE * min(device.working_bytes for device in devices)))
    total = bytes_before(len(targets))
    count = max(1, -(-total // (size * len(devices)))) * len(devices)
    cuts = {bisect_left(range(len(targets)), total * part // count, key=bytes_before) for part in range(count)}
    runs = [range(*ends) for ends in pairwise(sorted({*cuts, len(targets)}))]
    return [
        [Batch(targets, run, device, workers) for run in runs[share :: len(devices)]]
        for share, device in enumerate(devices)
    ]
