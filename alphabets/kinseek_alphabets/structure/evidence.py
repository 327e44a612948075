"""Turn the evidence of a hit's letters into that of the hit, by its coordinates and by how much of it is ordered."""

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Alignments, HitTable, Records, offsets_of
from kinseek_alphabets.structure import coordinates
from kinseek_alphabets.structure.regions import region_overlaps
from kinseek_alphabets.structure.sequence_evidence import SIDES, sequence_nats, start_residues

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
NEUTRAL_OVERLAP = {True: 0.48, False: 0.54}
"""A hit keeps its evidence if this share of its region overlaps, with and without the network's scores.

The matrices alone favour long helices, which overlap well by chance.
"""
USUAL_REGION, REGION_POWER = 100, 0.2
"""That share is for a region of this many residues. A larger one needs less, by this power."""
LEAST_REGION, LEAST_OVERLAP = 30, 0.15
"""A smaller region counts as this large, as any two scraps overlap. Amino acids alone may show kinship, so a hit that
does not superpose keeps some of its evidence."""
SHORTEST_FOLD, MOTIF_POWER = 60, 0.3
"""Without coordinates, a shorter match between longer chains is likely a motif, and counts less by this power."""
TAIL_START_NATS, TAIL_FACTORS = 6.0, {True: 2.6, False: 2.1}
"""Decoys show the distribution of chance scores up to about `TAIL_START_NATS`.

Beyond that, real folds resemble each other more often than it predicts, so evidence grows more slowly by this factor,
with and without coordinates.
"""
DISORDERED_SHARE = 0.5
DOMAIN_LENGTH = 160
"""What a chain has beyond this length, and beyond the hit, is only more room to search in."""


def weighed_nats(hits: HitTable, nats: Array, disordered: tuple[Array, Array], by_network: bool) -> Array:
    """Return each hit's evidence, given that of its letters.

    `disordered` has a bool for each residue of the queries' records, and one for each of the targets'.
    """
    spans = hits.alignments.boxes[:, 1::2] - hits.alignments.boxes[:, ::2]
    lengths = np.column_stack([hits.column("qlen"), hits.column("tlen")])
    if "nt" in hits.fields("query"):  # A translated query's ORFs count as trials already.
        lengths[:, 0] = spans[:, 0]
    # More room means as many more chance hits at every strength, so its cost is kept out of the weighing.
    room = np.log(lengths / spans.clip(DOMAIN_LENGTH)).clip(0).sum(axis=1)
    local = (nats + room) * telling_shares(hits, disordered)
    if has_coordinates := coordinates.has_coordinates(hits):
        overlaps, counts = region_overlaps(hits.alignments, coordinates.ChainPairs.of(hits), disordered)
        sizes = np.sqrt(counts.prod(axis=1)).clip(LEAST_REGION)
        shares = (overlaps / sizes).clip(LEAST_OVERLAP)
        local *= shares / NEUTRAL_OVERLAP[by_network] * (sizes / USUAL_REGION) ** REGION_POWER
    else:
        local *= (spans.min(axis=1) / lengths.min(axis=1).clip(max=SHORTEST_FOLD)).clip(max=1) ** MOTIF_POWER
    in_tail = TAIL_START_NATS + (local - TAIL_START_NATS) / TAIL_FACTORS[has_coordinates]
    weighed = np.minimum(local, in_tail) - room
    # Between ordered strings nothing has overruled the amino acids, and a short identical motif must stay marked down.
    is_overruled = has_coordinates or _has_disorder(hits, disordered)
    return np.where(is_overruled, sequence_nats(hits, weighed), weighed)


def _has_disorder(hits: HitTable, disordered: tuple[Array, Array]) -> Array:
    """Return which hits have more than `DISORDERED_SHARE` of disordered residues on either side."""
    found = np.zeros(len(hits), bool)
    for side, flags, ends in zip(SIDES, disordered, np.hsplit(hits.alignments.boxes, 2), strict=True):
        records, places = hits.records(side)
        counts = np.diff(offsets_of(flags)[records.offsets[places, None] + ends])
        found |= (counts > DISORDERED_SHARE * np.diff(ends))[:, 0]
    return found


def telling_shares(hits: HitTable, disordered: tuple[Array, Array]) -> Array:
    """Return the share of each hit's pairs that can be evidence: all but those of a target's disorder with order.

    A query's disorder has been scored by its amino acids alone. A target's could not be, so a pair with it tells only
    if the amino acids are the same.
    """
    found, shares = hits.alignments, np.empty(len(hits))
    residues = _residues(hits.records("query")[0], ord("?")), _residues(hits.records("target")[0], ord("!"))
    _find_telling_shares(found.runs, found.run_offsets, start_residues(hits), disordered, residues, shares)
    return shares


def _residues(records: Records, unknown: int) -> Array:
    return records.fields["aa"] if "aa" in records.fields else np.full(records.residue_count, unknown, np.uint8)


@kernel
def _find_telling_shares(
    runs: Array,
    run_offsets: Array,
    starts: Array,
    disordered: tuple[Array, Array],
    residues: tuple[Array, Array],
    shares: Array,
) -> None:
    for hit in range(len(shares)):
        i, j, pairs, idle = starts[2 * hit], starts[2 * hit + 1], 0, 0
        for run in range(run_offsets[hit], run_offsets[hit + 1]):
            operation, length = runs[run] & 3, runs[run] >> 2
            for step in range(length if operation == MATCH else 0):
                differ = residues[0][i + step] != residues[1][j + step]
                idle += int(differ & disordered[1][j + step] & (not disordered[0][i + step]))
            pairs += length * (operation == MATCH)
            i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
        shares[hit] = 1 - idle / max(pairs, 1)
