"""This code runs on a remote worker, which builds the client's pipeline again from the targets' files."""

import contextlib
import sys
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from kinseek.base.allocator import reuse_freed_arrays
from kinseek.base.errors import InputError
from kinseek.base.memory import MEGABYTE, SMALLEST_LIMIT
from kinseek.base.report import Report, StageTimer
from kinseek.config.resolving import resolve_settings
from kinseek.config.resources import acquire_resources
from kinseek.engine.builder import PipelineBuilder
from kinseek.engine.pipeline import Pipeline
from kinseek.execution.runners import Setup, Task, no_setup
from kinseek.io.inputs import Input, make_file_reader
from kinseek.plugin import Prefilter
from kinseek.store.database_file import DatabaseFile
from kinseek.store.targets import Targets, as_single_database, load_targets, read_files_and_databases

_DASK_MEMORY_SHARE = 0.85


@dataclass(frozen=True)
class PipelineSpec:
    """This is all that a worker needs to build the same pipeline as the client."""

    options: Mapping[str, Any]
    workflow_defaults: Mapping[str, Any]
    paths: Sequence[str]
    fingerprint: int
    """This is the checksum of the targets as the client sees them."""
    query_fields: Sequence[str]
    prefilter: Prefilter | type[Prefilter]
    ignored_clades: tuple[int, ...] | None
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    """A worker recognises by this that it has built the pipeline already."""


def run_task(
    spec: PipelineSpec, state_key: object, setup: Setup, task: Task, item: Any
) -> tuple[Any, Mapping[str, int], Mapping[str, float]]:
    """Run the task on one item. Return its result, and the survivors and the seconds of each stage.

    `setup` runs again only if `state_key` differs from that of the worker's previous task.
    """
    targets, pipeline = _cached("pipeline", spec.key, lambda: _build_pipeline(spec))
    timer = StageTimer()
    with targets.records.reading():
        state = pipeline if setup is no_setup else _cached("state", state_key, lambda: setup(pipeline))
        result = task(state, item, timer)
    return result, timer.report.survivors, dict(timer.report.seconds)


_cache: dict[str, tuple[object, Any]] = {}
_cache_lock = threading.RLock()


def _cached(slot: str, key: object, make: Callable[[], Any]) -> Any:
    """Return the slot's value if it was made for this key. If not, drop it first, to free memory for the new one."""
    with _cache_lock:
        if _cache.get(slot, (None,))[0] != key:
            _cache.pop(slot, None)
            _cache[slot] = key, make()
        return _cache[slot][1]


def _build_pipeline(spec: PipelineSpec) -> tuple[Targets, Pipeline]:
    _cache.clear()
    own_limits, report = _dask_worker_limits(), Report()
    settings = resolve_settings({**own_limits, **spec.options}, spec.workflow_defaults)
    resources = acquire_resources(settings)
    if own_limits and "split_memory_limit" not in spec.options:
        # Dask has malloc give freed arrays back at once, which slows a search by a third.
        reuse_freed_arrays(min(32 * MEGABYTE, resources.memory.limit // 128))
    source: DatabaseFile | Input | None = as_single_database(spec.paths)
    if source is None:
        files = make_file_reader("target", settings, report, resources.workers)
        source = Input(read_files_and_databases(spec.paths, files), "target", settings, report)
    targets = replace(load_targets(source, settings, resources, spec.query_fields), ignored_clades=spec.ignored_clades)
    if targets.records.fingerprint() != spec.fingerprint:
        raise InputError(f"{spec.paths[0]}: a worker sees other data at this path")
    builder = PipelineBuilder(targets, settings, resources)
    with targets.records.reading():
        scored = builder.score_targets(spec.query_fields, "the queries", report)
        return targets, builder.build(scored.on(builder.backends.for_worker(spec.prefilter)), spec.prefilter)


def _dask_worker_limits() -> dict[str, Any]:
    """On a Dask worker, return its threads and its memory as options.

    Dask counts the mapped pages of a database as the worker's own memory, pauses the worker at 80% of its limit, and
    kills it at 95%.
    """
    if dask := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # Not one of its workers.
            worker = dask.get_worker()
            limit = worker.memory_manager.memory_limit
            share = limit and f"{max(SMALLEST_LIMIT, int(_DASK_MEMORY_SHARE * limit))}B"
            return {"threads": worker.state.nthreads, "split_memory_limit": share or None}
    return {}
