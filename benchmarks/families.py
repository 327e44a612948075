"""Evolve families of varied depth from real proteins, for the benchmarks of multiple alignments."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from Bio.Align import substitution_matrices

from sets import Record, make_sequence_sets, read_fasta, write_fasta

LETTERS = "ACDEFGHIKLMNPQRSTVWY"
DEEPEST_FAMILY, DEPTH_EXPONENT = 8000, 0.85
DECOY_FAMILIES = 3000
QUERY_COUNT, QUERY_LENGTHS = 50, range(80, 801)
_BYTES = np.frombuffer(LETTERS.encode(), np.uint8)


class Evolver:
    """This copies sequences with substitutions by BLOSUM62, at a rate that differs by site, and with indels.

    Half of the substitutions start from the ancestor's letter, so a site keeps a preference, as in real families.
    """

    def __init__(self, proteins: list[str], rng: np.random.Generator, indels: bool = True) -> None:
        text, blosum = "".join(proteins), substitution_matrices.load("BLOSUM62")
        self.rng, self.background = rng, np.array([text.count(letter) for letter in LETTERS]) / len(text)
        self.indels_per_change = 0.025 * indels
        self.background /= self.background.sum()
        odds = self.background * 2 ** (np.array([[blosum[a][b] for b in LETTERS] for a in LETTERS]) / 2)
        np.fill_diagonal(odds, 0)
        steps = np.cumsum(odds / odds.sum(axis=1, keepdims=True), axis=1)
        self.replacements = np.array([np.searchsorted(row, (np.arange(1024) + 0.5) / 1024) for row in steps])

    def sites(self, codes: np.ndarray) -> np.ndarray:
        """Return rows of letters, ancestral letters and rates."""
        return np.array([codes, codes, self.rng.gamma(1.5, 1 / 1.5, len(codes))], np.float32)

    def ancestor(self, residues: str) -> np.ndarray:
        return self.sites(np.array([max(0, LETTERS.find(letter)) for letter in residues]))

    def child(self, parent: np.ndarray, distance: float) -> np.ndarray:
        rng, sites = self.rng, parent.copy()
        changed = np.flatnonzero(rng.random(sites.shape[1]) > np.exp(-distance * sites[2]))
        sources = sites[rng.integers(2, size=len(changed)), changed].astype(int)
        sites[0, changed] = self.replacements[sources, rng.integers(1024, size=len(changed))]
        for _ in range(rng.binomial(len(changed), self.indels_per_change)):
            at, size = rng.integers(1, sites.shape[1] + 1), rng.geometric(0.3)
            if rng.random() < 0.5:
                new = self.sites(rng.choice(20, size, p=self.background))
                sites = np.concatenate([sites[:, :at], new, sites[:, at:]], axis=1)
            else:
                sites = np.concatenate([sites[:, :at], sites[:, at + size :]], axis=1)
        return sites

    def family(self, ancestor: np.ndarray, depth: int) -> Iterator[np.ndarray]:
        """Yield members, each of which descends from a random earlier one. A tenth of them are cut to fragments."""
        members, rng = [ancestor], self.rng
        for _ in range(depth):
            members.append(self.child(members[rng.integers(len(members))], rng.exponential(0.3)))
            length = members[-1].shape[1]
            kept = length if rng.random() < 0.9 else max(min(length, 40), int(length * rng.uniform(0.3, 0.9)))
            start = rng.integers(length - kept + 1)
            yield members[-1][:, start : start + kept]


def letters_of(sites: np.ndarray) -> str:
    return _BYTES[sites[0].astype(int)].tobytes().decode()


def make_family_sets(data: Path, out: Path) -> None:
    """Write members.fasta, and two sets of queries that are not in it: one to measure with, and one to tune on."""
    make_sequence_sets(data, out)
    if (out / "members.fasta").exists():
        return
    proteins, rng = list(read_fasta(out / "uniprot.fasta")), np.random.default_rng(1)
    evolver = Evolver([residues for _, residues in proteins], rng)
    decoys = [(f"decoy{name}", residues[::-1]) for name, residues in proteins[:DECOY_FAMILIES]]
    depths = rng.pareto(DEPTH_EXPONENT, len(proteins) + len(decoys)).clip(max=DEEPEST_FAMILY).astype(int)

    def records() -> Iterator[Record]:
        for (name, residues), depth in zip(proteins + decoys, depths.tolist(), strict=True):
            yield name, residues
            members = evolver.family(evolver.ancestor(residues), depth) if depth and len(residues) <= 1500 else ()
            yield from ((f"{name}_{number}", letters_of(member)) for number, member in enumerate(members))

    write_fasta(partial := out / "members.partial", records())
    # The queries' families range from the deepest to those of one protein, evenly on a log scale of their rank.
    by_depth = [n for n in np.argsort(-depths[: len(proteins)], kind="stable") if len(proteins[n][1]) in QUERY_LENGTHS]
    ranks = (
        np.geomspace(1, len(by_depth) - 2 * QUERY_COUNT, 2 * QUERY_COUNT).astype(int) - 1 + np.arange(2 * QUERY_COUNT)
    )
    chosen = [proteins[by_depth[rank]] for rank in ranks]
    queries = [(name, letters_of(evolver.child(evolver.ancestor(residues), 0.4))) for name, residues in chosen]
    write_fasta(out / "msa_queries.fasta", queries[0::2])
    write_fasta(out / "msa_tuning.fasta", queries[1::2])
    write_fasta(out / "msa_query1.fasta", [min(queries[0::2], key=lambda query: abs(len(query[1]) - 350))])
    partial.rename(out / "members.fasta")
