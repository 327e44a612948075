"""Candidates that come from a prefilter: directly, through stored clusters, or with some targets set apart."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kinseek.engine import contracts, selection
from kinseek.engine.batches import Found
from kinseek.engine.candidates import loci, shards, ties
from kinseek.engine.candidates.base import HIT_TO_PAIR_BYTES, Candidates, Round
from kinseek.engine.candidates.counting import Counting
from kinseek.engine.candidates.target_subsets import ClusterMembers
from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin import Pairs, Prefilter, SearchContext
from kinseek.scoring import masking, placeholders

EXPANSION_EVALUE = 1.0
"""A cluster's members are aligned if its representative reaches this E-value, or `evalue` if that is higher."""


class Prefiltered(Candidates):
    """Each query's best targets by the prefilter, and those that tie with the last of them."""

    def hits(self, search: Round) -> Found:
        tables, truncated = list[Table](), set[int]()
        without_hits = np.arange(len(search.profiles))
        for step in search.prefilter.steps():
            if tables:
                without_hits = without_hits[~np.isin(search.indices[without_hits], tables[-1].query.indices)]
            found = self._hits_of_step(replace(search, prefilter=step), without_hits)
            tables.append(found.table)
            truncated |= found.truncated
        return Found(Table.join(tables), truncated)

    def _hits_of_step(self, search: Round, active: Array) -> Found:
        """Search with the `active` profiles."""
        context, settings = search.context, search.settings
        limit = context.max_seqs
        # In a ranking by TM-score every candidate is a hit, and ties would run through much of the database.
        if search.prefilter.exhaustive or len(context.targets) <= limit or settings.rank_by:
            return Found(search.accepted(_select(search, active, limit, by_stretch=True)), set())
        listed = _select(search, active, ties.first_list_length(limit), settings.counts_by_stretch)
        listed, spread = loci.set_apart(listed, limit)
        pairs = listed.take(np.flatnonzero(listed.places() < limit))
        significant = search.significant(pairs)
        table = selection.accepted_hits(significant, pairs, settings)
        at_once = min(ties.MOST_PAIRS_AT_ONCE, search.most_pairs // HIT_TO_PAIR_BYTES)
        for tied in ties.TieSearch(search, partial(_select, search), at_once).hits(listed, pairs, significant):
            table = _with_ties(search, table, tied)
        truncated = selection.truncated_queries(significant, pairs, limit)
        if not len(spread):
            return Found(table, truncated)
        of_loci = loci.hits_by_stretch(spread, search.significant(spread), limit, settings)
        return Found(Table.join([table, of_loci.table]), truncated | of_loci.truncated)


def _select(search: Round, chosen: Array, max_seqs: int, by_stretch: bool = False) -> Pairs:
    """Run the prefilter for the chosen profiles."""
    context, prefilter = search.context, search.prefilter
    with search.timer.timing("prefilter"):
        profiles = search.profiles if len(chosen) == len(search.profiles) else search.profiles.take(chosen)
        profiles = masking.without_masked_positions(profiles, context.tracks)
        pairs = prefilter.select(profiles, replace(context, max_seqs=max_seqs)) if len(profiles) else Pairs.join([])
        pairs = contracts.checked_pairs(prefilter, pairs, profiles, context.targets)
        pairs = pairs if by_stretch else loci.for_whole_queries(pairs, max_seqs)
        return replace(pairs, queries=chosen[pairs.queries])


def _with_ties(search: Round, table: Table, tied: Table) -> Table:
    """Let the hits of tied candidates compete for `max_seqs` with their queries' hits so far."""
    has_ties = np.isin(table.query.indices, tied.query.indices)
    competing = Table.join([table.take(np.flatnonzero(has_ties)), selection.passing_hits(tied, search.settings)])
    return Table.join([table.take(np.flatnonzero(~has_ties)), search.best_targets(competing).table])


@dataclass(frozen=True, eq=False)
class Expanded(Prefiltered):
    """The members of the clusters whose representatives are hits. The prefilter sees only representatives."""

    members: ClusterMembers

    def _hits_of_step(self, search: Round, active: Array) -> Found:
        evalue = search.settings.evalue
        lenient = search.with_settings(replace(search.settings.without_filters(), evalue=max(evalue, EXPANSION_EVALUE)))
        table, truncated = super()._hits_of_step(replace(lenient, counting=Counting()), active)
        queries = np.searchsorted(search.indices, table.query.indices)
        found = Pairs(queries, table.target.indices, table.alignments.scores)
        pairs = self.members.expand(found.best(found.scores, len(found)))
        # A list with many representatives that only the lenient threshold let through has not missed any.
        weak = table.query.records[table.column("evalue") > evalue]
        truncated -= set(np.flatnonzero(20 * np.bincount(weak) > search.context.max_seqs).tolist())
        return Found(search.accepted(pairs), truncated)


@dataclass(frozen=True, eq=False)
class WithPlaceholders(Prefiltered):
    """Targets that have placeholders for the letters of some track are searched apart, by the other tracks alone."""

    is_apart: Array
    """A bool for each target segment."""
    prefilter: Prefilter
    """This sees only the targets that are apart."""

    def hits(self, search: Round) -> Found:
        reduced = placeholders.without_placeholder_tracks(search.profiles, search.context.tracks)
        apart = super().hits(replace(search, prefilter=self.prefilter, profiles=reduced))
        if self.is_apart.all():
            return apart
        others = super().hits(search)
        table = others.table.take(np.flatnonzero(~self.is_apart[others.table.target.indices]))
        best = search.best_targets(Table.join([apart.table, table]))
        return Found(best.table, apart.truncated | others.truncated | best.truncated)

    def prepare(self, prefilter: Prefilter, context: SearchContext) -> None:
        prefilter.prepare(context)
        self.prefilter.prepare(context)

    def with_options_of(self, wanted: Prefilter) -> Candidates:
        return replace(self, prefilter=shards.with_options_of(wanted, self.prefilter))
