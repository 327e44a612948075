"""PDB files as simulation and design programs write them."""

import numpy as np
import pytest

import kinseek
from capsid import ATOMS, RESIDUES, STATES, pdb
from helpers import STRUCTURES, hits, strings

NUMBERS = sorted({int(line[22:26]) for line in ATOMS})
PROTONATED = {"HIS": "HSD ", "ASP": "ASPP", "GLU": "GLH ", "LYS": "LYN ", "CYS": "CYX "}


def changed(start, text_of, lines=ATOMS):
    """Replace the columns from `start` on by a text that may depend on the line."""
    texts = [text_of if isinstance(text_of, str) else text_of(line) for line in lines]
    return [line[:start] + text + line[start + len(text) :] for line, text in zip(lines, texts, strict=True)]


def renumbered(number_of):
    return changed(22, lambda line: number_of(int(line[22:26]) - NUMBERS[0]))


def with_ter_before(number):
    return [
        *(line for line in ATOMS if int(line[22:26]) < number),
        "TER",
        *(line for line in ATOMS if int(line[22:26]) >= number),
    ]


UNNAMED = changed(21, " ")
FAR = changed(30, lambda line: f"{float(line[30:38]) + 90:8.3f}", UNNAMED)
ONE_CHAIN = {
    "names of protonation states": changed(17, lambda line: PROTONATED.get(line[17:20], line[17:21])),
    "numbers that wrap": renumbered(lambda index: f"{(9970 + index) % 10000:4d}"),
    "five digits": renumbered(lambda index: f"{9970 + index:4d}"),
    "hexadecimal numbers": renumbered(lambda index: f"{9970 + index:4d}" if index < 30 else f"{9970 + index:4x}"),
    "a TER inside the chain": with_ter_before(NUMBERS[30]),
    "frames that END": [*ATOMS, "END", *ATOMS, "END"],
}
TWO_CHAINS = {
    "TER alone": [*UNNAMED, "TER", *FAR],
    "segments": changed(72, "PROA", UNNAMED) + changed(72, "PROB", FAR),
    "one letter for both": [*ATOMS, "TER", *changed(21, "A", FAR)],
}


def read(lines, write, tmp_path):
    database = kinseek.Database.create(tmp_path / "db.h5", write("entry.pdb", pdb(lines)))
    return list(strings(database, "aa").values()), list(strings(database, "3di").values())


@pytest.mark.parametrize("dialect", ONE_CHAIN)
def test_one_chain_stays_whole(dialect, write, tmp_path):
    assert read(ONE_CHAIN[dialect], write, tmp_path) == ([RESIDUES], [STATES])


@pytest.mark.parametrize("dialect", TWO_CHAINS)
def test_two_chains_stay_apart(dialect, write, tmp_path):
    assert read(TWO_CHAINS[dialect], write, tmp_path) == ([RESIDUES] * 2, [STATES] * 2)


@pytest.mark.parametrize("name", ["GLY", "ALA", "UNK"])
def test_placeholder_residues_add_nothing_to_a_score(name, write):
    backbone = write(
        "design.pdb", pdb(changed(17, name, [line for line in ATOMS if line[12:16].strip() in ("N", "CA", "C", "O")]))
    )
    unknown = write("unknown.pdb", backbone.read_text().replace(name, "UNK"))
    assert hits(backbone, backbone)[0].raw <= 1.02 * hits(unknown, unknown)[0].raw + 70
    assert hits(backbone, STRUCTURES)[0].target.startswith("1A8O")


def test_files_of_one_name_are_told_apart(write, tmp_path):
    for folder in "ab":
        write(f"runs/{folder}/ranked_0.pdb", pdb(ATOMS))
    found = hits(tmp_path / "runs/a/ranked_0.pdb", tmp_path / "runs")
    assert sorted(hit.tset for hit in found) == ["a/ranked_0.pdb", "b/ranked_0.pdb"]
    assert np.allclose([hit.alntmscore for hit in found], 1, atol=0.001) and {hit.alnlen for hit in found} == {70}
