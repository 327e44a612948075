"""These readers take FASTA and FASTQ as people and other programs really write them."""

import copy
import re
import string
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinseek import InputError
from kinseek.jit import Array, kernel, simd
from kinseek.plugin import LONGEST_LINE, Reader, Records, Source, Texts
from kinseek_alphabets.readers.final_stops import FINAL_STOPS, StopDroppingReader

CHUNK_BYTES = 1 << 21
_TAIL_BYTES = 1 << 16
"""This much of a long record's text is parsed again with the next chunk, as a # is read by the line before it."""
_VECTOR_BYTES = 32
_A, _Z = b"AZ"
LONGEST_HEADER = LONGEST_LINE
"""A header may have this many bytes.

The same limit holds for whatever else a record has beyond four bytes a residue.
"""
LF, CR, SPACE, GREATER, AT, PLUS, STOP, HASH = b"\n\r >@+*#"
SHORTEST_FULL_LINE, SHORTEST_FIRST_LINE = 50, 20

# What a byte means inside a sequence. Values above QUALITY are the letters themselves.
INVALID, IGNORED, LINE_END, COMMENT, HEADER, QUALITY = range(6)
# Where parsing ended.
OK, BAD_CHARACTER, BAD_QUALITY, NO_HEADER, TRUNCATED = range(5)


def _meanings(marks: dict[bytes, int]) -> Array:
    table = np.full(256, INVALID, np.uint8)
    for byte in range(ord("A"), ord("Z") + 1):
        table[[byte, byte + 32]] = byte
    # Gaps, numbering, and the end-of-file mark of DOS.
    for characters, meaning in {b" \t\v\f\x1a0123456789-.": IGNORED, b"\n\r": LINE_END, b"*": STOP, **marks}.items():
        table[list(characters)] = meaning
    table[ord("?")] = ord("X")
    return table


class _Parsed(NamedTuple):
    letters: Array
    offsets: Array
    headers: Array
    header_offsets: Array
    outcome: Array
    """This has six numbers: the state, the bytes that complete records took, the lines among them, and the position of
    any fault or else the end of an incomplete last record's header; then that record's letters and lines so far.
    """
    keeps_final_stops: bool


class _FastxReader(StopDroppingReader):
    priority = 10
    mark: int
    meanings: Array

    def recognizes(self, head: bytes) -> bool:
        return bool(re.match(rb"(?:\s*+[;#][^\r\n]*+)*+\s*+%c[^\x00\r\n]*+(?:[\r\n]|$)" % self.mark, head))

    def with_letters(self, letters: str) -> Reader:
        reader = copy.copy(self)
        reader.meanings = self.meanings.copy()
        for byte in letters.encode():
            if byte > SPACE and self.meanings[byte] not in (HEADER, QUALITY):
                reader.meanings[byte] = byte
        return reader

    def with_lower_case(self) -> Reader:
        return self.with_letters(string.ascii_lowercase)

    def read(self, source: Source) -> Iterator[Records]:
        rest, line, last = b"", 1, False
        earlier = bytearray()  # These are the first letters of a long record, whose text `rest` no longer has.
        while not last:
            # Doubling keeps a record that spans many chunks linear in time.
            wanted = max(CHUNK_BYTES, len(rest))
            more = source.read(wanted)
            text, last = rest + more, len(more) < wanted
            most = np.count_nonzero(np.frombuffer(text, np.uint8) == self.mark) + 2
            parsed = _Parsed(
                np.empty(len(text) + 1, np.uint8),
                np.zeros(most, np.int64),
                np.empty(len(text), np.uint8),
                np.zeros(most, np.int64),
                np.zeros(6, np.int64),
                self.final_stops,
            )
            count = _parse(
                np.frombuffer(text, np.uint8), self.meanings, self.mark, last, parsed, simd.Shape(1, _VECTOR_BYTES)
            )
            state, used, lines, place, pending_letters, pending_lines = parsed.outcome.tolist()
            if state != OK:
                raise InputError(_error_message(source.name, text[used:], line + lines, state, place - used))
            rest, line = text[used:], line + lines
            if count:
                yield _records(source, parsed, count, earlier)
                earlier = bytearray()
            if len(rest) <= CHUNK_BYTES or last:
                continue
            letters = parsed.letters[parsed.offsets[count] :][:pending_letters]
            tail = self.meanings[np.frombuffer(rest[-_TAIL_BYTES:], np.uint8)]
            if self.mark == GREATER and len(rest) < 4 * len(letters) and _stands_alone(tail, rest):
                earlier += letters[: len(letters) - np.count_nonzero(tail > QUALITY)].data
                rest = text[used:place] + b"\n" + rest[-_TAIL_BYTES:]
                line += pending_lines - _count_lines(rest)
            _check_limits(source, rest, line, max(np.frombuffer(earlier, np.uint8), letters, key=len))


class FastaReader(_FastxReader):
    """FASTA, plain or compressed."""

    name = "fasta"
    options = (FINAL_STOPS,)
    mark = GREATER
    meanings = _meanings({b">": HEADER, b";#": COMMENT})


class FastqReader(_FastxReader):
    """FASTQ, wrapped or not. Qualities are checked for length and not used."""

    name = "fastq"
    mark = AT
    meanings = _meanings({b"+": QUALITY, b";#": COMMENT, b".": ord("N")})


def _records(source: Source, parsed: _Parsed, count: int, earlier: bytearray) -> Records:
    """Return the complete records, of which the first starts with the `earlier` letters."""
    header_offsets, offsets = parsed.header_offsets[: count + 1], parsed.offsets[: count + 1].copy()
    headers = Texts(parsed.headers[: header_offsets[-1]].copy(), header_offsets)
    letters = parsed.letters[: offsets[-1]]
    if earlier:
        while not offsets[1] and earlier.endswith(b"*"):
            earlier.pop()
        offsets[1:] += len(earlier)
        earlier += letters.data
        letters = np.frombuffer(earlier, np.uint8)
        source.check_length(headers.first_words()[0], letters[: offsets[1]])
    return Records(as_utf8(headers), offsets, {"sequence": letters})


def _stands_alone(tail: Array, text: bytes) -> bool:
    """Return whether the text's last bytes, which have these meanings, are residues without the text before them."""
    line_start = max(text.rfind(end, 0, -len(tail)) for end in b"\r\n") + 1
    has_marks = any(text.find(mark, line_start) >= 0 for mark in b">;#")
    return not has_marks and INVALID not in tail


def _count_lines(text: bytes) -> int:
    return len(re.findall(rb"\r\n?|\n", text))


def _check_limits(source: Source, text: bytes, line: int, letters: Array) -> None:
    """Refuse a record that is still being read, if it is too long already. `text` starts with it, at this line."""
    header = re.search(rb"[>@][ \t]*(\S{0,80})", text[: 1 << 16])
    record = header[1].decode(errors="replace") if header else "without a header"
    source.check_length(record, letters)
    if len(text) > LONGEST_HEADER + 4 * len(letters):
        what = "its text apart from residues" if len(letters) else "its header"
        raise InputError(
            f"{source.name}, line {line}, record {record}: {what} is over the limit of {LONGEST_HEADER >> 20} MB"
        )


def as_utf8(headers: Texts) -> Texts:
    """Decode the headers, and turn no-break spaces, from pasting, into plain ones."""
    if headers.data.max(initial=0) < 128:
        return headers
    return Texts.of(from_utf8_or_latin1(header).replace("\u00a0", " ").strip(" ") for header in headers.raw())


def from_utf8_or_latin1(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _error_message(name: str, text: bytes, line: int, state: int, fault: int) -> str:
    """Describe a fault at byte `fault` of `text`, which starts with the faulty record, at this line."""
    line += _count_lines(text[:fault])
    character = text[fault : fault + 4].decode(errors="replace")[:1]
    header = re.search(rb"[>@][ \t]*(\S{0,80})", text[:fault])
    record = f", record {header[1].decode(errors='replace')}" if header else ""
    cause = {
        BAD_CHARACTER: f"{character!r} is not a residue",
        BAD_QUALITY: "the quality is not as long as the sequence",
        NO_HEADER: f"expected the start of a record, found {character!r}",
        TRUNCATED: "the file is truncated: it ends inside this record",
    }[state]
    return f"{name}, line {line}{record}: {cause}"


def _line_end(text: Array, at: int) -> int:
    while at < len(text) and text[at] != LF and text[at] != CR:
        at += 1
    return at


def _ends_line(text: Array, at: int) -> bool:
    """Return whether a line ends at this byte. That is true once for each LF, CR LF and CR."""
    return text[at] == CR or (text[at] == LF and (at == 0 or text[at - 1] != CR))


def _invisible_bytes(text: Array, at: int) -> int:
    """Return the size of a no-break space, zero-width space or byte-order mark here, as pasting or `cat` leave."""
    second = text[at + 1] if at + 1 < len(text) else 0
    three = text[at] << 16 | second << 8 | (text[at + 2] if at + 2 < len(text) else 0)
    if three == 0xEFBBBF or three == 0xE2808B:
        return 3
    return 2 if three >> 8 == 0xC2A0 else int(text[at] == 0xA0)


def _is_stop(text: Array, at: int, meanings: Array, letters_before: int) -> bool:
    """Return whether the # or ; here is a stop or a frameshift, as some gene callers write them, and not a comment."""
    if text[at] != HASH or text[at - 1] > SPACE:
        return text[at] == HASH
    end, letters = _line_end(text, at), 0
    for place in range(at, end):
        byte = text[place]
        if byte != HASH and byte != SPACE and not meanings[byte] == byte >= STOP:  # Upper-case letters mean themselves.
            return False
        letters += byte > STOP
    if text[min(at + 1, end - 1)] == SPACE or (letters == 0 and end > at + 1):
        return False
    if meanings[text[at - 1]] != LINE_END:
        return True
    # At the start of a line, it must look like the next line of a wrapped sequence.
    previous_end = at - 1 - (at > 1 and text[at - 1] == LF and text[at - 2] == CR)
    previous = previous_end
    while previous > 0 and meanings[text[previous - 1]] != LINE_END:
        previous -= 1
    width = previous_end - previous
    if letters_before == 0:
        return end - at >= SHORTEST_FIRST_LINE and letters > 0.9 * (end - at)
    return width == end - at or (width > end - at and width >= SHORTEST_FULL_LINE and width % 10 == 0)


def _copy_capitals(text: Array, letters: Array, shape: simd.Shape) -> int:
    """Copy upper-case letters, which mean themselves, for as long as whole vectors fit. Return their number."""
    for at in range(0, len(text) - _VECTOR_BYTES + 1, _VECTOR_BYTES):
        some = simd.load(text, at, shape)
        simd.store(letters, at, some)
        others = simd.greater_lanes(some - simd.splat(some, _A), simd.splat(some, _Z - _A))
        if others:
            return at + simd.trailing_zeros(others)
    return len(text) // _VECTOR_BYTES * _VECTOR_BYTES


def _read_letters(
    text: Array, at: int, meanings: Array, letters: Array, filled: int, in_record: bool, shape: simd.Shape
) -> tuple[int, int, int]:
    """Copy letters up to the first byte that is no part of a sequence.

    Return its index, `filled`, and the lines passed.
    """
    lines, first = 0, filled
    while at < len(text):
        meaning = meanings[text[at]]
        if meaning > QUALITY:
            letters[filled] = meaning
            copied = _copy_capitals(text[at + 1 :], letters[filled + 1 :], shape)
            at, filled = at + copied, filled + 1 + copied
        elif meaning == LINE_END:
            lines += _ends_line(text, at)
        elif meaning == COMMENT and in_record and _is_stop(text, at, meanings, filled - first):
            letters[filled] = STOP
            filled += 1
        elif meaning == COMMENT and (at == 0 or meanings[text[at - 1]] in (LINE_END, IGNORED)):
            at = _line_end(text, at) - 1
        elif meaning != IGNORED:
            size = _invisible_bytes(text, at)
            if size == 0:
                break
            at += size - 1
        at += 1
    return at, filled, lines


@kernel
def _parse(text: Array, meanings: Array, mark: int, last: bool, parsed: _Parsed, shape: simd.Shape) -> int:
    """Parse the complete records, and return their number."""
    outcome, size = parsed.outcome, len(text)
    count = lines = at = 0
    while True:
        first = parsed.offsets[count]
        start, filled, passed = _read_letters(text, at, meanings, parsed.letters, first, False, shape)
        if start >= size - (0 if last else 3) and filled == first:
            return count
        if filled > first or text[start] != mark:
            while text[at] <= SPACE and at < start:
                at += 1
            outcome[0], outcome[3] = NO_HEADER, at
            return count
        end = at = _line_end(text, start)
        start += 1
        while start < end and text[start] <= SPACE:
            start += 1
        while start < end and text[end - 1] <= SPACE:
            end -= 1
        header = parsed.headers[parsed.header_offsets[count] :]
        for place in range(end - start):
            header[place] = text[start + place]
        parsed.header_offsets[count + 1] = parsed.header_offsets[count] + end - start

        at, filled, sequence_lines = _read_letters(text, at, meanings, parsed.letters, first, True, shape)
        passed += sequence_lines
        state = OK
        if at < size and meanings[text[at]] != HEADER and meanings[text[at]] != QUALITY:
            state = BAD_CHARACTER
        elif mark == AT:
            # Quality lines may start with any mark, so only their length tells where they end.
            missing, at = filled - first, _line_end(text, at)
            complete = at < size or (missing == 0 and text[at - 1] == PLUS)
            while at < size and (missing > 0 or meanings[text[at]] != LINE_END):
                passed += _ends_line(text, at)
                missing -= text[at] > SPACE
                at += 1
            state = BAD_QUALITY if missing < 0 else TRUNCATED if missing > 0 or not complete else OK
        if at >= size - 3 and not last:
            outcome[3], outcome[4], outcome[5] = end, filled - first, passed
            return count
        if state != OK:
            outcome[0], outcome[3] = state, at
            return count
        while filled > first and parsed.letters[filled - 1] == STOP and not parsed.keeps_final_stops:
            filled -= 1
        count, lines = count + 1, lines + passed
        parsed.offsets[count], outcome[1], outcome[2] = filled, at, lines
