"""A small real structure, as lines of PDB to change."""

import gemmi

from helpers import STRUCTURES

CAPSID = gemmi.read_structure(str(STRUCTURES / "1A8O.cif.gz"))
RESIDUES = "MDIRQGPKEPFRDYVDRFYKTLRAEQASQEVKNWMTETLLVQNANPDCKTILKALGPGATLEEMMTACQG"
# What Foldseek gives for this entry.
STATES = "DPQAADPPHFLVVSVVVVVVVVVVVVDDPVVVLVCVLPVSLVRYDPVLNVQSVVVDPPQDPVNSNVSRGD"
ATOMS = [
    line for line in CAPSID.make_pdb_string().splitlines() if line.startswith(("ATOM", "HETATM")) and "HOH" not in line
]


def pdb(lines):
    return "\n".join(lines) + "\n"
