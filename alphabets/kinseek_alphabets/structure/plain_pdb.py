"""Most PDB files of predicted models and of domains are plain: one model, standard residues, and rising numbers.

One kernel turns such a file into the chains that `chains` would find, which takes that module many small array steps.
"""

import math
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek_alphabets.structure.atoms import LAST_OXYGEN, MARK, NOT_DECIMAL, WIDTH, Chain, Lines, decimal
from kinseek_alphabets.structure.backbone import CA

_NAMES = "ALA CYS ASP GLU PHE GLY HIS ILE LYS LEU MET ASN PRO GLN ARG SER THR VAL TRP TYR UNK"
_KEYS = np.array([int.from_bytes(name.encode(), "big") for name in _NAMES.split()])
_LETTERS = np.frombuffer(b"ACDEFGHIKLMNPQRSTVWYX", np.uint8)
_SPACE, _ZERO, _A, _M, _T = b" 0AMT"
_MOST_CHAINS = 256


class _Found(NamedTuple):
    residues: Array
    atoms: Array
    numbering: Array
    bfactors: Array
    chains: Array
    """This has each chain's id and its first residue, and at the end the number of residues."""


def plain_chains(lines: Lines) -> list[Chain] | None:
    """Return the chains, or None if the file is not plain."""
    room = len(lines.slots)
    found = _Found(
        np.empty(room, np.uint8),
        np.empty((room, LAST_OXYGEN, 3)),
        np.empty(room, np.int32),
        np.empty(room, np.float32),
        np.empty((_MOST_CHAINS + 1, 2), np.int64),
    )
    if not (count := _read_plain(lines, _KEYS, _LETTERS, found)):
        return None
    ids, starts = found.chains[: count + 1].T.tolist()
    return [
        Chain(1, chr(name), *(column[start:stop] for column in found[:-1]))
        for name, start, stop in zip(ids, starts, starts[1:], strict=False)
    ]


@kernel
def _read_plain(lines: Lines, keys: Array, letters: Array, found: _Found) -> int:
    """Return the number of chains, or 0 at the first line that is not plain."""
    chains = residues = name = segment = 0
    filled_slots, chain_ended, model_ended = 1 << CA, True, False
    for line in range(len(lines.slots)):
        row, slot = lines.grid[line * WIDTH :], lines.slots[line]
        if slot == MARK:
            if row[0] == _M and (residues or decimal(row[5:WIDTH]) != 1):
                return 0
            chain_ended, model_ended = True, model_ended or (row[0] != _T and row[0] != _M)
            continue
        position, own_segment = lines.positions[3 * line :], row[72] << 24 | row[73] << 16 | row[74] << 8 | row[75]
        is_plain = row[0] == _A and row[16] == row[20] == _SPACE != row[21] and not 0 <= row[26] - _ZERO <= 9
        is_finite = abs(position[0]) + abs(position[1]) + abs(position[2]) < math.inf
        if model_ended or not (is_plain and is_finite) or lines.numbers[line] == NOT_DECIMAL:
            return 0
        starts_chain = chain_ended or row[21] != found.chains[2 * chains - 2]
        if starts_chain:
            for earlier in range(chains):
                if found.chains[2 * earlier] == row[21] or residues - found.chains[2 * earlier + 1] < 2:
                    return 0
            found.chains[2 * chains], found.chains[2 * chains + 1] = row[21], residues
            chains, chain_ended, segment = chains + 1, False, own_segment
        number, own_name = lines.numbers[line] << 8 | row[26], row[17] << 16 | row[18] << 8 | row[19]
        if starts_chain or number > found.numbering[residues - 1]:
            letter = 0
            for index in range(len(keys)):
                letter = letters[index] if keys[index] == own_name else letter
            if not (letter and filled_slots >> CA & 1):
                return 0
            found.residues[residues], found.numbering[residues], name, filled_slots = letter, number, own_name, 0
            for at in range(3 * LAST_OXYGEN):
                found.atoms[3 * LAST_OXYGEN * residues + at] = math.nan
            residues += 1
        if (
            number != found.numbering[residues - 1]
            or own_name != name
            or own_segment != segment
            or filled_slots >> slot & 1
        ):
            return 0
        filled_slots |= 1 << slot
        for axis in range(3 if slot < LAST_OXYGEN else 0):
            found.atoms[3 * (LAST_OXYGEN * (residues - 1) + slot) + axis] = position[axis]
        if slot == CA:
            found.bfactors[residues - 1] = lines.bfactors[line]
    found.chains[2 * chains + 1] = residues
    return chains if chains and filled_slots >> CA & 1 and residues - found.chains[2 * chains - 1] > 1 else 0
