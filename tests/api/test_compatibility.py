"""A program written against a release keeps working, and a type checker can follow the API."""

import importlib
import io
import pickle
import subprocess
import sys

import numpy as np

import kinseek
from helpers import ROOT, STRUCTURES
from kinseek.api.hits import HIT_FIELDS, _ComputedColumns
from kinseek.engine.hits.table import CLAN_COLUMN, ENVELOPE_COLUMNS, TAXON_COLUMNS, column_names
from kinseek.moved_modules import MOVED_MODULES
from kinseek_alphabets.hmmer.rescorer import HmmerRescorer
from public_api import public_api

FIXTURES = ROOT / "tests/fixtures"
OLD_PATHS = {
    "errors": "KinseekError InputError DatabaseError OptionError OutputError PluginError",
    "report": "Report",
    "engine.results": "Hit QueryResult Results",
    "engine.searcher": "Searcher search",
    "engine.joining": "JoinedHit JoinedResult search_alphabets",
    "profiles.profile": "Profile",
    "store.database": "Database",
    "store.downloads": "download",
    "clustering.clusters": "Cluster Clusters",
    "clustering.reciprocal": "rbh",
    "clustering.workflow": "cluster",
    "taxonomy.classification": "Label Labels classify",
}


def test_every_released_name_parameter_and_flag_remains():
    assert not set((FIXTURES / "public-api.txt").read_text().splitlines()) - set(public_api())


def test_old_import_paths_give_the_same_objects():
    for module, names in OLD_PATHS.items():
        for name in names.split():
            assert getattr(importlib.import_module(f"kinseek.{module}"), name) is getattr(kinseek, name)
    assert all(map(importlib.import_module, MOVED_MODULES))
    script = "import kinseek; kinseek.errors.InputError; from kinseek.plugin.interfaces import Prefilter, HitTable, Job"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_objects_that_the_first_release_pickled_are_whole(monkeypatch):
    monkeypatch.chdir(FIXTURES)
    old = pickle.loads((FIXTURES / "v1-objects.pickle").read_bytes())
    (hit,) = old["result"].hits
    assert isinstance(hit, kinseek.Hit) and (hit.target, hit.raw, hit.cigar) == ("q", 340, "70M")
    assert old["joined"].hits[0].evidence == {"protein": hit}
    assert old["cluster"] == kinseek.Cluster(id="q", representative="q", members=["q"])
    assert old["label"].taxid == 2 and isinstance(old["error"], kinseek.InputError) and len(old["database"]) == 4
    assert next(kinseek.search(old["profile"], {"t": old["profile"].consensus})).hits[0].cigar == "70M"


def test_every_column_is_annotated_with_the_type_that_it_has():
    of_annotate = {*ENVELOPE_COLUMNS, CLAN_COLUMN, *HmmerRescorer.own_columns}
    annotations = {name: kind for name, kind in _ComputedColumns.__annotations__.items() if name not in of_annotate}
    assert annotations.keys() == column_names() - set(HIT_FIELDS)
    hit = next(kinseek.search(STRUCTURES / "1A8O.cif.gz", STRUCTURES, multimer=True)).hits[0]
    annotated = kinseek.Database.open(FIXTURES / "v1-annotated.h5")
    with_taxon = next(kinseek.search(annotated, annotated, evalue=np.inf)).hits[0]
    assert {
        name: type(getattr(with_taxon if name in TAXON_COLUMNS else hit, name)) for name in annotations
    } == annotations


SCRIPT = """\
import kinseek
from pathlib import Path
results = kinseek.search("q", Path("t"), evalue=1e-5, sensitivity=7, mask=0, sub_mat=Path("m"), max_accept=None)
hit = next(results).hits[0]
print(hit.qaln.lower(), hit.qtmscore + hit.evalue, kinseek.cluster("q", min_seq_id=0.5, kmer_per_seq=9))
kinseek.search(kinseek.Profile.from_alignment(["A"]), kinseek.Database.open("d")).write("o", format_output="query")
kinseek.search("q", "t", e_value=1)  # error
kinseek.search("q", "t", max_seqs="many")  # error
kinseek.Searcher("t", sensitivty=7)  # error
kinseek.cluster("q", num_iterations=2)  # error
kinseek.rbh("a", "b", min_id=0.5)  # error
kinseek.classify("q", "d", lca=3)  # error
kinseek.Database.create("d", "t", thread=2)  # error
results.write("o", columns="query")  # error
hit.e_value  # error
hit.qaln + 1  # error
kinseek.serch  # error
"""


def test_mypy_flags_mistyped_keywords_and_attributes(write, tmp_path):
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", write("script.py", SCRIPT)]
    lines = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout.splitlines()
    flagged = {int(line.split(":")[1]) for line in lines if ": error:" in line}
    assert flagged == {number for number, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# error")}, lines


def test_results_that_release_0_2_pickled_compute_their_columns():
    old = pickle.loads((FIXTURES / "v2-objects.pickle").read_bytes())
    for name, (results, expected) in old.items():
        hits = [hit for result in results for hit in result.hits]
        assert [(hit.target, hit.qaln, hit.qcov, hit.qframe) for hit in hits] == expected != [], name
        stream = io.BytesIO()
        results.write(stream, format="sam")
        assert sum(not line.startswith(b"@") for line in stream.getvalue().splitlines()) == len(hits), name


def test_dna_results_that_release_0_2_pickled_are_written_as_dna():
    results, _ = pickle.loads((FIXTURES / "v2-objects.pickle").read_bytes())["dna"]
    stream = io.BytesIO()
    results.write(stream, format="paf")
    lengths = [int(line.split(b"\t")[10]) for line in stream.getvalue().splitlines()]
    assert lengths == [hit.alnlen for hit in results.hits] != []
