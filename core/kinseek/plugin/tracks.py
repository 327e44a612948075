"""A track: one letter per residue, and how letters score."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from kinseek.base.errors import OptionError, PluginError
from kinseek.jit import Array
from kinseek.plugin.matrices import load_matrix
from kinseek.plugin.segments import CODE_BITS, MAX_LETTERS


@dataclass(frozen=True, eq=False)
class Track:
    name: str
    """Also the field of a record that the letters are read from, unless the alphabet makes them itself."""
    letters: str
    """Up to 32 upper-case ASCII characters. A letter's place is its code."""
    matrix: str | os.PathLike[str] | ArrayLike
    """The name or file of a substitution matrix, or scores with a row and a column for each letter."""
    _: KW_ONLY
    background: Mapping[str, float] | None = None
    """How common each real letter is in unrelated sequences. By default all but the wildcard are equally common."""
    weight: float = 1.0
    """The matrix is multiplied by this, and rounded."""
    wildcard: str = "X"
    """Stands for unknown letters, and for masked residues in a prefilter."""
    ambiguous: Mapping[str, str] = field(default_factory=dict)
    """Letters that stand for others. One that the matrix lacks scores as their mean."""
    synonyms: Mapping[str, str] = field(default_factory=dict)
    """Other spellings of letters, which are read as them."""
    complements: str = ""
    """For letters that have another strand: each one's partner, in the same order."""
    repeat_period: int = 0
    """Mask tandem repeats with periods up to this, rounded up to a multiple of 8. 0 masks nothing."""
    placeholders: str = ""
    """Letters that stand in for unknown ones in a long run, as glycine does in a designed backbone. If there are any,
    a query's long runs of them, or of any one letter, score 0 in this track."""
    undefined_ends: bool = False
    """Whether a record's first and last letter are arbitrary, so that they must not keep an alignment from its end."""

    def __post_init__(self) -> None:
        letters = self.letters
        if not (len(set(letters)) == len(letters) <= MAX_LETTERS and letters.isascii() and letters == letters.upper()):
            raise PluginError(f"track {self.name}: needs up to {MAX_LETTERS} distinct upper-case ASCII letters")
        if absent := {self.wildcard, *(self.background or ())} - set(letters):
            raise PluginError(
                f"track {self.name}: its wildcard or background names {min(absent)!r}, which is no letter"
            )

    @property
    def wildcard_code(self) -> int:
        return self.letters.index(self.wildcard)

    @cached_property
    def frequencies(self) -> Array:
        """The background by code, for all MAX_LETTERS codes. It sums to 1."""
        background = self.background or dict.fromkeys(self.letters.replace(self.wildcard, ""), 1.0)
        weights = np.array([background.get(letter, 0.0) for letter in self.letters.ljust(MAX_LETTERS, "\0")])
        return weights / weights.sum()

    @cached_property
    def scores(self) -> Array:
        """The weighted matrix by code: int8, MAX_LETTERS square. Unused codes score as the wildcard."""
        count = len(self.letters)
        if isinstance(self.matrix, (str, os.PathLike)):
            values = self._by_code(*load_matrix(os.fspath(self.matrix)))
        elif (values := np.asarray(self.matrix, float)).shape != (count, count):
            raise PluginError(f"track {self.name}: the matrix must be {count} by {count}, a row for each letter")
        values = np.floor(values * self.weight + 0.5)
        if not np.all(np.abs(values) <= 127):
            raise OptionError(f"{self.matrix_name}: scores must lie between -127 and 127")
        codes = [*range(count), *[self.wildcard_code] * (MAX_LETTERS - count)]
        return values[np.ix_(codes, codes)].astype(np.int8)

    @cached_property
    def nats_per_score(self) -> float:
        """The scale of its scores: lambda of ungapped alignment."""
        return nats_per_score([self])

    def groups(self, most: int) -> list[Array]:
        """The real letters' codes in at most this many groups, merged where that blurs the scores least."""
        real = np.flatnonzero(self.frequencies)
        scores = self.scores[np.ix_(real, real)]
        return [real[list(group)] for group in _merged(tuple(self.frequencies[real]), scores.tobytes(), most)]

    @property
    def matrix_name(self) -> str:
        return os.fspath(self.matrix) if isinstance(self.matrix, (str, os.PathLike)) else f"the {self.name} matrix"

    def _by_code(self, known: str, values: Array) -> Array:
        real = {letter: share for letter, share in zip(self.letters, self.frequencies, strict=False) if share}
        if missing := "".join(letter for letter in real if letter not in known):
            raise OptionError(f"{self.matrix_name}: has no scores for {missing}, which the {self.name} track needs")
        unknown = {self.wildcard: 1.0} if self.wildcard in known else real
        mixtures = np.zeros((len(self.letters), len(known)))
        for row, letter in zip(mixtures, self.letters, strict=True):
            parts = dict.fromkeys(letter if letter in known else self.ambiguous.get(letter, ""), 1.0) or unknown
            for part, share in parts.items():
                row[known.index(part)] = share / sum(parts.values())
        return mixtures @ values @ mixtures.T

    @cached_property
    def _encoding(self) -> bytes:
        codes = (
            self.letters.find(self.synonyms.get(letter, letter)) for letter in map(str.upper, map(chr, range(256)))
        )
        return bytes(self.wildcard_code if code < 0 else code for code in codes)

    def encode(self, letters: Array) -> Array:
        """Codes for ASCII letters."""
        return np.frombuffer(bytearray(letters.data).translate(self._encoding), np.uint8)

    def decode(self, codes: Array) -> Array:
        """ASCII letters for codes, masked or not."""
        return np.frombuffer(codes.tobytes().translate(self._decoding), np.uint8)

    @cached_property
    def _decoding(self) -> bytes:
        letters = self.letters.ljust(MAX_LETTERS, self.wildcard).encode()
        return bytes(letters[byte & CODE_BITS] for byte in range(256))


def nats_per_score(tracks: Sequence[Track]) -> float:
    """Karlin and Altschul's ungapped lambda for independent tracks: the root of E[exp(lambda * score)] = 1."""
    chances = [np.outer(track.frequencies, track.frequencies) for track in tracks]
    parts = [
        (track.scores[chance > 0].astype(float), chance[chance > 0])
        for track, chance in zip(tracks, chances, strict=True)
    ]
    names = " with ".join(track.matrix_name for track in tracks)
    if sum(scores @ chance for scores, chance in parts) >= 0 or sum(scores.max() for scores, _ in parts) <= 0:
        raise OptionError(f"{names}: local alignment needs a negative mean score and some positive score")
    if max(np.abs(track.scores).max() for track in tracks) > (limit := 127 // len(tracks)):
        raise OptionError(f"{names}: with {len(tracks)} tracks, scores must lie between -{limit} and {limit}")
    low, high = 0.0, 5.0
    for _ in range(32):  # Bisection lands on the same number whatever the last bit of exp is.
        middle = (low + high) / 2
        too_high = sum(math.log(np.exp(middle * scores) @ chance) for scores, chance in parts) > 0
        low, high = (low, middle) if too_high else (middle, high)
    return high


@cache
def _merged(frequencies: tuple[float, ...], matrix: bytes, most: int) -> list[tuple[int, ...]]:
    shares = np.array(frequencies)
    scores = np.frombuffer(matrix, np.int8).reshape(len(shares), -1).astype(float)
    groups: list[tuple[int, ...]] = [(index,) for index in range(len(shares))]

    @cache
    def blur(group: tuple[int, ...]) -> float:
        rows, weights = scores[list(group)], shares[list(group)]
        return round(weights @ (rows - weights @ rows / weights.sum()) ** 2 @ shares, 9)

    while len(groups) > most:
        first, second = min(
            combinations(groups, 2), key=lambda two: blur(two[0] + two[1]) - blur(two[0]) - blur(two[1])
        )
        groups[groups.index(first)] += second
        groups.remove(second)
    return groups
