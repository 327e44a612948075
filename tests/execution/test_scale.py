"""Shards, parts and workers give the bytes of a plain run."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kinseek
from helpers import (
    COMMAND,
    QUERIES,
    STRUCTURES,
    TARGETS,
    assert_refused,
    hits,
    random_dna,
    read_fasta,
    reverse_complement,
    run,
    table,
)
from kinseek.base import memory
from kinseek_plugins.prefilters.gapless import GaplessPrefilter
from kinseek_plugins.prefilters.kmer import index
from taxa import PROTEINS, TAGGED, write_dump

DEEP = {"evalue": 100, "max_seqs": 7}
GENOME = random_dna(30_000, np.random.default_rng(1))
CONTIGS = {"whole": GENOME, "part": GENOME[5000:9000], "other": reverse_complement(GENOME[8000:20_000])}


@pytest.mark.parametrize(
    ("query", "target", "options"),
    [
        (QUERIES, TARGETS, {"prefilter": "gapless"}),
        (QUERIES, TARGETS, {"sensitivity": 7}),
        (QUERIES, TARGETS, {"sensitivity": 6, "sens_steps": 2, "start_sens": 1, "num_iterations": 2}),
        (QUERIES, TARGETS, {"preset": "fast", "sensitivity": 7}),
        (STRUCTURES, STRUCTURES, {"sensitivity": 8}),
        ({"gene": GENOME[4000:12_000], "tiny": GENOME[:15]}, CONTIGS, {}),
        ({"gene": GENOME[7000:9000]}, CONTIGS, {"alphabet": "protein", "sensitivity": 4}),
    ],
    ids=["gapless", "kmer", "steps", "fast", "structures", "dna", "translated"],
)
def test_shards_change_nothing(query, target, options, monkeypatch, caplog):
    expected = table(query, target, **DEEP, **options)
    monkeypatch.setattr(memory.MemoryBudget, "room", lambda *_: 9000)
    monkeypatch.setattr(memory.MemoryBudget, "largest_array", 1000)
    with caplog.at_level("INFO", "kinseek"):
        assert table(query, target, **DEEP, **options) == expected != ""
    assert "shards" in caplog.text


def test_a_stored_index_in_shards_and_a_taxon_list(tmp_path, monkeypatch, caplog):
    database = kinseek.Database.create(tmp_path / "db.h5", TAGGED, taxdump=write_dump(tmp_path / "dump"))
    options = [{"sensitivity": 6}, {"sensitivity": 6, "taxon_list": "!12"}]
    expected = [table(PROTEINS, database, **each) for each in options]
    monkeypatch.setattr(memory.MemoryBudget, "room", lambda *_: 9000)
    monkeypatch.setattr(index, "VOLUME_RESIDUES", 1024)
    database.create_index()
    with caplog.at_level("INFO", "kinseek"):
        assert [table(PROTEINS, database, **each) for each in options] == expected
    assert caplog.text.count("shards") == 2


def test_a_limit_bounds_the_process(tmp_path):
    rng = np.random.default_rng(0)
    letters = np.frombuffer(b"ACDEFGHIKLMNPQRSTVWY", np.uint8)[rng.integers(20, size=(60_000, 500), dtype=np.uint8)]
    targets = read_fasta(TARGETS) | {f"r{n}": row.tobytes().decode() for n, row in enumerate(letters)}
    kinseek.Database.create(tmp_path / "db.h5", targets)
    # A child starts with its parent's peak, so a small process stands between.
    measure = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss >> 10)"

    def search(*flags):
        words = [*COMMAND, "search", QUERIES, tmp_path / "db.h5", "-s", "4", "-e", "10", *flags]
        *lines, megabytes = subprocess.check_output([sys.executable, "-c", measure, *words]).splitlines()
        return lines, int(megabytes)

    (expected, unlimited), (found, limited) = search(), search("--split-memory-limit", "400M")
    assert found == expected and limited <= 400 < unlimited


def test_the_default_limit_is_the_least_of_the_cgroups(write, tmp_path):
    write("proc/self/cgroup", "0::/jobs/one\n4:memory:/old\n")
    write("sys/fs/cgroup/jobs/one/memory.max", "max\n"), write("sys/fs/cgroup/jobs/memory.max", "5000\n")
    assert memory.machine_memory(tmp_path) == 5000
    write("sys/fs/cgroup/memory/old/memory.limit_in_bytes", "4000\n")
    assert memory.machine_memory(tmp_path) == 4000
    assert [memory.parse_size(text, "") for text in ("700M", "1.5g", "2GiB", "700")] == [
        700 << 20,
        3 << 29,
        2 << 30,
        700 << 20,
    ]
    assert_refused(run("search", QUERIES, TARGETS, "--split-memory-limit", "10M"), "at least 400M")


@pytest.mark.parametrize("count", [3, 30])
def test_parts_add_up(count):
    assert "".join(table(QUERIES, TARGETS, part=f"{n + 1}/{count}") for n in range(count)) == table(QUERIES, TARGETS)
    with pytest.raises(kinseek.OptionError, match="I/N"):
        kinseek.search(QUERIES, TARGETS, part=f"0/{count}")


@pytest.fixture(scope="module")
def dask():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.xdist_group("dask")
class TestDask:
    @pytest.mark.parametrize("split_mode", ["query", "target"])
    @pytest.mark.parametrize("options", [{}, {"sensitivity": 5, "num_iterations": 2}], ids=str)
    def test_searches(self, dask, split_mode, options):
        assert table(QUERIES, TARGETS, scheduler=dask, split_mode=split_mode, **DEEP, **options) == table(
            QUERIES, TARGETS, **DEEP, **options
        )
        assert any(
            dask.run(
                lambda: (
                    bool(sys.modules["kinseek.execution.remote_worker"]._cache)
                    if "kinseek.execution.remote_worker" in sys.modules
                    else False
                )
            ).values()
        )

    def test_workflows_by_address(self, dask, tmp_path):
        database = kinseek.Database.create(tmp_path / "db.h5", TAGGED, taxdump=write_dump(tmp_path / "dump")).path
        for words in (["cluster", TARGETS, "-s", 3], ["taxonomy", database, database], ["rbh", QUERIES, TARGETS]):
            remote = run(*words, "--scheduler", dask.scheduler.address, check=True)
            assert remote.stdout == run(*words).stdout != b"" and b"on workers" in remote.stderr

    def test_a_killed_worker(self, dask, monkeypatch):
        monkeypatch.setattr(GaplessPrefilter, "batch_residues", 500)
        results, victim = kinseek.search(TARGETS, TARGETS, scheduler=dask), min(dask.run(os.getpid).values())
        found = [next(results)]
        os.kill(victim, signal.SIGKILL)
        assert [*found, *results] == list(kinseek.search(TARGETS, TARGETS))

    def test_errors_come_back_whole(self, dask):
        with pytest.raises(kinseek.InputError, match="over the limit"):
            table({"long": "MKVLE" * 60_000}, TARGETS, scheduler=dask)
        with pytest.raises(kinseek.OptionError, match="targets in files"):
            table(QUERIES, PROTEINS, scheduler=dask)


def test_mpi():
    def on_ranks(*words):
        return subprocess.run(
            [Path(sys.executable).with_name("mpiexec"), "-n", "3", *COMMAND, *map(str, words), "--mpi"],
            capture_output=True,
            timeout=300,
            stdin=subprocess.DEVNULL,
        )

    for words, extra in (
        (["search", QUERIES, TARGETS, "--num-iterations", 2], []),
        (["search", QUERIES, TARGETS], ["--split-mode", "target"]),
        (["cluster", TARGETS], []),
    ):
        process = on_ranks(*words, *extra)
        assert (process.returncode, process.stdout) == (0, run(*words).stdout) and b"on workers" in process.stderr
    assert_refused(on_ranks("search", QUERIES, "absent.fasta"), "absent.fasta")


def test_dask_workers_survive_a_database_larger_than_their_limit(tmp_path):
    from distributed import Client, LocalCluster

    rng, limit = np.random.default_rng(7), 500_000_000
    wanted = random_dna(500, rng)
    contigs = ((f"c{n}", random_dna(2_000_000, rng) + wanted * (n % 130 == 0)) for n in range(270))
    database = kinseek.Database.create(tmp_path / "db.h5", contigs).path
    assert database.stat().st_size > limit
    hits({"q": wanted}, {"t": wanted})  # Compiling takes more memory than the limit.
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, memory_limit=limit, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        before = client.run(os.getpid)
        found = hits({"q": wanted}, database, scheduler=client, evalue=1e-20)
        assert ({hit.target for hit in found}, client.run(os.getpid)) == ({"c0", "c130", "c260"}, before)
    database.unlink()
