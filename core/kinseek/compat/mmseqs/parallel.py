"""Text is formatted in Python, where only processes can use several cores."""

import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any, TypeVar

from kinseek import KinseekError

Item = TypeVar("Item")
Value = TypeVar("Value")
_FEW_ITEMS = 4
"""Starting processes takes longer than this many items do."""
_function: Callable[[Any], Any]
"""A forked worker inherits this, so that it need not be pickled."""


def _call(item: Any) -> Any:
    return _function(item)


def _end_with_parent() -> None:
    """Leave the signals to the parent, and end when that does, which a worker's queue would never tell it."""
    import multiprocessing
    import threading

    def wait_and_exit() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=wait_and_exit, daemon=True).start()


def mapped(function: Callable[[Item], Value], items: Iterable[Item], processes: int) -> Iterator[Value]:
    """Yield the function's value for each item, in order. The calling process must not have started any threads."""
    global _function
    first = list(islice(rest := iter(items), _FEW_ITEMS + 1))
    if processes == 1 or len(first) <= _FEW_ITEMS:
        yield from map(function, chain(first, rest))
        return
    import multiprocessing
    from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor

    _function, running = function, deque[Future[Value]]()
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _end_with_parent)
    try:
        for item in chain(first, rest):
            running.append(pool.submit(_call, item))
            if len(running) > 2 * processes:
                yield running.popleft().result()
        yield from (each.result() for each in running)
        pool.shutdown()
    except BrokenExecutor:
        raise KinseekError("a worker process was killed, perhaps for lack of memory; try fewer --threads") from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
