"""The head on ESM-2 in PyTorch. `kinseek_alphabets.esm.head` runs the same network from the file that `save` writes."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from counts import CLASSES
from kinseek_alphabets import AMINO_ACIDS, THREE_DI
from kinseek_alphabets.esm.head import LETTERS, OUTPUT_SIZES
from network import OUTPUTS, OWN_SHARE, SHIPPED_HEADS, logits_of_counts

WIDTH, TAPS, DILATIONS = 192, 5, (1, 3)
FIRST_GATES = (0.0, 0.4, 0.2)
DROPPED_FEATURES, DROPPED_UNITS = 0.25, 0.1
_PADDED_ROWS = 256
"""PyTorch prepares a routine for each shape of matrix, so there should be few."""
RESIDUE_BACKGROUND, STATE_BACKGROUND = (
    torch.tensor(track.frequencies[:LETTERS]).float().log() for track in (AMINO_ACIDS, THREE_DI)
)


class Residues(NamedTuple):
    """These are the residues of some sequences, end to end."""

    features: Tensor
    letters: Tensor
    owners: Tensor
    """This has the number of each residue's sequence."""


class Outputs(NamedTuple):
    by_class: Tensor
    """These are `network.OUTPUTS` for each source and class of distance."""
    shipped: Tensor
    """These are such outputs for the mixture of classes that is shipped."""
    own_states: Tensor
    relative_states: Tensor
    """These two are log-probabilities."""
    state_odds: Tensor
    """These are the log-odds of a relative's state, with corrections that only the ranking loss trains."""


class Head(nn.Module):
    def __init__(self, sample: Tensor, counts_by_letter: Tensor) -> None:
        """Start as a substitution matrix. `sample` has some features, and the counts the shape (letters, columns)."""
        super().__init__()
        self.means, self.spreads = sample.mean(0), sample.std(0)
        self.first = nn.Linear(sample.shape[1], WIDTH)
        self.layers = nn.ModuleList(nn.Linear(TAPS * WIDTH, WIDTH) for _ in DILATIONS)
        usual, by_letter = logits_of_counts(counts_by_letter.sum(0)), logits_of_counts(counts_by_letter)
        self.matrix = nn.Parameter((by_letter - usual)[:, :LETTERS])
        self.biases = nn.Parameter(torch.cat([usual, torch.tensor(FIRST_GATES)]).repeat(2 * CLASSES, 1))
        self.shared_head = nn.Linear(WIDTH, self.biases.shape[1], bias=False)
        self.own_heads = nn.Linear(WIDTH, self.biases.numel(), bias=False)
        self.head_scales = nn.Parameter(torch.ones(2 * CLASSES, 1, 1))
        self.own_states, self.relative_states = nn.Linear(WIDTH, LETTERS), nn.Linear(WIDTH, LETTERS)
        self.corrections, self.offset = nn.Linear(WIDTH, LETTERS), nn.Linear(WIDTH, 1)
        with torch.no_grad():
            for states in (self.own_states, self.relative_states):
                states.bias.copy_(STATE_BACKGROUND)
                states.weight *= 0.1
            for layer in (self.shared_head, self.own_heads, self.corrections, self.offset):
                for values in layer.parameters():
                    values *= 0.1

    def forward(self, residues: Residues) -> Outputs:
        activations = self._activations(residues)
        raw = torch.einsum("pw,how->pho", activations, self._heads()) + self.biases
        by_class = raw[..., :OUTPUTS] + functional.pad(
            raw[..., OUTPUTS:] @ self._gated_terms(residues), (0, OUTPUTS - LETTERS)
        )
        relative = self.relative_states(activations)
        corrected = (relative + self.corrections(activations)).log_softmax(-1)
        return Outputs(
            by_class,
            torch.einsum("h,pho->po", torch.tensor(SHIPPED_HEADS), by_class),
            self.own_states(activations).log_softmax(-1),
            relative.log_softmax(-1),
            corrected - STATE_BACKGROUND + self.offset(activations),
        )

    def _activations(self, residues: Residues) -> Tensor:
        # All residues of a step lose the same features, which costs next to nothing.
        weight = self.first.weight * functional.dropout(1 / self.spreads, DROPPED_FEATURES, self.training)
        sums = functional.linear(residues.features, weight.bfloat16()) + (self.first.bias - weight @ self.means)
        spacing = TAPS // 2 * max(DILATIONS)
        places = torch.arange(len(sums)) + spacing * residues.owners
        length = -(-(int(places[-1]) + 1) // _PADDED_ROWS) * _PADDED_ROWS
        for layer, dilation in zip(self.layers, DILATIONS, strict=True):
            active = functional.dropout(functional.gelu(sums), DROPPED_UNITS, self.training).bfloat16()
            spaced = active.new_zeros(length + 2 * spacing, WIDTH).index_copy(0, places + spacing, active)
            starts = (spacing + (tap - TAPS // 2) * dilation for tap in range(TAPS))
            windows = torch.cat([spaced[start : start + length] for start in starts], 1)
            sums = sums + layer.bias + functional.linear(windows, layer.weight.bfloat16()).index_select(0, places)
        return functional.gelu(sums)

    def _heads(self) -> Tensor:
        own = self.own_heads.weight.view(2 * CLASSES, -1, WIDTH)
        return self.shared_head.weight * self.head_scales + OWN_SHARE * own

    def _gated_terms(self, residues: Residues) -> Tensor:
        is_own = functional.one_hot(residues.letters, LETTERS + 1)[:, :LETTERS].float()
        others = residues.features[:, -LETTERS:] - self.means[-LETTERS:]
        others = (others - others.mean(1, keepdim=True)) * (1 - is_own)
        return torch.stack([is_own, self.matrix[residues.letters], others], 1)

    @torch.no_grad()
    def save(self, path: Path, size: str, layers: Sequence[int]) -> None:
        mixture, first = torch.tensor(SHIPPED_HEADS), (self.first.weight / self.spreads).half()
        states = self.relative_states.weight + self.corrections.weight
        state_bias = self.relative_states.bias + self.corrections.bias
        last = [torch.einsum("h,how->ow", mixture, self._heads()), self.own_states.weight, states, self.offset.weight]
        assert sum(map(len, last)) == sum(OUTPUT_SIZES.values())
        arrays = {
            "first": first,
            "first_bias": self.first.bias - first.float() @ self.means,
            "convolutions": torch.stack([each.weight.view(WIDTH, TAPS, WIDTH).mT for each in self.layers]).half(),
            "convolution_biases": torch.stack([each.bias for each in self.layers]),
            "last": torch.cat(last),
            "last_bias": torch.cat([mixture @ self.biases, self.own_states.bias, state_bias, self.offset.bias]),
            "matrix": self.matrix,
            "usual_logits": self.means[-LETTERS:],
        }
        stored = {name: np.ascontiguousarray(values.detach().numpy()) for name, values in arrays.items()}
        np.savez(path, size=size, layers=layers, dilations=DILATIONS, allow_pickle=False, **stored)
