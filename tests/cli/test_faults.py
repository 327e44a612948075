"""Kills and full disks leave whole data, or a clear error."""

import resource
import signal
import subprocess
import sys

import pytest

import kinseek
from helpers import QUERIES, TARGETS, assert_refused, read_fasta, run, strings, table
from kinseek.store import building

# Runs the command line, with kill -9 at the given call of a function.
KILLED = """
import importlib, itertools, os, sys
from kinseek.cli import main
from kinseek_plugins.prefilters.gapless import GaplessPrefilter
GaplessPrefilter.batch_residues = 2000
module, name, last = sys.argv.pop(1).split(":")
owner = importlib.import_module(module)
*path, name = name.split(".")
for step in path:
    owner = getattr(owner, step)
real, calls = getattr(owner, name), itertools.count(1)
setattr(owner, name, lambda *args, **kwargs: os.kill(os.getpid(), 9) if next(calls) == int(last) else real(*args, **kwargs))
main()
"""
CHANGES = {
    "createdb": ["createdb", QUERIES, "-o"],
    "append": ["createdb", QUERIES, "--append", "-o"],
    "createindex": ["createindex"],
}


def killed(place, *words):
    process = subprocess.run([sys.executable, "-c", KILLED, place, *map(str, words)], capture_output=True)
    assert process.returncode == -signal.SIGKILL, process.stderr


@pytest.fixture
def database(tmp_path):
    return kinseek.Database.create(tmp_path / "db.h5", TARGETS).path


@pytest.mark.parametrize("change", CHANGES)
def test_a_kill_or_a_full_disk_leaves_the_old_database(change, database):
    before = database.read_bytes()
    for place in ("h5py:Group.create_dataset:4", "os:fsync:1"):
        killed(place, *CHANGES[change], database)
    for size in (100, 4000):
        full = run(
            *CHANGES[change],
            database,
            preexec_fn=lambda size=size: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
        )
        assert_refused(full, database, "cannot write")
    assert database.read_bytes() == before and list(database.parent.iterdir()) == [database]


def test_appending_equals_creating_at_once(database, tmp_path):
    grown, whole = kinseek.Database.open(database), kinseek.Database.create(tmp_path / "whole.h5", [TARGETS, QUERIES])
    for each in (grown, whole):
        each.create_index(kmer_length=4)
    running = kinseek.search(QUERIES, database)
    grown.append(QUERIES)
    assert {name: grown._internal.container.checksum(name) for name in grown._internal.container} == {
        name: whole._internal.container.checksum(name) for name in whole._internal.container
    }
    assert list(running) == list(kinseek.search(QUERIES, TARGETS))
    with pytest.raises(kinseek.InputError, match="DNA"):
        grown.append({"gene": "ACGT" * 100})


def test_two_changes_at_once_lose_nothing(database, monkeypatch):
    write = building.write_container

    def overtaken(*arguments):
        monkeypatch.undo()
        kinseek.Database.open(database).append({"first": "MKVLE"})
        write(*arguments)

    monkeypatch.setattr(building, "write_container", overtaken)
    with pytest.raises(kinseek.DatabaseError, match="another process"):
        kinseek.Database.open(database).append({"second": "MKVLE"})
    assert list(strings(kinseek.Database.open(database))) == [*read_fasta(TARGETS), "first"]


def test_a_killed_search_resumes(database, write, tmp_path):
    queries, output, journal = write("q.fasta", TARGETS.read_text()), tmp_path / "hits.m8", tmp_path / "hits.m8.resume"
    words = ["search", queries, database, "-o", output, "--resume"]
    killed("kinseek.execution.journal:Journal.add:4", *words)
    assert not output.exists()
    assert_refused(run(*words, "-e", 1), "--evalue changed")
    queries.write_text(TARGETS.read_text() + ">new\nMKV\n")
    assert_refused(run(*words), "the queries changed")
    queries.write_text(TARGETS.read_text())
    journal.write_bytes(journal.read_bytes()[:-10])
    killed("kinseek.execution.journal:Journal.add:2", *words, "--threads", 1)
    size = journal.stat().st_size
    assert_refused(
        run(*words, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size + 99, size + 99))),
        "cannot write",
    )
    assert b"resuming after" in run(*words, check=True).stderr
    assert output.read_text() == table(TARGETS, database) and not journal.exists()


def test_damage_to_a_large_array_is_found(database, monkeypatch):
    monkeypatch.setattr("kinseek.store.container.ALWAYS_CHECKED_BYTES", 0)
    opened = kinseek.Database.open(database)
    opened.create_index()
    table(QUERIES, database, sensitivity=4)
    whole = database.read_bytes()
    for name in ("tracks/aa", "indexes/kmer/0/positions", "indexes/kmer/0/offsets"):
        damaged = bytearray(whole)
        damaged[opened._internal.container._entries[name].offset + 7] ^= 0x40
        database.unlink(), database.write_bytes(damaged)
        with pytest.raises(kinseek.DatabaseError, match=name):
            table(QUERIES, database, sensitivity=4)
