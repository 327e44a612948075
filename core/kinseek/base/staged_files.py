"""A `StagedFile` is written first and named afterwards, so that a killed process leaves nothing of it behind."""

import contextlib
import os
import stat
import zlib
from functools import cache
from pathlib import Path
from typing import BinaryIO

from kinseek.base.system import lock


class StagedFile:
    """Write to `file`, `flush` and `commit` it if all went well, and `close` it in any case.

    Where the file system allows it, the file has no name until it is committed. Elsewhere, as on NFS, it has a hidden
    one and is locked. What SIGKILL leaves there is removed by the next process of this machine that writes there.
    """

    def __init__(self, path: Path, buffer_bytes: int = -1) -> None:
        self._path, self._buffer_bytes = path, buffer_bytes
        self._hidden: Path | None = None
        try:
            descriptor = os.open(path.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
        except (AttributeError, OSError):
            self.file = self._open_hidden()
        else:
            self.file = os.fdopen(descriptor, "r+b", buffer_bytes)

    def _hidden_name(self) -> Path:
        return self._path.with_name(f".{self._path.name[:100]}.{os.urandom(4).hex()}{_hidden_suffix()}")

    def _open_hidden(self) -> BinaryIO:
        _remove_abandoned(self._path.parent.absolute())
        while True:
            self._hidden = self._hidden_name()
            file = self._hidden.open("x+b", self._buffer_bytes)
            lock(file, wait=True)
            if self._hidden.exists():  # Until it was locked, another process could take it for abandoned.
                return file
            file.close()

    def flush(self, *, durable: bool) -> None:
        """Write out what is buffered, so that a full disk shows now. A `durable` file is then on the disk."""
        self.file.flush()
        if durable:
            os.fsync(self.file.fileno())
        if self._hidden:  # A network's file system reports failed writes only when a descriptor is closed.
            os.close(os.dup(self.file.fileno()))

    def commit(self) -> None:
        """Give the flushed file its name, in place of any earlier one."""
        if not self._hidden and self._link(self._path):
            return
        hidden = self._hidden or self._hide()
        with contextlib.suppress(OSError):
            earlier = self._path.lstat()
            if stat.S_ISREG(earlier.st_mode):
                hidden.chmod(stat.S_IMODE(earlier.st_mode))
        hidden.replace(self._path)
        self._hidden = None

    def _link(self, path: Path) -> bool:
        """Give the nameless file a name that is not taken, and return whether that worked."""
        try:
            # A directory argument makes Python call linkat, which follows the link in /proc.
            os.link(f"/proc/self/fd/{self.file.fileno()}", path, src_dir_fd=self.file.fileno())
        except OSError:
            return False
        return True

    def _hide(self) -> Path:
        """Give the nameless file a hidden name, as only a rename can replace another file in one step."""
        lock(self.file, wait=True)
        self._hidden = self._hidden_name()
        if not self._link(self._hidden):
            import shutil

            with self.file as nameless:
                nameless.seek(0)
                self.file = self._open_hidden()
                shutil.copyfileobj(nameless, self.file)
            self.flush(durable=True)
        return self._hidden

    def close(self) -> None:
        """Close the file, which is gone unless it was committed."""
        if self._hidden:
            self._hidden.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # What is still buffered is not wanted.
            self.file.close()


def _hidden_suffix() -> str:
    """Return an ending that tells the machine, as some cluster file systems show no other machine's locks."""
    return f"{zlib.crc32(os.fsencode(os.uname().nodename)):08x}.partial"


@cache
def _remove_abandoned(folder: Path) -> None:
    """Remove this machine's hidden files that no process has locked. A folder is listed only once."""
    import fcntl

    with contextlib.suppress(OSError):
        for path in folder.glob(f".*{_hidden_suffix()}"):
            # Where there are no locks, this fails too, and the file stays.
            with contextlib.suppress(OSError), path.open("r+b") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                path.unlink()
