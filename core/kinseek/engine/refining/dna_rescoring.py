"""The hits of DNA profiles get their evidence from the Forward algorithm, each copy on its own.

The odds of an HMM average 1 in unrelated DNA. If an alignment gains g nats for each position, a profile of m positions
has m / g stretches whose score falls within a given nat, so in n bases the summed odds pass x about m n / (g x) times.
"""

import math

import numpy as np

from kinseek.engine.refining.rescoring import BAND, MARGIN
from kinseek.jit import Array
from kinseek.plugin import Alignments, Pairs, SearchContext, offsets_of, split_by_size
from kinseek.plugin.fields import GAP_UNIT, SCORE_UNIT
from kinseek.scoring import dna_background, forward
from kinseek.scoring.dna_hmms import DnaHmms
from kinseek.scoring.hmm_profiles import ODDS
from kinseek.scoring.statistics import TYPICAL_LENGTH

SAFETY = 2.0
"""E-values are this many times the theory's, as real DNA has patterns that the model of unrelated DNA lacks."""
GAP_NATS, LEAST_GAIN = 1.5, 0.05
"""A gap takes about this much from the gain of an alignment that is summed over all the places where it could lie."""
FREE_NATS, SPREAD, LEAST_USABLE_SHARE, LONGEST_CHANCE_NATS = 4.0, 0.85, 0.1, 40.0
"""A sum gets the first from the choice of its ends. A gain of x nats varies by the second times the root of x."""
BEST_PATH_SHARE = 0.5
"""A hit's best path has at least this share of the nats of its sum."""
CHANCE_NATS, MOST_CHANCE_NATS = 7.0, 12.0
"""Tens of chance paths come within the first of the logarithm of the number of cells, and thousands within the second.

Those beyond the first are looked at only if the E-value asks for them, and those beyond the second never.
"""
WEAK_NATS, WEAK_MARGIN, WEAK_BAND = 40, 250, 40
"""A path with fewer nats may be the core of a long and faint match, so its sum takes in this margin and band."""
_RESIDUES_PER_TASK = 1 << 15


def trials_by_length(trials: Array, pairs: Pairs, context: SearchContext) -> Array:
    """Count the trials in stretches of the typical length, so that a genome and its contigs get one E-value."""
    targets = context.targets
    lengths = targets.lengths[pairs.targets] if context.pairwise else targets.residue_count / max(1, len(targets))
    return trials * lengths / TYPICAL_LENGTH


def min_scores(profiles: DnaHmms, pairs: Pairs, trials: Array, evalue: float, context: SearchContext) -> Array:
    """Return the score that a path of each pair must reach for its sum to be worth computing."""
    needed = _log_chances(profiles)[pairs.queries] + np.log(trials) - math.log(min(max(evalue, 1e-320), 1e300))
    log_cells = np.log(trials * TYPICAL_LENGTH * profiles.lengths[pairs.queries])
    nats = np.maximum(BEST_PATH_SHARE * needed, needed.clip(log_cells - MOST_CHANCE_NATS, log_cells - CHANCE_NATS))
    return np.floor(nats / context.nats_per_score).clip(1).astype(np.int64)


def forward_evidence(profiles: DnaHmms, pairs: Pairs, found: Alignments, context: SearchContext) -> Array:
    """Return, for each alignment, -ln of the number of such hits that chance gives in one trial."""
    assert profiles.hmm
    queries, targets, codes = pairs.queries[found.pairs], pairs.targets[found.pairs], context.targets.codes[0]
    widths, are_repeats = context.targets.lengths[targets], profiles.hmm.repeats(profiles.segments)[queries]
    is_weak = found.scores * context.nats_per_score < WEAK_NATS
    margins, bands = np.where(is_weak, WEAK_MARGIN, MARGIN), np.where(is_weak, WEAK_BAND, BAND)
    before = np.minimum(margins, found.boxes[:, 0] + BAND // 2)
    after = np.minimum(margins, profiles.lengths[queries] - found.boxes[:, 1] + BAND // 2)
    starts, stops = _with_margins(found, before, after, widths)
    stretches = context.targets.offsets[targets, None] + np.column_stack([0 * widths, starts, stops, widths])

    def sum_odds(task: Array, is_even: bool) -> Array:
        parts = context.targets.parts(targets[task], starts[task], stops[task])
        if profiles.corrects_composition:
            factors = dna_background.factors(codes, stretches[task], are_repeats[task], is_even)
        else:
            factors = np.ones(parts.residue_count, np.float32)
        regions = forward.Regions(
            codes=parts.codes[0],
            factors=factors,
            starts=parts.offsets[:-1],
            stops=parts.offsets[1:],
            leads=found.boxes[task, 2] - starts[task],
            first_positions=np.zeros_like(task),
            end_positions=profiles.lengths[queries[task]],
            bands=bands[task],
            copy_odds=np.zeros(len(task)),
        )
        return forward.log_sums(profiles, queries[task], found.take(task), regions)

    def against_both(task: Array) -> Array:
        """A hit may be of even composition whatever surrounds it, so the two backgrounds are equally likely."""
        return math.log(2) - np.logaddexp(-sum_odds(task, False), -sum_odds(task, True))

    tasks = split_by_size(np.arange(len(found)), stops - starts, _RESIDUES_PER_TASK)
    sums = np.concatenate(context.workers.map(against_both, tasks))
    return sums - _log_chances(profiles)[queries] - np.log(_usable_shares(profiles, queries, sums))


def _with_margins(found: Alignments, before: Array, after: Array, widths: Array) -> tuple[Array, Array]:
    """Return where each sum starts and stops. A margin ends at a stronger neighbour, which would lend it evidence."""
    own_starts, own_stops = found.boxes[:, 2], found.boxes[:, 3]
    starts, stops = np.maximum(own_starts - before, 0), np.minimum(own_stops + after, widths)
    order = np.lexsort((own_starts, found.pairs))
    for distance in range(1, len(order)):
        left, right = order[:-distance], order[distance:]
        are_near = (found.pairs[left] == found.pairs[right]) & (own_starts[right] < own_stops[left] + WEAK_MARGIN)
        if not are_near.any():
            break
        is_weaker = found.scores[left] < found.scores[right]
        own, other = left[are_near & is_weaker], right[are_near & is_weaker]
        stops[own] = own_starts[other].clip(own_stops[own], stops[own])
        own, other = right[are_near & ~is_weaker], left[are_near & ~is_weaker]
        starts[own] = own_stops[other].clip(starts[own], own_starts[own])
    return starts, stops


def _usable_shares(profiles: DnaHmms, queries: Array, sums: Array) -> Array:
    """Return the share of each hit's profile from which a path could still gain its sum before the profile ends."""
    totals, nats = (_gains(profiles) * profiles.lengths)[queries], (sums - FREE_NATS).clip(1, LONGEST_CHANCE_NATS)
    spread = SPREAD * np.sqrt(nats)
    return (spread * np.logaddexp(0, (totals - nats) / spread) / totals).clip(LEAST_USABLE_SHARE, 1)


def _log_chances(profiles: DnaHmms) -> Array:
    """Return ln(m n / g) for each profile, in one trial."""
    return np.log(SAFETY * profiles.lengths * TYPICAL_LENGTH / _gains(profiles))


def _gains(profiles: DnaHmms) -> Array:
    scores, firsts = profiles.emissions[:, : dna_background.BASES], profiles.offsets[:-1]
    odds = ODDS[scores.view(np.uint8)]
    information = np.add.reduceat((odds * scores).sum(axis=1), firsts) / np.add.reduceat(odds.sum(axis=1), firsts)
    opened = offsets_of(profiles.gaps[:, :2].sum(axis=1, dtype=np.int64))
    openings = (opened[profiles.offsets[1:] - 1] - opened[firsts]) * GAP_UNIT / profiles.lengths
    return np.maximum(information * SCORE_UNIT - GAP_NATS * openings, LEAST_GAIN)
