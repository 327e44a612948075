"""These functions turn whatever a user passes as queries or targets into one stream of records."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kinseek.api.internals import Wrapper, unwrapped
from kinseek.base.errors import InputError
from kinseek.base.output_files import PathName
from kinseek.base.report import Report
from kinseek.config.settings import SearchSettings
from kinseek.io.files import FileReader
from kinseek.io.formats import SourceBatch
from kinseek.io.inputs import Input, InputSource, make_file_reader
from kinseek.io.objects import is_single_object, read_objects
from kinseek.io.track_files import TrackFiles
from kinseek.plugin import Records, Workers
from kinseek.store.database_file import DatabaseFile
from kinseek.store.encoded_records import EncodedRecords
from kinseek.store.targets import as_single_database, read_files_and_databases

SearchInput: TypeAlias = PathName | Wrapper[DatabaseFile] | Wrapper[Records] | Mapping[str, str] | Iterable[Any]
"""This is a path, a `Database`, a `Profile`, a dict from ids to sequences, or another library's record or structure.

It may also be an iterable of paths and databases, of profiles, of other libraries' objects, or of (id, sequence) pairs.
"""

_PROFILES_PER_BATCH = 256


class Upload(NamedTuple):
    """This is the content of a file that was sent to the server. Its name is only a label."""

    name: str
    content: bytes


def open_input(given: Any, role: str, settings: SearchSettings, report: Report, workers: Workers) -> Input:
    """Start to read the queries or the targets. `role` is "query" or "target"."""
    return Input(_source_of(given, role, make_file_reader(role, settings, report, workers)), role, settings, report)


def open_targets(given: Any, settings: SearchSettings, report: Report, workers: Workers) -> DatabaseFile | Input:
    """Return the database if the targets are just one, and otherwise start to read them."""
    items = given if isinstance(given, (list, tuple)) else [given]
    database = as_single_database([unwrapped(item) for item in items[:2]])
    return database or open_input(given, "target", settings, report, workers)


def _source_of(given: Any, role: str, files: FileReader) -> InputSource:
    name = f"the {role} sequences"
    if isinstance(given, EncodedRecords):
        return InputSource(given.source_batches(name))
    if isinstance(given, Records):
        return InputSource(iter([SourceBatch(name, replace(given, sets=np.zeros(len(given), np.int32)), [""])]))
    if isinstance(given, Upload):
        return InputSource(files.uploaded(*given), [given.name])
    if isinstance(given, TrackFiles):
        return InputSource(given.read(files.readers), given.paths)
    if isinstance(unwrapped(given), (str, os.PathLike, DatabaseFile, Records)) or is_single_object(given):
        given = [given]
    elif not isinstance(given, Iterable) or isinstance(given, bytes):
        raise InputError(f"the {role} must be a path, a Database or a dict, not {type(given).__name__}")
    items: Iterator[Any] = map(unwrapped, given.items() if isinstance(given, Mapping) else given)
    if not (first := list(islice(items, 1))):
        return InputSource(iter(()))
    if isinstance(first[0], Records):
        return InputSource(_profile_batches(f"the {role} profiles", chain(first, items)))
    if isinstance(first[0], (str, os.PathLike, DatabaseFile)):
        return read_files_and_databases([*first, *items], files)
    return InputSource(read_objects(name, chain(first, items), files))


def _profile_batches(name: str, profiles: Iterator[Any]) -> Iterator[SourceBatch]:
    """Join profiles, each of which is given as its one record, into batches."""
    new_files = [name]
    while batch := list(islice(profiles, _PROFILES_PER_BATCH)):
        if len({tuple(item.fields) if isinstance(item, Records) else None for item in batch}) > 1:
            raise InputError(f"{name}: must all be profiles, of one alphabet, and all or none of them HMMs")
        records = Records.join(batch)
        yield SourceBatch(name, replace(records, sets=np.full(len(records), len(new_files) - 1, np.int32)), new_files)
        new_files = []
