import logging
import signal
import subprocess
import sys
import tracemalloc
from unittest import mock

import numpy as np
import pytest

import kinseek
from helpers import QUERIES, ROOT, TARGETS, assert_refused, hits, mutate, random_protein, random_proteins, run, table
from kinseek.config.settings import SearchSettings
from kinseek.plugin import Job, Workers
from kinseek_alphabets.protein import AMINO_ACIDS
from kinseek_plugins.prefilters.gapless import GaplessPrefilter
from kinseek_plugins.prefilters.kmer import index, seeds


@pytest.fixture(scope="module")
def distant():
    """Queries, and one target for each at about 30% identity."""
    rng, queries = np.random.default_rng(1), random_proteins(150, (120, 200), seed=2, prefix="q")
    return queries, {name: mutate(sequence, 0.73, rng) for name, sequence in queries.items()}


@pytest.fixture
def database(tmp_path):
    return kinseek.Database.create(tmp_path / "targets.h5", TARGETS)


def test_sensitivity_rises_with_s_up_to_that_of_all_pairs(distant):
    everything = set(hits(*distant, prefilter="none"))
    found = [set(hits(*distant, sensitivity=sensitivity)) for sensitivity in (1, 4, 7.5, 9.5)]
    assert found[0] < found[1] < found[2] <= found[3] <= everything
    assert len(found[3]) >= 0.95 * len(everything) > 50
    assert set(hits(*distant, sensitivity=9.5, exact_kmer_matching=True)) <= found[3]


@pytest.mark.parametrize("k", [3, 5, 6, 7])
def test_other_kmer_lengths_find_the_clear_hits(k):
    assert (
        table(QUERIES, TARGETS, kmer_length=k, evalue=1e-35)
        == table(QUERIES, TARGETS, prefilter="none", evalue=1e-35)
        != ""
    )


def test_steps_retry_only_the_queries_without_a_hit(distant):
    queries, targets = distant
    targets = targets | {f"copy{name}": queries[name] for name in list(queries)[:75]}
    low, high = (list(kinseek.search(queries, targets, sensitivity=sensitivity)) for sensitivity in (1, 8))
    stepped = list(kinseek.search(queries, targets, start_sens=1, sensitivity=8, sens_steps=2))
    assert stepped == [first if first.hits else second for first, second in zip(low, high, strict=True)]
    assert low != stepped != high
    with pytest.raises(kinseek.OptionError, match="must not be above -s"):
        kinseek.search(queries, targets, start_sens=7, sens_steps=2)


def test_auto_goes_by_size_index_and_options():
    def gapless(query_residues, target_residues, indexes=()):
        return GaplessPrefilter.suits(
            Job(query_residues=query_residues, target_residues=target_residues, indexes=indexes)
        )

    assert gapless(10**5, 10**7) and not gapless(10**6, 10**7)
    assert gapless(350, 10**11) and not gapless(350, 10**11, {"kmer"})
    assert b"prefilter kmer" in run("search", QUERIES, TARGETS, "-s", 5.7).stderr
    assert_refused(
        run("search", QUERIES, TARGETS, "-s", 5.7, "--prefilter", "gapless"), "-s/--sensitivity does not apply"
    )


def test_a_stored_index_is_used_and_gives_the_same_hits(database):
    expected = table(QUERIES, TARGETS, sensitivity=7, evalue=10, sub_mat="BLOSUM50")
    with mock.patch.object(index, "VOLUME_RESIDUES", 3000):
        database.create_index()
    database.verify()
    assert "k 3" in database.info()["kmer index"]
    with mock.patch.object(index, "build_volumes", side_effect=AssertionError):
        assert table(QUERIES, database.path, sensitivity=7, evalue=10, sub_mat="BLOSUM50") == expected


@pytest.mark.parametrize(
    ("options", "cause"), [({"kmer_length": 5}, "k 3, not 5"), ({"mask": False}, "mask True, not False")]
)
def test_an_index_that_does_not_fit_is_reported_and_not_used(database, caplog, options, cause):
    database.create_index()
    with caplog.at_level(logging.WARNING):
        assert table(QUERIES, database, prefilter="kmer", **options) == table(
            QUERIES, TARGETS, prefilter="kmer", **options
        )
    assert cause in caplog.text


def test_createindex_replaces_an_earlier_index(database, tmp_path):
    other = kinseek.Database.create(tmp_path / "other.h5", TARGETS)
    run("createindex", database.path, "-k", 4, check=True)
    for path, threads in ((database.path, 1), (other.path, 3)):
        run("createindex", path, "--threads", threads, check=True)
    # Older versions of h5py put the time into the file's first block.
    first, second = (path.read_bytes()[256:] for path in (database.path, other.path))
    assert first == second


def test_a_kill_during_createindex_leaves_the_database_whole(database, tmp_path):
    before = database.path.read_bytes()
    script = """
import os, signal, sys, kinseek
from kinseek_plugins.prefilters.kmer import index
index._counts_to_slots = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
kinseek.Database.open(sys.argv[1]).create_index()
"""
    assert subprocess.run([sys.executable, "-c", script, database.path]).returncode == -signal.SIGKILL
    assert database.path.read_bytes() == before


def test_positions_past_16_and_24_bits():
    rng = np.random.default_rng(3)
    query = random_protein(60, rng)
    targets = {"filler": "X" * (1 << 24), "long": random_protein(70_000, rng) + query}
    (hit,) = hits({"q": query}, targets, prefilter="kmer")
    assert (hit.target, hit.tstart, hit.cigar) == ("long", 70_001, "60M")


def test_targets_past_2_to_the_32_residues(tmp_path):
    """A sparse file stands in for the first four billion residues."""
    from kinseek.plugin import SearchContext, Segments
    from kinseek.scoring.scheme import ScoringScheme
    from kinseek_alphabets.protein import ProteinAlphabet
    from kinseek_plugins.prefilters.kmer import KmerPrefilter

    letters = AMINO_ACIDS.encode(np.frombuffer(random_protein(200, np.random.default_rng(4)).encode(), np.uint8))
    start = (1 << 32) + 12345
    codes = np.memmap(tmp_path / "codes", np.uint8, "w+", shape=start + 200)
    codes[start:] = letters
    scheme, targets = (
        ScoringScheme.of(ProteinAlphabet(), SearchSettings()),
        Segments((codes,), np.array([start, start + 100, start + 200])),
    )
    context = SearchContext(
        alphabet=ProteinAlphabet(),
        tracks=scheme.tracks,
        gaps=scheme.gaps,
        nats_per_score=0.32,
        targets=targets,
        kernels=None,
        backend=None,
        workers=Workers(1),
        max_seqs=9,
        mask=True,
        indexes={},
    )
    prefilter = KmerPrefilter()
    prefilter.prepare(context)
    pairs = prefilter.select(scheme.profiles(Segments((letters[100:],), np.array([0, 100]))), context)
    assert pairs.targets.tolist() == [1] and pairs.scores[0] > 400


def test_identical_sequences_and_a_huge_repeat_stay_in_bounded_memory():
    sequence = random_protein(300, np.random.default_rng(5))
    targets = {f"copy{n}": sequence for n in range(10_000)} | {"repeat": "GPA" * 300_000}
    queries = {f"q{n}": sequence for n in range(20)} | {"repeat": "GPA" * 40}
    with kinseek.Searcher(targets, prefilter="kmer", mask=False, max_seqs=5, threads=2) as searcher:
        list(searcher.search({"warm up": sequence, "repeat": queries["repeat"]}))
        tracemalloc.start()
        results = list(searcher.search(queries))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert [hit.target for hit in results[0].hits] == [f"copy{n}" for n in range(5)]
    assert results[-1].hits[0].target == "repeat"
    assert peak < 400e6  # The 60 million matches alone would take 480 MB.


def test_the_most_alike_amino_acids_share_a_class():
    classes = dict(zip(AMINO_ACIDS.letters, seeds.context_classes(AMINO_ACIDS), strict=False))
    assert classes["I"] == classes["V"] != classes["D"] and classes["X"] == seeds.BLANK
    assert len(set(classes.values())) == 16


def test_the_index_of_format_version_1_is_used():
    stored = kinseek.Database.open(ROOT / "tests/fixtures/v1-protein.h5")
    with mock.patch.object(index, "build_volumes", side_effect=AssertionError):
        assert table(QUERIES, stored, prefilter="kmer") == table(QUERIES, QUERIES) != ""
