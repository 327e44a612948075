"""Complexes that are built from the example chains, and with test data those that Foldseek compared."""

import io
import shutil

import numpy as np
import pytest

import kinseek
from foldseek import (
    entries_of,
    example_chain,
    icosahedral_rotations,
    points_of,
    rotation,
    write_complex,
    write_database,
)
from helpers import QUERIES, STRUCTURES, TARGETS, assert_refused, hits, run
from traces import Trace, write_traces

STILL, HALF_TURN, TILT = np.eye(3), rotation([0, 0, 1], np.pi), rotation([1, 2, 3], 1.0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """`four` is two dimers of a large and a small chain. `kin` is that in related chains, turned and renamed."""
    large, other_large, small, other_small = map(example_chain, ["1a5z_A", "1emd_A", "d1cih__", "d1lfma_"])
    path, near, far = tmp_path_factory.mktemp("complexes"), np.array([19.0, 0, 0]), np.array([19.0, 30, 0])

    def tetramer(names, turn):
        parts = [
            (chain, place, turn @ copy) for copy in (STILL, HALF_TURN) for chain, place in ((large, near), (small, far))
        ]
        return dict(sorted(zip(names, parts, strict=True)))

    write_complex(path / "four.cif", tetramer("ABCD", STILL))
    write_complex(path / "kin.cif", tetramer("ZXWY", TILT))
    write_complex(path / "two.cif", {"A": (large, near, TILT), "B": (small, far, TILT)})
    write_complex(path / "apart.cif", {"A": (large, near, STILL), "B": (small, np.array([19.0, 0, 90]), STILL)})
    write_complex(path / "other.cif", {"A": (other_large, near, STILL), "B": (other_small, -far, STILL)})
    write_complex(path / "one_A.cif", {"A": (small, near, STILL)})
    return path


def report(query, target, **options):
    stream = io.BytesIO()
    kinseek.search(query, target, multimer=True, **options).write(io.BytesIO(), multimer_report=stream)
    return [line.split("\t") for line in stream.getvalue().decode().splitlines()]


def test_chains_are_assigned_by_their_places_and_not_by_their_names(folder):
    rows = report(folder / "four.cif", folder / "kin.cif")
    assert sorted(row[3] for row in rows) == ["W,Y,Z,X", "Z,X,W,Y"] and [row[13] for row in rows] == ["0", "1"]
    for row in rows:
        assert row[:3] == ["four", "kin", "A,B,C,D"]
        assert np.array(",".join([*row[4:6], *row[8:13]]).split(","), float) == pytest.approx(1, abs=0.002)


def plain_interface_lddt(chains, partners, has_spare_chains):
    """`partners` has, for each assigned chain, the target's atom that is matched with each of its own, or NaN."""
    names = np.concatenate([[name] * len(points) for name, points in chains.items()])
    matched = (partners.get(name, np.nan * points) for name, points in chains.items())
    own, other = (
        np.linalg.norm(side[:, None] - side, axis=2) for side in map(np.vstack, ([*chains.values()], [*matched]))
    )
    apart, is_assigned = names[:, None] != names, np.isin(names, list(partners))
    kept = (np.abs(own - other)[..., None] < [0.5, 1, 2, 4]).mean(axis=2)

    def by_residue(counted):
        rows = counted.any(axis=1)
        return (kept * counted)[rows].sum(axis=1) / counted[rows].sum(axis=1), names[rows]

    of_query = by_residue(apart & (own < 8) & np.outer(is_assigned, is_assigned | has_spare_chains))
    of_chains = [
        values[rows == name] for values, rows in (of_query, by_residue(apart & (other < 8))) for name in chains
    ]
    limits = [2 * values.mean() for values in of_chains if len(values) >= 4]
    return min([of_query[0].mean(), *limits]) if len(of_query[0]) else 0


def test_the_scores_follow_from_the_motion(folder):
    assignments, sizes = {}, {}
    for hit in hits(folder, folder, multimer=True):
        assignments.setdefault((hit.qcomplex, hit.complexassignid), []).append(hit)
        sizes.setdefault(hit.qcomplex, {})[hit.query] = points_of(hit.qca)
    assert len(assignments) > 30
    for chain_hits in assignments.values():
        first = chain_hits[0]
        turn, shift = points_of(first.complexu), points_of(first.complext)
        totals = [sum(map(len, sizes[name].values())) for name in (first.qcomplex, first.tcomplex)]
        total, chain_scores, partners = 0, [], {}
        for hit in chain_hits:
            rows = [np.array(list(row)) != "-" for row in (hit.qaln, hit.taln)]
            i, j = (
                start - 2 + np.cumsum(row)[rows[0] & rows[1]]
                for start, row in zip((hit.qstart, hit.tstart), rows, strict=True)
            )
            query, target = points_of(hit.qca), points_of(hit.tca)[j] @ turn.T + shift
            squares = ((query[i] - target) ** 2).sum(axis=1)
            total += (1 / (1 + squares / (1.24 * np.cbrt(min(totals) - 15) - 1.8) ** 2)).sum()
            chain_scores.append((1 / (1 + squares / (1.24 * np.cbrt(hit.tlen - 15) - 1.8) ** 2)).sum() / hit.qlen)
            partners[hit.query] = np.full_like(query, np.nan)
            partners[hit.query][i] = target
        assert (first.complexqtmscore, first.complexttmscore) == pytest.approx(total / np.array(totals), abs=1e-3)
        assert np.array(first.qchaintms.split(","), float) == pytest.approx(chain_scores, abs=1e-3)
        assert first.qchains == ",".join(hit.qchain for hit in chain_hits)
        assert first.qcomplexcoverage == pytest.approx(sum(hit.qend - hit.qstart + 1 for hit in chain_hits) / totals[0])
        has_spare_chains = len(chain_hits) < len(sizes[first.tcomplex])
        expected = plain_interface_lddt(sizes[first.qcomplex], partners, has_spare_chains)
        assert first.interfacelddt == pytest.approx(expected, abs=0.003)


def test_a_part_a_wrong_docking_and_a_monomer(folder):
    best = {row[1]: row for row in reversed(report(folder / "two.cif", folder))}
    assert best["four"][3] in ("A,B", "C,D") and (float(best["four"][4]), float(best["four"][5])) == pytest.approx(
        (1, 0.5), abs=0.002
    )
    assert (
        best["apart"][2:4] == ["A,B", "A,B"] and 0.7 < float(best["apart"][4]) < 0.8 and float(best["apart"][12]) == 0
    )
    assert best["one_A"][2:4] == ["B", "A"] and float(best["one_A"][5]) > 0.999


@pytest.mark.parametrize("options", [{}, {"expand_multimer_evalue": 0, "evalue": 1e-3}])
@pytest.mark.parametrize(("name", "length"), [("d1cih__", 15), ("d1cih__", 8), ("1emd_A", 20), ("1A8O", 5)])
def test_a_redesigned_peptide_is_aligned_by_its_place(name, length, options, tmp_path):
    """With the options, the peptides have no local alignment at all."""
    whole, rng = Trace.of(name), np.random.default_rng(length)
    receptor, peptide = whole.cut(0, -length), whole.cut(-length)
    query = write_traces(tmp_path / "query.pdb", receptor, peptide)
    for number in range(6):
        decoy = peptide.moved(0, 60, 0)  # Its letters match best.
        write_traces(
            tmp_path / f"variants/{number}.pdb", *[decoy][: number % 2], peptide.redesigned(0.3, rng), receptor
        )
    found = [hit for hit in hits(query, tmp_path / "variants", multimer=True, **options) if hit.qchain == "B"]
    assert sorted((hit.tcomplex, hit.tchain) for hit in found) == [(str(n), "AB"[n % 2]) for n in range(6)]
    for hit in found:
        assert (hit.cigar, hit.qcomplexcoverage) == (f"{length}M", 1)
        assert hit.complexqtmscore > 0.97 and hit.interfacelddt > 0.85
        assert not options or (1e3 < hit.evalue < np.inf and hit.bits == hit.raw == 0)


def test_a_peptide_without_its_contacts_has_no_interface_lddt(tmp_path):
    whole = Trace.of("d1cih__")
    receptor, peptide = whole.cut(0, -15), whole.cut(-15)
    opposite = peptide._replace(
        points=peptide.points @ rotation(np.cross(peptide.points.mean(axis=0), [0, 0, 1]), np.pi)
    )
    for name, other in (("away", peptide.moved(50, 0, 0)), ("opposite", opposite)):
        write_traces(tmp_path / f"models/{name}.pdb", receptor, other)
    rows = report(write_traces(tmp_path / "native.pdb", receptor, peptide), tmp_path / "models")
    assert len(rows) == 2 and all(row[2] == "A,B" and float(row[12]) < 0.1 for row in rows)


def test_a_receptor_of_two_chains_does_not_hide_a_lost_peptide(tmp_path):
    whole = Trace.of("1emd_A")
    halves, peptide = (whole.cut(0, 140), whole.cut(140, -15)), whole.cut(-15)
    native = write_traces(tmp_path / "native.pdb", *halves, peptide)
    model = write_traces(tmp_path / "model.pdb", *halves, peptide.moved(70, 0, 0))
    assert float(report(native, native)[0][12]) == 1
    for row in (report(native, model)[0], report(model, native)[0]):
        assert row[2] == "A,B,C" and float(row[12]) < 0.05


def test_a_displaced_chain_is_assigned_among_others_of_its_fold(tmp_path):
    """An antigen may have the fold of its antibody."""
    rng, fold = np.random.default_rng(1), Trace.of("d1cih__")
    first, second, third = (fold.redesigned(0.1, rng).moved(0, 25 * place, 0) for place in range(3))
    native = write_traces(tmp_path / "native.pdb", first, second, third)
    model = write_traces(tmp_path / "model.pdb", first, second, third.moved(60, 0, 0))
    best = report(native, model)[0]
    assert best[2:4] == ["A,B,C", "A,B,C"] and float(best[10].split(",")[2]) < 0.1


def test_a_subunit_that_is_turned_in_its_place_keeps_its_own_alignment(tmp_path):
    large, small = Trace.of("1emd_A"), Trace.of("d1cih__")
    turned = small._replace(points=small.points @ HALF_TURN)
    paths = (write_traces(tmp_path / f"{n}.pdb", large, each.moved(0, 30, 0)) for n, each in enumerate((small, turned)))
    (hit,) = (hit for hit in hits(*paths, multimer=True) if hit.qchain == "B")
    assert hit.fident == 1 and float(hit.qchaintms.split(",")[1]) < 0.3 and hit.interfacelddt < 0.15


@pytest.mark.parametrize(
    ("options", "targets"),
    [
        ({"monomer_include_mode": 1}, "apart four kin other two"),
        ({"multimer_tm_threshold": 0.9}, "two"),
        ({"multimer_tm_threshold": 0.9, "cov_mode": 2}, "four kin two"),
        ({"multimer_tm_threshold": 0.9, "cov_mode": 1}, "one_A two"),
        ({"chain_tm_threshold": 0.7}, "two"),
        ({"chain_tm_threshold": 0.7, "cov_mode": 2, "min_aligned_chains": 2}, "four kin two"),
        ({"interface_lddt_threshold": 0.95}, "four kin two"),
        ({"coverage": 0.9}, "apart other two"),
        ({"min_assigned_chains_ratio": 1}, "apart four kin other two"),
    ],
)
def test_thresholds(options, targets, folder):
    assert sorted({row[1] for row in report(folder / "two.cif", folder, **options)}) == targets.split()


def test_databases_batches_and_threads_change_nothing(folder, tmp_path, monkeypatch):
    expected, entries = report(folder, folder), entries_of(folder)
    assert report(folder, kinseek.Database.create(tmp_path / "db.h5", folder), threads=1) == expected
    by_length = write_database(tmp_path / "db", dict(enumerate(sorted(entries, key=lambda entry: len(entry.states)))))
    monkeypatch.setattr("kinseek_plugins.prefilters.gapless.GaplessPrefilter.batch_residues", 200)
    monkeypatch.setattr("kinseek.engine.multimer.assignment._CHAIN_PAIRS_AT_ONCE", 3)
    assert report(folder, folder, threads=3) == expected

    def pairs(rows):
        return sorted(
            (*row[:2], sorted(zip(row[2].split(","), row[3].split(","), strict=True)))
            for row in rows
            if float(row[4]) > 0.4
        )

    assert pairs(report(by_length, by_length)) == pairs(expected)


def test_files_of_one_name_stay_apart(folder, tmp_path):
    for name, source in (("a", "two.cif"), ("b", "apart.cif")):
        (tmp_path / name).mkdir()
        shutil.copy(folder / source, tmp_path / name / "ranked_0.cif")
    entries = entries_of(tmp_path / "a") + entries_of(tmp_path / "b")
    for target in ([tmp_path / "a", tmp_path / "b"], write_database(tmp_path / "db", dict(enumerate(entries)))):
        assert [round(float(row[5]), 1) for row in report(folder / "two.cif", target)] == [1.0, 0.7]


def test_a_capsid_has_sixty_ways_to_lie_on_itself(tmp_path):
    chain = example_chain("1A8O")
    parts = {f"C{n}": (chain, np.array([14.0, 9, 58]), turn) for n, turn in enumerate(icosahedral_rotations())}
    rows = report(path := write_complex(tmp_path / "capsid.cif", parts), path)
    assert len({row[3] for row in rows}) == len(rows) == 60
    assert all(len(set(row[3].split(","))) == 60 and float(row[4]) > 0.999 for row in rows)


def test_the_commands(folder, tmp_path):
    out, columns = tmp_path / "out", "query,target,complexassignid,multimerqtmscore,complexqtmscore"
    run("easy-multimersearch", folder / "two.cif", folder, out, "tmp", check=True)
    assert [line.split("\t") for line in (tmp_path / "out_report").read_text().splitlines()] == report(
        folder / "two.cif", folder
    )
    rows = [line.split("\t") for line in out.read_text().splitlines()]
    assert {len(row) for row in rows} == {13}
    native = run(
        "search", "--multimer", folder / "two.cif", folder, "--format-output", columns, check=True
    ).stdout.decode()
    assert [line.split("\t")[:3] for line in native.splitlines()] == [[*row[:2], row[12]] for row in rows]
    assert all(line.split("\t")[3] == line.split("\t")[4] for line in native.splitlines())
    resumed = run("search", "--multimer", folder / "two.cif", folder, "--resume", "-o", out, "--multimer-report", "-")
    assert resumed.stdout == (tmp_path / "out_report").read_bytes()
    run(
        "easy-complexsearch",
        folder / "two.cif",
        folder,
        tmp_path / "bare",
        "tmp",
        "--multimer-report-mode",
        0,
        check=True,
    )
    assert (tmp_path / "bare").exists() and not (tmp_path / "bare_report").exists()
    assert_refused(run("search", "--multimer", QUERIES, TARGETS), "needs coordinates")
    assert_refused(run("search", STRUCTURES, STRUCTURES, "--format-output", "complexu"), "needs --multimer")
    assert_refused(run("search", STRUCTURES, STRUCTURES, "--chain-tm-threshold", 0.5), "only with --multimer")


def test_a_worker_can_send_its_assignments(folder):
    from kinseek.api.internals import internal_of
    from kinseek.engine.batches import BatchResult
    from kinseek.engine.multimer.assignment import report_lines
    from kinseek.execution.packing import pack, unpack

    stream = internal_of(kinseek.search(folder, folder, multimer=True))
    found, pipeline = next(stream.iter_tables()), stream.run.runner.pipeline
    arrays = pack(BatchResult(found, 0), pipeline.context.targets)
    assert report_lines(unpack(arrays, pipeline, []).table) == report_lines(found) != b""


def test_clustering(folder, tmp_path):
    def members(**options):
        return sorted(sorted(cluster.members) for cluster in kinseek.cluster(folder, multimer=True, **options))

    assert members() == [["apart"], ["four", "kin"], ["one_A"], ["other"], ["two"]]
    assert ["four", "kin", "two"] in members(cov_mode=1)
    run("easy-multimercluster", folder, tmp_path / "c", "tmp", check=True)
    assert (tmp_path / "c_cluster.tsv").read_bytes() == run("cluster", "--multimer", folder).stdout
    titles = [line for line in (tmp_path / "c_rep_seq.fasta").read_text().splitlines() if line[0] in "#>"]
    assert titles[:5] == ["#apart", ">apart_A", ">apart_B", "#four", ">four_A"] and "#kin" not in titles


def test_foldseeks_assignments_and_clusters(data):
    names = ["1tim", "8tim", "4hhb", "1igy", "1k6p", "1lzh"]
    files = [next((data / "structures").glob(f"{name}.*")) for name in names]
    ours = {tuple(row[:4]): row for row in report(files, files)}
    theirs = [line.split("\t") for line in (data / "foldseek/multimer_report.tsv").read_text().splitlines()]
    strong = [row for row in theirs if float(row[4]) > 0.5]
    assert len(strong) == 14
    for row in strong:
        assert np.array(ours[tuple(row[:4])][4:6], float) == pytest.approx(np.array(row[4:6], float), abs=0.005)
        np.testing.assert_allclose(points_of(ours[tuple(row[:4])][6]), points_of(row[6]), atol=0.01)
    clusters = sorted(sorted(cluster.members) for cluster in kinseek.cluster(files, multimer=True))
    assert clusters == [["1igy"], ["1k6p"], ["1lzh"], ["1tim", "8tim"], ["4hhb"]]
