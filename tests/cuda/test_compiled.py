"""Compile the kernels for real GPUs, with CuPy's own compiler and options. No device is needed."""

import io
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import pytest

import fake_cupy
from kinseek_backends.cuda import variants
from synthetic import ALL_VARIANTS, SAMPLE_TILES

pytestmark = pytest.mark.filterwarnings("ignore")
MOST_INSTRUCTIONS_PER_CELL = 2.5
ROWS = {1: (16, 22, 28), 2: (49,)}
"""By track count, the profile rows of the built-in alphabets."""


@pytest.fixture(scope="module")
def cupy():
    return pytest.importorskip("cupy", reason="needs the extra test-cuda")


def variants_for(architecture):
    """The variants that some query length leads to, with their tile and shared memory. By default, only a sample."""
    found = {variants.ordering(): (None, 0)}
    lengths = [tile.positions - variants.HOLD for tile in (variants.TILES if ALL_VARIANTS else SAMPLE_TILES)]
    for tracks, counts in ROWS.items():
        found |= {variants.selection(tracks): (None, 0)}
        found |= {variants.gotoh(tracks): (None, variants.gotoh_shared_bytes(tracks))}
        for rows, length in product(counts, [*lengths, *(2 * length for length in lengths if length > 512)]):
            tile = variants.tile_for(length, tracks, rows, fake_cupy.SHARED_BYTES[architecture])
            variant = variants.gapless(tile, tracks, tile.count_for(length) > 1)
            found[variant] = tile, tile.shared_bytes(tracks, rows)
    return found


def compiled(cupy, variant, architecture, path):
    """ptxas's log, and the machine code as (address, instruction)."""
    options, log = cupy._core.core.assemble_cupy_compiler_options(variant.options()), io.StringIO()
    cubin, _ = cupy.cuda.compiler.compile_using_nvrtc(
        variant.source(), (*options, "-ftz=true", "--ptxas-options=-v"), str(architecture), log_stream=log
    )
    path.write_bytes(cubin + b"\0")  # CuPy drops the last byte, as it would from a string.
    (nvdisasm,) = Path(cupy.__file__).parent.parent.glob("nvidia/*/bin/nvdisasm")
    return log.getvalue(), subprocess.check_output([nvdisasm, "-c", path], text=True)


def inner_loop(code):
    """The instructions of the shortest loop that passes cells between threads four times."""
    lines = [line.strip() for line in code.splitlines() if re.match(r"\s*(/\*[0-9a-f]{4}\*/|\.L_x_\d+:)", line)]
    jumps = ((end, re.search(r"BRA.*(\.L_x_\d+)", line)) for end, line in enumerate(lines))
    loops = [lines[lines.index(f"{jump[1]}:") : end + 1] for end, jump in jumps if jump]
    return min(
        (
            [line for line in loop if line.startswith("/*")]
            for loop in loops
            if sum("SHFL.UP" in line for line in loop) == 4 and len(re.findall(r"LDS(\.U)?\.128", "".join(loop))) >= 8
        ),
        key=len,
    )


@pytest.mark.parametrize("architecture", [75, 80, 89, 90, 120])
def test_the_variants_compile_without_spills_and_are_lean(cupy, architecture, tmp_path, monkeypatch):
    # CuPy keeps this function's answers per device, which is all that would need one.
    monkeypatch.setattr(
        cupy.cuda.compiler, "_get_arch_for_options_for_nvrtc", lambda arch: (f"-arch=sm_{arch}", "cubin")
    )
    wanted = variants_for(architecture)
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda variant: compiled(cupy, variant, architecture, tmp_path / str(hash(variant))), wanted)
    for (variant, (tile, dynamic_bytes)), (log, code) in zip(wanted.items(), results, strict=True):
        assert set(re.findall(r"(\d+) bytes (?:spill|stack frame)", log)) == {"0"}, (variant, log)
        assert max(map(int, re.findall(r"Used (\d+) registers", log))) * variant.threads <= 1 << 16
        static_bytes = max(map(int, ["0", *re.findall(r"(\d+) bytes smem", log)]))
        assert static_bytes + dynamic_bytes <= fake_cupy.SHARED_BYTES[architecture] and not (
            dynamic_bytes and static_bytes
        )
        if variant.file == "gotoh.cu":
            assert re.search(r"LDS(\.U)?\.64", code), "a thread's scores must come from shared memory in one load"
        if tile:
            per_cell = len(inner_loop(code)) / (4 * 2 * tile.words)
            print(
                f"sm_{architecture} {tile.positions:5} positions, {dict(variant.macros)}: {per_cell:.2f} instructions a cell"
            )
            assert per_cell <= MOST_INSTRUCTIONS_PER_CELL, variant


def test_the_stand_in_has_only_what_cupy_has(cupy):
    def paths(namespace, prefix):
        for name, value in vars(namespace).items():
            yield from paths(value, (*prefix, name)) if isinstance(value, SimpleNamespace) else [(*prefix, name)]

    for path in paths(fake_cupy.cuda, ("cuda",)):
        assert callable(reduce(getattr, path, cupy))
    expected = {
        cupy.cuda.MemoryPointer: [
            "copy_from_host_async(self, mem, size_t size, stream=None)",
            "copy_to_host_async(self, mem, size_t size, stream=None)",
            "memset_async(self, int value, size_t size, stream=None)",
        ],
        cupy.cuda.MemoryPool: ["malloc(self, size_t size)", "set_limit(self, size=None", "used_bytes(self)"],
        cupy.cuda.Event: ["record(self, stream=None)", "synchronize(self)"],
        cupy.RawModule: ["get_function(self, ", "compile(self"],
    }
    for kind, signatures in expected.items():
        for signature in signatures:
            assert signature in getattr(kind, signature.partition("(")[0]).__doc__
    assert {"attributes", "__enter__"} <= set(dir(cupy.cuda.Device)) and "__add__" in dir(cupy.cuda.MemoryPointer)
    assert "disable_timing" in cupy.cuda.Event.__doc__
    assert "max_dynamic_shared_size_bytes" in dir(cupy.RawKernel)
    attributes = dir(cupy.cuda.runtime)
    assert "cudaDevAttrMultiProcessorCount" in attributes and "cudaDevAttrMaxSharedMemoryPerBlockOptin" in attributes
