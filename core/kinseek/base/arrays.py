"""This alias types every NumPy array. Docstrings give each array's element type and shape."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
