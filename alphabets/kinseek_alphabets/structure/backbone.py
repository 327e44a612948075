"""Rebuild missing backbone atoms.

Where a residue lacks N or C, a small network places N, C and CB from the C-alpha atoms of its neighbours, in a frame
made of the nearest two. `scripts/fit_structure_data.py` fits it to public structures. A CB that is missing on its own
takes its tetrahedral place.
"""

import functools
from pathlib import Path

import numpy as np

from kinseek.jit import Array
from kinseek_alphabets.structure.network import Network

N, CA, C, CB = range(4)
BOND_LENGTHS = {N: 1.46, C: 1.52, CB: 1.5336}
NEIGHBOURS = (-3, -2, -1, 1, 2, 3)
SPECIAL_RESIDUES = (b"G", b"P", b"DN", b"VIT")
WEIGHTS_PATH = Path(__file__).with_name("backbone_weights.npz")
_LONGEST_STEP = 4.3


def unit(vectors: Array) -> Array:
    return vectors / np.sqrt(dot(vectors, vectors)).clip(1e-6)[..., None]


def dot(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def local_view(trace: Array, residues: Array, offsets: Array, chosen: Array) -> tuple[Array, Array]:
    """Return the network's inputs for the chosen residues, and their frames. Nothing is seen across a chain break."""
    steps = np.diff(trace, axis=0, prepend=trace[:1])
    starts_run = dot(steps, steps) > _LONGEST_STEP**2
    starts_run[offsets[:-1]] = True
    runs = np.pad(np.cumsum(starts_run), 3)
    places: Array = chosen[:, None] + NEIGHBOURS
    present = runs[places + 3] == runs[chosen + 3, None]
    around = (trace[places.clip(0, len(trace) - 1)] - trace[chosen, None]) * present[..., None]
    # At the end of a run, the second neighbour on the other side stands in for the missing one.
    before = unit(np.where(present[:, 2:3], around[:, 2], around[:, 4]))
    after = unit(np.where(present[:, 3:4], around[:, 3], around[:, 1]))
    outward, along = unit(-before - after), unit(after - before)
    frames = np.stack([outward, along, np.cross(outward, along)], axis=1)
    centre = np.zeros_like(around[:, :1])
    inner = np.concatenate([around[:, 1:3], centre, centre, around[:, 3:5]], axis=1)
    bonds = (around - inner) * present[..., None] / 2
    local = dot(bonds[:, :, None], frames[:, None]).reshape(len(chosen), -1)
    kinds = [np.isin(residues[chosen], list(letters)) for letters in SPECIAL_RESIDUES]
    following = [residues[(chosen + 1).clip(0, len(trace) - 1)] == ord(letter) for letter in "GP"]
    return np.column_stack([local, ~present, *kinds, *(flag & present[:, 3] for flag in following)]), frames


@functools.cache
def _network() -> Network:
    with np.load(WEIGHTS_PATH) as stored:
        return Network((layer[1:], layer[0]) for layer in stored.values())


def tetrahedral_cb(atoms: Array) -> Array:
    to_c, to_n = unit(atoms[:, C] - atoms[:, CA]), unit(atoms[:, N] - atoms[:, CA])
    in_plane = unit(to_n + to_c / 3)
    sideways = -in_plane / 2 - unit(np.cross(to_c, in_plane)) * (3**0.5 / 2)
    return atoms[:, CA] + BOND_LENGTHS[CB] * (8**0.5 / 3 * sideways - to_c / 3)


def complete(atoms: Array, residues: Array, offsets: Array) -> Array:
    """Return the atoms with the missing ones placed.

    `atoms` has the shape (residues, 4, 3), in Angstrom, with NaN for a missing atom. Every residue must have its CA.
    """
    atoms, missing = atoms.copy(), np.isnan(atoms[:, :, 0])
    bare = missing[:, N] | missing[:, C]
    if len(chosen := np.flatnonzero(bare)):
        inputs, frames = local_view(atoms[:, CA], residues, offsets, chosen)
        directions = unit(dot(_network()(inputs).reshape(-1, 3, 1, 3), frames.transpose(0, 2, 1)[:, None]))
        for index, (atom, length) in enumerate(BOND_LENGTHS.items()):
            placed = atoms[chosen, CA] + length * directions[:, index]
            atoms[chosen, atom] = np.where(missing[chosen, atom, None], placed, atoms[chosen, atom])
    if len(chosen := np.flatnonzero(missing[:, CB] & ~bare)):
        atoms[chosen, CB] = tetrahedral_cb(atoms[chosen])
    return atoms
