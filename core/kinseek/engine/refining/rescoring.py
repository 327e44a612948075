"""The hits of profile HMMs get their evidence from the Forward algorithm. The aligner only finds where to look."""

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alignments, Pairs, SearchContext, split_by_size
from kinseek.plugin.ragged import places_in_groups
from kinseek.plugin.sorting import lexical_order
from kinseek.scoring import forward, forward_statistics, shared_bias
from kinseek.scoring.hmm_profiles import HmmProfiles, PredictedProfiles

SCREENING_FACTOR, LEAST_SCREENING_EVALUE = 3, 10
BAND = 24
"""The sum includes at least this many positions of the profile on each side of the traced alignment."""
MARGIN = 40
"""It includes this many residues of the target before and after the traced alignment."""
CONTEXT = 80
"""The alphabet sees this many residues before those, to judge their bias."""
LONGEST_REPEAT = 200
"""A longer domain is not summed over the whole target. Each of its copies is corrected for bias, and then added."""
COPY_NATS = 2
"""Each such copy pays this, for the ways to divide the evidence among them."""
SECOND_CHANCE_NATS = 2.5
"""A hit of several tracks that is judged by one of them pays this, as the others have spoken against it."""
_RESIDUES_PER_TASK = 1 << 18


def screening_evalue(evalue: float) -> float:
    """Return the E-value that a pair's best alignment must reach for its sum to be worth computing."""
    return max(SCREENING_FACTOR * evalue, LEAST_SCREENING_EVALUE)


def further_alignments(found: Alignments) -> Array:
    """Return, for each alignment, whether its pair has a better one."""
    order = lexical_order((found.pairs, -found.scores))
    is_further = np.empty(len(found), bool)
    is_further[order] = places_in_groups(found.pairs[order]) > 0
    return is_further


def forward_evidence(
    profiles: HmmProfiles, pairs: Pairs, found: Alignments, further: Array, context: SearchContext, counts_copies: bool
) -> Array:
    """Return -ln(P-value) for each of the alignments, which were found for these pairs.

    With `counts_copies`, a short domain's best alignment is credited with all its copies in the target.
    The `further` alignments keep to their own boxes, or they would get credit for part of a stronger one.
    """
    queries, targets = pairs.queries[found.pairs], pairs.targets[found.pairs]
    heights, widths = profiles.lengths[queries], context.targets.lengths[targets]
    whole = (heights <= LONGEST_REPEAT) & (profiles.are_domains and counts_copies) & ~further
    margins, bands = np.where(whole, widths, MARGIN), np.where(whole, heights + widths, BAND)
    limits = np.column_stack([0 * heights, heights, found.boxes[:, 2] - margins, found.boxes[:, 3] + margins])
    limits = limits.clip(0, np.column_stack([heights, heights, widths, widths]))
    limits[further] = found.boxes[further]
    # A further copy is one of this many alignments, by its first and last position and its place in the target.
    copy_odds = whole / (heights * (heights + 1) / 2 * widths)

    def sum_odds(task: Array) -> Array:
        first, stop = limits[task, 2], limits[task, 3]
        before = np.minimum(first, CONTEXT)
        parts = context.targets.parts(targets[task], first - before, stop)
        factors = np.ones(parts.residue_count, np.float32)
        if profiles.corrects_composition and (bias := context.alphabet.residue_odds(parts)) is not None:
            factors /= np.sqrt(bias)  # This is the power `BIAS_SHARE`.
        regions = forward.Regions(
            codes=parts.codes[0],
            factors=factors,
            starts=parts.offsets[:-1] + before,
            stops=parts.offsets[1:],
            leads=found.boxes[task, 2] - first,
            first_positions=limits[task, 0],
            end_positions=limits[task, 1],
            bands=bands[task],
            copy_odds=copy_odds[task],
        )
        some = found.take(task)
        sums = forward.log_sums(profiles, queries[task], some, regions)
        if profiles.corrects_composition:
            sums -= shared_bias.nats_of(profiles, queries[task], some, regions)
        return sums

    tasks = split_by_size(np.arange(len(found)), limits[:, 3] - limits[:, 2] + CONTEXT, _RESIDUES_PER_TASK)
    sums = np.concatenate(context.workers.map(sum_odds, tasks))
    return forward_statistics.evidence(profiles, context.tracks[0], queries, widths, sums)


def with_long_copies(profiles: HmmProfiles, pairs: Pairs, found: Alignments, nats: Array) -> Array:
    """Add to the evidence of a long domain's best alignment that of its pair's others."""
    further = further_alignments(found)
    is_long = (profiles.lengths[pairs.queries[found.pairs]] > LONGEST_REPEAT) & profiles.are_domains
    of_copies = np.bincount(found.pairs, np.where(further, (nats - COPY_NATS).clip(0), 0))
    return np.where(is_long & ~further, nats + of_copies[found.pairs], nats)


def at_least_by_residues(
    profiles: PredictedProfiles, pairs: Pairs, found: Alignments, nats: Array, context: SearchContext
) -> Array:
    """Raise the hits' evidence to that of their amino acids alone, so that a wrong prediction of a track costs little.

    Hits that the alphabet has rejected stay so.
    """
    if profiles.of_residues is None:
        return nats
    by_residues = forward_evidence(profiles.of_residues, pairs, found, further_alignments(found), context, False)
    return np.where(nats > -np.inf, np.maximum(nats, by_residues - SECOND_CHANCE_NATS), nats)
