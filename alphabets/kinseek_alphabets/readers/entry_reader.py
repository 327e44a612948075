"""This is the base of the readers that find one record at a time, and treat its letters as FASTA's are treated."""

import copy
import re
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinseek import InputError
from kinseek.plugin import Reader, Records, Source, Texts, offsets_of
from kinseek_alphabets.readers.fastx import CHUNK_BYTES, IGNORED, LINE_END, QUALITY, FastaReader

UNDECIDED = "sequence"
LONGEST_ENTRY = 3 << 30
"""This many bytes hold the longest record in numbered lines."""
_INVISIBLE = rb"\xc2?\xa0|\xe2\x80\x8b|\xef\xbb\xbf"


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


def _id(entry: Entry) -> str:
    return "".join(entry.header.split()[:1])[:80] or "without an id"


def _as_records(entries: list[Entry]) -> Records:
    return Records(
        Texts.of(" ".join(entry.header.split()) for entry in entries),
        offsets_of([len(entry.text) for entry in entries]),
        {entries[0].field: np.frombuffer(bytearray().join(entry.text for entry in entries), np.uint8)},
    )


def decoded(text: bytes) -> str:
    """Decode text as UTF-8, or else as Windows' extension of Latin-1."""
    try:
        return text.decode().replace("\ufeff", "").replace("\u200b", "")
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


def with_line_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def blocks_of_lines(source: Source) -> Iterator[bytes]:
    """Yield the text in blocks of whole lines, each of which ends in a line feed."""
    parts: list[bytes] = []
    while fresh := source.read(CHUNK_BYTES):
        # A carriage return at the very end may be the first half of a line end.
        if cut := max(fresh.rfind(b"\n"), fresh.rfind(b"\r", 0, -1)) + 1:
            yield with_line_feeds(b"".join([*parts, fresh[:cut]]))
            parts = []
        parts.append(fresh[cut:])
        if len(parts) * CHUNK_BYTES > LONGEST_ENTRY:
            raise InputError(f"{source.name}: a line is over the limit of {LONGEST_ENTRY >> 30} GB")
    if last := b"".join(parts).rstrip(b"\r\x1a"):
        yield with_line_feeds(last) + b"\n"


def lines_of(source: Source) -> Iterator[bytes]:
    """Yield the lines, each with its line feed."""
    for block in blocks_of_lines(source):
        yield from block.splitlines(keepends=True)
