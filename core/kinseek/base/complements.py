"""The other strand of DNA."""

_BASES, _PARTNERS = b"ACGTURYKMBDHV", b"TGCAAYRMKVHDB"
_COMPLEMENTS = bytes.maketrans(_BASES + _BASES.lower(), _PARTNERS + _PARTNERS.lower())


def reverse_complement(bases: bytes) -> bytes:
    """Return the other strand of these IUPAC letters, in the same case. U pairs with A, and other bytes stay."""
    return bases.translate(_COMPLEMENTS)[::-1]
