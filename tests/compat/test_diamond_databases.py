"""The .dmnd files that makedb writes: as DIAMOND reads them, and as databases of kinseek's own commands."""

import shutil
import subprocess

import pytest

import kinseek
from diamond_runs import DIAMONDS_OWN, PROTEINS, RELATIVES, RESIDUES, filled, needs_diamond, ours, rows_of
from helpers import assert_refused, fasta_text, random_proteins, run, substituted
from kinseek.plugin import dmnd
from taxa import BIG, TREE, write_dump


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return filled(tmp_path_factory.mktemp("diamond"))


def test_what_makedb_wrote_is_a_database_wherever_it_is_copied(folder, tmp_path):
    database = kinseek.Database.open(shutil.copy(folder / "ours.dmnd", tmp_path))
    assert len(database) == len(RELATIVES)
    assert (tmp_path / "ours.dmnd").read_bytes() == (folder / "ours.dmnd").read_bytes()
    other = kinseek.Database.open(database.path)
    database.create_index()
    other.append({"new": "MKVLEWQPHF"})
    assert [path.name for path in tmp_path.iterdir()] == ["ours.dmnd"]
    info = kinseek.Database.open(database.path).info()
    assert "kmer index" in info and info["records"] == len(RELATIVES) + 1


@pytest.mark.parametrize("maker", ["kinseek", "diamond", "makeblastdb"])
def test_only_diamonds_commands_count_a_final_stop(maker, tmp_path, write):
    protein, database = PROTEINS["p0"], tmp_path / ("t" if maker == "makeblastdb" else "t.dmnd")
    targets, queries = write("t.faa", f">a\n{protein}*\n>b\n{protein[:50]}*W**\n"), write("q.faa", f">q\n{protein}\n")
    if maker == "kinseek":
        run("diamond", "makedb", "--in", targets, "-d", database, check=True)
    elif not shutil.which(maker):
        pytest.skip(f"{maker} is not installed")
    else:
        flags = ["makedb", "--in", targets, "-d"] if maker == "diamond" else ["-dbtype", "prot", "-in", targets, "-out"]
        subprocess.run([maker, *flags, database], check=True, capture_output=True)
    without, kept = [len(protein), 52], [len(protein) + 1, 54]
    if maker != "makeblastdb":
        assert [len(record) for record in kinseek.Database.open(database)] == without
    assert ours(tmp_path, f"blastp -q {queries} -d {database} -f 6 slen") == [[str(length)] for length in kept]
    assert [hit.tlen for hit in next(kinseek.search(queries, database)).hits] == without
    assert [hit.tlen for hit in next(kinseek.search(queries, database, final_stops=True)).hits] == kept


def test_changes_to_what_makedb_wrote_outlast_its_cache(folder, tmp_path):
    appended, clustered = (shutil.copy(folder / "ours.dmnd", tmp_path / name) for name in ("a.dmnd", "c.dmnd"))
    new = random_proteins(1, (200, 201), 77, "new")
    (database := kinseek.Database.open(appended)).append(new)
    assert len(database) == len(RELATIVES) + 1
    run("cluster", clustered, "--store", "-o", tmp_path / "clusters.tsv", check=True)
    assert not list(tmp_path.glob("*.h5"))
    assert "clusters" in kinseek.Database.open(clustered).info()
    (tmp_path / "new.faa").write_text(fasta_text(new))
    assert ours(folder, f"blastp -q {tmp_path}/new.faa -d {appended} -k 1 -f 6 sseqid") == [["new0"]]


def test_an_old_copy_never_replaces_what_makedb_wrote_since(folder, tmp_path):
    database = kinseek.Database.open(shutil.copy(folder / "ours.dmnd", tmp_path))
    run("diamond", "makedb", "--in", folder / "blastp.fasta", "-d", database.path, check=True)
    with pytest.raises(kinseek.DatabaseError, match="was changed since it was opened"):
        database.create_index()
    assert len(kinseek.Database.open(database.path)) == len(PROTEINS)


def test_a_change_that_fails_leaves_the_dmnd_file(folder, tmp_path):
    database = kinseek.Database.open(shutil.copy(folder / "ours.dmnd", tmp_path))
    with pytest.raises(kinseek.InputError):
        database.append(tmp_path / "absent.faa")
    assert database.path.read_bytes() == (folder / "ours.dmnd").read_bytes()


def test_a_dmnd_file_that_is_made_anew_during_a_change_stays(folder, tmp_path):
    database = kinseek.Database.open(shutil.copy(folder / "ours.dmnd", tmp_path))

    def records():
        yield "new", PROTEINS["p0"]
        run("diamond", "makedb", "--in", folder / "blastp.fasta", "-d", database.path, check=True)

    with pytest.raises(kinseek.DatabaseError, match="was changed since it was opened"):
        database.append(records())
    assert len(kinseek.Database.open(database.path)) == len(PROTEINS)


def test_clusters_are_not_stored_with_other_proteins_of_the_same_lengths(folder, tmp_path, write):
    path = shutil.copy(folder / "ours.dmnd", tmp_path)
    with kinseek.cluster(path) as clusters:
        others = write("others.faa", fasta_text({name: sequence[::-1] for name, sequence in RELATIVES.items()}))
        run("diamond", "makedb", "--in", others, "-d", path, check=True)
        with pytest.raises(kinseek.DatabaseError, match=r"ours\.dmnd: was changed since it was clustered"):
            clusters.store()


def test_a_change_needs_no_copy_once_it_is_open(folder, tmp_path):
    database = kinseek.Database.open(shutil.copy(folder / "ours.dmnd", tmp_path))
    (cache,) = tmp_path.glob("*.h5")
    cache.unlink()
    database.append({"new": PROTEINS["p0"]})
    assert len(kinseek.Database.open(database.path)) == len(RELATIVES) + 1


def test_a_copy_that_was_appended_to_is_built_again(folder, tmp_path):
    path = kinseek.Database.open(shutil.copy(folder / "ours.dmnd", tmp_path)).path
    kinseek.Database.open(*tmp_path.glob("*.h5")).append({"new": PROTEINS["p0"]})
    assert len(kinseek.Database.open(path)) == len(RELATIVES)


def test_a_copy_is_as_private_as_its_database(folder, tmp_path):
    (tmp_path / "own.dmnd").write_bytes((folder / "ours.dmnd").read_bytes())
    (tmp_path / "own.dmnd").chmod(0o600)
    assert_refused(run("taxonomy", folder / "blastp.fasta", tmp_path / "own.dmnd"), "own.dmnd has no taxonomy")
    assert [cache.stat().st_mode & 0o777 for cache in tmp_path.glob("*.h5")] == [0o600]
    (cache,) = tmp_path.glob("*.h5")
    cache.write_bytes(b"damaged")
    assert len(kinseek.Database.open(tmp_path / "own.dmnd")) == len(RELATIVES)
    assert cache.stat().st_mode & 0o777 == 0o600


@pytest.fixture
def with_taxa(tmp_path, write):
    """The second record has two taxa, and the third has none."""
    tree = {taxid: row for taxid, row in TREE.items() if BIG not in (taxid, row[0])}
    targets = dict(zip(["A1.1", "B1.1 a\x01B2.1 b", "C1.1"], PROTEINS.values(), strict=False))
    table = "accession.version\ttaxid\nA1.1\t12\nB1.1\t12\nB2.1\t13\n"
    dump, path = write_dump(tmp_path / "dump", tree), tmp_path / "taxa.dmnd"
    files = "--in", write("t.faa", fasta_text(targets)), "--taxonmap", write("map", table)
    run("diamond", "makedb", *files, "--taxonnodes", dump / "nodes.dmp", "-d", path, check=True)
    return path


@pytest.mark.parametrize(
    ("table", "expected"),
    [("D1.1\t30\n", ["12", "12;13", "", "30"]), ("A1.1\t13\nB1.1\t30\nB2.1\t30\n", ["13", "30", "", ""])],
)
def test_staxids_follow_a_change_of_the_taxa(folder, with_taxa, write, table, expected):
    kinseek.Database.open(with_taxa).append({"D1.1": PROTEINS["p3"]}, taxon_map=write("new.tsv", table))
    assert ours(folder, f"blastp -d {with_taxa} -k 1 -f 6 staxids") == [[taxids] for taxids in expected]


@pytest.mark.parametrize(("ids", "expected"), [(["A1.1", "C1.1"], [12, 0]), (["B1.1", "C1.1"], [11, 0])])
def test_a_subset_keeps_the_taxa(with_taxa, tmp_path, ids, expected):
    kinseek.subset(with_taxa, ids, tmp_path / "few.h5")
    assert [result.hits[0].taxid for result in kinseek.search(tmp_path / "few.h5", tmp_path / "few.h5")] == expected


def test_diamonds_own_database_is_never_replaced(tmp_path):
    path = shutil.copy(DIAMONDS_OWN, tmp_path)
    with pytest.raises(kinseek.OptionError, match=r"small\.dmnd: is DIAMOND's"):
        kinseek.Database.open(path).append({"new": "MKVLEWQPHF"})
    assert_refused(run("cluster", path, "--store"), "small.dmnd: is DIAMOND's")
    assert (tmp_path / "small.dmnd").read_bytes() == DIAMONDS_OWN.read_bytes()


@needs_diamond
def test_both_programs_read_both_databases_with_their_taxa(folder, tmp_path, write):
    tree = {7 if taxid == BIG else taxid: (7 if parent == BIG else parent, rank.replace("domain", "superkingdom").replace("realm", "clade"), name) for taxid, (parent, rank, name) in TREE.items()}  # fmt: skip
    tree = dict(sorted(tree.items(), reverse=True))  # DIAMOND 2.1.3 needs rising taxids.
    dump, first, second = write_dump(tmp_path / "dump", tree), PROTEINS["p0"], PROTEINS["p1"]
    targets = {"A1.1 one": first, "A2.1 two": substituted(first, [9], RESIDUES), "B1.1 a\x01B2.1 b": second, "C1.1": PROTEINS["p2"]}  # fmt: skip
    pairs = {"A1": 12, "A2": 13, "B1": 21, "B2": 12}
    table = "accession\taccession.version\ttaxid\tgi\n" + "".join(f"{a}\t{a}.1\t{t}\t0\n" for a, t in pairs.items())
    making = f"makedb --in {write('t.faa', fasta_text(targets))} --taxonmap {write('map', table)} --quiet "
    making += f"--taxonnodes {dump}/nodes.dmp --taxonnames {dump}/names.dmp -d {tmp_path}/"
    run("diamond", *f"{making}ours".split(), check=True)
    subprocess.run(["diamond", *f"{making}peer".split()], check=True)
    ours_bytes, peers_bytes = ((tmp_path / f"{name}.dmnd").read_bytes() for name in ("ours", "peer"))
    (header, start), (peers_header, _) = (dmnd.parse_header("", each) for each in (ours_bytes, peers_bytes))
    assert header[1:-1] == peers_header[1:-1]
    assert ours_bytes[start : header.nodes] == peers_bytes[start : header.nodes]
    assert ours(folder, f"blastp -d {tmp_path}/ours -k 1 -f 6 sscinames")[:2] == [["Alpha prima"], ["Alphaceae"]]
    for flags in (
        "-f 102",
        "-f 6 qseqid sseqid staxids",
        "--taxonlist 13 -f 6 sseqid",
        "--taxon-exclude 11 -k1 -f 6 sseqid",
    ):
        words = ["blastp", "-q", folder / "blastp.fasta", "--quiet", "--comp-based-stats", "0", *flags.split(), "-d"]
        expected = subprocess.check_output(["diamond", *words, tmp_path / "ours"])
        found = run("diamond", *words, tmp_path / "peer", check=True).stdout
        assert found == expected != b"" or "exclude" in flags
    assert b"C1.1" in found and b"A1.1" not in found


@needs_diamond
@pytest.mark.parametrize("line", ["dbinfo", "getseq", "getseq --seq 2 3"])
def test_dbinfo_and_getseq(folder, line):
    words = [*line.split(), "-d", "peer", "--quiet"]
    expected = subprocess.check_output(["diamond", *words], cwd=folder)
    assert run("diamond", *words, cwd=folder, check=True).stdout.split() == expected.split()


def test_a_damaged_cache_is_built_again(folder, tmp_path):
    shutil.copy(folder / "ours.dmnd", tmp_path)
    expected = ours(folder, f"blastp -d {tmp_path}/ours")
    (cache,) = tmp_path.glob("ours.dmnd.kinseek-*.h5")
    cache.write_bytes(cache.read_bytes()[:5000])
    assert ours(folder, f"blastp -d {tmp_path}/ours") == expected != []


def test_the_titles_of_a_merged_record(write):
    protein = next(iter(PROTEINS.values()))
    queries = write("q.fasta", fasta_text({"Q1\x01Q2 query": protein}))
    targets = {"A.1 kinase [Aa bb]\x01B.1 enzyme [Cc dd]": protein, "C.1\x01D.1 a->b": protein}
    words = ["diamond", "blastp", "-q", queries, "-d", write("t.fasta", fasta_text(targets)), "--quiet", "-f", "6"]
    words += ["qseqid", "sseqid", "sallseqid", "stitle", "salltitles"]
    expected = [
        ["Q1", "A.1", "A.1;B.1", "A.1 kinase [Aa bb]", "A.1 kinase [Aa bb]<>B.1 enzyme [Cc dd]"],
        ["Q1", "C.1", "C.1;D.1", "C.1", "C.1<>D.1 a->b"],
    ]
    assert rows_of(run(*words, check=True).stdout) == expected
    if shutil.which("diamond"):
        assert rows_of(subprocess.check_output(words)) == expected
