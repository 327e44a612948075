"""These functions align short ORFs beside a hit, in which a gene may go on after a frameshift or a stop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import Table
from kinseek.engine.selection import new_rows
from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Origins, Pairs, Records, SearchContext, Segments, Texts, offsets_of
from kinseek.plugin.ragged import concatenate_ranges, copy_ranges

FEWEST_RESIDUES = 8
"""A short segment must reach this many residues beyond the end of the hit."""
MOST_SKIPPED = 15
"""At most this many residues may lie between a hit and a short segment."""
UNGAPPED_SHARE = 0.7
"""A short segment is aligned only if it reaches this share of the score that it needs without gaps."""
OVERRUN = 3
"""A hit is taken to have run on past a frameshift by chance for this many residues."""


class Neighbours(NamedTuple):
    """These are short segments, and the indices of those that adjoin a hit."""

    segments: Segments
    indices: Array
    hits: Array
    """This has the hit that each of `indices` adjoins. No two have the same segment and the same partner."""


def with_adjoining_hits(
    table: Table,
    trials: Array,
    evalue: float,
    context: SearchContext,
    align: Callable[[Segments, Array, Segments, Pairs, Array], Table],
) -> Table:
    """Return the table with the hits of short segments added. `trials` are those that each hit's E-value counts.

    `align` takes query segments, the indices of those to use, target segments, pairs among these, and their trials.
    """
    waiting = [(table, trials)]
    while waiting and len(table):
        hits, trials = waiting.pop(0)
        needed = (np.log(trials) - np.log(max(evalue, 1e-300))) / context.nats_per_score
        for side, partner in ((hits.query, hits.target), (hits.target, hits.query)):
            near = side.segments.origins and _neighbours(side, partner, hits.alignments.scores, needed, context)
            if not near:
                continue
            sides = [(near.segments, near.indices), (partner.segments, partner.indices[near.hits])]
            (queries, query_indices), (targets, target_indices) = sides if side is hits.query else sides[::-1]
            order, (indices, numbers) = (
                np.argsort(query_indices, kind="stable"),
                np.unique(query_indices, return_inverse=True),
            )
            pairs, pair_trials = Pairs(numbers[order], target_indices[order], 0 * order), trials[near.hits[order]]
            found = align(queries, indices, targets, pairs, pair_trials)
            if len(found := found.take(new_rows(found, table))):
                waiting.append((found, pair_trials[found.alignments.pairs]))
                table = Table.join([table, found])
    return table


def _neighbours(
    side: HitSide, partner: HitSide, scores: Array, needed: Array, context: SearchContext
) -> Neighbours | None:
    """Find the short segments that adjoin hits on their translated `side`, where both sequences go on for long enough.

    `scores` are those of the hits, and `needed` what a piece beside each must score to be significant.
    """
    assert side.segments.origins is not None
    alphabet, fewest_residues = context.alphabet, needed * np.diff(side.bounds)[:, 0] / scores
    origins, longest = side.segments.origins.take(side.indices), alphabet.shortest_segment - 1
    # A row for what lies before each hit, and one for what lies after. `directions` are along the record.
    places = origins.start + side.bounds.T * origins.step
    directions = np.sign(origins.step) * np.array([[-1], [1]])
    own_room = np.where(directions > 0, side.lengths - places, places) // np.abs(origins.step)
    partner_room = np.stack([partner.bounds[:, 0], partner.segments.lengths[partner.indices] - partner.bounds[:, 1]])
    room = np.minimum(np.minimum(own_room, partner_room) + OVERRUN, longest)
    ends, hits = np.nonzero(room >= fewest_residues.clip(FEWEST_RESIDUES))
    if not len(hits):
        return None

    # Many hits end at the same place, and share one window.
    keys = origins.record[hits].astype(np.int64) << 33 | places[ends, hits] + 8
    _, distinct, window_of = np.unique(keys, return_index=True, return_inverse=True)
    records, centres, step = origins.record[hits[distinct]], places[ends, hits][distinct], abs(int(origins.step[0]))
    reach, lengths = step * (longest + MOST_SKIPPED + 2), side.lengths[hits[distinct]]
    starts, stops = (centres - reach).clip(0), np.minimum(centres + reach, lengths)
    short = alphabet.short_segments(_windows(side, records, starts, stops))
    assert short.origins is not None

    first, stop = (np.searchsorted(short.origins.record, window_of, edge) for edge in ("left", "right"))
    owners, chosen = np.arange(len(hits)).repeat(stop - first), concatenate_ranges(first, stop - first)
    ends, hits, windows, steps = ends[owners], hits[owners], window_of[owners], short.origins.step[chosen]
    begins = short.origins.start[chosen] + starts[windows]
    extents = np.stack([begins, begins + short.lengths[chosen] * steps])
    near, far = np.sort((extents - places[ends, hits]) * directions[ends, hits], axis=0) // step
    # These limits also rule out the segments that a window has cut off.
    kept = np.flatnonzero((steps == origins.step[hits]) & (near <= MOST_SKIPPED) & (far >= FEWEST_RESIDUES))
    # A piece that goes on from the hit matches where the partner goes on. Few do, so that is tested without gaps first.
    edges, firsts = partner.bounds[hits[kept], ends[kept]], partner.segments.offsets[partner.indices[hits[kept]]]
    reaches = np.column_stack([-longest - MOST_SKIPPED, MOST_SKIPPED]) + longest * ends[kept, None]
    bounds = firsts[:, None] + (edges[:, None] + reaches).clip(
        0, partner.segments.lengths[partner.indices[hits[kept]], None]
    )
    ungapped = np.empty(len(kept), np.int64)
    pieces = short.codes[0], short.offsets, chosen[kept]
    _best_ungapped(pieces, partner.segments.codes[0], bounds, context.tracks[0].scores, ungapped)
    if not len(kept := kept[ungapped >= UNGAPPED_SHARE * needed[hits[kept]]]):
        return None
    located = np.column_stack([records[windows], begins, steps])[kept]
    located, firsts, indices = np.unique(located, axis=0, return_index=True, return_inverse=True)
    used, indices, hits = short.take(chosen[kept[firsts]]), indices.reshape(-1), hits[kept]
    once = np.unique(indices << 32 | partner.indices[hits], return_index=True)[1]
    record, start, direction = located.T.copy()
    segments = Segments(used.codes, used.offsets, Origins(record, start, direction.astype(origins.step.dtype)))
    return Neighbours(segments, indices[once], hits[once])


@kernel
def _best_ungapped(
    pieces: tuple[Array, Array, Array], partners: Array, bounds: Array, matrix: Array, scores: Array
) -> None:
    """Write each pair's best ungapped score to `scores`.

    `pieces` has the short segments' codes and offsets, and the chosen ones. `bounds` has a start and a stop in
    `partners` for each.
    """
    codes, offsets, chosen = pieces
    for pair in range(len(scores)):
        piece, partner = (
            codes[offsets[chosen[pair]] : offsets[chosen[pair] + 1]],
            partners[bounds[2 * pair] : bounds[2 * pair + 1]],
        )
        best = 0
        for diagonal in range(1 - len(piece), len(partner)):
            total = 0
            for at in range(max(0, -diagonal), min(len(piece), len(partner) - diagonal)):
                total = max(
                    total + matrix[(piece[at] & CODE_BITS) * MAX_LETTERS + (partner[at + diagonal] & CODE_BITS)], 0
                )
                best = max(best, total)
        scores[pair] = best


def _windows(side: HitSide, records: Array, starts: Array, stops: Array) -> Records:
    """Return a stretch of each of these records, as a record of its own."""
    encoded = side.encoded
    firsts = encoded.offsets[records]
    fields = {
        name: copy_ranges(encoded.arrays[f"fields/{name}"], firsts + starts, firsts + stops) for name in encoded.fields
    }
    return Records(
        Texts(np.zeros(0, np.uint8), np.zeros(len(records) + 1, np.int64)), offsets_of(stops - starts), fields
    )
