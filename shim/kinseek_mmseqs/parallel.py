"""Text is formatted in Python, where only processes can use several cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")
_FEW_ITEMS = 4
"""Starting processes takes longer than this many items do."""
_function: Callable[[Any], Any]
"""A forked worker inherits this, so that it need not be pickled."""


def _call(item: Any) -> Any:
    return _function(item)


def mapped(function: Callable[[Item], Value], items: Iterable[Item], processes: int) -> Iterator[Value]:
    """Yield the function's value for each item, in order. The calling process must not have started any threads."""
    global _function
    first = list(islice(rest := iter(items), _FEW_ITEMS + 1))
    if processes == 1 or len(first) <= _FEW_ITEMS:
        yield from map(function, chain(first, rest))
        return
    import multiprocessing
    from concurrent.futures import Future, ProcessPoolExecutor

    _function, running = function, deque[Future[Value]]()
    with ProcessPoolExecutor(processes, multiprocessing.get_context("fork")) as pool:
        for item in chain(first, rest):
            running.append(pool.submit(_call, item))
            if len(running) > 2 * processes:
                yield running.popleft().result()
        yield from (each.result() for each in running)
