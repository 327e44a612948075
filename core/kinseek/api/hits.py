"""A `Hit` is one alignment, and a `QueryResult` holds the hits of one query."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from kinseek.api.hit_sources import HitSource, SearchFacts, reading
from kinseek.api.internals import assembled, copied_as
from kinseek.base.errors import OptionError, import_optional
from kinseek.base.report import count_phrase
from kinseek.engine.hits import display
from kinseek.engine.hits.table import Table, column_names
from kinseek.jit import Array

_LOST = "it was pickled without its sequences, which were too long or of an earlier release; pickle a ResultList"
Result = TypeVar("Result")


class _MissingColumn(OptionError, AttributeError):
    """This search cannot fill the column. Being an `AttributeError` too, this makes `hasattr` false."""


class _ComputedColumns:
    """This tells type checkers about the built-in columns that a `Hit` computes when it is asked for them."""

    frameshifts: int
    gapopen: int
    mismatch: int
    nident: int
    mmseqs_raw: int
    diamond_raw: int
    qframe: int
    tframe: int
    qsetid: int
    tsetid: int
    taxid: int
    diamond_bits: float
    mmseqs_bits: float
    pident: float
    qcov: float
    tcov: float
    alntmscore: float
    qtmscore: float
    ttmscore: float
    meantmscore: float
    mintmscore: float
    maxtmscore: float
    rmsd: float
    lddt: float
    prob: float
    qindex: int
    tindex: int
    complexassignid: int
    complexqtmscore: float
    complexttmscore: float
    qcomplexcoverage: float
    tcomplexcoverage: float
    interfacelddt: float
    qaln: str
    taln: str
    midline: str
    pairwise: str
    qacc: str
    tacc: str
    qdesc: str
    tdesc: str
    envstart: int
    envend: int
    seqbits: float
    seqevalue: float
    seqbias: float
    bias: float
    cevalue: float
    definition: str
    clan: str
    qheader: str
    theader: str
    qseq: str
    tseq: str
    qset: str
    tset: str
    taxname: str
    taxlineage: str
    empty: str
    u: str
    t: str
    qfile: str
    tfile: str
    qmodel: str
    tmodel: str
    qchain: str
    tchain: str
    qresstart: str
    qresend: str
    tresstart: str
    tresend: str
    qresnums: str
    tresnums: str
    qplddt: str
    tplddt: str
    lddtfull: str
    qca: str
    tca: str
    q3di: str
    t3di: str
    q3dialn: str
    t3dialn: str
    qcomplex: str
    tcomplex: str
    qchains: str
    tchains: str
    complexu: str
    complext: str
    qchaintms: str
    tchaintms: str


class _Arrays:
    """These attributes of a `Hit` give columns of structures as arrays. Lengths are in Angstrom."""

    rotation: Array
    """This is `u`, of shape (3, 3). `target_coordinates @ rotation.T + translation` lies on the query."""
    translation: Array
    complex_rotation: Array
    complex_translation: Array
    query_coordinates: Array
    """These are the C-alpha atoms of the whole chain, not moved, of shape (residues, 3)."""
    target_coordinates: Array


_COLUMN_AND_SHAPE = {
    "rotation": ("u", (3, 3)),
    "translation": ("t", (3,)),
    "complex_rotation": ("complexu", (3, 3)),
    "complex_translation": ("complext", (3,)),
    "query_coordinates": ("qca", (-1, 3)),
    "target_coordinates": ("tca", (-1, 3)),
}


class _FromTable:
    """What ties a hit or a result to its table. Pickles name both attributes; outside this module, use `source_of`."""

    _source: HitSource | None = None
    """One that a user made, or that was pickled without its records, has none."""
    _row: int = 0


@dataclass(frozen=True, kw_only=True)
class Hit(_ComputedColumns, _Arrays, _FromTable):
    """A hit is one local alignment of a query with a target. Its coordinates count from 1, and include both ends.

    Every other output column, such as `qaln` or `theader`, is an attribute too, and is computed when it is asked for.
    """

    query: str
    target: str
    evalue: float
    bits: float
    raw: int
    fident: float
    alnlen: int
    qstart: int
    qend: int
    qlen: int
    tstart: int
    tend: int
    tlen: int
    cigar: str

    if not TYPE_CHECKING:  # A type checker must not see this, or it would accept any attribute.

        def __getattr__(self, name: str) -> Any:
            source = self._source
            try:
                if source and source.table.has_column(name):
                    return source.value(name, self._row)
                if source and name in _COLUMN_AND_SHAPE:
                    column, shape = _COLUMN_AND_SHAPE[name]
                    # A table of this hit alone spares listing the atoms of all others.
                    with reading(source.table):
                        text = source.table_of(np.array([self._row])).column(column).item()
                    return np.array(text.split(","), float).reshape(shape)
            except OptionError as error:
                raise _MissingColumn(str(error)) from None
            is_known = name in column_names() or name in _COLUMN_AND_SHAPE
            raise AttributeError(f"a hit has no {name!r}" + f": {_LOST}" * is_known)

    def _repr_html_(self) -> str:
        import html

        title = f"{self.query} against {self.target}: E {self.evalue:.2g}, {self.fident:.0%} identical"
        return f"<p>{html.escape(title)}</p><pre>{html.escape(getattr(self, 'pairwise', self.cigar))}</pre>"


HIT_FIELDS = [hit_field.name for hit_field in fields(Hit)]
SHOWN_COLUMNS = ["target", "evalue", "bits", "fident", "qstart", "qend", "tstart", "tend"]


@dataclass(frozen=True, kw_only=True)
class QueryResult(_FromTable):
    """This holds a query's id and its hits, best first. A query without hits has a result too."""

    query: str
    hits: list[Hit] = field(default_factory=list)

    def to_pandas(self, columns: str | Sequence[str] | None = None) -> Any:
        """Return a `DataFrame` with a row for each hit. The default columns are the fields of a `Hit`."""
        return as_data_frame([table_of(self)[0]], columns)

    def _repr_html_(self) -> str:
        return display.html_table(self.query, SHOWN_COLUMNS, self.hits, getattr)

    def __repr__(self) -> str:
        best = f", best {self.hits[0].target} at E {self.hits[0].evalue:.2g}" if self.hits else ""
        return f"<QueryResult {self.query}: {count_phrase(len(self.hits), 'hit')}{best}>"


def with_hits(result: Result, hits: list[Any]) -> Result:
    """Return a copy of a query's result with other hits."""
    return copied_as(type(result), result, hits=hits)


def source_of(result: QueryResult) -> HitSource:
    """Return the source of the hits that are in `result.hits` now."""
    if not isinstance(result, QueryResult):
        raise OptionError(f"expected the QueryResult of a search, got {result!r:.60}")
    sources: list[Any] = [hit._source for hit in result.hits] or [result._source]  # noqa: SLF001
    if not all(sources):
        raise OptionError(f"{result.query}: this result cannot be used so: {_LOST}")
    if any(source is not sources[0] for source in sources):
        raise OptionError(f"{result.query}: this result has hits of another query or another search")
    return sources[0]


def rows_of(result: QueryResult) -> Array:
    return np.array([hit._row for hit in result.hits], np.int64)  # noqa: SLF001


def table_of(result: QueryResult) -> tuple[Table, int]:
    """Return a table of the hits that are in `result.hits` now, and the index of the query's record in its batch."""
    source = source_of(result)
    with reading(source.table):  # The caller is about to read its records.
        return source.table_of(rows_of(result)), source.query


def column_list(columns: str | Sequence[str] | None, default: Sequence[str] = HIT_FIELDS) -> list[str]:
    """Return the names of the columns, which may be given as one string, as `format_output` has them."""
    return list((columns.replace(",", " ").split() if isinstance(columns, str) else columns) or default)


def columns_of(table: Table, names: Iterable[str]) -> list[Array]:
    with reading(table):
        return [table.column(name) for name in names]


def as_data_frame(tables: Iterable[Table], columns: str | Sequence[str] | None) -> Any:
    pandas, names = import_optional("pandas", "pandas"), column_list(columns)
    parts = list(zip(*(columns_of(table, names) for table in tables), strict=True))
    return pandas.DataFrame(dict(zip(names, map(np.concatenate, parts), strict=True)) if parts else None, columns=names)


def as_arrow_table(tables: Iterable[Table], columns: str | Sequence[str] | None) -> Any:
    pyarrow, names = import_optional("pyarrow", "parquet"), column_list(columns)
    parts = []
    for table in tables:
        with reading(table):
            parts.append(table.to_arrow(names))
    return pyarrow.concat_tables(parts) if parts else pyarrow.table({name: [] for name in names})


def query_results(table: Table, search: SearchFacts) -> Iterator[QueryResult]:
    """Yield a result for each query of the table. Its hits refer to the table for their other columns."""
    rows = list(zip(*(column.tolist() for column in columns_of(table, HIT_FIELDS)), strict=True))
    for index, (start, stop) in enumerate(pairwise(table.query_offsets.tolist())):
        source = HitSource(table, index, start, search)
        hits = []
        for row in range(start, stop):
            hit = object.__new__(Hit)  # A call of `assembled` for each would be slower.
            hit.__dict__.update(zip(HIT_FIELDS, rows[row], strict=True), _source=source, _row=row - start)
            hits.append(hit)
        yield assembled(QueryResult, query=table.query_ids[index], hits=hits, _source=source)
