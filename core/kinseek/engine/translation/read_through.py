"""A hit that ends near a stop codon is aligned again in a window of its whole frame, so that it can go on beyond."""

from typing import NamedTuple

import numpy as np

from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import Table
from kinseek.engine.selection import located, overlapping
from kinseek.engine.translation import codons
from kinseek.jit import Array
from kinseek.plugin import Origins, Seeds, Segments
from kinseek.plugin.ragged import places_in_groups
from kinseek.plugin.sorting import lexical_order

NEAR = 30
"""A hit may go on if at most this many codons lie between its end and the stop."""
FEWEST_RESIDUES = 3
"""Both sequences must have this many beyond the stop."""
WINDOW_GRAIN, SLACK = 64, 1.1
"""A window has room for the rest of the other sequence and its gaps, in steps, so that the hits of an ORF share it."""
LONGEST_REACH = 2048
"""A window reaches at most this many codons beyond its ORF. A hit that gets to its end is taken on from there."""


class Windows(NamedTuple):
    """These are one side's sequences for some hits."""

    segments: Segments
    indices: Array


def open_ends(table: Table) -> tuple[Array, Array]:
    """Return how far to look beyond the start and the end of each hit's segment: first of the query, then the target.

    Both have the shape (hits, 2). That is 0 where the hit is not near a stop, or where either sequence ends.
    """
    sides = table.query, table.target
    inside = [np.column_stack([s.bounds[:, 0], s.segments.lengths[s.indices] - s.bounds[:, 1]]) for s in sides]
    outside = [_codons_outside(side) * (own <= NEAR) for side, own in zip(sides, inside, strict=True)]

    def reach(own: int, other: int) -> Array:
        rest = inside[other] + outside[other] - inside[own]
        steps = np.ceil((SLACK * rest + NEAR) / WINDOW_GRAIN).astype(np.int64)
        wanted = np.minimum(steps * WINDOW_GRAIN, LONGEST_REACH)
        return np.minimum(wanted, outside[own]) * (np.minimum(rest, outside[own]) > FEWEST_RESIDUES)

    return reach(0, 1), reach(1, 0)


def _codons_outside(side: HitSide) -> Array:
    if not side.segments.origins:
        return np.zeros((len(side.indices), 2), np.int64)
    origins, counts = side.segments.origins.take(side.indices), side.segments.lengths[side.indices]
    return np.column_stack(codons.codons_beside(origins, counts, side.encoded))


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
    waiting, kept = lexical_order((keys, -table.alignments.scores, *boxes.T)), []
    while len(waiting):
        is_best = places_in_groups(keys[waiting]) == 0
        best, waiting = waiting[is_best], waiting[~is_best]
        kept.append(best)
        waiting = waiting[~overlapping(keys[waiting], boxes[waiting], keys[best], boxes[best])]
    return np.sort(np.concatenate([waiting, *kept]))
