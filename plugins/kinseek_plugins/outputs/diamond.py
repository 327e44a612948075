"""This output writes the fields of DIAMOND's and BLAST's tabular format, under their own names."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby
from typing import ClassVar

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import HitTable, Texts
from kinseek_plugins.outputs.frameshifts import residues_of
from kinseek_plugins.outputs.tabular import DEFAULT_COLUMNS, TabularOutput

DEFAULT_FIELDS = "qseqid sseqid pident length mismatch gapopen qstart qend sstart send evalue bitscore"
_TITLE_END = "\x01"
"""In NCBI's nr, this separates the titles of the records that share a sequence."""


def _texts(function: Callable[..., str], *columns: Array) -> Array:
    return np.array(list(map(function, *(column.tolist() for column in columns))), object)


def _first_titles(texts: Array) -> Array:
    if _TITLE_END not in "".join(texts.tolist()):
        return texts
    return _texts(lambda text: text.partition(_TITLE_END)[0], texts)


def _all_ids(target: str, header: str) -> str:
    further = (title.split(None, 1)[0] for title in header.split(_TITLE_END)[1:] if title.strip())
    return ";".join([target.partition(_TITLE_END)[0], *further])


def _aligned_part(sequence: str, start: int, end: int) -> str:
    """Return the part as it stands in the input, on either strand, as DIAMOND does."""
    return sequence[min(start, end) - 1 : max(start, end)]


def _traceback(query: str, subject: str) -> str:
    """Return BLAST's BTOP string: the length of each run of identities, and both letters of every other column."""

    def words() -> Iterable[str]:
        for identical, columns in groupby(zip(query, subject, strict=True), lambda column: column[0] == column[1]):
            run = list(map("".join, columns))
            yield str(len(run)) if identical else "".join(run)

    return "".join(words())


def _positives(midlines: Array) -> Array:
    return np.array([len(line) - line.count(" ") for line in midlines.tolist()], np.int64)


_RENAMED = {
    **{name: name for name in ("qlen", "qstart", "qend", "qframe", "evalue", "cigar")},
    **{name: name for name in ("pident", "nident", "mismatch", "gapopen")},
    "slen": "tlen",
    "sstart": "tstart",
    "send": "tend",
    "bitscore": "diamond_bits",
    "score": "mmseqs_raw",
    "length": "alnlen",
    "qtitle": "qheader",
    "full_qseq": "qseq",
    "full_sseq": "tseq",
    "qseq_gapped": "qaln",
    "sseq_gapped": "taln",
    "staxids": "taxid",
    "sscinames": "taxname",
}
FIELDS: Mapping[str, tuple[Sequence[str], Callable[..., Array]]] = {
    **{field: ([column], lambda values: values) for field, column in _RENAMED.items()},
    "qseqid": (["query"], _first_titles),
    "sseqid": (["target"], _first_titles),
    "sallseqid": (["target", "theader"], lambda *columns: _texts(_all_ids, *columns)),
    "stitle": (["theader"], _first_titles),
    "salltitles": (["theader"], lambda headers: _texts(lambda header: header.replace(_TITLE_END, "<>"), headers)),
    "qcovhsp": (["qcov"], lambda share: 100 * share),
    "scovhsp": (["tcov"], lambda share: 100 * share),
    "gaps": (["alnlen", "nident", "mismatch"], lambda length, identical, different: length - identical - different),
    "positive": (["midline"], _positives),
    "ppos": (["midline", "alnlen"], lambda midlines, length: 100 * _positives(midlines) / length),
    "qstrand": (["qframe"], lambda frames: np.where(frames < 0, "-", "+").astype(object)),
    "qseq": (["qseq", "qstart", "qend"], lambda *columns: _texts(_aligned_part, *columns)),
    "sseq": (["taln"], lambda aligned: _texts(residues_of, aligned)),
    "qseq_translated": (["qaln"], lambda aligned: _texts(residues_of, aligned)),
    "btop": (["qaln", "taln"], lambda *columns: _texts(_traceback, *columns)),
}
"""This maps each field to the columns that it is made from, and the function that makes it."""


class DiamondOutput(TabularOutput):
    """DIAMOND's outfmt 6: --format-output takes its field names, and bit scores are on its scale."""

    name = "diamond"
    priority = 0
    number_formats: ClassVar[Mapping[str, str]] = {
        "evalue": "%.2e",
        **dict.fromkeys(("bitscore", "pident", "ppos", "qcovhsp", "scovhsp"), "%.1f"),
    }

    def _names(self) -> Sequence[str]:
        return DEFAULT_FIELDS.split() if self.format_output == DEFAULT_COLUMNS else super()._names()

    def needed_columns(self) -> Sequence[str]:
        if unknown := [name for name in self._names() if name not in FIELDS]:
            raise OptionError(f"kinseek lacks the output field {unknown[0]!r}; it has {' '.join(sorted(FIELDS))}")
        return [column for name in self._names() for column in FIELDS[name][0]]

    def _column(self, hits: HitTable, name: str) -> Array | Texts:
        columns, make = FIELDS[name]
        if name in ("qseqid", "sseqid"):
            ids = hits.ids("query" if name == "qseqid" else "target")
            if ord(_TITLE_END) not in ids.data:
                return ids
        return make(*map(hits.column, columns))
