"""`EncodedRecords` holds records with their segments, as the named arrays that docs/database.md describes.

It serves for a batch of queries, for targets that were read into memory, and for a mapped database.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from zlib_ng.zlib_ng import crc32

from kinseek.base.errors import PluginError
from kinseek.base.lazy import cached_property
from kinseek.base.report import Report, count_phrase
from kinseek.config.choosing import known_tracks
from kinseek.config.settings import SearchSettings
from kinseek.io.formats import SourceBatch, as_source_batches
from kinseek.io.ids import all_ids, ids_of
from kinseek.io.lower_case import LOWER_CASE
from kinseek.io.spans import SpanIndex
from kinseek.jit import Array
from kinseek.plugin import MASK_BIT, Alphabet, Origins, Records, Segments, StoredIndex, Texts, Track, Workers
from kinseek.plugin.fields import INPUT_INDEX, NUMBERING, PLDDT, lacks_plddt
from kinseek.plugin.ragged import concatenate_ranges, join_offsets, runs_to_share, take_ragged
from kinseek.scoring.masking import Repeats, mask_repeats, mask_residues
from kinseek.store.container import Container, Reading, bytes_of

BATCH_RESIDUES = 1 << 20
_TASK_RESIDUES = 1 << 18
_LOWER_CASE = np.uint8(ord("a") - ord("A"))
ANNOTATIONS = ("taxonomy/", "clusters/")
REPRESENTATIVES = "clusters/representatives"
OF_REPRESENTATIVES = " of representatives"
"""The name of an index that covers only the representatives is its prefilter's, followed by this."""
MASKED_BY_CASE = "mask_lower_case"
"""A manifest has this key if its records were masked with that option."""
NUMBERING_ARRAY = f"fields/{NUMBERING}"
"""A database leaves this out if every chain is numbered from 1 on."""
PLDDT_ARRAY = f"fields/{PLDDT}"
"""A database leaves this out if no chain has a pLDDT. Its manifest then does not list the field either."""


@dataclass(eq=False)
class EncodedRecords:
    arrays: Mapping[str, Array]
    manifest: Mapping[str, Any]
    set_names: Sequence[str] | Texts
    skipped: Counter[tuple[str, str]] = field(default_factory=Counter)
    """This counts the records that gave no segment, by kind and reason."""
    source: Container | None = None
    """Some of the arrays are views of this file."""

    @classmethod
    def encode(
        cls, records: Records, alphabet: Alphabet, workers: Workers, as_queries: bool = False, mask: bool = True
    ) -> "EncodedRecords":
        """Turn a batch of records into the alphabet's segments, and mask their repeats."""
        segments = _segments_on_threads(alphabet, records, as_queries, workers)
        if mask:
            mask_repeats(segments, [Repeats.of(track) for track in alphabet.tracks], workers)
        labels = dict(records.labels)
        if case_bits := labels.pop(LOWER_CASE, None):
            mask_residues(segments, alphabet.seed_track, records.offsets, case_bits.data != 0)
        arrays = {"records/offsets": records.offsets, "records/sets": np.asarray(records.sets)}
        arrays |= text_arrays("records/headers", records.headers)
        for name, texts in labels.items():
            arrays |= text_arrays(f"labels/{name}", texts)
        arrays |= {f"numbers/{name}": values for name, values in records.numbers.items()}
        arrays |= {f"tracks/{track.name}": codes for track, codes in zip(alphabet.tracks, segments.codes, strict=True)}
        if segments.origins:
            arrays["segments/offsets"] = segments.offsets
            arrays |= {f"segments/{name}": column for name, column in segments.origins._asdict().items()}
        for name, values in records.fields.items():
            if segments.origins or f"tracks/{name}" not in arrays:
                arrays[f"fields/{name}"] = values
        manifest: dict[str, Any] = {
            "alphabet": alphabet.name,
            "parameters": dict(alphabet.parameters(records.fields)),
            "tracks": {track.name: _describe_track(track) for track in alphabet.tracks},
            "fields": list(records.fields),
            "labels": list(labels),
            "numbers": list(records.numbers),
        }
        if cased := [track.name for track in alphabet.tracks if track.lower_case_masks]:
            manifest["lower case masks"] = cased
        if case_bits:
            manifest[MASKED_BY_CASE] = True
        counts = alphabet.skipped_queries(records, segments) if as_queries else alphabet.skipped(records, segments)
        skipped = {(kind, reason): count for kind, count, reason in counts if count}
        return cls(arrays, manifest, (), Counter(skipped))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def reading(self) -> Reading:
        """Return a context in which to compute with the arrays. It raises if their file has been overwritten."""
        return Reading(self.source)

    def require_unchanged(self) -> None:
        if self.source is not None:
            self.source.require_unchanged()

    @cached_property
    def offsets(self) -> Array:
        return self.arrays["records/offsets"]

    @cached_property
    def headers(self) -> Texts:
        return texts_in(self.arrays, "records/headers")

    @property
    def sets(self) -> Array:
        return self.arrays["records/sets"]

    @property
    def fields(self) -> tuple[str, ...]:
        listed = self.manifest["fields"]
        return (*listed, PLDDT) if lacks_plddt(listed) else tuple(listed)

    @cached_property
    def left_out_fields(self) -> list[str]:
        """Return the fields that are not stored, as they have their default values. Decoded records have them."""
        return [name for name in self.fields if name in _DEFAULT_FIELDS and f"fields/{name}" not in self.arrays]

    @cached_property
    def _stored_tracks(self) -> dict[str, Track]:
        """Return enough of each track to decode it, even if its plugin is not installed."""
        tracks = self.manifest["tracks"].items()
        return {name: Track(name, track["letters"], (), wildcard=track["wildcard"]) for name, track in tracks}

    @cached_property
    def stored_records(self) -> Records:
        """Return the records as they are stored, in which a field that a track holds is still in codes."""
        places = {name: f"tracks/{name}" if self._in_track(name) else f"fields/{name}" for name in self.fields}
        return Records(
            self.headers,
            self.offsets,
            {name: self.arrays[place] for name, place in places.items() if name not in self.left_out_fields},
            labels={name: self.label(name) for name in self.manifest["labels"]},
            numbers={name: self.arrays[f"numbers/{name}"] for name in self.manifest["numbers"]},
            sets=self.sets,
        )

    @property
    def is_selection(self) -> bool:
        """Return whether these are some records of an input, which know their places in it."""
        return INPUT_INDEX in self.manifest["numbers"]

    def input_indices(self, chosen: Array) -> Array:
        """Return the place of each chosen record in its whole input, of which these records may be one batch."""
        return self.arrays[f"numbers/{INPUT_INDEX}"][chosen] if self.is_selection else chosen

    def id_index(self, style: str) -> SpanIndex:
        """Return an index that finds records by their ids, in this style of --ids."""
        if style not in self._id_indexes:
            self._id_indexes[style] = SpanIndex(all_ids(self.headers, style))
        return self._id_indexes[style]

    @cached_property
    def _id_indexes(self) -> dict[str, SpanIndex]:
        return {}

    def label(self, name: str) -> Texts:
        return texts_in(self.arrays, f"labels/{name}")

    def _in_track(self, name: str) -> bool:
        return f"fields/{name}" not in self.arrays and name in self.manifest["tracks"]

    def _decoded(self, records: Records) -> Records:
        def decoded(name: str) -> Array:
            if name not in records.fields:
                return _DEFAULT_FIELDS[name](records.offsets)
            if not self._in_track(name):
                return records.fields[name]
            letters = self._stored_tracks[name].decode(codes := records.fields[name])
            return letters | (codes >= MASK_BIT) * _LOWER_CASE if name in cased else letters

        cased = self.manifest.get("lower case masks", ())
        return replace(records, fields={name: decoded(name) for name in self.fields})

    def records(self, start: int, stop: int) -> Records:
        if self.source is None:
            return self._decoded(self.stored_records.slice(start, stop))
        with self.reading():
            return _off_the_map(self._decoded(self.stored_records.slice(start, stop)))

    def take(self, chosen: Array) -> Records:
        with self.reading():
            return self._decoded(self.stored_records.take(chosen))

    def subset(self, chosen: Array, with_segments: bool = True) -> "EncodedRecords":
        """Copy some records as they are encoded and masked, without indexes, taxonomy or clusters."""
        stored = self.stored_records.take(chosen)
        arrays = {"records/offsets": stored.offsets, "records/sets": np.asarray(stored.sets)}
        arrays |= text_arrays("records/headers", stored.headers)
        for name, texts in stored.labels.items():
            arrays |= text_arrays(f"labels/{name}", texts)
        arrays |= {f"numbers/{name}": values for name, values in stored.numbers.items()}
        arrays |= {f"{'tracks' if self._in_track(name) else 'fields'}/{name}": v for name, v in stored.fields.items()}
        if with_segments:
            arrays |= self._segment_arrays(chosen)
        manifest = {key: value for key, value in self.manifest.items() if key not in ("indexes", "index options")}
        return EncodedRecords(arrays, manifest, self.set_names)

    def _segment_arrays(self, chosen: Array) -> dict[str, Array]:
        names, offsets, arrays = [f"tracks/{name}" for name in self.manifest["tracks"]], self.offsets, {}
        if "segments/offsets" in self.arrays:
            starts, stops = (
                np.searchsorted(self.arrays["segments/record"], chosen, side) for side in ("left", "right")
            )
            owners = np.arange(len(chosen), dtype=self.arrays["segments/record"].dtype).repeat(stops - starts)
            offsets, chosen = self.arrays["segments/offsets"], concatenate_ranges(starts, stops - starts)
            arrays = {f"segments/{name}": self.arrays[f"segments/{name}"][chosen] for name in Origins._fields}
            arrays |= {"segments/record": owners, "segments/offsets": take_ragged(offsets, chosen)[0]}
        return arrays | dict(
            zip(names, take_ragged(offsets, chosen, *map(self.arrays.__getitem__, names))[1:], strict=True)
        )

    def with_input_indices(self, indices: Array) -> "EncodedRecords":
        """Return the records with their places in the input that they were taken from, and only their own files."""
        manifest = {**self.manifest, "numbers": list(dict.fromkeys([*self.manifest["numbers"], INPUT_INDEX]))}
        names: Any = {index: self.set_names[index] for index in set(self.sets.tolist())}
        return EncodedRecords({**self.arrays, f"numbers/{INPUT_INDEX}": indices}, manifest, names)

    @property
    def derived_tracks(self) -> list[str]:
        """Return the names of the tracks that the alphabet derived, if they have a letter for each residue."""
        names = () if "segments/offsets" in self.arrays else self.manifest["tracks"]
        return [name for name in names if name not in self.fields]

    @property
    def with_derived_tracks(self) -> "EncodedRecords":
        """Return the records with a field for each of `derived_tracks`."""
        return self._with_all_tracks if self.derived_tracks else self

    @cached_property
    def _with_all_tracks(self) -> "EncodedRecords":
        """This is kept, as a `Database` asks for it for each record."""
        return self._with_tracks_as_fields(self.derived_tracks)

    def with_tracks_not_derived_by(self, alphabet: Alphabet) -> "EncodedRecords":
        """Do as `with_derived_tracks`, but leave out those that this alphabet would derive in its own way."""
        return self._with_tracks_as_fields([name for name in self.derived_tracks if name not in alphabet.derived])

    def _with_tracks_as_fields(self, names: Sequence[str]) -> "EncodedRecords":
        return replace(self, manifest={**self.manifest, "fields": [*self.fields, *names]}) if names else self

    @cached_property
    def letter_fields(self) -> list[str]:
        """Return the fields that hold strings."""
        known = {"aa", "nt", *self.manifest["tracks"], *(track.name for track in known_tracks(SearchSettings()))}
        return [name for name in self.fields if name in known]

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "source"}

    def batches(self) -> Iterator[Records]:
        start = 0
        while start < len(self):
            with self.reading():
                stop = min(int(np.searchsorted(self.offsets, self.offsets[start] + BATCH_RESIDUES)), len(self))
            yield self.records(start, stop)
            start = stop

    def source_batches(self, name: str) -> Iterator[SourceBatch]:
        """Yield the records as their input files gave them, so that they can be an input again."""
        names = self.set_names
        with self.reading():
            names = _copied(names) if isinstance(names, Texts) else names
        return as_source_batches(name, self.batches(), names)

    @property
    def annotations(self) -> dict[str, Array]:
        """Return the arrays that hold the taxonomy and the clusters, which do not depend on the alphabet."""
        return {name: self.arrays[name] for name in self.arrays if name.startswith(ANNOTATIONS)}

    def fingerprint(self, annotations: bool = True) -> int:
        """Return a checksum of the content. Indexes change no result, and are left out."""
        arrays = self.arrays
        names = sorted(
            name for name in arrays if not name.startswith(("indexes/", *(() if annotations else ANNOTATIONS)))
        )
        sums = [
            arrays.checksum(name) if isinstance(arrays, Container) else crc32(bytes_of(arrays[name])) for name in names
        ]
        return crc32(repr((names, sums)).encode())

    def has_records_of(self, other: "EncodedRecords") -> bool:
        """Return whether both have the same headers and letters, however they were masked."""
        return np.array_equal(self.offsets, other.offsets) and all(
            own.headers.raw() == others.headers.raw() and np.array_equal(own.letters().data, others.letters().data)
            for own, others in zip(self.batches(), other.batches(), strict=True)
        )

    def ids_and_lengths(self, style: str) -> Iterator[tuple[str, int]]:
        for start in range(0, len(self), 1 << 16):
            chosen = np.arange(start, min(start + (1 << 16), len(self)))
            with self.reading():
                ids = ids_of(self.headers, chosen, style)
                lengths = self.offsets[chosen + 1] - self.offsets[chosen]
            yield from zip(ids, lengths.tolist(), strict=True)

    def indexes(self) -> dict[str, StoredIndex]:
        stored = self.manifest.get("indexes", {}).items()
        return {
            name: StoredIndex(parameters=made, arrays=_Group(self.arrays, f"indexes/{name}/")) for name, made in stored
        }

    def is_encoded_as(self, alphabet: Alphabet) -> bool:
        """Return whether the stored segments are the ones that this alphabet would make."""
        stored = self.manifest["tracks"]
        if any(stored.get(track.name) != _describe_track(track) for track in alphabet.tracks):
            return False
        if alphabet.name == self.manifest["alphabet"]:
            return alphabet.parameters(self.fields) == alphabet.stored_parameters(self.manifest["parameters"])
        usable = self.with_tracks_not_derived_by(alphabet).fields
        return "segments/offsets" not in self.arrays and all(track.name in usable for track in alphabet.tracks)

    def segments(self, tracks: Iterable[Track]) -> Segments:
        codes = tuple(self.arrays[f"tracks/{track.name}"] for track in tracks)
        if "segments/offsets" not in self.arrays:
            return Segments(codes, self.offsets, None, self.headers)
        origins = Origins(*(self.arrays[f"segments/{name}"] for name in Origins._fields))
        return Segments(codes, self.arrays["segments/offsets"], origins, self.headers)


class _Group(Mapping[str, Array]):
    """This is a view of the arrays whose names have one prefix. They are fetched only when asked for."""

    def __init__(self, arrays: Mapping[str, Array], prefix: str) -> None:
        self._arrays, self._prefix = arrays, prefix

    def __getitem__(self, name: str) -> Array:
        return self._arrays[self._prefix + name]

    def __iter__(self) -> Iterator[str]:
        return (name.removeprefix(self._prefix) for name in self._arrays if name.startswith(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _off_the_map(records: Records) -> Records:
    """Return a slice of stored records with copies of its views, which are read-only, so that it may be kept."""
    return Records(
        _copied(records.headers),
        records.offsets,
        {name: rows if rows.flags.writeable else rows.copy() for name, rows in records.fields.items()},
        labels={name: _copied(texts) for name, texts in records.labels.items()},
        numbers={name: rows.copy() for name, rows in records.numbers.items()},
        sets=np.array(records.sets),
    )


def _copied(texts: Texts) -> Texts:
    return Texts(texts.data.copy(), texts.offsets.copy())


def counted_from_one(offsets: Array) -> Array:
    """Return the numbering of chains whose residues count from 1, without insertion codes."""
    numbers = concatenate_ranges(np.ones(len(offsets) - 1, np.int64), np.diff(offsets))
    return (numbers << 8 | ord(" ")).astype(np.int32)


def _unknown_plddt(offsets: Array) -> Array:
    return np.zeros(offsets[-1], np.uint8)


_DEFAULT_FIELDS = {NUMBERING: counted_from_one, PLDDT: _unknown_plddt}
"""These make a field that a database has left out, from the records' offsets."""


def report_skipped(skipped: Counter[tuple[str, str]], role: str, report: Report) -> None:
    for (kind, reason), count in skipped.items():
        report.warn(kind, count, f"skipped {count_phrase(count, f'{role} record')} {reason}")


def _describe_track(track: Track) -> dict[str, Any]:
    return {"letters": track.letters, "wildcard": track.wildcard, "repeat_period": track.repeat_period}


def text_arrays(name: str, texts: Texts) -> dict[str, Array]:
    return {f"{name}/text": texts.data, f"{name}/offsets": texts.offsets}


def texts_in(arrays: Mapping[str, Array], name: str) -> Texts:
    return Texts(arrays[f"{name}/text"], arrays[f"{name}/offsets"])


def _segments_on_threads(alphabet: Alphabet, records: Records, as_queries: bool, workers: Workers) -> Segments:
    runs = runs_to_share(np.diff(records.offsets), _TASK_RESIDUES, workers) if as_queries else []
    if len(runs) < 2:
        return _checked_segments(alphabet, records, as_queries)
    parts = workers.map(lambda run: _checked_segments(alphabet, records.slice(run.start, run.stop), as_queries), runs)
    codes = tuple(map(np.concatenate, zip(*(part.codes for part in parts), strict=True)))
    origins = [
        part.origins._replace(record=part.origins.record + run.start)
        for run, part in zip(runs, parts, strict=True)
        if part.origins
    ]
    joined = Origins(*map(np.concatenate, zip(*origins, strict=True))) if origins else None
    return Segments(codes, join_offsets(part.offsets for part in parts), joined)


def _checked_segments(alphabet: Alphabet, records: Records, as_queries: bool) -> Segments:
    """Return the alphabet's segments after checking them. Kernels do not check bounds, so a mistake must stop here."""
    segments = alphabet.query_segments(records) if as_queries else alphabet.segments(records)
    offsets = np.ascontiguousarray(segments.offsets, np.int64)
    if len(segments.codes) != len(alphabet.tracks) or any(len(codes) != offsets[-1] for codes in segments.codes):
        raise PluginError(f"alphabet {alphabet.name}: must give one code per residue for each track")
    if (
        offsets[0]
        or (np.diff(offsets) <= 0).any()
        or not (segments.origins or np.array_equal(offsets, records.offsets))
    ):
        raise PluginError(
            f"alphabet {alphabet.name}: segments must not be empty, and need origins unless they are whole"
        )
    codes = tuple(np.require(codes, np.uint8, ["C", "W"]) for codes in segments.codes)
    for track, values in zip(alphabet.tracks, codes, strict=True):
        if values.max(initial=0) >= len(track.letters) and (values & track.code_bits).max() >= len(track.letters):
            raise PluginError(f"alphabet {alphabet.name}: gave a code beyond the letters of track {track.name}")
    return Segments(codes, offsets, segments.origins)
