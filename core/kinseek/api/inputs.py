"""These functions turn whatever a user passes as queries or targets into one stream of records."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kinseek.api.internals import Wrapper, unwrapped
from kinseek.base.byte_sources import STDIN
from kinseek.base.errors import InputError
from kinseek.base.output_files import PathName
from kinseek.base.report import Report
from kinseek.config.settings import SearchSettings
from kinseek.io.files import FileReader
from kinseek.io.formats import SourceBatch, read_pairs, shown
from kinseek.io.inputs import Input, InputSource, make_file_reader
from kinseek.io.objects import is_single_object, is_stray_text, is_structure_text, read_objects
from kinseek.io.track_files import TrackFiles, has_strings_by_track
from kinseek.plugin import Records, Texts, Workers
from kinseek.plugin.fields import score_fields_among, with_plddt
from kinseek.store.database_file import DatabaseFile
from kinseek.store.encoded_records import EncodedRecords
from kinseek.store.targets import as_single_database, read_files_and_databases, read_query_database

SearchInput: TypeAlias = PathName | Wrapper[DatabaseFile] | Wrapper[Records] | Mapping[str, Any] | Iterable[Any]
"""This is a path, a `Database`, a `Record`, a `Profile`, a sequence, FASTA, PDB or mmCIF text, an array of coordinates,
or another library's object.

It may also be an iterable of one of these kinds or of (id, sequence) pairs, or a dict from ids to them. In
place of a sequence, an id may have a dict of strings by track name.
"""

_RECORDS_PER_BATCH = 256
_SHORTEST_SURE, _SHORT_QUERY = 30, r"[ACDEFGHIKLMNPQRSTVWY]{8,}\*?|[ACGU]{8,}|[acgtu]{8,}"
"""A string of this many letters is a sequence. So is a shorter query of standard residues."""


class Upload(NamedTuple):
    """This is the content of a file that was sent to the server. Its name is only a label."""

    name: str
    content: bytes


def open_input(
    given: Any,
    role: str,
    settings: SearchSettings,
    report: Report,
    workers: Workers,
    *,
    with_members: bool = False,
    signs: str = "",
) -> Input:
    """Start to read the queries or the targets. `role` is "query" or "target"; see `make_file_reader` for the rest."""
    files = make_file_reader(role, settings, report, workers, with_members, signs)
    return Input(_source_of(given, role, files, settings), role, settings, report)


def open_targets(
    given: Any, settings: SearchSettings, report: Report, workers: Workers, *, with_members: bool = False
) -> DatabaseFile | Input:
    """Return the database if the targets are just one, and otherwise start to read them."""
    items = given if isinstance(given, (list, tuple)) else [given]
    database = as_single_database([unwrapped(item) for item in items[:2]])
    return database or open_input(given, "target", settings, report, workers, with_members=with_members)


def _source_of(given: Any, role: str, files: FileReader, settings: SearchSettings) -> InputSource:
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
    elif not isinstance(given, Iterable):
        raise InputError(
            f"the {role} must be a path, a sequence, a Database, a list or a dict, not {type(given).__name__}"
        )
    items: Iterator[Any] = map(_unwrapped_item, given.items() if isinstance(given, Mapping) else given)
    if not (first := list(islice(items, 1))):
        return InputSource(iter(()))
    if isinstance(first[0], Records):
        kind = "profiles" if score_fields_among(first[0].fields) else "records"
        return InputSource(_joined_batches(f"the {role} {kind}", chain(first, items)))
    if has_strings_by_track(first[0]):
        return InputSource(TrackFiles.of_records(name, chain(first, items), settings).read(files.readers))
    if _is_path_or_string(first[0]):
        listed = [*first, *items]
        if strange := [item for item in listed if not _is_path_or_string(item)]:
            if all(is_structure_text(item) or is_stray_text(item) for item in listed):
                return InputSource(read_objects(role, iter(listed), files, have_names=False))
            raise InputError(f"cannot read {shown(strange[0])} among paths or strings; give one kind of input")
        if all(map(_is_fasta_text, listed)):
            return InputSource(files.uploaded(name, "\n".join(map(str, listed)).encode(errors="replace")))
        if not _are_sequences(listed, role):
            if len(listed) == 1 and _is_file_text(listed[0]):
                return InputSource(files.uploaded(f"{role}_1", listed[0].encode(errors="replace")))
            if role == "query" and (database := as_single_database(listed)):
                return read_query_database(database)
            return read_files_and_databases(listed, files)
        return InputSource(read_pairs(name, ((f"{role}_{n}", text) for n, text in enumerate(listed, 1)), files.readers))
    return InputSource(read_objects(role, chain(first, items), files, isinstance(given, Mapping)))


def _unwrapped_item(item: Any) -> Any:
    """Unwrap an item. A `Record` or a `Profile` that comes with an id gets that id."""
    if isinstance(item, tuple) and len(item) == 2 and isinstance(records := unwrapped(item[1]), Records):
        return replace(records, headers=Texts.of([str(item[0])]))
    return unwrapped(item)


def _is_path_or_string(item: object) -> bool:
    return isinstance(item, (str, os.PathLike, DatabaseFile)) and not is_structure_text(item)


def _is_file_text(item: object) -> bool:
    """Return whether this has several lines, and names no file. The readers then tell what it is."""
    return isinstance(item, str) and "\n" in item.strip() and not os.path.exists(item)  # noqa: PTH110


def _is_fasta_text(item: object) -> bool:
    return isinstance(item, str) and item.lstrip().startswith(">") and "\n" in item.strip()


def _are_sequences(items: list[Any], role: str) -> bool:
    """Return whether these strings are sequences: none names a file, and one could hardly be a mistyped name."""
    if not all(isinstance(item, str) and re.fullmatch(r"[A-Za-z*:\s-]*", item) and item != STDIN for item in items):
        return False
    is_sure = rf"[A-Za-z*:-]{{{_SHORTEST_SURE},}}" + f"|{_SHORT_QUERY}" * (role == "query")
    return any(re.fullmatch(is_sure, "".join(item.split())) for item in items) and not any(map(os.path.exists, items))


def _joined_batches(name: str, items: Iterator[Any]) -> Iterator[SourceBatch]:
    """Join profiles or a database's records, each of which is given as a batch of one."""
    new_files = [name]
    # A record that an earlier release pickled has no pLDDT.
    items = (with_plddt(item) if isinstance(item, Records) else item for item in items)
    while batch := list(islice(items, _RECORDS_PER_BATCH)):
        if len({(*item.fields, *item.numbers) if isinstance(item, Records) else None for item in batch}) > 1:
            raise InputError(f"{name}: must all be profiles or all records, of one alphabet, and all or none HMMs")
        records = Records.join(batch)
        yield SourceBatch(name, replace(records, sets=np.full(len(records), len(new_files) - 1, np.int32)), new_files)
        new_files = []
