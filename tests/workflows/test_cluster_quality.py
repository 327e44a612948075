"""Similar pairs that a clustering splits, and tables of hits from other programs."""

import numpy as np
import pytest

from helpers import fasta_text, hits, mutate, random_protein, run

LIMITS = {"min_seq_id": 0.5, "coverage": 0.8}


@pytest.fixture(scope="module")
def lineages():
    """Each protein descends from the one before, so that no clustering can keep all similar pairs together."""
    rng, proteins = np.random.default_rng(5), {}
    for family in range(8):
        protein = random_protein(200, rng)
        for step in range(14):
            proteins[f"f{family}_{step}"] = protein = mutate(protein, 0.2, rng)
    return proteins


def test_leaks_are_the_split_pairs_and_members_meet_the_thresholds(lineages, write, tmp_path):
    similar = {frozenset((hit.query, hit.target)) for hit in hits(lineages, lineages, prefilter="none", **LIMITS)}
    file, leaks = write("in.fasta", fasta_text(lineages)), tmp_path / "leaks.m8"
    lines = run("cluster", file, "--min-seq-id", 0.5, "-c", 0.8, "--leaks", leaks, check=True).stdout.decode()
    owner = {member: representative for representative, member in map(str.split, lines.splitlines())}
    assert all(frozenset(pair) in similar for pair in owner.items())
    listed = [frozenset(line.split()[:2]) for line in leaks.read_text().splitlines()]
    assert len(listed) == len(set(listed)) > 10
    assert set(listed) == {pair for pair in similar if len({owner[name] for name in pair}) == 2}


ROWS = [("a", "b", 35, 0.9, 0.9), ("c", "d", 95, 0.9, 0.9), ("e", "f", 95, 0.1, 0.1)]
HEADER = ("query", "target", "pident", "qcov", "tcov")


@pytest.mark.parametrize(
    "text",
    [
        "".join("\t".join(map(str, row)) + "\n" for row in (HEADER, *ROWS)),
        "\ufeff" + "".join(",".join(map(str, row)) + "\r\n" for row in (HEADER, *ROWS)),
        "".join(",".join(f'"{value}"' for value in row) + "\n" for row in (HEADER, *ROWS)),
        "#" + "".join("\t".join(map(str, row[::-1])) + "\n" for row in (HEADER, *ROWS)),
    ],
    ids=["plain", "spreadsheet", "quoted", "reordered"],
)
def test_thresholds_apply_to_the_columns_that_a_header_names(text, write):
    lines = run("cluster", "--hits", write("hits.txt", text), "--min-seq-id", 0.9, "-c", 0.8, check=True).stdout
    assert [set(line.split()) for line in lines.decode().splitlines() if len(set(line.split())) == 2] == [{"c", "d"}]
