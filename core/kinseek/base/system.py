"""These functions hide what differs between systems: the limits of containers, resident memory, and file locks."""

import contextlib
import math
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from kinseek.base.errors import KinseekError


def require_supported() -> None:
    if sys.platform == "win32":
        raise KinseekError("kinseek runs on Linux and macOS; on Windows, install it inside WSL")


def _cgroup_folders(controller: str, root: Path) -> Iterator[Path]:
    """Yield the folders of this process's cgroups and of their ancestors, whose limits all apply."""
    top = root / "sys/fs/cgroup"
    yield from (top, top / controller)
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                yield from (top / controllers / part.relative_to("/") for part in (Path(path), *Path(path).parents))


def usable_cores(root: Path = Path("/")) -> int:
    """Return the cores that this process may use: its affinity, less the quota of a container or a batch job."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu", root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # No such limit, or "max".
                quota, period = map(int, " ".join((folder / name).read_text() for name in files).split())
                if quota > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


def machine_memory(root: Path = Path("/")) -> int:
    """Return the least of the machine's memory and the limits of this process's cgroups, in bytes."""
    limits = [os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE]
    for folder in _cgroup_folders("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # No such limit, or "max".
                limits.append(int((folder / name).read_text()))
    return min(limits)


def resident_bytes() -> tuple[int, int | None]:
    """Return this process's resident bytes, and those among them that belong to files if the system tells."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            _, total, shared, *_ = Path("/proc/self/statm").read_bytes().split()
            return int(total) * mmap.PAGESIZE, int(shared) * mmap.PAGESIZE
        return 0, 0
    import psutil

    return psutil.Process().memory_info().rss, None


def lock(file: IO[bytes], *, wait: bool) -> bool:
    """Lock a file until it is closed. Return False if another process has it, and `wait` is not set."""
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    except OSError:  # Some cluster file systems have no locks.
        pass
    return True
