"""Read what the user brings: an earlier clustering, or a table of hits."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kinseek.clustering.graphs import Edges
from kinseek.engine.selection import coverage_by_mode
from kinseek.errors import InputError, OptionError
from kinseek.io.rows import first_fields, read_rows
from kinseek.io.sources import open_source
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array
from kinseek.plugin import Texts

_USUAL_COLUMNS = "query,target,fident,alnlen,mismatch,gapopen,qstart,qend,tstart,tend,evalue,bits"


class Earlier(NamedTuple):
    groups: Array
    """Each record's place in `ids`, or -1 if it is new."""
    led: Array
    ids: Texts
    removed: int


def _joined(texts: list[Texts]) -> Spans:
    return Spans.of(Texts.join(texts))


def read_clusters(path: str, ids: Spans) -> Earlier:
    columns: tuple[list[Texts], ...] = [], [], []
    with contextlib.closing(open_source(path)) as source:
        separator, fields = first_fields(source)
        fields = fields if any(fields[2:]) else fields[:2]
        if len(fields) not in (2, 3):
            raise InputError(f"{path}: must have lines of a representative, a member and perhaps a cluster's id")
        for rows in read_rows(source, separator, 3, comments=False):
            rows.require(~rows.column(len(fields) - 1).equal_to(""), len(fields) - 1, "an id")
            for column, place in zip(columns, (0, 1, 0 if len(fields) == 2 else 2), strict=True):
                column.append(rows.column(place).texts())
    representatives, members, names = map(_joined, columns)
    index, same_name = SpanIndex(ids), SpanIndex(names).firsts
    records, leaders = index.find(members), index.find(representatives)
    groups, led = np.full(len(ids.starts) + 1, -1), np.zeros(len(ids.starts) + 1, bool)
    groups[records], groups[leaders], led[leaders] = same_name, same_name, True  # The last place takes the removed.
    return Earlier(groups[:-1], led[:-1], names.texts(), int(np.count_nonzero(records < 0)))


def _hit_columns(fields: list[str]) -> tuple[list[str], bool]:
    """Their names, and whether the first line has them."""
    if {"query", "target"} <= set(fields):
        return fields, True
    usual = _USUAL_COLUMNS.split(",")
    return usual if len(fields) >= len(usual) else ["query", "target", *["bits"] * (len(fields) == 3)], False


def read_hits(
    path: str, ids: Spans | None, lengths: Array | None, options: Mapping[str, Any], demanded: set[str]
) -> tuple[Edges, Spans]:
    """The hits that pass the thresholds by their own columns; and the ids, which are the table's if none are given.

    A threshold that the table has no columns for is refused if it is `demanded`, and otherwise left out.
    """
    names: list[Texts] = []
    values: dict[str, list[Array]] = {}
    index = SpanIndex(ids) if ids else None
    with contextlib.closing(open_source(path)) as source:
        separator, fields = first_fields(source)
        columns, has_titles = _hit_columns(fields)
        for rows in read_rows(source, separator, len(columns)):
            rows, has_titles = rows.take(np.arange(has_titles, len(rows))), False
            sides = [columns.index("query"), columns.index("target")]
            for side in sides:
                rows.require(~rows.column(side).equal_to(""), side, "an id")
                if index:
                    rows.require(index.find(rows.column(side)) >= 0, side, "the id of an input record")
            names.append(Spans(rows.data, *rows.bounds[:, sides].reshape(-1, 2).T.copy()).texts())
            for name in {
                "evalue",
                "bits",
                "fident",
                "pident",
                "qstart",
                "qend",
                "tstart",
                "tend",
                "qlen",
                "tlen",
            } & set(columns):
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
    return (edges.take(_passing(path, len(queries), known, options, demanded)) if len(queries) else edges), ids


def _passing(path: str, count: int, known: dict[str, Array], options: Mapping[str, Any], demanded: set[str]) -> Array:
    passes: dict[str, Array] = {}
    if "evalue" in known:
        passes["evalue"] = known["evalue"] <= options["evalue"]
    if (identity := known.get("fident", known.get("pident"))) is not None:
        passes["min_seq_id"] = (
            identity >= options["min_seq_id"] * (100 if "fident" not in known or identity.max() > 1 else 1) - 1e-9
        )
    if {"qstart", "qend", "tstart", "tend", "qlen", "tlen"} <= known.keys():
        shares = [(np.abs(known[f"{side}end"] - known[f"{side}start"]) + 1) / known[f"{side}len"] for side in "qt"]
        passes["coverage"] = (
            coverage_by_mode(shares[0], shares[1], known["qlen"], known["tlen"], options["cov_mode"])
            >= options["coverage"]
        )
    if missing := sorted(demanded - passes.keys()):
        raise OptionError(
            f"{path}: lacks the columns for --{missing[0].replace('_', '-')}, or the input that gives the lengths"
        )
    return np.logical_and.reduce([np.ones(count, bool), *passes.values()])
