"""Stands in for CuPy, so that the backend's own host code drives the .cu files in `cuda/emulator.h`.

Work on a stream is put off until the stream is waited for, and device memory comes from `malloc`. A missing wait thus
gives wrong answers, and a buffer that is overrun or freed too early stops AddressSanitizer. As in CUDA 12 and later,
each thread starts on device 0, and making a device current opens a context on it.
"""

import ctypes
import hashlib
import os
import re
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np

HEADER, STANDARD_HEADERS = Path(__file__).parent / "cuda/emulator.h", Path(__file__).parent / "cuda/standard.h"
SHARED_BYTES = {75: 64 << 10, 80: 163 << 10, 89: 99 << 10, 90: 227 << 10, 120: 99 << 10}
"""The most that a block may opt in to, by architecture."""

libc = ctypes.CDLL(None)
libc.malloc.restype, libc.malloc.argtypes, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_size_t], [ctypes.c_void_p]
architectures, launches, pinned_bytes, uploaded_bytes = [], [], [], []
used_bytes, peak_bytes = Counter(), Counter()
"""By device, over all of its pools."""
contexts = set()
"""The devices that have been made current, which opens a context."""
__version__, driver_version = "14.2.0", 13000
current, running = threading.local(), threading.Lock()


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


def getDevice():
    return getattr(current, "device", 0)


def setDevice(device):
    current.device = device
    contexts.add(device)


def in_context():
    """The current device, for a call that needs a context, and so opens one."""
    setDevice(getDevice())
    return current.device


def memGetInfo():
    return (1 << 30) - used_bytes[in_context()], 1 << 30


class Device:
    def __init__(self, device):
        self.id = device
        self.attributes = {
            "MultiProcessorCount": 1,
            "MaxSharedMemoryPerBlockOptin": SHARED_BYTES[architectures[device]],
        }

    def __enter__(self):
        vars(current).setdefault("stack", []).append(getDevice())
        if self.id != getDevice():
            setDevice(self.id)

    def __exit__(self, *_):
        setDevice(current.stack.pop())


class Stream:
    def __init__(self, non_blocking):
        self.device, self.queue = in_context(), []

    def add(self, device, work):
        assert device == self.device == getDevice()
        self.queue.append(work)

    def synchronize(self):
        while self.queue:
            self.queue.pop(0)()


class Event:
    def __init__(self, disable_timing):
        self.device = in_context()

    def record(self, stream):
        self.stream, self.mark = stream, lambda: None
        stream.add(self.device, self.mark)

    def synchronize(self):
        while hasattr(self, "stream") and self.mark in self.stream.queue:
            self.stream.queue.pop(0)()


class Memory:
    def __init__(self, pool, size):
        self.pool, self.size, self.ptr = pool, size, libc.malloc(size)
        ctypes.memset(self.ptr, 0x5A, size)

    def __del__(self, free=libc.free, used_bytes=used_bytes):
        self.pool.used -= self.size
        used_bytes[self.pool.device] -= self.size
        free(self.ptr)


class MemoryPointer:
    def __init__(self, mem, offset):
        self.mem, self.ptr, self.device = mem, mem.ptr + offset, mem.pool.device
        self.size = mem.size - offset

    def __add__(self, offset):
        return MemoryPointer(self.mem, self.ptr - self.mem.ptr + offset)

    def copy_from_host_async(self, mem, size, stream):
        assert size <= self.size
        uploaded_bytes.append(size)
        stream.add(self.device, lambda ptr=self.ptr: ctypes.memmove(ptr, mem, size))

    def copy_to_host_async(self, mem, size, stream):
        assert size <= self.size
        stream.add(self.device, lambda ptr=self.ptr: ctypes.memmove(mem, ptr, size))

    def memset_async(self, value, size, stream):
        assert size <= self.size
        stream.add(self.device, lambda ptr=self.ptr: ctypes.memset(ptr, value, size))


class MemoryPool:
    def __init__(self):
        self.device, self.used, self.limit = getDevice(), 0, 0

    def set_limit(self, size):
        self.limit = size

    def used_bytes(self):
        return self.used

    def malloc(self, size):
        assert self.device == in_context()
        if 0 < self.limit < self.used + size:
            raise OutOfMemoryError
        self.used += size
        used_bytes[self.device] += size
        peak_bytes[self.device] = max(peak_bytes[self.device], used_bytes[self.device])
        return MemoryPointer(Memory(self, size), 0)


def alloc_pinned_memory(size):
    in_context()
    pinned_bytes.append(size)
    return bytearray(size + 7)


class RawKernel:
    def __init__(self, module, name):
        self.module, self.name, self.max_dynamic_shared_size_bytes = module, name, 48 << 10

    def __call__(self, grid, block, args, *, shared_mem, stream):
        assert shared_mem <= self.max_dynamic_shared_size_bytes <= SHARED_BYTES[architectures[current.device]]
        arrays = [
            np.array([*grid, *block, shared_mem, len(args)], np.int32),
            np.array([int(value) % 2**64 for value in args], np.uint64),
            np.array([value.nbytes for value in args], np.int32),
        ]
        launches.append((current.device, self.name, self.module.options))

        def run():
            with running:
                self.module.library[f"launch_{self.name}"](*(ctypes.c_void_p(array.ctypes.data) for array in arrays))

        stream.add(self.module.device, run)


def built(source, flags, suffix):
    """The file that g++ makes of this source, from the cache if it was made before."""
    folder = Path(os.environ.get("KINSEEK_CACHE_DIR") or tempfile.gettempdir(), f"kinseek-emulator-{os.getuid()}")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / (hashlib.sha256(repr((source, flags, HEADER.read_text())).encode()).hexdigest() + suffix)
    if not path.exists():
        partial = f"{path}.{os.getpid()}.{threading.get_ident()}"
        environment = {**os.environ, "LD_PRELOAD": ""}
        Path(f"{partial}.source").write_text(source)  # g++ precompiles no header from stdin.
        subprocess.run(["g++", *flags, f"{partial}.source", "-o", partial], check=True, env=environment)
        Path(partial).replace(path)
    return path


class RawModule:
    def __init__(self, *, code, options):
        self.device, self.options = in_context(), options
        for name in re.findall(r"__global__ void __launch_bounds__\(.*?\) (\w+)", code):
            code += (
                f'extern "C" void launch_{name}(int* a, uint64_t* b, int* c) {{ emulator::launch({name}, a, b, c); }}\n'
            )
        common = ["--std=c++17", "-O1", "-mf16c", "-fPIC", "-w"]
        if "asan" in os.environ.get("LD_PRELOAD", ""):
            common += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        precompiled = built(STANDARD_HEADERS.read_text(), [*common, "-x", "c++-header"], ".h.gch")
        flags = [*common, *(options or ["-DTHREADS=1"]), f"-D__CUDA_ARCH__={architectures[self.device]}0", "-shared"]
        includes = ["-include", precompiled.with_suffix(""), "-include", HEADER]
        self.library = ctypes.CDLL(str(built(code, [*flags, *includes, "-x", "c++"], ".so")))

    def compile(self):
        assert self.library

    def get_function(self, name):
        return RawKernel(self, name)


def getDeviceCount():
    if not architectures:
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return len(architectures)


cuda = SimpleNamespace(
    Device=Device,
    Stream=Stream,
    Event=Event,
    MemoryPool=MemoryPool,
    alloc_pinned_memory=alloc_pinned_memory,
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
    runtime=SimpleNamespace(
        getDeviceCount=getDeviceCount,
        getDevice=getDevice,
        setDevice=setDevice,
        memGetInfo=memGetInfo,
        deviceGetAttribute=lambda attribute, device: divmod(architectures[device], 10)[{75: 0, 76: 1}[attribute]],
        getDeviceProperties=lambda device: {"name": b"Emulator"},
        driverGetVersion=lambda: driver_version,
        CUDARuntimeError=CUDARuntimeError,
    ),
    nvrtc=SimpleNamespace(getVersion=lambda: (13, 0)),
    driver=SimpleNamespace(CUDADriverError=CUDARuntimeError, ctxGetCurrent=lambda: int(hasattr(current, "device"))),
    compiler=SimpleNamespace(CompileException=CUDARuntimeError),
)


def install(*devices):
    """Pretend to have a GPU of each of these architectures."""
    architectures[:] = devices
    sys.modules["cupy"] = sys.modules[__name__]
