"""Whole searches on GPUs, real or emulated. `test_emulated.py` and `scripts/test-gpu` run this file."""

import os
import threading
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fake_cupy
import kinseek
from helpers import QUERIES, STRUCTURES, TARGETS, mutate, random_protein, read_fasta, table
from kinseek.plugin import Segments, offsets_of
from kinseek_backends.cuda import CudaBackend, batches, runtime, variants
from kinseek_backends.reference import ReferenceBackend
from synthetic import BACKEND, ON_GPU, WORKERS, examples, make_case, segments_of

assert ON_GPU
REFERENCE = ReferenceBackend()
EMULATED = "KINSEEK_EMULATED_GPUS" in os.environ


@pytest.fixture(autouse=True)
def forget():
    for record in (fake_cupy.launches, fake_cupy.peak_bytes, fake_cupy.pinned_bytes, fake_cupy.uploaded_bytes):
        record.clear()


@pytest.mark.parametrize(
    "length", [tile.positions - variants.HOLD + extra for tile in variants.TILES for extra in (0, 1)] + [2100]
)
def test_queries_at_the_border_of_every_tile(length):
    case = make_case(length, [length], [1, 5, 33], letters=21)
    query = case.profiles.segments.codes[0]
    step = variants.tile_for(length, 1, 22, 1 << 16).positions
    # Matches that end at the query's last position, and that cross from tile to tile.
    stretches = [query[max(0, end - 23) : end + 14, None] for end in (length, *range(step, length, step))]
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
    assert (
        table(queries, targets, backend="cuda", device_memory=memory, **options) == expected
        and "long\tpart" in expected
    )
    assert not EMULATED or {device for device, _, _ in fake_cupy.launches} == set(range(len(fake_cupy.architectures)))
    assert not EMULATED or any("-DTILED=1" in flags for _, _, flags in fake_cupy.launches)


def test_targets_beyond_the_memory_limit_are_streamed():
    rng = np.random.default_rng(2)
    targets = {f"t{n}": random_protein(rng.integers(20, 200), rng) for n in range(2400)}
    queries = {name: targets[name][:40] for name in ("t5", "t2222")}
    with kinseek.Searcher(targets, backend="cuda", device_memory="150K", max_seqs=3, threads=2) as searcher:
        for _ in range(2):
            assert list(searcher.search(queries)) == list(kinseek.search(queries, targets, backend="cpu", max_seqs=3))
    assert not EMULATED or (
        max(fake_cupy.peak_bytes.values()) <= 150 << 10
        and len(fake_cupy.pinned_bytes) == 2 * len(fake_cupy.architectures)
    )


@pytest.mark.parametrize("memory", ["9M", "150K"])
def test_only_targets_that_do_not_fit_are_copied_again(memory, monkeypatch):
    case = make_case(5, [20], [150] * 800 * len(BACKEND._devices), letters=21)
    kernels = CudaBackend(device_memory=memory).load(case.targets, case.tracks, WORKERS)
    copies = []
    monkeypatch.setattr(runtime, "STAGING_BYTES", 1000)
    monkeypatch.setattr(runtime, "_PIECE_BYTES", 300)
    monkeypatch.setattr(runtime, "_copy", lambda *a, copy=runtime._copy: (copies.append(len(a[0])), copy(*a)))

    def copied_bytes(bonuses):
        copies.clear()
        options = {"bonuses": bonuses, "keep": len(bonuses), "min_score": 1, "masked": True}
        expected = REFERENCE.load(case.targets, case.tracks, WORKERS).top_gapless(case.profiles, **options)
        assert kernels.top_gapless(case.profiles, **options).targets.tolist() == expected.targets.tolist()
        return sum(copies)

    changing, fixed = case.rng.integers(2000, size=(2, len(case.targets)), dtype=np.uint16)
    fixed.flags.writeable = False
    first, second = copied_bytes(fixed), copied_bytes(fixed)
    assert first > case.targets.residue_count
    assert second == 0 if memory == "9M" else 0 < second < 0.8 * first
    for _ in range(2):
        changing[:] = changing[::-1]
        assert second < copied_bytes(changing) <= second + changing.nbytes


@settings(max_examples=examples(50))
@given(st.lists(st.integers(0, 40) | st.sampled_from([8183, 8184, 8185, 8189, 20000]), min_size=1, max_size=600))
def test_the_device_sorts_a_batch_by_length(lengths):
    device, offsets = BACKEND._devices[0], offsets_of([3, *lengths])
    targets = Segments((np.zeros(offsets[-1], np.uint8),), offsets)
    with device.claimed():
        batch, stream = batches.Batch(targets, range(1, len(targets)), device, WORKERS), device.streams[0]
        order = stream.download(batch.send(stream, np.zeros(len(targets), np.uint16)).order, len(lengths))
        stream.wait()
    steps = np.minimum((np.array(lengths) + 3) // 4, variants.BINS - 1)
    assert sorted(order) == list(range(len(lengths))) and steps[order].tolist() == sorted(steps, reverse=True)


@settings(max_examples=examples(40))
@given(st.integers(0, 2**32), st.integers(28, 300), st.sampled_from([1, 2]), st.integers(0, 3))
def test_suspect_scores_of_a_slice_with_stray_bits(seed, length, track_count, skipped):
    # Scores of 60 a position pass the half floats' limit from 28 positions on.
    case = make_case(seed, [length], [1, 2, 3, 300], track_count, letters=21, match=60)
    for codes in case.targets.codes:
        codes |= case.rng.choice(np.array([0, 0x20, 0x60], np.uint8), len(codes))
    case.targets = case.targets.slice(skipped, len(case.targets))
    bonuses = np.zeros(len(case.targets), np.uint16)
    found, expected = case.both("top_gapless", bonuses=bonuses, keep=99, min_score=1, masked=seed % 2 == 0)
    assert (found.targets.tolist(), found.scores.tolist()) == (expected.targets.tolist(), expected.scores.tolist())


def test_a_profile_beyond_the_shared_memory_is_aligned_on_the_cpu(monkeypatch):
    monkeypatch.setattr(variants, "GOTOH_WARP_BYTES", 1 << 20)
    case = make_case(1, [40], [30])
    pairs = case.all_pairs()
    np.testing.assert_array_equal(*case.both("score", pairs, case.gaps))
    found, expected = case.both("align", pairs, case.gaps, np.ones(len(pairs), np.int64))
    assert found.boxes.tolist() == expected.boxes.tolist() and not fake_cupy.launches


def test_a_database_streams_from_its_file_in_shards(tmp_path):
    database = kinseek.Database.create(tmp_path / "targets.h5", TARGETS).path
    query = dict(list(read_fasta(QUERIES).items())[:1])
    expected = table(query, database, backend="cpu")
    # The first is less than the targets' size too, but the GPU holds them.
    for room, is_sharded in ((4000, False), (1000, True)):
        with (
            mock.patch("kinseek.base.memory.MemoryBudget.room", return_value=room),
            kinseek.Searcher(database, backend="cuda") as searcher,
        ):
            searcher.search(query).write(tmp_path / "hits.m8")
            (runner,) = searcher._session._runners.values()
        assert (tmp_path / "hits.m8").read_text() == expected != "" and runner.pipeline.needs_all_memory == is_sharded


@pytest.mark.skipif(not EMULATED, reason="only the stand-in tells its contexts")
def test_only_the_chosen_device_gets_a_context(monkeypatch):
    last, query = len(fake_cupy.architectures) - 1, {"q": read_fasta(TARGETS).popitem()[1][:40]}
    monkeypatch.setattr(fake_cupy, "contexts", set())
    monkeypatch.setattr(fake_cupy, "current", threading.local())
    assert table(query, TARGETS, devices=str(last), threads=2) and fake_cupy.contexts == {last}
    fake_cupy.setDevice(0)  # As the user's own code might.
    assert table(query, TARGETS, devices=str(last), threads=1) and fake_cupy.getDevice() == 0


def test_auto_takes_the_gpu_for_a_large_scan(monkeypatch, caplog):
    query = {"q": read_fasta(TARGETS).popitem()[1][:40]}
    monkeypatch.setattr(CudaBackend, "least_cells", 1000)
    with caplog.at_level("INFO", "kinseek"):
        assert table(query, TARGETS) == table(query, TARGETS, backend="cpu") != ""
    assert "prefilter gapless, backend cuda" in caplog.text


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
