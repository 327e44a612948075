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
from kinseek.plugin import Alignments, Records, Segments, Track
from kinseek.registry import installed
from kinseek.store.collection import Collection
from kinseek.taxonomy.tree import Taxonomy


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
        return replace(parts[0], indices=indices, bounds=bounds)

    @property
    def records(self) -> Array:
        return self.segments.origins.record[self.indices] if self.segments.origins else self.indices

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
        return (
            self.segments.origins.take(self.indices).ends(start, stop) if self.segments.origins else (start + 1, stop)
        )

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
    known: dict[str, Array] = field(default_factory=dict)
    """The columns that have been worked out."""
    id_style: str = "word"
    only: int | None = None
    """The one query record that the table is about, if not all of the batch."""

    def __len__(self) -> int:
        return len(self.alignments)

    def take(self, chosen: Array) -> "Table":
        known = {name: values[chosen] for name, values in self.known.items()}
        return Table(
            self.query.take(chosen),
            self.target.take(chosen),
            self.tracks,
            self.alignments.take(chosen),
            known,
            self.id_style,
        )

    @staticmethod
    def join(parts: Sequence["Table"]) -> "Table":
        """The hits of several tables of one batch."""
        if len(parts) == 1:
            return parts[0]
        sides = Side.join([part.query for part in parts]), Side.join([part.target for part in parts])
        known = {
            name: np.concatenate([part.column(name) for part in parts])
            for name in parts[0].known
            if all(name in part.known for part in parts)
        }
        return Table(
            *sides, parts[0].tracks, Alignments.join([part.alignments for part in parts]), known, parts[0].id_style
        )

    def turned(self) -> "Table":
        """The same hits, with queries and targets exchanged."""
        runs = self.alignments.runs ^ (self.alignments.runs & 3 != Alignments.MATCH) * np.uint32(3)
        alignments = replace(self.alignments, boxes=self.alignments.boxes[:, [2, 3, 0, 1]], runs=runs)
        return Table(
            self.target,
            self.query,
            self.tracks,
            alignments,
            {name: self.known[name] for name in ("evalue", "bits")},
            self.id_style,
        )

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
        return ids_of(self.query.collection.headers, self._query_records[:-1], self.id_style)

    @property
    def queries(self) -> Records:
        return self.query.collection.records(self._query_records[0], self._query_records[-1])

    @cached_property
    def query_offsets(self) -> Array:
        return np.searchsorted(self.query.records, self._query_records)

    @cached_property
    def tally(self) -> cigars.Tally:
        query, target = self.query, self.target
        return cigars.tally(
            self.alignments, query.segments.codes[0], query.code_starts, target.segments.codes[0], target.code_starts
        )

    def fields(self, side: Literal["query", "target"]) -> Sequence[str]:
        return getattr(self, side).collection.fields

    def records(self, side: Literal["query", "target"]) -> tuple[Records, Array]:
        return getattr(self, side).distinct_records

    def column(self, name: str) -> Array:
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
        side = getattr(table, role)
        codes = side.segments.codes[0]
        return _strings(
            cigars.aligned_strings(table.alignments, table.tracks[0], codes, side.code_starts, gap_operation)
        )

    def ids(table: Table) -> Array:
        side = getattr(table, role)
        return side.per_record(lambda records: ids_of(side.collection.headers, records, table.id_style))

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
    "alnlen": lambda table: table.tally.columns,
    "nident": lambda table: table.tally.identical,
    "fident": lambda table: table.tally.identical / table.tally.columns,
    "pident": lambda table: 100 * table.tally.identical / table.tally.columns,
    "mismatch": lambda table: table.tally.matched - table.tally.identical,
    "gapopen": lambda table: table.tally.gaps,
    "cigar": lambda table: _strings(cigars.cigar_strings(table.alignments)),
    "midline": lambda table: _strings(
        map(partial(display.midline, track=table.tracks[0]), table.column("qaln"), table.column("taln"))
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
