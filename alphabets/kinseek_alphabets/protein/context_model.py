"""The context model predicts a protein's profile from each residue's neighbours. docs/remote.md describes it."""

from pathlib import Path

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Hmm, Option, ProfileModel, Segments, Track

STANDARD_LETTERS = 20
_SHIPPED = Path(__file__).with_name("context_model.npz")


class ContextModel(ProfileModel):
    """Predict a protein's profile and its gap costs from each residue's neighbours."""

    name = "context"
    priority = 10
    options = (Option("context_weights", str, None, "A file of weights to use in place of the context model's own."),)
    context_weights: str | None

    def predict(self, queries: Segments, track: Track) -> Hmm:
        from kinseek_alphabets import convolution

        letters = np.minimum(queries.codes[0], STANDARD_LETTERS)
        weights = convolution.load_weights(self.context_weights or _SHIPPED, STANDARD_LETTERS + 1, "the context model")
        logits = convolution.run(weights, letters, queries.offsets) / (1 << convolution.SUM_BITS)
        return Hmm(logits[:, :STANDARD_LETTERS], gap_probabilities(logits[:, STANDARD_LETTERS : STANDARD_LETTERS + 4]))


def gap_probabilities(logits: Array) -> Array:
    """Return `Hmm.gaps` from their logits: those of opening a gap against a match, and of going on against ending."""
    odds = np.exp(logits, dtype=float)
    totals = 1 + odds
    totals[:, :2] = 1 + odds[:, :1] + odds[:, 1:2]
    return odds / totals
