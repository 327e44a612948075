"""C-alpha coordinates are stored in six bytes a residue, as 16-bit steps from a corner of each record's own box."""

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Records

FIELD, FRAME = "ca", "frame"
FINEST_STEP = 0.001
"""This is the precision of a PDB file in Angstrom, which a chain keeps if it is under 65 Angstrom across."""


def pack(points: Array, offsets: Array) -> tuple[Array, Array]:
    """Return the points as uint16 of shape (residues, 3), and each record's frame: its corner's x, y and z, and its
    step.
    """
    corners = np.minimum.reduceat(points, offsets[:-1]).astype(float)
    steps = ((np.maximum.reduceat(points, offsets[:-1]) - corners).max(axis=1) / 65535).clip(FINEST_STEP)
    frames = np.column_stack([corners, steps])
    per_residue = np.repeat(frames, np.diff(offsets), axis=0)
    return np.rint((points - per_residue[:, :3]) / per_residue[:, 3:]).astype(np.uint16), frames


def alpha_carbons(records: Records) -> Array:
    """Return the C-alpha coordinates in Angstrom, as an array of shape (residues, 3)."""
    frames = np.repeat(records.numbers[FRAME], np.diff(records.offsets), axis=0)
    return frames[:, :3] + frames[:, 3:] * records.fields[FIELD]
