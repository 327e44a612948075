"""Extend alignments to a record's end where its letter means nothing, as a chain's first and last 3Di states do."""

from collections.abc import Sequence

import numpy as np

from kinseek.plugin import CODE_BITS, Alignments, Pairs, Profiles, Segments, Track

REACH = 3
"""At most this many residues could have been left out of an alignment because of the last one."""


def extend_to_ends(
    found: Alignments, profiles: Profiles, targets: Segments, pairs: Pairs, tracks: Sequence[Track]
) -> Alignments:
    """Return the alignments, each taken on to an end nearby if that pays once the undefined letter there scores 0."""
    queries, chosen = pairs.queries[found.pairs], pairs.targets[found.pairs]
    starts = np.column_stack([profiles.offsets[queries], targets.offsets[chosen]])
    lengths = np.column_stack([profiles.lengths[queries], targets.lengths[chosen]])
    scores, boxes, runs = found.scores.copy(), found.boxes.copy(), found.runs.copy()
    for edge, direction in ((0, -1), (1, 1)):
        room = (lengths - boxes[:, 1::2] if edge else boxes[:, ::2]).min(axis=1)
        hits = np.flatnonzero((room > 0) & (room <= REACH))
        room, gains = room[hits], np.zeros(len(hits), np.int64)
        for step in range(REACH):
            i, j = (starts[hits] + boxes[hits, edge::2] + edge - 1 + direction * np.minimum(step, room - 1)[:, None]).T
            for index, track in enumerate(tracks):
                rows = profiles.segments.codes[index][i] & CODE_BITS if profiles.by_code else i
                gains += profiles.table[rows, index, targets.codes[index][j] & CODE_BITS] * (
                    step < room - track.undefined_ends
                )
        hits, room, gains = hits[gains > 0], room[gains > 0], gains[gains > 0]
        scores[hits] += gains
        boxes[hits, edge::2] += direction * room[:, None]
        runs[found.run_offsets[hits + edge] - edge] += (room << 2).astype(np.uint32)
    return Alignments(found.pairs, scores, boxes, runs, found.run_offsets)
