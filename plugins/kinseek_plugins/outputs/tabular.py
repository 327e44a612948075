"""Tab-separated hits, in MMseqs2's columns and number formats."""

import re
from collections.abc import Sequence
from typing import BinaryIO

from kinseek.plugin import HitTable, Option, Output

DEFAULT_COLUMNS = "query,target,fident,alnlen,mismatch,gapopen,qstart,qend,tstart,tend,evalue,bits"
_NUMBER_FORMATS = {"evalue": "%.3E", "bits": "%.0f"}
_SEPARATOR = re.compile(r"[\t\n\r]")


class TabularOutput(Output):
    """One line of tab-separated columns per hit."""

    name = "tab"
    priority = 10
    options = (Option("format_output", str, DEFAULT_COLUMNS, "The columns, separated by commas."),)
    format_output: str

    def needed_columns(self) -> Sequence[str]:
        return self.format_output.replace(",", " ").split() or [self.format_output]

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        formats, columns = [], []
        for name in self.needed_columns():
            values = hits.column(name)
            formats.append(_NUMBER_FORMATS.get(name, "%.3f" if values.dtype.kind == "f" else "%s"))
            if values.dtype == object and _SEPARATOR.search("".join(values.tolist())):
                columns.append([_SEPARATOR.sub(" ", text) for text in values])
            else:
                columns.append(values.tolist())
        line = "\t".join(formats) + "\n"
        stream.write("".join([line % row for row in zip(*columns, strict=True)]).encode())
