"""These functions list the files of tar and zip archives. None of them goes to disk."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from kinseek.base.byte_sources import ByteSource
from kinseek.base.errors import InputError, NoRecordsError, error_reason

_NCBI_PROTEINS = (r"protein\.faa", r".*\.faa", r".*\.gpff")
_NCBI_NUCLEOTIDES = (r"(?!cds_from_|rna_from_).*genomic\.fna", r"gene\.fna", r"rna\.fna", r".*\.fna", r".*\.gbff")
"""An NCBI data package has the same sequences in several forms. These are the names of its files, by preference."""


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

    Its directory is at its end, so one that is not a plain file is read into memory.
    """
    import zipfile

    def open_member(name: str, member: zipfile.ZipInfo) -> ByteSource:
        try:
            file = archive.open(member)
        except (zipfile.BadZipFile, RuntimeError, ValueError, OSError) as error:
            cause = "it has a password" if member.flag_bits & 1 else error_reason(error)
            raise InputError(f"{name}: cannot be unpacked: {cause}") from error
        return ByteSource(name, file.read, "zip archive", (file,))

    try:
        is_plain = source.path and Path(source.path).is_file() and zipfile.is_zipfile(source.path)
        archive = zipfile.ZipFile(source.path if source.path and is_plain else io.BytesIO(source.read()))
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError, OSError) as error:
        raise InputError(f"{source.name}: the zip archive is truncated or damaged: {error_reason(error)}") from error
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise NoRecordsError(f"{source.name}: is a spreadsheet or another office document; save it as CSV or as text")
    return [
        ZipMember(name := f"{source.name}/{member.filename}", member.file_size, partial(open_member, name, member))
        for member in sorted(archive.infolist(), key=lambda member: member.filename)
        if not (member.is_dir() or PurePosixPath(member.filename).name.startswith("."))
    ]


def of_ncbi_package(members: Sequence[ZipMember], wants_dna: bool) -> tuple[list[ZipMember], list[ZipMember]] | None:
    """Return the sequence files of one form and those of the others, if these are files of an NCBI data package."""
    names = {member: member.name.rpartition("/")[2] for member in members if "/ncbi_dataset/data/" in member.name}
    forms = (*_NCBI_NUCLEOTIDES, *_NCBI_PROTEINS) if wants_dna else (*_NCBI_PROTEINS, *_NCBI_NUCLEOTIDES)
    places = {
        member: place
        for place, form in reversed(list(enumerate(forms)))
        for member, name in names.items()
        if re.fullmatch(form + r"(\.gz)?", name)
    }
    if not places:
        return None
    best, with_sequences = min(places.values()), [member for member in members if member in places]
    return [each for each in with_sequences if places[each] == best], [
        each for each in with_sequences if places[each] != best
    ]


def tar_members(
    source: ByteSource, on_link: Callable[[str, str], None] = lambda *_: None
) -> Iterator[tuple[ByteSource, int]]:
    """Yield an archive's files with their sizes in bytes. Each is readable until the next, and none goes to disk.

    `on_link` is called with the name and the target of each link.
    """
    import tarfile

    try:
        archive: Any
        with tarfile.open(fileobj=source, mode="r|", bufsize=1 << 16) as archive:
            while member := archive.next():
                archive.members.clear()  # The library would keep them all.
                if PurePosixPath(member.name).name.startswith("."):
                    continue
                if member.issym() or member.islnk():
                    on_link(member.name, member.linkname)
                elif member.isfile():
                    yield (
                        ByteSource(f"{source.name}/{member.name}", archive.extractfile(member).read, "tar archive"),
                        member.size,
                    )
            # The library ends quietly at a cut or damaged header, where a whole archive has a block of zeros.
            if archive.fileobj.tell() - archive.offset < tarfile.BLOCKSIZE or archive.fileobj.read(1 << 24).strip(
                b"\0"
            ):
                raise tarfile.ReadError("it does not end properly")
    except tarfile.TarError as error:
        raise InputError(f"{source.name}: the tar archive is truncated or damaged: {error_reason(error)}") from error
