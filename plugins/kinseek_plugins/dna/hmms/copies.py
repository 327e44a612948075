"""Find the copies of profiles of DNA in their targets: extend the seeds, and keep the alignments that lie apart."""

from dataclasses import replace

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Alignments, Pairs, Profiles, SearchContext, offsets_of
from kinseek_plugins.dna.hmms import extension, pieces, viterbi

DROP_NATS = 30.0
HIGHEST_SEED_NATS, SEED_BASES = 20.0, 512
"""In a pair without seeds, a path with this score is one. Pieces overlap by as many bases as it may take."""
FLANK = 500
"""The share of G and C is measured this far on each side of a seed."""
GROUP_GAP = 1000
"""Seeds that are further apart than this are extended independently, and so perhaps on different threads."""
_TASK_SEEDS, _TASK_CELLS = 256, 1 << 26
_PAIR_SHIFT = 32
"""A key is a pair's index, shifted by this, plus a position in its target."""


class Copies:
    """This finds the alignments of some pairs. Those of one pair hardly overlap in the target."""

    def __init__(self, profiles: Profiles, pairs: Pairs, goals: Array, context: SearchContext) -> None:
        assert profiles.hmm
        self._pairs, self._goals, self._targets, self._workers = pairs, goals, context.targets, context.workers
        self._models, self._corrects_composition = viterbi.models_of(profiles), profiles.hmm.corrects_composition

    def find(self) -> Alignments:
        """Extend the seeds. An alignment that clashes with a better one is sought again beside it."""
        keys, positions = self._seeds()
        kept = Alignments.join([])
        while len(keys):
            found = self._extend(keys, positions, kept)
            is_best = _best_apart(found)
            kept = Alignments.join([kept, found.take(np.flatnonzero(is_best))])
            again = _lie_in(keys, found.take(np.flatnonzero(~is_best))) & ~_lie_in(keys, kept)
            keys, positions = keys[again], positions[again]
        return kept

    def _seeds(self) -> tuple[Array, Array]:
        """Return the sorted keys of the seeds, and their positions in the profiles."""
        pairs, parts = self._pairs, [np.zeros((0, 3), np.int64)]
        counts = np.diff(pairs.seeds.offsets) if pairs.seeds else np.zeros(len(pairs), np.int64)
        if pairs.seeds:
            parts.append(np.column_stack([np.arange(len(pairs)).repeat(counts), pairs.seeds.positions]))
        if len(unseeded := np.flatnonzero(counts == 0)):
            parts += self._search_whole(unseeded)
        owners, positions, bases = np.concatenate(parts).T
        order = np.lexsort((positions, bases, owners))
        return (owners << _PAIR_SHIFT | bases)[order], positions[order]

    def _search_whole(self, chosen: Array) -> list[Array]:
        """Return rows of pair, position and base, from every cell of these pairs."""
        pairs, targets = self._pairs, self._targets
        goals = self._goals.clip(1, round(HIGHEST_SEED_NATS * viterbi.POINTS_PER_NAT))
        heights, widths = self._models.lengths[pairs.queries[chosen]], targets.lengths[pairs.targets[chosen]]
        cells = offsets_of(heights * widths)

        def search(start: int) -> Array:
            span = np.array([start, min(start + _TASK_CELLS, cells[-1])])
            some = np.arange(np.searchsorted(cells, span[0], "right") - 1, np.searchsorted(cells, span[1]))
            spans = ((span - cells[some, None]) // heights[some, None]).clip(0, widths[some, None])
            parts = pieces.cut(targets, pairs.targets[chosen[some]], spans, SEED_BASES, self._corrects_composition)
            owners = chosen[some].repeat(pieces.counts_in(spans))
            seeds = extension.search_pieces(self._models, targets.codes[0], parts, pairs.queries[owners], goals[owners])
            piece, positions, bases = seeds.T
            return np.column_stack([owners[piece], positions, bases - targets.offsets[parts.targets[piece]]])

        return self._workers.map(search, range(0, cells[-1], _TASK_CELLS))

    def _extend(self, keys: Array, positions: Array, kept: Alignments) -> Alignments:
        """Return the alignments of these seeds, each within the stretch that the `kept` ones leave free around it."""
        pairs, targets, owners = self._pairs, self._targets, keys >> _PAIR_SHIFT
        origins, lengths = targets.offsets[pairs.targets[owners]], targets.lengths[pairs.targets[owners]]
        bases, (starts, stops) = keys - (owners << _PAIR_SHIFT), map(np.sort, _keys_of(kept))
        following = np.searchsorted(starts, keys)
        free = np.r_[0, stops][following], np.r_[starts, len(pairs) << _PAIR_SHIFT][following]
        firsts, ends = (origins + (each - (owners << _PAIR_SHIFT)).clip(0, lengths) for each in free)
        flanks = [origins + (bases + shift).clip(0, lengths) for shift in (-FLANK, FLANK)]
        groups = np.cumsum(np.diff(keys, prepend=keys[0]) > GROUP_GAP)
        drop = round(DROP_NATS * viterbi.POINTS_PER_NAT)

        def run(task: Array) -> Alignments:
            levels = pieces.levels_of(targets, flanks[0][task], flanks[1][task], self._corrects_composition)
            seeds = pairs.queries[owners[task]], positions[task], origins[task] + bases[task]
            anchors = extension.Anchors(*seeds, firsts[task], ends[task], levels, self._goals[owners[task]])
            found = extension.extend(self._models, targets.codes[0], anchors, groups[task], drop)
            found.boxes[:, 2:] -= origins[task[found.pairs], None]
            return replace(found, pairs=owners[task[found.pairs]])

        cuts = np.flatnonzero(np.diff(np.searchsorted(groups, groups) // _TASK_SEEDS)) + 1
        return Alignments.join(self._workers.map(run, np.split(np.arange(len(keys)), cuts)))


def _keys_of(found: Alignments) -> tuple[Array, Array]:
    """Return the keys at which the alignments start and stop."""
    return found.pairs << _PAIR_SHIFT | found.boxes[:, 2], found.pairs << _PAIR_SHIFT | found.boxes[:, 3]


def _lie_in(keys: Array, found: Alignments) -> Array:
    begun, ended = (np.searchsorted(np.sort(each), keys, "right") for each in _keys_of(found))
    return begun > ended


def _best_apart(found: Alignments) -> Array:
    """Return which alignments are kept if they are taken best first, and none may clash with an earlier one."""
    starts, stops = _keys_of(found)
    order, is_kept = np.argsort(starts, kind="stable"), np.zeros(len(found), bool)
    turns = np.argsort(-found.scores[order], kind="stable")
    boxes = np.column_stack([found.boxes[:, :2], starts, stops])[order]
    _keep_apart(boxes, np.maximum.accumulate(stops[order]), turns, is_kept)
    return is_kept[np.argsort(order)]


@kernel
def _keep_apart(boxes: Array, reaches: Array, turns: Array, is_kept: Array) -> None:
    """The boxes are sorted by their starts in the target, and `reaches` has the highest stop so far."""
    for turn in range(len(turns)):
        own = turns[turn]
        box, is_free, before, after = boxes[4 * own :], True, own - 1, own + 1
        while is_free and before >= 0 and reaches[before] > box[2]:
            is_free, before = not (is_kept[before] and _clashes(box, boxes[4 * before :])), before - 1
        while is_free and after < len(turns) and boxes[4 * after + 2] < box[3]:
            is_free, after = not (is_kept[after] and _clashes(box, boxes[4 * after :])), after + 1
        is_kept[own] = is_free


def _clashes(box: Array, better: Array) -> bool:
    """Matches of different parts of the profile may share a few bases, as neither has its evidence from the other."""
    bases = min(box[3], better[3]) - max(box[2], better[2])
    positions = min(box[1], better[1]) - max(box[0], better[0])
    return bases > (0 if positions > 0 else (box[3] - box[2]) // 3)
