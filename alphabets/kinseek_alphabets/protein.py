"""Amino acids."""

from kinseek.plugin import Alphabet, Track

# Robinson and Robinson 1991, per thousand.
_FREQUENCIES = (78, 19, 54, 63, 39, 74, 22, 51, 57, 90, 22, 45, 52, 43, 51, 71, 58, 64, 13, 32)
_STANDARD = "ACDEFGHIKLMNPQRSTVWY"

AMINO_ACIDS = Track(
    "aa",
    _STANDARD + "XBZJUO*",
    "BLOSUM62",
    background=dict(zip(_STANDARD, _FREQUENCIES, strict=True)),
    ambiguous={"B": "DN", "Z": "EQ", "J": "IL"},
    repeat_period=48,
)


class ProteinAlphabet(Alphabet):
    """Amino acids, scored with BLOSUM62 and gaps of 11/1."""

    name = "protein"
    priority = 10
    tracks = (AMINO_ACIDS,)
    random_background = True
