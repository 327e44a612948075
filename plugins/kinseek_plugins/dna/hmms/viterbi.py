"""The Viterbi algorithm finds an HMM's best path, with its own gap costs, among the cells near the best score.

A row is one base of the target, and a block is eight positions of the profile on every machine, as the cells are given
up block by block. Scores are int32 in 64ths of a bit, which is enough for eight million positions.
"""

import math
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, simd
from kinseek.plugin import CODE_BITS, Profiles, offsets_of
from kinseek_plugins.dna.hmms.pieces import BIAS_BITS, UNKNOWN

LANES = 8
SHAPE = simd.Shape(1, 4 * LANES)
POINTS_PER_BIT = 64
POINTS_PER_NAT = POINTS_PER_BIT / math.log(2)
DEAD, BARRED, UNLIMITED = -(1 << 29), -(1 << 16), 1 << 30
"""These are the scores of a cell that was given up, of a step that is impossible, and of a goal that is never met."""
FIELDS = 16
MM, MI, MD, IM, II, DM, DD, DD2, DD4, DD8 = range((UNKNOWN + 1) * LANES, (FIELDS - 1) * LANES, LANES)
"""A block has a vector for each code, and then for each transition. DDn is the sum of n consecutive DD."""
FROM_INSERTION, FROM_DELETION, INSERTION_GOES_ON, DELETION_GOES_ON = range(0, 4 * LANES, LANES)
"""A block's trace has a bit for each lane from each of these on."""
_BACKWARD_TRANSITIONS = [0, 1, 5, 3, 4, 2, 6]
"""Read backward, a deletion opens where it closed."""


class Models(NamedTuple):
    """Each profile is laid out in both directions, with a barred place before its first position."""

    forward: Array
    backward: Array
    offsets: Array
    """These count places, in whole blocks for each profile."""
    lengths: Array
    biases: Array


class Rows(NamedTuple):
    """This is the space for one row, and for the traces of all rows."""

    matches: Array
    to_match: Array
    """This is the best score that leaves each place for a match of the next one."""
    to_insertion: Array
    traces: Array
    origins: Array
    """A row's trace of the block b is at this index plus b."""


class Walk(NamedTuple):
    """This says which bases a path may take: `length` of them from `first` on, in steps of 1 or -1."""

    first: int
    step: int
    length: int
    level: int


def models_of(profiles: Profiles) -> Models:
    assert profiles.hmm
    lengths, starts = profiles.lengths, profiles.offsets[:-1]
    offsets, positions = offsets_of((lengths // LANES + 1) * LANES), np.arange(profiles.offsets[-1])
    places = positions + np.repeat(offsets[:-1] + 1 - starts, lengths)
    mirrored = np.repeat(2 * starts + lengths - 1, lengths) - positions
    emissions = profiles.hmm.emissions[:, : UNKNOWN + 1].astype(np.int32) * (POINTS_PER_BIT // 8)
    with np.errstate(divide="ignore"):
        transitions = np.rint(POINTS_PER_BIT * np.log2(profiles.hmm.transitions)).clip(BARRED)

    def lay_out(emissions: Array, transitions: Array) -> Array:
        table = np.full((FIELDS, offsets[-1]), BARRED, np.int32)
        table[: UNKNOWN + 1, places] = emissions.T
        table[MM // LANES : DD2 // LANES, places] = transitions.T
        table[MM // LANES :, offsets[:-1] + lengths] = BARRED
        for power, field in enumerate(range(DD // LANES, DD8 // LANES)):
            table[field + 1] = table[field] + np.roll(table[field], 1 << power)
        return np.ascontiguousarray(table.reshape(FIELDS, -1, LANES).transpose(1, 0, 2)).ravel()

    backward = lay_out(emissions[mirrored], transitions[mirrored - 1][:, _BACKWARD_TRANSITIONS])
    biases = np.rint(POINTS_PER_BIT * BIAS_BITS).astype(np.int32)
    return Models(lay_out(emissions, transitions), backward, offsets, lengths, biases)


def make_rows(models: Models, traced_blocks: int = 0) -> Rows:
    cells = np.empty((3, models.lengths.max() + LANES), np.int32)
    return Rows(*cells, np.empty(traced_blocks, np.uint32), np.empty(traced_blocks, np.int64))  # type: ignore[call-arg]


def best_path(
    table: Array,
    biases: Array,
    codes: Array,
    walk: Walk,
    anchor: int,
    limits: tuple[int, int],
    rows: Rows,
    tracing: bool,
    shape: simd.Shape,
) -> tuple[int, int, int]:
    """Return the score, the row and the position at which the best path ends, or a row of -1 if the traces do not fit.

    The path starts by matching the position `anchor` with the first base; or anywhere, if `anchor` is -1. The
    `limits` are how far a cell may fall below the best score, and a score that is enough to stop at.
    """
    (drop, enough), height = limits, len(table) // FIELDS
    dead = simd.splat(simd.load(table, 0, shape), DEAD)
    low, high = (0, height) if anchor < 0 else (anchor // LANES * LANES, anchor // LANES * LANES + LANES)
    for at in range(low, high, LANES):
        simd.store(rows.to_match, at, dead)
        simd.store(rows.to_insertion, at, dead)
    if anchor >= 0:
        rows.to_match[anchor] = 0
    starts = simd.splat(dead, 0 if anchor < 0 else DEAD)
    best, best_row, best_position, traced = BARRED // 2, 0, max(0, anchor), 0
    for row in range(walk.length):
        if tracing:
            if traced + (height - low) // LANES > len(rows.traces):
                return 0, -1, 0
            rows.origins[row] = traced - low // LANES
        code = min(codes[walk.first + row * walk.step] & CODE_BITS, UNKNOWN)
        bias = simd.splat(dead, biases[walk.level * (UNKNOWN + 1) + code])
        cutoff, row_best = simd.splat(dead, max(best, 0) - drop), dead
        last_arriving = last_within1 = last_within2 = last_within4 = last_deleting = dead
        at, first_live, live_end = low, height, 0
        while at < height:
            if at < high:
                arriving, inserted = simd.load(rows.to_match, at, dead), simd.load(rows.to_insertion, at, dead)
            elif simd.greater_lanes(simd.maximum(last_arriving, last_deleting), cutoff) >> (LANES - 1):
                arriving = inserted = dead
            else:
                break
            block = table[at * FIELDS :]
            matched = simd.maximum(simd.shift_lanes(arriving, last_arriving, 1), starts)
            matched = matched + (simd.load(block, code * LANES, dead) + bias)
            # Each deletion depends on the one before it, so the best is found over runs of doubling length.
            within1 = matched + simd.load(block, MD, dead)
            within2 = simd.maximum(within1, simd.shift_lanes(within1, last_within1, 1) + simd.load(block, DD, dead))
            within4 = simd.maximum(within2, simd.shift_lanes(within2, last_within2, 2) + simd.load(block, DD2, dead))
            within8 = simd.maximum(within4, simd.shift_lanes(within4, last_within4, 4) + simd.load(block, DD4, dead))
            deleting = simd.maximum(within8, last_deleting + simd.load(block, DD8, dead))
            by_match, by_insertion = matched + simd.load(block, MM, dead), inserted + simd.load(block, IM, dead)
            by_deletion = simd.shift_lanes(deleting, last_deleting, 1) + simd.load(block, DM, dead)
            undeleted = simd.maximum(by_match, by_insertion)
            opened, extended = matched + simd.load(block, MI, dead), inserted + simd.load(block, II, dead)
            leaving, inserting = simd.maximum(undeleted, by_deletion), simd.maximum(opened, extended)
            simd.store(rows.matches, at, matched)
            simd.store(rows.to_match, at, leaving)
            simd.store(rows.to_insertion, at, inserting)
            if tracing:
                rows.traces[traced] = (
                    simd.greater_lanes(by_insertion, by_match) << FROM_INSERTION
                    | simd.greater_lanes(by_deletion, undeleted) << FROM_DELETION
                    | simd.greater_lanes(extended, opened) << INSERTION_GOES_ON
                    | simd.greater_lanes(deleting, within1) << DELETION_GOES_ON
                )
                traced += 1
            is_live = anchor < 0 or simd.greater_lanes(simd.maximum(leaving, inserting), cutoff) != 0
            first_live, live_end = min(first_live, at if is_live else height), at + LANES if is_live else live_end
            row_best, last_arriving, last_deleting = simd.maximum(row_best, matched), arriving, deleting
            last_within1, last_within2, last_within4 = within1, within2, within4
            at += LANES
        if simd.greater_lanes(row_best, simd.splat(dead, best)):
            best, best_row = simd.reduce_maximum(row_best), row
            best_position = _first_reaching(rows.matches, low, simd.splat(dead, best - 1)) - 1
        low, high = first_live, live_end
        if best >= enough or low >= high:
            break
    return best, best_row, best_position


def _first_reaching(cells: Array, at: int, below: simd.Vector) -> int:
    while not simd.greater_lanes(simd.load(cells, at, below), below):
        at += LANES
    return at + simd.trailing_zeros(simd.greater_lanes(simd.load(cells, at, below), below))


def tables_of(models: Models, profile: int) -> tuple[Array, Array]:
    start, stop = models.offsets[profile] * FIELDS, models.offsets[profile + 1] * FIELDS
    return models.forward[start:stop], models.backward[start:stop]
