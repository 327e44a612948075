import inspect
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from itertools import count, groupby
from unittest import mock

import numpy as np
import pytest

import kinseek
from helpers import QUERIES, TARGETS, hits, mutate, random_protein, random_proteins, read_fasta, table
from kinseek.config.registry import installed
from kinseek.config.settings import SEARCH_OPTIONS
from kinseek.engine.hits.table import ASSIGNMENT_COLUMNS, COLUMNS, TAXON_COLUMNS
from kinseek.plugin import Prefilter

PREFILTERS = ["gapless", "kmer", "none"]


@pytest.fixture(scope="module")
def family():
    """A query, and relatives of falling similarity and various extents among unrelated targets."""
    rng = np.random.default_rng(3)
    query = random_protein(200, rng)
    relatives = {
        f"relative{n}": random_protein(n * 37 % 150, rng) + mutate(query[n * 13 % 120 :], n / 250, rng)
        for n in range(100)
    }
    return {"query": query}, random_proteins(200, (50, 300), seed=4) | relatives


def test_every_column_of_a_known_alignment(write):
    left, right = "MKWCHYFPDERNQWCHMYF", "WYCHPMFKDEWNCQRHYW"
    query = write("q.fa", f">q a\tquery\nGGG{left}AAA{right}\n")
    target = write("t.fa", f">t|1 a target\n{left}{right[:8]}R{right[9:]}PP\n")
    columns = [name for name in COLUMNS if name not in (*TAXON_COLUMNS, *ASSIGNMENT_COLUMNS)]
    line = table(query, target, ",".join(columns), comp_bias_corr=False)
    row = dict(zip(columns, line.rstrip("\n").split("\t"), strict=True))
    assert re.fullmatch(r"\d\.\d{3}E-\d\d", row.pop("evalue")) and 90 < int(row.pop("bits")) < 120
    expected = {
        "query": "q", "target": "t|1", "qheader": "q a query", "theader": "t|1 a target",
        "qstart": "4", "qend": "43", "qlen": "43", "tstart": "1", "tend": "37", "tlen": "39",
        "alnlen": "40", "nident": "36", "mismatch": "1", "gapopen": "1", "fident": "0.900", "pident": "90.000",
        "cigar": "19M3I18M", "raw": "241", "qcov": "0.930", "tcov": "0.949", "empty": "-",
        "qseq": f"GGG{left}AAA{right}", "tseq": f"{left}WYCHPMFKREWNCQRHYWPP",
        "qaln": f"{left}AAA{right}", "taln": f"{left}---WYCHPMFKREWNCQRHYW",
        "qset": "q.fa", "qsetid": "0", "tset": "t.fa", "tsetid": "0",
    }  # fmt: skip
    assert {name: row[name] for name in expected} == expected


@pytest.mark.parametrize("prefilter", PREFILTERS)
def test_hits_do_not_depend_on_threads_batches_other_queries_backend_or_storage(prefilter, tmp_path):
    options = {"prefilter": prefilter, "evalue": 100, "max_seqs": 12}
    expected = table(QUERIES, TARGETS, threads=1, **options)
    assert len(expected.splitlines()) >= 20
    assert table(QUERIES, TARGETS, threads=5, **options) == expected
    assert table(QUERIES, TARGETS, backend="reference", **options) == expected
    assert table(QUERIES, kinseek.Database.create(tmp_path / "t.h5", TARGETS), **options) == expected
    assert "".join(table([query], TARGETS, **options) for query in read_fasta(QUERIES).items()) == expected
    with mock.patch.object(installed().get(Prefilter, prefilter), "batch_residues", 300):
        assert table(QUERIES, TARGETS, **options) == expected


def test_queries_keep_their_order_and_hits_are_best_first_with_ties_by_target_order():
    queries = {"none": "WWWWCCCCHHHH"} | read_fasta(QUERIES)
    targets = read_fasta(TARGETS)
    results = list(
        kinseek.search(queries, targets | {f"a copy of {name}": sequence for name, sequence in targets.items()})
    )
    assert [result.query for result in results] == list(queries) and results[0].hits == []
    for result in results[1:]:
        assert result.hits == sorted(result.hits, key=lambda hit: (hit.evalue, -hit.bits))
        assert [hit.bits for hit in result.hits] == sorted((hit.bits for hit in result.hits), reverse=True)
        for _, tied in groupby(result.hits, lambda hit: hit.bits):
            copies = [hit.target == "a" for hit in tied]
            assert copies == sorted(copies) and 2 * sum(copies) == len(copies)


@pytest.mark.parametrize("mode", range(6))
def test_coverage_modes(family, mode):
    def measure(hit):
        ratio = hit.tlen / hit.qlen
        return [min(hit.qcov, hit.tcov), hit.tcov, hit.qcov, ratio, 1 / ratio, min(ratio, 1 / ratio)][mode]

    everything = hits(*family)
    expected = [hit for hit in everything if 0.8 <= measure(hit) <= 1]
    assert 0 < len(expected) < len(everything)
    assert hits(*family, coverage=0.8, cov_mode=mode) == expected


def test_min_seq_id(family):
    expected = [hit for hit in hits(*family) if hit.fident >= 0.8]
    assert 0 < len(expected) < 100 and hits(*family, min_seq_id=0.8) == expected


@pytest.mark.parametrize("prefilter", PREFILTERS)
def test_a_full_candidate_list_is_counted(family, prefilter):
    results = kinseek.search(*family, max_seqs=10, prefilter=prefilter)
    assert len(next(iter(list(results))).hits) == 10 and results.report.counts == {"filled_max_seqs": 1}
    results = kinseek.search(*family, max_seqs=150, prefilter=prefilter)
    assert len(next(iter(list(results))).hits) == 100 and not results.report.counts


def test_max_accept_stops_early_with_the_best_hits(family):
    results = kinseek.search(*family, max_accept=3)
    assert next(iter(list(results))).hits == hits(*family)[:3]
    assert results.report.survivors["alignment"] < 100


def test_max_rejected_stops_at_the_first_long_run_of_failures(family):
    query, targets = family
    unrelated, related = (
        iter([item for item in targets.items() if item[0].startswith(kind)]) for kind in ("random", "rel")
    )
    pattern = "++--+---+" + "-" * 40 + "+"
    ordered = dict(next(related if mark == "+" else unrelated) for mark in pattern)
    found = [len(hits(query, ordered, prefilter="none", max_rejected=limit)) for limit in (2, 3, 4, 40, 41)]
    assert found == [2, 3, 4, 4, 5]


@pytest.mark.parametrize("prefilter", PREFILTERS)
@pytest.mark.parametrize("sequence", ["GPP" * 100, "GPAGPPGEK" * 40, "Q" * 200], ids=["collagen", "collagen9", "polyQ"])
def test_a_repeat_finds_itself(sequence, prefilter):
    best = hits({"q": sequence}, read_fasta(TARGETS) | {"self": sequence}, prefilter=prefilter)[0]
    assert (best.target, best.cigar) == ("self", f"{len(sequence)}M")


@pytest.mark.parametrize("prefilter", PREFILTERS)
@pytest.mark.parametrize("start", range(40, 44))
def test_a_peptide_is_found_in_its_protein(start, prefilter):
    targets = read_fasta(TARGETS)
    name, sequence = next(iter(targets.items()))
    found = hits({"q": sequence[start : start + 6]}, targets, evalue=1000, prefilter=prefilter)
    assert (name, start + 1, 1.0, "6M") in [(hit.target, hit.tstart, hit.fident, hit.cigar) for hit in found]


def test_a_protein_of_40000_residues():
    giant = random_protein(40_000, np.random.default_rng(5))
    best = hits({"q": giant}, read_fasta(TARGETS) | {"giant": giant[:20_000] + giant[20_007:]})[0]
    assert (best.target, best.qend, best.tend, best.nident, best.gapopen, best.evalue) == (
        "giant",
        40_000,
        39_993,
        39_993,
        1,
        0,
    )


def test_a_query_over_the_limit_is_refused():
    with pytest.raises(kinseek.InputError, match=r"record big: 250,002 residues are over the limit"):
        hits({"big": "MKW" * 83_334}, TARGETS)


def test_masking_hides_repeats_from_the_prefilter_only():
    unique = random_protein(200, np.random.default_rng(6))
    query, targets = {"q": unique + "KE" * 30}, {"repeat": "KE" * 60, "copy": unique + "KE" * 30}
    masked, unmasked = (hits(query, targets, mask=mask, comp_bias_corr=False) for mask in (True, False))
    assert [(hit.target, hit.cigar) for hit in masked] == [("copy", "260M")]
    assert [hit.target for hit in unmasked] == ["copy", "repeat"]


def test_queries_are_read_lazily():
    read = count()
    sequence = random_protein(5000, np.random.default_rng(7))
    with kinseek.search(((f"q{next(read)}", sequence) for _ in range(10**6)), {"t": sequence[:50]}) as results:
        assert next(results).query == "q0"
    assert next(read) < 3000


def test_a_searcher_serves_several_threads_and_its_hits_outlive_it():
    queries = list(read_fasta(QUERIES).items()) * 3
    with kinseek.Searcher(TARGETS) as searcher, ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda query: next(searcher.search([query])), queries))
    assert results == list(kinseek.search(QUERIES, TARGETS)) * 3
    best = results[0].hits[0]
    assert best.taln.replace("-", "") == read_fasta(TARGETS)[best.target][best.tstart - 1 : best.tend]
    assert pickle.loads(pickle.dumps(results[0])) == results[0]
    with pytest.raises(kinseek.OptionError, match="closed"):
        searcher.search(QUERIES)


@pytest.mark.parametrize("function", [kinseek.search, kinseek.Searcher])
def test_every_option_is_a_keyword_in_the_signature(function):
    parameters = inspect.signature(function).parameters
    assert all(parameters[option.name].default == option.default for option in SEARCH_OPTIONS)
    assert {parameter.kind for name, parameter in parameters.items() if name not in ("query", "target")} == {
        inspect.Parameter.KEYWORD_ONLY
    }


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"evalu": 1}, "did you mean evalue"),
        ({"evalue": -1}, "at least 0"),
        ({"evalue": float("nan")}, "a number"),
        ({"coverage": 80}, "at most 1"),
        ({"max_seqs": 2.5}, "whole number"),
        ({"prefilter": "magic"}, "installed: gapless"),
        ({"gap_open": 1, "gap_extend": 2}, "at least --gap-extend"),
        ({"sub_mat": "BLOSUM63"}, "neither a file nor"),
    ],
)
def test_wrong_options_are_refused_at_once(options, cause):
    with pytest.raises(kinseek.OptionError, match=cause):
        kinseek.search(QUERIES, TARGETS, **options)
