"""The database file."""

import os
from collections.abc import Mapping
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from kinseek.choosing import choose_alphabet, choose_backend, creation_options, readers, resolved, with_plugin_options
from kinseek.errors import DatabaseError, OptionError
from kinseek.io.atomic import PathName, atomic_file, open_output, refuse_overwriting
from kinseek.io.inputs import Given, Input, describe_fields
from kinseek.io.track_files import TrackFiles
from kinseek.jit import Array
from kinseek.options import CREATE_OPTIONS, INDEX_OPTIONS, checked, configured
from kinseek.plugin import Alphabet, Prefilter, Reader, Records, Texts, Track
from kinseek.plugin.records import places_in_groups
from kinseek.profiles.stored import as_text, holds_profiles
from kinseek.registry import installed
from kinseek.report import Report, counted, log
from kinseek.scoring.scheme import Scheme
from kinseek.store.collection import BATCH_RESIDUES, Collection, pour, report_skipped, text_arrays, texts_in
from kinseek.store.container import Container, Spool, write_container
from kinseek.store.context import check_alphabet_installed, search_context
from kinseek.workers import Workers


class Database:
    """Encoded targets in one HDF5 file, mapped into memory. Make one with `create`, or `open` it."""

    def __init__(self, path: PathName) -> None:
        self.path = Path(path)
        self.report = Report()
        """What `create` skipped. Empty for an opened database."""
        self._container = Container(os.fspath(path))

    @classmethod
    def open(cls, path: PathName) -> Self:
        """Open a database. This reads no sequence data, whatever its size."""
        return cls(path)

    @classmethod
    @with_plugin_options(creation_options())
    def create(
        cls,
        path: PathName,
        inputs: Given = (),
        *,
        tracks: Mapping[str, PathName] | None = None,
        alphabet: str | Alphabet | type[Alphabet] | None = None,
        target_type: str = "auto",
        reader: str | Reader | type[Reader] | None = None,
        threads: int | None = None,
        **plugin_options: Any,
    ) -> Self:
        """Build a database from files, folders, other databases or a dict, streaming them in.

        Or give `tracks`, a FASTA file of ready-made strings for each track's name. A file at `path` is replaced
        only once the new one is whole.
        """
        given = {
            "alphabet": alphabet,
            "target_type": target_type,
            "reader": reader,
            "threads": threads,
            **plugin_options,
        }
        options = checked([*CREATE_OPTIONS, *creation_options()], given)
        if bool(tracks) == (inputs not in ((), [])):
            raise OptionError("give either input files or --track files")
        report = Report()
        with atomic_file(path) as file, Workers(options.get("threads")) as workers:
            source = Input(
                TrackFiles(tracks) if tracks else inputs,
                "target",
                options.get("target_type", "auto"),
                readers(options),
                report,
                workers,
            )
            refuse_overwriting(path, source.paths)
            chosen = choose_alphabet(options, {source.name: source.fields})
            if unused := set(tracks or ()) - {track.name for track in chosen.tracks}:
                raise OptionError(f"the alphabet {chosen.name} has no track {min(unused)}")
            parts = workers.stream(
                lambda records: Collection.encode(records, chosen, workers), source.batches(BATCH_RESIDUES)
            )
            spools, whole = pour(parts, lambda like: Spool(Path(path).resolve().parent, like))
            package = installed().packages.get(type(chosen), f"that defines {type(chosen).__qualname__}")
            arrays: dict[str, Array | Spool] = {**spools, **text_arrays("sets", Texts.of(source.set_names))}
            write_container(file, arrays.items(), {**whole.manifest, "package": package})
            report_skipped(whole.skipped, "target", report)
        database = cls(path)
        database.report = report
        size = f"{counted(len(database), 'record')}, {counted(database.residue_count, 'residue')}"
        log.info("%s: %s, read as %s; alphabet %s", path, size, describe_fields(source.fields), chosen.name)
        return database

    @with_plugin_options(installed().stored_options(Prefilter))
    def create_index(
        self,
        *,
        prefilter: str | Prefilter | type[Prefilter] = "kmer",
        alphabet: Alphabet | type[Alphabet] | None = None,
        mask: bool = True,
        threads: int | None = None,
        **plugin_options: Any,
    ) -> None:
        """Store a prefilter's index in the file, in place of any earlier one. Give `alphabet` if it is not installed.

        The file is written anew and then renamed, so it stays whole whatever happens, and searches may go on meanwhile.
        """
        options = checked(
            [*INDEX_OPTIONS, *installed().stored_options(Prefilter)],
            {"mask": mask, "threads": threads, **plugin_options},
        )
        plugin = configured(resolved(Prefilter, prefilter), options)
        prefilter = plugin.name
        name, container, prefix = os.fspath(self.path), self._container, f"indexes/{prefilter}/"
        if alphabet is None:
            check_alphabet_installed(name, self._collection)
        alphabet = configured(resolved(Alphabet, alphabet or self.alphabet), container.manifest["parameters"])
        if not self._collection.holds(alphabet):
            raise DatabaseError(
                f"{name}: was made with another version of the alphabet {alphabet.name}; create it again"
            )
        kept = [array for array in container if not array.startswith(prefix)]
        for array in kept:  # Copying would give damaged data a fresh checksum.
            container.verify(array)
        with atomic_file(self.path) as file, Workers(options.get("threads")) as workers:
            scheme = Scheme.of(alphabet, {})
            made = plugin.make_index(
                search_context(name, self._collection, alphabet, scheme, choose_backend({}), workers, options)
            )
            if made is None:
                raise OptionError(f"the prefilter {prefilter} uses no index")
            parameters, index_arrays = made
            arrays = chain(
                ((array, container[array]) for array in kept),
                ((prefix + array, values) for array, values in index_arrays),
            )
            indexes = {**container.manifest.get("indexes", {}), prefilter: dict(parameters)}
            write_container(file, arrays, {**container.manifest, "indexes": indexes})
        self._container = Container(name)
        del self._collection
        log.info("%s: stored the %s index, %s", name, prefilter, _describe(parameters))

    def __len__(self) -> int:
        return len(self._container.unchecked("records/offsets")) - 1

    @property
    def residue_count(self) -> int:
        return int(self._container.unchecked("records/offsets")[-1])

    @property
    def alphabet(self) -> str:
        """The name of the alphabet that it was made with."""
        return self._container.manifest["alphabet"]

    def info(self) -> dict[str, Any]:
        """What `kinseek info` prints."""
        manifest = self._container.manifest
        return {
            "format version": self._container.version,
            "alphabet": self.alphabet,
            **manifest["parameters"],
            "tracks": ", ".join(manifest["tracks"]),
            "records": len(self),
            "residues": self.residue_count,
            "input files": len(self._container.unchecked("sets/offsets")) - 1,
            **{f"{name} index": _describe(parameters) for name, parameters in manifest.get("indexes", {}).items()},
            "bytes": self._container.file_bytes,
        }

    def verify(self) -> None:
        """Compare every array with its checksum, and raise `DatabaseError` at the first that differs."""
        for name in self._container:
            self._container.verify(name)

    @with_plugin_options(installed().stored_options(Alphabet))
    def export(
        self,
        output: PathName | BinaryIO,
        *,
        track: str | None = None,
        orfs: bool = False,
        pssm: bool = False,
        **plugin_options: Any,
    ) -> None:
        """Write the records as FASTA, a line per sequence: their residues, the strings of the named track, or with
        `orfs` their translated reading frames. Profiles give their consensus, or with `pssm` their scores in bits."""
        options = checked(installed().stored_options(Alphabet), plugin_options)
        if orfs and (track or "nt" not in self._collection.fields):
            raise OptionError(f"{self.path}: --orfs needs nucleotides, and no --track")
        if options and not orfs:
            raise OptionError(f"{', '.join(options)}: applies only with --orfs")
        stored = self._container.manifest["parameters"] if self.alphabet == "protein" else {}
        translation = installed().get(Alphabet, "protein")(**{**stored, **options}) if orfs else None
        names = [name for name in self._collection.fields if name in {"aa", "nt", *self._container.manifest["tracks"]}]
        if track is not None and track not in names:
            raise OptionError(f"{self.path}: has no track {track}, only {', '.join(names)}")
        scored = self._scored_track(track) if pssm else None
        refuse_overwriting(output, [self.path])
        with open_output(output) as stream:
            for records in self._collection.batches():
                if scored:
                    stream.write(as_text(records, scored))
                    continue
                records = _segments_as_records(records, translation) if translation else records
                entries = zip(records.headers.raw(), records.letters(track).raw(), strict=True)
                stream.write(b"".join(b">%b\n%b\n" % entry for entry in entries))

    def _scored_track(self, name: str | None) -> Track:
        check_alphabet_installed(os.fspath(self.path), self._collection)
        tracks = installed().get(Alphabet, self.alphabet)().tracks
        if not holds_profiles(self._collection.fields, tracks):
            raise OptionError(f"{self.path}: holds no profiles")
        return next((track for track in tracks if track.name == name), tracks[0])

    @cached_property
    def _collection(self) -> Collection:
        container = self._container
        # Kernels trust the offsets, so these are checked however large they are.
        for name in container:
            if name.endswith("/offsets"):
                container.verify(name)
        return Collection(container, container.manifest, texts_in(container, "sets"))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,)

    def __repr__(self) -> str:
        return f"Database({os.fspath(self.path)!r}, {self.alphabet}, {counted(len(self), 'record')})"


def _describe(parameters: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in parameters.items())


def _segments_as_records(records: Records, alphabet: Alphabet) -> Records:
    """Each is named after its record, and described by its place in it."""
    segments, track = alphabet.segments(records), alphabet.tracks[0]
    assert segments.origins is not None
    owners, ids = segments.origins.record, records.headers.first_words()
    starts, ends = segments.origins.ends(np.zeros_like(owners), segments.lengths)
    frames = segments.origins.frames(np.diff(records.offsets)[owners])
    rows = zip(
        *(column.tolist() for column in (owners, places_in_groups(owners) + 1, starts, ends, frames)), strict=True
    )
    headers = (
        f"{ids[owner]}_{number} start={start} end={end} frame={frame}" for owner, number, start, end, frame in rows
    )
    return Records(Texts.of(headers), segments.offsets, {track.name: track.decode(segments.codes[0])})
