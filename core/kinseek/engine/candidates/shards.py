"""These wrappers apply a prefilter to a subset of the targets, or to one shard of them at a time."""

import copy
import gc
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.jit import Array
from kinseek.plugin import MAX_LETTERS, Pairs, Prefilter, Profiles, SearchContext, Segments, Shard, StoredIndex
from kinseek.plugin.segments import split_segments
from kinseek.store.context import with_targets

SHARD_SHARE = 0.7
"""A shard gets this share of the memory. The rest holds many queries, as each batch costs a pass over all shards."""
MAX_BATCH_FACTOR = 256
RESIDENT_TO_HOST_BYTES = 8
"""A GPU may hold this many times the host's memory in targets, as the host still keeps some numbers for each."""


class PrefilterWrapper(Prefilter):
    """A wrapper has the name, the limits and the ranking of the prefilter inside it."""

    def __init__(self, inner: Prefilter) -> None:
        self.inner = inner
        shared = "name", "batch_residues", "batch_growth", "seed_bytes", "longest_query", "exhaustive"
        vars(self).update({name: getattr(inner, name) for name in shared})

    def shard_residues(self, context: SearchContext, memory: int) -> int | None:
        return self.inner.shard_residues(context, memory)

    def ranks(self, pairs: Pairs, context: SearchContext) -> Array:
        return self.inner.ranks(pairs, context)

    def score_error(self, context: SearchContext) -> int:
        return self.inner.score_error(context)

    def merge(self, parts: Sequence[Pairs], context: SearchContext) -> Pairs:
        """Join the candidates from several shards, and keep each query's best."""
        pairs = Pairs.join(parts)
        return pairs.best(self.ranks(pairs, context), len(pairs) if self.exhaustive else context.max_seqs)


def _with_targets(context: SearchContext, targets: Segments, shard: Shard) -> SearchContext:
    return replace(with_targets(context, targets), shard=shard)


class SubsetPrefilter(PrefilterWrapper):
    """This searches a copy of some of the targets, which are given by their sorted indices."""

    def __init__(self, inner: Prefilter, chosen: Array, index: StoredIndex | None = None) -> None:
        """`index` is the inner prefilter's for exactly these targets, if one is stored."""
        super().__init__(inner)
        self._chosen, self._indexes = chosen, {inner.name: index} if index else {}

    def _chosen_in(self, context: SearchContext) -> Array:
        first = context.place.first_target
        return self._chosen[slice(*np.searchsorted(self._chosen, [first, first + len(context.targets)]))] - first

    def shard_residues(self, context: SearchContext, memory: int) -> int | None:
        fitting = self.inner.shard_residues(replace(context, indexes={}), memory)
        fits = self._indexes or (fitting and fitting >= context.targets.lengths[self._chosen_in(context)].sum())
        return context.place.whole_residues if fits else fitting

    def prepare(self, context: SearchContext) -> None:
        self._indices = self._chosen_in(context)
        if len(self._indices):
            targets = context.targets.take(self._indices)
            shard = Shard(0, range(targets.residue_count), context.place.whole_residues)
            indexes = self._indexes if len(self._indices) == len(self._chosen) else {}
            self._context = _with_targets(replace(context, indexes=indexes), targets, shard)
            self.inner = copy.copy(self.inner)
            self.inner.prepare(self._context)

    def steps(self) -> Sequence[Prefilter]:
        steps = [copy.copy(self) for _ in self.inner.steps()]
        for step, inner in zip(steps, self.inner.steps(), strict=True):
            step.inner = inner
        return steps

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        if not len(self._indices):
            return Pairs.join([])
        pairs = self.inner.select(profiles, replace(self._context, max_seqs=context.max_seqs))
        return replace(pairs, targets=self._indices[pairs.targets])


class PreparedShard:
    """This is a copy of a prefilter, prepared for one shard."""

    def __init__(self, prefilter: Prefilter, context: SearchContext, span: range, memory: int | None = None) -> None:
        """Prepare the targets at the residues in `span`. With `memory`, in bytes, they are split further if need be."""
        offsets, place = context.targets.offsets, context.place
        self._first, stop = (
            int(np.searchsorted(offsets, span.start, "right")) - 1,
            int(np.searchsorted(offsets, span.stop)),
        )
        shard = Shard(place.first_target + self._first, span, place.whole_residues)
        self._context = _with_targets(context, context.targets.slice(self._first, stop), shard)
        self.prefilter = shard_to_fit(copy.copy(prefilter), self._context, memory) if memory else copy.copy(prefilter)
        self.prefilter.prepare(self._context)

    def select(self, profiles: Profiles, step: int, max_seqs: int) -> Pairs:
        pairs = self.prefilter.steps()[step].select(profiles, replace(self._context, max_seqs=max_seqs))
        return replace(pairs, targets=pairs.targets + self._first)


class ShardedPrefilter(PrefilterWrapper):
    """This merges the shards' candidates before it applies `max_seqs`, so that sharding changes no result."""

    step = 0

    def __init__(self, inner: Prefilter, context: SearchContext, shard_residues: int) -> None:
        super().__init__(inner)
        whole = context.place.span
        self.spans = [range(start, min(start + shard_residues, whole.stop)) for start in whole[::shard_residues]]

    def steps(self) -> Sequence[Prefilter]:
        steps = [copy.copy(self) for _ in self.inner.steps()]
        for number, step in enumerate(steps):
            step.step = number
        return steps


class SequentialShards(ShardedPrefilter):
    """This prepares and searches one shard at a time, for each batch of queries."""

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        # The parts are as large as the prefilter likes, and so many that they share the threads evenly.
        threads, residues = context.workers.threads, profiles.segments.residue_count
        count = -(-residues // (threads * self.inner.batch_residues)) * threads
        parts = split_segments(profiles.segments, -(-residues // count), len(profiles))
        best = [Pairs.join([])] * len(parts)

        def search(shard: PreparedShard, part: int) -> None:
            found = shard.select(profiles.take(parts[part]), self.step, context.max_seqs)
            best[part] = self.merge([best[part], replace(found, queries=parts[part][found.queries])], context)

        for span in self.spans:
            shard = PreparedShard(self.inner, context, span)
            context.workers.map(partial(search, shard), range(len(parts)))
            still_held = weakref.ref(shard.prefilter)
            del shard
            if still_held():  # A reference cycle in a plugin must not keep its index.
                gc.collect()
        return Pairs.join(best)


def shard_to_fit(prefilter: Prefilter, context: SearchContext, memory: int) -> Prefilter:
    """Return the prefilter in shards that fit `memory` bytes, or the prefilter itself if it fits or cannot be split."""
    resident = min(context.backend.resident_bytes(), RESIDENT_TO_HOST_BYTES * memory) if prefilter.scans else 0
    fitting = prefilter.shard_residues(context, max(memory, resident))
    if fitting is None or fitting >= len(context.place.span):
        return prefilter
    sharded = SequentialShards(prefilter, context, prefilter.shard_residues(context, int(SHARD_SHARE * memory)) or 1)
    query_residues = int((1 - SHARD_SHARE) * memory) // (2 * MAX_LETTERS * len(context.tracks))
    vars(sharded)["batch_residues"] = min(query_residues, MAX_BATCH_FACTOR * prefilter.batch_residues)
    return sharded


def with_options_of(wanted: Prefilter, prepared: Prefilter) -> Prefilter:
    """Return a copy of a prepared prefilter, wrapped or not, with the option values of another of its class."""
    changed = copy.copy(prepared)
    if isinstance(changed, PrefilterWrapper):
        changed.inner = with_options_of(wanted, changed.inner)
        return changed
    for option in wanted.options:
        if (value := getattr(wanted, option.name)) != getattr(prepared, option.name):
            if option not in wanted.select_options:
                raise OptionError(
                    f"the prefilter {wanted.name} prepares the targets by {option.name}; give that to Searcher()"
                )
            setattr(changed, option.name, value)
    return changed


def without_shards(prefilter: Prefilter) -> Prefilter:
    return prefilter.inner if isinstance(prefilter, ShardedPrefilter) else prefilter
