"""Read alignment files: Stockholm, A3M, aligned FASTA, Clustal, PHYLIP, and HH-suite's .hhm."""

import contextlib
import re
import string
import sys
from array import array
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby, product
from operator import itemgetter
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from kinseek.base.alignment_formats import ALIGNMENT_START, CLUSTAL, HHM, PHYLIP, STOCKHOLM
from kinseek.base.byte_sources import HEAD_BYTES, ByteSource
from kinseek.base.errors import InputError
from kinseek.base.lines import numbered_blocks
from kinseek.jit import Array
from kinseek.profiles.columns import MOST_POSITIONS
from kinseek.profiles.packed_rows import PackedRows

Lines = Iterator[tuple[int, str]]
_ANNOTATION_ROW = re.compile(r">(ss|sa|aa)_(dssp|pred|conf)\b")
_INSERTIONS = string.ascii_lowercase.encode() + b"."
_RESIDUES_AND_GAPS = string.ascii_letters.encode() + b"*?.~_-"
MOST_ROWS, MOST_COLUMNS, LONGEST_ROW_NAME = 1 << 24, 1 << 22, 1000
_STOCKHOLM_TAGS = ("ID", "AC", "DE")
_COMPARED_ROWS = 20
_HHM_SCALE, _HHM_LETTERS = 1000, 20
_STRICT_NAME = 10
UNKNOWN_FORMAT = "is not Stockholm, A3M, aligned FASTA, Clustal, PHYLIP, HHM or HMMER3"


class Msa(NamedTuple):
    """This is one multiple alignment from a file."""

    header: str
    packed: PackedRows
    """These rows all have the same length."""
    place: str
    """This says where the alignment is, for messages."""

    @property
    def rows(self) -> list[str]:
        """This has the rows as text, at a byte for each cell."""
        return [row.tobytes().decode() for row in self.packed.head(len(self.packed))]


class ColumnFrequencies(NamedTuple):
    """This is an alignment of which only the weighted frequencies are left, as in an HHM file."""

    header: str
    letters: str
    frequencies: Array
    diversity: Array


def looks_like_alignment(head: bytes) -> bool:
    """Return whether a file that starts with these bytes could be in one of these formats."""
    return bool(re.match(ALIGNMENT_START + rb"|(?:\s*+[#;][^\r\n]*+)*+[\s\0]*+>", head))


def rows_without_gaps(head: bytes) -> list[bytes]:
    """Return the whole sequences in a file's first bytes if it is FASTA that has no gap there, and otherwise none."""
    before, *entries = re.split(rb"(?:^|[\r\n])>", head)
    rows = [re.sub(rb"^[^\r\n]*|\s", b"", entry) for entry in entries]
    if before.strip() or any(b"-" in row or b"." in row for row in rows):
        return []
    return rows if len(head) < HEAD_BYTES else rows[:-1]


def could_be_aligned(rows: list[bytes]) -> bool:
    """Return whether there are several rows of one length: as they are, or without the insertions of A3M."""
    match_columns = {len(row.translate(None, _INSERTIONS)) for row in rows}
    return len(rows) > 1 and (len(set(map(len, rows))) == 1 or (len(match_columns) == 1 and match_columns != {0}))


def read_alignments(source: ByteSource) -> Iterator[Msa | ColumnFrequencies]:
    name, lines = source.name, _filled_lines(source)
    first = next(lines, (1, ""))
    start = first[1].lstrip("\0")
    readers: dict[str, Callable[[str, Lines], Iterator[Msa | ColumnFrequencies]]] = {
        STOCKHOLM: _read_stockholm,
        HHM: _read_hhm,
        CLUSTAL: _read_clustal,
        PHYLIP: _read_phylip,
        "[>#;]": _read_fasta,
    }
    if not (read := next((read for pattern, read in readers.items() if re.match(pattern, start)), None)):
        raise InputError(f"{name}: {UNKNOWN_FORMAT if start else 'the file is empty'}")
    found = False
    for alignment in read(name, chain([first], lines)):
        found = True
        yield alignment
    if not found:
        raise InputError(f"{name}: holds no alignment")


def _filled_lines(source: ByteSource) -> Lines:
    """Yield the lines that are not blank, stripped, with their numbers."""
    for first, block in numbered_blocks(source):
        lines = [] if block.isspace() else block.decode(errors="surrogateescape").split("\n")
        cleaned = lines if block.isascii() and b"\x1a" not in block else map(_clean_line, lines)
        yield from filter(itemgetter(1), enumerate(map(str.strip, cleaned), first))


def _clean_line(line: str) -> str:
    """Decode a line as Latin-1 where it is not UTF-8, and remove the invisible characters that pasting leaves."""
    if line.isascii():
        return line.replace("\x1a", "")
    with contextlib.suppress(UnicodeError):
        line = line.encode(errors="surrogateescape").decode("latin-1") if re.search("[\udc80-\udcff]", line) else line
    return line.replace("\u00a0", " ").replace("\ufeff", "").replace("\u200b", "")


def _letters(text: str) -> tuple[bytes, str]:
    """Return the text without its spaces, and its first character that is neither a residue nor a gap, if any."""
    letters = text.encode(errors="surrogateescape")
    if not letters.translate(None, _RESIDUES_AND_GAPS):
        return letters, ""
    letters = "".join(text.split()).encode(errors="surrogateescape")
    return letters, letters.translate(None, _RESIDUES_AND_GAPS).decode(errors="replace")[:1]


def _residues(text: str, name: str, number: int) -> bytes:
    letters, foreign = _letters(text)
    if foreign:
        raise InputError(f"{name}, line {number}: {foreign!r} is neither a residue nor a gap")
    return letters


def _add(rows: PackedRows, row: int, letters: bytes, name: str, number: int) -> None:
    """Append the letters of a line to a row, within the limits."""
    rows.add(row, letters)
    if row >= MOST_ROWS or rows.lengths[row] > MOST_COLUMNS:
        raise _too_large(f"{name}, line {number}")


def _too_large(place: str) -> InputError:
    return InputError(f"{place}: the alignment is over the limit of {MOST_ROWS:,} rows or {MOST_COLUMNS:,} columns")


def _row_name(label: str, name: str, number: int) -> str:
    """Check a name that is held until its alignment ends."""
    if len(label) > LONGEST_ROW_NAME:
        raise InputError(f"{name}, line {number}: a row's name is over the limit of {LONGEST_ROW_NAME:,} characters")
    return label


def _uneven(place: str, label: str, length: int, first_length: int) -> InputError:
    return InputError(f"{place}, row {label}: has {length} columns, but the first row has {first_length}")


def _equal_rows(rows: PackedRows, labels: Iterable[str], place: str) -> PackedRows:
    if not rows:
        raise InputError(f"{place}: has no sequences")
    if (row := rows.first_uneven_row()) is not None:
        raise _uneven(place, list(labels)[row], rows.lengths[row], rows.width)
    return rows


def _name_by_file(path: str, number: int) -> str:
    return "_".join(PurePath(path).name.split(".")[0].split()) + (f"_{number}" if number > 1 else "")


def _split_before(pattern: str, lines: Lines) -> Iterator[Lines]:
    """Yield the lines of each alignment of a file, given the pattern of an alignment's first line."""
    count, is_first_line = 0, re.compile(pattern).match

    def alignments_so_far(line: tuple[int, str]) -> int:
        nonlocal count
        count += bool(is_first_line(line[1]))
        return count

    return (part for _, part in groupby(lines, alignments_so_far))


def _read_clustal(name: str, lines: Lines) -> Iterator[Msa]:
    for count, body in enumerate(_split_before(CLUSTAL, lines), 1):
        place = f"{name}, alignment at line {next(body)[0]}"
        # Clustal cuts names short, so rows may share one. They are told apart by their places in a block.
        rows, labels = PackedRows(), list[str]()
        previous = at = 0
        for number, line in body:
            if not line.strip("*:. \t"):  # These mark the conserved columns.
                continue
            label, *text = line.split(None, 1)
            is_repeat = bool(labels) and label == labels[0] and (number > previous + 1 or label != labels[-1])
            at, previous = 0 if not labels or is_repeat else at + 1, number
            if at == len(labels):
                labels.append(sys.intern(_row_name(label, name, number)))
            if label != labels[at]:
                raise InputError(
                    f"{name}, line {number}: has the row {label[:80]}, where the first block has {labels[at]}"
                )
            letters = _residues("".join(text).rstrip(string.digits + " \t"), name, number)
            _add(rows, at, letters, name, number)
        yield Msa(_name_by_file(name, count), _equal_rows(rows, labels, place), place)


class _PhylipReading:
    """This reads PHYLIP by one layout. A name has ten characters if it is strict, and otherwise ends at a space."""

    def __init__(self, height: int, width: int, is_strict: bool, is_interleaved: bool) -> None:
        self._height, self._width, self._is_strict, self._is_interleaved = height, width, is_strict, is_interleaved
        self.rows, self.has_dots = PackedRows(), False

    def take(self, index: int, line: str) -> bool:
        """Add the line with this index, and return whether the layout can still be right."""
        rows = self.rows
        if self._is_interleaved:
            row = index % self._height
        else:
            row = len(rows) - (bool(rows) and rows.lengths[-1] < self._width)
        if row == len(rows):
            line = line[_STRICT_NAME:] if self._is_strict else "".join(line.split(None, 1)[1:])
        letters, foreign = _letters(line)
        rows.add(row, letters)
        self.has_dots |= b"." in letters
        return not foreign and row < self._height and rows.lengths[row] <= self._width

    def is_complete(self) -> bool:
        rows = self.rows
        return len(rows) == self._height and rows.width == self._width and rows.first_uneven_row() is None

    def agreement(self) -> int:
        first, *others = self.rows.head(_COMPARED_ROWS)
        return sum(int(np.count_nonzero(row == first)) for row in others)

    def without_dots(self) -> PackedRows:
        """Return the rows. Unless the first has dots too, a dot repeats that row."""
        first, dot = self.rows.head(1)[0], ord(".")
        if not self.has_dots or dot in first:
            return self.rows
        filled = PackedRows.of(b"" for _ in range(self._height))
        for rows, columns, letters in self.rows.rectangles():
            for row, text in zip(rows.tolist(), np.where(letters == dot, first[columns], letters), strict=True):
                filled.add(row, text.tobytes())
        return filled


def _read_phylip(name: str, lines: Lines) -> Iterator[Msa]:
    """Read PHYLIP, whose files do not say how they are laid out.

    The layout that gives the stated size counts, and of several, the one whose rows agree best.
    """
    for count, body in enumerate(_split_before(PHYLIP, lines), 1):
        start, sizes = next(body)
        height, width = (int(word[:18]) for word in sizes.split(None, 2)[:2])
        place = f"{name}, alignment at line {start}"
        if height > MOST_ROWS or width > MOST_COLUMNS:
            raise _too_large(place)
        layouts = product((False, True), repeat=2) if height else ()
        readings = [_PhylipReading(height, width, *layout) for layout in layouts]
        for index, (_, line) in enumerate(body):
            if not (readings := [reading for reading in readings if reading.take(index, line)]):
                break
        if not (readings := [reading for reading in readings if reading.is_complete()]):
            raise InputError(f"{place}: does not have the {height} rows of {width} residues or gaps that it states")
        yield Msa(_name_by_file(name, count), max(readings, key=_PhylipReading.agreement).without_dots(), place)


def _read_stockholm(name: str, lines: Lines) -> Iterator[Msa]:
    for count, first in enumerate(lines, 1):
        if msa := _stockholm_alignment(name, count, first[0], chain([first], lines)):
            yield msa


def _stockholm_alignment(name: str, count: int, start: int, lines: Lines) -> Msa | None:
    """Read up to the next //. Return None if the file ends with nothing but comments."""
    rows, row_of_label = PackedRows(), dict[str, int]()
    features: dict[str, str] = {}
    has_features = False
    for number, line in lines:
        if line[0] == "#":
            if line.startswith("#=GF") and len(words := line.split(None, 2)) == 3:
                has_features = True
                if words[1] in _STOCKHOLM_TAGS:
                    features.setdefault(words[1], words[2])
        elif line.startswith("//"):
            labels = [features[tag] for tag in ("ID", "AC") if tag in features] or [_name_by_file(name, count)]
            place = f"{name}, alignment {labels[0]} at line {start}"
            header = " ".join([*labels, features.get("DE", "")]).strip()
            return Msa(header, _equal_rows(rows, row_of_label, place), place)
        else:
            label, *text = line.split(None, 1)
            row = row_of_label.setdefault(_row_name(label, name, number), len(rows))
            _add(rows, row, _residues("".join(text), name, number), name, number)
    if rows or has_features:
        raise InputError(f"{name}, line {start}: the file is truncated: this alignment does not end with //")
    return None


class _EqualRows:
    """This holds whole rows for as long as all have the same length."""

    def __init__(self) -> None:
        self.rows = PackedRows()
        self.first_uneven: tuple[str, int, int] | None = None
        """This has that row's name and length, and the length of those before it."""

    def add(self, header: str, letters: bytes) -> None:
        if self.first_uneven:
            return
        if self.rows and len(letters) != self.rows.width:
            self.first_uneven = "".join(header.split(None, 1)[:1]), len(letters), self.rows.width
            self.rows = PackedRows()
        else:
            self.rows.add(len(self.rows), letters)


def _read_fasta(name: str, lines: Lines) -> Iterator[Msa]:
    """Read aligned FASTA or A3M. A NUL byte separates alignments, as in ffindex and ColabFold files."""
    for _, rows in groupby(_fasta_rows(name, lines), itemgetter(0)):
        yield _from_fasta_rows(name, rows)


def _fasta_rows(name: str, lines: Lines) -> Iterator[tuple[int, str, bytes]]:
    """Yield each row's header and letters, after a number that changes with each alignment."""
    alignment = height = 0
    header: str | None = None
    letters, is_annotation = bytearray(), False
    for number, whole in chain(lines, [(0, "\0")]):
        for index, line in enumerate(re.split("\0+", whole) if "\0" in whole else (whole,)):
            is_header = line.startswith(">")
            if header is not None and (index or is_header):
                yield alignment, header, bytes(letters)
                header, letters = None, bytearray()
            if index:
                alignment, height = alignment + 1, 0
            if is_header:
                if not (is_annotation := bool(_ANNOTATION_ROW.match(line))):
                    header, height = line[1:].strip(), height + 1
            elif line and not (is_annotation or line.startswith(("#", ";"))):
                if header is None:
                    raise InputError(f"{name}, line {number}: expected a '>' line")
                letters += _residues(line, name, number)
            if height > MOST_ROWS or len(letters) > MOST_COLUMNS:
                raise _too_large(f"{name}, line {number}")


def _from_fasta_rows(name: str, rows: Iterator[tuple[int, str, bytes]]) -> Msa:
    first = _, header, letters = next(rows)
    header = header or PurePath(name).name.split(".")[0]
    place = f"{name}, alignment {''.join(header.split(None, 1)[:1])}"
    may_be_a3m = bool(letters.translate(None, _INSERTIONS).strip(b"-"))
    as_given, matched = _EqualRows(), _EqualRows()
    for _, label, letters in chain([first], rows):
        as_given.add(label, letters)
        if may_be_a3m:
            matched.add(label, letters.translate(None, _INSERTIONS))
    # In A3M, lower case is inserted. In aligned FASTA it is only a style, and all rows are equally long as they are.
    is_a3m = may_be_a3m and (not matched.first_uneven or as_given.first_uneven)
    chosen = matched if is_a3m else as_given
    if chosen.first_uneven:
        raise _uneven(place, *chosen.first_uneven)
    return Msa(header, chosen.rows, place)


def _read_hhm(name: str, lines: Lines) -> Iterator[ColumnFrequencies]:
    """Read HHM files.

    A frequency is given as -1000 log2, or as `*` for 0. The eighth number of a transition line is the column's
    diversity.
    """
    header, letters, frequencies, diversity = "", "", array("d"), array("d")
    for number, line in lines:
        words = line.lstrip("\0").split(None, 2 + _HHM_LETTERS) or [""]
        try:
            if words[0] == "//":
                if not frequencies or _HHM_LETTERS * len(diversity) != len(frequencies):
                    raise ValueError
                by_position = np.array(frequencies).reshape(-1, _HHM_LETTERS)
                yield ColumnFrequencies(header, letters, by_position, np.array(diversity))
                header, letters, frequencies, diversity = "", "", array("d"), array("d")
            elif not letters:
                header = " ".join(line.split()[1:]) if words[0] == "NAME" else header
                letters = "".join(words[1:]) if words[0] == "HMM" and len(words) == 1 + _HHM_LETTERS else ""
            elif len(words) >= 2 + _HHM_LETTERS:
                costs = words[2 : 2 + _HHM_LETTERS]
                frequencies.extend([0.0 if cost == "*" else 2 ** (-int(cost) / _HHM_SCALE) for cost in costs])
            elif frequencies:
                diversity.append(0 if words[7] == "*" else int(words[7]) / _HHM_SCALE)
        except (ValueError, IndexError, OverflowError):
            raise InputError(f"{name}, line {number}: is not a valid line of an HHM file") from None
        if max(len(diversity), len(frequencies) // _HHM_LETTERS) > MOST_POSITIONS:
            raise InputError(f"{name}, line {number}: has more positions than the limit of {MOST_POSITIONS:,}")
    if header or letters:
        raise InputError(f"{name}, profile {header[:80]}: the file is truncated: it does not end with //")
