"""A `Database` is the file that holds encoded targets, with their indexes, taxonomy and clusters."""

import operator
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, Self, Unpack

import numpy as np

from kinseek.api.inputs import SearchInput, open_input
from kinseek.api.internals import internal_of
from kinseek.api.keywords import CreateOptions, ExportOptions, IndexOptions
from kinseek.api.records import Record
from kinseek.api.signatures import with_options_in_signature
from kinseek.base import copy_names
from kinseek.base.errors import OptionError, OutputError
from kinseek.base.memory import MemoryBudget
from kinseek.base.output_files import PathName, as_output_error, check_outputs, open_output, refuse_overwriting
from kinseek.base.report import Report, count_phrase, log
from kinseek.base.system import usable_cores
from kinseek.config.choosing import configure_plugin, instance_of, resolve_plugin
from kinseek.config.option_sets import create_options, export_options, index_options, preset_option
from kinseek.config.resolving import check_options, preset_of, settings_for_reading
from kinseek.io.listing import regular_files
from kinseek.io.spans import Spans
from kinseek.io.track_files import TrackFiles, TrackInput
from kinseek.jit import Array
from kinseek.plugin import Alphabet, Prefilter, Reader, Records, Texts, Workers, dmnd
from kinseek.plugin.fields import describe_fields, score_fields_among
from kinseek.store import copies, exporting
from kinseek.store.building import DatabaseBuilder
from kinseek.store.container import Reading
from kinseek.store.database_file import DatabaseFile
from kinseek.store.encoded_records import OF_REPRESENTATIVES, REPRESENTATIVES
from kinseek.store.taxonomy.dump import read_taxdump
from kinseek.store.taxonomy.tree import RECORD_NODES, records_in_taxa


class Database:
    """This is a file of encoded targets in HDF5, mapped into memory. Make one with `create`, or `open` it.

    It holds a `Record` for each sequence or chain: iterate over it, or index it by an id or a place.
    """

    def __init__(self, path: PathName) -> None:
        self.path = Path(path)
        self.report = Report()
        """This tells what `create` or `append` skipped. It is empty for a database that was opened."""
        name = os.fspath(path)
        self._internal = DatabaseFile(_copy_of_dmnd(name), name) if is_dmnd(name) else DatabaseFile(path)

    @classmethod
    def open(cls, path: PathName) -> Self:
        """Open a database. This reads no sequence data, whatever its size. A .dmnd file is copied once."""
        return cls(path)

    @classmethod
    @with_options_in_signature(create_options())
    def create(
        cls,
        path: PathName,
        inputs: SearchInput = (),
        *,
        tracks: Mapping[str, TrackInput] | None = None,
        taxdump: PathName | None = None,
        taxon_map: PathName | Sequence[PathName] = (),
        **options: Unpack[CreateOptions],
    ) -> Self:
        """Build a database from files, folders, other databases or a dict, streaming them in.

        Or give `tracks`, with a FASTA file or a dict of ready-made strings for each track's name. With `taxdump`,
        records get their taxids from `taxon_map` or their headers. With `preset="esm"`, proteins get predicted 3Di
        states. A file at `path` is replaced only once the new one is whole.
        """
        report = write_database(DatabaseBuilder(path, {}, {}), inputs, tracks, taxdump, taxon_map, options)
        database = cls(path)
        database.report = report
        internal_of(database).remember(options.get("alphabet"))
        return database

    @with_options_in_signature(create_options())
    def append(
        self,
        inputs: SearchInput = (),
        *,
        tracks: Mapping[str, TrackInput] | None = None,
        taxdump: PathName | None = None,
        taxon_map: PathName | Sequence[PathName] = (),
        prefilter: Prefilter | type[Prefilter] | None = None,
        **options: Unpack[CreateOptions],
    ) -> None:
        """Add records, a taxonomy or taxids, with the arguments of `create`. Stored indexes are built again.

        The file is written anew and then renamed, so it stays whole whatever happens, and searches may go on meanwhile.
        Pass as `prefilter` the class of one that has an index here and is not installed.
        """
        self._internal.remember(options.get("alphabet"), prefilter)
        given = {**options, "alphabet": options.get("alphabet") or self._internal.uninstalled_alphabet}
        self.report = write_database(self._internal.start_change(), inputs, tracks, taxdump, taxon_map, given)
        self._internal.reopen()

    @with_options_in_signature(index_options())
    def create_index(
        self,
        *,
        prefilter: str | Prefilter | type[Prefilter] = "kmer",
        alphabet: Alphabet | type[Alphabet] | None = None,
        mask: bool | None = True,
        preset: str | None = None,
        **options: Unpack[IndexOptions],
    ) -> None:
        """Store a prefilter's index in the file, in place of any earlier one. Give `alphabet` if it is not installed.

        The prefilter "auto" is "profile-kmer" for profiles of proteins, and otherwise "kmer". With `preset`, it is
        the one that searches with that preset use. As with `append`, the file stays whole whatever happens.
        """
        if prefilter == "auto":
            are_indexed_profiles = score_fields_among(self._internal.records.fields) == {"scores.aa"}
            prefilter = "profile-kmer" if are_indexed_profiles and not (preset or options.get("expand")) else "kmer"
        if preset is not None:
            values = preset_of(check_options([preset_option()], {"preset": preset})["preset"]).values
            # The gapless scan has no index, so such a preset uses one only with -s, and then the usual one.
            indexed = values.get("prefilter", "kmer").replace("gapless", "kmer")
            if prefilter not in ("kmer", indexed):
                raise OptionError(f"--preset {preset} has its own prefilter, so --prefilter does not apply")
            prefilter, mask = indexed, values.get("mask", mask)
        chosen = resolve_plugin(Prefilter, prefilter)
        given = check_options([*index_options(), *chosen.options], {"mask": mask, **options})
        plugin = configure_plugin(chosen, given)
        self._internal.remember(alphabet, prefilter)
        memory = MemoryBudget(given.pop("split_memory_limit", None))
        with Workers(memory.threads(given.pop("threads", None) or usable_cores())) as workers:
            builder = self._internal.start_change()
            builder.set_index(plugin, builder.stored_alphabet(alphabet), workers, given, memory)
            builder.write()
        self._internal.reopen()
        name = plugin.name + OF_REPRESENTATIVES * given.get("expand", False)
        log.info("%s: stored the %s index, %s", self.path, name, _describe(builder.manifest["indexes"][name]))

    def __len__(self) -> int:
        return len(self._internal.container.unchecked("records/offsets")) - 1

    def __iter__(self) -> Iterator[Record]:
        for batch in self._internal.records.with_derived_tracks.batches():
            yield from self._as_records(batch)

    def __getitem__(self, key: str | int) -> Record:
        """Return the record at a place, or the first with an id. An accession finds `sp|P12345|NAME` too."""
        if isinstance(key, str):
            if (place := int(self._places([key])[0])) < 0:
                raise KeyError(f"{self.path} has no record {key}")
        elif not -len(self) <= (place := operator.index(key)) < len(self):
            raise IndexError(f"{self.path} has no record {place}, as it has {len(self):,}")
        place %= len(self)
        return next(self._as_records(self._internal.records.with_derived_tracks.records(place, place + 1)))

    def __contains__(self, item: object) -> bool:
        """Return whether there is a record with this id, or with the id of this `Record`."""
        name = item.id if isinstance(item, Record) else item
        return isinstance(name, str) and bool(self._places([name])[0] >= 0)

    def _as_records(self, batch: Records) -> Iterator[Record]:
        stored = self._internal.records
        own_fields, tracks = stored.fields, stored.with_derived_tracks.letter_fields
        return (Record(batch, index, own_fields, tracks) for index in range(len(batch)))

    def _places(self, ids: Sequence[str]) -> Array:
        """Return the place of the first record with each id or else accession, or -1."""
        wanted, records = Spans.of(Texts.of(ids)), self._internal.records
        with records.reading():
            places = records.id_index("word").find(wanted)
            if (places < 0).any():
                places = np.where(places < 0, records.id_index("accession").find(wanted), places)
        return places

    def subset(self, ids: Iterable[str], path: PathName) -> Self:
        """Write a database of the records with these ids, in their order here, and return it.

        It has their tracks, coordinates, masks and taxa, but no index and no clusters. A missing id raises `KeyError`.
        """
        places = self._places(ids := [ids] if isinstance(ids, str) else list(ids))
        if (places < 0).any():
            raise KeyError(f"{self.path} has no record {ids[places.argmin()]}")
        firsts = self._internal.records.id_index("word").firsts
        self._internal.write_subset(np.flatnonzero(np.isin(firsts, firsts[places])), path)
        subset = type(self)(path)
        internal_of(subset).remember(*self._internal.plugins.values())
        return subset

    @property
    def residue_count(self) -> int:
        return self._internal.residue_count

    @property
    def alphabet(self) -> str:
        """Return the name of the alphabet that the database was made with."""
        return self._internal.container.manifest["alphabet"]

    def info(self) -> dict[str, Any]:
        """Return the facts that `kinseek info` prints, by name."""
        manifest = self._internal.container.manifest
        with Reading(self._internal.container):
            annotations = dict(self._annotations())
        return {
            "format version": self._internal.container.version,
            "alphabet": self.alphabet,
            **manifest["parameters"],
            "tracks": ", ".join(manifest["tracks"]),
            "records": len(self),
            "residues": self.residue_count,
            "input files": len(self._internal.container.unchecked("sets/offsets")) - 1,
            **{f"{name} index": _describe(parameters) for name, parameters in manifest.get("indexes", {}).items()},
            **manifest.get("origin", {}),
            **annotations,
            "bytes": self._internal.container.file_bytes,
        }

    def _annotations(self) -> Iterator[tuple[str, int]]:
        arrays = self._internal.container
        if RECORD_NODES in arrays:
            yield "taxa", len(arrays.unchecked("taxonomy/taxids")) - 1
            yield "records with a taxon", int(np.count_nonzero(arrays[RECORD_NODES]))
        if REPRESENTATIVES in arrays:
            yield "clusters", int(np.count_nonzero(arrays[REPRESENTATIVES] == np.arange(len(self))))

    def verify(self) -> None:
        """Compare every array with its checksum, and raise `DatabaseError` at the first that differs."""
        for name in self._internal.container:
            self._internal.container.verify(name)

    @with_options_in_signature(export_options())
    def export(
        self,
        output: PathName | IO[Any],
        *,
        track: str | None = None,
        orfs: bool = False,
        pssm: bool = False,
        taxon_list: str | None = None,
        **options: Unpack[ExportOptions],
    ) -> None:
        """Write the records as FASTA, with each sequence on one line.

        By default these are their residues. `track` names another track, and `orfs` gives the translated reading
        frames. Profiles give their consensus, or with `pssm` their scores in bits.
        """
        given = check_options(export_options(), options)
        name, encoded, done = os.fspath(self.path), self._internal.records.with_derived_tracks, 0
        as_text = exporting.formatter(name, encoded, track, orfs, pssm, given)
        with encoded.reading():
            chosen = None if taxon_list is None else records_in_taxa(name, encoded, taxon_list)
        refuse_overwriting(output, [self.path])
        with self._internal.leased(), open_output(output) as stream:
            for records in encoded.batches():
                start, done = done, done + len(records)
                stream.write(as_text(records if chosen is None else records.take(np.flatnonzero(chosen[start:done]))))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,)

    def __repr__(self) -> str:
        return f"Database({os.fspath(self.path)!r}, {self.alphabet}, {count_phrase(len(self), 'record')})"


def write_database(
    builder: DatabaseBuilder,
    inputs: SearchInput,
    tracks: Mapping[str, TrackInput] | None,
    taxdump: PathName | None,
    taxon_map: PathName | Sequence[PathName],
    options: Mapping[str, Any],
) -> Report:
    """Add the records and the taxa to the builder, and write its file. The arguments are those of `Database.create`."""
    path, report = builder.path, Report()
    settings, with_members = settings_for_reading(options)
    maps = [os.fspath(file) for file in ([taxon_map] if isinstance(taxon_map, (str, os.PathLike)) else taxon_map)]
    has_inputs, has_taxonomy = inputs not in ((), []), RECORD_NODES in builder.arrays
    if bool(tracks) == has_inputs and (has_inputs or not (builder.replaces and (taxdump or maps))):
        raise OptionError("give either input files or --track files")
    if maps and not (taxdump or has_taxonomy):
        raise OptionError("--taxon-map needs --taxdump, or a database that has a taxonomy")
    check_outputs([path], [*maps, taxdump or ""])
    regular_files(maps)  # This refuses a missing map before the work starts.
    tree = read_taxdump(os.fspath(taxdump)) if taxdump else {}
    with as_output_error(path), Workers(settings.threads) as workers:
        if tracks or has_inputs:
            given = TrackFiles(tracks, settings) if tracks else inputs
            source = open_input(given, "target", settings, report, workers, with_members=with_members)
            refuse_overwriting(path, source.paths)
            builder.add(source, settings, set(tracks or ()), workers, report)
        builder.set_taxa(tree, maps, report)
        builder.write()
    records = builder.encoded
    size = f"{count_phrase(len(records), 'record')}, {count_phrase(int(records.offsets[-1]), 'residue')}"
    log.info(
        "%s: %s, read as %s; alphabet %s", path, size, describe_fields(records.fields), records.manifest["alphabet"]
    )
    return report


def is_dmnd(path: str) -> bool:
    """Return whether the file of this very name is in DIAMOND's format."""
    return path.endswith(dmnd.SUFFIX) and path in instance_of(Reader, "dmnd").files_of(path)


def protein_copy(
    path: str, sources: Sequence[str], stem: str, taxdump: PathName | None = None, **options: Any
) -> str | None:
    """Return the cached copy of another program's proteins, named after `stem`; or None if it cannot be written."""

    def build(destination: str, manifest: dict[str, str], _: bool) -> None:
        builder = DatabaseBuilder(destination, {}, dict(manifest))
        write_database(builder, path, None, taxdump, (), {**options, "target_type": "protein"})

    name = copies.cached(stem, sources, build)
    return None if name == stem else name


def opened_file(database: PathName | Database) -> DatabaseFile:
    return internal_of(database if isinstance(database, Database) else Database.open(database))


def _copy_of_dmnd(path: str) -> str:
    if not (name := protein_copy(path, [path], copy_names.as_database(path))):
        raise OutputError(f"{path}: its copy as a database cannot be written beside it; use `kinseek createdb`")
    return name


def _describe(parameters: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in parameters.items())
