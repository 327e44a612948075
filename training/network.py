"""This is the context model's network in PyTorch, and its conversion to the integers that kinseek runs."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from counts import CLASSES, DD, DM, II, IM, MD, MI, MM, UNKNOWN

WIDTH, WINDOW, DILATIONS = 64, 9, (1, 3, 2, 4, 7, 12, 1, 2)
BLANK = UNKNOWN + 1
"""This letter separates sequences, `max(DILATIONS)` times over."""
OUTPUTS, STATES = 24, 20
"""The outputs are logits: of 20 letters, of opening an insertion and a deletion, and of extending each."""
UNIPROT, SCOPE = 0, 1
"""Each source has a head for each of its classes of distance."""
SHIPPED_HEADS = (0, 0, 0, 0.3, 0.7, 0)
"""The shipped head is this mixture: 30% other families of the superfamily, and 70% distant members of the family."""
OWN_SHARE = 0.3
"""A head is a multiple of the shared one plus this much of its own, which keeps the heads alike."""
WEIGHT_BITS, SUM_BITS, PADDED_OUTPUTS = 11, 20, 32


class Network(nn.Module):
    def __init__(self, counts_by_letter: Tensor) -> None:
        """Start as a substitution matrix. The counts have the shape (letters, heads, columns)."""
        super().__init__()
        self.embedding = nn.Conv1d(BLANK, WIDTH, WINDOW, padding=WINDOW // 2)
        self.layers = nn.ModuleList(nn.Conv1d(WIDTH, WIDTH, 3, padding=each, dilation=each) for each in DILATIONS)
        self.shared_head = nn.Linear(WIDTH, OUTPUTS, bias=False)
        self.own_heads = nn.Linear(WIDTH, 2 * CLASSES * OUTPUTS, bias=False)
        self.head_scales = nn.Parameter(torch.ones(2 * CLASSES, 1, 1))
        self.states = nn.Linear(WIDTH, STATES)
        self.letter_biases = nn.Parameter(logits_of_counts(counts_by_letter))
        with torch.no_grad():
            self.embedding.weight.normal_(std=0.25)[:, :, WINDOW // 2] *= 3
            for layer in self.layers:
                layer.weight *= 0.5
            for head in (self.shared_head, self.own_heads, self.states):
                head.weight *= 0.1

    def forward(self, letters: Tensor) -> Tensor:
        """Return the last activations, of shape (rows, positions, WIDTH)."""
        present = (letters != BLANK)[:, None]
        sums = self.embedding(functional.one_hot(letters, BLANK + 1)[..., :BLANK].float().mT)
        for layer in self.layers:
            sums = sums + layer(sums.relu() * present)
        return sums.relu().mT

    def heads(self) -> Tensor:
        return self.shared_head.weight * self.head_scales + OWN_SHARE * self.own_heads.weight.view(-1, OUTPUTS, WIDTH)

    def log_probabilities(self, activations: Tensor, letters: Tensor, source: int) -> Tensor:
        """Return them for each class of distance, laid out as the counts of counts.py."""
        own = slice(source * CLASSES, (source + 1) * CLASSES)
        logits = functional.linear(activations, self.heads()[own].flatten(0, 1)).unflatten(-1, (CLASSES, OUTPUTS))
        logits = logits + self.letter_biases[:, own][letters.clamp(max=UNKNOWN)]
        return as_log_probabilities(logits)

    def shipped_log_probabilities(self, activations: Tensor, letters: Tensor) -> Tensor:
        """Return those of the mixture that is shipped."""
        mixture = torch.tensor(SHIPPED_HEADS)
        logits = functional.linear(activations, torch.einsum("h,how->ow", mixture, self.heads()))
        return as_log_probabilities(logits + (mixture @ self.letter_biases)[letters.clamp(max=UNKNOWN)])

    def save(self, path: Path) -> None:
        mixture, padding = torch.tensor(SHIPPED_HEADS), PADDED_OUTPUTS - OUTPUTS
        head = functional.pad(torch.einsum("h,how->wo", mixture, self.heads()), (0, padding))
        head_biases = functional.pad(torch.einsum("h,lho->lo", mixture, self.letter_biases), (0, padding, 0, 1))
        save_weights(path, self.embedding, self.layers, np.array(DILATIONS, np.int64), head, head_biases)


def as_log_probabilities(logits: Tensor) -> Tensor:
    """Turn the `OUTPUTS` into log-probabilities that are laid out as the counts of counts.py."""
    emissions, *gaps = logits.split([UNKNOWN, 2, 1, 1], -1)
    groups = [emissions, *(functional.pad(each, (1, 0)) for each in gaps)]
    return torch.cat([group.log_softmax(-1) for group in groups], -1)


def logits_of_counts(counts: Tensor) -> Tensor:
    """Return the `OUTPUTS` that would predict these counts."""
    logs = (counts + 0.5).log()
    letters, gaps = logs[..., :UNKNOWN], logs[..., [MI, MD, II, DD]] - logs[..., [MM, MM, IM, DM]]
    return torch.cat([letters - letters.mean(-1, keepdim=True), gaps], -1)


def save_weights(path: Path, embedding: Any, layers: Any, dilations: Any, head: Tensor, head_biases: Tensor) -> None:
    """Write the weights as `kinseek_alphabets.convolution.Weights` lays them out."""
    matrices = [_in_pairs(layer.weight.permute(2, 1, 0).flatten(0, 1)) for layer in layers]
    np.savez_compressed(
        path,
        embeddings=_fixed(functional.pad(embedding.weight.permute(2, 1, 0), (0, 0, 0, 1)), SUM_BITS, np.int32),
        dilations=dilations,
        layers=_fixed(torch.stack(matrices), WEIGHT_BITS, np.int16),
        biases=_fixed(torch.stack([layer.bias for layer in (embedding, *layers)]), SUM_BITS, np.int32),
        head=_fixed(_in_pairs(head), WEIGHT_BITS, np.int16),
        head_biases=_fixed(head_biases, SUM_BITS, np.int32),
    )


def _in_pairs(matrix: Tensor) -> Tensor:
    """Put the weights of each two inputs side by side, for each output."""
    return matrix.unflatten(0, (-1, 2)).mT


def _fixed(values: Tensor, bits: int, dtype: type[np.signedinteger[Any]]) -> Any:
    scaled = (values.detach() * 2**bits).round().numpy()
    if np.abs(scaled).max() > np.iinfo(dtype).max:
        raise OverflowError(f"a weight does not fit {dtype.__name__} with {bits} fraction bits")
    return np.ascontiguousarray(scaled, dtype)
