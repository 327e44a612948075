"""These functions read the tables that a user brings: an earlier clustering, or hits."""

import contextlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError, OptionError
from kinseek.base.report import log
from kinseek.config.settings import SearchSettings
from kinseek.engine.selection import coverage_by_mode
from kinseek.io.rows import Layout, layout_of, read_rows
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.workflows.clustering.graphs import Edges

_DEFAULT_COLUMNS = "query,target,fident,alnlen,mismatch,gapopen,qstart,qend,tstart,tend,evalue,bits"
_TITLES = {
    # The names of BLAST, DIAMOND and VSEARCH, as `Layout.titles` has them.
    "query": "qseqid qacc qaccver queryid queryacc queryaccver",
    "target": "sseqid sacc saccver subject subjectid subjectacc subjectaccver targetid",
    "fident": "identity id",
    "pident": "percentidentity percentageofidenticalmatches",
    "nident": "identical",
    "alnlen": "length alignmentlength",
    "qstart": "startofalignmentinquery",
    "qend": "endofalignmentinquery",
    "tstart": "sstart startofalignmentinsubject",
    "tend": "send endofalignmentinsubject",
    "qlen": "querylength",
    "tlen": "slen subjectlength",
    "qcov": "",
    "tcov": "scov",
    "qcovhsp": "qcovs querycoverageperhsp querycoveragepersubject",
    "scovhsp": "",
    "evalue": "expectedvalue",
    "bits": "bitscore mmseqsbits diamondbits",
}
_COLUMN_OF_TITLE = {title: name for name, others in _TITLES.items() for title in (name, *others.split())}


class EarlierClusters(NamedTuple):
    groups: Array
    """This has the index in `ids` of each record's earlier cluster, or -1 if the record is new."""
    was_representative: Array
    ids: Texts
    removed: int


def _joined(texts: list[Texts]) -> Spans:
    return Spans.of(Texts.join(texts))


def read_clusters(path: str, ids: Spans) -> EarlierClusters:
    """Read a table of representatives and members, and match it to the records with these ids."""
    columns: tuple[list[Texts], ...] = [], [], []
    with contextlib.closing(open_source(path)) as source:
        layout = layout_of(source, lambda titles: titles[:2] == ["representative", "member"])
        fields = layout.sample[0] if layout.sample else []
        fields = fields if any(fields[2:]) else fields[:2]
        if len(fields) not in (2, 3):
            raise InputError(f"{path}: must have lines of a representative, a member and perhaps a cluster's id")
        for rows in read_rows(source, layout.separator, 3, comments=False, first_line=layout.first_line):
            rows.require(~rows.column(len(fields) - 1).equal_to(""), len(fields) - 1, "an id")
            for column, place in zip(columns, (0, 1, 0 if len(fields) == 2 else 2), strict=True):
                column.append(rows.column(place).texts())
    representatives, members, names = map(_joined, columns)
    index, same_name = SpanIndex(ids), SpanIndex(names).firsts
    records, leaders = index.find(members), index.find(representatives)
    groups, was_representative = np.full(len(ids.starts) + 1, -1), np.zeros(len(ids.starts) + 1, bool)
    groups[records], groups[leaders], was_representative[leaders] = (
        same_name,
        same_name,
        True,
    )  # The last place takes the removed.
    return EarlierClusters(groups[:-1], was_representative[:-1], names.texts(), int(np.count_nonzero(records < 0)))


def _hit_columns(layout: Layout) -> list[str]:
    """Return kinseek's name for each column, or "" for one that is not needed."""
    if layout.titles:
        return [_COLUMN_OF_TITLE.get(title, "") for title in layout.titles]
    usual, count = _DEFAULT_COLUMNS.split(","), len(layout.sample[0]) if layout.sample else 0
    return usual if count >= len(usual) else ["query", "target", *["bits"] * (count == 3)]


def read_hits(
    path: str, ids: Spans | None, lengths: Array | None, settings: SearchSettings, required: set[str]
) -> tuple[Edges, Spans]:
    """Return the hits that pass the thresholds by their own columns, and the ids: the table's, if none are given.

    A threshold that the table has no columns for is refused if it is `required`, and otherwise left out.
    """
    names: list[Texts] = []
    values: dict[str, list[Array]] = {}
    index = SpanIndex(ids) if ids else None
    with contextlib.closing(open_source(path)) as source:
        layout = layout_of(source, lambda titles: {"query", "target"} <= set(map(_COLUMN_OF_TITLE.get, titles)))
        columns = _hit_columns(layout)
        for rows in read_rows(source, layout.separator, len(columns), first_line=layout.first_line):
            sides = [columns.index("query"), columns.index("target")]
            for side in sides:
                rows.require(~rows.column(side).equal_to(""), side, "an id")
                if index:
                    rows.require(index.find(rows.column(side)) >= 0, side, "the id of an input record")
            names.append(Spans(rows.data, *rows.bounds[:, sides].reshape(-1, 2).T.copy()).texts())
            for name in _TITLES.keys() & set(columns) - {"query", "target"}:
                values.setdefault(name, []).append(rows.floats(columns.index(name), "a number"))
    known = {name: np.concatenate(parts) for name, parts in values.items()}
    named = _joined([*names, Texts.of([])])
    if ids and index:
        ends = index.find(named)
    elif len(named.starts):
        distinct, ends = np.unique(SpanIndex(named).firsts, return_inverse=True)
        ids = Spans(named.data, named.starts[distinct], named.stops[distinct])
    else:
        raise InputError(f"{path}: has no hits")
    queries, targets = ends.reshape(-1, 2).T
    if lengths is not None:
        known |= {"qlen": lengths[queries], "tlen": lengths[targets]}
    edges = Edges(queries, targets, known.get("bits", np.zeros(len(queries))))
    return (
        edges.take(_passes_thresholds(path, len(queries), known, settings, required)) if len(queries) else edges
    ), ids


def _shares(known: Mapping[str, Array], share: str, percent: str) -> Array | None:
    """Return a column as shares. It is in percent if its name says so, or if its values go well over 1."""
    if share in known:
        return known[share] / (100 if known[share].max() > 1.5 else 1)
    return known[percent] / 100 if percent in known else None


def _coverage(known: Mapping[str, Array], mode: int) -> Array | None:
    """Return what -c applies to in this --cov-mode, if the table has the columns for it."""
    absent = np.full(len(next(iter(known.values()), ())), np.nan)
    shares = []
    for side, percent in (("q", "qcovhsp"), ("t", "scovhsp")):
        start, end, length = (known.get(side + name, absent) for name in ("start", "end", "len"))
        given = _shares(known, f"{side}cov", percent)
        shares.append((np.abs(end - start) + 1) / length if given is None else given)
    lengths = known.get("qlen", absent), known.get("tlen", absent)
    covered = coverage_by_mode(shares[0], shares[1], *lengths, mode)
    return None if not len(covered) or np.isnan(covered if mode < 3 else sum(lengths)).any() else covered


def _passes_thresholds(
    path: str, count: int, known: dict[str, Array], settings: SearchSettings, required: set[str]
) -> Array:
    passes: dict[str, Array] = {}
    if "evalue" in known:
        passes["evalue"] = known["evalue"] <= settings.evalue
    identity = _shares(known, "fident", "pident")
    if identity is None and {"nident", "alnlen"} <= known.keys():
        identity = known["nident"] / known["alnlen"]
    for name, values in (("min_seq_id", identity), ("coverage", _coverage(known, settings.cov_mode))):
        if values is not None:
            passes[name] = values >= getattr(settings, name) - 1e-9
    if missing := sorted(required - passes.keys()):
        raise OptionError(
            f"{path}: lacks the columns for --{missing[0].replace('_', '-')}, or the input that gives the lengths"
        )
    if settings.coverage and "coverage" not in passes and "qstart" in known:
        log.warning("%s: -c %s is not applied; give the input too, for its lengths", path, settings.coverage)
    return np.logical_and.reduce([np.ones(count, bool), *passes.values()])
