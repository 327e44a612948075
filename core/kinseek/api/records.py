"""A `Record` is one sequence or chain of a database."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kinseek.base.report import count_phrase
from kinseek.jit import Array
from kinseek.plugin import Records
from kinseek.plugin.fields import COORDINATES, describe_fields


class Record:
    """A record has an id, a string in each track, and perhaps coordinates. It can be a query or a target."""

    def __init__(self, batch: Records, index: int, own_fields: Sequence[str], tracks: Sequence[str]) -> None:
        """Do not call this: index a `Database`, or iterate over one."""
        self._batch, self._index, self._own_fields, self._tracks = batch, index, own_fields, tracks

    @property
    def header(self) -> str:
        return self._batch.headers[self._index]

    @property
    def id(self) -> str:
        """Return the header's first word."""
        return self._batch.headers.first_words(np.array([self._index]))[0]

    @property
    def sequence(self) -> str:
        """Return the residues: bases, amino acids, or the letters of the only track."""
        return self._batch.letters()[self._index]

    @property
    def tracks(self) -> dict[str, str]:
        """Return the string of each track by its name, such as "aa" and "3di"."""
        return {name: self._batch.letters(name)[self._index] for name in self._tracks}

    @property
    def coordinates(self) -> Array | None:
        """Return the C-alpha atoms in Angstrom, with a row of x, y and z for each residue; or None."""
        return self._alone().coordinates() if COORDINATES in self._own_fields else None

    def _alone(self) -> Records:
        return self._batch.slice(self._index, self._index + 1)

    @property
    def _internal(self) -> Records:
        """Return the record as its input gave it, without the tracks that an alphabet derived."""
        alone = self._alone()
        fields = {name: alone.fields[name] for name in self._own_fields}
        return Records(alone.headers, alone.offsets, fields, labels=alone.labels, numbers=alone.numbers)

    def __len__(self) -> int:
        return int(self._batch.offsets[self._index + 1] - self._batch.offsets[self._index])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Record)
            and (self.header, self.tracks) == (other.header, other.tracks)
            and np.array_equal(np.asarray(self.coordinates), np.asarray(other.coordinates))
        )

    def __hash__(self) -> int:
        return hash((self.header, self.sequence))

    def __reduce__(self) -> tuple[Any, ...]:
        return Record, (self._alone(), 0, self._own_fields, self._tracks)

    def __repr__(self) -> str:
        return f"<Record {self.id}: {describe_fields(self._own_fields)}, {count_phrase(len(self), 'residue')}>"
