"""A pipeline takes one batch of queries through the stages of a search: encode, prefilter, align, filter, rank.

Start reading at `Pipeline.run`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kinseek.base.errors import InputError
from kinseek.base.memory import MemoryBudget
from kinseek.base.report import StageTimer
from kinseek.config.choosing import choose_aligner, configure_plugin, passed_columns
from kinseek.config.settings import SearchSettings
from kinseek.engine import contracts, selection
from kinseek.engine.alignment import AlignmentStage
from kinseek.engine.batches import BatchResult, QueryBatch, segments_per_record
from kinseek.engine.candidates import listed_pairs, loci, ties
from kinseek.engine.candidates.shards import SequentialShards, with_options_of
from kinseek.engine.candidates.target_subsets import ClusterMembers
from kinseek.engine.hits.table import ColumnSettings, Table
from kinseek.engine.iteration import search_iteratively
from kinseek.engine.multimer import assignment
from kinseek.engine.multimer.complexes import Complexes
from kinseek.engine.profile_making import ProfileMaker
from kinseek.engine.translation.completion import Completion
from kinseek.jit import Array
from kinseek.plugin import Aligner, Pairs, Prefilter, Profiles, Records, SearchContext, Segments, Texts
from kinseek.plugin.segments import split_segments
from kinseek.scoring import masking, placeholders
from kinseek.scoring.statistics import Calibration
from kinseek.store.encoded_records import EncodedRecords

EXPANSION_EVALUE = 1.0
"""A cluster's members are aligned if its representative reaches this E-value, or `evalue` if that is higher."""
_MOST_BATCH_PAIRS, _BYTES_PER_PAIR = 1 << 21, 500
_HIT_TO_PAIR_BYTES = 8
"""Where any candidate may become a hit, each takes this many times the usual memory."""
_AMPLE_BYTES_PER_THREAD = 1 << 30


class PlaceholderTargets(NamedTuple):
    """These targets have placeholders for the letters of some track, so they are searched by the other tracks alone."""

    mask: Array
    """This has a bool for each target segment."""
    prefilter: Prefilter
    """This prefilter sees only these targets."""


@dataclass(frozen=True, eq=False)
class Pipeline:
    """This holds the targets and the plugins of a search. Call `prepare` once; threads may then share it.

    Several methods take `indices`: the sorted indices of the query segments that the `profiles` were made from.
    """

    targets: EncodedRecords
    context: SearchContext
    profile_maker: ProfileMaker
    calibration: Calibration
    prefilter: Prefilter
    aligner: Aligner
    settings: SearchSettings
    memory: MemoryBudget
    members: ClusterMembers | None = None
    """With `expand`, the prefilter sees only representatives, and these are their members."""
    ignored: Array | None = None
    """This has a bool for each target segment, which is true if the segment does not count toward `max_seqs`."""
    placeholder_targets: PlaceholderTargets | None = None
    complexes: Complexes | None = None
    """With `multimer`, these are the targets' complexes."""

    def prepare(self) -> None:
        """Let the prefilter build what it needs of the targets, such as an index."""
        self.prefilter.prepare(self.context)
        if self.placeholder_targets:
            self.placeholder_targets.prefilter.prepare(self.context)

    def run(self, records: Records, set_names: Sequence[str], timer: StageTimer) -> BatchResult:
        """Search one batch of queries, and return its hits by query, best first. `set_names` are the input files."""
        queries, truncated = self.encode_queries(records, set_names, timer), set[int]()
        self.check_query_lengths(queries.encoded, queries.segments)
        completion = self.completion(queries)
        settings, aligner, seeds = completion.seeding()
        seeding = replace(self, settings=settings, aligner=aligner)

        def one_round(profiles: Profiles, indices: Array) -> Table:
            table, truncated_now = seeding.search(seeds, profiles, indices, timer)
            truncated.update(truncated_now)
            return table

        def all_rounds(indices: Array) -> Table:
            profiles = self.make_profiles(queries, indices, timer)
            return search_iteratively(
                one_round, profiles, indices, self.profile_maker, self.context, self.settings, timer
            )

        # A chromosome is one record, but its ORFs are many batches' worth.
        if self.needs_all_memory:
            parts = split_segments(queries.segments, self.batch_residues * 5 // 4, self.batch_records)
            table = Table.join(list(map(all_rounds, parts)))
        else:
            parts = split_segments(queries.segments, 3 * self.batch_residues, 3 * self.batch_records)
            table = Table.join(self.context.workers.map(all_rounds, parts))
        table, cut = self._within_max_seqs(table) if self.prefilter.exhaustive else (table, set())
        with timer.timing("alignment"):
            table = completion.of(table)
        hits, _ = selection.best_hits(table, self.settings, ignored=self.ignored_records)
        if self.complexes:
            hits = self._assign_chains(self.complexes, queries, hits, timer)
        timer.count("filters", len(hits))
        return BatchResult(hits, len(truncated | cut) if self._wants_more_than_the_best(queries) else 0)

    def _wants_more_than_the_best(self, queries: QueryBatch) -> bool:
        """Return whether a full list of candidates may have cost hits that the user asked for."""
        settings = self.settings
        if not settings.range_culling:
            return not settings.max_accept and settings.top is None
        is_dna = self.context.tracks[0].is_nucleotide
        has_list_for_each_gene = settings.counts_by_stretch if is_dna else queries.segments.origins is not None
        return not has_list_for_each_gene

    def encode_queries(
        self, records: Records, set_names: Sequence[str] | Texts, timer: StageTimer, mask: bool = True
    ) -> QueryBatch:
        """Turn the records into segments of codes, translating them if the alphabet asks for it."""
        context = self.context
        with timer.timing("profiles"):
            encoded = EncodedRecords.encode(records, context.alphabet, context.workers, as_queries=True, mask=mask)
            segments = encoded.segments(context.tracks)
        timer.count("queries", len(records))
        timer.count("pairs", len(segments) * len(context.targets))
        trials = len(context.targets) * segments_per_record(segments)
        return QueryBatch(replace(encoded, set_names=set_names), segments, lambda indices, _: trials[indices])

    def check_query_lengths(self, queries: EncodedRecords, segments: Segments) -> None:
        """Raise `InputError` if a segment is longer than the prefilter or the aligner can take."""
        limit = min(self.prefilter.longest_query, self.aligner.longest_query)
        if len(too_long := np.flatnonzero(segments.lengths > limit)):
            record = segments.origins.record[too_long[:1]] if segments.origins else too_long[:1]
            source, name = queries.set_names[queries.sets[record[0]]] or "query", queries.headers.first_words(record)[0]
            plugins = f"the prefilter {self.prefilter.name} and the aligner {self.aligner.name}"
            cause = f"{segments.lengths[too_long[0]]:,} residues are over the limit of {limit:,} for {plugins}"
            raise InputError(f"{source}, record {name}: {cause}")

    def make_profiles(self, queries: QueryBatch, indices: Array, timer: StageTimer) -> Profiles:
        """Return the position-specific scores of these query segments, from the matrix, a model or stored profiles."""
        with timer.timing("profiles"):
            return self.profile_maker.of_records(queries.encoded, queries.segments, indices)

    def search(
        self, queries: QueryBatch, profiles: Profiles, indices: Array, timer: StageTimer
    ) -> tuple[Table, set[int]]:
        """Run one round of search. Return the accepted hits, and the query records that filled `max_seqs`."""
        if listed := self.settings.listed_pairs:
            align = partial(self._significant_hits, queries, indices, profiles, timer)
            parts = listed_pairs.segment_pairs(listed, queries, indices, self.context.targets)
            return Table.join([selection.accepted_hits(align(pairs), pairs, self.settings) for pairs in parts]), set()
        if self.placeholder_targets:
            return self._search_with_placeholders(self.placeholder_targets, queries, profiles, indices, timer)
        tables, truncated, without_hits = [], set[int](), np.arange(len(profiles))
        for step in self.prefilter.steps():
            search_step = partial(self._search_clusters, self.members) if self.members else self._search_step
            table, truncated_now = search_step(step, queries, profiles, indices, without_hits, timer)
            tables.append(table)
            truncated |= truncated_now
            without_hits = without_hits[~np.isin(indices[without_hits], table.query.indices)]
        return Table.join(tables), truncated

    def _search_step(
        self, step: Prefilter, queries: QueryBatch, profiles: Profiles, indices: Array, active: Array, timer: StageTimer
    ) -> tuple[Table, set[int]]:
        """Run one prefilter for the `active` profiles, align its candidates and filter the hits. Return as `search`."""
        context, align = self.context, partial(self._significant_hits, queries, indices, profiles, timer)

        def select(chosen: Array, max_seqs: int, by_stretch: bool = False) -> Pairs:
            with timer.timing("prefilter"):
                some = profiles if len(chosen) == len(profiles) else profiles.take(chosen)
                some = masking.without_masked_positions(some, context.tracks)
                pairs = step.select(some, replace(context, max_seqs=max_seqs)) if len(some) else Pairs.join([])
                pairs = contracts.checked_pairs(step, pairs, some, context.targets)
                pairs = pairs if by_stretch else loci.for_whole_queries(pairs, max_seqs)
                return replace(pairs, queries=chosen[pairs.queries])

        # In a ranking by TM-score every candidate is a hit, and ties would run through much of the database.
        if step.exhaustive or len(context.targets) <= context.max_seqs or self.settings.rank_by:
            pairs = select(active, context.max_seqs, by_stretch=True)
            return selection.accepted_hits(align(pairs), pairs, self.settings), set()
        listed = select(active, ties.first_list_length(context.max_seqs), self.settings.counts_by_stretch)
        listed, spread = loci.set_apart(listed, context.max_seqs)
        significant = align(pairs := listed.take(np.flatnonzero(listed.places() < context.max_seqs)))
        table = selection.accepted_hits(significant, pairs, self.settings)
        at_once = min(ties.MOST_PAIRS_AT_ONCE, self._batch_pairs // _HIT_TO_PAIR_BYTES)
        tie_search = ties.TieSearch(step, context, profiles, select, align, self.ignored, at_once)
        for tied in tie_search.hits(listed, pairs, significant):
            table = self._with_ties(table, tied)
        truncated = selection.truncated_queries(significant, pairs, context.max_seqs)
        if not len(spread):
            return table, truncated
        of_loci, crowded = loci.hits_by_stretch(spread, align, context.max_seqs, self.settings)
        return Table.join([table, of_loci]), truncated | crowded

    def _with_ties(self, table: Table, tied: Table) -> Table:
        """Let the hits of tied candidates compete for `max_seqs` with their queries' hits so far."""
        has_ties = np.isin(table.query.indices, tied.query.indices)
        competing = Table.join([table.take(np.flatnonzero(has_ties)), selection.passing_hits(tied, self.settings)])
        best, _ = self._keep_best_targets(competing)
        return Table.join([table.take(np.flatnonzero(~has_ties)), best])

    def _significant_hits(
        self, queries: QueryBatch, indices: Array, profiles: Profiles, timer: StageTimer, pairs: Pairs
    ) -> Table:
        with timer.timing("alignment"):
            significant = self.align(queries, indices, profiles, pairs)
        timer.count("prefilter", len(pairs))
        timer.count("alignment", len(significant))
        return significant

    def align(self, queries: QueryBatch, indices: Array, profiles: Profiles, pairs: Pairs) -> Table:
        """Align the candidate pairs, and return the hits that reach `evalue`, in the order of their pairs."""
        stage = self._stage(queries)
        # A prefilter's scores tell when the best `max_accept` hits have been found only if these compete by E-value.
        if self.settings.rank_by or self.settings.range_culling:
            stage = replace(stage, settings=replace(self.settings, max_accept=None))
        return stage.align(queries, indices, profiles, pairs)

    def _stage(self, queries: QueryBatch) -> AlignmentStage:
        columns = self.column_settings(queries.encoded.fields)
        stage = AlignmentStage(self.targets, self.context, self.calibration, self.aligner, self.settings, columns)
        targets = self.context.targets
        if queries.segments.origins and not targets.origins and not self.context.tracks[0].is_nucleotide:
            # A read is a fragment, so proteins that share it must tie, whatever their lengths. At the mean length,
            # all targets together expect as many chance hits as at their own.
            return replace(stage, target_length=-(-targets.residue_count // len(targets)))
        return stage

    def completion(self, queries: QueryBatch) -> Completion:
        """Return what takes the hits of these queries beyond their ORFs."""
        return Completion(self._stage(queries), self.profile_maker, queries)

    @property
    def ignored_records(self) -> Array | None:
        """Return `ignored` with a bool for each target record, as completed hits may have segments of their own."""
        if self.ignored is None or not (origins := self.context.targets.origins):
            return self.ignored
        return np.bincount(origins.record[self.ignored], minlength=len(self.targets)) > 0

    def _within_max_seqs(self, table: Table) -> tuple[Table, set[int]]:
        """Apply `max_seqs` to the hits of a prefilter that lets all candidates through. Return as the next method."""
        if loci.counts_by_stretch(self.settings, self.context.tracks):
            return loci.best_targets_by_stretch(table, self.context.max_seqs)
        return self._keep_best_targets(table)

    def _keep_best_targets(self, table: Table) -> tuple[Table, set[int]]:
        """Keep the hits of each query's best `max_seqs` targets. Also return the query records that had more."""
        best = partial(
            selection.rank_hits, most_targets=self.context.max_seqs, most_hits=None, by=self.settings.rank_by
        )
        if self.ignored is None:
            return best(table)
        ignored = self.ignored[table.target.indices]
        counted, cut = best(table.take(np.flatnonzero(~ignored)))
        return Table.join([counted, table.take(np.flatnonzero(ignored))]), cut

    def _search_with_placeholders(
        self, apart: PlaceholderTargets, queries: QueryBatch, profiles: Profiles, indices: Array, timer: StageTimer
    ) -> tuple[Table, set[int]]:
        """Search the placeholder targets and the other targets separately, and merge the hits. Return as `search`."""
        usual = replace(self, placeholder_targets=None)
        reduced = placeholders.without_placeholder_tracks(profiles, self.context.tracks)
        table, truncated = replace(usual, prefilter=apart.prefilter).search(queries, reduced, indices, timer)
        if apart.mask.all():
            return table, truncated
        others, also_truncated = usual.search(queries, profiles, indices, timer)
        others = others.take(np.flatnonzero(~apart.mask[others.target.indices]))
        table, cut = self._keep_best_targets(Table.join([table, others]))
        return table, truncated | also_truncated | cut

    def _search_clusters(
        self,
        members: ClusterMembers,
        step: Prefilter,
        queries: QueryBatch,
        profiles: Profiles,
        indices: Array,
        active: Array,
        timer: StageTimer,
    ) -> tuple[Table, set[int]]:
        """Search the representatives, and then align the members of those that were found. Return as `search`."""
        evalue = self.settings.evalue
        settings = replace(self.settings.without_filters(), evalue=max(evalue, EXPANSION_EVALUE))
        lenient: Pipeline = replace(self, settings=settings, ignored=None)
        table, truncated = lenient._search_step(step, queries, profiles, indices, active, timer)
        found = Pairs(np.searchsorted(indices, table.query.indices), table.target.indices, table.alignments.scores)
        pairs = members.expand(found.best(found.scores, len(found)))
        significant = self._significant_hits(queries, indices, profiles, timer, pairs)
        # A list with many representatives that only the lenient threshold let through has not missed any.
        weak = table.query.records[table.column("evalue") > evalue]
        truncated -= set(np.flatnonzero(20 * np.bincount(weak) > self.context.max_seqs).tolist())
        return selection.accepted_hits(significant, pairs, self.settings), truncated

    def _assign_chains(self, complexes: Complexes, queries: QueryBatch, hits: Table, timer: StageTimer) -> Table:
        evalue = max(self.settings.evalue, self.settings.expand_multimer_evalue)
        lenient = replace(self, settings=replace(self.settings.without_filters(), evalue=evalue))
        indices = np.arange(len(queries.segments))
        align = partial(lenient.align, queries, indices, self.make_profiles(queries, indices, timer))
        with timer.timing("complexes"):
            return assignment.assigned_hits(hits, complexes, align, self.context, self.settings)

    def with_settings(self, **changes: Any) -> "Pipeline":
        """Return a pipeline that shares the prepared prefilter, with new values for options that need no preparing."""
        settings = replace(self.settings, **changes)
        return replace(self, context=replace(self.context, max_seqs=settings.max_seqs), settings=settings)

    def with_options(self, settings: SearchSettings, prefilter: Prefilter | type[Prefilter]) -> "Pipeline":
        """Return such a pipeline for the settings of one call, by which this prefilter plugin was chosen."""
        settings = replace(settings, plugin_options={**self.settings.plugin_options, **settings.plugin_options})
        aligner = choose_aligner(settings, self.context.tracks)
        wanted = configure_plugin(prefilter, settings.as_options())
        apart = self.placeholder_targets
        return replace(
            self,
            context=replace(self.context, max_seqs=settings.max_seqs),
            settings=settings,
            aligner=aligner,
            prefilter=with_options_of(wanted, self.prefilter),
            placeholder_targets=apart and apart._replace(prefilter=with_options_of(wanted, apart.prefilter)),
        )

    def column_settings(self, query_fields: Sequence[str]) -> ColumnSettings:
        """Return how the output columns are computed for queries with these fields."""
        alphabet, tracks = self.context.alphabet, self.context.tracks
        preferred = alphabet.reported_track()
        both_have_it = preferred and preferred.name in query_fields and preferred.name in self.targets.fields
        return ColumnSettings(
            ids=self.settings.ids,
            track=preferred if preferred and both_have_it else tracks[0],
            bit_scale=self.settings.bit_scale,
            seq_id_mode=self.settings.seq_id_mode,
            has_mmseqs_scale=alphabet.random_background and len(tracks) == 1,
            gaps=self.context.gaps if self.aligner.makes_gaps else None,
            corrects_composition=bool(self.profile_maker.scheme.composition_weight),
            options={option.name: getattr(alphabet, option.name) for option in alphabet.options},
            frameshift=self.settings.frameshift,
            extra_columns=passed_columns(self.settings),
        )

    @property
    def needs_all_memory(self) -> bool:
        """Return whether one batch takes all of the memory, so that batches must run one after another."""
        return isinstance(self.prefilter, SequentialShards)

    @property
    def batch_residues(self) -> int:
        """Return the number of residues, counted in query segments, that the prefilter likes to get at once."""
        return listed_pairs.BATCH_RESIDUES if self.settings.listed_pairs else self.prefilter.batch_residues

    def batch_record_residues(self, query_fields: Sequence[str]) -> int:
        """Return the number of residues, counted in query records, that make a batch.

        ORFs are short, so where memory is ample their batches are larger, to spread the fixed cost of each step.
        """
        translated = self.context.tracks[0].translates(query_fields)
        ample = self.memory.limit >= _AMPLE_BYTES_PER_THREAD * self.context.workers.threads
        return self.batch_residues * (3 if translated and ample and not self.needs_all_memory else 1)

    @property
    def _batch_pairs(self) -> int:
        """Return the number of candidates that fit the memory of one batch."""
        pairs = self.memory.limit // _BYTES_PER_PAIR
        return pairs if self.needs_all_memory else min(_MOST_BATCH_PAIRS, pairs // (self.context.workers.threads + 1))

    @property
    def batch_records(self) -> int:
        """Return the largest number of queries whose candidates fit the memory of one batch."""
        targets, pairs = len(self.context.targets), self._batch_pairs
        if listed := self.settings.listed_pairs:
            return max(1, pairs // (_HIT_TO_PAIR_BYTES * listed.usual_count))
        return max(1, pairs // (targets if self.prefilter.exhaustive else min(targets, self.context.max_seqs)))
