"""One thread pool runs whole batches, and also the pieces that a batch splits into."""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from kinseek.base.closing import Closing
from kinseek.base.errors import starting_thread
from kinseek.base.system import usable_cores

Item = TypeVar("Item")
Value = TypeVar("Value")

_LONGEST_QUEUE = 256
_SIGNAL_SECONDS = 0.1
"""A signal that reaches another thread does not end a wait, so Python gets a chance to handle it this often."""


class _Running(threading.local):
    """What a thread knows of the task that it runs."""

    cancelled = threading.Event()
    pieces = 1
    """The task is one of this many that its batch was split into."""


_running = _Running()


def one_by_one(function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """Do as `map`, which would take a stray `StopIteration` from a plugin for the end of the items."""
    return (function(item) for item in items)


def _until(cancelled: threading.Event, items: Iterable[Item]) -> Iterator[Item]:
    for item in items:
        if cancelled.is_set():
            raise CancelledError
        yield item


def _taken_from(waiting: deque[int]) -> Iterator[int]:
    with contextlib.suppress(IndexError):  # Another thread may take the last one at any time.
        while True:
            yield waiting.popleft()


def _result_of(future: Future[Value]) -> Value:
    while not future.done():
        wait([future], _SIGNAL_SECONDS)
    return future.result()


def _take_offer(offers: list[Callable[[], None]]) -> None:
    for work in offers[:1]:
        work()


class Workers(Closing):
    """Workers are the threads that run kernels, which release the GIL."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or usable_cores()
        self._pool = ThreadPoolExecutor(self.threads, "kinseek")
        self._process = os.getpid()
        self._unfinished_items: set[object] = set()

    @property
    def share(self) -> int:
        """Return how many threads the calling code can expect, beside the other batches and pieces that are running.

        More pieces than that cost time under the GIL, and gain nothing.
        """
        rivals = max(1, len(self._unfinished_items)) * _running.pieces
        return -(-self.threads // rivals)

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """Return `function` of each item, in order.

        The caller works too and idle threads join it, so calls may nest.
        """
        cancelled = _running.cancelled
        if len(items) < 2 or self.threads == 1:
            return [function(item) for item in _until(cancelled, items)]
        values: list[Any] = [None] * len(items)
        waiting = deque(range(len(items)))
        pieces = _running.pieces * len(items)
        helpers: list[Future[None]] = []
        inviting = threading.Lock()

        def invite(count: int) -> None:
            """Each thread that joins invites more, so a call costs little if no thread is idle."""
            with inviting:
                for _ in range(min(count, self.threads - 1 - len(helpers), len(waiting) - 1)):
                    helpers.append(self._submit(cancelled, _take_offer, offers))

        def work() -> None:
            outer_pieces, _running.pieces = _running.pieces, pieces
            try:
                invite(2)
                for index in _until(cancelled, _taken_from(waiting)):
                    values[index] = function(items[index])
            finally:
                waiting.clear()
                _running.pieces = outer_pieces

        # A cancelled helper stays in the pool's queue while all threads are busy, and must not keep the items alive.
        offers = [work]
        try:
            work()
        finally:
            with inviting:
                started = [helper for helper in helpers if not helper.cancel()]
            offers.clear()
        for helper in started:
            helper.result()
        return values

    def stream(
        self,
        function: Callable[[Item], Value],
        items: Iterable[Item],
        at_once: int | None = None,
        backlog_share: Callable[[Value], float] = lambda _: 1,
    ) -> Generator[Value, None, None]:
        """Yield `function` of each item, in order, working a few items ahead. Closing the generator stops the work.

        At most `at_once` items run at a time. Beyond the usual few, finished values may wait for a slow item until
        the sum of their `backlog_share` reaches 1.
        """
        if self.threads == 1:
            yield from one_by_one(function, items)
            return
        # If all threads are in use, one more item stands ready for the first that ends.
        most_running = at_once if at_once and at_once < self.threads else self.threads + 1
        cancelled = threading.Event()
        queue: deque[Future[Value]] = deque()

        def is_queue_full() -> bool:
            if len(queue) <= most_running:
                return False
            finished = (future.result() for future in queue if future.done() and not future.exception())
            return len(queue) >= _LONGEST_QUEUE + most_running or sum(map(backlog_share, finished)) >= 1

        try:
            for item in items:
                queue.append(self._start(cancelled, function, item))
                del item
                while queue:
                    running = [future for future in queue if not future.done()]
                    if queue[0].done() or is_queue_full():
                        yield _result_of(queue.popleft())
                    elif len(running) >= most_running:
                        wait(running, _SIGNAL_SECONDS, FIRST_COMPLETED)
                    else:
                        break
            while queue:
                yield _result_of(queue.popleft())
        finally:
            cancelled.set()
            for future in queue:
                future.cancel()

    def _start(self, cancelled: threading.Event, function: Callable[[Item], Value], item: Item) -> Future[Value]:
        self._unfinished_items.add(token := object())
        future = self._submit(cancelled, function, item)
        future.add_done_callback(lambda _: self._unfinished_items.discard(token))
        return future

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
