"""Allocations are planned to fit the memory limit, and pages of mapped files are given back when it comes near."""

import mmap
import os
import re
import threading
import time
import weakref
from typing import IO, Any

import numpy as np

from kinseek.base.allocator import reuse_freed_arrays
from kinseek.base.arrays import Array, DTypeLike
from kinseek.base.errors import OptionError, starting_thread
from kinseek.base.output_files import as_output_error
from kinseek.base.system import machine_memory, resident_bytes

MEGABYTE = 1 << 20
SMALLEST_LIMIT = 400 * MEGABYTE
THREAD_BYTES = 80 * MEGABYTE
"""The buffers of one thread's kernels take about this many bytes."""
USABLE_SHARE = 0.82
_MIN_FREE_BYTES = 32 * MEGABYTE
_WATCH_SECONDS = 0.002
_FASTEST_GROWTH = 200e9
"""Memory use grows by at most this many bytes a second, so far from the limit the watcher can sleep for longer."""

_maps: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()
_maps_lock = threading.Lock()


def parse_size(text: str, flag: str) -> int:
    """Convert a size such as 8G to bytes.

    As in MMseqs2, units are powers of 1024, and a bare number is in megabytes.
    """
    if not (match := re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([KMGT])(?:i?B)?|(B))?\s*", text, re.IGNORECASE)):
        raise OptionError(f"{flag} is {text!r}, but must be a size such as 800M or 2G")
    return int(float(match[1]) * 1024 ** "BKMGT".index((match[2] or match[3] or "M").upper()))


def map_file(file: IO[bytes], access: int = mmap.ACCESS_READ) -> mmap.mmap:
    """Map a file, so that its pages can be given back near the limit. They are read again when they are touched."""
    mapped = mmap.mmap(file.fileno(), 0, access=access)
    with _maps_lock:
        _maps.add(mapped)
    return mapped


def _release_mapped_pages() -> None:
    with _maps_lock:
        maps = list(_maps)
    for mapped in maps:
        mapped.madvise(mmap.MADV_DONTNEED)


def _releasable() -> tuple[int, int]:
    """Return the resident bytes, and how many of them `_release_mapped_pages` might give back."""
    total, of_files = resident_bytes()
    return total, total if of_files is None else of_files


def _watch(memory: "weakref.ref[MemoryBudget]", limit: int) -> None:
    """Give back mapped pages whenever the process comes near `limit` bytes, for as long as the budget exists."""
    floor = 0
    while memory():
        total, of_files = _releasable()
        # Where the rest of the process is over the limit by itself, giving back a few pages would only cost time.
        if total > USABLE_SHARE * limit and of_files > floor + limit // 40:
            _release_mapped_pages()
            floor = _releasable()[1]
        floor = min(floor, of_files)
        time.sleep(max(_WATCH_SECONDS, (USABLE_SHARE * limit - total) / _FASTEST_GROWTH))


class MemoryBudget:
    """A memory budget tells a job how much it may allocate: up to the user's limit, or else the machine's."""

    def __init__(self, limit: str | None = None) -> None:
        given = parse_size(limit, "--split-memory-limit") if limit else 0
        if 0 < given < SMALLEST_LIMIT:
            raise OptionError(f"--split-memory-limit is {limit}, but must be at least {SMALLEST_LIMIT // MEGABYTE}M")
        self.limit, self._given = given or machine_memory(), bool(given)
        if given:  # Under a cgroup's or the machine's own limit, the system takes pages back itself.
            with starting_thread():
                threading.Thread(target=_watch, args=(weakref.ref(self), given), daemon=True).start()
            reuse_freed_arrays(4 * MEGABYTE)

    def threads(self, wanted: int) -> int:
        """Return how many of the wanted threads fit the limit."""
        return max(1, min(wanted, self.limit // (3 * THREAD_BYTES)))

    def room(self, threads: int = 0) -> int:
        """Return the bytes that are left, beside the buffers of this many threads."""
        if self._given:
            _release_mapped_pages()
        total, of_files = resident_bytes()
        used = total if self._given else total - (of_files or 0)
        return max(_MIN_FREE_BYTES, int(USABLE_SHARE * self.limit) - used - threads * THREAD_BYTES)

    @property
    def largest_array(self) -> int:
        """Return the size in bytes above which a long-lived array goes into a mapped file."""
        return self.limit // 16

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Return an uninitialised array, which is backed by a temporary file if it is large."""
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if size <= self.largest_array:
            return np.empty(shape, dtype)
        import tempfile

        with as_output_error(tempfile.gettempdir()), tempfile.TemporaryFile() as file:
            # Reserved now: a full disk would otherwise end the process at a later write to the map.
            allocate: Any = getattr(os, "posix_fallocate", lambda descriptor, _, size: os.ftruncate(descriptor, size))
            allocate(file.fileno(), 0, size)
            return np.ndarray(shape, dtype, map_file(file, mmap.ACCESS_WRITE))
