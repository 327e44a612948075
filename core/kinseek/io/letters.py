"""Tell nucleotides from amino acids."""

from collections.abc import Sequence

import numpy as np

from kinseek.jit import Array

_NUCLEOTIDE_SHARE = 0.9


def sequence_field(sequences: Sequence[Array]) -> str:
    """`nt` or `aa`, from all the letters together: one short record can look like either."""
    step = sum(map(len, sequences)) // 100_000 | 1
    counts = sum((np.bincount(letters[::step], minlength=256) for letters in sequences), np.zeros(256, int))
    bases, unknown = counts[list(b"ACGTU")].sum(), counts[list(b"NX")].sum()
    return "nt" if bases and bases >= _NUCLEOTIDE_SHARE * (counts.sum() - unknown) else "aa"
