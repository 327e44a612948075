"""A track gives each residue one letter, and says how letters score against each other."""

import json
import math
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from kinseek.base.arrays import ArrayLike
from kinseek.base.cache import cached
from kinseek.base.errors import OptionError, PluginError
from kinseek.jit import Array, kernel
from kinseek.plugin.matrices import load_matrix
from kinseek.plugin.segments import CODE_BITS, MASK_BIT, MAX_LETTERS

_MERGING_VERSION = 1
_MANY_LETTERS = 1 << 18
"""From this many on, encoding is worth a kernel, which lets other threads run."""


@dataclass(frozen=True, eq=False)
class Track:
    """A track is one sequence of letters along a record, such as its amino acids or its 3Di states."""

    name: str
    """The letters are read from the record's field of this name, unless the alphabet derives them."""
    letters: str
    """These are ASCII characters, whose case counts only if some are in lower case. A letter's index is its code.

    A track with over 32 is wide, and takes a slower path: see docs/plugins.md.
    """
    matrix: str | os.PathLike[str] | ArrayLike
    """This is the name or the file of a substitution matrix, or scores with a row and a column for each letter."""
    _: KW_ONLY
    background: Mapping[str, float] | None = None
    """This says how common each real letter is in unrelated sequences. By default all but the wildcard are equal."""
    weight: float = 1.0
    """The matrix is multiplied by this, and rounded."""
    wildcard: str = "X"
    """This letter stands for unknown ones, and for masked residues in a prefilter."""
    ambiguous: Mapping[str, str] = field(default_factory=dict)
    """This maps letters to those that they stand for. One that the matrix lacks scores as their mean."""
    synonyms: Mapping[str, str] = field(default_factory=dict)
    """This maps other spellings to the letters that they are read as."""
    complements: str = ""
    """If the letters have another strand, this gives each one's partner, in the same order."""
    repeat_period: int = 0
    """Tandem repeats are masked up to this period, rounded up to a multiple of 8. With 0, nothing is masked."""
    placeholders: str = ""
    """Long runs of these letters stand for unknown residues, as glycine does in a designed backbone.

    If there are any, a query's long runs of them, or of any one letter, score 0 in this track.
    """
    undefined_ends: bool = False
    """Set this if a record's first and last letter are arbitrary, and must not keep an alignment from its ends."""
    lower_case_masks: bool = False
    """Set this if a lower-case letter in the field marks a residue that seeds nothing, as query or as target."""

    def __post_init__(self) -> None:
        letters = self.letters
        if not (len(set(letters)) == len(letters) and letters.isascii()) or (self.is_wide and "\0" in letters):
            raise PluginError(f"track {self.name}: needs distinct ASCII letters")
        if self.lower_case_masks and letters != letters.upper():
            raise PluginError(f"track {self.name}: with lower_case_masks, its letters must be in upper case")
        for feature in ("repeat_period", "lower_case_masks"):
            if self.is_wide and getattr(self, feature):
                raise PluginError(f"track {self.name}: has over {MAX_LETTERS} letters, and so can have no {feature}")
        if absent := {self.wildcard, *(self.background or ())} - set(letters):
            raise PluginError(
                f"track {self.name}: its wildcard or background names {min(absent)!r}, which is no letter"
            )

    @property
    def is_wide(self) -> bool:
        return len(self.letters) > MAX_LETTERS

    @property
    def is_nucleotide(self) -> bool:
        """Return whether the letters are bases: they have `complements`, or are read from the field `nt`."""
        return bool(self.complements) or self.name == "nt"

    def translates(self, fields: Collection[str]) -> bool:
        """Return whether records with these fields are bases that are compared by their translations."""
        return "nt" in fields and not self.is_nucleotide

    @property
    def code_bits(self) -> int:
        """Return the bits of a residue's byte that hold its code. Arrays by code have one more entry than this."""
        return MASK_BIT - 1 if self.is_wide else CODE_BITS

    @property
    def wildcard_code(self) -> int:
        return self.letters.index(self.wildcard)

    @cached_property
    def frequencies(self) -> Array:
        """Return the background by code, as floats that sum to 1."""
        background = self.background or dict.fromkeys(self.letters.replace(self.wildcard, ""), 1.0)
        weights = np.array([background.get(letter, 0.0) for letter in self.letters.ljust(self.code_bits + 1, "\0")])
        return weights / weights.sum()

    @cached_property
    def scores(self) -> Array:
        """Return the weighted matrix by code, as a square of int8. Unused codes score as the wildcard."""
        count = len(self.letters)
        if isinstance(self.matrix, (str, os.PathLike)):
            values = self._by_code(*load_matrix(os.fspath(self.matrix)))
        elif (values := np.asarray(self.matrix, float)).shape != (count, count):
            raise PluginError(f"track {self.name}: the matrix must be {count} by {count}, a row for each letter")
        values = np.floor(values * self.weight + 0.5)
        if not np.all(np.abs(values) <= 127):
            raise OptionError(f"{self.matrix_name}: scores must lie between -127 and 127")
        codes = [*range(count), *[self.wildcard_code] * (self.code_bits + 1 - count)]
        return values[np.ix_(codes, codes)].astype(np.int8)

    @cached_property
    def nats_per_score(self) -> float:
        """Return how many nats one point of score is worth: lambda of ungapped alignment."""
        return nats_per_score([self])

    def groups(self, most: int) -> list[Array]:
        """Return the codes of the real letters in at most `most` groups, merging those whose scores are most alike."""
        real = np.flatnonzero(self.frequencies)
        scores = self.scores[np.ix_(real, real)]
        return [real[group] for group in _kept_groups(tuple(self.frequencies[real].tolist()), scores.tobytes(), most)]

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
        spellings = (letter if letter in self.letters else letter.upper() for letter in map(chr, range(256)))
        codes = (self.letters.find(self.synonyms.get(letter, letter)) for letter in spellings)
        return bytes(self.wildcard_code if code < 0 else code for code in codes)

    def encode(self, letters: Array) -> Array:
        """Convert a uint8 array of ASCII letters to codes."""
        return _translated(letters, self._encoding)

    def decode(self, codes: Array) -> Array:
        """Convert codes, masked or not, to a uint8 array of ASCII letters."""
        return _translated(codes, self._decoding)

    @cached_property
    def _decoding(self) -> bytes:
        letters = self.letters.ljust(self.code_bits + 1, self.wildcard).encode()
        return bytes(letters[byte & self.code_bits] for byte in range(256))


def _translated(values: Array, table: bytes) -> Array:
    if values.size < _MANY_LETTERS:
        return np.frombuffer(bytearray(values.data).translate(table), np.uint8)
    result = np.empty(values.size, np.uint8)
    _translate(np.ascontiguousarray(values), np.frombuffer(table, np.uint8), result)
    return result


@kernel
def _translate(letters: Array, table: Array, codes: Array) -> None:
    for at in range(len(letters)):
        codes[at] = table[letters[at]]


def are_bases(tracks: Sequence[Track]) -> bool:
    """Return whether these are one track of DNA, whose real letters are A, C, G and T, in that order."""
    first = tracks[0]
    is_dna = first.letters.startswith("ACGTN") and first.complements.startswith("TGCA")
    return len(tracks) == 1 and is_dna and not first.is_wide and bool((first.frequencies[:4] == 0.25).all())


def require_narrow(tracks: Iterable[Track], feature: str) -> None:
    """Refuse a feature that works only with tracks of up to 32 letters."""
    for track in tracks:
        if track.is_wide:
            raise OptionError(f"{feature} takes up to 32 letters, but the track {track.name} has {len(track.letters)}")


def nats_per_score(tracks: Sequence[Track]) -> float:
    """Return Karlin and Altschul's ungapped lambda for independent tracks: the root of E[exp(lambda * score)] = 1."""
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
def _kept_groups(frequencies: tuple[float, ...], matrix: bytes, most: int) -> list[list[int]]:
    """Return `_merge_letters` from the cache, as that takes a twentieth of a small search."""
    identity = repr((_MERGING_VERSION, frequencies, matrix, most)).encode()
    return json.loads(
        cached("groups", identity, lambda: json.dumps(_merge_letters(frequencies, matrix, most)).encode())
    )


def _merge_letters(frequencies: tuple[float, ...], matrix: bytes, most: int) -> list[tuple[int, ...]]:
    """Merge groups of letters until `most` are left, each time the two that add least variance of scores."""
    shares = np.array(frequencies)
    scores = np.frombuffer(matrix, np.int8).reshape(len(shares), -1).astype(float)
    groups: list[tuple[int, ...]] = [(index,) for index in range(len(shares))]

    @cache
    def spread(group: tuple[int, ...]) -> float:
        rows, weights = scores[list(group)], shares[list(group)]
        return round(weights @ (rows - weights @ rows / weights.sum()) ** 2 @ shares, 9)

    while len(groups) > most:
        first, second = min(
            combinations(groups, 2), key=lambda two: spread(two[0] + two[1]) - spread(two[0]) - spread(two[1])
        )
        groups[groups.index(first)] += second
        groups.remove(second)
    return groups
