"""These are the names of the `copies` of a database. Small commands need them too, so this imports little."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

_CACHE_INFIX = ".kinseek-"


def cache_path(path: str, stamp: str) -> str:
    return f"{path}{_CACHE_INFIX}{stamp}.h5"


def caches(path: str) -> list[str]:
    """Return the caches of this database, of any age."""
    import glob

    return glob.glob(cache_path(glob.escape(path), "?" * 16))  # noqa: PTH207


def remove_caches(names: Iterable[str]) -> None:
    """Remove these caches, as far as that is allowed. One that stays does no harm, as its name fits no other source."""
    for name in names:
        with contextlib.suppress(OSError):
            Path(name).unlink()
