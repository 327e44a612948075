"""Rank every target by its best ungapped match."""

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Job, Pairs, Profiles, SearchContext
from kinseek_plugins.prefilters.ranking import (
    ScoreRanked,
    for_queries,
    length_bonuses,
    min_score,
    needs_unmasked_targets,
    plain_residues,
)

SHORT_JOB_CELLS = 2e12
"""Two cores scan this many cells in some seconds."""
FEW_QUERY_RESIDUES = 4000
"""Scanning for this many query residues costs no more than building an index would."""
PAIRWISE_NATS, PAIRWISE_EXCESS_NATS = 10, 2
"""Where there is no list to fill, a match needs `PAIRWISE_NATS`, and this much more than ln of its matrix's cells."""
LENIENCE_NATS = 2
"""For a rescorer, it needs this much less."""


class GaplessPrefilter(ScoreRanked):
    """Scan all targets without gaps: the most sensitive, at a cost of query times database."""

    name = "gapless"
    priority = 20
    takes_wide_tracks = True
    scans = True

    @classmethod
    def suits(cls, job: Job) -> bool:
        residues = job.query_residues / job.scan_speed
        few_queries = residues <= FEW_QUERY_RESIDUES and set(job.indexes) <= {"sparse"}
        return few_queries or residues * job.target_residues <= SHORT_JOB_CELLS

    def prepare(self, context: SearchContext) -> None:
        self._bonuses = length_bonuses(context)

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        unmasked = needs_unmasked_targets(profiles) | (not context.mask)
        if profiles.distant:
            # Masks would hide the tandem copies of a domain, and only a query with repeats of its own needs them.
            unmasked |= plain_residues(profiles) == profiles.lengths
        return Pairs.join(
            [
                for_queries(profiles, ~unmasked, lambda some: scan(some, context, self._bonuses, masked=True)),
                for_queries(profiles, unmasked, lambda some: scan(some, context, self._bonuses, masked=False)),
            ]
        )


def scan(profiles: Profiles, context: SearchContext, bonuses: Array, masked: bool) -> Pairs:
    """Return each query's best targets by the backend's gapless scan."""
    lenience = LENIENCE_NATS * context.rescored
    least = round((PAIRWISE_NATS - lenience) / context.nats_per_score) if context.pairwise else min_score(context)
    pairs = context.kernels.top_gapless(
        profiles, bonuses=bonuses, keep=context.max_seqs, min_score=max(1, least), masked=masked
    )
    if not context.pairwise:
        return pairs
    cells = profiles.lengths[pairs.queries] * context.targets.lengths[pairs.targets]
    needed = np.log(cells) + PAIRWISE_EXCESS_NATS - lenience
    return pairs.take(np.flatnonzero(pairs.scores * context.nats_per_score >= needed))
