"""A `Molecule` is one part of a complex. These functions read its text, and raise `ValueError` with the cause."""

import re
import string
from collections.abc import Iterable, Sequence
from itertools import count, product
from typing import NamedTuple, TypeAlias

PROTEIN, DNA, RNA, CCD, SMILES = "protein", "dna", "rna", "ccd", "smiles"
POLYMERS = (PROTEIN, DNA, RNA)
_CCD_CODE = r"[A-Z0-9][A-Z0-9_-]*"
_MODIFIED = re.compile(r"[(\[]([A-Za-z0-9]{2,5})[)\]]")
_MORE_PARENTS = {"2MR": "R", "AHB": "N", "HIP": "H", "HY3": "P", "LYZ": "K", "MCS": "C", "P1L": "C", "TRF": "W"}
"""These are common modifications that gemmi's table lacks."""
_GLYCAN_WORD = re.compile(r"\(([1-6])-([1-6])([0-9A-Z]{3})|\)")

Atom: TypeAlias = tuple[str, int, str]
"""This is a chain id, the number of a residue, and the name of an atom."""


class Molecule(NamedTuple):
    kind: str
    text: str
    """This is a sequence, a SMILES string, or codes of the Chemical Component Dictionary (CCD) with spaces between."""
    modifications: tuple[tuple[int, str], ...] = ()
    """Each is a position, from 1, and a CCD code. `text` has the residue that it derives from."""
    bonds: tuple[tuple[int, str, int, str], ...] = ()
    """Each joins two components of a glycan, by the number and the atom of each."""


class Entity(NamedTuple):
    """This is a distinct molecule of a complex, with the chain id of each copy."""

    molecule: Molecule
    ids: list[str]

    def bonded_atoms(self) -> list[tuple[Atom, Atom]]:
        return [
            ((chain_id, first, first_atom), (chain_id, second, second_atom))
            for chain_id in self.ids
            for first, first_atom, second, second_atom in self.molecule.bonds
        ]


def entities_of(molecules: Sequence[Molecule], given_ids: Sequence[str]) -> list[Entity]:
    """Group the copies. The given ids are kept if every predictor takes them; otherwise all go by position."""
    usable = {each for each in given_ids if re.fullmatch(r"[A-Z]{1,4}", each)}
    lettered = ("".join(letters) for size in count(1) for letters in product(string.ascii_uppercase, repeat=size))
    ids: Iterable[str] = given_ids if len(usable) == len(molecules) else lettered
    copies = dict[Molecule, list[str]]()
    for molecule, chain_id in zip(molecules, ids, strict=False):
        copies.setdefault(molecule, []).append(chain_id)
    return [Entity(*item) for item in copies.items()]


def _parent_letter(code: str, kind: str) -> str:
    """Return the letter of the residue that a modified one derives from, or that of an unknown residue."""
    import gemmi

    known = gemmi.find_tabulated_residue(code)
    letter = known.one_letter_code.upper().strip() if known else ""
    if kind == PROTEIN:
        return _MORE_PARENTS.get(code) or (letter if letter and known.is_amino_acid() else "X")
    return letter if letter and known.is_nucleic_acid() else "N"


def polymer(kind: str, text: str) -> Molecule:
    """Replace each residue in brackets, such as (SEP), by its parent's letter. All other text stays as it is."""
    first, *rest = _MODIFIED.split(text)
    plain, modifications = first, list[tuple[int, str]]()
    for code, following in zip(map(str.upper, rest[::2]), rest[1::2], strict=True):
        modifications.append((len(re.findall(r"[A-Za-z*?]", plain)) + 1, code))
        plain += _parent_letter(code, kind) + following
    return Molecule(kind, plain, tuple(modifications))


def other_molecule(kind: str, text: str) -> Molecule:
    """Read a nucleic acid, a ligand, or Chai's `glycan`."""
    if not (text := "".join(text.split())):
        raise ValueError(f"the {kind} is empty")
    if kind == "glycan":
        return _glycan(text)
    if kind == SMILES:
        if not re.fullmatch(r"[!-{}~]+", text) or any(text.count(a) != text.count(b) for a, b in ("()", "[]")):
            raise ValueError(f"{text[:40]!r} is no SMILES string")
        return Molecule(kind, text)
    if kind == CCD:
        if not re.fullmatch(_CCD_CODE, text.upper()):
            raise ValueError(f"{text[:40]!r} is no CCD code")
        return Molecule(kind, text.upper())
    strand = polymer(kind, text.upper())
    if foreign := re.search(r"[^A-Z]", strand.text):
        raise ValueError(f"{foreign[0]!r} is not a base")
    return strand


def _glycan(text: str) -> Molecule:
    """Read a tree of sugars, as in NAG(4-1NAG)(6-1FUC). A bond leads from the parent's oxygen to the child's carbon."""
    sugars, bonds, parents, at = [text[:3]], list[tuple[int, str, int, str]](), [1], 3
    while parents and (word := _GLYCAN_WORD.match(text, at)):
        if word[0] == ")":
            parents.pop()
        else:
            sugars.append(word[3])
            bonds.append((parents[-1], f"O{word[1]}", len(sugars), f"C{word[2]}"))
            parents.append(len(sugars))
        at = word.end()
    if at < len(text) or parents != [1] or not re.fullmatch(r"[0-9A-Z]{3}", sugars[0]):
        raise ValueError(f"{text[:40]!r} is no glycan, such as NAG(4-1 NAG)")
    return Molecule(CCD, " ".join(sugars), bonds=tuple(bonds))
