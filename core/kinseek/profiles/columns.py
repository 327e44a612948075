"""These functions choose the columns of an alignment that become a profile's positions, and encode them."""

from collections.abc import Sequence

import numpy as np

from kinseek.base.residue_types import guess_sequence_field
from kinseek.jit import Array
from kinseek.plugin import Track
from kinseek.profiles.diversity import GAP, row_batches
from kinseek.profiles.packed_rows import PackedRows, is_residue

MOST_POSITIONS = 999_999
_SAMPLE_RESIDUES = 100_000


def _capitals(letters: Array) -> Array:
    return np.frombuffer(letters.tobytes().upper(), np.uint8).reshape(letters.shape)


def positions(rows: PackedRows, match_mode: int, match_ratio: float) -> Array:
    """Return which columns are positions: where the first row has a residue, or in mode 1, where enough rows do."""
    if not match_mode:
        return is_residue(rows.head(1)[0])
    return (rows.residue_counts > 0) & (rows.residue_counts / len(rows) >= match_ratio)


def are_nucleotides(rows: PackedRows) -> bool:
    sample = rows.residue_sample(int(rows.residue_counts.sum()) // _SAMPLE_RESIDUES | 1)
    return guess_sequence_field([_capitals(sample)]) == "nt"


def encoded(rows_by_track: Sequence[PackedRows], tracks: Sequence[Track], is_position: Array, gap_track: int) -> Array:
    """Return the codes of the positions, of shape (tracks, rows, positions). One track tells where the gaps are."""
    cells = np.empty((len(tracks), len(rows_by_track[0]), np.count_nonzero(is_position)), np.uint8)
    for rows, of_track in zip(rows_by_track, cells, strict=True):
        rows.copy_columns(is_position, of_track)
    for batch in row_batches(*cells.shape[1:]):
        present = is_residue(cells[gap_track, batch])
        for track, letters in zip(tracks, cells[:, batch], strict=True):
            codes = track.encode(_capitals(letters).ravel())
            letters[:] = np.where(present, codes.reshape(letters.shape), GAP)
    return cells
