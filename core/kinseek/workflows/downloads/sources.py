"""A source fetches the files of one public database, and says how to build it."""

import contextlib
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, TypeAlias

from kinseek.base.byte_sources import ByteSource, decompress_and_decode, open_source
from kinseek.base.errors import InputError
from kinseek.io.archives import tar_members
from kinseek.io.fetching import Fetcher

PROTEINS: Mapping[str, Any] = {"alphabet": "protein", "target_type": "protein"}
NUCLEOTIDES: Mapping[str, Any] = {"alphabet": "dna", "target_type": "dna"}
COLABFOLD, TEMPLATES_RELEASE = "opendata.mmseqs.org/colabfold", "230517"
_LONGEST_RELEASE = 80


class Fetched(NamedTuple):
    """This is a downloaded source, in the form that `write_database` takes."""

    inputs: Any
    release: str
    taxdump: Path | None = None
    maps: tuple[Path, ...] = ()
    options: Mapping[str, Any] = PROTEINS
    wants_index: bool = False


Source: TypeAlias = Callable[[Fetcher], Fetched]


def find(pattern: str, text: str, location: str, what: str) -> str:
    if not (match := re.search(pattern, text, re.DOTALL)):
        raise InputError(f"{location}: does not give {what}")
    return match[1]


def release_in(fetcher: Fetcher, location: str) -> str:
    """Return the first line of a release note."""
    return " ".join(find(r"(\S[^\r\n]*)", fetcher.text(location), location, "the release").split())[:_LONGEST_RELEASE]


def unpack(archive: Path, folder: Path) -> None:
    """Unpack flat. Only the last part of a name or a link counts, so nothing leads out of the folder."""

    def cleared(name: str) -> Path:
        (path := folder / PurePosixPath(name).name).unlink(missing_ok=True)
        return path

    def link(name: str, target: str) -> None:
        cleared(name).symlink_to(PurePosixPath(target).name)

    with contextlib.closing(open_source(str(archive))) as source:
        for member, _ in tar_members(source, on_link=link):
            with cleared(member.name).open("wb") as file:
                shutil.copyfileobj(member, file, 1 << 20)


def members_of(archive: Path, pattern: str) -> Iterator[tuple[str, ByteSource]]:
    """Yield the files of an archive whose names match the pattern, each with what its group matches."""
    with contextlib.closing(open_source(str(archive))) as source:
        for member, _ in tar_members(source):
            name = PurePosixPath(member.name).name
            # The tar of macOS adds a hidden file of attributes beside each file.
            if not name.startswith("._") and (match := re.fullmatch(pattern, name)):
                yield match[1], decompress_and_decode(member)
