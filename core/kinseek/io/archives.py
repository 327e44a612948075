"""These functions list the files of tar and zip archives, and unpack none of them to disk."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from kinseek.base.byte_sources import ByteSource, check_expansion
from kinseek.base.errors import InputError, NoRecordsError, error_reason
from kinseek.base.output_files import as_output_error

_LARGEST_ZIP_IN_MEMORY = 1 << 23
_LONGEST_TAR_HEADER, _LONGEST_TAR_NAME = 1 << 20, 1 << 12
_TAR_BUFFER_BYTES = 1 << 16


class ZipMember(NamedTuple):
    name: str
    """This starts with the archive's name."""
    size: int
    open: Callable[[], ByteSource]


def is_tar(source: ByteSource) -> bool:
    return source.peek(262)[257:] == b"ustar"


def is_zip(source: ByteSource) -> bool:
    return source.peek(4) in (b"PK\3\4", b"PK\5\6")


def is_archive(source: ByteSource) -> bool:
    return is_tar(source) or is_zip(source)


def archive_members(source: ByteSource) -> Iterator[ByteSource]:
    """Yield the files of a tar or zip archive. Each is readable until the next."""
    if is_zip(source):
        return (member.open() for member in zip_members(source))
    return (member for member, _ in tar_members(source))


def zip_members(source: ByteSource) -> list[ZipMember]:
    """Return an archive's files in the order of their names, without hidden ones.

    Its directory is at its end, so one that is not a plain file is copied first.
    """
    import zipfile

    def open_member(name: str, member: zipfile.ZipInfo) -> ByteSource:
        if member.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):  # The library unpacks these without a bound.
            check_expansion(name, member.file_size, member.compress_size)
        try:
            file = archive.open(member)
        except (zipfile.BadZipFile, RuntimeError, ValueError, OSError) as error:
            cause = "it has a password" if member.flag_bits & 1 else error_reason(error)
            raise InputError(f"{name}: cannot be unpacked: {cause}") from error
        return ByteSource(name, file.read, "zip archive", (file,), lambda: int(member.compress_size * packed_share))

    try:
        is_plain = source.path and Path(source.path).is_file() and zipfile.is_zipfile(source.path)
        archive = zipfile.ZipFile(source.path if source.path and is_plain else _seekable_copy(source))
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError, OSError) as error:
        raise InputError(f"{source.name}: the zip archive is truncated or damaged: {error_reason(error)}") from error
    packed_share = 1 if is_plain else source.packed_bytes() / source.position
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise NoRecordsError(f"{source.name}: is a spreadsheet or another office document; save it as CSV or as text")
    return [
        ZipMember(name := f"{source.name}/{member.filename}", member.file_size, partial(open_member, name, member))
        for member in sorted(archive.infolist(), key=lambda member: member.filename)
        if not (member.is_dir() or PurePosixPath(member.filename).name.startswith("."))
    ]


def _seekable_copy(source: ByteSource) -> IO[bytes]:
    """Copy a stream into memory, or if it is large, into a temporary file without a name."""
    import tempfile

    copy = tempfile.SpooledTemporaryFile(_LARGEST_ZIP_IN_MEMORY)  # noqa: SIM115
    with as_output_error(tempfile.gettempdir()):
        for piece in source.pieces_of_whole():
            copy.write(piece)
    return copy


class _TarStream:
    """This stops the library inside a header that is too long. It would hold any long name or pax record whole."""

    def __init__(self, source: ByteSource) -> None:
        self._source, self._start = source, source.position
        self._stop = math.inf

    def expect_header(self, offset: int) -> None:
        self._stop = self._start + offset + _LONGEST_TAR_HEADER

    def expect_content(self) -> None:
        self._stop = math.inf

    def read(self, size: int) -> bytes:
        if self._source.position > self._stop:
            limit = f"{_LONGEST_TAR_HEADER >> 20} MB"
            raise InputError(f"{self._source.name}: the header of one of its files is over the limit of {limit}")
        return self._source.read(size)


def tar_members(
    source: ByteSource, on_link: Callable[[str, str], None] = lambda *_: None
) -> Iterator[tuple[ByteSource, int]]:
    """Yield an archive's files with their sizes in bytes. Each is readable until the next.

    `on_link` is called with the name and the target of each link.
    """
    for member, read in _tar_headers(source):
        if len(member.name) > _LONGEST_TAR_NAME:
            raise InputError(f"{source.name}: a file's name is over the limit of {_LONGEST_TAR_NAME:,} characters")
        if PurePosixPath(member.name).name.startswith("."):
            continue
        if member.issym() or member.islnk():
            on_link(member.name, member.linkname)
        elif read:
            packed_bytes = partial(_packed_bytes_since, source, source.packed_bytes())
            yield ByteSource(f"{source.name}/{member.name}", read, "tar archive", (), packed_bytes), member.size


def _packed_bytes_since(source: ByteSource, start: int) -> int:
    return source.packed_bytes() - start


def _tar_headers(source: ByteSource) -> Iterator[tuple[Any, Callable[[int], bytes] | None]]:
    """Yield each member's `TarInfo`, and for a file the function that reads it."""
    import tarfile

    stream: Any = _TarStream(source)
    stream.expect_header(0)
    try:
        archive: Any
        with tarfile.open(fileobj=stream, mode="r|", bufsize=_TAR_BUFFER_BYTES) as archive:
            while member := archive.next():
                archive.members.clear()  # The library would keep all of these.
                archive.pax_headers.clear()
                stream.expect_content()
                yield member, archive.extractfile(member).read if member.isfile() else None
                stream.expect_header(archive.offset)
            stream.expect_content()
            # The library ends quietly at a cut or damaged header, where a whole archive has a block of zeros.
            is_cut = archive.fileobj.tell() - archive.offset < tarfile.BLOCKSIZE
            if is_cut or archive.fileobj.read(1 << 24).strip(b"\0"):
                raise tarfile.ReadError("it does not end properly")
    except InputError:
        raise
    # A chain of extended headers is followed by recursion, and the maps of sparse files are not checked.
    except (tarfile.TarError, RecursionError, ValueError, IndexError) as error:
        raise InputError(f"{source.name}: the tar archive is truncated or damaged: {error_reason(error)}") from error
