"""A record of DIAMOND's or BLAST's databases may stand for the same sequence in several taxa."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Annotations, Taxa, Texts, format_rows, offsets_of

_NEWLINE, _SEMICOLON = b"\n;"


class TaxidLists(NamedTuple):
    """Record r has `taxids[offsets[r] : offsets[r + 1]]`, where 0 stands for none."""

    offsets: Array
    taxids: Array

    def distinct(self) -> tuple[Array, Array]:
        """Return pairs of a record and one of its taxids, sorted."""
        records = np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))
        pairs = np.unique((records << 32 | self.taxids)[self.taxids > 0])
        return pairs >> 32, pairs & 0xFFFFFFFF

    def labels(self) -> dict[str, Texts]:
        """Return the label `taxids`, which has those of each record with semicolons between them, if any has one."""
        records, taxids = self.distinct()
        if not len(taxids):
            return {}
        text = np.frombuffer(format_rows([taxids], ["%s"]), np.uint8).copy()
        ends = np.flatnonzero(text == _NEWLINE)
        is_last = np.diff(records, append=-1) != 0
        text[ends] = _SEMICOLON
        sizes = np.bincount(records, np.diff(ends, prepend=-1) - is_last, len(self.offsets) - 1).astype(np.int64)
        return {"taxids": Texts(np.delete(text, ends[is_last]), offsets_of(sizes))}


def annotations_of(batches: Iterable[TaxidLists], taxa: Taxa | None = None) -> Annotations:
    firsts, further, done = [], [], 0
    for lists in batches:
        records, taxids = lists.distinct()
        is_first = np.diff(records, prepend=-1) != 0
        firsts.append(np.zeros(len(lists.offsets) - 1, np.int64))
        firsts[-1][records[is_first]] = taxids[is_first]
        further.append(np.column_stack([records + done, taxids])[~is_first])
        done += len(firsts[-1])
    if not any(part.any() for part in firsts):
        return Annotations()
    return Annotations(taxids=np.concatenate(firsts), taxa=taxa, further_taxids=np.concatenate(further))
