"""A sample of unrelated chains gives the decoys of a structure search, with their true states or with predicted ones.

Predicted states are more regular than true ones, so unrelated strings of them match better by chance.
"""

from pathlib import Path

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Records, Segments, Texts, Track
from kinseek_alphabets.structure import coordinates

SAMPLE_PATH = Path(__file__).with_name("unrelated_chains.npz")
PREDICTED_STATES = "predicted"
"""The file has the states that --preset esm gives under this name."""
JUDGED_CHAINS, JUDGED_RESIDUES = 200, 1000
PREDICTED_NATS = 10
"""Strings count as predicted if that makes them this much likelier. One true chain seldom gets so far."""


def unrelated_chains(states: str = "3di") -> Records:
    """Return the sample, with the states that the file has under this name."""
    with np.load(SAMPLE_PATH) as sample:
        offsets, frames = sample["offsets"], {coordinates.FRAME: sample[coordinates.FRAME]}
        fields = {"aa": sample["aa"], "3di": sample[states], coordinates.FIELD: sample[coordinates.FIELD]}
    return Records(Texts.of([""] * (len(offsets) - 1)), offsets, fields, numbers=frames)


def look_predicted(strings: Segments, track: Track) -> bool:
    """Return whether each state follows the one before it as in the predicted sample, and not as in the true one.

    This needs no record of where the strings came from, and so serves those of other models too.
    """
    chosen = np.unique(np.linspace(0, len(strings) - 1, JUDGED_CHAINS).astype(np.int64))
    counts = _pair_counts(strings.parts(chosen, 0 * chosen, strings.lengths[chosen].clip(max=JUDGED_RESIDUES)).codes[0])
    # Disorder gives runs of D either way.
    counts[track.letters.index("D"), track.letters.index("D")] = 0
    counts[track.wildcard_code] = counts[:, track.wildcard_code] = 0
    with np.load(SAMPLE_PATH) as sample:
        true, predicted = (_pair_counts(track.encode(sample[name])) + 0.5 for name in ("3di", PREDICTED_STATES))
    log_odds = np.log(predicted / predicted.sum(axis=1, keepdims=True) / (true / true.sum(axis=1, keepdims=True)))
    return bool((counts * log_odds).sum() > PREDICTED_NATS)


def _pair_counts(codes: Array) -> Array:
    letters = (codes & CODE_BITS).astype(np.int64)
    pairs = letters[:-1] * MAX_LETTERS + letters[1:]
    return np.bincount(pairs, minlength=MAX_LETTERS**2).reshape(MAX_LETTERS, MAX_LETTERS)
