"""Let a head on ESM-2 predict the relatives of the UniProt proteins, for train.py: teach.py WORK HEAD.npz LESSONS.npz.

WORK must have the head's features for all of those proteins, from esm_features.py.
"""

import argparse
from itertools import pairwise
from pathlib import Path

import numpy as np

from counts import ASCII, COLUMNS, DD, DM, II, IM, MD, MI, MM, UNKNOWN, Array
from kinseek.plugin import Hmm
from kinseek_alphabets.esm.graph import Graph
from kinseek_alphabets.esm.head import Head
from kinseek_alphabets.esm.runtime import cpu_session


def expected_counts(hmm: Hmm) -> Array:
    """Return the mean counts of one relative, in the columns of counts.py."""
    assert hmm.gaps is not None
    counts, odds = np.empty((len(hmm.logits), COLUMNS)), np.exp(hmm.logits)
    counts[:, :UNKNOWN] = odds / odds.sum(axis=1, keepdims=True)
    insertion, deletion, longer_insertion, longer_deletion = hmm.gaps.T
    counts[:, MM] = 1 - insertion - deletion
    counts[:, MI] = counts[:, IM] = insertion
    counts[:, MD] = counts[:, DM] = deletion
    counts[:, II] = insertion * longer_insertion / (1 - longer_insertion)
    counts[:, DD] = deletion * longer_deletion / (1 - longer_deletion)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("work", "head", "lessons"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    head, graph = Head.read(arguments.head), Graph()
    session = cpu_session(graph.serialized({"features": np.float32}, head.outputs(graph, "features")))
    features = np.load(arguments.work / f"uniprot.{head.size}.npy", mmap_mode="r")
    with np.load(arguments.work / "uniprot.npz") as stored:
        letters, offsets = ASCII[stored["codes"]], stored["offsets"]
    counts, states = np.empty((len(letters), COLUMNS), np.float16), np.empty(len(letters), np.uint8)
    for start, stop in pairwise(offsets):
        (outputs,) = session.run(None, {"features": features[None, start:stop].astype(np.float32)})
        residues, structure = head.decoded(outputs[0], letters[start:stop])
        counts[start:stop], states[start:stop] = expected_counts(residues), structure.logits.argmax(axis=1)
    np.savez(arguments.lessons, counts=counts, states=states)


if __name__ == "__main__":
    main()
