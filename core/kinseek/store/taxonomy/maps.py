"""Read files that map ids to taxids, in any of the usual layouts."""

import re
from collections.abc import Iterator

import numpy as np

from kinseek.base.byte_sources import ByteSource
from kinseek.base.errors import InputError
from kinseek.io.rows import Layout, is_number, layout_of, read_rows
from kinseek.io.spans import Spans
from kinseek.jit import Array

_TAXID_TITLE = re.compile(r"(ncbi|s)?tax(on|onomy|onomic)?(ids?|identifier)|organismid")
_ID_TITLE = re.compile(
    r"(s?seq|sequence|protein|gene|contig|record|target|subject)?(id|name|accession(version)?)|acc|entry"
)
_SELECTED_COLUMNS, _SELECTED_TAXID = 22, 12


def _is_header(titles: list[str]) -> bool:
    return len(titles) > 1 and any(map(_TAXID_TITLE.fullmatch, titles)) and not any(map(is_number, titles))


def _columns(name: str, layout: Layout) -> tuple[list[int], int, bool]:
    """Return the columns of the ids and the column of the taxids; and whether this is UniProt's idmapping.dat, in
    which only some lines give taxids."""
    if titles := layout.titles:
        column = next(index for index, title in enumerate(titles) if _TAXID_TITLE.fullmatch(title))
        others = [index for index in range(len(titles)) if index != column]
        named = [index for index in others if _ID_TITLE.fullmatch(titles[index])]
        return named[::-1] or [next((index for index in others if titles[index]), others[0])], column, False
    rows = layout.sample
    if not rows or len(fields := max(rows, key=len)) < 2:
        raise InputError(f"{name}: must have lines of an id and a taxid")
    numeric = [any(is_number(row[index]) for row in rows if index < len(row)) for index in range(len(fields))]
    if len(fields) == _SELECTED_COLUMNS:
        return [0], _SELECTED_TAXID, False
    if numeric[0] and not numeric[1]:
        return [1], 0, False
    if any(fields[2:]) and not numeric[1]:
        long_layout = not (is_number(fields[2]) and fields[1].startswith(fields[0]))
        return [0] if long_layout else [0, 1], 2, long_layout
    return [0], 1, False


def map_entries(source: ByteSource) -> Iterator[tuple[list[Spans], Array]]:
    """Yield blocks of ids, in one or more spellings, with their taxids. Lines without a taxid are left out."""
    layout = layout_of(source, _is_header)
    spellings, column, long_layout = _columns(source.name, layout)
    # A header may have any names if its taxids are where they would be without it.
    unknown_header = not (layout.titles or long_layout or is_number("".join(layout.sample[0][column : column + 1])))
    for rows in read_rows(source, layout.separator, max(column, *spellings) + 1, first_line=layout.first_line):
        if long_layout:
            rows = rows.take(rows.column(1).equal_to("NCBI_TaxID"))
        if unknown_header:
            rows, unknown_header = rows.take(np.arange(1, len(rows))), False
        taxids = rows.optional_integers(column, "a taxid")
        if not taxids.all():
            rows, taxids = rows.take(taxids > 0), taxids[taxids > 0]
        yield [rows.column(index) for index in spellings], taxids
