"""A `FileReader` reads records from files, folders and tar archives. It reads many small files on all cores."""

import contextlib
import io
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from kinseek.base.byte_sources import LONGEST_RECORD, ByteSource
from kinseek.base.errors import InputError, error_reason
from kinseek.base.report import Report
from kinseek.io.formats import SourceBatch, read_batches, reader_for
from kinseek.io.helper_processes import HelperDied, HelperProcesses
from kinseek.io.listing import Entry, NameFilter, entries_of
from kinseek.plugin import Reader, Records, Workers

GROUP_FILES, GROUP_BYTES = 128, 1 << 22
GROUPS_BEFORE_HELPERS = 2
"""Starting a process takes as long as reading this many groups of files."""
_ALL_NAMES = NameFilter()


class _Failure(NamedTuple):
    message: str
    unknown_format: bool
    """The user named a file of no known format. That is fatal, unless it is among files that are read whole."""


def is_tar(source: ByteSource) -> bool:
    return source.peek(262)[257:] == b"ustar"


def _read_group(entries: Sequence[Entry], readers: Sequence[Reader]) -> list[SourceBatch | _Failure | Entry]:
    """Read the files that a whole-file reader recognises. The entries of the others come back, to be streamed."""
    outcomes: list[tuple[Reader | None, SourceBatch | _Failure | Entry]] = []
    for entry in entries:
        reader = None
        if entry.reader:
            outcomes.append((None, entry))
            continue
        try:
            with contextlib.closing(entry.open()) as source:
                reader = None if is_tar(source) else reader_for(source, readers)
                if reader and reader.whole_files:
                    outcomes += [
                        (reader, SourceBatch(entry.name, Records.join(list(reader.read(source))), [entry.name]))
                    ]
                else:
                    outcomes.append((None, entry))
        except InputError as error:
            outcomes.append((None, _Failure(str(error), entry.named and not reader)))
    results: list[SourceBatch | _Failure | Entry] = []
    for reader, run in groupby(outcomes, lambda outcome: outcome[0]):
        items = [item for _, item in run]
        results += [_join_files([item for item in items if isinstance(item, SourceBatch)], reader)] if reader else items
    return results


def _join_files(batches: Sequence[SourceBatch], reader: Reader) -> SourceBatch:
    sets = np.repeat(np.arange(len(batches), dtype=np.int32), [len(batch.records) for batch in batches])
    records = reader.finish(Records.join([batch.records for batch in batches]))
    return SourceBatch(batches[0].source, replace(records, sets=sets), [batch.source for batch in batches])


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
    ) -> None:
        """With `with_members`, the name of a clustered set's representatives stands for all of its records."""
        self._names, self._with_members = names, with_members
        self.readers, self._report, self._workers, self._longest_protein = readers, report, workers, longest_protein
        self._unknown_formats: list[str] = []
        self._read_whole_files = False

    def read_paths(self, paths: Sequence[str]) -> Iterator[SourceBatch]:
        self._unknown_formats, self._read_whole_files = [], False
        entries = [entry for path in paths for entry in entries_of(path, self.readers)]
        entries = [entry for entry in entries if entry.named or self._names.keeps(entry.name)]
        alone = len(entries) == 1 and entries[0].named
        yield from _with_short_names(
            self._stream_entry(entries[0]) if alone else self._read_in_groups(entries), entries
        )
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

    def _stream_entry(self, entry: Entry) -> Iterator[SourceBatch]:
        if entry.reader:
            source = ByteSource(entry.name, io.BytesIO().read)
            source.path = entry.reader.with_members(entry.name) if self._with_members else entry.name
            annotations = partial(entry.reader.annotations, source.path)
            for batch in read_batches(source, entry.reader):
                yield batch._replace(annotations=annotations if batch.new_files else None)
            return
        with contextlib.closing(entry.open()) as source:
            source.longest_protein = self._longest_protein
            if is_tar(source):
                yield from self._read_in_groups(_members(source, self._names))
            else:
                yield from read_batches(source, reader_for(source, self.readers))

    def _read_in_groups(self, entries: Iterable[Entry]) -> Iterator[SourceBatch]:
        def read(job: tuple[int, list[Entry]]) -> Sequence[SourceBatch | _Failure | Entry]:
            number, group = job
            if group[0].size < 0:
                return group
            if number < GROUPS_BEFORE_HELPERS or self._workers.threads == 1:
                return _read_group(group, self.readers)
            try:
                return helpers.call(_read_group, group, self.readers)
            except HelperDied:
                if len(group) == 1:
                    return [_Failure(f"{group[0].name}: the parser crashed on it", False)]
                return [outcome for entry in group for outcome in read((number, [entry]))]

        with (
            HelperProcesses() as helpers,
            contextlib.closing(self._workers.stream(read, enumerate(_group_entries(entries)))) as groups,
        ):
            for outcome in (outcome for group in groups for outcome in group):
                if isinstance(outcome, Entry):
                    yield from self._stream_entry(outcome)
                elif isinstance(outcome, SourceBatch):
                    self._read_whole_files = True
                    yield outcome
                elif outcome.unknown_format:
                    self._unknown_formats.append(outcome.message)
                else:
                    self._skip(outcome.message)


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
    """Yield groups of files of bounded size. A pipe, which can be opened only once, is a group of its own."""
    group: list[Entry] = []
    size = 0
    for entry in entries:
        if group and (len(group) == GROUP_FILES or size >= GROUP_BYTES or min(entry.size, group[0].size) < 0):
            yield group
            group, size = [], 0
        group.append(entry)
        size += entry.size
    if group:
        yield group


def _members(source: ByteSource, names: NameFilter) -> Iterator[Entry]:
    for member, size in tar_members(source):
        if names.keeps(member.name):
            yield Entry(member.name, size, False, member.read())


def tar_members(
    source: ByteSource, on_link: Callable[[str, str], None] = lambda *_: None
) -> Iterator[tuple[ByteSource, int]]:
    """Yield an archive's files with their sizes in bytes. Each is readable until the next, and none goes to disk.

    `on_link` is called with the name and the target of each link.
    """
    import tarfile

    try:
        archive: Any
        with tarfile.open(fileobj=source, mode="r|", bufsize=1 << 16) as archive:
            while member := archive.next():
                archive.members.clear()  # The library would keep them all.
                if PurePosixPath(member.name).name.startswith("."):
                    continue
                if member.issym() or member.islnk():
                    on_link(member.name, member.linkname)
                elif member.isfile():
                    yield (
                        ByteSource(f"{source.name}/{member.name}", archive.extractfile(member).read, "tar archive"),
                        member.size,
                    )
            # The library ends quietly at a cut or damaged header, where a whole archive has a block of zeros.
            if archive.fileobj.tell() - archive.offset < tarfile.BLOCKSIZE or archive.fileobj.read(1 << 24).strip(
                b"\0"
            ):
                raise tarfile.ReadError("it does not end properly")
    except tarfile.TarError as error:
        raise InputError(f"{source.name}: the tar archive is truncated or damaged: {error_reason(error)}") from error
