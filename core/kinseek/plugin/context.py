"""The core hands a `SearchContext` to prefilters and aligners."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kinseek.base.workers import Workers
from kinseek.jit import Array
from kinseek.plugin.alignments import Alignments, GapCosts, Pairs
from kinseek.plugin.alphabet import Alphabet
from kinseek.plugin.backend import Backend, Kernels
from kinseek.plugin.fields import GAP_UNIT
from kinseek.plugin.ragged import split_by_size
from kinseek.plugin.segments import MAX_LETTERS, Profiles, Segments
from kinseek.plugin.tracks import Track


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredIndex:
    """This is what a prefilter's `make_index` returned, mapped from the database."""

    parameters: Mapping[str, Any]
    arrays: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class StoredProfiles:
    """These are targets that are profiles of one track, with a row for each position."""

    GAP_UNIT: ClassVar[float] = GAP_UNIT
    scores: Array
    """These are log-odds in eighths of a bit: int8 of shape (positions, MAX_LETTERS)."""
    gaps: Array
    """These are the probabilities of `Hmm.gaps`, as uint16 in `GAP_UNIT`. Profiles without any have the usual ones."""


class Shard(NamedTuple):
    """A shard is the part of a larger set of targets that one context holds."""

    first_target: int
    span: range
    """These are its positions in the codes. A target that crosses either end belongs to the neighbouring shard too."""
    whole_residues: int


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchContext:
    """A search context holds the targets and the scoring that a prefilter or an aligner works with."""

    alphabet: Alphabet
    tracks: tuple[Track, ...]
    """These are the alphabet's tracks, with the matrices that this search uses."""
    gaps: GapCosts
    nats_per_score: float
    """One point of score is worth this many nats: it is lambda of ungapped alignment."""
    targets: Segments
    kernels: Kernels
    """These are the backend's kernels over the targets."""
    backend: Backend
    workers: Workers
    max_seqs: int
    mask: bool
    indexes: Mapping[str, StoredIndex]
    """These are the database's stored indexes, by the name of the prefilter that made them."""
    pairwise: bool = False
    """This is true if profiles search a batch of the user's queries as their targets, or are queries and `rescored`.

    Whether a pair passes must then depend on that pair alone, so `max_seqs` is meant to cut nothing, and the prefilter
    should set its own threshold.
    """
    shard: Shard | None = None
    rescored: bool = False
    """This is true if a rescorer follows. Its users expect even its weakest hits, so thresholds should be lenient."""
    load_profiles: Callable[[], StoredProfiles] | None = None
    """This is set if the targets are profiles of one track. `targets` then has their consensus."""

    @property
    def place(self) -> Shard:
        """Return the shard, or else all targets as one.

        Anything that depends on their size must use `whole_residues`.
        """
        offsets = self.targets.offsets
        return self.shard or Shard(0, range(offsets[0], offsets[-1]), self.targets.residue_count)

    def align_within(self, profiles: Profiles, pairs: Pairs, limits: Array, min_scores: Array) -> Alignments:
        """Align like `Kernels.align`, but keep each pair inside its row of `limits`, laid out as `Alignments.boxes`."""
        # The sequences are copied, so a run of pairs is kept small. Whole queries need no copy, and stay side by side.
        heights = limits[:, 1] - limits[:, 0]
        are_whole = (heights == profiles.lengths[pairs.queries]).all()
        order = np.argsort(pairs.queries, kind="stable")
        sizes = MAX_LETTERS * heights * (not are_whole) + limits[:, 3] - limits[:, 2]
        parts = []
        for run in split_by_size(order, sizes[order], 1 << 25):
            queries = profiles if are_whole else profiles.parts(pairs.queries[run], limits[run, 0], limits[run, 1])
            targets = self.targets.parts(pairs.targets[run], limits[run, 2], limits[run, 3])
            numbers = np.arange(len(run))
            some = Pairs(pairs.queries[run] if are_whole else numbers, numbers, 0 * numbers)
            found = self.backend.load(targets, self.tracks, self.workers).align(
                queries, some, self.gaps, min_scores[run]
            )
            parts.append(
                replace(found, pairs=run[found.pairs], boxes=found.boxes + limits[run[found.pairs]][:, [0, 0, 2, 2]])
            )
        return Alignments.join(parts).by_pair()
