"""These functions write files that appear whole or not at all."""

import codecs
import contextlib
import errno
import io
import os
import re
import stat
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO, TypeAlias, cast

from kinseek.base.errors import KinseekError, OutputError, error_reason
from kinseek.base.staged_files import StagedFile

PathName: TypeAlias = str | os.PathLike[str]
STDOUT = "-"
_SEPARATORS = str.maketrans("\t\n\r", "   ")
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")


def refuse_overwriting(output: PathName | IO[Any], inputs: Iterable[PathName]) -> None:
    """Raise `OutputError` if the output is the same file as one of the inputs."""
    if not isinstance(output, (str, os.PathLike)):
        return
    for given in inputs:
        same = False
        with contextlib.suppress(OSError, ValueError):
            same = Path(output).is_file() and Path(output).samefile(given)
        if same:
            raise OutputError(f"{os.fspath(output)}: is also an input; choose another output")


@contextlib.contextmanager
def as_output_error(name: PathName) -> Iterator[None]:
    """Turn an `OSError` in the `with` block into an `OutputError` that names the file."""
    try:
        yield
    except (KinseekError, BrokenPipeError):
        raise
    except OSError as error:
        raise OutputError(f"{os.fspath(name)}: cannot write: {error_reason(error)}") from error


class _TextWriter(io.RawIOBase):
    """This takes bytes for a file that is open in text mode."""

    def __init__(self, file: IO[Any]) -> None:
        self._file, self._decoder = file, codecs.getincrementaldecoder("utf-8")()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        try:
            self._file.write(self._decoder.decode(data := bytes(data)))
        except UnicodeDecodeError:
            raise OutputError("this format is binary, so open its file with the mode 'wb'") from None
        return len(data)


@contextlib.contextmanager
def open_output(destination: PathName | IO[Any], threads: int = 1) -> Iterator[BinaryIO]:
    """Open a file for writing, or stdout for "-". An open file stays open.

    If the name asks for compression, this many threads do that.
    """
    if not isinstance(destination, (str, os.PathLike)):
        if not hasattr(destination, "write"):
            raise OutputError(f"the output must be a path or an open file, not {type(destination).__name__}")
        is_text = isinstance(destination, io.TextIOBase) or getattr(destination, "encoding", None)
        yield cast(BinaryIO, _TextWriter(destination) if is_text else destination)
    elif destination == STDOUT:
        with as_output_error("stdout"):
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
    elif is_device(destination):
        with as_output_error(destination), Path(destination).open("ab") as stream:
            yield stream
    elif (suffix := Path(destination).suffix) in _COMPRESSED_SUFFIXES:
        from kinseek.base.block_compression import BlockCompressor

        with atomic_file(destination) as file, BlockCompressor(file, suffix[1:], threads) as compressor:
            yield cast(BinaryIO, compressor)
            compressor.finish()
    else:
        with atomic_file(destination) as file:
            yield file


def check_writable(name: PathName, *, replaces_link: bool = False) -> None:
    """Refuse an output that cannot be made, before any work goes into it.

    With `replaces_link`, a link of this name will be replaced, and not the file that it leads to.
    """
    if name == STDOUT or is_device(name):
        return
    with as_output_error(name):
        path = Path(name if replaces_link else os.path.realpath(name))
        if path.is_dir() or os.fspath(name).endswith(os.sep):
            raise OSError(errno.EISDIR, "it is a folder")
        if not path.parent.is_dir():
            raise OSError(errno.ENOENT, "its folder does not exist")
        changed = [path.parent] if replaces_link else [path, path.parent]
        if not all(os.access(part, os.W_OK) for part in changed if part.exists()):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))


def is_device(path: PathName) -> bool:
    """Return whether the path is a pipe, a terminal or an inherited descriptor, which must be written in place."""
    if os.fspath(path).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")):
        return True
    with contextlib.suppress(OSError):
        mode = Path(path).stat().st_mode
        return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))
    return False


@contextlib.contextmanager
def atomic_file(name: PathName) -> Iterator[BinaryIO]:
    """Write to a `StagedFile`, and give it the name when the `with` block succeeds."""
    with as_output_error(name):
        if name == STDOUT or is_device(name):
            raise OSError(errno.EINVAL, "it is not a regular file")
        check_writable(name)
        with contextlib.closing(StagedFile(Path(os.path.realpath(name)))) as staged:
            yield staged.file
            staged.flush(durable=True)
            staged.commit()


def check_outputs(outputs: Iterable[PathName | IO[Any] | None], inputs: Iterable[PathName]) -> None:
    """Refuse outputs that cannot be made, or that are inputs or each other."""
    taken, inputs = set(), list(inputs)
    for output in outputs:
        if isinstance(output, (str, os.PathLike)):
            check_writable(output)
            refuse_overwriting(output, inputs)
            if (path := os.path.realpath(output)) in taken and not is_device(output):
                raise OutputError(f"{os.fspath(output)}: is named for two outputs")
            taken.add(path)


class FileNames:
    """This turns ids into distinct names of files. An id is the user's text, and must not lead out of a folder."""

    def __init__(self) -> None:
        self._taken = Counter[str]()

    def stem_for(self, name: str) -> str:
        stem = re.sub(r"^[.-]|[^\w.-]", "_", name, flags=re.ASCII)[:200]
        self._taken[stem.lower()] += 1  # Some file systems ignore case.
        return f"{stem}~{count}" if (count := self._taken[stem.lower()]) > 1 else stem


def tab_separated(rows: Iterable[Iterable[object]]) -> bytes:
    """Format rows as lines of tab-separated values. Tabs and line ends inside a value become spaces."""
    return "".join("\t".join([str(value).translate(_SEPARATORS) for value in row]) + "\n" for row in rows).encode()
