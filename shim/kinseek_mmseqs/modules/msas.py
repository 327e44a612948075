"""These modules make multiple alignments."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from kinseek import InputError, OptionError
from kinseek_mmseqs import alignments, layout
from kinseek_mmseqs.alignments import EVALUE, QEND, QSTART, TARGET, TEND, TLEN, TSTART, Alignments
from kinseek_mmseqs.arguments import one_of
from kinseek_mmseqs.reading import QUERY_LETTER, Database, Headers
from kinseek_mmseqs.text_files import open_text
from kinseek_mmseqs.writing import Outputs, new_database

_FASTA, _STOCKHOLM, _A3M, _A3M_WITH_SCORES = 2, 4, 5, 6
_LOWER_CASE = bytes(range(ord("a"), ord("z") + 1))


class Row(NamedTuple):
    key: int
    letters: bytes
    """This has a letter or a dash for each position of the query, and insertions in lower case."""
    evalue: float
    scores: bytes
    """These are the fields of its line, without the key and the CIGAR."""

    @property
    def matches(self) -> bytes:
        return self.letters.translate(None, _LOWER_CASE)


def query_centred(query: str, target: str, result: str, flags: Sequence[str]) -> Iterator[tuple[int, bytes, list[Row]]]:
    """Yield each entry's key, its query's letters, and a row for each hit. Pairs without a CIGAR are aligned."""
    queries, targets, hits = (
        Database(query, *layout.SEQUENCE_KINDS),
        Database(target, *layout.SEQUENCE_KINDS),
        Database(result),
    )
    if (queries.kind == layout.NUCLEOTIDES) != (targets.kind == layout.NUCLEOTIDES):
        raise OptionError(
            f"{result}: a translated search gives no multiple alignment; search the output of extractorfs"
        )
    entries: Iterable[tuple[int, bytes]] = hits
    if hits.kind != layout.ALIGNMENTS or not alignments.has_cigars(hits):
        from kinseek_mmseqs.realigning import traced_entries

        entries = traced_entries(query, target, hits, flags)
    target_letters = lru_cache(1)(targets.sequence)
    for key, entry in entries:
        letters, lines = queries.sequence(key, QUERY_LETTER).upper(), Alignments(result, [(key, entry)])
        rows = [_row(lines, line, len(letters), target_letters) for line in range(len(lines))]
        if any(len(row.matches) != len(letters) for row in rows):
            raise InputError(
                f"{result}, entry {key}: its alignments do not fit the sequences; were the databases mixed up?"
            )
        yield key, letters, [row for row in rows if not (query == target and row.key == key)]


def _row(lines: Alignments, line: int, length: int, target_letters: Callable[[int], bytes]) -> Row:
    key, first, last, start, end = (lines.integers(column)[line] for column in (TARGET, QSTART, QEND, TSTART, TEND))
    letters, runs = (
        target_letters(key)[min(start, end) : max(start, end) + 1].upper(),
        alignments.runs_of(lines.cigars[line]),
    )
    if (first > last) != (start > end):
        from kinseek_mmseqs.modules.translation import reverse_complement

        letters = reverse_complement(letters)
    pieces, done = [b"-" * min(first, last)], 0
    for size, operation in reversed(runs) if first > last else runs:
        piece = b"-" * size if operation == b"I" else letters[done : done + size]
        pieces.append(piece.replace(b"*", b"X").lower() if operation == b"D" else piece)
        done += size * (operation != b"I")
    scores = b"\t".join(column[line] for column in lines.texts[TARGET + 1 : TLEN + 1])
    return Row(key, b"".join(pieces) + b"-" * (length - 1 - max(first, last)), float(lines.texts[EVALUE][line]), scores)


def result2msa(
    query: str,
    target: str,
    result: str,
    output: str,
    *,
    msa_format_mode: int = _FASTA,
    skip_query: bool = False,
    filter_msa: int = 0,
    flags: Sequence[str] = (),
) -> None:
    """QUERY TARGET RESULT OUTPUT: write each query's alignment, as 2: FASTA, 4: Stockholm, 5: A3M, 6: with scores."""
    one_of("--msa-format-mode", msa_format_mode, (_FASTA, _STOCKHOLM, _A3M, _A3M_WITH_SCORES))
    one_of("--filter-msa", filter_msa, [0])
    if stray := [flag for flag in flags if flag == "--allow-deletion"]:
        raise OptionError(f"result2msa lacks {stray[0]}; A3M has the insertions")
    queries, targets = Headers(query), Headers(target)

    def text(key: int, letters: bytes, rows: list[Row]) -> bytes:
        named = [(queries, Row(key, letters, 0, b""))] * (not skip_query) + [(targets, row) for row in rows]
        if msa_format_mode == _FASTA:
            return b"".join(b">%b\n%b\n" % (headers[row.key], row.matches) for headers, row in named)
        if msa_format_mode == _STOCKHOLM:
            lines = b"".join(b"%b %b\n" % (headers.id(row.key), row.matches) for headers, row in named)
            return b"# STOCKHOLM 1.0\n%b//\n" % lines
        titles = (
            [headers.id(row.key), *[row.scores] * bool(row.scores and msa_format_mode > _A3M)] for headers, row in named
        )
        return b"".join(
            b">%b\n%b\n" % (b"\t".join(title), row.letters) for title, (_, row) in zip(titles, named, strict=True)
        )

    texts = ((key, text(key, *rest)) for key, *rest in query_centred(query, target, result, flags))  # type: ignore[arg-type]
    with Outputs(query, target, result) as outputs:
        if msa_format_mode == _STOCKHOLM:
            outputs.file(output).writelines(entry for _, entry in texts)
        else:
            outputs.database(output, layout.MSAS).add_all(texts)


def _stockholm_entries(path: str, tag: bytes) -> Iterator[bytes]:
    rows, name, count = dict[bytes, list[bytes]](), b"", 0
    with open_text(path) as text:
        for number, line in enumerate(text, 1):
            words = line.encode(errors="surrogateescape").split()
            if words[:2] == [b"#=GF", tag] and len(words) > 2:
                name = words[2] + b" "
            elif words[:1] == [b"//"] and rows:
                yield b">" + name + b">".join(b"%b\n%b\n" % (row, b"".join(parts)) for row, parts in rows.items())
                rows, name, count = {}, b"", count + 1
            elif len(words) == 2 and not words[0].startswith(b"#") and re.fullmatch(rb"[A-Za-z*?.~_-]+", words[1]):
                rows.setdefault(words[0], []).append(words[1].replace(b".", b"-"))
            elif words and not words[0].startswith(b"#"):
                raise InputError(f"{path}, line {number}: is not a row of a Stockholm alignment")
    if rows or not count:
        raise InputError(f"{path}: is truncated, or is not Stockholm: it does not end with //")


def convertmsa(stockholm: str, output: str, *, identifier_field: int = 1) -> None:
    """STOCKHOLM OUTPUT: write each alignment as an entry of aligned FASTA, named by 0: its ID, or 1: its AC."""
    one_of("--identifier-field", identifier_field, (0, 1))
    with new_database(output, layout.MSAS, stockholm) as writer:
        writer.add_all(enumerate(_stockholm_entries(stockholm, (b"ID", b"AC")[identifier_field])))
