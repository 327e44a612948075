"""A hit that ends near a stop codon is aligned again in a window of its whole frame, so that it can go on beyond."""

import math
from typing import NamedTuple

import numpy as np

from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import Table
from kinseek.engine.selection import boxes_overlap, located
from kinseek.engine.translation import codons
from kinseek.engine.translation.codons import CODON
from kinseek.jit import Array, kernel
from kinseek.plugin import Origins, Seeds, Segments
from kinseek.plugin.sorting import lexical_order

NEAR = 30
"""A hit may go on if at most this many codons lie between its end and the stop."""
FEWEST_RESIDUES = 3
"""Both sequences must have this many beyond the stop."""
WINDOW_GRAIN, SLACK = 64, 1.1
"""A window has room for the rest of the other sequence and its gaps, in steps, so that the hits of an ORF share it."""
LONGEST_REACH = 2048
"""A window reaches at most this many codons beyond its ORF. A hit that gets to its end is taken on from there."""
_NO_ORIGINS = Origins(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.int8))


class Windows(NamedTuple):
    """These are one side's sequences for some hits."""

    segments: Segments
    indices: Array


class _Side(NamedTuple):
    """One side of some hits. Without `steps`, it is not translated."""

    indices: Array
    bounds: Array
    offsets: Array
    records: Array
    starts: Array
    steps: Array
    record_offsets: Array


def open_ends(table: Table) -> tuple[Array, tuple[Array, Array]]:
    """Return the rows of the hits that may go on, and how far to look beyond the start and the end of their segments.

    That is an array of shape (rows, 2) for the query, and one for the target. It has 0 where the hit is not near a
    stop, or where either sequence ends.
    """
    rows, reaches = np.empty(len(table), np.int64), np.empty((2, len(table), 2), np.int64)
    count = _find_open_ends((_side_of(table.query), _side_of(table.target)), rows, (reaches[0], reaches[1]))
    return rows[:count], (reaches[0, :count], reaches[1, :count])


def _side_of(side: HitSide) -> _Side:
    records, starts, steps = side.segments.origins or _NO_ORIGINS
    indices, bounds, offsets, records, starts, record_offsets = (
        np.ascontiguousarray(values, np.int64)
        for values in (side.indices, side.bounds, side.segments.offsets, records, starts, side.encoded.offsets)
    )
    return _Side(indices, bounds, offsets, records, starts, np.ascontiguousarray(steps, np.int8), record_offsets)


def _room(side: _Side, hit: int, is_end: int) -> tuple[int, int]:
    """Return the residues between a hit and an end of its segment; and if they are few, the record's codons beyond."""
    segment = side.indices[hit]
    count = side.offsets[segment + 1] - side.offsets[segment]
    inside = count - side.bounds[2 * hit + 1] if is_end else side.bounds[2 * hit]
    if not len(side.steps) or inside > NEAR:
        return inside, 0
    record = side.records[segment]
    length = side.record_offsets[record + 1] - side.record_offsets[record]
    skipped = side.starts[segment] if side.steps[segment] > 0 else length - 1 - side.starts[segment]
    return inside, (length - skipped) // CODON - count if is_end else skipped // CODON


def _reach(own: tuple[int, int], other: tuple[int, int]) -> int:
    (inside, outside), (other_inside, other_outside) = own, other
    rest = other_inside + other_outside - inside
    if min(rest, outside) <= FEWEST_RESIDUES:
        return 0
    return min(math.ceil((SLACK * rest + NEAR) / WINDOW_GRAIN) * WINDOW_GRAIN, LONGEST_REACH, outside)


@kernel
def _find_open_ends(sides: tuple[_Side, _Side], rows: Array, reaches: tuple[Array, Array]) -> int:
    count = 0
    for hit in range(len(rows)):
        total = 0
        for is_end in range(2):
            of_query, of_target, at = _room(sides[0], hit, is_end), _room(sides[1], hit, is_end), 2 * count + is_end
            reaches[0][at], reaches[1][at] = _reach(of_query, of_target), _reach(of_target, of_query)
            total += reaches[0][at] + reaches[1][at]
        rows[count] = hit
        count += total > 0
    return count


def windows_of(side: HitSide, reaches: Array, table: Array) -> Windows:
    """Return each hit's segment with this many more codons before and after it. A protein stays as it is."""
    if not side.segments.origins:
        return Windows(side.segments, side.indices)
    keys = side.indices << 24 | reaches[:, 0] << 12 | reaches[:, 1]
    _, firsts, indices = np.unique(keys, return_index=True, return_inverse=True)
    (record, start, step), (before, after) = side.segments.origins.take(side.indices[firsts]), reaches[firsts].T
    counts = before + side.segments.lengths[side.indices[firsts]] + after
    return Windows(
        codons.translated(Origins(record, start - before * step, step), counts, side.encoded, table), indices
    )


def seeds_in_windows(old: Table, reaches: tuple[Array, Array]) -> Seeds:
    """Return the first and the last pair of each hit, for the aligners that keep near their seeds."""
    ends = (side.bounds - [0, 1] + reach[:, :1] for side, reach in zip((old.query, old.target), reaches, strict=True))
    return Seeds(2 * np.arange(len(old) + 1), np.stack(list(ends), axis=2).reshape(-1, 2))


def goes_further(found: Table, old: Table, reaches: tuple[Array, Array]) -> Array:
    """Return which alignments in windows take the `old` hit of their row beyond its segment, and improve on it."""
    overlaps, leaves = np.ones(len(found), bool), np.zeros(len(found), bool)
    for new, own, reach in zip((found.query, found.target), (old.query, old.target), reaches, strict=True):
        start, stop = new.bounds.T - reach[:, 0]
        overlaps &= (start < own.bounds[:, 1]) & (own.bounds[:, 0] < stop)
        leaves |= (start < 0) | (stop > own.segments.lengths[own.indices])
    return overlaps & leaves & (found.values["evalue"] <= old.values["evalue"])


def distinct_rows(table: Table) -> Array:
    """Return the rows of the hits that overlap no better one, as both halves of a gene lead to the same alignment."""
    keys, boxes = located(table)
    order, is_kept = lexical_order((keys, -table.alignments.scores, *boxes.T)), np.empty(len(table), bool)
    _keep_apart(keys[order], boxes.take(order, axis=0), is_kept)
    return np.sort(order[is_kept])


@kernel
def _keep_apart(keys: Array, boxes: Array, is_kept: Array) -> None:
    """Keep each of these sorted boxes unless it overlaps an earlier one with its key that is kept."""
    first = 0
    for row in range(len(keys)):
        first = first if keys[row] == keys[first] else row
        is_kept[row] = True
        for earlier in range(first, row):
            if is_kept[earlier] and boxes_overlap(boxes[4 * row :], boxes[4 * earlier :]):
                is_kept[row] = False
                break
