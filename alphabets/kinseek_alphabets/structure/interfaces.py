"""An interface is the residues of a complex whose C-alpha atom is near one of another of its chains."""

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import ComplexChains, concatenate_ranges, offsets_of
from kinseek_alphabets.structure import lddt
from kinseek_alphabets.structure.placement import Matches

CONTACT = 8.0
WORST_CHAIN_FACTOR, FEWEST_RESIDUES = 2, 4
"""An assignment scores at most this many times what its worst chain does, of those with this many in an interface.

In the mean alone, the interfaces within a receptor would hide a ligand that has lost its place.
"""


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


def _interfaces_of(side: ComplexChains) -> tuple[Array, Array]:
    """Return the x, y and z of the side's residues, and which are in an interface."""
    axes, complexes = lddt.axes_of(side.records), np.empty(len(side.records), np.int64)
    complexes[side.places] = np.repeat(side.places[side.offsets[:-1]], np.diff(side.offsets))
    return axes, interface_residues(axes, side.records.offsets, complexes)


def _worst_chains(residue_lddts: Array, by_chain: Array, owners: Array, count: int) -> Array:
    """Return the lowest mean LDDT among the chains of each of `count` assignments, or 1 if none has enough residues."""
    has_enough = np.diff(offsets_of(~np.isnan(residue_lddts))[by_chain]) >= FEWEST_RESIDUES
    worst = np.ones(count)
    np.minimum.at(worst, owners[has_enough], lddt.means(residue_lddts, by_chain)[has_enough])
    return worst


def interface_lddts(sides: tuple[ComplexChains, ...], pairs: Array, matches: Matches) -> Array:
    """Return the mean LDDT of the interface residues of each assignment's query chains, from their contacts alone.

    `pairs` has each assignment's pair of complexes, and `matches` are sorted. A residue without a match keeps nothing.
    The mean is limited by the worst chain of either side.
    """
    query, target = sides
    (axes, is_interface), (target_axes, is_target_interface) = map(_interfaces_of, sides)
    before = offsets_of(is_interface)

    # The interface residues of the chains that count are laid end to end, by assignment.
    owners, chains = _counted_chains(sides, pairs, matches)
    firsts, stops = (before[query.records.offsets[query.places[chains] + end]] for end in (0, 1))
    by_chain, assignments = offsets_of(stops - firsts), np.arange(len(pairs) + 1)
    groups = by_chain[np.searchsorted(owners, assignments)]
    atoms = axes[:, is_interface].take(concatenate_ranges(firsts, stops - firsts), axis=1)
    possible = lddt.kept_distances(atoms, atoms, groups, by_chain, CONTACT)

    rows = np.searchsorted(owners << 32 | chains, matches.owners << 32 | matches.chains[:, 0])
    in_query, in_target, columns = lddt.matched_residues(matches.found)
    in_query += np.repeat(query.records.offsets[query.places[matches.chains[:, 0]]], np.diff(columns))
    in_target += np.repeat(target.records.offsets[target.places[matches.chains[:, 1]]], np.diff(columns))
    kept = is_interface[in_query]
    by_match = offsets_of(kept)[columns]
    matched = before[in_query[kept]] + np.repeat(by_chain[rows] - firsts[rows], np.diff(by_match))
    partners, points = target_axes.take(in_target[kept], axis=1), np.zeros_like(possible)
    by_assignment = by_match[np.searchsorted(matches.owners, assignments)]
    points[matched] = lddt.kept_distances(atoms.take(matched, axis=1), partners, by_assignment, by_match, CONTACT)

    is_assigned = np.repeat(np.isin(np.arange(len(chains)), rows), stops - firsts)
    of_query = lddt.shares(points, possible * is_assigned)

    # A ligand that touches nothing in the query has contacts in the target only. Those of matched residues count.
    kept = is_target_interface[in_target]
    by_match = offsets_of(kept)[columns]
    by_assignment = by_match[np.searchsorted(matches.owners, assignments)]
    atoms, partners = target_axes.take(in_target[kept], axis=1), axes.take(in_query[kept], axis=1)
    of_target = lddt.shares(
        *(lddt.kept_distances(atoms, other, by_assignment, by_match, CONTACT) for other in (partners, atoms))
    )
    worst = np.minimum(
        _worst_chains(of_query, by_chain, owners, len(pairs)),
        _worst_chains(of_target, by_match, matches.owners, len(pairs)),
    )
    return np.minimum(lddt.means(of_query, groups), WORST_CHAIN_FACTOR * worst)


def _counted_chains(sides: tuple[ComplexChains, ...], pairs: Array, matches: Matches) -> tuple[Array, Array]:
    """Return the query chains whose interfaces count, and before that the assignment of each.

    Contacts with a chain that has no partner are lost. They do not count if the target is just a part of the query.
    """
    sizes, target_sizes = (np.diff(side.offsets)[pairs] for side in sides)
    owners = np.repeat(np.arange(len(pairs)), sizes)
    chains = concatenate_ranges(sides[0].offsets[pairs], sizes)
    has_spare_chains = np.bincount(matches.owners, minlength=len(pairs)) < target_sizes
    counts = has_spare_chains[owners] | np.isin(owners << 32 | chains, matches.owners << 32 | matches.chains[:, 0])
    return owners[counts], chains[counts]
