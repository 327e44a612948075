"""The shortcuts that make a process start quickly, each against the library that it stands in for."""

import ctypes
import dataclasses
import importlib.util
import math
import os
import platform
import struct
import subprocess
import sys

import numba
import numpy as np
import pytest

import kinseek
from helpers import QUERIES, ROOT, TARGETS, install, run, table
from kinseek.base.generated_code import caching_generated_code
from kinseek.base.import_cache import caching_modules
from kinseek.cli.commands import compile_ahead
from kinseek.config import entry_points
from kinseek.jit import Array, compiler, dispatch, loading, quick_numba
from kinseek.store import container
from kinseek.workflows import compiling


def _scaled(value: float) -> float:
    return value * 2.5


def _sum_of_logs(values: Array, sums: Array) -> int:
    for at in range(len(values)):
        sums[0] += math.log(_scaled(values[at]))
    return len(values)


SIGNATURE = dispatch._signature((np.zeros(1), np.zeros(1)))


def assert_sums_logs(loaded):
    words, values, sums, result = [], np.arange(1.0, 9), np.zeros(1), ctypes.c_int64()
    dispatch._flatten((values, sums), words, [])
    entry = dispatch._ENTRY_TYPE(loaded.address)
    assert not entry(ctypes.byref(result), ctypes.byref(ctypes.c_void_p()), struct.pack("4q", *words))
    assert (result.value, sums[0]) == (8, pytest.approx(np.log(2.5 * values).sum()))


@pytest.mark.parametrize("link", [loading.link_directly, loading.link_with_llvm])
def test_both_linkers_run_a_kernel_of_the_quick_compiler(link):
    if link is loading.link_directly and (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("only x86-64 Linux is linked directly")
    with quick_numba.remembering_call_types():  # This fails where `compile_kernel` would fall back to plain Numba.
        code = compiler._compile(_sum_of_logs, SIGNATURE, quick_numba.EntryCompiler, quick_numba.HelperCompiler)
    assert_sums_logs(link(code))


def test_plain_numba_takes_over_with_a_warning(monkeypatch, caplog):
    monkeypatch.delattr(quick_numba, "global_compiler_lock")
    compiler._warn_of_slow_compiling.cache_clear()
    with pytest.raises(numba.TypingError):
        compiler.compile_kernel(_sum_of_logs, (tuple, "int", "int"))
    assert not caplog.records  # That was the kernel's own fault.
    for _ in range(2):
        assert_sums_logs(loading.load_object(compiler.compile_kernel(_sum_of_logs, SIGNATURE)))
    (warning,) = caplog.messages
    assert f"Numba {numba.__version__}" in warning and "global_compiler_lock" in warning


def test_an_array_is_asked_for_its_address_if_numpy_keeps_it_elsewhere(monkeypatch):
    assert dispatch._address_getter() is dispatch._read_address
    monkeypatch.setattr(dispatch, "_DATA_POINTER", dispatch._DATA_POINTER + 8)
    values = np.arange(9)[3:]
    assert dispatch._address_getter()(values) == values.ctypes.data


def test_one_variable_turns_the_shortcuts_off(monkeypatch):
    monkeypatch.setenv("KINSEEK_NO_SHORTCUTS", "1")
    for module, name in (quick_numba, "EntryCompiler"), (loading, "link_directly"), (entry_points, "found_in_folders"):
        monkeypatch.setattr(module, name, lambda *_: pytest.fail("a shortcut was taken"))
    finders = list(sys.meta_path)
    with caching_modules(), caching_generated_code():
        assert sys.meta_path == finders
        assert "exec" not in vars(dataclasses)
    assert dispatch._address_getter() is not dispatch._read_address
    assert_sums_logs(loading.load_object(compiler.compile_kernel(_sum_of_logs, SIGNATURE)))
    assert entry_points.entry_points("kinseek")


@pytest.mark.parametrize(("version", "is_cached"), [((3, 14, 9), True), ((3, 15, 0), False)])
def test_generated_code_is_cached_only_on_tested_pythons(monkeypatch, version, is_cached):
    monkeypatch.setattr(sys, "version_info", version)
    with caching_generated_code():
        assert ("exec" in vars(dataclasses)) == is_cached


def test_entry_points_are_those_that_the_library_finds(tmp_path, monkeypatch):
    install(ROOT / "examples/plugin", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for group in ("kinseek", "console_scripts", "absent"):
        assert sorted(entry_points.found_in_folders(group)) == sorted(entry_points.found_by_library(group))
    assert len({each.package for each in entry_points.found_in_folders("kinseek")}) == 2


def test_a_database_s_layout_is_remembered_until_the_file_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(container, "_SETTLED_NANOSECONDS", -(10**12))
    database = kinseek.Database.create(tmp_path / "t.h5", TARGETS)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "h5py", None)
        assert table(QUERIES, database.path) == table(QUERIES, TARGETS)
    other, times = kinseek.Database.create(tmp_path / "q.h5", QUERIES), database.path.stat()
    database.path.write_bytes(other.path.read_bytes())
    os.utime(database.path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert len(kinseek.Database.open(database.path)) == 4


def test_after_compile_a_search_compiles_nothing(tmp_path):
    environment = {"KINSEEK_CACHE_DIR": str(tmp_path), "KINSEEK_CHECK_BOUNDS": "0"}
    assert str(tmp_path) in run("compile", "proteins", env=environment).stderr.decode()
    entries = set(tmp_path.iterdir())
    for options in ([], ["-s", "7.5"], ["--preset", "fast"]):
        assert run("search", QUERIES, TARGETS, *options, env=environment).stdout
    assert set(tmp_path.iterdir()) == entries


def test_every_job_of_compile_runs_quietly(caplog):
    assert list(compile_ahead.params[0].type.choices) == list(compiling.JOBS)
    compiling.compile_kernels(list(compiling.JOBS)[1:])
    assert all(record.message.startswith("compiling for") for record in caplog.records)


def test_a_module_comes_from_the_cache_until_its_source_changes(write, tmp_path):
    write("kinseek_probe/__init__.py", "")
    script = (
        "from kinseek.base.import_cache import caching_modules\n"
        "with caching_modules():\n"
        "    from kinseek_probe import part\n"
        "print(part.VALUE, type(part.__loader__).__name__)"
    )
    environment = {**os.environ, "KINSEEK_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    printed = []
    for value in (1, 2):
        write("kinseek_probe/part.py", f"VALUE = {value}")
        for _ in range(2):
            printed += subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment).split()
    assert printed == [b"1", b"SourceFileLoader", b"1", b"_Loader", b"2", b"SourceFileLoader", b"2", b"_Loader"]


UNUSED_BY_A_PLAIN_SEARCH = (
    "hashlib",
    "h5py",
    "numba",
    "numpy._typing",
    "kinseek.engine.refining.rescoring",
    "kinseek.engine.translation.frame_band",
    "kinseek.scoring.forward",
    "kinseek_alphabets.readers.csv_rows",
    "kinseek_alphabets.readers.mmseqs.chains",
    "kinseek_alphabets.structure.atoms",
    "kinseek_alphabets.structure.evidence",
    "kinseek_alphabets.structure.superposition",
    "kinseek_plugins.dna.hmms.pieces",
    "kinseek_plugins.dna.words",
    "kinseek_plugins.dna.xdrop",
    "kinseek_plugins.prefilters.kmer.index",
    "kinseek_plugins.prefilters.kmer.lookups",
)


def test_a_plain_search_imports_no_kernels_of_other_searches():
    run("search", QUERIES, TARGETS, check=True)  # This compiles.
    report = run("search", QUERIES, TARGETS, env={"PYTHONPROFILEIMPORTTIME": "1"}, check=True).stderr.decode()
    imported = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "kinseek_backends.cpu.gapless" in imported
    assert all(map(importlib.util.find_spec, UNUSED_BY_A_PLAIN_SEARCH))
    assert not imported.intersection(UNUSED_BY_A_PLAIN_SEARCH)


@pytest.mark.parametrize(
    ("line", "is_imported"),
    [
        ("pass", False),
        ("import numpy; assert numpy.linalg.eigh(numpy.eye(2)).eigenvalues.sum() == 2", False),
        ("import numpy.typing as types; assert types.NDArray[int].__args__[1].__args__ == (int,)", True),
        ("import sys; held = sys.modules['numpy._typing']; import numpy; assert held.ArrayLike.__name__", True),
    ],
)
def test_numpys_type_aliases_are_imported_only_on_use(line, is_imported):
    script = (
        "from kinseek.base.numpy_typing import deferring_numpy_typing\n"
        f"with deferring_numpy_typing():\n    {line}\n"
        "import sys; print('numpy._typing' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == str(is_imported)
