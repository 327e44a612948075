"""A database of MMseqs2 that is searched gets one of the `copies` in kinseek's own format as its cache."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any

import kinseek
from kinseek.base import copy_names
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.databases import Database
from kinseek.compat.mmseqs.flags import SHORTEST_ORF
from kinseek.store import copies

MASK_PERIOD = 16
"""MMseqs2 masks few repeated domains, whose hits would be lost with kinseek's usual masks of proteins."""
INDEX_NOTE = b"kinseek keeps its index in the file that ends in .h5.\n\0"
"""This is the content of the DB.idx that `createindex` writes."""


def cache_of(path: str) -> str:
    """Return the name that the cache has for the database as it is now."""
    return copy_names.cache_path(path, copy_names.stamp_of(_all_sources(path)))


def _all_sources(path: str) -> list[str]:
    return [file for each in {path, layout.whole_database(path)} for file in _sources(each)]


def _sources(path: str) -> list[str]:
    files = (*layout.own_files(path), *layout.companions(path), *layout.structure_files(path))
    return [file for file in (*files, *layout.own_files(f"{path}_clu")) if Path(file).exists()]


def _build(path: str, destination: str, manifest: dict[str, str], options: dict[str, Any]) -> None:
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
        write_database(DatabaseBuilder(destination, {}, dict(manifest)), path, None, taxdump, (), options)


def add_index(path: str, name: str, **options: Any) -> None:
    """Store the k-mer index in a database's cache, unless it is one of profiles or DNA, whose searches keep none."""
    database = kinseek.Database.open(name)
    if Database(path).kind != layout.PROFILES and database.alphabet != "dna":
        database.create_index(**options)


def _was_indexed(path: str) -> bool:
    with contextlib.suppress(OSError), Path(f"{path}.idx").open("rb") as file:
        return file.read(len(INDEX_NOTE) + 1) == INDEX_NOTE
    return False


def cached(path: str, spare_folder: str | None = None, *, rebuild: bool = False, **options: Any) -> str:
    """Do as `copies.cached`, with these options of `Database.create`."""

    def build(name: str, manifest: dict[str, str], was_damaged: bool) -> None:
        _build(path, name, manifest, options)
        if was_damaged and _was_indexed(path):
            add_index(path, name, threads=options.get("threads"))

    return copies.cached(path, _all_sources(path), build, spare_folder, rebuild)
