"""LDDT (Mariani et al. 2013) tells how well a target keeps the distances around each of the query's C-alpha atoms."""

import math

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Alignments, HitTable, Records, concatenate_ranges, offsets_of
from kinseek_alphabets.structure import coordinates

RADIUS = 15.0
_BLOCK = 128


def matched_residues(found: Alignments) -> tuple[Array, Array, Array]:
    """Return the query's and the target's position in every column without a gap, and each alignment's offsets."""
    operations, lengths = found.runs & 3, (found.runs >> 2).astype(np.int64)
    counts, owners = lengths * (operations == Alignments.MATCH), np.diff(found.run_offsets)
    columns, positions = offsets_of(counts), []
    for gap, firsts in ((Alignments.DELETION, found.boxes[:, 0]), (Alignments.INSERTION, found.boxes[:, 2])):
        passed = offsets_of(lengths * (operations != gap))
        starts = passed[:-1] + np.repeat(firsts - passed[found.run_offsets[:-1]], owners)
        positions.append(concatenate_ranges(starts, counts))
    return positions[0], positions[1], columns[found.run_offsets]


def axes_of(records: Records) -> Array:
    """Return the C-alpha coordinates as three float32 rows: x, y and z."""
    return np.ascontiguousarray(coordinates.alpha_carbons(records).T, np.float32)


def kept_distances(
    query: Array, target: Array, offsets: Array, chains: Array | None = None, radius: float = RADIUS
) -> Array:
    """Return each atom's points for its distances under `radius` to the other atoms of its group.

    A distance earns a point for each of 0.5, 1, 2 and 4 Angstrom that its change stays under. `query` and `target` have
    three rows, and a column for each pair of atoms. `offsets` divides them into groups. `chains` are offsets that
    divide the groups further, and then only distances between different chains count.
    """
    points, firsts = np.zeros(offsets[-1], np.int32), np.arange(0, offsets[-1], _BLOCK)
    if len(points):
        lows, highs = (ends.reduceat(query, firsts, axis=1).T for ends in (np.minimum, np.maximum))
        boxes = np.column_stack([lows - (radius + 0.01), highs + (radius + 0.01)]).ravel()
        stops = np.arange(len(points)) if chains is None else np.repeat(chains[:-1], np.diff(chains))
        own, other = (tuple(np.ascontiguousarray(side)) for side in (query, target))
        _add_points(own, other, offsets, stops, radius, boxes, points)
    return points


@kernel
def _add_points(
    query: tuple[Array, ...],
    target: tuple[Array, ...],
    offsets: Array,
    stops: Array,
    radius: float,
    boxes: Array,
    points: Array,
) -> None:
    """An atom is compared with those before its stop. `boxes` bound the space near each block of query atoms."""
    (x, y, z), (u, v, w), f32 = query, target, np.float32
    for group in range(len(offsets) - 1):
        for i in range(offsets[group], offsets[group + 1]):
            xi, yi, zi, ui, vi, wi, total = x[i], y[i], z[i], u[i], v[i], w[i], np.int32(0)
            for block in range(offsets[group] // _BLOCK, i // _BLOCK + 1):
                box = boxes[6 * block :]
                if not ((box[0] < xi < box[3]) & (box[1] < yi < box[4]) & (box[2] < zi < box[5])):
                    continue
                for j in range(max(offsets[group], block * _BLOCK), min(stops[i], (block + 1) * _BLOCK)):
                    dx, dy, dz, du, dv, dw = x[j] - xi, y[j] - yi, z[j] - zi, u[j] - ui, v[j] - vi, w[j] - wi
                    own = math.sqrt(dx * dx + dy * dy + dz * dz)
                    change = abs(own - math.sqrt(du * du + dv * dv + dw * dw))
                    kept = int(change < f32(0.5)) + int(change < f32(1)) + int(change < f32(2)) + int(change < f32(4))
                    earned = np.int32(kept if own < f32(radius) else 0)
                    points[j] += earned
                    total = np.int32(total + earned)
            points[i] = total


def shares(points: Array, possible: Array) -> Array:
    """Return each residue's LDDT, or NaN if it has no neighbour."""
    return points / np.where(possible > 0, possible, np.nan)


def means(values: Array, offsets: Array) -> Array:
    """Return the mean of each group of residues' LDDTs, or 0 if none has one."""
    groups, known = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)), ~np.isnan(values)
    sums, counts = (np.bincount(groups[known], each, len(offsets) - 1) for each in (values[known], None))
    return sums / counts.clip(1)


def by_residue(hits: HitTable) -> tuple[Array, Array]:
    """Return the LDDT of every matched residue, and each hit's offsets. A neighbour without a match earns nothing."""
    (queries, query_places), (targets, target_places) = hits.records("query"), hits.records("target")
    in_query, in_target, offsets = matched_residues(hits.alignments)
    in_query += np.repeat(queries.offsets[query_places], np.diff(offsets))
    in_target += np.repeat(targets.offsets[target_places], np.diff(offsets))
    axes = axes_of(queries)
    points = kept_distances(axes.take(in_query, axis=1), axes_of(targets).take(in_target, axis=1), offsets)
    return shares(points, kept_distances(axes, axes, queries.offsets)[in_query]), offsets
