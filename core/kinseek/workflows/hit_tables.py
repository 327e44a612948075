"""These functions read and filter saved tables of hits: kinseek's, or those of MMseqs2, BLAST, DIAMOND or VSEARCH."""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import BinaryIO, Unpack

import numpy as np

from kinseek.api.keywords import FilterOptions
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.byte_sources import ByteSource, open_source
from kinseek.base.errors import OptionError
from kinseek.base.output_files import PathName, check_outputs, open_output
from kinseek.base.report import count_phrase, log
from kinseek.config.option_sets import filter_options
from kinseek.config.resolving import resolve_settings
from kinseek.config.settings import SearchSettings
from kinseek.engine.selection import coverage_by_mode
from kinseek.io.rows import Layout, Rows, layout_of, read_rows
from kinseek.jit import Array

THRESHOLDS = ("evalue", "coverage", "min_seq_id", "min_aln_len")
_DEFAULT_COLUMNS = "query,target,fident,alnlen,mismatch,gapopen,qstart,qend,tstart,tend,evalue,bits"
_TITLES = {
    # The names of BLAST, DIAMOND and VSEARCH, as `Layout.titles` has them.
    "query": "qseqid qacc qaccver queryid queryacc queryaccver",
    "target": "sseqid sacc saccver subject subjectid subjectacc subjectaccver targetid",
    "fident": "identity id",
    "pident": "percentidentity percentageofidenticalmatches",
    "nident": "identical",
    "alnlen": "length alignmentlength",
    "qstart": "startofalignmentinquery",
    "qend": "endofalignmentinquery",
    "tstart": "sstart startofalignmentinsubject",
    "tend": "send endofalignmentinsubject",
    "qlen": "querylength",
    "tlen": "slen subjectlength",
    "qcov": "",
    "tcov": "scov",
    "qcovhsp": "qcovs querycoverageperhsp querycoveragepersubject",
    "scovhsp": "",
    "evalue": "expectedvalue",
    "bits": "bitscore mmseqsbits diamondbits",
}
_COLUMN_OF_TITLE = {title: name for name, others in _TITLES.items() for title in (name, *others.split())}


class HitTableFile:
    """This is an open table. Its columns are known by its header, or else are taken for the usual twelve."""

    def __init__(self, source: ByteSource, columns: str | None = None) -> None:
        self._source = source
        self.layout = layout_of(source, lambda titles: {"query", "target"} <= set(map(_COLUMN_OF_TITLE.get, titles)))
        titles = [re.sub(r"[^a-z0-9]", "", name.lower()) for name in (columns or "").replace(",", " ").split()]
        self.columns = _hit_columns(self.layout._replace(titles=titles) if titles else self.layout)
        if not {"query", "target"} <= set(self.columns):
            raise OptionError(f"{source.name}: its columns must include query and target")
        self.id_columns = [self.columns.index("query"), self.columns.index("target")]

    def blocks(self) -> Iterator[Rows]:
        layout = self.layout
        for rows in read_rows(self._source, layout.separator, len(self.columns), first_line=layout.first_line):
            for side in self.id_columns:
                rows.require(~rows.column(side).equal_to(""), side, "an id")
            yield rows

    def numbers(self, rows: Rows) -> dict[str, Array]:
        """Return the columns of numbers that thresholds may need, by kinseek's names."""
        names = _TITLES.keys() & set(self.columns) - {"query", "target"}
        return {name: rows.floats(self.columns.index(name), "a number") for name in names}


def _hit_columns(layout: Layout) -> list[str]:
    """Return kinseek's name for each column, or "" for one that is not needed."""
    if layout.titles:
        return [_COLUMN_OF_TITLE.get(title, "") for title in layout.titles]
    usual, count = _DEFAULT_COLUMNS.split(","), len(layout.sample[0]) if layout.sample else 0
    return usual if count >= len(usual) else ["query", "target", *["bits"] * (count == 3)]


def _shares(known: Mapping[str, Array], share: str, percent: str) -> Array | None:
    """Return a column as shares. It is in percent if its name says so, or if its values go well over 1."""
    if share in known:
        return known[share] / (100 if known[share].max() > 1.5 else 1)
    return known[percent] / 100 if percent in known else None


def _coverage(known: Mapping[str, Array], mode: int) -> Array | None:
    """Return what -c applies to in this --cov-mode, if the table has the columns for it."""
    absent = np.full(len(next(iter(known.values()), ())), np.nan)
    shares = []
    for side, percent in (("q", "qcovhsp"), ("t", "scovhsp")):
        start, end, length = (known.get(side + name, absent) for name in ("start", "end", "len"))
        given = _shares(known, f"{side}cov", percent)
        shares.append((np.abs(end - start) + 1) / length if given is None else given)
    lengths = known.get("qlen", absent), known.get("tlen", absent)
    covered = coverage_by_mode(shares[0], shares[1], *lengths, mode)
    return None if not len(covered) or np.isnan(covered if mode < 3 else sum(lengths)).any() else covered


def passes_thresholds(
    path: str, count: int, known: dict[str, Array], settings: SearchSettings, required: Collection[str]
) -> Array:
    """Return which hits pass by the `known` columns. A `required` threshold that they cannot decide is refused."""
    passes: dict[str, Array] = {}
    if "evalue" in known:
        passes["evalue"] = known["evalue"] <= settings.evalue
    identity = _shares(known, "fident", "pident")
    if identity is None and {"nident", "alnlen"} <= known.keys():
        identity = known["nident"] / known["alnlen"]
    measures = {
        "min_seq_id": identity,
        "coverage": _coverage(known, settings.cov_mode),
        "min_aln_len": known.get("alnlen"),
    }
    for name, values in measures.items():
        if values is not None:
            passes[name] = values >= getattr(settings, name) - 1e-9
    if missing := sorted(set(required) - passes.keys()):
        raise OptionError(
            f"{path}: lacks the columns for --{missing[0].replace('_', '-')}, or the input that gives the lengths"
        )
    if settings.coverage and "coverage" not in passes and "qstart" in known:
        log.warning("%s: -c %s is not applied; give the input too, for its lengths", path, settings.coverage)
    return np.logical_and.reduce([np.ones(count, bool), *passes.values()])


def read_pairs(path: str) -> Iterator[tuple[str, str]]:
    """Yield the query's and the target's id of each line."""
    with contextlib.closing(open_source(path)) as source:
        table = HitTableFile(source)
        for rows in table.blocks():
            sides = (rows.column(side).texts().raw() for side in table.id_columns)
            for query, target in zip(*sides, strict=True):
                yield query.decode(errors="replace"), target.decode(errors="replace")


def _lines_of(rows: Rows) -> list[bytes]:
    ends = np.flatnonzero(rows.data == ord("\n")) + 1
    places, text = np.searchsorted(ends, rows.bounds[:, 0, 0], "right"), rows.data.tobytes()
    return [text[start:stop] for start, stop in zip(np.append(0, ends)[places], ends[places], strict=True)]


@with_options_in_signature(filter_options(), core_defaults=False)
def filter_hits(
    hits: PathName, output: PathName | BinaryIO, *, columns: str | None = None, **options: Unpack[FilterOptions]
) -> int:
    """Copy the header of a table of hits, and the lines that meet the given thresholds. Return their number.

    `max_accept` keeps each query's first lines. `columns` names the columns of a table that has neither a header nor
    the usual twelve, as `format_output` does.
    """
    settings = resolve_settings(options, {"evalue": np.inf}, filter_options())
    required = {name for name in THRESHOLDS if settings.given.get(name)}
    check_outputs([output], [hits])
    read, kept = 0, Counter[bytes]()
    with contextlib.closing(open_source(os.fspath(hits))) as source, open_output(output) as stream:
        head, table = source.peek().splitlines(), HitTableFile(source, columns)
        stream.writelines(line + b"\n" for line in head[: table.layout.first_line - 1])
        for rows in table.blocks():
            read += len(rows)
            passes = passes_thresholds(source.name, len(rows), table.numbers(rows), settings, required)
            rows = rows.take(np.flatnonzero(passes))
            for query, line in zip(rows.column(table.id_columns[0]).texts().raw(), _lines_of(rows), strict=True):
                if kept[query] < (settings.max_accept or np.inf):
                    kept[query] += 1
                    stream.write(line)
    log.info("kept %s of %s", f"{kept.total():,}", count_phrase(read, "hit"))
    return kept.total()
