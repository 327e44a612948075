"""What kernels that trace alignments share: the arrays that they fill, and the functions that write CIGARs."""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin.alignments import Alignments
from kinseek.plugin.ragged import offsets_of


class Traces(NamedTuple):
    """A kernel fills these with at most one alignment for each pair. The `runs` of all lie end to end."""

    scores: Array
    boxes: Array
    runs: Array
    run_counts: Array
    """A pair without an alignment has 0."""

    @staticmethod
    def empty(count: int, most_runs: int) -> "Traces":
        runs = np.empty(most_runs, np.uint32)
        return Traces(np.empty(count, np.int64), np.empty((count, 4), np.int64), runs, np.zeros(count, np.int64))

    def alignments(self) -> Alignments:
        traced = self.run_counts.nonzero()[0]
        offsets = offsets_of(self.run_counts[traced])
        boxes = self.boxes.take(traced, axis=0)
        return Alignments(traced, self.scores[traced], boxes, self.runs[: offsets[-1]].copy(), offsets)


def add_run(runs: Array, first: int, count: int, run: int) -> int:
    """In a kernel, append a run to the CIGAR in `runs[first:count]`, or lengthen its last. Return the new count."""
    if count > first and (runs[count - 1] ^ run) & 3 == 0:
        runs[count - 1] += run & ~3
        return count
    runs[count] = run
    return count + 1


def reverse_runs(runs: Array, start: int, stop: int) -> None:
    """In a kernel, turn round a CIGAR that was traced from its end."""
    for step in range((stop - start) // 2):
        runs[start + step], runs[stop - 1 - step] = runs[stop - 1 - step], runs[start + step]
