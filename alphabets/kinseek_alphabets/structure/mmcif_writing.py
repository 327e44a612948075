"""Write stored chains as mmCIF, with the categories that AlphaFold's parser of templates asks for."""

import gemmi
import numpy as np

from kinseek.plugin import Records
from kinseek_alphabets.structure import backbone, coordinates
from kinseek_alphabets.structure.superposed import NAME_OF_LETTER

UNKNOWN_DATE = "1971-01-01"
"""A database has no release dates, but that parser needs one. No entry of the PDB is older than this."""
_ATOMS = {backbone.N: "N", backbone.CA: "CA", backbone.C: "C", backbone.CB: "CB"}
_ATOM_COLUMNS = """
    group_PDB id type_symbol label_atom_id label_alt_id label_comp_id label_asym_id label_entity_id label_seq_id
    pdbx_PDB_ins_code Cartn_x Cartn_y Cartn_z occupancy B_iso_or_equiv auth_seq_id auth_asym_id pdbx_PDB_model_num
"""


def as_mmcif(name: str, chains: Records) -> bytes:
    """Each chain is an entity. Only C-alpha atoms are stored, so N, C and C-beta are rebuilt from them."""
    atoms = np.full((chains.residue_count, len(_ATOMS), 3), np.nan, np.float32)
    atoms[:, backbone.CA] = coordinates.alpha_carbons(chains)
    points = backbone.complete(atoms, chains.fields["aa"], chains.offsets).tolist()
    residues = [NAME_OF_LETTER.get(letter, "UNK") for letter in chains.fields["aa"].tolist()]
    numbering, block = chains.fields["numbering"].tolist(), gemmi.cif.Block(name)

    def loop(category: str, columns: str) -> gemmi.cif.Loop:
        return block.init_loop(f"_{category}.", columns.split())

    block.set_pair("_entry.id", gemmi.cif.quote(name))
    block.set_pair("_exptl.method", "OTHER")
    block.set_pair("_pdbx_audit_revision_history.revision_date", UNKNOWN_DATE)
    asyms, sequence, sites = list[list[str]](), list[list[str]](), list[list[str]]()
    for index in range(len(chains)):
        chain, entity = gemmi.cif.quote(chains.labels["chain"][index] or "A"), str(index + 1)
        asyms.append([chain, entity])
        for number, at in enumerate(range(chains.offsets[index], chains.offsets[index + 1]), 1):
            sequence.append([entity, str(number), residues[at]])
            insertion = gemmi.cif.quote(chr(numbering[at] & 127 or 32).strip()).replace("''", "?")
            for place, atom in _ATOMS.items():
                if (residues[at], atom) != ("GLY", "CB"):
                    what = ["ATOM", str(len(sites) + 1), atom[0], atom, ".", residues[at], chain, entity, str(number)]
                    where = [f"{value:.3f}" for value in points[at][place]]
                    sites.append([*what, insertion, *where, "1", "0", str(numbering[at] >> 8), chain, "1"])
    for category, columns, rows in (
        ("entity", "id type", [[entity, "polymer"] for _, entity in asyms]),
        ("chem_comp", "id type", [[each, "'L-peptide linking'"] for each in sorted(set(residues))]),
        ("struct_asym", "id entity_id", asyms),
        ("entity_poly_seq", "entity_id num mon_id", sequence),
        ("atom_site", _ATOM_COLUMNS, sites),
    ):
        loop(category, columns).set_all_values([list(column) for column in zip(*rows, strict=True)])
    return block.as_string().encode()
