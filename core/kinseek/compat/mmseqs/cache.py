"""A database that is searched gets a copy in kinseek's own format beside it, which opens at once.

The copy's name holds a hash of the sizes and times of its sources, so a changed source never meets an old copy. The
copy holds that hash too, so another database under its name is never taken for it. No fault of a copy fails a module:
it is built again, or else done without.
"""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path
from typing import Any

import kinseek
from kinseek.base.report import log
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.databases import Database
from kinseek.compat.mmseqs.flags import SHORTEST_ORF

MASK_PERIOD = 16
"""MMseqs2 masks few repeated domains, whose hits would be lost with kinseek's usual masks of proteins."""
INDEX_NOTE = b"kinseek keeps its index in the file that ends in .h5.\n\0"
"""This is the content of the DB.idx that `createindex` writes."""
_STAMP_KEY = "mmseqs_source"
_in_use: set[str] = set()
_faulty: set[str] = set()
"""These failed while they were used, and so are not trusted even if they pass the checks."""


def cache_of(path: str) -> str:
    """Return the name that the cache has for the database as it is now."""
    return layout.cache_path(path, _stamp_of(path))


def _stamp_of(path: str) -> str:
    files = [file for each in {path, layout.whole_database(path)} for file in _sources(each)]
    states = sorted((Path(file).name, (state := Path(file).stat()).st_size, state.st_mtime_ns) for file in files)
    return hashlib.sha256(repr((states, kinseek.__version__)).encode()).hexdigest()[:16]


def _sources(path: str) -> list[str]:
    files = (*layout.own_files(path), *layout.companions(path), *layout.structure_files(path))
    return [file for file in (*files, *layout.own_files(f"{path}_clu")) if Path(file).exists()]


def _build(path: str, destination: str, stamp: str, options: dict[str, Any]) -> None:
    from kinseek.api.database import write_database
    from kinseek.store.building import DatabaseBuilder

    is_dna = Database(path).kind == layout.NUCLEOTIDES and options.get("alphabet") != "protein"
    if not (is_dna or layout.has_states(path)):
        options = {"mask_period": MASK_PERIOD, "min_length": SHORTEST_ORF, **options}
    options = {**options, "members": layout.whole_database(path) != path}  # ColabFold's have a cache of their own.
    with contextlib.ExitStack() as cleanup:
        taxdump = None
        dumps = [name for name in ("nodes", "names", "merged") if Path(f"{path}_{name}.dmp").exists()]
        if dumps and not Path(f"{path}_taxonomy").exists():
            taxdump = cleanup.enter_context(tempfile.TemporaryDirectory())
            for name in dumps:
                Path(taxdump, f"{name}.dmp").symlink_to(Path(f"{path}_{name}.dmp").resolve())
        write_database(DatabaseBuilder(destination, {}, {_STAMP_KEY: stamp}), path, None, taxdump, (), options)


def add_index(path: str, name: str, **options: Any) -> None:
    """Store the k-mer index in a database's cache, unless it is one of profiles or DNA, whose searches keep none."""
    database = kinseek.Database.open(name)
    if Database(path).kind != layout.PROFILES and database.alphabet != "dna":
        database.create_index(**options)


def _was_indexed(path: str) -> bool:
    with contextlib.suppress(OSError), Path(f"{path}.idx").open("rb") as file:
        return file.read(len(INDEX_NOTE) + 1) == INDEX_NOTE
    return False


def _fault(name: str, stamp: str) -> str | None:
    """Return what is wrong with a cache. A large array is read only if the file has changed since its last check."""
    from kinseek.store.container import Container

    if name in _faulty or not os.path.isfile(name):  # noqa: PTH113  (Path raises for a link that may not be followed.)
        return f"{name}: is damaged"
    try:
        arrays = Container(name)
        if arrays.manifest.get(_STAMP_KEY) != stamp:
            return f"{name}: is not a copy of its database"
        for array in arrays:
            arrays.get(array)
    except kinseek.DatabaseError as error:
        return str(error)
    return None


def _provide(path: str, name: str, stamp: str, rebuild: bool, options: dict[str, Any]) -> bool:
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
        _build(path, name, stamp, options)
        _faulty.discard(name)
        if fault and _was_indexed(path):
            add_index(path, name, threads=options.get("threads"))
    except OSError as error:
        log.warning("%s; doing without this cache", fault or error)
        return False
    return True


def cached(path: str, spare_folder: str | None = None, *, rebuild: bool = False, **options: Any) -> str:
    """Return the cache, after building it with these options of `Database.create` if there is no whole one.

    If it cannot be written, build it in `spare_folder`; or without one, return the database itself.
    """
    stamp = _stamp_of(path)
    name = layout.cache_path(path, stamp)
    is_new = not os.path.lexists(name)
    if _provide(path, name, stamp, rebuild, options):
        if is_new:
            layout.remove_caches(set(layout.caches(path)) - {name})
    elif spare_folder is None:
        return path
    else:
        name = os.fspath(Path(spare_folder, f"{os.getuid()}-{Path(name).name}"))  # Users may share TMP too.
        if not _provide(path, name, stamp, rebuild, options):
            raise kinseek.OutputError(f"{spare_folder}: cannot write the copy of {path} that taxa need")
    _in_use.add(name)
    return name


def blame(error: Exception) -> bool:
    """Return whether the error is that of a cache in use, which the next call of `cached` then builds again."""
    named = {name for name in _in_use if str(error).startswith((f"{name}: ", f"{Path(name)}: "))}
    _faulty.update(named)
    return bool(named)
