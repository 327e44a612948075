"""These functions write the tables of --tblout and --domtblout, and the alignment of -A."""

import re
from collections.abc import Iterator, Sequence

from kinseek.compat.hmmer.hits import Entry, QueryReport

_PAIR_TITLES = "E-value score bias E-value score bias exp reg clu ov env dom rep inc"
_PAIR_WIDTHS = (9, 6, 5, 9, 6, 5, 5, 3, 3, 3, 3, 3, 3, 3)
_PAIR_GROUPS = "--- full sequence ---- --- best 1 domain ---- --- domain number estimation ----"
_DOMAIN_TITLES = "E-value score bias # of c-Evalue i-Evalue score bias from to from to from to acc"
_DOMAIN_WIDTHS = (9, 6, 5, 3, 3, 9, 9, 6, 5, 5, 5, 5, 5, 5, 5, 4)
_DOMAIN_GROUPS = " --- full sequence --- -------------- this domain -------------   hmm coord   ali coord   env coord"
_DESCRIPTION = "description of target"


def scores(evalue: float, bits: float, bias: float) -> tuple[str, str, str]:
    return f"{evalue:.2g}", f"{bits:.1f}", f"{bias:.1f}"


def _columns(cells: Sequence[object], widths: Sequence[int]) -> str:
    """Join the cells. Those of a negative width stand on the left."""
    return " ".join(
        f"{cell!s:{'<' if width < 0 else '>'}{abs(width)}}" for cell, width in zip(cells, widths, strict=True)
    )


class _Layout:
    """Both tables start with the names of the target and the query, in columns that fit one query's hits."""

    def __init__(self, report: QueryReport, with_lengths: bool) -> None:
        self._query, self._count, self._widths = report.query, 2 + with_lengths, list[int]()
        for entries in (list(map(report.target_of, report.hits)), [report.query]):
            name = max([20, *(len(each.name) for each in entries)])
            accession = max([10, *(len(each.accession) for each in entries)])
            self._widths += (-name, -accession, 5)[: self._count]

    def names(self, target: Entry) -> str:
        cells = ((each.name, each.accession or "-", each.length)[: self._count] for each in (target, self._query))
        return _columns([cell for own in cells for cell in own], self._widths)

    def head(self, groups: str, titles: str, widths: Sequence[int]) -> Iterator[str]:
        names = ("# target name", "accession", "tlen")[: self._count] + ("query name", "accession", "qlen")[
            : self._count
        ]
        start = _columns(names, self._widths)
        yield f"{'#':<{len(start)}} {groups}"
        yield f"{start} {_columns(titles.split(), widths)} {_DESCRIPTION}"
        all_widths = [*self._widths, *widths, len(_DESCRIPTION)]
        dashes = ["-" * abs(width) for width in all_widths]
        if "exp" in titles:
            dashes[len(self._widths) + titles.split().index("exp")] = "---"
        yield "#" + _columns(dashes, all_widths)[1:]


def pair_lines(report: QueryReport, with_head: bool) -> Iterator[str]:
    layout = _Layout(report, with_lengths=False)
    yield from layout.head(_PAIR_GROUPS, _PAIR_TITLES, _PAIR_WIDTHS) if with_head else ()
    for hit in report.hits:
        best, target = hit.best, report.target_of(hit)
        counts = hit.domain_count, len(hit.reported), sum(each.is_included for each in hit.reported)
        of_sequence, of_best = (
            scores(best.seqevalue, best.seqbits, best.seqbias),
            scores(best.evalue, best.bits, best.bias),
        )
        numbers = _columns((*of_sequence, *of_best, *best.regions.split(), *counts), _PAIR_WIDTHS)
        yield f"{layout.names(target)} {numbers} {target.description or '-'}"


def domain_lines(report: QueryReport, with_head: bool) -> Iterator[str]:
    layout = _Layout(report, with_lengths=True)
    yield from layout.head(_DOMAIN_GROUPS, _DOMAIN_TITLES, _DOMAIN_WIDTHS) if with_head else ()
    for hit in report.hits:
        target = report.target_of(hit)
        for number, (domain, conditional, _) in enumerate(hit.reported, 1):
            cells = (
                *scores(domain.seqevalue, domain.seqbits, domain.seqbias),
                *(number, len(hit.reported), f"{conditional:.2g}"),
                *scores(domain.evalue, domain.bits, domain.bias),
                *(domain.tstart, domain.tend, domain.qstart, domain.qend, domain.envstart, domain.envend),
                domain.accuracy,
            )
            yield f"{layout.names(target)} {_columns(cells, _DOMAIN_WIDTHS)} {target.description or '-'}"


def stockholm_lines(report: QueryReport) -> Iterator[str]:
    """Yield an alignment of the included domains, with a column for each of the profile's positions, or nothing."""
    included = [(hit.protein, each.domain) for hit in report.hits for each in hit.reported if each.is_included]
    if not included:
        return
    length, rows = report.query.length, []
    for _, domain in included:
        model, _, letters, probabilities = domain.display.split("\n")[-4:]
        spans = [found.span() for found in re.finditer(r"[^.]\.*", model)]  # A position, and the insertion after it.
        for text, missing in ((letters, "-"), (probabilities, ".")):
            own = [text[start:stop] for start, stop in spans]
            rows.append([missing] * (domain.tstart - 1) + own + [missing] * (length - domain.tend))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    names = [f"{protein.name}/{domain.qstart}-{domain.qend}" for protein, domain in included]
    margin = max(map(len, names)) + len("#=GR  PP")
    yield from ("# STOCKHOLM 1.0", f"#=GF ID {report.query.name}")
    yield from (f"#=GF {tag} {text}" for tag, text in zip(("AC", "DE"), report.query[1:3], strict=True) if text)
    yield ""
    for name, (protein, _) in zip(names, included, strict=True):
        yield f"#=GS {name} DE [subseq from] {protein.description or protein.name}"
    yield ""
    labels = [label for name in names for label in (name, f"#=GR {name} PP")]
    for label, row in zip([*labels, "#=GC RF"], [*rows, ["x"] * length], strict=True):
        yield f"{label:<{margin}} {''.join(map(_padded, row, widths))}"
    yield "//"


def _padded(cell: str, width: int) -> str:
    """Fill up a position's insertion, in its middle."""
    middle = 1 + (len(cell) - 1) // 2
    return cell[:middle] + "." * (width - len(cell)) + cell[middle:]
