"""These functions read the tables that a user brings: an earlier clustering, or hits."""

import contextlib
from typing import NamedTuple

import numpy as np

from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError
from kinseek.config.settings import SearchSettings
from kinseek.io.rows import layout_of, read_rows
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.workflows.clustering.graphs import Edges
from kinseek.workflows.hit_tables import HitTableFile, passes_thresholds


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
        table = HitTableFile(source)
        for rows in table.blocks():
            for side in table.id_columns:
                if index:
                    rows.require(index.find(rows.column(side)) >= 0, side, "the id of an input record")
            names.append(Spans(rows.data, *rows.bounds[:, table.id_columns].reshape(-1, 2).T.copy()).texts())
            for name, column in table.numbers(rows).items():
                values.setdefault(name, []).append(column)
    known = {name: np.concatenate(parts) for name, parts in values.items()}
    named = _joined([*names, Texts.of([])])
    if ids and index:
        ends = index.find(named)
    elif len(named.starts):
        distinct, ends = np.unique(SpanIndex(named).firsts, return_inverse=True)
        ids = named.take(distinct)
    else:
        raise InputError(f"{path}: has no hits")
    queries, targets = ends.reshape(-1, 2).T
    if lengths is not None:
        known |= {"qlen": lengths[queries], "tlen": lengths[targets]}
    edges = Edges(queries, targets, known.get("bits", np.zeros(len(queries))))
    return (
        edges.take(passes_thresholds(path, len(queries), known, settings, required)) if len(queries) else edges
    ), ids
