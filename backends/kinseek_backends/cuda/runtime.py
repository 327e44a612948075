"""Every call to CuPy is in this module, and CuPy is imported only once a driver is known to be there."""

import contextlib
import sys
import threading
from collections.abc import Iterator, Sequence
from ctypes import CDLL
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from kinseek import PluginError
from kinseek.jit import Array
from kinseek_backends.cuda.variants import Variant

OLDEST_ARCHITECTURE = 75
FREE_MEMORY_SHARE = 0.8
_CAPABILITY_ATTRIBUTES = (75, 76)
"""These are cudaDevAttrComputeCapabilityMajor and Minor."""
_EXTRAS = "install kinseek with the extra cuda12 or cuda13, whichever `nvidia-smi` names"


def _architecture(number: int) -> int:
    """Ask the runtime directly. `Device.compute_capability` makes the device current, which opens a context on it."""
    import cupy

    major, minor = (cupy.cuda.runtime.deviceGetAttribute(attribute, number) for attribute in _CAPABILITY_ATTRIBUTES)
    return 10 * major + minor


def usable_devices() -> list[int]:
    import cupy

    return [
        number for number in range(cupy.cuda.runtime.getDeviceCount()) if _architecture(number) >= OLDEST_ARCHITECTURE
    ]


def describe(numbers: Sequence[int]) -> str:
    """Return the models of these devices, and the versions of the driver, the compiler and CuPy."""
    import cupy

    runtime = cupy.cuda.runtime
    models = [(number, runtime.getDeviceProperties(number)["name"], _architecture(number)) for number in numbers]
    return repr((models, runtime.driverGetVersion(), _driver_build(), cupy.cuda.nvrtc.getVersion(), cupy.__version__))


def _driver_build() -> str:
    """Return the driver's exact version. The runtime tells only which CUDA it supports, and many builds share that."""
    with contextlib.suppress(OSError):
        return Path("/proc/driver/nvidia/version").read_text()
    return ""


def problem(wanted: Sequence[int] | None) -> str | None:
    """Return what keeps these devices from being used and how to mend it, or None if nothing does."""
    if "cupy" not in sys.modules:
        if find_spec("cupy") is None:
            return f"CuPy is not installed; {_EXTRAS}"
        try:
            CDLL("libcuda.so.1")
        except OSError:
            return "there is no NVIDIA driver (libcuda.so.1); install one, or give the container access to the GPU"
    try:
        import cupy
    except Exception as error:
        return f"CuPy does not load ({_first_line(error)}); {_EXTRAS}"
    try:
        usable = usable_devices()
    except Exception as error:
        if "NoDevice" not in str(error):
            return f"the NVIDIA driver does not work with CuPy ({_first_line(error)}); update the driver, or {_EXTRAS}"
        usable = []
    if not usable or not set(wanted or ()) <= set(usable):
        which = (
            f"only the devices {usable} are usable"
            if usable
            else "there is no GPU device of compute capability 7.5 or more"
        )
        return f"{which}; check `nvidia-smi`, CUDA_VISIBLE_DEVICES and --devices"
    try:
        with cupy.cuda.Device((wanted or usable)[0]):
            cupy.RawModule(code="", options=()).compile()
    except Exception as error:
        return f"CuPy cannot compile, as NVRTC or the CUDA headers are missing ({_first_line(error)}); {_EXTRAS}"
    return None


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip("= ")), type(error).__name__)


class Device:
    """This is one GPU. Use it only inside `claimed`."""

    def __init__(self, number: int, memory: int | None) -> None:
        import cupy

        self._cupy, self._device, self.number = cupy, cupy.cuda.Device(number), number
        self._lock = threading.Lock()
        self._functions: dict[tuple[Variant, str], Any] = {}
        self._modules: dict[Variant, Any] = {}
        with self.claimed():
            attributes = self._device.attributes
            self.architecture = _architecture(number)
            self.processors: int = attributes["MultiProcessorCount"]
            self.shared_bytes: int = attributes["MaxSharedMemoryPerBlockOptin"]
            self.memory = min(memory or sys.maxsize, int(FREE_MEMORY_SHARE * self._device.mem_info[0]))
            self._pool = cupy.cuda.MemoryPool()
            self._pool.set_limit(size=self.memory)
            self.streams = [Stream(self, cupy.cuda.Stream(non_blocking=True)) for _ in range(2)]

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Give this thread the device for the `with` block, and turn the device's failures into one-line errors."""
        cuda = self._cupy.cuda
        try:
            with self._lock, self._device:
                yield
        except cuda.memory.OutOfMemoryError as error:
            raise PluginError(
                f"GPU {self.number}: out of memory; raise --device-memory, or use --backend cpu"
            ) from error
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError, cuda.compiler.CompileException) as error:
            raise PluginError(
                f"GPU {self.number} failed: {_first_line(error)}; --backend cpu works without it"
            ) from error

    @property
    def used_bytes(self) -> int:
        return self._pool.used_bytes()

    def allocate(self, size: int) -> Any:
        """Return a buffer of `size` bytes, with its address in `ptr`.

        A stream keeps those that its queued work needs.
        """
        return self._pool.malloc(max(size, 1))

    def pinned(self, size: int) -> Array:
        """Return host bytes that the device can copy while it computes."""
        return np.frombuffer(self._cupy.cuda.alloc_pinned_memory(size), np.uint8, size)

    def function(self, variant: Variant, name: str, shared_bytes: int) -> Any:
        if variant not in self._modules:
            self._modules[variant] = self._cupy.RawModule(code=variant.source(), options=variant.options())
        if (variant, name) not in self._functions:
            self._functions[variant, name] = self._modules[variant].get_function(name)
            if shared_bytes:
                self._functions[variant, name].max_dynamic_shared_size_bytes = self.shared_bytes
        return self._functions[variant, name]


class Stream:
    """A stream queues work in order. The work is done once `wait` returns."""

    def __init__(self, device: Device, stream: Any) -> None:
        self._device, self._stream = device, stream
        self._in_use: list[Any] = []

    def scratch(self, size: int) -> Any:
        """Return a buffer of `size` bytes that lasts until the next `wait`."""
        self._in_use.append(self._device.allocate(size))
        return self._in_use[-1]

    def upload(self, values: Array, buffer: Any = None) -> Any:
        """Queue a copy to the device, and return its buffer.

        Any array will do, but only a pinned one is copied meanwhile.
        """
        values = np.ascontiguousarray(values)
        buffer = self._device.allocate(values.nbytes) if buffer is None else buffer
        self._in_use += [values, buffer]
        buffer.copy_from_host_async(values.ctypes.data, values.nbytes, self._stream)
        return buffer

    def zero(self, buffer: Any, size: int) -> Any:
        buffer.memset_async(0, size, self._stream)
        return buffer

    def download(self, buffer: Any, count: int) -> Array:
        """Wait for the work so far, and return `count` int32 values."""
        values = np.empty(count, np.int32)
        buffer.copy_to_host_async(values.ctypes.data, values.nbytes, self._stream)
        self._stream.synchronize()
        return values

    def launch(self, variant: Variant, name: str, blocks: int, *arguments: Any, shared_bytes: int = 0) -> None:
        """Queue a kernel. Its arguments are buffers, or integers, which it takes as `int`."""
        values = tuple(np.uint64(value.ptr) if hasattr(value, "ptr") else np.int32(value) for value in arguments)
        self._in_use.append(arguments)
        function = self._device.function(variant, name, shared_bytes)
        function((int(blocks),), (variant.threads,), values, shared_mem=shared_bytes, stream=self._stream)

    def wait(self) -> None:
        self._stream.synchronize()
        self._in_use.clear()
