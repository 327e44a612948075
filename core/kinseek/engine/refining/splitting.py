"""A DNA hit goes on across long gaps, which lower its identity. If it then fails `min_seq_id`, its parts may pass.

The parts are the hits that blastn would report: an alignment is cut wherever its score falls far below its best so far.
"""

from typing import NamedTuple

import numpy as np

from kinseek.config.settings import SearchSettings
from kinseek.engine.hits.table import Table
from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments, GapCosts, Profiles, SearchContext, offsets_of

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
DROP_NATS = 50
"""With the default scores, this is a gap of over 37 bases, or a run of over 79 N."""
_COLUMNS = 7


class _Hits(NamedTuple):
    query_starts: Array
    """These are the indices in the codes at which the alignments start."""
    target_starts: Array
    min_scores: Array
    runs: Array
    run_offsets: Array


def applies(profiles: Profiles, context: SearchContext, settings: SearchSettings) -> bool:
    """Return whether a part could pass where its whole fails. It cannot if the identity is a share of a sequence."""
    is_plain_dna = profiles.by_code and len(context.tracks) == 1 and context.tracks[0].is_nucleotide
    return is_plain_dna and settings.min_seq_id > 0 and not settings.seq_id_mode


def parts_of(hits: Table, min_scores: Array, context: SearchContext) -> Alignments:
    """Return the parts of the hits that have several, as far as they reach their pair's entry in `min_scores`."""
    found, drop = hits.alignments, round(DROP_NATS / context.nats_per_score)
    least, matrix = min_scores[found.pairs].clip(1), context.tracks[0].scores
    traced = _Hits(hits.query.code_starts, hits.target.code_starts, least, found.runs, found.run_offsets)
    codes = hits.query.segments.codes[0], hits.target.segments.codes[0]
    room = len(found) + len(found.runs)
    while True:  # Only runs of N make more parts than there are runs.
        rows, runs = np.empty((room, _COLUMNS), np.int64), np.empty(len(found.runs) + room, np.uint32)
        if (count := _split(traced, codes, matrix, context.gaps, drop, rows, runs)) >= 0:
            break
        room *= 4
    owners, offsets = rows[:count, 0], offsets_of(rows[:count, 6])
    boxes = rows[:count, 2:6] + found.boxes[owners][:, [0, 0, 2, 2]]
    parts = Alignments(found.pairs[owners], rows[:count, 1], boxes, runs[: offsets[-1]], offsets)
    return parts.take(np.flatnonzero((boxes != found.boxes[owners]).any(axis=1)))


def _copy_columns(old: Array, start: tuple[int, int], stop: tuple[int, int], runs: Array) -> int:
    """Copy the runs between two places, each given as a run and the columns before it there. Return their number."""
    count = stop[0] - start[0] + 1
    for run in range(count):
        runs[run] = old[start[0] + run]
    runs[count - 1] = stop[1] << 2 | MATCH
    runs[0] -= start[1] << 2
    return count


@kernel
def _split(
    hits: _Hits, codes: tuple[Array, Array], matrix: Array, gaps: GapCosts, drop: int, rows: Array, runs: Array
) -> int:
    """Write a row of hit, score, box within the hit and run count for each part. Return their number, or -1 if full."""
    filled = 0
    for hit in range(len(hits.min_scores)):
        query, target = codes[0][hits.query_starts[hit] :], codes[1][hits.target_starts[hit] :]
        old = hits.runs[hits.run_offsets[hit] : hits.run_offsets[hit + 1]]
        i = j = total = best = 0
        start = stop = start_cell = stop_cell = (0, 0)
        for run in range(len(old) + 1):  # One more gap ends the last part.
            operation, length = (old[run] & 3, old[run] >> 2) if run < len(old) else (DELETION, drop + 1)
            for step in range(length if operation == MATCH else 1):
                if operation != MATCH:
                    total -= gaps.open + (length - 1) * gaps.extend
                else:
                    if not total:
                        start, start_cell = (run, step), (i + step, j + step)
                    total += matrix[(query[i + step] & CODE_BITS) * MAX_LETTERS + (target[j + step] & CODE_BITS)]
                    if total > best:
                        best, stop, stop_cell = total, (run, step + 1), (i + step + 1, j + step + 1)
                if total > max(0, best - drop - 1):
                    continue
                if best >= hits.min_scores[hit]:
                    if _COLUMNS * filled == len(rows):
                        return -1
                    row, filled = rows[_COLUMNS * filled :], filled + 1
                    row[0], row[1], row[6] = hit, best, _copy_columns(old, start, stop, runs)
                    row[2], row[3], row[4], row[5] = start_cell[0], stop_cell[0], start_cell[1], stop_cell[1]
                    runs = runs[row[6] :]
                total = best = 0
            i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
    return filled
