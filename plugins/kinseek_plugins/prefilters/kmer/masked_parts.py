"""The index leaves out masked residues. Queries that are mostly repeats scan those parts of the targets."""

import threading
from dataclasses import replace

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import MASK_BIT, Pairs, Profiles, SearchContext
from kinseek_plugins.prefilters.gapless import scan

MARGIN = 32
"""A target's part runs from this many residues before its first masked one to this many after its last."""


class MaskedParts:
    """This copies the parts when they are first needed. Threads may share it."""

    def __init__(self) -> None:
        self._copying = threading.Lock()
        self._copy: tuple[Array, SearchContext] | None = None

    def scan(self, profiles: Profiles, context: SearchContext, bonuses: Array) -> Pairs:
        """Return each query's best targets, by the gapless scan of their masked parts."""
        with self._copying:
            self._copy = self._copy or _copy_parts(context)
        targets, parts = self._copy
        if not len(targets):
            return Pairs.join([])
        pairs = scan(profiles, replace(parts, max_seqs=context.max_seqs), bonuses[targets], masked=False)
        return replace(pairs, targets=targets[pairs.targets])


def _copy_parts(context: SearchContext) -> tuple[Array, SearchContext]:
    """Return the targets that have masked residues, and a context whose targets are their parts."""
    starts, stops = np.empty((2, len(context.targets)), np.int64)
    _find_masked_ends(context.targets.codes[context.alphabet.seed_track], context.targets.offsets, starts, stops)
    chosen = np.flatnonzero(stops)
    if not len(chosen):
        return chosen, context
    stops = np.minimum(stops[chosen] + MARGIN, context.targets.lengths[chosen])
    parts = context.targets.parts(chosen, (starts[chosen] - MARGIN).clip(0), stops)
    kernels = context.backend.load(parts, context.tracks, context.workers)
    return chosen, replace(context, targets=parts, kernels=kernels, shard=None)


@kernel
def _find_masked_ends(codes: Array, offsets: Array, starts: Array, stops: Array) -> None:
    """Write where each target's masked residues start and stop. The stop is 0 if it has none."""
    for target in range(len(starts)):
        sequence, start, stop = codes[offsets[target] : offsets[target + 1]], 0, 0
        for at in range(len(sequence)):
            stop |= sequence[at] & MASK_BIT
        stop = len(sequence) if stop else 0
        while stop and not sequence[stop - 1] & MASK_BIT:
            stop -= 1
        while start < stop and not sequence[start] & MASK_BIT:
            start += 1
        starts[target], stops[target] = start, stop
