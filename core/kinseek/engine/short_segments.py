"""Short ORFs beside a hit. After a frameshift or a stop, a gene may go on in an ORF too short to have been searched."""

from typing import NamedTuple

import numpy as np

from kinseek.engine.selection import overlapping
from kinseek.engine.table import Side, Table
from kinseek.jit import Array
from kinseek.plugin import Alphabet, Origins, Records, Segments, Texts, offsets_of
from kinseek.plugin.records import copy_ranges, ranges

FEWEST_RESIDUES = 8
"""That a short segment must have beyond the end of the hit."""
MOST_SKIPPED = 15
"""Residues that may lie between a hit and a short segment."""
OVERRUN = 3
"""Residues by which a hit is taken to have run on past a frameshift by chance."""


class Neighbours(NamedTuple):
    segments: Segments
    indices: Array
    hits: Array
    """The hit that each of `indices` adjoins. No two have the same segment and the same partner."""


def neighbours(side: Side, partner: Side, fewest_residues: Array, alphabet: Alphabet) -> Neighbours | None:
    """Find the short segments that adjoin hits on their translated `side`, where both sequences go on for long enough.

    `fewest_residues` is, for each hit, how long a piece of the same quality must be to be significant.
    """
    assert side.segments.origins is not None
    origins, longest = side.segments.origins.take(side.indices), alphabet.shortest_segment - 1
    # A row for what lies before each hit, and one for what lies after. `ways` is their direction along the record.
    places = origins.start + side.bounds.T * origins.step
    ways = np.sign(origins.step) * np.array([[-1], [1]])
    own_room = np.where(ways > 0, side.lengths - places, places) // np.abs(origins.step)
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
    owners, chosen = np.arange(len(hits)).repeat(stop - first), ranges(first, stop - first)
    ends, hits, windows, steps = ends[owners], hits[owners], window_of[owners], short.origins.step[chosen]
    begins = short.origins.start[chosen] + starts[windows]
    extents = np.stack([begins, begins + short.lengths[chosen] * steps])
    near, far = np.sort((extents - places[ends, hits]) * ways[ends, hits], axis=0) // step
    # These limits also rule out the segments that a window has cut off.
    kept = np.flatnonzero((steps == origins.step[hits]) & (near <= MOST_SKIPPED) & (far >= FEWEST_RESIDUES))
    if not len(kept):
        return None
    located = np.column_stack([records[windows], begins, steps])[kept]
    located, firsts, indices = np.unique(located, axis=0, return_index=True, return_inverse=True)
    pieces, indices, hits = short.take(chosen[kept[firsts]]), indices.reshape(-1), hits[kept]
    once = np.unique(indices << 32 | partner.indices[hits], return_index=True)[1]
    record, start, direction = located.T.copy()
    segments = Segments(pieces.codes, pieces.offsets, Origins(record, start, direction.astype(origins.step.dtype)))
    return Neighbours(segments, indices[once], hits[once])


def _windows(side: Side, records: Array, starts: Array, stops: Array) -> Records:
    collection = side.collection
    firsts = collection.offsets[records]
    fields = {
        name: copy_ranges(collection.arrays[f"fields/{name}"], firsts + starts, firsts + stops)
        for name in collection.fields
    }
    return Records(
        Texts(np.zeros(0, np.uint8), np.zeros(len(records) + 1, np.int64)), offsets_of(stops - starts), fields
    )


def new_rows(found: Table, known: Table) -> Array:
    """Return the rows of the hits that overlap no known hit of the same records in the same frames."""

    def located(table: Table) -> tuple[Array, Array]:
        columns = []
        for side in (table.query, table.target):
            frames = side.frames.astype(np.int64) << 40
            columns += [np.minimum(*side.ends) + frames, np.maximum(*side.ends) + 1 + frames]
        return table.query.records.astype(np.int64) << 32 | table.target.records, np.column_stack(columns)

    same_query = known.take(np.flatnonzero(np.isin(known.query.records, found.query.records)))
    return np.flatnonzero(~overlapping(*located(found), *located(same_query)))
