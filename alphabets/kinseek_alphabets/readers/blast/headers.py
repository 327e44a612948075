"""BLAST keeps a record's titles, ids and taxids in ASN.1's binary encoding. They become a header as in NCBI's FASTA.

A value is a tag, a length and its bytes, or else a tag, the byte 0x80, further values, and two zeros. A record is a
set of definition lines. Each has a title (field 0), a list of ids (field 1) and a taxid (field 2).
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Texts
from kinseek_alphabets.readers.fastx import as_utf8
from kinseek_alphabets.readers.taxid_lists import TaxidLists

_OPEN, _INTEGER, _NESTED = 0x80, 0x02, 0x20
_MOST_DEPTH = 24
_LINE_DEPTH, _ID_DEPTH = 2, 5
"""This many values are open within a definition line, and within one of its ids."""
_TITLE, _IDS, _TAXID = range(3)
_LOCAL, _GIBBSQ, _GIBBMT, _GIIM, _PIR, _PATENT, _GENERAL, _GI, _PRF, _PDB = 0, 1, 2, 3, 6, 8, 10, 11, 13, 14
_GI_PREFIX, _PIR_PREFIX, _PRF_PREFIX = (int.from_bytes(text, "little") for text in (b"gi|", b"pir||", b"prf||"))
_PARTS = 4
_SPACE, _TITLE_END, _POINT, _COLON, _UNDERSCORE, _ZERO = b" \x01.:_0"
_ORDINAL_DATABASE = np.frombuffer(b"BL_ORD_ID", np.uint8)
"""Without -parse_seqids, a record gets a number in this database, and its title starts with its true id."""
_DAMAGED = -1


class _Parsed(NamedTuple):
    text: Array
    offsets: Array
    taxids: Array
    taxid_offsets: Array
    tags: Array
    """These are the numbers of the open values."""
    parts: Array
    """This has the places of the parts of the current id, and then of the best so far, or -1."""


def parse_headers(encoded: Texts) -> tuple[Texts, TaxidLists]:
    """Return the headers and the taxids of these records, up to the first that is damaged."""
    size, offsets = len(encoded.data), np.zeros((2, len(encoded) + 1), np.int64)
    scratch = np.zeros(_MOST_DEPTH, np.int64), np.zeros(2 * _PARTS, np.int64)
    parsed = _Parsed(np.empty(4 * size, np.uint8), offsets[0], np.empty(size // 4, np.int64), offsets[1], *scratch)
    count = _parse(encoded.data, encoded.offsets, _ORDINAL_DATABASE, parsed)
    headers = Texts(parsed.text[: offsets[0, count]].copy(), offsets[0, : count + 1])
    return as_utf8(headers), TaxidLists(offsets[1, : count + 1], parsed.taxids[: offsets[1, count]])


def _content(data: Array, at: int) -> tuple[int, int]:
    """Return where the bytes of the plain value at this place start and stop."""
    start, length = at + 2, int(data[at + 1])
    if length > _OPEN:
        start, length = start + length - _OPEN, 0
        for place in range(at + 2, min(start, at + 6, len(data))):
            length = length << 8 | data[place]
    return start, start + length


def _integer(data: Array, at: int) -> int:
    start, stop = _content(data, at)
    value = 0
    for place in range(start, min(stop, start + 7)):
        value = value << 8 | data[place]
    return value


def _write(data: Array, at: int, separator: int, text: Array, filled: int) -> int:
    """Append the value at this place, if there is one, after the separator unless that is 0."""
    if at < 0:
        return filled
    if separator:
        text[filled] = separator
        filled += 1
    if data[at] == _INTEGER:
        value, power = _integer(data, at), 1
        while 10 * power <= value:
            power *= 10
        while power:
            text[filled] = _ZERO + value // power % 10
            filled, power = filled + 1, power // 10
        return filled
    start, stop = _content(data, at)
    for place in range(start, stop):
        text[filled + place - start] = max(data[place], _SPACE) if data[place] != _TITLE_END else _TITLE_END
    return filled + stop - start


def _write_id(data: Array, kind: int, parts: Array, text: Array, filled: int) -> int:
    """Append an id as `blastdbcmd` gives it."""
    if kind == _GENERAL:
        return _write(data, parts[1], _COLON, text, _write(data, parts[0], 0, text, filled))
    if kind == _PATENT:  # Its country, its number, and the sequence's place in it.
        filled = _write(data, parts[2], 0, text, _write(data, parts[1], 0, text, filled))
        return _write(data, parts[0], _UNDERSCORE, text, filled)
    if kind == _PDB:
        filled = _write(data, parts[0], 0, text, filled)
        if parts[3] < 0 <= parts[1] and _integer(data, parts[1]) > _SPACE:  # An old chain is the code of a letter.
            text[filled], text[filled + 1] = _UNDERSCORE, _integer(data, parts[1]) & 127
            return filled + 2
        return _write(data, parts[3], _UNDERSCORE, text, filled)
    if parts[1] < 0:  # It has no accession.
        prefix = _GI_PREFIX if kind == _GI else _PIR_PREFIX if kind == _PIR else _PRF_PREFIX if kind == _PRF else 0
        while prefix:
            text[filled] = prefix & 255
            filled, prefix = filled + 1, prefix >> 8
        return _write(data, parts[0], 0, text, filled)
    return _write(data, parts[3], _POINT, text, _write(data, parts[1], 0, text, filled))


def _merit(data: Array, kind: int, parts: Array, ordinal: Array) -> int:
    """Return how well an id names its record, or 0 if it does not."""
    if kind == _GENERAL and parts[0] >= 0:
        start, stop = _content(data, parts[0])
        same = stop - start == len(ordinal)
        for place in range(len(ordinal) if same else 0):
            same &= data[start + place] == ordinal[place]
        return 0 if same else 3
    return 1 if kind in (_GI, _GIBBSQ, _GIBBMT, _GIIM) else 2 if kind == _LOCAL else 4


def _note_part(at: int, depth: int, tags: Array, parts: Array) -> None:
    """Note the place of a value within an id, by the number of the id's field that it lies in."""
    kind, field = tags[_ID_DEPTH - 1], tags[_ID_DEPTH + 1]
    if kind == _LOCAL or depth <= _ID_DEPTH + 1:
        field = 0
    elif kind == _PATENT and depth > _ID_DEPTH + 3:
        field = 1 + tags[_ID_DEPTH + 3]
    if field < _PARTS:
        parts[field] = at


def _parse_record(data: Array, record: int, ordinal: Array, out: _Parsed) -> int:
    """Append the record's header and taxids. Return 0, or `_DAMAGED`."""
    tags, parts, best_parts = out.tags, out.parts[:_PARTS], out.parts[_PARTS:]
    filled, taxid_count = out.offsets[record], out.taxid_offsets[record]
    at, depth, title, best_kind, best_merit = 0, 0, -1, 0, 0
    while at + 2 <= len(data):
        if data[at] & _NESTED:
            if data[at + 1] != _OPEN or depth == _MOST_DEPTH:
                return _DAMAGED
            tags[depth] = data[at] & 31
            at, depth = at + 2, depth + 1
            for part in range(_PARTS if depth <= _ID_DEPTH else 0):
                parts[part] = -1
        elif data[at]:
            stop = _content(data, at)[1]
            if stop > len(data) or depth <= _LINE_DEPTH:
                return _DAMAGED
            if tags[_LINE_DEPTH] == _TITLE:
                title = at
            elif tags[_LINE_DEPTH] == _IDS and depth >= _ID_DEPTH:
                _note_part(at, depth, tags, parts)
            elif tags[_LINE_DEPTH] == _TAXID and taxid_count < len(out.taxids):
                out.taxids[taxid_count] = _integer(data, at) & 0x7FFFFFFF
                taxid_count += 1
            at = stop
        else:
            if depth == _ID_DEPTH and tags[_LINE_DEPTH] == _IDS:
                merit = _merit(data, tags[depth - 1], parts, ordinal)
                if merit > best_merit:
                    best_kind, best_merit = tags[depth - 1], merit
                    for part in range(_PARTS):
                        best_parts[part] = parts[part]
            elif depth == _LINE_DEPTH:
                if filled > out.offsets[record]:
                    out.text[filled] = _TITLE_END
                    filled += 1
                if best_merit:
                    filled = _write_id(data, best_kind, best_parts, out.text, filled)
                if title >= 0 and data[title + 1]:
                    filled = _write(data, title, _SPACE if best_merit else 0, out.text, filled)
                title, best_merit = -1, 0
            at, depth = at + 2, depth - 1
            if depth <= 0:
                break
    out.offsets[record + 1], out.taxid_offsets[record + 1] = filled, taxid_count
    return 0 if depth == 0 and at == len(data) else _DAMAGED


@kernel
def _parse(data: Array, offsets: Array, ordinal: Array, out: _Parsed) -> int:
    for record in range(len(offsets) - 1):
        if _parse_record(data[offsets[record] : offsets[record + 1]], record, ordinal, out) == _DAMAGED:
            return record
    return len(offsets) - 1
