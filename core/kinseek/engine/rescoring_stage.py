"""With a rescorer, this stage replaces the aligner. It screens the candidates, and the plugin scores the rest."""

import math
from dataclasses import dataclass, replace

import numpy as np

from kinseek.engine import contracts
from kinseek.engine.alignment import AlignmentStage
from kinseek.engine.batches import QueryBatch
from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import ENVELOPE_COLUMNS, Table
from kinseek.jit import Array
from kinseek.plugin import Domains, Pairs, Profiles, Rescorer, RescoringJob, Texts, split_by_size
from kinseek.store.stored_profiles import stored_hmms

GAPPED_EXCESS_NATS = 4.0
"""A pair's best alignment with fixed gap costs must exceed ln of its matrix's cells by this much."""
MARGIN_NATS = 1.5
"""A pair goes on if its Forward score, from the rounded profile, falls short of what it needs by no more than this."""
_TASK_CELLS = 1 << 26


@dataclass(frozen=True, eq=False, kw_only=True)
class RescoringStage(AlignmentStage):
    """The profiles are its queries. Except in `align`, pairs have the index of a profile in its whole batch."""

    rescorer: Rescorer
    job: RescoringJob
    screens: bool
    """This is false if the rescorer is to see every candidate."""

    def align(
        self, queries: QueryBatch, indices: Array, profiles: Profiles, pairs: Pairs, to_beat: Array | int = 0
    ) -> Table:
        rows = self.with_gapped_match(profiles, pairs)
        chosen = replace(pairs, queries=indices[pairs.queries]).take(rows)
        table = self.hits(queries, chosen)
        return replace(table, alignments=table.alignments.of_pairs(rows))

    def with_gapped_match(self, profiles: Profiles, pairs: Pairs) -> Array:
        """Return the rows of the pairs of these profiles that are worth a Forward score."""
        context = self.context
        if not (self.screens and len(pairs)):
            return np.arange(len(pairs))
        cells = profiles.lengths[pairs.queries] * context.targets.lengths[pairs.targets]
        nats = context.kernels.score(profiles, pairs, context.gaps) * context.nats_per_score
        return np.flatnonzero(nats >= np.log(cells) + GAPPED_EXCESS_NATS)

    def hits(self, queries: QueryBatch, pairs: Pairs) -> Table:
        """Return the domains of the pairs that reach the Forward score which their profiles need."""
        context, least_nats = self.context, self.rescorer.least_nats(self.job)[pairs.queries]
        rows = np.flatnonzero(least_nats < np.inf)
        if self.screens:
            rows = rows[self._forward_nats(queries, pairs.take(rows)) >= least_nats[rows] - MARGIN_NATS]
        pairs = pairs.take(rows)
        chosen = context.targets.take(pairs.targets)
        sequences = Texts(context.tracks[0].decode(chosen.codes[0]), chosen.offsets)
        domains = self.rescorer.rescore(self.job, pairs, sequences, queries.trials(pairs.queries, pairs.targets))
        contracts.check_domains(self.rescorer, domains, pairs, queries.segments, context.targets)
        found = domains.alignments
        scores = np.rint(domains.bits * math.log(2) / context.nats_per_score).astype(np.int64)
        profile = HitSide(queries.encoded, queries.segments, pairs.queries[found.pairs], found.boxes[:, :2])
        sequence = HitSide(self.targets, context.targets, pairs.targets[found.pairs], found.boxes[:, 2:])
        alignments = replace(found, scores=scores).of_pairs(rows)
        table = Table(profile, sequence, context.tracks, alignments, self.column_settings, _values(domains, sequence))
        return table.where(domains.evalues <= self.settings.evalue)

    def _forward_nats(self, queries: QueryBatch, pairs: Pairs) -> Array:
        from kinseek.scoring import sequence_scores

        context, (track,) = self.context, self.context.tracks

        def score(rows: Array) -> Array:
            indices, places = np.unique(pairs.queries[rows], return_inverse=True)
            hmms = stored_hmms(queries.encoded, queries.segments, indices, track)
            sequences = context.targets.take(pairs.targets[rows])
            consensus = queries.segments.take(indices)
            return sequence_scores.nats(consensus, *hmms, places, sequences, track, self.rescorer.background)

        cells = queries.segments.lengths[pairs.queries] * context.targets.lengths[pairs.targets]
        tasks = split_by_size(np.arange(len(pairs)), cells, _TASK_CELLS)
        return np.concatenate([np.zeros(0), *context.workers.map(score, tasks)])


def _values(domains: Domains, sequence: HitSide) -> dict[str, Array]:
    envelopes = sequence if domains.envelopes is None else replace(sequence, bounds=domains.envelopes)
    return {
        **domains.columns,
        **dict(zip(ENVELOPE_COLUMNS, envelopes.ends, strict=True)),
        "evalue": domains.evalues,
        "bits": domains.bits,
        "learned": np.ones(len(domains.bits), bool),
    }
