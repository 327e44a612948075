"""This aligner is for close relatives, whose alignments stay near one diagonal."""

from dataclasses import replace

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Aligner, Alignments, Pairs, Profiles, SearchContext

WIDEST, MOST_CELLS = 512, 1 << 23
LOOSE_END = 12
"""With more than this left of both sequences at one end, an alignment might go on after a gap beyond the band."""
_TASK_PAIRS = 512


class BandedAligner(Aligner):
    """Gotoh around shared words where that reaches the ends, and else in full: for close relatives."""

    name = "banded"
    priority = 2
    is_for_close_pairs = True

    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        from kinseek_plugins.aligners import bands

        best_step, seeded = int(profiles.table.max(initial=0)) * len(context.tracks), context.alphabet.seed_track
        lengths = np.column_stack([profiles.lengths[pairs.queries], context.targets.lengths[pairs.targets]])
        fits_16_bits, hints = lengths.min(axis=1) * best_step <= np.iinfo(np.int16).max, pairs.scores.copy()

        def run(start: int) -> Alignments:
            task = np.arange(start, min(start + _TASK_PAIRS, len(pairs)))
            firsts, widths = bands.find_bands(
                profiles.segments, context.targets, pairs.take(task), seeded, context.tracks[seeded]
            )
            hints[task[widths == 0]] = 0
            usable, parts = (widths > 0) & (widths <= WIDEST) & (widths * lengths[task, 0] <= MOST_CELLS), []
            for narrow in (True, False):
                if len(chosen := np.flatnonzero(usable & (fits_16_bits[task] == narrow))):
                    some = bands.Bands(firsts[chosen], widths[chosen])
                    found = bands.align_in_bands(
                        profiles,
                        context.targets,
                        pairs.take(task[chosen]),
                        some,
                        context.gaps,
                        np.int16 if narrow else np.int32,
                    )
                    parts.append(replace(found, pairs=task[chosen[found.pairs]]))
            return Alignments.join(parts)

        found = Alignments.join(context.workers.map(run, range(0, len(pairs), _TASK_PAIRS)))
        before, after = found.boxes[:, ::2].min(axis=1), (lengths[found.pairs] - found.boxes[:, 1::2]).min(axis=1)
        found = found.take(
            np.flatnonzero((np.maximum(before, after) <= LOOSE_END) & (found.scores >= min_scores[found.pairs]))
        )
        rest = np.delete(np.arange(len(pairs)), found.pairs)
        exact = context.kernels.align(profiles, replace(pairs, scores=hints).take(rest), context.gaps, min_scores[rest])
        return Alignments.join([found, replace(exact, pairs=rest[exact.pairs])]).by_pair()
