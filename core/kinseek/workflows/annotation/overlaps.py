"""Where domains overlap, the one with more bits stays.

Only residues that stand against a position of the profile count, so a domain may lie in an insertion of another.
"""

from typing import Any

import numpy as np

from kinseek.engine.batches import BatchResult
from kinseek.engine.hits.table import CLAN_COLUMN, Table
from kinseek.engine.selection import record_ranges
from kinseek.jit import Array, kernel
from kinseek.plugin import Alignments
from kinseek.plugin.sorting import lexical_order

MATCH, DELETION = Alignments.MATCH, Alignments.DELETION


def resolve_overlaps(clans: Array | None, max_overlap: float, _: Any, result: BatchResult) -> BatchResult:
    """Drop the overlapped domains, and sort the others by position. `clans` has the clan of each profile."""
    table = result.table
    groups = np.zeros(len(table), np.int64)
    if clans is not None:
        table.values[CLAN_COLUMN] = clans[table.target.records]
        names, groups = np.unique(table.values[CLAN_COLUMN].astype(str), return_inverse=True)
        groups[names[groups] == ""] = -1
    table = table.where(~overlapped(table, groups, max_overlap))
    ranges = record_ranges(table.query)
    return result._replace(table=table.take(lexical_order((table.query.records, ranges[:, 0], ranges[:, 1]))))


def overlapped(table: Table, groups: Array, max_overlap: float) -> Array:
    """Return which hits have more than this share of their residues in better ones of their group that are kept.

    Hits of the group -1 compete with none.
    """
    query, is_dropped = table.query, np.zeros(len(table), bool)
    order = lexical_order((query.records, groups, -table.column("bits")))
    order = order[groups[order] >= 0]
    is_first = (np.diff(query.records[order], prepend=-1) != 0) | (np.diff(groups[order], prepend=-1) != 0)
    steps = query.segments.origins.step[query.indices] if query.segments.origins else np.ones(len(table))
    hits = query.ends[0] - 1, steps.astype(np.int64), table.alignments.run_offsets
    owners = np.zeros(query.lengths.max(initial=0), np.int32)
    _find_overlapped(order, is_first.cumsum(), hits, table.alignments.runs, float(max_overlap), owners, is_dropped)
    return is_dropped


@kernel
def _find_overlapped(
    order: Array,
    contests: Array,
    hits: tuple[Array, Array, Array],
    runs: Array,
    max_overlap: float,
    owners: Array,
    is_dropped: Array,
) -> None:
    """The hits of one record and group are a contest. `owners` has the last contest that took each place."""
    firsts, steps, run_offsets = hits
    for rank in range(len(order)):
        hit, contest = order[rank], contests[rank]
        own_runs = runs[run_offsets[hit] : run_offsets[hit + 1]]
        if _taken_share(own_runs, firsts[hit], steps[hit], owners, contest, False) > max_overlap:
            is_dropped[hit] = True
        else:
            _taken_share(own_runs, firsts[hit], steps[hit], owners, contest, True)


def _taken_share(runs: Array, first: int, step: int, owners: Array, contest: int, takes_them: bool) -> float:
    """Return the share of an alignment's matched places that this contest has taken. A codon has three places."""
    place, direction, taken, count = first, 1 if step > 0 else -1, 0, 0
    for index in range(len(runs)):
        operation, places = runs[index] & 3, (runs[index] >> 2) * abs(step)
        for offset in range(places if operation == MATCH else 0):
            taken += owners[place + direction * offset] == contest
            count += 1
            if takes_them:
                owners[place + direction * offset] = contest
        place += direction * places * (operation != DELETION)
    return taken / max(1, count)
