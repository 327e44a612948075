"""One thread pool runs whole batches, and also the pieces that a batch splits into."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, TypeVar

from kinseek.base.closing import Closing
from kinseek.base.errors import starting_thread
from kinseek.base.system import usable_cores

Item = TypeVar("Item")
Value = TypeVar("Value")

_running = threading.local()


def _take_offer(offers: list[Callable[[], None]]) -> None:
    for work in offers[:1]:
        work()


class Workers(Closing):
    """Workers are the threads that run kernels, which release the GIL."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or usable_cores()
        self._pool = ThreadPoolExecutor(self.threads, "kinseek")
        self._process = os.getpid()

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """Return `function` of each item, in order.

        The caller works too and idle threads join it, so calls may nest.
        """
        values: list[Any] = [None] * len(items)
        waiting = deque(range(len(items)))
        cancelled: threading.Event = getattr(_running, "cancelled", None) or threading.Event()

        def work() -> None:
            try:
                while not cancelled.is_set():
                    try:
                        index = waiting.popleft()
                    except IndexError:
                        return
                    values[index] = function(items[index])
                raise CancelledError
            finally:
                waiting.clear()

        # A cancelled helper stays in the pool's queue while all threads are busy, and must not keep the items alive.
        offers = [work] * (min(self.threads, len(items)) - 1)
        helpers = []
        try:
            for _ in range(len(offers)):
                helpers.append(self._submit(cancelled, _take_offer, offers))
            work()
        finally:
            waiting.clear()
            started = [helper for helper in helpers if not helper.cancel()]
            offers.clear()
        for helper in started:
            helper.result()
        return values

    def stream(self, function: Callable[[Item], Value], items: Iterable[Item]) -> Generator[Value, None, None]:
        """Yield `function` of each item, in order, working a few items ahead. Closing the generator stops the work."""
        if self.threads == 1:
            yield from map(function, items)
            return
        cancelled = threading.Event()
        queue: deque[Future[Value]] = deque()
        try:
            for item in items:
                queue.append(self._submit(cancelled, function, item))
                while queue and (len(queue) > self.threads + 1 or queue[0].done()):
                    yield queue.popleft().result()
            while queue:
                yield queue.popleft().result()
        finally:
            cancelled.set()
            for future in queue:
                future.cancel()

    def _submit(self, cancelled: threading.Event, function: Callable[..., Value], *args: Any) -> Future[Value]:
        def run() -> Value:
            _running.cancelled = cancelled
            return function(*args)

        if self._process != os.getpid():  # A forked child has the pool, but none of its threads.
            self._pool, self._process = ThreadPoolExecutor(self.threads, "kinseek"), os.getpid()
        with starting_thread():
            return self._pool.submit(run)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
