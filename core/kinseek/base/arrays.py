"""`Array` types every NumPy array. Docstrings give each array's element type and shape."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, DTypeLike
else:  # Importing these would take a twentieth of a small search.
    ArrayLike = DTypeLike = Any

__all__ = ["Array", "ArrayLike", "DTypeLike"]

Array: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[Any]]
