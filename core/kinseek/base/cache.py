"""The per-user cache keeps what is slow to make and safe to lose: compiled kernels and calibrations."""

import contextlib
import functools
import hashlib
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path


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


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")


def cached(name: str, identity: bytes, make: Callable[[], bytes]) -> bytes:
    """Return what `make` returns, from disk if it ran before for this `identity`. A damaged entry is made again."""
    (readable, writable), file = _folders(), f"{name}-{hashlib.blake2b(identity, digest_size=12).hexdigest()}"
    for folder in readable:
        with contextlib.suppress(OSError):
            stored = (folder / file).read_bytes()
            if stored[:4] == _checksum(stored[4:]) and stored[4:]:
                return stored[4:]
    content = make()
    if writable is None:
        return content
    path = writable / file
    partial = path.with_name(f".{path.name}.{os.urandom(6).hex()}")
    try:
        partial.write_bytes(_checksum(content) + content)
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
    return content
