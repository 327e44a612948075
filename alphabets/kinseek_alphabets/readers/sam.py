"""These readers take the reads of SAM and BAM files, aligned or not, as `samtools fasta` does."""

import re
import struct
from binascii import hexlify
from collections.abc import Iterator
from itertools import chain, count

from kinseek import InputError
from kinseek.plugin import LONGEST_LINE, Source, reverse_complement
from kinseek_alphabets.readers.entry_reader import Entry, EntryReader, GrowingSequence, Line, decoded, line_pieces
from kinseek_alphabets.readers.fastx import CHUNK_BYTES, LF

_REVERSE, _FIRST, _LAST, _SECONDARY, _SUPPLEMENTARY = 0x10, 0x40, 0x80, 0x100, 0x800
_MATE_SUFFIXES = {_FIRST: "/1", _LAST: "/2"}
_BASE_OF_HEX_DIGIT = bytes.maketrans(b"0123456789abcdef", b"NACMGRSVTWYHKDBN")
_FIXED_PART = struct.Struct("<I8xB3xHHI12x")
"""These are a BAM record's size after this number, its name's length, CIGAR operations, flags and bases."""
_MAGIC, _NUMBER = b"BAM\1", struct.Struct("<I")
_NAME_COLUMN, _FLAGS_COLUMN, _BASES_COLUMN, _COLUMNS = 0, 1, 9, 11
_MOST_BASES = (1 << 31) - 1


def _as_sequenced(place: str, name: bytes, flags: int, bases: bytes) -> Iterator[Entry]:
    """Yield the read on its own strand, unless this is a further alignment of it."""
    if not flags & (_SECONDARY | _SUPPLEMENTARY):
        header = decoded(name) + _MATE_SUFFIXES.get(flags & (_FIRST | _LAST), "")
        yield Entry(place, header, reverse_complement(bases) if flags & _REVERSE else bases, "nt")


class SamReader(EntryReader):
    """The reads of a SAM file with a header."""

    name = "sam"
    priority = 11  # FASTQ starts with @ too.

    def recognizes(self, head: bytes) -> bool:
        return bool(re.match(rb"\s*@(?:HD|SQ|RG|PG)\t[A-Z]{2}:", head))

    def entries(self, source: Source) -> Iterator[Entry]:
        lines = line_pieces(source)
        for number, line in lines:
            if line[-1] != LF:
                line = _without_unused_columns(source, number, line, lines)
            if not line.isspace() and not line.startswith(b"@"):
                fields = line.split(b"\t", _COLUMNS)
                if len(fields) < _COLUMNS or not re.fullmatch(rb"\d{1,5}", fields[_FLAGS_COLUMN]):
                    raise InputError(f"{source.name}, line {number}: is not a read with SAM's eleven columns")
                bases = fields[_BASES_COLUMN].upper().replace(b"=", b"N").replace(b".", b"N")
                yield from _as_sequenced(f"line {number}", fields[_NAME_COLUMN], int(fields[_FLAGS_COLUMN]), bases)


def _without_unused_columns(source: Source, number: int, start: bytes, lines: Iterator[Line]) -> bytes:
    """Read the rest of a long line, and return it with only the name, the flags and the bases filled in."""
    bases = GrowingSequence(source, f"at line {number}")
    fields, column = [bytearray() for _ in range(_COLUMNS + 1)], 0
    fields[_BASES_COLUMN] = bases.text
    is_header = start.startswith(b"@")
    for _, piece in chain([(number, start)], lines):
        parts = [] if is_header else piece.split(b"\t", _COLUMNS - column)
        for column, part in enumerate(parts, column):  # noqa: B020
            if column == _BASES_COLUMN:
                bases.add(part.replace(b"=", b"N"))
            elif column in (_NAME_COLUMN, _FLAGS_COLUMN):
                fields[column] += part
        if len(fields[_NAME_COLUMN]) + len(fields[_FLAGS_COLUMN]) > LONGEST_LINE:
            limit = f"{LONGEST_LINE >> 20} MB"
            raise InputError(f"{source.name}, line {number}: the name or the flags are over the limit of {limit}")
        if piece[-1] == LF:
            break
    return b"\t".join(fields[: column + 1]) or b"\n"


class BamReader(EntryReader):
    """The reads of a BAM file."""

    name = "bam"

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(_MAGIC)

    def entries(self, source: Source) -> Iterator[Entry]:
        data, at = _skip_header(source), 0
        for number in count(1):
            if len(data) - at < _FIXED_PART.size:
                data, at = data[at:] + source.read(max(CHUNK_BYTES, _FIXED_PART.size)), 0
                if not data:
                    return
                if len(data) < _FIXED_PART.size:
                    raise _damaged(source, number)
            size, name_bytes, operations, flags, bases = _FIXED_PART.unpack_from(data, at)
            # These count from the record's start. The qualities and the tags, which follow the bases, are not needed.
            start = _FIXED_PART.size + name_bytes + 4 * operations
            stop, end = start + (bases + 1) // 2, _NUMBER.size + size
            if stop + bases > end or bases > _MOST_BASES:
                raise _damaged(source, number)
            if at + end > len(data):
                data, at = data[at:], 0
                data += source.read(max(0, start - len(data)))
                # Random bytes could declare a gigabyte of bases, but would hardly end the name with a NUL.
                if bases > CHUNK_BYTES and not data[: _FIXED_PART.size + name_bytes].endswith(b"\0"):
                    raise _damaged(source, number)
                data += source.read(max(0, stop - len(data)))
                if len(data) < stop or not _skip(source, end - len(data)):
                    raise _damaged(source, number)
                end = len(data)
            name = data[at + _FIXED_PART.size : at + _FIXED_PART.size + name_bytes - 1]
            letters = hexlify(data[at + start : at + stop])[:bases].translate(_BASE_OF_HEX_DIGIT)
            at += end
            yield from _as_sequenced(f"read {number}", name, flags, letters)


def _damaged(source: Source, number: int) -> InputError:
    return InputError(f"{source.name}, read {number}: the file is truncated or damaged")


def _skip(source: Source, size: int) -> bool:
    """Pass over this many bytes without holding them, and return whether the file has them."""
    while size > 0 and (piece := source.read(min(size, CHUNK_BYTES))):
        size -= len(piece)
    return size <= 0


def _skip_header(source: Source) -> bytes:
    """Pass over the header's text and its references. Return the bytes after them that have been read already."""
    data = b""

    def refill(at: int, needed: int = _NUMBER.size) -> bytes:
        is_whole = _skip(source, at - len(data))
        fresh = data[at:] + source.read(max(CHUNK_BYTES, needed))
        if not is_whole or len(fresh) < needed:
            raise InputError(f"{source.name}: the file is truncated: it ends inside the header")
        return fresh

    data = refill(len(_MAGIC))
    (text_bytes,) = _NUMBER.unpack_from(data)
    data = refill(_NUMBER.size + text_bytes)
    (references,), at = _NUMBER.unpack_from(data), _NUMBER.size
    for _ in range(references):
        if at + _NUMBER.size > len(data):
            data, at = refill(at), 0
        (name_bytes,) = _NUMBER.unpack_from(data, at)
        if not name_bytes:  # Even an empty name has its closing NUL.
            raise InputError(f"{source.name}: the header is damaged: a reference has no name")
        at += name_bytes + 2 * _NUMBER.size
    return refill(at, 0)
