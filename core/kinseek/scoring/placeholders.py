"""Placeholders are letters that stand for unknown ones, as glycine or alanine do in a designed backbone.

Scored as real, two such chains match whatever their folds, and a real chain matches neither.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Profiles, Segments, Track

PLACEHOLDER_RUN = 10
SAMPLES, LEAST_VOTES = 8, 4
"""A target is made of placeholders if `LEAST_VOTES` of `SAMPLES` positions along it start a run of them."""


def _kinds(codes: Array, track: Track) -> Array:
    """Return the codes without their masks, and with all placeholders as one."""
    kinds = np.arange(256, dtype=np.int16) & CODE_BITS
    kinds[np.isin(kinds, [track.letters.index(letter) for letter in track.placeholders])] = MAX_LETTERS
    return kinds[codes]


def placeholder_positions(segments: Segments, index: int, track: Track) -> Array:
    """Return where the codes are in a long run of the track's placeholders, or of one letter."""
    starts = np.diff(_kinds(segments.codes[index], track), prepend=-1) != 0
    starts[segments.offsets[:-1]] = True
    runs = np.cumsum(starts)
    return np.flatnonzero(np.bincount(runs)[runs] >= PLACEHOLDER_RUN)


def placeholder_targets(targets: Segments, tracks: Sequence[Track]) -> Array:
    """Return which targets are mostly such runs. Only a sample of each is read, as a database may be large."""
    found = np.zeros(len(targets), bool)
    for codes, track in zip(targets.codes, tracks, strict=True):
        if not track.placeholders:
            continue
        votes, long_enough = np.zeros(len(targets), np.int8), np.flatnonzero(targets.lengths >= PLACEHOLDER_RUN)
        for sample in range(SAMPLES):
            chosen = long_enough[votes[long_enough] + SAMPLES - sample >= LEAST_VOTES]
            starts = targets.offsets[chosen] + (targets.lengths[chosen] - PLACEHOLDER_RUN) * sample // (SAMPLES - 1)
            for step in range(1, PLACEHOLDER_RUN):
                same = _kinds(codes[starts + step], track) == _kinds(codes[starts], track)
                chosen, starts = chosen[same], starts[same]
            votes[chosen] += 1
        found |= votes >= LEAST_VOTES
    return found


def without_placeholder_tracks(profiles: Profiles, tracks: Sequence[Track]) -> Profiles:
    """Return the profiles with 0 for every score of a track that may have placeholders."""
    compared = np.array([not track.placeholders for track in tracks], np.int8)
    return replace(profiles, table=profiles.table * compared[:, None])
