"""Boltz takes a complex as a YAML file, which names a CSV file of rows for each distinct protein."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kinseek.workflows.msa import layout
from kinseek.workflows.msa.chains import ChainRows
from kinseek.workflows.msa.molecules import CCD, POLYMERS, PROTEIN, Entity, Molecule
from kinseek.workflows.msa.rows import Rows

YAML_START = b'version: 1\nsequences:\n  - {"'
_UNPAIRED = -1


def chain_csv(chain: ChainRows, paired: Rows) -> bytes:
    """Boltz pairs the rows that share a key among the files of a complex. A species that a chain lacks gets no row."""
    rows = [(0 if paired.letters else _UNPAIRED, chain.sequence)]
    rows += [(key, letters) for key, letters in enumerate(paired.letters, 1) if layout.has_residues(letters)]
    rows += [(_UNPAIRED, letters) for letters in (*chain.unpaired.letters, *chain.env.letters)]
    return b"key,sequence\n" + b"".join(b"%d,%b\n" % row for row in rows)


def _sequence_of(molecule: Molecule, entities: Sequence[Entity]) -> str:
    """Boltz gives all chains of one sequence the first one's modifications, so these must then show in the letters."""
    letters = list(molecule.text)
    if sum(other.text == molecule.text for other, _ in entities) > 1:
        for position, _ in molecule.modifications:
            letters[position - 1] = "X" if molecule.kind == PROTEIN else "N"
    return "".join(letters)


def _sequence_entry(entity: Entity, entities: Sequence[Entity], tables: Mapping[str, Path]) -> dict[str, Any]:
    molecule, fields = entity.molecule, dict[str, Any](id=entity.ids)
    if molecule.kind not in POLYMERS:
        codes = molecule.text.split()
        return {"ligand": fields | {molecule.kind: codes if molecule.kind == CCD and codes[1:] else molecule.text}}
    fields["sequence"] = _sequence_of(molecule, entities)
    if molecule.modifications:
        fields["modifications"] = [{"position": position, "ccd": code} for position, code in molecule.modifications]
    if molecule.kind == PROTEIN:
        fields["msa"] = str(tables[molecule.text].absolute())  # Boltz counts other paths from where it is started.
    return {molecule.kind: fields}


def complex_yaml(entities: Sequence[Entity], tables: Mapping[str, Path]) -> bytes:
    """`tables` has the CSV file of each protein's sequence. Each item is a line of JSON, which YAML includes."""
    bonds = [{"bond": {"atom1": one, "atom2": other}} for entity in entities for one, other in entity.bonded_atoms()]
    sequences = [_sequence_entry(entity, entities, tables) for entity in entities]
    lines = ["version: 1"]
    for title, items in (("sequences", sequences), ("constraints", bonds)):
        if items:
            lines += [f"{title}:", *(f"  - {json.dumps(item, ensure_ascii=False)}" for item in items)]
    return "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape")
