"""Other machines are reached through a `concurrent.futures.Executor`, which both Dask and mpi4py provide."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from kinseek.base.errors import KinseekError, OptionError, PluginError, error_reason, import_optional

CONNECT_SECONDS = 20


class RemoteExecutor:
    def __init__(self, scheduler: Any) -> None:
        """Connect through a Dask scheduler's address, a Dask client, or any executor."""
        self._owned = isinstance(scheduler, str)
        if self._owned:
            try:
                scheduler = import_optional("distributed", "dask").Client(
                    scheduler, timeout=CONNECT_SECONDS, set_as_default=False
                )
            except KinseekError:
                raise
            except (OSError, ValueError, RuntimeError) as error:
                raise OptionError(f"--scheduler {scheduler}: cannot connect: {error_reason(error)}") from error
        self._client = None if isinstance(scheduler, Executor) else scheduler
        if self._client and not hasattr(scheduler, "get_executor"):
            raise OptionError("the scheduler must be an address, a Dask client or a concurrent.futures.Executor")
        self._executor: Executor = scheduler.get_executor(pure=False) if self._client else scheduler

    def slots(self) -> list[str | None]:
        """Return an entry for each task that can run at once now: its worker's name, or None if that is unknown."""
        if self._client:
            return [name for name, threads in sorted(self._client.nthreads().items()) for _ in range(threads)] or [None]
        return [None] * (getattr(self._executor, "num_workers", None) or getattr(self._executor, "_max_workers", 1))

    def submit(self, function: Callable[..., Any], *arguments: Any, preferred_worker: str | None = None) -> Future[Any]:
        if self._client and preferred_worker:
            return self._client.get_executor(pure=False, workers=[preferred_worker], allow_other_workers=True).submit(
                function, *arguments
            )
        return self._executor.submit(function, *arguments)

    def stream(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Generator[Any, None, None]:
        """Yield `function` of each item, in order, with a few tasks submitted ahead for each worker."""
        queue: deque[Future[Any]] = deque()
        ahead = 0
        try:
            for number, item in enumerate(items):
                ahead = ahead if number % 16 else 3 * len(self.slots())  # Workers may come and go.
                queue.append(self.submit(function, item))
                while queue and (len(queue) > ahead or queue[0].done()):
                    yield result_of(queue.popleft())
            while queue:
                yield result_of(queue.popleft())
        finally:
            for future in queue:
                future.cancel()

    def close(self) -> None:
        if self._owned and self._client:
            self._client.close()


def result_of(future: Future[Any]) -> Any:
    """Return a task's result. A worker's unexpected failure becomes a one-line error."""
    try:
        return future.result()
    except (KinseekError, MemoryError):
        raise
    except Exception as error:
        raise PluginError(f"a worker failed: {type(error).__name__}: {error_reason(error)}") from error


@contextlib.contextmanager
def mpi_executor() -> Iterator[Executor | None]:
    """Give rank 0 an executor. The other ranks work for it, and get None once it is done."""
    futures = import_optional("mpi4py.futures", "mpi")
    try:
        mpi = import_optional("mpi4py.MPI", "mpi")
    except RuntimeError as error:
        raise OptionError("--mpi needs an MPI library, such as the package mpich or your cluster's own") from error
    try:
        with futures.MPICommExecutor(mpi.COMM_WORLD) as executor:
            yield executor
    finally:
        mpi.Finalize()
