"""The per-user cache keeps what is slow to make, such as compiled kernels and calibrations."""

import contextlib
import functools
import mmap
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from zlib_ng.zlib_ng import crc32

from kinseek.base.digests import blake2b
from kinseek.base.staged_files import StagedFile
from kinseek.base.system import lock

_LONGEST_WAIT_SECONDS = 30


def takes_shortcuts() -> bool:
    """Return whether to save time at the start in ways that rest on the internals of Python and its libraries."""
    return os.environ.get("KINSEEK_NO_SHORTCUTS") != "1"


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("KINSEEK_CACHE_DIR"):
        yield Path(chosen)
    if numba_folder := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(numba_folder, "kinseek")
    with contextlib.suppress(RuntimeError):  # No home folder.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "kinseek")
    import tempfile

    with contextlib.suppress(OSError):
        private = Path(tempfile.gettempdir(), f"kinseek-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        # The cache holds machine code, so a folder that somebody else could fill is never used.
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private


@functools.cache
def _folders() -> tuple[list[Path], Path | None]:
    """Return the folders to read, and the one to write to.

    A read-only folder may have been filled beforehand, as in a container's image.
    """
    readable = []
    for folder in _candidate_folders():
        readable.append(folder)
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return readable, folder
    return readable, None


def writable_folder() -> Path | None:
    return _folders()[1]


def _checksum(content: bytes | memoryview) -> bytes:
    return crc32(content).to_bytes(4, "little")


def _file_name(name: str, identity: bytes) -> str:
    return f"{name}-{blake2b(identity, digest_size=12).hexdigest()}"


def map_entry(name: str, identity: bytes) -> memoryview | None:
    """Return what was written for this `identity`, without copying it, unless it is missing or damaged."""
    for folder in _folders()[0]:
        with contextlib.suppress(OSError, ValueError), (folder / _file_name(name, identity)).open("rb") as file:
            stored = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
            if len(stored) > 4 and stored[:4] == _checksum(stored[4:]):
                return stored[4:]
    return None


def read_entry(name: str, identity: bytes) -> bytes | None:
    return bytes(content) if (content := map_entry(name, identity)) else None


def write_entry(name: str, identity: bytes, content: bytes) -> None:
    """Keep the content, if that is possible."""
    if (folder := writable_folder()) is None:
        return
    with contextlib.suppress(OSError), contextlib.closing(StagedFile(folder / _file_name(name, identity))) as staged:
        staged.file.write(_checksum(content) + content)
        staged.flush(durable=False)
        staged.commit()


@contextlib.contextmanager
def _alone(name: str) -> Iterator[None]:
    """Wait while another process makes this entry; but not for ever, as that process may have been suspended."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):
            if folder := writable_folder():
                file = held.enter_context((path := folder / f".{name}.lock").open("ab"))
                held.callback(_remove, path)
                deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
                while not lock(file, wait=False) and time.monotonic() < deadline:
                    time.sleep(0.02)
        yield


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def cached(name: str, identity: bytes, make: Callable[[], bytes]) -> bytes:
    """Return what `make` returns, from disk if it ran before for this `identity`. A damaged entry is made again."""
    if content := read_entry(name, identity):
        return content
    with _alone(_file_name(name, identity)):
        if not (content := read_entry(name, identity)):
            write_entry(name, identity, content := make())
    return content
