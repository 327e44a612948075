"""This reader takes tables with a sequence in each row, as spreadsheets and data frames save them."""

import re
import string
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from kinseek import InputError
from kinseek.plugin import NoRecordsError, Option, Reader, Source
from kinseek_alphabets.readers.entry_reader import Entry, EntryReader, Line, decoded, line_pieces, with_line_feeds

_SEPARATORS = "\t,;| "
_SAMPLE_BYTES, _SAMPLE_ROWS, _ROWS_ABOVE_HEADER = 1 << 16, 50, 30
# Titles are compared in lower case, without spaces and signs.
_SEQUENCE_TITLE = (
    r".*(sequences?|sequenz|secuencia)(aa|nt|53|5to3)?|(aa|nt|dna|rna|prot|protein|peptide)?seqs?(aa|nt)?"
    r"|peptide|epitope|translation"
)
_ID_TITLES = (r"(seq|sequence)?_?id|identifier|accession|entry", r".*(id|name|accession|label)|header")
_DESCRIPTION_TITLE = r"description|definition|product|proteinnames?|title"
_SEQUENCE_CELL = r"[A-Za-z*?.:-]+|[A-Z][A-Z\d\s*.-]+|[a-z\s]{20,}|(?i:[acgtun\d\s]+[acgtun])"
_LAST_LINE = "#end\n"
"""This comment is put after a file's lines. A cell ends with it only if its quote is never closed."""
_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "nan", "NaN", "None", "null", "NULL", "\\N"}
_SHORTEST_UNTITLED, _MOST_UNTITLED_COLUMNS = 15, 4
"""Without a title that says so, a column counts as sequences only if most have this length, in so narrow a table."""


class _Layout(NamedTuple):
    separator: str
    first_row: int
    titles: list[str]
    """These are as the file has them. There are none if it has no header."""
    candidates: list[int]
    """These columns could hold the sequences."""


def _plain(title: str) -> str:
    return re.sub(r"[\W_]", "", title.lower())


def _cell(row: Sequence[str], column: int | None) -> str:
    text = row[column].strip() if column is not None and column < len(row) else ""
    return "" if text in _MISSING else text


def _mostly_match(pattern: str, rows: Sequence[Sequence[str]], column: int) -> bool:
    cells = [cell for row in rows if (cell := _cell(row, column))]
    return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in cells) >= max(1, len(cells))


def _unclosed_quote(row: list[str]) -> str:
    return f"a quote is never closed, in the cell that starts {row[-1].removesuffix(_LAST_LINE)[:30]!r}"


def _as_lines(text: bytes) -> list[str]:
    return [decoded(line) for line in with_line_feeds(text).splitlines(keepends=True)]


class CsvReader(EntryReader):
    """CSV or TSV with a column of sequences."""

    name = "csv"
    priority = -2  # It guesses, and so comes last.
    options = (
        Option("sequence_column", str, None, "The title or number of a table's column of sequences."),
        Option("id_column", str, None, "The title or number of its column of ids."),
    )
    sequence_column: str | None
    id_column: str | None

    def with_lower_case(self) -> Reader:
        return self.with_letters(string.ascii_lowercase)

    def recognizes(self, head: bytes) -> bool:
        if re.search(rb"[\x00-\x08]", head) or re.match(rb"\s*(<|# STOCKHOLM|CLUSTAL|\d+ +\d+ *[\r\n])", head):
            return False
        lines = _as_lines(head)
        return bool(self._layout(lines) or self._fault(lines))

    def _fault(self, lines: list[str]) -> str | None:
        """Say why a table has no layout, if its first line has a title for sequences."""
        from kinseek_alphabets.readers.csv_rows import split_rows

        wanted = re.escape(_plain(self.sequence_column or "")) or _SEQUENCE_TITLE
        for separator in _SEPARATORS.strip(" "):
            rows = split_rows(lines, separator)
            titles: list[str] = next(rows, [])
            columns = [at for at, title in enumerate(titles) if re.fullmatch(wanted, _plain(title))]
            for row in rows if columns and len(titles) > 1 else ():
                if len(row) < len(titles) and "\n" in "".join(row[-1:]):
                    return _unclosed_quote(row)
                if odd := re.search(r"[^A-Za-z\s*.-]", cell := _cell(row, columns[0])):
                    return f"line {rows.line_num} has {cell[:30]!r} for a sequence, and {odd[0]!r} is not a residue"
        return None

    def _layout(self, lines: list[str]) -> _Layout | None:
        """Find the separator and the header: by the titles, or else by the look of the cells."""
        from kinseek_alphabets.readers.csv_rows import split_rows

        samples = {
            separator: list(islice(split_rows(lines, separator), _ROWS_ABOVE_HEADER + _SAMPLE_ROWS))
            for separator in _SEPARATORS
        }
        wanted = re.escape(_plain(self.sequence_column or ""))
        titled = [
            _Layout(separator, index + 1, row, columns)
            for separator, rows in samples.items()
            for index, row in enumerate(rows[:_ROWS_ABOVE_HEADER])
            if (columns := _titled_columns(row, rows[index + 1 :], wanted or _SEQUENCE_TITLE, separator))
        ]
        if titled:
            # A title above the header may end in "sequences" too, but has fewer cells.
            return min(titled, key=lambda each: (each.separator == " ", -sum(map(bool, each.titles))))
        return next(filter(None, (self._untitled_layout(*sample) for sample in samples.items())), None)

    def _untitled_layout(self, separator: str, rows: list[list[str]]) -> _Layout | None:
        width, pattern = max(map(len, rows), default=0), rf"[A-Z*:-]{{{_SHORTEST_UNTITLED},}}|[acgtun]{{15,}}"
        columns = [column for column in range(width) if _mostly_match(pattern, rows, column)]
        if (self.sequence_column or "").isdecimal():
            columns, pattern = [int(self.sequence_column or 0) - 1], "[A-Z*-]+|[acgtun]+"
        elif separator == " " or (width > _MOST_UNTITLED_COLUMNS and not self.sequence_column):
            return None
        holds = [bool(columns) and re.fullmatch(pattern, _cell(row, columns[0])) for row in rows]
        if width < 2 or not any(holds):
            return None
        # Of the rows above the first long sequence, those that hold short ones are data too.
        first = next(index for index, found in enumerate(holds) if found)
        while first and re.fullmatch("[A-Z*-]{5,}|[acgtun]{5,}", _cell(rows[first - 1], columns[0])):
            first -= 1
        return _Layout(separator, first, rows[first - 1] if first and len(rows[first - 1]) > 1 else [], columns)

    def entries(self, source: Source) -> Iterator[Entry]:
        from kinseek_alphabets.readers.csv_rows import numbered_rows

        lines = line_pieces(source)
        head, size = list[Line](), 0
        while size < _SAMPLE_BYTES and (line := next(lines, None)):
            head.append(line)
            size += len(line[1])
        sample = b"".join(text for _, text in head)[: 2 * _SAMPLE_BYTES]
        if not (layout := self._layout(_as_lines(sample))):
            fault = self._fault(_as_lines(sample)) or "has no column of sequences; name it with --sequence-column"
            raise NoRecordsError(f"{source.name}: {fault}")
        lines = chain(head, lines, [(0, _LAST_LINE.encode())])
        rows = numbered_rows(source, lines, layout.separator, layout.candidates[0])
        columns, joins_words = None, False
        for number, row in islice(rows, layout.first_row, None):
            if not _is_data(row, layout):
                continue
            if columns is None:
                columns = self._columns(source.name, layout, row)
                joins_words = bool(layout.titles) and _plain(_cell(layout.titles, columns[1])) != "header"
            sequences, ids, descriptions = columns
            if row[-1].endswith(_LAST_LINE) or (sequences >= len(row) and "\n" in row[-1]):
                raise InputError(f"{source.name}: {_unclosed_quote(row)}")
            name = _cell(row, ids).removeprefix(">") or (row[ids].strip() if ids is not None and ids < len(row) else "")
            if joins_words:
                name = "_".join(name.split())
            header = f"{name} {_cell(row, descriptions)}" if name else ""
            yield Entry(f"line {number}", header, _cell(row, sequences).encode())

    def _columns(self, name: str, layout: _Layout, first_row: list[str]) -> tuple[int, int | None, int | None]:
        """Return the columns of the sequences, the ids and the descriptions."""
        titles, listed = list(map(_plain, layout.titles)), ", ".join(filter(None, layout.titles))[:200]
        sequences, *others = layout.candidates
        wanted = self.sequence_column or ""
        if wanted and not wanted.isdecimal() and _plain(wanted) not in titles:
            raise InputError(f"{name}: has no column {wanted!r} for --sequence-column, only: {listed}")
        if others:
            names = " and ".join(_cell(layout.titles, column) or str(column + 1) for column in layout.candidates)
            raise NoRecordsError(f"{name}: has sequences in the columns {names}; choose one with --sequence-column")

        def titled(pattern: str) -> int | None:
            return next(
                (at for at, title in enumerate(titles) if at != sequences and re.fullmatch(pattern, title)), None
            )

        if self.id_column:
            ids = int(self.id_column) - 1 if self.id_column.isdecimal() else titled(re.escape(_plain(self.id_column)))
            if ids is None or not 0 <= ids < len(first_row):
                raise InputError(f"{name}: has no column {self.id_column!r} for --id-column, only: {listed}")
        else:
            filled = (at for at, cell in enumerate(first_row) if at != sequences and cell.strip())
            choices = (*map(titled, (*_ID_TITLES, ".+")), next(filled, None))
            ids = next((choice for choice in choices if choice is not None), None)
        descriptions = titled(_DESCRIPTION_TITLE)
        return sequences, ids, None if descriptions == ids else descriptions


def _titled_columns(titles: list[str], below: list[list[str]], pattern: str, separator: str) -> list[int]:
    """Return the columns whose title matches, and whose cells are letters."""
    below = [row for row in below if any(row)]
    if separator == " " and any(len(row) != len(titles) for row in below[:-1]):
        return []
    columns = [
        column
        for column, title in enumerate(titles)
        if re.fullmatch(pattern, _plain(title)) and _mostly_match(_SEQUENCE_CELL, below, column)
    ]
    return [column for column in columns if _plain(titles[column]) in ("sequence", "seq")] or columns


def _is_data(row: list[str], layout: _Layout) -> bool:
    """Return False for a blank row, a comment, and the header where files were joined."""
    filled = [cell for cell in row if cell.strip()]
    return bool(filled) and row != layout.titles and not (len(filled) == 1 and filled[0].startswith("#"))
