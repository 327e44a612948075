"""Foldseek's databases: written here by their layout, and with test data as Foldseek itself wrote them."""

import errno
import io
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import kinseek
from foldseek import entries_of, points_of, write_clustered, write_database, write_part
from helpers import COMMAND, ROOT, STRUCTURES, assert_refused, exported, hits, run, strings, table
from kinseek.compat.mmseqs import main
from kinseek_alphabets.readers import mmseqs
from kinseek_alphabets.readers.mmseqs import reordering, temporary
from mmseqs_files import ours
from taxa import PROTEINS

COLUMNS = "query,target,raw,cigar,qtmscore,lddt,tseq,t3di"
QUERY = STRUCTURES / "d1cih__.pdb.gz"
STORED = ROOT / "tests/fixtures/mmseqs"
CLUSTERS = {0: [0], 10: [10, 20], 40: [40, 30, 50]}


@pytest.fixture(scope="module")
def entries():
    return {10 * number: entry for number, entry in enumerate(entries_of(STRUCTURES))}


@pytest.mark.parametrize("as_floats", [False, True])
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_database_gives_what_its_files_give(as_floats, shuffled, entries, tmp_path):
    order = [30, 0, 50, 10, 40, 20] if shuffled else None
    path = write_database(tmp_path / "db", {key: entries[key] for key in order or entries}, as_floats, order)
    converted = kinseek.Database.create(tmp_path / "db.h5", path)
    for query, target in ((path, STRUCTURES), (STRUCTURES, path), (STRUCTURES, converted)):
        assert table(query, target, COLUMNS) == table(STRUCTURES, STRUCTURES, COLUMNS)
    hit = hits(QUERY, converted)[0]
    assert (hit.tset, hit.tfile, hit.tresstart) == ("d1cih__", "d1cih__", "1")
    np.testing.assert_allclose(points_of(hit.tca), entries[30].points, atol=0.0011)


def test_numbers_that_count_from_one_take_no_room_and_others_are_kept(entries, tmp_path):
    path = write_database(tmp_path / "db", entries)
    database = kinseek.Database.create(tmp_path / "db.h5", path)
    arrays = database._internal.container
    assert sum(arrays[name].nbytes for name in arrays if name.startswith("fields/")) == 6 * database.residue_count
    database.append(STRUCTURES / "1A8O.cif.gz")
    assert [hit.tresstart for hit in hits(STRUCTURES / "1A8O.cif.gz", database, evalue=1e-5)] == ["1", "151"]
    numbers = {key: np.arange(-3, len(entry.states) - 3, dtype="<i4").tobytes() for key, entry in entries.items()}
    write_part(f"{path}_id", numbers, 12)
    assert hits(QUERY, [path, STRUCTURES / "1A8O.cif.gz"])[0].tresnums.startswith("-3,-2,-1,0,1,")


def test_format_version_2_has_no_numbering():
    stored = kinseek.Database.open(ROOT / "tests/fixtures/v2-structure.h5")
    stored.verify()
    (hit,) = hits(STRUCTURES / "1A8O.cif.gz", stored)
    assert (stored.info()["format version"], hit.tresstart, hit.tresend) == (2, "1", "70") and hit.rmsd < 0.01


def test_cluster_search_goes_from_representatives_to_members(entries, tmp_path):
    path = write_clustered(tmp_path / "db", entries, CLUSTERS)
    converted = kinseek.Database.create(tmp_path / "db.h5", path)
    assert (len(converted), converted.info()["clusters"]) == (6, 3)
    assert [hit.target for hit in hits(QUERY, path, evalue=1e-3)] == ["d1lfma_"]
    assert [result.query for result in kinseek.search(path, QUERY)] == ["1A8O", "1a5z_A", "d1lfma_"]
    everything = table(QUERY, STRUCTURES, "target", evalue=1e-3)
    for target in (path, converted.path):
        flags = "--cluster-search", 1, "-e", 1e-3, "--format-output", "target"
        assert run("search", QUERY, target, *flags).stdout.decode() == everything
        run("easy-search", QUERY, target, tmp_path / "out", "tmp", *flags, check=True)
        assert (tmp_path / "out").read_text() == everything
    converted.append(path)
    assert converted._internal.container["clusters/representatives"].tolist() == [0, 1, 1, 4, 4, 4, 6, 7, 7, 10, 10, 10]
    assert [hit.target for hit in hits(QUERY, tmp_path / "db", evalue=1e-3)] == ["d1lfma_"]


def binary_mapping(taxids, version):
    pair = [("key", "<u8" if version == 2 else "<u4"), ("taxid", "<i4")]
    return bytes([19, 0, 23, 12, version]) + np.array(list(taxids.items()), pair).tobytes()


@pytest.mark.parametrize("form", [0, 1, 2, b"50\t99\n30\t13\n10\t\n40\t2\n", b"30 13\r\n30\t2\r\n40  2\r\n50 99"])
def test_taxa_come_along(form, entries, tmp_path):
    """The taxonomy is that of taxa.py, without the taxid that is too large, as MMseqs2 18's createtaxdb wrote it."""
    path, taxids = write_clustered(tmp_path / "db", entries, CLUSTERS), {50: 99, 30: 13, 40: 2}
    taxids |= {(1 << 32) + 30: 2} if form == 2 else {}
    Path(f"{path}_mapping").write_bytes(form if isinstance(form, bytes) else binary_mapping(taxids, form))
    shutil.copy(STORED / "small_taxonomy", f"{path}_taxonomy")
    for target in (path, kinseek.Database.create(tmp_path / "db.h5", path)):
        found = {hit.target: hit.taxid for hit in hits(QUERY, target, expand=True, evalue=1e-3)}
        assert found == {"d1cih__": 13, "d1lfma_": 2, "d2pcbb_": 12}
        (hit,) = hits(QUERY, target, expand=True, taxon_list="12")
        assert hit.taxlineage == "d_Bacteria;f_Alphaceae;g_Alpha;s_Alpha prima"


@pytest.mark.parametrize(
    ("part", "change", "warning", "kept"),
    [
        ("_mapping", lambda content: content[:-3], "db_mapping: is truncated or damaged", {"clusters"}),
        ("_mapping", lambda content: content[:4] + b"\3" + content[5:], "has format version 3", {"clusters"}),
        ("_mapping", lambda content: b"30\thuman\n", "line 1 has 'human'", {"clusters"}),
        ("_mapping", lambda content: b"30\t13\r40\t2\r", "end with CR alone", {"clusters"}),
        ("_taxonomy", lambda content: content[:300], "db_taxonomy: is truncated or damaged", {"clusters"}),
        ("_taxonomy", lambda content: content[:56] + b"\xff\xff" + content[58:], "its taxonomy", {"clusters"}),
        ("_clu", lambda content: content.replace(b"20", b"??"), "the clusters are left out", {"taxa"}),
        ("_clu.index", lambda content: b"", "the clusters are left out", {"taxa"}),
    ],
)
def test_one_damaged_annotation_spares_the_others(part, change, warning, kept, entries, tmp_path):
    path = write_clustered(tmp_path / "db", entries, CLUSTERS)
    Path(f"{path}_mapping").write_bytes(binary_mapping({30: 13}, 1))
    Path(f"{path}_taxonomy").write_bytes((STORED / "small_taxonomy").read_bytes())
    (file := Path(f"{path}{part}")).write_bytes(change(file.read_bytes()))
    database = kinseek.Database.create(tmp_path / "db.h5", path)
    assert database.info().keys() & {"clusters", "taxa"} == kept
    assert database.report.counts["dropped_annotations"] == 1 and warning in database.report.warnings[0]


def test_annotations_take_their_room_on_disk_at_once(entries, tmp_path, monkeypatch):
    path = write_clustered(tmp_path / "db", entries, CLUSTERS)
    monkeypatch.setattr(temporary, "_LARGEST_IN_MEMORY", 0)
    assert kinseek.Database.create(tmp_path / "db.h5", path).info()["clusters"] == 3
    monkeypatch.setattr(os, "posix_fallocate", no_room, raising=False)
    with pytest.raises(kinseek.OutputError, match="No space left on device; point TMPDIR at a disk with room"):
        kinseek.Database.create(tmp_path / "db.h5", path)


def no_room(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("layout", ["plain", "two files", "compressed", "no room"])
def test_members_that_are_stored_by_cluster_take_few_reads(layout, tmp_path, monkeypatch, caplog):
    rng, path = np.random.default_rng(5), tmp_path / "db"
    texts = {3 * key: "".join(rng.choice(list("DEFHIKLM"), rng.integers(1, 90))) for key in range(4000)}
    for part, kind, content in (("", 0, texts.get), ("_h", 12, "r{}".format)):
        stored = {key: f"{content(key)}\n".encode() for key in rng.permutation(list(texts)).tolist()}
        write_part(f"{path}{part}", stored, kind)
        if layout == "compressed":  # A short entry is stored as it is, between its size and a mark.
            framed = [len(text).to_bytes(4, "little") + text + b"\xff" for text in stored.values()]
            starts = dict(zip(stored, np.cumsum([0, *map(len, framed)]), strict=False))
            Path(f"{path}{part}").write_bytes(b"".join(framed))
            Path(f"{path}{part}.index").write_text("".join(f"{key}\t{starts[key]}\t{len(stored[key]) + 1}\n" for key in texts))  # fmt: skip
            Path(f"{path}{part}.dbtype").write_bytes((kind | 1 << 31).to_bytes(4, "little"))
    if layout == "two files":
        cut = (data := path.read_bytes()).index(0, 50_000) + 1
        Path(f"{path}.0").write_bytes(data[:cut])
        Path(f"{path}.1").write_bytes(data[cut:])
    if layout == "no room":
        monkeypatch.setattr(tempfile, "TemporaryFile", no_room)
    monkeypatch.setattr(mmseqs, "_BATCH_RESIDUES", 2000)
    monkeypatch.setattr(mmseqs.tables, "_BLOCK_BYTES", 5000)
    monkeypatch.setattr(mmseqs.entries, "_JUMPS_BEFORE_REORDERING", 20)
    monkeypatch.setattr(reordering, "_PIECE_BYTES", 1000)
    monkeypatch.setattr(reordering, "_SMALLEST_GROUP_BYTES", 1)
    seeks = []

    class CountingFile(io.FileIO):
        def seek(self, position):
            seeks.append(position)
            return super().seek(position)

    class CountingPath(type(path)):
        def open(self, *_, **__):
            return CountingFile(self)

    monkeypatch.setattr(mmseqs.entries, "Path", CountingPath)
    found = [pair for some in kinseek.read_records(path) for pair in zip(some.headers.raw(), some.letters().raw(), strict=True)]  # fmt: skip
    assert found == [(b"r%d" % key, text.encode()) for key, text in texts.items()]
    if layout == "no room":
        assert len(seeks) > 2000 and "entry by entry" in caplog.text
    else:
        assert len(seeks) < 300


def test_an_empty_record_does_not_shift_the_annotations(tmp_path):
    path, sequences = tmp_path / "db", ["", *list(PROTEINS.values())[:2], "", PROTEINS["g1t12"]]
    for name in (path, f"{path}_seq"):
        write_part(name, {key: f"{text}\n".encode() for key, text in enumerate(sequences)}, 0)
        write_part(f"{name}_h", {key: b"r%d\n" % key for key in range(5)}, 12)
    write_part(f"{path}_clu", {0: b"0\n1\n", 4: b"4\n2\n3\n"}, 6)
    Path(f"{path}_mapping").write_text("0\t2\n1\t12\n2\t13\n3\t2\n4\t30\n")
    shutil.copy(STORED / "small_taxonomy", f"{path}_taxonomy")
    database = kinseek.Database.create(tmp_path / "db.h5", path)
    assert database._internal.container["clusters/representatives"].tolist() == [0, 2, 2]
    assert {hit.target: hit.taxid for hit in hits(database, database)} == {"r1": 12, "r2": 13, "r4": 30}


@pytest.mark.parametrize(
    ("part", "change", "cause"),
    [
        ("_ca", lambda content: content[:-500], "db_ca: the file is truncated"),
        ("_ca.index", lambda content: content.replace(b"\n20\t", b"\n21\t"), "has no entry for the key 20"),
        ("_ss.index", lambda content: content.replace(b"\n20\t", b"\n2x\t"), "db_ss.index: is damaged: line 3"),
        (".index", lambda content: content.replace(b"\t72\n", b"\t71\n"), "not as long as the sequences"),
    ],
)
def test_damage_is_named(part, change, cause, entries, tmp_path):
    file = Path(f"{write_database(tmp_path / 'db', entries)}{part}")
    file.write_bytes(change(file.read_bytes()))
    assert_refused(run("search", QUERY, tmp_path / "db"), cause)


def test_conversion_takes_no_more_memory_for_a_larger_database(entries, tmp_path):
    def peak_megabytes(copies):
        path = write_database(tmp_path / "db", entries)
        for part in ("", "_ss", "_h", "_ca"):  # Entries may share their data.
            places = [line.split("\t", 1)[1] for line in Path(f"{path}{part}.index").read_text().splitlines()]
            Path(f"{path}{part}.index").write_text(
                "".join(f"{key}\t{text}\n" for key, text in enumerate(places * copies))
            )
        script = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
        command = [sys.executable, "-c", script, *COMMAND, "createdb", path, "-o", tmp_path / "db.h5", "--threads", "1"]
        return int(subprocess.check_output(command)) / (1 << (20 if sys.platform == "darwin" else 10))

    peak_megabytes(1)  # This compiles.
    assert peak_megabytes(30_000) < peak_megabytes(6_000) + 60  # The larger file has 190 MB more.


def test_databases_that_foldseek_wrote(data, tmp_path):
    shutil.unpack_archive(data / "foldseek/databases.tar.gz", tmp_path)
    from_files = kinseek.Database.create(tmp_path / "files.h5", data / "globins")
    expected = sorted(table(from_files, from_files, COLUMNS).splitlines())
    for name in ("plain/db", "compressed/db", "padded/pad", "clustered/rep"):
        database = kinseek.Database.create(tmp_path / "db.h5", tmp_path / name)
        assert strings(database, "3di") == strings(from_files, "3di")
        assert sorted(exported(database).split()) == sorted(exported(from_files).split())
        found = sorted(table(database, database, COLUMNS).splitlines())
        assert [line.split("\t")[:4] for line in found] == [line.split("\t")[:4] for line in expected]
        atoms = {hit.target: points_of(hit.tca) for hit in hits(from_files, from_files)}
        for hit in hits(data / "globins/d1asha_", database):
            np.testing.assert_allclose(points_of(hit.tca), atoms[hit.target], atol=0.003)
    assert database.info()["clusters"] == 2
    assert len(kinseek.Database.create(tmp_path / "folder.h5", tmp_path / "clustered")) == 12


def test_tables_of_predicted_strings_become_a_database_as_in_phold(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = kinseek.Database.create("source.h5", STRUCTURES)
    for suffix, kind, texts in (("", 0, strings(source).values()), ("_ss", 0, strings(source, "3di").values()), ("_h", 12, strings(source))):  # fmt: skip
        write(f"db{suffix}.tsv", "".join(f"{key}\t{text}\r\n" for key, text in enumerate(texts, 1)))
        ours(f"tsv2db db{suffix}.tsv db{suffix} --output-dbtype {kind}", main.FOLDSEEK)
    for line in (f"createdb {STRUCTURES} t", "search db t r tmp -e 1e-3 -s 9.5 --max-seqs 1000", "convertalis db t r out --format-output query,target,qlen"):  # fmt: skip
        ours(line, main.FOLDSEEK)
    found = [line.split()[1:] for line in Path("out").read_text().splitlines() if line.startswith("1emd_A")]
    assert found == [["1emd_A", "312"], ["1a5z_A", "312"]]
    write("bad.tsv", "1\tMKV\n\nname\tMKV\n")
    with pytest.raises(kinseek.InputError, match=r"bad\.tsv, line 3: starts with 'name', but a key must be a whole"):
        ours("tsv2db bad.tsv bad", main.FOLDSEEK)
    assert not Path("bad.dbtype").exists()
