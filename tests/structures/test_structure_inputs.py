"""Further formats of structures, lists of paths, the choice of files, names, and masks."""

import gzip
import io
import shutil
from pathlib import Path

import foldcomp
import gemmi
import numpy as np
import pytest
from biotite.structure.io import pdbx

import kinseek
from foldseek import entries_of, points_of, write_database, write_part
from helpers import STRUCTURES, assert_refused, hits, run, strings, table
from kinseek.testing import check_reader

CIF, PDB = STRUCTURES / "1A8O.cif.gz", STRUCTURES / "1emd_A.pdb.gz"
COLUMNS = "qheader,qseq,q3di,qca,qresnums,qchain"


def binary_cif(compressed):
    text, binary = pdbx.CIFFile.read(io.StringIO(gzip.decompress(CIF.read_bytes()).decode())), pdbx.BinaryCIFFile()
    atoms = pdbx.get_structure(text, model=1, extra_fields=["b_factor"])
    pdbx.set_structure(binary, atoms)
    binary.block["struct"] = pdbx.BinaryCIFCategory({"title": [text.block["struct"]["title"].as_item()]})
    (pdbx.compress(binary) if compressed else binary).write(stream := io.BytesIO())
    return stream.getvalue()


def fcz():
    lines = [
        line[:72].ljust(80)
        for line in gzip.decompress(PDB.read_bytes()).decode().splitlines()
        if line.startswith("ATOM")
    ]
    return foldcomp.compress("1emd_A", "\n".join(lines) + "\n")


FORMATS = {
    "1A8O.bcif": lambda: binary_cif(False),
    "1A8O.bcif.gz": lambda: gzip.compress(binary_cif(True)),
    "1A8O.json": lambda: gemmi.cif.read(str(CIF)).as_json(mmjson=True),
}


@pytest.mark.parametrize("name", FORMATS)
def test_other_encodings_of_mmcif_give_the_same(name, write):
    path = write(name, FORMATS[name]())
    assert table(path, CIF, COLUMNS) == table(CIF, CIF, COLUMNS)
    check_reader("mmjson" if "json" in name else "bcif", path)


def test_foldcomp_files_and_databases(write, tmp_path):
    (expected,), path = hits(PDB, PDB), write("1emd_A.fcz", fcz())
    write_part(tmp_path / "db", {3: fcz(), 7: fcz()}, 12)
    Path(tmp_path / "db.lookup").write_text("3\tfirst.pdb\t0\n7\tsecond\t0\n")
    found = hits([path, tmp_path / "db"], PDB)
    assert [hit.query for hit in found] == ["1emd_A", "first", "second"]
    for hit in found:
        assert hit.qseq == expected.qseq and np.abs(points_of(hit.qca) - points_of(expected.qca)).max() < 0.6
        assert np.mean(np.array(list(hit.q3di)) == list(expected.q3di)) > 0.9
    check_reader("foldcomp", path)
    assert_refused(run("search", write("cut.fcz", fcz()[:-1]), PDB), "cut.fcz", "truncated")
    assert_refused(run("search", write("bad.fcz", fcz()[:83] + b"\x7f" + fcz()[84:]), PDB), "anchors")


def queries(*arguments, **options):
    found = run("search", *arguments, "--format-output", "query", check=True, **options).stdout.decode()
    return list(dict.fromkeys(found.split()))


def test_a_list_of_paths(write, tmp_path):
    shutil.copy(CIF, write("sub/with space.cif.gz", ""))
    text = f'path\tnote\r\n{PDB}\tfirst\r\n\r\n# gone.pdb\r\n"with space.cif.gz"\r\n'
    assert queries(write("sub/paths.tsv", text.encode("utf-16")), STRUCTURES) == ["1emd_A", "with_space"]
    assert queries(write("folders.txt", "sub\n"), STRUCTURES, cwd=tmp_path) == ["with_space"]
    assert_refused(run("search", write("bad.tsv", f"{PDB}\ngone.pdb\n"), PDB), "bad.tsv, line 2", "gone.pdb")


def test_files_are_chosen_by_name(tmp_path):
    archive = shutil.make_archive(tmp_path / "all", "gztar", STRUCTURES)
    for source in (STRUCTURES, archive):
        found = table(CIF, source, "target", evalue=1e6, prefilter="none", file_include=r"^d\d", file_exclude="lfm")
        assert sorted(found.split()) == ["d1cih__", "d2pcbb_"]
    assert_refused(
        run("createdb", STRUCTURES, "-o", tmp_path / "db.h5", "--file-include", "*.pdb"), "regular expression"
    )
    assert_refused(run("easy-search", CIF, STRUCTURES, tmp_path / "x", "tmp", "--file-exclude", "."), "no sequences")


def test_names_may_always_have_chain_and_model():
    assert queries(CIF, CIF, "--chain-name-mode", 1) == ["1A8O_A"]
    (hit,) = hits(CIF, CIF, chain_name_mode=1, model_name_mode=1, multimer=True)
    assert (hit.query, hit.qcomplex) == ("1A8O_MODEL_1_A", "1A8O_MODEL_1")


@pytest.fixture
def half_sure(write):
    """Two chains in one, of which only the second has high B-factors."""
    lines = []
    for first, name, bfactor in ((100, "d1cih__", 30), (1000, "1emd_A", 90)):
        for line in gzip.decompress((STRUCTURES / f"{name}.pdb.gz").read_bytes()).decode().splitlines():
            if line.startswith("ATOM"):
                lines.append(
                    f"{line[:21]}A{first + int(line[22:26]):4d}{line[26:30]}{float(line[30:38]) + first / 5:8.3f}{line[38:60]}{bfactor:6.2f}\n"
                )
    return write("model.pdb", "".join(lines))


@pytest.mark.parametrize("prefilter", ["gapless", "kmer"])
def test_residues_of_low_bfactor_seed_nothing_but_are_aligned(prefilter, half_sure, tmp_path):
    masked = kinseek.Database.create(tmp_path / "masked.h5", half_sure, mask_bfactor_threshold=70)
    (entry,), others = entries_of(masked), kinseek.Database.create(tmp_path / "others.h5", STRUCTURES)
    states = strings(masked, "3di")["model"]
    assert states[:100].islower() and states[-300:].isupper()
    foreign = write_database(
        tmp_path / "db", {0: entry._replace(residues=entry.residues[:110].lower() + entry.residues[110:])}
    )

    def first_letters(model, **options):
        options = {"prefilter": prefilter, "evalue": 1e-8, "max_seqs": 2} | options
        return {hit.target[0] for hit in hits(model, others, **options)}

    assert first_letters(half_sure, max_seqs=6) == first_letters(masked, prefilter="none", max_seqs=6) == {"1", "d"}
    for model in (masked, foreign):
        assert first_letters(model) == {"1"}
        plain = kinseek.Database.create(tmp_path / "both.h5", [model, STRUCTURES / "d2pcbb_.pdb.gz", PDB, CIF])
        assert hits(STRUCTURES / "d1cih__.pdb.gz", plain, prefilter=prefilter, max_seqs=1)[0].target == "d2pcbb_"


def test_a_chain_that_is_masked_whole_is_counted(half_sure):
    process = run("search", half_sure, half_sure, "--mask-bfactor-threshold", 95)
    assert not process.stdout and b"skipped 1 query record in the prefilter" in process.stderr
