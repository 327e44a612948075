"""This is the HTML page of `annotate`."""

import html
import zlib
from pathlib import Path
from typing import BinaryIO

from kinseek.plugin import HitTable, Output, Overview
from kinseek_plugins.outputs.domains import Domain, domains_by_query

_LANE_PIXELS = 22
_FULL_WIDTH_RESIDUES = 1200
"""Proteins up to this length are drawn to one scale."""


class DomainPage(Output):
    """The page draws each query as a line with a box for each domain. Its script only filters the queries."""

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        head, self._tail = Path(__file__).with_name("domains.html").read_bytes().split(b"<!-- queries -->\n")
        self._overview = overview
        stream.write(head)

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        queries = hits.queries
        for index, domains in enumerate(domains_by_query(hits, self._overview)):
            length = int(queries.offsets[index + 1] - queries.offsets[index])
            stream.write(_section(queries.headers[index], length, "nt" in queries.fields, domains).encode())

    def end(self, stream: BinaryIO) -> None:
        stream.write(self._tail)


def _section(header: str, length: int, is_dna: bool, domains: list[Domain]) -> str:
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


def _lanes(domains: list[Domain]) -> list[int]:
    """Return, for each domain, the first line of the picture on which it covers no earlier one."""
    ends, lanes = list[int](), []
    for start, end in (domain.span for domain in domains):
        lane = next((lane for lane, taken in enumerate(ends) if taken < start), len(ends))
        ends[lane : lane + 1] = [end]
        lanes.append(lane)
    return lanes


def _box(domain: Domain, lane: int, length: int) -> str:
    (start, end), hue = domain.span, zlib.crc32(domain.target.encode()) % 360
    place = f"left:{100 * (start - 1) / length:.3f}%;width:{100 * (end + 1 - start) / length:.3f}%"
    tip = html.escape(" | ".join(filter(None, _cells(domain))))
    return f'<b style="{place};top:{_LANE_PIXELS * lane}px;--hue:{hue}" title="{tip}">{html.escape(domain.target)}</b>'


def _cells(domain: Domain) -> list[str]:
    places = f"{domain.qstart}-{domain.qend}", f"{domain.tstart}-{domain.tend} of {domain.tlen}"
    accession = f"{domain.tacc} {domain.clan}".strip()
    return [domain.target, accession, *places, f"{domain.bits:.1f}", f"{domain.evalue:.2g}", domain.description]
