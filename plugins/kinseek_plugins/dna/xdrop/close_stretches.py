"""Cross the stretches where two nucleotide sequences are so alike that no gap can pay, by comparing them alone.

To leave a diagonal and come back takes two gaps. That gains nothing while the mismatches nearby cost no more.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import simd
from kinseek.plugin import CODE_BITS, GapCosts, Profiles
from kinseek_plugins.dna.xdrop.paths import PairSequences

CHUNK = 16
SPARED_CHUNKS = 2
"""This many close chunks are left for the alignment with gaps, as a gap may belong before the place where it shows."""


class Closeness(NamedTuple):
    most_mismatches: int
    """Two neighbouring chunks may have this many. With -1, nothing is close."""
    match: int
    mismatch: int
    shape: simd.Shape = simd.Shape(1, CHUNK)


NEVER_CLOSE = Closeness(-1, 0, 0)


def closeness_of(profiles: Profiles, gaps: GapCosts) -> Closeness:
    """Return the rule for these scores. It needs one score for all matches of bases, and one for all mismatches."""
    if not profiles.by_code or len(profiles.segments.codes) > 1:
        return NEVER_CLOSE
    scores = profiles.table[:4, 0, :4]
    match, mismatch = int(scores[0, 0]), int(scores[0, 1])
    if not match > 0 > mismatch or (scores != np.where(np.eye(4), match, mismatch)).any():
        return NEVER_CLOSE
    cheaper_than_gaps = (2 * gaps.open + match) // (match - mismatch)
    outweighed = CHUNK * match // (2 * (match - mismatch))  # The best end of an alignment is then never passed over.
    return Closeness(min(cheaper_than_gaps, outweighed), match, mismatch)


def _mismatches(pair: PairSequences, i: int, j: int, shape: simd.Shape) -> int:
    """Count the mismatches of the chunks that start at i and j. An ambiguity code makes it a whole chunk's worth."""
    query, target = simd.load(pair.query[0], i, shape), simd.load(pair.target[0], j, shape)
    code_bits = simd.splat(query, CODE_BITS)
    if simd.greater_lanes((query | target) & code_bits, simd.splat(query, 3)):
        return CHUNK
    return simd.population_count(simd.greater_lanes((query - target) & code_bits, simd.splat(query, 0)))


def close_stretch(pair: PairSequences, i: int, j: int, direction: int, most: int, rule: Closeness) -> tuple[int, int]:
    """Return how many pairs from residues i and j on, forward or back, need no gap, up to `most`; and their score."""
    if direction > 0:
        room = min(pair.query_stop - i, pair.target_stop - j, most)
    else:
        room = min(i - pair.query_start + 1, j - pair.target_start + 1, most)
        i, j = i - CHUNK + 1, j - CHUNK + 1
    chunks = total = last = before_last = 0
    while (chunks + 1) * CHUNK <= room and rule.most_mismatches >= 0:
        count = _mismatches(pair, i + direction * chunks * CHUNK, j + direction * chunks * CHUNK, rule.shape)
        if last + count > rule.most_mismatches:
            break
        chunks, total, last, before_last = chunks + 1, total + count, count, last
    length, mismatches = max(chunks - SPARED_CHUNKS, 0) * CHUNK, total - last - before_last
    return length, (length - mismatches) * rule.match + mismatches * rule.mismatch
