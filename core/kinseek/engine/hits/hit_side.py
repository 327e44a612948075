"""A `HitSide` locates the query side or the target side of a batch of hits in its records."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kinseek.base.lazy import cached_property
from kinseek.jit import Array
from kinseek.plugin import Origins, Records, Segments
from kinseek.plugin.ragged import join_offsets, offsets_of, take_ragged
from kinseek.store.encoded_records import EncodedRecords


class Frameshifts(NamedTuple):
    """Hit h owns the rows `offsets[h]` to `offsets[h + 1]`."""

    offsets: Array
    columns: Array
    """This many columns of the alignment come before the shift."""
    steps: Array
    """This is 1 where a base is skipped, and -1 where one is read twice."""

    def take(self, chosen: Array) -> "Frameshifts":
        return Frameshifts(*take_ragged(self.offsets, chosen, self.columns, self.steps))

    @staticmethod
    def join(parts: Sequence["HitSide"]) -> "Frameshifts | None":
        if not any(part.frameshifts for part in parts):
            return None
        none = np.zeros(0, np.int64)
        each = (part.frameshifts or Frameshifts(offsets_of(0 * part.indices), none, none) for part in parts)
        offsets, columns, steps = zip(*each, strict=True)
        return Frameshifts(join_offsets(offsets), np.concatenate(columns), np.concatenate(steps))


@dataclass(frozen=True, eq=False)
class HitSide:
    """This is the query side or the target side of some hits. `indices` has the segment of each hit."""

    encoded: EncodedRecords
    segments: Segments
    indices: Array
    bounds: Array
    """This has the shape (hits, 2): the start of each alignment in its segment, from 0, and its exclusive end."""
    frameshifts: Frameshifts | None = None
    """A hit with frameshifts has a segment of its own, whose codons follow them."""

    def take(self, chosen: Array) -> "HitSide":
        shifts = self.frameshifts and self.frameshifts.take(chosen)
        return HitSide(self.encoded, self.segments, self.indices[chosen], self.bounds.take(chosen, axis=0), shifts)

    @staticmethod
    def join(parts: Sequence["HitSide"]) -> "HitSide":
        indices, bounds = (
            np.concatenate([part.indices for part in parts]),
            np.concatenate([part.bounds for part in parts]),
        )
        if all(part.segments is parts[0].segments for part in parts):
            return replace(parts[0], indices=indices, bounds=bounds, frameshifts=Frameshifts.join(parts))
        # Some hits go beyond the records' usual segments, and have their own. Copy those that are used.
        used, places, count = [], [], 0
        for part in parts:
            distinct, inverse = distinct_indices(part.indices, len(part.segments))
            used.append(part.segments.take(distinct))
            places.append(inverse + count)
            count += len(distinct)
        segments = Segments(
            tuple(map(np.concatenate, zip(*(each.codes for each in used), strict=True))),
            join_offsets(each.offsets for each in used),
            Origins(*map(np.concatenate, zip(*(each.origins for each in used if each.origins), strict=True))),
        )
        return HitSide(parts[0].encoded, segments, np.concatenate(places), bounds, Frameshifts.join(parts))

    @cached_property
    def records(self) -> Array:
        """Return the index of each hit's record."""
        return self.segments.origins.record[self.indices] if self.segments.origins else self.indices

    @property
    def code_starts(self) -> Array:
        """Return the index in the segments' codes at which each alignment starts."""
        return self.segments.offsets[self.indices] + self.bounds[:, 0]

    @property
    def lengths(self) -> Array:
        """Return the length of each hit's record, in the record's own residues."""
        return self.encoded.offsets[1:][self.records] - self.encoded.offsets[self.records]

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """Return the first and last aligned position in the record, from 1.

        On a reverse strand the first is the greater.
        """
        start, stop = self.bounds.T
        if not self.segments.origins:
            return start + 1, stop
        origins = self.segments.origins.take(self.indices)
        first, last = origins.ends(start, stop)
        if shifts := self.frameshifts:
            last = last + np.sign(origins.step) * np.diff(offsets_of(shifts.steps)[shifts.offsets])
        # A circular query is searched twice over. Only a hit across its origin keeps a place beyond its length.
        lengths = self.lengths
        second_turn = lengths * (np.minimum(first, last) > lengths)
        return first - second_turn, last - second_turn

    @property
    def frameshift_counts(self) -> Array:
        return np.diff(self.frameshifts.offsets) if self.frameshifts else np.zeros(len(self.indices), np.int64)

    @property
    def frames(self) -> Array:
        if self.segments.origins:
            return self.segments.origins.take(self.indices).frames(self.lengths)
        return np.full(len(self.indices), int("nt" in self.encoded.fields))

    @property
    def compared_lengths(self) -> Array:
        """Return the length of each hit's record in the letters that are compared: in codons, if translated."""
        return (
            self.lengths / np.abs(self.segments.origins.step[self.indices]) if self.segments.origins else self.lengths
        )

    @property
    def coverage(self) -> Array:
        return (np.abs(self.ends[1] - self.ends[0]) + 1) / self.lengths

    def per_record(self, texts_of: Callable[[Array], Iterable[str]]) -> Array:
        """Return a string for each hit, which `texts_of` makes once for each distinct record."""
        if len(self.indices) == 1:
            return string_array(texts_of(self.records))
        distinct, places = np.unique(self.records, return_inverse=True)
        return string_array(texts_of(distinct))[places]

    def accessions(self, chosen: Array) -> Iterable[str]:
        """Return the accessions that the records' reader gave them, as that of HMMER's files does."""
        if "accession" not in self.encoded.manifest["labels"]:
            return [""] * len(chosen)
        return map(self.encoded.label("accession").__getitem__, chosen)

    def descriptions(self, chosen: Array) -> Iterable[str]:
        """Return what the records' headers have after their ids and those accessions."""
        for record, accession in zip(chosen, self.accessions(chosen), strict=True):
            yield "".join(self.encoded.headers[record].split(None, 1)[1:]).removeprefix(accession).strip()

    def sequences(self, chosen: Array) -> Iterable[str]:
        return (letters.decode() for letters in self.encoded.take(chosen).letters().raw())

    @cached_property
    def distinct_records(self) -> tuple[Records, Array]:
        distinct, places = np.unique(self.records, return_inverse=True)
        return self.encoded.take(distinct), places

    def set_names(self, records: Array) -> Iterable[str]:
        """Return each record's input file; or if that is another program's database, the file that it was made from."""
        names = [self.encoded.set_names[index] for index in self.encoded.sets[records].tolist()]
        if "file" not in self.encoded.manifest["labels"]:
            return names
        files = map(self.encoded.label("file").__getitem__, records)
        return (
            file if name and name.rpartition("/")[2] != file else name for name, file in zip(names, files, strict=True)
        )


def distinct_indices(indices: Array, count: int) -> tuple[Array, Array]:
    """Return the distinct ones of these indices below `count`, in order, and the place of each among them."""
    if count > 4 * len(indices):
        return np.unique(indices, return_inverse=True)
    is_used = np.zeros(count, bool)
    is_used[indices] = True
    return is_used.nonzero()[0], is_used.cumsum()[indices] - 1


def string_array(texts: Iterable[str]) -> Array:
    return np.array(list(texts), object)
