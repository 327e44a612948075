"""The stages that one batch of queries goes through."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kinseek.engine import circular, contracts, selection, short_segments, ties, undefined_ends
from kinseek.engine.iteration import iterate
from kinseek.engine.table import Reporting, Side, Table
from kinseek.errors import InputError
from kinseek.jit import Array
from kinseek.memory import Memory
from kinseek.plugin import Aligner, Alignments, Pairs, Prefilter, Profiles, Records, SearchContext, Segments, Texts
from kinseek.plugin.records import ranges
from kinseek.plugin.segments import slices
from kinseek.profiles.stored import stored_scores
from kinseek.report import Report
from kinseek.scale.shards import ShardByShard
from kinseek.scoring import composition, placeholders, statistics
from kinseek.scoring.scheme import Scheme
from kinseek.store.collection import Collection

_FIRST_ROUND = 32
_BATCH_PAIRS, _PAIR_BYTES = 1 << 21, 500
_AMPLE_MEMORY = 1 << 30
EXPANSION_EVALUE = 1.0
"""A cluster's members are aligned if its representative reaches this, or `evalue`."""

FILTERS = ("coverage", "min_seq_id", "max_accept", "max_rejected")
"""The options that choose among significant hits."""


class Searched(NamedTuple):
    table: Table
    filled: int
    """How many queries filled `max_seqs` with significant hits, and so may have more."""


class Queries(NamedTuple):
    collection: Collection
    segments: Segments
    trials: Callable[[Array, Array], Array]
    """For query and target segments: among how many pairs a chance hit is counted."""


class Members(NamedTuple):
    """Representative r has `targets[offsets[r] : offsets[r + 1]]`."""

    offsets: Array
    targets: Array


class PlaceholderTargets(NamedTuple):
    """Targets with placeholders for letters in some track. They are searched apart, by the other tracks alone."""

    mask: Array
    prefilter: Prefilter
    """It sees these targets only."""


def segments_per_record(segments: Segments) -> Array:
    """For each segment, how many its record has."""
    owners = segments.origins.record if segments.origins else np.arange(len(segments))
    return np.bincount(owners)[owners]


@dataclass(frozen=True, eq=False)
class Pipeline:
    targets: Collection
    context: SearchContext
    scheme: Scheme
    calibration: statistics.Calibration
    prefilter: Prefilter
    aligner: Aligner
    options: Mapping[str, Any]
    memory: Memory
    members: Members | None = None
    """For an expanded search."""
    ignored: Array | None = None
    """The targets that do not count toward `max_seqs`."""
    placeholder_targets: PlaceholderTargets | None = None

    def prepare(self) -> None:
        self.prefilter.prepare(self.context)
        if self.placeholder_targets:
            self.placeholder_targets.prefilter.prepare(self.context)

    def with_options(self, changes: Mapping[str, Any]) -> "Pipeline":
        """Shares the prepared prefilter."""
        context = replace(self.context, max_seqs=changes.get("max_seqs", self.context.max_seqs))
        return replace(self, context=context, options={**self.options, **changes})

    def reporting(self, query_fields: Sequence[str]) -> Reporting:
        alphabet, tracks = self.context.alphabet, self.context.tracks
        preferred = alphabet.reported_track()
        both_have_it = preferred and preferred.name in query_fields and preferred.name in self.targets.fields
        return Reporting(
            ids=self.options["ids"],
            track=preferred if preferred and both_have_it else tracks[0],
            bit_scale=self.options["bit_scale"],
            has_mmseqs_scale=alphabet.random_background and len(tracks) == 1,
            gaps=self.context.gaps if self.aligner.makes_gaps else None,
            corrects_composition=bool(self.scheme.composition_weight),
        )

    @property
    def runs_alone(self) -> bool:
        """Whether one batch takes all the memory."""
        return isinstance(self.prefilter, ShardByShard)

    @property
    def batch_residues(self) -> int:
        return self.prefilter.batch_residues

    def record_residues(self, query_fields: Sequence[str]) -> int:
        """Return how many residues of the query records make a batch. ORFs are short, so where memory is ample their
        batches are larger, to spread the fixed cost of each step."""
        translated = "nt" in query_fields and not self.context.tracks[0].complements
        ample = self.memory.limit >= _AMPLE_MEMORY * self.context.workers.threads and not self.runs_alone
        return self.batch_residues * (3 if translated and ample else 1)

    @property
    def batch_records(self) -> int:
        """The most queries whose candidates fit a batch."""
        count = len(self.context.targets)
        fitting = self.memory.limit // _PAIR_BYTES
        pairs = fitting if self.runs_alone else min(_BATCH_PAIRS, fitting // (self.context.workers.threads + 1))
        return max(1, pairs // (count if self.prefilter.exhaustive else min(count, self.context.max_seqs)))

    def run(self, records: Records, set_names: Sequence[str], report: Report) -> Searched:
        collection, segments = self.encode(records, set_names, report)
        self.refuse_long(collection, segments)
        trials, filled = len(self.context.targets) * segments_per_record(segments), set[int]()
        queries = Queries(collection, segments, lambda indices, _: trials[indices])

        def one_round(profiles: Profiles, indices: Array) -> Table:
            table, full = self.search(queries, profiles, indices, report)
            filled.update(full)
            return table

        def all_rounds(indices: Array) -> Table:
            profiles = self.profiles_of(queries, indices, report)
            return iterate(one_round, profiles, indices, self.scheme, self.context, self.options, report)

        # A chromosome is one record, but its ORFs are many batches' worth.
        if self.runs_alone:
            table = Table.join(
                list(map(all_rounds, slices(segments, self.batch_residues * 5 // 4, self.batch_records)))
            )
        else:
            parts = slices(segments, 3 * self.batch_residues, 3 * self.batch_records)
            table = Table.join(self.context.workers.map(all_rounds, parts))
        table, cut = self._best_targets(table) if self.prefilter.exhaustive else (table, set())
        table = self.with_short_segments(queries, table, report)
        hits, _ = selection.ranked(table, None, self.options.get("max_accept"), self.options["per_orf"])
        report._survived("filters", len(hits))
        return Searched(hits, 0 if "max_accept" in self.options else len(filled | cut))

    def encode(
        self, records: Records, set_names: Sequence[str] | Texts, report: Report, mask: bool = True
    ) -> tuple[Collection, Segments]:
        context = self.context
        with report._timing("profiles"):
            collection = Collection.encode(records, context.alphabet, context.workers, as_queries=True, mask=mask)
            segments = collection.segments(context.tracks)
        report._survived("queries", len(records))
        report._survived("pairs", len(segments) * len(context.targets))
        return replace(collection, set_names=set_names), segments

    def refuse_long(self, queries: Collection, segments: Segments) -> None:
        limit = min(self.prefilter.longest_query, self.aligner.longest_query)
        if len(too_long := np.flatnonzero(segments.lengths > limit)):
            record = segments.origins.record[too_long[:1]] if segments.origins else too_long[:1]
            source, name = queries.set_names[queries.sets[record[0]]] or "query", queries.headers.first_words(record)[0]
            plugins = f"the prefilter {self.prefilter.name} and the aligner {self.aligner.name}"
            cause = f"{segments.lengths[too_long[0]]:,} residues are over the limit of {limit:,} for {plugins}"
            raise InputError(f"{source}, record {name}: {cause}")

    def profiles_of(self, queries: Queries, indices: Array, report: Report) -> Profiles:
        with report._timing("profiles"):
            whole = queries.segments
            segments = whole if len(indices) == len(whole) else whole.take(indices)
            return self.scheme.profiles(segments, stored_scores(queries.collection, whole, indices, self.scheme))

    def search(self, queries: Queries, profiles: Profiles, indices: Array, report: Report) -> tuple[Table, set[int]]:
        """The accepted hits of the segments with these indices, and the records among them that filled `max_seqs`."""
        if apart := self.placeholder_targets:
            usual = replace(self, placeholder_targets=None)
            table, filled = replace(usual, prefilter=apart.prefilter).search(
                queries, placeholders.without_placeholder_tracks(profiles, self.context.tracks), indices, report
            )
            if apart.mask.all():
                return table, filled
            others, full = usual.search(queries, profiles, indices, report)
            table, cut = self._best_targets(
                Table.join([table, others.take(np.flatnonzero(~apart.mask[others.target.indices]))])
            )
            return table, filled | full | cut
        tables, filled, waiting = [], set[int](), np.arange(len(profiles))
        for step in self.prefilter.steps():
            if self.members:
                table, full = self._expanded_hits(self.members, step, queries, profiles, indices, waiting, report)
            else:
                table, full = self._hits(step, queries, profiles, indices, waiting, report)
            tables.append(table)
            filled |= full
            waiting = waiting[~np.isin(indices[waiting], table.query.indices)]
        return Table.join(tables), filled

    def _significant(self, queries: Queries, indices: Array, profiles: Profiles, report: Report, pairs: Pairs) -> Table:
        with report._timing("alignment"):
            table = self.align(queries, indices, profiles, pairs)
        significant = table.take(np.flatnonzero(table.column("evalue") <= self.options["evalue"]))
        report._survived("prefilter", len(pairs))
        report._survived("alignment", len(significant))
        return significant

    def _hits(
        self, step: Prefilter, queries: Queries, profiles: Profiles, indices: Array, waiting: Array, report: Report
    ) -> tuple[Table, set[int]]:
        """Run one prefilter for the `waiting` profiles. Return the accepted hits, and the records with full lists."""
        context, align = self.context, partial(self._significant, queries, indices, profiles, report)

        def select(chosen: Array, most: int) -> Pairs:
            with report._timing("prefilter"):
                some = profiles if len(chosen) == len(profiles) else profiles.take(chosen)
                pairs = step.select(some, replace(context, max_seqs=most)) if len(some) else Pairs.join([])
                pairs = contracts.checked_pairs(step, pairs, some, context.targets)
                return replace(pairs, queries=chosen[pairs.queries])

        if step.exhaustive or len(context.targets) <= context.max_seqs:
            pairs = select(waiting, context.max_seqs)
            return selection.accepted(align(pairs), pairs, self.options), set()
        listed = select(waiting, ties.list_length(context.max_seqs))
        significant = align(pairs := listed.take(np.flatnonzero(listed.places() < context.max_seqs)))
        table = selection.accepted(significant, pairs, self.options)
        tied = list(ties.Ties(step, context, profiles, select, align, self.ignored).hits(listed, pairs, significant))
        if tied:
            crowded = np.isin(table.query.indices, np.concatenate([more.query.indices for more in tied]))
            tied = [more.take(np.flatnonzero(selection.passing(more, self.options))) for more in tied]
            best, _ = self._best_targets(Table.join([table.take(np.flatnonzero(crowded)), *tied]))
            table = Table.join([table.take(np.flatnonzero(~crowded)), best])
        return table, selection.filled_lists(significant, pairs, context.max_seqs)

    def _best_targets(self, table: Table) -> tuple[Table, set[int]]:
        """Keep the hits of each query's best `max_seqs` targets, and return the records that had more."""
        if self.ignored is None:
            return selection.ranked(table, self.context.max_seqs, None)
        ignored = self.ignored[table.target.indices]
        counted, cut = selection.ranked(table.take(np.flatnonzero(~ignored)), self.context.max_seqs, None)
        return Table.join([counted, table.take(np.flatnonzero(ignored))]), cut

    def _expanded_hits(
        self,
        members: Members,
        step: Prefilter,
        queries: Queries,
        profiles: Profiles,
        indices: Array,
        waiting: Array,
        report: Report,
    ) -> tuple[Table, set[int]]:
        """Like `_hits`, but for the members of the representatives that align."""
        options = {name: value for name, value in self.options.items() if name not in FILTERS}
        lenient = replace(
            self, options=options | {"evalue": max(self.options["evalue"], EXPANSION_EVALUE)}, ignored=None
        )
        table, full = lenient._hits(step, queries, profiles, indices, waiting, report)
        weak = table.query.records[table.column("evalue") > self.options["evalue"]]
        found = Pairs(np.searchsorted(indices, table.query.indices), table.target.indices, table.alignments.scores)
        found = found.best(found.scores, len(found))
        starts = members.offsets[found.targets]
        counts = members.offsets[found.targets + 1] - starts
        pairs = Pairs(
            found.queries.repeat(counts), members.targets[ranges(starts, counts)], found.scores.repeat(counts)
        )
        significant = self._significant(queries, indices, profiles, report, pairs)
        crowded = full - set(np.flatnonzero(20 * np.bincount(weak) > self.context.max_seqs).tolist())
        return selection.accepted(significant, pairs, self.options), crowded

    def with_short_segments(self, queries: Queries, table: Table, report: Report) -> Table:
        """Add the hits of short ORFs that adjoin a hit, and of those that adjoin them in turn."""
        if not (self.context.alphabet.shortest_segment and self.options.get("short_segments", True) and len(table)):
            return table
        options = {name: value for name, value in self.options.items() if name not in ("max_accept", "max_rejected")}

        def align(segments: Segments, indices: Array, targets: Segments, pairs: Pairs, trials: Array) -> Table:
            context, asking = self.context, Queries(queries.collection, segments, lambda *_: trials)
            if targets is not context.targets:
                kernels = context.backend.load(targets, context.tracks, context.workers)
                context = replace(context, targets=targets, kernels=kernels)
            profiles = self.profiles_of(asking, indices, report)
            with report._timing("alignment"):
                found = replace(self, context=context, options=options).align(asking, indices, profiles, pairs)
            return found.take(np.flatnonzero(selection.passing(found, options)))

        trials = queries.trials(table.query.indices, table.target.indices)
        return short_segments.with_adjoining_hits(table, trials, self.options["evalue"], self.context, align)

    def _nats(self, table: Table, chance: statistics.ChanceScores) -> Array:
        """Return each hit's evidence, corrected for composition if neither its scores nor its calibration are."""
        alphabet, tracks = self.context.alphabet, self.context.tracks
        if alphabet.composition_weight or not alphabet.random_background or len(tracks) > 1 or not len(table):
            return chance.nats(table.alignments.scores)
        counts = (
            composition.letter_counts(side.segments, side.indices, side.bounds) for side in (table.query, table.target)
        )
        scales = composition.relative_lambdas(tracks[0], *counts)
        return composition.corrected_nats(table.alignments, scales, self.context.gaps, chance)

    def align(self, queries: Queries, indices: Array, profiles: Profiles, pairs: Pairs) -> Table:
        """Align all candidates; or, if a limit may end a query early, in rounds of doubling size."""
        context, trials = self.context, queries.trials(indices[pairs.queries], pairs.targets)
        chance = self.calibration.chance_scores(profiles, pairs, context.targets.lengths[pairs.targets])
        min_scores, reporting = (
            chance.min_scores(self.options["evalue"], trials),
            self.reporting(queries.collection.fields),
        )

        def checked(some: Profiles, batch: Pairs, least: Array) -> Alignments:
            found = self.aligner.align(some, batch, least, context)
            contracts.check_alignments(self.aligner, found, batch, some, context.targets)
            if any(track.undefined_ends for track in context.tracks):
                return undefined_ends.extended(found, some, context.targets, batch, context.tracks)
            return found

        align = partial(circular.align_one_turn, checked) if context.alphabet.circular_queries else checked

        def tabulate(found: Alignments) -> Table:
            query = Side(queries.collection, queries.segments, indices[pairs.queries[found.pairs]], found.boxes[:, :2])
            target = Side(self.targets, context.targets, pairs.targets[found.pairs], found.boxes[:, 2:])
            table = Table(query, target, context.tracks, found, reporting)
            nats = self._nats(table, chance.take(found.pairs))
            if len(table):
                nats = np.minimum(nats, context.alphabet.discount(table, nats))
            if len(kept := np.flatnonzero(nats > -np.inf)) < len(table):
                table, nats = table.take(kept), nats[kept]
            asking = table.target if context.pairwise else table.query
            table.known["learned"] = np.full(len(table), profiles.learned)
            table.known["evalue"] = statistics.evalues(nats, trials[table.alignments.pairs])
            table.known["bits"] = statistics.bits(nats, asking.segments.lengths[asking.indices])
            return table

        most_accepted, most_rejected = self.options.get("max_accept"), self.options.get("max_rejected")
        places, still_open = pairs.places(), np.ones(len(profiles), bool)
        done, stop = 0, _FIRST_ROUND if most_accepted or most_rejected else len(pairs)
        table = tabulate(Alignments.join([]))
        while len(chosen := np.flatnonzero((places >= done) & (places < stop) & still_open[pairs.queries])):
            found = align(profiles, pairs.take(chosen), min_scores[chosen])
            latest = tabulate(replace(found, pairs=chosen[found.pairs]))
            table = Table.join([table, latest]) if done else latest
            table = table.take(np.argsort(table.alignments.pairs, kind="stable")) if done else table
            done, stop = stop, 2 * stop
            if most_accepted or most_rejected:
                accepted = selection.accepted(table, pairs, self.options).alignments.pairs
                last = np.full(len(profiles), -1)
                last[pairs.queries[accepted]] = places[accepted]
                still_open &= np.bincount(pairs.queries[accepted], minlength=len(profiles)) < (most_accepted or np.inf)
                still_open &= done - 1 - last < (most_rejected or np.inf)
        return table
