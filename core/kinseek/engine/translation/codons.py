"""These functions translate any stretch of a record, stop codons included, by the alphabet's `codon_table`."""

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Origins, Segments, offsets_of
from kinseek.store.encoded_records import EncodedRecords

BASES = "fields/nt"
CODON = 3
LETTER_BITS = 31


def code_at(bases: Array, place: int, direction: int, table: Array) -> int:
    """Return the code of the codon that starts at this base, and runs in this direction."""
    first, second, third = bases[place], bases[place + direction], bases[place + 2 * direction]
    return table[
        (direction < 0) << 15 | (first & LETTER_BITS) << 10 | (second & LETTER_BITS) << 5 | third & LETTER_BITS
    ]


def translated(origins: Origins, counts: Array, records: EncodedRecords, table: Array) -> Segments:
    """Return `counts` codons from each of these origins on."""
    offsets = offsets_of(counts)
    codes, starts = np.empty(offsets[-1], np.uint8), records.offsets[origins.record] + origins.start
    _translate(records.arrays[BASES], starts, np.sign(origins.step).astype(np.int64), offsets, table, codes)
    return Segments((codes,), offsets, origins)


@kernel
def _translate(bases: Array, starts: Array, directions: Array, offsets: Array, table: Array, codes: Array) -> None:
    for stretch in range(len(starts)):
        place, direction = starts[stretch], directions[stretch]
        for at in range(offsets[stretch], offsets[stretch + 1]):
            codes[at] = code_at(bases, place, direction, table)
            place += CODON * direction
