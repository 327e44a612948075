"""From paths to records: find the files, and give each to the reader that knows its format."""

import contextlib
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kinseek.errors import InputError, reason
from kinseek.io.sources import STDIN, ByteSource, open_source
from kinseek.plugin import Reader, Records
from kinseek.report import Report, log

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Piece(NamedTuple):
    """Some records of one input file."""

    source: str
    records: Records
    starts_file: bool


class UnknownFormatError(InputError):
    pass


def is_database(path: Any) -> bool:
    """Looks at regular files only: reading from a pipe would use its bytes up."""
    with contextlib.suppress(OSError, TypeError, ValueError):
        if path != STDIN and Path(path).is_file():
            with Path(path).open("rb") as file:
                return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
    return False


def read_path(path: str, readers: Sequence[Reader], report: Report) -> Iterator[Piece]:
    if path == STDIN or not os.path.isdir(path):  # noqa: PTH112  (Path takes "" for the current folder.)
        yield from read_source(open_source(path), readers)
        return
    for file in _files_below(path):
        try:
            yield from read_source(open_source(file), readers)
        except UnknownFormatError as error:
            report.warn("skipped_files", 1, f"skipped {error}")


def _files_below(folder: str) -> Iterator[str]:
    """In name order, without hidden files."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: {reason(error)}")

    seen = set()
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            log.debug("%s was read already, as %s", parent, real)
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (str(Path(parent, name)) for name in sorted(files) if not name.startswith("."))


def read_source(source: ByteSource, readers: Sequence[Reader]) -> Iterator[Piece]:
    with contextlib.closing(source):
        head = source.peek()
        reader = next((reader for reader in readers if reader.recognizes(head)), None)
        if reader is None:
            raise UnknownFormatError(f"{source.name}: {_what_it_is(head, readers)}")
        for index, records in enumerate(reader.read(source)):
            yield Piece(source.name, records, index == 0)


def _what_it_is(head: bytes, readers: Sequence[Reader]) -> str:
    formats = ", ".join(reader.name for reader in readers)
    if not head.strip():
        return "the file is empty"
    if head.startswith(HDF5_SIGNATURE):
        return "a database must be given as an uncompressed file, by its own path"
    if re.match(rb"\s*<(!doctype|html|head|body|\?xml)", head, re.IGNORECASE):
        return "this is an HTML or XML page, not sequence data; did a download fail?"
    if re.search(rb"[\x00\x02-\x08\x0e-\x19]", head):
        return f"this is a binary file, in none of the known formats ({formats})"
    start = head.strip().splitlines()[0][:30].decode(errors="replace")
    return f"starts with {start!r}, which is none of the known formats ({formats}); FASTA starts with '>'"


def read_pairs(name: str, pairs: Iterable[tuple[str, str]], readers: Sequence[Reader]) -> Iterator[Piece]:
    """Read (header, sequence) pairs as FASTA, so that they get exactly a file's treatment."""

    def entries() -> Iterator[bytes]:
        for pair in pairs:
            if not (isinstance(pair, (tuple, list)) and len(pair) == 2 and all(isinstance(s, str) for s in pair)):
                raise InputError(f"{name}: expected an id and a sequence as two strings, got {pair!r:.60}")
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
    return read_source(source, readers) if source.peek(1) else iter(())
