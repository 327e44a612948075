"""A `DatabaseFile` is an open database as the core sees it. The public `Database` wraps one."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kinseek.base.copy_names import copy_of_dmnd
from kinseek.base.errors import DatabaseError, OptionError
from kinseek.base.output_files import PathName, as_output_error, check_outputs
from kinseek.base.report import log
from kinseek.config.registry import installed
from kinseek.jit import Array
from kinseek.plugin import Alphabet, Workers, dmnd
from kinseek.store.container import Container, Reading
from kinseek.store.encoded_records import EncodedRecords, texts_in
from kinseek.store.mapped_file import Lease

if TYPE_CHECKING:  # A search does not need it, and starts sooner without.
    from kinseek.store.building import DatabaseBuilder


class DatabaseFile:
    """This maps a database into memory. The mapping stays valid if the file is replaced, until `reopen` is called."""

    def __init__(self, path: PathName) -> None:
        self._given = os.fspath(path)
        self.reopen()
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
        """Map the file that is at the path now."""
        mapped = copy_of_dmnd(self._given) or self._given
        self.path, self.container = Path(mapped), Container(mapped)
        vars(self).pop("records", None)

    def check_changeable(self) -> None:
        """Refuse to store anything but an index in the copy of DIAMOND's own file, as copies get deleted."""
        if copy_of_dmnd(self._given):
            with Path(self._given).open("rb") as file:
                if not dmnd.is_written_by_kinseek(file.read(dmnd.HEADER_BYTES)):
                    raise OptionError(f"{self._given}: is DIAMOND's; make a database of it with `kinseek createdb`")

    def start_change(self, is_index: bool = False) -> "DatabaseBuilder":
        """Return a builder that holds the file's present content. Call `reopen` once it has written.

        A .dmnd file cannot hold a change, so its copy takes its place first. An index may stay in the copy.
        """
        from kinseek.store.building import DatabaseBuilder

        if not is_index and (copy := copy_of_dmnd(self._given)):
            self.check_changeable()
            with as_output_error(self._given):
                Path(copy).replace(self._given)
            log.warning(
                "%s: is now in kinseek's format, which `kinseek diamond` reads and DIAMOND does not", self._given
            )
        self.reopen()
        return replace(DatabaseBuilder.of(self.path, self.container), plugins=self.plugins)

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
            raise DatabaseError(f"{self.path}: was changed since it was clustered; cluster it again")
        with Workers() as workers:
            builder.set_clusters(representatives, workers)
            builder.write()
        self.reopen()
