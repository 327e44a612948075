"""TM-align mode, and the columns and thresholds of structures."""

import csv
import re
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import tmtools

import kinseek
from foldseek import points_of
from helpers import QUERIES, STRUCTURES, TARGETS, assert_refused, hits, run, table
from kinseek.plugin import Alignments, offsets_of
from kinseek_alphabets.structure import tmalign
from kinseek_alphabets.structure.tm_aligner import TmAligner

EVERYTHING = {"prefilter": "none", "evalue": 1e6}


@pytest.fixture(scope="module")
def aligned():
    return hits(STRUCTURES, STRUCTURES, aligner="tmalign", **EVERYTHING)


@pytest.fixture(scope="module")
def local():
    return hits(STRUCTURES, STRUCTURES, **EVERYTHING)


def differences_to_tmtools(found):
    expected = (tmtools.tm_align(points_of(hit.qca), points_of(hit.tca), hit.qseq, hit.tseq) for hit in found)
    return np.array(
        [
            (hit.qtmscore - each.tm_norm_chain1, hit.ttmscore - each.tm_norm_chain2)
            for hit, each in zip(found, expected, strict=True)
        ]
    )


def test_tmscores_are_tmaligns_for_relatives_and_strangers(aligned):
    differences = differences_to_tmtools(aligned)
    related = np.array([hit.evalue < 1e-5 for hit in aligned])
    assert len(aligned) == 36 and np.abs(differences[related]).max() < 0.005
    assert differences.mean() > -0.005 and differences.min() > -0.05


def test_rmsd_and_length_are_those_of_the_pairs_that_tmalign_keeps(aligned):
    expected = [tmtools.tm_align(points_of(hit.qca), points_of(hit.tca), hit.qseq, hit.tseq) for hit in aligned]
    rmsds = np.array([hit.rmsd - each.rmsd for hit, each in zip(aligned, expected, strict=True)])
    counts = np.array([hit.nident + hit.mismatch for hit in aligned]) - [len(e.seqM.replace(" ", "")) for e in expected]
    related = np.array([hit.evalue < 1e-5 for hit in aligned])
    assert np.abs(rmsds[related]).max() < 0.3 and np.abs(counts[related]).max() <= 3
    assert abs(rmsds.mean()) < 0.2 and abs(counts.mean()) < 2


def test_relatives_keep_their_evalues_and_filters_see_the_new_alignment(aligned, local):
    assert [(hit.target, hit.evalue, hit.bits) for hit in aligned if hit.evalue < 1e-5] == [
        (hit.target, hit.evalue, hit.bits) for hit in local if hit.evalue < 1e-5
    ]
    covering = [hit for hit in aligned if min(hit.qcov, hit.tcov) >= 0.6]
    assert hits(STRUCTURES, STRUCTURES, alignment_type=1, coverage=0.6, threads=3, **EVERYTHING) == covering
    assert len(covering) > sum(min(hit.qcov, hit.tcov) >= 0.6 for hit in local)
    alone = hits(STRUCTURES / "1emd_A.pdb.gz", STRUCTURES, aligner="tmalign", **EVERYTHING)
    assert alone == [hit for hit in aligned if hit.query == "1emd_A"]


def test_a_pair_that_is_too_large_keeps_its_local_alignment(aligned, local):
    with mock.patch.object(tmalign, "MOST_CELLS", 20_000):
        found = hits(STRUCTURES, STRUCTURES, aligner="tmalign", **EVERYTHING)
    expected = [hit for hit in local if hit.qlen * hit.tlen > 20_000]
    expected += [hit for hit in aligned if hit.qlen * hit.tlen <= 20_000]
    assert len(found) == len(expected) and all(hit in expected for hit in found)


@pytest.mark.parametrize("length", [2, 3, 5, 9])
def test_tiny_chains(length, write):
    lines = (f"ATOM  {n:5d}  CA  TRP A{n:4d}    {3.8 * n:8.3f}{n % 2:8.3f}   0.000\n" for n in range(length))
    path = write("tiny.pdb", "".join(lines))
    found = hits(path, [path, STRUCTURES], aligner="tmalign", **EVERYTHING)
    assert next(hit for hit in found if hit.target == "tiny").cigar == f"{length}M"


@pytest.mark.parametrize(
    ("order", "score"), list(enumerate([lambda q, t: (q + t) / 2, lambda q, t: q, lambda q, t: t, min, max]))
)
def test_easy_search_puts_a_tmscore_in_place_of_the_evalue(order, score, aligned, tmp_path):
    flags = (
        "--alignment-type",
        1,
        "--tmalign-hit-order",
        order,
        "--tmscore-threshold",
        0.2,
        "--exhaustive-search",
        "-e",
        1e6,
    )
    columns = "--format-output", "query,target,evalue,bits,prob"
    run("easy-search", STRUCTURES / "1A8O.cif.gz", STRUCTURES, tmp_path / "out", "tmp", *flags, *columns, check=True)
    scored = [(score(hit.qtmscore, hit.ttmscore), hit) for hit in aligned if hit.query == "1A8O"]
    assert (tmp_path / "out").read_text() == "".join(
        f"1A8O\t{hit.target}\t{value:.3E}\t{int(100 * round(hit.qtmscore, 5))}\t{hit.prob:.3f}\n"
        for value, hit in sorted(scored, key=lambda each: -each[0])
        if value >= 0.2
    )


def test_what_needs_coordinates_says_so(tmp_path):
    assert_refused(run("search", QUERIES, TARGETS, "--alignment-type", 1), "tmalign needs coordinates")
    assert_refused(run("search", STRUCTURES, STRUCTURES, "--alignment-type", 1, "--aligner", "gotoh"), "sets --aligner")
    assert_refused(run("easy-search", QUERIES, TARGETS, tmp_path / "x", "tmp", "--lddt-threshold", 0.5), "protein")
    run("easy-search", QUERIES, TARGETS, tmp_path / "x", "tmp", "--lddt-threshold", 0, "--exact-tmscore", 0, check=True)


@pytest.mark.parametrize(
    ("options", "column"),
    [
        ({}, "lddt"),
        *(
            ({"tmscore_threshold_mode": n}, f"{name}tmscore")
            for n, name in enumerate(["aln", "q", "t", "mean", "min", "max"])
        ),
    ],
)
def test_thresholds(options, column, local):
    least = float(np.median([getattr(hit, column) for hit in local]))
    expected, flag = [hit for hit in local if getattr(hit, column) >= least], "lddt" if column == "lddt" else "tmscore"
    assert hits(STRUCTURES, STRUCTURES, **EVERYTHING, **options, **{f"{flag}_threshold": least}) == expected


def test_exact_tmscores_are_no_lower(local):
    exact = hits(STRUCTURES, STRUCTURES, exact_tmscore=True, **EVERYTHING)
    gains = [one.alntmscore - other.alntmscore for one, other in zip(exact, local, strict=True)]
    assert min(gains) > -1e-4 and max(gains) > 0


def test_lddt_counts_unaligned_neighbours(local):
    for hit in local:
        query, target = points_of(hit.qca), points_of(hit.tca)
        in_query, in_target = (np.array(list(row)) != "-" for row in (hit.qaln, hit.taln))
        i, j = (
            start - 2 + np.cumsum(row)[in_query & in_target]
            for start, row in ((hit.qstart, in_query), (hit.tstart, in_target))
        )
        own, other = (np.linalg.norm(points[:, None] - points, axis=2) for points in (query, target))
        near = (own < 15) & ~np.eye(len(own), dtype=bool)
        kept = (np.abs(own[np.ix_(i, i)] - other[np.ix_(j, j)])[..., None] < [0.5, 1, 2, 4]).mean(axis=2)
        expected = (kept * near[np.ix_(i, i)]).sum(axis=1) / near[i].sum(axis=1)
        assert hit.lddt == pytest.approx(expected.mean(), abs=0.002)
        np.testing.assert_allclose(np.array(hit.lddtfull.split(","), float), expected, atol=0.05)


def test_states_numbers_and_probabilities(local):
    for hit in local:
        for states, row, letters, start, end in (
            (hit.q3di, hit.q3dialn, hit.qaln, hit.qstart, hit.qend),
            (hit.t3di, hit.t3dialn, hit.taln, hit.tstart, hit.tend),
        ):
            assert row.replace("-", "") == states[start - 1 : end] and re.sub(r"\w", "x", row) == re.sub(
                r"\w", "x", letters
            )
        assert hit.tresnums.split(",")[hit.tstart - 1] == hit.tresstart and hit.qresnums.count(",") == hit.qlen - 1
        assert hit.prob > 0.95 if hit.evalue < 1e-8 else hit.prob < 0.5


def test_zero_iterations_are_two():
    assert (
        table(STRUCTURES, STRUCTURES, num_iterations=0)
        == table(STRUCTURES, STRUCTURES, num_iterations=2)
        != table(STRUCTURES, STRUCTURES)
    )


def foldseek_rows(data, alignment_type):
    with (data / f"foldseek/globins_type{alignment_type}.tsv").open() as file:
        return {(row["query"], row["target"]): row for row in csv.DictReader(file, delimiter="\t")}


def test_foldseeks_alignments_get_its_lddt_and_rmsd(data):
    rows = foldseek_rows(data, 2)

    class Recorded(TmAligner):
        def realign(self, found, context):
            chosen = [
                rows.get(pair, rows[("d1asha_",) * 2] | {"cigar": "9M", "qend": 9, "tend": 9})
                for pair in zip(found.column("query"), found.column("target"), strict=True)
            ]
            runs = [
                [int(n) << 2 | "MID".index(kind) for n, kind in re.findall(r"(\d+)(\D)", row["cigar"])]
                for row in chosen
            ]
            boxes = np.array(
                [[row[name] for name in ("qstart", "qend", "tstart", "tend")] for row in chosen], int
            ).reshape(-1, 4) - [1, 0, 1, 0]
            flat = np.array([run for each in runs for run in each], np.uint32)
            return replace(Alignments.join([]), boxes=boxes, runs=flat, run_offsets=offsets_of(list(map(len, runs))))

    found = [
        hit for hit in hits(data / "globins", data / "globins", aligner=Recorded) if (hit.query, hit.target) in rows
    ]
    assert len(found) > 120
    for hit in found:
        row = rows[hit.query, hit.target]
        assert hit.lddt == pytest.approx(float(row["lddt"]), abs=0.001)
        assert hit.rmsd == pytest.approx(float(row["rmsd"]), abs=0.1 if hit.query == hit.target else 0.006)


def test_easy_search_gives_about_foldseeks_figures_for_globins(data, tmp_path):
    run("easy-search", data / "globins", data / "globins", tmp_path / "out", "tmp", "--alignment-type", 1, check=True)
    rows, found = foldseek_rows(data, 1), [line.split("\t") for line in (tmp_path / "out").read_text().splitlines()]
    assert {(row[0], row[1]) for row in found} >= rows.keys()
    differences = [float(row[10]) - float(rows[row[0], row[1]]["evalue"]) for row in found if (row[0], row[1]) in rows]
    assert np.mean(differences) > -0.003 and min(differences) > -0.02


def test_clustering_by_tmalign():
    clusters = kinseek.cluster(STRUCTURES, aligner="tmalign", tmscore_threshold=0.8)
    assert sorted(len(cluster.members) for cluster in clusters) == [1, 2, 3]
