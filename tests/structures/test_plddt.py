"""Predicted models keep their pLDDT, and B-factors are never taken for one."""

import gzip
import os
import shutil
from pathlib import Path

import gemmi
import numpy as np
import pytest

import kinseek
from foldseek import entries_of, write_database
from helpers import ROOT, STRUCTURES, hits

CRYSTAL = STRUCTURES / "d1lfma_.pdb.gz"
ATOMS = [line for line in gzip.decompress(CRYSTAL.read_bytes()).decode().splitlines() if line.startswith("ATOM")]
CARBONS = [line for line in ATOMS if line[12:16] == " CA "]
TRACE = np.array([[line[at : at + 8] for at in (30, 38, 46)] for line in CARBONS], float)
BURIAL = (np.linalg.norm(TRACE[:, None] - TRACE, axis=2) < 10).sum(axis=1)
RISING = np.rint(np.interp(BURIAL, [BURIAL.min(), BURIAL.max()], [35, 95]))
NOISE = np.random.default_rng(0).integers(0, 15, len(TRACE))
FALLING = 100 - RISING + 20
ALPHAFOLD = "TITLE     ALPHAFOLD MONOMER V2.0 PREDICTION FOR CYTOCHROME C\n"


def model(values, header="", trace=TRACE):
    """Return PDB text with these values in the B-factor column."""
    rows = zip(CARBONS, trace, np.broadcast_to(values, len(trace)), strict=True)
    return header + "".join(f"{line[:30]}{x:8.3f}{y:8.3f}{z:8.3f}  1.00{b:6.2f}\n" for line, (x, y, z), b in rows)


def plddts(inputs):
    """Return each record's pLDDT, by its id."""
    return {
        name: records.slice(index, index + 1).fields["plddt"].tolist()
        for records in kinseek.read_records(inputs)
        for index, name in enumerate(records.headers.first_words())
    }


COIL = np.arange(len(TRACE))[:, None] * [3.3, 0, 0] + np.arange(len(TRACE))[:, None] % 2 * [0, 1.9, 0]
PREDICTED = {
    "no header": (model(RISING), RISING),
    "a scale to 1": (model(RISING / 100, "PARENT N/A\n"), RISING),
    "confident throughout": (model(84 + NOISE), 84 + NOISE),
    "disordered throughout": (model(25 + NOISE, trace=COIL), 25 + NOISE),
    "a header that vouches": (model(30 + NOISE, ALPHAFOLD), 30 + NOISE),
    "a theoretical model": (model(RISING, "EXPDTA    THEORETICAL MODEL\n"), RISING),
}
NOT_PREDICTED = {
    "B-factors": model(FALLING),
    "B-factors without a trend": model(30 + NOISE),
    "B-factors over 100": model(RISING + 20),
    "deviations of an ensemble": model(FALLING / 100),
    "grades of conservation": model(RISING // 10),
    "a mark": model(np.where(RISING > 60, 1, 0.5)),
    "cryo-EM": model(RISING, ALPHAFOLD + "EXPDTA    ELECTRON MICROSCOPY\n"),
    "no column": "".join(f"{line[:54]}\n" for line in CARBONS),
    **{f"always {value}": model(value, ALPHAFOLD) for value in (0, 1, 50, 100)},
}


@pytest.mark.parametrize("case", PREDICTED)
def test_a_prediction_has_its_plddt(case, write):
    text, expected = PREDICTED[case]
    assert plddts(write("entry.pdb", text)) == {"entry": expected.tolist()}


@pytest.mark.parametrize("case", NOT_PREDICTED)
def test_other_values_are_no_plddt(case, write):
    assert plddts(write("entry.pdb", NOT_PREDICTED[case])) == {"entry": [0] * len(TRACE)}


@pytest.mark.parametrize(
    ("values", "header", "counts"),
    [
        (RISING, "", True),
        (RISING, "_exptl.method 'SOLUTION NMR'", False),
        (30 + NOISE, "", False),
        (30 + NOISE, "_exptl.method computational\n_ma_qa_metric.type pLDDT", True),
    ],
)
def test_the_header_of_mmcif_decides_before_the_values(values, header, counts, write):
    text = gemmi.read_pdb_string(model(values)).make_mmcif_document().as_string()
    assert plddts(write("entry.cif", f"{text}\n{header}\n")) == {"entry": (values * counts).tolist()}


@pytest.mark.skipif("KINSEEK_TEST_DATA" not in os.environ, reason="needs the public files")
def test_real_files_are_judged_rightly_with_and_without_their_headers(write):
    data = Path(os.environ["KINSEEK_TEST_DATA"])
    for path in (path for folder in ("alphafold", "structures", "globins") for path in (data / folder).iterdir()):
        if path.name.startswith("1bna"):
            continue
        files = [path]
        if path.suffix == ".gz":
            options = gemmi.PdbWriteOptions(minimal=True)
            structure = gemmi.read_structure(str(path))
            structure.shorten_chain_names()
            files.append(write("bare.pdb", structure.make_pdb_string(options)))
        for file in files:
            assert {min(values) > 0 for values in plddts(file).values()} == {path.name.startswith("AF")}, path


def test_columns_list_it_or_are_empty(write):
    (hit,) = hits(write("model.pdb", model(RISING)), CRYSTAL)
    assert (hit.qplddt, hit.tplddt) == (",".join(f"{value:.0f}" for value in RISING), "")


def test_a_superposed_target_keeps_it(write, tmp_path):
    kinseek.search(CRYSTAL, write("model.pdb", model(RISING))).write(tmp_path / "moved.pdb", format="pdb")
    assert plddts(tmp_path / "moved.pdb") == {"moved": RISING.tolist()}


def test_a_database_stores_it_only_while_a_chain_has_one(write, tmp_path):
    def stores_it(database):
        container = database._internal.container
        assert ("fields/plddt" in container) == ("plddt" in container.manifest["fields"])
        return "fields/plddt" in container

    predicted, database = write("model.pdb", model(RISING)), kinseek.Database.create(tmp_path / "db.h5", CRYSTAL)
    database.append(STRUCTURES / "1A8O.cif.gz")
    assert not stores_it(database)
    database.append(predicted)
    database.append(STRUCTURES / "d1cih__.pdb.gz")
    assert stores_it(database)
    assert plddts(database) == plddts([CRYSTAL, STRUCTURES / "1A8O.cif.gz", predicted, STRUCTURES / "d1cih__.pdb.gz"])
    assert not stores_it(database.subset(["1A8O"], tmp_path / "crystal.h5"))
    assert plddts(database.subset(["model"], tmp_path / "model.h5")) == {"model": RISING.tolist()}


@pytest.mark.parametrize("source", ["v1-structure.h5", "v2-structure.h5", "foldseek"])
def test_databases_without_the_field_mix_with_predictions(source, write, tmp_path):
    predicted = write("model.pdb", model(RISING))
    if source == "foldseek":
        path = write_database(tmp_path / "db", dict(enumerate(entries_of(STRUCTURES))))
    else:
        path = shutil.copy(ROOT / "tests/fixtures" / source, tmp_path)
    old = plddts(path)
    assert not any(map(any, old.values()))
    assert {(hit.qplddt, hit.tplddt) for hit in hits(path, path)} == {("", "")}
    assert plddts([path, predicted]) == plddts([predicted, path]) == {**old, "model": RISING.tolist()}
    if source != "foldseek":
        database = kinseek.Database.open(path)
        assert plddts(database.subset(list(old), tmp_path / "all.h5")) == old
        database.append(predicted)
        database.verify()
        assert plddts(database) == {**old, "model": RISING.tolist()}
