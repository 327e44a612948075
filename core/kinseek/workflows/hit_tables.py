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
from kinseek.base.byte_sources import HEAD_BYTES, ByteSource, open_source
from kinseek.base.errors import OptionError
from kinseek.base.output_files import PathName, check_outputs, open_output
from kinseek.base.report import count_phrase, log
from kinseek.config.option_sets import filter_options
from kinseek.config.resolving import resolve_settings
from kinseek.config.settings import SearchSettings
from kinseek.engine.selection import coverage_by_mode
from kinseek.io.numbers import Kind, Numbers, read_numbers
from kinseek.io.rows import BLANKS, Layout, Rows, is_number, layout_of, read_rows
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
_PERCENT_COLUMNS = {"fident": "pident", "qcov": "qcovhsp", "tcov": "scovhsp"}
"""Programs give the first of each pair as a share or in percent, but the second always in percent."""
_KINDS = {
    **dict.fromkeys(("nident", "alnlen", "qstart", "qend", "tstart", "tend", "qlen", "tlen"), Kind.WHOLE),
    **dict.fromkeys((*_PERCENT_COLUMNS, *_PERCENT_COLUMNS.values()), Kind.SHARE),
    **dict.fromkeys(("evalue", "bits"), Kind.REAL),
}
_COLUMNS_OF_THRESHOLD = {
    "evalue": ("evalue",),
    "coverage": ("qcov", "tcov", "qcovhsp", "scovhsp", "qstart", "qend", "tstart", "tend", "qlen", "tlen"),
    "min_seq_id": ("fident", "pident", "nident", "alnlen"),
    "min_aln_len": ("alnlen",),
}
_NUMBERED_TITLES = {"v": 1, "x": 1, "column": 1, "": 0}
"""R, readr, Excel and pandas give a table without a header such titles: a word, and numbers from this one on."""
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[?!])")
_LARGEST_SHARE = 1.5
"""A share can pass 1 a little, as the coverage of a translated query does."""


class HitTableFile:
    """This is an open table. Its columns are known by its header, or else are taken for the usual twelve."""

    def __init__(self, source: ByteSource, columns: str | None = None) -> None:
        self._source = source
        self.layout = layout_of(source, _is_header)
        titles = [re.sub(r"[^a-z0-9]", "", name.lower()) for name in (columns or "").replace(",", " ").split()]
        self.columns = _hit_columns(self.layout._replace(titles=titles) if titles else self.layout)
        self._is_from_vsearch = "id" in (titles or self.layout.titles or ())
        if not {"query", "target"} <= set(self.columns):
            raise OptionError(f"{source.name}: its columns must include query and target")
        self.id_columns = [self.columns.index("query"), self.columns.index("target")]
        self._first_of_scale: dict[tuple[str, bool], str] = {}
        """For a column, this describes the first value that showed it to be in percent (True), or shares."""

    def blocks(self) -> Iterator[Rows]:
        layout = self.layout
        is_sample_cut = len(self._source.peek()) == HEAD_BYTES
        whole_rows = layout.sample[:-1] if is_sample_cut else layout.sample
        width = len(layout.titles or ()) or min(map(len, whole_rows), default=0)
        may_split_numbers = width and layout.separator in (ord(","), BLANKS) and len(self.columns) > 2
        columns = max(len(self.columns), width + 1) if may_split_numbers else len(self.columns)
        for rows in read_rows(self._source, layout.separator, columns, comments=False, first_line=layout.first_line):
            if not len(rows := self._without_comments(rows)):
                continue
            for side in self.id_columns:
                rows.require(~rows.column(side).equal_to(""), side, "an id")
            if may_split_numbers:
                _refuse_split_numbers(rows, width)
            yield rows

    def _without_comments(self, rows: Rows) -> Rows:
        """Leave out the lines that start with #, but for hits whose id does, as Excel's #NAME? and #N/A do."""
        starts = rows.bounds[:, 0, 0]
        is_comment = (rows.data[starts] == ord("#")) & (rows.data[starts - 1] == ord("\n"))
        if not is_comment.any():
            return rows
        numeric = [index for index, name in enumerate(self.columns) if name in _KINDS]
        for row in np.flatnonzero(is_comment & (rows.data[starts + is_comment] > ord(" "))).tolist():
            cells = [rows.text(row, index) for index in numeric]
            has_numbers = all(cells) and any(map(is_number, cells))
            is_comment[row] = not (has_numbers or _SPREADSHEET_ERROR.fullmatch(rows.text(row, 0)))
        return rows.take(~is_comment)

    def numbers(self, rows: Rows, needed: Collection[str] = tuple(_KINDS)) -> dict[str, Array]:
        """Return those of the `needed` columns that the table has, by kinseek's names. Percentages become shares."""
        places = {name: self.columns.index(name) for name in _KINDS if name in self.columns}
        kinds = {index: _KINDS[name] for name, index in places.items()}
        found = read_numbers(rows, kinds, [index for name, index in places.items() if name in needed])
        known = {}
        for name, index in places.items():
            if name in needed:
                is_share = _KINDS[name] is Kind.SHARE
                known[name] = self._as_shares(rows, name, found[index]) if is_share else found[index].values
        return known

    def _as_shares(self, rows: Rows, name: str, numbers: Numbers) -> Array:
        """Divide a column by 100 if it is in percent: by its name, by a % sign, or by values well over 1."""
        values, has_sign = numbers
        if name in ("fident", "pident"):
            rows.require(values <= 100, self.columns.index(name), "an identity of at most 100%")
        if name not in _PERCENT_COLUMNS:
            return values / 100
        is_large = ~has_sign & (values > _LARGEST_SHARE)
        is_small = ~has_sign & ~is_large & (values > 0)
        # VSEARCH gives coverage in percent too, where a short hit may cover less than 1%.
        if self._is_from_vsearch and name != "fident" and (is_large.any() or (name, True) in self._first_of_scale):
            is_large, is_small = ~has_sign, np.zeros(len(rows), bool)
        self._require_one_scale(rows, name, is_large, is_small)
        return np.where(has_sign | is_large, values / 100, values)

    def _require_one_scale(self, rows: Rows, name: str, in_percent: Array, as_share: Array) -> None:
        """Refuse a column with both shares and percentages, as either reading of it would be wrong for some rows."""
        index = self.columns.index(name)
        firsts = ((int(seen.argmax()), scale) for seen, scale in ((in_percent, True), (as_share, False)) if seen.any())
        for row, is_percent in sorted(firsts):
            value = repr(rows.text(row, index)[:40])
            if earlier := self._first_of_scale.get((name, not is_percent)):
                raise rows.error(
                    row,
                    f"column {index + 1} is {value}, but {earlier}, so it mixes shares and percentages; "
                    f"correct that, or call the column {_PERCENT_COLUMNS[name]} if all are percentages",
                )
            self._first_of_scale.setdefault((name, is_percent), f"{value} in line {rows.lines[row]}")


def _is_header(titles: list[str]) -> bool:
    """Return whether these words name the ids' columns, and are no hit between records called query and target."""
    names_ids = {"query", "target"} <= set(map(_COLUMN_OF_TITLE.get, titles))
    return (names_ids and not any(map(is_number, titles[2:3]))) or _are_numbered(titles)


def _are_numbered(titles: list[str]) -> bool:
    """Return whether the titles just count the columns. Fewer than four such words may be a hit."""
    names = list(filter(None, titles))
    return len(names) > 3 and any(
        all(name == f"{word}{number}" for number, name in enumerate(names, first))
        for word, first in _NUMBERED_TITLES.items()
    )


def _refuse_split_numbers(rows: Rows, width: int) -> None:
    """Refuse a row whose numbers reach past the table's `width`. A title at its end may hold separators."""
    for row in np.flatnonzero(~rows.column(width).equal_to("")).tolist():
        if is_number(rows.text(row, width - 1)):
            raise rows.error(
                row,
                f"has {rows.text(row, width)[:40]!r} after the table's {width} columns; "
                "write its numbers with decimal points and without thousands separators",
            )


def _hit_columns(layout: Layout) -> list[str]:
    """Return kinseek's name for each column, or "" for one that is not needed."""
    if layout.titles and not _are_numbered(layout.titles):
        return [_COLUMN_OF_TITLE.get(title, "") for title in layout.titles]
    row_names = [""] if layout.titles and not layout.titles[0] else []
    usual = _DEFAULT_COLUMNS.split(",")
    count = len(layout.sample[0]) - len(row_names) if layout.sample else 0
    return row_names + (usual if count >= len(usual) else ["query", "target", *["bits"] * (count == 3)])


def _shares(known: Mapping[str, Array], name: str) -> Array | None:
    return known.get(name, known.get(_PERCENT_COLUMNS[name]))


def _covered_share(known: Mapping[str, Array], side: str) -> Array | None:
    """Return the share of the query (side q) or the target (t) that each hit covers, if the table tells it."""
    given = _shares(known, f"{side}cov")
    if given is not None or not all(side + name in known for name in ("start", "end", "len")):
        return given
    return _ratio(np.abs(known[f"{side}end"] - known[f"{side}start"]) + 1, known[f"{side}len"])


def _ratio(parts: Array, wholes: Array) -> Array:
    """Divide, and give 0 where the whole is 0, as it is in the line of a query without hits."""
    return np.divide(parts, wholes, out=np.zeros(len(parts)), where=wholes != 0)


def _coverage(known: Mapping[str, Array], mode: int) -> Array | None:
    """Return what -c applies to in this --cov-mode, if the table has the columns for it."""
    of_query, of_target = _covered_share(known, "q"), _covered_share(known, "t")
    if mode in (1, 2):
        return of_target if mode == 1 else of_query
    first, second = (of_query, of_target) if mode == 0 else (known.get("qlen"), known.get("tlen"))
    if first is None or second is None:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        return coverage_by_mode(first, second, first, second, mode)


def passes_thresholds(
    path: str, count: int, known: dict[str, Array], settings: SearchSettings, required: Collection[str]
) -> Array:
    """Return which hits pass by the `known` columns. A `required` threshold that they cannot decide is refused."""
    passes: dict[str, Array] = {}
    if "evalue" in known:
        passes["evalue"] = known["evalue"] <= settings.evalue
    identity = _shares(known, "fident")
    if identity is None and {"nident", "alnlen"} <= known.keys():
        identity = _ratio(known["nident"], known["alnlen"])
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
    places = np.searchsorted(ends, rows.bounds[:, 0, 0], "right")
    text = rows.data.tobytes().replace(b"\r", b"\n")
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
    # A threshold of 0 is not required of the table, but an E-value of 0 still filters.
    applied = [name for name in THRESHOLDS if name in required or settings.given.get(name) == 0]
    needed = {column for name in applied for column in _COLUMNS_OF_THRESHOLD[name]}
    check_outputs([output], [hits])
    read, kept, kept_by_query = 0, 0, Counter[bytes]()
    with contextlib.closing(open_source(os.fspath(hits))) as source, open_output(output) as stream:
        head, table = source.peek().splitlines(), HitTableFile(source, columns)
        stream.writelines(line + b"\n" for line in head[: table.layout.first_line - 1])
        for rows in table.blocks():
            read += len(rows)
            passes = passes_thresholds(source.name, len(rows), table.numbers(rows, needed), settings, required)
            rows = rows.take(np.flatnonzero(passes))
            lines = _lines_of(rows)
            if settings.max_accept:
                queries = rows.column(table.id_columns[0]).texts().raw()
                lines = list(_first_of_each_query(queries, lines, settings.max_accept, kept_by_query))
            stream.writelines(lines)
            kept += len(lines)
    log.info("kept %s of %s", f"{kept:,}", count_phrase(read, "hit"))
    return kept


def _first_of_each_query(queries: list[bytes], lines: list[bytes], most: int, kept: Counter[bytes]) -> Iterator[bytes]:
    for query, line in zip(queries, lines, strict=True):
        if kept[query] < most:
            kept[query] += 1
            yield line
