"""Give each record the common ancestor of its titles' taxa, which come from map files or from the titles themselves."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from kinseek.base.byte_sources import open_source
from kinseek.base.memory import MemoryBudget
from kinseek.base.report import Report, count_phrase
from kinseek.io.spans import Spans
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.store.taxonomy.joining import TextJoin
from kinseek.store.taxonomy.maps import map_entries
from kinseek.store.taxonomy.titles import SPELLINGS, Titles, spellings_of, taxids_in, titles_of
from kinseek.store.taxonomy.tree import DELETED, UNCLASSIFIED, UNKNOWN, Taxonomy

_USUAL_SPELLINGS = 2
_NODE_BITS = 29
"""With this many bits for its node, a title's match in the maps is one int32."""


def _matches_in_maps(
    headers: Texts, paths: Sequence[str], folder: Path | None, code_of: Callable[[Array], Array], bits: int
) -> Array:
    """Return each title's match by the best spelling that the maps have, or 0.

    A match is the merit of its spelling, above this many `bits` for the code of its taxid.
    """
    dtype = np.int32 if bits <= _NODE_BITS else np.int64
    with TextJoin(_USUAL_SPELLINGS * len(headers), folder) as join:
        title_count = 0
        for titles in titles_of(headers):
            data, starts, stops = spellings_of(titles.texts)
            filled = np.flatnonzero(starts < stops)
            join.want(Spans(data, starts[filled], stops[filled]), SPELLINGS * title_count + filled)
            title_count += len(titles.records)
        for path in paths:
            with contextlib.closing(open_source(path)) as source:
                for columns, taxids in map_entries(source):
                    for ids in columns:
                        join.offer(ids, taxids)
        matches = MemoryBudget().empty((title_count,), dtype)
        matches[:] = 0
        for labels, taxids in join.matches():
            merits = SPELLINGS - labels % SPELLINGS
            distinct, places = np.unique(taxids, return_inverse=True)  # Sorted taxids are found much sooner.
            np.maximum.at(matches, labels // SPELLINGS, (merits << bits | code_of(distinct)[places]).astype(dtype))
    return matches


def mapped_taxids(headers: Texts, maps: Sequence[str], folder: Path | None) -> Iterator[tuple[Titles, Array]]:
    """Yield batches of titles, with the taxid that the maps have for each, or 0. This needs no taxonomy."""
    matches, first = _matches_in_maps(headers, maps, folder, lambda taxids: taxids * (taxids >> 31 == 0), 31), 0
    for titles in titles_of(headers):
        yield titles, matches[first : first + len(titles.records)] % (1 << 31)
        first += len(titles.records)


def _known_taxids(titles: Titles, known: Sequence[tuple[int, Array]]) -> Array:
    """Return the known taxid of each title's record, or 0."""
    start, taxids = titles.first_record, np.zeros(titles.record_count, np.int64)
    for first, run in known:
        some = run[max(0, start - first) : max(0, start + len(taxids) - first)]
        np.copyto(taxids[max(0, first - start) :][: len(some)], some, where=some > 0)
    return taxids[titles.records]


def _record_nodes(taxonomy: Taxonomy, titles: Titles, nodes: Array) -> Array:
    """Join the nodes of each record's titles. One that is not in the tree counts only if none is."""
    if len(nodes) == titles.record_count:
        return nodes
    ancestors = taxonomy.common_ancestors(nodes.clip(UNCLASSIFIED), titles.records, titles.record_count)
    faults = np.zeros(titles.record_count, nodes.dtype)
    np.minimum.at(faults, titles.records, nodes)
    return np.where(ancestors == UNCLASSIFIED, faults, ancestors)


def assign_nodes(
    taxonomy: Taxonomy,
    headers: Texts,
    maps: Sequence[str],
    known: Sequence[tuple[int, Array]],
    report: Report,
    folder: Path | None = None,
) -> Array:
    """Return each record's node. A title's taxid comes from the maps, or else from `known`, or else from its text.

    `known` has runs of the taxids of records, each with the index of its first record. `folder` takes temporary files.
    """

    def code_of(taxids: Array) -> Array:
        return taxonomy.nodes_of(taxids) - DELETED

    matches = _matches_in_maps(headers, maps, folder, code_of, _NODE_BITS) if maps else None
    nodes, first_title = MemoryBudget().empty((len(headers),), np.int32), 0
    for titles in titles_of(headers):
        count = len(titles.records)
        own = np.zeros(count, np.int32) if matches is None else matches[first_title : first_title + count]
        taxids = _known_taxids(titles, known)
        lacking = np.flatnonzero((own == 0) & (taxids == 0))
        taxids[lacking] = taxids_in(titles.texts, lacking)
        of_titles = np.where(own > 0, own % (1 << _NODE_BITS) + DELETED, taxonomy.nodes_of(taxids))
        nodes[titles.first_record :][: titles.record_count] = _record_nodes(taxonomy, titles, of_titles)
        first_title += count
    for node, kind, cause in (
        (UNCLASSIFIED, "unmapped_records", "no taxid"),
        (DELETED, "deleted_taxids", "a taxid that was deleted"),
        (UNKNOWN, "unknown_taxids", "a taxid that the taxonomy lacks"),
    ):
        if count := int(np.count_nonzero(has_it := nodes == node)):
            first_id = headers.first_words(has_it.argmax(keepdims=True))[0]
            report.warn(
                kind, count, f"{count_phrase(count, 'record')} with {cause} (first: {first_id}), kept as unclassified"
            )
    return nodes.clip(UNCLASSIFIED, out=nodes)
