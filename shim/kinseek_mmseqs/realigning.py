"""Multiple alignments need CIGARs. These functions make them for a result that has none."""

from collections.abc import Iterator, Sequence

import kinseek
from kinseek_mmseqs import alignments, layout
from kinseek_mmseqs.alignments import CIGAR, QSTART, TSTART, Alignments
from kinseek_mmseqs.comparing import Sequences, align_listed, options_for
from kinseek_mmseqs.reading import Database, whole_database
from kinseek_mmseqs.result_hits import ComputedColumns
from kinseek_mmseqs.result_output import AlignmentOutput


def align_again(
    query: str, target: str, pairs: Database, flags: Sequence[str]
) -> tuple[kinseek.Results, Sequences, Sequences]:
    """Align the pairs of a result that has no alignments, such as clusters. Also return the two databases."""
    queries = Sequences(query)
    options = options_for(kinseek.align_pairs, flags, queries, Sequences(whole_database(target)))
    results, targets = align_listed(queries, target, pairs, {"alt_ali": 0} | options)
    return results, queries, targets


def _best_of_each_target(entry: bytes) -> bytes:
    """Keep each target's first line, as DNA has one for either strand."""
    best: dict[bytes, bytes] = {}
    for line in entry.splitlines(keepends=True):
        best.setdefault(line.partition(b"\t")[0], line)
    return b"".join(best.values())


def _aligned_pairs(query: str, target: str, pairs: Database, flags: Sequence[str]) -> Iterator[tuple[int, bytes]]:
    results, queries, targets = align_again(query, target, pairs, flags)
    entries, output = dict[int, bytes](), AlignmentOutput()
    output.has_cigars = True
    output.write_entries(results, queries, targets, entries.__setitem__)
    return ((key, _best_of_each_target(entries.get(key, b""))) for key in pairs.keys())  # noqa: SIM118


def _with_cigars(query: str, target: str, result: Database, flags: Sequence[str]) -> Iterator[tuple[int, bytes]]:
    computed = ComputedColumns(query, target, result, flags)
    for batch in alignments.batches(computed.places):
        lines = Alignments(result.path, list(result.entries_at(batch)))
        columns = [*lines.texts[:CIGAR], computed.column("cigar", lines)]
        for column, name in ((QSTART, "qstart"), (TSTART, "tstart")):  # A result may have -1 for these.
            columns[column] = [b"%d" % (int(start or 0) - 1) for start in computed.column(name, lines)]
        rows = [b"\t".join(row) + b"\n" if row[CIGAR] else b"" for row in zip(*columns, strict=True)]
        yield from ((key, b"".join(some)) for key, some in lines.by_entry(rows))


def traced_entries(query: str, target: str, result: Database, flags: Sequence[str]) -> Iterator[tuple[int, bytes]]:
    """Return the entries of any result as alignments with CIGARs."""
    trace = _with_cigars if result.kind == layout.ALIGNMENTS else _aligned_pairs
    return trace(query, target, result, flags)
