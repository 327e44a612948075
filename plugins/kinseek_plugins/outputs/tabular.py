"""These outputs write a row for each hit: tab-separated as MMseqs2 does, as JSON Lines, or as Parquet."""

import json
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any, BinaryIO, ClassVar

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import HitTable, Option, Output, Overview, Texts, write_rows

DEFAULT_COLUMNS = "query,target,fident,alnlen,mismatch,gapopen,qstart,qend,tstart,tend,evalue,bits"
_ROW_GROUP = 1 << 16


class _ColumnOutput(Output):
    options = (Option("format_output", str, DEFAULT_COLUMNS, "The columns, separated by commas."),)
    format_output: str

    def __init__(self, **values: Any) -> None:
        self._has_default_columns = self.options and values.get("format_output") is None
        super().__init__(**values)

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        if overview.multimer and self._has_default_columns:
            self.format_output = f"{DEFAULT_COLUMNS},complexassignid"
        if overview.domains and self._has_default_columns:
            self.format_output = ",".join(overview.domain_columns())

    def _names(self) -> Sequence[str]:
        return self.format_output.replace(",", " ").split() or [self.format_output]

    def needed_columns(self) -> Sequence[str]:
        return self._names()


class TabularOutput(_ColumnOutput):
    """One line of tab-separated columns per hit."""

    name = "tab"
    priority = 10
    is_stateless = True
    number_formats: ClassVar[Mapping[str, str]] = {
        "evalue": "%.3E",
        **dict.fromkeys(("bits", "mmseqs_bits", "diamond_bits"), "%.0f"),
    }
    _formats_of_rescorer: Mapping[str, str] = {}

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        super().begin(stream, overview)
        if overview.rescored:  # Its thresholds have a decimal.
            names = ("bits", *overview.extra_columns)
            of_bits = {name: "%.1f" for name in names if name.endswith(("bits", "bias"))}
            self._formats_of_rescorer = of_bits | {name: "%.3E" for name in names if name.endswith("evalue")}

    def _column(self, hits: HitTable, name: str) -> Array | Texts:
        if name in ("query", "target"):
            return hits.ids("query" if name == "query" else "target")
        return hits.column(name)

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        names = self._names()
        columns = [self._column(hits, name) for name in names]
        write_rows(stream, columns, list(map(self._format, names, columns)))

    def _format(self, name: str, values: Array | Texts) -> str:
        if isinstance(values, Texts):
            return "%s"
        has_fractions = values.dtype.kind == "f"
        return self._formats_of_rescorer.get(name) or self.number_formats.get(name, "%.3f" if has_fractions else "%s")


class HeadedOutput(TabularOutput):
    """The same, under a line of column names."""

    name = "tsv"

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        super().begin(stream, overview)
        stream.write("\t".join(self.needed_columns()).encode() + b"\n")


class JsonLinesOutput(_ColumnOutput):
    """A JSON object per hit, with unrounded numbers."""

    name = "jsonl"
    is_stateless = True

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        names = self.needed_columns()
        rows = zip(*(hits.column(name).tolist() for name in names), strict=True)
        stream.write("".join(json.dumps(dict(zip(names, row, strict=True))) + "\n" for row in rows).encode())


class ParquetOutput(_ColumnOutput):
    """Parquet; needs the extra parquet."""

    name = "parquet"

    def needed_columns(self) -> Sequence[str]:
        if find_spec("pyarrow") is None:
            raise OptionError("--format parquet needs pyarrow; install kinseek with the extra parquet")
        return super().needed_columns()

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        super().begin(stream, overview)
        self._writer: Any = None
        self._waiting: list[Any] = []

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        from pyarrow import parquet

        self._waiting.append(hits.to_arrow(self.needed_columns()))
        self._writer = self._writer or parquet.ParquetWriter(stream, self._waiting[0].schema)
        if sum(map(len, self._waiting)) >= _ROW_GROUP:
            self._flush()

    def _flush(self) -> None:
        import pyarrow

        if self._waiting:
            self._writer.write_table(pyarrow.concat_tables(self._waiting))
        self._waiting = []

    def end(self, stream: BinaryIO) -> None:
        self._flush()
        self._writer.close()
