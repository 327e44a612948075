"""Choose new representatives where clusters lie close together, so that fewer similar pairs end up in different ones.

The cascade picks representatives without knowing how their members relate, and so often cuts through a dense family.
Aligning all pairs would take ten times as long. Instead, neighbouring clusters form a group, and all records of a group
are aligned with one hub. Comparing these rows estimates every pair's identity and coverage, a set cover on the
estimates proposes representatives, and only the proposed memberships are aligned.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kinseek.base.report import StageTimer
from kinseek.config.choosing import instance_of
from kinseek.config.settings import SearchSettings
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.selection import coverage_by_mode
from kinseek.jit import Array, kernel
from kinseek.plugin import Aligner, Workers, offsets_of
from kinseek.plugin.ragged import run_starts
from kinseek.profiles.diversity import GAP
from kinseek.profiles.stacking import matched_rows
from kinseek.workflows.clustering import graphs
from kinseek.workflows.clustering.comparing import BANDED, SKIP_SCREENING_SCORE, Comparer, align_edges
from kinseek.workflows.clustering.graphs import BY_LENGTH, SET_COVER, UNASSIGNED, Edges
from kinseek.workflows.clustering.sorting import stable_order

MOST_CENTRES = 64
"""At most this many records of a group may become representatives, which keeps the work linear in its size."""
ROUNDS = 8
MARGIN = 0.03
"""Estimates fall short of optimal alignments, so a pair that seems to miss a threshold by this little is tried."""
CLOSE_IDENTITY = 0.6
"""Two records this alike are taken to match beyond the ends of their alignments with the hub."""


def regrouped(comparer: Comparer, representative_of: Array, ranks: Array, records: Array) -> Array:
    """Return each record's representative. Only `records` move, and only in groups that then split fewer pairs."""
    workers = comparer.workers
    hubs = _hubs(comparer.near_edges(), representative_of, workers)
    records = records[hubs[records] != UNASSIGNED]
    if not len(records):
        return representative_of
    hub_edges = Edges(hubs[records], records, np.full(len(records), SKIP_SCREENING_SCORE))
    hub_edges = hub_edges.take(stable_order(hub_edges.representatives, workers))
    estimated = Edges.join(list(comparer.for_each_run(_estimated_edges, hub_edges, whole_representatives=True)))
    # Groups in which no estimated pair is split have nothing to gain.
    split_before = _split_pairs(estimated, representative_of, hubs)
    records, estimated = (
        records[split_before[hubs[records]] > 0],
        estimated.take(split_before[hubs[estimated.members]] > 0),
    )

    def cover(moving: Array, edges: Edges, similar: Edges) -> Array:
        proposed, sizes = representative_of.copy(), np.bincount(edges.representatives, minlength=len(representative_of))
        proposed[moving] = UNASSIGNED
        graphs.assign(proposed, edges._replace(scores=sizes[edges.representatives]), ranks, SET_COVER, workers)
        return _move_to_most_relatives(proposed, edges, similar)

    known = Edges(representative_of[records], records, np.ones(len(records), np.int64)).distinct(workers)
    moving, similar, failed = records, estimated, Edges.join([])
    for _ in range(ROUNDS):
        # Groups do not affect each other, so one in which nothing new was tried would only get the same proposal.
        is_moving = np.zeros(len(representative_of), bool)
        is_moving[moving] = True
        failed, own = known.take(known.scores <= 0), known.take(is_moving[known.members])
        similar = similar.take(is_moving[similar.members]).without(failed, workers)
        proposed = cover(moving, Edges.join([similar, own.take(own.scores > 0)]).distinct(workers), similar)
        untried = Edges(proposed[moving], moving, np.full(len(moving), SKIP_SCREENING_SCORE))
        untried = untried.distinct(workers).without(own, workers)
        if not len(untried.members):
            break
        known = Edges.join([known, untried._replace(scores=comparer.scores(untried))])
        moving = moving[np.bincount(hubs[untried.members], minlength=len(hubs))[hubs[moving]] > 0]
    estimated = estimated.without(failed, workers)
    proposed = cover(records, known.take(known.scores > 0).distinct(workers), estimated)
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
    has_choice = np.bincount(allowed.members, minlength=len(representative_of)) > 1
    similar = similar.take(has_choice[similar.members])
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


def _hubs(near: Edges, representative_of: Array, workers: Workers) -> Array:
    """Return the hub of each record's group, or UNASSIGNED. A group is a large cluster and those near it."""
    near = Edges(representative_of[near.representatives], representative_of[near.members], near.scores)
    near, sizes = (
        Edges.join([near, near.swapped()]).distinct(workers),
        np.bincount(representative_of, minlength=len(representative_of)),
    )
    hubs = np.arange(len(representative_of))
    hubs[near.members] = UNASSIGNED
    weights = 2 * sizes + np.bincount(near.representatives, sizes[near.members], len(representative_of))
    graphs.assign(hubs, near, np.argsort(np.argsort(-weights, kind="stable")), BY_LENGTH, workers)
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
    lengths, boxes = table.target.segments.lengths[records], table.alignments.boxes
    hub_lengths = table.query.segments.lengths[table.query.indices]
    letters = matched_rows(table.target.segments, table.target.indices, table.alignments, hub_lengths)
    rows = _Rows(letters, offsets_of(hub_lengths), np.ascontiguousarray(boxes), lengths)
    centres, others = _similar(rows, np.append(run_starts(table.query.indices), len(table)), pipeline.settings)
    return Edges(records[centres], records[others], np.ones(len(centres), np.int64)).distinct(pipeline.context.workers)


class _Rows(NamedTuple):
    """Each of these records is aligned with its hub, and has a letter or `GAP` for each of the hub's positions."""

    letters: Array
    offsets: Array
    boxes: Array
    lengths: Array


def _similar(rows: _Rows, groups: Array, settings: SearchSettings) -> tuple[Array, Array]:
    """Return the pairs of a centre and a row that seem to meet the thresholds. `groups` has offsets in the rows."""
    sizes = np.diff(groups)
    most = int(sizes @ np.minimum(sizes, MOST_CENTRES))
    pairs, shared = np.empty((most, 2), np.int64), np.empty(most)
    count = _compare_rows(rows, groups, settings.min_seq_id - MARGIN * (1 - settings.min_seq_id), pairs, shared)
    (own, other), shared = rows.lengths[pairs[:count].T], shared[:count]
    covered = coverage_by_mode(shared / own, shared / other, own, other, settings.cov_mode)
    centres, others = pairs[:count][covered >= settings.coverage - MARGIN].T
    return centres, others


def _identity(first: Array, second: Array) -> float:
    """Return the share of identical columns among those with any residue."""
    same = filled = np.int32(0)
    for column in range(len(first)):
        same = np.int32(same + ((first[column] == second[column]) & (first[column] != GAP)))
        filled = np.int32(filled + ((first[column] != GAP) | (second[column] != GAP)))
    return int(same) / max(int(filled), 1)


def _whole_span(rows: _Rows, row: int) -> tuple[int, int]:
    """Return where a record would start and stop along the hub, if its alignment went on without gaps."""
    box = rows.boxes[4 * row :]
    return box[0] - box[2], box[1] + rows.lengths[row] - box[3]


@kernel
def _compare_rows(rows: _Rows, groups: Array, least_identity: float, pairs: Array, shared: Array) -> int:
    """Write the pairs of a centre and a row of its group that reach the identity, and return their number.

    `shared` gets the estimated length of each one's alignment.
    """
    count, boxes = 0, rows.boxes
    for group in range(len(groups) - 1):
        first, last = groups[group], groups[group + 1]
        for centre in range(first, last, (last - first + MOST_CENTRES - 1) // MOST_CENTRES):
            own, (own_start, own_stop) = rows.letters[rows.offsets[centre] :], _whole_span(rows, centre)
            for row in range(first, last):
                start = max(boxes[4 * centre], boxes[4 * row])
                stop = max(start, min(boxes[4 * centre + 1], boxes[4 * row + 1]))
                identity = _identity(own[start:stop], rows.letters[rows.offsets[row] + start :])
                if identity >= least_identity:
                    whole_start, whole_stop = _whole_span(rows, row)
                    whole = max(0, min(own_stop, whole_stop) - max(own_start, whole_start))
                    pairs[2 * count], pairs[2 * count + 1] = centre, row
                    shared[count] = whole if identity >= CLOSE_IDENTITY else (stop - start + whole) / 2
                    count += 1
    return count
