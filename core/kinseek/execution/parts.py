"""With --part I/N, a search takes only the I-th of N stretches of the queries, which have equal numbers of residues."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.plugin import Records


class Part(NamedTuple):
    """This is the `number`-th of `total` parts, counted from 1."""

    number: int
    total: int

    def residue_range(self, residues: int) -> range:
        """Return the residues of the whole input, which has this many, at which the part's records may start."""
        return range((self.number - 1) * residues // self.total, self.number * residues // self.total)


def parse_part(text: str) -> Part:
    if not (match := re.fullmatch(r"(\d+)/(\d+)", text)) or not 1 <= int(match[1]) <= int(match[2]):
        raise OptionError(f"--part is {text!r}, but must be I/N, with I from 1 to N")
    return Part(int(match[1]), int(match[2]))


def records_within(batches: Iterable[Records], wanted: range) -> Iterator[Records]:
    """Yield the records that start at these residues of the whole input, in one batch at least, even if empty."""
    done, found = 0, False
    for records in batches:
        start, stop = np.searchsorted(records.offsets[:-1] + done, [wanted.start, wanted.stop]).tolist()
        done, found = done + records.residue_count, found or start < stop
        if start < stop:
            yield records.slice(start, stop)
    if not found:
        yield records.slice(0, 0)
