"""These functions check what plugins return before a kernel, which trusts its indices, sees it."""

import numpy as np

from kinseek.base.errors import PluginError
from kinseek.engine.hits import cigars
from kinseek.jit import Array
from kinseek.plugin import Alignments, Pairs, Plugin, Profiles, Segments


def _require(holds: object, plugin: Plugin, promise: str) -> None:
    if not holds:
        raise PluginError(f"the {plugin.kind} {plugin.name} broke its interface: {promise}")


def _within(indices: Array, count: Array | int) -> bool:
    return bool(((indices >= 0) & (indices < count)).all())


def checked_pairs(prefilter: Plugin, pairs: Pairs, profiles: Profiles, targets: Segments) -> Pairs:
    """Return a prefilter's pairs as contiguous int64 arrays, or raise `PluginError` if they are not valid."""
    queries, chosen, scores = (
        np.ascontiguousarray(part, np.int64) for part in (pairs.queries, pairs.targets, pairs.scores)
    )
    pairs = Pairs(queries, chosen, scores, pairs.seeds, pairs.spans)
    _require(len(pairs.queries) == len(pairs.targets) == len(pairs.scores), prefilter, "its arrays differ in length")
    _require(
        _within(pairs.queries, len(profiles)) and _within(pairs.targets, len(targets)),
        prefilter,
        "an index is out of range",
    )
    _require((np.diff(pairs.queries) >= 0).all(), prefilter, "pairs must be in the order of their queries")
    if pairs.seeds:
        counts, (i, j) = np.diff(pairs.seeds.offsets), pairs.seeds.positions.T
        _require(len(counts) == len(pairs) and counts.sum() == len(i), prefilter, "its seeds do not fit its pairs")
        inside = _within(i, np.repeat(profiles.lengths[queries], counts)) and _within(
            j, np.repeat(targets.lengths[chosen], counts)
        )
        _require(inside, prefilter, "a seed is outside its sequences")
    if pairs.spans is not None:
        fitting = pairs.spans.shape == (len(pairs), 2) and _within(pairs.spans, profiles.lengths[queries, None] + 1)
        _require(fitting, prefilter, "a span is outside its query")
    return pairs


def check_scores(alphabet: Plugin, scores: Array, profiles: Profiles) -> None:
    """Raise `PluginError` if an alphabet's adjusted scores do not fit its profiles."""
    fits = scores.shape == profiles.scores.shape and scores.dtype == np.int8
    _require(fits, alphabet, "`adjust_scores` must return int8 in the shape of the scores")
    limit = 127 // scores.shape[1]
    _require(-limit <= scores.min() <= scores.max() <= limit, alphabet, f"scores must lie within {limit} of 0")


def check_alignments(aligner: Plugin, found: Alignments, pairs: Pairs, profiles: Profiles, targets: Segments) -> None:
    """Raise `PluginError` if an aligner's boxes leave their sequences, or its CIGARs do not fill them."""
    _require(
        _within(found.pairs, len(pairs)) and (np.diff(found.pairs) >= 0).all(), aligner, "pairs out of range or order"
    )
    query_lengths, target_lengths = (
        profiles.lengths[pairs.queries[found.pairs]],
        targets.lengths[pairs.targets[found.pairs]],
    )
    sides = ((query_lengths, Alignments.DELETION), (target_lengths, Alignments.INSERTION))
    for (start, stop), (lengths, gap) in zip(found.boxes.T.reshape(2, 2, -1), sides, strict=True):
        _require(((start >= 0) & (start < stop) & (stop <= lengths)).all(), aligner, "a box leaves its sequences")
        _require((cigars.spans(found, gap) == stop - start).all(), aligner, "a CIGAR does not fill its box")


def check_realignments(aligner: Plugin, found: Alignments, hit_count: int) -> None:
    _require(len(found.boxes) == hit_count, aligner, "`realign` must return one alignment for each hit")
