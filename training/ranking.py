"""A loss that is low if a query's relatives outscore strangers, for networks that give a query its scores.

Some queries are aligned, with the scores so far, to relatives and to the strangers that score best. A score is the sum
along its alignment, which gives its gradient. Relatives must outscore the strangers of their own query, and those of
the other queries too, so that a point of score comes to mean the same in any query and in any part of one.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from align import fold_number, read_fasta
from kinseek.config.settings import SearchSettings
from kinseek.jit import Array
from kinseek.plugin import MAX_LETTERS, Alignments, Pairs, Profiles, Segments, Workers, offsets_of
from kinseek.scoring.scheme import ScoringScheme
from kinseek_alphabets.structure import ThreeDiWithResiduesAlphabet
from kinseek_alphabets.structure.lddt import matched_residues
from kinseek_alphabets.structure.query_scores import LARGEST_SCORE, LETTERS
from kinseek_backends.cpu import CpuBackend

QUERIES = 24
KEPT_STRANGERS, FRESH_STRANGERS, TRACED_STRANGERS = 48, 144, 12
"""Each query keeps its best strangers so far, and meets some more at each step. Only the best of all are traced."""
SUPERFAMILY_MATES, FOLD_MATES, FOLD_WEIGHT = 12, 3, 0.3
LENGTH_COST = 0.8
"""The log of the product of a pair's lengths costs this many units of the loss."""
RANKING_WEIGHTS = (0.6, 0.4, 0.8)
"""A relative is ranked against its own query's strangers, against all queries' strangers, and against twice the score
of its own query's, as in a far larger database. Without the last, close relatives would lose much of their evidence."""
SIZE_POWER = 0.35
"""A query is drawn less often by this power of the size of its superfamily."""
UNFOLDED_CHAINS, UNFOLDED_LENGTH = 200, 300
PROPELLERS = {"b.66", "b.67", "b.68", "b.69", "b.70"}
SCHEME = ScoringScheme.of(ThreeDiWithResiduesAlphabet(), SearchSettings())


class Chains(NamedTuple):
    """The domains, and after them made-up unfolded chains, whose superfamily and fold are -1."""

    segments: Segments
    superfamilies: Array
    folds: Array


def unfolded_chain(rng: np.random.Generator) -> tuple[str, str]:
    """Make the amino acids and the states of a coil, or now and then of a lone helix, each with a bias of its own."""
    is_helix = rng.random() < 0.25
    kinds = ("EKLQARSDIN", "VVVVVVVVVVVVLLSCP") if is_helix else ("SPGEKQTADRNL", "D" * 40 + "PPPPPYFHAV")
    residues, states = (
        "".join(rng.choice(list(kind), UNFOLDED_LENGTH, p=rng.dirichlet(np.full(len(kind), 2.0)))) for kind in kinds
    )
    return residues, states


def load_chains(data: Path, held_out: int | None, rng: np.random.Generator) -> Chains:
    states = {header.split()[0]: letters for header, letters in read_fasta(data / "scope40_3di.fasta.gz")}
    strings, superfamilies, folds = [], [], []
    for header, residues in read_fasta(data / "scope40_aa.fasta.gz"):
        name, family = header.split()[:2]
        if fold_number(family) % 2 == 0 and fold_number(family) % 4 != held_out:
            strings.append((residues, states[name]))
            superfamilies.append(family.rsplit(".", 1)[0])
            folds.append("propeller" if (fold := family.rsplit(".", 2)[0]) in PROPELLERS else fold)
    strings += [unfolded_chain(rng) for _ in range(UNFOLDED_CHAINS)]
    codes = tuple(
        track.encode(np.frombuffer("".join(letters).encode(), np.uint8))
        for track, letters in zip(SCHEME.tracks, zip(*strings, strict=True), strict=True)
    )
    numbers = (np.unique(names, return_inverse=True)[1] for names in (superfamilies, folds))
    labels = (np.pad(each, (0, UNFOLDED_CHAINS), constant_values=-1) for each in numbers)
    return Chains(Segments(codes, offsets_of([len(residues) for residues, _ in strings])), *labels)


class Ranked(NamedTuple):
    loss: Tensor
    pairs: Pairs
    found: Alignments
    trust: Tensor
    """This is near 0 for the alignments of strangers, and of relatives that score no better than strangers."""


class Ranker:
    def __init__(self, chains: Chains, rng: np.random.Generator, scheme: ScoringScheme = SCHEME) -> None:
        """The scheme may have the amino acids alone."""
        self.chains, self.rng, self.gaps, self.tracks = chains, rng, scheme.gaps, len(scheme.tracks)
        targets = Segments(chains.segments.codes[: self.tracks], chains.segments.offsets)
        self.kernels = CpuBackend().load(targets, scheme.tracks, Workers(1))
        self.strangers = rng.integers(len(chains.folds), size=(len(chains.folds), KEPT_STRANGERS))
        sizes = np.bincount(chains.superfamilies + 1)[chains.superfamilies + 1]
        self.weights = np.where(sizes > 1, sizes**-SIZE_POWER, 0.15) * (chains.folds >= 0)

    def draw_queries(self) -> Array:
        return self.rng.choice(len(self.weights), QUERIES, replace=False, p=self.weights / self.weights.sum())

    def rank(self, scores: Tensor, chosen: Array, temperature: float) -> Ranked:
        """Judge the scores of the chosen chains, of shape (positions, tracks, LETTERS).

        `temperature` points of score are one unit of the loss.
        """
        queries = self.chains.segments.take(chosen)
        profiles = self.as_profiles(scores, queries)
        pairs, weights = self.choose_pairs(profiles, chosen, temperature)
        found = self.kernels.align(profiles, pairs, self.gaps, pairs.scores)

        # The value is the alignment's own score, and the gradient that of its pairs' scores.
        sums, owners = self.along(scores, queries, pairs, found), pairs.queries[found.pairs]
        totals = (torch.from_numpy(found.scores).float() + sums - sums.detach()) / temperature
        costs = torch.from_numpy(self.length_costs(chosen[owners], pairs.targets[found.pairs])).float()
        kinship = torch.from_numpy(weights[found.pairs])
        ranking, leads = ranking_loss(totals - costs, costs, torch.from_numpy(owners), kinship)
        return Ranked(ranking, pairs, found, kinship * torch.sigmoid(leads.detach() + 2))

    def as_profiles(self, scores: Tensor, queries: Segments) -> Profiles:
        """Round the scores at random, so that a small change to them changes the alignments on average."""
        table, values = np.zeros((len(scores), self.tracks, MAX_LETTERS), np.int8), scores.detach().numpy()
        table[:, :, :LETTERS] = np.floor(values + self.rng.random(values.shape)).clip(-LARGEST_SCORE, LARGEST_SCORE)
        return Profiles(table, Segments(queries.codes[: self.tracks], queries.offsets))

    def length_costs(self, queries: Array, targets: Array) -> Array:
        lengths = self.chains.segments.lengths
        return LENGTH_COST * np.log(lengths[queries] * lengths[targets])

    def choose_pairs(self, profiles: Profiles, queries: Array, temperature: float) -> tuple[Pairs, Array]:
        """Return the pairs to trace, and each one's weight as a pair of relatives, which is 0 for strangers."""
        _, superfamilies, folds = self.chains
        met = [np.union1d(self.strangers[query], self.rng.choice(len(folds), FRESH_STRANGERS)) for query in queries]
        met = [each[folds[each] != folds[query]] for each, query in zip(met, queries, strict=True)]
        owners, targets = np.repeat(np.arange(len(queries)), list(map(len, met))), np.concatenate(met)
        scores = self.kernels.score(profiles, Pairs(owners, targets, 0 * owners), self.gaps)
        ranks = scores / temperature - self.length_costs(queries[owners], targets)
        rows = []
        for place, query in enumerate(queries):
            self.strangers[query] = met[place][np.argsort(-ranks[owners == place])[:KEPT_STRANGERS]]
            rows += [(place, target, 0.0) for target in self.strangers[query, :TRACED_STRANGERS]]
            is_close = superfamilies == superfamilies[query]
            for is_mate, most, weight in (
                (is_close & (np.arange(len(folds)) != query), SUPERFAMILY_MATES, 1.0),
                (~is_close & (folds == folds[query]), FOLD_MATES, FOLD_WEIGHT),
            ):
                mates = self.rng.permutation(np.flatnonzero(is_mate))[:most]
                rows += [(place, target, weight / len(mates)) for target in mates]
        owners, targets, weights = map(np.array, zip(*rows, strict=True))
        return Pairs(owners, targets, np.ones_like(owners)), weights

    def along(self, values: Tensor, queries: Segments, pairs: Pairs, found: Alignments) -> Tensor:
        """Return each alignment's sum of the values, which are laid out as scores, of the target's letters."""
        in_query, in_target, offsets = matched_residues(found)
        owners, targets = np.repeat(np.arange(len(found)), np.diff(offsets)), self.chains.segments
        in_query += queries.offsets[pairs.queries[found.pairs]][owners]
        in_target += targets.offsets[pairs.targets[found.pairs]][owners]
        padded = functional.pad(values, (0, MAX_LETTERS - LETTERS)).flatten()
        cells = [
            (self.tracks * in_query + track) * MAX_LETTERS + targets.codes[track][in_target]
            for track in range(self.tracks)
        ]
        taken = padded.index_select(0, torch.from_numpy(np.concatenate(cells)))
        return torch.zeros(len(found)).index_add(0, torch.from_numpy(np.tile(owners, self.tracks)), taken)


def ranking_loss(ranks: Tensor, costs: Tensor, owners: Tensor, kinship: Tensor) -> tuple[Tensor, Tensor]:
    """Return the loss, and by how much each pair leads its query's strangers, whose `kinship` is 0."""
    is_stranger = (owners == torch.arange(QUERIES)[:, None]) & (kinship == 0)
    best_strangers = ranks.expand(QUERIES, -1).masked_fill(~is_stranger, -torch.inf).logsumexp(1)
    leads = ranks - best_strangers[owners]
    leads_over_all = ranks - best_strangers.logsumexp(0) + np.log(QUERIES)
    leads_in_large = (leads - (best_strangers[owners] + costs)) / 2
    # The logarithm keeps hopeless pairs from ruling the gradient.
    losses = functional.softplus(-torch.stack([leads, leads_over_all, leads_in_large], 1)).log1p()
    return (kinship * (losses @ torch.tensor(RANKING_WEIGHTS))).sum() / QUERIES, leads
