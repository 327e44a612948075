"""The format of MMseqs2's databases: their types, the names of their files, and how entries are stored.

The reader of searches and the modules both go by this. It loads no NumPy.
"""

import itertools
import mmap
import os
import sys
from collections.abc import Sequence
from pathlib import Path

PROTEINS, NUCLEOTIDES, PROFILES = 0, 1, 2
ALIGNMENTS, CLUSTERS, CANDIDATES, TAXA, INDEX, MSAS, GENERIC, STRANDED_CANDIDATES = 5, 6, 7, 8, 9, 11, 12, 14
COORDINATES = 101
SEQUENCE_KINDS = (PROTEINS, NUCLEOTIDES, PROFILES)
KINDS_OF_TEXT = (PROTEINS, NUCLEOTIDES, ALIGNMENTS, CLUSTERS, CANDIDATES, TAXA, MSAS, GENERIC, STRANDED_CANDIDATES)
KIND_BITS, PADDED, COMPRESSED = 0xFFFF, 1 << 19, 1 << 31
STRUCTURE_PARTS = ("_ss", "_ca", "_id")
"""These are databases with the same keys as a Foldseek database's amino acids."""
TABLES = (".lookup", ".source", "_mapping", "_taxonomy", "_nodes.dmp", "_names.dmp", "_merged.dmp", "_delnodes.dmp")
MEMBERS_SUFFIX = "_seq"
_CLUSTER_PARTS = ("_clu", "_aln")
"""Foldseek lists the members of its clusters in the first, and ColabFold in the second."""

AMINO_ACIDS = b"ACDEFGHIKLMNPQRSTVWY"
"""These are in the order of their codes. The next code is X."""
LETTERS_OF_CODES = AMINO_ACIDS.ljust(32, b"X") * 8
"""A padded database has codes in place of letters, and adds 32 where it masks."""
POSITION_BYTES, QUERY_LETTER, CONSENSUS_LETTER = 25, 20, 21
"""A profile has this many bytes a position: the amino acids' scores, and the codes of two letters at these places."""
_STORED_PLAIN = b"\xff"

TAXONOMY_VERSION = 2
TAXONOMY_HEADER, TAXONOMY_TEXT_HEADER = "<iQi", "<QII"
"""DB_taxonomy starts with its version, its count of nodes and its last taxid; its text, with its size and counts."""
TAXONOMY_NODE = [("index", "<i4"), ("taxid", "<i4"), ("parent", "<i4"), ("rank", "<i8"), ("name", "<i8")]
"""These fields are aligned as in C."""


def exists(path: str) -> bool:
    return os.path.exists(f"{path}.dbtype")  # noqa: PTH110  (Path would double the time to list a folder.)


def has_index(part: str) -> bool:
    """Return whether a database has this further part, which may lack a type."""
    return Path(f"{part}.index").exists()


def has_states(path: str) -> bool:
    return has_index(f"{path}_ss")


def clusters_of(path: str, parts: Sequence[str] = _CLUSTER_PARTS) -> str | None:
    """Return the part that lists the members of each cluster."""
    return next(filter(has_index, (path + part for part in parts)), None)


def with_members(path: str, parts: Sequence[str] = _CLUSTER_PARTS) -> str:
    """Return the database that also has the members of the clusters, if this one has only their representatives."""
    return path + MEMBERS_SUFFIX if clusters_of(path, parts) and has_index(path + MEMBERS_SUFFIX) else path


def whole_database(path: str) -> str:
    """Return the database that has the targets of a result. Only those of Foldseek's clusters may be members."""
    return with_members(path, ["_clu"])


def without_index(path: str) -> str:
    """MMseqs2's DB.idx holds the sequences too, and may stand for them. Return the database that has them."""
    stem = path.removesuffix(".idx")
    return with_members(stem, ["_aln"]) if stem != path and exists(stem) else path


def numbered_parts(path: str) -> list[str]:
    return list(itertools.takewhile(os.path.lexists, (f"{path}.{number}" for number in itertools.count())))


def data_files(path: str) -> list[str]:
    """Return the files that hold the entries. As in MMseqs2, DB.0, DB.1 and so on come before DB."""
    return numbered_parts(path) or [path]


def own_files(path: str) -> list[str]:
    """Return the data files, the index and the type, as far as they exist. The type comes last."""
    return list(filter(os.path.lexists, [path, *numbered_parts(path), f"{path}.index", f"{path}.dbtype"]))


def companions(path: str) -> list[str]:
    """Return the files with the headers, the names and the taxa of the database's keys."""
    return [*own_files(f"{path}_h"), *filter(os.path.exists, (path + suffix for suffix in TABLES))]


def structure_files(path: str) -> list[str]:
    return [file for part in (*STRUCTURE_PARTS, "_ss_h") for file in own_files(path + part)]


def all_files(path: str) -> list[str]:
    """Return the files of a database's parts, its clusters and their members; or none, if it is no database."""
    # The data file tells nothing: it may be a link to the FASTA file of a larger set, or be split into DB.0, DB.1.
    if not exists(path):
        return []
    suffixes = ("", "_h", "_ss_h", *STRUCTURE_PARTS, *_CLUSTER_PARTS)
    parts = (whole + suffix for whole in (path, path + MEMBERS_SUFFIX) for suffix in suffixes)
    endings = (".index", ".dbtype", ".version", *TABLES)
    files = (file for part in parts for file in (*data_files(part), *(part + ending for ending in endings)))
    return list(filter(os.path.exists, files))


def decompressed(data: bytes | mmap.mmap, start: int = 0) -> bytes:
    """Return the content of the compressed entry that starts here, or raise `ValueError` if it is damaged.

    The entry has its size in four bytes, the content, and a byte that says if that is a zstd frame.
    """
    stop = start + 4 + int.from_bytes(data[start : start + 4], "little")
    content, mark = data[start + 4 : stop], data[stop : stop + 1]
    if mark == _STORED_PLAIN or not content:
        return content
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    try:
        return zstd.decompress(content)
    except zstd.ZstdError as error:
        raise ValueError from error
