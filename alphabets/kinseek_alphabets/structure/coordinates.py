"""C-alpha coordinates are stored in six bytes a residue, as 16-bit steps from a corner of each record's own box."""

from typing import Literal, NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import HitTable, Records

Side = Literal["query", "target"]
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
    return records.coordinates()


def has_coordinates(hits: HitTable) -> bool:
    return FIELD in hits.fields("query") and FIELD in hits.fields("target")


class Chains(NamedTuple):
    """These are some chains of a batch of records, in any order and with repeats, such as the target of each hit."""

    steps: Array
    """These are the packed coordinates of the whole batch."""
    starts: Array
    lengths: Array
    frames: Array

    @staticmethod
    def of(records: Records, places: Array) -> "Chains":
        starts, stops = records.offsets[places], records.offsets[places + 1]
        return Chains(records.fields[FIELD], starts, stops - starts, records.numbers[FRAME][places])

    def take(self, chosen: Array) -> "Chains":
        return Chains(self.steps, self.starts[chosen], self.lengths[chosen], self.frames[chosen])


class ChainPairs(NamedTuple):
    query: Chains
    target: Chains

    @staticmethod
    def of(hits: HitTable) -> "ChainPairs":
        return ChainPairs(Chains.of(*hits.records("query")), Chains.of(*hits.records("target")))

    def take(self, chosen: Array) -> "ChainPairs":
        return ChainPairs(self.query.take(chosen), self.target.take(chosen))
