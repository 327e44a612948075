"""An interface is the residues of a complex whose C-alpha atom is near one of another of its chains."""

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import ComplexPairs, HitTable, offsets_of
from kinseek_alphabets.structure import lddt

CONTACT = 8.0


def interface_residues(axes: Array, offsets: Array, complexes: Array) -> Array:
    """Return which residues are in an interface. `axes` has their x, y and z, and `complexes` is by chain."""
    lows, highs = (reduce.reduceat(axes, offsets[:-1], axis=1).T.copy() for reduce in (np.minimum, np.maximum))
    order, found = np.argsort(complexes, kind="stable"), np.zeros(offsets[-1], bool)
    ranges = np.column_stack([np.searchsorted(complexes[order], complexes, side) for side in ("left", "right")])
    _mark_contacts(tuple(axes), offsets, order, ranges, lows - np.float32(CONTACT), highs + np.float32(CONTACT), found)
    return found


@kernel
def _mark_contacts(
    axes: tuple[Array, ...], offsets: Array, order: Array, ranges: Array, lows: Array, highs: Array, found: Array
) -> None:
    x, y, z = axes
    for chain in range(len(order)):
        for place in range(ranges[2 * chain], ranges[2 * chain + 1]):
            other = order[place]
            low, high = lows[3 * other :], highs[3 * other :]
            for i in range(offsets[chain], offsets[chain + 1] if other != chain else 0):
                if low[0] <= x[i] <= high[0] and low[1] <= y[i] <= high[1] and low[2] <= z[i] <= high[2]:
                    near = np.int32(0)
                    for j in range(offsets[other], offsets[other + 1]):
                        dx, dy, dz = x[j] - x[i], y[j] - y[i], z[j] - z[i]
                        near = np.int32(near + (dx * dx + dy * dy + dz * dz < np.float32(CONTACT * CONTACT)))
                    found[i] |= near > 0


def interface_lddts(table: HitTable, complexes: ComplexPairs, hits: Array, offsets: Array) -> Array:
    """Return the LDDT of each assignment's matched interface residues, taken as one chain, times their share of all
    interface residues of its query chains.
    """
    queries, (targets, target_places) = table.queries, table.records("target")
    chains, axes = complexes.query_chains[hits], lddt.axes_of(queries)
    is_interface = interface_residues(axes, queries.offsets, complexes.query_complexes)
    in_query, in_target, columns = lddt.matched_residues(table.alignments.take(hits))
    in_query += np.repeat(queries.offsets[chains], np.diff(columns))
    in_target += np.repeat(targets.offsets[target_places[hits]], np.diff(columns))
    kept = is_interface[in_query]
    groups = offsets_of(kept)[columns[offsets]]
    query, target = axes.take(in_query[kept], axis=1), lddt.axes_of(targets).take(in_target[kept], axis=1)
    shares = lddt.shares(lddt.kept_distances(query, target, groups), lddt.kept_distances(query, query, groups))
    by_chain = np.diff(offsets_of(is_interface)[queries.offsets])
    return lddt.means(shares, groups) * np.diff(groups) / np.diff(offsets_of(by_chain[chains])[offsets]).clip(1)
