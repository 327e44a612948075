"""The sequence databases of MMseqs2 and Foldseek, given by the path of their data file."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.plugin import Reader, Records, Source, Texts, offsets_of

_FIELD_OF_TYPE = {0: "aa", 1: "nt"}
_BATCH_RESIDUES = 1 << 21
_LETTERS = bytes(byte if chr(byte) in "ABCDEFGHIJKLMNOPQRSTUVWXYZ*" else ord("X") for byte in bytes(range(256)).upper())


class MmseqsReader(Reader):
    """MMseqs2 and Foldseek databases: DB with DB.index, DB.dbtype, DB_h, and DB_ss if there is one."""

    name = "mmseqs"
    priority = 3

    def recognizes(self, head: bytes) -> bool:
        return bool(re.match(rb"[A-Za-z*.-]*+\n\0|[A-Za-z]{65536}", head))

    def read(self, source: Source) -> Iterator[Records]:
        if not (path := source.path):
            raise InputError(f"{source.name}: looks like an MMseqs2 database, which must be given by its path")
        kind = int.from_bytes(_mapped(f"{path}.dbtype", path)[:4].tobytes(), "little")
        if kind & 0xFFFF not in _FIELD_OF_TYPE:
            raise InputError(f"{path}: this MMseqs2 database does not hold sequences")
        residues = _Entries(path, path)
        headers = _Entries(f"{path}_h", path, residues.keys)
        tracks = {_FIELD_OF_TYPE[kind & 0xFFFF]: residues}
        if Path(f"{path}_ss.index").exists():
            tracks["3di"] = _Entries(f"{path}_ss", path, residues.keys)
            if not np.array_equal(tracks["3di"].lengths, residues.lengths):
                raise InputError(f"{path}_ss: its strings are not as long as the sequences")
        cuts = np.flatnonzero(np.diff(offsets_of(residues.lengths)[:-1] // _BATCH_RESIDUES)) + 1
        for chosen in np.split(np.arange(len(residues.keys)), cuts):
            fields = {
                name: np.frombuffer(b"".join(entries.texts(chosen)).translate(_LETTERS), np.uint8)
                for name, entries in tracks.items()
            }
            names = Texts.of(
                " ".join(text.decode(errors="replace").strip().splitlines()) for text in headers.texts(chosen)
            )
            yield Records(names, offsets_of(residues.lengths[chosen]), fields)


def _mapped(path: str, database: str) -> Array:
    try:
        return np.memmap(path, np.uint8, "r")
    except (OSError, ValueError) as error:
        raise InputError(f"{database}: looks like an MMseqs2 database, but {path} is missing or empty") from error


class _Entries:
    """An index has a line of key, offset and size for each entry, which ends in a line feed and a NUL."""

    def __init__(self, path: str, database: str, keys: Array | None = None) -> None:
        self._data, _ = _mapped(path, database), _mapped(f"{path}.index", database)
        try:
            found, starts, sizes = np.loadtxt(f"{path}.index", np.int64, ndmin=2).T
        except ValueError as error:
            raise InputError(f"{path}.index: is damaged: {str(error).splitlines()[0]}") from error
        order = np.argsort(found, kind="stable")
        rows = order if keys is None else order[np.searchsorted(found[order], keys).clip(max=len(found) - 1)]
        self.keys, self._starts, self.lengths = found[rows], starts[rows], sizes[rows] - 2
        if keys is not None and not np.array_equal(self.keys, keys):
            raise InputError(f"{path}.index: has no entry for the key {keys[self.keys != keys][0]}")
        if (bad := (self._starts < 0) | (self.lengths < 0) | (self._starts + self.lengths > len(self._data))).any():
            raise InputError(f"{path}: the file is truncated, or its index is damaged, at the key {self.keys[bad][0]}")

    def texts(self, chosen: Array) -> list[bytes]:
        view, bounds = self._data.data, zip(self._starts[chosen].tolist(), self.lengths[chosen].tolist(), strict=True)
        return [view[start : start + length].tobytes() for start, length in bounds]
