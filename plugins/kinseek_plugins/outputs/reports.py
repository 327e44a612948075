"""These outputs are for people to read: pairwise text, and a self-contained HTML page."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import HitTable, Output, Overview, Records

_SIDES: tuple[Literal["query", "target"], ...] = ("query", "target")
_OF_STRUCTURES = ("qtmscore", "ttmscore", "rmsd", "lddt", "u", "t")
_OF_MULTIMERS = (
    "qcomplex",
    "tcomplex",
    "complexassignid",
    "complexqtmscore",
    "complexttmscore",
    "interfacelddt",
    "complexu",
    "complext",
)


def _by_query(hits: HitTable, names: Sequence[str], *more: Array) -> Iterator[tuple[str, int, list[Any]]]:
    """Yield each query's header, its length, and the rows of its hits in these columns and in `more`."""
    columns = [*map(hits.column, names), *more]
    rows, queries = list(zip(*(column.tolist() for column in columns), strict=True)), hits.queries
    offsets = hits.query_offsets.tolist()
    for query, length in enumerate(np.diff(queries.offsets).tolist()):
        yield queries.headers[query], length, rows[offsets[query] : offsets[query + 1]]


class PairwiseOutput(Output):
    """Alignments as text, as BLAST shows them."""

    name = "pairwise"
    is_stateless = True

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
        self._domain_page = None
        if overview.domains:
            from kinseek_plugins.outputs.domain_page import DomainPage

            self._domain_page = DomainPage()
            return self._domain_page.begin(stream, overview)
        head, self._tail = Path(__file__).with_name("report.html").read_bytes().split(b"<!-- queries -->\n")
        self._has_coordinates = "ca" in overview.query_fields and "ca" in overview.target_fields
        self._columns = self._COLUMNS + _OF_STRUCTURES * self._has_coordinates + _OF_MULTIMERS * overview.multimer
        self._chain_numbers: dict[bytes, int] = {}
        # In a plugin's track, the marks of frameshifts may be letters.
        about = {"alphabet": overview.alphabet, "columns": self._columns, "shifts": overview.track == "aa"}
        stream.write(head + _data_block("about", about))
        if self._has_coordinates:
            stream.write(b"<script>\n%b</script>\n" % Path(__file__).with_name("superposition.js").read_bytes())

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        if self._domain_page:
            return self._domain_page.write(hits, stream)
        # A block each, which the page parses only when it is shown.
        chains = [self._write_chains(*hits.records(side), stream) for side in _SIDES if self._has_coordinates]
        for header, length, rows in _by_query(hits, self._columns, *chains):
            stream.write(
                _data_block("query", {"header": header, "length": length, "count": len(rows)})
                + _data_block("hits", rows)
            )

    def _write_chains(self, records: Records, places: Array, stream: BinaryIO) -> Array:
        """Write the chains that the page does not have yet, and return the number of the block for each place."""
        import hashlib

        numbers = []
        for index, name in enumerate(records.headers.first_words()):
            block = _data_block("chain", {"name": name, **_describe_chain(records.slice(index, index + 1))})
            if (digest := hashlib.blake2b(block, digest_size=16).digest()) not in self._chain_numbers:
                self._chain_numbers[digest] = len(self._chain_numbers)
                stream.write(block)
            numbers.append(self._chain_numbers[digest])
        return np.array(numbers, np.int64)[places]

    def end(self, stream: BinaryIO) -> None:
        if self._domain_page:
            return self._domain_page.end(stream)
        stream.write(self._tail)


def _describe_chain(record: Records) -> dict[str, Any]:
    """Return a chain's atoms and pLDDT as they are stored, and the residue numbers that do not follow the last."""
    import base64

    numbering = record.fields["numbering"]
    jumps = np.flatnonzero(np.diff(numbering, prepend=numbering[0]) != 256)
    plddt = record.fields["plddt"]
    return {
        **({"plddt": base64.b64encode(plddt.tobytes()).decode()} if plddt.any() else {}),
        "residues": record.letters("aa")[0],
        "atoms": base64.b64encode(record.fields["ca"].astype("<u2").tobytes()).decode(),
        "frame": record.numbers["frame"][0].tolist(),
        "numbers": dict(zip(jumps.tolist(), numbering[jumps].tolist(), strict=True)),
    }


def _data_block(kind: str, value: object) -> bytes:
    """Return the value as JSON in a script element. It has no literal <, so no text can end the element."""
    text = json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script type="application/json" class="{kind}">{text}</script>\n'.encode()
