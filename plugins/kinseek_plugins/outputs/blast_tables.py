"""These outputs write the tables of BLAST and DIAMOND, and know the fields by those programs' names."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import BinaryIO, ClassVar, TypeAlias

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.mmseqs import accession
from kinseek.plugin import HitTable, Overview, Texts, format_rows, offsets_of, reverse_complement
from kinseek_plugins.outputs.frameshifts import residues_of
from kinseek_plugins.outputs.tabular import DEFAULT_COLUMNS, TabularOutput

DEFAULT_FIELDS = "qseqid sseqid pident length mismatch gapopen qstart qend sstart send evalue bitscore"
Fields: TypeAlias = Mapping[str, tuple[Sequence[str], Callable[..., Array]]]
"""This maps each field to the columns that it is made from, and the function that makes it."""
_OTHER_END = {"qstart": "qend", "qend": "qstart", "sstart": "send", "send": "sstart"}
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


def _percent_positive(midlines: Array, lengths: Array) -> Array:
    return 100 * _positives(midlines) / lengths


def _gap_columns(lengths: Array, identical: Array, different: Array) -> Array:
    return lengths - identical - different


def _renamed(**columns: str) -> Fields:
    return {field: ([column], lambda values: values) for field, column in columns.items()}


def _covered_by_target(queries: Array, targets: Array, starts: Array, ends: Array, lengths: Array) -> Array:
    """Return, for each hit, the percentage of its query that all hits of the same target cover together."""
    pairs = np.unique(queries.astype(np.int64) << 32 | targets, return_inverse=True)[1] << 40
    firsts, stops = pairs + np.minimum(starts, ends) - 1, pairs + np.maximum(starts, ends)
    order = np.argsort(firsts)
    reached = np.append(0, np.maximum.accumulate(stops[order]))[:-1]
    covered = np.bincount(pairs[order] >> 40, (stops[order] - np.maximum(firsts[order], reached)).clip(0))
    return _whole_percent(covered[pairs >> 40] / lengths)


def _whole_percent(shares: Array) -> Array:
    return np.floor(100 * shares + 0.5).astype(np.int64)


def _accessions(ids: Array) -> Array:
    return _texts(accession, _first_titles(ids))


def _without_versions(ids: Array) -> Array:
    return _texts(lambda text: re.sub(r"\.\d+$", "", text), _accessions(ids))


_RENAMED = {
    **{name: name for name in ("qlen", "qstart", "qend", "qframe", "evalue", "cigar")},
    **{name: name for name in ("pident", "nident", "mismatch", "gapopen")},
    "slen": "tlen",
    "sstart": "tstart",
    "send": "tend",
    "length": "alnlen",
    "qtitle": "qheader",
    "full_qseq": "qseq",
    "full_sseq": "tseq",
    "qseq_gapped": "qaln",
    "sseq_gapped": "taln",
    "sscinames": "taxname",
}
_SHARED: Fields = {
    **_renamed(**_RENAMED),
    "qseqid": (["query"], _first_titles),
    "sseqid": (["target"], _first_titles),
    "sallseqid": (["target", "theader"], partial(_texts, _all_ids)),
    "stitle": (["theader"], _first_titles),
    "salltitles": (["theader"], lambda headers: _texts(lambda header: header.replace(_TITLE_END, "<>"), headers)),
    "gaps": (["alnlen", "nident", "mismatch"], _gap_columns),
    "positive": (["midline"], _positives),
    "ppos": (["midline", "alnlen"], _percent_positive),
    "btop": (["qaln", "taln"], partial(_texts, _traceback)),
}
BLAST_FIELDS: Fields = {
    **_SHARED,
    **_renamed(bitscore="bits", score="raw", qseq="qaln", sseq="taln", sframe="tframe"),
    **_renamed(staxid="taxid", staxids="taxid", ssciname="taxname"),
    "qaccver": (["query"], _accessions),
    "saccver": (["target"], _accessions),
    "qacc": (["query"], _without_versions),
    "sacc": (["target"], _without_versions),
    "qcovhsp": (["qcov"], _whole_percent),
    "qcovs": (["qindex", "tindex", "qstart", "qend", "qlen"], _covered_by_target),
    "sstrand": (["tframe"], lambda frames: np.array(["minus", "N/A", "plus"], object)[np.sign(frames) + 1]),
    "frames": (["qframe", "tframe"], lambda *columns: _texts("{}/{}".format, *columns)),
}
FIELDS: Fields = {
    **_SHARED,
    **_renamed(bitscore="diamond_bits", score="diamond_raw"),
    "staxids": ([], lambda: np.zeros(0)),
    "qcovhsp": (["qcov"], lambda share: 100 * share),
    "scovhsp": (["tcov"], lambda share: 100 * share),
    "qstrand": (["qframe"], lambda frames: np.where(frames < 0, "-", "+").astype(object)),
    "qseq": (["qseq", "qstart", "qend"], lambda *columns: _texts(_aligned_part, *columns)),
    "sseq": (["taln"], lambda aligned: _texts(residues_of, aligned)),
    "qseq_translated": (["qaln"], lambda aligned: _texts(residues_of, aligned)),
}
"""These are DIAMOND's."""


class _FieldOutput(TabularOutput):
    priority = 0
    fields: ClassVar[Fields]

    def _names(self) -> Sequence[str]:
        words = ["std"] if self.format_output == DEFAULT_COLUMNS else list(super()._names())
        words = words[words[0] == "6" :] or ["std"]
        return [name for word in words for name in (DEFAULT_FIELDS.split() if word == "std" else [word])]

    def needed_columns(self) -> Sequence[str]:
        if unknown := [name for name in self._names() if name not in self.fields]:
            raise OptionError(f"kinseek lacks the output field {unknown[0]!r}; it has {' '.join(sorted(self.fields))}")
        return [column for name in self._names() for column in self.fields[name][0]]

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        self._overview = overview

    def _column(self, hits: HitTable, name: str) -> Array | Texts:
        columns, make = self.fields[name]
        if name in ("qseqid", "sseqid"):
            ids = hits.ids("query" if name == "qseqid" else "target")
            if ord(_TITLE_END) not in ids.data:
                return ids
        return make(*map(hits.column, columns))


class BlastOutput(_FieldOutput):
    """BLAST's outfmt 6: --format-output takes its field names, as in "6 std qlen slen"."""

    name = "blast6"
    fields = BLAST_FIELDS
    number_formats: ClassVar[Mapping[str, str]] = {"evalue": "%.2e", "bitscore": "%.1f", "ppos": "%.2f"}

    def _column(self, hits: HitTable, name: str) -> Array | Texts:
        """Return a column as blastn gives it, in which the query always runs forward and the subject is reversed."""
        if not self._overview.is_nucleotide:
            return super()._column(hits, name)
        is_reversed = hits.column("qframe") < 0
        frames = {"qframe": np.ones(len(hits), np.int64), "tframe": np.where(is_reversed, -1, 1)}

        def turned(column: str) -> Array:
            if column not in ("qaln", "taln"):
                return frames[column] if column in frames else hits.column(column)
            rows = hits.column(column).copy()
            rows[is_reversed] = [reverse_complement(row.encode()).decode() for row in rows[is_reversed]]
            return rows

        if name in _OTHER_END:
            own, other = (hits.column(self.fields[each][0][0]) for each in (name, _OTHER_END[name]))
            return np.where(is_reversed, other, own)
        columns, make = self.fields[name]
        return make(*map(turned, columns)) if {*frames, "qaln", "taln"} & {*columns} else super()._column(hits, name)


class DiamondOutput(_FieldOutput):
    """DIAMOND's outfmt 6: --format-output takes its field names, and bit scores are on its scale."""

    name = "diamond"
    fields = FIELDS
    number_formats: ClassVar[Mapping[str, str]] = {"evalue": "%.2e"}

    def _column(self, hits: HitTable, name: str) -> Array | Texts:
        if name == "staxids":  # The databases of DIAMOND and BLAST list all taxa of a record.
            records, places = hits.records("target")
            return records.labels["taxids"].take(places) if "taxids" in records.labels else hits.column("taxid")
        values = super()._column(hits, name)
        if isinstance(values, Texts) or values.dtype.kind != "f":
            return values
        return _with_plain_zeros(values) if name == "evalue" else _as_diamond_prints(values)


def _as_diamond_prints(values: Array) -> Texts:
    """Return numbers with one decimal, or from 100 on with their decimals cut off."""
    # A number just below 100 is rounded to 100.0, so the larger ones are told apart by their sign.
    distinct, places = np.unique(
        np.where(values >= 100, -np.floor(values), np.floor(10 * values + 0.5)), return_inverse=True
    )
    return Texts.of(f"{-number:.0f}" if number < 0 else f"{number / 10:.1f}" for number in distinct.tolist()).take(
        places
    )


def _with_plain_zeros(evalues: Array) -> Array | Texts:
    if evalues.all():
        return evalues
    text = np.frombuffer(format_rows([evalues], ["%.2e"]).replace(b"0.00e+00", b"0.0"), np.uint8)
    is_end = text == ord("\n")
    return Texts(text[~is_end], offsets_of(np.diff(np.flatnonzero(is_end), prepend=-1) - 1))
