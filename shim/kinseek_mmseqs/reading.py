"""A `Database` gives the entries of a database by their keys. It needs no NumPy, which keeps small jobs quick."""

import bisect
import io
import mmap
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import accumulate
from pathlib import Path

from kinseek import InputError
from kinseek.mmseqs import accession
from kinseek_mmseqs import layout

Place = tuple[int, int, int]
"""This is a line of an index: a key, an offset, and a size that counts the NUL."""
_LOADED_INDEX_BYTES = 1 << 25
"""A larger index is searched by bisection, and not loaded."""
_STORED_PLAIN = 0xFF
_LETTERS_OF_CODES = b"ACDEFGHIKLMNPQRSTVWY".ljust(32, b"X") * 8
POSITION_BYTES, QUERY_LETTER, CONSENSUS_LETTER = 25, 20, 21
"""A profile has this many bytes a position, with the codes of two letters at these places."""


def _mapped(path: str) -> mmap.mmap | bytes:
    with Path(path).open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if Path(path).stat().st_size else b""


def _decompressed(frame: bytes) -> bytes | None:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    try:
        return zstd.decompress(frame)
    except zstd.ZstdError:
        return None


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
        if len(self._index) > _LOADED_INDEX_BYTES and "_loaded" not in vars(self):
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
            stop = start + 4 + int.from_bytes(data[start : start + 4], "little")
            entry, is_plain = data[start + 4 : stop], data[stop : stop + 1] == bytes([_STORED_PLAIN])
            entry = entry if is_plain or not entry else _decompressed(entry)
        elif self.dbtype & layout.PADDED:
            entry = data[start : start + size - 2].translate(_LETTERS_OF_CODES) + b"\n"
        # A database that links to a FASTA file may lack the last line end.
        if entry is None or start < 0 or len(entry) < size - 1 - (self.kind in (0, 1, layout.GENERIC)):
            raise InputError(f"{self.path}: the file is truncated, or its index is damaged, at the key {key}")
        return entry

    def sequence(self, key: int, letter: int = CONSENSUS_LETTER) -> bytes:
        """Return an entry's residues. Those of a profile are its consensus, or else its query."""
        if self.kind == layout.PROFILES:
            return self[key][letter::POSITION_BYTES].translate(_LETTERS_OF_CODES)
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


def whole_database(path: str) -> str:
    """Return the database that also has the members of the clusters, if this one has only their representatives."""
    return f"{path}_seq" if layout.exists(f"{path}_clu") and layout.exists(f"{path}_seq") else path


def table_rows(path: str, columns: int) -> Iterator[list[bytes]]:
    """Yield the fields of a table such as DB.lookup, whose lines start with a key."""
    with Path(path).open("rb") as file:
        for number, line in enumerate(file, 1):
            if len(fields := line.rstrip(b"\r\n").split(b"\t")) >= columns and fields[0].isdigit():
                yield fields
            elif line.strip():
                raise InputError(f"{path}, line {number}: must have {columns} columns, and a key in the first")


def words_by_line(path: str) -> Iterator[list[bytes]]:
    """Yield the words of each line of a user's text file, whatever its compression, encoding and line ends."""
    from kinseek.base.byte_sources import open_source

    with io.TextIOWrapper(io.BufferedReader(open_source(path)), "latin-1") as text:
        yield from (line.encode("latin-1").split() for line in text)


def first_words(path: str) -> list[bytes]:
    """Return the first word of each line of a list, or the keys of a database."""
    listing = f"{path}.index" if Path(f"{path}.index").exists() else path
    return [words[0] for words in words_by_line(listing) if words]
