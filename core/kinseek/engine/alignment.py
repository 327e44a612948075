"""The alignment stage runs the aligner plugin on candidate pairs, and gives each alignment its E-value."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from kinseek.config.settings import SearchSettings
from kinseek.engine import contracts, selection
from kinseek.engine.batches import QueryBatch
from kinseek.engine.early_stopping import AlignmentRounds
from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import ColumnSettings, Table
from kinseek.engine.refining import circular, splitting, undefined_ends
from kinseek.engine.refining.realignment import Realignment
from kinseek.jit import Array
from kinseek.plugin import Aligner, Alignments, Pairs, Profiles, SearchContext
from kinseek.scoring import composition, statistics
from kinseek.scoring.dna_hmms import DnaHmms
from kinseek.scoring.hmm_profiles import HmmProfiles, PredictedProfiles
from kinseek.scoring.statistics import Calibration, ChanceOfPairs, ChanceScores
from kinseek.store.encoded_records import EncodedRecords


@dataclass(frozen=True, eq=False)
class AlignmentStage:
    """This aligns the candidates of one batch of queries."""

    targets: EncodedRecords
    context: SearchContext
    calibration: Calibration
    aligner: Aligner
    settings: SearchSettings
    column_settings: ColumnSettings
    target_length: int | None = None
    """If this is set, E-values take it for the length of every target."""

    def align(
        self, queries: QueryBatch, indices: Array, profiles: Profiles, pairs: Pairs, to_beat: Array | int = 0
    ) -> Table:
        """Return the alignments that reach `evalue` and pass the alphabet's filters, in the order of their pairs.

        `indices` has the query segment of each profile. With `max_accept` or `max_rejected`, candidates are aligned
        in rounds of doubling size, and a query that reaches its limit sits out the later rounds. An alignment must
        score more than its pair's `to_beat`.
        """
        context, trials = self.context, queries.trials(indices[pairs.queries], pairs.targets)
        chance = self._chance_scores(profiles, pairs)
        evalue = self.settings.evalue
        if isinstance(profiles, DnaHmms):
            from kinseek.engine.refining import dna_rescoring

            trials = dna_rescoring.trials_by_length(trials, pairs, context)
            min_scores = dna_rescoring.min_scores(profiles, pairs, trials, evalue, context)
        elif isinstance(profiles, (HmmProfiles, PredictedProfiles)):
            from kinseek.engine.refining import rescoring

            min_scores = chance.min_scores(rescoring.screening_evalue(evalue), trials)
        else:
            min_scores = chance.min_scores(evalue, trials)
        min_scores = np.maximum(min_scores, to_beat + 1)
        circular_queries = context.alphabet.circular_queries
        align = partial(circular.align_one_turn, self._run_aligner) if circular_queries else self._run_aligner

        def scored(found: Alignments) -> Table:
            may_move = self.aligner.makes_gaps
            return self._scored(queries, indices, profiles, pairs, found, chance, trials, may_move=may_move)

        realignment = Realignment(self.aligner, context, profiles, pairs, scored, evalue)

        def with_parts(table: Table) -> Table:
            failing = table.where(table.column("fident") < self.settings.min_seq_id)
            if not len(failing):
                return table
            table = Table.join([table, scored(splitting.parts_of(failing, min_scores, context))])
            return table.take(np.argsort(table.alignments.pairs, kind="stable"))

        def tabulate(found: Alignments) -> Table:
            table = scored(found)
            table = with_parts(table) if splitting.applies(profiles, context, self.settings) else table
            table = realignment.of(table.where(table.column("evalue") <= evalue))
            return table.where(context.alphabet.passes_filters(table))

        # A prefilter's scores tell when the best `max_accept` hits have been found only if these compete by E-value.
        max_accept = None if self.settings.rank_by or self.settings.range_culling else self.settings.max_accept
        max_rejected = self.settings.max_rejected
        if not len(pairs):
            return tabulate(Alignments.join([]))
        if not (max_accept or max_rejected):
            return tabulate(align(profiles, pairs, min_scores))
        rounds, parts = AlignmentRounds(pairs, max_accept, max_rejected), []
        while len(chosen := rounds.next_pairs()):
            latest = tabulate(align(profiles, pairs.take(chosen), min_scores[chosen]).of_pairs(chosen))
            passing = selection.passes_filters(latest, self.settings)
            rounds.add(latest.alignments.pairs[passing], latest.alignments.scores[passing])
            parts.append(latest)
        table = Table.join(parts)
        return table.take(np.argsort(table.alignments.pairs, kind="stable")) if len(parts) > 1 else table

    def scored(
        self, queries: QueryBatch, indices: Array, profiles: Profiles, pairs: Pairs, found: Alignments, costs: Array
    ) -> Table:
        """Return alignments that were made elsewhere as hits, at any E-value. Their `costs` count against them."""
        trials = queries.trials(indices[pairs.queries], pairs.targets)
        chance = self._chance_scores(profiles, pairs)
        return self._scored(queries, indices, profiles, pairs, found, chance, trials, costs)

    def _chance_scores(self, profiles: Profiles, pairs: Pairs) -> ChanceOfPairs:
        own = self.context.targets.lengths[pairs.targets]
        lengths = np.full_like(own, self.target_length) if self.target_length else own
        return self.calibration.chance_scores(profiles, pairs, lengths)

    def _scored(
        self,
        queries: QueryBatch,
        indices: Array,
        profiles: Profiles,
        pairs: Pairs,
        found: Alignments,
        chance: ChanceOfPairs,
        trials: Array,
        costs: Array | int = 0,
        may_move: bool = False,
    ) -> Table:
        context = self.context
        found = Alignments(found.pairs, found.scores - costs, found.boxes, found.runs, found.run_offsets)
        nats = None
        if isinstance(profiles, DnaHmms) and len(found):
            from kinseek.engine.refining import dna_rescoring

            nats = dna_rescoring.forward_evidence(profiles, pairs, found, context)
        elif isinstance(profiles, HmmProfiles) and len(found):
            found, nats = self._forward_scored(profiles, pairs, found, chance, trials, may_move)
            nats -= context.nats_per_score * costs
        query = HitSide(queries.encoded, queries.segments, indices[pairs.queries[found.pairs]], found.boxes[:, :2])
        target = HitSide(self.targets, context.targets, pairs.targets[found.pairs], found.boxes[:, 2:])
        table = Table(query, target, context.tracks, found, self.column_settings)
        if nats is None:
            nats = self._evidence(table, chance.of_alignments(found))
        if len(table):
            nats = np.minimum(nats, context.alphabet.discount(table, nats))
        if isinstance(profiles, PredictedProfiles) and len(table):
            from kinseek.engine.refining import rescoring

            nats = rescoring.at_least_by_residues(profiles, pairs, found, nats, context)
        return self._with_statistics(table, nats, trials, profiles.learned)

    def _forward_scored(
        self,
        profiles: HmmProfiles,
        pairs: Pairs,
        found: Alignments,
        chance: ChanceOfPairs,
        trials: Array,
        may_move: bool,
    ) -> tuple[Alignments, Array]:
        """Return the hits of protein HMMs, and the evidence of each."""
        from kinseek.engine.refining import rescoring
        from kinseek.engine.refining.unbiased_parts import UnbiasedParts

        context = self.context
        counts_copies = selection.best_hit_counts_copies(profiles.segments, context, self.settings)
        further = rescoring.further_alignments(found)
        nats = rescoring.forward_evidence(profiles, pairs, found, further, context, counts_copies)
        if profiles.corrects_composition:
            min_scores = chance.min_scores(rescoring.screening_evalue(self.settings.evalue), trials)
            parts = UnbiasedParts(profiles, pairs, min_scores, context, counts_copies, may_move)
            found, nats = parts.credited(found, nats, chance.of_alignments(found).nats(found.scores))
        return found, rescoring.with_long_copies(profiles, pairs, found, nats) if counts_copies else nats

    def _run_aligner(self, profiles: Profiles, pairs: Pairs, min_scores: Array) -> Alignments:
        context = self.context
        found = self.aligner.align(profiles, pairs, min_scores, context)
        contracts.check_alignments(self.aligner, found, pairs, profiles, context.targets)
        if any(track.undefined_ends for track in context.tracks):
            return undefined_ends.extend_to_ends(found, profiles, context.targets, pairs, context.tracks)
        return found

    def _with_statistics(self, table: Table, nats: Array, trials: Array, learned: bool) -> Table:
        """Add E-values and bits, and drop the hits that the alphabet rejects. `nats` is by hit, `trials` by pair."""
        if len(kept := np.flatnonzero(nats > -np.inf)) < len(table):
            table, nats = table.take(kept), nats[kept]
        users_query = table.target if self.context.pairwise else table.query
        table.values["learned"] = np.full(len(table), learned)
        table.values["evalue"] = statistics.evalues(nats, trials[table.alignments.pairs])
        table.values["bits"] = statistics.bits(nats, users_query.segments.lengths[users_query.indices])
        return table

    def _evidence(self, table: Table, chance: ChanceScores) -> Array:
        """Return -ln(P-value) for each hit, corrected for composition if neither the scores nor the calibration are."""
        alphabet, tracks = self.context.alphabet, self.context.tracks
        if alphabet.composition_weight or not alphabet.random_background or len(tracks) > 1 or not len(table):
            return chance.nats(table.alignments.scores)
        sides = table.query, table.target
        counts = (composition.letter_counts(side.segments, side.indices, side.bounds) for side in sides)
        scales = composition.relative_lambdas(tracks[0], *counts)
        return composition.corrected_nats(table.alignments, scales, self.context.gaps, chance)
