"""The stages that one batch of queries goes through."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kinseek.engine import contracts
from kinseek.engine.table import Side, Table
from kinseek.errors import InputError
from kinseek.jit import Array
from kinseek.plugin import Aligner, Alignments, Pairs, Prefilter, Profiles, Records, SearchContext, Segments
from kinseek.plugin.records import places_in_groups
from kinseek.report import Report
from kinseek.scoring import statistics
from kinseek.scoring.scheme import Scheme
from kinseek.store.collection import Collection

_FIRST_ROUND = 32
_BATCH_PAIRS = 1 << 21


class Searched(NamedTuple):
    table: Table
    filled: int
    """How many queries filled `max_seqs` with significant hits, and so may have more."""


@dataclass(frozen=True, eq=False)
class Pipeline:
    targets: Collection
    context: SearchContext
    scheme: Scheme
    calibration: statistics.Calibration
    prefilter: Prefilter
    aligner: Aligner
    options: Mapping[str, Any]

    @property
    def batch_records(self) -> int:
        """The most queries whose candidates fit a batch."""
        target_count = len(self.context.targets)
        return max(
            1, _BATCH_PAIRS // (target_count if self.prefilter.exhaustive else min(target_count, self.context.max_seqs))
        )

    def run(self, records: Records, set_names: Sequence[str], report: Report) -> Searched:
        context = self.context
        with report._timing("profiles"):
            queries = replace(
                Collection.encode(records, context.alphabet, context.workers, as_queries=True), set_names=set_names
            )
            segments = queries.segments(context.tracks)
            self._refuse_long(queries, segments)
        report._survived("queries", len(records))
        report._survived("pairs", len(segments) * len(context.targets))
        owners = segments.origins.record if segments.origins else np.arange(len(segments))
        trials = len(context.targets) * np.bincount(owners)[owners]
        # A chromosome is one record, but its ORFs are many batches' worth.
        by_size = segments.offsets[:-1] // (3 * self.prefilter.batch_residues)
        cuts = np.flatnonzero(np.diff(by_size) | np.diff(np.arange(len(segments)) // (3 * self.batch_records))) + 1
        parts = context.workers.map(
            lambda some: self._search(queries, segments, some, trials[some], report),
            np.split(np.arange(len(segments)), cuts),
        )
        hits = self._rank(Table.join([table for table, _ in parts]))
        report._survived("filters", len(hits))
        return Searched(hits, len(set().union(*(filled for _, filled in parts))))

    def _search(
        self, queries: Collection, segments: Segments, chosen: Array, trials: Array, report: Report
    ) -> tuple[Table, set[int]]:
        """The accepted hits of the chosen segments, and the records among them that filled `max_seqs`."""
        context = self.context
        with report._timing("profiles"):
            profiles = self.scheme.profiles(segments if len(chosen) == len(segments) else segments.take(chosen))
        tables, filled, waiting = [], set(), np.arange(len(profiles))
        for step in self.prefilter.steps():
            with report._timing("prefilter"):
                some = profiles if len(waiting) == len(profiles) else profiles.take(waiting)
                pairs = step.select(some, context) if len(some) else Pairs.join([])
                pairs = contracts.checked_pairs(step, pairs, some, context.targets)
                pairs = replace(pairs, queries=waiting[pairs.queries])
            with report._timing("alignment"):
                table = self._align(queries, segments, chosen, profiles, pairs, trials[pairs.queries])
            significant = table.take(np.flatnonzero(table.column("evalue") <= self.options["evalue"]))
            report._survived("prefilter", len(pairs))
            report._survived("alignment", len(significant))
            filled |= self._filled(significant, pairs)
            tables.append(self._accepted(significant, pairs))
            waiting = waiting[
                np.bincount(pairs.queries[tables[-1].alignments.pairs], minlength=len(profiles))[waiting] == 0
            ]
        return Table.join(tables), filled

    def _refuse_long(self, queries: Collection, segments: Segments) -> None:
        limit = min(self.prefilter.longest_query, self.aligner.longest_query)
        if len(too_long := np.flatnonzero(segments.lengths > limit)):
            record = segments.origins.record[too_long[:1]] if segments.origins else too_long[:1]
            source, name = queries.set_names[queries.sets[record[0]]] or "query", queries.headers.first_words(record)[0]
            length = segments.lengths[too_long[0]]
            plugins = f"the prefilter {self.prefilter.name} and the aligner {self.aligner.name}"
            raise InputError(
                f"{source}, record {name}: {length:,} residues are over the limit of {limit:,} for {plugins}"
            )

    def _align(
        self, queries: Collection, segments: Segments, indices: Array, profiles: Profiles, pairs: Pairs, trials: Array
    ) -> Table:
        """Align all candidates; or, if a limit may end a query early, in rounds of doubling size."""
        context = self.context
        chance = self.calibration.chance_scores(profiles, pairs, context.targets.lengths[pairs.targets])
        min_scores = chance.min_scores(self.options["evalue"], trials)

        def tabulate(found: Alignments) -> Table:
            query = Side(queries, segments, indices[pairs.queries[found.pairs]], found.boxes[:, :2])
            target = Side(self.targets, context.targets, pairs.targets[found.pairs], found.boxes[:, 2:])
            table = Table(query, target, context.tracks[0], found)
            nats = chance.take(found.pairs).nats(found.scores)
            if len(table):
                nats = np.minimum(nats, context.alphabet.discount(table, nats))
            if len(kept := np.flatnonzero(nats > -np.inf)) < len(table):
                table, nats = table.take(kept), nats[kept]
            table.known["evalue"] = statistics.evalues(nats, trials[table.alignments.pairs])
            table.known["bits"] = statistics.bits(nats, segments.lengths[table.query.indices])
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
                accepted = self._accepted(table, pairs).alignments.pairs
                last = np.full(len(profiles), -1)
                last[pairs.queries[accepted]] = places[accepted]
                still_open &= np.bincount(pairs.queries[accepted], minlength=len(profiles)) < (most_accepted or np.inf)
                still_open &= done - 1 - last < (most_rejected or np.inf)
        return table

    def _accepted(self, table: Table, pairs: Pairs) -> Table:
        """The hits that pass the filters, up to each query's first run of `max_rejected` candidates that did not."""
        options = self.options
        passes = table.column("evalue") <= options["evalue"]
        if options["min_seq_id"]:
            passes &= table.column("fident") >= options["min_seq_id"]
        if options["coverage"]:
            passes &= _coverage(table, options["cov_mode"]) >= options["coverage"]
        kept = np.flatnonzero(passes)
        if limit := options.get("max_rejected"):
            indices = table.alignments.pairs[kept]
            queries = pairs.queries[indices]
            previous = np.maximum(np.concatenate([[-1], indices])[:-1], np.searchsorted(pairs.queries, queries) - 1)
            latest_stopped = np.maximum.accumulate(np.where(indices - previous > limit, queries, -1))
            kept = kept[latest_stopped != queries]
        return table if len(kept) == len(table) else table.take(kept)

    def _rank(self, table: Table) -> Table:
        """By query record, and best first. Ties go by target order."""
        query, target = table.query, table.target
        keys = (
            query.bounds[:, 0],
            target.bounds[:, 0],
            query.indices,
            target.indices,
            -table.column("bits"),
            table.column("evalue"),
        )
        order = np.arange(len(table))
        if self.prefilter.exhaustive:
            order = np.lexsort((*keys, query.indices))
            _, firsts, pair_of = np.unique(
                query.indices[order] << 32 | target.indices[order], return_index=True, return_inverse=True
            )
            places = np.zeros(len(order), np.int64)
            places[np.sort(firsts)] = places_in_groups(query.indices[order[np.sort(firsts)]])
            order = order[places[firsts[pair_of]] < self.context.max_seqs]
        order = order[np.lexsort([key[order] for key in (*keys, query.records)])]
        return table.take(order[places_in_groups(query.records[order]) < self.options.get("max_accept", np.inf)])

    def _filled(self, significant: Table, pairs: Pairs) -> set[int]:
        limit = self.context.max_seqs
        if len(self.context.targets) <= limit or "max_accept" in self.options:
            return set()
        hit, queries = significant.alignments.pairs, pairs.queries[significant.alignments.pairs]
        distinct = np.diff(hit, prepend=-1) > 0
        if self.prefilter.exhaustive:
            filled = np.bincount(queries, distinct)[queries] > limit
        else:
            # If even the last tenth of a full list is mostly significant, more hits are likely beyond it.
            tail = -(-limit // 10)
            filled = 2 * np.bincount(queries, distinct & (pairs.places()[hit] >= limit - tail))[queries] >= tail
        return set(significant.query.records[filled].tolist())


def _coverage(table: Table, mode: int) -> Array:
    query, target = table.query, table.target
    if mode < 3:
        return (np.minimum(query.coverage, target.coverage), target.coverage, query.coverage)[mode]
    ratios = target.compared_lengths / query.compared_lengths, query.compared_lengths / target.compared_lengths
    ratio = (*ratios, np.minimum(*ratios))[mode - 3]
    return np.where(ratio <= 1, ratio, 0)
