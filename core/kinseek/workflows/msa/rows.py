"""These functions choose among the hits of one query, and write them as rows of A3M."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kinseek.engine.hits import cigars
from kinseek.engine.hits.table import Table
from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, Alignments, Texts, format_rows, offsets_of
from kinseek.profiles import diversity, stacking
from kinseek.profiles.diversity import RowFilter
from kinseek.store.encoded_records import REPRESENTATIVES
from kinseek.store.taxonomy.tree import Taxonomy

BY_SCORE = RowFilter(qsc=0.8, filter_min_enable=100)
BY_DIVERSITY = RowFilter(max_seq_id=0.95, qid="0,0.2,0.4,0.6,0.8,1", qsc=0, diff=3000, filter_min_enable=1000)
"""These are ColabFold's two filters."""
PAIRING_EVALUE = 0.001
MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
_DASH, _LOWER_CASE = ord("-"), 0x20


class Rows(NamedTuple):
    """These are rows of A3M, without line ends."""

    headers: list[bytes]
    """Each has an id and then, after tabs, the numbers that ColabFold's server gives."""
    letters: list[bytes]

    def as_a3m(self, before: int = 0, after: int = 0) -> bytes:
        """Return the lines, with this many gaps before and after each row."""
        form = b">%b\n" + b"-" * before + b"%b" + b"-" * after + b"\n"
        return b"".join(form % row for row in zip(self.headers, self.letters, strict=True))


def stacked(hits: Table, query: int) -> Array:
    """Return the query and its hits as codes, laid out as in `estimation`."""
    queries, target = hits.query.segments, hits.target
    alone = np.array(queries.take(np.array([query])).codes)[:, None] & CODE_BITS
    found = stacking.stack(queries, hits.query.indices, target.segments, target.indices, hits.alignments)
    return next(found, (query, alone))[1]


def filters_for(given: Mapping[str, Any]) -> tuple[RowFilter, RowFilter]:
    """Return ColabFold's filters, with the user's options. Those hold at any depth, unless the user says otherwise."""
    of_score = {name: given[name] for name in ("qsc", "cov") if name in given}
    of_diversity = {name: given[name] for name in ("max_seq_id", "qid", "diff") if name in given}
    least_rows = given.get("filter_min_enable")
    return (
        BY_SCORE.with_options(of_score | {"filter_min_enable": least_rows or 0 if of_score else least_rows}),
        BY_DIVERSITY.with_options(
            of_diversity
            | {"qsc": given.get("qsc"), "filter_min_enable": least_rows or 0 if of_diversity else least_rows}
        ),
    )


def diverse_hits(hits: Table, rows: Array, filters: tuple[RowFilter, RowFilter]) -> Array:
    """Return the hits that are left when each cluster has been thinned, and the filters have been applied."""
    track, arrays, kept = hits.tracks[0], hits.target.encoded.arrays, np.arange(len(rows))
    if REPRESENTATIVES in arrays:
        clusters = np.append(-1, arrays[REPRESENTATIVES][hits.target.indices])
        limit = max(BY_DIVERSITY.max_seq_id, filters[1].max_seq_id)
        kept = diversity.unlike_within_groups(rows, clusters, limit, track)
    for row_filter in filters:
        kept = kept[row_filter.kept(rows[kept], track)]
    return kept[1:] - 1


def best_of_each_species(hits: Table) -> tuple[Array, Array]:
    """Return the rising taxids that the significant hits have, and the best hit of each."""
    taxonomy = Taxonomy.of("the database", hits.target.encoded)
    taxids = taxonomy.taxids[taxonomy.record_nodes[hits.target.indices]]
    eligible = np.flatnonzero((taxids > 0) & (hits.column("evalue") <= PAIRING_EVALUE))
    distinct, firsts = np.unique(taxids[eligible], return_index=True)
    return distinct, eligible[firsts]


def as_rows(hits: Table) -> Rows:
    if not len(hits):
        return Rows([], [])
    ends = [hits.column(side + name) - (name != "len") for side in "qt" for name in ("start", "end", "len")]
    numbers = [np.rint(hits.column("bits")).astype(np.int64), hits.column("fident"), hits.column("evalue"), *ends]
    headers = format_rows([hits.column("target"), *numbers], ["%s", "%s", "%.3f", "%.3E", *["%s"] * len(ends)])
    return Rows(headers.split(b"\n")[:-1], a3m_letters(hits).raw())


def a3m_letters(hits: Table) -> Texts:
    """Return each hit with a capital or a dash for each position of its query, and its insertions in lower case."""
    found, widths = hits.alignments, hits.query.lengths
    offsets = offsets_of(widths + cigars.spans(found, -1) - cigars.spans(found, DELETION))
    letters = np.frombuffer(
        hits.tracks[0].decode(np.arange(256, dtype=np.uint8)).tobytes().replace(b"*", b"X"), np.uint8
    )
    text, firsts = np.full(offsets[-1], _DASH, np.uint8), offsets[:-1] + found.boxes[:, 0]
    _write_letters(
        found.runs, found.run_offsets, hits.target.segments.codes[0], hits.target.code_starts, letters, firsts, text
    )
    return Texts(text, offsets)


@kernel
def _write_letters(
    runs: Array, offsets: Array, codes: Array, starts: Array, letters: Array, firsts: Array, text: Array
) -> None:
    for hit in range(len(starts)):
        source, at = starts[hit], firsts[hit]
        for run in range(offsets[hit], offsets[hit + 1]):
            operation, length = runs[run] & 3, runs[run] >> 2
            if operation != INSERTION:
                for step in range(length):
                    text[at + step] = letters[codes[source + step]] | _LOWER_CASE * (operation == DELETION)
                source += length
            at += length
