"""The CUDA backend runs kernels on NVIDIA GPUs, through CuPy."""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kinseek import OptionError
from kinseek.plugin import Backend, Kernels, Option, Segments, Track, Workers
from kinseek_backends.cuda import runtime

if TYPE_CHECKING:
    from kinseek_backends.cuda.runtime import Device


class CudaBackend(Backend):
    """NVIDIA GPUs, from Turing on; needs the extra cuda12 or cuda13."""

    name = "cuda"
    priority = 20
    # Two CPU cores scan 0.2e12 cells a second, and MMseqs2-GPU is published at 13.5e12.
    scan_speed = 50
    least_cells = 1e12
    options = (
        Option("devices", str, None, "The GPUs to use, as numbers separated by commas.  [default: all]"),
        Option(
            "device_memory",
            str,
            None,
            "The most memory to take on each GPU, such as 8G.  [default: 95% of what is free]",
        ),
    )
    devices: str | None
    device_memory: str | None

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        if self.devices is not None and not re.fullmatch(r"\d+(,\d+)*", self.devices):
            raise OptionError(f"--devices is {self.devices!r}, but must be numbers separated by commas")
        self._numbers = self.devices and sorted({int(number) for number in self.devices.split(",")})
        self._memory = None if self.device_memory is None else _bytes(self.device_memory)

    def unavailable(self) -> str | None:
        return runtime.problem(self._numbers or None)

    def identity(self) -> str:
        import hashlib

        sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.*")) if path.is_file())
        return f"{runtime.describe(self._numbers or runtime.usable_devices())} {hashlib.blake2b(sources).hexdigest()}"

    @cached_property
    def _devices(self) -> list["Device"]:
        return [runtime.open_device(number, self._memory) for number in self._numbers or runtime.usable_devices()]

    def resident_bytes(self) -> int:
        return sum(device.resident_bytes for device in self._devices)

    def load(self, targets: Segments, tracks: Sequence[Track], workers: Workers) -> Kernels:
        from kinseek_backends.cuda.kernels import CudaKernels

        return CudaKernels(targets, tracks, workers, self._devices)


def _bytes(text: str) -> int:
    if not (size := re.fullmatch(r"(\d+\.?\d*)\s*([KMGT]?)I?B?", text.strip().upper())) or not float(size[1]):
        raise OptionError(f"--device-memory is {text!r}, but must be a size such as 800M or 8G")
    return int(float(size[1]) * 1024 ** " KMGT".index(size[2] or " "))
