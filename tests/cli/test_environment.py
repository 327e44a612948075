"""Containers, read-only caches, other systems, and backends that cannot be trusted."""

import os
import subprocess
import sys

import pytest

import kinseek
from helpers import QUERIES, TARGETS, assert_refused, table
from kinseek.base import cache, system
from kinseek.config import choosing
from kinseek.config.resolving import resolve_settings
from kinseek_backends.cpu import CpuBackend


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step/task\n",
            "sys/fs/cgroup/job/cpu.max": "250000 100000\n",
            "sys/fs/cgroup/job/step/cpu.max": "max 100000\n",
        },
        {
            "proc/self/cgroup": "4:cpu,cpuacct:/job/step\n",
            "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "300000\n",
            "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000\n",
        },
    ],
    ids=["v2", "v1"],
)
def test_the_quota_of_an_enclosing_cgroup(files, write, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert system.usable_cores(tmp_path) == 64
    for name, text in files.items():
        write(name, text)
    assert system.usable_cores(tmp_path) == 3


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("KINSEEK_CACHE_DIR", str(tmp_path / "image"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "spare"))
    cache._folders.cache_clear()
    yield tmp_path / "image"
    cache._folders.cache_clear()


def test_a_read_only_cache_is_read(own_cache, monkeypatch):
    cache.cached("entry", b"old", lambda: b"warm")
    cache._folders.cache_clear()
    monkeypatch.setattr(os, "access", lambda folder, _: folder != own_cache)  # Root could write to any folder.
    assert [cache.cached("entry", key, lambda: b"made") for key in (b"old", b"new")] == [b"warm", b"made"]
    assert len(list(own_cache.iterdir())) == 1


def test_memory_is_measured_on_macos(monkeypatch):
    linux = system.resident_bytes()[0]
    import psutil  # noqa: F401  # It chooses its implementation when it is imported.

    monkeypatch.setattr(sys, "platform", "darwin")
    assert system.resident_bytes()[0] == pytest.approx(linux, rel=0.2)


def test_windows_is_refused_in_a_line():
    script = "import sys, numpy, click, h5py; sys.modules['fcntl'] = None; import kinseek.base.system as s, types; s.sys = types.SimpleNamespace(platform='win32'); import runpy; runpy.run_module('kinseek', run_name='__main__')"
    assert_refused(
        subprocess.run([sys.executable, "-c", script, "search", QUERIES, TARGETS], capture_output=True), "WSL"
    )


class Suspect(CpuBackend):
    name, fault, loads = "suspect", None, 0

    def identity(self):
        return f"a device with the fault {self.fault}"

    def load(self, targets, tracks, workers):
        type(self).loads += 1
        kernels = super().load(targets, tracks, workers)
        if self.fault == "error":
            raise RuntimeError("an illegal memory access")
        if self.fault == "scores":
            score = kernels.score
            kernels.score = lambda *arguments: score(*arguments).clip(max=255)
        return kernels


@pytest.mark.parametrize(("fault", "cause"), [("error", "illegal memory access"), ("scores", "differ from the cpu")])
def test_a_faulty_device_is_not_used(fault, cause, monkeypatch, caplog):
    monkeypatch.setattr(Suspect, "fault", fault)
    with pytest.raises(kinseek.PluginError, match=cause):
        table(QUERIES, TARGETS, backend=Suspect)
    monkeypatch.setattr(choosing, "_eligible_plugins", lambda *_: [Suspect, CpuBackend])
    assert choosing.choose_backend(resolve_settings({})).name == "cpu" and cause in caplog.text


def test_a_sound_device_is_checked_once(monkeypatch):
    serial = os.urandom(8).hex()
    monkeypatch.setattr(Suspect, "identity", lambda _: serial)
    loads = []
    for _ in range(2):
        monkeypatch.setattr(Suspect, "loads", 0)
        assert choosing.choose_backend(resolve_settings({"backend": Suspect})).name == "suspect"
        loads.append(Suspect.loads)
    assert loads[0] > 0 == loads[1]


@pytest.mark.parametrize("options", [{"threads": 4}, {"threads": 1, "split_memory_limit": "1G"}], ids=str)
def test_threads_that_cannot_start_are_an_error_of_the_options(options, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr("threading.Thread.start", refuse)
    with pytest.raises(kinseek.OptionError, match="lower --threads"):
        list(kinseek.search(QUERIES, TARGETS, **options))
