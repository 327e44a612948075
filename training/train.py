"""Step 3: train the context model on the counts of step 2: train.py WORK WEIGHTS.npz [--without 0 | 2].

It takes about 12 minutes on one core. With --without, the folds whose CRC-32 leaves that remainder by 4 are held out.
With --lessons, it also imitates the predictions that teach.py wrote. The shipped model did not.
"""

import argparse
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from counts import COLUMNS, MM, UNKNOWN, Array
from network import BLANK, DILATIONS, SCOPE, UNIPROT, Network

SEED, STEPS, WARM_UP_STEPS, DECAYING_SHARE = 1, 6000, 50, 0.7
ROW, UNIPROT_ROWS = 512, 7
"""A step takes this many rows of UniProt residues, and one row for each half of the SCOPe folds."""
LONGEST_PIECE, FLANK = 400, 15
ADAM_RATE, MUON_RATE, WEIGHT_DECAY, MOMENTUM = 0.003, 0.008, 0.25, 0.95
HIDDEN_SHARE = 0.08
"""This share of the input residues is replaced by X, so that the model cannot learn the families by heart."""
STATE_WEIGHT = 0.3
"""Predicting 3Di states teaches secondary structure and burial. It has this weight in the loss."""
LESSON_WEIGHT = 4.0
"""The teacher's prediction weighs as much as this many relatives."""


class Batch(NamedTuple):
    letters: Tensor
    counts: Tensor
    states: Tensor
    lessons: Tensor


class Examples:
    def __init__(self, path: Path, remainders: Sequence[int] = (), lessons: Path | None = None) -> None:
        """Load the sequences: for SCOPe those of the folds with these remainders, and for UniProt any lessons too."""
        with np.load(path) as stored:
            self.letters, self.counts, bounds = stored["codes"], stored["counts"], list(pairwise(stored["offsets"]))
            if remainders:
                bounds = [each for each, fold in zip(bounds, stored["folds"], strict=True) if fold % 4 in remainders]
            else:
                bounds = [self._aligned_part(*each) for each in bounds]
            self.states = stored["states"] if remainders else np.full_like(self.letters, UNKNOWN)
        self.lessons = np.zeros((len(self.letters), COLUMNS), np.float16)
        if lessons:
            with np.load(lessons) as stored:
                self.states, self.lessons = stored["states"], stored["counts"]
        cuts = (np.linspace(start, stop, (stop - start - 1) // LONGEST_PIECE + 2).astype(int) for start, stop in bounds)
        self.pieces = [np.arange(*piece) for each in cuts for piece in pairwise(each)]

    def _aligned_part(self, start: int, stop: int) -> tuple[int, int]:
        aligned = start + np.flatnonzero(self.counts[start:stop, :, MM].any(axis=1))
        return max(start, aligned[0] - FLANK), min(stop, aligned[-1] + FLANK)

    def counts_by_letter(self) -> Array:
        used = np.concatenate(self.pieces)
        return np.array([self.counts[used[self.letters[used] == each]].sum(0, np.float32) for each in range(BLANK)])

    def batches(self, rng: np.random.Generator, rows: int) -> Iterator[Batch]:
        """Yield rows of shuffled pieces with blanks between them, epoch after epoch."""
        blanks = np.full(max(DILATIONS), -1)
        while True:
            order = rng.permutation(len(self.pieces))
            places = np.concatenate([part for index in order for part in (self.pieces[index], blanks)])
            places = rng.permutation(places[: len(places) // (rows * ROW) * rows * ROW].reshape(-1, ROW))
            for chosen in places.reshape(-1, rows, ROW):
                blank = torch.from_numpy(chosen < 0)
                yield Batch(
                    torch.from_numpy(self.letters[chosen]).long().masked_fill(blank, BLANK),
                    torch.from_numpy(self.counts[chosen]).float().masked_fill(blank[..., None, None], 0),
                    torch.from_numpy(self.states[chosen]).long().masked_fill(blank, UNKNOWN),
                    torch.from_numpy(self.lessons[chosen]).float().masked_fill(blank[..., None], 0),
                )


def loss_of(network: Network, proteins: Batch, domains: Batch) -> Tensor:
    """Return the cross-entropy of the relatives' residues and gaps, and of the 3Di states, for a position."""
    letters = torch.cat([proteins.letters, domains.letters])
    letters = letters.masked_fill((torch.rand(letters.shape) < HIDDEN_SHARE) & (letters != BLANK), UNKNOWN)
    activations, split = network(letters), len(proteins.letters)
    loss = (
        -LESSON_WEIGHT
        * (network.shipped_log_probabilities(activations[:split], letters[:split]) * proteins.lessons).sum()
    )
    for source, batch, rows in ((UNIPROT, proteins, slice(split)), (SCOPE, domains, slice(split, None))):
        states = network.states(activations[rows]).mT
        loss += STATE_WEIGHT * functional.cross_entropy(states, batch.states, ignore_index=UNKNOWN, reduction="sum")
        loss -= (network.log_probabilities(activations[rows], letters[rows], source) * batch.counts).sum()
    return loss / letters.numel()


def muon_step(weights: Sequence[Tensor], momentum: Tensor, rate: float) -> None:
    """Move the layers along their orthogonalised momentum (Jordan et al. 2024), which learns faster than Adam."""
    gradients = torch.stack([each.grad.flatten(1) for each in weights])
    updates = gradients + MOMENTUM * momentum.mul_(MOMENTUM).add_(gradients)
    updates /= updates.norm(dim=(1, 2), keepdim=True)
    for _ in range(5):
        gram = updates @ updates.mT
        updates = 3.4445 * updates + (2.0315 * gram @ gram - 4.775 * gram) @ updates
    for each, update in zip(weights, updates, strict=True):
        each.data.mul_(1 - rate * WEIGHT_DECAY).sub_(rate * update.view_as(each))


def train(work: Path, lessons: Path | None, remainders: Sequence[int], steps: int) -> Network:
    torch.manual_seed(SEED)
    rng = np.random.default_rng(SEED)
    proteins, domains = Examples(work / "uniprot.npz", lessons=lessons), Examples(work / "scope.npz", remainders)
    network = Network(torch.from_numpy(np.hstack([proteins.counts_by_letter(), domains.counts_by_letter()])))
    layers = [layer.weight for layer in network.layers]
    others = {name: each for name, each in network.named_parameters() if not any(each is layer for layer in layers)}
    groups = [
        {"params": [each for name, each in others.items() if ("weight" in name) == decays], "weight_decay": decay}
        for decays, decay in ((True, WEIGHT_DECAY), (False, 0))
    ]
    adam, momentum = torch.optim.AdamW(groups, betas=(0.9, 0.98)), torch.zeros_like(torch.stack(layers).flatten(2))
    batches = proteins.batches(rng, UNIPROT_ROWS), domains.batches(rng, len(remainders))
    for step in range(steps):
        share = min(1, (step + 1) / WARM_UP_STEPS, (1 - step / steps) / DECAYING_SHARE)
        for group in adam.param_groups:
            group["lr"] = ADAM_RATE * share
        network.zero_grad()
        loss_of(network, next(batches[0]), next(batches[1])).backward()
        adam.step()
        muon_step(layers, momentum, MUON_RATE * share)
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--lessons", type=Path)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--without", type=int, choices=(0, 2))
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    remainders = [each for each in (0, 2) if each != arguments.without]
    train(arguments.work, arguments.lessons, remainders, arguments.steps).save(arguments.weights)


if __name__ == "__main__":
    main()
