"""A module's outputs are written to files without names, and get them only when all of them are whole."""

import contextlib
import os
from array import array
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO, Self

from kinseek import OutputError
from kinseek.base.output_files import check_writable, is_device
from kinseek.base.staged_files import StagedFile
from kinseek_mmseqs import layout

_BUFFER_BYTES = 1 << 20


def _is_file_of(name: str, other: str) -> bool:
    """Return whether replacing `name` would replace the file that `other` leads to."""
    return Path(name).parent.resolve() / Path(name).name == Path(other).resolve()


class Writer:
    """This appends entries to a data file, in any order of their keys."""

    def __init__(self, data: BinaryIO, index: BinaryIO) -> None:
        self._data, self._index = data, index
        self.keys, self._offsets = array("q"), array("q", [0])

    def add(self, key: int, entry: bytes) -> None:
        self._data.write(entry + b"\0")
        self.keys.append(key)
        self._offsets.append(self._offsets[-1] + len(entry) + 1)

    def add_all(self, entries: Iterable[tuple[int, bytes]]) -> None:
        for key, entry in entries:
            self.add(key, entry)

    def write_index(self) -> None:
        keys, offsets = self.keys, self._offsets
        is_sorted = all(first <= second for first, second in pairwise(keys))
        order = range(len(keys)) if is_sorted else sorted(range(len(keys)), key=keys.__getitem__)
        self._index.writelines(b"%d\t%d\t%d\n" % (keys[n], offsets[n], offsets[n + 1] - offsets[n]) for n in order)


class Outputs:
    """Use this in a `with` block. A database's type appears last, as other programs take it for the sign of success."""

    def __init__(self, *inputs: str, durable: bool = True) -> None:
        """No output may replace one of the `inputs`. A `durable` one is on the disk before it gets its name."""
        self._durable = durable
        self._inputs, self._files = inputs, contextlib.ExitStack()
        self._staged: dict[str, StagedFile] = {}
        self._links: dict[str, str] = {}
        self._caches: list[str] = []
        self._writers: list[Writer] = []
        self._replaced: list[str] = []
        self._kept: set[str] = set()

    def _check(self, name: str) -> None:
        check_writable(name, replaces_link=True)
        if any(_is_file_of(name, each) for each in self._inputs):
            raise OutputError(f"{name}: is also an input; choose another output")

    def flat_file(self, name: str) -> BinaryIO:
        """Start a file that is no part of a database, and so is written through a link of this name."""
        is_link = Path(name).is_symlink() and not is_device(name)
        return self.file(os.path.realpath(name) if is_link else name)

    def file(self, name: str) -> BinaryIO:
        if is_device(name):
            return self._files.enter_context(Path(name).open("ab"))
        self._check(name)
        self._staged[name] = StagedFile(Path(name), _BUFFER_BYTES)
        self._files.callback(self._staged[name].close)
        return self._staged[name].file

    def link(self, name: str, source: str) -> None:
        if _is_file_of(name, source):  # The source is itself a link to this file, which must therefore stay.
            self._kept.add(name)
        else:
            self._check(name)
            self._links[name] = os.path.realpath(source)

    def link_all(self, path: str, source: str, files: Iterable[str]) -> None:
        """Give the database at `path` these files of the one at `source`, as links."""
        for file in files:
            self.link(path + file.removeprefix(source), file)

    def replace(self, path: str) -> None:
        """Note that all files of an earlier database with this name must go."""
        if any(Path(path).absolute() == Path(each).absolute() for each in self._inputs):
            raise OutputError(f"{path}: is also an input; choose another output")
        self._replaced += layout.own_files(path)[::-1]
        self._caches += layout.caches(path)

    def replace_sequences(self, path: str) -> None:
        """Note that the headers, taxa and structures of an earlier database with this name must go too."""
        self._replaced += [*layout.companions(path), *layout.structure_files(path)]

    def index_and_type(self, path: str, dbtype: int) -> BinaryIO:
        self.replace(path)
        self.file(f"{path}.dbtype").write(dbtype.to_bytes(4, "little"))
        return self.file(f"{path}.index")

    def database(self, path: str, kind: int, in_parts: bool = False) -> Writer:
        """Start a database. With `in_parts` its data are DB.0 and DB.1, which clients expect of several threads."""
        index, data = self.index_and_type(path, kind), self.file(f"{path}.0" if in_parts else path)
        if in_parts:
            self.file(f"{path}.1")
        self._writers.append(Writer(data, index))
        return self._writers[-1]

    def sequences(self, path: str, kind: int, like: str) -> Writer:
        """Start a database whose keys have the same headers and taxa as in the database `like`."""
        self.replace_sequences(path)
        self.link_all(path, like, layout.companions(like))
        return self.database(path, kind)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with self._files:
            if failure:
                return
            for writer in self._writers:
                writer.write_index()
            for staged in self._staged.values():
                staged.flush(durable=self._durable)  # A full disk must show before the earlier files go.
            self._commit()

    def _commit(self) -> None:
        for name in self._replaced:
            if name not in self._kept:
                Path(name).unlink(missing_ok=True)
        layout.remove_caches(self._caches)
        # The shortest name of a type is that of the main database.
        for name in sorted({*self._staged, *self._links}, key=lambda name: (name.endswith(".dbtype"), -len(name))):
            if name in self._staged:
                self._staged[name].commit()
            else:
                Path(name).unlink(missing_ok=True)
                Path(name).symlink_to(self._links[name])


@contextlib.contextmanager
def new_database(path: str, kind: int, *inputs: str) -> Iterator[Writer]:
    with Outputs(*inputs) as outputs:
        yield outputs.database(path, kind)


def write_text(path: str, entries: Iterable[tuple[int, bytes]], as_database: bool, *inputs: str) -> None:
    """Write the entries one after another, or as a database."""
    with Outputs(*inputs) as outputs:
        if as_database:
            outputs.database(path, layout.GENERIC).add_all(entries)
        else:
            outputs.flat_file(path).writelines(text for _, text in entries)
