"""Choose new representatives where clusters lie close together, so that fewer similar pairs end up in different ones.

The cascade picks representatives without knowing how their members relate, and so often cuts through a dense family.
Aligning all pairs would take ten times as long. Instead, neighbouring clusters form a group, and all records of a group
are aligned with one hub. Comparing these rows estimates every pair's identity and coverage, a set cover on the
estimates proposes representatives, and only the proposed memberships are aligned.
"""

from dataclasses import replace

import numpy as np

from kinseek.base.report import StageTimer
from kinseek.config.choosing import instance_of
from kinseek.config.settings import SearchSettings
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.selection import coverage_by_mode
from kinseek.jit import Array, kernel
from kinseek.plugin import Aligner
from kinseek.plugin.ragged import run_starts
from kinseek.profiles.diversity import GAP
from kinseek.profiles.stacking import stack
from kinseek.workflows.clustering import graphs
from kinseek.workflows.clustering.comparing import BANDED, SKIP_SCREENING_SCORE, Comparer, align_edges
from kinseek.workflows.clustering.graphs import BY_LENGTH, SET_COVER, UNASSIGNED, Edges

MOST_CENTRES = 64
"""At most this many records of a group may become representatives, which keeps the work linear in its size."""
ROUNDS = 8
MARGIN = 0.03
"""Estimates fall short of optimal alignments, so a pair that seems to miss a threshold by this little is tried."""
CLOSE_IDENTITY = 0.6
"""Two records this alike are taken to match beyond the ends of their alignments with the hub."""


def regrouped(comparer: Comparer, representative_of: Array, ranks: Array, records: Array) -> Array:
    """Return each record's representative. Only `records` move, and only in groups that then split fewer pairs."""
    hubs = _hubs(comparer.near_edges(), representative_of)
    records = records[hubs[records] != UNASSIGNED]
    if not len(records):
        return representative_of
    hub_edges = Edges(hubs[records], records, np.full(len(records), SKIP_SCREENING_SCORE))
    estimated = Edges.join(list(comparer.for_each_run(_estimated_edges, hub_edges, whole_representatives=True)))
    # Groups in which no estimated pair is split have nothing to gain.
    split_before = _split_pairs(estimated, representative_of, hubs)
    records, estimated = (
        records[split_before[hubs[records]] > 0],
        estimated.take(split_before[hubs[estimated.members]] > 0),
    )

    def cover(edges: Edges) -> Array:
        proposed, sizes = representative_of.copy(), np.bincount(edges.representatives, minlength=len(representative_of))
        proposed[records] = UNASSIGNED
        graphs.assign(proposed, edges._replace(scores=sizes[edges.representatives]), ranks, SET_COVER)
        return _move_to_most_relatives(proposed, edges, estimated)

    known = Edges(representative_of[records], records, np.ones(len(records), np.int64)).distinct()
    for _ in range(ROUNDS):
        estimated = estimated.without(known.take(known.scores <= 0))
        proposed = cover(Edges.join([estimated, known.take(known.scores > 0)]).distinct())
        untried = (
            Edges(proposed[records], records, np.full(len(records), SKIP_SCREENING_SCORE)).distinct().without(known)
        )
        if not len(untried.members):
            break
        known = Edges.join([known, untried._replace(scores=comparer.scores(untried))])
    proposed = cover(known.take(known.scores > 0).distinct())
    better = (_split_pairs(estimated, proposed, hubs) < _split_pairs(estimated, representative_of, hubs))[hubs] & (
        hubs != UNASSIGNED
    )
    return np.where(better, proposed, representative_of)


def _move_to_most_relatives(representative_of: Array, allowed: Edges, similar: Edges) -> Array:
    """Move each member to the cluster where it has most relatives, of those whose representative allows it."""
    allowed = allowed.take(
        (representative_of[allowed.representatives] == allowed.representatives)
        & (representative_of[allowed.members] != allowed.members)
    )
    for _ in range(2):
        relatives = np.sort(representative_of[similar.representatives] << 32 | similar.members)
        choices = allowed.representatives << 32 | allowed.members
        counts = np.searchsorted(relatives, choices, "right") - np.searchsorted(relatives, choices)
        best = allowed.take(
            np.lexsort((representative_of[allowed.members] != allowed.representatives, -counts, allowed.members))
        )
        best = best.take(run_starts(best.members))
        representative_of[best.members] = best.representatives
    return representative_of


def _split_pairs(edges: Edges, representative_of: Array, hubs: Array) -> Array:
    """Count, for each hub, the edges of its group that lead from one cluster to another."""
    split = representative_of[edges.representatives] != representative_of[edges.members]
    return np.bincount(hubs[edges.members[split]], minlength=len(representative_of))


def _hubs(near: Edges, representative_of: Array) -> Array:
    """Return the hub of each record's group, or UNASSIGNED. A group is a large cluster and those near it."""
    near = Edges(representative_of[near.representatives], representative_of[near.members], near.scores)
    near, sizes = (
        Edges.join([near, near.swapped()]).distinct(),
        np.bincount(representative_of, minlength=len(representative_of)),
    )
    hubs, linked = np.arange(len(representative_of)), np.unique(near.members)
    hubs[linked] = UNASSIGNED
    weights = 2 * sizes + np.bincount(near.representatives, sizes[near.members], len(representative_of))
    graphs.assign(hubs, near, np.argsort(np.argsort(-weights, kind="stable")), BY_LENGTH)
    hubs[np.bincount(hubs, minlength=len(representative_of))[hubs] < 2] = UNASSIGNED
    hubs = hubs[representative_of]
    hubs[np.bincount(hubs + 1)[hubs + 1] < 3] = UNASSIGNED  # Of two records, each has been tried against the other.
    return hubs


def _estimated_edges(pipeline: Pipeline, hub_edges: Edges, timer: StageTimer) -> Edges:
    """Align whole groups with their hubs, and return the pairs within each that seem to meet the thresholds."""
    pipeline = replace(pipeline, aligner=instance_of(Aligner, BANDED))
    table, aligned = align_edges(
        pipeline, hub_edges.representatives[run_starts(hub_edges.representatives)], hub_edges, timer
    )
    table, records = table.take(run_starts(aligned)), hub_edges.members[aligned[run_starts(aligned)]]
    found, targets, parts = table.alignments, table.target.segments, []
    starts = run_starts(table.query.indices)
    stacked = stack(table.query.segments, table.query.indices, targets, table.target.indices, found)
    for (_, rows), start, stop in zip(stacked, starts, [*starts[1:], len(table)], strict=False):
        members = records[start:stop]
        centres, others = _similar(rows[0, 1:], found.boxes[start:stop], targets.lengths[members], pipeline.settings)
        parts.append(Edges(members[centres], members[others], np.ones(len(centres), np.int64)))
    return Edges.join(parts).distinct()


def _similar(rows: Array, boxes: Array, lengths: Array, settings: SearchSettings) -> tuple[Array, Array]:
    """Return the pairs of a centre and a row that seem to meet the thresholds, by their rows against the hub."""
    centres = np.arange(len(rows))[:: -(-len(rows) // MOST_CENTRES)]
    counts = np.empty((len(centres), len(rows), 2), np.int32)
    _compare_rows(np.ascontiguousarray(rows), rows.shape[1], centres.copy(), boxes[:, :2].copy(), counts)

    def overlaps(starts: Array, stops: Array) -> Array:
        return (np.minimum(stops[centres, None], stops) - np.maximum(starts[centres, None], starts)).clip(0)

    identities = counts[..., 0] / counts[..., 1].clip(1)
    aligned = overlaps(boxes[:, 0], boxes[:, 1])
    whole = overlaps(boxes[:, 0] - boxes[:, 2], boxes[:, 1] + lengths - boxes[:, 3])
    shared, own = np.where(identities >= CLOSE_IDENTITY, whole, (aligned + whole) / 2), lengths[centres, None]
    covered = coverage_by_mode(shared / own, shared / lengths, own, lengths[None], settings.cov_mode)
    places, others = np.nonzero(
        (identities >= settings.min_seq_id - MARGIN * (1 - settings.min_seq_id))
        & (covered >= settings.coverage - MARGIN)
    )
    return centres[places], others


@kernel
def _compare_rows(rows: Array, width: int, centres: Array, spans: Array, counts: Array) -> None:
    """For each centre and row, count the identical columns and those with any residue, where both are aligned."""
    row_count = len(rows) // width
    for place in range(len(centres)):
        centre = centres[place]
        for row in range(row_count):
            start, stop = max(spans[2 * centre], spans[2 * row]), min(spans[2 * centre + 1], spans[2 * row + 1])
            first, second, same, filled = rows[centre * width :], rows[row * width :], np.int32(0), np.int32(0)
            for column in range(start, stop):
                same = np.int32(same + ((first[column] == second[column]) & (first[column] != GAP)))
                filled = np.int32(filled + ((first[column] != GAP) | (second[column] != GAP)))
            counts[2 * (place * row_count + row)], counts[2 * (place * row_count + row) + 1] = same, filled
