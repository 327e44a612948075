"""A header has one title, or in NCBI's nr one for each entry with the same sequence. A title starts with an id."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinseek.base.accessions import ACCESSION_PLACES, CONSENSUS_PREFIX
from kinseek.io.spans import Spans
from kinseek.jit import Array, kernel
from kinseek.plugin import Texts

BATCH_RECORDS = 1 << 16
SPELLINGS = 3
_CONTROL_A, _SPACE, _TAB, _GREATER, _BAR, _DOT, _UNDERSCORE, _ZERO, _NINE, _A, _Z = b"\x01 \t>|._09az"
_EQUALS, _BRACKET = b"=["
_LOWER_CASE = 0x20
_LARGEST_TAXID, _MOST_DIGITS = (1 << 63) - 1, 19


class Titles(NamedTuple):
    """These are the titles of a batch of records, in order."""

    first_record: int
    record_count: int
    records: Array
    """This has each title's record, counted from `first_record`. Every record has a title."""
    texts: Spans


def titles_of(headers: Texts) -> Iterator[Titles]:
    """Split the headers at Ctrl-A, as NCBI's FASTA files join titles, and at " >", as blastdbcmd does."""
    for first in range(0, len(headers), BATCH_RECORDS):
        offsets = headers.offsets[first : first + BATCH_RECORDS + 1]
        spans = Spans.of(Texts(headers.data, offsets))
        found = np.empty((3, len(spans.starts)), np.int64)
        if (count := _split(spans, *found)) > len(spans.starts):
            found = np.empty((3, count), np.int64)
            _split(spans, *found)
        records, starts, stops = found
        yield Titles(first, len(spans.starts), records, Spans(headers.data, starts, stops))


def _is_blank(byte: int) -> bool:
    return byte in (_SPACE, _TAB)


def _is_letter(byte: int) -> bool:
    return _A <= byte | _LOWER_CASE <= _Z


def _has_letter_in_first_word(data: Array, at: int, stop: int) -> bool:
    while at < stop and data[at] > _SPACE:
        if _is_letter(data[at]):
            return True
        at += 1
    return False


def _ends_title(data: Array, at: int, stop: int) -> bool:
    """Return whether a separator ends at this byte, which is not a header's first. One as in "over >90%" is none."""
    if data[at] == _GREATER:
        return data[at - 1] == _SPACE and _has_letter_in_first_word(data, at + 1, stop)
    return data[at] == _CONTROL_A


@kernel
def _split(headers: Spans, records: Array, starts: Array, stops: Array) -> int:
    """Write as many titles as there is room for, and return the number of all."""
    count = 0
    for record in range(len(headers.starts)):
        start, stop = headers.starts[record], headers.stops[record]
        for at in range(min(start + 1, stop), stop + 1):
            if at == stop or _ends_title(headers.data, at, stop):
                if count < len(records):
                    records[count], starts[count], stops[count] = record, start, at
                count, start = count + 1, at + 1
    return count


class _Prefixes(NamedTuple):
    """These are the starts of ids that `accession` knows, and UniRef's, as a kernel takes them."""

    consensus: Array
    uniref: Array
    databases: Spans
    places: Array


def spellings_of(titles: Spans) -> Spans:
    """Return three spellings of each title's id, best first: the id, its accession, and that without its version.

    One is empty if there is no such spelling, or if it is the same as the one before.
    """
    prefixes = _Prefixes(
        np.frombuffer(CONSENSUS_PREFIX.encode(), np.uint8),
        np.frombuffer(b"UniRef", np.uint8),
        Spans.of(Texts.of(ACCESSION_PLACES)),
        np.array(list(ACCESSION_PLACES.values())),
    )
    starts, stops = np.zeros((2, SPELLINGS * len(titles.starts)), np.int64)
    _spell(titles, prefixes, starts, stops)
    return Spans(titles.data, starts, stops)


def _starts_with(data: Array, start: int, stop: int, prefix: Array) -> bool:
    same = 0
    while same < min(len(prefix), stop - start) and data[start + same] == prefix[same]:
        same += 1
    return same == len(prefix)


def _find(data: Array, at: int, stop: int, byte: int) -> int:
    """Return the place of the next such byte, or `stop`."""
    while at < stop and data[at] != byte:
        at += 1
    return min(at, stop)


def _accession(data: Array, start: int, stop: int, prefixes: _Prefixes) -> tuple[int, int]:
    if _starts_with(data, start, stop, prefixes.uniref):
        return min(_find(data, start, stop, _UNDERSCORE) + 1, stop), stop
    if _starts_with(data, start, stop - 1, prefixes.consensus):
        start += len(prefixes.consensus)
    bar, names = _find(data, start, stop, _BAR), prefixes.databases
    for kind in range(len(prefixes.places) if bar < stop else 0):
        name = names.data[names.starts[kind] : names.stops[kind]]
        if len(name) == bar - start and _starts_with(data, start, bar, name):
            part = start
            for _ in range(prefixes.places[kind]):
                part = _find(data, part, stop, _BAR) + 1
            if part < stop and data[part] != _BAR:
                return part, _find(data, part, stop, _BAR)
    return start, stop


def _version_dot(data: Array, start: int, stop: int) -> int:
    """Return the place of the dot before a version, or `start`."""
    at = stop - 1
    while at > start and _ZERO <= data[at] <= _NINE:
        at -= 1
    return at if start < at < stop - 1 and data[at] == _DOT else start


@kernel
def _spell(titles: Spans, prefixes: _Prefixes, starts: Array, stops: Array) -> None:
    data = titles.data
    for title in range(len(titles.starts)):
        at, start, limit = SPELLINGS * title, titles.starts[title], titles.stops[title]
        while start < limit and _is_blank(data[start]):
            start += 1
        stop = start
        while stop < limit and not _is_blank(data[stop]):
            stop += 1
        starts[at], stops[at] = start, stop
        first, last = _accession(data, start, stop, prefixes)
        if last - first < stop - start:
            starts[at + 1], stops[at + 1] = first, last
        starts[at + 2], stops[at + 2] = first, _version_dot(data, first, last)


def taxids_in(titles: Spans, chosen: Array) -> Array:
    """Return the number behind the first OX= or TaxID= in each of the chosen titles, or 0."""
    taxids = np.zeros(len(chosen), np.int64)
    _read_taxids(titles, chosen, Spans.of(Texts.of(["OX", "TaxID"])), taxids)
    return taxids


def _follows_key(data: Array, start: int, at: int, keys: Spans) -> bool:
    """Return whether one of the keys ends before this byte, and follows a blank or a bracket."""
    for index in range(len(keys.starts)):
        key = keys.data[keys.starts[index] : keys.stops[index]]
        before = at - len(key) - 1
        if before >= start and _starts_with(data, before + 1, at, key):
            return _is_blank(data[before]) or data[before] == _BRACKET
    return False


def _number(data: Array, start: int, stop: int) -> int:
    """Return the number that is the whole word at `start`, or -1. One that int64 cannot hold gives the largest."""
    at, value = start, 0
    while at < stop and _ZERO <= data[at] <= _NINE:
        digit = data[at] - _ZERO
        value = value * 10 + digit if value <= (_LARGEST_TAXID - digit) // 10 else _LARGEST_TAXID
        at += 1
    goes_on = at < stop and (_is_letter(data[at]) or data[at] == _UNDERSCORE)
    return value if 0 < at - start <= _MOST_DIGITS and not goes_on else -1


@kernel
def _read_taxids(titles: Spans, chosen: Array, keys: Spans, taxids: Array) -> None:
    data = titles.data
    for index in range(len(chosen)):
        start, stop = titles.starts[chosen[index]], titles.stops[chosen[index]]
        for at in range(start, stop):
            if data[at] == _EQUALS and _follows_key(data, start, at, keys):
                value = _number(data, at + 1, stop)
                if value >= 0:
                    taxids[index] = value
                    break
