"""A batch of queries is laid out with zeros between them, so that no kernel needs to look for their ends."""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import MAX_LETTERS, Profiles, Track, offsets_of
from kinseek_plugins.prefilters.kmer.seeds import BLANK, CLASSES

BLOCK = 16
"""This many query positions share a rescoring window. Each query starts on such a block."""
MARGIN = 32
"""The window reaches this many positions beyond its block, on each side."""
LARGEST_CLASS_SCORE = 15
"""Class scores are clipped to this, so that a sum of eight fits a byte."""
WEIGHT_BITS = 12


class Queries(NamedTuple):
    """A place is an index into these laid-out positions."""

    scores: Array
    """This is int8 of shape (places, tracks, codes)."""
    class_scores: Array
    """This is int8 of shape (places, context classes), for the seeded track."""
    starts: Array
    lengths: Array
    owners: Array
    """This has the query of each block."""


def lay_out(profiles: Profiles, seeded: int, track: Track, classes: Array) -> Queries:
    blocks = (profiles.lengths + MARGIN + BLOCK - 1) // BLOCK
    starts = MARGIN + BLOCK * offsets_of(blocks)
    owners = np.concatenate([np.zeros(MARGIN // BLOCK, np.int64), np.repeat(np.arange(len(profiles)), blocks)])
    scores = np.zeros((starts[-1], *profiles.scores.shape[1:]), np.int8)
    queries = Queries(scores, np.zeros((starts[-1], CLASSES), np.int8), starts[:-1], profiles.lengths, owners)
    class_shares = np.bincount(classes, track.frequencies, CLASSES)[classes]
    weights = np.rint(np.where(classes == BLANK, 0, track.frequencies / class_shares.clip(1e-9)) * (1 << WEIGHT_BITS))
    _copy_with_class_scores(
        profiles.scores,
        profiles.offsets,
        seeded,
        classes,
        weights.astype(np.int64),
        queries,
        np.empty(CLASSES, np.int64),
    )
    return queries


@kernel
def _copy_with_class_scores(
    scores: Array, offsets: Array, seeded: int, classes: Array, weights: Array, queries: Queries, sums: Array
) -> None:
    """Copy the scores to their places. A class scores as the mean of its letters, weighted by their frequencies."""
    row_size = len(scores) // offsets[len(offsets) - 1]
    for query in range(len(queries.starts)):
        source, start = scores[offsets[query] * row_size : offsets[query + 1] * row_size], queries.starts[query]
        copy = queries.scores[start * row_size :]
        for at in range(len(source)):
            copy[at] = source[at]
        for position in range(queries.lengths[query]):
            row = source[position * row_size + seeded * MAX_LETTERS :]
            for group in range(CLASSES):
                sums[group] = 1 << (WEIGHT_BITS - 1)
            for code in range(MAX_LETTERS):
                if weights[code]:
                    sums[classes[code]] += weights[code] * row[code]
            for group in range(CLASSES):
                mean = min(max(sums[group] >> WEIGHT_BITS, -LARGEST_CLASS_SCORE), LARGEST_CLASS_SCORE)
                queries.class_scores[(start + position) * CLASSES + group] = mean
