"""These are DIAMOND's output formats: its table, BLAST's XML, and a taxon for each query."""

import io
import re
import shlex
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np

from kinseek.base.accessions import accession
from kinseek.base.errors import OptionError
from kinseek.base.version import __version__
from kinseek.config.choosing import choose_output
from kinseek.engine.hits.table import Table
from kinseek.plugin import GapCosts, HitTable, Output, Overview
from kinseek.scoring.diamond_scale import Gumbel
from kinseek.store.taxonomy.tree import Taxonomy, require_taxonomy

_USUAL_FIELDS = {
    "qseqid": "Query ID",
    "sseqid": "Subject ID",
    "pident": "Percentage of identical matches",
    "length": "Alignment length",
    "mismatch": "Number of mismatches",
    "gapopen": "Number of gap openings",
    "qstart": "Start of alignment in query",
    "qend": "End of alignment in query",
    "sstart": "Start of alignment in subject",
    "send": "End of alignment in subject",
    "evalue": "Expected value",
    "bitscore": "Bit score",
}
_TEXT_FIELDS = """
    sseqid sallseqid qseq sseq btop staxids sscinames stitle salltitles full_sseq qseq_gapped sseq_gapped qstrand cigar
    qseq_translated
"""
_TITLE_END = "\x01"


def header_lines(kind: str | None, fields: Sequence[str], release: str, words: Sequence[str]) -> list[str]:
    fields = fields or list(_USUAL_FIELDS)
    if kind in (None, "0", "simple"):
        return ["\t".join(fields)] if kind == "simple" else []
    if kind not in ("", "verbose"):
        raise OptionError(f"--header is {kind!r}, but must be 0, simple or verbose")
    return [
        f"# DIAMOND v{release}. Imitated by kinseek {__version__}",
        f"# Invocation: {' '.join(shlex.join(['diamond', *words]).splitlines())}",
        f"# Fields: {', '.join(_USUAL_FIELDS.get(field, field) for field in fields)}",
    ]


class TableOutput(Output):
    """This adds a header and the queries without hits to the output `diamond`."""

    name = "diamond-table"
    is_stateless = True

    def __init__(self, fields: Sequence[str], has_unaligned: bool, header: Sequence[str]) -> None:
        super().__init__()
        self._fields, self._has_unaligned, self._header = fields or list(_USUAL_FIELDS), has_unaligned, header
        self._missing = {field: "*" if field in _TEXT_FIELDS.split() else "-1" for field in self._fields}
        self._rows = choose_output("diamond", {"format_output": ",".join(self._fields)})
        self.needed_columns()  # This refuses an unknown field before any work.

    def needed_columns(self) -> Sequence[str]:
        return self._rows.needed_columns()

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        self._rows.begin(stream, overview)
        stream.write("".join(f"{line}\n" for line in self._header).encode(errors="replace"))

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        if not self._has_unaligned:
            return self._rows.write(hits, stream)
        self._rows.write(hits, text := io.BytesIO())
        lines, offsets, queries = text.getvalue().split(b"\n"), hits.query_offsets.tolist(), hits.queries
        for query, name in enumerate(hits.query_ids):
            if not (own := lines[offsets[query] : offsets[query + 1]]):
                letters = queries.letters()[query]
                known = {"qseqid": name.partition(_TITLE_END)[0], "qlen": str(len(letters)), "full_qseq": letters}
                known |= {"qtitle": queries.headers[query].replace("\t", " "), "qframe": "0"}
                cells = (known.get(field, self._missing[field]) for field in self._fields)
                own = ["\t".join(cells).encode()]
            stream.write(b"\n".join([*own, b""]))
        return None


def _evalue_text(evalue: float) -> str:
    return f"{evalue:.2e}" if evalue else "0.0"


class TaxonOutput(Output):
    """Each query gets the lowest common ancestor of its targets, and its best E-value."""

    name = "diamond-taxa"
    is_stateless = True

    def __init__(self, has_unaligned: bool) -> None:
        super().__init__()
        self._has_unaligned = has_unaligned

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        require_taxonomy("the database", overview.has_taxonomy)

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        targets, counts = cast(Table, hits).target, np.diff(hits.query_offsets)
        taxonomy = Taxonomy.of("the database", targets.encoded)
        nodes, queries = taxonomy.record_nodes[targets.records], np.repeat(np.arange(len(counts)), counts)
        taxids, evalues = (
            taxonomy.taxids[taxonomy.common_ancestors(nodes, queries, len(counts))],
            np.full(len(counts), np.inf),
        )
        np.minimum.at(evalues, queries[nodes > 0], hits.column("evalue")[nodes > 0])
        rows = zip(hits.query_ids, taxids.tolist(), evalues.tolist(), counts.tolist(), strict=True)
        lines = (
            f"{name}\t{taxid}\t{_evalue_text(evalue) if taxid else 0}\n"
            for name, taxid, evalue, count in rows
            if count or self._has_unaligned
        )
        stream.write("".join(lines).encode())


class XmlFacts(NamedTuple):
    program: str
    release: str
    database: str
    matrix: str
    gaps: GapCosts
    evalue: float
    gumbel: Gumbel


_HSP_COLUMNS = """
    tindex theader tlen diamond_bits diamond_raw evalue qstart qend tstart tend qframe nident mismatch alnlen qaln taln
    midline
"""
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;"})


def _elements(prefix: str, values: dict[str, object]) -> Iterator[str]:
    for name, value in values.items():
        text = re.sub(r"[\0-\x08\x0b-\x1f\ufffe\uffff]", " ", str(value)).translate(_ESCAPES)  # XML cannot hold these.
        yield f"  <{prefix}_{name}>{text}</{prefix}_{name}>"


class XmlOutput(Output):
    """BLAST's XML, with the elements that DIAMOND writes."""

    name = "diamond-xml"

    def __init__(self, facts: XmlFacts, has_unaligned: bool) -> None:
        super().__init__()
        self._facts, self._has_unaligned = facts, has_unaligned

    def needed_columns(self) -> Sequence[str]:
        return _HSP_COLUMNS.split()

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        self._query_count = 0

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        names, offsets, queries = self.needed_columns(), hits.query_offsets.tolist(), hits.queries
        rows = [
            dict(zip(names, row, strict=True))
            for row in zip(*(hits.column(name).tolist() for name in names), strict=True)
        ]
        database, lines = cast(Table, hits).target.encoded, list[str]()
        for query, length in enumerate(np.diff(queries.offsets).tolist()):
            self._query_count += 1
            title = queries.headers[query].partition(_TITLE_END)[0]
            facts = {"query-ID": f"Query_{self._query_count}", "query-def": title, "query-len": length}
            lines += self._head(facts) if self._query_count == 1 else ()
            if (own := rows[offsets[query] : offsets[query + 1]]) or self._has_unaligned:
                lines += ["<Iteration>", *_elements("Iteration", {"iter-num": self._query_count, **facts})]
                lines += ["<Iteration_hits>", *self._hits(own), "</Iteration_hits>"]
                lines += [*self._statistics(len(database), int(database.offsets[-1])), "</Iteration>"]
        stream.write("".join(f"{line}\n" for line in lines).encode(errors="replace"))

    def end(self, stream: BinaryIO) -> None:
        stream.write(b"</BlastOutput_iterations>\n</BlastOutput>\n")

    def _head(self, first_query: dict[str, object]) -> Iterator[str]:
        facts, gaps = self._facts, self._facts.gaps
        yield '<?xml version="1.0"?>'
        yield '<!DOCTYPE BlastOutput PUBLIC "-//NCBI//NCBI BlastOutput/EN" "http://www.ncbi.nlm.nih.gov/dtd/NCBI_BlastOutput.dtd">'
        yield "<BlastOutput>"
        about = {"program": facts.program, "version": f"diamond {facts.release}", "reference": f"kinseek {__version__}"}
        yield from _elements("BlastOutput", {**about, "db": facts.database, **first_query})
        yield "<BlastOutput_param><Parameters>"
        costs = {"gap-open": gaps.open - gaps.extend, "gap-extend": gaps.extend}
        yield from _elements("Parameters", {"matrix": facts.matrix, "expect": facts.evalue, **costs, "filter": "F"})
        yield "</Parameters></BlastOutput_param>"
        yield "<BlastOutput_iterations>"

    def _hits(self, rows: list[dict[str, Any]]) -> Iterator[str]:
        for number, (_, group) in enumerate(groupby(rows, lambda row: row["tindex"]), 1):
            own = list(group)
            name, definition = (*re.split(r"[\s\x01]", own[0]["theader"], maxsplit=1), "")[:2]
            titles = definition.replace(_TITLE_END, " >")
            yield "<Hit>"
            yield from _elements(
                "Hit", {"num": number, "id": name, "def": titles, "accession": accession(name), "len": own[0]["tlen"]}
            )
            yield "<Hit_hsps>"
            for place, row in enumerate(own, 1):
                yield from ("<Hsp>", *_elements("Hsp", {"num": place, **_hsp(row)}), "</Hsp>")
            yield from ("</Hit_hsps>", "</Hit>")

    def _statistics(self, records: int, residues: int) -> Iterator[str]:
        sizes, gumbel = {"db-num": records, "db-len": residues, "hsp-len": 0, "eff-space": 0}, self._facts.gumbel
        yield "<Iteration_stat><Statistics>"
        yield from _elements(
            "Statistics", {**sizes, "kappa": f"{gumbel.k:f}", "lambda": f"{gumbel.lambda_:f}", "entropy": 0}
        )
        yield "</Statistics></Iteration_stat>"


def _hsp(row: dict[str, Any]) -> dict[str, object]:
    bits, (first, last) = row["diamond_bits"], sorted((row["qstart"], row["qend"]))
    return {
        "bit-score": int(bits) if bits >= 100 else f"{bits:.1f}",
        "score": row["diamond_raw"],
        "evalue": _evalue_text(row["evalue"]),
        "query-from": first,
        "query-to": last,
        "hit-from": row["tstart"],
        "hit-to": row["tend"],
        "query-frame": row["qframe"],
        "hit-frame": 0,
        "identity": row["nident"],
        "positive": len(row["midline"]) - row["midline"].count(" "),
        "gaps": row["alnlen"] - row["nident"] - row["mismatch"],
        "align-len": row["alnlen"],
        "qseq": row["qaln"],
        "hseq": row["taln"],
        "midline": row["midline"],
    }
