"""This module describes the processor that kernels are compiled for."""

import functools
import os
import sys
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from kinseek.base.cache import cached
from kinseek.base.errors import OptionError


class Machine(NamedTuple):
    triple: str
    cpu: str
    features: str
    vector_bytes: int
    check_bounds: bool

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def native_vector_bytes(self) -> int:
        return 64 if self.has("avx512bw") else 32 if self.has("avx2") else 16


def _ask_llvm() -> bytes:
    import llvmlite.binding as llvm

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform.
        features = ""
    return "\n".join([llvm.get_process_triple(), llvm.get_host_cpu_name(), features]).encode()


def _host() -> list[str]:
    """Return the triple, the processor and its features. Where Linux describes that, LLVM need be loaded only once."""
    import llvmlite

    try:
        with Path("/proc/cpuinfo").open("rb") as file:
            first = takewhile(bytes.strip, file)
            lines = [line for line in first if line.startswith((b"vendor_id", b"cpu family", b"model", b"flags"))]
    except OSError:
        lines = []
    is_described = any(line.startswith(b"flags") for line in lines)
    identity = repr((llvmlite.__version__, sys.platform, sys.maxsize, lines)).encode()
    return (cached("processor", identity, _ask_llvm) if is_described else _ask_llvm()).decode().split("\n")


@functools.cache
def machine() -> Machine:
    """Describe the host, unless Numba's own variables name another processor, so that both compile for the same one."""
    triple, cpu, features = _host()
    cpu = os.environ.get("NUMBA_CPU_NAME") or cpu
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if cpu == "generic" else features)
    found = Machine(triple, cpu, features, 0, os.environ.get("KINSEEK_CHECK_BOUNDS") == "1")
    width = os.environ.get("KINSEEK_VECTOR_BYTES") or str(found.native_vector_bytes)
    if width not in ("16", "32", "64"):
        raise OptionError(f"KINSEEK_VECTOR_BYTES is {width!r}, but must be 16, 32 or 64")
    return found._replace(vector_bytes=int(width))


def target_machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    host = machine()
    return llvm.Target.from_triple(host.triple).create_target_machine(host.cpu, host.features, opt=3, jit=True)
