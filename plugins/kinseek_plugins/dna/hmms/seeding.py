"""Find the seeds of profiles of DNA: scan every diagonal, and try a short extension from each that passes."""

import math
from itertools import product

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Pairs, Profiles, SearchContext, Seeds
from kinseek_plugins.dna.hmms import extension, pieces, scan, viterbi

SEED_NATS, SEED_SLOPE, HIGHEST_SEED_NATS = 4.0, 0.35, 12.0
"""A seed needs the first, and this share of the logarithm of the number of cells that are searched, up to the third."""
HIGHEST_SEED_SHARE = 0.4
"""A short profile's seeds need no more than this share of its highest score."""
TRIAL_DROP_NATS, TRIAL_SLACK_NATS, HIGHEST_TRIAL_NATS = 8.0, 6.0, 17.0
"""A short extension must come within the slack of the logarithm of the number of cells, or reach the highest."""
TRIAL_GAIN_NATS = 2.5
"""It must also beat its seed's threshold by this much, which decides in a search as small as that of one read."""
_EIGHTHS_PER_NAT = 8 / math.log(2)
_TASK_BASES, _TASK_TILES = 1 << 19, 32


def seeded_pairs(profiles: Profiles, context: SearchContext, lenience: float) -> Pairs:
    """Return the pairs that have seeds. The thresholds are lower by `lenience` nats."""
    assert profiles.hmm
    search, groups = _Scan(profiles, context, lenience), []
    is_masked = ~profiles.hmm.repeats(profiles.segments) & context.mask
    for masked in (False, True):
        if len(chosen := np.flatnonzero(is_masked == masked)):
            tiles = scan.tiles_of(profiles, chosen)
            groups += [(tiles.part(at, at + _TASK_TILES), masked) for at in range(0, len(tiles[0]), _TASK_TILES)]
    tasks = product(range(context.targets.offsets[0], context.targets.offsets[-1], _TASK_BASES), groups)
    seeds = context.workers.map(lambda task: search.seeds(task[0], *task[1]), list(tasks))
    return _as_pairs(np.concatenate([np.zeros((0, 4), np.int64), *seeds]))


class _Scan:
    """This finds the seeds of one batch of profiles."""

    def __init__(self, profiles: Profiles, context: SearchContext, lenience: float) -> None:
        assert profiles.hmm
        self._context, self._lenience, self._models = context, lenience, viterbi.models_of(profiles)
        self._corrects_composition, self._log_lengths = profiles.hmm.corrects_composition, np.log(profiles.lengths)
        best_steps = profiles.hmm.emissions[:, : pieces.UNKNOWN].max(axis=1).clip(0)
        highest = np.add.reduceat(best_steps, profiles.offsets[:-1], dtype=np.int64) / _EIGHTHS_PER_NAT
        self._caps = self._eighths(np.minimum(HIGHEST_SEED_NATS, HIGHEST_SEED_SHARE * highest) - lenience)
        self._thresholds = self._eighths(SEED_NATS + SEED_SLOPE * self._log_lengths - lenience)

    @staticmethod
    def _eighths(nats: Array) -> Array:
        return np.rint(nats * _EIGHTHS_PER_NAT).astype(np.int64)

    def seeds(self, start: int, tiles: scan.Tiles, masked: bool) -> Array:
        """Return rows of profile, target and a position in each, from the pieces that begin in one span."""
        context, targets, offsets = self._context, self._context.targets, self._context.targets.offsets
        span = np.array([start, min(start + _TASK_BASES, offsets[-1])])
        chosen = np.arange(np.searchsorted(offsets, span[0], "right") - 1, np.searchsorted(offsets, span[1]))
        spans = (span - offsets[chosen, None]).clip(0, targets.lengths[chosen, None])
        parts = pieces.cut(targets, chosen, spans, scan.OVERLAP, self._corrects_composition)
        searched = targets.lengths[parts.targets] if context.pairwise else context.place.whole_residues
        log_searched = np.broadcast_to(np.log(searched), len(parts.targets))
        thresholds = scan.Thresholds(self._thresholds, self._eighths(SEED_SLOPE * log_searched), self._caps)
        found = scan.find_seeds(tiles, targets.codes[0], parts, thresholds, masked)
        profiles, piece, positions, bases = np.ascontiguousarray(found.T)
        owners = parts.targets[piece]
        nats = np.minimum(self._log_lengths[profiles] + log_searched[piece] - TRIAL_SLACK_NATS, HIGHEST_TRIAL_NATS)
        passed = np.minimum(self._thresholds[profiles] + thresholds.of_pieces[piece], self._caps[profiles])
        nats = np.maximum(nats - self._lenience, passed / _EIGHTHS_PER_NAT + TRIAL_GAIN_NATS)
        goals = np.rint(nats * viterbi.POINTS_PER_NAT).astype(np.int64)
        firsts, ends = offsets[owners], offsets[owners + 1]
        anchors = extension.Anchors(profiles, positions, bases, firsts, ends, parts.levels[piece], goals)
        drop = round(TRIAL_DROP_NATS * viterbi.POINTS_PER_NAT)
        reached = extension.reach_goals(self._models, targets.codes[0], anchors, drop)
        return np.column_stack([profiles, owners, positions, bases - firsts])[reached]


def _as_pairs(seeds: Array) -> Pairs:
    """Gather the seeds by pair. Their scores stay unknown, as a short extension tells little of a whole alignment."""
    seeds = seeds[np.lexsort(seeds.T[[2, 3, 1, 0]])]
    firsts = np.flatnonzero(np.diff(seeds[:, 0] << 32 | seeds[:, 1], prepend=-1))
    positions = Seeds(np.r_[firsts, len(seeds)], np.ascontiguousarray(seeds[:, 2:]))
    return Pairs(seeds[firsts, 0], seeds[firsts, 1], np.zeros(len(firsts), np.int64), positions)
