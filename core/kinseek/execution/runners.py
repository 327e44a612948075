"""A runner applies a pipeline to many batches. `LocalRunner` does that on the threads of this process."""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, TypeAlias

from kinseek.base.report import StageTimer
from kinseek.base.workers import one_by_one
from kinseek.engine.batches import BatchResult
from kinseek.engine.pipeline import Pipeline
from kinseek.plugin import Records

BatchPostprocessor: TypeAlias = Callable[[Any, BatchResult], BatchResult] | None
"""This does more work on a batch's hits, in the thread or on the machine that found them. It gets the pipeline too."""
Finisher: TypeAlias = Callable[[BatchResult], BatchResult]
"""This does the last work on a batch's hits, always on a thread of this process."""
Setup: TypeAlias = Callable[[Any], Any]
"""This makes the state that a `Task` needs from a pipeline. Each process calls it once."""
Task: TypeAlias = Callable[[Any, Any, StageTimer], Any]
"""This takes the state, one item and a timer, and returns the item's result."""
_BYTES_PER_HIT, _BYTES_PER_RESIDUE = 300, 4
_LARGEST_BACKLOG_BYTES = 1 << 28


class LocalRunner:
    """This runs batches on the threads of this process, and yields their results in order."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline

    def prepare(self) -> None:
        """Get ready to search. Call this once, before any `search`."""
        self.pipeline.prepare()

    def search(
        self,
        batches: Iterable[Records],
        set_names: Sequence[str],
        postprocess: BatchPostprocessor,
        finish: Finisher,
        at_once: int,
        timer: StageTimer,
    ) -> Generator[BatchResult, None, None]:
        """Yield the hits of each batch of queries. This process searches `at_once` of them at a time."""
        pipeline = self.pipeline

        def run(records: Records) -> BatchResult:
            with pipeline.targets.reading():
                return finish(search_batch(postprocess, pipeline, (records, set_names), timer))

        if pipeline.needs_all_memory:
            yield from one_by_one(run, batches)
        else:
            yield from pipeline.context.workers.stream(run, batches, at_once, self._backlog_share)

    def _backlog_share(self, result: BatchResult) -> float:
        """Return what share a result takes of the memory for those that wait behind a slow batch."""
        table = result.table
        size = _BYTES_PER_HIT * len(table) + _BYTES_PER_RESIDUE * int(table.query.encoded.offsets[-1])
        return (size + result.output_bytes) / min(_LARGEST_BACKLOG_BYTES, self.pipeline.memory.largest_array)

    def run_tasks(
        self, setup: Setup, task: Task, items: Iterable[Any], timer: StageTimer
    ) -> Generator[Any, None, None]:
        """Yield `task(setup(pipeline), item, timer)` for each item. A remote runner needs all three to be picklable."""
        targets = self.pipeline.targets
        with targets.reading():
            state = setup(self.pipeline)

        def run(item: Any) -> Any:
            with targets.reading():
                return task(state, item, timer)

        if state.needs_all_memory:
            yield from one_by_one(run, items)
        else:
            yield from self.pipeline.context.workers.stream(run, items)


def no_setup(pipeline: Pipeline) -> Pipeline:
    """Return the pipeline as it is. This is the `Setup` of tasks that need nothing more."""
    return pipeline


def search_batch(
    postprocess: BatchPostprocessor, pipeline: Pipeline, batch: tuple[Records, Sequence[str]], timer: StageTimer
) -> BatchResult:
    """Run the pipeline on one batch, which is the queries and the names of their files."""
    result = pipeline.run(*batch, timer)
    if pipeline.settings.add_self_matches:
        from kinseek.engine.variants.self_matches import with_self_matches

        result = result._replace(table=with_self_matches(pipeline, result.table, *batch))
    return postprocess(pipeline, result) if postprocess else result
