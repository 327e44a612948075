"""MMseqs2's databases are read and written here, entry by entry. That needs no NumPy, which keeps small jobs quick.

A module's outputs are written to files without names, and get them only when all of them are whole.
"""

import bisect
import contextlib
import io
import mmap
import os
from array import array
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from pathlib import Path
from typing import BinaryIO, Self

from kinseek import InputError, OutputError
from kinseek.base import copy_names
from kinseek.base.accessions import accession
from kinseek.base.output_files import check_writable, is_device
from kinseek.base.staged_files import StagedFile
from kinseek.compat.mmseqs import layout

Place = tuple[int, int, int]
"""This is a line of an index: a key, an offset, and a size that counts the NUL."""
LOADED_INDEX_BYTES = 1 << 25
"""A larger index is searched by bisection, and not loaded."""
_BUFFER_BYTES = 1 << 20


def _mapped(path: str) -> mmap.mmap | bytes:
    with Path(path).open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if Path(path).stat().st_size else b""


class Database:
    """An entry is returned without its closing NUL. Iterating gives keys and entries, in the order of the index."""

    def __init__(self, path: str, *kinds: int) -> None:
        """Open a database, which must be of one of the `kinds` if any are given."""
        for file in (f"{path}.dbtype", f"{path}.index", *layout.data_files(path)):
            if not Path(file).is_file():
                raise InputError(f"{path}: is not a database, as {file} is missing")
        self.path, self.dbtype = path, int.from_bytes(Path(f"{path}.dbtype").read_bytes()[:4], "little")
        self.kind = self.dbtype & layout.KIND_BITS
        if kinds and self.kind not in kinds:
            raise InputError(f"{path}: is a database of type {self.kind}, but must have type {_either(kinds)} here")
        self._parts = [part for part in map(_mapped, layout.data_files(path)) if len(part)] or [b""]
        self._starts = list(accumulate(map(len, self._parts[:-1]), initial=0))
        self._index = _mapped(f"{path}.index")

    @property
    def is_empty(self) -> bool:
        return not any(self.places())

    def places(self) -> Iterator[Place]:
        with Path(f"{self.path}.index").open("rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    key, offset, size = line.split()[:3]
                    yield int(key), int(offset), int(size)
                except ValueError:
                    if line.strip():
                        raise InputError(f"{self.path}.index, line {number}: must have three numbers") from None

    def keys(self) -> list[int]:
        return sorted(key for key, _, _ in self.places())

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        return self.entries_at(self.places())

    def entries_at(self, places: Iterable[Place]) -> Iterator[tuple[int, bytes]]:
        return ((key, self._read(key, offset, size)) for key, offset, size in places)

    @cached_property
    def _loaded(self) -> dict[int, tuple[int, int]]:
        return {key: (offset, size) for key, offset, size in self.places()}

    def _line_at(self, position: int) -> list[bytes]:
        start = self._index.rfind(b"\n", 0, position) + 1
        return self._index[start : start + 80].partition(b"\n")[0].split()

    def place(self, key: int) -> tuple[int, int] | None:
        """Return an entry's offset and size, or None if there is none."""
        if len(self._index) > LOADED_INDEX_BYTES and "_loaded" not in vars(self):
            try:
                positions = range(len(self._index) - 1)
                line = self._line_at(bisect.bisect_left(positions, key, key=lambda at: int(self._line_at(at)[0])))
                if int(line[0]) == key:
                    return int(line[1]), int(line[2])
            except (ValueError, IndexError):
                pass  # Loading names the damaged line. It also finds a key in an index that is not sorted.
        return self._loaded.get(key)

    def __contains__(self, key: int) -> bool:
        return self.place(key) is not None

    def __getitem__(self, key: int) -> bytes:
        if not (place := self.place(key)):
            raise InputError(f"{self.path}: has no entry with the key {key}; were the databases mixed up?")
        return self._read(key, *place)

    def _read(self, key: int, offset: int, size: int) -> bytes:
        number = max(0, bisect.bisect_right(self._starts, offset) - 1)
        data, start = self._parts[number], offset - self._starts[number]
        entry: bytes | None = data[start : start + size - 1]
        if self.dbtype & layout.COMPRESSED:
            try:
                entry = layout.decompressed(data, start)
            except ValueError:
                entry = None
        elif self.dbtype & layout.PADDED:
            entry = data[start : start + size - 2].translate(layout.LETTERS_OF_CODES) + b"\n"
        # A database that links to a FASTA file may lack the last line end.
        if entry is None or start < 0 or len(entry) < size - 1 - (self.kind in (0, 1, layout.GENERIC)):
            raise InputError(f"{self.path}: the file is truncated, or its index is damaged, at the key {key}")
        return entry

    def sequence(self, key: int, letter: int = layout.CONSENSUS_LETTER) -> bytes:
        """Return an entry's residues. Those of a profile are its consensus, or else its query."""
        if self.kind == layout.PROFILES:
            return self[key][letter :: layout.POSITION_BYTES].translate(layout.LETTERS_OF_CODES)
        return self[key].rstrip(b"\r\n")

    def lines(self, entry: bytes, key: int) -> list[tuple[int, bytes]]:
        """Split an entry of a result into lines: the key that starts each, and the rest from the tab on."""
        try:
            return [
                (int(first), tab + rest) for first, tab, rest in (line.partition(b"\t") for line in entry.splitlines())
            ]
        except ValueError:
            raise InputError(f"{self.path}, entry {key}: a line does not start with a key; is this a result?") from None


def _either(kinds: tuple[int, ...]) -> str:
    return " or ".join(map(str, kinds))


def id_of(header: bytes) -> bytes:
    word = b"".join(header.split(None, 1)[:1])
    return accession(word.decode("latin-1")).encode("latin-1") if b"|" in word or b"consensus_" in word else word


class Headers:
    """These are the headers of a database's keys, and the ids in them."""

    def __init__(self, path: str) -> None:
        self._entries = Database(f"{path}_h")
        self.id: Callable[[int], bytes] = lru_cache(1 << 20)(lambda key: id_of(self[key]))

    def __getitem__(self, key: int) -> bytes:
        return self._entries[key].rstrip(b"\r\n")


def table_rows(path: str, columns: int) -> Iterator[list[bytes]]:
    """Yield the fields of a table such as DB.lookup, whose lines start with a key."""
    with Path(path).open("rb") as file:
        for number, line in enumerate(file, 1):
            if len(fields := line.rstrip(b"\r\n").split(b"\t")) >= columns and fields[0].isdigit():
                yield fields
            elif line.strip():
                raise InputError(f"{path}, line {number}: must have {columns} columns, and a key in the first")


def text_lines(path: str) -> Iterator[bytes]:
    """Yield the lines of a user's text file without their ends, whatever those, its compression and its encoding."""
    from kinseek.base.byte_sources import open_source

    with io.TextIOWrapper(io.BufferedReader(open_source(path)), "latin-1") as text:
        yield from (line.removesuffix("\n").encode("latin-1") for line in text)


def words_by_line(path: str) -> Iterator[list[bytes]]:
    return map(bytes.split, text_lines(path))


def first_words(path: str) -> list[bytes]:
    """Return the first word of each line of a list, or the keys of a database."""
    listing = f"{path}.index" if Path(f"{path}.index").exists() else path
    return [words[0] for words in words_by_line(listing) if words]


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
        self._caches += copy_names.caches(path)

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
        copy_names.remove_caches(self._caches)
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
