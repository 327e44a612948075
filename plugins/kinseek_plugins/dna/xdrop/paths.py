"""The kernels that extend seeds share this view of a pair, and these ways to score it and to write its runs."""

from typing import NamedTuple

from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION


class PairSequences(NamedTuple):
    table: Array
    by_code: int
    """This is true if the table's rows are codes, as in a matrix, and false if they are positions."""
    query: tuple[Array, ...]
    query_start: int
    query_stop: int
    target: tuple[Array, ...]
    target_start: int
    target_stop: int


def sequences_of_pair(
    table: Array, by_code: int, sequences: tuple[tuple[tuple[Array, ...], Array], ...], query: int, target: int
) -> PairSequences:
    """Return one pair's sequences.

    `sequences` has the codes and the offsets of the queries, and then of the targets.
    """
    (query_codes, query_offsets), (target_codes, target_offsets) = sequences
    return PairSequences(
        table,
        by_code,
        query_codes,
        query_offsets[query],
        query_offsets[query + 1],
        target_codes,
        target_offsets[target],
        target_offsets[target + 1],
    )


def table_row(pair: PairSequences, track: int, i: int) -> int:
    """Return where one track's scores of query residue i start in the table."""
    line = (pair.query[track][i] & CODE_BITS) if pair.by_code else i
    return (line * len(pair.query) + track) * MAX_LETTERS


def pair_score(pair: PairSequences, i: int, j: int) -> int:
    total = 0
    for track in range(len(pair.query)):
        total += pair.table[table_row(pair, track, i) + (pair.target[track][j] & CODE_BITS)]
    return total
