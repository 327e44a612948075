"""Hits that are ranked by a TM-score."""

import numpy as np
import pytest

import kinseek
from helpers import QUERIES, STRUCTURES, TARGETS, assert_refused, hits, run

QUERY = STRUCTURES / "1A8O.cif.gz"


@pytest.fixture(scope="module")
def everything():
    return hits(QUERY, STRUCTURES, aligner="tmalign", prefilter="none", evalue=np.inf)


@pytest.mark.parametrize("column", ["qtmscore", "ttmscore", "mintmscore"])
def test_the_order_and_the_limits_go_by_the_tmscore(column, everything):
    expected = sorted(everything, key=lambda hit: -getattr(hit, column))
    assert hits(QUERY, STRUCTURES, rank_by=column, prefilter="none") == expected
    assert hits(QUERY, STRUCTURES, rank_by=column, prefilter="none", max_seqs=3) == expected[:3]
    assert hits(QUERY, STRUCTURES, rank_by=column, prefilter="none", max_accept=2, threads=3) == expected[:2]


def test_no_default_evalue_hides_the_best_hit():
    """Among many targets, a stranger's E-value is far over the default of 10."""
    strangers = [STRUCTURES / "1emd_A.pdb.gz"] * 150 + [STRUCTURES / "d1cih__.pdb.gz"] * 150
    everything = hits(QUERY, strangers, aligner="tmalign", evalue=np.inf)
    (best,) = hits(QUERY, strangers, rank_by="ttmscore", max_accept=1)
    assert best.ttmscore == max(hit.ttmscore for hit in everything) and best.evalue > 10


def test_given_options_hold():
    assert hits(QUERY, STRUCTURES, rank_by="qtmscore", evalue=1e-5) == hits(
        QUERY, STRUCTURES, aligner="tmalign", evalue=1e-5
    )
    expected = sorted(hits(QUERY, STRUCTURES, evalue=np.inf), key=lambda hit: -hit.qtmscore)
    assert hits(QUERY, STRUCTURES, rank_by="qtmscore", aligner="gotoh") == expected
    assert hits(QUERY, STRUCTURES, rank_by="qtmscore", alignment_type=2) == expected


def test_the_command_and_a_searcher_rank_alike():
    with kinseek.Searcher(STRUCTURES) as searcher:
        (result,) = searcher.search(QUERY, rank_by="ttmscore")
    assert list(result.hits) == hits(QUERY, STRUCTURES, rank_by="ttmscore")
    done = run("search", QUERY, STRUCTURES, "--rank-by", "ttmscore", "--format-output", "target", check=True)
    assert done.stdout.decode().split() == [hit.target for hit in result.hits]
    assert_refused(run("search", QUERIES, TARGETS, "--rank-by", "qtmscore"), "needs coordinates")
    assert_refused(run("search", QUERY, QUERY, "--rank-by", "qtmscore", "--multimer"), "does not apply")
