"""These classes read records whose tracks come ready-made, in one FASTA file each."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError
from kinseek.base.output_files import PathName
from kinseek.config.choosing import readers_for_field
from kinseek.config.settings import SearchSettings
from kinseek.io.formats import SourceBatch, read_batches, reader_for
from kinseek.plugin import Reader


class TrackFiles:
    """The first file gives the order and the headers. The others are matched to it by id."""

    def __init__(self, paths: Mapping[str, PathName], settings: SearchSettings) -> None:
        self._settings = settings
        self.names, self.paths = list(paths), [os.fspath(path) for path in paths.values()]

    def read(self, readers: Sequence[Reader]) -> Iterator[SourceBatch]:
        first, *rest = self.paths
        first_readers, *other_readers = (readers_for_field(readers, name, self._settings) for name in self.names)
        others = list(map(_StringsById, rest, other_readers))
        for batch in _strings_in(first, first_readers):
            records = batch.records
            wanted = list(zip(records.headers.first_words(), np.diff(records.offsets).tolist(), strict=True))
            strings = [
                np.frombuffer(b"".join(other.pop(*entry, first) for entry in wanted), np.uint8) for other in others
            ]
            fields = dict(zip(self.names, [*records.fields.values(), *strings], strict=True))
            names = [file.rpartition("/")[2] for file in batch.new_files]
            yield SourceBatch(batch.source, replace(records, fields=dict(sorted(fields.items()))), names)
        for other in others:
            if (extra := other.leftover()) is not None:
                raise InputError(f"{other.path}, record {extra}: is missing from {first}")


def _strings_in(path: str, readers: Sequence[Reader]) -> Iterator[SourceBatch]:
    source = open_source(path)
    for batch in read_batches(source, reader_for(source, readers)):
        if len(batch.records.fields) != 1:
            raise InputError(f"{path}: a track's file must hold plain strings, as FASTA does")
        yield batch


class _StringsById:
    """This looks strings up by id. It reads only as far as it must, so files in the same order take no memory."""

    def __init__(self, path: str, readers: Sequence[Reader]) -> None:
        self.path = path
        self._waiting: dict[str, list[bytes]] = {}
        self._entries = (
            entry
            for _, records, *_ in _strings_in(path, readers)
            for entry in zip(records.headers.first_words(), records.letters().raw(), strict=True)
        )

    def pop(self, name: str, length: int, first_path: str) -> bytes:
        while name not in self._waiting:
            if (entry := next(self._entries, None)) is None:
                raise InputError(f"{first_path}, record {name}: is missing from {self.path}")
            self._waiting.setdefault(entry[0], []).append(entry[1])
        letters = self._waiting[name].pop(0)
        if not self._waiting[name]:
            del self._waiting[name]
        if len(letters) != length:
            raise InputError(f"{self.path}, record {name}: has {len(letters)} letters, but {length} in {first_path}")
        return letters

    def leftover(self) -> str | None:
        return next(iter(self._waiting), None) or next((name for name, _ in self._entries), None)
