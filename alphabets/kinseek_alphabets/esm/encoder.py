"""ESM-2 (Lin et al. 2023) as a graph: a transformer with rotary positions, which reads one sequence at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinseek.jit import Array
from kinseek_alphabets.esm.graph import Graph

TOKENS = "tokens"
"""This is the graph's input: int64 of shape (1, residues + 2), from `tokens_of`."""
LONGEST_WINDOW = 1022
"""ESM-2 was trained on pieces of up to this many residues."""
_START, _END, _FIRST_LETTER = 0, 2, 4
_VOCABULARY = "LAGVSERTIDPKQNFYMHWCXBUZO"
_STANDARD = "ACDEFGHIKLMNPQRSTVWY"
_TOKEN_OF_BYTE = np.array(
    [_FIRST_LETTER + _VOCABULARY.index(c if c in _VOCABULARY else "X") for c in map(chr, range(256))]
)
_ATTENTION_HEADS = 20
_UNMASKED_SHARE = 1 - 0.15 * 0.8
"""This share of the tokens was not masked in training, and the embeddings of a whole sequence are scaled by it."""


def tokens_of(letters: Array) -> Array:
    """Return the model's input for a sequence of ASCII letters."""
    return np.concatenate([[_START], _TOKEN_OF_BYTE[letters], [_END]], dtype=np.int64)[None]


@dataclass(frozen=True, eq=False)
class Encoder:
    graph: Graph
    weights: Mapping[str, Array]
    in_bytes: bool
    """If this is true, the products with the weights are computed in 8 bits."""

    def features(self, layers: Sequence[int]) -> str:
        """Return what a head reads, of shape (1, residues, features).

        That is the normalised output of each of these layers, counted from 1, and then the model's own logits of the
        20 amino acids in alphabetical order.
        """
        graph, embeddings = self.graph, self.weights["esm.embeddings.word_embeddings.weight"]
        states = [graph.apply("Gather", embeddings * np.float32(_UNMASKED_SHARE), TOKENS)]
        while f"{(name := f'esm.encoder.layer.{len(states) - 1}')}.LayerNorm.weight" in self.weights:
            attended = graph.apply("Add", states[-1], self._attention(states[-1], name))
            states.append(graph.apply("Add", attended, self._feed_forward(attended, name)))
        ones = np.ones(embeddings.shape[1], np.float32)
        parts = [graph.apply("LayerNormalization", states[layer], ones) for layer in layers]
        joined = graph.apply("Concat", *parts, self._logits(states[-1]), axis=2)
        first_residue, end_token, axis = np.array([[1], [-1], [1]])
        return graph.apply("Slice", joined, first_residue, end_token, axis)

    def _attention(self, state: str, layer: str) -> str:
        normalised = self._normalised(state, f"{layer}.attention.LayerNorm")
        query, key, value = (
            self._linear(normalised, f"{layer}.attention.self.{name}") for name in ("query", "key", "value")
        )
        mixed = self.graph.apply(
            "MultiHeadAttention", self._rotated(query), self._rotated(key), value, num_heads=_ATTENTION_HEADS
        )
        return self._linear(mixed, f"{layer}.attention.output.dense")

    def _rotated(self, vectors: str) -> str:
        attributes = {"num_heads": _ATTENTION_HEADS, "rotary_embedding_dim": self._head_size}
        return self.graph.apply("RotaryEmbedding", vectors, *self._rotary_inputs, **attributes)

    @property
    def _head_size(self) -> int:
        return self.weights["esm.embeddings.word_embeddings.weight"].shape[1] // _ATTENTION_HEADS

    @cached_property
    def _rotary_inputs(self) -> list[str]:
        """Return the first token's position, and the cosines and the sines of each position's angles."""
        frequencies = self.weights["esm.encoder.layer.0.attention.self.rotary_embeddings.inv_freq"]
        angles = np.outer(np.arange(LONGEST_WINDOW + 2), frequencies)
        cosines, sines = np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32)
        return [self.graph.constant(values) for values in (np.zeros(1, np.int64), cosines, sines)]

    def _feed_forward(self, state: str, layer: str) -> str:
        graph, normalised = self.graph, self._normalised(state, f"{layer}.LayerNorm")
        hidden = graph.apply("Gelu", self._linear(normalised, f"{layer}.intermediate.dense"))
        weight, bias = self._parameters(f"{layer}.output.dense")
        if not self.in_bytes:
            return graph.linear(hidden, weight, bias)
        # A few residues have far larger values here than the rest, so each gets a scale of its own.
        scales = graph.apply("Max", graph.apply("ReduceMax", hidden, np.array([-1])), np.ones(1, np.float32))
        scaled = graph.linear_in_bytes(graph.apply("Mul", hidden, graph.apply("Reciprocal", scales)), weight)
        return graph.apply("Add", graph.apply("Mul", scaled, scales), bias)

    def _logits(self, state: str) -> str:
        normalised = self._normalised(state, "esm.encoder.emb_layer_norm_after")
        hidden = self.graph.apply("Gelu", self.graph.linear(normalised, *self._parameters("lm_head.dense")))
        rows = _TOKEN_OF_BYTE[list(_STANDARD.encode())]
        weight, bias = self.weights["esm.embeddings.word_embeddings.weight"][rows], self.weights["lm_head.bias"][rows]
        return self.graph.linear(self._normalised(hidden, "lm_head.layer_norm"), weight, bias)

    def _parameters(self, name: str) -> tuple[Array, Array]:
        return self.weights[f"{name}.weight"], self.weights[f"{name}.bias"]

    def _normalised(self, values: str, name: str) -> str:
        return self.graph.apply("LayerNormalization", values, *self._parameters(name))

    def _linear(self, values: str, name: str) -> str:
        linear = self.graph.linear_in_bytes if self.in_bytes else self.graph.linear
        return linear(values, *self._parameters(name))
