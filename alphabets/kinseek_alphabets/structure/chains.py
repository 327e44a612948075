"""Pick the protein chains, their residues and their backbone atoms out of a gemmi structure."""

import functools
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import gemmi
import numpy as np

from kinseek.jit import Array
from kinseek_alphabets.structure.backbone import CA, C, N, dot

_ATOM_NAMES = (b"N", b"CA", b"C", b"CB")
# Protonation states, as simulation programs name them.
_ALIASES = {"H": "HID HIE HIP HSD HSE HSP", "C": "CYX CYM", "D": "ASH", "E": "GLH", "K": "LYN"}
_LETTER_OF_ALIAS = {alias: letter for letter, aliases in _ALIASES.items() for alias in aliases.split()}
_LONGEST_LINK = 4.3
_NOT_AMINO, _UNLISTED, _MODIFIED, _STANDARD = range(4)
_NON_POLYMER, _HETATM = gemmi.EntityType.NonPolymer.value, ord("H")


class Chain(NamedTuple):
    model: int
    name: str
    residues: Array
    atoms: Array
    """N, CA, C and CB of each residue; NaN where missing."""
    numbering: Array
    """The author's residue number times 256, plus the insertion code's byte."""


@functools.lru_cache(maxsize=4096)
def _kind_and_letter(name: bytes) -> tuple[int, int]:
    text = name.decode(errors="replace")
    if text in _LETTER_OF_ALIAS:
        return _STANDARD, ord(_LETTER_OF_ALIAS[text])
    known = gemmi.find_tabulated_residue(text)
    if known is None or not known.found():
        return _UNLISTED, ord("X")
    if not known.is_amino_acid():
        return _NOT_AMINO, ord("X")
    return _STANDARD if known.is_standard() else _MODIFIED, ord(known.one_letter_code.strip().upper() or "X")


def protein_chains(structure: Any) -> Iterator[Chain]:
    """Chains of at least two amino acids. This renames the structure's chains."""
    names = []
    for model in structure:
        for chain in model:
            names.append((model.num, chain.name))
            chain.name = str(len(names) - 1)  # The flat table has room for seven characters.
    try:
        flat: Any = gemmi.FlatStructure(structure)
    except (RuntimeError, ValueError):  # Other labels, which are not needed, may be too long as well.
        for residue in (residue for model in structure for chain in model for residue in chain):
            residue.subchain = residue.entity_id = ""
        flat = gemmi.FlatStructure(structure)
    if not len(flat):
        return
    flat.strings_as_numbers = False
    atom_names, slots = flat.atom_names, np.full(len(flat), -1)
    for slot, atom_name in enumerate(_ATOM_NAMES):
        slots[atom_names == atom_name] = slot
    rows = np.flatnonzero((slots >= 0) & np.isfinite(flat.pos).all(axis=1))
    if not len(rows):
        return
    chains, residue_names = flat.chain_ids[rows], flat.residue_names[rows]
    numbering = flat.resnums[rows] << 8 | flat.icodes[rows].view(np.uint8)
    new_place = np.concatenate([[True], (numbering[1:] != numbering[:-1]) | (chains[1:] != chains[:-1])])
    # A second residue type at one number is an alternative if it has a location code, and otherwise the next residue.
    new_place[1:] |= (residue_names[1:] != residue_names[:-1]) & (flat.altlocs[rows[1:]] == 0)
    places, firsts = np.cumsum(new_place) - 1, np.flatnonzero(new_place)
    first_type = residue_names == residue_names[firsts][places]
    atoms = np.full((len(firsts), len(_ATOM_NAMES), 3), np.nan)
    # Of alternate locations the last is assigned last, and so wins, as it does in Foldseek.
    atoms[places[first_type], slots[rows[first_type]]] = flat.pos[rows[first_type]]

    kinds, letters = np.array([_kind_and_letter(name) for name in residue_names[firsts].tolist()]).T
    present = ~np.isnan(atoms[:, :, 0])
    hetero = (flat.het_flags[rows[firsts]] == _HETATM) | (flat.entity_type[rows[firsts]] == _NON_POLYMER)
    amino = present[:, CA] & ((kinds > _UNLISTED) | (kinds == _UNLISTED) & (present[:, N] & present[:, C] | ~hetero))
    chains, numbering = chains[firsts], numbering[firsts]
    for start, stop in pairwise([0, *np.flatnonzero(chains[1:] != chains[:-1]) + 1, len(chains)]):
        kept = start + np.flatnonzero(amino[start:stop])
        if hetero[kept].any():
            kept = kept[_in_polymer(atoms[kept, CA], hetero[kept], kinds[kept])]
        if len(kept) > 1:
            yield Chain(*names[int(chains[start])], letters[kept].astype(np.uint8), atoms[kept], numbering[kept])


def _in_polymer(trace: Array, hetero: Array, kinds: Array) -> Array:
    """A hetero residue is a ligand unless it is linked to a neighbour, or is a modified one amid the chain."""
    steps = np.diff(trace, axis=0)
    links = np.pad(dot(steps, steps) < _LONGEST_LINK**2, 1)
    before_plain_residue = np.logical_or.accumulate(~hetero[::-1])[::-1]
    if not hetero.all():  # A free peptide may share the chain's name. It follows the chain, and is not linked to it.
        runs = np.cumsum(~links[:-1])
        standard_runs = np.bincount(runs, kinds != _STANDARD) == 0
        links[:-1] &= ~((runs > runs[~hetero][-1]) & standard_runs[runs])
    return ~hetero | links[:-1] | links[1:] | (before_plain_residue & (kinds != _STANDARD))
