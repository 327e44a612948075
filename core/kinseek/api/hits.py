"""A `Hit` is one alignment, and a `QueryResult` holds the hits of one query."""

import html
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from kinseek.base.errors import OptionError, import_optional
from kinseek.base.report import count_phrase
from kinseek.engine import display
from kinseek.engine.table import Table, column_names


class _MissingColumn(OptionError, AttributeError):
    """This search cannot fill the column. Being an `AttributeError` too, this makes `hasattr` false."""


class _ComputedColumns:
    """This tells type checkers about the built-in columns that a `Hit` computes when it is asked for them."""

    gapopen: int
    mismatch: int
    nident: int
    mmseqs_raw: int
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


@dataclass(frozen=True, kw_only=True)
class Hit(_ComputedColumns):
    """A hit is one local alignment of a query with a target. Its coordinates count from 1, and include both ends.

    Every other output column, such as `qaln` or `theader`, is an attribute too, and is computed when it is asked for. A
    pickled hit keeps only the fields below.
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
            if "_row" not in self.__dict__ or name not in column_names():
                raise AttributeError(f"a hit has no {name!r}")
            try:
                return self._source[0].column(name).item(self._row)
            except OptionError as error:
                raise _MissingColumn(str(error)) from None

    def _repr_html_(self) -> str:
        title = f"{self.query} against {self.target}: E {self.evalue:.2g}, {self.fident:.0%} identical"
        return f"<p>{html.escape(title)}</p><pre>{html.escape(getattr(self, 'pairwise', self.cigar))}</pre>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in HIT_FIELDS}


HIT_FIELDS = [hit_field.name for hit_field in fields(Hit)]


@dataclass(frozen=True, kw_only=True)
class QueryResult:
    """This holds a query's id and its hits, best first. A query without hits has a result too."""

    query: str
    hits: list[Hit] = field(default_factory=list)

    def to_pandas(self, columns: Sequence[str] | None = None) -> Any:
        """Return a `DataFrame` with a row for each hit. The default columns are the fields of a `Hit`."""
        return as_data_frame([table_of(self)[0]], columns)

    def _repr_html_(self) -> str:
        names = ["target", "evalue", "bits", "fident", "qstart", "qend", "tstart", "tend"]
        return display.html_table(self.query, names, [[getattr(hit, name) for name in names] for hit in self.hits])

    def __repr__(self) -> str:
        best = f", best {self.hits[0].target} at E {self.hits[0].evalue:.2g}" if self.hits else ""
        return f"<QueryResult {self.query}: {count_phrase(len(self.hits), 'hit')}{best}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"query": self.query, "hits": self.hits}


def table_of(result: QueryResult) -> tuple[Table, int]:
    """Return a table of the hits that are in `result.hits` now, and the index of the query's record in its batch."""
    sources = [vars(hit).get("_source") for hit in result.hits] or [vars(result).get("_source")]
    if not all(sources):
        raise OptionError(f"{result.query}: this result was copied or pickled, and no longer has its sequences")
    if any(source is not sources[0] for source in sources):
        raise OptionError(f"{result.query}: this result has hits of another query or another search")
    table, query = sources[0]  # type: ignore[misc]
    return table.take(np.array([vars(hit)["_row"] for hit in result.hits], np.int64)), query


def as_data_frame(tables: Iterable[Table], columns: Sequence[str] | None) -> Any:
    pandas, names = import_optional("pandas", "pandas"), list(columns or HIT_FIELDS)
    parts = zip(*([table.column(name) for name in names] for table in tables), strict=True)
    return pandas.DataFrame(dict(zip(names, map(np.concatenate, parts), strict=True)))


def query_results(table: Table) -> Iterator[QueryResult]:
    """Yield a result for each query of the table. Its hits refer to the table for their other columns."""
    rows = list(zip(*(table.column(name).tolist() for name in HIT_FIELDS), strict=True))
    for index, (start, stop) in enumerate(pairwise(table.query_offsets.tolist())):
        result = QueryResult(query=table.query_ids[index])
        source = result.__dict__["_source"] = table, index
        for row in range(start, stop):
            hit = object.__new__(Hit)
            hit.__dict__.update(zip(HIT_FIELDS, rows[row], strict=True), _source=source, _row=row)
            result.hits.append(hit)
        yield result
