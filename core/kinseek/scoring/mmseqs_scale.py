"""These functions put scores on MMseqs2's scale, for pipelines that filter on fixed bit scores.

Its bits are Karlin and Altschul's with no regard to the lengths, and are for `corrected_scores`.
"""

import math

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import GapCosts, Track

BLOSUM62_ENTROPY = 0.4


def _entropy(track: Track) -> float:
    """Return the matrix's relative entropy, in nats a pair. The higher it is, the less gaps add to chance scores."""
    nats = track.nats_per_score * track.scores
    return float((np.outer(track.frequencies, track.frequencies) * np.exp(nats) * nats).sum())


def bits(scores: Array, track: Track, gaps: GapCosts | None) -> Array:
    """Return the bits of raw scores; `gaps` is None for ungapped alignment.

    MMseqs2 finds lambda and K by simulation. These formulas were fitted to its output for BLOSUM62 at ten gap
    costs, for three other matrices and for DNA.
    """
    ungapped, loss = track.nats_per_score, 0.0
    if gaps:
        loss = min(0.5, 1.324 * math.exp(-1.118 * ungapped * gaps.open) * (ungapped * gaps.extend) ** -1.5)
        loss *= (BLOSUM62_ENTROPY / _entropy(track)) ** 0.37
    factor, ungapped_k = (1.0, 0.43) if track.is_nucleotide else (1.013, 0.145)
    return (factor * ungapped * (1 - loss) * scores - math.log(ungapped_k) + 7.8 * loss) / math.log(2)
