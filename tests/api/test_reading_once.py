"""All running jobs follow the same rules for being read once."""

import io
import pickle
from itertools import islice

import pytest

import kinseek
from helpers import ROOT

DATABASE = ROOT / "tests/fixtures/v1-annotated.h5"
QUERIES = dict.fromkeys("abc", "MKVLWAALLVTFLAGCQAKVEQAVETEPEPELRQQTEWQSGQRWELALGRF")
JOBS = {
    "search": lambda: kinseek.search(QUERIES, DATABASE),
    "search_alphabets": lambda: kinseek.search_alphabets(QUERIES, DATABASE, alphabets=["protein"]),
    "classify": lambda: kinseek.classify(QUERIES, DATABASE),
    "msa": lambda: kinseek.msa(QUERIES, DATABASE),
}


@pytest.fixture(params=JOBS)
def job(request):
    with JOBS[request.param]() as running:
        yield running


def test_reading_goes_on_where_it_paused_but_writing_would_lose_queries(job, tmp_path):
    assert [each.query for each in islice(job, 1)] == ["a"]
    assert [each.query for each in islice(job, 1)] == ["b"]
    with pytest.raises(kinseek.OptionError, match="read, written or closed already"):
        job.write(tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("end", ["read", "written", "closed"])
def test_a_job_that_has_ended_does_not_look_empty(end, job, tmp_path):
    {"read": lambda: list(job), "written": lambda: job.write(tmp_path / "out"), "closed": job.close}[end]()
    assert next(job, None) is None
    for use in (list, lambda job: job.write(tmp_path / "again")):
        with pytest.raises(kinseek.OptionError, match="read, written or closed already"):
            use(job)


def test_a_job_is_not_pickled(job):
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dump(job, io.BytesIO())
