"""A `DatabaseFile` is an open database as the core sees it. The public `Database` wraps one."""

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kinseek.base.errors import DatabaseError
from kinseek.base.output_files import PathName, as_output_error, check_outputs
from kinseek.config.registry import installed
from kinseek.jit import Array
from kinseek.plugin import Alphabet, Workers
from kinseek.store.container import Container
from kinseek.store.encoded_records import EncodedRecords, texts_in

if TYPE_CHECKING:  # A search does not need it, and starts sooner without.
    from kinseek.store.building import DatabaseBuilder


class DatabaseFile:
    """This maps a database into memory. The mapping stays valid if the file is replaced, until `reopen` is called."""

    def __init__(self, path: PathName) -> None:
        self.path = Path(path)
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

    @cached_property
    def records(self) -> EncodedRecords:
        """Return the records, which are backed by the mapped file."""
        container = self.container
        # Kernels trust the offsets, so these are checked however large they are.
        for name in container:
            if name.endswith("/offsets"):
                container.verify(name)
        return EncodedRecords(container, container.manifest, texts_in(container, "sets"))

    def reopen(self) -> None:
        """Map the file that is at the path now."""
        self.container = Container(self.name)
        vars(self).pop("records", None)

    def start_change(self) -> "DatabaseBuilder":
        """Return a builder that holds the file's present content. Call `reopen` once it has written."""
        from kinseek.store.building import DatabaseBuilder

        self.reopen()
        return replace(DatabaseBuilder.of(self.path, self.container), plugins=self.plugins)

    def write_subset(self, chosen: Array, path: PathName) -> None:
        """Write a database with these records, their tracks, masks and taxa."""
        from kinseek.store.building import DatabaseBuilder

        check_outputs([path], [self.path])
        with as_output_error(path):
            builder = DatabaseBuilder(path, {}, {})
            builder.copy_records(DatabaseBuilder.of(self.path, self.container), chosen)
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
