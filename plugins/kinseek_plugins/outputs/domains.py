"""These outputs show where hits lie along their queries: GFF3, and the HTML page of `annotate`."""

import html
import re
import zlib
from pathlib import Path
from typing import BinaryIO, NamedTuple

from kinseek.plugin import HitTable, Output, Overview

_RESERVED_IN_IDS, _RESERVED_IN_VALUES = r"[^a-zA-Z0-9.:^*$@!+_?|-]", r"[\x00-\x1f\x7f%;=&,]"
_LANE_PIXELS = 22
_FULL_WIDTH_RESIDUES = 1200
"""Proteins up to this length are drawn to one scale."""


class _Domain(NamedTuple):
    target: str
    tacc: str
    tdesc: str
    qstart: int
    qend: int
    tstart: int
    tend: int
    tlen: int
    bits: float
    evalue: float
    qframe: int
    clan: str = ""
    definition: str = ""

    @property
    def span(self) -> tuple[int, int]:
        return min(self.qstart, self.qend), max(self.qstart, self.qend)

    @property
    def description(self) -> str:
        return self.definition or self.tdesc


def _domains_by_query(hits: HitTable, overview: Overview) -> list[list[_Domain]]:
    names = [name for name in _Domain._fields if name not in _Domain._field_defaults or name in overview.extra_columns]
    rows = zip(*(hits.column(name).tolist() for name in names), strict=True)
    domains, offsets = [_Domain(**dict(zip(names, row, strict=True))) for row in rows], hits.query_offsets.tolist()
    return [domains[offsets[query] : offsets[query + 1]] for query in range(len(offsets) - 1)]


def _escaped(text: str, reserved: str) -> str:
    return re.sub(reserved, lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), text)


class Gff3Output(Output):
    """GFF3, with a feature on the query for each hit."""

    name = "gff3"
    priority = -1

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        self._overview, self._count = overview, 0
        stream.write(b"##gff-version 3\n")

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        kind, lines = "nucleotide_match" if self._overview.is_nucleotide else "protein_match", []
        for query, domains in zip(hits.query_ids, _domains_by_query(hits, self._overview), strict=True):
            for domain in domains:
                self._count += 1
                strand = (
                    "." if not domain.qframe else "+" if (domain.qframe > 0) == (domain.tstart <= domain.tend) else "-"
                )
                cells = _escaped(query, _RESERVED_IN_IDS), "kinseek", kind, *domain.span, f"{domain.evalue:.2g}", strand
                lines.append("\t".join([*map(str, cells), ".", self._attributes(domain)]) + "\n")
        stream.write("".join(lines).encode())

    def _attributes(self, domain: _Domain) -> str:
        first, last = sorted((domain.tstart, domain.tend))
        values = {
            "ID": f"match{self._count}",
            "Name": domain.target,
            "Target": f"{domain.target} {first} {last}",
            "Note": domain.description,
            "accession": domain.tacc,
            "clan": domain.clan,
            "bits": f"{domain.bits:.1f}",
        }
        return ";".join(f"{tag}={_escaped(value, _RESERVED_IN_VALUES)}" for tag, value in values.items() if value)


class DomainPage(Output):
    """The page draws each query as a line with a box for each domain. Its script only filters the queries."""

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        head, self._tail = Path(__file__).with_name("domains.html").read_bytes().split(b"<!-- queries -->\n")
        self._overview = overview
        stream.write(head)

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        queries = hits.queries
        for index, domains in enumerate(_domains_by_query(hits, self._overview)):
            length = int(queries.offsets[index + 1] - queries.offsets[index])
            stream.write(_section(queries.headers[index], length, "nt" in queries.fields, domains).encode())

    def end(self, stream: BinaryIO) -> None:
        stream.write(self._tail)


def _section(header: str, length: int, is_dna: bool, domains: list[_Domain]) -> str:
    name, description = (*header.split(None, 1), "")[:2]
    size = f"{length:,} {'bases' if is_dna else 'residues'}"
    title = f"<h2>{html.escape(name)} <small>{size}. {html.escape(description)}</small></h2>"
    if not domains:
        return f'<section class="bare">{title}</section>\n'
    lanes = _lanes(domains)
    boxes = "".join(_box(domain, lane, length) for domain, lane in zip(domains, lanes, strict=True))
    style = f"width:{100 * min(1, length / _FULL_WIDTH_RESIDUES):.1f}%;height:{_LANE_PIXELS * (max(lanes) + 1)}px"
    rows = "".join("<tr>" + "".join(f"<td>{html.escape(cell)}" for cell in _cells(domain)) for domain in domains)
    head = "<tr><th>Domain<th>Accession<th>Place<th>Of the profile<th>Bits<th>E-value<th>Description"
    summary = f"<summary>{len(domains)} domain{'s' * (len(domains) > 1)}</summary>"
    picture = f'<div class="chain" style="{style}">{boxes}</div>'
    return f"<section>{title}{picture}<details>{summary}<table>{head}{rows}</table></details></section>\n"


def _lanes(domains: list[_Domain]) -> list[int]:
    """Return, for each domain, the first line of the picture on which it covers no earlier one."""
    ends, lanes = list[int](), []
    for start, end in (domain.span for domain in domains):
        lane = next((lane for lane, taken in enumerate(ends) if taken < start), len(ends))
        ends[lane : lane + 1] = [end]
        lanes.append(lane)
    return lanes


def _box(domain: _Domain, lane: int, length: int) -> str:
    (start, end), hue = domain.span, zlib.crc32(domain.target.encode()) % 360
    place = f"left:{100 * (start - 1) / length:.3f}%;width:{100 * (end + 1 - start) / length:.3f}%"
    tip = html.escape(" | ".join(filter(None, _cells(domain))))
    return f'<b style="{place};top:{_LANE_PIXELS * lane}px;--hue:{hue}" title="{tip}">{html.escape(domain.target)}</b>'


def _cells(domain: _Domain) -> list[str]:
    places = f"{domain.qstart}-{domain.qend}", f"{domain.tstart}-{domain.tend} of {domain.tlen}"
    accession = f"{domain.tacc} {domain.clan}".strip()
    return [domain.target, accession, *places, f"{domain.bits:.1f}", f"{domain.evalue:.2g}", domain.description]
