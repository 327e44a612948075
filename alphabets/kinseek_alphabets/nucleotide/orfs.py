"""These functions find and translate the open reading frames in all six frames."""

import functools
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Origins, Segments, Track, reverse_complement
from kinseek_alphabets.nucleotide.genetic_codes import IUPAC, codon_tables

FROM_FIRST_START, FROM_ANYWHERE, FROM_LAST_START = range(3)
UNKNOWN_RUN = 10
"""This many unknown codons in a row end an ORF, so that a gap in an assembly never becomes one."""
LONGEST_ORF = 200_000
"""Only satellite repeats go on for longer without a stop. They are cut here."""
SHORTEST_PIECE = 8
"""No ORF of fewer codons than this could give a significant hit."""
STOP, UNKNOWN = b"*X"

_BITS = np.array(
    [IUPAC.find(letter) if letter in IUPAC[1:] else 15 for letter in (chr(b).replace("U", "T") for b in range(256))],
    np.uint8,
)
_COMPLEMENT_BITS = _BITS[list(reverse_complement(bytes(range(256)))[::-1])]


class Rules(NamedTuple):
    """These rules define an ORF. `min_length` is in codons."""

    min_length: int
    read_share: float
    """Unless this is 0, an ORF may be shorter if it has this share of its record, and `SHORTEST_PIECE` codons."""
    start_mode: int
    all_starts: bool
    directions: Array
    bridge: bool
    """If this is set, a short read's frame goes on through a lone stop that would leave no ORF in it.

    Such a stop is most likely a sequencing error.
    """


class _Found(NamedTuple):
    letters: Array
    offsets: Array
    origins: Origins


def translate(bases: Array, offsets: Array, table: int, rules: Rules, track: Track) -> Segments:
    """Return the ORFs without their stop codons, ordered by record, strand, frame and position."""
    residues = len(rules.directions) * len(bases)
    room = residues // rules.min_length + 1
    if rules.read_share:  # A short read has at most one ORF in each frame.
        room += 3 * len(rules.directions) * (len(offsets) - 1)
    origins = Origins(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int8))
    found = _Found(np.empty(residues + 1, np.uint8), np.zeros(room + 1, np.int64), origins)
    count = _find_orfs(bases, offsets, (_BITS, _COMPLEMENT_BITS), codon_tables(table, rules.all_starts), rules, found)
    origins = Origins(*(column[:count].copy() for column in origins))
    return Segments((track.encode(found.letters[: found.offsets[count]]),), found.offsets[: count + 1].copy(), origins)


@functools.cache
def codon_table(table: int, track: Track) -> Array:
    """Return the codes of codons, as `Alphabet.codon_table` describes them."""
    meanings, letters = track.encode(codon_tables(table, False)[0]), slice(ord("A") - 1, ord("A") + 31)
    strands = (bits[letters].astype(np.int64) for bits in (_BITS, _COMPLEMENT_BITS))
    return np.stack([meanings[bits[:, None, None] << 8 | bits[:, None] << 4 | bits] for bits in strands])


def _min_length(base_count: int, rules: Rules) -> int:
    of_read = max(int(rules.read_share * (base_count // 3) + 0.5), SHORTEST_PIECE)
    return min(of_read, rules.min_length) if rules.read_share > 0 else rules.min_length


def _codon_at(bases: Array, place: int, direction: int, bits: Array) -> int:
    return bits[bases[place]] << 8 | bits[bases[place + direction]] << 4 | bits[bases[place + 2 * direction]]


def _lone_stop(bases: Array, place: int, direction: int, count: int, bits: Array, meanings: Array, least: int) -> int:
    """Return the index of a frame's only stop codon if both sides of it are too short for an ORF, or else -1."""
    found = -1
    for index in range(count if count < 2 * least else 0):
        if meanings[_codon_at(bases, place + 3 * direction * index, direction, bits)] == STOP:
            if found >= 0:
                return -1
            found = index
    return found if 0 < found < least and 0 < count - 1 - found < least else -1


@kernel
def _find_orfs(
    all_bases: Array,
    offsets: Array,
    bit_tables: tuple[Array, Array],
    codons: tuple[Array, Array],
    rules: Rules,
    found: _Found,
) -> int:
    meanings, is_start = codons
    count = 0
    for record in range(len(offsets) - 1):
        bases = all_bases[offsets[record] : offsets[record + 1]]
        least = _min_length(len(bases), rules)
        for reading in range(3 * len(rules.directions)):
            direction, frame = rules.directions[reading // 3], reading % 3
            bits = bit_tables[int(direction < 0)]
            place, codon_count = frame if direction > 0 else len(bases) - 1 - frame, max(len(bases) - frame, 0) // 3
            letters = found.letters[found.offsets[count] :]
            start = length = unknown = 0
            bridged = _lone_stop(bases, place, direction, codon_count, bits, meanings, least) if rules.bridge else -1
            for index in range(codon_count + 1):
                letter, starts_here = STOP, False
                if index < codon_count:
                    codon = _codon_at(bases, place, direction, bits)
                    letter, starts_here = meanings[codon], is_start[codon] != 0
                stops = letter == STOP and index != bridged
                if starts_here and rules.start_mode == FROM_LAST_START:
                    length = unknown = 0
                # A gene may have started before the record does.
                from_here = rules.start_mode == FROM_ANYWHERE or index == 0
                if not stops and (length or starts_here or (from_here and letter != UNKNOWN)):
                    start = start if length else place
                    letters[length], length = letter, length + 1
                    unknown = unknown + 1 if letter == UNKNOWN else 0
                if stops or unknown == UNKNOWN_RUN or length == LONGEST_ORF:
                    length -= unknown
                    if length >= least:
                        found.origins.record[count], found.origins.start[count] = record, start
                        found.origins.step[count], found.offsets[count + 1] = (
                            3 * direction,
                            found.offsets[count] + length,
                        )
                        count, letters = count + 1, letters[length:]
                    length = unknown = 0
                place += 3 * direction
    return count
