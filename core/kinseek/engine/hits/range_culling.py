"""A long query has many genes. With range culling, a hit competes only with those on the same stretch of it."""

import numpy as np

from kinseek.jit import Array, kernel

COVERED_SHARE = 0.5
"""A hit is on the stretch of other hits if they cover this share of its own."""


def outranked(
    groups: Array,
    ranges: Array,
    scores: Array,
    most: int | None,
    top: float | None = None,
    counted: Array | None = None,
) -> Array:
    """Return which hits lie where `most` kept ones do, or where one does that they miss by more than `top` percent.

    The hits are sorted by their `groups`, and then best first. `ranges` has a start and an exclusive end for each.
    Those that are not `counted` outrank none.
    """
    places, bounds = _numbered_ends(groups, ranges)
    least_scores = np.full(len(scores), -np.inf) if top is None else scores * (1 - top / 100)
    counted = np.ones(len(groups), bool) if counted is None else counted
    found, counts, bars = np.empty(len(groups), bool), np.zeros(len(places), np.int64), np.full(len(places), -np.inf)
    _mark_outranked(
        places, bounds, (scores.astype(float), least_scores, counted), most or len(groups) + 1, counts, bars, found
    )
    return found


def stretches(groups: Array, ranges: Array) -> Array:
    """Return, for each hit, the best one on its stretch. The arguments are as for `outranked`."""
    places, bounds = _numbered_ends(groups, ranges)
    leaders = np.empty(len(groups), np.int64)
    _find_leaders(places, bounds, np.full(len(places), -1), leaders)
    return leaders


def _numbered_ends(groups: Array, ranges: Array) -> tuple[Array, Array]:
    """Return the distinct ends of all ranges, in order, and the indices of each range's two among them."""
    places, bounds = np.unique(groups.astype(np.int64)[:, None] << 33 | ranges, return_inverse=True)
    return places, bounds.reshape(-1, 2)


@kernel
def _mark_outranked(
    places: Array, bounds: Array, hits: tuple[Array, Array, Array], most: int, counts: Array, bars: Array, found: Array
) -> None:
    """Between each two places, `counts` has the number of kept hits, and `bars` the score that they ask of others."""
    scores, least_scores, counted = hits
    for hit in range(len(found)):
        first, stop, covered = bounds[2 * hit], bounds[2 * hit + 1], 0
        for at in range(first, stop):
            covered += (places[at + 1] - places[at]) * (counts[at] >= most or bars[at] > scores[hit])
        found[hit] = covered >= COVERED_SHARE * (places[stop] - places[first])
        for at in range(first, stop if counted[hit] and not found[hit] else first):
            counts[at], bars[at] = counts[at] + 1, max(bars[at], least_scores[hit])


@kernel
def _find_leaders(places: Array, bounds: Array, owners: Array, leaders: Array) -> None:
    """Between each two places, `owners` has the best hit that leads a stretch there, or -1."""
    for hit in range(len(leaders)):
        first, stop, covered, leader = bounds[2 * hit], bounds[2 * hit + 1], 0, hit
        for at in range(first, stop):
            if owners[at] >= 0:
                covered, leader = covered + places[at + 1] - places[at], min(leader, owners[at])
        leaders[hit] = leader if covered >= COVERED_SHARE * (places[stop] - places[first]) else hit
        for at in range(first, stop if leaders[hit] == hit else first):
            owners[at] = hit if owners[at] < 0 else owners[at]
