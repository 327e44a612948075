"""HMMER's binary format is that of the .h3m files of `hmmpress`, and the way in which pyhmmer is handed a model.

All numbers have 32 bits. A model is a magic number, flags, its length and its alphabet; the match emissions, the insert
emissions and the transitions; and then the annotations, some of which are there only with their flag. A string is its
size, with a NUL at its end, and then its bytes.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.plugin import LONGEST_LINE, Source, Track
from kinseek_alphabets.hmmer.model import LETTERS, MARKS, TRANSITIONS, Model, unset_summary
from kinseek_alphabets.nucleotide import NUCLEOTIDES
from kinseek_alphabets.protein import AMINO_ACIDS

MAGIC_NUMBERS = {bytes([last, 0xED, 0xED, 0xE8]): "bcdef"[at] for at, last in enumerate(b"\xb7\xb8\xb9\xb0\xba")}
"""These give the letter of the format's version, from 3/b of HMMER 3.0 on."""
_NEWEST = b"\xba\xed\xed\xe8"
_DESCRIPTION, _STATISTICS, _MAP, _ACCESSION, _ACCESSIBILITY, _COMPOSITION = (1 << bit for bit in (1, 7, 8, 9, 13, 14))
_FLAGS_OF_MARKS = {"RF": 1 << 2, "MM": 1 << 17, "CONS": 1 << 16, "CS": 1 << 3}
"""The annotations stand in this order, each between two further bytes."""
_FLAGS_OF_CUTOFFS = (1 << 10, 1 << 11, 1 << 12)
_AMINO = 3
_TRACKS = {1: NUCLEOTIDES, 2: NUCLEOTIDES, _AMINO: AMINO_ACIDS}
_MOST_POSITIONS = 999_999


class Entry(NamedTuple):
    names: tuple[bytes, bytes, bytes]
    """These are the name, the accession and the description."""
    track: Track
    model: Model


class _Cursor:
    """This reads the parts of one model."""

    def __init__(self, source: Source, number: int) -> None:
        self._source, self.place = source, f"{source.name}, model {number}"

    def take(self, size: int) -> bytes:
        if len(data := self._source.read(size)) < size:
            raise InputError(f"{self.place}: the file is truncated")
        return data

    def floats(self, rows: int, columns: int) -> Array:
        return np.frombuffer(self.take(4 * rows * columns), "<f4").reshape(rows, columns)

    def string(self) -> bytes:
        (size,) = struct.unpack("<I", self.take(4))
        if size > LONGEST_LINE:
            raise InputError(f"{self.place}: is damaged: a text is over the limit of {LONGEST_LINE >> 20} MB")
        return self.take(size).rstrip(b"\0")


def read_entries(source: Source) -> Iterator[Entry]:
    number = 0
    while magic := source.read(4):
        number += 1
        cursor = _Cursor(source, number)
        if magic not in MAGIC_NUMBERS:
            raise InputError(f"{cursor.place}: is damaged: it does not start as a model does")
        yield _read_entry(cursor, MAGIC_NUMBERS[magic])


def _read_entry(cursor: _Cursor, version: str) -> Entry:
    flags, length, alphabet = struct.unpack("<3i", cursor.take(12))
    if alphabet not in _TRACKS:
        raise InputError(f"{cursor.place}: its letters are not those of proteins, DNA or RNA")
    if not 1 <= length <= _MOST_POSITIONS:
        raise InputError(f"{cursor.place}: its length must be from 1 to {_MOST_POSITIONS:,}")
    letters = LETTERS if alphabet == _AMINO else 4
    matches = cursor.floats(length, letters)
    cursor.floats(length + 1, letters)  # These are the insert emissions.
    transitions = cursor.floats(length + 1, TRANSITIONS)
    name = cursor.string()
    accession, description = (cursor.string() if flags & flag else b"" for flag in (_ACCESSION, _DESCRIPTION))
    marks = np.zeros((len(MARKS), length), np.uint8)
    for mark, flag in _FLAGS_OF_MARKS.items():
        if flags & flag:
            marks[MARKS.index(mark)] = np.frombuffer(cursor.take(length + 2), np.uint8)[1:-1]
    cursor.take(length + 2 if flags & _ACCESSIBILITY else 0)
    cursor.string()  # This is the command that built the model.
    cursor.take(8 if version == "b" else 12)  # These are two counts of its sequences, and its longest match.
    cursor.string()  # This is its date.
    cursor.take(4 * (length + 1) * bool(flags & _MAP) + 4)  # These are its columns in the alignment, and a checksum.
    summary, statistics, cutoffs = unset_summary(), cursor.floats(3, 2), cursor.floats(3, 2)
    if flags & _STATISTICS:
        summary["statistics"] = statistics
    for row, flag in enumerate(_FLAGS_OF_CUTOFFS):
        if flags & flag:
            summary["cutoffs"][0, row] = cutoffs[row]
    composition = cursor.floats(1, letters)[0] if flags & _COMPOSITION else np.zeros(letters, np.float32)
    model = Model(matches, transitions, composition, marks, summary)
    return Entry((name, accession, description), _TRACKS[alphabet], model)


def serialized(model: Model) -> bytes:
    """Return a model of proteins in the binary format, without its names and cutoffs."""
    length, has_composition = len(model.matches), model.composition.any()
    marks = {mark: row for mark in _FLAGS_OF_MARKS if (row := model.marks[MARKS.index(mark)])[0]}
    flags = _STATISTICS | _COMPOSITION * has_composition | sum(_FLAGS_OF_MARKS[mark] for mark in marks)
    parts = [
        _NEWEST + struct.pack("<3i", flags, length, _AMINO),
        model.matches.tobytes(),
        bytes(4 * LETTERS * (length + 1)),
        model.transitions.tobytes(),
        struct.pack("<i", 2) + b"m\0",
        *(b" " + row.tobytes() + b"\0" for row in marks.values()),
        bytes(24),  # There is no command, count of sequences, longest match, date or checksum.
        model.summary["statistics"].tobytes(),
        unset_summary()["cutoffs"].tobytes(),
        model.composition.tobytes() if has_composition else b"",
    ]
    return b"".join(parts)
