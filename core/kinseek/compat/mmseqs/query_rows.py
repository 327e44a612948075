"""These kernels work on the CIGARs of a result as text: they make rows of A3M, and join two alignments into one."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.base.complements import reverse_complement
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.alignments import QEND, QLEN, QSTART, TARGET, TEND, TSTART, Alignments, runs_of
from kinseek.compat.mmseqs.databases import LOADED_INDEX_BYTES, Database
from kinseek.jit import Array, kernel
from kinseek.plugin import Texts, offsets_of
from kinseek.plugin.formatting import write_number
from kinseek.plugin.ragged import take_ranges

_MATCH, _INSERTION, _DELETION, _DASH, _STOP, _X, _ZERO, _NINE, _LOWER_A, _LOWER_Z = b"MID-*X09az"
_CASE_BIT = ord("a") - ord("A")
_RUN_BYTES = 60
"""Each run of two CIGARs adds at most three runs to their chain, of at most 20 bytes."""


def as_texts(strings: Sequence[bytes]) -> Texts:
    return Texts(np.frombuffer(b"".join(strings), np.uint8), offsets_of(np.fromiter(map(len, strings), np.int64)))


def integers(lines: Alignments, column: int) -> Array:
    try:
        return np.array(lines.integers(column), np.int64)
    except OverflowError:
        raise InputError("a result has a number that is too large; is it damaged?") from None


class Letters:
    """This fetches the residues of many keys at once."""

    def __init__(self, database: Database) -> None:
        self._database = database

    @cached_property
    def _plain(self) -> tuple[Array, Array] | None:
        """Return the lines of the index and the data, if the entries lie in one file as they are."""
        path, files = self._database.path, layout.data_files(self._database.path)
        index = Path(f"{path}.index")
        if self._database.dbtype not in (layout.PROTEINS, layout.NUCLEOTIDES) or len(files) > 1:
            return None
        if not (0 < index.stat().st_size <= LOADED_INDEX_BYTES and Path(files[0]).stat().st_size):
            return None
        if (text := index.read_bytes()).translate(None, b"0123456789\t\n"):
            return None
        numbers = np.fromstring(text, np.int64, sep=" ")
        if len(numbers) != 3 * text.count(b"\n"):
            return None
        return np.ascontiguousarray(numbers.reshape(-1, 3).T), np.asarray(np.memmap(files[0], np.uint8, "r"))

    def of(self, keys: Array) -> Texts:
        """Return each key's residues, perhaps with a line end after them."""
        if self._plain:
            (known, starts, sizes), data = self._plain
            places = np.searchsorted(known, keys).clip(0, len(known) - 1)
            starts, stops = starts[places], starts[places] + sizes[places] - 1
            if (known[places] == keys).all() and ((starts <= stops) & (stops <= len(data))).all():
                offsets, letters = take_ranges(starts, stops, data)
                return Texts(letters, offsets)
        return as_texts([self._database.sequence(key) for key in keys.tolist()])


def a3m_rows(lines: Alignments, widths: Array, targets: Letters, with_insertions: bool = True) -> Texts:
    """Return a row for each line, up to the first that does not fit its sequences.

    A line of `pairaln` for a species that a chain lacks gives dashes. `widths` has the length of each line's query.
    """
    first, last, start, end = (integers(lines, column) for column in (QSTART, QEND, TSTART, TEND))
    is_present, cigars = integers(lines, QLEN) != 0, list(lines.cigars)
    present = np.flatnonzero(is_present)
    distinct, places = np.unique(integers(lines, TARGET)[present], return_inverse=True)
    whole, starts, stops = targets.of(distinct), *np.zeros((2, len(lines)), np.int64)
    starts[present], stops[present] = (
        whole.offsets[places] + each[present].clip(0, np.diff(whole.offsets)[places])
        for each in (np.minimum(start, end), np.maximum(start, end) + 1)
    )
    offsets, letters = take_ranges(starts, stops, whole.data)
    for line in np.flatnonzero(is_present & ((first > last) != (start > end))).tolist():
        own = letters[offsets[line] : offsets[line + 1]]
        own[:] = np.frombuffer(reverse_complement(own.tobytes().upper()), np.uint8)
    for line in np.flatnonzero(is_present & (first > last)).tolist():
        cigars[line] = b"".join(b"%d%b" % run for run in reversed(runs_of(cigars[line])))
    for line in np.flatnonzero(~is_present).tolist():
        cigars[line] = b""
    spans = np.column_stack([np.minimum(first, last), np.maximum(first, last) + 1]) * is_present[:, None]
    rows, texts = Texts(np.empty(widths.sum() + len(letters), np.uint8), np.zeros_like(offsets)), as_texts(cigars)
    count = _fill_rows(
        (texts.data, texts.offsets), (letters, offsets), spans, widths, with_insertions, (rows.data, rows.offsets)
    )
    return rows.slice(0, count)


def _run_at(cigar: Array, at: int) -> tuple[int, int, int]:
    """Return the length and the operation of the run at this place, and the place of the next."""
    length, start = 0, at
    while at < len(cigar) - 1 and _ZERO <= cigar[at] <= _NINE:
        length, at = min(10 * length + int(cigar[at]) - _ZERO, 1 << 40), at + 1
    return length if at > start else 1, int(cigar[at]), at + 1


@kernel
def _fill_rows(
    cigars: tuple[Array, Array],
    targets: tuple[Array, Array],
    spans: Array,
    widths: Array,
    with_insertions: bool,
    rows: tuple[Array, Array],
) -> int:
    for line in range(len(widths)):
        cigar, letters = cigars[0][cigars[1][line] : cigars[1][line + 1]], targets[0][targets[1][line] :]
        row, left = rows[0][rows[1][line] :], targets[1][line + 1] - targets[1][line]
        column, stop, at, used = spans[2 * line], spans[2 * line + 1], 0, 0
        if column < 0 or stop > widths[line]:
            return line
        for place in range(column):
            row[place] = _DASH
        filled = column
        while at < len(cigar):
            length, operation, at = _run_at(cigar, at)
            column += length * (operation != _DELETION)
            if column > stop or (operation != _INSERTION and used + length > left):
                return line
            for step in range(length if operation != _DELETION or with_insertions else 0):
                letter = _DASH if operation == _INSERTION else int(letters[used + step])
                letter -= _CASE_BIT * (_LOWER_A <= letter <= _LOWER_Z)
                row[filled] = (_X if letter == _STOP else letter) | _CASE_BIT if operation == _DELETION else letter
                filled += 1
            used += length * (operation != _INSERTION)
        if column != stop:
            return line
        for place in range(widths[line] - stop):
            row[filled + place] = _DASH
        rows[1][line + 1] = rows[1][line] + filled + widths[line] - stop
    return len(widths)


def chained(first: Alignments, first_lines: Array, second: Alignments, second_lines: Array) -> tuple[Array, Texts]:
    """Align the queries of some lines to the targets of others, through the sequence between.

    Return rows of the first and last position in the query and in the target, and CIGARs, which may be empty.
    """
    one, other = as_texts(first.cigars).take(first_lines), as_texts(second.cigars).take(second_lines)
    one_starts, other_starts = _starts(first)[first_lines], _starts(second)[second_lines]
    most_runs = len(one.data) + len(other.data)
    ends, cigars = np.zeros((len(one), 4), np.int64), Texts(np.empty(_RUN_BYTES * most_runs, np.uint8), 0 * one.offsets)
    _chain(
        (one.data, one.offsets, one_starts),
        (other.data, other.offsets, other_starts),
        ends,
        cigars.data,
        cigars.offsets,
    )
    return ends, cigars.slice(0, len(cigars))


def _starts(lines: Alignments) -> Array:
    return np.column_stack([integers(lines, QSTART), integers(lines, TSTART)])


def _next_block(cigar: Array, at: int, i: int, j: int) -> tuple[int, int, int, int]:
    """Return where the next stretch without gaps starts on both sides, its length or 0, and the place after its run."""
    while at < len(cigar):
        length, operation, at = _run_at(cigar, at)
        if operation == _MATCH and length:
            return i, j, length, at
        i, j = i + length * (operation == _INSERTION), j + length * (operation == _DELETION)
    return i, j, 0, at


def _write_run(length: int, operation: int, text: Array, filled: int) -> int:
    if length <= 0:
        return filled
    filled = write_number(length, 0, 1, text, filled)
    text[filled] = operation
    return filled + 1


@kernel
def _chain(
    first: tuple[Array, Array, Array], second: tuple[Array, Array, Array], ends: Array, text: Array, offsets: Array
) -> None:
    for pair in range(len(offsets) - 1):
        one, other = first[0][first[1][pair] : first[1][pair + 1]], second[0][second[1][pair] : second[1][pair + 1]]
        # A block of the first starts at i in the query and j in the middle; one of the second at k there, and at m.
        i, j, length, at = _next_block(one, 0, first[2][2 * pair], first[2][2 * pair + 1])
        k, m, size, other_at = _next_block(other, 0, second[2][2 * pair], second[2][2 * pair + 1])
        filled, matches, query_stop, target_stop = offsets[pair], 0, 0, 0
        while length and size:
            start, stop = max(j, k), min(j + length, k + size)
            if start < stop:
                in_query, in_target = i + start - j, m + start - k
                if not matches:
                    ends[4 * pair], ends[4 * pair + 2] = in_query, in_target
                elif in_query > query_stop or in_target > target_stop:
                    filled = _write_run(matches, _MATCH, text, filled)
                    filled = _write_run(in_query - query_stop, _INSERTION, text, filled)
                    filled, matches = _write_run(in_target - target_stop, _DELETION, text, filled), 0
                matches, query_stop, target_stop = (
                    matches + stop - start,
                    in_query + stop - start,
                    in_target + stop - start,
                )
            if j + length <= k + size:
                i, j, length, at = _next_block(one, at, i + length, j + length)
            else:
                k, m, size, other_at = _next_block(other, other_at, k + size, m + size)
        ends[4 * pair + 1], ends[4 * pair + 3] = query_stop - 1, target_stop - 1
        offsets[pair + 1] = _write_run(matches, _MATCH, text, filled)
