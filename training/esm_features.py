"""Run ESM-2 on the proteins of counts.py, and keep what a head reads: esm_features.py WORK SIZE."""

import argparse
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from counts import ASCII, Array
from kinseek.plugin import Workers
from kinseek_alphabets.esm.checkpoints import CHECKPOINTS, load_weights
from kinseek_alphabets.esm.encoder import TOKENS, Encoder
from kinseek_alphabets.esm.graph import Graph
from kinseek_alphabets.esm.runtime import Network

LAYERS = {"8m": (4, 6), "35m": (9, 12), "150m": (24, 30)}
"""A head reads the outputs of these layers."""
UNIPROT_RESIDUES = {"8m": 1_500_000, "35m": 4_000_000, "150m": 500_000}
"""Only the first UniProt proteins are used, up to this many residues. More take long, and teach a head little."""


def feature_network(size: str, layers: Sequence[int]) -> Network:
    """Return ESM-2 as a search runs it on a CPU, so that a head learns from the same rounding errors."""
    graph = Graph()
    features = Encoder(graph, load_weights(CHECKPOINTS[size], None), in_bytes=True).features(layers)
    return Network(lambda _: graph.serialized({TOKENS: np.int64}, features), "cpu")


def save_features(network: Network, codes: Array, offsets: Array, path: Path) -> None:
    """Write a row of float16 for each residue of the sequences that `offsets` divides."""
    width = network(ASCII).shape[1]
    rows = np.lib.format.open_memmap(path, "w+", np.float16, (int(offsets[-1]), width))

    def fill(bounds: tuple[int, int]) -> None:
        rows[slice(*bounds)] = network(ASCII[codes[slice(*bounds)]])

    with Workers() as workers:
        workers.map(fill, list(pairwise(offsets)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("size", choices=LAYERS)
    arguments = parser.parse_args()
    network = feature_network(arguments.size, LAYERS[arguments.size])
    for name, limit in (("scope", np.inf), ("uniprot", UNIPROT_RESIDUES[arguments.size])):
        with np.load(arguments.work / f"{name}.npz") as stored:
            codes, offsets = stored["codes"], stored["offsets"]
        save_features(network, codes, offsets[offsets <= limit], arguments.work / f"{name}.{arguments.size}.npy")


if __name__ == "__main__":
    main()
