import pickle
import shutil
from unittest import mock

import h5py
import numpy as np
import pytest

import kinseek
from helpers import QUERIES, ROOT, TARGETS, exported, fasta_text, read_fasta, strings, table
from kinseek.store import building, container

FIXTURES = ROOT / "tests/fixtures"


@pytest.fixture
def database(tmp_path):
    return kinseek.Database.create(tmp_path / "targets.h5", [TARGETS])


def test_export_gives_the_input_back(write, tmp_path):
    text = ">a|b  café\tx\nMUOBZJX*K" + "Q" * 40 + "\n>b\nW\n"
    assert exported(kinseek.Database.create(tmp_path / "a.h5", write("a.fa", text))) == text


def test_the_file_does_not_depend_on_batches_or_threads(database, tmp_path):
    with mock.patch.object(building, "BATCH_RESIDUES", 500):
        other = kinseek.Database.create(tmp_path / "other.h5", TARGETS, threads=3)
    assert other.path.read_bytes() == database.path.read_bytes()


def test_it_is_plain_hdf5_with_contiguous_arrays(database):
    sequences = read_fasta(TARGETS).values()
    with h5py.File(database.path) as file:
        assert file["tracks/aa"].chunks is None and file["tracks/aa"].dtype == np.uint8
        assert np.diff(file["records/offsets"]).tolist() == list(map(len, sequences))
    assert (len(database), database.residue_count) == (len(sequences), sum(map(len, sequences)))


def test_databases_serve_as_queries_and_as_inputs(database, tmp_path):
    queries = kinseek.Database.create(tmp_path / "q.h5", QUERIES)
    assert table(queries, database.path, "query,target,raw,qset,tset") == table(
        QUERIES, TARGETS, "query,target,raw,qset,tset"
    )
    merged = kinseek.Database.create(tmp_path / "both.h5", [queries.path, TARGETS])
    assert exported(pickle.loads(pickle.dumps(merged))) == exported(queries) + exported(database)


def test_no_flipped_byte_changes_a_result_silently(database, tmp_path):
    def outcome(path):
        return exported(kinseek.Database.open(path)), table(QUERIES, path, "target,raw,theader,tset")

    original, expected, refused = database.path.read_bytes(), outcome(database.path), 0
    for place in range(0, len(original), 97):
        damaged = tmp_path / f"damaged{place}.h5"
        damaged.write_bytes(original[:place] + bytes([original[place] ^ 0x15]) + original[place + 1 :])
        try:
            assert outcome(damaged) == expected
        except kinseek.DatabaseError as error:
            assert damaged.name in str(error)
            refused += 1
            with pytest.raises(kinseek.DatabaseError):
                kinseek.Database.open(damaged).verify()
    assert refused > len(original) // 97 * 0.8


@pytest.fixture
def all_arrays_are_large(monkeypatch):
    monkeypatch.setattr(container, "ALWAYS_CHECKED_BYTES", 0)


@pytest.mark.usefixtures("all_arrays_are_large")
def test_large_offsets_are_read_once_for_each_state_of_the_file(database, tmp_path):
    def verified_in_a_search():
        with mock.patch.object(container.Container, "verify", autospec=True) as verify:
            assert table(QUERIES, path) == table(QUERIES, TARGETS)
        return {call.args[1] for call in verify.call_args_list}

    database.create_index()
    path = shutil.copy(database.path, tmp_path / "copy.h5")
    first = verified_in_a_search()
    assert "records/offsets" in first and not any(name.startswith("indexes/") for name in first)
    assert not verified_in_a_search()


def damage(path, name, place):
    entry = container.Container(str(path))._entries[name]
    with path.open("r+b") as file:
        file.seek(entry.offset + 8 * (place % entry.shape[0]))
        file.write((1 << 40).to_bytes(8, "little"))


@pytest.mark.usefixtures("all_arrays_are_large")
@pytest.mark.parametrize("name", ["records/offsets", "records/headers/offsets", "sets/offsets"])
def test_damage_to_large_offsets_is_found(database, name):
    residues = database.residue_count
    table(QUERIES, database.path)
    damage(database.path, name, -1)
    for use in (lambda opened: table(QUERIES, opened), lambda opened: opened[0], exported):
        with pytest.raises(kinseek.DatabaseError, match=f"the checksum of {name} does not match"):
            use(kinseek.Database.open(database.path))
    assert kinseek.Database.open(database.path).residue_count == residues


@pytest.mark.usefixtures("all_arrays_are_large")
def test_offsets_that_decay_after_their_check_are_named_as_the_cause_of_a_failure(database):
    damage(database.path, "records/offsets", 1)
    container.Container(str(database.path)).trust_all()
    records = kinseek.Database.open(database.path)._internal.records
    with pytest.raises(kinseek.DatabaseError, match="the checksum of records/offsets"), records.reading():
        records.arrays["tracks/aa"][records.offsets[1]]


@pytest.mark.parametrize("kept", [8, 100, 3000, -1])
def test_a_truncated_database_is_refused(database, write, kept):
    with pytest.raises(kinseek.DatabaseError, match=r"cut\.h5: the database is damaged"):
        kinseek.search(QUERIES, write("cut.h5", database.path.read_bytes()[:kept]))


def test_newer_and_foreign_files_are_refused(database, tmp_path):
    newer = shutil.copy(database.path, tmp_path / "newer.h5")
    with h5py.File(newer, "r+") as file:
        file.attrs["format_version"] = 99
    h5py.File(tmp_path / "foreign.h5", "w").close()
    for path, cause in (
        (newer, "version 99.*upgrade"),
        (tmp_path / "foreign.h5", "not a kinseek"),
        (TARGETS, "createdb"),
    ):
        with pytest.raises(kinseek.DatabaseError, match=cause):
            kinseek.Database.open(path)


def test_a_failed_build_leaves_the_old_database_and_nothing_else(database, write, tmp_path):
    before = database.path.read_bytes()
    bad = write("bad.fa", fasta_text({f"s{n}": "MKWLE" * 200 for n in range(5000)}) + ">last\nMK%\n")
    with pytest.raises(kinseek.InputError, match="line 10002, record last"):
        kinseek.Database.create(database.path, bad)
    with pytest.raises(kinseek.OutputError, match="also an input"):
        kinseek.Database.create(database.path, database.path)
    assert database.path.read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bad.fa", "targets.h5"]


def test_format_version_1_opens_whole():
    stored = kinseek.Database.open(FIXTURES / "v1-protein.h5")
    stored.verify()
    assert "".join(exported(stored).split()) == "".join(QUERIES.read_text().split())
    assert table(TARGETS, stored) == table(TARGETS, QUERIES) != ""


def test_format_version_1_keeps_its_taxonomy_and_clusters():
    stored = kinseek.Database.open(FIXTURES / "v1-annotated.h5")
    stored.verify()
    query = {"query": strings(stored)["g0t13"]}
    assert table(query, stored, "target,taxid,taxname", expand=True, max_seqs=1, taxon_list="99,21,13") == (
        "g0t13\t13\tAlpha </script><b>secunda\ng0t12\t12\tAlpha prima\n"
    )
