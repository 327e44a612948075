"""When `auto` takes a GPU, and how well the tiles fit real queries. No kernel of the GPU runs."""

import re
import sys

import numpy as np
import pytest

import fake_cupy
import kinseek
from helpers import QUERIES, ROOT, TARGETS, read_fasta, table
from kinseek.config import choosing
from kinseek.config.acceleration import BackendChoice
from kinseek.config.resolving import resolve_settings
from kinseek.plugin import Job
from kinseek_backends.cpu import CpuBackend
from kinseek_backends.cuda import CudaBackend, variants
from kinseek_plugins.prefilters.gapless import GaplessPrefilter
from kinseek_plugins.prefilters.sparse import SparsePrefilter


@pytest.fixture
def started(monkeypatch):
    """Makes the CUDA backend usable, with the CPU's kernels, and lists each time that it looks for a device."""
    looked = []
    monkeypatch.setattr(CudaBackend, "unavailable", lambda self: looked.append(self))
    monkeypatch.setattr(CudaBackend, "identity", lambda _: None)
    monkeypatch.setattr(CudaBackend, "resident_bytes", lambda _: 0)
    monkeypatch.setattr(CudaBackend, "load", CpuBackend.load)
    return looked


def choice_for(**options):
    settings = resolve_settings(options)
    choice = BackendChoice(settings, choosing.choose_backend(settings))

    def choose(query_residues, target_residues, indexes=()):
        job = Job(query_residues=query_residues, target_residues=target_residues, indexes=indexes)
        return " ".join(plugin.name for plugin in choice.with_prefilter(settings, job, ()))

    choose.for_worker = choice.for_worker
    return choose


@pytest.mark.parametrize(
    ("options", "job", "expected"),
    [
        ({}, (350, 10**8), "cpu gapless"),
        ({}, (10**4, 10**8), "cuda gapless"),
        ({}, (10**6, 10**8), "cuda gapless"),
        ({}, (10**6 + 1, 10**8), "cpu kmer"),
        ({}, (10**5, 10**11), "cuda gapless"),
        ({}, (10**5, 10**11, {"kmer"}), "cpu kmer"),
        ({"prefilter": "gapless"}, (10**6, 10**11), "cuda gapless"),
        ({"prefilter": "none"}, (10**5, 10**8), "cuda none"),
        ({"preset": "fast"}, (10**5, 10**8), "cpu sparse"),
        ({"sensitivity": 7}, (10**5, 10**8), "cpu kmer"),
        ({"backend": "cpu"}, (10**5, 10**8), "cpu kmer"),
        ({"scheduler": "mpi"}, (10**5, 10**8), "cpu kmer"),
        ({"backend": "cuda"}, (1, 1), "cuda gapless"),
        ({"backend": "cuda"}, (10**5, 10**8), "cuda gapless"),
        ({"backend": "cuda"}, (10**7, 10**8), "cuda kmer"),
        ({"devices": "0"}, (1, 1), "cuda gapless"),
    ],
    ids=str,
)
def test_auto_weighs_the_job_and_the_backend(started, options, job, expected):
    assert choice_for(**options)(*job) == expected
    assert len(started) == expected.startswith("cuda")


def test_without_a_device_the_prefilter_is_the_cpus(monkeypatch):
    monkeypatch.setattr(CudaBackend, "unavailable", lambda _: "there is none")
    assert choice_for()(10**5, 10**8) == "cpu kmer" and choice_for()(10**4, 10**8) == "cpu gapless"


def test_a_worker_takes_its_gpu_for_a_scan(started):
    choose = choice_for().for_worker
    assert choose(SparsePrefilter).name == "cpu" and not started and choose(GaplessPrefilter).name == "cuda"


def test_small_searches_add_up_to_a_start_of_the_gpu(started, monkeypatch, caplog):
    cells = sum(map(len, read_fasta(QUERIES).values())) * sum(map(len, read_fasta(TARGETS).values()))
    monkeypatch.setattr(CudaBackend, "least_cells", 2.5 * cells)
    with kinseek.Searcher(TARGETS) as searcher, caplog.at_level("INFO", "kinseek"):
        results = [list(searcher.search(QUERIES)) for _ in range(4)]
    assert re.findall(r"backend (\w+)", caplog.text) == ["cpu", "cpu", "cuda", "cuda"] and len(started) == 1
    assert results[0] == results[-1]


def test_small_jobs_and_indexes_do_not_look_for_a_gpu(started, tmp_path):
    database = kinseek.Database.create(tmp_path / "targets.h5", TARGETS)
    database.create_index()
    assert table(QUERIES, database.path) and not started


@pytest.mark.parametrize("architecture", fake_cupy.SHARED_BYTES)
@pytest.mark.parametrize(("tracks", "rows"), [(1, 22), (1, 28), (2, 49)])
def test_tiles_waste_few_cells_on_real_lengths(architecture, tracks, rows, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    from made_up import real_lengths

    lengths = real_lengths(500, np.random.default_rng(1))
    tiles = [variants.tile_for(length, tracks, rows, fake_cupy.SHARED_BYTES[architecture]) for length in lengths]
    positions = np.array([tile.positions * tile.count_for(length) for tile, length in zip(tiles, lengths, strict=True)])
    letters = (lengths + 3) // 4 * 4
    assert (positions >= lengths + variants.HOLD).all()
    assert positions.sum() * letters.sum() <= 1.12 * lengths.sum() ** 2
