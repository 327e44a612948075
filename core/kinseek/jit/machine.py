"""This module describes the processor that kernels are compiled for."""

import functools
import os
from typing import Any, NamedTuple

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


@functools.cache
def machine() -> Machine:
    """Describe the host, unless Numba's own variables name another processor, so that both compile for the same one."""
    import llvmlite.binding as llvm

    cpu = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            features = "" if cpu == "generic" else llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list the features on every platform.
            features = ""
    found = Machine(llvm.get_process_triple(), cpu, features, 0, os.environ.get("KINSEEK_CHECK_BOUNDS") == "1")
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
