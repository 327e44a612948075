"""No fault of a cache fails a module, and a killed process leaves neither files nor other processes."""

import contextlib
import errno
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import kinseek
from foldseek import write_part
from helpers import fasta_text, random_proteins
from kinseek.base import staged_files
from kinseek.base.output_files import atomic_file
from kinseek.compat.mmseqs import cache
from kinseek.store import copies
from mmseqs_files import SHIM, entries, lines_of, ours, rows, write_taxdump

PROTEINS = random_proteins(20, (100, 140), 29)
NOBODY = 65534
SIGNALS = [signal.SIGTERM, signal.SIGHUP, signal.SIGINT, signal.SIGKILL]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's nameless files and signals")


@pytest.fixture(autouse=True)
def here():
    """Other users may not enter the folders above pytest's `tmp_path`."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("t.fa").write_text(fasta_text(PROTEINS))
        ours("createdb t.fa t")
        yield


@pytest.fixture
def indexed():
    write_taxdump([10])
    Path("map").write_text("".join(f"{name}\t10\n" for name in PROTEINS))
    ours("createtaxdb t tmp --ncbi-tax-dump dump --tax-mapping-file map\ncreateindex t tmp\nsearch t t first tmp -a")
    return Path(cache.cache_of("t"))


def damage(path, array):
    container = kinseek.Database.open(path)._internal.container
    with path.open("r+b") as file:
        file.seek(container._entries[array].offset)
        file.write(np.invert(container.unchecked(array).reshape(-1).view(np.uint8)[:1]).tobytes())


def test_a_cache_is_built_again_wherever_it_is_damaged(indexed):
    arrays = list(kinseek.Database.open(indexed)._internal.container)
    for start in ("records/offsets", "records/headers", "tracks/", "taxonomy/", "indexes/"):
        damage(indexed, next(name for name in arrays if name.startswith(start)))
        ours("rmdb r\nsearch t t r tmp -a")
        (database := kinseek.Database.open(indexed)).verify()
        assert entries("r") == entries("first") and "kmer index" in database.info()


@pytest.mark.parametrize(
    "line",
    ["createindex t tmp", "cluster t c tmp", "taxonomy t t r tmp", "lca t first r", "easy-search t.fa t out tmp"],
)
def test_every_module_mends_a_cache(line, indexed):
    damage(indexed, "tracks/aa")
    ours(line)
    kinseek.Database.open(indexed).verify()


@pytest.mark.parametrize("spoil", [lambda path: damage(path, "tracks/aa"), Path.unlink])
def test_a_fault_after_the_check_starts_the_module_again(spoil, indexed, monkeypatch):
    faults = iter([lambda name, _: spoil(Path(name)), copies._fault])
    monkeypatch.setattr(copies, "_fault", lambda *arguments: next(faults)(*arguments))
    ours("search t t r tmp -a")
    assert entries("r") == entries("first")


@pytest.mark.parametrize("count", [3, 20, 40])
@pytest.mark.parametrize("is_a_cache", [False, True])
def test_another_database_under_the_name_of_a_cache_is_replaced(count, is_a_cache, indexed):
    Path("other.fa").write_text(fasta_text(random_proteins(count, (100, 140), 30)))
    ours("createdb other.fa other")
    other = Path(cache.cached("other")) if is_a_cache else kinseek.Database.create("other.h5", "other.fa").path
    indexed.write_bytes(other.read_bytes())
    ours("search t t r tmp -a")
    assert entries("r") == entries("first") and "kmer index" in kinseek.Database.open(indexed).info()
    mended = indexed.stat().st_mtime_ns
    ours("search t t again tmp")
    assert indexed.stat().st_mtime_ns == mended


def test_a_folder_in_place_of_a_cache_is_done_without(indexed):
    indexed.unlink()
    indexed.mkdir()
    ours("search t t r tmp -a\ntaxonomy t t labels tmp\ntouchdb t\nrmdb t")
    assert entries("r") == entries("first") and {line[1] for line in lines_of("labels")} == {"10"}


@contextlib.contextmanager
def as_nobody():
    os.setresuid(NOBODY, NOBODY, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)


@on_linux
@pytest.mark.skipif(os.getuid() != 0, reason="only root can become another user")
@pytest.mark.parametrize(
    "fault, folder_mode",
    [("stale", 0o1777), ("unreadable", 0o777), ("damaged", 0o1777), ("damaged", 0o777), ("damaged", 0o755)],
)
def test_another_users_cache_fails_nothing(fault, folder_mode, indexed):
    """The first run is root's, so that all is imported and compiled that the other user might not be able to read."""
    job = """
        search t t {0}/r {0}/tmp -a
        taxonomy t t {0}/labels {0}/tmp
        convertalis t t {0}/r {0}/table --format-output taxid
        touchdb t
    """
    for name in ("own", "other"):
        Path(name).mkdir()
        Path(name).chmod(0o777)
    ours(job.format("own"))
    if fault == "stale":
        indexed.rename(f"t.kinseek-{'0' * 16}.h5")
    elif fault == "unreadable":
        indexed.chmod(0o600)
    else:
        damage(indexed, "tracks/aa")
    Path().chmod(folder_mode)
    with as_nobody():
        ours(job.format("other"))
    assert entries("other/r") == entries("own/r") and entries("other/labels") == entries("own/labels")
    assert rows("other/table") == rows("own/table") != []


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextlib.contextmanager
def running(command, child_count):
    """Yield a process and its children, once it has that many. None of them outlives the block."""
    children, default_signals = [], lambda: [signal.signal(number, signal.SIG_DFL) for number in SIGNALS[:-1]]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=default_signals) as process:
        try:
            wait_until(lambda: len(psutil.Process(process.pid).children()) >= child_count)
            children = psutil.Process(process.pid).children()
            yield process, children
        finally:
            for each in (process, *children):
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()


def write_large_result():
    write_part("r", {0: b"1\t90\t0.960\t1.0E-20\t0\t49\t50\t0\t49\t50\n" * 8000}, 5)
    Path("r.index").write_text(Path("r.index").read_text() * 20_000)


@on_linux
@pytest.mark.parametrize("number", SIGNALS)
@pytest.mark.parametrize("line", ["convertalis t t r out --threads 2", "apply t out --threads 2 -- sleep 600"])
def test_a_killed_module_leaves_nothing(line, number):
    write_large_result()
    before = set(Path().iterdir())
    with running([*SHIM, *line.split()], 2) as (process, children):
        time.sleep(0.05)
        process.send_signal(number)
        assert process.wait(60) != 0
        wait_until(lambda: all(map(has_ended, children)))
        assert process.stderr.read() == "kinseek: error: interrupted\n" * (number != signal.SIGKILL)
    assert set(Path().iterdir()) == before


def test_a_killed_worker_gives_one_line():
    write_large_result()
    with running([*SHIM, *"convertalis t t r out --threads 2".split()], 2) as (process, children):  # noqa: SIM905
        children[0].kill()
        assert process.wait(60) == 1 and process.stderr.read().startswith("kinseek: error: a worker process was killed")
    assert not Path("out").exists()


BUSY_HELPER = """
import re
from kinseek.io.helper_processes import HelperProcesses
helpers = HelperProcesses()
helpers.call(open, "started", "w").close()
helpers.call(re.match, "(a+)+b", "a" * 99)
"""


@on_linux
def test_a_busy_child_ends_with_its_parent():
    with running([sys.executable, "-c", BUSY_HELPER], 1) as (process, children):
        wait_until(Path("started").exists)
        time.sleep(0.1)
        process.kill()
        wait_until(lambda: all(map(has_ended, children)))


WRITER_WITHOUT_NAMELESS_FILES = """
import os, sys, time
del os.O_TMPFILE
from kinseek import cli
from kinseek.base.output_files import atomic_file
def write(arguments):
    with atomic_file(sys.argv[1]):
        time.sleep(600)
cli._run = write
cli.main()
"""


@on_linux
@pytest.mark.parametrize("number", SIGNALS)
def test_hidden_files_go_with_their_writer_or_else_with_the_next(number, monkeypatch):
    command = [sys.executable, "-c", WRITER_WITHOUT_NAMELESS_FILES]
    with running([*command, "killed"], 0) as (process, _), running([*command, "alive"], 0):
        wait_until(lambda: len(list(Path().glob(".*.partial"))) == 2)
        time.sleep(0.05)
        process.send_signal(number)
        process.wait(60)
        assert len(list(Path().glob(".killed.*"))) == (number == signal.SIGKILL)
        monkeypatch.delattr(os, "O_TMPFILE")
        ours("createdb t.fa again")
        assert [path.name.split(".")[1] for path in Path().glob(".*.partial")] == ["alive"]
    assert entries("again") == entries("t")


def test_a_nameless_file_is_copied_where_it_cannot_be_linked(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOENT, "no /proc")

    monkeypatch.setattr(staged_files.os, "link", refuse)
    Path("out").write_bytes(b"old")
    Path("out").chmod(0o640)
    with atomic_file("out") as file:
        file.write(b"new")
    assert (Path("out").read_bytes(), Path("out").stat().st_mode & 0o777) == (b"new", 0o640)
    assert not list(Path().glob(".*"))


def test_a_database_is_on_the_disk_before_it_replaces_another(monkeypatch):
    earlier, synced = Path("t.dbtype").stat().st_ino, {}
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.update({os.fstat(file).st_ino: Path("t.dbtype").stat().st_ino})
    )
    ours("createdb t.fa t")
    assert {synced[Path(name).stat().st_ino] for name in ("t", "t.index", "t.dbtype", "t_h", "t.lookup")} == {earlier}


def test_a_table_is_written_through_a_link():
    Path("link").symlink_to("real")
    ours("convert2fasta t link")
    assert Path("link").is_symlink() and Path("real").read_text() == Path("t.fa").read_text()
