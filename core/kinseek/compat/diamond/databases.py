"""What -d names may be a database of DIAMOND, BLAST or kinseek, or FASTA. The first two get `copies` as their cache."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import kinseek
from kinseek.api.database import Database, is_dmnd, protein_copy
from kinseek.base.errors import InputError
from kinseek.base.output_files import check_outputs, open_output
from kinseek.base.report import log
from kinseek.config.choosing import instance_of
from kinseek.console.framework import print_lines
from kinseek.io.formats import is_database
from kinseek.plugin import Reader, dmnd
from kinseek.store.database_file import DatabaseFile

LEAST_INDEXED_RESIDUES = 6_000_000
"""A smaller index takes hardly longer to build than to load, so each search builds the one that suits it."""
_DUMP_FILES = ("nodes.dmp", "names.dmp")


def path_of(name: str, exactly: bool = False) -> str:
    """As in DIAMOND, a file of this very name comes first."""
    with_suffix = name + dmnd.SUFFIX
    return with_suffix if not exactly and os.path.isfile(with_suffix) and not os.path.isfile(name) else name  # noqa: PTH113


def _files(reader: str, path: str) -> Sequence[str]:
    return instance_of(Reader, reader).files_of(path)


def stored_form(path: str, threads: int | None, mode: Mapping[str, Any] | None = None) -> str:
    """Return kinseek's copy, which is made if need be, with the index of this mode; or else the path itself."""
    sources, folder, taxdump = _files("dmnd", path), Path(path).parent, None
    if not sources and (sources := _files("blast", path)) and all((folder / name).is_file() for name in _DUMP_FILES):
        # DIAMOND looks for the taxonomy of a BLAST database beside it.
        sources, taxdump = [*sources, *(os.fspath(folder / name) for name in _DUMP_FILES)], folder
    if not (sources and (name := protein_copy(path, sources, path, taxdump, threads=threads, final_stops=True))):
        return path
    if mode:
        _add_index(name, threads, "sparse" if mode.get("preset") == "fast" else mode["prefilter"])
    return name


def _add_index(name: str, threads: int | None, prefilter: str) -> None:
    file = DatabaseFile(name)
    has_it = prefilter == "none" or prefilter in file.container.manifest.get("indexes", {})
    if has_it or file.residue_count < LEAST_INDEXED_RESIDUES or not os.access(Path(name).parent, os.W_OK):
        return
    try:
        Database.open(name).create_index(prefilter=prefilter, threads=threads)
    except kinseek.OutputError as error:
        log.warning("%s; searching without a stored index", error)


def is_small(path: str) -> bool:
    """Return whether a search builds its own small index."""
    has_index = is_database(path) and DatabaseFile(path).container.manifest.get("indexes")
    return not has_index and residue_estimate(path) < LEAST_INDEXED_RESIDUES


def residue_estimate(path: str) -> int:
    """Return the residues of a database of kinseek, or else a generous guess."""
    if is_database(path):
        return DatabaseFile(path).residue_count
    return 10 * Path(path).stat().st_size + 1 if os.path.isfile(path) else 1 << 32  # noqa: PTH113


def print_facts(path: str) -> None:
    facts: dict[str, object]
    if is_dmnd(path):
        with Path(path).open("rb") as file:
            header, _ = dmnd.parse_header(path, file.read(dmnd.HEADER_BYTES))
        if Path(path).stat().st_size < header.positions:
            raise InputError(f"{path}: is truncated")
        facts = {"Database type": "Diamond database", "Database format version": header.version}
        facts |= {"Diamond build": header.build, "Sequences": header.record_count, "Letters": header.residue_count}
    else:
        sizes = [(len(batch), batch.residue_count) for batch in kinseek.read_records(path, final_stops=True)]
        kind = "BLAST database" if _files("blast", path) else "kinseek database" if is_database(path) else "FASTA file"
        facts = {"Database type": kind, "Sequences": sum(each[0] for each in sizes)}
        facts["Letters"] = sum(each[1] for each in sizes)
    print_lines(f"{name:>23}  {value}" for name, value in facts.items())


def write_fasta(path: str, output: str, numbers: Collection[int]) -> None:
    """Write the records with these numbers, which count from 1, or all if there are none."""
    check_outputs([output], [path])
    done = 0
    with open_output(output) as stream:
        for batch in kinseek.read_records(path, final_stops=True):
            entries = enumerate(zip(batch.headers.raw(), batch.letters().raw(), strict=True), done + 1)
            stream.write(
                b"".join(b">%b\n%b\n" % entry for number, entry in entries if not numbers or number in numbers)
            )
            done += len(batch)
        if max(numbers, default=0) > done:
            raise InputError(f"{path}: has no sequence {max(numbers)}, as it has {done:,}")
