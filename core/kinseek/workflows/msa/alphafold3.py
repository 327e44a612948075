"""AlphaFold 3 takes a complex as one JSON file, with the alignments inside."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kinseek.workflows.msa import layout
from kinseek.workflows.msa.chains import ChainRows
from kinseek.workflows.msa.molecules import CCD, POLYMERS, PROTEIN, RNA, Entity
from kinseek.workflows.msa.rows import Rows


def alignment_fields(chain: ChainRows, paired: Rows) -> dict[str, Any]:
    """Return the fields of a protein that leave AlphaFold 3 nothing to search for."""
    # It takes a rare letter of the sequence for X, and then demands the same of the first row.
    query = Rows([b"query"], [re.sub(rb"[BJOUZ]", b"X", chain.sequence)]).as_a3m()
    headers = [
        _with_species(header, number) if layout.has_residues(letters) else header
        for number, (header, letters) in enumerate(zip(*paired, strict=True))
    ]
    return {
        "unpairedMsa": (query + chain.unpaired.as_a3m() + chain.env.as_a3m()).decode(),
        "pairedMsa": (query + Rows(headers, paired.letters).as_a3m()).decode() if headers else "",
        "templates": [],
    }


def _with_species(header: bytes, number: int) -> bytes:
    """AlphaFold 3 pairs rows only by the species in a UniProt name, of up to five signs. The row's number serves."""
    return b"tr|PAIRED|ROW_%b %b" % (np.base_repr(number, 36).encode(), header)


def _sequence_entry(entity: Entity, alignments: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    molecule, fields = entity.molecule, dict[str, Any](id=entity.ids)
    if molecule.kind == CCD:
        return {"ligand": fields | {"ccdCodes": molecule.text.split()}}
    if molecule.kind not in POLYMERS:
        return {"ligand": fields | {"smiles": molecule.text}}
    titles = ("ptmPosition", "ptmType") if molecule.kind == PROTEIN else ("basePosition", "modificationType")
    fields["sequence"] = molecule.text
    fields["modifications"] = [dict(zip(titles, each, strict=True)) for each in molecule.modifications]
    if molecule.kind == PROTEIN:
        fields |= alignments[molecule.text]
    elif molecule.kind == RNA:
        fields["unpairedMsa"] = ""
    return {molecule.kind: fields}


def complex_json(name: str, entities: Sequence[Entity], alignments: Mapping[str, Mapping[str, Any]]) -> bytes:
    """`alignments` has the `alignment_fields` of each protein's sequence."""
    job = {"name": name, "dialect": "alphafold3", "version": 1, "modelSeeds": [1]}
    job["sequences"] = [_sequence_entry(entity, alignments) for entity in entities]
    if bonds := [bond for entity in entities for bond in entity.bonded_atoms()]:
        job["bondedAtomPairs"] = bonds
    return f"{json.dumps(job, indent=2)}\n".encode()


def json_start(name: str) -> bytes:
    """Return what `complex_json` writes before the molecules."""
    return complex_json(name, [], {}).rpartition(b'"sequences"')[0]
