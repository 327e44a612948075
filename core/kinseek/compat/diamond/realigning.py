"""DIAMOND aligns with its own correction for composition, and with X in place of repeats and of short ORFs.

Either can change a score by a half, so the pairs that kinseek has found are aligned again in that way.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.jit import Array
from kinseek.plugin import (
    CODE_BITS,
    MASK_BIT,
    Pairs,
    Profiles,
    SearchContext,
    Seeds,
    Segments,
    Track,
    concatenate_ranges,
    offsets_of,
)
from kinseek.scoring.corrected_scores import diamond_profiles
from kinseek.scoring.masking import Repeats, mask_repeats
from kinseek.store.context import with_targets

_LONGEST_PERIOD = 50
_ROOM_TO_GROW = 40
"""With fewer residues beyond an end, an alignment cannot pay for a gap that would leave its band."""


@lru_cache(maxsize=4)
def _with_diamonds_wildcard(track: Track) -> Track:
    """In all of DIAMOND's matrices, X scores -1 against every residue. It reads U and O as X."""
    count = len(track.letters)
    scores = track.scores[:count, :count].copy()
    wildcards = [track.letters.index(letter) for letter in "XUO"]
    residues = [code for code, letter in enumerate(track.letters) if letter != "*"]
    scores[np.ix_(wildcards, residues)] = scores[np.ix_(residues, wildcards)] = -1
    return replace(track, matrix=scores)


@lru_cache(maxsize=4)
def _masked_repeats(track: Track) -> Repeats:
    """DIAMOND masks longer periods than kinseek, and takes lambda from the background that the matrix implies."""
    letters = np.flatnonzero(track.frequencies)
    scores, (low, high) = track.scores[np.ix_(letters, letters)], track.nats_per_score * np.array([0.9, 1.1])
    for _ in range(30):
        middle = (low + high) / 2
        shares = np.linalg.solve(np.exp(middle * scores), np.ones(len(letters)))
        low, high = (middle, high) if shares.sum() > 1 else (low, middle)
    return Repeats(track, _LONGEST_PERIOD, float(middle) if shares.min() > 0 else track.nats_per_score)


def _mask_short_orfs(segments: Segments, shortest: Array, track: Track) -> None:
    """Put X for each stretch between stops that is under its segment's `shortest`, unless it is the longest there."""
    codes, offsets = segments.codes[0], segments.offsets
    stops = np.flatnonzero(codes == track.letters.index("*"))
    starts, ends = np.sort(np.append(offsets[:-1], stops + 1)), np.sort(np.append(stops, offsets[1:]))
    firsts = np.arange(len(offsets)) + np.searchsorted(stops, offsets)
    lengths = ends - starts
    limits = np.minimum(shortest, np.maximum.reduceat(lengths, firsts[:-1]))
    is_short = lengths < limits.repeat(np.diff(firsts))
    codes[concatenate_ranges(starts[is_short], lengths[is_short])] = track.wildcard_code


def _shortest_orfs(codon_counts: Array) -> Array:
    """Return DIAMOND's default of --min-orf, for queries of these lengths."""
    return np.select([codon_counts < 30, codon_counts < 100], [1, 20], 40)


def _hard_masked(
    side: HitSide, track: Track, context: SearchContext, min_orf: int | None = None
) -> tuple[Segments, Array]:
    """Return the distinct segments of the hits, and for each hit the index of its own among them."""
    distinct, places = np.unique(side.indices, return_inverse=True)
    taken = side.segments.take(distinct)
    segments = Segments((codes := taken.codes[0] & np.uint8(CODE_BITS),), taken.offsets)
    if origins := taken.origins:
        offsets = side.encoded.offsets
        usual = _shortest_orfs((offsets[origins.record + 1] - offsets[origins.record]) // 3)
        _mask_short_orfs(segments, np.full_like(usual, min_orf) if min_orf else usual, track)
    if context.mask:
        mask_repeats(segments, [_masked_repeats(track)], context.workers)
        codes[codes >= MASK_BIT] = track.wildcard_code
    return segments, places


def _ends_as_seeds(table: Table) -> Seeds:
    """An alignment that has no room to grow needs only a band around its ends. The others get no seeds."""
    boxes = table.alignments.boxes
    lengths = np.column_stack([side.segments.lengths[side.indices] for side in (table.query, table.target)])
    room = np.maximum(boxes[:, ::2].min(axis=1), (lengths - boxes[:, 1::2]).min(axis=1))
    is_whole = room < _ROOM_TO_GROW
    if not table.query.segments.origins:  # A protein may match another copy of a domain better than the seeded one.
        is_whole &= (lengths < 2 * (boxes[:, 1::2] - boxes[:, ::2])).all(axis=1)
    ends = boxes[is_whole][:, [0, 2, 1, 3]] - [0, 0, 1, 1]
    return Seeds(offsets_of(2 * is_whole), np.ascontiguousarray(ends.reshape(-1, 2)))


def realigned(pipeline: Pipeline, table: Table) -> Table:
    """Return the hits with DIAMOND's alignments and raw scores. One that is masked throughout is dropped."""
    if not len(table):
        return table
    table, context = table.take(np.argsort(table.query.indices, kind="stable")), pipeline.context
    track = _with_diamonds_wildcard(context.tracks[0])
    queries, query_of = _hard_masked(table.query, track, context, pipeline.settings.plugin_options.get("min_length"))
    targets, target_of = _hard_masked(table.target, track, context)
    profiles = Profiles(track.scores[:, None], queries, by_code=True)
    if table.column_settings.corrects_composition:
        profiles = diamond_profiles(queries, track)
    pairs = Pairs(query_of, target_of, table.alignments.scores, _ends_as_seeds(table))
    found = pipeline.aligner.align(profiles, pairs, np.ones(len(table), np.int64), with_targets(context, targets))
    table = table.take(found.pairs)
    query, target = replace(table.query, bounds=found.boxes[:, :2]), replace(table.target, bounds=found.boxes[:, 2:])
    values = {name: table.values[name] for name in ("learned", "bits", "evalue")} | {"diamond_raw": found.scores}
    return Table(query, target, table.tracks, found, table.column_settings, values)
