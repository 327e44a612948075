"""Train a head on the features of esm_features.py: train_esm_head.py DATA WORK SIZE HEAD.npz [--without 0 | 2].

It takes about two minutes on one core. The head learns the residues, gaps and states of relatives from their counts,
and the loss of ranking.py teaches it which of those are evidence. More steps would fit the training folds alone.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from counts import CLASSES, UNKNOWN, Array
from esm_features import LAYERS
from esm_head import RESIDUE_BACKGROUND, Head, Outputs, Residues
from kinseek.config.settings import SearchSettings
from kinseek.plugin import concatenate_ranges
from kinseek.scoring.scheme import ScoringScheme
from kinseek_alphabets.protein import ProteinAlphabet
from network import as_log_probabilities
from ranking import SCHEME, Ranker, load_chains

SEED, STEPS, WARM_UP_STEPS, DECAYING_SHARE = 1, 400, 20, 0.7
RATE, WEIGHT_DECAY = 0.002, 0.3
UNIPROT_PROTEINS, USUAL_LENGTH = 8, 450
RELATIVE_STATE_WEIGHT, OWN_STATE_WEIGHT = 0.5, 0.3
UNRANKED_SHARE = 0.25
"""The ranking loss joins after this share of the steps, when the alignments have become good."""
PROTEIN_SCHEME = ScoringScheme.of(ProteinAlphabet(), SearchSettings())
RANKINGS = ((SCHEME, 14.0, 1.0), (PROTEIN_SCHEME, 5.0, 0.5))
"""The steps rank by both tracks and by the residues alone in turn, with these temperatures and weights."""


class Examples:
    """These are the sequences of one file of counts.py that have features."""

    def __init__(self, work: Path, name: str, size: str) -> None:
        self.features = np.load(work / f"{name}.{size}.npy", mmap_mode="r")
        with np.load(work / f"{name}.npz") as stored:
            self.arrays = dict(stored)
        self.offsets = self.arrays["offsets"][self.arrays["offsets"] <= len(self.features)]

    def take(self, chosen: Array) -> tuple[Residues, Array]:
        """Return the residues of these sequences, and their rows in the arrays."""
        lengths = np.diff(self.offsets)[chosen]
        rows = concatenate_ranges(self.offsets[chosen], lengths)
        features, owners = torch.from_numpy(self.features[rows]).bfloat16(), np.repeat(np.arange(len(chosen)), lengths)
        return Residues(features, self.rows("codes", rows).long(), torch.from_numpy(owners)), rows

    def rows(self, name: str, rows: Array) -> Tensor:
        return torch.from_numpy(self.arrays[name][rows]).float()


def scores_of(outputs: Outputs, scheme: ScoringScheme) -> Tensor:
    """Return the scores that a search with this scheme uses, of shape (positions, tracks, letters)."""
    nats = outputs.shipped[:, :UNKNOWN].log_softmax(-1) - RESIDUE_BACKGROUND, outputs.state_odds
    return torch.stack([each / track.nats_per_score for each, track in zip(nats, scheme.tracks, strict=False)], 1)


def domain_loss(outputs: Outputs, domains: Examples, rows: Array) -> Tensor:
    residues = -(as_log_probabilities(outputs.by_class[:, CLASSES:]) * domains.rows("counts", rows)).sum()
    relative_states = -(outputs.relative_states * domains.rows("state_counts", rows).sum(1)).sum()
    states = domains.rows("states", rows).long()
    own_states = functional.nll_loss(outputs.own_states, states, ignore_index=UNKNOWN, reduction="sum")
    return (residues + RELATIVE_STATE_WEIGHT * relative_states + OWN_STATE_WEIGHT * own_states) / len(rows)


def protein_loss(head: Head, proteins: Examples, rng: np.random.Generator) -> Tensor:
    residues, rows = proteins.take(rng.integers(len(proteins.offsets) - 1, size=UNIPROT_PROTEINS))
    log_probabilities = as_log_probabilities(head(residues).by_class[:, :CLASSES])
    return -(log_probabilities * proteins.rows("counts", rows)).sum() / (UNIPROT_PROTEINS * USUAL_LENGTH)


def first_head(domains: Examples, trained_on: Array) -> Head:
    sample, rows = domains.take(trained_on[::10])
    counts = domains.rows("counts", rows).sum(1)
    return Head(
        sample.features.float(), counts.new_zeros(UNKNOWN + 1, counts.shape[1]).index_add(0, sample.letters, counts)
    )


def train(data: Path, work: Path, size: str, held_out: int | None, steps: int) -> Head:
    torch.manual_seed(SEED)
    rng = np.random.default_rng(SEED)
    domains, proteins = Examples(work, "scope", size), Examples(work, "uniprot", size)
    trained_on = np.flatnonzero(domains.arrays["folds"] % 4 != held_out)
    chains, head = load_chains(data, held_out, rng), first_head(domains, trained_on)
    rankers = [Ranker(chains, rng, scheme) for scheme, _, _ in RANKINGS]
    matrices = [head.first.weight, *(layer.weight for layer in head.layers)]
    others = [each for each in head.parameters() if not any(each is matrix for matrix in matrices)]
    groups = [{"params": matrices, "weight_decay": WEIGHT_DECAY}, {"params": others, "weight_decay": 0}]
    adam = torch.optim.AdamW(groups, betas=(0.9, 0.98))
    for step in range(steps):
        for group in adam.param_groups:
            group["lr"] = RATE * min(1, (step + 1) / WARM_UP_STEPS, (1 - step / steps) / DECAYING_SHARE)
        ranker, (scheme, temperature, weight) = rankers[step % 2], RANKINGS[step % 2]
        chosen = ranker.draw_queries()
        residues, rows = domains.take(trained_on[chosen])
        outputs = head(residues)
        loss = domain_loss(outputs, domains, rows) + protein_loss(head, proteins, rng)
        if step > UNRANKED_SHARE * steps:
            loss = loss + weight * ranker.rank(scores_of(outputs, scheme), chosen, temperature).loss
        adam.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(head.parameters(), 1)
        adam.step()
    return head


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("size", choices=LAYERS)
    parser.add_argument("head", type=Path)
    parser.add_argument("--without", type=int, choices=(0, 2), help="hold out the folds with this CRC-32 modulo 4")
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    head = train(arguments.data, arguments.work, arguments.size, arguments.without, arguments.steps)
    head.save(arguments.head, arguments.size, LAYERS[arguments.size])


if __name__ == "__main__":
    main()
