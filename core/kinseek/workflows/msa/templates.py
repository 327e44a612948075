"""Templates are named ENTRY_CHAIN, as in 1abc_A, since ColabFold and Chai look the chain up in that entry."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from kinseek.config.choosing import instance_of
from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin import Alphabet, Texts, format_rows
from kinseek.plugin.fields import COORDINATES
from kinseek.store.encoded_records import EncodedRecords

_COLUMNS = "fident alnlen mismatch gapopen qstart qend tstart tend evalue bits cigar"
_FORMATS = "%s %.3f %s %s %s %s %s %s %s %.3E %.0f %s"
_PDB_ENTRY = r"(?:pdb_0000|pdb)?(?P<code>\d[a-z0-9]{3})(?:[-_]assembly-?\d+)?(?:\.[a-z0-9]+)*(?:_MODEL_\d+)?"
_COPY = r"(?:-\d+)+"
"""In an assembly, the copies of chain A are A-2, A-3 and so on, or A-2-61 where two operations make one."""
_PDB_FILE = re.compile(_PDB_ENTRY, re.IGNORECASE)
_PDB_CHAIN = re.compile(rf"{_PDB_ENTRY}_(?P<chain>[a-z0-9]{{1,4}})(?:{_COPY})?", re.IGNORECASE)


class Templates:
    """These are the records of a database of templates. Several may have one name, as copies of a chain do."""

    def __init__(self, records: EncodedRecords) -> None:
        self._records, self.has_structures = records, COORDINATES in records.fields

    def _names(self, chosen: Array) -> list[str]:
        ids = self._records.headers.first_words(chosen)
        if not self.has_structures:
            return list(map(_name_of_sequence, ids))
        chains = (chain.decode(errors="replace") or "A" for chain in self._records.label("chain").raw(chosen))
        return list(map(_name_of, ids, chains))

    def distinct(self, hits: Table) -> Table:
        """Return the first hit of each name."""
        firsts = dict[str, int]()
        for place, name in enumerate(self._names(hits.target.indices)):
            firsts.setdefault(name, place)
        return hits.take(np.array(list(firsts.values()), np.int64))

    def lines(self, hits: Table) -> list[bytes]:
        """Return a line of ColabFold's table for each hit, without the first column, which names the query."""
        if not len(hits):
            return []
        columns = [np.array(self._names(hits.target.indices), object), *map(hits.column, _COLUMNS.split())]
        return format_rows(columns, _FORMATS.split()).splitlines(keepends=True)

    @cached_property
    def index_of(self) -> dict[str, int]:
        """Return the first record of each name."""
        return {name: index for index, name in reversed(list(enumerate(self._names(np.arange(len(self._records))))))}

    def sequence(self, name: str) -> bytes:
        return self._records.take(np.array([self.index_of[name]])).letters("aa").raw()[0]

    def files(self, names: Iterable[str]) -> Iterator[tuple[str, bytes]]:
        """Yield the name and the content of an mmCIF file for each entry, with those of its chains that are named."""
        alphabet, by_entry = instance_of(Alphabet, self._records.manifest["alphabet"]), dict[str, list[str]]()
        for name in names:
            by_entry.setdefault(name.rpartition("_")[0], []).append(name)
        for entry, own in by_entry.items():
            chains = self._records.take(np.array([self.index_of[name] for name in own]))
            # The record may be a copy, which has another name than the chain.
            labels = {**chains.labels, "chain": Texts.of(name.rpartition("_")[2] for name in own)}
            yield f"{entry}.cif", alphabet.as_mmcif(entry, replace(chains, labels=labels))


def _name_of(record_id: str, chain: str) -> str:
    entry = record_id.removesuffix(f"_{chain}")
    if match := _PDB_FILE.fullmatch(entry) or _PDB_CHAIN.fullmatch(entry):
        entry, chain = match["code"].lower(), re.sub(f"{_COPY}$", "", chain) or chain
    return "_".join(re.sub(r"^\.|[^A-Za-z0-9.-]", "-", part) for part in (entry[:80], chain))


def _name_of_sequence(record_id: str) -> str:
    """A record without coordinates keeps its id, unless that names a chain of an assembly."""
    match = _PDB_CHAIN.fullmatch(record_id)
    if match and re.search(r"-|assembly", record_id):
        return f"{match['code'].lower()}_{match['chain']}"
    return record_id
