"""An `Input` is one side of a search, as a checked stream of records of one type."""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kinseek.base.byte_sources import LONGEST_RECORD
from kinseek.base.errors import InputError, OptionError
from kinseek.base.report import Report, count_phrase
from kinseek.base.residue_types import guess_sequence_field
from kinseek.config.choosing import choose_readers, known_tracks, longest_protein_query, readers_for_field
from kinseek.config.settings import SearchSettings
from kinseek.io.files import FileReader
from kinseek.io.formats import SourceBatch
from kinseek.io.ids import RepeatedIdCounter
from kinseek.io.listing import NameFilter
from kinseek.io.lower_case import with_case_apart
from kinseek.jit import Array
from kinseek.plugin import Alphabet, Annotations, Records, Texts, Workers
from kinseek.plugin.fields import COORDINATES, FIELD_OF_TYPE, INPUT_INDEX, UNDECIDED, describe_fields, with_plddt

_SAMPLE_RESIDUES, _READ_AHEAD = 1 << 20, 1 << 23
_RESIDUES_TO_OVERRULE = 1000
_FREE_HEADER_BYTES, _HEADER_BYTES_PER_RESIDUE, _BYTES_PER_RECORD = 1 << 25, 16, 16


def _excess_header_bytes(records: Records) -> int:
    """Return by how much the headers outweigh the residues. Counting residues alone would not bound the memory."""
    header_bytes = len(records.headers.data) + _BYTES_PER_RECORD * len(records)
    return header_bytes - _HEADER_BYTES_PER_RESIDUE * records.residue_count


def _declared_field(record_type: str, flag: str, settings: SearchSettings) -> str | None:
    """Return the field that plain sequences of this type go to, or None if their letters must decide."""
    if record_type in ("auto", "structure"):
        return None
    tracks = {track.name for track in known_tracks(settings)}
    if record_type not in {*FIELD_OF_TYPE, *tracks}:
        raise OptionError(
            f"{flag} is {record_type!r}, but must be one of auto, {', '.join([*FIELD_OF_TYPE, *sorted(tracks)])}"
        )
    return FIELD_OF_TYPE.get(record_type, record_type)


def check_declared_type(name: str, fields: Sequence[str], role: str, record_type: str) -> None:
    """Refuse records whose fields contradict --query-type or --target-type."""
    if record_type != "auto" and FIELD_OF_TYPE.get(record_type, record_type) not in fields:
        raise OptionError(f"{name}: holds {describe_fields(fields)}, but --{role}-type is {record_type}")


class InputSource(NamedTuple):
    """This is one side of a search as the readers deliver it, before any check."""

    batches: Iterator[SourceBatch]
    paths: Sequence[str] = ()
    """These are the paths that the user gave. There are none for records that came from memory."""
    annotated_databases: Sequence[str] = ()
    """These are those of the paths that are databases with a taxonomy or clusters."""
    stale_fields: Callable[[Alphabet], Collection[str]] = lambda _: ()
    """This returns the stored tracks that an alphabet must derive again, as they were derived in another way."""


class AnnotatedFile(NamedTuple):
    """This is a set of files in an input whose reader may know annotations."""

    first: int
    """This is the index of its first record in the input."""
    left_out: list[Array]
    """These are the indices of its empty records among its own."""
    read: Callable[[], Annotations]


def record_type_of(role: str, settings: SearchSettings) -> str:
    """Return the value of --query-type or --target-type, for the role "query" or "target"."""
    return settings.query_type if role == "query" else settings.target_type


def make_file_reader(
    role: str, settings: SearchSettings, report: Report, workers: Workers, with_members: bool = False, signs: str = ""
) -> FileReader:
    """Return a reader for the files of the queries or the targets, with the length limit that applies to them.

    `with_members` has another program's clustered database read whole. The `signs` are taken for residues.
    """
    record_type, readers = record_type_of(role, settings), choose_readers(settings)
    # A plugin's alphabet may choose a prefilter that takes longer queries.
    as_protein = record_type in ("auto", "protein") and settings.alphabet in (None, "protein")
    longest = longest_protein_query(settings) if role == "query" and as_protein else LONGEST_RECORD
    readers = readers if record_type == "auto" else readers_for_field(readers, record_type, settings)
    if settings.mask_lower_case and role == "target":
        readers = [reader.with_lower_case() for reader in readers]
    if signs:
        readers = [reader.with_letters(signs) for reader in readers]
    names = NameFilter.of(settings.file_include, settings.file_exclude)
    with_members |= role == "target" and (settings.expand or settings.multimer)
    return FileReader(readers, report, workers, longest, names, with_members, record_type == "dna")


class Input:
    """This is the checked stream of the queries or the targets. Iterate over its `batches` once.

    It reads ahead just far enough to know the type of the records, which `fields` then gives.
    """

    def __init__(self, source: InputSource, role: str, settings: SearchSettings, report: Report) -> None:
        """Start to read. `role` is "query" or "target", and `report` gets the warnings about skipped records."""
        self.role, self.report = role, report
        self.paths, self.annotated_databases = list(source.paths), source.annotated_databases
        self._stale_fields, self._left_out = source.stale_fields, frozenset[str]()
        self.set_names: list[str] = []
        """These are the names of the files that have been read so far. A record's `sets` entry indexes them."""
        self.annotated_files: list[AnnotatedFile] = []
        record_type = record_type_of(role, settings)
        self._type_flag = f"--{role}-type"
        self._declared = record_type != "auto"
        batches = (batch._replace(records=with_plddt(batch.records)) for batch in source.batches)
        self._source_batches = batches
        if settings.mask_lower_case and role == "target":
            self._source_batches = (batch._replace(records=with_case_apart(batch.records)) for batch in batches)
        self._ahead: deque[SourceBatch] = deque()
        has_more = self.residues_up_to(_SAMPLE_RESIDUES) == _SAMPLE_RESIDUES
        self.name = ", ".join(self.paths[:2]) + (", ..." if len(self.paths) > 2 else "") or f"the {role} sequences"
        if not any(batch.records.residue_count for batch in self._ahead):
            count = sum(len(batch.records) for batch in self._ahead)
            extent = f" in the first {count_phrase(count, 'record')}" if has_more else ""
            raise InputError(f"{self.name}: no sequences or structures found{extent}")
        self._field = _declared_field(record_type, self._type_flag, settings) or _sequence_field(
            [batch.records for batch in self._ahead]
        )
        self.fields = self._fields_ahead()
        check_declared_type(self.name, self.fields, role, record_type)

    def _fields_ahead(self) -> tuple[str, ...]:
        return max((tuple(self._with_decided_field(batch.records).fields) for batch in self._ahead), key=len)

    def match_other_side(self, other_fields: Collection[str]) -> None:
        """Take records that may be either peptides or degenerate primers for DNA, if the search's other side is."""
        if "nt" in other_fields and not self._declared:
            self._field = _sequence_field([batch.records for batch in self._ahead], beside_dna=True)
            self.fields = self._fields_ahead()

    def match_alphabet(self, alphabet: Alphabet) -> None:
        """Leave out the stored tracks that this alphabet, which will encode the records, must derive again."""
        if stale := self._stale_fields(alphabet):
            self._left_out = frozenset(stale)
            self.fields = self._fields_ahead()

    def residues_up_to(self, limit: int) -> int:
        """Return the number of residues in the input, or `limit` if reading ahead stops before its end."""
        total = sum(batch.records.residue_count for batch in self._ahead)
        excess = sum(_excess_header_bytes(batch.records) for batch in self._ahead)
        while total < limit:
            if excess > _FREE_HEADER_BYTES:
                return limit
            if not (batch := next(self._source_batches, None)):
                break
            self._ahead.append(batch)
            total += batch.records.residue_count
            excess += _excess_header_bytes(batch.records)
        return min(total, limit)

    def expected_residues(self) -> int | None:
        """Estimate the input's residues for a progress bar, or return None. Call this before reading any batch."""
        ahead = self.residues_up_to(_READ_AHEAD)
        if ahead < _READ_AHEAD:
            return ahead
        plain = self.paths and all(
            Path(path).is_file() and path.endswith(("fa", "fasta", "faa", "fna")) for path in self.paths
        )
        return sum(Path(path).stat().st_size for path in self.paths) if plain else None

    def expected_records(self) -> int | None:
        """Return the number of records, if the input is small enough to read ahead. Call this before any batch."""
        if self.residues_up_to(_READ_AHEAD) == _READ_AHEAD:
            return None
        return sum(int(np.count_nonzero(np.diff(batch.records.offsets))) for batch in self._ahead)

    def _with_decided_field(self, records: Records) -> Records:
        fields = {self._field if name == UNDECIDED else name: values for name, values in records.fields.items()}
        return replace(records, fields={name: fields[name] for name in fields if name not in self._left_out})

    def _has_expected_type(self, batch: SourceBatch) -> bool:
        """Return False for a stray sequence file among structures, which is skipped. Any other mix is an error."""
        fields = tuple(self._with_decided_field(batch.records).fields)
        guessable = UNDECIDED in batch.records.fields and batch.records.residue_count >= _RESIDUES_TO_OVERRULE
        if batch.new_files and guessable and not self._declared:
            fields = tuple(
                _sequence_field([batch.records], self._field == "nt") if name == self._field else name
                for name in fields
            )
        if fields == self.fields:
            return True
        found, expected = describe_fields(fields), describe_fields(self.fields)
        problem = f"{batch.source}: holds {found}, but the {self.role} input as a whole was read as {expected}"
        if batch.source in self.paths:
            raise InputError(f"{problem}; give one type at a time, or set {self._type_flag}")
        if COORDINATES not in self.fields:
            advice = f"give one type at a time with --file-include, or if the guess is wrong, set {self._type_flag}"
            raise InputError(f"{problem}; {advice}")
        self.report.warn("skipped_files", len(batch.new_files), f"skipped {problem}")
        return False

    def _checked_records(self) -> Iterator[Records]:
        """Yield the records without the empty ones, name those without an id, and warn of both at the end."""
        ids, empty_count, first_empty, unnamed_count, record_count = RepeatedIdCounter(), 0, "", 0, 0
        left_out, file_start = list[Array](), 0
        files_by_remark = defaultdict[tuple[str, str], list[str]](list)
        while batch := (self._ahead.popleft() if self._ahead else next(self._source_batches, None)):
            if not self._has_expected_type(batch):
                continue
            for remark in batch.remarks:
                files_by_remark[remark.kind, remark.text].append(remark.file)
            records = replace(
                self._with_decided_field(batch.records), sets=np.asarray(batch.records.sets) + len(self.set_names)
            )
            self.set_names += batch.new_files if self.paths else [""] * len(batch.new_files)
            if batch.new_files:
                left_out, file_start = [], record_count
            if batch.annotations:
                self.annotated_files.append(AnnotatedFile(record_count - empty_count, left_out, batch.annotations))
            numbers = record_count + 1 + np.arange(len(records))
            record_count += len(records)
            if len(empty := np.flatnonzero(np.diff(records.offsets) == 0)):
                first_empty = first_empty or f"{records.headers.first_words(empty[:1])[0]!r} in {batch.source}"
                empty_count += len(empty)
                if self.annotated_files:
                    left_out.append(numbers[empty] - 1 - file_start)
                filled = np.flatnonzero(np.diff(records.offsets))
                records, numbers = records.take(filled), numbers[filled]
            if unnamed := np.count_nonzero(np.diff(records.headers.offsets) == 0):
                unnamed_count += int(unnamed)
                headers = (records.headers[index] or f"record_{number}" for index, number in enumerate(numbers))
                records = replace(records, headers=Texts.of(headers))
            if self.role == "query":
                indices = np.arange(len(records)) + record_count - empty_count - len(records)
                records = replace(records, numbers={**records.numbers, INPUT_INDEX: indices})
            if len(records):
                ids.add(records.headers)
                yield records
        warn, noun = self.report.warn, f"{self.role} record"
        warn(
            "empty_records", empty_count, f"skipped {count_phrase(empty_count, 'empty ' + noun)} (first: {first_empty})"
        )
        warn(
            "unnamed_records", unnamed_count, f"{count_phrase(unnamed_count, noun)} without an id, named record_NUMBER"
        )
        repeats = ids.repeats()
        warn("repeated_ids", repeats, f"{count_phrase(repeats, noun)} with a repeated id in {self.name}; all are kept")
        for (kind, text), files in files_by_remark.items():
            warn(kind, len(files), f"{count_phrase(len(files), f'{self.role} file')} {text} (first: {files[0]})")

    def batches(self, residues: int, most_records: int = 1 << 30) -> Iterator[Records]:
        """Yield batches of records. Each ends with the record that reaches `residues` or `most_records`.

        One that is mostly headers ends sooner.
        """
        parts: list[Records] = []
        for records in self._checked_records():
            start = 0
            while start < len(records):
                residue_room = residues - sum(part.residue_count for part in parts)
                record_room = most_records - sum(map(len, parts))
                stop = min(
                    int(np.searchsorted(records.offsets, records.offsets[start] + residue_room)), start + record_room
                )
                parts.append(records.slice(start, min(stop, len(records))))
                if stop <= len(records) or sum(map(_excess_header_bytes, parts)) > _FREE_HEADER_BYTES:
                    yield Records.join(parts)
                    parts = []
                elif len(parts) > 64:
                    parts = [Records.join(parts)]
                start = stop
        if parts:
            yield Records.join(parts)


def _sequence_field(batches: Sequence[Records], beside_dna: bool = False) -> str:
    """Return the field for the letters whose type the format does not tell: of these batches, and of later ones."""
    undecided = [records.fields[UNDECIDED] for records in batches if UNDECIDED in records.fields]
    if not undecided and any("nt" in records.fields for records in batches):
        return "nt"
    return guess_sequence_field(undecided, beside_dna)
