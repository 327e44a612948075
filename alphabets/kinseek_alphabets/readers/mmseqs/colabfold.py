"""This reader takes ColabFold's databases as tables, from which `mmseqs tsv2exprofiledb` would make the database."""

import os
from collections.abc import Iterator, Sequence

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.plugin import Annotations, Reader, Records, Source, Texts
from kinseek_alphabets.readers.mmseqs.entries import LETTERS
from kinseek_alphabets.readers.mmseqs.tables import ABSENT, KeyedTable

_TABLES = _REPRESENTATIVES, _MEMBERS, _HEADERS, _ALIGNMENTS = ".tsv", "_seq.tsv", "_h.tsv", "_aln.tsv"
_TAXA = ("_db_mapping", "_db_taxonomy", "_mapping", "_taxonomy")


def _stem(path: str) -> str:
    return path.removesuffix(_MEMBERS).removesuffix(_REPRESENTATIVES)


class ColabfoldReader(Reader):
    """ColabFold's tables: NAME.tsv with NAME_seq.tsv, NAME_h.tsv and NAME_aln.tsv."""

    name = "colabfold"
    priority = 2

    def recognizes(self, head: bytes) -> bool:
        return False

    def files_of(self, path: str) -> Sequence[str]:
        # Path would double the time to list a folder.
        if not os.path.exists(path.removesuffix(_REPRESENTATIVES) + _ALIGNMENTS):  # noqa: PTH110
            return ()
        files = [file for suffix in (*_TABLES, *_TAXA) if os.path.exists(file := _stem(path) + suffix)]  # noqa: PTH110
        return files if _stem(path) + _MEMBERS in files and (path in files or not os.path.exists(path)) else ()  # noqa: PTH110

    def with_members(self, path: str) -> str:
        return _stem(path) + _MEMBERS

    def read(self, source: Source) -> Iterator[Records]:
        path = source.path or source.name
        sequences, headers = KeyedTable(_table(path), path), KeyedTable(_stem(path) + _HEADERS, path)
        for lines in sequences.blocks():
            if (absent := (found := headers.find(keys := sequences.numbers(lines, 0))) == ABSENT).any():
                raise InputError(f"{headers.path}: has no line for the key {keys[absent][0]}")
            residues = sequences.column(lines, 1)
            letters = np.frombuffer(residues.data.tobytes().translate(LETTERS), np.uint8)
            yield Records(Texts.of(map(str.strip, headers.texts(found, 1))), residues.offsets, {"aa": letters})
            headers.release()

    def annotations(self, path: str) -> Annotations:
        from kinseek_alphabets.readers.mmseqs.annotations import annotations_of

        def clusters() -> Iterator[tuple[Array, Array]]:
            table = KeyedTable(_stem(path) + _ALIGNMENTS, path)
            for lines in table.blocks():
                yield table.numbers(lines, 0), table.numbers(lines, 1)

        names = f"{_stem(path)}_db", _stem(path)
        return annotations_of(_table(path), path, clusters() if path.endswith(_MEMBERS) else None, names)


def _table(path: str) -> str:
    return path if path.endswith(_REPRESENTATIVES) else path + _REPRESENTATIVES
