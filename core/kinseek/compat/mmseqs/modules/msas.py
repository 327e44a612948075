"""These modules make multiple alignments."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

import kinseek
from kinseek import InputError, OptionError
from kinseek.compat.mmseqs import alignments, layout
from kinseek.compat.mmseqs.alignments import QLEN, TARGET, TLEN, Alignments
from kinseek.compat.mmseqs.databases import Database, Headers, Outputs, new_database, words_by_line
from kinseek.compat.mmseqs.flags import Flags, flag_of, one_of, refuse_unless_neutral, typed
from kinseek.compat.mmseqs.query_rows import Letters, a3m_rows

_FASTA, _STOCKHOLM, _A3M, _A3M_WITH_SCORES = 2, 4, 5, 6
_FILTER_DEFAULTS = {"max_seq_id": 0.9, "qid": "0", "qsc": -20.0, "cov": 0.0, "diff": 1000, "filter_min_enable": 0}
_ABSENT = -1
_LOWER_CASE = bytes(range(ord("a"), ord("z") + 1))


class Row(NamedTuple):
    key: int
    letters: bytes
    """This has a letter or a dash for each position of the query, and insertions in lower case."""
    evalue: float
    scores: bytes
    """These are the fields of its line, without the key and the CIGAR."""
    line: int = -1
    """This is the index of that line in its entry."""

    @property
    def matches(self) -> bytes:
        return self.letters.translate(None, _LOWER_CASE)


def query_centred(query: str, target: str, result: str, flags: Flags) -> Iterator[tuple[int, bytes, list[Row]]]:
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
        from kinseek.compat.mmseqs.result_hits import traced_entries

        entries = traced_entries(query, target, hits, flags)
    residues = Letters(targets)
    for key, entry in entries:
        letters, lines = queries.sequence(key, layout.QUERY_LETTER).upper(), Alignments(result, [(key, entry)])
        if len(texts := a3m_rows(lines, np.full(len(lines), len(letters)), residues)) < len(lines):
            raise InputError(
                f"{result}, entry {key}: its alignments do not fit the sequences; were the databases mixed up?"
            )
        scores = map(b"\t".join, zip(*lines.texts[TARGET + 1 : TLEN + 1], strict=True))
        rows = map(Row, lines.integers(TARGET), texts.raw(), lines.evalues, scores, range(len(lines)))
        # pairaln writes a line without a length for a species that a chain lacks.
        filled = (
            row if length else row._replace(key=_ABSENT, scores=b"")
            for row, length in zip(rows, lines.integers(QLEN), strict=True)
        )
        yield key, letters, [row for row in filled if not (query == target and row.key == key)]


class _WithAbsent(Headers):
    def __getitem__(self, key: int) -> bytes:
        return b"DUMMY" if key == _ABSENT else super().__getitem__(key)


def split_filter_flags(flags: Flags, is_on: int = 1, module: str = "") -> tuple[dict[str, Any], Flags]:
    """Return the keywords of the diversity filter, with MMseqs2's defaults, and the other flags.

    A `module` that is named takes no others that could change its result.
    """
    others, options = dict(flags), dict(_FILTER_DEFAULTS)
    for name, default in _FILTER_DEFAULTS.items():
        if (flag := flag_of(name)) in others:
            options[name] = typed(flag, others.pop(flag), type(default))
    if module:
        refuse_unless_neutral(module, others)
        others = {flag: value for flag, value in others.items() if flag == "--threads"}
    return options if is_on else {"max_seq_id": 1.0, "diff": 0}, others


def _diverse(query: str, letters: bytes, rows: list[Row], options: Mapping[str, Any]) -> list[Row]:
    alphabet = "dna" if Database(query).kind == layout.NUCLEOTIDES else "protein"
    kept = kinseek.filter_rows([letters, *(row.letters for row in rows)], alphabet=alphabet, **options)
    return [rows[place - 1] for place in kept[1:]]


def filterresult(query: str, target: str, result: str, output: str, *, flags: Flags) -> None:
    """QUERY TARGET RESULT OUTPUT: keep the lines whose rows pass --max-seq-id, --qid, --qsc, --cov and --diff."""
    (options, flags), hits = split_filter_flags(flags, module="filterresult"), Database(result)
    if not alignments.has_cigars(hits):
        raise InputError(f"{result}: has no CIGARs, which filterresult needs; search or align with -a")
    with new_database(output, hits.kind, query, target, result) as writer:
        for key, letters, rows in query_centred(query, target, result, flags):
            lines = hits[key].splitlines(keepends=True)
            writer.add(key, b"".join(lines[row.line] for row in _diverse(query, letters, rows, options)))


def result2msa(
    query: str,
    target: str,
    result: str,
    output: str,
    *,
    msa_format_mode: int = _FASTA,
    skip_query: bool = False,
    filter_msa: int = 0,
    flags: Flags,
) -> None:
    """QUERY TARGET RESULT OUTPUT: write each query's alignment, as 2: FASTA, 4: Stockholm, 5: A3M, 6: with scores."""
    one_of("--msa-format-mode", msa_format_mode, (_FASTA, _STOCKHOLM, _A3M, _A3M_WITH_SCORES))
    one_of("--filter-msa", filter_msa, (0, 1))
    options, flags = split_filter_flags(flags)
    if "--allow-deletion" in flags:
        raise OptionError("result2msa lacks --allow-deletion; A3M has the insertions")
    queries, targets = Headers(query), _WithAbsent(target)

    def text(key: int, letters: bytes, rows: list[Row]) -> bytes:
        rows = _diverse(query, letters, rows, options) if filter_msa else rows
        named: list[tuple[Headers, Row]] = [(queries, Row(key, letters, 0, b""))] * (not skip_query) + [
            (targets, row) for row in rows
        ]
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
            outputs.flat_file(output).writelines(entry for _, entry in texts)
        else:
            outputs.database(output, layout.MSAS).add_all(texts)


def _stockholm_entries(path: str, tag: bytes) -> Iterator[bytes]:
    rows, name, count = dict[bytes, list[bytes]](), b"", 0
    for number, words in enumerate(words_by_line(path), 1):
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
