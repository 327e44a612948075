"""A volume of a BLAST database is three files: an index, the headers, and the residues."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.jit import Array, kernel
from kinseek.plugin import Records, Texts, offsets_of, split_by_size
from kinseek_alphabets.readers.blast.headers import parse_headers
from kinseek_alphabets.readers.final_stops import without_final_stops
from kinseek_alphabets.readers.mmseqs.tables import stretches
from kinseek_alphabets.readers.taxid_lists import TaxidLists

PROTEIN = "p"
BATCH_BYTES = 1 << 20
_AMINO_ACIDS = np.frombuffer(b"XABCDEFGHIKLMNPQRSTVWXYZU*OJ".ljust(256, b"X"), np.uint8)
_BASES_OF_BYTE = np.frombuffer(b"ACGT", np.uint8)[np.arange(256)[:, None] >> np.array([6, 4, 2, 0]) & 3]
_AMBIGUOUS_BASES = np.frombuffer(b"NACMGRSVTWYHKDBN", np.uint8)
_VERSIONS = (4, 5)


def _mapped(path: str) -> Array:
    try:
        return np.asarray(np.memmap(path, np.uint8, "r")) if Path(path).stat().st_size else np.zeros(0, np.uint8)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


class Volume:
    def __init__(self, stem: str, kind: str) -> None:
        self._names, self._is_protein = {part: f"{stem}.{kind}{part}" for part in ("in", "hr", "sq")}, kind == PROTEIN
        index = _mapped(self._names["in"])
        try:
            (version,) = struct.unpack_from(">I", index.data)
            if version not in _VERSIONS:
                raise InputError(f"{self._names['in']}: has version {version} of BLAST's format; 4 and 5 are read")
            # After the type come a title and a date. Version 5 also has the volume's number, and one more text.
            at = 8 if version == 4 else 12
            for _ in range(2 if version == 4 else 3):
                at += 4 + struct.unpack_from(">I", index.data, at)[0]
            (count,), tables = struct.unpack_from(">I", index.data, at), 2 if self._is_protein else 3
            self._places = np.frombuffer(index, ">u4", tables * (count + 1), at + 16).reshape(tables, -1)
        except (struct.error, ValueError) as error:
            raise self._damaged("in") from error

    def __len__(self) -> int:
        return self._places.shape[1] - 1

    def _damaged(self, part: str, record: int | None = None) -> InputError:
        return InputError(
            f"{self._names[part]}{'' if record is None else f', record {record + 1}'}: is truncated or damaged"
        )

    def _whole(self, part: str, places: Array) -> Texts:
        """Return what a file has for each record."""
        data, places = _mapped(self._names[part]), places.astype(np.int64)
        if (np.diff(places) <= 0).any():
            raise self._damaged("in")
        if places[-1] > len(data):
            raise self._damaged(part)
        return Texts(data, places)

    def _headers(self, chosen: Array | None) -> Iterator[tuple[Array, Texts, TaxidLists]]:
        """Yield batches of the records' numbers, with their headers and taxids."""
        encoded = self._whole("hr", self._places[0])
        records = np.arange(len(self)) if chosen is None else np.flatnonzero(chosen)
        sizes = np.diff(self._places[:2].astype(np.int64)).sum(axis=0)[records]
        for batch in split_by_size(records, sizes, BATCH_BYTES) if len(records) else ():
            headers, lists = parse_headers(encoded.take(batch))
            if len(headers) < len(batch):
                raise self._damaged("hr", batch[len(headers)])
            yield batch, headers, lists

    def taxids(self, chosen: Array | None) -> Iterator[TaxidLists]:
        return (lists for *_, lists in self._headers(chosen))

    def records(self, chosen: Array | None, final_stops: bool) -> Iterator[Records]:
        stored = self._whole("sq", self._places[1])
        for batch, headers, lists in self._headers(chosen):
            if self._is_protein:  # A zero ends each.
                codes = stretches(stored.data, stored.offsets[batch], stored.offsets[batch + 1] - 1)
                letters = Texts(_AMINO_ACIDS[codes.data], codes.offsets)
                letters = letters if final_stops else without_final_stops(letters)
                offsets, fields = letters.offsets, {"aa": letters.data}
            else:
                bases = self._bases(stored, batch)
                offsets, fields = bases.offsets, {"nt": bases.data}
            yield Records(headers, offsets, fields, labels=lists.labels())

    def _bases(self, stored: Texts, batch: Array) -> Texts:
        """Unpack four bases from each byte. The lowest bits of the last tell how many it has. Ambiguities follow."""
        starts, middles, stops = (
            stored.offsets[batch],
            self._places[2][batch].astype(np.int64),
            stored.offsets[batch + 1],
        )
        if ((middles <= starts) | (middles > stops) | ((stops - middles) % 4 > 0)).any():
            raise self._damaged("in")
        packed, runs = stretches(stored.data, starts, middles), stretches(stored.data, middles, stops)
        lengths = 4 * (middles - starts - 1) + (stored.data[middles - 1] & 3)
        firsts = 4 * packed.offsets[:-1]
        letters = stretches(_BASES_OF_BYTE[packed.data].ravel(), firsts, firsts + lengths).data
        words, offsets = runs.data.view(">u4").astype(np.int64), offsets_of(lengths)
        if (done := restore_ambiguities(words, runs.offsets // 4, _AMBIGUOUS_BASES, letters, offsets)) < len(batch):
            raise self._damaged("sq", batch[done])
        return Texts(letters, offsets)


@kernel
def restore_ambiguities(words: Array, word_offsets: Array, letter_of: Array, letters: Array, offsets: Array) -> int:
    """Write each record's runs of ambiguous bases, and return how many records were whole.

    The first word counts the others. Its highest bit tells that a run takes two words, for long runs and records.
    """
    for record in range(len(offsets) - 1):
        own = words[word_offsets[record] : word_offsets[record + 1]]
        step = 1 + (own[0] >> 31) if len(own) else 1
        for at in range(1, len(own) - step + 1, step):
            if step == 1:
                length, start = (own[at] >> 24 & 0xF) + 1, own[at] & 0xFFFFFF
            else:
                length, start = (own[at] >> 16 & 0xFFF) + 1, (own[at] & 0xFFFF) << 32 | own[at + 1]
            if offsets[record] + start + length > offsets[record + 1]:
                return record
            for place in range(offsets[record] + start, offsets[record] + start + length):
                letters[place] = letter_of[own[at] >> 28]
    return len(offsets) - 1
