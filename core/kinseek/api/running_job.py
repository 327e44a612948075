"""The base of the iterators that do their work as they are read."""

from collections.abc import Callable, Iterator
from typing import NoReturn, Self, TypeVar

from kinseek.base.closing import Closing
from kinseek.base.errors import OptionError

Item = TypeVar("Item")


class RunningJob(Iterator[Item], Closing):
    """A job that can be read once. When it has ended, a new loop over it raises, so that it never looks empty."""

    _NOUN, _KEEPER = "results", "collect()"
    """Messages call the items so, and name this way to keep them."""

    def __init__(self, items: Iterator[Item], stop: Callable[[], object]) -> None:
        self._items, self._stop = items, stop
        self._is_started = self._is_closed = False

    def _spent(self) -> OptionError:
        advice = f"make them again, and keep them with {self._KEEPER}"
        return OptionError(f"these {self._NOUN} have been read, written or closed already; {advice}")

    def _whole(self) -> Self:
        """Return the job for a use that needs all of its items."""
        if self._is_started:
            raise self._spent()
        self._is_started = True
        return self

    def __iter__(self) -> Self:
        if self._is_closed:
            raise self._spent()
        return self

    def __next__(self) -> Item:
        self._is_started = True
        try:
            return next(self._items)
        except BaseException:
            self.close()
            raise

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a running search cannot be pickled or copied; use what {self._KEEPER} returns")

    def close(self) -> None:
        """Stop the search."""
        self._is_started = self._is_closed = True
        self._items = iter(())
        self._stop()
