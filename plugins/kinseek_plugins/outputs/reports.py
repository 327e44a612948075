"""These outputs are for people to read: pairwise text, and a self-contained HTML page."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from kinseek.plugin import HitTable, Output, Overview


def _by_query(hits: HitTable, names: Sequence[str]) -> Iterator[tuple[str, int, list[Any]]]:
    """Yield each query's header, its length, and the rows of its hits in these columns."""
    rows, queries = list(zip(*(hits.column(name).tolist() for name in names), strict=True)), hits.queries
    offsets = hits.query_offsets.tolist()
    for query, length in enumerate(np.diff(queries.offsets).tolist()):
        yield queries.headers[query], length, rows[offsets[query] : offsets[query + 1]]


class PairwiseOutput(Output):
    """Alignments as text, as BLAST shows them."""

    name = "pairwise"

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        names = ("theader", "tlen", "bits", "raw", "evalue", "nident", "alnlen", "gapopen", "pairwise")
        for header, length, rows in _by_query(hits, names):
            blocks = [f"Query= {header}\nLength={length}"] + [
                f"> {target}\nLength={tlen}\n\n Score = {bits:.1f} bits ({raw}), Expect = {evalue:.2g}\n"
                f" Identities = {same}/{columns} ({same / columns:.0%}), Gap openings = {gaps}\n\n{alignment}"
                for target, tlen, bits, raw, evalue, same, columns, gaps, alignment in rows
            ]
            stream.write("\n\n".join([*blocks, *["No hits."] * (not rows), ""]).encode())


class HtmlOutput(Output):
    """A report in one file, which needs no network: a picture, a table and alignments for each query."""

    name = "html"
    _COLUMNS = (
        "theader",
        "evalue",
        "bits",
        "fident",
        "qstart",
        "qend",
        "tstart",
        "tend",
        "tlen",
        "qaln",
        "midline",
        "taln",
    )

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        head, self._tail = Path(__file__).with_name("report.html").read_bytes().split(b"<!-- queries -->\n")
        has_coordinates = "ca" in overview.query_fields and "ca" in overview.target_fields
        self._columns = self._COLUMNS + ("qtmscore", "ttmscore", "rmsd", "lddt") * has_coordinates
        stream.write(head + _data_block("about", {"alphabet": overview.alphabet, "columns": self._columns}))

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        # A block each, which the page parses only when its query is shown.
        for header, length, rows in _by_query(hits, self._columns):
            stream.write(
                _data_block("query", {"header": header, "length": length, "count": len(rows)})
                + _data_block("hits", rows)
            )

    def end(self, stream: BinaryIO) -> None:
        stream.write(self._tail)


def _data_block(kind: str, value: object) -> bytes:
    """Return the value as JSON in a script element. It has no literal <, so no text can end the element."""
    text = json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script type="application/json" class="{kind}">{text}</script>\n'.encode()
