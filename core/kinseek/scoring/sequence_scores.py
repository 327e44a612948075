"""This is the Forward score of a whole protein on HMMER's scale, before any correction for bias (Eddy 2008).

It comes from the stored profile, which is rounded, so it serves only to screen pairs for a rescorer.
"""

from collections.abc import Sequence

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments, Segments, Track
from kinseek.scoring import forward
from kinseek.scoring.hmm_profiles import HmmProfiles

_UNALIGNED_STRETCHES = 3
"""The model expects this many stretches of equal length beside and between the domains."""


def nats(
    consensus: Segments,
    emissions: Array,
    gaps: Array,
    profiles: Array,
    sequences: Segments,
    track: Track,
    background: Sequence[float] | None,
) -> Array:
    """Return the score of each sequence against its entry in `profiles`, which counts among these stored HMMs."""
    hmms = HmmProfiles(
        emissions[:, None], consensus, emissions=emissions, gaps=gaps, corrects_composition=False, are_domains=True
    )
    heights, widths, real = consensus.lengths[profiles], sequences.lengths, np.flatnonzero(track.frequencies)
    by_letter = np.ones(MAX_LETTERS, np.float32)
    if background is not None:
        by_letter[real] = track.frequencies[real] * np.sum(background) / np.array(background)
    # A residue outside the domains costs this. All are charged for it, and the aligned ones get it back.
    staying = widths / (widths + _UNALIGNED_STRETCHES)
    factors = by_letter[sequences.codes[0] & CODE_BITS] / staying.astype(np.float32).repeat(widths)
    # A domain leaves a stretch, starts and ends at some of the profile's positions, and is the last with even odds.
    domain_odds = (1 - staying) / (heights * (heights + 1) / 2) / 2
    zeros = 0 * heights
    regions = forward.Regions(
        codes=sequences.codes[0],
        factors=factors,
        starts=sequences.offsets[:-1],
        stops=sequences.offsets[1:],
        leads=zeros,
        first_positions=zeros,
        end_positions=heights,
        bands=heights + widths,
        copy_odds=domain_odds,
    )
    untraced = Alignments(zeros, zeros, zeros.repeat(4).reshape(-1, 4), np.zeros(0, np.uint32), np.append(zeros, 0))
    of_domains = forward.log_sums(hmms, profiles, untraced, regions) + np.log(domain_odds)
    of_null = widths * np.log(widths / (widths + 1)) - np.log(widths + 1)
    return of_domains + widths * np.log(staying) + np.log(1 - staying) - of_null
