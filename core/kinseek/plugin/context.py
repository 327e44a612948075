"""The core hands a `SearchContext` to prefilters and aligners."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kinseek.base.workers import Workers
from kinseek.jit import Array
from kinseek.plugin.alignments import Alignments, GapCosts, Pairs
from kinseek.plugin.alphabet import Alphabet
from kinseek.plugin.backend import Backend, Kernels
from kinseek.plugin.segments import MAX_LETTERS, Profiles, Segments
from kinseek.plugin.tracks import Track


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredIndex:
    """What a prefilter's `make_index` gave, mapped from the database."""

    parameters: Mapping[str, Any]
    arrays: Mapping[str, Array]


class Shard(NamedTuple):
    """The part of a larger set of targets that a context holds."""

    first_target: int
    span: range
    """Its places in the codes. A target across either end belongs to the next shard too."""
    whole_residues: int


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchContext:
    """What a prefilter or aligner works against. The core makes it."""

    alphabet: Alphabet
    tracks: tuple[Track, ...]
    """The alphabet's tracks, with the matrices that this search uses."""
    gaps: GapCosts
    nats_per_score: float
    """The scale of the scores: lambda of ungapped alignment."""
    targets: Segments
    kernels: Kernels
    """The backend's kernels over the targets."""
    backend: Backend
    workers: Workers
    max_seqs: int
    mask: bool
    indexes: Mapping[str, StoredIndex]
    """By the name of the prefilter that made them."""
    pairwise: bool = False
    """The targets are a batch of the user's queries, searched by profiles. Whether a pair passes must then depend on
    that pair alone, so `max_seqs` cuts nothing, and the prefilter should set a bar of its own."""
    shard: Shard | None = None

    @property
    def place(self) -> Shard:
        """The shard, or else all targets as one. What depends on their size must use `whole_residues`."""
        offsets = self.targets.offsets
        return self.shard or Shard(0, range(offsets[0], offsets[-1]), self.targets.residue_count)

    def align_within(self, profiles: Profiles, pairs: Pairs, limits: Array, min_scores: Array) -> Alignments:
        """Like `Kernels.align`, but each pair inside a box, given as `Alignments.boxes` are."""
        # The sequences are copied, so a run of pairs is kept small.
        sizes = np.cumsum(MAX_LETTERS * (limits[:, 1] - limits[:, 0]) + limits[:, 3] - limits[:, 2])
        parts = []
        for run in np.split(np.arange(len(pairs)), np.flatnonzero(np.diff(sizes >> 25)) + 1):
            queries = profiles.parts(pairs.queries[run], limits[run, 0], limits[run, 1])
            targets = self.targets.parts(pairs.targets[run], limits[run, 2], limits[run, 3])
            numbers = np.arange(len(run))
            kernels = self.backend.load(targets, self.tracks, self.workers)
            found = kernels.align(queries, Pairs(numbers, numbers, 0 * numbers), self.gaps, min_scores[run])
            parts.append(
                replace(found, pairs=run[found.pairs], boxes=found.boxes + limits[run[found.pairs]][:, [0, 0, 2, 2]])
            )
        return Alignments.join(parts)
