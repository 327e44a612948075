"""Write databases in Foldseek's layout, and complexes made of the example chains."""

import struct
from pathlib import Path
from typing import NamedTuple

import gemmi
import numpy as np

from helpers import STRUCTURES, hits


class Entry(NamedTuple):
    name: str
    source: str
    residues: str
    states: str
    points: np.ndarray


def entries_of(path):
    """Each chain as kinseek reads it from a structure file."""
    return [
        Entry(hit.query, hit.qcomplex, hit.qseq, hit.q3di, points_of(hit.qca))
        for hit in {hit.query: hit for hit in hits(path, path, multimer=True)}.values()
    ]


def points_of(text):
    return np.array(text.split(","), float).reshape(-1, 3)


def write_part(path, contents, kind, order=None):
    """`contents` maps keys to entries without their NUL. The index is in `order`, or else sorted."""
    starts = dict(zip(contents, np.cumsum([0, *(len(each) + 1 for each in contents.values())]), strict=False))
    Path(path).write_bytes(b"".join(each + b"\0" for each in contents.values()))
    lines = (f"{key}\t{starts[key]}\t{len(contents[key]) + 1}\n" for key in order or sorted(contents))
    Path(f"{path}.index").write_text("".join(lines))
    Path(f"{path}.dbtype").write_bytes(struct.pack("<I", kind))


def coordinate_entry(points, as_floats=False):
    if as_floats:
        return points.T.astype("<f4").tobytes()
    axes = np.rint(points.T * 1000).astype(int)
    return b"".join(struct.pack("<i", axis[0]) + np.diff(axis).astype("<i2").tobytes() for axis in axes) + b"\0"


def write_database(path, entries, as_floats=False, order=None):
    """`entries` maps keys to entries."""
    for part, kind, content in (
        ("", 0, lambda entry: f"{entry.residues}\n".encode()),
        ("_ss", 0, lambda entry: f"{entry.states}\n".encode()),
        ("_h", 12, lambda entry: f"{entry.name}\n".encode()),
        ("_ca", 101, lambda entry: coordinate_entry(entry.points, as_floats)),
    ):
        write_part(f"{path}{part}", {key: content(entry) for key, entry in entries.items()}, kind, order)
    sets = {source: number for number, source in enumerate(dict.fromkeys(each.source for each in entries.values()))}
    lookup = (f"{key}\t{entries[key].name}\t{sets[entries[key].source]}\n" for key in sorted(entries))
    Path(f"{path}.lookup").write_text("".join(lookup))
    Path(f"{path}.source").write_text("".join(f"{number}\t{source}\n" for source, number in sets.items()))
    return path


def write_clustered(path, entries, clusters):
    """`clusters` maps each representative's key to its members' keys."""
    write_database(path, {key: entries[key] for key in clusters})
    write_database(f"{path}_seq", entries)
    members = {key: "".join(f"{member}\n" for member in keys).encode() for key, keys in clusters.items()}
    write_part(f"{path}_clu", members, 6)
    return path


def example_chain(name):
    """The backbone of an example's first chain, around the origin."""
    path = next(STRUCTURES.glob(f"{name}.*"))
    structure = gemmi.read_structure(str(path)) if "cif" in path.name else gemmi.read_pdb(str(path), max_line_length=72)
    structure.setup_entities()
    structure.remove_ligands_and_waters()
    model = structure[0]
    model.transform_pos_and_adp(gemmi.Transform(gemmi.Mat33(), -model.calculate_center_of_mass()))
    for residue in model[0]:
        for index in reversed([at for at, atom in enumerate(residue) if atom.name not in ("N", "CA", "C", "CB")]):
            del residue[index]
    return model[0].clone()


def rotation(axis, angle):
    cross = np.cross(np.eye(3), np.array(axis) / np.linalg.norm(axis))
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def icosahedral_rotations():
    golden, found = (1 + 5**0.5) / 2, [np.eye(3)]
    for known in found:
        for step in (rotation([0, 1, golden], 2 * np.pi / 5), rotation([1, 1, 1], 2 * np.pi / 3)):
            if not any(np.allclose(step @ known, other) for other in found):
                found.append(step @ known)
    return found


def write_complex(path, parts):
    """`parts` maps chain ids to a chain, a place for it, and a rotation that then applies to both."""
    structure, model = gemmi.Structure(), gemmi.Model(1)
    for name, (chain, place, turn) in parts.items():
        (copy := chain.clone()).name = name
        for residue in copy:
            residue.subchain = name
            for atom in residue:
                atom.pos = gemmi.Position(*turn @ (np.array(atom.pos.tolist()) + place))
        model.add_chain(copy)
    structure.add_model(model)
    structure.setup_entities()
    path.parent.mkdir(exist_ok=True)
    structure.make_mmcif_document().write_file(str(path))
    return path
