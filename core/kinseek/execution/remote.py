"""These runners divide a search among remote workers: by queries, or by targets."""

import contextlib
import uuid
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.base.report import StageTimer
from kinseek.engine.batches import BatchResult
from kinseek.engine.candidates.shards import PreparedShard, ShardedPrefilter, without_shards
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.variants.profile_targets import ProfileTargetPipeline
from kinseek.execution.executors import RemoteExecutor, result_of
from kinseek.execution.packing import pack, unpack
from kinseek.execution.remote_worker import PipelineSpec, run_task
from kinseek.execution.runners import BatchPostprocessor, Finisher, LocalRunner, Setup, Task, no_setup, search_batch
from kinseek.jit import Array
from kinseek.plugin import Aligner, Alignments, Pairs, Profiles, Records, SearchContext, Segments


def make_remote_runner(pipeline: Pipeline, executor: RemoteExecutor, spec: PipelineSpec) -> LocalRunner:
    """Return the runner for the pipeline's --split-mode."""
    if pipeline.settings.split_mode == "query":
        return RemoteRunner(pipeline, executor, spec)
    if isinstance(pipeline, ProfileTargetPipeline):
        raise OptionError("--split-mode target does not apply to profiles as targets")
    shards = _RemoteShards(pipeline, executor, spec)
    aligner = _RemoteAligner(pipeline.aligner, shards, pipeline.context.targets)
    return LocalRunner(replace(pipeline, prefilter=shards, aligner=aligner))


class RemoteRunner(LocalRunner):
    """This sends whole batches of queries to workers, each of which holds all of the targets."""

    def __init__(self, pipeline: Pipeline, executor: RemoteExecutor, spec: PipelineSpec) -> None:
        super().__init__(pipeline)
        self._executor, self._spec = executor, spec

    def prepare(self) -> None:
        """Do nothing here: each worker prepares its own pipeline."""

    def search(
        self,
        batches: Iterable[Records],
        set_names: Sequence[str],
        postprocess: BatchPostprocessor,
        finish: Finisher,
        at_once: int,
        timer: StageTimer,
    ) -> Generator[BatchResult, None, None]:
        # Workers need only the names of their own batch's files, for messages.
        items = (
            (records, {index: set_names[index] for index in set(np.asarray(records.sets).tolist())})
            for records in batches
        )
        packed = self.run_tasks(_prepare_pipeline, partial(_search_and_pack, postprocess), items, timer)
        with contextlib.closing(packed):
            results = (unpack(arrays, self.pipeline, set_names) for arrays in packed)
            yield from self.pipeline.context.workers.stream(finish, results)

    def run_tasks(
        self, setup: Setup, task: Task, items: Iterable[Any], timer: StageTimer
    ) -> Generator[Any, None, None]:
        state_key = "search" if setup is _prepare_pipeline else uuid.uuid4().hex
        for value, survivors, seconds in self._executor.stream(
            partial(run_task, self._spec, state_key, setup, task), items
        ):
            timer.add(survivors, seconds)
            yield value


def _prepare_pipeline(pipeline: Pipeline) -> Pipeline:
    pipeline.prepare()
    return pipeline


def _search_and_pack(
    postprocess: BatchPostprocessor, pipeline: Pipeline, batch: Any, timer: StageTimer
) -> dict[str, Array]:
    return pack(search_batch(postprocess, pipeline, batch, timer), pipeline.context.targets)


class _RemoteShards(ShardedPrefilter):
    """This prefilter gives each worker one shard of the targets, and merges their candidates."""

    def __init__(self, pipeline: Pipeline, executor: RemoteExecutor, spec: PipelineSpec) -> None:
        inner, context = without_shards(pipeline.prefilter), pipeline.context
        if inner.shard_residues(context, pipeline.memory.limit) is None:
            raise OptionError(f"--split-mode target: the prefilter {inner.name} cannot search in shards")
        slots = executor.slots()
        self._workers = list(dict.fromkeys(slots)) if slots[0] else slots
        super().__init__(inner, context, -(-context.targets.residue_count // len(self._workers)))
        self._executor, self._spec = executor, spec

    def run_on_each_shard(self, setup_for: Callable[[range], Setup], task: Task, items: Sequence[Any]) -> list[Any]:
        """Run the task on one item for each shard, if possible on the worker that had the shard before."""
        futures = [
            self._executor.submit(run_task, self._spec, span, setup_for(span), task, item, preferred_worker=worker)
            for span, item, worker in zip(self.spans, items, self._workers, strict=False)
        ]
        return [result_of(future)[0] for future in futures]

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        items = [(profiles, self.step, context.max_seqs)] * len(self.spans)
        return self.merge(self.run_on_each_shard(lambda span: partial(_prepare_shard, span), _select, items), context)


class _RemoteAligner(Aligner):
    """This aligner sends each pair to the worker that has its target's shard."""

    def __init__(self, inner: Aligner, shards: _RemoteShards, targets: Segments) -> None:
        vars(self).update(name=inner.name, longest_query=inner.longest_query, makes_gaps=inner.makes_gaps)
        self._inner, self._shards, self._targets = inner, shards, targets

    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        if context.targets is not self._targets:  # The workers do not have these.
            return self._inner.align(profiles, pairs, min_scores, context)
        stops = [span.stop for span in self._shards.spans]
        shard_of_pair = np.searchsorted(stops, context.targets.offsets[pairs.targets], "right")
        shares = [np.flatnonzero(shard_of_pair == shard) for shard in range(len(stops))]
        items = [(profiles, pairs.take(share), min_scores[share]) for share in shares]
        parts = self._shards.run_on_each_shard(lambda _: no_setup, _align, items)
        return Alignments.join(
            [replace(found, pairs=share[found.pairs]) for found, share in zip(parts, shares, strict=True)]
        ).by_pair()


def _prepare_shard(span: range, pipeline: Pipeline) -> PreparedShard:
    context = pipeline.context
    room = pipeline.memory.room(context.workers.threads)
    return PreparedShard(without_shards(pipeline.prefilter), context, span, room)


def _select(shard: PreparedShard, item: tuple[Profiles, int, int], _: StageTimer) -> Pairs:
    return shard.select(*item)


def _align(pipeline: Pipeline, item: tuple[Profiles, Pairs, Array], _: StageTimer) -> Alignments:
    return pipeline.aligner.align(*item, pipeline.context)
