"""A complex is the chains of one model of one file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array
from kinseek.plugin import Records, Texts, offsets_of
from kinseek.plugin.fields import COORDINATES, describe_fields
from kinseek.plugin.ragged import concatenate_ranges, places_in_groups
from kinseek.store.encoded_records import EncodedRecords

_LABELS = ("file", "model", "chain")


def require_structures(name: str, fields: Sequence[str]) -> None:
    if COORDINATES not in fields:
        raise OptionError(f"{name}: holds {describe_fields(fields)}, but --multimer needs coordinates")


class Complexes(NamedTuple):
    """Complex c has the records `chains[offsets[c] : offsets[c + 1]]`. They are in the order of their first chains."""

    of_record: Array
    offsets: Array
    chains: Array
    lengths: Array
    """This counts each complex's residues."""

    @staticmethod
    def of(records: EncodedRecords) -> "Complexes":
        return _group(records.sets, {name: records.label(name) for name in _LABELS}, records.offsets)

    @property
    def sizes(self) -> Array:
        return np.diff(self.offsets)

    def chains_of(self, chosen: Array) -> Array:
        """Return the records of the chosen complexes, end to end."""
        return self.chains[concatenate_ranges(self.offsets[chosen], self.sizes[chosen])]

    def names(self, records: EncodedRecords, chosen: Array) -> list[str]:
        """Return the names of the chosen complexes: their chains' ids, less the suffix that names the chain."""
        firsts, files, chains = self.chains[self.offsets[chosen]], records.label("file"), records.label("chain")
        return [
            name if files[first].startswith(name) else name.removesuffix(f"_{chains[first]}")
            for name, first in zip(records.headers.first_words(firsts), firsts.tolist(), strict=True)
        ]


def _first_of_equals(major: Array, minor: Array) -> Array:
    _, firsts, places = np.unique(major.astype(np.int64) << 32 | minor, return_index=True, return_inverse=True)
    return firsts[places]


def _group(sets: Array, labels: Mapping[str, Texts], offsets: Array) -> Complexes:
    files, models, chains = (SpanIndex(Spans.of(labels[name])).firsts for name in _LABELS)
    firsts = _first_of_equals(_first_of_equals(sets, files), models)
    # Another program's database may be made of files of one name. A chain that comes again starts the next of them.
    namesakes, repeats = _first_of_equals(firsts, chains), np.empty(len(firsts), np.int64)
    order = np.argsort(namesakes, kind="stable")
    repeats[order] = places_in_groups(namesakes[order])
    of_record = np.unique(_first_of_equals(firsts, repeats), return_inverse=True)[1]
    lengths = np.bincount(of_record, np.diff(offsets)).astype(np.int64)
    return Complexes(of_record, offsets_of(np.bincount(of_record)), np.argsort(of_record, kind="stable"), lengths)


def whole_complexes(batches: Iterable[Records]) -> Iterator[Records]:
    """Yield batches of about the same size that part no complex.

    This reads all records first, as a database that is sorted by length has a complex's chains far apart.
    """
    records = Records.join(parts := list(batches))
    complexes, size = _group(np.asarray(records.sets), records.labels, records.offsets), len(parts[0])
    del parts
    cuts = np.unique(complexes.offsets[np.searchsorted(complexes.offsets, np.arange(size, len(records), size))])
    return (records.take(chosen) for chosen in np.split(complexes.chains, cuts) if len(chosen))
