"""The example package, installed by pip. Its own tests run in a process that sees it."""

import ast
import importlib
import os
import shutil
import subprocess
import sys

import pytest

from helpers import ROOT, STRUCTURES, assert_refused, install, run

PACKAGE = ROOT / "examples/plugin"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return install(PACKAGE, tmp_path_factory.mktemp("site"))


def test_it_is_short_and_uses_public_names_only():
    assert len((PACKAGE / "kinseek_example/angles.py").read_text().splitlines()) < 50
    public = {"kinseek", "kinseek.jit", "kinseek.plugin", "kinseek_alphabets", "kinseek_backends"}
    for path in (PACKAGE / "kinseek_example").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("kinseek") and "example" not in node.module:
                assert node.module in public
                assert {name.name for name in node.names} <= set(importlib.import_module(node.module).__all__)


def test_its_own_tests_pass(site):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", PACKAGE / "tests"]
    process = subprocess.run(command, env={**os.environ, **site}, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout[-4000:]


def test_its_alphabet_gets_a_database_an_index_and_profiles(site, tmp_path):
    database, profiles, alphabet = tmp_path / "db.h5", tmp_path / "profiles.h5", ("--alphabet", "3di+aa+angle")
    run("createdb", STRUCTURES, *alphabet, "-o", database, env=site, check=True)
    run("createindex", database, env=site, check=True)
    run("profile", STRUCTURES, "--search", database, "-o", profiles, env=site, check=True)

    def pairs(*arguments):
        found = run("search", *arguments, "-e", 1e-3, "--format-output", "query,target", env=site, check=True)
        assert b"alphabet 3di+aa+angle" in found.stderr
        return set(found.stdout.splitlines())

    expected = pairs(STRUCTURES, STRUCTURES, *alphabet, "--prefilter", "gapless")
    assert len(expected) == 14 and b"1a5z_A\t1emd_A" in expected
    assert pairs(STRUCTURES, database, "--prefilter", "kmer") == pairs(profiles, database) == expected
    assert pairs(STRUCTURES, database, "--num-iterations", 2) == expected
    assert_refused(run("search", STRUCTURES, database), "install the package kinseek-example")


@pytest.mark.skipif(not shutil.which("g++"), reason="the emulator needs g++")
def test_its_alphabet_runs_on_the_emulated_gpu(site):
    script = """if True:
        import fake_cupy, helpers
        fake_cupy.install(89)
        query, options = helpers.STRUCTURES / "d1cih__.pdb.gz", {"alphabet": "3di+aa+angle", "prefilter": "gapless"}
        cpu, cuda = (helpers.table(query, helpers.STRUCTURES, backend=name, **options) for name in ("cpu", "cuda"))
        assert cpu == cuda and "d1lfma_" in cuda
    """
    subprocess.run([sys.executable, "-c", script], env={**os.environ, **site}, check=True)


def test_its_alphabet_gets_honest_evalues(site, data, tmp_path):
    """Among real domains, hits of another class stand for chance. Folds of one class share real motifs."""
    script = """if True:
        import gzip, sys, numpy as np, kinseek, helpers
        with gzip.open(f"{sys.argv[1]}/scope40_aa.fasta.gz", "rt") as file:
            known = {entry.split()[0]: (entry.split()[1], "".join(entry.splitlines()[1:])) for entry in file.read().split(">")[1:]}
        with np.load(f"{sys.argv[1]}/scope40_ca.npz") as stored:
            ids, offsets, atoms = stored["ids"].tolist(), stored["offsets"], stored["ca"]
        from Bio.SeqUtils import seq3
        from pathlib import Path
        for side, step in (("queries", 97), ("targets", 11)):
            Path(side).mkdir()
            for n in range(0, len(ids), step):
                rows = enumerate(zip(known[ids[n]][1], atoms[offsets[n] : offsets[n + 1]]), 1)
                lines = (f"ATOM  {i:5}  CA  {seq3(a).upper()} A{i:4}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           C\\n" for i, (a, (x, y, z)) in rows)
                Path(side, "{}{}-{}.pdb".format(*known[ids[n]][0].split(".")[:2], n)).write_text("".join(lines))
        results = list(kinseek.search("queries", "targets", alphabet="3di+aa+angle", prefilter="none", evalue=10))
        evalues = np.array([hit.evalue for result in results for hit in result.hits if hit.query[0] != hit.target[0]])
        print(*((evalues <= limit).sum() / len(results) / limit for limit in (0.1, 1, 10)))
    """
    shares = list(
        map(
            float,
            subprocess.check_output(
                [sys.executable, "-c", script, data], cwd=tmp_path, env={**os.environ, **site}
            ).split(),
        )
    )
    assert max(shares) <= 1 and shares[-1] > 0
