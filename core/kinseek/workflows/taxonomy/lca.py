"""From hits to a node for each query."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kinseek.engine import contracts
from kinseek.engine.batches import BatchResult
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.table import Table
from kinseek.jit import Array
from kinseek.plugin import Pairs, Segments
from kinseek.plugin.ragged import run_starts
from kinseek.store.taxonomy.tree import UNCLASSIFIED, Taxonomy

ALL_HITS, TWO_BLCA, TIED_BEST = 1, 3, 4
_LARGEST_WEIGHT = 1000.0
_TINY = 1e-9


def is_translated(table: Table) -> bool:
    return "nt" in table.fields("query") and table.tracks[0].name != "nt"


def voters(table: Table) -> tuple[Array, Array]:
    """The best hit of each ORF, or else of each record; and for each hit, the place of its own among these."""
    units = table.query.indices if is_translated(table) else table.query.records
    _, best, owners = np.unique(units, return_index=True, return_inverse=True)
    return best, owners


@dataclass(frozen=True)
class Retain:
    """Keeps the hits whose common ancestor is the answer."""

    mode: int

    def __call__(self, pipeline: Pipeline, result: BatchResult) -> BatchResult:
        table = result.table
        if self.mode == ALL_HITS or not len(table):
            return result
        if pipeline.ignored is not None:  # Hits without a say must not set the bar, unless there are no others.
            (best, owners), has_say = voters(table), ~pipeline.ignored[table.target.indices]
            table = table.take(np.flatnonzero(has_say | (np.bincount(owners, has_say)[owners] == 0)))
        (best, owners), scores = voters(table), table.alignments.scores
        kept = scores >= scores[best][owners]
        if self.mode == TWO_BLCA:
            kept[_as_close_as_the_query(pipeline, table, best, owners, np.flatnonzero(~kept))] = True
        crowded = np.bincount(owners[kept]) >= pipeline.context.max_seqs
        return BatchResult(table.take(np.flatnonzero(kept)), len(set(table.query.records[best[crowded]].tolist())))


def _as_close_as_the_query(pipeline: Pipeline, table: Table, best: Array, owners: Array, rows: Array) -> Array:
    """Those of these hits whose targets align to the best hit's aligned part as well as the query does."""
    if not len(rows):
        return rows
    context, target, rows = pipeline.context, table.target, rows[np.argsort(owners[rows], kind="stable")]
    parts = target.segments.parts(target.indices[best], *target.bounds[best].T)
    profiles = pipeline.scheme.profiles(Segments(parts.codes, parts.offsets))
    pairs, bars = (
        Pairs(owners[rows], target.indices[rows], np.zeros(len(rows), np.int64)),
        table.alignments.scores[best][owners[rows]],
    )
    if not context.tracks[0].complements:  # Chromosomes need an aligner that works from seeds.
        return rows[context.kernels.score(profiles, pairs, context.gaps) >= bars]
    found = pipeline.aligner.align(profiles, pairs, bars, context)
    contracts.check_alignments(pipeline.aligner, found, pairs, profiles, context.targets)
    return rows[found.pairs]


class Votes(NamedTuple):
    """A value for each query."""

    nodes: Array
    retained: Array
    labelled: Array
    agreeing: Array
    support: Array


def weights_of(table: Table, best: Array, vote_mode: int) -> Array:
    with np.errstate(divide="ignore"):
        surprise = -np.log(table.column("evalue")[best])
    return (np.ones(len(best)), surprise.clip(_TINY, _LARGEST_WEIGHT), table.column("bits")[best].clip(_TINY))[
        vote_mode
    ]


def vote(taxonomy: Taxonomy, nodes: Array, records: Array, weights: Array, count: int, majority: float) -> Votes:
    """Each of `count` records takes the deepest node that has more than `majority` of its voters' weight, or all."""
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
