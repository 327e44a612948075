"""Who does a pipeline's work: this process's threads, or workers that build the same pipeline from its files."""

import contextlib
import sys
import threading
import uuid
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from kinseek.engine.pipeline import Pipeline, Searched
from kinseek.engine.profile_targets import AnyPipeline
from kinseek.errors import InputError, OptionError
from kinseek.jit import Array
from kinseek.memory import MEGABYTE, SMALLEST_LIMIT, reuse_freed_arrays
from kinseek.plugin import Aligner, Alignments, Pairs, Profiles, Records, SearchContext, Segments
from kinseek.report import Report
from kinseek.scale.executors import Machines, result_of
from kinseek.scale.packing import pack, unpack
from kinseek.scale.shards import InShards, PreparedShard, unfitted

Refine: TypeAlias = Callable[[Any, Searched], Searched] | None
"""More work on a batch's hits, done where they were found."""

_DASK_MEMORY_SHARE = 0.85


def _search(refine: Refine, pipeline: AnyPipeline, batch: tuple[Records, Sequence[str]], report: Report) -> Searched:
    searched = pipeline.run(*batch, report)
    return refine(pipeline, searched) if refine else searched


class Crew:
    """The threads of this process."""

    def __init__(self, pipeline: AnyPipeline) -> None:
        self.pipeline = pipeline

    def prepare(self) -> None:
        """Before any `search`."""
        self.pipeline.prepare()

    def stream(
        self, setup: Callable[[Any], Any], work: Callable[[Any, Any, Report], Any], items: Iterable[Any], report: Report
    ) -> Generator[Any, None, None]:
        """`work(setup(pipeline), item, report)` for each item, in order. All three must be picklable."""
        state = setup(self.pipeline)
        if state.runs_alone:
            yield from (work(state, item, report) for item in items)
        else:
            yield from self.pipeline.context.workers.stream(lambda item: work(state, item, report), items)

    def search(
        self, batches: Iterable[Records], set_names: Sequence[str], refine: Refine, report: Report
    ) -> Generator[Searched, None, None]:
        return self.stream(unchanged, partial(_search, refine), ((records, set_names) for records in batches), report)


def unchanged(pipeline: AnyPipeline) -> AnyPipeline:
    return pipeline


@dataclass(frozen=True)
class Recipe:
    """How a worker builds the pipeline."""

    options: Mapping[str, Any]
    usual: Mapping[str, Any]
    paths: Sequence[str]
    fingerprint: int
    query_fields: Sequence[str]
    prefilter: Any
    key: str = field(default_factory=lambda: uuid.uuid4().hex)


_held: dict[str, tuple[object, Any]] = {}
_holding = threading.RLock()


def _hold(slot: str, key: object, make: Callable[[], Any]) -> Any:
    """A worker keeps the last thing of each kind, and drops it before it makes the next."""
    with _holding:
        if _held.get(slot, (None,))[0] != key:
            _held.pop(slot, None)
            _held[slot] = key, make()
        return _held[slot][1]


def _dask_worker_resources() -> dict[str, Any]:
    """On a Dask worker, return its threads and memory as options. Dask counts the mapped pages of a database as the
    worker's own memory, pauses it at 80% of its limit, and kills it at 95%."""
    if dask := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # Not one of its workers.
            worker = dask.get_worker()
            limit = worker.memory_manager.memory_limit
            share = limit and f"{max(SMALLEST_LIMIT, int(_DASK_MEMORY_SHARE * limit))}B"
            return {"threads": worker.state.nthreads, "split_memory_limit": share or None}
    return {}


def _build(recipe: Recipe) -> AnyPipeline:
    from kinseek.engine.orchestrator import Orchestrator

    _held.clear()
    own = _dask_worker_resources()
    orchestrator = Orchestrator({**own, **recipe.options}, recipe.usual)
    if own and "split_memory_limit" not in recipe.options:
        # Dask has malloc give freed arrays back at once, which slows a search by a third.
        reuse_freed_arrays(min(32 * MEGABYTE, orchestrator.memory.limit // 128))
    orchestrator.load(recipe.paths, Report(), recipe.query_fields)
    if orchestrator.targets.fingerprint() != recipe.fingerprint:
        raise InputError(f"{recipe.paths[0]}: a worker sees other data at this path")
    return orchestrator.pipeline(recipe.query_fields, recipe.prefilter, Report())


def _work(
    recipe: Recipe, key: object, setup: Callable[[Any], Any], work: Callable[[Any, Any, Report], Any], item: Any
) -> tuple[Any, Any, Any]:
    pipeline, report = _hold("pipeline", recipe.key, lambda: _build(recipe)), Report()
    state = pipeline if setup is unchanged else _hold("state", key, lambda: setup(pipeline))
    return work(state, item, report), report.survivors, dict(report.seconds)


def _prepared(pipeline: AnyPipeline) -> AnyPipeline:
    pipeline.prepare()
    return pipeline


def _search_and_pack(refine: Refine, pipeline: AnyPipeline, batch: Any, report: Report) -> dict[str, Array]:
    return pack(_search(refine, pipeline, batch, report), pipeline.context.targets)


class RemoteCrew(Crew):
    """Workers that each take whole batches."""

    def __init__(self, pipeline: AnyPipeline, machines: Machines, recipe: Recipe) -> None:
        super().__init__(pipeline)
        self._machines, self._recipe = machines, recipe

    def prepare(self) -> None:
        pass

    def stream(
        self, setup: Callable[[Any], Any], work: Callable[[Any, Any, Report], Any], items: Iterable[Any], report: Report
    ) -> Generator[Any, None, None]:
        key = "search" if setup is _prepared else uuid.uuid4().hex
        for value, survivors, seconds in self._machines.stream(partial(_work, self._recipe, key, setup, work), items):
            report._add(survivors, seconds)
            yield value

    def search(
        self, batches: Iterable[Records], set_names: Sequence[str], refine: Refine, report: Report
    ) -> Generator[Searched, None, None]:
        # Workers need only the names of their own batch's files, for messages.
        items = (
            (records, {index: set_names[index] for index in set(np.asarray(records.sets).tolist())})
            for records in batches
        )
        for arrays in self.stream(_prepared, partial(_search_and_pack, refine), items, report):
            yield unpack(arrays, self.pipeline, set_names)


def _shard(span: range, pipeline: Pipeline) -> PreparedShard:
    context = pipeline.context
    return PreparedShard(unfitted(pipeline.prefilter), context, span, pipeline.memory.room(context.workers.threads))


def _select(shard: PreparedShard, item: tuple[Profiles, int, int], _: Report) -> Pairs:
    return shard.select(*item)


def _align(pipeline: Pipeline, item: tuple[Profiles, Pairs, Array], _: Report) -> Alignments:
    return pipeline.aligner.align(*item, pipeline.context)


class _RemoteShards(InShards):
    def __init__(self, pipeline: Pipeline, machines: Machines, recipe: Recipe) -> None:
        inner, context = unfitted(pipeline.prefilter), pipeline.context
        if inner.shard_residues(context, pipeline.memory.limit) is None:
            raise OptionError(f"--split-mode target: the prefilter {inner.name} cannot search in shards")
        slots = machines.slots()
        self._workers = list(dict.fromkeys(slots)) if slots[0] else slots
        super().__init__(inner, context, -(-context.targets.residue_count // len(self._workers)))
        self._machines, self._recipe = machines, recipe

    def on_each(self, setup: Callable[[range], Callable[[Any], Any]], work: Any, items: Sequence[Any]) -> list[Any]:
        """An item for each shard, sent to the worker that had the shard before, if possible."""
        futures = [
            self._machines.submit(_work, self._recipe, span, setup(span), work, item, near=worker)
            for span, item, worker in zip(self.spans, items, self._workers, strict=False)
        ]
        return [result_of(future)[0] for future in futures]

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        items = [(profiles, self.step, context.max_seqs)] * len(self.spans)
        return self.merged(self.on_each(lambda span: partial(_shard, span), _select, items), context)


class _RemoteAligner(Aligner):
    def __init__(self, inner: Aligner, shards: _RemoteShards, targets: Segments) -> None:
        vars(self).update(name=inner.name, longest_query=inner.longest_query, makes_gaps=inner.makes_gaps)
        self._inner, self._shards, self._targets = inner, shards, targets

    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        if context.targets is not self._targets:  # The workers do not have these.
            return self._inner.align(profiles, pairs, min_scores, context)
        stops = [span.stop for span in self._shards.spans]
        owners = np.searchsorted(stops, context.targets.offsets[pairs.targets], "right")
        shares = [np.flatnonzero(owners == shard) for shard in range(len(stops))]
        parts = self._shards.on_each(
            lambda _: unchanged, _align, [(profiles, pairs.take(share), min_scores[share]) for share in shares]
        )
        return Alignments.join(
            [replace(found, pairs=share[found.pairs]) for found, share in zip(parts, shares, strict=True)]
        ).by_pair()


def remote_crew(pipeline: AnyPipeline, machines: Machines, recipe: Recipe, split_mode: str) -> Crew:
    if split_mode == "query":
        return RemoteCrew(pipeline, machines, recipe)
    if not isinstance(pipeline, Pipeline):
        raise OptionError("--split-mode target does not apply to profiles as targets")
    shards = _RemoteShards(pipeline, machines, recipe)
    aligner = _RemoteAligner(pipeline.aligner, shards, pipeline.context.targets)
    return Crew(replace(pipeline, prefilter=shards, aligner=aligner))
