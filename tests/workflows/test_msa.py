import shutil
from itertools import combinations

import gemmi
import numpy as np
import pytest

import kinseek
from families import CHAINS, CLUSTERS, MEMBERS, a3m_rows, family, ids_in, without_twins, write_database, write_tables
from helpers import STRUCTURES, assert_refused, fasta_text, hits, mutate, random_protein, run, strings
from kinseek.api.internals import internal_of
from kinseek.workflows.msa.templates import Templates

A, B, C = CHAINS.values()
LETTERS = {header.split()[0]: text for header, text in MEMBERS.items()}


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    return write_database(tmp_path_factory.mktemp("msa"))


def a3m(query, database, **options):
    (found,) = kinseek.msa({"q": query}, database, **options)
    return found.a3m


def test_clusters_are_expanded_and_thinned(database):
    text = a3m(A, database)
    assert a3m_rows(text)[0] == ("q", A) and {len(letters) for _, letters in a3m_rows(text)} == {len(A)}
    assert len(ids_in(text)[1:]) == len(family("a")) and without_twins(ids_in(text)[1:]) == family("a")
    assert set(ids_in(a3m(A, database, filter=False))[1:]) == family("a", range(4))


def test_a_row_is_the_stretch_that_its_header_names(database):
    lines = a3m(A, database).splitlines()
    for header, row in zip(lines[2::2], lines[3::2], strict=True):
        name, _, identity, _, *numbers = header[1:].split("\t")
        qstart, qend, qlen, tstart, tend, tlen = map(int, numbers)
        assert row.replace("-", "").upper() == LETTERS[name][tstart : tend + 1]
        assert (len(row) - len(row.lstrip("-")), qlen - 1 - len(row) + len(row.rstrip("-"))) == (qstart, qend)
        matches = [letter for letter in row if not letter.islower()]
        assert float(identity) == pytest.approx(sum(map(str.__eq__, matches, A)) / len(row.strip("-")), abs=1e-3)
        assert (qlen, tlen) == (len(A), len(LETTERS[name])) and sum(map(str.islower, row)) >= 4 * name.endswith("_2")


def test_a_flat_input_works_and_each_repeat_gets_a_row():
    rng = np.random.default_rng(1)
    targets = MEMBERS | {"twice": mutate(B, 0.2, rng) + random_protein(30, rng) + mutate(B, 0.2, rng)}
    assert sorted(ids_in(a3m(B, targets))[1:]) == sorted([*family("b", range(4)), "twice", "twice"])


@pytest.mark.parametrize(
    ("pairing", "expected"),
    [
        ("greedy", [["a12", "b12", "c12"], ["a13", "DUMMY", "c13"], ["a21", "b21", "DUMMY"]]),
        ("complete", [["a12", "b12", "c12"]]),
        ("none", []),
    ],
)
def test_a_complex_is_paired_by_species(pairing, expected, database):
    text = a3m(f"{A}:{B}:{A}:{C}", database, pairing=pairing)
    first, *rows = a3m_rows(text)
    assert text.startswith("#150,90,120\t2,1,1\n") and first == ("101\t102\t103", A + B + C)
    assert {len(letters) for _, letters in rows} == {360}
    assert [[name.split("_")[0] for name in header.split("\t")] for header, _ in rows[: len(expected)]] == expected
    for names, (_, letters) in zip(expected, rows, strict=False):
        assert [set(part) == {"-"} for part in (letters[:150], letters[150:240], letters[240:])] == [name == "DUMMY" for name in names]  # fmt: skip
    unpaired = dict(rows[len(expected) :])
    assert unpaired["102"] == "-" * 150 + B + "-" * 120
    assert all(set(letters[:150] + letters[240:]) == {"-"} for header, letters in unpaired.items() if header[0] == "b")


def test_copies_of_one_chain_and_a_database_without_taxa(database):
    assert a3m(f"{B}:{B.lower()}*:", database) == "#90\t2\n" + a3m(B, database).replace(">q", ">101")
    found = kinseek.msa({"q": f"{A}:{B}"}, MEMBERS)
    assert ids_in(next(found).a3m)[:2] == ["101", "101"] and found.report.counts["unpaired_complexes"]


def test_env_and_templates(database, tmp_path):
    structures = kinseek.Database.create(tmp_path / "pdb.h5", STRUCTURES)
    queries = {"a": A, "capsid": strings(structures)["1A8O"], "none": "MKW"}
    first, capsid, none = kinseek.msa(queries, database, env=database.with_name("env.fasta"), templates=structures)
    assert ids_in(first.a3m) == [*ids_in(a3m(A, database).replace(">q", ">a")), "env_a"] and not first.templates
    (fields,) = (line.split("\t") for line in capsid.templates.splitlines())
    assert fields[:10] == ["capsid", "1a8o_A", "1.000", "70", "0", "0", "1", "70", "1", "70"] and fields[12] == "70M"
    assert none.a3m == ">none\nMKW\n"


def test_alignments_depend_on_no_other_query_thread_or_index(database, tmp_path):
    queries = {name: mutate(A + B, 0.2, np.random.default_rng(name)) for name in range(20)}
    queries = {str(name): text for name, text in queries.items()}
    expected = [each.a3m for each in kinseek.msa(queries, database, threads=1)]
    indexed = kinseek.Database.open(shutil.copy(database, tmp_path))
    indexed.create_index(expand=True)
    assert [each.a3m for each in kinseek.msa(queries, indexed, threads=3)] == expected
    assert next(kinseek.msa({"7": queries["7"]}, database)).a3m == expected[7]


def test_the_index_of_representatives_is_used_and_follows_changes(database, tmp_path, write):
    changed = kinseek.Database.open(shutil.copy(database, tmp_path))
    changed.create_index(expand=True)
    log = run("msa", write("q.fa", fasta_text(CHAINS)), changed.path, "-o", tmp_path / "out", "-v", check=True).stderr
    assert b"mapped from the database" in log and b"built in memory" not in log
    changed.append({"new": (new := random_protein(100, np.random.default_rng(5)))})
    assert ids_in(a3m(new, changed)) == ["q", "new"]
    with kinseek.cluster(changed, min_seq_id=0.95) as clusters:
        clusters.store()
    assert without_twins(ids_in(a3m(C, changed.path))[1:]) == family("c")
    with pytest.raises(kinseek.OptionError, match="needs stored clusters"):
        kinseek.Database.create(tmp_path / "flat.h5", CHAINS).create_index(expand=True)


def test_an_interrupted_run_goes_on(database, tmp_path):
    queries, folder = {"../x": A, "same": B, "SAME": C, "pair": f"{A}:{C}"}, tmp_path / "out"

    def interrupted():
        def stop(_):
            if len(list(folder.glob("*.a3m"))) == 2:
                raise KeyboardInterrupt

        internal_of(alignments := kinseek.msa(queries, database)).on_done = stop
        with pytest.raises(KeyboardInterrupt):
            alignments.write(folder)

    interrupted()
    with pytest.raises(kinseek.OptionError, match="--evalue changed"):
        kinseek.msa(queries, database, evalue=1).write(folder)
    queries["same"] = C  # It is done, but not for this sequence.
    (resumed := kinseek.msa(queries, database)).write(folder)
    assert resumed.report.survivors["queries"] == 2  # These are the distinct chains that were left.
    names = ["_._x.a3m", "same.a3m", "SAME~2.a3m", "pair.a3m"]
    assert {path.name for path in folder.iterdir()} == {*names, "pair.json", "pair.yaml", "pair_0.csv", "pair_1.csv"}
    assert [(folder / name).read_text() for name in names] == [each.a3m for each in kinseek.msa(queries, database)]


@pytest.mark.parametrize("other", [{"c": C}, {"a": A}, {"a": A, "c": C}])
def test_runs_share_a_folder(other, database, tmp_path):
    def run_the_other(_):
        kinseek.msa(other, database).write(tmp_path)

    internal_of(alignments := kinseek.msa({"a": A, "b": B}, database)).on_done = run_the_other
    alignments.write(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {f"{name}.a3m" for name in ("a", "b", *other)}


def template_names(query, templates):
    (found,) = kinseek.msa({"q": query}, {"t": query}, templates=templates)
    return [line.split("\t")[1] for line in found.templates.splitlines()]


def test_copies_of_a_chain_do_not_crowd_out_other_templates():
    rng = np.random.default_rng(1)
    capsid = {f"1abc-assembly1.cif.gz_A-{number}": B for number in range(2, 700)}
    others = {f"2x{number:02}_B": mutate(B, 0.3, rng) for number in range(25)} | {"my_gene-2": mutate(B, 0.3, rng)}
    first, *rest = template_names(B, capsid | others)
    assert first == "1abc_A" and sorted(rest) == sorted(others)


@pytest.mark.parametrize(
    ("file", "chains", "options", "expected"),
    [
        ("1abc-assembly2.cif", ["A-2", "A-3-61", "B", "B-2"], {}, ["1abc_A", "1abc_B"]),
        ("1ABC_assembly1.cif", ["A", "A-2"], {}, ["1abc_A"]),
        ("pdb_00001abc.cif", ["a", "A"], {"model_name_mode": 1}, ["1abc_a", "1abc_A"]),
        ("1abc_B.cif", ["B"], {"chain_name_mode": 1}, ["1abc_B"]),
        ("design.cif", ["A", "A-2"], {}, ["design_A", "design_A-2"]),
    ],
)
def test_templates_are_named_as_in_their_entry(file, chains, options, expected, tmp_path):
    structure = gemmi.read_structure(str(STRUCTURES / "1emd_A.pdb.gz"))
    model, chain = structure[0], structure[0][0].clone()
    del model[:]
    for name in chains:
        chain.name = name
        model.add_chain(chain)
    structure.setup_entities()
    structure.make_mmcif_document().write_file(str(tmp_path / file))
    made = kinseek.Database.create(tmp_path / "pdb.h5", tmp_path / file, **options)
    assert template_names(next(iter(strings(made).values())), made) == expected
    ((_, content),) = Templates(internal_of(made).records).files(expected)
    written = gemmi.make_structure_from_block(gemmi.cif.read_string(content)[0])[0]
    assert [each.name for each in written] == [name.partition("_")[2] for name in expected]


def test_a_given_filter_holds_at_any_depth(database):
    rows = np.array([list(letters) for _, letters in a3m_rows(a3m(A, database, max_seq_id=0.6, qid=0))])
    filled = [((one != "-") & (other != "-"), one == other) for one, other in combinations(rows, 2)]
    assert len(rows) > 3 and max(same[both].mean() for both, same in filled) <= 0.6
    assert ids_in(a3m(A, database, qsc=9)) == ["q"]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (">q\n" + "ACGT" * 50, [], "was read as DNA"),
        (">q\nMKV|LLW\n", [], "line 2, record q: '|' is not a residue"),
        (">ok\nMKVLLW\n>q\n::\n", [], "record q: has no residues"),
        (">q\n" + "MKVLW" * 8001, [], "over the limit of 40,000"),
        (">q\nMKVLLW\n", ["--qid", "0.5,0.2"], "rising numbers"),
        (">q\nMKVLLW\n", ["--filter", "0", "--diff", "9"], "--diff does not apply"),
    ],
    ids=range(6),
)
def test_bad_queries_and_options_are_refused(text, flags, message, database, write, tmp_path):
    assert_refused(run("msa", write("q.fa", text), database, "-o", tmp_path / "out", *flags), message)
    assert not (tmp_path / "out").exists()


def test_colabfolds_tables_give_members_clusters_and_taxa(database, tmp_path):
    opened = kinseek.Database.open(database)
    assert strings(opened) == LETTERS and opened.info()["clusters"] == len(CLUSTERS)
    assert {hit.taxid for hit in hits({"q": C}, opened, expand=True)} == {12, 13}
    write_tables(tmp_path / "t")
    assert strings(kinseek.Database.create(tmp_path / ".folder.h5", tmp_path)) == LETTERS
    assert set(strings(kinseek.Database.create(tmp_path / "r.h5", tmp_path / "t.tsv", members=False))) == set(CLUSTERS)
    (tmp_path / "t_h.tsv").write_text("0\tonly one\n")
    assert_refused(run("createdb", tmp_path / "t", "-o", tmp_path / "x.h5"), "t_h.tsv: has no line for the key 1")


def test_the_filter_serves_a3m_output_and_profiles(write, tmp_path):
    query, targets = write("q.fa", fasta_text({"q": A})), write("t.fa", fasta_text(MEMBERS))
    whole = run("search", query, targets, "--format", "a3m", check=True).stdout.decode()
    thinned = run("search", query, targets, "--format", "a3m", "--max-seq-id", 0.9, check=True).stdout.decode()
    kept = kinseek.filter_rows(whole.splitlines()[1::2], max_seq_id=0.9)
    assert a3m_rows(thinned) == [a3m_rows(whole)[n] for n in kept] and len(kept) == 1 + len(family("a"))
    assert_refused(run("search", query, targets, "--diff", 5), "--diff applies only with --format a3m")
    rows = [letters for _, letters in a3m_rows(whole)]
    alone, close = kinseek.Profile.from_alignment([A]), kinseek.Profile.from_alignment(rows, qid=0.99)
    assert np.array_equal(close.bits(), alone.bits())
    assert not np.array_equal(kinseek.Profile.from_alignment(rows).bits(), alone.bits())
    with pytest.raises(kinseek.InputError, match="row 2: has other columns"):
        kinseek.filter_rows(["MKV", "MK"])
