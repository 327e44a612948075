"""A `FileReader` reads records from files, folders and archives. It reads many small files on all cores."""

import contextlib
import io
import os
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, takewhile
from pathlib import Path, PurePosixPath
from typing import NamedTuple, cast

import numpy as np

from kinseek.base.byte_sources import LONGEST_RECORD, ByteSource, decompress_and_decode
from kinseek.base.errors import InputError, NoRecordsError
from kinseek.base.report import Report
from kinseek.io.archives import is_archive, is_zip, tar_members, zip_members
from kinseek.io.companions import Companions
from kinseek.io.formats import SourceBatch, read_batches, reader_for
from kinseek.io.helper_processes import HelperDied, HelperProcesses
from kinseek.io.listing import Entry, NameFilter, entries_of
from kinseek.plugin import Reader, Records, Workers

GROUP_FILES, GROUP_BYTES = 128, 1 << 22
GROUPS_BEFORE_HELPERS = 2
"""Starting a process takes as long as reading this many groups of files."""
MOST_NESTED_ARCHIVES = 8
FILES_AHEAD, HELD_BYTES = 6, 1 << 24
"""This many small files are unpacked ahead of their parser, each up to this size. One parser cannot take more."""
_ALL_NAMES = NameFilter()


class _Failure(NamedTuple):
    message: str
    unknown_format: bool
    """The user named a file of no known format. That is fatal, unless it is among files that are read whole."""


_Outcome = SourceBatch | _Failure | Entry
_Job = tuple[int, list[Entry]]
"""This is a group of files with its number."""


def _read_group(entries: Sequence[Entry], readers: Sequence[Reader]) -> list[_Outcome]:
    """Read the files that a whole-file reader recognises. The entries of the others come back, to be streamed."""
    outcomes: list[tuple[Reader | None, _Outcome]] = []
    for entry in entries:
        reader = None
        if entry.reader:
            outcomes.append((None, entry))
            continue
        try:
            with contextlib.closing(entry.open()) as source:
                reader = None if is_archive(source) else reader_for(source, readers)
                if reader and reader.whole_files:
                    records = Records.join(list(reader.read(source)))
                    batch = SourceBatch(entry.name, records, [entry.name], remarks=source.take_remarks())
                    outcomes.append((reader, batch))
                else:
                    source.take_remarks()  # They come again when the file is streamed.
                    outcomes.append((None, entry))
        except InputError as error:
            outcomes.append((None, _Failure(str(error), entry.named and not reader)))
    results: list[_Outcome] = []
    for reader, run in groupby(outcomes, lambda outcome: outcome[0]):
        items = [item for _, item in run]
        results += [_join_files([item for item in items if isinstance(item, SourceBatch)], reader)] if reader else items
    return results


def _is_streamed(entry: Entry, readers: Sequence[Reader]) -> bool:
    """Return whether `_read_group` would only hand this entry back."""
    if entry.reader:
        return True
    try:
        with contextlib.closing(entry.open()) as source:
            is_streamed = is_archive(source) or not reader_for(source, readers).whole_files
            source.take_remarks()
    except InputError:
        return False
    return is_streamed


def _is_small_file(outcome: _Outcome) -> bool:
    return isinstance(outcome, Entry) and not outcome.reader and 0 <= outcome.size <= GROUP_BYTES


def _unpacked(entry: Entry) -> Entry:
    """Return the entry with its plain content. An archive, or a file that is too large or damaged, stays as it is."""
    with contextlib.suppress(InputError), contextlib.closing(entry.open()) as source:
        if not is_archive(source) and (held := source.in_memory(HELD_BYTES)):
            return entry._replace(content=held)
    return entry


def _join_files(batches: Sequence[SourceBatch], reader: Reader) -> SourceBatch:
    sets = np.repeat(np.arange(len(batches), dtype=np.int32), [len(batch.records) for batch in batches])
    records = reader.finish(Records.join([batch.records for batch in batches]))
    files, remarks = [batch.source for batch in batches], [remark for batch in batches for remark in batch.remarks]
    return SourceBatch(files[0], replace(records, sets=sets), files, remarks=remarks)


class FileReader:
    """This yields batches whose `new_files` are the files' names, or their relative paths where names repeat."""

    def __init__(
        self,
        readers: Sequence[Reader],
        report: Report,
        workers: Workers,
        longest_protein: int = LONGEST_RECORD,
        names: NameFilter = _ALL_NAMES,
        with_members: bool = False,
        wants_dna: bool = False,
    ) -> None:
        """With `with_members`, the name of a clustered set's representatives stands for all of its records.

        `wants_dna` chooses the nucleotides of a package that has proteins too.
        """
        self._names, self._with_members = names, with_members
        self.readers, self._report, self._workers, self._longest_protein = readers, report, workers, longest_protein
        self._unknown_formats: list[str] = []
        self._read_whole_files = False
        self._skipped_annotations: list[str] = []
        self._companions = Companions(readers, report, wants_dna)

    def read_paths(self, paths: Sequence[str]) -> Iterator[SourceBatch]:
        self._unknown_formats, self._skipped_annotations, self._read_whole_files = [], [], False
        self._companions.read_annotations.clear()
        entries = [entry for path in paths for entry in entries_of(path, self.readers)]
        self._companions.find(entries)
        found = [entry for entry in entries if not entry.named and self._names.keeps(entry.name)]
        chosen = {entry.name for entry in self._companions.in_one_form(found)}
        entries = [entry for entry in entries if entry.named or entry.name in chosen]
        alone = len(entries) == 1 and entries[0].named
        for turn in self._companions.in_turns(entries):
            yield from _with_short_names(self._stream_entry(turn[0]) if alone else self._read_in_groups(turn), entries)
        if self._skipped_annotations and not self._companions.read_annotations:
            raise InputError(f"no annotation could be read; {self._skipped_annotations[0]}")
        if self._unknown_formats and not self._read_whole_files:
            raise InputError(self._unknown_formats[0])
        for message in self._unknown_formats:
            self._skip(message)

    def from_memory(self, files: Iterable[tuple[str, bytes]]) -> Iterator[SourceBatch]:
        return self._read_in_groups(Entry(name, len(content), False, content) for name, content in files)

    def uploaded(self, name: str, content: bytes) -> Iterator[SourceBatch]:
        entry = Entry(name, len(content), True, content)
        return _with_short_names(self._stream_entry(entry), [entry])

    def _skip(self, message: str) -> None:
        self._report.warn("skipped_files", 1, f"skipped {message}")

    def _stream_entry(self, entry: Entry, depth: int = 0) -> Iterator[SourceBatch]:
        """Read a file that lies within `depth` archives."""
        if entry.reader:
            source = ByteSource(entry.name, io.BytesIO().read)
            source.path = entry.reader.with_members(entry.name) if self._with_members else entry.name
            annotations = partial(entry.reader.annotations, source.path)
            for batch in read_batches(source, entry.reader):
                yield batch._replace(annotations=annotations if batch.new_files else None)
            return
        with contextlib.closing(entry.open()) as source:
            source.longest_protein = self._longest_protein
            if not is_archive(source):
                if entry.size > GROUP_BYTES and entry.content is None:
                    source.unpack_ahead(self._workers)
                yield from self._read_file(entry.name, source)
            elif depth == MOST_NESTED_ARCHIVES:
                raise InputError(f"{source.name}: archives are nested more than {depth} deep; unpack them first")
            elif is_zip(source):
                listed = zip_members(source)
                self._companions.find(listed)
                chosen = self._companions.in_one_form([member for member in listed if self._names.keeps(member.name)])
                for turn in self._companions.in_turns(chosen):
                    members = (found for member in turn for found in self._member_entry(member.open(), member.size))
                    yield from self._read_in_groups(members, depth + 1)
            else:
                yield from self._read_in_groups(self._tar_entries(source), depth + 1)

    def _read_file(self, name: str, source: ByteSource) -> Iterator[SourceBatch]:
        reader = self._companions.reader_for(name, reader_for(source, self.readers))
        try:
            yield from read_batches(source, reader)
        except NoRecordsError as error:
            if reader.cds:
                self._skipped_annotations.append(str(error))
            raise
        if reader.cds:
            self._companions.read_annotations.add(name)

    def _tar_entries(self, source: ByteSource) -> Iterator[Entry]:
        for member, size in tar_members(source):
            if self._names.keeps(member.name):
                yield from self._member_entry(member, size)

    def _member_entry(self, member: ByteSource, size: int) -> Iterator[Entry]:
        """Yield an archive's file: with its content if it is small or is read whole anyway, and else as a stream."""
        if size <= GROUP_BYTES:
            with contextlib.closing(member):
                content = member.read(size + 1)  # Reading past the end checks a zip file's checksum.
            yield Entry(member.name, size, False, content)
            return
        source = decompress_and_decode(member)
        try:
            is_streamed = is_archive(source) or not reader_for(source, self.readers).whole_files
        except NoRecordsError as error:
            self._skip(str(error))
            return
        if is_streamed:
            yield Entry(member.name, -1, False, source)
            return
        try:
            with contextlib.closing(source):
                content = source.read()
        except InputError as error:
            self._skip(str(error))
        else:
            yield Entry(member.name, len(content), False, content)

    def _read_in_groups(self, entries: Iterable[Entry], depth: int = 0) -> Iterator[SourceBatch]:
        def read(job: _Job) -> Sequence[_Outcome]:
            number, group = job
            if group[0].size < 0:
                return group
            if number < GROUPS_BEFORE_HELPERS or self._workers.threads == 1:
                return _read_group(group, self.readers)
            streamed = list(takewhile(lambda entry: _is_streamed(entry, self.readers), group))
            if not (group := group[len(streamed) :]):  # These need no process.
                return streamed
            try:
                return [*streamed, *helpers.call(_read_group, group, self.readers)]
            except HelperDied:
                if len(group) == 1:
                    return [*streamed, _Failure(f"{group[0].name}: the parser crashed on it", False)]
                return [*streamed, *(outcome for entry in group for outcome in read((number, [entry])))]

        jobs = enumerate(_group_entries(entries))
        with HelperProcesses() as helpers, contextlib.closing(self._run_ahead(read, jobs)) as groups:
            for outcome in self._unpacking_ahead(chain.from_iterable(groups)):
                if isinstance(outcome, Entry):
                    try:
                        yield from self._stream_entry(outcome, depth)
                    except NoRecordsError as error:
                        if outcome.named:
                            raise
                        self._skip(str(error))
                elif isinstance(outcome, SourceBatch):
                    self._read_whole_files = True
                    yield outcome
                elif outcome.unknown_format:
                    self._unknown_formats.append(outcome.message)
                else:
                    self._skip(outcome.message)

    def _unpacking_ahead(self, outcomes: Iterable[_Outcome]) -> Iterator[_Outcome]:
        for are_small, run in groupby(outcomes, _is_small_file):
            if are_small and self._workers.threads > 1:
                yield from self._workers.stream(_unpacked, cast(Iterator[Entry], run), FILES_AHEAD)
            else:
                yield from run

    def _run_ahead(
        self, read: Callable[[_Job], Sequence[_Outcome]], jobs: Iterator[_Job]
    ) -> Generator[Sequence[_Outcome], None, None]:
        """Read groups in parallel, but none past a stream: listing a tar archive's next file would skip its bytes."""

        def up_to_a_stream(first: _Job) -> Iterator[_Job]:
            for number, group in chain([first], jobs):
                yield number, group
                if group[0].size < 0:
                    return

        for job in jobs:
            yield from self._workers.stream(read, up_to_a_stream(job))


def _with_short_names(batches: Iterable[SourceBatch], entries: Sequence[Entry]) -> Iterator[SourceBatch]:
    """Shorten each file's path to its name, where that is unique.

    An archive cannot be listed ahead, so its members keep their paths within it, unless they lie in its top folder.
    """
    files, counts = {entry.name for entry in entries}, Counter(entry.name.rpartition("/")[2] for entry in entries)
    namesakes = [os.path.abspath(file) for file in files if counts[file.rpartition("/")[2]] > 1]  # noqa: PTH100
    folder = os.path.commonpath([Path(file).parent for file in namesakes]) if namesakes else ""

    tops: dict[tuple[str, ...], PurePosixPath | None] = {}

    def short_name(file: str) -> str:
        parts = file.split("/")
        if file in files:
            return os.path.relpath(file, folder) if counts[parts[-1]] > 1 else parts[-1]
        archive = next((cut for cut in range(1, len(parts)) if "/".join(parts[:cut]) in files), len(parts) - 1)
        member = PurePosixPath(*parts[archive:])
        top = tops.setdefault(tuple(parts[:archive]), member.parent if len(member.parts) == 2 else None)
        return member.name if member.parent == top else str(member)

    for batch in batches:
        yield batch._replace(new_files=list(map(short_name, batch.new_files)))


def _group_entries(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """Yield groups of files of bounded size. A stream is a group of its own, and comes before any more is listed."""
    group: list[Entry] = []
    size = 0
    for entry in entries:
        if group and entry.size < 0:
            yield group
            group, size = [], 0
        group.append(entry)
        size += entry.size
        if len(group) == GROUP_FILES or size >= GROUP_BYTES or entry.size < 0:
            yield group
            group, size = [], 0
    if group:
        yield group
