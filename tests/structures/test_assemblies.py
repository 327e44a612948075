"""The PDB's .pdb1 assemblies give each copy of a chain as a MODEL."""

import gzip

import gemmi
import numpy as np
import pytest

import kinseek
from helpers import STRUCTURES, hits, run
from kinseek.io import files

TEXT = gzip.decompress((STRUCTURES / "d1lfma_.pdb.gz").read_bytes()).decode()
CARBONS = [line for line in TEXT.splitlines() if line.startswith("ATOM") and line[12:16] == " CA "]
TRACE = np.array([[line[at : at + 8] for at in (30, 38, 46)] for line in CARBONS], float)
TRACE -= TRACE.mean(axis=0)
TRIMER = [TRACE + np.array([35.0 * copy, 0, 0]) for copy in range(3)]
ENSEMBLE = [TRACE + np.random.default_rng(seed).normal(0, 1, TRACE.shape) for seed in range(3)]


def chain(points, name="A"):
    rows = zip(CARBONS, points, strict=False)
    return "".join(f"{line[:21]}{name}{line[22:30]}{x:8.3f}{y:8.3f}{z:8.3f}\n" for line, (x, y, z) in rows) + "TER\n"


def as_models(copies, names="AAA"):
    pairs = enumerate(zip(copies, names, strict=False), 1)
    return "".join(f"MODEL     {number:4d}\n{chain(*pair)}ENDMDL\n" for number, pair in pairs)


@pytest.fixture
def created(tmp_path):
    def create(inputs, **options):
        database = kinseek.Database.create(tmp_path / "db.h5", inputs, **options)
        return [record.id for record in database], dict(database.report.counts)

    return create


@pytest.mark.parametrize(
    ("names", "expected"), [("AAA", ["A", "A-2", "A-3"]), ("   ", ["A", "A-2", "A-3"]), ("ABA", ["A", "B", "A-3"])]
)
def test_joined_models_have_distinct_chains(names, expected, created, write):
    found = created(write("x.pdb1", as_models(TRIMER, names)), join_models=True)
    assert found == ([f"x_{name}" for name in expected], {})


def test_joined_models_are_one_complex(write):
    whole, assembly = write("whole.pdb", "".join(map(chain, TRIMER, "ABC"))), write("x.pdb1", as_models(TRIMER))
    best = hits(whole, assembly, multimer=True, join_models=True)[0]
    assert (best.tcomplex, best.tchains) == ("x", "A,A-2,A-3") and best.complexqtmscore > 0.99
    process = run("search", "--multimer", whole, assembly, "--format-output", "target", check=True)
    assert set(process.stdout.split()) == {b"x"} and process.stderr.count(b"--join-models 1") == 1


def test_one_warning_counts_the_assemblies_of_a_folder(created, write, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "GROUP_FILES", 1)  # Most files are then read by helper processes.
    text, folder = as_models(TRIMER), tmp_path / "in"
    folder.mkdir()
    write("in/a.pdb1.gz", gzip.compress(text.encode()))
    write("in/b.pdb", as_models(ENSEMBLE))
    write("in/c.pdb2", text)
    write("in/d.cif", gemmi.read_pdb_string(text).make_mmcif_document().as_string())
    assert created(folder, threads=2) == (list("abcd"), {"unjoined_models": 3})
    (warning,) = kinseek.search(folder, STRUCTURES).collect().report.warnings
    assert warning.startswith("3 query files") and "--join-models 1" in warning and "a.pdb1.gz" in warning
    assert created(folder, join_models=True)[1] == {"overlapping_models": 1}


def test_intertwined_copies_are_told_from_an_ensemble(created, write):
    turns = np.arange(60) * 0.7
    strands = [np.column_stack([side * np.cos(turns), side * np.sin(turns), 3.5 * turns]) for side in (4, -4)]
    assert created(write("coil.pdb1", as_models(strands)))[1] == {"unjoined_models": 1}
    # An ensemble may agree only in a core, with tails that go their own ways.
    frayed = [TRACE + 40.0 * copy * (np.arange(len(TRACE)) > 20)[:, None] for copy in range(2)]
    assert created(write("nmr.pdb", as_models(frayed)))[1] == {}
