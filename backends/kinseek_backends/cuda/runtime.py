"""Every call to CuPy is in this module, and CuPy is imported only once a driver is known to be there."""

import contextlib
import sys
import threading
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from ctypes import CDLL
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from kinseek import PluginError
from kinseek.jit import Array
from kinseek.plugin import Workers
from kinseek_backends.cuda.variants import THREADS, Variant

OLDEST_ARCHITECTURE = 75
FREE_MEMORY_SHARE = 0.95
WORKING_SHARE, MOST_WORKING_BYTES = 0.4, 3 << 30
"""This much of a device's memory is for queries, scratch and batches in transit. Targets may stay in the rest."""
STAGING_BYTES, _PIECE_BYTES = 32 << 20, 4 << 20
"""Targets pass through two pinned buffers of the first size, which threads fill in pieces of the second."""
_CAPABILITY_ATTRIBUTES = (75, 76)
"""These are cudaDevAttrComputeCapabilityMajor and Minor."""
_EXTRAS = "install kinseek with the extra cuda12 or cuda13, whichever `nvidia-smi` names"


@contextlib.contextmanager
def _current(number: int) -> Iterator[None]:
    """Make a device this thread's current one. Afterwards, go back to the one before only if there was one.

    CuPy's `with Device` goes back to device 0 in a new thread, and that opens a context there.
    """
    import cupy

    runtime = cupy.cuda.runtime
    before = runtime.getDevice() if cupy.cuda.driver.ctxGetCurrent() else number
    runtime.setDevice(number)
    try:
        yield
    finally:
        runtime.setDevice(before)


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
        with _current((wanted or usable)[0]):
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

        self._cupy, self.number = cupy, number
        self._lock = threading.Lock()
        self._functions: dict[tuple[Variant, str], Any] = {}
        self._modules: dict[Variant, Any] = {}
        self.architecture = _architecture(number)  # This also starts the driver, which `_current` asks.
        with self.claimed():
            attributes = cupy.cuda.Device(number).attributes
            self.processors: int = attributes["MultiProcessorCount"]
            self.shared_bytes: int = attributes["MaxSharedMemoryPerBlockOptin"]
            memory = min(memory or sys.maxsize, int(FREE_MEMORY_SHARE * cupy.cuda.runtime.memGetInfo()[0]))
            # To CuPy, a limit of 0 is none.
            self.working_bytes = max(1, min(int(WORKING_SHARE * memory), MOST_WORKING_BYTES))
            self.resident_bytes = max(1, memory - self.working_bytes)
            # In one pool, a target that stays could take a piece of a large scratch buffer, and so block all of it.
            self._working_pool, self._resident_pool = cupy.cuda.MemoryPool(), cupy.cuda.MemoryPool()
            self._working_pool.set_limit(size=self.working_bytes)
            self._resident_pool.set_limit(size=self.resident_bytes)
            self._staging: deque[tuple[Array, Any]] = deque()
            self.streams = [Stream(self, cupy.cuda.Stream(non_blocking=True)) for _ in range(2)]

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Give this thread the device for the `with` block, and turn the device's failures into one-line errors."""
        cuda = self._cupy.cuda
        try:
            with self._lock, _current(self.number):
                yield
        except cuda.memory.OutOfMemoryError as error:
            raise PluginError(
                f"GPU {self.number}: out of memory; raise --device-memory, or use --backend cpu"
            ) from error
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError, cuda.compiler.CompileException) as error:
            raise PluginError(
                f"GPU {self.number} failed: {_first_line(error)}; --backend cpu works without it"
            ) from error

    def allocate(self, size: int) -> Any:
        """Return a buffer of `size` bytes, with its address in `ptr`.

        A stream keeps those that its queued work needs.
        """
        # Batches differ a little in size. Rounded up, their buffers fit those that the pool has kept.
        step = 1 << (int(size).bit_length() - 4) if size > 1 << 20 else 1
        return self._working_pool.malloc(max(-(-int(size) // step) * step, 1))

    def allocate_resident(self, sizes: Sequence[int]) -> list[Any] | None:
        """Return buffers of these sizes for targets that stay, or None if there is no room."""
        if self._resident_pool.used_bytes() + sum(sizes) > self.resident_bytes:
            return None
        try:
            return [self._resident_pool.malloc(size) for size in sizes]
        except self._cupy.cuda.memory.OutOfMemoryError:  # The pool rounds sizes up, and its free room has gaps.
            return None

    def next_staging(self) -> tuple[Array, Any]:
        """Return pinned bytes that no copy is reading, and the event that must be recorded after the next one."""
        if len(self._staging) < 2:
            cuda, size = self._cupy.cuda, STAGING_BYTES
            pinned = np.frombuffer(cuda.alloc_pinned_memory(size), np.uint8, size)
            self._staging.append((pinned, cuda.Event(disable_timing=True)))
        else:
            self._staging.rotate(-1)
            self._staging[-1][1].synchronize()
        return self._staging[-1]

    def blocks_for(self, threads: int, most_per_processor: int = 4) -> int:
        """Return how many blocks to launch for work that could keep this many threads busy."""
        return min(most_per_processor * self.processors, -(-threads // THREADS))

    def function(self, variant: Variant, name: str, shared_bytes: int) -> Any:
        if variant not in self._modules:
            self._modules[variant] = self._cupy.RawModule(code=variant.source(), options=variant.options())
        if (variant, name) not in self._functions:
            self._functions[variant, name] = self._modules[variant].get_function(name)
            if shared_bytes:
                self._functions[variant, name].max_dynamic_shared_size_bytes = self.shared_bytes
        return self._functions[variant, name]


_open_devices: "weakref.WeakValueDictionary[tuple[int, int | None], Device]" = weakref.WeakValueDictionary()
_opening = threading.Lock()


def open_device(number: int, memory: int | None) -> Device:
    """Return the device. The searches of a process share it, as each would otherwise count on all its free memory."""
    with _opening:
        device = _open_devices.get((number, memory)) or Device(number, memory)
        _open_devices[number, memory] = device
        return device


class Stream:
    """A stream queues work in order. The work is done once `wait` returns."""

    def __init__(self, device: Device, stream: Any) -> None:
        # Without a cycle, the device's memory is given back as soon as its last search ends.
        self._device: Device = weakref.proxy(device)
        self._stream = stream
        self._in_use: list[Any] = []

    def scratch(self, size: int) -> Any:
        """Return a buffer of `size` bytes that lasts until the next `wait`."""
        self._in_use.append(self._device.allocate(size))
        return self._in_use[-1]

    def upload(self, values: Array, buffer: Any = None) -> Any:
        """Queue a copy of a small array to the device, and return its buffer."""
        values = np.ascontiguousarray(values)
        buffer = self._device.allocate(values.nbytes) if buffer is None else buffer
        self._in_use += [values, buffer]
        buffer.copy_from_host_async(values.ctypes.data, values.nbytes, self._stream)
        return buffer

    def upload_staged(self, values: Array, buffer: Any, workers: Workers) -> None:
        """Queue a copy of a large array, which may be mapped from a file. One part travels while the next is read."""
        source = np.ascontiguousarray(values).view(np.uint8)
        self._in_use.append(buffer)
        for start in range(0, len(source), STAGING_BYTES):
            part, (pinned, copied) = source[start : start + STAGING_BYTES], self._device.next_staging()
            _copy(part, pinned[: len(part)], workers)
            (buffer + start).copy_from_host_async(pinned.ctypes.data, len(part), self._stream)
            copied.record(self._stream)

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


def _copy(source: Array, destination: Array, workers: Workers) -> None:
    pieces = [slice(start, start + _PIECE_BYTES) for start in range(0, len(source), _PIECE_BYTES)]
    workers.map(lambda piece: np.copyto(destination[piece], source[piece]), pieces)
