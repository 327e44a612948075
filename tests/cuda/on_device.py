"""Whole searches on GPUs, real or emulated. `test_emulated.py` and `scripts/test-gpu` run this file."""

import os

import numpy as np
import pytest

import fake_cupy
import kinseek
from helpers import QUERIES, STRUCTURES, TARGETS, mutate, random_protein, read_fasta, table
from kinseek_backends.cuda import variants
from synthetic import BACKEND, ON_GPU, WORKERS, make_case, segments_of

assert ON_GPU
EMULATED = "KINSEEK_EMULATED_GPUS" in os.environ


@pytest.fixture(autouse=True)
def forget():
    for record in (fake_cupy.launches, fake_cupy.peak_bytes, fake_cupy.pinned_bytes):
        record.clear()


@pytest.mark.parametrize(
    "length", [tile.positions - variants.HOLD + extra for tile in variants.TILES for extra in (0, 1)] + [4200]
)
def test_queries_at_the_border_of_every_tile(length):
    case = make_case(length, [length], [1, 5, 33], letters=21)
    query = case.profiles.segments.codes[0]
    # Matches that end at the query's last position, and that cross from tile to tile.
    stretches = [query[max(0, end - 23) : end + 14, None] for end in (length, *range(512, length, 512))]
    case.targets = segments_of(
        [np.concatenate([stretch, stretch[:extra]]) for stretch in stretches for extra in range(4)]
    )
    found, expected = case.both(
        "top_gapless", bonuses=np.zeros(len(case.targets), np.uint16), keep=99, min_score=1, masked=True
    )
    assert (found.targets.tolist(), found.scores.tolist()) == (expected.targets.tolist(), expected.scores.tolist())


def test_the_ends_are_those_of_the_traceback():
    case = make_case(1, [1, 255, 256, 257, 600], [1, 31, 32, 33], letters=5)
    pairs = case.all_pairs()
    ends = BACKEND.load(case.targets, case.tracks, WORKERS).scores_and_ends(case.profiles, pairs, case.gaps)
    _, expected = case.both("align", pairs, case.gaps, np.ones(len(pairs), np.int64))
    np.testing.assert_array_equal(ends[expected.pairs], np.column_stack([expected.scores, expected.boxes[:, [1, 3]]]))


@pytest.mark.parametrize("memory", [None, "2M"])
def test_a_protein_search_gives_the_cpus_bytes(memory):
    rng = np.random.default_rng(1)
    long = random_protein(2300, rng)
    queries = dict(list(read_fasta(QUERIES).items())[:2]) | {"long": long, "repeat": "GPP" * 20}
    targets = read_fasta(TARGETS) | {"part": mutate(long[900:1200], 0.3, rng), "repeat": "GPP" * 30}
    options = {"evalue": 1, "max_seqs": 10, "columns": "query,target,raw,cigar,evalue,qstart,tstart"}
    expected = table(queries, targets, backend="cpu", **options)
    assert table(queries, targets, device_memory=memory, **options) == expected and "long\tpart" in expected
    assert not EMULATED or {device for device, _, _ in fake_cupy.launches} == set(range(len(fake_cupy.architectures)))
    assert not EMULATED or any("-DTILED=1" in flags for _, _, flags in fake_cupy.launches)


def test_targets_beyond_the_memory_limit_are_streamed():
    rng = np.random.default_rng(2)
    targets = {f"t{n}": random_protein(rng.integers(20, 200), rng) for n in range(2400)}
    queries = {name: targets[name][:40] for name in ("t5", "t2222")}
    with kinseek.Searcher(targets, backend="cuda", device_memory="150K", max_seqs=3, threads=2) as searcher:
        for _ in range(2):
            assert list(searcher.search(queries)) == list(kinseek.search(queries, targets, backend="cpu", max_seqs=3))
    assert not EMULATED or (max(fake_cupy.peak_bytes.values()) <= 150 << 10 and 4 < len(fake_cupy.pinned_bytes) < 60)


def test_more_ties_than_there_is_room_for():
    sequence = random_protein(50, np.random.default_rng(3))
    copies = {f"copy{n}": sequence for n in range(100)}
    assert table({"q": sequence}, copies, "target", backend="cuda", max_seqs=2).split() == ["copy0", "copy1"]


def test_two_tracks_give_the_cpus_bytes():
    query = STRUCTURES / "1A8O.cif.gz"
    assert table(query, STRUCTURES, backend="cuda") == table(query, STRUCTURES, backend="cpu") != ""


def test_limits_are_clear_errors():
    with pytest.raises(kinseek.PluginError, match="only the devices"):
        kinseek.search(QUERIES, TARGETS, devices="0,99")
    with pytest.raises(kinseek.PluginError, match="--device-memory"):
        table(QUERIES, TARGETS, device_memory="20K")
