"""A `MappedFile` tells when its file is overwritten in place, and where it can, it keeps the old content.

Renaming another file over it does no harm. But `cp` writes into the same file, and the map then shows the new bytes
at the old places, to kernels that check no bounds.
"""

import contextlib
import ctypes
import fcntl
import mmap
import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

import numpy as np

from kinseek.base.memory import map_file

LARGEST_COPY_BYTES = 2 << 30
"""Linux holds a writer back for 45 s by default, and a larger file might not be copied in that time."""
_POLL_SECONDS = 0.1
_MAP_FIXED = 0x10


class FileState(NamedTuple):
    """These numbers change with any write to a file, and when it is copied or replaced."""

    inode: int
    size: int
    written: int
    changed: int
    """Unlike the time of the last write, this one cannot be set. It also changes with the file's names and mode."""


def file_state(file: int | str) -> FileState:
    status = os.stat(file)  # noqa: PTH116
    return FileState(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class MappedFile:
    """Threads may share this."""

    def __init__(self, file: BinaryIO) -> None:
        self.descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self.descriptor)
        self.first_state = file_state(self.descriptor)
        self.map = map_file(file)
        self._copied_state: FileState | None = None
        self._lease: Callable[[], Lease | None] = lambda: None
        """This is a weak reference, so that a lease ends with the last search that needs it."""

    def state(self) -> FileState:
        """Return the state of the file that is mapped: its present one, or that in which it was copied."""
        state = file_state(self.descriptor)
        if state == self.first_state:
            return state
        with _lock:
            if lease := self._lease():
                lease.let_writer_in()
            return self._copied_state or state

    @property
    def is_protected(self) -> bool:
        """Return whether a lease has kept writers away, so that a new time most likely comes from `touch`."""
        with _lock:
            return bool(self._copied_state or ((lease := self._lease()) and lease.is_held))

    def lease(self) -> "Lease | None":
        """Return the lease that keeps the content for as long as it is referred to, if the system grants one."""
        if sys.platform != "linux" or self._copied_state or len(self.map) > LARGEST_COPY_BYTES:
            return None
        with _lock:
            if (lease := self._lease()) and lease.is_held:
                return lease
            # Only the file's owner gets one, and not on every file system. RuntimeError: no thread can start.
            with contextlib.suppress(OSError, RuntimeError):
                lease = Lease(self)
                if file_state(self.descriptor) == self.first_state:
                    self._lease = weakref.ref(lease)
                    return lease
        return None

    def move_to_copy(self) -> None:
        """Map a nameless copy of the file at the same address, so that all arrays stay valid, even in a kernel."""
        import shutil
        import tempfile

        size = len(self.map)
        if 2 * size > shutil.disk_usage(tempfile.gettempdir()).free:
            return
        with tempfile.TemporaryFile(buffering=0) as copy:
            done = 0
            while done < size and (sent := os.sendfile(copy.fileno(), self.descriptor, done, size - done)):
                done += sent
            if done == size and _map_in_place(self.map, copy.fileno()):
                # This shows a write that got past the lease: from another machine, or after the system has ended it.
                self._copied_state = file_state(self.descriptor)


def _map_in_place(old: mmap.mmap, descriptor: int) -> bool:
    """Put this file's pages at the addresses of a map, in one step. Return whether that worked."""
    address, system_map = np.frombuffer(old, np.uint8).ctypes.data, ctypes.CDLL(None).mmap
    system_map.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
    system_map.restype = ctypes.c_void_p
    return bool(system_map(address, len(old), mmap.PROT_READ, mmap.MAP_SHARED | _MAP_FIXED, descriptor, 0) == address)


class Lease:
    """While this lives, Linux holds back any process that opens the file for writing, until it has been copied."""

    def __init__(self, mapped: MappedFile) -> None:
        # A lease belongs to an open file, so it needs one of its own, which a forked child can close.
        self._mapped, self._descriptor = mapped, os.open(f"/proc/self/fd/{mapped.descriptor}", os.O_RDONLY)
        self.close = weakref.finalize(self, os.close, self._descriptor)
        # The usual signal for a waiting writer would end the process. This one is ignored.
        fcntl.fcntl(self._descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(self._descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        _watch(self)

    @property
    def is_held(self) -> bool:
        return self.close.alive

    def let_writer_in(self) -> None:
        """If a writer waits, try to copy the file, and then give the lease up."""
        if self.is_held and fcntl.fcntl(self._descriptor, fcntl.F_GETLEASE) != fcntl.F_RDLCK:
            with contextlib.suppress(OSError):
                self._mapped.move_to_copy()
            self.close()


_lock = threading.RLock()
_leases = weakref.WeakSet[Lease]()
_watcher: threading.Thread | None = None


def _watch(lease: Lease) -> None:
    global _watcher
    if not _watcher:
        watcher = threading.Thread(target=_serve_writers, name="kinseek-leases", daemon=True)
        watcher.start()
        _watcher = watcher
    _leases.add(lease)


def _serve_writers() -> None:
    """Let waiting writers in, for as long as there are leases."""
    global _watcher
    while True:
        time.sleep(_POLL_SECONDS)
        with _lock:
            if not _poll_leases():
                _watcher = None
                return


def _poll_leases() -> bool:
    """Return whether any is still held. No reference to them outlives this call."""
    for lease in list(_leases):
        lease.let_writer_in()
    return any(lease.is_held for lease in _leases)


def _drop_leases_of_parent() -> None:
    """A forked child lacks the thread that lets writers in, and its map would not follow the parent's to a copy."""
    global _lock, _watcher
    _lock, _watcher = threading.RLock(), None
    for lease in list(_leases):
        lease.close()


os.register_at_fork(after_in_child=_drop_leases_of_parent)
