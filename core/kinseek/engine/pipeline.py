"""The stages that one batch of queries goes through."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kinseek.engine import contracts, selection
from kinseek.engine.iteration import iterate
from kinseek.engine.table import Side, Table
from kinseek.errors import InputError
from kinseek.jit import Array
from kinseek.memory import Memory
from kinseek.plugin import Aligner, Alignments, Pairs, Prefilter, Profiles, Records, SearchContext, Segments, Texts
from kinseek.plugin.records import ranges
from kinseek.plugin.segments import slices
from kinseek.profiles.stored import stored_scores
from kinseek.report import Report
from kinseek.scale.shards import ShardByShard
from kinseek.scoring import statistics
from kinseek.scoring.scheme import Scheme
from kinseek.store.collection import Collection

_FIRST_ROUND = 32
_BATCH_PAIRS, _PAIR_BYTES = 1 << 21, 500
EXPANSION_EVALUE = 1.0
"""A cluster's members are aligned if its representative reaches this, or `evalue`."""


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

    def prepare(self) -> None:
        self.prefilter.prepare(self.context)

    def with_options(self, changes: Mapping[str, Any]) -> "Pipeline":
        """Shares the prepared prefilter."""
        context = replace(self.context, max_seqs=changes.get("max_seqs", self.context.max_seqs))
        return replace(self, context=context, options={**self.options, **changes})

    @property
    def runs_alone(self) -> bool:
        """Whether one batch takes all the memory."""
        return isinstance(self.prefilter, ShardByShard)

    @property
    def batch_residues(self) -> int:
        return self.prefilter.batch_residues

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
        most_targets = self.context.max_seqs if self.prefilter.exhaustive else None
        hits, cut = selection.ranked(table, most_targets, self.options.get("max_accept"))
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
        context = self.context
        tables, filled, waiting = [], set[int](), np.arange(len(profiles))
        for step in self.prefilter.steps():
            with report._timing("prefilter"):
                some = profiles if len(waiting) == len(profiles) else profiles.take(waiting)
                pairs = step.select(some, context) if len(some) else Pairs.join([])
                pairs = contracts.checked_pairs(step, pairs, some, context.targets)
                pairs = replace(pairs, queries=waiting[pairs.queries])
            with report._timing("alignment"):
                if self.members:
                    pairs, full = self._expanded(self.members, queries, indices, profiles, pairs)
                    filled |= full
                table = self.align(queries, indices, profiles, pairs)
            significant = table.take(np.flatnonzero(table.column("evalue") <= self.options["evalue"]))
            report._survived("prefilter", len(pairs))
            report._survived("alignment", len(significant))
            if len(context.targets) > context.max_seqs and not step.exhaustive and not self.members:
                filled |= selection.filled_lists(significant, pairs, context.max_seqs)
            tables.append(selection.accepted(significant, pairs, self.options))
            hit_counts = np.bincount(pairs.queries[tables[-1].alignments.pairs], minlength=len(profiles))
            waiting = waiting[hit_counts[waiting] == 0]
        return Table.join(tables), filled

    def _expanded(
        self, members: Members, queries: Queries, indices: Array, profiles: Profiles, pairs: Pairs
    ) -> tuple[Pairs, set[int]]:
        """The members of the representatives that align, and the records that filled `max_seqs` with those."""
        lenient = {"evalue": max(self.options["evalue"], EXPANSION_EVALUE), "ids": self.options["ids"]}
        table = replace(self, options=lenient).align(queries, indices, profiles, pairs)
        found = pairs.take(np.unique(table.alignments.pairs))
        starts = members.offsets[found.targets]
        counts = members.offsets[found.targets + 1] - starts
        expanded = Pairs(
            found.queries.repeat(counts), members.targets[ranges(starts, counts)], found.scores.repeat(counts)
        )
        significant = table.take(np.flatnonzero(table.column("evalue") <= self.options["evalue"]))
        return expanded, selection.filled_lists(significant, pairs, self.context.max_seqs)

    def align(self, queries: Queries, indices: Array, profiles: Profiles, pairs: Pairs) -> Table:
        """Align all candidates; or, if a limit may end a query early, in rounds of doubling size."""
        context, trials = self.context, queries.trials(indices[pairs.queries], pairs.targets)
        chance = self.calibration.chance_scores(profiles, pairs, context.targets.lengths[pairs.targets])
        min_scores = chance.min_scores(self.options["evalue"], trials)

        def tabulate(found: Alignments) -> Table:
            query = Side(queries.collection, queries.segments, indices[pairs.queries[found.pairs]], found.boxes[:, :2])
            target = Side(self.targets, context.targets, pairs.targets[found.pairs], found.boxes[:, 2:])
            table = Table(query, target, context.tracks, found, id_style=self.options["ids"])
            nats = chance.take(found.pairs).nats(found.scores)
            if len(table):
                nats = np.minimum(nats, context.alphabet.discount(table, nats))
            if len(kept := np.flatnonzero(nats > -np.inf)) < len(table):
                table, nats = table.take(kept), nats[kept]
            asking = table.target if context.pairwise else table.query
            table.known["evalue"] = statistics.evalues(nats, trials[table.alignments.pairs])
            table.known["bits"] = statistics.bits(nats, asking.segments.lengths[asking.indices])
            return table

        most_accepted, most_rejected = self.options.get("max_accept"), self.options.get("max_rejected")
        places, still_open = pairs.places(), np.ones(len(profiles), bool)
        done, stop = 0, _FIRST_ROUND if most_accepted or most_rejected else len(pairs)
        table = tabulate(Alignments.join([]))
        while len(chosen := np.flatnonzero((places >= done) & (places < stop) & still_open[pairs.queries])):
            batch = pairs.take(chosen)
            found = self.aligner.align(profiles, batch, min_scores[chosen], context)
            contracts.check_alignments(self.aligner, found, batch, profiles, context.targets)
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
