import os
import subprocess
import sys

import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from llvmlite import ir

from kinseek.jit import kernel, simd
from kinseek.jit.instructions import lookup_bytes
from kinseek.jit.machine import Machine


@kernel
def look_up(tables, indices, found, shape):
    step = simd.lanes(simd.load(indices, 0, shape))
    for at in range(0, len(indices), step):
        simd.store(found, at, simd.lookup(tables, 0, simd.load(indices, at, shape)))


@kernel
def read_at(array, index):
    return array[index]


@kernel
def scan_and_shift(values, step, scanned, shifted, shape):
    vector = simd.load(values, 0, shape)
    simd.store(scanned, 0, simd.running_maximum(vector, step))
    simd.store(shifted, 0, simd.shift_out(vector, simd.last_register(vector)))


@given(
    st.integers(0, 2**32),
    st.sampled_from([0, 1, 3, 127, 255, 256, 70_000, 2**40]),
    st.sampled_from([(1, np.uint8), (4, np.uint8), (1, np.uint16), (2, np.uint32)]),
)
def test_running_maximum_and_shift_out_go_in_striped_order(seed, step, kind):
    (registers, dtype), rng = kind, np.random.default_rng(seed)
    size = registers * simd.register_bytes() // np.dtype(dtype).itemsize
    values = rng.integers(np.iinfo(dtype).max, size=size, dtype=dtype, endpoint=True) * (rng.random(size) < 0.2)
    scanned, shifted = np.empty_like(values), np.empty_like(values)
    scan_and_shift(values, step, scanned, shifted, simd.Shape(registers))
    values, scanned, shifted = (each.reshape(registers, -1).T.ravel().tolist() for each in (values, scanned, shifted))
    assert scanned == [max(values[k] - (place - k) * step for k in range(place + 1)) for place in range(size)]
    assert shifted == [*values[1:], values[registers - 1]]


def test_lookup_of_every_index():
    table, indices, found = np.arange(-100, 124, 7, dtype=np.int8), np.arange(64, dtype=np.int8), np.empty(64, np.int8)
    look_up(table, indices, found, simd.Shape())
    assert found.tolist() == [*table, *[0] * 32]


@pytest.mark.skipif(os.environ["KINSEEK_CHECK_BOUNDS"] == "0", reason="this pass tests the code that users run")
@pytest.mark.parametrize("index", [-1, 3])
def test_the_suite_runs_with_bounds_checks(index):
    assert read_at(np.arange(3), 2) == 2
    with pytest.raises(IndexError):
        read_at(np.arange(3), index)


def test_a_strided_array_is_refused():
    with pytest.raises(TypeError, match="contiguous"):
        read_at(np.arange(6)[::2], 0)


@pytest.mark.parametrize(
    ("triple", "features", "width", "instruction"),
    [
        ("x86_64-unknown-linux-gnu", "+avx512bw,+avx512vbmi", 64, "vpermb"),
        ("x86_64-unknown-linux-gnu", "+avx512bw", 64, "vpshufb\t%zmm"),
        ("x86_64-unknown-linux-gnu", "+avx2", 32, "vpshufb\t%ymm"),
        ("x86_64-unknown-linux-gnu", "+ssse3", 16, "pshufb\t%xmm"),
        ("aarch64-unknown-linux-gnu", "+neon", 16, "tbl\t"),
    ],
)
def test_lookup_compiles_to_each_processors_own_instruction(triple, features, width, instruction):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module, vector = ir.Module(), ir.VectorType(ir.IntType(8), width)
    function = ir.Function(module, ir.FunctionType(vector, [ir.IntType(8).as_pointer(), vector]), "lookup")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(lookup_bytes(builder, Machine(triple, "", features, width, False), *function.args))
    target = llvm.Target.from_triple(triple).create_target_machine(features=features)
    assert instruction in target.emit_assembly(llvm.parse_assembly(str(module)))


SCRIPT = """
import sys
import numpy as np
from kinseek.jit import kernel, simd

STEP = {step}

def helper(value):
    return value {operator} STEP

@kernel
def shifted(values, shape):
    return helper(simd.reduce_maximum(simd.load(values, 0, shape)))

print(shifted(np.arange(16, dtype=np.int8), simd.Shape(1, 16)), "numba" in sys.modules)
"""


def test_cached_code_is_reused_until_a_helper_or_constant_changes_or_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("KINSEEK_CACHE_DIR", str(tmp_path))

    def output(step=1, operator="+"):
        return subprocess.check_output(
            [sys.executable, "-c", SCRIPT.format(step=step, operator=operator)], text=True
        ).split()

    assert output() == ["16", "True"]
    assert output() == ["16", "False"]
    (entry,) = tmp_path.glob("shifted-*")
    entry.write_bytes(entry.read_bytes()[:100])
    assert output() == ["16", "True"]
    assert output(step=2) == ["17", "True"]
    assert output(operator="-") == ["14", "True"]


TABLE_SCRIPT = """
import numpy as np
import tables
from kinseek.jit import kernel

TABLE = np.arange(5000)
TABLE[2500] = {own}
NESTED = (1, np.where(np.arange(5000) == 2500, {nested}, 0))

@kernel
def summed(at):
    return TABLE[at] + NESTED[1][at] + tables.TABLE[at] + tables.STEP

print(summed(2500))
"""


def test_cached_code_follows_the_tables_that_it_reads_even_with_jit_disabled(tmp_path, monkeypatch):
    monkeypatch.setenv("KINSEEK_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    values = {"own": 0, "nested": 0, "imported": 0, "step": 0}
    for count, name in enumerate(values, 1):
        values[name] = 1
        (tmp_path / "tables.py").write_text(
            "import numpy\nTABLE, STEP = numpy.full(5000, {imported}), {step}".format(**values)
        )
        command = [sys.executable, "-B", "-c", TABLE_SCRIPT.format(**values)]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == count
