"""C-alpha coordinates in six bytes a residue: 16-bit steps from a corner of each record's own box."""

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Records

FIELD, FRAME = "ca", "frame"
FINEST_STEP = 0.001
"""The precision of a PDB file, which a chain keeps if it is under 65 Angstrom across."""


def pack(points: Array, offsets: Array) -> tuple[Array, Array]:
    """The field, and for each record its frame: the corner and the step."""
    corners = np.minimum.reduceat(points, offsets[:-1]).astype(float)
    steps = ((np.maximum.reduceat(points, offsets[:-1]) - corners).max(axis=1) / 65535).clip(FINEST_STEP)
    frames = np.column_stack([corners, steps])
    per_residue = np.repeat(frames, np.diff(offsets), axis=0)
    return np.rint((points - per_residue[:, :3]) / per_residue[:, 3:]).astype(np.uint16), frames


def alpha_carbons(records: Records) -> Array:
    """A row of x, y and z for each residue, in Angstrom."""
    frames = np.repeat(records.numbers[FRAME], np.diff(records.offsets), axis=0)
    return frames[:, :3] + frames[:, 3:] * records.fields[FIELD]
