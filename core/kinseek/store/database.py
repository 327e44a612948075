"""The database file."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from kinseek.choosing import creation_options, readers, resolved, with_plugin_options
from kinseek.errors import DatabaseError, OptionError
from kinseek.io.atomic import PathName, check_outputs, open_output, refuse_overwriting, writing_errors
from kinseek.io.files import regular_files
from kinseek.io.inputs import Given, Input, describe_fields
from kinseek.io.track_files import TrackFiles
from kinseek.jit import Array
from kinseek.memory import Memory
from kinseek.options import CREATE_OPTIONS, INDEX_OPTIONS, checked, configured
from kinseek.plugin import Alphabet, Prefilter, Reader
from kinseek.registry import installed
from kinseek.report import Report, counted, log
from kinseek.store import exporting
from kinseek.store.building import Draft
from kinseek.store.collection import REPRESENTATIVES, Collection, texts_in
from kinseek.store.container import Container
from kinseek.system import usable_cores
from kinseek.taxonomy.dump import read_taxdump
from kinseek.taxonomy.tree import RECORD_NODES, records_in_taxa
from kinseek.workers import Workers


class Database:
    """Encoded targets in one HDF5 file, mapped into memory. Make one with `create`, or `open` it."""

    def __init__(self, path: PathName) -> None:
        self.path = Path(path)
        self.report = Report()
        """What `create` or `append` skipped. Empty for an opened database."""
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
        taxdump: PathName | None = None,
        taxon_map: PathName | Sequence[PathName] = (),
        alphabet: str | Alphabet | type[Alphabet] | None = None,
        target_type: str = "auto",
        reader: str | Reader | type[Reader] | None = None,
        threads: int | None = None,
        **plugin_options: Any,
    ) -> Self:
        """Build a database from files, folders, other databases or a dict, streaming them in.

        Or give `tracks`, a FASTA file of ready-made strings for each track's name. With `taxdump`, records get their
        taxids from `taxon_map` or their headers. A file at `path` is replaced only once the new one is whole.
        """
        given = {"alphabet": alphabet, "target_type": target_type, "reader": reader, "threads": threads}
        return cls._built(Draft(path, {}, {}), inputs, tracks, taxdump, taxon_map, given | plugin_options)

    @classmethod
    def _built(
        cls,
        draft: Draft,
        inputs: Given,
        tracks: Mapping[str, PathName] | None,
        taxdump: PathName | None,
        taxon_map: PathName | Sequence[PathName],
        given: Mapping[str, Any],
    ) -> Self:
        path, report, options = draft.path, Report(), checked([*CREATE_OPTIONS, *creation_options()], given)
        maps = [os.fspath(file) for file in ([taxon_map] if isinstance(taxon_map, (str, os.PathLike)) else taxon_map)]
        has_inputs, has_taxonomy = inputs not in ((), []), RECORD_NODES in draft.arrays
        if bool(tracks) == has_inputs and (has_inputs or not (draft.replaces and (taxdump or maps))):
            raise OptionError("give either input files or --track files")
        if maps and not (taxdump or has_taxonomy):
            raise OptionError("--taxon-map needs --taxdump, or a database that has a taxonomy")
        check_outputs([path], [*maps, taxdump or ""])
        regular_files(maps)
        tree = read_taxdump(os.fspath(taxdump)) if taxdump else {}
        with writing_errors(path), Workers(options.get("threads")) as workers:
            if tracks or has_inputs:
                source = Input(
                    TrackFiles(tracks) if tracks else inputs,
                    "target",
                    options.get("target_type", "auto"),
                    readers(options),
                    report,
                    workers,
                )
                refuse_overwriting(path, source.paths)
                draft.add(source, options, set(tracks or ()), workers, report)
            if tree or has_taxonomy:
                draft.set_taxa(tree, maps, report)
            draft.write()
        database = cls(path)
        database.report = report
        size = f"{counted(len(database), 'record')}, {counted(database.residue_count, 'residue')}"
        log.info(
            "%s: %s, read as %s; alphabet %s", path, size, describe_fields(draft.manifest["fields"]), database.alphabet
        )
        return database

    @with_plugin_options(creation_options())
    def append(
        self,
        inputs: Given = (),
        *,
        tracks: Mapping[str, PathName] | None = None,
        taxdump: PathName | None = None,
        taxon_map: PathName | Sequence[PathName] = (),
        alphabet: str | Alphabet | type[Alphabet] | None = None,
        target_type: str = "auto",
        reader: str | Reader | type[Reader] | None = None,
        threads: int | None = None,
        **plugin_options: Any,
    ) -> None:
        """Add records, a taxonomy or taxids, with the arguments of `create`. Stored indexes are built again.

        The file is written anew and then renamed, so it stays whole whatever happens, and searches may go on meanwhile.
        """
        given = {"alphabet": alphabet, "target_type": target_type, "reader": reader, "threads": threads}
        self.report = self._built(self._draft(), inputs, tracks, taxdump, taxon_map, given | plugin_options).report
        self._reopen()

    def _draft(self) -> Draft:
        self._reopen()
        return Draft.of(self.path, self._container)

    def _reopen(self) -> None:
        self._container = Container(os.fspath(self.path))
        vars(self).pop("_collection", None)

    def _store_clusters(self, representatives: Array, clustered: Collection) -> None:
        draft = self._draft()
        if self._collection.fingerprint(annotations=False) != clustered.fingerprint(annotations=False):
            raise DatabaseError(f"{self.path}: was changed since it was clustered; cluster it again")
        draft.arrays[REPRESENTATIVES] = representatives
        draft.write()
        self._reopen()

    @with_plugin_options(installed().stored_options(Prefilter))
    def create_index(
        self,
        *,
        prefilter: str | Prefilter | type[Prefilter] = "kmer",
        alphabet: Alphabet | type[Alphabet] | None = None,
        mask: bool = True,
        split_memory_limit: str | None = None,
        threads: int | None = None,
        **plugin_options: Any,
    ) -> None:
        """Store a prefilter's index in the file, in place of any earlier one. Give `alphabet` if it is not installed.

        As with `append`, the file stays whole whatever happens.
        """
        options = checked(
            [*INDEX_OPTIONS, *installed().stored_options(Prefilter)],
            {"mask": mask, "split_memory_limit": split_memory_limit, "threads": threads, **plugin_options},
        )
        plugin, memory = (
            configured(resolved(Prefilter, prefilter), options),
            Memory(options.pop("split_memory_limit", None)),
        )
        with Workers(memory.threads(options.pop("threads", None) or usable_cores())) as workers:
            draft = self._draft()
            draft.set_index(plugin, draft.stored_alphabet(alphabet), workers, options, memory)
            draft.write()
        self._reopen()
        log.info(
            "%s: stored the %s index, %s", self.path, plugin.name, _describe(draft.manifest["indexes"][plugin.name])
        )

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
            **manifest.get("origin", {}),
            **dict(self._annotations()),
            "bytes": self._container.file_bytes,
        }

    def _annotations(self) -> Iterator[tuple[str, int]]:
        arrays = self._container
        if RECORD_NODES in arrays:
            yield "taxa", len(arrays.unchecked("taxonomy/taxids")) - 1
            yield "records with a taxon", int(np.count_nonzero(arrays[RECORD_NODES]))
        if REPRESENTATIVES in arrays:
            yield "clusters", int(np.count_nonzero(arrays[REPRESENTATIVES] == np.arange(len(self))))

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
        taxon_list: str | None = None,
        **plugin_options: Any,
    ) -> None:
        """Write the records as FASTA, a line per sequence: their residues, the strings of the named track, or with
        `orfs` their translated reading frames. Profiles give their consensus, or with `pssm` their scores in bits."""
        options = checked(installed().stored_options(Alphabet), plugin_options)
        name, collection, done = os.fspath(self.path), self._collection, 0
        as_text = exporting.formatter(name, collection, track, orfs, pssm, options)
        chosen = None if taxon_list is None else records_in_taxa(name, collection, taxon_list)
        refuse_overwriting(output, [self.path])
        with open_output(output) as stream:
            for records in collection.batches():
                start, done = done, done + len(records)
                stream.write(as_text(records if chosen is None else records.take(np.flatnonzero(chosen[start:done]))))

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
