"""Templates are named ENTRY_CHAIN, as in 1abc_A, since ColabFold finds a chain's file by that."""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from kinseek.config.choosing import instance_of
from kinseek.engine.table import Table
from kinseek.jit import Array
from kinseek.plugin import Alphabet, format_rows
from kinseek.plugin.fields import COORDINATES
from kinseek.store.encoded_records import EncodedRecords

_COLUMNS = "fident alnlen mismatch gapopen qstart qend tstart tend evalue bits cigar"
_FORMATS = "%s %.3f %s %s %s %s %s %s %s %.3E %.0f %s"
_PDB_CODE = re.compile(r"(?:pdb)?(\d[a-z0-9]{3})(?:-assembly\d+)?(?:\.\w+)*", re.IGNORECASE)


class Templates:
    """These are the records of a database of templates. Those without coordinates keep their ids."""

    def __init__(self, records: EncodedRecords) -> None:
        self._records, self.has_structures = records, COORDINATES in records.fields

    def _names(self, chosen: Array) -> list[str]:
        ids = self._records.headers.first_words(chosen)
        if not self.has_structures:
            return ids
        chains = (chain.decode(errors="replace") or "A" for chain in self._records.label("chain").raw(chosen))
        return list(map(_name_of, ids, chains))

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
        alphabet, by_entry = instance_of(Alphabet, self._records.manifest["alphabet"]), dict[str, list[int]]()
        for name in names:
            by_entry.setdefault(name.rpartition("_")[0], []).append(self.index_of[name])
        for entry, chains in by_entry.items():
            yield f"{entry}.cif", alphabet.as_mmcif(entry, self._records.take(np.array(chains)))


def _name_of(record_id: str, chain: str) -> str:
    entry = record_id.removesuffix(f"_{chain}")
    entry = code[1].lower() if (code := _PDB_CODE.fullmatch(entry)) else entry
    return "_".join(re.sub(r"^\.|[^A-Za-z0-9.-]", "-", part) for part in (entry[:80], chain))
