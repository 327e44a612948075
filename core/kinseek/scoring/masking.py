"""Find tandem repeats and low complexity with the hidden Markov model of tantan (Frith 2011, NAR 39:e23).

One background state, and a repeat state for each period k, which emits a letter by its likeness to the letter k
places back. A residue is masked when the repeat states hold at least 90% of its posterior probability.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MASK_BIT, MAX_LETTERS, Segments, Track
from kinseek.scoring.scale import nats_per_score

REPEAT_START, REPEAT_END, PERIOD_DECAY = 0.005, 0.05, 0.9
MAX_BACKGROUND_PROBABILITY = 0.1
LANES = 8
"""Floats per register on every machine, so that sums round alike and masks are the same everywhere."""
BLOCK = 1024
"""Residues whose likelihood ratios are tabled at a time."""
RESCALE_EVERY = 8
"""Steps that float32 survives without rescaling, given ratios of at most MAX_RATIO."""
MAX_RATIO = 1e4


class RepeatModel(NamedTuple):
    ratios: Array
    """Likelihood ratio of two letters, by code."""
    entries: Array
    """Chance of entering each repeat state, the longest period first, padded in front to whole registers."""
    letter_count: int


@functools.lru_cache(maxsize=16)
def repeat_model(track: Track) -> RepeatModel:
    ratios = np.exp(nats_per_score([track]) * track.scores).clip(1 / MAX_RATIO, MAX_RATIO)
    weights = PERIOD_DECAY ** np.arange(track.repeat_period)[::-1]
    entries = np.pad(REPEAT_START * weights / weights.sum(), (-track.repeat_period % LANES, 0))
    return RepeatModel(ratios.astype(np.float32), entries.astype(np.float32), len(track.letters))


def mask_repeats(segments: Segments, tracks: Sequence[Track]) -> None:
    """Set the mask bit, in place, in the tracks that ask for it."""
    for codes, track in zip(segments.codes, tracks, strict=True):
        if track.repeat_period and len(segments):
            model = repeat_model(track)
            periods, longest = len(model.entries), int(segments.lengths.max())
            table = np.empty(MAX_LETTERS * (BLOCK + periods), np.float32)
            forward, scales = np.empty(longest, np.float32), np.empty(longest // RESCALE_EVERY + 1, np.float32)
            _mask(codes, segments.offsets, model, table, forward, scales, simd.Shape(periods // LANES, 4 * LANES))


def _tabulate(codes: Array, start: int, model: RepeatModel, table: Array) -> None:
    """Row a of the table holds a's ratio with each residue of the block, and with those just before it."""
    periods = len(model.entries)
    stride = BLOCK + periods
    before = min(start, periods)
    block = codes[start - before : start + BLOCK]
    for letter in range(model.letter_count):
        row, ratios = table[letter * stride :], model.ratios[letter * MAX_LETTERS :]
        for place in range(periods - before):
            row[place] = 0.0
        row = row[periods - before :]
        for place in range(len(block)):
            row[place] = ratios[block[place] & CODE_BITS]


@kernel
def _mask(
    all_codes: Array, offsets: Array, model: RepeatModel, table: Array, forward: Array, scales: Array, shape: simd.Shape
) -> None:
    entries = simd.load(model.entries, 0, shape)
    stride = BLOCK + len(model.entries)
    one, leave = np.float32(1), np.float32(REPEAT_END)
    stay_out, stay_in = np.float32(1 - REPEAT_START), simd.splat(entries, np.float32(1 - REPEAT_END))
    for segment in range(len(offsets) - 1):
        codes = all_codes[offsets[segment] : offsets[segment + 1]]
        background, repeats = one, simd.splat(entries, 0)
        for start in range(0, len(codes), BLOCK):
            _tabulate(codes, start, model, table)
            for place in range(start, min(start + BLOCK, len(codes))):
                ratios = simd.load(table, (codes[place] & CODE_BITS) * stride + place - start, entries)
                returning = leave * simd.reduce_sum(repeats)
                repeats = (repeats * stay_in + simd.splat(entries, background) * entries) * ratios
                background = background * stay_out + returning
                if place % RESCALE_EVERY == RESCALE_EVERY - 1:
                    scale = one / (background + simd.reduce_sum(repeats))
                    scales[place // RESCALE_EVERY] = scale
                    background, repeats = background * scale, repeats * simd.splat(entries, scale)
                forward[place] = background
        limit = np.float32(MAX_BACKGROUND_PROBABILITY) * (background * stay_out + leave * simd.reduce_sum(repeats))

        background, repeats = stay_out, simd.splat(entries, leave)
        for start in range((len(codes) - 1) // BLOCK * BLOCK, -1, -BLOCK):
            if len(codes) > BLOCK:
                _tabulate(codes, start, model, table)
            for place in range(min(start + BLOCK, len(codes)) - 1, start - 1, -1):
                code = codes[place]
                if forward[place] * background <= limit:
                    codes[place] = code | MASK_BIT
                if place % RESCALE_EVERY == RESCALE_EVERY - 1:
                    scale = scales[place // RESCALE_EVERY]
                    background, repeats = background * scale, repeats * simd.splat(entries, scale)
                emitted = repeats * simd.load(table, (code & CODE_BITS) * stride + place - start, entries)
                repeats = emitted * stay_in + simd.splat(entries, leave * background)
                background = background * stay_out + simd.reduce_sum(emitted * entries)
