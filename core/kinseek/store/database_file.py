"""A `DatabaseFile` is an open database as the core sees it. The public `Database` wraps one."""

import os
from functools import cached_property
from pathlib import Path

from kinseek.base.errors import DatabaseError
from kinseek.base.output_files import PathName
from kinseek.jit import Array
from kinseek.plugin import Workers
from kinseek.store.building import DatabaseBuilder
from kinseek.store.container import Container
from kinseek.store.encoded_records import EncodedRecords, texts_in


class DatabaseFile:
    """This maps a database into memory. The mapping stays valid if the file is replaced, until `reopen` is called."""

    def __init__(self, path: PathName) -> None:
        self.path = Path(path)
        self.container = Container(os.fspath(path))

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

    def start_change(self) -> DatabaseBuilder:
        """Return a builder that holds the file's present content. Call `reopen` once it has written."""
        self.reopen()
        return DatabaseBuilder.of(self.path, self.container)

    def store_clusters(self, representatives: Array, clustered: EncodedRecords) -> None:
        """Store the index of each record's representative, unless the records differ from the `clustered` ones."""
        builder = self.start_change()
        if self.records.fingerprint(annotations=False) != clustered.fingerprint(annotations=False):
            raise DatabaseError(f"{self.path}: was changed since it was clustered; cluster it again")
        with Workers() as workers:
            builder.set_clusters(representatives, workers)
            builder.write()
        self.reopen()
