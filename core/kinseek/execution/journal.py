"""A journal keeps the finished batches of a search beside its output, until that is whole."""

import contextlib
import io
import json
import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng.zlib_ng import crc32

from kinseek.base.errors import OptionError, OutputError
from kinseek.base.output_files import PathName, as_output_error
from kinseek.base.system import lock
from kinseek.base.version import __version__
from kinseek.config.settings import DECLARATIONS, SearchSettings
from kinseek.engine.pipeline import Pipeline
from kinseek.io.listing import require_regular_files
from kinseek.jit import Array
from kinseek.store.encoded_records import EncodedRecords

_SIGNATURE = b"kinseek resume 1\n"
_FRAME = struct.Struct("<QI")
"""A frame starts with its length and its checksum. The first describes the search, and each other one is a batch."""


def describe_queries(paths: Sequence[str]) -> dict[str, Any]:
    """Return what `describe_search` does for the queries, which must be in files."""
    files = require_regular_files(paths, "--resume", "queries")
    return {"the queries": [(Path(file).name, _file_checksum(file)) for file in files]}


def describe_options(settings: SearchSettings) -> dict[str, Any]:
    """Return what `describe_search` does for the options."""
    return {
        f"--{name.replace('_', '-')}": describe_value(value)
        for name, value in settings.as_options().items()
        if name not in DECLARATIONS or DECLARATIONS[name].changes_results
    }


def describe_value(value: Any) -> Any:
    """Return an option's value, or a plugin's name. A file's name comes with the checksum of its content."""
    if isinstance(value, str) and os.path.isfile(value):  # noqa: PTH113  (Path raises for a name that is too long.)
        return [value, _file_checksum(value)]
    return value if value is None or isinstance(value, (str, int, float)) else value.name


def describe_search(targets: EncodedRecords, pipeline: Pipeline) -> dict[str, Any]:
    """Return everything but the queries that shapes the hits, under the names that an error message gives the user."""
    return {
        "kinseek's version": __version__,
        "the targets": targets.fingerprint(),
        "the prefilter": pipeline.prefilter.name,
        "the matrix": [track.scores.tobytes().hex() for track in pipeline.context.tracks],
        **describe_options(pipeline.settings),
    }


def _file_checksum(path: str) -> int:
    checksum = 0
    with contextlib.suppress(OSError), Path(path).open("rb") as file:  # The readers report what cannot be read.
        while block := file.read(1 << 22):
            checksum = crc32(block, checksum)
    return checksum


class Journal:
    def __init__(self, output: PathName, search: Mapping[str, Any]) -> None:
        """Open or start the journal. `search` is what `describe_search` returns, and must match an earlier run's."""
        self.path = Path(f"{os.fspath(output).rstrip('/')}.resume")
        self._search = json.loads(json.dumps(search))
        with as_output_error(self.path):
            self._file = self.path.open("a+b", buffering=0)
        try:
            with as_output_error(self.path):
                self._begin()
        except BaseException:
            self.close()
            raise

    def _begin(self) -> None:
        if not lock(self._file, wait=False):
            raise OutputError(f"{self.path}: another search is writing it")
        self._file.seek(0)
        if not _SIGNATURE.startswith(self._file.read(len(_SIGNATURE))):
            raise OutputError(f"{self.path}: is not the journal of a search; move it away")
        if (header := self._read()) is None:
            self._file.truncate(0)
            self._write(json.dumps(self._search).encode(), _SIGNATURE)
            return
        earlier = json.loads(header)
        if changed := [name for name in {**earlier, **self._search} if earlier.get(name) != self._search.get(name)]:
            raise OptionError(
                f"{self.path}: cannot resume, as {' and '.join(changed)} changed; delete this file to start over"
            )

    def _read(self) -> bytes | None:
        """Return the next frame, or None at the end. A frame that a kill cut short is removed, with all after it."""
        start, head = self._file.tell(), self._file.read(_FRAME.size)
        if len(head) == _FRAME.size:
            size, checksum = _FRAME.unpack(head)
            if 0 < size <= self.path.stat().st_size and crc32(content := self._file.read(size)) == checksum:
                return content
        self._file.truncate(start)
        return None

    def _write(self, content: bytes, before: bytes = b"") -> None:
        view = memoryview(before + _FRAME.pack(len(content), crc32(content)) + content)
        while view:
            view = view[self._file.write(view) :]

    def finished_batches(self) -> Iterator[Mapping[str, Array]]:
        with as_output_error(self.path):
            while (content := self._read()) is not None:
                yield dict(np.load(io.BytesIO(content), allow_pickle=False))

    def add(self, arrays: Mapping[str, Array]) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        with as_output_error(self.path):
            self._write(content.getvalue())

    def close(self) -> None:
        self._file.close()

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
