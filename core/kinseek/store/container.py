"""A container is an HDF5 file of contiguous, checksummed arrays, which are mapped by their offsets in the file."""

import contextlib
import io
import json
import mmap
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from zlib_ng.zlib_ng import crc32

from kinseek.base.cache import cached
from kinseek.base.errors import DatabaseError, KinseekError, error_reason
from kinseek.base.memory import map_file
from kinseek.io.formats import HDF5_SIGNATURE
from kinseek.jit import Array
from kinseek.store.mapped_file import FileState, Lease, MappedFile
from kinseek.store.memory_faults import explain_memory_faults

FORMAT_VERSION = 2
ALWAYS_CHECKED_BYTES = 1 << 24
"""A larger array is checked once for each state of its file, which the cache remembers."""
_ALIGNMENT = 64
_SETTLED_NANOSECONDS = 2 * 10**9
_PIECE_BYTES = 1 << 23
_SIGNS_OF_DAMAGE = (IndexError, ValueError, MemoryError)


class GrowingFileArray:
    """This array grows in a nameless file, because a contiguous dataset needs its size before its first byte."""

    def __init__(self, folder: Path, like: Array) -> None:
        import tempfile

        self.dtype, self.shape = like.dtype, (0, *like.shape[1:])
        self.file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115

    def append(self, values: Array) -> None:
        view = bytes_of(values.astype(self.dtype, copy=False))
        self.shape = (self.shape[0] + len(values), *self.shape[1:])
        while view:
            view = view[self.file.write(view) :]

    def mapped(self) -> Array:
        return np.ndarray(self.shape, self.dtype, map_file(self.file) if self.shape[0] else None)


def bytes_of(values: Array) -> memoryview:
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8).data


class _Recorder(io.RawIOBase):
    """This takes the place of the file while HDF5 lays it out, because that library does not survive a full disk."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.position = self.size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def write(self, data: Any) -> int:
        self.writes.append((self.position, bytes(data)))
        self.position += len(data)
        self.size = max(self.size, self.position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        content = bytearray(len(buffer))
        for offset, data in self.writes:
            start, stop = max(offset, self.position), min(offset + len(data), self.position + len(content))
            if start < stop:
                content[start - self.position : stop - self.position] = data[start - offset : stop - offset]
        buffer[:] = bytes(content)
        self.position += len(content)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        return self.size


def _write_array(file: BinaryIO, values: Array, flusher: ThreadPoolExecutor) -> int:
    """Write the bytes, and return their checksum. Each piece goes to the disk while the next is written."""
    data, checksum, flushes = bytes_of(values), 0, list[Future[None]]()
    for start in range(0, len(data), _PIECE_BYTES):
        if start and (not flushes or flushes[-1].done()):
            flushes.append(flusher.submit(os.fsync, file.fileno()))
        checksum = crc32(data[start : start + _PIECE_BYTES], checksum)
        file.write(data[start : start + _PIECE_BYTES])
        if isinstance(values.base, mmap.mmap):  # Its pages would otherwise stay in this process's memory.
            values.base.madvise(mmap.MADV_DONTNEED)
    for flush in flushes:
        flush.result()  # The system reports a failed write only once.
    return checksum


def write_container(
    file: BinaryIO, arrays: Iterable[tuple[str, Array]], manifest: Mapping[str, Any], version: int = 1
) -> None:
    """Write the arrays as they are yielded, each to the place that HDF5 gives it, and the metadata at the end."""
    import h5py

    recorder, names = _Recorder(), []
    # From this format version on, HDF5 checksums its own metadata.
    with (
        ThreadPoolExecutor(1) as flusher,
        h5py.File(
            recorder, "w", libver=("v110", "v110"), alignment_threshold=1, alignment_interval=_ALIGNMENT
        ) as layout,
    ):
        for name, values in arrays:
            unfilled = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            unfilled.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = layout.create_dataset(name, values.shape, values.dtype, dcpl=unfilled, fill_time="never")
            names.append(name)
            file.seek(dataset.id.get_offset() or 0)
            dataset.attrs["crc32"] = _write_array(file, values, flusher)
            del values  # The next may be as large, and is built only now.
        layout.attrs["format"] = np.bytes_("kinseek")
        layout.attrs["format_version"] = version
        layout.attrs["manifest"] = np.bytes_(json.dumps({**manifest, "arrays": names}))
    for offset, data in recorder.writes:
        file.seek(offset)
        file.write(data)
    file.truncate(recorder.size)


class _Entry(NamedTuple):
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    checksum: int


class OverwrittenError(DatabaseError):
    """A database's file was written to while it was mapped."""


class Container(Mapping[str, Array]):
    """A container maps names to read-only arrays. Opening it reads only metadata, and processes share its pages.

    The arrays are views of the file, which someone may overwrite. Compute with them inside `Reading`.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self._checked: set[str] = set()
        self._is_overwritten = False
        self._layout = b""
        self.version: int
        self.manifest: dict[str, Any]
        try:
            with Path(path).open("rb") as file:
                if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
                    raise DatabaseError(f"{path}: not a kinseek database; make one with `kinseek createdb`")
                self._file = MappedFile(file)
                self._map, self.state = self._file.map, self._file.first_state
                self._harmless_state = self.state
                self._read_layout(file)
        except OSError as error:
            raise DatabaseError(f"{path}: {error_reason(error)}") from error
        _open_containers[id(self)] = self
        explain_memory_faults(_diagnose_all)

    def _read_layout(self, file: BinaryIO) -> None:
        """Importing HDF5 is slow, so the cache keeps the layout of a file whose next change would show in its times."""
        is_settled = time.time_ns() - max(self.state[2:]) > _SETTLED_NANOSECONDS
        ask, identity = partial(self._ask_hdf5, file), repr((tuple(self.state), FORMAT_VERSION)).encode()
        self._layout = cached("layout", identity, ask) if is_settled else ask()
        self.version, self.manifest, entries = json.loads(self._layout)
        self._entries = {
            name: _Entry(offset, np.dtype(dtype), tuple(shape), checksum)
            for name, (offset, dtype, shape, checksum) in entries.items()
        }

    def _ask_hdf5(self, file: BinaryIO | mmap.mmap) -> bytes:
        """Return the version, the manifest and the entries, as JSON."""
        import h5py

        try:
            # Through the open file, HDF5 takes no lock, and sees the same file as the map even if the path is replaced.
            with h5py.File(file, "r") as layout:
                if layout.attrs.get("format") not in (b"kinseek", "kinseek"):
                    raise DatabaseError(f"{self.path}: an HDF5 file, but not a kinseek database")
                if (version := int(layout.attrs["format_version"])) > FORMAT_VERSION:
                    raise DatabaseError(
                        f"{self.path}: has format version {version}, which is newer than this kinseek reads "
                        f"({FORMAT_VERSION}); upgrade kinseek"
                    )
                manifest = json.loads(layout.attrs["manifest"])
                entries = {name: self._describe(layout[name]) for name in manifest.pop("arrays")}
                return json.dumps([version, manifest, entries]).encode()
        except DatabaseError:
            raise
        except Exception as error:  # HDF5 reports damage as any of half a dozen types.
            raise self.damaged(error_reason(error)) from error

    def _describe(self, dataset: Any) -> tuple[int, str, tuple[int, ...], int]:
        offset = dataset.id.get_offset() if dataset.size else 0
        if offset is None or offset + dataset.nbytes > len(self._map):
            raise self.damaged(f"{dataset.name} is truncated, or was rewritten in chunks")
        return offset, dataset.dtype.str, dataset.shape, int(dataset.attrs["crc32"])

    def lease(self) -> Lease | None:
        """Return what keeps the arrays whole when the file is overwritten, if possible, until it is dropped."""
        return self._file.lease()

    def require_unchanged(self) -> None:
        """Raise `OverwrittenError` if the arrays may no longer be those that were opened."""
        state = self._file.state()
        if state != self._harmless_state:
            if self._has_same_content(state):
                self._harmless_state = state
            else:
                self._is_overwritten = True
        if self._is_overwritten:
            raise OverwrittenError(
                f"{self.path}: was overwritten while in use; open it again, and replace a database with `mv`, not `cp`"
            )

    def _has_same_content(self, state: FileState) -> bool:
        """Return whether only the file's names, mode or times have changed, as when another is renamed over it."""
        is_written = state.written != self._harmless_state.written
        # Without a lease, equal content would prove nothing, as a kernel may have read the file while it was written.
        if self._is_overwritten or state.size != self.state.size or (is_written and not self._file.is_protected):
            return False
        if is_written and not all(map(self._matches_checksum, self)):
            return False
        # `cp -p` sets the time of the last write, but another database lists other checksums.
        with _asking, contextlib.suppress(DatabaseError):
            return self._ask_hdf5(self._map) == self._layout
        return False

    def diagnose(self) -> None:
        """After a failure, raise its cause if that is in this file.

        Offsets lead reads astray, and may have decayed since the check that the cache remembers.
        """
        self.require_unchanged()
        for name in [name for name in self._checked if name.endswith("/offsets")]:
            self.verify(name)

    def damaged(self, cause: str) -> DatabaseError:
        return DatabaseError(f"{self.path}: the database is damaged: {cause}")

    @property
    def file_bytes(self) -> int:
        return len(self._map)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __getitem__(self, name: str) -> Array:
        values = self.unchecked(name)
        if name not in self._checked:
            if values.nbytes <= ALWAYS_CHECKED_BYTES:
                self.verify(name)
            else:
                self._trust(name, lambda: self.verify(name))
        return values

    def trust_all(self) -> None:
        """Record all arrays as checked. This is for a file that this process has just written."""
        for name in self:
            if self.unchecked(name).nbytes > ALWAYS_CHECKED_BYTES:
                self._trust(name, lambda: None)

    def _trust(self, name: str, check: Callable[[], None]) -> None:
        """Remember that an array is whole in this state of the file, after running the check unless that is known."""

        def run_check() -> bytes:
            check()
            return b"whole"

        cached("checked", repr((tuple(self.state), name, self._entries[name])).encode(), run_check)
        self._checked.add(name)

    def checksum(self, name: str) -> int:
        return self._entries[name].checksum

    def unchecked(self, name: str) -> Array:
        """Return an array without comparing its checksum."""
        if name not in self._entries:
            raise self.damaged(f"{name} is missing")
        offset, dtype, shape, _ = self._entries[name]
        return np.ndarray(shape, dtype, self._map, offset)

    def _matches_checksum(self, name: str) -> bool:
        return crc32(bytes_of(self.unchecked(name))) == self._entries[name].checksum

    def verify(self, name: str) -> None:
        with Reading(self):
            is_whole = self._matches_checksum(name)
        if not is_whole:
            raise self.damaged(f"the checksum of {name} does not match")
        self._checked.add(name)


class Reading:
    """What is computed in this `with` block comes from these containers as they were opened, or the block raises.

    None stands for records that are not mapped.
    """

    def __init__(self, *containers: Container | None) -> None:
        self._containers = [each for each in containers if each is not None]

    def __enter__(self) -> None:
        for container in self._containers:
            container.require_unchanged()

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        is_unexplained = isinstance(error, _SIGNS_OF_DAMAGE) and not isinstance(error, KinseekError)
        for container in self._containers:
            if is_unexplained:
                container.diagnose()
            elif error is None or isinstance(error, Exception):
                container.require_unchanged()


_open_containers = weakref.WeakValueDictionary[int, Container]()
_asking = threading.Lock()
"""Threads share the position of a container's map."""


def _diagnose_all() -> None:
    for container in list(_open_containers.values()):
        container.diagnose()
