"""`Companions` pairs files of an input that are read together, such as an annotation and its genome."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Protocol, TypeVar

from kinseek.base.byte_sources import ByteSource, decompress_and_decode
from kinseek.plugin import Reader


class _File(Protocol):
    @property
    def name(self) -> str: ...

    def open(self) -> ByteSource: ...


File = TypeVar("File", bound=_File)


class Companions:
    def __init__(self, readers: Sequence[Reader]) -> None:
        self._readers = [each for each in readers if type(each).companion_among is not Reader.companion_among]
        self.of_file: dict[str, _File] = {}
        """This gives a file's companion by the file's name."""
        self._opened: set[str] = set()

    def find(self, files: Sequence[_File]) -> None:
        """Pair those of the files that lie in one folder."""
        folders: defaultdict[str, dict[str, _File]] = defaultdict(dict)
        for file in files:
            folder, _, name = file.name.rpartition("/")
            folders[folder][name] = file
        for neighbours in folders.values():
            for reader in self._readers:
                for name, file in neighbours.items():
                    if companion := reader.companion_among(name, neighbours):
                        self.of_file[file.name] = neighbours[companion]

    def in_turns(self, files: Sequence[File]) -> Iterator[list[File]]:
        """Yield the files that are no companions. Once they are read, yield the companions that none of them needed."""
        held = {self.of_file[file.name].name for file in files if file.name in self.of_file}
        yield [file for file in files if file.name not in held]
        if unread := [file for file in files if file.name in held and file.name not in self._opened]:
            yield unread

    def reader_for(self, name: str, reader: Reader) -> Reader:
        """Return the reader, with the companion of the file with this name if it has one."""
        return reader.with_companion(partial(self._open, self.of_file[name])) if name in self.of_file else reader

    def _open(self, file: _File) -> ByteSource:
        self._opened.add(file.name)
        return decompress_and_decode(file.open())
