import io
from unittest import mock

import gemmi
import numpy as np
import pytest
import tmtools

import kinseek
from helpers import ROOT, STRUCTURES, fasta_text, hits, random_protein, strings, table
from kinseek_plugins.prefilters.kmer import index


def trace(structure):
    residues = structure[0][0].get_polymer() if structure.entities else structure[0][0]
    return np.array(
        [residue["CA"][-1].pos.tolist() for residue in residues.first_conformer() if residue.find_atom("CA", "*")]
    )


def trace_of(name):
    path = next(STRUCTURES.glob(f"{name}.*"))
    structure = gemmi.read_structure(str(path)) if "cif" in path.name else gemmi.read_pdb(str(path), max_line_length=72)
    structure.setup_entities()
    return trace(structure)


@pytest.fixture(scope="module")
def everything():
    return hits(STRUCTURES, STRUCTURES, prefilter="none", evalue=100)


def test_families_are_significant_and_nothing_else_is(everything):
    def family(name):
        return "cytochrome" if name.startswith("d") else "dehydrogenase" if name.endswith("_A") else name

    assert len(everything) >= 25
    for hit in everything:
        assert hit.evalue < 1e-8 if family(hit.query) == family(hit.target) else hit.evalue > 0.05


def test_geometry_agrees_with_tmalign_for_the_same_alignment(everything):
    for hit in (hit for hit in everything if hit.alnlen >= 30):
        query, target = trace_of(hit.query), trace_of(hit.target)
        rows = [
            hit.qseq[: hit.qstart - 1]
            + "-" * (hit.tstart - 1)
            + hit.qaln
            + hit.qseq[hit.qend :]
            + "-" * (hit.tlen - hit.tend),
            "-" * (hit.qstart - 1)
            + hit.tseq[: hit.tstart - 1]
            + hit.taln
            + "-" * (hit.qlen - hit.qend)
            + hit.tseq[hit.tend :],
        ]
        expected = tmtools.tm_align(query, target, hit.qseq, hit.tseq, alignment=rows)
        assert (hit.qtmscore, hit.ttmscore) == pytest.approx(
            (expected.tm_norm_chain1, expected.tm_norm_chain2), abs=0.003
        )
        assert hit.rmsd == pytest.approx(expected.rmsd, abs=0.003)


def test_u_and_t_give_alntmscore(everything):
    for hit in everything:
        in_query, in_target = (np.array([letter != "-" for letter in row]) for row in (hit.qaln, hit.taln))
        query = trace_of(hit.query)[hit.qstart - 2 + np.cumsum(in_query)[in_query & in_target]]
        target = trace_of(hit.target)[hit.tstart - 2 + np.cumsum(in_target)[in_query & in_target]]
        moved = target @ np.array(hit.u.split(","), float).reshape(3, 3).T + np.array(hit.t.split(","), float)
        length = min(in_query.sum(), in_target.sum())
        scale = 1.24 * np.cbrt(length - 15) - 1.8 if length > 21 else 0.5
        assert hit.alntmscore == pytest.approx(
            (1 / (1 + ((moved - query) ** 2).sum(axis=1) / scale**2)).sum() / length, abs=0.002
        )


def test_tmscore_threshold(everything):
    expected = [hit for hit in everything if hit.alntmscore >= 0.9]
    assert 6 < len(expected) < len(everything)
    assert hits(STRUCTURES, STRUCTURES, prefilter="none", evalue=100, tmscore_threshold=0.9) == expected


def test_superposed_structures_lie_on_the_query():
    stream = io.BytesIO()
    kinseek.search(STRUCTURES / "d1cih__.pdb.gz", STRUCTURES, evalue=1e-5).write(stream, format="pdb")
    models, query = gemmi.read_pdb_string(stream.getvalue()), trace_of("d1cih__")
    assert len(models) == 3
    for model in models:
        atoms = np.array([residue[0].pos.tolist() for residue in model[0]])
        assert np.median(np.linalg.norm(atoms[:, None] - query, axis=2).min(axis=1)) < 1


@pytest.mark.parametrize("alphabet", ["3di", "3di+aa"])
def test_prefilters_backends_and_a_stored_index_agree(alphabet, tmp_path):
    database = kinseek.Database.create(tmp_path / "s.h5", STRUCTURES, alphabet=alphabet)
    database.create_index()
    expected = table(STRUCTURES, STRUCTURES, alphabet=alphabet, evalue=1e-4, prefilter="none", backend="reference")
    assert len(expected.splitlines()) == 14
    for prefilter in ("gapless", "kmer"):
        assert table(STRUCTURES, database, evalue=1e-4, prefilter=prefilter) == expected


@pytest.fixture
def scope(data, write, tmp_path):
    """Every 200th domain of SCOPe40, and all of them."""
    tracks = {name: data / f"scope40_{name}.fasta.gz" for name in ("aa", "3di")}
    database = kinseek.Database.create(tmp_path / "t.h5", tracks=tracks)
    picked = {name: write(name, fasta_text(dict(list(strings(database, name).items())[::200]))) for name in tracks}
    return kinseek.Database.create(tmp_path / "q.h5", tracks=picked), database


def test_few_hits_of_another_fold_are_significant(scope):
    queries, database = scope
    found = hits(queries, database, evalue=1)
    fold = {hit.target: hit.theader.split()[1].split(".")[:2] for hit in found}
    false = np.array([hit.evalue for hit in found if fold[hit.query] != fold[hit.target]])
    assert len(found) > 10 * len(queries)
    assert len(false) < 3 * len(queries) and (false < 0.01).sum() < 0.1 * len(queries)


def test_format_version_1_keeps_coordinates_and_labels():
    stored, columns = (
        kinseek.Database.open(ROOT / "tests/fixtures/v1-structure.h5"),
        "target,raw,rmsd,tfile,tchain,tresend",
    )
    stored.verify()
    query = STRUCTURES / "1A8O.cif.gz"
    assert table(STRUCTURES, stored, columns) == table(STRUCTURES, query, columns) != ""


def test_an_index_of_format_version_1_is_used():
    stored = kinseek.Database.open(ROOT / "tests/fixtures/v1-structure-index.h5")
    with mock.patch.object(index, "build_volumes", side_effect=AssertionError):
        found = hits(STRUCTURES, stored, prefilter="kmer", evalue=1e-4)
    assert found == hits(STRUCTURES, stored, prefilter="none", evalue=1e-4) and len(found) == 7


@pytest.mark.parametrize("sensitivity", [1, 9.5])
def test_strings_with_hardly_a_seed_find_themselves(sensitivity, write, tmp_path):
    rng = np.random.default_rng(3)
    states = {"helix": "V" * 150, "coil": "VVLVVVL" * 30, "disorder": "DDDDDDDPPDDDDDDDDDDPDDDD" * 9, "tiny": "DKAFEV"}
    states |= strings(kinseek.Database.create(tmp_path / "s.h5", STRUCTURES), "3di")
    residues = {name: random_protein(len(letters), rng) for name, letters in states.items()}
    tracks = {"3di": write("3di", fasta_text(states)), "aa": write("aa", fasta_text(residues))}
    database = kinseek.Database.create(tmp_path / "db.h5", tracks=tracks)
    assert {hit.query for hit in hits(database, database, sensitivity=sensitivity) if hit.query == hit.target} == set(
        states
    )


def test_seeds_find_nearly_all_that_the_scan_finds(scope):
    queries, database = scope
    scanned, seeded = (
        table(queries, database, "query,target", evalue=0.01, prefilter=name) for name in ("gapless", "kmer")
    )
    assert len(set(seeded.splitlines()) & set(scanned.splitlines())) > 0.98 * len(scanned.splitlines()) > 250
