"""This kernel runs Gotoh inside a band of diagonals, one query position at a time, with a diagonal in each lane.

A diagonal is a target position less a query position. The traceback finds its steps from the best scores alone.
"""

import math
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, aligned_empty, kernel, simd
from kinseek.plugin import (
    CODE_BITS,
    MAX_LETTERS,
    Alignments,
    GapCosts,
    Pairs,
    Profiles,
    Segments,
    Traces,
    Track,
    add_run,
    reverse_runs,
)

GRAIN = 32
"""Widths are multiples of this, whatever the processor's vectors."""
MARGIN = 6
LEAST_WORDS, WEAKEST_SHARE = 3, 16
"""A diagonal counts if it has this many shared words, and this fraction of those of the best."""
_WORD_NATS = 12
_PADDING = 64
_SCATTER = 0x1E3779B97F4A7C15
MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION


class Bands(NamedTuple):
    """Each pair's band starts at the diagonal in `firsts`."""

    firsts: Array
    widths: Array
    """This is the number of diagonals in the band, or 0 if a pair has none that counts."""


def find_bands(queries: Segments, targets: Segments, pairs: Pairs, index: int, track: Track) -> Bands:
    """Return a band around the diagonals of the words that occur in the target, and once in the query."""
    length = min(12, round(_WORD_NATS / math.log(max(2, int(np.count_nonzero(track.frequencies))))))
    longest = int(queries.lengths[pairs.queries].max())
    table, votes = (
        np.empty(8 << longest.bit_length(), np.int64),
        np.zeros(longest + targets.lengths[pairs.targets].max(), np.int32),
    )
    bands = Bands(*np.zeros((2, len(pairs)), np.int64))
    _vote(
        (queries.codes[index], queries.offsets, pairs.queries),
        (targets.codes[index], targets.offsets, pairs.targets),
        length,
        table,
        votes,
        bands,
    )
    return bands


@kernel
def _vote(
    queries: tuple[Array, Array, Array],
    targets: tuple[Array, Array, Array],
    length: int,
    table: Array,
    votes: Array,
    bands: Bands,
) -> None:
    """Count the shared words on each diagonal.

    `table` holds a word and its position; of two in a slot, the later stays.
    """
    word_mask, slot_mask = (1 << 5 * length) - 1, 0
    for pair in range(len(bands.firsts)):
        query = queries[0][queries[1][queries[2][pair]] : queries[1][queries[2][pair] + 1]]
        target = targets[0][targets[1][targets[2][pair]] : targets[1][targets[2][pair] + 1]]
        if pair == 0 or queries[2][pair] != queries[2][pair - 1]:
            slot_mask, word = 1, 0
            while slot_mask < 2 * len(query):
                slot_mask = 2 * slot_mask + 1
            for slot in range(2 * slot_mask + 2):
                table[slot] = -1
            for i in range(len(query)):
                word = (word << 5 | query[i] & CODE_BITS) & word_mask
                slot = 2 * (word * _SCATTER >> 32 & slot_mask)
                table[slot], table[slot + 1] = word, -1 if table[slot] == word or i < length - 1 else i
        word = most = 0
        for j in range(len(target)):
            word = (word << 5 | target[j] & CODE_BITS) & word_mask
            slot = 2 * (word * _SCATTER >> 32 & slot_mask)
            place = j - max(table[slot + 1], 0) + len(query)
            votes[place] += (table[slot] == word) & (table[slot + 1] >= 0) & (j >= length - 1)
            most = max(most, votes[place])
        min_votes, low, high = max(LEAST_WORDS, most // WEAKEST_SHARE), len(votes), -1
        for place in range(len(query) + len(target)):
            if votes[place] >= min_votes:
                low, high = min(low, place), place
            votes[place] = 0
        if high >= 0:
            bands.widths[pair] = (high - low + 2 * MARGIN + GRAIN) // GRAIN * GRAIN
            bands.firsts[pair] = (low + high + 1 - bands.widths[pair]) // 2 - len(query)


class _Scratch(NamedTuple):
    letters: Array
    """This is the target from the band's first position on. Positions outside the target score 0."""
    scores: Array
    cells: Array
    """This has a row of zeros, and then a row for each query position."""
    insertions: Array


def align_in_bands(
    profiles: Profiles, targets: Segments, pairs: Pairs, bands: Bands, gaps: GapCosts, dtype: type[np.integer]
) -> Alignments:
    """Return the best alignment within each band, if any scores above 0. The scores must fit `dtype`."""
    heights, strides = profiles.lengths[pairs.queries], bands.widths + _PADDING
    size = int(((heights + 1) * strides).max())
    scratch = _Scratch(
        np.empty((heights + strides).max(), np.uint8),
        aligned_empty(size, np.int8),
        aligned_empty(size, dtype),
        aligned_empty(strides.max(), dtype),
    )
    found = Traces.empty(len(pairs), 3 * heights.sum())
    _align(
        profiles.scores,
        profiles.offsets,
        targets.codes,
        targets.offsets,
        (pairs.queries, pairs.targets),
        bands,
        gaps,
        scratch,
        found,
        simd.Shape(),
    )
    return found.alignments()


def _add_scores(
    profile: Array, tracks: int, track: int, target: Array, first: int, width: int, scratch: _Scratch, shape: simd.Shape
) -> None:
    letters, scores, height = scratch.letters, scratch.scores, len(profile) // (tracks * MAX_LETTERS)
    for at in range(height + width + _PADDING):
        letters[at] = target[first + at] & CODE_BITS if 0 <= first + at < len(target) else MAX_LETTERS
    for i in range(height):
        for lane in range(0, width, simd.lanes(simd.load(letters, 0, shape))):
            row = simd.lookup(profile, (i * tracks + track) * MAX_LETTERS, simd.load(letters, i + lane, shape))
            at = i * (width + _PADDING) + lane
            simd.store(scores, at, row + simd.load(scores, at, row) if track else row)


def _fill(height: int, width: int, gaps: GapCosts, scratch: _Scratch, shape: simd.Shape) -> tuple[int, int]:
    """Compute the band's cells. Return the best score, and the first row that has it."""
    cells, insertions = scratch.cells, scratch.insertions
    zero = simd.splat(simd.load(cells, 0, shape), 0)
    lanes, opening, extension = simd.lanes(zero), simd.splat(zero, gaps.open), simd.splat(zero, gaps.extend)
    for lane in range(0, width + lanes, lanes):
        simd.store(cells, lane, zero)
        simd.store(insertions, lane, zero)
    best = best_row = 0
    for i in range(height):
        above, row = cells[i * width :], cells[(i + 1) * width :]
        carried = highest = zero
        for lane in range(0, width, lanes):
            insertion = simd.load(insertions, lane + 1, zero)
            cell = simd.maximum(
                simd.load(above, lane, zero) + simd.load_widened(scratch.scores, i * (width + _PADDING) + lane, zero),
                insertion,
            )
            opened = simd.subtract_to_zero(cell, opening)
            deletion = simd.running_maximum(simd.shift_in(opened, carried), gaps.extend)
            carried, highest = (
                simd.maximum(opened, simd.subtract_to_zero(deletion, extension)),
                simd.maximum(highest, cell),
            )
            cell = simd.maximum(cell, deletion)
            simd.store(row, lane, cell)
            simd.store(
                insertions,
                lane,
                simd.maximum(simd.subtract_to_zero(insertion, extension), simd.subtract_to_zero(cell, opening)),
            )
        score = simd.reduce_maximum(highest)
        best, best_row = max(best, score), i + 1 if score > best else best_row
    return best, best_row


@kernel
def _align(
    profiles: Array,
    offsets: Array,
    codes: tuple[Array, ...],
    target_offsets: Array,
    pairs: tuple[Array, Array],
    bands: Bands,
    gaps: GapCosts,
    scratch: _Scratch,
    found: Traces,
    shape: simd.Shape,
) -> None:
    cells, runs, row_size = scratch.cells, found.runs, len(codes) * MAX_LETTERS
    for pair in range(len(bands.firsts)):
        query, target, first, width = pairs[0][pair], pairs[1][pair], bands.firsts[pair], bands.widths[pair]
        profile = profiles[offsets[query] * row_size : offsets[query + 1] * row_size]
        for track in range(len(codes)):
            _add_scores(
                profile,
                len(codes),
                track,
                codes[track][target_offsets[target] : target_offsets[target + 1]],
                first,
                width,
                scratch,
                shape,
            )
        wanted, i = _fill(offsets[query + 1] - offsets[query], width, gaps, scratch, shape)
        lane, count, box = 0, 0, found.boxes[4 * pair :]
        while cells[i * width + lane] != wanted:
            lane += 1
        found.scores[pair], box[1], box[3] = wanted, i, i + first + lane
        while wanted > 0:
            operation, length, at = MATCH, 1, i * width + lane
            if wanted == cells[at - width] + scratch.scores[(i - 1) * (width + _PADDING) + lane]:
                i -= 1
            else:
                reach, source = min(i, width - lane), wanted + gaps.open - gaps.extend
                while length < reach and cells[at - length * (width - 1)] != source + length * gaps.extend:
                    length += 1
                if length < reach:
                    operation, i, lane = INSERTION, i - length, lane + length
                else:
                    operation, length = DELETION, 1
                    while cells[at - length] != source + length * gaps.extend:
                        length += 1
                    lane -= length
            wanted = cells[i * width + lane]
            count = add_run(runs, 0, count, length << 2 | operation)
        box[0], box[2], found.run_counts[pair] = i, i + first + lane, count
        reverse_runs(runs, 0, count)
        runs = runs[count:]
