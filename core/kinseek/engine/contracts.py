"""These functions check what plugins return before a kernel, which trusts its indices, sees it."""

import numpy as np

from kinseek.base.errors import PluginError
from kinseek.jit import Array, kernel
from kinseek.plugin import Alignments, Domains, Pairs, Plugin, Profiles, Rescorer, Segments

INSERTION, DELETION = Alignments.INSERTION, Alignments.DELETION
_FAULTS = (
    "",
    "an index is out of range",
    "pairs must be in the order of their queries",
    "its seeds do not fit its pairs",
    "a seed is outside its sequences",
    "pairs out of range or order",
    "a box leaves its sequences",
    "a CIGAR does not fill its box",
)
_NO_FAULT, _BAD_INDEX, _BAD_ORDER, _BAD_SEED_OFFSETS, _BAD_SEED, _BAD_PAIR, _BAD_BOX, _BAD_CIGAR = range(len(_FAULTS))
_NONE = np.zeros(0, np.int64)


def _require(holds: object, plugin: Plugin, promise: str) -> None:
    if not holds:
        raise PluginError(f"the {plugin.kind} {plugin.name} broke its interface: {promise}")


def _as_int64(*arrays: Array) -> tuple[Array, ...]:
    return tuple([np.ascontiguousarray(values, np.int64) for values in arrays])


def checked_pairs(prefilter: Plugin, pairs: Pairs, profiles: Profiles, targets: Segments) -> Pairs:
    """Return a prefilter's pairs as contiguous int64 arrays, or raise `PluginError` if they are not valid."""
    queries, chosen, scores = _as_int64(pairs.queries, pairs.targets, pairs.scores)
    pairs = Pairs(queries, chosen, scores, pairs.seeds, pairs.spans)
    _require(len(pairs.queries) == len(pairs.targets) == len(pairs.scores), prefilter, "its arrays differ in length")
    if pairs.seeds:
        offsets, positions = pairs.seeds
        fits = len(offsets) == len(pairs) + 1 and positions.shape == (offsets[-1] - offsets[0], 2)
        _require(fits, prefilter, _FAULTS[_BAD_SEED_OFFSETS])
    seeds = _as_int64(*pairs.seeds or (_NONE, _NONE))
    fault = _fault_in_pairs((queries, chosen), seeds, _as_int64(profiles.offsets, targets.offsets))
    _require(not fault, prefilter, _FAULTS[fault])
    if (spans := pairs.spans) is not None:
        inside = spans.shape == (len(pairs), 2) and ((spans >= 0) & (spans <= profiles.lengths[queries, None])).all()
        _require(inside, prefilter, "a span is outside its query")
    return pairs


def _length(offsets: Array, index: int) -> int:
    return offsets[index + 1] - offsets[index]


@kernel
def _fault_in_pairs(pairs: tuple[Array, ...], seeds: tuple[Array, ...], offsets: tuple[Array, ...]) -> int:
    (queries, targets), (seed_offsets, positions), (query_offsets, target_offsets) = pairs, seeds, offsets
    for pair in range(len(queries)):
        query, target = queries[pair], targets[pair]
        if not (0 <= query < len(query_offsets) - 1 and 0 <= target < len(target_offsets) - 1):
            return _BAD_INDEX
        if pair and query < queries[pair - 1]:
            return _BAD_ORDER
        if not len(seed_offsets):
            continue
        if not 0 <= seed_offsets[pair] <= seed_offsets[pair + 1] <= len(positions) // 2:
            return _BAD_SEED_OFFSETS
        for seed in range(seed_offsets[pair], seed_offsets[pair + 1]):
            i, j = positions[2 * seed], positions[2 * seed + 1]
            if not (0 <= i < _length(query_offsets, query) and 0 <= j < _length(target_offsets, target)):
                return _BAD_SEED
    return _NO_FAULT


def check_scores(alphabet: Plugin, scores: Array, profiles: Profiles) -> None:
    """Raise `PluginError` if an alphabet's adjusted scores do not fit its profiles."""
    fits = scores.shape == profiles.scores.shape and scores.dtype == np.int8
    _require(fits, alphabet, "`adjust_scores` must return int8 in the shape of the scores")
    limit = 127 // scores.shape[1]
    _require(-limit <= scores.min() <= scores.max() <= limit, alphabet, f"scores must lie within {limit} of 0")


def check_alignments(
    aligner: Plugin, found: Alignments, pairs: Pairs, profiles: Profiles | Segments, targets: Segments
) -> None:
    """Raise `PluginError` if an aligner's boxes leave their sequences, or its CIGARs do not fill them."""
    if not len(found):
        return
    fits = found.boxes.shape == (len(found), 4) and len(found.run_offsets) == len(found) + 1
    _require(fits, aligner, "its arrays differ in length")
    fault = _fault_in_alignments(
        _as_int64(found.pairs, found.boxes, found.run_offsets),
        np.ascontiguousarray(found.runs, np.uint32),
        _as_int64(pairs.queries, pairs.targets),
        _as_int64(profiles.offsets, targets.offsets),
    )
    _require(not fault, aligner, _FAULTS[fault])


@kernel
def _fault_in_alignments(
    found: tuple[Array, ...], runs: Array, pairs: tuple[Array, ...], offsets: tuple[Array, ...]
) -> int:
    (owners, boxes, run_offsets), (queries, targets), (query_offsets, target_offsets) = found, pairs, offsets
    for row in range(len(owners)):
        pair, box = owners[row], boxes[4 * row :]
        if not 0 <= pair < len(queries) or (row and pair < owners[row - 1]):
            return _BAD_PAIR
        query_length, target_length = _length(query_offsets, queries[pair]), _length(target_offsets, targets[pair])
        if not (0 <= box[0] < box[1] <= query_length and 0 <= box[2] < box[3] <= target_length):
            return _BAD_BOX
        if not 0 <= run_offsets[row] <= run_offsets[row + 1] <= len(runs):
            return _BAD_CIGAR
        height = width = 0
        for run in range(run_offsets[row], run_offsets[row + 1]):
            height += (runs[run] >> 2) * (runs[run] & 3 != DELETION)
            width += (runs[run] >> 2) * (runs[run] & 3 != INSERTION)
        if height != box[1] - box[0] or width != box[3] - box[2]:
            return _BAD_CIGAR
    return _NO_FAULT


def check_realignments(aligner: Plugin, found: Alignments, hit_count: int) -> None:
    _require(len(found.boxes) == hit_count, aligner, "`realign` must return one alignment for each hit")


def check_domains(rescorer: Rescorer, domains: Domains, pairs: Pairs, profiles: Segments, targets: Segments) -> None:
    """Raise `PluginError` if a rescorer's arrays do not fit each other or the pairs."""
    check_alignments(rescorer, domains.alignments, pairs, profiles, targets)
    _require(domains.columns.keys() == set(rescorer.column_names()), rescorer, "its columns must be its `column_names`")
    count = len(domains.alignments)
    shapes = {values.shape for values in (domains.bits, domains.evalues, *domains.columns.values())}
    fits = shapes == {(count,)} and (domains.envelopes is None or domains.envelopes.shape == (count, 2))
    _require(fits, rescorer, "its arrays differ in length")
