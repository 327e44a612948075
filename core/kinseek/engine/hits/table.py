"""A `Table` holds the hits of one batch, and computes their output columns on demand."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from types import MappingProxyType
from typing import Any, Literal

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.base.lazy import cached_property
from kinseek.config.registry import installed
from kinseek.engine.hits import cigars, display
from kinseek.engine.hits.hit_side import Frameshifts, HitSide, string_array
from kinseek.io.ids import id_texts, ids_of
from kinseek.jit import Array
from kinseek.plugin import (
    CODE_BITS,
    Alignments,
    Columns,
    GapCosts,
    Records,
    Rescorer,
    Texts,
    Track,
    Workers,
    offsets_of,
)
from kinseek.plugin.fields import describe_fields
from kinseek.plugin.ragged import runs_by_size
from kinseek.scoring import diamond_scale, mmseqs_scale
from kinseek.scoring.corrected_scores import corrected_scores
from kinseek.store.taxonomy.tree import Taxonomy

_TASK_HITS = 256
_BLASTS_GAPS = GapCosts(12, 1)
"""kinseek's own default is one cheaper to open, and is counted as these."""


@dataclass(frozen=True, kw_only=True)
class ColumnSettings:
    """These settings decide how the columns of a search's hits are computed."""

    ids: str
    track: Track
    """Identities and aligned letters are given in this track. It need not be one that was compared."""
    bit_scale: str
    seq_id_mode: int
    has_mmseqs_scale: bool
    gaps: GapCosts | None
    """This is None for an aligner that makes no gaps."""
    corrects_composition: bool
    options: Mapping[str, Any]
    """These are the alphabet's."""
    frameshift: int = 0
    """This is the cost of one."""
    extra_columns: Mapping[str, Columns] = field(default_factory=dict)
    """These come from plugins that were passed without being installed."""
    rescored: tuple[str, ...] = ()
    """These columns come from a rescorer."""


@dataclass(frozen=True, eq=False)
class Table:
    """A table has a row for each hit. Plugins see it as a `kinseek.plugin.HitTable`."""

    query: HitSide
    target: HitSide
    tracks: tuple[Track, ...]
    alignments: Alignments
    column_settings: ColumnSettings
    values: dict[str, Array] = field(default_factory=dict)
    """These are the columns computed so far, and `learned`, which tells whether a learned profile scored each hit."""
    only_query: int | None = None
    """If the table is about some queries of its batch only, this is the first one's record."""
    query_count: int = 1
    """With `only_query`, the table is about this many records."""

    def __len__(self) -> int:
        return len(self.alignments)

    def take(self, chosen: Array) -> "Table":
        if len(chosen) == len(self) and self.only_query is None and (chosen == np.arange(len(self))).all():
            return self._copy()
        values = {name: column[chosen] for name, column in self.values.items()}
        sides = self.query.take(chosen), self.target.take(chosen)
        return Table(*sides, self.tracks, self.alignments.take(chosen), self.column_settings, values)

    def where(self, is_kept: Array) -> "Table":
        rows = np.asarray(is_kept).nonzero()[0]
        return self._copy() if len(rows) == len(self) and self.only_query is None else self.take(rows)

    def _copy(self) -> "Table":
        return Table(self.query, self.target, self.tracks, self.alignments, self.column_settings, dict(self.values))

    @staticmethod
    def join(parts: Sequence["Table"]) -> "Table":
        """Return the hits of several tables of one batch as one table."""
        if len(parts) == 1:
            return parts[0]
        sides = HitSide.join([part.query for part in parts]), HitSide.join([part.target for part in parts])
        values = {
            name: np.concatenate([part.values[name] for part in parts])
            for name in parts[0].values
            if all(name in part.values for part in parts)
        }
        alignments = Alignments.join([part.alignments for part in parts])
        return Table(*sides, parts[0].tracks, alignments, parts[0].column_settings, values)

    def swapped(self) -> "Table":
        """Return the same hits, with queries and targets exchanged."""
        runs = self.alignments.runs ^ (self.alignments.runs & 3 != Alignments.MATCH) * np.uint32(3)
        alignments = replace(self.alignments, boxes=self.alignments.boxes.take([2, 3, 0, 1], axis=1), runs=runs)
        return Table(self.target, self.query, self.tracks, alignments, self.column_settings, self.statistics)

    def with_alignments(self, found: Alignments) -> "Table":
        """Return the same hits with other alignments."""
        query, target = replace(self.query, bounds=found.boxes[:, :2]), replace(self.target, bounds=found.boxes[:, 2:])
        return Table(query, target, self.tracks, found, self.column_settings, self.statistics)

    @property
    def statistics(self) -> dict[str, Array]:
        """Return the values that cannot be computed from the alignments."""
        return {name: self.values[name] for name in ("evalue", "bits", "learned", *self.column_settings.rescored)}

    @property
    def frameshifts(self) -> Frameshifts | None:
        return self.query.frameshifts or self.target.frameshifts

    @property
    def options(self) -> Mapping[str, Any]:
        return self.column_settings.options

    def by_query(self) -> Iterator["Table"]:
        """Yield a table for each query, whether it has hits or not."""
        queries = enumerate(self.query_records.tolist())
        return (replace(self.take(self.rows_of(place)), only_query=query) for place, query in queries)

    def of_queries(self, start: int, stop: int) -> "Table":
        """Return a table about these of its queries alone, which keeps the columns that it computes to itself."""
        if stop - start == len(self.query_offsets) - 1:
            return replace(self, values=dict(self.values))
        rows = np.arange(self.query_offsets[start], self.query_offsets[stop])
        return replace(self.take(rows), only_query=int(self._query_records[start]), query_count=stop - start)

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
        if self.only_query is None:
            return np.arange(len(self.query.encoded) + 1)
        return np.arange(self.only_query, self.only_query + self.query_count + 1)

    @property
    def query_records(self) -> Array:
        """Return the indices of the records that the table is about."""
        return self._query_records[:-1]

    @cached_property
    def query_ids(self) -> list[str]:
        return ids_of(self.query.encoded.headers, self.query_records, self.column_settings.ids)

    @property
    def queries(self) -> Records:
        return self.query.encoded.records(self._query_records[0], self._query_records[-1])

    @cached_property
    def query_offsets(self) -> Array:
        return np.searchsorted(self.query.records, self._query_records)

    def reported_codes(self, side: HitSide) -> tuple[Array, Array]:
        """Return one side's codes in the reported track, and the index at which each hit begins in them."""
        track = self.column_settings.track
        if track is self.tracks[0]:
            return side.segments.codes[0], side.code_starts
        records, places = side.distinct_records
        return track.encode(records.fields[track.name]), records.offsets[places] + side.bounds[:, 0]

    @cached_property
    def column_counts(self) -> cigars.ColumnCounts:
        (codes, starts), track = self.reported_codes(self.query), self.column_settings.track
        counts = cigars.column_counts(self.alignments, codes, starts, *self.reported_codes(self.target))
        if (
            "ca" in self.fields("query") and track.name == "aa"
        ):  # Two backbones without residues have nothing identical.
            known = offsets_of(codes & CODE_BITS != track.wildcard_code)
            counts.identical[known[starts + np.diff(self.query.bounds)[:, 0]] == known[starts]] = 0
        return counts

    def is_translated(self, side: Literal["query", "target"]) -> bool:
        return self.tracks[0].translates(self.fields(side))

    def fields(self, side: Literal["query", "target"]) -> Sequence[str]:
        return getattr(self, side).encoded.fields

    def records(self, side: Literal["query", "target"]) -> tuple[Records, Array]:
        return getattr(self, side).distinct_records

    def ids(self, side: Literal["query", "target"]) -> Texts:
        own: HitSide = getattr(self, side)
        if side in self.values:
            return Texts.of(self.values[side].tolist())
        return id_texts(own.encoded.headers, own.records, self.column_settings.ids)

    def compute_plugin_columns(self, names: Sequence[str], workers: Workers) -> None:
        """Compute those of these columns that plugins add. They may be slow, so threads share out the queries."""
        slow = [name for name in names if not (name in COLUMNS or name in OTHER_SPELLINGS or name in self.values)]
        if slow and workers.share > 1 and len(self) > _TASK_HITS:
            hits_per_task = max(_TASK_HITS, len(self) // (2 * workers.share))
            offsets = self.query_offsets
            runs = runs_by_size(np.diff(offsets), hits_per_task)
            rows = [np.arange(offsets[run.start], offsets[run.stop]) for run in runs]
            parts = workers.map(lambda some: list(map(self.take(some).column, slow)), list(filter(len, rows)))
            self.values.update(zip(slow, map(np.concatenate, zip(*parts, strict=True)), strict=True))
        for name in slow:
            self.column(name)

    def has_column(self, name: str) -> bool:
        return name in self.values or name in self.column_settings.extra_columns or name in column_names()

    def column(self, name: str) -> Array:
        name = OTHER_SPELLINGS.get(name, name)
        if name in ("bits", "raw") and self.column_settings.bit_scale == "mmseqs":
            name = f"mmseqs_{name}"
        if name not in self.values:
            extra = self.column_settings.extra_columns
            check_columns([name], (self.fields("query"), self.fields("target")), extra)
            if name in COLUMNS:
                self.values[name] = COLUMNS[name](self)
            else:
                group = extra.get(name) or installed().columns[name]
                self.values.update(zip(group.names, group.compute(self), strict=True))
        return self.values[name]


def _side_columns(role: str, gap_operation: int) -> dict[str, Callable[[Table], Array]]:
    """Return the functions for the columns that exist for both sides, such as qstart and tstart."""

    def aligned(table: Table) -> Array:
        side, track = getattr(table, role), table.column_settings.track
        texts = cigars.aligned_letters(table.alignments, track, *table.reported_codes(side), gap_operation)
        if shifts := table.frameshifts:
            texts = cigars.with_frameshifts(texts, shifts, are_own=shifts is side.frameshifts)
        return string_array(row.decode() for row in texts.raw())

    def ids(table: Table) -> Array:
        side = getattr(table, role)
        return side.per_record(lambda records: ids_of(side.encoded.headers, records, table.column_settings.ids))

    def of_side(compute: Callable[[HitSide], Array]) -> Callable[[Table], Array]:
        return lambda table: compute(getattr(table, role))

    initial = role[0]
    return {
        role: ids,
        f"{initial}start": of_side(lambda side: side.ends[0]),
        f"{initial}end": of_side(lambda side: side.ends[1]),
        f"{initial}frame": of_side(lambda side: side.frames),
        f"{initial}len": of_side(lambda side: side.lengths),
        f"{initial}cov": of_side(lambda side: side.coverage),
        f"{initial}header": of_side(lambda side: side.per_record(lambda r: map(side.encoded.headers.__getitem__, r))),
        f"{initial}acc": of_side(lambda side: side.per_record(side.accessions)),
        f"{initial}desc": of_side(lambda side: side.per_record(side.descriptions)),
        f"{initial}seq": of_side(lambda side: side.per_record(side.sequences)),
        f"{initial}aln": aligned,
        f"{initial}index": of_side(lambda side: side.encoded.input_indices(side.records)),
        f"{initial}set": of_side(lambda side: side.per_record(side.set_names)),
        f"{initial}setid": of_side(lambda side: side.encoded.sets[side.records]),
    }


def _aligned(table: Table, initial: str) -> Iterable[tuple[str, int, int]]:
    return zip(*(table.column(initial + name).tolist() for name in ("aln", "start", "end")), strict=True)


def _of_taxon(describe: Callable[[Taxonomy, int], str] | None) -> Callable[[Table], Array]:
    def column(table: Table) -> Array:
        taxonomy = Taxonomy.of("the target", table.target.encoded)
        distinct, places = np.unique(taxonomy.record_nodes[table.target.records], return_inverse=True)
        return (
            string_array(describe(taxonomy, node) for node in distinct.tolist())
            if describe
            else taxonomy.taxids[distinct]
        )[places]

    return column


def _corrected_raw(table: Table, as_diamond: bool = False) -> Array:
    """Return each hit's raw score as MMseqs2 or DIAMOND would give it, with its own composition correction."""
    column_settings, query, target = table.column_settings, table.query, table.target
    if not (column_settings.has_mmseqs_scale and column_settings.corrects_composition):
        return table.alignments.scores
    scores = corrected_scores(
        table.alignments,
        query.segments,
        query.indices,
        target.segments.codes[0],
        target.code_starts,
        table.tracks[0],
        column_settings.gaps or GapCosts(1, 1),
        as_diamond,
    )
    scores -= column_settings.frameshift * table.column("frameshifts")
    return np.where(table.values["learned"], table.alignments.scores, scores)


def _mmseqs_bits(table: Table) -> Array:
    if not table.column_settings.has_mmseqs_scale:
        return table.values["bits"]
    return mmseqs_scale.bits(table.column("mmseqs_raw"), table.tracks[0], table.column_settings.gaps)


def _diamond_bits(table: Table) -> Array:
    """Return DIAMOND's bit scores, or MMseqs2's where DIAMOND lacks the matrix or the gap costs."""
    column_settings, matrix = table.column_settings, table.tracks[0].matrix
    if not (column_settings.has_mmseqs_scale and column_settings.gaps):
        return table.column("mmseqs_bits")
    gumbel = diamond_scale.parameters(matrix, column_settings.gaps) or diamond_scale.parameters(matrix, _BLASTS_GAPS)
    return gumbel.bits(table.column("diamond_raw")) if gumbel else table.column("mmseqs_bits")


def _identity_lengths(table: Table) -> Array:
    """Return the length that each hit's identity is a share of."""
    if not (mode := table.column_settings.seq_id_mode):
        return table.column_counts.columns
    lengths = [side.segments.lengths[side.indices] for side in (table.query, table.target)]
    return np.minimum(*lengths) if mode == 1 else np.maximum(*lengths)


def _of_assignment(name: str, table: Table) -> Array:
    if name not in table.values:
        raise OptionError(f"the column {name} needs --multimer")
    return table.values[name]


def _what_gives(name: str) -> str | None:
    """Return what a search needs for this column, if it is one that cannot be computed from the hits."""
    givers = [plugin.name for plugin in installed().all(Rescorer) if name in (*ENVELOPE_COLUMNS, *plugin.own_columns)]
    return "annotate --clans" if name == CLAN_COLUMN else f"--rescorer {givers[0]}" if givers else None


ENVELOPE_COLUMNS, CLAN_COLUMN = ("envstart", "envend"), "clan"
TAXON_COLUMNS = {
    "taxid": _of_taxon(None),
    "taxname": _of_taxon(Taxonomy.name),
    "taxlineage": _of_taxon(Taxonomy.lineage),
}
_OF_ASSIGNMENTS = """
    qcomplex tcomplex qchains tchains complexqtmscore complexttmscore complexu complext qcomplexcoverage
    tcomplexcoverage qchaintms tchaintms interfacelddt complexassignid
"""
ASSIGNMENT_COLUMNS = tuple(_OF_ASSIGNMENTS.split())
"""A search of multimers fills these in. They are in the order of its report."""
OTHER_SPELLINGS = {name.replace("complex", "multimer"): name for name in ASSIGNMENT_COLUMNS if "complex" in name}
COLUMNS: dict[str, Callable[[Table], Array]] = {
    **TAXON_COLUMNS,
    **{name: partial(_of_assignment, name) for name in ASSIGNMENT_COLUMNS},
    **_side_columns("query", Alignments.DELETION),
    **_side_columns("target", Alignments.INSERTION),
    "evalue": lambda table: table.values["evalue"],
    "bits": lambda table: table.values["bits"],
    "raw": lambda table: table.alignments.scores,
    "diamond_bits": _diamond_bits,
    "diamond_raw": partial(_corrected_raw, as_diamond=True),
    "mmseqs_bits": _mmseqs_bits,
    "mmseqs_raw": _corrected_raw,
    "alnlen": lambda table: table.column_counts.columns,
    "nident": lambda table: table.column_counts.identical,
    "fident": lambda table: table.column_counts.identical / _identity_lengths(table),
    "pident": lambda table: 100 * table.column_counts.identical / _identity_lengths(table),
    "mismatch": lambda table: table.column_counts.matched - table.column_counts.identical,
    "gapopen": lambda table: table.column_counts.gaps,
    "cigar": lambda table: string_array(cigars.cigar_strings(table.alignments, table.frameshifts)),
    "frameshifts": lambda table: table.query.frameshift_counts + table.target.frameshift_counts,
    "midline": lambda table: string_array(
        map(partial(display.midline, track=table.column_settings.track), table.column("qaln"), table.column("taln"))
    ),
    "pairwise": lambda table: string_array(
        map(
            display.pairwise, _aligned(table, "q"), _aligned(table, "t"), *map(table.column, ("midline", "frameshifts"))
        )
    ),
    "empty": lambda table: np.full(len(table), "-", object),
}
"""This maps each of the core's columns to the function that computes it for a table."""


def column_names() -> set[str]:
    return COLUMNS.keys() | installed().columns.keys()


def check_columns(
    names: Sequence[str],
    fields: tuple[Sequence[str], Sequence[str]] | None = None,
    extra: Mapping[str, Columns] = MappingProxyType({}),
) -> None:
    """Refuse unknown columns; and, given the fields of the queries and the targets, those that they cannot fill."""
    for name in names:
        if name in COLUMNS or name in OTHER_SPELLINGS:
            continue
        if not (group := extra.get(name) or installed().columns.get(name)):
            if needs := _what_gives(name):
                if fields is None:
                    continue
                raise OptionError(f"the column {name} comes only from {needs}, with the options for it")
            raise OptionError(
                f"unknown column {name!r}; the columns are {', '.join(sorted({*column_names(), *extra}))}"
            )
        for role, needed, present in zip(
            ("queries", "targets"), (group.query_fields, group.target_fields), fields or (), strict=False
        ):
            if missing := [field for field in needed if field not in present]:
                raise OptionError(f"the column {name} needs {describe_fields(missing)}, which the {role} lack")
