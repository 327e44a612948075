"""Share the work among the devices, and leave the tracebacks to the CPU."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import (
    MAX_LETTERS,
    RANK_SCALE,
    Alignments,
    GapCosts,
    Kernels,
    Pairs,
    Profiles,
    Segments,
    Track,
    Workers,
    offsets_of,
    split_by_size,
)
from kinseek_backends.cpu.kernels import CpuKernels
from kinseek_backends.cuda import batches, scanning, variants
from kinseek_backends.cuda.runtime import Device

Value = TypeVar("Value")
ALIGNMENT_SHARE, LARGEST_RUN = 0.25, 1 << 28
"""A run of alignments takes this share of a device's working memory, and at most this many bytes."""


class CudaKernels(Kernels):
    def __init__(self, targets: Segments, tracks: Sequence[Track], workers: Workers, devices: Sequence[Device]) -> None:
        self._targets, self._tracks, self._devices = targets, tracks, devices
        self._cpu = CpuKernels(targets, tracks, workers)
        # The profile of an alphabet with very many tracks does not fit the shared memory.
        self._aligns = all(variants.gotoh_shared_bytes(len(tracks)) <= device.shared_bytes for device in devices)
        self._batches = batches.distribute(targets, devices, workers)

    def _on_each_device(self, function: Callable[[int], Value]) -> list[Value]:
        """Call the function with each device's number. The threads mostly wait, so they are not the search's own."""
        if len(self._devices) == 1:
            return [function(0)]
        with ThreadPoolExecutor(len(self._devices)) as pool:
            return list(pool.map(function, range(len(self._devices))))

    def top_gapless(self, profiles: Profiles, *, bonuses: Array, keep: int, min_score: int, masked: bool) -> Pairs:
        shares, bonuses = self._batches, np.asarray(bonuses, np.uint16)
        scores, row_of = scanning.rows_of(profiles, self._tracks, masked)
        request = scanning.Request(bonuses, min(keep, len(self._targets)), min_score)
        pairs = Pairs.join(
            self._on_each_device(
                lambda n: scanning.Scan(self._devices[n], scores, row_of, request).run(profiles.offsets, shares[n])
            )
        )
        pairs = pairs.take(
            np.lexsort((pairs.targets, -(RANK_SCALE * pairs.scores + bonuses[pairs.targets]), pairs.queries))
        )
        return pairs.take(np.flatnonzero(pairs.places() < keep))

    def score(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts) -> Array:
        if not self._aligns:
            return self._cpu.score(profiles, pairs, gaps)
        return self.scores_and_ends(profiles, pairs, gaps)[:, 0].copy()

    def align(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts, min_scores: Array) -> Alignments:
        """Score on the GPU and trace on the CPU. No device is held during the traceback, so another batch can scan."""
        if not self._aligns:
            return self._cpu.align(profiles, pairs, gaps, min_scores)
        scores, _, target_ends = self.scores_and_ends(profiles, pairs, gaps).T
        return self._cpu.trace(profiles, pairs, gaps, min_scores, np.flatnonzero(scores >= min_scores), target_ends)

    def scores_and_ends(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts) -> Array:
        """Return an array of shape (pairs, 3): the score, and where the best alignment ends in the query and the
        target.
        """
        results, tracks = np.zeros((len(pairs), 3), np.int64), len(self._tracks)

        def run_share(number: int) -> None:
            device, share = self._devices[number], np.arange(number, len(pairs), len(self._devices))
            queries = pairs.queries[share]
            costs = (tracks + 8) * self._targets.lengths[pairs.targets[share]] + 32
            costs += tracks * MAX_LETTERS * profiles.lengths[queries] * (np.diff(queries, prepend=-1) != 0)
            size = max(1, min(LARGEST_RUN, int(ALIGNMENT_SHARE * device.working_bytes)))
            for run in split_by_size(share, costs, size):
                results[run] = self._align_run(device, profiles, pairs.take(run), gaps)

        self._on_each_device(run_share)
        return results

    def _align_run(self, device: Device, profiles: Profiles, pairs: Pairs, gaps: GapCosts) -> Array:
        """Score some pairs on one device.

        Candidates are few, so their letters are sent along, even if they are resident.
        """
        (queries, query_of), (chosen, target_of) = (
            np.unique(side, return_inverse=True) for side in (pairs.queries, pairs.targets)
        )
        profiles, targets = profiles.take(queries), self._targets.take(chosen)
        query_lengths, lengths = profiles.lengths[query_of], targets.lengths[target_of]
        edges = offsets_of(lengths * (query_lengths > variants.WARP * variants.GOTOH_ROWS))
        jobs = np.column_stack(
            [profiles.offsets[query_of], query_lengths, targets.offsets[target_of], lengths, edges[:-1]]
        )
        variant, stream = variants.gotoh(len(self._tracks)), device.streams[0]
        with device.claimed():
            try:
                inputs = map(stream.upload, (profiles.scores, np.stack(targets.codes, axis=1)))
                results, blocks = (
                    stream.scratch(12 * len(pairs)),
                    min(32 * device.processors, -(-variants.WARP * len(pairs) // variant.threads)),
                )
                stream.launch(
                    variant,
                    "align",
                    blocks,
                    stream.upload(jobs.astype(np.int32)),
                    len(pairs),
                    *inputs,
                    *gaps,
                    stream.scratch(8 * int(edges[-1])),
                    results,
                    shared_bytes=variants.gotoh_shared_bytes(len(self._tracks)),
                )
                return stream.download(results, 3 * len(pairs)).reshape(-1, 3)
            finally:
                stream.wait()
