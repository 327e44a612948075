"""The hits of one batch, and the columns that can be asked of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from kinseek.engine import cigars, display
from kinseek.errors import OptionError
from kinseek.io.ids import ids_of
from kinseek.io.inputs import describe_fields
from kinseek.jit import Array
from kinseek.plugin import Alignments, GapCosts, Origins, Records, Segments, Track
from kinseek.plugin.records import join_offsets
from kinseek.registry import installed
from kinseek.scoring import mmseqs_scale
from kinseek.store.collection import Collection
from kinseek.taxonomy.tree import Taxonomy


@dataclass(frozen=True, kw_only=True)
class Reporting:
    """How the columns of a search's hits are worked out."""

    ids: str
    track: Track
    """The track of identities and aligned letters. It need not be one that was compared."""
    bit_scale: str
    has_mmseqs_scale: bool
    gaps: GapCosts | None
    """None for an aligner that makes no gaps."""
    corrects_composition: bool


@dataclass(frozen=True, eq=False)
class Side:
    """The query or the target of each hit."""

    collection: Collection
    segments: Segments
    indices: Array
    bounds: Array
    """A row per hit: where the alignment starts and stops in the segment."""

    def take(self, chosen: Array) -> "Side":
        return replace(self, indices=self.indices[chosen], bounds=self.bounds[chosen])

    @staticmethod
    def join(parts: Sequence["Side"]) -> "Side":
        indices, bounds = (
            np.concatenate([part.indices for part in parts]),
            np.concatenate([part.bounds for part in parts]),
        )
        if all(part.segments is parts[0].segments for part in parts):
            return replace(parts[0], indices=indices, bounds=bounds)
        # Some are hits of short ORFs, which are not among the collection's segments. Copy those that are used.
        used, places, count = [], [], 0
        for part in parts:
            distinct, inverse = np.unique(part.indices, return_inverse=True)
            used.append(part.segments.take(distinct))
            places.append(inverse + count)
            count += len(distinct)
        segments = Segments(
            tuple(map(np.concatenate, zip(*(each.codes for each in used), strict=True))),
            join_offsets(each.offsets for each in used),
            Origins(*map(np.concatenate, zip(*(each.origins for each in used if each.origins), strict=True))),
        )
        return Side(parts[0].collection, segments, np.concatenate(places), bounds)

    @property
    def records(self) -> Array:
        return self.segments.origins.record[self.indices] if self.segments.origins else self.indices

    @property
    def is_translated(self) -> bool:
        return bool(self.segments.origins and (np.abs(self.segments.origins.step[self.indices]) > 1).any())

    @property
    def code_starts(self) -> Array:
        return self.segments.offsets[self.indices] + self.bounds[:, 0]

    @property
    def lengths(self) -> Array:
        return self.collection.offsets[self.records + 1] - self.collection.offsets[self.records]

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """The first and last aligned place in the record, from 1. On a reverse strand the first is the greater."""
        start, stop = self.bounds.T
        if not self.segments.origins:
            return start + 1, stop
        first, last = self.segments.origins.take(self.indices).ends(start, stop)
        # A circular query is searched twice over. Only a hit across its origin keeps a place beyond its length.
        second_turn = self.lengths * (np.minimum(first, last) > self.lengths)
        return first - second_turn, last - second_turn

    @property
    def frames(self) -> Array:
        if self.segments.origins:
            return self.segments.origins.take(self.indices).frames(self.lengths)
        return np.full(len(self.indices), int("nt" in self.collection.fields))

    @property
    def compared_lengths(self) -> Array:
        """The lengths in the letters that are compared: in codons, if translated."""
        return (
            self.lengths / np.abs(self.segments.origins.step[self.indices]) if self.segments.origins else self.lengths
        )

    @property
    def coverage(self) -> Array:
        return (np.abs(self.ends[1] - self.ends[0]) + 1) / self.lengths

    def per_record(self, texts_of: Callable[[Array], Iterable[str]]) -> Array:
        """A string for each hit, made once for each record."""
        distinct, places = np.unique(self.records, return_inverse=True)
        return _strings(texts_of(distinct))[places]

    def sequences(self, chosen: Array) -> Iterable[str]:
        return (letters.decode() for letters in self.collection.take(chosen).letters().raw())

    @cached_property
    def distinct_records(self) -> tuple[Records, Array]:
        distinct, places = np.unique(self.records, return_inverse=True)
        return self.collection.take(distinct), places

    def set_names(self, records: Array) -> Iterable[str]:
        return (self.collection.set_names[index] for index in self.collection.sets[records].tolist())


@dataclass(frozen=True, eq=False)
class Table:
    """Implements `kinseek.plugin.HitTable`."""

    query: Side
    target: Side
    tracks: tuple[Track, ...]
    alignments: Alignments
    reporting: Reporting
    known: dict[str, Array] = field(default_factory=dict)
    """The columns that have been worked out; and `learned`, whether each hit was scored by a learned profile."""
    only: int | None = None
    """The one query record that the table is about, if not all of the batch."""

    def __len__(self) -> int:
        return len(self.alignments)

    def take(self, chosen: Array) -> "Table":
        known = {name: values[chosen] for name, values in self.known.items()}
        sides = self.query.take(chosen), self.target.take(chosen)
        return Table(*sides, self.tracks, self.alignments.take(chosen), self.reporting, known)

    @staticmethod
    def join(parts: Sequence["Table"]) -> "Table":
        """The hits of several tables of one batch."""
        if len(parts) == 1:
            return parts[0]
        sides = Side.join([part.query for part in parts]), Side.join([part.target for part in parts])
        known = {
            name: np.concatenate([part.known[name] for part in parts])
            for name in parts[0].known
            if all(name in part.known for part in parts)
        }
        alignments = Alignments.join([part.alignments for part in parts])
        return Table(*sides, parts[0].tracks, alignments, parts[0].reporting, known)

    def turned(self) -> "Table":
        """The same hits, with queries and targets exchanged."""
        runs = self.alignments.runs ^ (self.alignments.runs & 3 != Alignments.MATCH) * np.uint32(3)
        alignments = replace(self.alignments, boxes=self.alignments.boxes[:, [2, 3, 0, 1]], runs=runs)
        known = {name: self.known[name] for name in ("evalue", "bits", "learned")}
        return Table(self.target, self.query, self.tracks, alignments, self.reporting, known)

    def by_query(self) -> Iterator["Table"]:
        return (replace(self.take(self.rows_of(query)), only=query) for query in range(len(self.query_ids)))

    def rows_of(self, query: int) -> Array:
        return np.arange(self.query_offsets[query], self.query_offsets[query + 1])

    def to_arrow(self, names: Sequence[str]) -> Any:
        import pyarrow

        columns = [self.column(name) for name in names]
        return pyarrow.table(
            [pyarrow.array(c, pyarrow.string() if c.dtype == object else None) for c in columns], list(names)
        )

    @property
    def _query_records(self) -> Array:
        return np.arange(len(self.query.collection) + 1) if self.only is None else np.array([self.only, self.only + 1])

    @cached_property
    def query_ids(self) -> list[str]:
        return ids_of(self.query.collection.headers, self._query_records[:-1], self.reporting.ids)

    @property
    def queries(self) -> Records:
        return self.query.collection.records(self._query_records[0], self._query_records[-1])

    @cached_property
    def query_offsets(self) -> Array:
        return np.searchsorted(self.query.records, self._query_records)

    def reported_codes(self, side: Side) -> tuple[Array, Array]:
        """Return one side's codes in the reported track, and where each hit begins in them."""
        track = self.reporting.track
        if track is self.tracks[0]:
            return side.segments.codes[0], side.code_starts
        records, places = side.distinct_records
        return track.encode(records.fields[track.name]), records.offsets[places] + side.bounds[:, 0]

    @cached_property
    def tally(self) -> cigars.Tally:
        return cigars.tally(self.alignments, *self.reported_codes(self.query), *self.reported_codes(self.target))

    def fields(self, side: Literal["query", "target"]) -> Sequence[str]:
        return getattr(self, side).collection.fields

    def records(self, side: Literal["query", "target"]) -> tuple[Records, Array]:
        return getattr(self, side).distinct_records

    def column(self, name: str) -> Array:
        if name in ("bits", "raw") and self.reporting.bit_scale == "mmseqs":
            name = f"mmseqs_{name}"
        if name not in self.known:
            check_columns([name], (self.fields("query"), self.fields("target")))
            if name in COLUMNS:
                self.known[name] = COLUMNS[name](self)
            else:
                group = installed().columns[name]
                self.known.update(zip(group.names, group.compute(self), strict=True))
        return self.known[name]


def _strings(texts: Iterable[str]) -> Array:
    return np.array(list(texts), object)


def _side_columns(role: str, gap_operation: int) -> dict[str, Callable[[Table], Array]]:
    def aligned(table: Table) -> Array:
        codes, starts = table.reported_codes(getattr(table, role))
        return _strings(cigars.aligned_strings(table.alignments, table.reporting.track, codes, starts, gap_operation))

    def ids(table: Table) -> Array:
        side = getattr(table, role)
        return side.per_record(lambda records: ids_of(side.collection.headers, records, table.reporting.ids))

    def of_side(compute: Callable[[Side], Array]) -> Callable[[Table], Array]:
        return lambda table: compute(getattr(table, role))

    initial = role[0]
    return {
        role: ids,
        f"{initial}start": of_side(lambda side: side.ends[0]),
        f"{initial}end": of_side(lambda side: side.ends[1]),
        f"{initial}frame": of_side(lambda side: side.frames),
        f"{initial}len": of_side(lambda side: side.lengths),
        f"{initial}cov": of_side(lambda side: side.coverage),
        f"{initial}header": of_side(
            lambda side: side.per_record(lambda r: map(side.collection.headers.__getitem__, r))
        ),
        f"{initial}seq": of_side(lambda side: side.per_record(side.sequences)),
        f"{initial}aln": aligned,
        f"{initial}set": of_side(lambda side: side.per_record(side.set_names)),
        f"{initial}setid": of_side(lambda side: side.collection.sets[side.records]),
    }


def _aligned(table: Table, initial: str) -> Iterable[tuple[str, int, int]]:
    return zip(*(table.column(initial + name).tolist() for name in ("aln", "start", "end")), strict=True)


def _of_taxon(describe: Callable[[Taxonomy, int], str] | None) -> Callable[[Table], Array]:
    def column(table: Table) -> Array:
        taxonomy = Taxonomy.of("the target", table.target.collection)
        distinct, places = np.unique(taxonomy.record_nodes[table.target.records], return_inverse=True)
        return (
            _strings(describe(taxonomy, node) for node in distinct.tolist()) if describe else taxonomy.taxids[distinct]
        )[places]

    return column


def _mmseqs_raw(table: Table) -> Array:
    reporting, query, target = table.reporting, table.query, table.target
    if not (reporting.has_mmseqs_scale and reporting.corrects_composition):
        return table.alignments.scores
    scores = mmseqs_scale.corrected_scores(
        table.alignments,
        query.segments,
        query.indices,
        target.segments.codes[0],
        target.code_starts,
        table.tracks[0],
        reporting.gaps or GapCosts(1, 1),
    )
    return np.where(table.known["learned"], table.alignments.scores, scores)


def _mmseqs_bits(table: Table) -> Array:
    if not table.reporting.has_mmseqs_scale:
        return table.known["bits"]
    return mmseqs_scale.bits(table.column("mmseqs_raw"), table.tracks[0], table.reporting.gaps)


TAXON_COLUMNS = {
    "taxid": _of_taxon(None),
    "taxname": _of_taxon(Taxonomy.name),
    "taxlineage": _of_taxon(Taxonomy.lineage),
}
COLUMNS: dict[str, Callable[[Table], Array]] = {
    **TAXON_COLUMNS,
    **_side_columns("query", Alignments.DELETION),
    **_side_columns("target", Alignments.INSERTION),
    "evalue": lambda table: table.known["evalue"],
    "bits": lambda table: table.known["bits"],
    "raw": lambda table: table.alignments.scores,
    "mmseqs_bits": _mmseqs_bits,
    "mmseqs_raw": _mmseqs_raw,
    "alnlen": lambda table: table.tally.columns,
    "nident": lambda table: table.tally.identical,
    "fident": lambda table: table.tally.identical / table.tally.columns,
    "pident": lambda table: 100 * table.tally.identical / table.tally.columns,
    "mismatch": lambda table: table.tally.matched - table.tally.identical,
    "gapopen": lambda table: table.tally.gaps,
    "cigar": lambda table: _strings(cigars.cigar_strings(table.alignments)),
    "midline": lambda table: _strings(
        map(partial(display.midline, track=table.reporting.track), table.column("qaln"), table.column("taln"))
    ),
    "pairwise": lambda table: _strings(
        map(display.pairwise, _aligned(table, "q"), _aligned(table, "t"), table.column("midline"))
    ),
    "empty": lambda table: np.full(len(table), "-", object),
}


def column_names() -> set[str]:
    return COLUMNS.keys() | installed().columns.keys()


def check_columns(names: Sequence[str], fields: tuple[Sequence[str], Sequence[str]] | None = None) -> None:
    """Refuse unknown columns; and, given the fields of the queries and the targets, those that they cannot fill."""
    for name in names:
        if name in COLUMNS:
            continue
        if not (group := installed().columns.get(name)):
            raise OptionError(f"unknown column {name!r}; the columns are {', '.join(sorted(column_names()))}")
        for role, needed, present in zip(
            ("queries", "targets"), (group.query_fields, group.target_fields), fields or (), strict=False
        ):
            if missing := [field for field in needed if field not in present]:
                raise OptionError(f"the column {name} needs {describe_fields(missing)}, which the {role} lack")
