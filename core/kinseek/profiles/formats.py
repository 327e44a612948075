"""Read alignment files: Stockholm, A3M, aligned FASTA, Clustal, PHYLIP, and HH-suite's .hhm."""

import contextlib
import io
import re
import string
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, product
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from kinseek.base.alignment_formats import ALIGNMENT_START, CLUSTAL, HHM, PHYLIP, STOCKHOLM
from kinseek.base.byte_sources import ByteSource
from kinseek.base.errors import InputError
from kinseek.jit import Array

Lines = Iterator[tuple[int, str]]
_ANNOTATION_ROW = re.compile(r">(ss|sa|aa)_(dssp|pred|conf)\b")
_WITHOUT_INSERTIONS = str.maketrans("", "", string.ascii_lowercase + ".")
_FOREIGN = re.compile(r"[^A-Za-z*?.~_-]")
_HHM_SCALE = 1000
_STRICT_NAME = 10
UNKNOWN_FORMAT = "is not Stockholm, A3M, aligned FASTA, Clustal, PHYLIP, HHM or HMMER3"


class Msa(NamedTuple):
    """This is one multiple alignment from a file."""

    header: str
    rows: list[str]
    """These all have the same length."""
    place: str
    """This says where the alignment is, for messages."""


class ColumnFrequencies(NamedTuple):
    """This is an alignment of which only the weighted frequencies are left, as in an HHM file."""

    header: str
    letters: str
    frequencies: Array
    diversity: Array


def looks_like_alignment(head: bytes) -> bool:
    """Return whether a file that starts with these bytes could be in one of these formats."""
    return bool(re.match(ALIGNMENT_START + rb"|(?:\s*+[#;][^\r\n]*+)*+[\s\0]*+>", head))


def read_alignments(source: ByteSource) -> Iterator[Msa | ColumnFrequencies]:
    name, text = source.name, io.TextIOWrapper(io.BufferedReader(source), "utf-8", "surrogateescape")
    lines = ((number, _clean_line(line).strip()) for number, line in enumerate(text, 1) if line.strip())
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


def _clean_line(line: str) -> str:
    """Decode a line as Latin-1 where it is not UTF-8, and remove the invisible characters that pasting leaves."""
    if line.isascii():
        return line.replace("\x1a", "")
    with contextlib.suppress(UnicodeError):
        line = line.encode(errors="surrogateescape").decode("latin-1") if re.search("[\udc80-\udcff]", line) else line
    return line.replace("\u00a0", " ").replace("\ufeff", "").replace("\u200b", "")


def _residues(text: str, name: str, number: int) -> str:
    text = "".join(text.split())
    if foreign := _FOREIGN.search(text):
        raise InputError(f"{name}, line {number}: {foreign[0]!r} is neither a residue nor a gap")
    return text


def _equal_rows(rows: Iterable[tuple[str, str]], place: str) -> list[str]:
    (_, first), *_ = rows = list(rows)
    for label, row in rows:
        if len(row) != len(first):
            raise InputError(f"{place}, row {label}: has {len(row)} columns, but the first row has {len(first)}")
    return [row for _, row in rows]


def _name_by_file(path: str, number: int) -> str:
    return "_".join(PurePath(path).name.split(".")[0].split()) + (f"_{number}" if number > 1 else "")


def _split_before(pattern: str, lines: Lines) -> Iterator[list[tuple[int, str]]]:
    """Yield the lines of each alignment of a file, given the pattern of an alignment's first line."""
    part: list[tuple[int, str]] = []
    for line in lines:
        if part and re.match(pattern, line[1]):
            yield part
            part = []
        part.append(line)
    yield part


def _read_clustal(name: str, lines: Lines) -> Iterator[Msa]:
    for count, ((start, _), *body) in enumerate(_split_before(CLUSTAL, lines), 1):
        # Clustal cuts names short, so rows may share one. They are told apart by their places in a block.
        rows: list[tuple[str, list[str]]] = []
        previous = at = 0
        for number, line in body:
            if not line.strip("*:. \t"):  # These mark the conserved columns.
                continue
            label, *text = line.split()
            is_repeat = bool(rows) and label == rows[0][0] and (number > previous + 1 or label != rows[-1][0])
            at, previous = 0 if not rows or is_repeat else at + 1, number
            if at == len(rows):
                rows.append((label, []))
            if label != rows[at][0]:
                raise InputError(f"{name}, line {number}: has the row {label}, where the first block has {rows[at][0]}")
            rows[at][1].append(_residues("".join(text).rstrip(string.digits), name, number))
        place = f"{name}, alignment at line {start}"
        if not rows:
            raise InputError(f"{place}: has no sequences")
        yield Msa(_name_by_file(name, count), _equal_rows(((row[0], "".join(row[1])) for row in rows), place), place)


def _read_phylip(name: str, lines: Lines) -> Iterator[Msa]:
    """Read PHYLIP, whose files do not say how they are laid out.

    The layout that gives the stated size counts, and of several, the one whose rows agree best.
    """
    for count, ((start, sizes), *body) in enumerate(_split_before(PHYLIP, lines), 1):
        height, width = (int(word[:18]) for word in sizes.split()[:2])
        place, texts = f"{name}, alignment at line {start}", [line for _, line in body]
        readings = [
            rows
            for is_strict, is_interleaved in product((False, True), repeat=2)
            if len(rows := _phylip_rows(texts, height, width, is_strict, is_interleaved)) == height > 0
            and all(len(row) == width and not _FOREIGN.search(row) for row in rows)
        ]
        if not readings:
            raise InputError(f"{place}: does not have the {height} rows of {width} residues or gaps that it states")
        rows = max(readings, key=lambda rows: sum(sum(map(str.__eq__, rows[0], row)) for row in rows[1:20]))
        if "." not in rows[0]:  # A dot then repeats the first row.
            rows = ["".join(a if b == "." else b for a, b in zip(rows[0], row, strict=True)) for row in rows]
        yield Msa(_name_by_file(name, count), rows, place)


def _phylip_rows(lines: list[str], height: int, width: int, is_strict: bool, is_interleaved: bool) -> list[str]:
    """Return the rows by one layout. A name has ten characters if it is strict, and otherwise ends at a space."""
    rows: list[str] = []
    for index, line in enumerate(lines if height else ()):
        if index < height if is_interleaved else not rows or len(rows[-1]) >= width:
            rows.append("".join(line[_STRICT_NAME:].split() if is_strict else line.split()[1:]))
        else:
            rows[index % height if is_interleaved else -1] += "".join(line.split())
    return rows


def _read_stockholm(name: str, lines: Lines) -> Iterator[Msa]:
    rows: dict[str, list[str]] = {}
    features: dict[str, str] = {}
    count = start = 0
    for number, line in lines:
        start = start or number
        if line.startswith("#=GF") and len(words := line.split(None, 2)) == 3:
            features.setdefault(words[1], words[2])
        elif line.startswith("//"):
            count += 1
            labels = [features[tag] for tag in ("ID", "AC") if tag in features] or [_name_by_file(name, count)]
            place = f"{name}, alignment {labels[0]} at line {start}"
            if not rows:
                raise InputError(f"{place}: has no sequences")
            header = " ".join([*labels, features.get("DE", "")]).strip()
            yield Msa(header, _equal_rows(((label, "".join(parts)) for label, parts in rows.items()), place), place)
            rows, features, start = {}, {}, 0
        elif not line.startswith("#"):
            label, *text = line.split(None, 1)
            rows.setdefault(label, []).append(_residues("".join(text), name, number))
    if rows or features:
        raise InputError(f"{name}, line {start}: the file is truncated: this alignment does not end with //")


def _read_fasta(name: str, lines: Lines) -> Iterator[Msa]:
    """Read aligned FASTA or A3M. A NUL byte separates alignments, as in ffindex and ColabFold files."""
    rows: list[tuple[str, list[str]]] = []
    annotation = False
    for number, whole in chain(lines, [(0, "\0")]):
        for index, line in enumerate(whole.split("\0")):
            if index and rows:
                yield _from_rows(name, [(header, "".join(parts)) for header, parts in rows])
                rows = []
            if line.startswith(">"):
                annotation = bool(_ANNOTATION_ROW.match(line))
                rows += [] if annotation else [(line[1:].strip(), [])]
            elif line and not (annotation or line.startswith(("#", ";"))):
                if not rows:
                    raise InputError(f"{name}, line {number}: expected a '>' line")
                rows[-1][1].append(_residues(line, name, number))


def _from_rows(name: str, rows: list[tuple[str, str]]) -> Msa:
    header = rows[0][0] or PurePath(name).name.split(".")[0]
    labelled, place = (
        [("".join(label.split()[:1]), row) for label, row in rows],
        f"{name}, alignment {header.split()[0]}",
    )
    matched = [(label, row.translate(_WITHOUT_INSERTIONS)) for label, row in labelled]
    # In A3M, lower case is inserted. In aligned FASTA it is only a style, and all rows are equally long as they are.
    is_a3m = matched[0][1].strip("-") and (
        len({len(row) for _, row in matched}) == 1 or len({len(row) for _, row in rows}) > 1
    )
    return Msa(header, _equal_rows(matched if is_a3m else labelled, place), place)


def _read_hhm(name: str, lines: Lines) -> Iterator[ColumnFrequencies]:
    """Read HHM files.

    A frequency is given as -1000 log2, or as `*` for 0. The eighth number of a transition line is the column's
    diversity.
    """
    header, letters, frequencies, diversity = "", "", list[list[float]](), list[float]()
    for number, line in lines:
        words = line.lstrip("\0").split() or [""]
        try:
            if words[0] == "//":
                if not frequencies or len(diversity) != len(frequencies):
                    raise ValueError
                yield ColumnFrequencies(header, letters, np.array(frequencies), np.array(diversity))
                header, letters, frequencies, diversity = "", "", [], []
            elif not letters:
                header = " ".join(words[1:]) if words[0] == "NAME" else header
                letters = "".join(words[1:]) if words[0] == "HMM" and len(words) == 21 else ""
            elif len(words) >= 22:
                frequencies.append([0.0 if word == "*" else 2 ** (-int(word) / _HHM_SCALE) for word in words[2:22]])
            elif frequencies:
                diversity.append(0 if words[7] == "*" else int(words[7]) / _HHM_SCALE)
        except (ValueError, IndexError):
            raise InputError(f"{name}, line {number}: is not a valid line of an HHM file") from None
    if header or letters:
        raise InputError(f"{name}, profile {header}: the file is truncated: it does not end with //")
