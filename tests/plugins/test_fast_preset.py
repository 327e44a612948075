"""`--preset fast`: the sparse prefilter and the anchored aligner, in whole searches."""

from unittest import mock

import numpy as np
import pytest

import kinseek
from helpers import (
    QUERIES,
    STRUCTURES,
    TARGETS,
    assert_refused,
    gene_for,
    hits,
    mutate,
    random_dna,
    random_protein,
    random_proteins,
    reverse_complement,
    run,
    table,
)
from kinseek_plugins.prefilters import sparse
from kinseek_plugins.prefilters.kmer import chains, index
from taxa import PROTEINS, TAGGED, write_dump

RNG = np.random.default_rng(16)
ANCESTORS = random_proteins(40, (60, 700), 17, "p")


def with_gaps(sequence, rng):
    for at in rng.integers(len(sequence), size=len(sequence) // 100):
        size = rng.integers(1, 9)
        sequence = sequence[:at] + (random_protein(size, rng) + sequence[at:] if size % 2 else sequence[at + size :])
    return sequence


RELATIVES = {
    f"{name}_{share}": with_gaps(mutate(protein, share, RNG), RNG)
    for name, protein in ANCESTORS.items()
    for share in (0, 0.2, 0.4)
}


def test_close_relatives_get_their_optimal_alignments():
    found = hits(ANCESTORS, RELATIVES, preset="fast")
    assert found == hits(ANCESTORS, RELATIVES, prefilter="none")
    assert len(found) == len(RELATIVES)


@pytest.mark.parametrize("gap", [30, 60, 79, 81, 200])
@pytest.mark.parametrize("in_query", [False, True])
def test_a_gap_wider_than_the_band(gap, in_query):
    rng = np.random.default_rng(gap)
    protein = random_protein(400, rng)
    pair = [{"short": protein}, {"long": protein[:200] + "P" * gap + protein[200:]}][:: -1 if in_query else 1]
    (hit,) = hits(*pair, preset="fast")
    assert (hit.alnlen, hit.nident, hit.gapopen) == (400 + gap, 400, 1)


def test_a_higher_s_finds_more():
    rng = np.random.default_rng(1)
    targets = {f"{name}_{n}": mutate(protein, 0.72, rng) for name, protein in ANCESTORS.items() for n in range(5)}
    found = [
        {(hit.query, hit.target) for hit in hits(ANCESTORS, targets, preset="fast", sensitivity=sensitivity)}
        for sensitivity in (1, None, 6)
    ]
    assert found[0] < found[1] < found[2]


def test_hits_depend_on_no_other_query_thread_or_buffer():
    options = {"preset": "fast", "evalue": 10, "max_accept": 2}
    expected = table(ANCESTORS, RELATIVES, threads=1, **options)
    with mock.patch.object(sparse, "_MOST_DIAGONALS", 20):
        assert table(ANCESTORS, RELATIVES, threads=3, **options) == expected
    assert "".join(table({name: text}, RELATIVES, **options) for name, text in ANCESTORS.items()) == expected


@pytest.mark.parametrize("query", ["GPP" * 60, "Q" * 150, "KEAST" * 8, "MWHCKYDEFRNILVTA"])
@pytest.mark.parametrize("options", [{"preset": "fast"}, {"prefilter": "kmer"}], ids=str)
def test_repeats_and_peptides_find_their_copies(query, options):
    rng = np.random.default_rng(2)
    targets = RELATIVES | {"same": query, "inside": random_protein(90, rng) + query + random_protein(90, rng)}
    found = {hit.target: hit.nident for hit in hits({"q": query}, targets, evalue=10, **options)}
    assert found["same"] == found["inside"] == len(query)


def test_reads_of_both_strands_find_their_proteins():
    genes = {name: gene_for(protein[5:56], RNG)[n % 3 :][:150] for n, (name, protein) in enumerate(ANCESTORS.items())}
    reads = genes | {f"{name}-": reverse_complement(gene) for name, gene in genes.items()}
    found = hits(reads, ANCESTORS, preset="fast")
    assert [(hit.query, hit.target, hit.qframe < 0) for hit in found] == [
        (name, name.rstrip("-"), name.endswith("-")) for name in reads
    ]
    assert min(hit.nident for hit in found) == 49


def test_a_stored_index_is_small_and_lies_beside_the_kmer_index(tmp_path):
    targets = RELATIVES | random_proteins(2000, (200, 600), 3)
    database = kinseek.Database.create(tmp_path / "db.h5", targets)
    expected, size = table(ANCESTORS, database, preset="fast"), database.path.stat().st_size
    run("createindex", database.path, "--preset", "fast", check=True)
    assert (database.path.stat().st_size - size) / sum(map(len, targets.values())) < 4.2
    run("createindex", database.path, check=True)
    with mock.patch.object(index, "build_volumes", side_effect=AssertionError):
        assert table(ANCESTORS, database.path, preset="fast") == expected != ""
        assert table(ANCESTORS, database.path, prefilter="kmer")
    assert_refused(run("createindex", database.path, "--preset", "slow"), "'slow'", "fast")


def test_appending_updates_the_stored_index(tmp_path):
    database = kinseek.Database.create(tmp_path / "db.h5", TARGETS)
    database.create_index(preset="fast")
    database.append(RELATIVES)
    with mock.patch.object(index, "build_volumes", side_effect=AssertionError):
        assert {hit.target for hit in hits(ANCESTORS, database.path, preset="fast")} == set(RELATIVES)


def test_other_alphabets_and_backends():
    def best(query, target, **options):
        return [(result.hits[0].target, result.hits[0].cigar) for result in kinseek.search(query, target, **options)]

    genome = random_dna(20_000, RNG)
    for pair in ((STRUCTURES, STRUCTURES), ({"gene": reverse_complement(genome[500:2000])}, {"genome": genome})):
        assert best(*pair, preset="fast") == best(*pair)
    assert table(QUERIES, TARGETS, preset="fast", backend="reference") == table(QUERIES, TARGETS, preset="fast") != ""


def test_workflows_take_the_preset(tmp_path):
    database = kinseek.Database.create(tmp_path / "db.h5", TAGGED, taxdump=write_dump(tmp_path / "dump"))
    for words in (("taxonomy", database.path, database.path), ("rbh", database.path, database.path)):
        found = run(*words, "--preset", "fast", check=True).stdout
        assert found == run(*words, check=True).stdout
        assert len(found.splitlines()) == len(PROTEINS)
    words = "cluster", database.path, "--min-seq-id", 0.5
    assert run(*words, "--preset", "fast", check=True).stdout == run(*words, check=True).stdout != b""


def test_tandem_repeats_get_their_best_alignments_from_few_diagonals(monkeypatch):
    rng = np.random.default_rng(5)
    finger = "YKCEECGKAFSQSSNLTRHQRIHTGEKP"
    targets = {f"t{n}": random_protein(50, rng) + mutate(finger * rng.integers(40, 60), 0.1, rng) for n in range(30)}
    queries = {name: targets[name] for name in ("t7", "t22")}
    expected = table(queries, targets, "query,target,raw,cigar", prefilter="none", max_seqs=5)
    counts, split = [], chains.without_repeats
    monkeypatch.setattr(chains, "without_repeats", lambda rows: counts.append(len(rows)) or split(rows))
    assert table(queries, targets, "query,target,raw,cigar", preset="fast", max_seqs=5, threads=1) == expected
    assert 0 < max(counts) < len(queries) * len(targets) * 2 * chains.TOO_MANY_DIAGONALS
