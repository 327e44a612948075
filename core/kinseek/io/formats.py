"""These functions give one file to the reader that knows its format."""

import contextlib
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kinseek.base.alignment_formats import ALIGNMENT_START
from kinseek.base.byte_sources import STDIN, ByteSource, Remark
from kinseek.base.errors import InputError, NoRecordsError
from kinseek.plugin import Annotations, Reader, Records, Texts

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class SourceBatch(NamedTuple):
    """This holds some records of an input. Their `sets` index `new_files`; -1 is the last file of an earlier batch."""

    source: str
    records: Records
    new_files: Sequence[str]
    annotations: Callable[[], Annotations] | None = None
    """The first batch of a set of files has this, which reads the annotations of all its records."""
    remarks: Sequence[Remark] = ()


def as_source_batches(name: str, batches: Iterable[Records], files: Sequence[str] | Texts) -> Iterator[SourceBatch]:
    """Yield records whose `sets` index `files` as a reader would, so that they can be an input again."""
    known = 0
    for records in batches:
        sets = np.asarray(records.sets)
        new_files = [files[index] for index in range(known, sets[-1] + 1)]
        yield SourceBatch(name, replace(records, sets=sets - known), new_files)
        known += len(new_files)


def is_database(path: Any) -> bool:
    """Return whether the path is an HDF5 file. Only regular files are read, as reading a pipe would use it up."""
    with contextlib.suppress(OSError, TypeError, ValueError):
        if path != STDIN and Path(path).is_file():
            with Path(path).open("rb") as file:
                return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
    return False


def reader_for(source: ByteSource, readers: Sequence[Reader]) -> Reader:
    """Return the first reader that recognises the source, or raise `InputError` that says what the file looks like."""
    head = source.peek()
    for reader in readers:
        if reader.recognizes(head):
            return reader
    raise NoRecordsError(f"{source.name}: {_explain_unknown_format(source.name, head, readers)}")


def read_batches(source: ByteSource, reader: Reader) -> Iterator[SourceBatch]:
    with contextlib.closing(source):
        for index, records in enumerate(map(reader.finish, reader.read(source))):
            sets = np.full(len(records), -1 if index else 0, np.int32)
            new_files = [] if index else [source.name]
            yield SourceBatch(source.name, replace(records, sets=sets), new_files, remarks=source.take_remarks())


def _explain_unknown_format(name: str, head: bytes, readers: Sequence[Reader]) -> str:
    formats = ", ".join(reader.name for reader in readers)
    if not head.strip():
        return "the file is empty"
    if head.startswith(HDF5_SIGNATURE):
        return "a database must be given as an uncompressed file, by its own path"
    if re.match(ALIGNMENT_START, head):
        return "this is an alignment; make a database of it with `kinseek profile`, and search with that"
    if re.search(r"\.[pn](hr|sq)$", name):
        return "this is a part of a BLAST database; give the database's name, without this suffix"
    if head.startswith(b"CRAM"):
        return "this is CRAM; take its reads out with `samtools fasta`"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return "this is a spreadsheet or another office document; save it as CSV or as text"
    if re.match(rb"\s*<(!doctype|html|head|body|\?xml)", head, re.IGNORECASE):
        return "this is an HTML or XML page, not sequence data; did a download fail?"
    if re.search(rb"[\x00\x02-\x08\x0e-\x19]", head):
        return f"this is a binary file, in none of the known formats ({formats})"
    start = head.strip().splitlines()[0][:30].decode(errors="replace")
    return f"starts with {start!r}, which is none of the known formats ({formats}); FASTA starts with '>'"


def shown(value: object) -> str:
    """Return the start of the value's repr for a message, on one line."""
    return " ".join(repr(value)[:60].split())


def read_pairs(name: str, pairs: Iterable[tuple[str, str]], readers: Sequence[Reader]) -> Iterator[SourceBatch]:
    """Read (header, sequence) pairs as FASTA, so that they get exactly a file's treatment."""

    def entries() -> Iterator[bytes]:
        for pair in pairs:
            if not (isinstance(pair, (tuple, list)) and len(pair) == 2 and all(isinstance(s, str) for s in pair)):
                raise InputError(f"{name}: expected an id and a sequence as two strings, got {shown(pair)}")
            if ">" in pair[1]:
                raise InputError(f"{name}, record {pair[0]}: '>' is not a residue")
            yield f">{' '.join(pair[0].splitlines())}\n{pair[1]}\n".encode(errors="replace")

    text = entries()

    def read(size: int) -> bytes:
        buffer = io.BytesIO()
        for entry in text:
            if buffer.write(entry) and buffer.tell() >= size:
                break
        return buffer.getvalue()

    source = ByteSource(name, read)
    return read_batches(source, reader_for(source, readers)) if source.peek(1) else iter(())
