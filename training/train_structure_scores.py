"""Train the network that corrects the scores of structures: train_structure_scores.py DATA WEIGHTS.npz

DATA holds scope40_aa.fasta.gz and scope40_3di.fasta.gz, of which only the even folds are used. The loss is that of
ranking.py.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from kinseek.plugin import Segments
from kinseek_alphabets.structure.query_scores import LETTERS, network_letters
from ranking import SCHEME, Chains, Ranker, load_chains
from structure_network import BLANK, DILATIONS, StructureNetwork

SEED, STEPS, WARM_UP_STEPS, DECAYING_SHARE = 1, 1600, 30, 0.7
RATE, WEIGHT_DECAY = 0.006, 0.1
TEMPERATURE = 14.0
"""This many points of score are one unit of the loss."""
RELATIVES_WEIGHT, CHANGE_WEIGHT = 3.0, 0.003
"""Predicting the letters of relatives has this weight, and keeping the scores near the matrices has this one."""
HIDDEN_SHARE = 0.15
"""This share of the input is hidden, so that the network cannot learn the families by heart."""
STATES_ALONE_EVERY, STATES_ALONE_SCALE = 7, 0.8
"""Some steps score the states alone, as for the alphabet 3di and for designs. Their scores are this much lower."""


class Trainer:
    def __init__(self, chains: Chains, rng: np.random.Generator) -> None:
        self.chains, self.rng, self.network = chains, rng, StructureNetwork()
        self.ranker = Ranker(chains, rng)

    def predict(self, queries: Segments, hides_residues: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the corrected scores, the logits of relatives, and the plain scores."""
        residues = np.full_like(queries.codes[0], LETTERS) if hides_residues else queries.codes[0]
        letters = network_letters(residues, queries.codes[1])
        unknown = network_letters(*np.full((2, len(residues)), LETTERS, np.uint8))
        seen = np.where(self.rng.random(len(letters)) < HIDDEN_SHARE, unknown, letters)
        ends = np.repeat(2 * queries.offsets[1:], max(DILATIONS))
        rows = (torch.from_numpy(np.insert(each, ends, BLANK)).long() for each in (letters, seen))
        plain = torch.from_numpy(SCHEME.profiles(queries).scores[:, :, :LETTERS]).float()
        scores, logits = self.network(*rows, plain)
        codes = torch.from_numpy(np.column_stack(queries.codes)).long()
        is_own = functional.one_hot(codes.clamp(max=LETTERS), LETTERS + 1)[..., :LETTERS] > 0
        return torch.where(is_own, scores + (1 - scores).relu().detach(), scores), logits, plain

    def loss(self, step: int) -> Tensor:
        chosen = self.ranker.draw_queries()
        queries, states_alone = self.chains.segments.take(chosen), step % STATES_ALONE_EVERY == 0
        scores, logits, plain = self.predict(queries, hides_residues=states_alone and step % 2 == 0)
        used = scores * torch.tensor([[float(not states_alone)], [1.0]])
        ranked = self.ranker.rank(used, chosen, TEMPERATURE * (STATES_ALONE_SCALE if states_alone else 1))
        likelihoods = self.ranker.along(logits.log_softmax(-1), queries, ranked.pairs, ranked.found)
        likelihood = (ranked.trust * likelihoods).sum() / len(scores)
        return ranked.loss - RELATIVES_WEIGHT * likelihood + CHANGE_WEIGHT * (scores - plain).square().mean()


def train(data: Path, held_out: int | None, steps: int) -> StructureNetwork:
    torch.manual_seed(SEED)
    rng = np.random.default_rng(SEED)
    trainer = Trainer(load_chains(data, held_out, rng), rng)
    adam = torch.optim.AdamW(trainer.network.parameters(), betas=(0.9, 0.98), weight_decay=WEIGHT_DECAY)
    for step in range(steps):
        adam.param_groups[0]["lr"] = RATE * min(1, (step + 1) / WARM_UP_STEPS, (1 - step / steps) / DECAYING_SHARE)
        adam.zero_grad()
        trainer.loss(step).backward()
        torch.nn.utils.clip_grad_norm_(trainer.network.parameters(), 1)
        adam.step()
    return trainer.network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--without", type=int, choices=(0, 2), help="hold out the folds with this CRC-32 modulo 4")
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    train(arguments.data, arguments.without, arguments.steps).save(arguments.weights)


if __name__ == "__main__":
    main()
