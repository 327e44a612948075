"""These are NCBI's genetic codes. Where a codon may be either a stop or an amino acid, it is read as the amino acid."""

import functools
from itertools import product

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Option

_STANDARD = "FFLLSSSSYY**CC*WLLLLPPPPHHQQRRRRIIIMTTTTNNKKSSRRVVVVAAAADDEEGGGG"
"""This gives the meaning of each codon, with the bases in the order TCAG."""
CODES = {
    # The codons that differ from the standard code, each with its meaning; and the start codons.
    1: ("", "TTG CTG ATG"),
    2: ("TGAW ATAM AGA* AGG*", "ATT ATC ATA ATG GTG"),
    3: ("TGAW CTTT CTCT CTAT CTGT ATAM", "ATA ATG GTG"),
    4: ("TGAW", "TTA TTG CTG ATT ATC ATA ATG GTG"),
    5: ("TGAW ATAM AGAS AGGS", "TTG ATT ATC ATA ATG GTG"),
    6: ("TAAQ TAGQ", "ATG"),
    9: ("TGAW AAAN AGAS AGGS", "ATG GTG"),
    10: ("TGAC", "ATG"),
    11: ("", "TTG CTG ATT ATC ATA ATG GTG"),
    12: ("CTGS", "CTG ATG"),
    13: ("TGAW ATAM AGAG AGGG", "TTG ATA ATG GTG"),
    14: ("TAAY TGAW AAAN AGAS AGGS", "ATG"),
    15: ("TAGQ", "ATG"),
    16: ("TAGL", "ATG"),
    21: ("TGAW ATAM AAAN AGAS AGGS", "ATG GTG"),
    22: ("TCA* TAGL", "ATG"),
    23: ("TTA*", "ATT ATG GTG"),
    24: ("TGAW AGAS AGGK", "TTG CTG ATG GTG"),
    25: ("TGAG", "TTG ATG GTG"),
    26: ("CTGA", "CTG ATG"),
    27: ("TAAQ TAGQ TGAW", "ATG"),
    28: ("TAAQ TAGQ TGAW", "ATG"),
    29: ("TAAY TAGY", "ATG"),
    30: ("TAAE TAGE", "ATG"),
    31: ("TAAE TAGE TGAW", "ATG"),
    32: ("TAGW", "TTG CTG ATT ATC ATA ATG GTG"),
    33: ("TAAY TGAW AGAS AGGK", "TTG CTG ATG GTG"),
}
TRANSLATION_TABLE = Option("translation_table", int, 1, "NCBI's number of the genetic code.", choices=tuple(CODES))
IUPAC = "-ACMGRSVTWYHKDBN"
"""A letter's index in this string holds its bases as bits: A 1, C 2, G 4 and T 8."""


@functools.cache
def codon_tables(number: int, all_starts: bool = True) -> tuple[Array, Array]:
    """Return two tables, indexed by three IUPAC letters as 12 bits: the amino acid, and whether the codon is a start.

    An ambiguous codon has a meaning only if all codons that it could be agree on it. Without `all_starts`, only ATG is
    a start codon.
    """
    changes, starts = CODES[number][0], CODES[number][1] if all_starts else "ATG"
    meanings = dict(zip(map("".join, product("TCAG", repeat=3)), _STANDARD, strict=True))
    meanings |= {change[:3]: change[3] for change in changes.split()}
    bits = np.array([IUPAC.index(a) << 8 | IUPAC.index(b) << 4 | IUPAC.index(c) for a, b, c in map(list, meanings)])
    possible = np.arange(1 << 12)[:, None] & bits == bits
    letters, is_start = np.array(list(map(ord, meanings.values()))), np.isin(list(meanings), starts.split())
    lowest, highest = np.where(possible, letters, 255).min(axis=1), np.where(possible, letters, 0).max(axis=1)
    return np.where(lowest == highest, lowest, ord("X")).astype(np.uint8), (lowest == highest) & (
        is_start | ~possible
    ).all(axis=1)
