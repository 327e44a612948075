"""The scale of a scoring system."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kinseek.errors import OptionError

if TYPE_CHECKING:
    from kinseek.plugin import Track


def nats_per_score(tracks: Sequence["Track"]) -> float:
    """Karlin and Altschul's ungapped lambda for independent tracks: the root of E[exp(lambda * score)] = 1."""
    chances = [np.outer(track.frequencies, track.frequencies) for track in tracks]
    parts = [
        (track.scores[chance > 0].astype(float), chance[chance > 0])
        for track, chance in zip(tracks, chances, strict=True)
    ]
    names = " with ".join(track.matrix_name for track in tracks)
    if sum(scores @ chance for scores, chance in parts) >= 0 or sum(scores.max() for scores, _ in parts) <= 0:
        raise OptionError(f"{names}: local alignment needs a negative mean score and some positive score")
    if max(np.abs(track.scores).max() for track in tracks) > (limit := 127 // len(tracks)):
        raise OptionError(f"{names}: with {len(tracks)} tracks, scores must lie between -{limit} and {limit}")
    low, high = 0.0, 5.0
    for _ in range(32):  # Bisection lands on the same number whatever the last bit of exp is.
        middle = (low + high) / 2
        too_high = sum(math.log(np.exp(middle * scores) @ chance) for scores, chance in parts) > 0
        low, high = (low, middle) if too_high else (middle, high)
    return high
