"""These functions choose a taxonomy node for each query from its hits, by lowest common ancestors and votes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kinseek.config.settings import RANK_IDENTITIES, TaxonomySettings
from kinseek.engine import contracts
from kinseek.engine.batches import BatchResult
from kinseek.engine.hits.range_culling import stretches
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.selection import record_ranges
from kinseek.jit import Array
from kinseek.plugin import Pairs, Segments
from kinseek.plugin.ragged import run_starts
from kinseek.store.context import with_targets
from kinseek.store.taxonomy.tree import UNCLASSIFIED, Taxonomy

ALL_HITS, TWO_BLCA, TIED_BEST = 1, 3, 4
_LARGEST_WEIGHT = 1000.0
_TINY = 1e-9
_STRETCH, _VOTES = "stretch of the query", "votes of the query: "


def voters(table: Table) -> tuple[Array, Array]:
    """Return the row of each voter's best hit, and for each hit the index of its voter.

    A voter is an ORF, or a whole record if the search is not translated. Where hits go beyond ORFs, or with range
    culling, it is a stretch of the record.
    """
    units = table.values.get(_STRETCH, table.query.indices if table.is_translated("query") else table.query.records)
    _, best, voter_of_hit = np.unique(units, return_index=True, return_inverse=True)
    return best, voter_of_hit


@dataclass(frozen=True)
class Labeller:
    """This batch postprocessor keeps the hits that decide, and leaves each query's votes with them, for `votes_in`."""

    settings: TaxonomySettings
    blacklist: Sequence[int]

    def __call__(self, pipeline: Pipeline, result: BatchResult) -> BatchResult:
        result = _retained(pipeline, result, self.settings.lca_mode)
        table = result.table
        votes = self._votes(Taxonomy(pipeline.targets.arrays), table)
        # Only values by hit reach the reader from another machine.
        table.values.update({_VOTES + name: column[table.query.records] for name, column in votes._asdict().items()})
        return result

    def _votes(self, taxonomy: Taxonomy, table: Table) -> "Votes":
        (best, voter_of_hit), nodes = voters(table), taxonomy.record_nodes[table.target.records]
        nodes = np.where(taxonomy.within(nodes, self.blacklist), UNCLASSIFIED, nodes)
        nodes = taxonomy.common_ancestors(nodes, voter_of_hit, len(best))
        if self.settings.lca_mode == TWO_BLCA:
            identities = table.take(best).column("fident")
            for rank, least in _least_identities(self.settings, table.tracks[0].is_nucleotide).items():
                distant = identities < least
                nodes[distant] = taxonomy.above(nodes[distant], rank)
        weights, queries = weights_of(table, best, self.settings.vote_mode), table.query.records[best]
        return vote(taxonomy, nodes, queries, weights, len(table.query.encoded), self.settings.majority)


def votes_in(table: Table) -> "Votes":
    """Return the votes for the queries of a batch that a `Labeller` has seen. A query without hits has zeros."""

    def by_query(values: Array) -> Array:
        column = np.zeros(len(table.query.encoded), values.dtype)
        column[table.query.records] = values
        return column

    return Votes(*(by_query(table.values[_VOTES + name]) for name in Votes._fields))


def _least_identities(settings: TaxonomySettings, of_dna: bool) -> dict[str, float]:
    """Return the identity that each rank needs. To turn off the rule for genera is to turn off that for species."""
    given = {rank: getattr(settings, f"{rank}_identity") for rank in RANK_IDENTITIES}
    if given["genus"] == 0 and given["species"] is None:
        given["species"] = 0
    return {rank: RANK_IDENTITIES[rank][of_dna] if least is None else least for rank, least in given.items()}


def _retained(pipeline: Pipeline, result: BatchResult, mode: int) -> BatchResult:
    """Keep only the hits whose common ancestor is the answer, by the --lca-mode."""
    table, settings = result.table, pipeline.settings
    if settings.range_culling or settings.frameshift or (settings.reads_through_stops and table.is_translated("query")):
        table.values[_STRETCH] = stretches(table.query.records, record_ranges(table.query))
    if mode == ALL_HITS or not len(table):
        return result
    # Ignored hits must not count as the best, unless there are no others.
    if (ignored := pipeline.counting.ignored_records) is not None:
        (best, voter_of_hit), has_say = voters(table), ~ignored[table.target.records]
        table = table.take(np.flatnonzero(has_say | (np.bincount(voter_of_hit, has_say)[voter_of_hit] == 0)))
    (best, voter_of_hit), scores = voters(table), table.alignments.scores
    retained = scores >= scores[best][voter_of_hit]
    if mode == TWO_BLCA:
        retained[_as_close_as_the_query(pipeline, table, best, voter_of_hit, np.flatnonzero(~retained))] = True
    truncated = np.bincount(voter_of_hit[retained]) >= pipeline.context.max_seqs
    return BatchResult(table.take(np.flatnonzero(retained)), len(set(table.query.records[best[truncated]].tolist())))


def _as_close_as_the_query(pipeline: Pipeline, table: Table, best: Array, voter_of_hit: Array, rows: Array) -> Array:
    """Return those of the `rows` whose targets align to the best hit's aligned part as well as the query does."""
    if not len(rows):
        return rows
    context, target, rows = pipeline.context, table.target, rows[np.argsort(voter_of_hit[rows], kind="stable")]
    if target.segments is not context.targets:
        context = with_targets(context, target.segments)
    parts = target.segments.parts(target.indices[best], *target.bounds[best].T)
    profiles = pipeline.profile_maker.of_sequences(Segments(parts.codes, parts.offsets))
    pairs, min_scores = (
        Pairs(voter_of_hit[rows], target.indices[rows], np.zeros(len(rows), np.int64)),
        table.alignments.scores[best][voter_of_hit[rows]],
    )
    if not context.tracks[0].is_nucleotide:  # Chromosomes need an aligner that works from seeds.
        return rows[context.kernels.score(profiles, pairs, context.gaps) >= min_scores]
    found = pipeline.aligner.align(profiles, pairs, min_scores, context)
    contracts.check_alignments(pipeline.aligner, found, pairs, profiles, context.targets)
    return rows[found.pairs]


class Votes(NamedTuple):
    """Each of these arrays has a value for each query. `Label` describes them."""

    nodes: Array
    retained: Array
    labelled: Array
    agreeing: Array
    support: Array


def weights_of(table: Table, best: Array, vote_mode: int) -> Array:
    """Return the weight of each voter's vote, from its best hit, by the --vote-mode."""
    with np.errstate(divide="ignore"):
        log_evalues = -np.log(table.column("evalue")[best])
    return (np.ones(len(best)), log_evalues.clip(_TINY, _LARGEST_WEIGHT), table.column("bits")[best].clip(_TINY))[
        vote_mode
    ]


def vote(taxonomy: Taxonomy, nodes: Array, records: Array, weights: Array, count: int, majority: float) -> Votes:
    """Give each of `count` records the deepest node that has more than `majority` of its voters' weight, or all of it.

    `nodes`, `records` and `weights` have a value for each voter.
    """
    retained, labelled = np.bincount(records, minlength=count), nodes != UNCLASSIFIED
    nodes, records, weights = nodes[labelled], records[labelled], weights[labelled]
    totals, winners = np.bincount(records, weights, count), taxonomy.common_ancestors(nodes, records, count)
    if len(split := np.flatnonzero(np.bincount(records, nodes != winners[records], count)[records])):
        steps = list(taxonomy.climb(nodes[split]))
        places, ancestors = map(np.concatenate, zip(*steps, strict=True))
        heights = np.repeat(np.arange(len(steps)), [len(step[0]) for step in steps])
        keys, first, inverse = np.unique(
            records[split[places]] << 32 | ancestors, return_index=True, return_inverse=True
        )
        shares, depths = (
            np.bincount(inverse, weights[split[places]]) / totals[keys >> 32],
            (np.bincount(places)[places] - heights)[first],
        )
        order = np.lexsort((-shares, -depths, keys >> 32))
        keys = keys[order[shares[order] > min(majority + _TINY, 1 - _TINY)]]
        keys = keys[run_starts(keys >> 32)]
        winners[keys >> 32] = keys & 0xFFFFFFFF
    agree = (nodes >= winners[records]) & (nodes < taxonomy.ends[winners[records]])
    support = np.bincount(records, weights * agree, count) / np.where(totals > 0, totals, 1)
    return Votes(
        winners, retained, np.bincount(records, minlength=count), np.bincount(records[agree], minlength=count), support
    )
