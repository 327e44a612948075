"""A `Domain` tells where a hit lies along its query. GFF3 has a feature for each."""

import re
from typing import BinaryIO, NamedTuple

from kinseek.plugin import HitTable, Output, Overview

_RESERVED_IN_IDS, _RESERVED_IN_VALUES = r"[^a-zA-Z0-9.:^*$@!+_?|-]", r"[\x00-\x1f\x7f%;=&,]"


class Domain(NamedTuple):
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


def domains_by_query(hits: HitTable, overview: Overview) -> list[list[Domain]]:
    names = [name for name in Domain._fields if name not in Domain._field_defaults or name in overview.extra_columns]
    rows = zip(*(hits.column(name).tolist() for name in names), strict=True)
    domains, offsets = [Domain(**dict(zip(names, row, strict=True))) for row in rows], hits.query_offsets.tolist()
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
        for query, domains in zip(hits.query_ids, domains_by_query(hits, self._overview), strict=True):
            for domain in domains:
                self._count += 1
                strand = (
                    "." if not domain.qframe else "+" if (domain.qframe > 0) == (domain.tstart <= domain.tend) else "-"
                )
                cells = _escaped(query, _RESERVED_IN_IDS), "kinseek", kind, *domain.span, f"{domain.evalue:.2g}", strand
                lines.append("\t".join([*map(str, cells), ".", self._attributes(domain)]) + "\n")
        stream.write("".join(lines).encode())

    def _attributes(self, domain: Domain) -> str:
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
