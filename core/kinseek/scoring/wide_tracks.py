"""Kernels take tracks of up to 32 letters. A wider one reaches them as several, whose scores add up to its own.

Each of these narrow tracks has 31 of the letters, and a last code for all the others, which scores 0.
"""

import string
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import (
    MAX_LETTERS,
    Alignments,
    Backend,
    GapCosts,
    Kernels,
    Pairs,
    Profiles,
    Segments,
    Track,
    Workers,
)

_OTHERS = MAX_LETTERS - 1
_NARROW = Track("part", string.ascii_uppercase + "012345", np.zeros((MAX_LETTERS, MAX_LETTERS)), wildcard="5")


def _firsts(track: Track) -> range:
    """Return the first code of each narrow track."""
    return range(0, len(track.letters), _OTHERS) if track.is_wide else range(1)


def narrow_codes(segments: Segments, tracks: Sequence[Track]) -> Segments:
    """Return the segments as the kernels see them."""
    codes = (
        np.minimum(values - np.uint8(first), _OTHERS) if track.is_wide else values  # Lower codes wrap around.
        for track, values in zip(tracks, segments.codes, strict=True)
        for first in _firsts(track)
    )
    return replace(segments, codes=tuple(codes))


def narrow_scores(segments: Segments, tracks: Sequence[Track]) -> Array:
    """Return the `scores` of the segments' profiles, with a row for each narrow track."""
    rows = []
    for track, codes in zip(tracks, segments.codes, strict=True):
        for first in _firsts(track):
            columns = track.scores[:, first : first + _OTHERS] if track.is_wide else track.scores
            rows.append(np.pad(columns, ((0, 0), (0, MAX_LETTERS - columns.shape[1])))[codes & track.code_bits])
    return np.stack(rows, axis=1)


def backend_for(tracks: Sequence[Track], backend: Backend) -> Backend:
    """Return a backend that takes these tracks."""
    is_needed = any(track.is_wide for track in tracks) and not isinstance(backend, _NarrowingBackend)
    return _NarrowingBackend(backend) if is_needed else backend


class _NarrowingBackend(Backend):
    def __init__(self, inner: Backend) -> None:
        self._inner = inner
        vars(self).update(name=inner.name, priority=inner.priority)

    def load(self, targets: Segments, tracks: Sequence[Track], workers: Workers) -> Kernels:
        narrow = [_NARROW if track.is_wide else track for track in tracks for _ in _firsts(track)]
        return _NarrowingKernels(self._inner.load(narrow_codes(targets, tracks), narrow, workers), tracks)


class _NarrowingKernels(Kernels):
    def __init__(self, inner: Kernels, tracks: Sequence[Track]) -> None:
        self._inner, self._tracks = inner, tracks

    def _narrow(self, profiles: Profiles) -> Profiles:
        return replace(profiles, segments=narrow_codes(profiles.segments, self._tracks))

    def top_gapless(self, profiles: Profiles, *, bonuses: Array, keep: int, min_score: int, masked: bool) -> Pairs:
        narrow = self._narrow(profiles)
        return self._inner.top_gapless(narrow, bonuses=bonuses, keep=keep, min_score=min_score, masked=masked)

    def score(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts) -> Array:
        return self._inner.score(self._narrow(profiles), pairs, gaps)

    def align(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts, min_scores: Array) -> Alignments:
        return self._inner.align(self._narrow(profiles), pairs, gaps, min_scores)
