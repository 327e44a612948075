"""Proteins with the lengths and the letters of real ones, for machines that have no data."""

from collections.abc import Iterator

import numpy as np

from kinseek.jit import Array

# fmt: off
LENGTHS = (
    7, 51, 65, 78, 88, 100, 113, 124, 134, 147, 158, 171, 184, 194, 205, 216, 227, 239, 253, 268, 280, 294, 307, 319,
    333, 345, 357, 369, 384, 398, 416, 436, 454, 477, 498, 518, 540, 569, 596, 617, 640, 664, 697, 744, 804, 872, 955,
    1088, 1275, 1679, 2210, 2875, 5081, 8081,
)
# fmt: on
PERCENTILES = (*range(0, 100, 2), 99, 99.5, 99.9, 100)
"""`LENGTHS` are these percentiles of the benchmarks' 20,000 UniProt proteins, and `PER_MILLE` is their composition."""
LETTERS = np.frombuffer(b"ACDEFGHIKLMNPQRSTVWY", np.uint8)
PER_MILLE = (75, 16, 54, 68, 39, 66, 23, 58, 61, 96, 23, 43, 49, 40, 54, 75, 54, 65, 11, 30)
FAMILY_SIZE = 10


def real_lengths(count: int, rng: np.random.Generator) -> Array:
    """Return lengths that are evenly spread over the percentiles, in random order."""
    shares = (rng.permutation(count) + 0.5) / count
    return np.rint(np.interp(100 * shares, PERCENTILES, LENGTHS)).astype(np.int64)


def families(count: int, rng: np.random.Generator) -> Iterator[tuple[str, str]]:
    """Yield this many proteins. Each has lost a few residues of its family's ancestor, and changed up to half."""
    pool = LETTERS.repeat(PER_MILLE)
    for family, length in enumerate(real_lengths(-(-count // FAMILY_SIZE), rng)):
        members = min(FAMILY_SIZE, count - family * FAMILY_SIZE)
        ancestor, others = rng.choice(pool, length), rng.choice(pool, (members, length))
        changed = np.where(rng.random(others.shape) < rng.uniform(0, 0.5, (members, 1)), others, ancestor)
        for member, (letters, kept) in enumerate(zip(changed, rng.random(others.shape) > 0.005, strict=True)):
            yield f"f{family}m{member}", letters[kept].tobytes().decode()
