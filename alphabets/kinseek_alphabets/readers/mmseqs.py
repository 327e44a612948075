"""This reader takes the sequence databases of MMseqs2 and Foldseek, given by the path of their data file."""

import itertools
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.plugin import Reader, Records, Source, Texts, offsets_of

_FIELD_OF_TYPE = {0: "aa", 1: "nt"}
_PADDED, _COMPRESSED = 1 << 19, 1 << 31
_STORED_PLAIN = 0xFF
_COMPANIONS = (".index", ".dbtype", ".lookup", ".source")
_BATCH_RESIDUES = 1 << 21
_LETTERS = bytes(byte if chr(byte) in "ABCDEFGHIJKLMNOPQRSTUVWXYZ*" else ord("X") for byte in bytes(range(256)).upper())
# A padded database has codes in place of letters, and adds 32 where it masks.
_LETTERS_OF_CODES = b"ACDEFGHIKLMNPQRSTVWY".ljust(32, b"X") * 8


class MmseqsReader(Reader):
    """MMseqs2 and Foldseek databases: DB with DB.index, DB.dbtype, DB_h, and DB_ss if there is one."""

    name = "mmseqs"
    priority = 3

    def recognizes(self, head: bytes) -> bool:
        """Recognise a data file without its companions, so that the error can name what is missing."""
        return bool(re.match(rb"[A-Za-z*.-]*+\n\0|[A-Za-z]{65536}", head))

    def files_of(self, path: str) -> Sequence[str]:
        # The data file tells nothing: it may be a link to the FASTA file of a larger set, or be split into DB.0, DB.1.
        if not os.path.exists(f"{path}.dbtype"):  # noqa: PTH110  (Path would double the time to list a folder.)
            return ()
        parts = (path + part for part in ("", "_h", "_ss", "_ss_h", "_ca"))
        files = (file for part in parts for file in (*_data_files(part), *(part + end for end in _COMPANIONS)))
        return [file for file in files if Path(file).exists()]

    def read(self, source: Source) -> Iterator[Records]:
        if not (path := source.path):
            raise InputError(f"{source.name}: looks like an MMseqs2 database, which must be given by its path")
        if (kind := _type_of(path, path)) & 0xFFFF not in _FIELD_OF_TYPE:
            raise InputError(f"{path}: this MMseqs2 database does not hold sequences")
        residues = _Entries(path, path)
        headers = _Entries(f"{path}_h", path, residues.keys)
        # Padding marks nucleotides as amino acids, so the letters must tell.
        tracks = {"sequence" if kind & _PADDED else _FIELD_OF_TYPE[kind & 0xFFFF]: residues}
        if Path(f"{path}_ss.index").exists():
            tracks = {"aa": residues, "3di": _Entries(f"{path}_ss", path, residues.keys)}
            if not np.array_equal(tracks["3di"].lengths, residues.lengths):
                raise InputError(f"{path}_ss: its strings are not as long as the sequences")
        cuts = np.flatnonzero(np.diff(offsets_of(residues.lengths)[:-1] // _BATCH_RESIDUES)) + 1
        for chosen in np.split(np.arange(len(residues.keys)), cuts):
            letters = {name: entries.letters(chosen) for name, entries in tracks.items()}
            names = Texts.of(
                " ".join(text.decode(errors="replace").strip().splitlines()) for text in headers.texts(chosen)
            )
            offsets = offsets_of(list(map(len, next(iter(letters.values())))))
            yield Records(
                names, offsets, {name: np.frombuffer(b"".join(each), np.uint8) for name, each in letters.items()}
            )


def _data_files(path: str) -> list[str]:
    parts = itertools.takewhile(os.path.exists, (f"{path}.{number}" for number in itertools.count()))
    return list(parts) or [path]


def _mapped(path: str, database: str) -> Array:
    try:
        return np.memmap(path, np.uint8, "r")
    except (OSError, ValueError) as error:
        raise InputError(f"{database}: looks like an MMseqs2 database, but {path} is missing or empty") from error


def _type_of(path: str, database: str) -> int:
    return int.from_bytes(_mapped(f"{path}.dbtype", database)[:4].tobytes(), "little")


def _decompress(frame: bytes) -> bytes:
    """Decompress a zstd frame, or raise `ValueError` if it is damaged."""
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    try:
        return zstd.decompress(frame)
    except zstd.ZstdError as error:
        raise ValueError from error


class _Entries:
    """This reads the entries of one database, through its index.

    The index has a line of key, offset and size for each entry. The size counts a line feed and a NUL, even where the
    entry is compressed or padded. The offsets run on through the data files.
    """

    def __init__(self, path: str, database: str, keys: Array | None = None) -> None:
        # A thread of MMseqs2 that had no work leaves an empty part.
        files = [file for file in _data_files(path) if file == path or Path(file).stat().st_size] or [path]
        self._path, self._parts = path, [_mapped(file, database).data for file in files]
        self._kind = _type_of(path, database) if Path(f"{path}.dbtype").exists() else 0
        _mapped(f"{path}.index", database)
        try:
            found, starts, sizes = np.loadtxt(f"{path}.index", np.int64, ndmin=2).T
        except ValueError as error:
            raise InputError(f"{path}.index: is damaged: {str(error).splitlines()[0]}") from error
        order = np.argsort(found, kind="stable")
        rows = order if keys is None else order[np.searchsorted(found[order], keys).clip(max=len(found) - 1)]
        self.keys, starts, self.lengths = found[rows], starts[rows], sizes[rows] - 2
        if keys is not None and not np.array_equal(self.keys, keys):
            raise InputError(f"{path}.index: has no entry for the key {keys[self.keys != keys][0]}")
        borders = offsets_of(list(map(len, self._parts)))
        self._part_of = (np.searchsorted(borders, starts, "right") - 1).clip(0, len(self._parts) - 1)
        self._starts, least = starts - borders[self._part_of], 5 if self._kind & _COMPRESSED else self.lengths
        if (bad := (starts < 0) | (self.lengths < 0) | (starts + least > borders[self._part_of + 1])).any():
            raise self._damaged(self.keys[bad][0])

    def _damaged(self, key: int) -> InputError:
        return InputError(f"{self._path}: the file is truncated, or its index is damaged, at the key {key}")

    def texts(self, chosen: Array) -> list[bytes]:
        places = zip(*(column[chosen].tolist() for column in (self._part_of, self._starts, self.lengths)), strict=True)
        if self._kind & _COMPRESSED:
            return [self._unpacked(key, *place) for key, place in zip(self.keys[chosen], places, strict=True)]
        return [self._parts[part][start : start + length].tobytes() for part, start, length in places]

    def _unpacked(self, key: int, part: int, start: int, length: int) -> bytes:
        """Read a compressed entry: its size in four bytes, the content, and a byte that says whether that is a zstd
        frame.
        """
        data = self._parts[part]
        stop = start + 4 + int.from_bytes(data[start : start + 4], "little")
        try:
            content = data[start + 4 : stop].tobytes()
            content = content if data[stop] == _STORED_PLAIN else _decompress(content)
        except (IndexError, ValueError) as error:
            raise self._damaged(key) from error
        if len(content) < length:
            raise self._damaged(key)
        return content[:length]

    def letters(self, chosen: Array) -> list[bytes]:
        if self._kind & _PADDED:
            return [codes.translate(_LETTERS_OF_CODES) for codes in self.texts(chosen)]
        # A linked FASTA file may have Windows line ends.
        return [text.removesuffix(b"\r").translate(_LETTERS) for text in self.texts(chosen)]
