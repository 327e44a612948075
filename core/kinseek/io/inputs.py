"""One side of a search, as a checked stream of records of one type."""

import os
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from kinseek.errors import InputError, OptionError
from kinseek.io.atomic import PathName
from kinseek.io.files import FileReading
from kinseek.io.formats import Piece, installed_tracks, is_database, readers_for_field
from kinseek.io.ids import IdTally
from kinseek.io.letters import sequence_field
from kinseek.io.objects import is_single_object, read_objects
from kinseek.io.sources import LONGEST_RECORD
from kinseek.io.track_files import TrackFiles
from kinseek.plugin import Reader, Records, Texts, Workers
from kinseek.profiles.profile import Profile
from kinseek.report import Report, counted

if TYPE_CHECKING:
    from kinseek.store.database import Database

UNDECIDED, COORDINATES = "sequence", "ca"

Given: TypeAlias = "PathName | Database | Profile | Mapping[str, str] | Iterable[Any]"
"""Or one record or structure of another library. An iterable holds paths and databases,
or profiles, or records and structures of other libraries, or (id, sequence) pairs."""

FIELD_OF_TYPE = {"protein": "aa", "dna": "nt", "structure": COORDINATES}
_SAMPLE_RESIDUES = 1 << 20
_RESIDUES_TO_OVERRULE = 1000


def describe_fields(fields: Collection[str]) -> str:
    names = {"aa": "protein", "nt": "DNA", COORDINATES: "structure"}
    fields = [COORDINATES] if COORDINATES in fields else fields
    plain = [field for field in fields if not field.startswith("scores.")]
    return " + ".join(names.get(field, field) for field in plain) + " profile" * (len(plain) < len(fields))


def _profile_pieces(name: str, profiles: Iterator[Any]) -> Iterator[Piece]:
    new_files = [name]
    while batch := list(islice(profiles, 256)):
        if len({tuple(item._records.fields) if isinstance(item, Profile) else None for item in batch}) > 1:
            raise InputError(f"{name}: must all be profiles, of one alphabet")
        records = Records.join([profile._records for profile in batch])
        yield Piece(name, replace(records, sets=np.full(len(records), len(new_files) - 1, np.int32)), new_files)
        new_files = []


def _declared_field(record_type: str, flag: str) -> str | None:
    """The field that plain sequences of this type go to."""
    if record_type in ("auto", "structure"):
        return None
    tracks = {track.name for track in installed_tracks()}
    if record_type not in {*FIELD_OF_TYPE, *tracks}:
        raise OptionError(
            f"{flag} is {record_type!r}, but must be one of auto, {', '.join([*FIELD_OF_TYPE, *sorted(tracks)])}"
        )
    return FIELD_OF_TYPE.get(record_type, record_type)


def check_declared_type(name: str, fields: Sequence[str], role: str, record_type: str) -> None:
    if record_type != "auto" and FIELD_OF_TYPE.get(record_type, record_type) not in fields:
        raise OptionError(f"{name}: holds {describe_fields(fields)}, but --{role}-type is {record_type}")


class Upload(NamedTuple):
    """A file's content. Its name is only a label."""

    name: str
    content: bytes


class Input:
    """Reads ahead just far enough to know what the records are. Iterate over `batches` once."""

    def __init__(
        self,
        given: Any,
        role: str,
        record_type: str,
        readers: Sequence[Reader],
        report: Report,
        workers: Workers,
        longest_protein: int = LONGEST_RECORD,
    ) -> None:
        self.role, self.report = role, report
        self.paths: list[str] = []
        self.set_names: list[str] = []
        self.annotated: list[str] = []
        """The databases among the inputs that have more than records."""
        self._type_flag = f"--{role}-type"
        self._declared = record_type != "auto"
        readers = readers_for_field(readers, record_type) if self._declared else readers
        self._files = partial(FileReading, readers, report, workers, longest_protein)
        self._pieces = self._read(given, readers)
        self._ahead: deque[Piece] = deque()
        self.residues_up_to(_SAMPLE_RESIDUES)
        self.name = ", ".join(self.paths[:2]) + (", ..." if len(self.paths) > 2 else "") or f"the {role} sequences"
        if not any(piece.records.residue_count for piece in self._ahead):
            raise InputError(f"{self.name}: no sequences or structures found")
        self._field = _declared_field(record_type, self._type_flag) or _sequence_field(
            [piece.records for piece in self._ahead]
        )
        self.fields = self._fields_ahead()
        check_declared_type(self.name, self.fields, role, record_type)

    def _fields_ahead(self) -> tuple[str, ...]:
        return max((tuple(self._typed(piece.records).fields) for piece in self._ahead), key=len)

    def reconsider(self, other_fields: Collection[str]) -> None:
        """Take records that may be either peptides or degenerate primers for DNA, if the search's other side is."""
        if "nt" in other_fields and not self._declared:
            self._field = _sequence_field([piece.records for piece in self._ahead], beside_dna=True)
            self.fields = self._fields_ahead()

    def _read(self, given: Any, readers: Sequence[Reader]) -> Iterator[Piece]:
        from kinseek.store import collection
        from kinseek.store.database import Database

        if isinstance(given, collection.Collection):
            yield from given.pieces(f"the {self.role} sequences")
            return
        if isinstance(given, Records):
            yield Piece(f"the {self.role} sequences", replace(given, sets=np.zeros(len(given), np.int32)), [""])
            return
        if isinstance(given, Upload):
            self.paths.append(given.name)
            yield from self._files().uploaded(*given)
            return
        if isinstance(given, TrackFiles):
            self.paths += given.paths
            yield from given.pieces(readers)
            return
        if isinstance(given, (str, os.PathLike, Database, Profile)) or is_single_object(given):
            given = [given]
        elif not isinstance(given, Iterable) or isinstance(given, bytes):
            raise InputError(f"the {self.role} must be a path, a Database or a dict, not {type(given).__name__}")
        items: Iterator[Any] = iter(given.items() if isinstance(given, Mapping) else given)
        for first in items:
            if isinstance(first, Profile):
                yield from _profile_pieces(f"the {self.role} profiles", chain([first], items))
                return
            if not isinstance(first, (str, os.PathLike, Database)):
                yield from read_objects(
                    f"the {self.role} sequences",
                    chain([first], items),
                    readers,
                    self._files(),
                )
                return
            inputs: list[Any] = [first, *items]
            self.paths += [os.fspath(item.path if isinstance(item, Database) else item) for item in inputs]
            for stored, run in groupby(inputs, lambda item: isinstance(item, Database) or is_database(item)):
                if stored:
                    for item in run:
                        database = item if isinstance(item, Database) else Database.open(item)
                        self.annotated += [os.fspath(database.path)] * bool(database._collection.annotations)
                        yield from database._collection.pieces(os.fspath(database.path))
                else:
                    yield from self._files().pieces([os.fspath(path) for path in run])

    def residues_up_to(self, limit: int) -> int:
        """The number of residues, counted no further than `limit`."""
        total = sum(piece.records.residue_count for piece in self._ahead)
        while total < limit and (piece := next(self._pieces, None)):
            self._ahead.append(piece)
            total += piece.records.residue_count
        return min(total, limit)

    def expected_residues(self) -> int | None:
        """For a progress bar, before reading on: the total if all is in view, or else the size of plain files."""
        ahead = self.residues_up_to(1 << 23)
        if ahead < 1 << 23:
            return ahead
        plain = self.paths and all(
            Path(path).is_file() and path.endswith(("fa", "fasta", "faa", "fna")) for path in self.paths
        )
        return sum(Path(path).stat().st_size for path in self.paths) if plain else None

    def _typed(self, records: Records) -> Records:
        fields = {self._field if name == UNDECIDED else name: values for name, values in records.fields.items()}
        return replace(records, fields=fields)

    def _fits(self, piece: Piece) -> bool:
        """A stray sequence file among structures is skipped. Any other mix of types is an error."""
        fields = tuple(self._typed(piece.records).fields)
        guessable = UNDECIDED in piece.records.fields and piece.records.residue_count >= _RESIDUES_TO_OVERRULE
        if piece.new_files and guessable and not self._declared:
            fields = tuple(
                _sequence_field([piece.records], self._field == "nt") if name == self._field else name
                for name in fields
            )
        if fields == self.fields:
            return True
        found, expected = describe_fields(fields), describe_fields(self.fields)
        problem = f"{piece.source}: holds {found}, but the {self.role} input as a whole was read as {expected}"
        if COORDINATES not in self.fields or piece.source in self.paths:
            raise InputError(f"{problem}; give one type at a time, or set {self._type_flag}")
        self.report.warn("skipped_files", len(piece.new_files), f"skipped {problem}")
        return False

    def _checked(self) -> Iterator[Records]:
        ids, empty_count, first_empty, unnamed_count, record_count = IdTally(), 0, "", 0, 0
        while piece := (self._ahead.popleft() if self._ahead else next(self._pieces, None)):
            if not self._fits(piece):
                continue
            records = replace(self._typed(piece.records), sets=np.asarray(piece.records.sets) + len(self.set_names))
            self.set_names += piece.new_files if self.paths else [""] * len(piece.new_files)
            numbers = record_count + 1 + np.arange(len(records))
            record_count += len(records)
            if len(empty := np.flatnonzero(np.diff(records.offsets) == 0)):
                first_empty = first_empty or f"{records.headers.first_words(empty[:1])[0]!r} in {piece.source}"
                empty_count += len(empty)
                filled = np.flatnonzero(np.diff(records.offsets))
                records, numbers = records.take(filled), numbers[filled]
            if unnamed := np.count_nonzero(np.diff(records.headers.offsets) == 0):
                unnamed_count += int(unnamed)
                headers = (records.headers[index] or f"record_{number}" for index, number in enumerate(numbers))
                records = replace(records, headers=Texts.of(headers))
            if len(records):
                ids.add(records.headers)
                yield records
        warn, noun = self.report.warn, f"{self.role} record"
        warn("empty_records", empty_count, f"skipped {counted(empty_count, 'empty ' + noun)} (first: {first_empty})")
        warn("unnamed_records", unnamed_count, f"{counted(unnamed_count, noun)} without an id, named record_NUMBER")
        repeats = ids.repeats()
        warn("repeated_ids", repeats, f"{counted(repeats, noun)} with a repeated id in {self.name}; all are kept")

    def batches(self, residues: int, most_records: int = 1 << 30) -> Iterator[Records]:
        """Batches that end with the record that fills either limit."""
        parts: list[Records] = []
        for records in self._checked():
            start = 0
            while start < len(records):
                residue_room = residues - sum(part.residue_count for part in parts)
                record_room = most_records - sum(map(len, parts))
                stop = min(
                    int(np.searchsorted(records.offsets, records.offsets[start] + residue_room)), start + record_room
                )
                parts.append(records.slice(start, min(stop, len(records))))
                if stop <= len(records):
                    yield Records.join(parts)
                    parts = []
                elif len(parts) > 64:
                    parts = [Records.join(parts)]
                start = stop
        if parts:
            yield Records.join(parts)


def _sequence_field(batches: Sequence[Records], beside_dna: bool = False) -> str:
    return sequence_field([records.fields[UNDECIDED] for records in batches if UNDECIDED in records.fields], beside_dna)
