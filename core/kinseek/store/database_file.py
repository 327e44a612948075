"""A `DatabaseFile` is an open database as the core sees it. The public `Database` wraps one."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kinseek.base import copy_names
from kinseek.base.errors import DatabaseError, OptionError
from kinseek.base.output_files import PathName, as_output_error, check_outputs
from kinseek.base.report import log
from kinseek.base.system import lock
from kinseek.config.registry import installed
from kinseek.io.formats import is_database
from kinseek.jit import Array
from kinseek.plugin import Alphabet, Workers, dmnd
from kinseek.store.container import Container, Reading
from kinseek.store.encoded_records import EncodedRecords, texts_in
from kinseek.store.mapped_file import Lease

if TYPE_CHECKING:  # A search does not need it, and starts sooner without.
    from kinseek.store.building import DatabaseBuilder


class DatabaseFile:
    """This maps a database into memory. The mapping stays valid if the file is replaced, until `reopen` is called."""

    def __init__(self, path: PathName, dmnd_path: str | None = None) -> None:
        """Give `dmnd_path` if the database is the copy of that file."""
        self.path, self._dmnd_path = Path(path), dmnd_path
        self.container = Container(os.fspath(path))
        self.plugins: dict[tuple[str, str], Any] = {}
        """These were passed as classes or instances, for use in later changes. They are listed by kind and name."""

    def remember(self, *given: Any) -> None:
        """Keep those of these plugins that are not given by name."""
        self.plugins |= {
            (each.kind, each.name): each for each in given if hasattr(each, "kind") and hasattr(each, "name")
        }

    @property
    def uninstalled_alphabet(self) -> Any:
        """Return the database's alphabet if it was passed and is not installed, and otherwise None."""
        name = self.container.manifest["alphabet"]
        is_installed = any(plugin.name == name for plugin in installed().all(Alphabet))
        return None if is_installed else self.plugins.get((Alphabet.kind, name))

    @property
    def name(self) -> str:
        """Return the path as text, for messages."""
        return os.fspath(self.path)

    @property
    def given_name(self) -> str:
        """Return the path that the user gave, which differs from `name` for the copy of a .dmnd file."""
        return self._dmnd_path or self.name

    @cached_property
    def records(self) -> EncodedRecords:
        """Return the records, which are backed by the mapped file."""
        container = self.container
        return EncodedRecords(container, container.manifest, texts_in(container, "sets"), source=container)

    @property
    def residue_count(self) -> int:
        """Return the last of the records' offsets, from the length of an array that has a row for each residue."""
        container = self.container
        stored = [name for name in container if name.startswith("fields/")]
        stored = stored or [name for name in container if name.startswith("tracks/")]
        return len(container.unchecked(stored[0]))

    @contextlib.contextmanager
    def leased(self) -> Iterator[Lease | None]:
        """Keep the content during the `with` block even if the file is overwritten, where the system allows that."""
        lease = self.container.lease()
        yield lease

    def reopen(self) -> None:
        """Map the file that is at the path now. That may be a database which has taken a .dmnd file's place."""
        if (path := self._dmnd_path) and is_database(path):
            log.warning("%s: is now a kinseek database, which `kinseek diamond` reads and DIAMOND does not", path)
            copy_names.remove_caches(copy_names.caches(path) + copy_names.caches(copy_names.as_database(path)))
            self.path, self._dmnd_path = Path(path), None
        self.container = Container(self.name)
        vars(self).pop("records", None)

    def start_change(self) -> "DatabaseBuilder":
        """Return a builder that holds the file's present content. Call `reopen` once it has written."""
        from kinseek.store.building import DatabaseBuilder

        if not self._dmnd_path or is_database(self._dmnd_path):  # The copy of a .dmnd file may have been deleted.
            self.reopen()
        builder = replace(DatabaseBuilder.of(self.path, self.container), plugins=self.plugins)
        if not self._dmnd_path:
            return builder
        # A .dmnd file cannot hold a change. So the changed database takes its place.
        with as_output_error(self._dmnd_path), self._unchanged_dmnd(self._dmnd_path):
            refuse_diamonds_own(self._dmnd_path)
        return replace(builder, path=self._dmnd_path, guard=partial(self._unchanged_dmnd, self._dmnd_path))

    @contextlib.contextmanager
    def _unchanged_dmnd(self, path: str) -> Iterator[None]:
        """Lock the file, and refuse to go on unless this is still its copy."""
        with Path(path).open("rb") as file:
            lock(file, wait=True)
            if copy_names.stamp_of([path]) not in self.path.name:
                raise DatabaseError(f"{path}: was changed since it was opened; try again")
            yield

    def write_subset(self, chosen: Array, path: PathName) -> None:
        """Write a database with these records, their tracks, masks and taxa."""
        from kinseek.store.building import DatabaseBuilder

        check_outputs([path], [self.path])
        with as_output_error(path):
            builder = DatabaseBuilder(path, {}, {})
            with self.leased(), Reading(self.container):
                builder.copy_records(DatabaseBuilder.of(self.path, self.container), chosen)
                # These are still views of this file, and would get fresh checksums whatever happened to it.
                views = [name for name in builder.arrays if name.startswith(("sets/", "taxonomy/"))]
                builder.arrays |= {name: builder.arrays[name].copy() for name in views}
            builder.write()

    def store_clusters(self, representatives: Array, clustered: EncodedRecords) -> None:
        """Store the index of each record's representative, unless the records differ from the `clustered` ones."""
        builder = self.start_change()
        if self.records.fingerprint(annotations=False) != clustered.fingerprint(annotations=False):
            raise DatabaseError(f"{builder.path}: was changed since it was clustered; cluster it again")
        with Workers() as workers:
            builder.set_clusters(representatives, workers)
            builder.write()
        self.reopen()


def refuse_diamonds_own(path: str) -> None:
    """Only a .dmnd file that kinseek wrote may be replaced by a database."""
    with Path(path).open("rb") as file:
        if not dmnd.is_written_by_kinseek(file.read(dmnd.HEADER_BYTES)):
            raise OptionError(f"{path}: is DIAMOND's, and cannot be changed; convert it with `kinseek createdb`")
