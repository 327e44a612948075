"""This module estimates the gap probabilities of a DNA profile from the gaps in its alignment."""

import numpy as np

from kinseek.jit import Array
from kinseek.plugin.profile_model import USUAL_DNA_GAPS
from kinseek.profiles.diversity import row_batches
from kinseek.profiles.packed_rows import PackedRows, is_residue

MOST_ROWS = 30
"""An alignment counts as no more rows than this, as many of its rows share their gaps by descent."""
PRIOR_ROWS = (20, 20, 3, 3)
"""Each of the usual probabilities counts as this many rows."""


def gap_probabilities(rows: PackedRows, is_position: Array) -> Array:
    """Return `Hmm.gaps`, from an alignment and which of its columns are positions.

    The gaps before a row's first match and after its last do not count, as it may be a fragment.
    """
    letters = np.empty((len(rows), np.count_nonzero(is_position)), np.uint8)
    rows.copy_columns(is_position, letters)
    insertions = rows.insertions(is_position)
    counts = sum(_counts(is_residue(letters[batch]), insertions[batch]) for batch in row_batches(*letters.shape))
    seen, possible = min(1, MOST_ROWS / len(rows)) * np.asarray(counts)
    estimates = (seen + np.multiply(PRIOR_ROWS, USUAL_DNA_GAPS)) / (possible + PRIOR_ROWS)
    return np.vstack([estimates, USUAL_DNA_GAPS])


def _counts(matched: Array, insertions: Array) -> Array:
    """Return how often each of the four events follows each position but the last, and how often it could."""
    here, after = matched[:, :-1], matched[:, 1:]
    begun, goes_on = np.logical_or.accumulate(here, axis=1), np.logical_or.accumulate(after[:, ::-1], axis=1)[:, ::-1]
    in_match, in_deletion = here & goes_on, ~here & begun & goes_on
    inserted = insertions * (here & after)
    events = inserted > 0, in_match & ~after, (inserted - 1).clip(0), in_deletion & ~after
    chances = in_match, in_match, inserted, in_deletion
    return np.array([np.column_stack([each.sum(axis=0) for each in four]) for four in (events, chances)])
