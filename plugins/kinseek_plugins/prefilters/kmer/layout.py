"""A batch's class scores are laid out with zeros between the queries, so that matching need not look for their ends."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import MAX_LETTERS, Profiles, Track, Workers, offsets_of, split_by_size
from kinseek_plugins.prefilters.kmer.seeds import BLANK, CLASSES, SecondTrack

BLOCK = 16
"""This many query positions share a rescoring window. Each query starts on such a block."""
MARGIN = 32
"""The window reaches this many positions beyond its block, on each side."""
GAP = BLOCK
"""At least this many empty places lie around a query, which is more than a k-mer's context has."""
LARGEST_CLASS_SCORE = 15
"""Class scores are clipped to this, so that a sum of eight fits a byte."""
WEIGHT_BITS = 12
TASK_RESIDUES = 1 << 13


class Queries(NamedTuple):
    """A place is an index into these laid-out positions."""

    scores: Array
    """These are the profiles' own scores, which `offsets` divides."""
    offsets: Array
    class_scores: Array
    """This is int8 of shape (places, context classes), for the seeded track."""
    second_scores: Array
    """These are the same for the second track, or else the same array."""
    starts: Array
    lengths: Array
    owners: Array
    """This has the query of each block."""


def query_runs(lengths: Array, workers: Workers) -> list[range]:
    """Split the queries into a run for each thread that can help."""
    size = max(TASK_RESIDUES, int(lengths.sum()) // workers.share + 1)
    return [range(run[0], run[-1] + 1) for run in split_by_size(np.arange(len(lengths)), lengths, size)]


def lay_out(
    profiles: Profiles,
    seeded: int,
    tracks: Sequence[Track],
    classes: Array,
    workers: Workers,
    second: SecondTrack | None = None,
) -> Queries:
    blocks = (profiles.lengths + (GAP + BLOCK - 1)) // BLOCK
    starts = GAP + BLOCK * offsets_of(blocks)
    class_scores = np.zeros((starts[-1], CLASSES), np.int8)
    second_scores = np.zeros(class_scores.shape, np.int8) if second else class_scores
    owners = np.zeros(starts[-1] // BLOCK, np.int64)
    queries = Queries(
        profiles.scores, profiles.offsets, class_scores, second_scores, starts[:-1], profiles.lengths, owners
    )

    def fill(run: range) -> None:
        _fill(queries, run, seeded, tracks[seeded], classes)
        if second:
            of_second = queries._replace(class_scores=second_scores)
            _fill(of_second, run, second.number, tracks[second.number], second.classes)

    workers.map(fill, query_runs(profiles.lengths, workers))
    return queries


@lru_cache(maxsize=16)
def _class_members(track: Track, class_of_code: tuple[int, ...]) -> tuple[Array, Array]:
    """Return two tables, whose row r has each class's r-th letter and its weight."""
    classes = np.array(class_of_code)
    class_shares = np.bincount(classes, track.frequencies, CLASSES)[classes]
    weights = np.rint(np.where(classes == BLANK, 0, track.frequencies / class_shares.clip(1e-9)) * (1 << WEIGHT_BITS))
    members = [np.flatnonzero((classes == group) & (weights > 0)) for group in range(CLASSES)]
    letters, shares = np.zeros((max(map(len, members)), CLASSES), np.int8), np.zeros((MAX_LETTERS, CLASSES), np.int32)
    for group, codes in enumerate(members):
        letters[: len(codes), group], shares[: len(codes), group] = codes, weights[codes]
    return letters, shares


def _fill(queries: Queries, run: range, number: int, track: Track, classes: Array) -> None:
    letters, shares = _class_members(track, tuple(classes.tolist()))
    shapes = simd.Shape(1, CLASSES), simd.Shape(4 * CLASSES // simd.register_bytes())
    _write_class_scores(queries, (run.start, run.stop), number, letters, shares, shapes)


@kernel
def _write_class_scores(
    queries: Queries,
    run: tuple[int, int],
    seeded: int,
    letters: Array,
    shares: Array,
    shapes: tuple[simd.Shape, simd.Shape],
) -> None:
    """Write the `owners` too. A class scores as the mean of its letters, weighted by their frequencies."""
    row_size, like = len(queries.scores) // queries.offsets[len(queries.offsets) - 1], simd.load(shares, 0, shapes[1])
    # The offset keeps the sums positive, so that a shift rounds them.
    offset = 128
    rounding = simd.splat(like, (offset << WEIGHT_BITS) + (1 << WEIGHT_BITS - 1))
    least, most = simd.splat(like, offset - LARGEST_CLASS_SCORE), simd.splat(like, offset + LARGEST_CLASS_SCORE)
    for query in range(run[0], run[1]):
        source, start = queries.scores[queries.offsets[query] * row_size :], queries.starts[query]
        for block in range(start // BLOCK, (start + queries.lengths[query] + GAP + BLOCK - 1) // BLOCK):
            queries.owners[block] = query
        for position in range(queries.lengths[query]):
            sums, row = rounding, queries.class_scores[(start + position) * CLASSES :]
            for at in range(0, len(letters), CLASSES):
                codes = simd.load(letters, at, shapes[0])
                simd.store(row, 0, simd.lookup(source, position * row_size + seeded * MAX_LETTERS, codes))
                sums = sums + simd.load_widened(row, 0, like) * simd.load(shares, at, like)
            means = simd.minimum(simd.maximum(simd.shift_right(sums, WEIGHT_BITS), least), most)
            simd.store_narrowed(row, 0, means - simd.splat(like, offset))
