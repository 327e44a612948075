"""These are the types of MMseqs2's databases, and the names of their files."""

import contextlib
import itertools
import os
from collections.abc import Iterable
from pathlib import Path

PROTEINS, NUCLEOTIDES, PROFILES = 0, 1, 2
ALIGNMENTS, CLUSTERS, CANDIDATES, TAXA, INDEX, MSAS, GENERIC, STRANDED_CANDIDATES = 5, 6, 7, 8, 9, 11, 12, 14
COORDINATES = 101
SEQUENCE_KINDS = (PROTEINS, NUCLEOTIDES, PROFILES)
KIND_BITS, PADDED, COMPRESSED = 0xFFFF, 1 << 19, 1 << 31
STRUCTURE_PARTS = ("_ss", "_ca", "_id")
"""These are databases with the same keys as a Foldseek database's amino acids."""
TABLES = (".lookup", ".source", "_mapping", "_taxonomy", "_nodes.dmp", "_names.dmp", "_merged.dmp", "_delnodes.dmp")
_CACHE_INFIX = ".kinseek-"


def exists(path: str) -> bool:
    return Path(f"{path}.dbtype").exists()


def members_of(path: str) -> str:
    """Return the database with all members, if ColabFold's layout has one beside this one, or else this one."""
    return f"{path}_seq" if exists(f"{path}_aln") and exists(f"{path}_seq") else path


def without_index(path: str) -> str:
    """MMseqs2's DB.idx holds the sequences too, and may stand for them. Return the database that has them."""
    return members_of(stem) if (stem := path.removesuffix(".idx")) != path and exists(stem) else path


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


def cache_path(path: str, stamp: str) -> str:
    return f"{path}{_CACHE_INFIX}{stamp}.h5"


def caches(path: str) -> list[str]:
    """Return the caches of this database, of any age."""
    import glob

    return glob.glob(cache_path(glob.escape(path), "?" * 16))  # noqa: PTH207


def remove_caches(names: Iterable[str]) -> None:
    """Remove these caches, as far as that is allowed. One that stays does no harm, as its name fits no other source."""
    for name in names:
        with contextlib.suppress(OSError):
            Path(name).unlink()
