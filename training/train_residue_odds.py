"""Fit the tables that correct Forward scores for a target's bias: train_residue_odds.py WORK TABLES.npy.

They are a logistic regression of each UniProt residue on the 80 before it. Half of the examples are read backwards, so
that the tables know nothing of direction, and treat reversed decoys as they do real proteins.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from counts import UNKNOWN
from kinseek_alphabets import AMINO_ACIDS
from kinseek_alphabets.protein.residue_odds import NEAR, UNIT, WINDOW_ENDS

SEED, STEPS, BATCH, RATE = 1, 2000, 4096, 0.01


def fit(letters: torch.Tensor) -> torch.Tensor:
    """Return the tables in nats, laid out as `residue_odds.load_tables` describes."""
    sizes = torch.tensor([1] * NEAR + np.diff([NEAR, *WINDOW_ENDS]).tolist())
    table_of_distance, reach = torch.repeat_interleave(sizes), WINDOW_ENDS[-1]
    # A table that is added many times over takes smaller steps.
    scales = sizes[:, None, None] ** -0.5
    tables = torch.zeros(len(sizes), UNKNOWN + 1, UNKNOWN, requires_grad=True)
    biases = torch.zeros(UNKNOWN, requires_grad=True)
    adam = torch.optim.Adam([tables, biases])
    shares = torch.bincount(letters) / len(letters)
    for step in range(STEPS):
        adam.param_groups[0]["lr"] = RATE * (1 - step / STEPS)
        places = torch.randint(reach, len(letters) - reach, (BATCH,))
        neighbours = letters[places[:, None] + torch.arange(1, reach + 1) * (-1) ** step]
        features = torch.zeros(BATCH, len(sizes) * len(shares))
        features.scatter_add_(1, neighbours + len(shares) * table_of_distance, torch.ones(BATCH, reach))
        # Centred, an average neighbour adds nothing, and so a missing one can be left out.
        centred = (tables - (tables * shares[:, None]).sum(1, keepdim=True)) * scales
        adam.zero_grad()
        logits = features @ centred.flatten(0, 1) + biases + shares[:UNKNOWN].log()
        functional.cross_entropy(logits, letters[places], ignore_index=UNKNOWN).backward()
        adam.step()
    odds = biases + (shares[:UNKNOWN] / torch.from_numpy(AMINO_ACIDS.frequencies[:UNKNOWN])).log()
    result = torch.cat([odds.expand(1, UNKNOWN, UNKNOWN), centred[:, :UNKNOWN]]).detach()
    return result - result.mean(2, keepdim=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("tables", type=Path)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(SEED)
    with np.load(arguments.work / "uniprot.npz") as stored:
        tables = fit(torch.from_numpy(stored["codes"]).long())
    np.save(arguments.tables, np.rint(tables.numpy() / UNIT).astype(np.int16))


if __name__ == "__main__":
    main()
