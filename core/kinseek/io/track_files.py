"""These classes read records whose tracks come ready-made: each in a FASTA file, or as strings in memory."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, tee
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError
from kinseek.base.output_files import PathName
from kinseek.config.choosing import known_tracks, readers_for_field
from kinseek.config.settings import SearchSettings
from kinseek.io.formats import SourceBatch, read_batches, read_pairs, reader_for, shown
from kinseek.plugin import Reader

TrackInput: TypeAlias = PathName | Mapping[str, str] | Iterable[tuple[str, str]]
"""This is a FASTA file, a dict from ids to strings, or pairs of an id and a string."""


def has_strings_by_track(item: object) -> bool:
    """Return whether this is a pair of an id and a dict, which then should have a string for each track's name."""
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], Mapping)


class _Strings(NamedTuple):
    """These are the strings of one track."""

    name: str
    """Messages use this: the file's path, or a description."""
    pairs: Iterable[tuple[str, str]] | None

    @classmethod
    def of(cls, track: str, given: TrackInput) -> "_Strings":
        if isinstance(given, (str, os.PathLike)):
            return cls(os.fspath(given), None)
        return cls(f"the {track} strings", given.items() if isinstance(given, Mapping) else given)

    def read(self, readers: Sequence[Reader]) -> Iterator[SourceBatch]:
        if self.pairs is not None:
            yield from read_pairs(self.name, self.pairs, readers)
            return
        source = open_source(self.name)
        for batch in read_batches(source, reader_for(source, readers)):
            if len(batch.records.fields) != 1:
                raise InputError(f"{self.name}: a track's file must hold plain strings, as FASTA does")
            yield batch


class TrackFiles:
    """The first track gives the order and the headers. The others are matched to it by id."""

    def __init__(self, tracks: Mapping[str, TrackInput], settings: SearchSettings) -> None:
        self._settings, self.names = settings, list(tracks)
        self._tracks = [_Strings.of(name, given) for name, given in tracks.items()]
        self.paths = [track.name for track in self._tracks if track.pairs is None]

    @classmethod
    def of_records(cls, name: str, items: Iterator[Any], settings: SearchSettings) -> "TrackFiles":
        """Take pairs of an id and a dict of strings by track name. `name` is for messages."""
        first = next(items)
        if not (names := list(first[1])):
            raise InputError(f"{name}, record {first[0]}: has no tracks")
        known = sorted({track.name for track in known_tracks(settings)})
        if unknown := [track for track in names if track not in known]:
            raise InputError(f"{name}, record {first[0]}: {unknown[0]!r} is none of the tracks {', '.join(known)}")

        def strings_of(track: str, records: Iterator[Any]) -> Iterator[tuple[str, str]]:
            for item in records:
                if not (has_strings_by_track(item) and item[1].keys() == set(names)):
                    raise InputError(f"{name}: expected an id with the tracks {', '.join(names)}, got {shown(item)}")
                yield item[0], item[1][track]

        copies = tee(chain([first], items), len(names))
        return cls(dict(zip(names, map(strings_of, names, copies), strict=True)), settings)

    def read(self, readers: Sequence[Reader]) -> Iterator[SourceBatch]:
        leading, *rest = self._tracks
        first_readers, *other_readers = (readers_for_field(readers, name, self._settings) for name in self.names)
        first, others = leading.name, list(map(_StringsById, rest, other_readers))
        for batch in leading.read(first_readers):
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
                raise InputError(f"{other.name}, record {extra}: is missing from {first}")


class _StringsById:
    """This looks strings up by id. It reads only as far as it must, so files in the same order take no memory."""

    def __init__(self, strings: _Strings, readers: Sequence[Reader]) -> None:
        self.name = strings.name
        self._waiting: dict[str, list[bytes]] = {}
        self._entries = (
            entry
            for _, records, *_ in strings.read(readers)
            for entry in zip(records.headers.first_words(), records.letters().raw(), strict=True)
        )

    def pop(self, name: str, length: int, first_path: str) -> bytes:
        while name not in self._waiting:
            if (entry := next(self._entries, None)) is None:
                raise InputError(f"{first_path}, record {name}: is missing from {self.name}")
            self._waiting.setdefault(entry[0], []).append(entry[1])
        letters = self._waiting[name].pop(0)
        if not self._waiting[name]:
            del self._waiting[name]
        if len(letters) != length:
            raise InputError(f"{self.name}, record {name}: has {len(letters)} letters, but {length} in {first_path}")
        return letters

    def leftover(self) -> str | None:
        return next(iter(self._waiting), None) or next((name for name, _ in self._entries), None)
