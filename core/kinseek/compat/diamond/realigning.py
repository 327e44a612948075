"""DIAMOND aligns with its own correction for composition, and with X in place of every masked residue.

Either can change a score by a half, so the pairs that kinseek has found are aligned again in that way.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MASK_BIT, Pairs, Profiles, SearchContext, Seeds, Segments, Track, offsets_of
from kinseek.scoring.corrected_scores import diamond_profiles
from kinseek.scoring.masking import mask_repeats
from kinseek.store.context import with_targets

_ROOM_TO_GROW = 40
"""With fewer residues beyond an end, an alignment cannot pay for a gap that would leave its band."""


@lru_cache(maxsize=4)
def _masking_track(track: Track) -> Track:
    """DIAMOND masks a little more than kinseek, as it takes lambda from the background that the matrix implies."""
    letters = np.flatnonzero(track.frequencies)
    scores, (low, high) = track.scores[np.ix_(letters, letters)], track.nats_per_score * np.array([0.9, 1.1])
    for _ in range(30):
        middle = (low + high) / 2
        shares = np.linalg.solve(np.exp(middle * scores), np.ones(len(letters)))
        low, high = (middle, high) if shares.sum() > 1 else (low, middle)
    background = {track.letters[code]: float(share) for code, share in zip(letters, shares, strict=True)}
    return replace(track, background=background) if shares.min() > 0 else track


def _hard_masked(side: HitSide, context: SearchContext) -> tuple[Segments, Array]:
    """Return the distinct segments of the hits, and for each hit the index of its own among them."""
    distinct, places = np.unique(side.indices, return_inverse=True)
    taken, (track,) = side.segments.take(distinct), context.tracks
    segments = Segments((codes := taken.codes[0] & np.uint8(CODE_BITS),), taken.offsets)
    if context.mask:
        mask_repeats(segments, [_masking_track(track)], context.workers)
        codes[codes >= MASK_BIT] = track.wildcard_code
    return segments, places


def _ends_as_seeds(table: Table) -> Seeds:
    """An alignment that has no room to grow needs only a band around its ends. The others get no seeds."""
    boxes = table.alignments.boxes
    lengths = np.column_stack([side.segments.lengths[side.indices] for side in (table.query, table.target)])
    room = np.maximum(boxes[:, ::2].min(axis=1), (lengths - boxes[:, 1::2]).min(axis=1))
    is_whole = room < _ROOM_TO_GROW
    ends = boxes[is_whole][:, [0, 2, 1, 3]] - [0, 0, 1, 1]
    return Seeds(offsets_of(2 * is_whole), np.ascontiguousarray(ends.reshape(-1, 2)))


def realigned(pipeline: Pipeline, table: Table) -> Table:
    """Return the hits with DIAMOND's alignments and raw scores. One that is masked throughout is dropped."""
    if not len(table):
        return table
    table, context = table.take(np.argsort(table.query.indices, kind="stable")), pipeline.context
    (queries, query_of), (targets, target_of) = _hard_masked(table.query, context), _hard_masked(table.target, context)
    profiles = Profiles(context.tracks[0].scores[:, None], queries, by_code=True)
    if table.column_settings.corrects_composition:
        profiles = diamond_profiles(queries, context.tracks[0])
    pairs = Pairs(query_of, target_of, table.alignments.scores, _ends_as_seeds(table))
    found = pipeline.aligner.align(profiles, pairs, np.ones(len(table), np.int64), with_targets(context, targets))
    table = table.take(found.pairs)
    query, target = replace(table.query, bounds=found.boxes[:, :2]), replace(table.target, bounds=found.boxes[:, 2:])
    values = {name: table.values[name] for name in ("learned", "bits", "evalue")} | {"diamond_raw": found.scores}
    return Table(query, target, table.tracks, found, table.column_settings, values)
