"""Another program's database gets a copy in kinseek's own format beside it, which opens at once.

The copy's name holds a hash of the sizes and times of its sources, so a changed source never meets an old copy. The
copy holds that hash too, so another database under its name is never taken for it. No fault of a copy fails a command:
it is built again, or else done without.
"""

import contextlib
import os
import stat
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

from kinseek.base import copy_names
from kinseek.base.errors import DatabaseError, OutputError
from kinseek.base.report import log

Build: TypeAlias = Callable[[str, dict[str, str], bool], None]
"""This writes a copy to a path, with some entries in its manifest. The flag tells that it replaces a damaged one."""
STAMP_KEY = "mmseqs_source"
_in_use: set[str] = set()
_faulty: set[str] = set()
"""These failed while they were used, and so are not trusted even if they pass the checks."""


def _fault(name: str, stamp: str) -> str | None:
    """Return what is wrong with a cache. A large array is read only if the file has changed since its last check."""
    from kinseek.store.container import Container

    if name in _faulty or not os.path.isfile(name):  # noqa: PTH113  (Path raises for a link that may not be followed.)
        return f"{name}: is damaged"
    try:
        arrays = Container(name)
        if arrays.manifest.get(STAMP_KEY) != stamp:
            return f"{name}: is not a copy of its database"
        for array in arrays:
            arrays.get(array)
    except DatabaseError as error:
        return str(error)
    return None


def _provide(name: str, sources: Sequence[str], stamp: str, rebuild: bool, build: Build) -> bool:
    """See to it that the cache with this name is whole, and return whether that was possible."""
    exists = os.path.lexists(name)
    if os.path.isfile(name) and not os.access(name, os.R_OK):  # noqa: PTH113
        log.warning("%s: may not be read; doing without this cache", name)
        return False
    fault = _fault(name, stamp) if exists and not rebuild else None
    if exists and not (fault or rebuild):
        return True
    if not (exists or os.access(Path(name).parent, os.W_OK)):
        return False
    try:
        if exists:  # In a sticky folder, the rename would fail only after all the work.
            Path(name).unlink(missing_ok=True)
        if fault:
            log.warning("%s; building it again", fault)
        build(name, {STAMP_KEY: stamp}, bool(fault))
        _keep_private(name, sources)
        _faulty.discard(name)
    except OSError as error:
        log.warning("%s; doing without this cache", fault or error)
        return False
    return True


def _keep_private(name: str, sources: Sequence[str]) -> None:
    """Close a copy to the group or to others, if they may not read its sources."""
    with contextlib.suppress(OSError):
        modes, own = [Path(source).stat().st_mode for source in sources], Path(name).stat().st_mode
        for may_read, rights in (stat.S_IRGRP, stat.S_IRWXG), (stat.S_IROTH, stat.S_IRWXO):
            if not all(mode & may_read for mode in modes):
                Path(name).chmod(own := stat.S_IMODE(own) & ~rights)


def cached(
    path: str, sources: Sequence[str], build: Build, spare_folder: str | None = None, rebuild: bool = False
) -> str:
    """Return the copy of the database that has these files, after building it if there is no whole one.

    If it cannot be written, build it in `spare_folder`; or without one, return the database itself.
    """
    stamp = copy_names.stamp_of(sources)
    name = copy_names.cache_path(path, stamp)
    is_new = not os.path.lexists(name)
    if _provide(name, sources, stamp, rebuild, build):
        if is_new:
            copy_names.remove_caches(set(copy_names.caches(path)) - {name})
    elif spare_folder is None:
        return path
    else:
        name = os.fspath(Path(spare_folder, f"{os.getuid()}-{Path(name).name}"))  # Users may share TMP too.
        if not _provide(name, sources, stamp, rebuild, build):
            raise OutputError(f"{spare_folder}: cannot write the copy of {path} that taxa need")
    _in_use.add(name)
    return name


def blame(error: Exception) -> bool:
    """Return whether the error is that of a cache in use, which the next call of `cached` then builds again."""
    named = {name for name in _in_use if str(error).startswith((f"{name}: ", f"{Path(name)}: "))}
    _faulty.update(named)
    return bool(named)
