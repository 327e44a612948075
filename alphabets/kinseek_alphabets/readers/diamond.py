"""This reader takes DIAMOND's databases, with their taxa."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.jit import Array, kernel
from kinseek.plugin import Annotations, Records, Source, Taxa, Texts, dmnd
from kinseek.plugin.dmnd import MARK
from kinseek_alphabets.readers.fastx import as_utf8
from kinseek_alphabets.readers.final_stops import FINAL_STOPS, StopDroppingReader, without_final_stops
from kinseek_alphabets.readers.mmseqs.tables import stretches
from kinseek_alphabets.readers.taxid_lists import TaxidLists, annotations_of

CHUNK_BYTES = 1 << 21
_LETTER_OF_CODE = np.frombuffer(2 * dmnd.LETTERS.ljust(128, b"\0"), np.uint8)
_DAMAGED = -1


class DiamondReader(StopDroppingReader):
    """DIAMOND's .dmnd files, with their taxa. The suffix may be left out."""

    name = "dmnd"
    priority = 12
    options = (FINAL_STOPS,)

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(dmnd.SIGNATURE)

    def files_of(self, path: str) -> Sequence[str]:
        if not path.endswith(dmnd.SUFFIX):
            return () if os.path.lexists(path) else self.files_of(path + dmnd.SUFFIX)
        with contextlib.suppress(OSError, ValueError):
            if Path(path).is_file():
                with Path(path).open("rb") as file:
                    return [path] if self.recognizes(file.read(len(dmnd.SIGNATURE))) else ()
        return ()

    def read(self, source: Source) -> Iterator[Records]:
        if not (files := self.files_of(source.path or "")):
            yield from _records(source, None, self.final_stops)
            return
        with self.open_file(files[0]) as opened:
            yield from _records(opened, _ListReader.of(files[0]), self.final_stops)

    def annotations(self, path: str) -> Annotations:
        (file,) = self.files_of(path)
        if not (lists := _ListReader.of(file)):
            return Annotations()
        return annotations_of([lists.take(lists.header.record_count)], _taxa(file, lists.header, lists.data))


def _records(source: Source, lists: "_ListReader | None", final_stops: bool) -> Iterator[Records]:
    head = source.read(dmnd.HEADER_BYTES)
    header, first = dmnd.parse_header(source.name, head)
    text, unread, done = head[first:], header.positions - len(head), 0
    source.read(min(max(0, first - len(head)), CHUNK_BYTES))
    unread -= max(0, first - len(head))
    while done < header.record_count:
        more = source.read(min(max(CHUNK_BYTES, len(text)), unread)) if unread > 0 else b""
        text, unread = text + more, unread - len(more)
        data = np.frombuffer(text, np.uint8)
        letters, titles = (
            Texts(np.empty(len(data), np.uint8), np.zeros(text.count(MARK) // 2 + 1, np.int64)) for _ in range(2)
        )
        outcome = np.zeros(2, np.int64)
        split_records(data, _LETTER_OF_CODE, (letters.data, letters.offsets), (titles.data, titles.offsets), outcome)
        count, used = outcome.tolist()
        if used == _DAMAGED or done + count > header.record_count or not (count or more):
            raise InputError(f"{source.name}, record {done + count + 1}: is truncated or damaged")
        if count:
            letters, labels = letters.slice(0, count), lists.take(count).labels() if lists else {}
            letters = letters if final_stops else without_final_stops(letters)
            yield Records(as_utf8(titles.slice(0, count)), letters.offsets, {"aa": letters.data}, labels=labels)
        text, done = text[used:], done + count


@kernel
def split_records(
    data: Array, letter_of: Array, letters: tuple[Array, Array], titles: tuple[Array, Array], outcome: Array
) -> None:
    """Copy the letters and titles of the whole records. `outcome` gets their number, and their bytes or `_DAMAGED`."""
    at, count, size = 0, 0, len(data)
    while at < size:
        is_whole, filled = data[at] == MARK, letters[1][count]
        at += 1
        while at < size and data[at] != MARK:
            letters[0][filled] = letter_of[data[at]]
            is_whole &= letter_of[data[at]] != 0
            at, filled = at + 1, filled + 1
        if not is_whole:
            outcome[1] = _DAMAGED
            return
        at, written = at + 1, titles[1][count]
        while at < size and data[at] != 0:
            titles[0][written] = data[at]
            at, written = at + 1, written + 1
        if at < size:
            at, count = at + 1, count + 1
            letters[1][count], titles[1][count] = filled, written
            outcome[0], outcome[1] = count, at


class _ListReader:
    """This goes through the records' lists of taxids."""

    def __init__(self, path: str, header: dmnd.Header, data: Array) -> None:
        self.path, self.header, self.data = path, header, data
        self._rest = data[header.taxid_lists :][: header.taxid_list_bytes]

    @classmethod
    def of(cls, path: str) -> "_ListReader | None":
        data = np.asarray(np.memmap(path, np.uint8, "r"))
        header, _ = dmnd.parse_header(path, data[: dmnd.HEADER_BYTES].tobytes())
        return cls(path, header, data) if header.taxid_lists else None

    def take(self, count: int) -> TaxidLists:
        """Return the lists of the next records."""
        offsets = np.zeros(min(count, len(self._rest)) + 1, np.int64)
        if len(offsets) <= count or decode_lists(self._rest, offsets, np.zeros(0, np.int64)) == _DAMAGED:
            raise InputError(f"{self.path}: its taxids are truncated or damaged")
        taxids = np.empty(offsets[-1], np.int64)
        self._rest = self._rest[decode_lists(self._rest, offsets, taxids) :]
        return TaxidLists(offsets, taxids)


def _number_at(data: Array, at: int) -> tuple[int, int]:
    """Return a number and the place after it, or `_DAMAGED`. Its lowest set bit tells how many bytes it takes."""
    if at >= len(data) or data[at] & 31 == 0:
        return _DAMAGED, at
    size, value = 1, 0
    while not data[at] >> (size - 1) & 1:
        size += 1
    if at + size > len(data):
        return _DAMAGED, at
    for place in range(size):
        value |= int(data[at + place]) << 8 * place
    return value >> size, at + size


@kernel
def decode_lists(data: Array, offsets: Array, taxids: Array) -> int:
    """Fill the offsets, and the taxids if there is room. Return the bytes that were read, or `_DAMAGED`."""
    at = 0
    for record in range(len(offsets) - 1):
        count, at = _number_at(data, at)
        if count == _DAMAGED:
            return _DAMAGED
        offsets[record + 1] = offsets[record] + count
        for place in range(offsets[record], offsets[record + 1]):
            taxid, at = _number_at(data, at)
            if taxid == _DAMAGED:
                return _DAMAGED
            if place < len(taxids):
                taxids[place] = taxid
    return at


def _taxa(path: str, header: dmnd.Header, data: Array) -> Taxa | None:
    """Read the parents, ranks and names, which are listed by taxid. A taxid without a parent is not in use."""
    if not header.nodes:
        return None
    try:
        count = int(data[header.nodes :][:4].view("<u4")[0])
        parents = np.frombuffer(data, "<i4", count, header.nodes + 4).astype(np.int64)
        taxids = np.flatnonzero(parents > 0)
        codes = data[header.nodes + 4 + 4 * count :][taxids] if header.ranks else np.zeros(len(taxids), np.uint8)
        ranks = Texts.of([*header.ranks, "no rank"]).take(codes.astype(np.int64).clip(0, len(header.ranks)))
        text = data[header.names + 4 :] if header.names else data[:0]
        ends = np.append(-1, np.flatnonzero(text == 0))
        named, others = np.split(taxids, [np.searchsorted(taxids, len(ends) - 1)])
        stored = as_utf8(stretches(text, ends[named] + 1, ends[named + 1]))
        names = Texts.join([stored, Texts.of(map(str, others.tolist()))])
    except (ValueError, IndexError) as error:
        raise InputError(f"{path}: its taxonomy is truncated or damaged") from error
    return Taxa(taxids, parents[taxids], ranks, names, taxids[:0], taxids[:0])
