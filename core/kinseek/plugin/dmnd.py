"""This is the layout of DIAMOND's .dmnd files, which the built-in reader reads and `kinseek diamond makedb` writes.

After two headers come the records, a table of their positions, and perhaps their taxids and a taxonomy. A record is
the byte 255, a code for each residue, 255 again, and its title with a closing zero.
"""

import struct
from typing import NamedTuple

from kinseek.base.errors import InputError

SUFFIX = ".dmnd"
SIGNATURE = (0x24AF8A415EE186D).to_bytes(8, "little")
LETTERS = b"ARNDCQEGHILKMFPSTWYVBJZX*"
"""A residue's code is its place in here. DIAMOND sets the highest bit where it masks."""
MARK = 255
VERSION = 3
WRITTEN_BUILD = 157
"""The files that kinseek writes are as those of this build, DIAMOND 2.1.3."""
POSITION = [("start", "<u8"), ("length", "<u4"), ("padding", "<u4")]
_OWN_DIGEST = b"kinseek".ljust(16, b"\0")
"""This stands where DIAMOND puts a hash of the records, and so tells the files that kinseek wrote."""
_FIRST, _SECOND = struct.Struct("<8sIIQQQ"), struct.Struct("<Q16sQQQQ")
HEADER_BYTES = _FIRST.size + _SECOND.size
_OLDEST_VERSION, _FIRST_BUILD_WITH_RANKS, _LAST_BUILD_WITHOUT_DOMAINS = 2, 131, 165
_RANKS_OF_2025 = ("cellular root", "acellular root", "domain", "realm")
_LOWER_RANKS = """
    kingdom subkingdom superphylum phylum subphylum superclass class subclass infraclass cohort subcohort superorder
    order suborder infraorder parvorder superfamily family subfamily tribe subtribe genus subgenus section subsection
    series species_group species_subgroup species subspecies varietas forma strain biotype clade forma_specialis
    genotype isolate morph pathogroup serogroup serotype subvariety
"""


class Header(NamedTuple):
    """The last five are places and sizes in the file. A part that the file lacks is at 0."""

    build: int
    version: int
    record_count: int
    residue_count: int
    positions: int
    taxid_lists: int = 0
    taxid_list_bytes: int = 0
    nodes: int = 0
    names: int = 0

    def as_bytes(self) -> bytes:
        return _FIRST.pack(SIGNATURE, *self[:5]) + _SECOND.pack(_SECOND.size - 8, _OWN_DIGEST, *self[5:])

    @property
    def ranks(self) -> list[str]:
        """Return the name of each code of a rank, or none if the nodes have no ranks."""
        if self.build < _FIRST_BUILD_WITH_RANKS:
            return []
        newer = _RANKS_OF_2025 if self.build > _LAST_BUILD_WITHOUT_DOMAINS else ()
        return ["no rank", "superkingdom", *newer, *(rank.replace("_", " ") for rank in _LOWER_RANKS.split())]


def is_written_by_kinseek(head: bytes) -> bool:
    return head[_FIRST.size + 8 :].startswith(_OWN_DIGEST)


def parse_header(name: str, head: bytes) -> tuple[Header, int]:
    """Return the header of a file that starts with these bytes, and the place of its first record."""
    if len(head) < _FIRST.size + 8:
        raise InputError(f"{name}: is truncated within its header")
    _, build, version, *sizes = _FIRST.unpack_from(head)
    if not _OLDEST_VERSION <= version <= VERSION:
        raise InputError(f"{name}: has version {version} of DIAMOND's format, but only 2 and 3 are read")
    if not sizes[0]:
        raise InputError(f"{name}: is incomplete, as `diamond makedb` did not finish")
    # The second header starts with its own size. It has grown with the releases.
    first_record = _FIRST.size + 8 + int.from_bytes(head[_FIRST.size :][:8], "little")
    second = head[_FIRST.size : first_record].ljust(_SECOND.size, b"\0")
    return Header(build, version, *sizes, *_SECOND.unpack_from(second)[2:]), first_record
