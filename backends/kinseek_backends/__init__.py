"""This package has the built-in backends."""

from kinseek.plugin import Backend, hookimpl
from kinseek_backends.cpu import CpuBackend
from kinseek_backends.cuda import CudaBackend
from kinseek_backends.reference import ReferenceBackend

__all__ = ["CpuBackend"]


@hookimpl
def register_backends() -> list[type[Backend]]:
    return [CudaBackend, CpuBackend, ReferenceBackend]
