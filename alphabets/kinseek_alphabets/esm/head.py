"""The head turns ESM-2's features into profiles. training/esm_head.py has the same network in PyTorch."""

import zipfile
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import Hmm, PredictedTrack
from kinseek_alphabets.esm.checkpoints import CHECKPOINTS
from kinseek_alphabets.esm.graph import Graph
from kinseek_alphabets.protein import AMINO_ACIDS
from kinseek_alphabets.protein.context_model import gap_probabilities
from kinseek_alphabets.structure import THREE_DI

LETTERS = 20
OUTPUT_SIZES = {"residues": LETTERS, "gaps": 4, "gates": 3, "own_states": LETTERS, "states": LETTERS, "offset": 1}
"""These are the columns of the last layer.

`residues`, `gaps` and `states` are logits for a relative. The `gates` weigh three terms that are added to `residues`:
the query's own letter, that letter's row of `Head.matrix`, and ESM-2's logits. The `offset` is added to the log-odds of
the states, which makes a position count for less if unrelated proteins would match it too.
"""


class Head(NamedTuple):
    """A linear layer, residual convolutions along the sequence, and a last linear layer, with a GELU between two."""

    size: str
    """This is the size of ESM-2 that the head was trained on."""
    layers: Array
    """The head reads the outputs of these layers of ESM-2."""
    first: Array
    first_bias: Array
    dilations: Array
    convolutions: Array
    """These have the shape (layers, width, width, taps)."""
    convolution_biases: Array
    last: Array
    last_bias: Array
    matrix: Array
    """This has a row of logits for each letter of a query, and a last one for unknown letters."""
    usual_logits: Array
    """These are the means of ESM-2's logits."""

    @classmethod
    def read(cls, path: str | Path) -> Self:
        """Read a file that training/train_esm_head.py wrote."""
        try:
            with np.load(path) as stored:
                arrays = {name: _widened(stored[name]) for name in stored if name != "size"}
                head = cls(str(stored["size"]), **arrays)
            fits = head._fits_its_model()
        except OSError as error:
            raise OptionError(f"{path}: {error.strerror or error}") from None
        except (ValueError, TypeError, KeyError, IndexError, EOFError, zipfile.BadZipFile):
            fits = False
        if not fits:
            raise OptionError(f"{path}: is not a head for ESM-2")
        return head

    def _fits_its_model(self) -> bool:
        checkpoint, outputs = CHECKPOINTS[self.size], sum(OUTPUT_SIZES.values())
        depth, width, _, taps = self.convolutions.shape
        features = len(self.layers) * checkpoint.width + LETTERS
        shapes = [
            (len(self.layers),),
            (width, features),
            (width,),
            (depth,),
            (depth, width, width, taps),
            (depth, width),
        ]
        shapes += [(outputs, width), (outputs,), (LETTERS + 1, LETTERS), (LETTERS,)]
        has_layers = set(self.layers.tolist()) <= set(range(1, checkpoint.depth + 1))
        return (
            [each.shape for each in self.arrays()] == shapes
            and has_layers
            and taps % 2 == 1
            and self.dilations.min() > 0
        )

    def arrays(self) -> tuple[Array, ...]:
        return self[1:]

    def outputs(self, graph: Graph, features: str) -> str:
        """Return the columns of `OUTPUT_SIZES`, followed by ESM-2's own logits."""
        sums = graph.apply("Transpose", graph.linear(features, self.first, self.first_bias), perm=(0, 2, 1))
        for weight, bias, dilation in zip(
            self.convolutions, self.convolution_biases, self.dilations.tolist(), strict=True
        ):
            reach = weight.shape[2] // 2 * dilation
            added = graph.apply("Conv", graph.apply("Gelu", sums), weight, bias, dilations=[dilation], pads=[reach] * 2)
            sums = graph.apply("Add", sums, added)
        activations = graph.apply("Gelu", graph.apply("Transpose", sums, perm=(0, 2, 1)))
        start, stop, axis = np.array([[-LETTERS], [self.first.shape[1]], [2]])
        own_logits = graph.apply("Slice", features, start, stop, axis)
        return graph.apply("Concat", graph.linear(activations, self.last, self.last_bias), own_logits, axis=2)

    def decoded(self, rows: Array, letters: Array) -> tuple[Hmm, PredictedTrack]:
        """Return a relative's residues and the states, from a query's ASCII letters and their rows of `outputs`."""
        columns = np.split(rows, np.cumsum(list(OUTPUT_SIZES.values())), axis=1)
        residues, gaps, gates, own_states, states, offset, language_logits = columns
        codes = np.minimum(AMINO_ACIDS.encode(letters), LETTERS)
        is_own = codes[:, None] == np.arange(LETTERS)
        # ESM-2 is nearly sure of the residue that it sees, so only its logits of the others tell about relatives.
        others = language_logits - self.usual_logits
        others = np.where(is_own, 0, others - others.mean(axis=1, keepdims=True))
        residues = residues + gates[:, [0]] * is_own + gates[:, [1]] * self.matrix[codes] + gates[:, [2]] * others
        state_odds = _log_softmax(states) - np.log(THREE_DI.frequencies[:LETTERS]) + offset
        # The letter that should score best against the true one finds more relatives than the likeliest does.
        expected_scores = np.einsum("pa,ab->pb", np.exp(_log_softmax(own_states)), THREE_DI.scores[:LETTERS, :LETTERS])
        return Hmm(residues, gap_probabilities(gaps)), PredictedTrack(expected_scores, state_odds)


def _widened(values: Array) -> Array:
    """Large arrays are stored in half precision."""
    return values.astype(np.float32 if values.dtype.kind == "f" else np.int64, "C")


def _log_softmax(logits: Array) -> Array:
    shifted = logits - logits.max(axis=1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))
