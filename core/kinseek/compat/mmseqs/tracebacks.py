"""These functions complete alignments of which only the ends or the traceback are known.

For each alignment, `queries` has the index of its profile, and `targets` that of its segment among the context's.
"""

from dataclasses import replace
from itertools import groupby

import numpy as np

from kinseek.base.errors import InputError
from kinseek.engine.refining.global_alignment import MOST_CELLS, align_globally
from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, Alignments, Pairs, Profiles, SearchContext, offsets_of
from kinseek.plugin.ragged import concatenate_ranges

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION


def scores_along(
    found: Alignments, profiles: Profiles, queries: Array, targets: Array, context: SearchContext
) -> Array:
    """Return the score of each traceback."""
    lengths, operations = (found.runs >> 2).astype(np.int64), found.runs & 3
    owners = np.arange(len(found)).repeat(np.diff(found.run_offsets))
    matched = lengths * (operations == MATCH)

    def matched_positions(starts: Array, gap: int) -> Array:
        passed = offsets_of(lengths * (operations != gap))
        return concatenate_ranges(passed[:-1] + (starts - passed[found.run_offsets[:-1]])[owners], matched)

    rows = matched_positions(profiles.offsets[queries] + found.boxes[:, 0], DELETION)
    columns = matched_positions(context.targets.offsets[targets] + found.boxes[:, 2], INSERTION)
    by_column = np.zeros(len(rows), np.int64)
    for track, codes in enumerate(context.targets.codes):
        by_column += profiles.scores[rows, track, codes[columns] & CODE_BITS]
    by_run = np.diff(offsets_of(by_column)[offsets_of(matched)])
    by_run -= (operations != MATCH) * (context.gaps.open + (lengths - 1) * context.gaps.extend)
    return np.diff(offsets_of(by_run)[found.run_offsets])


def traced_in_boxes(
    found: Alignments, has_starts: Array, profiles: Profiles, queries: Array, targets: Array, context: SearchContext
) -> Alignments:
    """Give each alignment that has no traceback one that reaches from corner to corner of its box.

    That is the best local one in the box, with global ones for what is left on either side. Where `has_starts` is
    false, the box only limits the start.
    """
    rows = np.flatnonzero(np.diff(found.run_offsets) == 0)
    if not len(rows):
        return found
    pairs = Pairs(queries[rows], targets[rows], 0 * rows)
    local = context.align_within(profiles, pairs, found.boxes[rows], np.ones(len(rows), np.int64))
    local = replace(local, pairs=rows[local.pairs])
    boxes = found.boxes.copy()
    are_open = ~has_starts[local.pairs]
    boxes[local.pairs[are_open], ::2] = local.boxes[are_open, ::2]
    are_whole = (local.boxes == boxes[local.pairs]).all(axis=1)
    places = dict(zip(local.pairs.tolist(), range(len(local)), strict=True))

    def across(row: int, top: int, bottom: int, left: int, right: int) -> list[int]:
        height, width = bottom - top, right - left
        if not (height and width):
            return [height << 2 | INSERTION] * bool(height) + [width << 2 | DELETION] * bool(width)
        if height * width > MOST_CELLS:
            raise InputError(f"{height:,} by {width:,} residues are too many to align again; search with -a")
        first, start = profiles.offsets[queries[row]], context.targets.offsets[targets[row]]
        codes = np.stack([track[start + left : start + right] for track in context.targets.codes])
        return align_globally(profiles.scores[first + top : first + bottom], codes, context.gaps).runs.tolist()

    def extended(row: int) -> list[int]:
        top, bottom, left, right = boxes[row].tolist()
        if row not in places:
            return across(row, top, bottom, left, right)
        inner = local.take(np.array([places[row]]))
        inner_top, inner_bottom, inner_left, inner_right = inner.boxes[0].tolist()
        before = across(row, top, inner_top, left, inner_left)
        after = across(row, inner_bottom, bottom, inner_right, right)
        alike = groupby([*before, *inner.runs.tolist(), *after], lambda run: run & 3)
        return [sum(run >> 2 for run in runs) << 2 | operation for operation, runs in alike]

    rest = np.setdiff1d(rows, local.pairs[are_whole])
    runs = list(map(extended, rest.tolist()))
    joined = np.array([run for some in runs for run in some], np.uint32)
    others = Alignments(rest, 0 * rest, boxes[rest], joined, offsets_of(list(map(len, runs))))
    kept = found.take(np.flatnonzero(np.diff(found.run_offsets)))
    return Alignments.join([kept, local.take(np.flatnonzero(are_whole)), others]).by_pair()
