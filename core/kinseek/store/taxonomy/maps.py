"""Find each record's taxid: in map files, which are streamed, or in its header."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import numpy as np

from kinseek.base.accessions import accession
from kinseek.base.byte_sources import ByteSource, open_source
from kinseek.base.errors import InputError
from kinseek.base.memory import MemoryBudget
from kinseek.base.report import Report, count_phrase
from kinseek.io.ids import first_words
from kinseek.io.rows import Layout, is_number, layout_of, read_rows
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.store.taxonomy.tree import DELETED, UNCLASSIFIED, UNKNOWN, Taxonomy

_IN_HEADER = re.compile(rb"[ \t\[](?:OX|TaxID)=([0-9]{1,19})\b")
_TAXID_TITLE = re.compile(r"(ncbi|s)?tax(on|onomy|onomic)?(ids?|identifier)|organismid")
_ID_TITLE = re.compile(
    r"(s?seq|sequence|protein|gene|contig|record|target|subject)?(id|name|accession(version)?)|acc|entry"
)
_SELECTED_COLUMNS, _SELECTED_TAXID = 22, 12
_BATCH, _LARGEST_TAXID = 1 << 16, (1 << 63) - 1


def _is_header(titles: list[str]) -> bool:
    return len(titles) > 1 and any(map(_TAXID_TITLE.fullmatch, titles)) and not any(map(is_number, titles))


def _columns(name: str, layout: Layout) -> tuple[list[int], int, bool]:
    """Return the columns of the ids and the column of the taxids; and whether this is UniProt's idmapping.dat, in
    which only some lines give taxids."""
    if titles := layout.titles:
        column = next(index for index, title in enumerate(titles) if _TAXID_TITLE.fullmatch(title))
        others = [index for index in range(len(titles)) if index != column]
        named = [index for index in others if _ID_TITLE.fullmatch(titles[index])]
        return named[::-1] or [next((index for index in others if titles[index]), others[0])], column, False
    rows = layout.sample
    if not rows or len(fields := max(rows, key=len)) < 2:
        raise InputError(f"{name}: must have lines of an id and a taxid")
    numeric = [any(is_number(row[index]) for row in rows if index < len(row)) for index in range(len(fields))]
    if len(fields) == _SELECTED_COLUMNS:
        return [0], _SELECTED_TAXID, False
    if numeric[0] and not numeric[1]:
        return [1], 0, False
    if any(fields[2:]) and not numeric[1]:
        long_layout = not (is_number(fields[2]) and fields[1].startswith(fields[0]))
        return [0] if long_layout else [0, 1], 2, long_layout
    return [0], 1, False


def _entries(source: ByteSource) -> Iterator[tuple[list[Spans], Array]]:
    """Yield blocks of ids, in one or more spellings, with their taxids. Lines without a taxid are left out."""
    layout = layout_of(source, _is_header)
    spellings, column, long_layout = _columns(source.name, layout)
    # A header may have any names if its taxids are where they would be without it.
    unknown_header = not (layout.titles or long_layout or is_number("".join(layout.sample[0][column : column + 1])))
    for rows in read_rows(source, layout.separator, max(column, *spellings) + 1, first_line=layout.first_line):
        wanted = rows.column(1).equal_to("NCBI_TaxID") if long_layout else np.ones(len(rows), bool)
        wanted[0] &= not unknown_header
        rows, unknown_header = rows.take(wanted), False
        taxids = rows.optional_integers(column, "a taxid")
        yield [rows.take(taxids > 0).column(index) for index in spellings], taxids[taxids > 0]


def _spellings(headers: Texts) -> Spans:
    """Return three spellings of each record's id, best first: the id, its accession, and that without its version."""
    words = first_words(headers)
    parts = [words.texts()], list[Texts](), list[Texts]()
    for start in range(0, len(headers), _BATCH):
        ids = headers.first_words(np.arange(start, min(start + _BATCH, len(headers))))
        accessions = [word.partition("_")[2] if word.startswith("UniRef") else accession(word) for word in ids]
        parts[1].append(Texts.of(accessions))
        parts[2].append(
            Texts.of(
                stem if stem and version.isdecimal() else ""
                for stem, _, version in (word.rpartition(".") for word in accessions)
            )
        )
    return Spans.of(Texts.join([texts for part in parts for texts in part]))


def _from_maps(headers: Texts, paths: Sequence[str]) -> Array:
    spellings = _spellings(headers)
    index, taxids = SpanIndex(spellings), np.zeros(len(spellings.starts) + 1, np.int64)
    for path in paths:
        with contextlib.closing(open_source(path)) as source:
            for keys, values in _entries(source):
                for found in map(index.find, keys):
                    taxids[found] = values  # The last place takes those that were not found.
    by_spelling = (taxids[index.firsts] * (spellings.starts < spellings.stops)).reshape(3, -1)
    return by_spelling[(by_spelling > 0).argmax(axis=0), np.arange(len(headers))]


def _from_headers(headers: Texts, chosen: Array) -> list[int]:
    return [min(int(match[1]), _LARGEST_TAXID) if match else 0 for match in map(_IN_HEADER.search, headers.raw(chosen))]


def assign_nodes(
    taxonomy: Taxonomy, headers: Texts, maps: Sequence[str], known: Sequence[tuple[int, Array]], report: Report
) -> Array:
    """Return each record's node. Its taxid comes from the maps, or else from `known`, or else from its header.

    `known` has runs of taxids, each with the index of its first record.
    """
    mapped = [(0, _from_maps(headers, maps))] if maps else []
    nodes = MemoryBudget().empty((len(headers),), np.int32)
    for start in range(0, len(headers), _BATCH):
        taxids = np.zeros(min(_BATCH, len(headers) - start), np.int64)
        for first, run in (*known, *mapped):
            some = run[max(0, start - first) : max(0, start + len(taxids) - first)]
            np.copyto(taxids[max(0, first - start) :][: len(some)], some, where=some > 0)
        taxids[taxids == 0] = _from_headers(headers, start + np.flatnonzero(taxids == 0))
        nodes[start : start + _BATCH] = taxonomy.nodes_of(taxids)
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
