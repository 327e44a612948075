"""Find each record's taxid: in map files, which are streamed, or in its header."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import numpy as np

from kinseek.errors import InputError
from kinseek.io.ids import accession, first_words
from kinseek.io.rows import first_fields, read_rows
from kinseek.io.sources import ByteSource, open_source
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.report import Report, counted
from kinseek.taxonomy.tree import DELETED, UNCLASSIFIED, UNKNOWN, Taxonomy

_IN_HEADER = re.compile(rb"[ \t\[](?:OX|TaxID)=([0-9]{1,19})\b")
_SELECTED_COLUMNS, _SELECTED_TAXID = 22, 12
_BATCH, _LARGEST_TAXID = 1 << 16, (1 << 63) - 1


def _entries(source: ByteSource) -> Iterator[tuple[list[Spans], Array]]:
    """Blocks of ids, in one or more spellings, with their taxids."""
    separator, fields = first_fields(source)
    titles, numeric = [field.lower().replace("_", "") for field in fields], list(map(str.isdecimal, fields))
    if len(fields) < 2:
        raise InputError(f"{source.name}: must have lines of an id and a taxid")
    has_titles, long_layout = "taxid" in titles[1:], False
    if has_titles:
        column = titles.index("taxid", 1)
    elif len(fields) == _SELECTED_COLUMNS:
        column = _SELECTED_TAXID
    elif len(fields) > 2 and not numeric[1]:
        column, long_layout = 2, not (numeric[2] and fields[1].startswith(fields[0]))
    else:
        column, has_titles = 1, not any(map(str.isdigit, fields[1]))
    spellings = [0, 1] if column == 2 and not long_layout else [0]
    for rows in read_rows(source, separator, column + 1):
        wanted = rows.column(1).equal_to("NCBI_TaxID") if long_layout else np.ones(len(rows), bool)
        if column == _SELECTED_TAXID:
            wanted &= ~rows.column(column).equal_to("")
        wanted[0] &= not has_titles
        rows, has_titles = rows.take(wanted), False
        yield [rows.column(index) for index in spellings], rows.integers(column, "a taxid")


def _spellings(headers: Texts) -> Spans:
    """Three for each record, by falling priority: its id, the accession in that, and that without its version."""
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


def _from_headers(headers: Texts) -> Array:
    taxids = np.zeros(len(headers), np.int64)
    for start in range(0, len(headers), _BATCH):
        chosen = np.arange(start, min(start + _BATCH, len(headers)))
        matches = map(_IN_HEADER.search, headers.raw(chosen))
        taxids[chosen] = [min(int(match[1]), _LARGEST_TAXID) if match else 0 for match in matches]
    return taxids


def assign_nodes(taxonomy: Taxonomy, headers: Texts, maps: Sequence[str], earlier: Array, report: Report) -> Array:
    """The maps go first; then the taxids that the first records had before; then the headers."""
    taxids = _from_headers(headers)
    taxids[: len(earlier)] = np.where(earlier > 0, earlier, taxids[: len(earlier)])
    if maps:
        mapped = _from_maps(headers, maps)
        taxids = np.where(mapped > 0, mapped, taxids)
    nodes = taxonomy.nodes_of(taxids)
    for node, kind, cause in (
        (UNCLASSIFIED, "unmapped_records", "no taxid"),
        (DELETED, "deleted_taxids", "a taxid that was deleted"),
        (UNKNOWN, "unknown_taxids", "a taxid that the taxonomy lacks"),
    ):
        if len(records := np.flatnonzero(nodes == node)):
            first = headers.first_words(records[:1])[0]
            report.warn(
                kind,
                len(records),
                f"{counted(len(records), 'record')} with {cause} (first: {first}), kept as unclassified",
            )
    return nodes.clip(UNCLASSIFIED).astype(np.int32)
