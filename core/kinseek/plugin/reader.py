"""A reader turns one file format into records."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import ClassVar, Protocol

from kinseek.base.byte_sources import open_source
from kinseek.jit import Array
from kinseek.plugin.annotations import Annotations
from kinseek.plugin.base import Plugin
from kinseek.plugin.records import Records


class Source(Protocol):
    """A source is one input file, decompressed, with UTF-16 and UTF-32 turned into UTF-8, and no byte-order mark."""

    name: str
    path: str | None
    """Companion files lie beside this path. It is None for stdin, a member of an archive, or an upload."""

    def read(self, size: int = -1) -> bytes:
        """Return `size` bytes, or all by default, and fewer only at the end.

        Raise `InputError` if the file is damaged.
        """

    def check_length(self, record: str, letters: Array) -> None:
        """Raise `InputError` if a record that is still being read, with these letters so far, is too long already."""

    def warn(self, kind: str, remark: str) -> None:
        """Count this file under `kind` in the report, before yielding the records that the warning concerns.

        All files with the same remark get one warning, which starts as in "5 target files", and goes on with it.
        """


class Reader(Plugin):
    """A reader parses one file format into batches of records."""

    kind = "reader"
    whole_files: ClassVar[bool] = False
    """Set this if a file is one small item, as a structure is.

    Among many files, one that fails is then skipped with a warning, and files may be read in other processes.
    """
    cds: bool = False
    """This is true while it reads an annotation's proteins. An input then gives one form of each genome's files."""

    @abstractmethod
    def recognizes(self, head: bytes) -> bool:
        """Return whether a file that starts with these bytes (64 KiB, or all of it) is in this format."""

    def with_letters(self, letters: str) -> "Reader":
        """Return a reader that takes these digits and signs for residues, where it would skip or refuse them."""
        return self

    def with_lower_case(self) -> "Reader":
        """Return a reader that keeps the case of the residues, for `mask_lower_case`."""
        return self

    def with_final_stops(self) -> "Reader":
        """Return a reader that keeps a * at the end of a protein, for a rescorer that counts it."""
        return self

    def files_of(self, path: str) -> Sequence[str]:
        """Return the files that belong to `path`, if it names a set of files that this reader knows by their names.

        The path itself need not exist, and `read` then gets a source that has only a name and a path.
        """
        return ()

    def companion_among(self, name: str, neighbours: Collection[str]) -> str | None:
        """Return the name of the file that is read along with this one, as a genome is with its annotation.

        `neighbours` are the names of the files in the same folder. A companion is no input of its own.
        """
        return None

    def with_companion(self, open_companion: Callable[[], AbstractContextManager[Source]]) -> "Reader":
        """Return a reader for a file whose companion this function opens, as it may lie in an archive."""
        return self

    @staticmethod
    def open_file(path: str) -> AbstractContextManager[Source]:
        """Open a further file that a reader needs, decompressed and decoded as an input is."""
        return open_source(path)

    def with_members(self, path: str) -> str:
        """Return the name of the whole set, if `path` names one that has only the representatives of clusters."""
        return path

    def annotations(self, path: str) -> Annotations:
        """Return the clusters and taxa of a set of files that `files_of` knows. They are asked for only of targets."""
        return Annotations()

    @abstractmethod
    def read(self, source: Source) -> Iterator[Records]:
        """Yield the records in file order, in bounded batches. An `InputError` must name the file, place and cause."""

    def finish(self, records: Records) -> Records:
        """Do the work that is cheaper on the records of many files at once. Each must come out as it would alone."""
        return records
