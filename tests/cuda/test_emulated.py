"""The .cu files on the CPU, with sanitizers, under the backend's own host code."""

import os
import platform
import shutil
import subprocess
import sys
import threading
from unittest import mock

import numpy as np
import pytest

import fake_cupy
import kinseek
from helpers import QUERIES, ROOT, TARGETS
from kinseek_backends.cuda import runtime


@pytest.mark.skipif(
    not shutil.which("g++") or platform.machine() != "x86_64", reason="the emulator needs g++ on x86-64"
)
@pytest.mark.parametrize(
    ("gpus", "file"), [("75,90", "tests/kernels/test_backends.py"), ("89,90", "tests/cuda/on_device.py")]
)
def test_the_kernels_in_the_emulator(gpus, file):
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = {
        "KINSEEK_EMULATED_GPUS": gpus,
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0:malloc_context_size=0",
    }
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-s", "--tb=short", "--durations=4", file]
    process = subprocess.run(command, cwd=ROOT, env={**os.environ, **environment}, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout[-4000:] + process.stderr[:4000]
    print(process.stdout)


def refusal():
    """Before any input is read."""
    with pytest.raises(kinseek.PluginError) as error:
        kinseek.search("no such file", TARGETS, backend="cuda")
    assert next(kinseek.search(QUERIES, TARGETS)).hits  # `auto` goes on without a GPU.
    return str(error.value)


def test_a_missing_cupy_or_driver_is_named(monkeypatch):
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    monkeypatch.setattr(runtime, "find_spec", lambda _: None)
    assert "CuPy is not installed; install kinseek with the extra cuda12 or cuda13" in refusal()
    monkeypatch.setattr(runtime, "find_spec", lambda _: True)
    monkeypatch.setattr(runtime, "CDLL", mock.Mock(side_effect=OSError))
    assert "no NVIDIA driver" in refusal() and "cupy" not in sys.modules


@pytest.mark.parametrize("gpus", [[], [61]])
def test_a_missing_or_old_device_is_named(monkeypatch, gpus):
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    monkeypatch.setattr(fake_cupy, "architectures", gpus)
    monkeypatch.setitem(fake_cupy.SHARED_BYTES, 61, 0)
    assert "no GPU device of compute capability 7.5" in refusal()


def test_looking_for_devices_opens_no_context(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    monkeypatch.setattr(fake_cupy, "architectures", [61, 80, 90])
    monkeypatch.setattr(fake_cupy, "contexts", set())
    assert runtime.usable_devices() == [1, 2] and "13000" in runtime.describe([2]) and not fake_cupy.contexts


def test_a_claim_opens_no_other_context_as_cupys_own_block_would(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    monkeypatch.setattr(fake_cupy, "architectures", [80, 90])
    monkeypatch.setattr(fake_cupy, "contexts", set())
    monkeypatch.setattr(fake_cupy, "current", threading.local())
    device = runtime.open_device(1, None)
    with device.claimed():
        sizes = [device.allocate(np.int64(size)).size for size in (0, 999, 9_000_000, 9_000_999)]
    assert fake_cupy.contexts == {1} and runtime.open_device(1, None) is device
    assert sizes[:2] == [1, 999] and 9_000_999 <= sizes[2] == sizes[3] < 10_000_000
    monkeypatch.setattr(fake_cupy, "current", threading.local())
    with fake_cupy.Device(1):
        pass
    assert fake_cupy.contexts == {0, 1}
