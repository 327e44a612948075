"""The diversity filter thins the rows of a query-centred alignment. docs/profiles.md describes it.

Rows are uint8 of shape (sequences, columns): codes, or GAP. The first row is the query. Only a track's real letters
count as residues, so a wildcard is neither identical to anything nor different.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import MAX_LETTERS, Track
from kinseek.plugin.matrices import builtin_name

GAP = 255
WHOLE = 10_000
"""Identities are compared as whole numbers, in parts of this."""
FIRST_LIMIT, SMALLEST_STEP, STEPS_AT_ONCE = 2000, 100, 5
"""With `diff`, the limit of identity starts at 20%, and rises by 1 to 5 points in each pass."""
REACH = 25
"""The limit stops rising at a column once one within this distance has enough rows."""
GAP_OPEN, GAP_EXTEND = 6, 1
LOWERED_PAIRS = """
    AC AI AL AR CC CD CF CM CR CW CY DE DF DG DP DQ EV FS GG GN GR GW HH HN HW HY IL IS IV IY
    KK KL KM LN LS MP MQ MR MS MV MW NN NR NS PV QY TT TW WW YY
"""
"""`qsc` scores in half bits less 0.2, rounded. For BLOSUM62, that is one below the usual score for these pairs."""

_CODE_PLANES = (MAX_LETTERS - 1).bit_length()
_WORD, _BLOCK, _BLOCK_WORDS = 64, 128, 2 * (1 + _CODE_PLANES)
_BATCH_CELLS = 1 << 20
_GAP_LETTERS, _LOWER_CASE = b"-_~", bytes(range(ord("a"), ord("z") + 1)) + b"."


class _Rows(NamedTuple):
    """This describes each row. `starts` and `stops` bound its residues."""

    residues: Array
    starts: Array
    stops: Array
    identical: Array
    """This counts the residues that equal the query's."""
    scores: Array
    planes: Array
    """Each 64 columns have a word with a bit for each residue, and then a word for each bit of the codes."""


@dataclass(frozen=True, kw_only=True)
class RowFilter:
    """These are the options of the filter, with values at which it drops only rows without a residue."""

    max_seq_id: float = 1.0
    qid: str = "0"
    qsc: float = -math.inf
    cov: float = 0.0
    diff: int = 0
    filter_min_enable: int = 0

    def with_options(self, options: Mapping[str, Any]) -> "RowFilter":
        """Return this filter with the values that the options have for it. Other options and None are passed over."""
        return replace(self, **{name: options[name] for name in OPTION_NAMES if options.get(name) is not None})

    def kept(self, rows: Array, track: Track) -> Array:
        """Return the sorted indices of the rows that pass. The query always does."""
        if len(rows) < max(2, self.filter_min_enable):
            return np.arange(len(rows))
        described, edges = _describe(rows, track), [round(WHOLE * float(edge)) for edge in self.qid.split(",")]
        residues, identical = described.residues, WHOLE * described.identical
        passes = (residues > 0) & (WHOLE * residues >= round(WHOLE * self.cov) * rows.shape[1])
        passes &= described.scores >= self.qsc * residues.clip(1)
        if len(edges) == 1:
            bins = [np.arange(1, len(rows))]
            passes &= identical >= edges[0] * residues
        else:
            inside = ((identical > low * residues) & (identical <= high * residues) for low, high in pairwise(edges))
            bins = [1 + np.flatnonzero(each[1:]) for each in inside]
        kept = [
            some if len(some) + 1 < self.filter_min_enable else self._diverse(described, some, passes, rows.shape[1])
            for some in bins
        ]
        return np.unique(np.concatenate([[0], *kept]))

    def _diverse(self, described: _Rows, rows: Array, passes: Array, width: int) -> Array:
        """Return those of the rows that pass and are not too like a kept one."""
        highest, in_passes, waiting = round(WHOLE * self.max_seq_id), 0 < self.diff <= len(rows), rows[passes[rows]]
        if highest >= WHOLE and not in_passes:
            return waiting
        kept = _KeptRows(described, len(waiting) + 1)
        waiting = np.append(0, waiting[np.argsort(-described.residues[waiting], kind="stable")])
        limit, steps, missing = min(FIRST_LIMIT, highest) if in_passes else highest, 1, self.diff
        while len(waiting := waiting[~kept.add_unlike(waiting, limit)]) and limit < highest:
            depths = _depths_nearby(described, kept.rows, width)
            shallow_before = np.append(0, np.cumsum(depths < self.diff))
            waiting = waiting[shallow_before[described.stops[waiting]] > shallow_before[described.starts[waiting]]]
            # The limit rises by half of what would fill the shallowest column at the last pass's rate.
            gained, missing = missing - (self.diff - depths.min()), self.diff - depths.min()
            steps = max(1, min(STEPS_AT_ONCE, steps * missing // (2 * (gained + 1))))
            limit = min(highest, limit + steps * SMALLEST_STEP)
        return kept.rows

    def kept_letters(self, rows: Sequence[bytes], track: Track) -> list[int]:
        """Filter rows of A3M, whose insertions do not count. Raise `ValueError` if they differ in their columns."""
        matches = [row.translate(None, _LOWER_CASE) for row in rows]
        if len(set(map(len, matches))) > 1:
            raise ValueError(next(n for n, row in enumerate(matches) if len(row) != len(matches[0])))
        codes = track.encode(np.arange(256, dtype=np.uint8))
        codes[list(_GAP_LETTERS)] = GAP
        encoded = np.frombuffer(b"".join(matches).translate(codes.tobytes()), np.uint8)
        return self.kept(encoded.reshape(len(rows), -1), track).tolist() if len(encoded) else [0][: len(rows)]


OPTION_NAMES = tuple(each.name for each in fields(RowFilter))
FOR_PROFILES = RowFilter(max_seq_id=0.9, diff=1000)


def unlike_within_groups(rows: Array, groups: Array, max_seq_id: float, track: Track) -> Array:
    """Return the sorted indices of the rows that `max_seq_id` keeps if it compares only rows of the same group."""
    described = _describe(rows, track)
    order = np.lexsort((-described.residues, groups))
    return np.sort(order[_KeptRows(described, len(rows)).add_unlike(order, round(WHOLE * max_seq_id), groups[order])])


@functools.lru_cache(maxsize=16)
def query_scores(track: Track) -> Array:
    """Return what `qsc` gives for each two codes, as int64 of shape (MAX_LETTERS, MAX_LETTERS)."""
    if isinstance(track.matrix, str) and builtin_name(track.matrix) == "BLOSUM62":
        scores = replace(track, weight=1.0).scores.astype(np.int64)
        for first, second in (map(track.letters.find, pair) for pair in LOWERED_PAIRS.split()):
            scores[first, second] = scores[second, first] = scores[first, second] - 1
    else:
        scores = np.rint(2 * track.scores.astype(float) * track.nats_per_score / math.log(2) - 0.2).astype(np.int64)
    return scores * np.outer(track.frequencies > 0, track.frequencies > 0)


def row_batches(height: int, width: int) -> Iterator[slice]:
    """Cut the rows of an alignment into batches, so that temporary arrays stay small."""
    step = max(1, _BATCH_CELLS // max(1, width))
    return (slice(start, start + step) for start in range(0, height, step))


def _describe(rows: Array, track: Track) -> _Rows:
    is_real = np.zeros(256, np.uint8)
    is_real[:MAX_LETTERS] = track.frequencies > 0
    planes = np.empty((len(rows), -(-rows.shape[1] // _BLOCK) * _BLOCK // _WORD, 1 + _CODE_PLANES), np.int64)
    marking = ((2 * np.arange(256) + 1) * is_real).astype(np.uint8).tobytes()
    padded_width = planes.shape[1] * _WORD
    for batch in row_batches(len(rows), padded_width):
        some = rows[batch]
        marked = np.zeros((len(some), padded_width), np.uint8)
        marked[:, : rows.shape[1]] = np.frombuffer(some.tobytes().translate(marking), np.uint8).reshape(some.shape)
        for plane in range(planes.shape[2]):
            planes[batch, :, plane] = np.packbits(marked & 1 << plane, axis=1).view(np.int64)
    described = _Rows._make([*np.zeros((5, len(rows)), np.int64), planes.reshape(len(rows), -1)])
    _describe_rows(np.ascontiguousarray(rows), is_real, query_scores(track), described)
    return described


@kernel
def _describe_rows(rows: Array, is_real: Array, scores: Array, out: _Rows) -> None:
    width = len(rows) // len(out.residues)
    for row in range(len(out.residues)):
        own, start, stop, residues, identical, score, gap_cost, gap_length = rows[row * width :], 0, 0, 0, 0, 0, 0, 0
        for column in range(width):
            code, of_query = own[column], rows[column]
            if is_real[code]:
                start, stop = column if stop == 0 else start, column + 1
                residues, identical = residues + 1, identical + (code == of_query)
                # A gap is paid for only once a residue follows it.
                score += (scores[of_query * MAX_LETTERS + code] if of_query != GAP else 0) - gap_cost
                gap_cost = gap_length = 0
            elif code == GAP and stop and is_real[of_query]:
                gap_cost, gap_length = gap_cost + (GAP_EXTEND if gap_length else GAP_OPEN), gap_length + 1
        out.residues[row], out.identical[row] = residues, identical
        out.starts[row], out.stops[row], out.scores[row] = start, stop, score


def _depths_nearby(described: _Rows, rows: Array, width: int) -> Array:
    """Return, for each column, the most of these rows that span one column within `REACH`."""
    starting, stopping = (np.bincount(ends[rows], minlength=width + 1) for ends in (described.starts, described.stops))
    depths = np.pad(np.cumsum(starting - stopping)[:-1], REACH)
    return np.lib.stride_tricks.sliding_window_view(depths, 2 * REACH + 1).max(axis=1)


class _KeptRows:
    """These are the rows that have been kept so far. Their planes lie block by block, as most pairs need only one."""

    def __init__(self, described: _Rows, most: int) -> None:
        self._described, self.rows = described, np.zeros(0, np.int64)
        self._planes = np.empty(described.planes.shape[1] * most, np.int64)
        self._passed = np.zeros(len(described.residues), np.int64)
        """A row differs enough from this many of the kept rows. As limits only rise, it never meets those again."""

    def add_unlike(self, rows: Array, limit: int, groups: Array | None = None) -> Array:
        """Keep each row in turn, unless it is more identical than `limit` to a kept one. Return which were kept."""
        is_added, groups = np.zeros(len(rows), np.uint8), 0 * rows if groups is None else groups
        job = rows, groups.astype(np.int64), self._passed, is_added
        _add_unlike(self._described, job, limit, self._planes, len(self.rows))
        self.rows = np.append(self.rows, rows[is_added > 0])
        return is_added > 0


def _compare_word(own: Array, other: Array, at: int) -> tuple[int, int]:
    """Return in how many of 64 columns both rows have a residue, and in how many of those the two differ."""
    both, differ = own[at] & other[at], 0
    for plane in range(at + 1, at + 1 + _CODE_PLANES):
        differ |= own[plane] ^ other[plane]
    return simd.population_count(both), simd.population_count(both & differ)


def _next_alike(own: Array, kept: Array, other: int, count: int, enough: int) -> int:
    """Pass over the kept rows that have enough differences in this one block. Most pairs end in this short loop."""
    while other < count and enough:
        theirs = kept[other * _BLOCK_WORDS :]
        if _compare_word(own, theirs, 0)[1] + _compare_word(own, theirs, _BLOCK_WORDS // 2)[1] < enough:
            return other
        other += 1
    return count


@kernel
def _add_unlike(described: _Rows, job: tuple[Array, Array, Array, Array], limit: int, kept: Array, count: int) -> None:
    rows, groups, passed, is_added = job
    words, group_start = len(described.planes) // len(passed), 0
    block_size = len(kept) // words * _BLOCK_WORDS
    for place in range(len(rows)):
        row, group_start = rows[place], count if place and groups[place] != groups[place - 1] else group_start
        own, other = described.planes[row * words :], max(group_start, passed[row])
        first, stop = described.starts[row] // _BLOCK, (described.stops[row] + _BLOCK - 1) // _BLOCK
        # This many differences are enough however many columns the two rows share.
        enough = ((WHOLE - limit) * described.residues[row] + WHOLE - 1) // WHOLE
        while True:
            other = _next_alike(own[first * _BLOCK_WORDS :], kept[first * block_size :], other, count, enough)
            if other == count:
                break
            shared = different = 0
            for block in range(first, stop):
                mine, theirs = own[block * _BLOCK_WORDS :], kept[block * block_size + other * _BLOCK_WORDS :]
                for at in (0, _BLOCK_WORDS // 2):
                    both, differing = _compare_word(mine, theirs, at)
                    shared, different = shared + both, different + differing
                if different >= enough:
                    break
            if different < enough and WHOLE * (shared - different) > limit * shared:
                break
            other += 1
        passed[row] = other
        if other == count:
            for word in range(words):
                kept[word // _BLOCK_WORDS * block_size + count * _BLOCK_WORDS + word % _BLOCK_WORDS] = own[word]
            is_added[place], count = 1, count + 1
