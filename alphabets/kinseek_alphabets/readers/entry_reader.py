"""This is the base of the readers that find one record at a time, and treat its letters as FASTA's are treated."""

import copy
import re
from abc import abstractmethod
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from kinseek import InputError
from kinseek.plugin import LONGEST_LINE, Reader, Records, Source, Texts, numbered_blocks, offsets_of
from kinseek_alphabets.readers.fastx import CHUNK_BYTES, IGNORED, LINE_END, QUALITY, FastaReader

UNDECIDED = "sequence"
LONGEST_ENTRY = 3 << 30
"""This many bytes hold the longest record in numbered lines."""
_INVISIBLE = rb"\xc2?\xa0|\xe2\x80\x8b|\xef\xbb\xbf"
_IN_LINES_OF_BASES = b"ACGTUNRYSWKMBDHVXacgtunryswkmbdhvx0123456789 -"
_BYTES_BETWEEN_CHECKS = 1 << 20
Line = tuple[int, bytes]
"""This is a line's number and its text."""


class Entry(NamedTuple):
    place: str
    """This says where it is, for messages."""
    header: str
    text: bytes
    """These are its residues, perhaps with spaces, numbers and line ends."""
    field: str = UNDECIDED


class EntryReader(Reader):
    # Below 0, so that another package's reader of the same format comes first.
    priority = -1

    def __init__(self, **values: object) -> None:
        super().__init__(**values)
        self.fasta: Reader = FastaReader()

    def with_letters(self, letters: str) -> Reader:
        reader = copy.copy(self)
        reader.fasta = self.fasta.with_letters(letters)
        return reader

    @abstractmethod
    def entries(self, source: Source) -> Iterator[Entry]:
        """Yield the records in file order."""

    def read(self, source: Source) -> Iterator[Records]:
        assert isinstance(self.fasta, FastaReader)
        meanings = self.fasta.meanings
        as_letters = np.where(meanings > QUALITY, meanings, 0).astype(np.uint8).tobytes()
        ignored = bytes(np.flatnonzero((meanings == IGNORED) | (meanings == LINE_END)).tolist())
        batch: list[Entry] = []
        size = 0
        for entry in self.entries(source):
            text = entry.text if entry.text.isascii() else re.sub(_INVISIBLE, b"", entry.text)
            letters = text.translate(as_letters, ignored).rstrip(b"*")
            if (fault := letters.find(0)) >= 0:
                character = decoded(text.translate(None, ignored)[fault:])[0]
                raise InputError(f"{source.name}, {entry.place}, record {_id(entry)}: {character!r} is not a residue")
            if len(letters) > CHUNK_BYTES:
                source.check_length(_id(entry), np.frombuffer(letters, np.uint8))
            if batch and (size >= CHUNK_BYTES or entry.field != batch[0].field):
                yield _as_records(batch)
                batch, size = [], 0
            batch.append(Entry(entry.place, entry.header, letters, entry.field))
            size += len(letters) + len(entry.header) + 1
        if batch:
            yield _as_records(batch)


class GrowingSequence:
    """This collects the text of a long sequence, and refuses it as soon as it passes the limits that FASTA has."""

    def __init__(self, source: Source, record: str) -> None:
        self._source, self._record = source, record
        self.text = bytearray()
        self._checked_bytes = self._other_bytes = 0

    def add(self, piece: bytes) -> None:
        self.text += piece
        if len(self.text) - self._checked_bytes < _BYTES_BETWEEN_CHECKS:
            return
        text = np.frombuffer(self.text, np.uint8)
        capitals = text[self._checked_bytes :] & 0xDF
        self._other_bytes += int(np.count_nonzero((capitals < ord("A")) | (capitals > ord("Z"))))
        self._checked_bytes = len(text)
        letters = len(text) - self._other_bytes
        if self._other_bytes > LONGEST_LINE + 3 * letters:
            raise InputError(
                f"{self._source.name}, record {self._record}: "
                f"its text apart from residues is over the limit of {LONGEST_LINE >> 20} MB"
            )
        self._source.check_length(self._record, text[:letters])  # This has the right length, and serves as a sample.


def _id(entry: Entry) -> str:
    return "".join(entry.header.split()[:1])[:80] or "without an id"


def _as_records(entries: list[Entry]) -> Records:
    return Records(
        Texts.of(" ".join(entry.header.split()) for entry in entries),
        offsets_of([len(entry.text) for entry in entries]),
        {entries[0].field: np.frombuffer(bytearray().join(entry.text for entry in entries), np.uint8)},
    )


def decoded(text: bytes | bytearray) -> str:
    """Decode text as UTF-8, or else as Windows' extension of Latin-1."""
    try:
        return text.decode().replace("\ufeff", "").replace("\u200b", "")
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


def with_line_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def blocks_of_lines(source: Source) -> Iterator[bytes]:
    """Yield the text in blocks of whole lines, each of which ends in a line feed.

    A line over `LONGEST_LINE` is refused, unless it is all bases, as an unwrapped chromosome is. That is wrapped.
    """
    parts: list[bytes] = []
    line_bytes = 0
    for number, block in numbered_blocks(source, CHUNK_BYTES, whole_lines=False):
        line_end = block.find(b"\n")
        line_bytes += len(block) if line_end < 0 else line_end
        if line_bytes > LONGEST_LINE:
            line = b"".join([*parts, block.partition(b"\n")[0]])
            if line.translate(None, _IN_LINES_OF_BASES):
                raise InputError(f"{source.name}, line {number}: is over the limit of {LONGEST_LINE >> 20} MB")
        parts.append(block)
        if line_end >= 0:
            yield b"".join(parts)
            parts, line_bytes = [], 0
        elif line_bytes > LONGEST_LINE:
            yield b"".join([*parts, b"\n"])
            parts, line_bytes = [], 0


def line_pieces(source: Source) -> Iterator[Line]:
    """Yield the lines, each with its line feed. A long one comes in pieces, of which only the last has that."""

    def lines(number: int, block: bytes) -> Iterator[Line]:
        if block.isspace():  # One blank line stands for a whole block of them.
            block = block[: block.find(b"\n") + 1 or None]
        return enumerate(block.splitlines(keepends=True), number)

    return chain.from_iterable(lines(*block) for block in numbered_blocks(source, CHUNK_BYTES, whole_lines=False))
