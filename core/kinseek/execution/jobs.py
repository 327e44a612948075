"""A `Job` is the work for one client of a server. It has threads of its own, and can be stopped between two kernels.

In one pool, a small job would wait in line behind the batches of a large one. With a pool for each, the system shares
the cores among them.
"""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, Self, TypeVar

from kinseek.base.errors import KinseekError
from kinseek.plugin import Workers

Item = TypeVar("Item")
Value = TypeVar("Value")

_LOCK_POLL_SECONDS = 0.05
_of_thread = threading.local()


class JobStoppedError(KinseekError):
    """Nobody waits for the job any more."""


class TimeLimitError(JobStoppedError):
    """The job has taken longer than it may."""


class Job:
    """Whatever the thread does inside this `with` block is part of the job, and so is what it hands to `JobWorkers`."""

    def __init__(self, seconds: float = math.inf, is_abandoned: Callable[[], bool] = lambda: False) -> None:
        self._seconds, self._deadline = seconds, time.monotonic() + seconds
        self._is_abandoned, self._has_ended = is_abandoned, False
        self._pool: Workers | None = None
        self._borrowed = contextlib.ExitStack()

    def __enter__(self) -> Self:
        _of_thread.job = self
        return self

    def __exit__(self, *failure: Any) -> None:
        _of_thread.job, self._has_ended = None, True
        self._borrowed.__exit__(*failure)

    def check(self) -> None:
        if self._has_ended or self._is_abandoned():
            raise JobStoppedError("the client has hung up")
        if time.monotonic() > self._deadline:
            raise TimeLimitError(f"the job is over the server's limit of {self._seconds:,g} s; send less at once")

    def pool(self, lender: "JobWorkers") -> Workers:
        """Return the job's threads. The first call comes from the job's own thread, as it has no others yet."""
        self._pool = self._pool or self._borrowed.enter_context(lender.lending())
        return self._pool

    def as_task(self, function: Callable[[Item], Value]) -> Callable[[Item], Value]:
        def task(item: Item) -> Value:
            _of_thread.job = self
            self.check()
            return function(item)

        return task


def _current_job() -> Job | None:
    return getattr(_of_thread, "job", None)


def check_job() -> None:
    """Raise `JobStoppedError` if this thread works for a job that should stop."""
    if job := _current_job():
        job.check()


@contextlib.contextmanager
def holding(lock: "threading.Lock") -> Iterator[None]:
    """Hold the lock during the `with` block. A job can be stopped while it waits for it."""
    while not lock.acquire(timeout=_LOCK_POLL_SECONDS):
        check_job()
    try:
        yield
    finally:
        lock.release()


class JobWorkers(Workers):
    """These workers run each job's tasks on that job's threads, and any others as usual."""

    def __init__(self, threads: int | None = None) -> None:
        super().__init__(threads)
        self._running_ahead = threading.Lock()
        self._idle_pools: list[Workers] = []

    @contextlib.contextmanager
    def lending(self) -> Iterator[Workers]:
        """Yield a pool for one job. Pools are used again, as new threads would slow a small search."""
        try:
            pool = self._idle_pools.pop()
        except IndexError:
            pool = Workers(self.threads)
        with contextlib.ExitStack() as on_failure:
            yield on_failure.enter_context(pool)  # After a failure, its threads may still be busy.
            on_failure.pop_all()
        self._idle_pools.append(pool)

    @property
    def share(self) -> int:
        job = _current_job()
        return job.pool(self).share if job else super().share

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        if not (job := _current_job()):
            return super().map(function, items)
        return job.pool(self).map(job.as_task(function), items)

    def stream(
        self,
        function: Callable[[Item], Value],
        items: Iterable[Item],
        at_once: int | None = None,
        backlog_share: Callable[[Value], float] = lambda _: 1,
    ) -> Generator[Value, None, None]:
        """To bound the memory, only one job has several batches under way. The others split one batch at a time."""
        if not (job := _current_job()):
            yield from super().stream(function, items, at_once, backlog_share)
            return
        task, rest = job.as_task(function), iter(items)
        for item in rest:
            if self._running_ahead.acquire(blocking=False):
                try:
                    yield from job.pool(self).stream(task, chain([item], rest), at_once, backlog_share)
                finally:
                    self._running_ahead.release()
                return
            yield task(item)
