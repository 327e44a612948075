"""NumPy imports its package of type aliases for the annotations of five named tuples, which is a fifth of its start.

A command gives it a placeholder instead, which is gone once it was asked for a name.
"""

import contextlib
import importlib
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from kinseek.base.cache import takes_shortcuts

_PACKAGE = "numpy._typing"


class _Placeholder(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not (numpy := sys.modules.get("numpy")):
            raise AttributeError(name)
        if name == "__path__":  # Every `from` import asks for this first.
            return [f"{folder}/_typing" for folder in numpy.__path__]
        self.withdraw()
        return numpy.ndarray if name == "NDArray" else getattr(importlib.import_module(_PACKAGE), name)

    def withdraw(self) -> None:
        if sys.modules.get(_PACKAGE) is self:
            del sys.modules[_PACKAGE]


@contextlib.contextmanager
def deferring_numpy_typing() -> Iterator[None]:
    placeholder = _Placeholder(_PACKAGE)
    if takes_shortcuts() and "numpy" not in sys.modules:
        sys.modules[_PACKAGE] = placeholder
    try:
        yield
    finally:
        placeholder.withdraw()
