"""The twist of the backbone at each residue, as a third track beside residues and 3Di states."""

from types import MappingProxyType

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Records, Track
from kinseek_alphabets import AMINO_ACIDS, THREE_DI, StructureAlphabet, alpha_carbons

LETTERS = "ABCDEFGHIJKLMNOPQRSTX"
STEP = 2 * np.pi / 20
_apart = STEP * (np.arange(20)[:, None] - np.arange(20))
ANGLES = Track("angle", LETTERS, np.pad(2 * np.cos(_apart) - 1, (0, 1)))


class ThreeTrackAlphabet(StructureAlphabet):
    """Residues, 3Di states, and the dihedral angle of four C-alpha atoms in steps of 18 degrees."""

    name = "3di+aa+angle"
    tracks: tuple[Track, ...] = (AMINO_ACIDS, THREE_DI, ANGLES)
    seed_track = 1
    gap_open = 12
    derived = MappingProxyType({"angle": "ca"})

    def derive(self, track: Track, records: Records) -> Array:
        bonds = np.diff(np.pad(alpha_carbons(records), ((1, 2), (0, 0))), axis=0)
        before, middle, after = bonds[:-2], bonds[1:-1], bonds[2:]
        normal, next_normal = np.cross(before, middle), np.cross(middle, after)
        sines = np.linalg.norm(middle, axis=1) * (before * next_normal).sum(axis=1)
        states = (np.arctan2(sines, (normal * next_normal).sum(axis=1)) // STEP).astype(int) % 20
        starts, stops = records.offsets[:-1], records.offsets[1:]
        states[np.r_[starts, np.maximum(stops - 2, starts), stops - 1]] = 20  # A chain's ends have no angle.
        return np.frombuffer(LETTERS.encode(), np.uint8)[states]


class AngleAlphabet(ThreeTrackAlphabet):
    """Residues and angles alone."""

    name = "aa+angle"
    tracks = (AMINO_ACIDS, ANGLES)
    seed_track = 0
