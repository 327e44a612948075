"""Candidates that a prefilter cannot tell apart must not push a better hit out of `max_seqs`."""

import numpy as np
import pytest

from helpers import gene_for, hits, random_dna, random_protein, substituted, table
from kinseek.engine import selection
from kinseek.engine.candidates import ties
from kinseek_plugins.dna.prefilter import WordPrefilter

RESIDUES = "ACDEFGHIKLMNPQRSTVWY"
PREFILTERS = pytest.mark.parametrize(
    "options", [{"prefilter": "gapless"}, {"sensitivity": 1}, {"sensitivity": 6}, {"preset": "fast"}], ids=str
)


def among(others, best, place):
    targets = [(f"other{n}", other) for n, other in enumerate(others)]
    return [*targets[:place], ("best", best), *targets[place:]]


@PREFILTERS
@pytest.mark.parametrize("place", [0, 70, 150])
def test_scores_beyond_a_byte(options, place):
    rng = np.random.default_rng(place)
    protein = random_protein(600, rng)
    others = [substituted(protein, rng.choice(600, 6, replace=False), RESIDUES) for _ in range(150)]
    found = hits({"q": protein}, among(others, protein, place), max_seqs=5, **options)
    assert (found[0].target, len(found)) == ("best", 5)


@PREFILTERS
@pytest.mark.parametrize("translated", [False, True])
def test_the_same_best_diagonal(options, translated):
    """All have the first 200 residues, and only one has the rest, after an insertion."""
    rng = np.random.default_rng(2)
    protein = random_protein(280, rng)
    others = [protein[:200] + "P" * 90] * 150
    query = gene_for(protein, rng) if translated else protein
    best = protein[:200] + "P" * 12 + protein[200:]
    assert hits({"q": query}, among(others, best, 100), max_seqs=5, **options)[0].target == "best"


def test_dna_with_one_difference_each():
    rng = np.random.default_rng(3)
    gene = random_dna(3000, rng)
    others = [substituted(gene, [place]) for place in rng.choice(3000, 150)]
    assert hits({"q": gene}, among(others, gene, 140), max_seqs=3)[0].target == "best"


@pytest.mark.parametrize("options", [{"prefilter": "gapless"}, {"sensitivity": 4}], ids=str)
def test_max_accept_goes_on_while_a_candidate_could_still_be_better(options):
    """The best target's gap hides more of its score from the prefilter, which ranks it last."""
    rng = np.random.default_rng(4)
    protein = random_protein(400, rng)
    others = [substituted(protein[:340], [place], RESIDUES) for place in range(100, 200)]
    others[0] = substituted(protein[:355] + "PP" + protein[355:], [50], RESIDUES)
    best = protein[:325] + "PP" + protein[325:]
    assert hits({"q": protein}, among(others, best, 50), max_accept=5, **options)[0].target == "best"


def test_ties_through_all_targets_are_aligned_a_few_at_a_time(monkeypatch):
    rng = np.random.default_rng(5)
    protein = random_protein(60, rng)
    queries = {f"q{n}": substituted(protein, rng.choice(60, 8, replace=False), RESIDUES) for n in range(6)}
    targets = among([substituted(protein, [place], RESIDUES) for place in rng.choice(60, 400)], protein, 390)
    expected = table(queries, targets, prefilter="none", max_seqs=5)
    sizes, rank = [], selection.rank_hits
    monkeypatch.setattr(
        selection, "rank_hits", lambda held, *args, **more: sizes.append(len(held)) or rank(held, *args, **more)
    )
    monkeypatch.setattr(ties, "MOST_PAIRS_AT_ONCE", 50)
    assert table(queries, targets, prefilter="gapless", max_seqs=5) == expected
    assert sum(sizes) > 500 and max(sizes) <= 50 + 5 * len(queries)


def test_a_memory_limit_bounds_the_seeds_of_redundant_dna(monkeypatch):
    rng = np.random.default_rng(6)
    gene = random_dna(2000, rng)
    targets = {f"t{n}": gene[n : n + 100] for n in range(600)}
    sizes, select = [], WordPrefilter.select
    monkeypatch.setattr(
        WordPrefilter,
        "select",
        lambda self, some, context: sizes.append(some.offsets[-1]) or select(self, some, context),
    )
    queries = {"gene": gene} | {f"q{n}": random_dna(2000, rng) for n in range(150)}
    unlimited = table(queries, targets, threads=1)
    assert max(sizes) > 500_000
    sizes.clear()
    assert table(queries, targets, threads=1, split_memory_limit="400M") == unlimited != ""
    assert max(sizes) < 150_000
