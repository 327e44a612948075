"""Chain the matches of a pair that lie in the same order in both sequences.

The DNA prefilter ranks targets by their best chain of ungapped matches, and the X-drop aligner joins the alignments on
either side of a long gap in the same way.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Pairs, Profiles, SearchContext

LONGEST_GAP = 1000
"""A longer insertion or deletion separates two hits."""
LONGEST_UNKNOWN_RUN = 20_000
"""A chain crosses a run of N up to this length, such as a gap in an assembly."""
PREDECESSORS = 200
"""This many earlier matches are tried as the one before each match."""
UNGAPPED_DROP_NATS = 13
UNMATCHED_BETWEEN_SEEDS = 300
WORK_PER_RESIDUE, SHORT_REACH = 16, 64
"""In a tandem repeat every diagonal matches.

So once a pair's ungapped extensions have taken `WORK_PER_RESIDUE` steps for each residue of the shorter sequence,
further ones go no farther than `SHORT_REACH` residues.
"""
SHORTEST_SPAN = 128
"""A span this long holds a whole stretch, so a weak match at a query's end does not pass for a locus of its own."""
_DIAGONAL_SLOTS = 1024


class Sequences(NamedTuple):
    """This has one track's codes, and where the sequence of each pair starts and stops in them."""

    codes: Array
    starts: Array
    stops: Array


class Costs(NamedTuple):
    gap_open: int
    gap_extend: int
    match: int
    """This is the score of an identity, and also the cost of each position that two matches share or leave unmatched.
    """
    most_unmatched: int
    """At most this many known residues may lie between two matches in both sequences."""
    wildcard: int


class Chains(NamedTuple):
    totals: Array
    """This has, for each match, the score of the best chain that ends with it."""
    previous: Array
    """This has the match before it in that chain, or -1."""


def sides_of(profiles: Profiles, pairs: Pairs, context: SearchContext) -> tuple[Sequences, Sequences]:
    """Return the query and the target of each pair, in the alphabet's seed track."""
    track = context.alphabet.seed_track
    query, target = (
        Sequences(segments.codes[track], segments.offsets[chosen], segments.offsets[chosen + 1])
        for segments, chosen in ((profiles.segments, pairs.queries), (context.targets, pairs.targets))
    )
    return query, target


def costs_of(context: SearchContext, most_unmatched: int) -> Costs:
    track = context.tracks[context.alphabet.seed_track]
    return Costs(*context.gaps, int(track.scores.max()), most_unmatched, track.wildcard_code)


def chain(
    pair_of_match: Array, boxes: Array, scores: Array, sides: tuple[Sequences, Sequences], costs: Costs
) -> Chains:
    """Chain matches that are sorted by their pair, in `pair_of_match`, and then by their end in the target."""
    chains = Chains(np.empty(len(pair_of_match), np.int64), np.empty(len(pair_of_match), np.int64))
    _chain(pair_of_match, boxes, scores, sides[0], sides[1], costs, chains)
    return chains


def with_best_chains(profiles: Profiles, pairs: Pairs, context: SearchContext) -> Pairs:
    """Return the pairs with the score and the span of the best chain of their seeds' ungapped extensions."""
    assert pairs.seeds is not None
    track, sides = context.tracks[context.alphabet.seed_track], sides_of(profiles, pairs, context)
    rows, reached = np.empty((len(pairs.seeds.positions), 6), np.int64), np.full((_DIAGONAL_SLOTS, 3), -1)
    drop = round(UNGAPPED_DROP_NATS / track.nats_per_score)
    rows = rows[: _extend_ungapped(*pairs.seeds, sides[0], sides[1], track.scores, drop, reached, rows)]
    rows = rows[np.argsort(rows[:, 0] << 32 | rows[:, 5], kind="stable")]
    pair_of_match, costs = rows[:, 0].copy(), costs_of(context, UNMATCHED_BETWEEN_SEEDS)
    boxes = rows[:, 2:].copy()
    chains = chain(pair_of_match, boxes, rows[:, 1].copy(), sides, costs)
    scores, spans = np.zeros(len(pairs), np.int64), np.zeros((len(pairs), 2), np.int64)
    _describe_best_chains(pair_of_match, boxes, chains, sides, scores, spans)
    return replace(pairs, scores=scores, spans=spans)


@kernel
def _describe_best_chains(
    pair_of_match: Array, boxes: Array, chains: Chains, sides: tuple[Sequences, Sequences], scores: Array, spans: Array
) -> None:
    """Write the score and the query span of each pair's best chain.

    The span is widened to the length of all the pair's matches, as far as the target is long. Otherwise each of many
    related genomes would have a stretch of the query to itself.
    """
    match, (queries, targets) = 0, sides
    for pair in range(len(scores)):
        last, matched = match, 0
        while match < len(pair_of_match) and pair_of_match[match] == pair:
            last = match if chains.totals[match] > chains.totals[last] else last
            matched, match = matched + boxes[4 * match + 1] - boxes[4 * match], match + 1
        first = last
        while chains.previous[first] >= 0:
            first = chains.previous[first]
        query_length = queries.stops[pair] - queries.starts[pair]
        target_length = targets.stops[pair] - targets.starts[pair]
        start, stop = boxes[4 * first], boxes[4 * last + 1]
        width = min(max(stop - start, min(matched, target_length), SHORTEST_SPAN), query_length)
        start = max(0, min((start + stop - width) // 2, query_length - width))
        scores[pair], spans[2 * pair], spans[2 * pair + 1] = chains.totals[last], start, start + width


def _extend_in_direction(
    query: Array, i: int, target: Array, j: int, direction: int, steps: int, matrix: Array, drop: int
) -> tuple[int, int]:
    """Return the best score of up to `steps` pairs from i and j on, and how many pairs give it."""
    best = length = total = 0
    for step in range(steps):
        total += matrix[
            (query[i + direction * step] & CODE_BITS) * MAX_LETTERS + (target[j + direction * step] & CODE_BITS)
        ]
        if total > best:
            best, length = total, step + 1
        elif total < best - drop:
            break
    return best, length


@kernel
def _extend_ungapped(
    offsets: Array,
    seeds: Array,
    queries: Sequences,
    targets: Sequences,
    matrix: Array,
    drop: int,
    reached: Array,
    rows: Array,
) -> int:
    """Write a row of pair, score and box for each match, and return their number. Seeds are in target order.

    `reached` is a hash table of diagonals, with a row of pair, diagonal and the target position that was reached.
    """
    filled = 0
    for pair in range(len(offsets) - 1):
        query = queries.codes[queries.starts[pair] : queries.stops[pair]]
        target = targets.codes[targets.starts[pair] : targets.stops[pair]]
        work_left = WORK_PER_RESIDUE * min(len(query), len(target))
        for seed in range(offsets[pair], offsets[pair + 1]):
            i, j = seeds[2 * seed], seeds[2 * seed + 1]
            slot = reached[3 * ((j - i) & (_DIAGONAL_SLOTS - 1)) :]
            done = slot[2] if slot[0] == pair and slot[1] == j - i else 0
            if j < done:
                continue
            reach = len(query) if work_left > 0 else SHORT_REACH
            behind, back = _extend_in_direction(query, i - 1, target, j - 1, -1, min(i, j - done, reach), matrix, drop)
            ahead, forth = _extend_in_direction(
                query, i, target, j, 1, min(len(query) - i, len(target) - j, reach), matrix, drop
            )
            slot[0], slot[1], slot[2], work_left = pair, j - i, j + forth, work_left - back - forth
            row, filled = rows[6 * filled :], filled + 1
            row[0], row[1], row[2], row[3] = pair, behind + ahead, i - back, i + forth
            row[4], row[5] = j - back, j + forth
    return filled


def _unknown_residues(side: Sequences, pair: int, start: int, stop: int, costs: Costs) -> int:
    """Count the wildcards in a stretch, but give up with 0 once it has too many other residues to be crossed."""
    codes, known = side.codes[side.starts[pair] :], 0
    for at in range(start, stop):
        known += codes[at] & CODE_BITS != costs.wildcard
        if known > costs.most_unmatched + LONGEST_GAP:
            return 0
    return stop - start - known


@kernel
def _chain(
    pair_of_match: Array,
    boxes: Array,
    scores: Array,
    queries: Sequences,
    targets: Sequences,
    costs: Costs,
    chains: Chains,
) -> None:
    first = 0
    for match in range(len(pair_of_match)):
        pair, box = pair_of_match[match], boxes[4 * match :]
        first = first if pair_of_match[first] == pair else match
        # Find the first match that overlaps this one by too much to come before it.
        stop, high = first, match
        while stop < high:
            middle = (stop + high) // 2
            stop, high = (middle + 1, high) if boxes[4 * middle + 3] <= box[2] + LONGEST_GAP else (stop, middle)
        gain, chains.previous[match] = 0, -1
        for other in range(stop - 1, max(first, stop - PREDECESSORS) - 1, -1):
            before = boxes[4 * other :]
            in_query, in_target = box[0] - before[1], box[2] - before[3]
            if in_target > LONGEST_UNKNOWN_RUN:
                break
            shift, between = abs(in_query - in_target), min(in_query, in_target)
            in_order = before[0] < box[0] and before[1] < box[1] and before[2] < box[2] and before[3] < box[3]
            total = chains.totals[other] - (costs.gap_open + (shift - 1) * costs.gap_extend if shift else 0)
            if not in_order or shift > LONGEST_GAP or total - abs(between) <= gain:
                continue
            unknown = 0
            if between > 0:
                unknown = max(
                    _unknown_residues(queries, pair, before[1], box[0], costs),
                    _unknown_residues(targets, pair, before[3], box[2], costs),
                )
            unknown = min(unknown, abs(between))
            total -= unknown + (abs(between) - unknown) * costs.match
            if between - unknown <= costs.most_unmatched and total > gain:
                gain, chains.previous[match] = total, other
        chains.totals[match] = scores[match] + gain
