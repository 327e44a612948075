import csv
import gzip
import io
import tarfile
from unittest import mock

import gemmi
import numpy as np
import pytest

import kinseek
from capsid import ATOMS, CAPSID, RESIDUES, STATES, pdb
from helpers import QUERIES, STRUCTURES, TARGETS, assert_refused, exported, fasta_text, hits, run, strings, table
from kinseek.io import files
from kinseek.io.helper_processes import HelperDied, HelperProcesses

CIF = gzip.decompress((STRUCTURES / "1A8O.cif.gz").read_bytes()).decode()


def residue(number):
    return [line for line in ATOMS if int(line[22:26]) == number]


def moved(lines, number, record="HETATM", shift=30):
    return [
        f"{record:6}{line[6:22]}{number:4d}{line[26:30]}{float(line[30:38]) + shift:8.3f}{line[38:]}" for line in lines
    ]


def cif_without(*columns):
    document = gemmi.cif.read_string(CIF)
    for column in columns:
        document[0].find_values(f"_atom_site.{column}").erase()
    return document.as_string()


@pytest.fixture
def read(write, tmp_path):
    def read_file(content, name="entry", **options):
        database = kinseek.Database.create(tmp_path / "read.h5", write(name, content), **options)
        return strings(database, "aa"), strings(database, "3di")

    return read_file


VARIANTS = {
    "mmcif": CIF,
    "pdb": CAPSID.make_pdb_string(),
    "gzip": gzip.compress(pdb(ATOMS).encode()),
    "lines end after z": pdb(line[:54] for line in ATOMS)[:-1],
    "old line numbers": pdb(f"{line[:72]}1A8O{n:4d}" for n, line in enumerate(ATOMS)),
    "blank chain": pdb(line[:21] + " " + line[22:] for line in ATOMS),
    "cr": pdb(ATOMS).replace("\n", "\r"),
    "utf-16": CIF.replace("\n", "\r\n").encode("utf-16"),
    "latin-1 remark": b"REMARK   1 \xc5ngstr\xf6m\n" + pdb(ATOMS).encode(),
    "no auth_seq_id or occupancy": cif_without("auth_seq_id", "occupancy"),
    "bare mmcif": cif_without(
        "auth_asym_id", "auth_atom_id", "auth_comp_id", "B_iso_or_equiv", "label_alt_id", "type_symbol", "id"
    ),
    "free amino acid": pdb([*ATOMS, *moved(residue(152), 301)]),
    "free amino acid after TER": pdb([*ATOMS, "TER", *moved(residue(152), 301, "ATOM")]),
    "free dipeptide": pdb([*ATOMS, *moved(residue(152), 301), *moved(residue(153), 302)]),
    "calcium": pdb([*ATOMS, "HETATM  999 CA    CA A 300      10.000  10.000  10.000  1.00  0.00          CA"]),
    "two residue types": pdb(
        each
        for number in range(151, 221)
        for each in (
            [f"{line[:16]}A{line[17:]}" for line in residue(number)]
            + [f"{line[:16]}BSER{line[20:]}" for line in moved(residue(number), number, "ATOM", 0.4)]
            if number == 160
            else residue(number)
        )
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_ordinary_variants_read_alike(read, variant):
    assert read(VARIANTS[variant]) == ({"entry": RESIDUES}, {"entry": STATES})


def test_missing_atoms_and_chain_breaks(read):
    def agreement(lines):
        return np.mean([a == b for a, b in zip(read(pdb(lines))[1]["entry"], STATES, strict=True)])

    assert agreement(line for line in ATOMS if line[12:16] != " CB ") > 0.9
    assert agreement(line for line in ATOMS if line[12:16] == " CA ") > 0.85
    assert (
        read(pdb(line for line in ATOMS if line[12:26] != " CA  GLN A 155"))[0]["entry"] == RESIDUES[:4] + RESIDUES[5:]
    )
    broken = (
        [line for number in range(151, 170) for line in residue(number)]
        + ["TER"]
        + [line for number in range(180, 221) for line in residue(number)]
    )
    assert read(pdb(broken))[0] == {"entry": RESIDUES[:19] + RESIDUES[29:]}
    assert read(pdb(residue(152) + residue(153))) == ({"entry": "DI"}, {"entry": "DD"})


def test_names_models_chains_and_author_numbering(read, write):
    structure = CAPSID.clone()
    structure[0].add_chain(structure[0][0], unique_name=True).name = "a_long_chain_id"
    structure[0][1][0].seqid.icode = "B"
    structure.add_model(structure[0]).num = 2
    text = structure.make_mmcif_document().as_string()
    assert list(read(text, "my file.cif")[0]) == ["my_file_A", "my_file_a_long_chain_id"]
    assert list(read(text, "x.cif", all_models=True)[0])[1:3] == ["x_MODEL_1_a_long_chain_id", "x_MODEL_2_A"]
    rows = table(
        write("q.pdb", pdb(ATOMS)),
        write("x.cif", text),
        "qfile,qchain,tfile,tmodel,tchain,tstart,tresstart,tresend",
        all_models=True,
    )
    assert rows.splitlines()[3].split() == ["q.pdb", "A", "x.cif", "2", "a_long_chain_id", "1", "151B", "220"]


def archive(members, mode="w:gz"):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode=mode) as tar:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    return stream.getvalue()


GOOD = {path.name: path.read_bytes() for path in sorted(STRUCTURES.iterdir())}
BAD = {
    "bad_cut.pdb.gz": GOOD["1emd_A.pdb.gz"][:999],
    "bad_syntax.cif": b"data_x\nloop_\n_atom_site.id\n_atom_site.Cartn_x\n1\n",
    "bad_dna.pdb": b"ATOM      1  P    DC A   1      18.935  34.195  25.617  1.00 64.35           P\n",
    "bad_number.pdb": pdb([*ATOMS[:9], ATOMS[9][:30] + "********" + ATOMS[9][38:]]).encode(),
    "bad_empty": b"",
    "bad_notes.txt": b"hello",
    "bad_stray.fasta": QUERIES.read_bytes(),
}


@pytest.mark.parametrize("form", ["folder", "tar", "list"])
def test_bad_files_are_named_and_never_end_a_batch(write, tmp_path, form):
    members = dict(sorted((GOOD | BAD).items()))
    if form == "list":
        del members["bad_stray.fasta"]
    paths = [write(f"set/{name}", content) for name, content in members.items()]
    given = {"folder": tmp_path / "set", "tar": write("set.tgz", archive(members)), "list": paths}[form]
    with mock.patch.multiple(files, GROUP_FILES=3, GROUPS_BEFORE_HELPERS=1):
        database = kinseek.Database.create(tmp_path / "set.h5", given, threads=2)
    assert database.report.counts == {"skipped_files": len(members) - len(GOOD)}
    assert all(any(name in warning for warning in database.report.warnings) for name in members.keys() - GOOD.keys())
    columns = "query,target,evalue,tset,tsetid,tfile,rmsd"
    assert table(STRUCTURES, database, columns) == table(STRUCTURES, STRUCTURES, columns, threads=1)


def test_nothing_readable_or_a_cut_archive_is_an_error(write, tmp_path):
    write("none/a.pdb", BAD["bad_dna.pdb"])
    assert_refused(run("search", STRUCTURES, tmp_path / "none"), "none: no sequences or structures found")
    assert_refused(run("search", tmp_path / "none/a.pdb", STRUCTURES), "a.pdb: has no protein chain")
    whole = archive(GOOD, "w")
    first_member = 512 + -(-len(next(iter(GOOD.values()))) // 512) * 512
    for cut in (first_member, first_member + 100, first_member + 2000):
        with pytest.raises(kinseek.InputError, match=r"cut\.tar(/\S+)?: the tar archive is (truncated|damaged)"):
            kinseek.search(STRUCTURES, write("cut.tar", whole[:cut]))


def test_helpers_are_other_processes_and_their_death_is_noticed():
    import os

    with HelperProcesses() as helpers:
        assert helpers.call(os.getpid) == helpers.call(os.getpid) != os.getpid()
        with pytest.raises(HelperDied):
            helpers.call(os._exit, 1)
        assert helpers.call(abs, -1) == 1


def test_ready_made_strings_round_trip_in_any_order_and_case(write, tmp_path):
    original = kinseek.Database.create(tmp_path / "files.h5", STRUCTURES)
    residues, states = tmp_path / "aa.fa", tmp_path / "3di.fa"
    run("export", original.path, "--track", f"aa={residues}", "--track", f"3di={states}", check=True)
    assert (residues.read_text(), states.read_text()) == (exported(original), exported(original, track="3di"))
    shuffled = write(
        "lower.fa", fasta_text({name: text.lower() for name, text in reversed(strings(original, "3di").items())})
    )
    run(
        "createdb", "--track", f"aa={residues}", "--track", f"3di={shuffled}", "-o", tmp_path / "strings.h5", check=True
    )
    copy = kinseek.Database.open(tmp_path / "strings.h5")
    assert copy.alphabet == "3di+aa" and strings(copy, "3di") == strings(original, "3di")
    options = {"evalue": 1e-3, "discount_disorder": False}  # Coordinates show some disorder that strings do not.
    assert {(h.query, h.target, h.raw) for h in hits(copy, copy, **options)} == {
        (h.query, h.target, h.raw) for h in hits(original, original, **options)
    }
    assert table(states, copy, query_type="3di") == table(copy, copy, alphabet="3di") != ""
    assert_refused(run("search", copy.path, original.path, "--format-output", "lddt"), "which the queries lack")
    assert_refused(run("search", copy.path, original.path, "--tmscore-threshold", 0.5), "needs coordinates")


@pytest.mark.parametrize(
    ("states", "cause"),
    [
        (">a\nDVV\n", "record b: is missing"),
        (">a\nDVV\n>b\nD\n", "record b: has 1 letters, but 2"),
        (">a\nDVV\n>b\nDD\n>c\nD\n", "record c: is missing"),
    ],
)
def test_tracks_that_do_not_match_are_refused(write, tmp_path, states, cause):
    with pytest.raises(kinseek.InputError, match=cause):
        kinseek.Database.create(
            tmp_path / "x.h5", tracks={"aa": write("aa", ">a\nMKV\n>b\nMW\n"), "3di": write("3di", states)}
        )


def test_proteins_search_structures_by_their_residues(write, tmp_path):
    database = kinseek.Database.create(tmp_path / "s.h5", STRUCTURES)
    residues = write("residues.fa", exported(database))
    assert (
        table(residues, database)
        == table(residues, STRUCTURES)
        == table(STRUCTURES, residues)
        == table(residues, residues)
        != ""
    )
    assert hits({"q": RESIDUES[5:]}, database)[0].tresstart == "156"
    assert_refused(run("search", TARGETS, database.path, "--alphabet", "3di"), "--query-type")


def test_real_files_give_foldseeks_strings(data, tmp_path):
    database = kinseek.Database.create(tmp_path / "all.h5", [data / "structures", data / "globins"])
    residues, states = strings(database, "aa"), strings(database, "3di")
    assert database.report.counts["skipped_files"] == 1 and len(residues["pdb1gdr"]) == 105  # 1bna is DNA.
    with (data / "foldseek_strings.tsv").open() as file:
        for row in csv.DictReader(file, delimiter="\t"):
            name = row["entry"].replace("_MODEL_1", "")
            name = name if name in residues else name.rpartition("_")[0]
            assert residues[name] == row["amino_acids"]
            assert states[name] == row["3di"] or name.startswith("1lzh")  # Its backbone is rebuilt.
