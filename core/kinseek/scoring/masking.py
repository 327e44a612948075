"""Find tandem repeats and low complexity with the hidden Markov model of tantan (Frith 2011, NAR 39:e23).

One background state, and a repeat state for each period k, which emits a letter by its likeness to the letter k
places back. A residue is masked when the repeat states hold at least 90% of its posterior probability. The model
runs only on the regions that a fast screen leaves.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MASK_BIT, MAX_LETTERS, Profiles, Segments, Track, Workers
from kinseek.scoring.repeat_screen import Screen, make_screen, suspect_regions

REPEAT_START, REPEAT_END, PERIOD_DECAY = 0.005, 0.05, 0.9
MAX_BACKGROUND_PROBABILITY = 0.1
LANES = 8
"""A register has this many floats on every machine, so that sums round alike and masks are the same everywhere."""
STRETCH = 1 << 20
"""A longer segment is masked in stretches of this size, in bounded memory and on all cores."""
BLOCK = 1024
"""The likelihood ratios of this many residues are tabulated at a time."""
RESCALE = 2.0**30
"""Probabilities are multiplied or divided by this when they leave its range: rarely, and without rounding."""
MAX_RATIO = 1e4


class RepeatModel(NamedTuple):
    ratios: Array
    """These are the likelihood ratios of two letters, of shape (codes, rows). Rows are padded to fours."""
    rows: Array
    """This gives the row of each code. Letters without a background frequency share the wildcard's."""
    entries: Array
    """These are the probabilities of entering each repeat state, the longest period first, after padding zeros."""


class Repeats(NamedTuple):
    """This says which repeats a model looks for."""

    track: Track
    longest_period: int
    nats_per_score: float

    @classmethod
    def of(cls, track: Track) -> "Repeats":
        return cls(track, track.repeat_period + -track.repeat_period % LANES, track.nats_per_score)


@functools.lru_cache(maxsize=16)
def repeat_model(repeats: Repeats) -> RepeatModel:
    track, longest_period, nats_per_score = repeats
    scored_as, rows = np.unique(
        np.where(track.frequencies > 0, np.arange(MAX_LETTERS), track.wildcard_code), return_inverse=True
    )
    scores = track.scores[np.ix_(scored_as[rows], scored_as)]
    ratios = np.exp(nats_per_score * scores).clip(1 / MAX_RATIO, MAX_RATIO)
    ratios = np.pad(ratios, ((0, 0), (0, -len(scored_as) % 4)), constant_values=1)
    weights = np.pad(PERIOD_DECAY ** np.arange(longest_period)[::-1], (-longest_period % LANES, 0))
    return RepeatModel(
        np.ascontiguousarray(ratios, np.float32), rows, (REPEAT_START * weights / weights.sum()).astype(np.float32)
    )


@functools.lru_cache(maxsize=16)
def repeat_screen(repeats: Repeats) -> Screen:
    model = repeat_model(repeats)
    entries = model.entries[-repeats.longest_period :].astype(float)
    step_nats = np.log(model.ratios[:, model.rows].T.astype(float) * (1 - REPEAT_END) / (1 - REPEAT_START))
    odds = 1 / MAX_BACKGROUND_PROBABILITY - 1
    return make_screen(step_nats, np.log(odds / (entries * REPEAT_END)))


def mask_residues(segments: Segments, track: int, record_offsets: Array, is_masked: Array) -> None:
    """Set one track's mask bit in place, by a bool for each residue of the records. A codon goes by its first base."""
    if origins := segments.origins:
        owners = np.arange(len(segments)).repeat(segments.lengths)
        steps = (np.arange(len(owners)) - segments.offsets[owners]) * origins.step[owners]
        is_masked = is_masked[(record_offsets[origins.record] + origins.start)[owners] + steps]
    segments.codes[track][is_masked] |= MASK_BIT


def mask_repeats(segments: Segments, repeats_of_tracks: Sequence[Repeats], workers: Workers | None = None) -> None:
    """Set the mask bit, in place, in the tracks whose longest period is not 0."""
    offsets = segments.offsets
    cuts = [
        np.arange(offsets[long], offsets[long + 1], STRETCH)[1:] for long in np.flatnonzero(segments.lengths > STRETCH)
    ]
    offsets = np.sort(np.concatenate([offsets, *cuts])) if cuts else offsets
    runs = list(pairwise([0, *np.flatnonzero(np.diff(offsets[:-1] // STRETCH)) + 1, len(offsets) - 1]))

    def mask(job: tuple[Array, Repeats, Array]) -> None:
        codes, repeats, bounds = job
        model = repeat_model(repeats)
        periods = len(model.entries)
        table = np.empty(MAX_LETTERS * (BLOCK + periods) + 16, np.float32)
        forward, scales = np.empty((2, np.diff(bounds).max(initial=0)), np.float32)
        regions = suspect_regions(codes, bounds, repeat_screen(repeats))
        _mask(
            codes, regions, model, table, forward, scales, (simd.Shape(periods // LANES, 4 * LANES), simd.Shape(4, 16))
        )

    jobs = [
        (codes, repeats, offsets[start : stop + 1])
        for codes, repeats in zip(segments.codes, repeats_of_tracks, strict=True)
        if repeats.longest_period
        for start, stop in runs
    ]
    list(workers.map(mask, jobs) if workers else map(mask, jobs))


def _tabulate(codes: Array, start: int, model: RepeatModel, table: Array, shape: simd.Shape) -> None:
    """Fill row a of the table with letter a's ratio to each residue of the block, and to those just before it."""
    periods = len(model.entries)
    stride, row_count = BLOCK + periods, len(model.ratios) // MAX_LETTERS
    before = min(start, periods)
    for row in range(row_count):
        for place in range(periods - before):
            table[row * stride + place] = 0.0
    block, columns = codes[start - before : start + BLOCK], table[periods - before :]
    last = len(block) - 1
    # Four residues at a time are transposed in `square`. Past the end, the last one is repeated.
    square, four = table[MAX_LETTERS * stride :], simd.last_register(simd.load(table, 0, shape))
    for place in range(0, len(block), 4):
        first = model.ratios[(block[place] & CODE_BITS) * row_count :]
        second = model.ratios[(block[min(place + 1, last)] & CODE_BITS) * row_count :]
        third = model.ratios[(block[min(place + 2, last)] & CODE_BITS) * row_count :]
        fourth = model.ratios[(block[min(place + 3, last)] & CODE_BITS) * row_count :]
        for row in range(0, row_count, 4):
            simd.store(square, 0, simd.load(first, row, four))
            simd.store(square, 4, simd.load(second, row, four))
            simd.store(square, 8, simd.load(third, row, four))
            simd.store(square, 12, simd.load(fourth, row, four))
            simd.store(square, 0, simd.transpose(simd.load(square, 0, shape)))
            for step in range(4):
                simd.store(columns, (row + step) * stride + place, simd.load(square, 4 * step, four))


@kernel
def _mask(
    all_codes: Array,
    regions: Array,
    model: RepeatModel,
    table: Array,
    forward: Array,
    scales: Array,
    shapes: tuple[simd.Shape, simd.Shape],
) -> None:
    """Run the forward and the backward algorithm on each region, and set the mask bits."""
    entries = simd.load(model.entries, 0, shapes[0])
    stride = BLOCK + len(model.entries)
    one, large, small, leave = np.float32(1), np.float32(RESCALE), np.float32(1 / RESCALE), np.float32(REPEAT_END)
    stay_out, stay_in = np.float32(1 - REPEAT_START), simd.splat(entries, np.float32(1 - REPEAT_END))
    for row in range(0, len(regions), 3):
        codes, first = all_codes[regions[row] : regions[row + 2]], regions[row + 1] - regions[row]
        background, repeats, rescaled = one, simd.splat(entries, 0), False
        for start in range(first, len(codes), BLOCK):
            _tabulate(codes, start, model, table, shapes[1])
            for place in range(start, min(start + BLOCK, len(codes))):
                ratios = simd.load(table, model.rows[codes[place] & CODE_BITS] * stride + place - start, entries)
                returning = leave * simd.reduce_sum(repeats)
                repeats = (repeats * stay_in + simd.splat(entries, background) * entries) * ratios
                background = background * stay_out + returning
                scale = one
                if background > large or background < small:
                    scale, rescaled = small if background > large else large, True
                    background, repeats = background * scale, repeats * simd.splat(entries, scale)
                forward[place], scales[place] = background, scale
        limit = np.float32(MAX_BACKGROUND_PROBABILITY) * (background * stay_out + leave * simd.reduce_sum(repeats))
        # If the path without any repeat is likely enough on its own, no residue can be masked.
        if not rescaled and math.pow(1 - REPEAT_START, len(codes) - first + 1.0) > 1.01 * limit:
            continue

        background, repeats = stay_out, simd.splat(entries, leave)
        for start in range(first + (len(codes) - first - 1) // BLOCK * BLOCK, first - 1, -BLOCK):
            if len(codes) - first > BLOCK:
                _tabulate(codes, start, model, table, shapes[1])
            for place in range(min(start + BLOCK, len(codes)) - 1, start - 1, -1):
                code = codes[place]
                if forward[place] * background <= limit:
                    codes[place] = code | MASK_BIT
                scale = scales[place]
                if scale != one:
                    background, repeats = background * scale, repeats * simd.splat(entries, scale)
                emitted = repeats * simd.load(table, model.rows[code & CODE_BITS] * stride + place - start, entries)
                repeats = emitted * stay_in + simd.splat(entries, leave * background)
                background = background * stay_out + simd.reduce_sum(emitted * entries)


def without_masked_positions(profiles: Profiles, tracks: Sequence[Track]) -> Profiles:
    """Return the profiles as a prefilter gets them: with scores of 0 where the input has masked the query."""
    marked = [codes for codes, track in zip(profiles.segments.codes, tracks, strict=True) if track.lower_case_masks]
    if not marked or not (masked := np.bitwise_or.reduce(marked) & MASK_BIT != 0).any():
        return profiles
    # Without their mask bits these queries do not pass for repeats, which would see the targets unmasked.
    cleared = tuple(np.where(masked, codes & ~np.uint8(MASK_BIT), codes) for codes in profiles.segments.codes)
    segments = replace(profiles.segments, codes=cleared)
    return replace(profiles, table=profiles.scores * ~masked[:, None, None], segments=segments, by_code=False)
