"""These modules move, link and remove whole databases."""

import errno
import os
import shutil
from pathlib import Path

from kinseek.base import copy_names
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.databases import Database, Outputs

_BLOCK_BYTES = 1 << 22


def _remove(files: list[str]) -> None:
    for file in files:
        Path(file).unlink(missing_ok=True)


def rmdb(database: str) -> None:
    """DB: remove a database, if it exists. As in MMseqs2, DB_h stays."""
    tables = [f"{database}.lookup", f"{database}.source"]
    _remove([*layout.own_files(database)[::-1], *tables])
    copy_names.remove_caches(copy_names.caches(database))


def mvdb(source: str, destination: str) -> None:
    """SOURCE DESTINATION: move a database. As in MMseqs2, DB_h stays."""
    Database(source)
    if Path(source).absolute() == Path(destination).absolute():
        return
    if not Path(destination).parent.is_dir():
        raise OSError(errno.ENOENT, "cannot write: its folder does not exist", destination)
    _remove(layout.own_files(destination)[::-1])
    copy_names.remove_caches([*copy_names.caches(destination), *copy_names.caches(source)])
    for file in [*filter(os.path.lexists, [f"{source}.lookup"]), *layout.own_files(source)]:
        shutil.move(file, destination + file.removeprefix(source))


def lndb(source: str, destination: str) -> None:
    """SOURCE DESTINATION: link a database, with its headers and taxa."""
    Database(source)
    with Outputs(source) as outputs:
        outputs.replace(destination)
        outputs.link_all(destination, source, [*layout.own_files(source), *layout.companions(source)])


def touchdb(database: str) -> None:
    """DB: read a database and its cache, so that the system keeps them in memory."""
    Database(database)
    readable = [name for name in copy_names.caches(database) if Path(name).is_file() and os.access(name, os.R_OK)]
    for name in readable or layout.data_files(database):
        with Path(name).open("rb", buffering=0) as file:
            while file.read(_BLOCK_BYTES):
                pass
