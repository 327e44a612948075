"""These functions read the records of any input, and copy some of them."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Unpack

import numpy as np

from kinseek.api.inputs import SearchInput, open_input, open_targets
from kinseek.api.keywords import CreateOptions, SubsetOptions
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError
from kinseek.base.output_files import PathName, as_output_error, check_outputs, open_output
from kinseek.base.report import Report, count_phrase, log
from kinseek.config.option_sets import create_options, subset_options
from kinseek.config.resolving import resolve_settings, settings_for_reading
from kinseek.config.settings import SearchSettings
from kinseek.io.formats import as_source_batches
from kinseek.io.ids import all_ids
from kinseek.io.inputs import Input, InputSource
from kinseek.io.lower_case import with_case_restored
from kinseek.io.rows import BLANKS, layout_of, read_rows
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array
from kinseek.plugin import Records, Texts, Workers
from kinseek.store.building import DatabaseBuilder
from kinseek.store.database_file import DatabaseFile
from kinseek.store.encoded_records import BATCH_RESIDUES
from kinseek.store.exporting import fasta_entries
from kinseek.store.predicted_tracks import with_predicted_tracks

_DATABASE_SUFFIXES = (".h5", ".hdf5")


@with_options_in_signature(create_options())
def read_records(inputs: SearchInput, **options: Unpack[CreateOptions]) -> Iterator[Records]:
    """Yield the records of any input that `search` takes, in batches of `kinseek.plugin.Records`.

    The label `set` names each record's file. Letters are in upper case, unless `mask_lower_case` is given.
    """
    settings, with_members = settings_for_reading(options)
    with Workers(settings.threads) as workers:
        source = open_input(inputs, "target", settings, Report(), workers, with_members=with_members)
        for records in map(with_case_restored, with_predicted_tracks(source, settings, workers).batches):
            files = Texts.of(source.set_names[index] for index in np.asarray(records.sets).tolist())
            yield replace(records, labels={**records.labels, "set": files})


def _ids_in(path: str) -> Iterator[str]:
    """Yield the first word of each line, without the > of a FASTA header. Only in a .csv file may a comma end it."""
    with contextlib.closing(open_source(path)) as source:
        separator = layout_of(source).separator if ".csv" in Path(path.lower()).suffixes else BLANKS
        for rows in read_rows(source, separator, 1):
            yield from (word.removeprefix(">") for word in rows.column(0).texts().first_words())


class _Chooser:
    """This picks records by their ids, and notes which ids it has met and how many records it has kept."""

    def __init__(self, ids: Iterable[str], style: str, invert: bool) -> None:
        self.ids, self._style, self._invert = Texts.of(dict.fromkeys(ids)), style, invert
        self._index, self.is_met = SpanIndex(Spans.of(self.ids)), np.zeros(len(self.ids), bool)
        self.count = 0

    def places(self, headers: Texts) -> Array:
        found = self._index.find(all_ids(headers, self._style))
        self.is_met[found[found >= 0]] = True
        chosen = np.flatnonzero((found >= 0) != self._invert)
        self.count += len(chosen)
        return chosen

    def choose(self, batches: Iterable[Records]) -> Iterator[Records]:
        return (records.take(self.places(records.headers)) for records in batches)


def _write_database(
    path: PathName, source: Input, chooser: _Chooser, settings: SearchSettings, workers: Workers
) -> None:
    report, builder = Report(), DatabaseBuilder(path, {}, {})
    places_in_source: list[Array] = []

    def chosen_batches() -> Iterator[Records]:
        seen = 0
        for records in source.batches(BATCH_RESIDUES):
            places = chooser.places(records.headers)
            places_in_source.append(seen + places)
            seen += len(records)
            yield records.take(places)

    if (first := next(chosen := filter(len, chosen_batches()), None)) is None:
        raise InputError(f"{source.name}: no record is chosen, and a database cannot be empty")
    with as_output_error(path):
        again = InputSource(as_source_batches(source.name, chain([first], chosen), source.set_names), [source.name])
        builder.add(Input(again, "target", settings, report), settings, set(), workers, report)
        builder.copy_taxa(source, np.concatenate(places_in_source), report)
        builder.write()


@with_options_in_signature(subset_options())
def subset(
    inputs: SearchInput,
    listed: PathName | Iterable[str],
    output: PathName | BinaryIO,
    *,
    invert: bool = False,
    **options: Unpack[SubsetOptions],
) -> int:
    """Copy the records with the `listed` ids, or with `invert` the others, in input order. Return their number.

    `listed` may be a file with an id at the start of each line. An `output` that ends in .h5 becomes a database, with
    all tracks, the coordinates and a database's taxonomy. Any other gets FASTA.
    """
    settings, report = resolve_settings(options, {}, subset_options()), Report()
    lists = [os.fspath(listed)] if isinstance(listed, (str, os.PathLike)) else []
    chooser = _Chooser(_ids_in(lists[0]) if isinstance(listed, (str, os.PathLike)) else listed, settings.ids, invert)
    with Workers(settings.threads) as workers:
        source = open_targets(inputs, settings, report, workers, with_members=True)
        check_outputs([output], [*lists, *([source.name] if isinstance(source, DatabaseFile) else source.paths)])
        if isinstance(output, (str, os.PathLike)) and os.fspath(output).endswith(_DATABASE_SUFFIXES):
            if isinstance(source, DatabaseFile):
                source.write_subset(chooser.places(source.records.headers), output)
            else:
                _write_database(output, source, chooser, settings, workers)
        else:
            batches = source.records.batches() if isinstance(source, DatabaseFile) else source.batches(BATCH_RESIDUES)
            with open_output(output) as stream:
                for records in chooser.choose(batches):
                    stream.writelines(fasta_entries(records))
    if len(absent := np.flatnonzero(~chooser.is_met)):
        log.warning("%s: lacks %s, such as %s", source.name, count_phrase(len(absent), "id"), chooser.ids[absent[0]])
    log.info("kept %s", count_phrase(chooser.count, "record"))
    return chooser.count
