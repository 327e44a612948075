"""The name of a BLAST database stands for one volume, or for an alias file that lists volumes and other aliases."""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek_alphabets.readers.blast.volumes import PROTEIN, Volume

_ENDINGS = "al in hr sq db js og os ot tf to ni nd pi pd si sd hi hd aa ab ac xm".split()  # noqa: SIM905
_ENTRY_FILE = re.compile(r"(.*)\.([pn])(?:al|in)")
_OTHER_FILTERS = ("GILIST", "TILIST", "SEQIDLIST", "TAXIDLIST", "MEMB_BIT", "FIRST_OID", "LAST_OID", "OID_MASK_TYPE")


class Part(NamedTuple):
    stem: str
    kind: str
    """This is the first letter of the suffixes: p for proteins, and n for nucleotides."""
    chosen: Array | None = None
    """This tells for each record whether it belongs to the database, unless all do."""


def _named(path: str) -> list[tuple[str, str]]:
    """Return the stem and kind of the databases that a path names: by its stem, or as an alias or index file."""
    if (match := _ENTRY_FILE.fullmatch(path)) and os.path.isfile(path):  # noqa: PTH113  (Path raises for long names.)
        return [(match[1], match[2])]
    if os.path.lexists(path):  # A database is often named after its FASTA file, which then counts.
        return []
    return [(path, kind) for kind in "pn" if any(os.path.isfile(f"{path}.{kind}{end}") for end in ("al", "in"))]  # noqa: PTH113


def files_of(path: str) -> list[str]:
    if not (named := _named(path)):
        return []
    stems = set(named)
    with contextlib.suppress(InputError):  # Reading says what is wrong.
        stems |= {(part.stem, part.kind) for part in volumes_of(path)}
    names = (f"{stem}.{kind}{ending}" for stem, kind in sorted(stems) for ending in _ENDINGS)
    return [name for name in names if Path(name).exists()]


def volumes_of(path: str) -> list[Part]:
    (stem, kind), *others = _named(path)
    if others:
        raise InputError(f"{path}: names BLAST databases of proteins and of nucleotides; add .pin or .nin to choose")
    merged: dict[str, Part] = {}
    for part in _parts(stem, kind, ()):
        # A volume that several aliases lead to counts once.
        known = merged.setdefault(key := os.path.realpath(f"{part.stem}.{kind}in"), part)
        has_all = part.chosen is None or known.chosen is None
        merged[key] = known._replace(chosen=None if has_all else np.logical_or(part.chosen, known.chosen))  # type: ignore[arg-type]
    return list(merged.values())


def _parts(stem: str, kind: str, within: tuple[str, ...]) -> list[Part]:
    """`within` are the aliases that led here. One may list a volume of its own name."""
    alias = f"{stem}.{kind}al"
    if not Path(alias).is_file() or os.path.realpath(alias) in within:
        if not Path(index := f"{stem}.{kind}in").is_file():
            raise InputError(f"{index}: is missing, but {within[-1]} lists this volume")
        return [Part(stem, kind)]
    values, folder = _values(alias), Path(alias).parent
    if filters := [key for key in _OTHER_FILTERS if key in values and not (key == "MEMB_BIT" and "OIDLIST" in values)]:
        what = "-dbtype prot " * (kind == PROTEIN)
        raise InputError(f"{alias}: kinseek cannot apply its {filters[0]}; export it by `blastdbcmd {what}-entry all`")
    names = [quoted or plain for quoted, plain in re.findall(r'"([^"]+)"|(\S+)', values.get("DBLIST", ""))]
    parts = [part for name in names for part in _parts(str(folder / name), kind, (*within, os.path.realpath(alias)))]
    return _masked(parts, folder / values["OIDLIST"]) if "OIDLIST" in values else parts


def _values(alias: str) -> dict[str, str]:
    try:
        lines = os.fsdecode(Path(alias).read_bytes()).splitlines()
    except OSError as error:
        raise InputError(f"{alias}: {error.strerror}") from error
    return {words[0]: words[1].strip() for line in lines if len(words := line.split(None, 1)) == 2}


def _masked(parts: list[Part], mask: Path) -> list[Part]:
    """Keep the records whose bits are set. The file has the number of the last record, and then a bit for each."""
    try:
        bits = np.unpackbits(np.frombuffer(mask.read_bytes()[4:], np.uint8)).astype(bool)
    except OSError as error:
        raise InputError(f"{mask}: {error.strerror}") from error
    masked = []
    for part in parts:
        count = len(Volume(part.stem, part.kind))
        own, bits = np.pad(bits[:count], (0, max(0, count - len(bits)))), bits[count:]
        masked.append(part._replace(chosen=own if part.chosen is None else own & part.chosen))
    return masked
