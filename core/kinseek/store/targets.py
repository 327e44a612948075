"""These functions load the targets of a search: they map a database, or read and encode any other input."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from kinseek.base.errors import OptionError
from kinseek.base.output_files import PathName
from kinseek.base.report import Report
from kinseek.config.choosing import choose_alphabet
from kinseek.config.resolving import settings_for_alphabet
from kinseek.config.resources import Resources
from kinseek.config.settings import SearchSettings
from kinseek.io.files import FileReader
from kinseek.io.formats import SourceBatch, is_database
from kinseek.io.inputs import Input, InputSource, check_declared_type
from kinseek.plugin import Alphabet, Records, Texts
from kinseek.scoring.scheme import ScoringScheme
from kinseek.store.context import check_alphabet_installed
from kinseek.store.database_file import DatabaseFile
from kinseek.store.encoded_records import BATCH_RESIDUES, MASKED_BY_CASE, EncodedRecords, report_skipped
from kinseek.store.mapped_file import Lease


@dataclass(frozen=True, eq=False)
class Targets:
    """These are the loaded targets of a search."""

    records: EncodedRecords
    name: str
    """Messages call the targets by this name."""
    paths: Sequence[str]
    """These are the paths that the user gave. There are none for records that came from memory."""
    database: DatabaseFile | None = None
    lease: Lease | None = None
    """While the targets are loaded, this keeps them whole if their file is overwritten."""
    ignored_clades: tuple[int, ...] | None = None
    """If this is set, the targets below these taxonomy nodes, or without a taxon, count toward no limit of hits."""


def as_single_database(items: Sequence[Any]) -> DatabaseFile | None:
    """Return the database if the inputs are just one, either open already or given by its path."""
    if len(items) != 1:
        return None
    if isinstance(items[0], (str, os.PathLike)) and is_database(items[0]):
        return DatabaseFile(Path(items[0]))
    return items[0] if isinstance(items[0], DatabaseFile) else None


def read_files_and_databases(items: Sequence[PathName | DatabaseFile], files: FileReader) -> InputSource:
    """Return the records of files, folders and databases as one stream, in the order given."""
    paths = [item.name if isinstance(item, DatabaseFile) else os.fspath(item) for item in items]
    opened = [as_single_database([item]) or path for item, path in zip(items, paths, strict=True)]

    def batches() -> Iterator[SourceBatch]:
        for are_paths, group in groupby(opened, lambda item: isinstance(item, str)):
            run: list[Any] = list(group)
            if are_paths:
                yield from files.read_paths(run)
            else:
                for database in run:
                    with database.leased():
                        yield from database.records.source_batches(database.name)

    annotated = [item.name for item in opened if isinstance(item, DatabaseFile) and item.records.annotations]
    return InputSource(batches(), paths, annotated)


def read_query_database(database: DatabaseFile) -> InputSource:
    """Return a database's records with the tracks that it derived, so that these need not be derived again."""
    records = database.records

    def batches() -> Iterator[SourceBatch]:
        with database.leased():
            yield from records.with_derived_tracks.source_batches(database.name)

    def stale_fields(alphabet: Alphabet) -> list[str]:
        if records.is_encoded_as(alphabet):
            return []
        return [name for name in records.derived_tracks if name in alphabet.derived]

    return InputSource(batches(), [database.name], [database.name] * bool(records.annotations), stale_fields)


def mapped_targets(source: DatabaseFile, settings: SearchSettings) -> Targets:
    """Return a database as targets, if it suits the settings."""
    check_declared_type(source.name, source.records.fields, "target", settings.target_type)
    if settings.mask_lower_case and not (settings.mask and MASKED_BY_CASE in source.records.manifest):
        raise OptionError(
            f"{source.name}: its masks are stored, so --mask-lower-case 1 needs --mask 1, and must be given to "
            "`createdb` too"
        )
    if "alphabet" not in settings.given:
        check_alphabet_installed(source.name, source.records)
    return Targets(source.records, source.name, [source.name], source, source.container.lease())


def load_targets(
    source: DatabaseFile | Input,
    settings: SearchSettings,
    resources: Resources,
    query_fields: Sequence[str] | None = None,
    query_name: str = "the queries",
) -> Targets:
    """Map a database, or encode another input in the alphabet that suits both it and the queries.

    Without `query_fields`, the queries are taken to be of the targets' own type.
    """
    if isinstance(source, DatabaseFile):
        return mapped_targets(source, settings)
    from kinseek.store.annotating import FileAnnotations  # A search of a database starts sooner without.

    source.match_other_side(query_fields or ())
    fields = {query_name: query_fields or source.fields, source.name: source.fields}
    alphabet = choose_alphabet(settings, fields, query_name=query_name)
    settings = settings_for_alphabet(settings, alphabet)
    ScoringScheme.of(alphabet, settings)  # This refuses a wrong matrix before the targets are read.
    batches = source.batches(BATCH_RESIDUES)
    records = encode_targets(batches, source.set_names, alphabet, settings, resources, source.report)
    found = FileAnnotations.of(source)
    records.arrays = {**records.arrays, **found.clusters(records), **found.taxonomy(records, {}, (), source.report)}
    return Targets(records, source.name, source.paths)


def encode_targets(
    batches: Iterable[Records],
    set_names: Sequence[str] | Texts,
    alphabet: Alphabet,
    settings: SearchSettings,
    resources: Resources,
    report: Report,
) -> EncodedRecords:
    """Encode and mask the batches on all threads, join them, and warn of the records that gave no segment."""
    from kinseek.store.concatenation import concatenate_batches

    workers = resources.workers
    # Only a workflow that does without masks is spared their time. With lower case alone, repeats must stay unmasked.
    mask = settings.mask or not ("mask" in settings.workflow_defaults or settings.mask_lower_case)
    parts = workers.stream(lambda records: EncodedRecords.encode(records, alphabet, workers, mask=mask), batches)
    targets = concatenate_batches(parts, set_names, resources.memory)
    report_skipped(targets.skipped, "target", report)
    return targets
