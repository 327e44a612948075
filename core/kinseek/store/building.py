"""Write databases. A change writes the whole file anew and renames it, so the old one stays whole until then."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from kinseek.base.errors import DatabaseError, InputError, OptionError
from kinseek.base.memory import MemoryBudget
from kinseek.base.output_files import PathName, atomic_file
from kinseek.base.report import Report
from kinseek.base.system import lock
from kinseek.config.choosing import (
    choose_alphabet,
    choose_backend,
    configure_plugin,
    resolve_plugin,
)
from kinseek.config.registry import installed
from kinseek.config.settings import SearchSettings
from kinseek.io.inputs import Input
from kinseek.jit import Array
from kinseek.plugin import Alphabet, Prefilter, Texts, Workers
from kinseek.plugin.fields import NUMBERING, PLDDT, describe_fields
from kinseek.plugin.tracks import require_narrow
from kinseek.scoring.scheme import ScoringScheme
from kinseek.store import copies
from kinseek.store.annotating import TAXID_LISTS, FileAnnotations, current_taxid_lists
from kinseek.store.concatenation import append_to_sinks
from kinseek.store.container import Container, GrowingFileArray, write_container
from kinseek.store.context import check_alphabet_installed, search_context
from kinseek.store.encoded_records import (
    ANNOTATIONS,
    BATCH_RESIDUES,
    NUMBERING_ARRAY,
    OF_REPRESENTATIVES,
    PLDDT_ARRAY,
    REPRESENTATIVES,
    EncodedRecords,
    counted_from_one,
    report_skipped,
    text_arrays,
    texts_in,
)
from kinseek.store.mapped_file import file_state
from kinseek.store.predicted_tracks import PREDICTED_BY, RecordStream, with_predicted_tracks
from kinseek.store.taxonomy.tree import RECORD_NODES


@dataclass
class DatabaseBuilder:
    """This holds the content of a database that is about to be written."""

    path: PathName
    arrays: dict[str, Array]
    manifest: dict[str, Any]
    replaces: Container | None = None
    plugins: dict[tuple[str, str], Any] = field(default_factory=dict)
    """These were passed as classes or instances, and need not be installed. They are listed by kind and name."""
    guard: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
    """This is held while the file is moved into place, and raises if what it replaces has changed."""
    _annotations: FileAnnotations = field(default_factory=FileAnnotations)
    _indexes: list[Iterable[tuple[str, Array]]] = field(default_factory=list)

    @classmethod
    def of(cls, path: PathName, container: Container) -> "DatabaseBuilder":
        """Return a builder that starts with the content of an existing database, and will replace it."""
        for name in container:  # Copying would give damaged data a fresh checksum.
            if not name.startswith("indexes/"):
                container.verify(name)
        arrays = {name: container.unchecked(name) for name in container}
        return cls(path, arrays, dict(container.manifest), container, guard=partial(_unchanged, container))

    @property
    def encoded(self) -> EncodedRecords:
        return EncodedRecords(self.arrays, self.manifest, ())

    def stored_alphabet(self, given: Any) -> Alphabet:
        """Return the alphabet that the database was made with. `given` is the user's, which must be the same one."""
        name = os.fspath(self.path)
        if (given := given or self.plugins.get((Alphabet.kind, self.manifest["alphabet"]))) is None:
            check_alphabet_installed(name, self.encoded)
        plugin = resolve_plugin(Alphabet, given or self.manifest["alphabet"])
        alphabet = configure_plugin(plugin, plugin.stored_parameters(self.manifest["parameters"]))
        if alphabet.name != self.manifest["alphabet"]:
            raise OptionError(f"{name}: has the alphabet {self.manifest['alphabet']}, and not {alphabet.name}")
        if not self.encoded.is_encoded_as(alphabet):
            raise DatabaseError(
                f"{name}: was made with another version of the alphabet {alphabet.name}; create it again"
            )
        return alphabet

    def add(self, source: Input, settings: SearchSettings, tracks: set[str], workers: Workers, report: Report) -> None:
        """Encode and append the source's records, and rebuild the stored indexes. Call `set_taxa` afterwards."""
        stream = with_predicted_tracks(source, settings, workers)
        if self.replaces:
            alphabet = self.stored_alphabet(settings.given.get("alphabet"))
            for name, value in alphabet.stored_parameters(self.manifest["parameters"]).items():
                if settings.given.get(name, value) != value:
                    raise OptionError(f"{self.path}: was made with --{name.replace('_', '-')} {value}")
        else:
            alphabet = choose_alphabet(settings, {source.name: stream.fields})
            self.manifest["package"] = installed().packages.get(
                type(alphabet), f"that defines {type(alphabet).__qualname__}"
            )
        if unused := tracks - {track.name for track in alphabet.tracks}:
            raise OptionError(f"the alphabet {alphabet.name} has no track {min(unused)}")
        if stream.origin:
            self.manifest["origin"] = {**self.manifest.get("origin", {}), **stream.origin}
        if self.replaces:  # With further records, it is no longer the copy of another program's database.
            self.manifest.pop(copies.STAMP_KEY, None)
        first_record = len(self.encoded) if self.arrays else 0
        self._add_records(source, stream, alphabet, workers, report)
        self._annotations = FileAnnotations.of(source, first_record)
        self.arrays |= self._annotations.clusters(self.encoded)
        for name in source.annotated_databases:
            report.warn(
                "dropped_annotations",
                1,
                f"{name}: its taxonomy or clusters are not copied; --append keeps a database's own",
            )
        self._rebuild_indexes(list(self.manifest.get("indexes", ())), alphabet, workers)

    def _rebuild_indexes(self, names: Iterable[str], alphabet: Alphabet, workers: Workers) -> None:
        for name in names:
            given = self.manifest["index options"][name]
            prefilter = name.removesuffix(OF_REPRESENTATIVES)
            try:
                plugin = resolve_plugin(Prefilter, self.plugins.get((Prefilter.kind, prefilter), prefilter))
            except OptionError as error:
                advice = "install it, or pass its class as `prefilter`"
                raise OptionError(f"{self.path}: has an index of the prefilter {prefilter}; {advice}") from error
            self.set_index(configure_plugin(plugin, given), alphabet, workers, given, MemoryBudget())

    def set_clusters(self, representatives: Array, workers: Workers) -> None:
        """Replace the clusters, and rebuild the indexes of their representatives."""
        self.arrays[REPRESENTATIVES] = representatives
        if names := [name for name in self.manifest.get("indexes", ()) if name.endswith(OF_REPRESENTATIVES)]:
            self._rebuild_indexes(names, self.stored_alphabet(None), workers)

    def _add_records(
        self, source: Input, stream: RecordStream, alphabet: Alphabet, workers: Workers, report: Report
    ) -> None:
        stored = {
            name: values
            for name, values in self.arrays.items()
            if not name.startswith((*ANNOTATIONS, "indexes/", "sets/"))
        }
        files, folder = texts_in(self.arrays, "sets") if stored else Texts.of([]), Path(self.path).resolve().parent
        has_own_numbers = NUMBERING_ARRAY in stored
        for name in self.encoded.left_out_fields if stored else ():
            stored[f"fields/{name}"] = _field_on_disk(self.encoded, name, folder)

        def encode(records: Any) -> EncodedRecords:
            nonlocal has_own_numbers
            if NUMBERING in records.fields and (records.fields[NUMBERING] != counted_from_one(records.offsets)).any():
                has_own_numbers = True
            part = EncodedRecords.encode(replace(records, sets=records.sets + np.int32(len(files))), alphabet, workers)
            differs = any(not name.startswith("labels/") for name in part.arrays.keys() ^ stored.keys())
            if stored and (differs or set(part.fields) != set(self.encoded.fields)):
                held = describe_fields(self.manifest["fields"])
                raise InputError(
                    f"{source.name}: holds {describe_fields(part.fields)}, unlike the {held} records of {self.path}"
                )
            return part

        if stored and not alphabet.accepts(stream.fields):
            model, held = self.manifest.get("origin", {}).get(PREDICTED_BY), describe_fields(stream.fields)
            advice = f"; set --profile-model {model} to predict the other tracks" if model else ""
            raise InputError(f"{source.name}: holds {held}, which the alphabet of {self.path} cannot take{advice}")
        parts = chain(
            [EncodedRecords(stored, self.manifest, ())] if stored else [],
            workers.stream(encode, stream.batches),
        )
        whole = self._set_records(parts)
        self.arrays |= text_arrays("sets", Texts.join([files, Texts.of(source.set_names)]))
        if not has_own_numbers:
            self.arrays.pop(NUMBERING_ARRAY, None)
        report_skipped(whole.skipped, "target", report)

    def _set_records(self, parts: Iterable[EncodedRecords]) -> EncodedRecords:
        """Join the parts in temporary files. Return records with their manifest and their counts."""
        folder, has_plddt = Path(self.path).resolve().parent, False

        def noted(part: EncodedRecords) -> EncodedRecords:
            nonlocal has_plddt
            has_plddt = has_plddt or (PLDDT_ARRAY in part.arrays and bool(part.arrays[PLDDT_ARRAY].any()))
            return part

        file_arrays, whole = append_to_sinks(map(noted, parts), lambda like: GrowingFileArray(folder, like))
        for name, file_array in file_arrays.items():
            with file_array.file:
                self.arrays[name] = file_array.mapped()
        self.manifest |= whole.manifest
        if not has_plddt:
            self.arrays.pop(PLDDT_ARRAY, None)
            self.manifest["fields"] = [name for name in self.manifest["fields"] if name != PLDDT]
        return whole

    def copy_records(self, source: "DatabaseBuilder", chosen: Array) -> None:
        """Take some records of another database as they are, with their taxonomy."""
        records = source.encoded
        if not len(chosen):
            raise InputError(f"{source.path}: no record is chosen, and a database cannot be empty")
        sizes = np.cumsum(records.offsets[chosen + 1] - records.offsets[chosen]) // (8 * BATCH_RESIDUES)
        self._set_records(map(records.subset, np.split(chosen, np.flatnonzero(np.diff(sizes)) + 1)))
        self.arrays |= {
            name: values for name, values in source.arrays.items() if name.startswith(("sets/", "taxonomy/"))
        }
        if RECORD_NODES in self.arrays:
            self.arrays[RECORD_NODES] = self.arrays[RECORD_NODES][chosen]

    def set_taxa(self, tree: Mapping[str, Array], maps: Sequence[str], report: Report) -> None:
        """Give each record its taxon, if there is a taxonomy. `tree` replaces the stored one unless it is empty."""
        scratch_folder = Path(self.path).resolve().parent
        taxonomy = self._annotations.taxonomy(self.encoded, tree, maps, report, scratch_folder)
        if taxonomy and TAXID_LISTS in self.manifest["labels"] and (maps or self.replaces):
            unmapped = self._annotations.taxonomy(self.encoded, tree, (), Report()) if maps else taxonomy
            nodes, taxids = taxonomy[RECORD_NODES], (self.arrays | taxonomy)["taxonomy/taxids"]
            lists = current_taxid_lists(self.encoded.label(TAXID_LISTS), taxids[nodes], nodes != unmapped[RECORD_NODES])
            self.arrays |= text_arrays(f"labels/{TAXID_LISTS}", lists)
        self.arrays |= taxonomy

    def copy_taxa(self, source: Input, chosen: Array, report: Report) -> None:
        """Take the taxa of an input that has been read, of which the records at these places were added."""
        self._annotations = FileAnnotations.of(source).taxa_of(chosen)
        self.set_taxa({}, (), report)

    def set_index(
        self, plugin: Prefilter, alphabet: Alphabet, workers: Workers, options: Mapping[str, Any], memory: MemoryBudget
    ) -> None:
        """Arrange for a prefilter's index to be built and stored while the file is written.

        With the option `expand`, it covers only the representatives.
        """
        stored_name = plugin.name + OF_REPRESENTATIVES * options.get("expand", False)
        prefix, settings = f"indexes/{stored_name}/", SearchSettings(mask=options.get("mask", True))
        scheme, backend = ScoringScheme.of(alphabet, settings), choose_backend(settings)
        self.arrays = {name: values for name, values in self.arrays.items() if not name.startswith(prefix)}
        context = search_context(os.fspath(self.path), self.encoded, alphabet, scheme, backend, workers, settings)
        if options.get("expand"):
            if REPRESENTATIVES not in self.arrays or context.targets.origins:
                raise OptionError(f"{self.path}: --expand 1 needs stored clusters, of records that are not translated")
            targets = context.targets.take(np.unique(self.arrays[REPRESENTATIVES]))
            context = replace(
                context, targets=targets, kernels=backend.load(targets, scheme.tracks, workers), indexes={}
            )
        if not plugin.takes_wide_tracks:
            require_narrow(scheme.tracks, f"the prefilter {plugin.name}")
        made = plugin.make_index(context, memory.room(workers.threads))
        if made is None:
            raise OptionError(f"the prefilter {plugin.name} uses no index")
        self.manifest["indexes"] = {**self.manifest.get("indexes", {}), stored_name: dict(made[0])}
        self.manifest["index options"] = {**self.manifest.get("index options", {}), stored_name: dict(options)}
        self._indexes.append((prefix + name, values) for name, values in made[1])

    def write(self) -> None:
        """Write the file under another name, and then move it into place."""
        for name in self.arrays:
            if self.replaces and name.startswith("indexes/"):
                self.replaces.verify(name)
        with contextlib.ExitStack() as held, atomic_file(self.path) as file:
            # A file keeps the lowest version that describes it, so that earlier releases read it if they can.
            version = 2 if NUMBERING in self.manifest["fields"] and NUMBERING_ARRAY not in self.arrays else 1
            write_container(file, chain(self.arrays.items(), *self._indexes), self.manifest, version)
            held.enter_context(self.guard())
        Container(os.fspath(self.path)).trust_all()


def _field_on_disk(encoded: EncodedRecords, name: str, folder: Path) -> Array:
    file_array = GrowingFileArray(folder, encoded.records(0, 1).fields[name])
    with file_array.file:
        for records in encoded.batches():
            file_array.append(records.fields[name])
        return file_array.mapped()


@contextlib.contextmanager
def _unchanged(container: Container) -> Iterator[None]:
    """Lock the file, and refuse to go on if another process has changed it, whose work would otherwise be undone."""
    with Path(container.path).open("rb") as file:
        lock(file, wait=True)
        container.require_unchanged()
        if file_state(container.path)[:3] != container.state[:3]:
            raise DatabaseError(f"{container.path}: was changed by another process meanwhile; try again")
        yield
