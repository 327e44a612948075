"""Boltz takes a complex as a YAML file, which names a CSV file of rows for each distinct protein."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kinseek.workflows.msa import layout
from kinseek.workflows.msa.chains import ChainRows
from kinseek.workflows.msa.molecules import CCD, POLYMERS, PROTEIN, Entity
from kinseek.workflows.msa.rows import Rows

_UNPAIRED = -1


def chain_csv(chain: ChainRows, paired: Rows) -> bytes:
    """Boltz pairs the rows that share a key among the files of a complex. A species that a chain lacks gets no row."""
    rows = [(0 if paired.letters else _UNPAIRED, chain.sequence)]
    rows += [(key, letters) for key, letters in enumerate(paired.letters, 1) if layout.has_residues(letters)]
    rows += [(_UNPAIRED, letters) for letters in (*chain.unpaired.letters, *chain.env.letters)]
    return b"key,sequence\n" + b"".join(b"%d,%b\n" % row for row in rows)


def _sequence_entry(entity: Entity, tables: Mapping[str, Path]) -> dict[str, Any]:
    molecule, fields = entity.molecule, dict[str, Any](id=entity.ids)
    if molecule.kind not in POLYMERS:
        codes = molecule.text.split()
        return {"ligand": fields | {molecule.kind: codes if molecule.kind == CCD and codes[1:] else molecule.text}}
    fields["sequence"] = molecule.text
    if molecule.modifications:
        fields["modifications"] = [{"position": position, "ccd": code} for position, code in molecule.modifications]
    if molecule.kind == PROTEIN:
        fields["msa"] = str(tables[molecule.text].absolute())  # Boltz counts other paths from where it is started.
    return {molecule.kind: fields}


def complex_yaml(entities: Sequence[Entity], tables: Mapping[str, Path]) -> bytes:
    """`tables` has the CSV file of each protein's sequence. Each item is a line of JSON, which YAML includes."""
    bonds = [{"bond": {"atom1": one, "atom2": other}} for entity in entities for one, other in entity.bonded_atoms()]
    lines = ["version: 1"]
    for title, items in (("sequences", [_sequence_entry(each, tables) for each in entities]), ("constraints", bonds)):
        if items:
            lines += [f"{title}:", *(f"  - {json.dumps(item, ensure_ascii=False)}" for item in items)]
    return "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape")
