"""These are the names of the copies of other programs' databases. Small commands need them, so this imports little."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from kinseek.base.version import __version__

_CACHE_INFIX = ".kinseek-"


def stamp_of(sources: Iterable[str]) -> str:
    import hashlib

    states = sorted((Path(file).name, (state := Path(file).stat()).st_size, state.st_mtime_ns) for file in sources)
    return hashlib.sha256(repr((states, __version__)).encode()).hexdigest()[:16]


def cache_path(path: str, stamp: str) -> str:
    return f"{path}{_CACHE_INFIX}{stamp}.h5"


def as_database(dmnd_path: str) -> str:
    """Return the name under which `Database` caches a .dmnd file. The cache of `kinseek diamond` keeps each final *."""
    return f"{dmnd_path}.database"


def caches(path: str) -> list[str]:
    """Return the caches of this database, of any age."""
    import glob

    return glob.glob(cache_path(glob.escape(path), "?" * 16))  # noqa: PTH207


def remove_caches(names: Iterable[str]) -> None:
    """Remove these caches, as far as that is allowed. One that stays does no harm, as its name fits no other source."""
    for name in names:
        with contextlib.suppress(OSError):
            Path(name).unlink()
