"""These functions find the files that a path stands for: itself, those in a folder, or those in a list of paths."""

import contextlib
import io
import os
import re
import stat
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kinseek.base.byte_sources import STDIN, ByteSource, decompress_and_decode, open_source
from kinseek.base.errors import InputError, OptionError, error_reason
from kinseek.base.lines import numbered_blocks
from kinseek.config.registry import installed
from kinseek.plugin import Reader

_LIST_NAME = re.compile(r"\.(tsv|csv|txt|list|lst)(\.(gz|bz2|xz|zst))?$", re.IGNORECASE)
_SAMPLE_LINES = 5
_MOST_REPEATS = 1000
"""A list may name a path this often. All its entries are held, so they must not grow without an end."""
_CELL_WITH_SEQUENCE = rb"\t[A-Z]{30}"


class Entry(NamedTuple):
    """An entry is one file to be read: on disk, unless it has its `content`."""

    name: str
    size: int
    """This is the size in bytes, or -1 for a pipe or another file that is only to be streamed."""
    named: bool
    """This is true if the user named the file itself, and not just its folder, archive or list."""
    content: bytes | ByteSource | None = None
    """A stream here is decompressed already, and can be read only once."""
    reader: Reader | None = None
    """This is set if a reader knows the name as that of a set of files."""

    def open(self) -> ByteSource:
        if self.content is None:
            return open_source(self.name)
        if isinstance(self.content, ByteSource):
            return self.content
        return decompress_and_decode(ByteSource(self.name, io.BytesIO(self.content).read))


class NameFilter(NamedTuple):
    """This chooses among the files of a folder, an archive or a list, by their names."""

    include: re.Pattern[str] | None = None
    exclude: re.Pattern[str] | None = None

    @staticmethod
    def of(include: str | None, exclude: str | None) -> "NameFilter":
        def compiled(flag: str, pattern: str | None) -> re.Pattern[str] | None:
            try:
                return re.compile(pattern) if pattern else None
            except re.error as error:
                raise OptionError(f"{flag} is {pattern!r}, which is no regular expression: {error}") from error

        return NameFilter(compiled("--file-include", include), compiled("--file-exclude", exclude))

    def keeps(self, path: str) -> bool:
        name = path.rpartition("/")[2]
        return bool(
            (not self.include or self.include.search(name)) and not (self.exclude and self.exclude.search(name))
        )


def regular_files(paths: Iterable[str]) -> list[str] | None:
    """Return all files that these paths lead to, or None if one is a pipe, which can be read only once."""
    readers = [reader() for reader in installed().all(Reader) if reader.files_of is not Reader.files_of]
    entries = [entry for path in paths for entry in entries_of(path, readers)]
    if any(entry.size < 0 for entry in entries):
        return None
    return [file for entry in entries for file in (entry.reader.files_of(entry.name) if entry.reader else [entry.name])]


def require_regular_files(paths: Sequence[str], feature: str, side: str) -> list[str]:
    """Return all files that the paths lead to, or refuse a `feature` that must read the `side` more than once."""
    if not paths or (files := regular_files(paths)) is None:
        raise OptionError(f"{feature} needs the {side} in files, and not from a pipe or from memory")
    return files


def _entry(path: str, named: bool, readers: Sequence[Reader]) -> Entry:
    if reader := next((reader for reader in readers if reader.files_of(path)), None):
        return Entry(path, 0, named, reader=reader)
    try:
        status = None if path == STDIN else os.stat(path)  # noqa: PTH116  (Path takes "" for the current folder.)
    except (OSError, ValueError) as error:
        if named:
            hint = f"; if it is a sequence, give it an id, as in {{'id': '{path[:40]}'}} or FASTA"
            cause = error_reason(error) + hint * bool(re.fullmatch("[A-Z]+", path))
            raise InputError(f"{path[:300]}: {cause}") from error
        return Entry(path, 0, named)
    return Entry(path, status.st_size if status and stat.S_ISREG(status.st_mode) else -1, named)


def entries_of(path: str, readers: Sequence[Reader]) -> Iterator[Entry]:
    """Yield the file, or the files of the folder or the list."""
    if path != STDIN and os.path.isdir(path):  # noqa: PTH112
        yield from _in_folder(path, readers)
    elif (entry := _entry(path, True, readers)).size > 0 and _LIST_NAME.search(path) and _is_list(path):
        yield from _in_list(path, readers)
    else:
        yield entry


def _in_folder(path: str, readers: Sequence[Reader]) -> Iterator[Entry]:
    """Yield all files below the folder in the order of their names, without hidden ones."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error_reason(error)}")

    seen = set()
    for parent, folders, files in os.walk(path, onerror=refuse, followlinks=True):
        if (real := Path(parent).resolve()) in seen:  # A link led back here.
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        paths = (f"{parent.rstrip('/')}/{name}" for name in sorted(files) if not name.startswith("."))
        entries = [_entry(file, False, readers) for file in paths]
        parts = {
            file
            for entry in entries
            if entry.reader
            for file in entry.reader.files_of(entry.name)
            if file != entry.name
        }
        yield from (entry for entry in entries if entry.name not in parts)


def _listed_paths(text: bytes, list_path: str, first_line: int = 1) -> Iterator[tuple[int, str, str | None]]:
    """Yield each line's number, its first field, and the existing path that this names, if any.

    A relative path counts from the current folder, or else from the list's.
    """
    for number, line in enumerate(text.splitlines(), first_line):
        field = os.fsdecode(line.partition(b"\t")[0]).strip(" \u00a0\u200b\ufeff\x1a").strip('"')
        if field and not field.startswith("#"):
            candidates = field, os.path.join(os.path.dirname(list_path), field)  # noqa: PTH118, PTH120
            yield number, field, next(filter(os.path.exists, candidates), None)


def _is_list(path: str) -> bool:
    """Return whether one of the first lines names a file or a folder, and the file has no sequences itself."""
    with contextlib.suppress(InputError), contextlib.closing(open_source(path)) as source:
        lines = list(zip(range(_SAMPLE_LINES), _listed_paths(source.peek(), path), strict=False))
        source.take_remarks()  # They come again when the file is read.
        return any(found for _, (*_, found) in lines) and not (
            lines[0][1][1].startswith((">", "@")) or re.search(_CELL_WITH_SEQUENCE, source.peek())
        )
    return False


def _in_list(path: str, readers: Sequence[Reader]) -> Iterator[Entry]:
    repeats = Counter[str]()
    with contextlib.closing(open_source(path)) as source:
        lines = (line for number, text in numbered_blocks(source) for line in _listed_paths(text, path, number))
        for index, (number, field, found) in enumerate(lines):
            repeats[field] += 1
            if repeats[field] > _MOST_REPEATS:
                raise InputError(f"{path}, line {number}: lists {field[:300]} more than {_MOST_REPEATS:,} times")
            if found:
                yield from _in_folder(found, readers) if Path(found).is_dir() else [_entry(found, False, readers)]
            elif index or re.search(r"[./]", field):  # Otherwise it is the column's title.
                raise InputError(f"{path}, line {number}: {field[:300]}: No such file or directory")
