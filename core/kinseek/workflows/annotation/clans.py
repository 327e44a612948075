"""Pfam groups related families into clans. It lists them in Pfam-A.clans.tsv, and in Pfam-A.hmm.dat."""

import contextlib
from collections.abc import Iterator

import numpy as np

from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError
from kinseek.base.lines import numbered_blocks
from kinseek.jit import Array
from kinseek.store.targets import Targets

_NO_CLAN = ("", "-", "\\N", "No_clan")


def clans_of(profiles: Targets, path: str) -> Array:
    """Return each profile's clan, or an empty string. The table may know it by its accession or by its name."""
    table, records = _read_clans(path), profiles.records.stored_records
    accessions = (accession.partition(".")[0] for accession in records.label("accession").first_words())
    names = zip(accessions, records.headers.first_words(), strict=True)
    found = [table.get(accession, table.get(name)) for accession, name in names]
    if all(clan is None for clan in found):
        raise InputError(f"{path}: lists none of the profiles of {profiles.name}")
    return np.array([clan or "" for clan in found], object)


def _read_clans(path: str) -> dict[str, str]:
    table, tags = dict[str, str](), dict[str, str]()
    for number, line in _lines(path):
        if line.startswith("#=GF") and len(words := line.split()) > 2:
            tags[words[1]] = words[2]
        elif line.strip() == "//":
            table |= dict.fromkeys([tags.get("ID", ""), tags.get("AC", "").partition(".")[0]], tags.get("CL", ""))
            tags = {}
        elif line.strip() and not line.startswith("#"):
            family, clan, _, name = (*(cell.strip().strip('"') for cell in _cells(line)), "", "", "")[:4]
            if len(family.split()) != 1:
                raise InputError(f"{path}, line {number}: expected a family's accession or name, and then its clan")
            table |= dict.fromkeys([name, family, family.partition(".")[0]], "" if clan in _NO_CLAN else clan)
    if tags:
        raise InputError(f"{path}: is truncated: its last family does not end with //")
    table.pop("", None)
    return table


def _cells(line: str) -> list[str]:
    return line.split(next((separator for separator in "\t,;" if separator in line), None))


def _lines(path: str) -> Iterator[tuple[int, str]]:
    with contextlib.closing(open_source(path)) as source:
        for first, text in numbered_blocks(source):
            yield from enumerate(text.decode(errors="replace").split("\n"), first)
