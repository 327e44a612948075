"""A threshold on the TM-score or the LDDT decides a clustering alone."""

from itertools import combinations

import numpy as np
import pytest
import tmtools

import kinseek
from helpers import run
from kinseek.mmseqs import keywords
from traces import Trace, joined, write_traces


@pytest.fixture(scope="module")
def designs(tmp_path_factory):
    """Six noisy copies of a small fold, one with a tail of a third of its length, and a long chain that holds one."""
    folder, rng, fold = tmp_path_factory.mktemp("designs"), np.random.default_rng(1), Trace.of("1A8O")
    traces = {f"design{n}": fold.redesigned(0.6, rng) for n in range(6)}
    traces["tailed"] = joined(fold, Trace.of("d1cih__").cut(0, 22).moved(40, 0, 0))
    traces["long"] = joined(fold, Trace.of("1emd_A").moved(60, 0, 0))
    for name, trace in traces.items():
        write_traces(folder / f"{name}.pdb", trace)
    return folder, traces


def lower_tmscore(one, other):
    found = tmtools.tm_align(one.points, other.points, one.residues, other.residues)
    return min(found.tm_norm_chain1, found.tm_norm_chain2)


def members(folder, **options):
    return sorted(sorted(cluster.members) for cluster in kinseek.cluster(folder, **options))


@pytest.mark.parametrize("method", [{}, {"single_step": True}, {"cluster_mode": 2}, {"threads": 3}])
def test_pairs_above_the_threshold_stay_together_and_a_shared_domain_joins_none(designs, method):
    folder, traces = designs
    family = sorted(traces.keys() - {"long"})
    assert min(lower_tmscore(traces[one], traces[other]) for one, other in combinations(family, 2)) > 0.6
    assert members(folder, tmscore_threshold=0.6, **method) == [family, ["long"]]


def test_what_the_user_sets_holds(designs):
    folder, traces = designs
    assert ["tailed"] in members(folder, tmscore_threshold=0.6, coverage=0.8)
    assert len(members(folder, tmscore_threshold=0.6, evalue=1e-300)) == len(traces)
    assert members(folder, tmscore_threshold=0.6, cov_mode=1) == [sorted(traces)]
    assert members(folder, tmscore_threshold=0.6, tmscore_threshold_mode=5) == [sorted(traces)]


@pytest.mark.parametrize("options", [{"lddt_threshold": 0.5}, {"tmscore_threshold": 0.6, "tmscore_threshold_mode": 0}])
def test_a_score_of_the_alignment_keeps_the_coverage(designs, options):
    assert members(designs[0], **options) == [[f"design{n}" for n in range(6)], ["long"], ["tailed"]]


def test_leaks_go_by_the_same_rule(designs):
    """No two designs share a k-mer with many others, so a linear clustering splits them."""
    folder, traces = designs
    with kinseek.cluster(folder, tmscore_threshold=0.6, linear=True, kmer_per_seq=1) as clusters:
        leader = {member: cluster.representative for cluster in clusters for member in cluster.members}
        leaks = {frozenset((hit.query, hit.target)) for result in clusters.leaks() for hit in result.hits}
    split = {
        frozenset(pair) for pair in combinations(traces.keys() - {"long"}, 2) if leader[pair[0]] != leader[pair[1]]
    }
    assert leaks == split != set()


def test_the_log_says_what_is_in_effect_and_easy_cluster_stays_foldseeks(designs, tmp_path):
    flags = "--tmscore-threshold", "0.6"
    native = run("cluster", designs[0], *flags, check=True)
    assert b"mintmscore 0.6 by the aligner tmalign, with -e inf and -c 0\n" in native.stderr
    easy = run("easy-cluster", designs[0], tmp_path / "out", "tmp", *flags, check=True)
    assert b"alntmscore 0.6 by the aligner gotoh, with -e 0.001 and -c 0.8\n" in easy.stderr
    assert "tailed\ttailed" in (tmp_path / "out_cluster.tsv").read_text()
    assert ["tailed"] in members(designs[0], **keywords(flags, kinseek.cluster))
