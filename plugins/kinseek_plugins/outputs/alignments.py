"""These outputs write query-centred multiple alignments, as structure predictors and profile tools read them."""

from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from kinseek import OptionError
from kinseek.plugin import HitTable, Output, Overview, reverse_complement
from kinseek_plugins.outputs.frameshifts import without_marks

_GAP, _LOWER_CASE = ord("-"), 0x20


class _Row(NamedTuple):
    name: str
    description: str
    letters: bytes
    """This is the row as in A3M: a letter or `-` for each query position, and insertions in lower case."""


class _AlignmentOutput(Output):
    filters_rows = True

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        if overview.track not in overview.query_fields:
            raise OptionError(f"--format {self.name} needs queries that are not translated; see `export --orfs`")
        self._track, self._keep_rows, self._written = overview.track, overview.keep_rows, 0

    def _alignments(self, hits: HitTable) -> Iterator[list[_Row]]:
        """Yield the rows of each query's alignment. The first row is the query, unchanged."""
        queries, offsets = hits.queries, hits.query_offsets.tolist()
        columns = [
            hits.column(name) for name in ("theader", "tstart", "tend", "qstart", "qend", "qaln", "taln", "evalue")
        ]
        has_shifts = hits.column("frameshifts") > 0
        for query, letters in enumerate(queries.letters(self._track).raw()):
            rows = [_Row(*_split(queries.headers[query]), letters)]
            for hit in range(offsets[query], offsets[query + 1]):
                header, tstart, tend, qstart, qend, qaln, taln, evalue = (column[hit] for column in columns)
                qaln, taln = without_marks(qaln, taln) if has_shifts[hit] else (qaln, taln)
                aligned = np.frombuffer(taln.replace("*", "X").encode(), np.uint8)
                inserted = np.frombuffer(qaln.encode(), np.uint8) == _GAP
                if qstart > qend:
                    aligned = np.frombuffer(reverse_complement(aligned.tobytes()), np.uint8)
                    inserted = inserted[::-1]
                    qstart, qend, tstart, tend = qend, qstart, tend, tstart
                text = (aligned | _LOWER_CASE * inserted.view(np.uint8)).tobytes()
                if qend > len(letters):  # The hit crosses a circular query's origin, so its end comes first.
                    cut = np.flatnonzero(~inserted)[len(letters) - qstart + 1]
                    text = text[cut:] + b"-" * (qstart - 1 - qend + len(letters)) + text[:cut]
                    qstart, qend = 1, len(letters)
                name, description = _split(header)
                rows.append(
                    _Row(
                        f"{name}/{tstart}-{tend}",
                        f"E={evalue:.2E} {description}".strip(),
                        b"-" * (qstart - 1) + text + b"-" * (len(letters) - qend),
                    )
                )
            yield [rows[n] for n in self._keep_rows([row.letters for row in rows])] if self._keep_rows else rows


def _split(header: str) -> tuple[str, str]:
    name, *rest = header.split(None, 1) or [""]
    return name, "".join(rest)


class A3mOutput(_AlignmentOutput):
    """A3M: each query with its hits. A NUL byte separates queries, as in ColabFold."""

    name = "a3m"

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        for rows in self._alignments(hits):
            entries = (f">{row.name} {row.description}".strip().encode() + b"\n" + row.letters + b"\n" for row in rows)
            stream.write(b"\0" * bool(self._written) + b"".join(entries))
            self._written += 1


class StockholmOutput(_AlignmentOutput):
    """Stockholm: an alignment for each query."""

    name = "stockholm"
    is_stateless = True

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        for rows in self._alignments(hits):
            letters = [np.frombuffer(row.letters, np.uint8) for row in rows]
            # For each letter: the query positions up to it, and how far into an insertion it is.
            positions = [np.cumsum(row < ord("a")) for row in letters]
            depths = [np.arange(len(each)) - np.searchsorted(each, each) + (each == 0) for each in positions]
            widths = np.zeros(len(letters[0]) + 1, np.int64)
            for each, depth in zip(positions, depths, strict=True):
                np.maximum.at(widths, each, depth)
            columns = np.cumsum(np.r_[-1, widths[:-1] + 1])
            grid = np.full((len(rows) + 1, columns[-1] + widths[-1] + 1), ord("."), np.uint8)
            for line, text, each, depth in zip(grid, letters, positions, depths, strict=False):
                line[columns[each] + depth] = text
            grid[-1, columns[1:]] = ord("x")

            names: dict[str, None] = {}
            for row in rows:  # A name must be unique, and must not look like markup.
                name = row.name if row.name[0] not in "#/" else f"_{row.name}"
                names[f"{name}.{len(names)}" if name in names else name] = None
            width = max(8, *map(len, names))
            lines = ["# STOCKHOLM 1.0", f"#=GF ID {rows[0].name}"]
            lines += [
                f"#=GS {name} DE {row.description}" for name, row in zip(names, rows, strict=True) if row.description
            ]
            lines += [
                f"{name:<{width}} {line.tobytes().decode()}"
                for name, line in zip([*names, "#=GC RF"], grid, strict=True)
            ]
            stream.write("\n".join([*lines, "//\n"]).encode())
