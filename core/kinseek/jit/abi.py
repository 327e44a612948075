"""The compiler and the dispatcher agree here on how a kernel is entered, and on what its code refers to."""

from collections.abc import Iterator
from types import CodeType

ENTRY_SYMBOL = "kinseek_entry"


def global_names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that a function's code uses, with those of its inner functions."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from global_names(inner)
