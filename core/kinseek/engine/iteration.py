"""In an iterated search, each round's hits make the next round's profile."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from kinseek.base.report import StageTimer
from kinseek.config.settings import SearchSettings
from kinseek.engine.hits.table import Table
from kinseek.engine.profile_making import ProfileMaker
from kinseek.engine.selection import has_one_hit_per_pair, overlapping
from kinseek.jit import Array
from kinseek.plugin import Alignments, Pairs, Profiles, SearchContext
from kinseek.profiles import diversity, stacking
from kinseek.scoring.hmm_profiles import PredictedProfiles

OVEREXTENSION_NATS = 0.07
"""This, 0.1 bit, is subtracted from every aligned pair when hits are stacked, to keep them out of unrelated flanks."""
MARGIN = 20
"""A hit may grow by this many residues at each end when it is aligned again."""
LARGEST_REALIGNMENT = 1 << 26
"""A hit whose box has more cells than this is stacked as it is."""


def search_iteratively(
    search: Callable[[Profiles, Array], Table],
    profiles: Profiles,
    indices: Array,
    maker: ProfileMaker,
    context: SearchContext,
    settings: SearchSettings,
    timer: StageTimer,
    earlier: Sequence[Array] = (),
) -> Table:
    """Run `num_iterations` rounds of `search`, which takes profiles and the sorted indices of their segments.

    A hit that enters a profile is reported with the score that it had then, because any sequence would look significant
    against a profile that holds it. `earlier` may have an alignment for each segment, to which its hits are added.
    """
    latest = search(profiles, indices)
    if settings.num_iterations == 1:
        return latest
    one_per_pair = has_one_hit_per_pair(profiles.segments, context.targets, settings)
    row_filter = diversity.FOR_PROFILES.with_options(settings.given)
    # A model's scores of several tracks cannot serve as pseudocounts, so each round takes the mean with them.
    predicted: Profiles | None = profiles if isinstance(profiles, PredictedProfiles) else None
    accepted, final = latest.take(np.zeros(0, np.int64)), []
    for _ in range(settings.num_iterations - 1):
        entering = latest.column("evalue") <= settings.e_profile
        accepted = Table.join([accepted, latest.take(np.flatnonzero(entering))])
        with timer.timing("profiles"):
            changed = accepted.take(np.flatnonzero(np.isin(accepted.query.indices, latest.query.indices[entering])))
            alignments = {
                query: kept
                for query, rows in _stacked(profiles, indices, changed, context)
                for joined in [np.concatenate([earlier[indices[query]], rows[:, 1:]], axis=1) if earlier else rows]
                if (kept := joined[:, row_filter.kept(joined[0], context.tracks[0])]).shape[1] > 1
            }
            continuing = np.array(list(alignments), np.int64)
            indices = indices[continuing]
            records = maker.records_to_adjust_by(latest.query.encoded, latest.query.segments, indices)
            profiles = maker.of_alignments(profiles.segments.take(continuing), list(alignments.values()), records)
            if predicted is not None:
                predicted = predicted.take(continuing)
                profiles = replace(predicted, table=_mean_scores(predicted, profiles))
        final.append(latest.take(np.flatnonzero(~entering & ~np.isin(latest.query.indices, indices))))
        latest = _not_yet_accepted(search(profiles, indices), accepted, one_per_pair)
    return Table.join([accepted, *final, latest])


def _mean_scores(first: Profiles, second: Profiles) -> Array:
    return np.rint((first.scores.astype(np.int16) + second.scores) / 2).astype(np.int8)


def _not_yet_accepted(table: Table, accepted: Table, one_per_pair: bool) -> Table:
    """Return the hits that are new: judged by their pair, or by their position if a pair may have several."""
    keys, old_keys = (each.query.indices << 32 | each.target.indices for each in (table, accepted))
    if one_per_pair:
        return table.take(np.flatnonzero(~np.isin(keys, old_keys)))
    return table.take(np.flatnonzero(~overlapping(keys, table.alignments.boxes, old_keys, accepted.alignments.boxes)))


def _stacked(profiles: Profiles, indices: Array, hits: Table, context: SearchContext) -> Iterator[tuple[int, Array]]:
    """Yield the index of each profile that has hits, with its alignment."""
    hits = hits.take(np.lexsort((hits.target.indices, hits.column("evalue"), hits.query.indices)))
    pairs = Pairs(np.searchsorted(indices, hits.query.indices), hits.target.indices, hits.alignments.scores)
    found = _realigned(profiles, pairs, replace(hits.alignments, pairs=np.arange(len(hits))), context)
    return stacking.stack(
        profiles.segments, pairs.queries[found.pairs], context.targets, pairs.targets[found.pairs], found
    )


def _realigned(profiles: Profiles, pairs: Pairs, found: Alignments, context: SearchContext) -> Alignments:
    """Align the hits again near their boxes, with the penalty against overextension."""
    # Scores are whole numbers, so the penalty is spread over the positions.
    positions = np.arange(len(profiles.scores)) - np.repeat(profiles.offsets[:-1], profiles.lengths)
    rate = OVEREXTENSION_NATS / context.nats_per_score
    stricter = profiles.scores.copy()
    stricter[:, 0] -= (np.floor((positions + 1) * rate) - np.floor(positions * rate)).astype(np.int8)[:, None] * (
        stricter[:, 0] > -40
    )
    lengths = np.column_stack([profiles.lengths[pairs.queries], context.targets.lengths[pairs.targets]])
    boxes = (found.boxes + MARGIN * np.array([-1, 1, -1, 1])).clip(0, lengths.repeat(2, axis=1))
    small = (boxes[:, 1] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 2]) <= LARGEST_REALIGNMENT
    chosen = np.flatnonzero(small)
    again = context.align_within(
        Profiles(stricter, profiles.segments), pairs.take(chosen), boxes[chosen], np.ones_like(chosen)
    )
    return Alignments.join([replace(again, pairs=chosen[again.pairs]), found.take(np.flatnonzero(~small))]).by_pair()
