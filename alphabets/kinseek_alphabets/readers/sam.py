"""These readers take the reads of SAM and BAM files, aligned or not, as `samtools fasta` does."""

import re
import struct
from collections.abc import Iterator
from itertools import count

from kinseek import InputError
from kinseek.plugin import Source
from kinseek_alphabets.readers.entry_reader import Entry, EntryReader, decoded, lines_of
from kinseek_alphabets.readers.fastx import CHUNK_BYTES

_REVERSE, _FIRST, _LAST, _SECONDARY, _SUPPLEMENTARY = 0x10, 0x40, 0x80, 0x100, 0x800
_MATE_SUFFIXES = {_FIRST: "/1", _LAST: "/2"}
_COMPLEMENTS = bytes.maketrans(b"ACGTURYKMBDHV", b"TGCAAYRMKVHDB")
_BASE_OF_HEX_DIGIT = bytes.maketrans(b"0123456789abcdef", b"NACMGRSVTWYHKDBN")
_FIXED_PART = struct.Struct("<I8xB3xHHI12x")
"""These are a BAM record's size after this number, its name's length, CIGAR operations, flags and bases."""


def _as_sequenced(place: str, name: bytes, flags: int, bases: bytes) -> Iterator[Entry]:
    """Yield the read on its own strand, unless this is a further alignment of it."""
    if not flags & (_SECONDARY | _SUPPLEMENTARY):
        header = decoded(name) + _MATE_SUFFIXES.get(flags & (_FIRST | _LAST), "")
        yield Entry(place, header, bases[::-1].translate(_COMPLEMENTS) if flags & _REVERSE else bases, "nt")


class SamReader(EntryReader):
    """The reads of a SAM file with a header."""

    name = "sam"
    priority = 11  # FASTQ starts with @ too.

    def recognizes(self, head: bytes) -> bool:
        return bool(re.match(rb"\s*@(?:HD|SQ|RG|PG)\t[A-Z]{2}:", head))

    def entries(self, source: Source) -> Iterator[Entry]:
        for number, line in enumerate(lines_of(source), 1):
            if line.strip() and not line.startswith(b"@"):
                fields = line.split(b"\t", 11)
                if len(fields) < 11 or not re.fullmatch(rb"\d{1,5}", fields[1]):
                    raise InputError(f"{source.name}, line {number}: is not a read with SAM's eleven columns")
                bases = fields[9].upper().replace(b"=", b"N").replace(b".", b"N")
                yield from _as_sequenced(f"line {number}", fields[0], int(fields[1]), bases)


class BamReader(EntryReader):
    """The reads of a BAM file."""

    name = "bam"

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(b"BAM\1")

    def entries(self, source: Source) -> Iterator[Entry]:
        _skip_header(source)
        data, at = b"", 0
        for number in count(1):
            if len(data) - at < _FIXED_PART.size:
                data, at = data[at:] + source.read(CHUNK_BYTES), 0
                if not data:
                    return
            size, name_bytes, operations, flags, bases = _FIXED_PART.unpack(
                data[at : at + _FIXED_PART.size].ljust(_FIXED_PART.size, b"\xff")
            )
            if len(data) - at < 4 + size:
                data, at = data[at:] + source.read(max(CHUNK_BYTES, size)), 0
            name = at + _FIXED_PART.size
            start, at = name + name_bytes + 4 * operations, at + 4 + size
            if not start + (bases + 1) // 2 <= at <= len(data):
                raise InputError(f"{source.name}, read {number}: the file is truncated or damaged")
            letters = data[start : start + (bases + 1) // 2].hex()[:bases].encode().translate(_BASE_OF_HEX_DIGIT)
            yield from _as_sequenced(f"read {number}", data[name : name + name_bytes - 1], flags, letters)


def _skip_header(source: Source) -> None:
    def number_after(skipped: int) -> int:
        if len(data := source.read(skipped + 4)) < skipped + 4:
            raise InputError(f"{source.name}: the file is truncated: it ends inside the header")
        return int.from_bytes(data[-4:], "little")

    for _ in range(number_after(number_after(4))):  # The text, and then each reference's name and length.
        number_after(number_after(0))
