"""These columns of `convertalis` follow from the lines of a result, and the entries of its two databases."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property, lru_cache, partial
from operator import attrgetter

from kinseek.base.complements import reverse_complement
from kinseek.compat.mmseqs import alignments, layout
from kinseek.compat.mmseqs.alignments import (
    BITS,
    EVALUE,
    QORFSTART,
    QSTART,
    TARGET,
    TORFSTART,
    TSTART,
    Alignments,
    Memo,
)
from kinseek.compat.mmseqs.databases import Database, Headers, table_rows

_KEPT_SEQUENCES = 8
"""A chromosome has many hits, and must not be read again for each."""
Column = Callable[[Alignments], Iterable[bytes]]

_INTEGERS, _DECIMALS = Memo[int, bytes](b"%d".__mod__), Memo[float, bytes](b"%.3f".__mod__)
_FROM_ONE = Memo[bytes, bytes](lambda position: b"%d" % (int(position) + 1))


class _Side:
    """These are the columns of the query or of the target."""

    def __init__(self, path: str, is_query: bool, translation_table: int) -> None:
        self._path, self._is_query, self._translation_table = path, is_query, translation_table
        self.sequences, self._headers = Database(path, *layout.SEQUENCE_KINDS), Headers(path)
        self._sequence = lru_cache(_KEPT_SEQUENCES)(self.sequences.sequence)
        self._start, self._orf = (QSTART, QORFSTART) if is_query else (TSTART, TORFSTART)

    def _of_key(self, describe: Callable[[int], bytes], lines: Alignments) -> Iterable[bytes]:
        if not self._is_query:
            return map(describe, lines.integers(TARGET))
        pairs = zip(lines.keys, lines.counts, strict=True)
        return lines.for_each_line(describe(key) if count else b"" for key, count in pairs)

    @cached_property
    def _set_ids(self) -> dict[int, bytes]:
        return {int(key): number for key, _, number, *_ in table_rows(f"{self._path}.lookup", 3)}

    @cached_property
    def _set_names(self) -> dict[bytes, bytes]:
        return {number: name for number, name, *_ in table_rows(f"{self._path}.source", 2)}

    def _aligned(self, lines: Alignments) -> Iterator[bytes]:
        keys = lines.queries if self._is_query else lines.integers(TARGET)
        ends = lines.integers(self._start), lines.integers(self._start + 1)
        for key, first, last, cigar in zip(keys, *ends, lines.cigars, strict=True):
            letters = self._sequence(key)[min(first, last) : max(first, last) + 1]
            if self.sequences.kind == layout.NUCLEOTIDES:
                from kinseek.compat.mmseqs.modules.translation import translated

                letters, counts = reverse_complement(letters) if first > last else letters, alignments.counts_of(cigar)
                if len(letters) > (counts.query if self._is_query else counts.target):
                    letters = translated(letters, self._translation_table)
            yield alignments.gapped(letters, cigar, b"D" if self._is_query else b"I")

    def _coverages(self, lines: Alignments) -> Iterable[bytes]:
        pairs = zip(lines.distances(self._start), lines.integers(self._start + 2), strict=True)
        return [b"%.3f" % ((distance + 1) / (length or 1)) for distance, length in pairs]

    def _frames(self, lines: Alignments) -> Iterator[bytes]:
        """Give the frame of the first base as BLAST counts it, or 0 for a protein."""
        is_dna = self.sequences.kind == layout.NUCLEOTIDES
        for first, last, length in zip(*(lines.integers(self._start + place) for place in range(3)), strict=True):
            yield _INTEGERS[is_dna * (first % 3 + 1 if first <= last else -((length - 1 - first) % 3 + 1))]

    def columns(self) -> dict[str, Column]:
        of_keys: dict[str, Callable[[int], bytes]] = {
            "header": self._headers.__getitem__,
            "seq": self.sequences.sequence,
            "setid": lambda key: self._set_ids.get(key, b"0"),
            "set": lambda key: self._set_names.get(self._set_ids.get(key, b"0"), b""),
            "key": _INTEGERS.__getitem__,
        }
        columns: dict[str, Column] = {
            **{name: partial(self._of_key, describe) for name, describe in of_keys.items()},
            "start": lambda lines: lines.converted(self._start, _FROM_ONE),
            "end": lambda lines: lines.converted(self._start + 1, _FROM_ONE),
            "len": lambda lines: lines.texts[self._start + 2],
            "orfstart": lambda lines: lines.texts[self._orf],
            "orfend": lambda lines: lines.texts[self._orf + 1],
            "cov": self._coverages,
            "frame": self._frames,
            "aln": self._aligned,
        }
        role = "query" if self._is_query else "target"
        return {role: partial(self._of_key, self._headers.id)} | {role[0] + name: columns[name] for name in columns}


def _lengths(lines: Alignments) -> list[int]:
    """Return the columns of each alignment. Without a CIGAR, MMseqs2 takes the longer of the two stretches."""
    rows = zip(lines.counts_of_cigars, lines.distances(QSTART), lines.distances(TSTART), strict=True)
    return [counts.columns or (query if query > target else target) + 1 for counts, query, target in rows]


def _identical(lines: Alignments) -> list[int]:
    return [int(share * size + 0.5) for share, size in zip(lines.identities, _lengths(lines), strict=True)]


def _mismatches(lines: Alignments) -> list[int]:
    """Without a CIGAR, MMseqs2 estimates them from the shorter stretch."""
    columns = lines.counts_of_cigars, lines.identities, lines.distances(QSTART), lines.distances(TSTART)
    return [
        max(0, counts.matches - int(share * counts.columns + 0.5))
        if counts.columns
        else int((query if query < target else target) * (1 - share) + 0.5)
        for counts, share, query, target in zip(*columns, strict=True)
    ]


def _cigars_in_bases(lines: Alignments) -> Iterator[bytes]:
    for cigar, counts, distance in zip(lines.cigars, lines.counts_of_cigars, lines.distances(QSTART), strict=True):
        yield alignments.in_bases(cigar.decode()).encode() if distance >= counts.query else cigar


_COLUMNS: dict[str, Column] = {
    "evalue": lambda lines: lines.texts[EVALUE],
    "bits": lambda lines: lines.texts[BITS],
    "fident": lambda lines: _DECIMALS.of_all(lines.identities),
    "pident": lambda lines: _DECIMALS.of_all(100 * share for share in lines.identities),
    "alnlen": lambda lines: _INTEGERS.of_all(_lengths(lines)),
    "nident": lambda lines: _INTEGERS.of_all(_identical(lines)),
    "mismatch": lambda lines: _INTEGERS.of_all(_mismatches(lines)),
    "gapopen": lambda lines: _INTEGERS.of_all(map(attrgetter("gaps"), lines.counts_of_cigars)),
    "cigar": lambda lines: lines.cigars,
    "empty": lambda lines: [b"-"] * len(lines),
}
_SHORT_EVALUES = Memo[bytes, bytes](lambda evalue: b"%.2E" % float(evalue))
NEED_CIGARS = {"qaln", "taln", "cigar"}


def short_evalues(lines: Alignments) -> list[bytes]:
    return lines.converted(EVALUE, _SHORT_EVALUES)


def taxon_columns(target: str) -> dict[str, Column]:
    from kinseek.compat.mmseqs.modules.taxonomy import KeyedTaxonomy

    taxa = KeyedTaxonomy(target)

    def column(describe: Callable[[int], str]) -> Column:
        text = cache(lambda taxid: describe(taxid).encode())
        return lambda lines: map(text, taxa.taxid_of_each(lines.integers(TARGET)))

    return {"taxid": column(str), "taxname": column(taxa.tree.name), "taxlineage": column(taxa.tree.lineage)}


def text_columns(query: str, target: str, translation_table: int) -> dict[str, Column]:
    """Return the columns for a result between these databases, without those of taxa."""
    sides = _Side(query, True, translation_table), _Side(target, False, translation_table)
    columns = _COLUMNS | sides[0].columns() | sides[1].columns()
    is_dna = all(side.sequences.kind == layout.NUCLEOTIDES for side in sides)
    return columns | {"cigar": _cigars_in_bases} if is_dna else columns
