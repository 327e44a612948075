"""Complexes in the notations of ColabFold, Boltz and Chai, and the files that Boltz and AlphaFold 3 take."""

import csv
import gzip
import json
import re
from pathlib import Path

import pytest
import yaml

import kinseek
from families import CHAINS, a3m_rows, write_database
from helpers import assert_refused, run

A, B, C = CHAINS.values()
SMILES = r"N#C/C=C\c1cc[n+](*)cc1.[Cl-:1]"
NOTATIONS = {
    "colabfold": f">job one\nsmiles|{SMILES.replace(':', ';')}:{A}:\n{B}:DNA|acgt|2:{A}:rna|ACGU\n# a comment: a|b\n",
    "boltz": f">A|smiles\n{SMILES}\n>B|protein|empty\n{A}\n> C|PROTEIN two\n{B}\n>D|dna\nACGT\n>E|dna|\nAC\nGT\n"
    f">F|protein|./a b.a3m\n{A}\n;a comment\n>G|rna\nACGU",
    "chai": f">ligand|name=x\n{SMILES}\n>protein|name=a\n{A}\n>protein|b two\n{B.lower()}\n>dna|d\nACGT\n>DNA|e\nACGT\n"
    f">protein|f\n{A}*\n\n>rna|g\nACGU\n",
}


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    return write_database(tmp_path_factory.mktemp("complexes"))


@pytest.fixture
def written(database, write, tmp_path):
    def inputs_of_predictors(text, **options):
        kinseek.msa(write("job.fasta", text), database, **options).write(out := tmp_path / "out")
        return yaml.safe_load((out / "job.yaml").read_text()), json.loads((out / "job.json").read_text())

    return inputs_of_predictors


def entries(job, *fields):
    return [(kind, *map(entry.get, fields)) for each in job["sequences"] for kind, entry in each.items()]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("notation", NOTATIONS)
def test_only_the_proteins_are_aligned(notation, line_end, database, write):
    path = write("job.fa.gz", gzip.compress(NOTATIONS[notation].replace("\n", line_end).encode()))
    (found,) = alignments = kinseek.msa(path, database)
    assert found == next(kinseek.msa({"job": f"{A}:{B}:{A}"}, database))
    assert alignments.report.counts == {"other_molecules": 4}


@pytest.mark.parametrize("notation", NOTATIONS)
def test_all_molecules_reach_the_predictors(notation, written):
    for job in written(NOTATIONS[notation]):
        assert entries(job, "id", "sequence", "smiles") == [
            ("ligand", ["A"], None, SMILES),
            ("protein", ["B", "F"], A, None),
            ("protein", ["C"], B, None),
            ("dna", ["D", "E"], "ACGT", None),
            ("rna", ["G"], "ACGU", None),
        ]


@pytest.mark.parametrize(("given", "expected"), [("H L NO", "H L NO"), ("H1 L M", "A B C"), ("H H M", "A B C")])
def test_boltzs_chain_ids_are_kept_if_alphafold_takes_them(given, expected, written):
    boltz, af3 = written(">{}|protein\n{A}\n>{}|protein\nGATTACA\n>{}|ccd\nno\n".format(*given.split(), A=A))
    assert entries(boltz, "id") == entries(af3, "id")
    assert [ids for _, (ids,) in entries(af3, "id")] == expected.split()
    assert (entries(boltz, "ccd")[2], entries(af3, "ccdCodes")[2]) == (("ligand", "NO"), ("ligand", ["NO"]))


def test_modified_residues_and_glycans(written, caplog):
    text = f">protein|a\n(MSE){B}\n(sep)[HY3]U(ZZ9)\n>rna|b\nA(PSU)G\n>glycan|c\nNAG(4-1 NAG(4-1 BMA))(6-1 FUC)\n"
    boltz, af3 = written(text)
    protein, strand, glycan = (next(iter(each.values())) for each in af3["sequences"])
    changes = [(1, "MSE"), (92, "SEP"), (93, "HY3"), (95, "ZZ9")]
    assert protein["modifications"] == [{"ptmPosition": at, "ptmType": code} for at, code in changes]
    assert entries(boltz, "modifications")[0][1] == [{"position": at, "ccd": code} for at, code in changes]
    assert (protein["sequence"], a3m_rows(protein["unpairedMsa"])[0][1]) == (f"M{B}SPUX", f"M{B}SPXX")
    assert (strand["sequence"], strand["modifications"]) == ("AUG", [{"basePosition": 2, "modificationType": "PSU"}])
    assert glycan["ccdCodes"] == entries(boltz, "ccd")[2][1] == ["NAG", "NAG", "BMA", "FUC"]
    links = (1, "O4", 2), (2, "O4", 3), (1, "O6", 4)
    bonds = [[["C", parent, atom], ["C", child, "C1"]] for parent, atom, child in links]
    assert af3["bondedAtomPairs"] == [list(each["bond"].values()) for each in boltz["constraints"]] == bonds
    assert "X stands for 1 modified residue (first: ZZ9 in job)" in caplog.text


def test_a_modified_copy_shares_the_alignment_and_stays_apart(written, tmp_path):
    boltz, af3 = written(f">protein|a\n{B}S\n>protein|b\n{B}(SEP)\n")
    table = str(tmp_path / "out/job_0.csv")
    assert entries(boltz, "sequence", "msa") == [("protein", f"{B}S", table), ("protein", f"{B}X", table)]
    assert [(sequence, len(changes)) for _, sequence, changes in entries(af3, "sequence", "modifications")] == [
        (f"{B}S", 0),
        (f"{B}S", 1),
    ]


def test_both_predictors_get_the_pairs_of_the_a3m(written, database, tmp_path):
    boltz, af3 = written(f">job\n{A}:{B}:{A}:{C}\n", env=database.with_name("env.fasta"))
    pairs = [letters for _, letters in a3m_rows((tmp_path / "out/job.a3m").read_text())[1:4]]
    for place, (chain, start) in enumerate(((A, 0), (B, 150), (C, 240))):
        own = {key: part for key, row in enumerate(pairs, 1) if (part := row[start:][: len(chain)]).strip("-")}
        alone = next(kinseek.msa({"query": chain}, database, env=database.with_name("env.fasta"))).a3m
        table = csv.DictReader(Path(entries(boltz, "msa")[place][1]).read_text().splitlines())
        rows = [(int(row["key"]), re.sub("[a-z]", "", row["sequence"])) for row in table]
        assert rows == [(0, chain), *own.items(), *((-1, letters) for _, letters in a3m_rows(alone)[1:])]
        _, unpaired, paired, templates = entries(af3, "unpairedMsa", "pairedMsa", "templates")[place]
        first, *rest = a3m_rows(paired)
        named = [(re.match(r"tr\|[A-Z]{6}\|[A-Z]+_([0-9A-Z]{1,5}) ", header), row) for header, row in rest]
        assert {int(name[1], 36) + 1: row for name, row in named if name} == own and len(own) == (3, 2, 2)[place]
        assert (unpaired, first[1], templates) == (alone, chain, [])


@pytest.mark.parametrize(("second", "pairing"), [(A, "greedy"), (B, "none")], ids=["copies", "unpaired"])
def test_without_pairs_there_are_no_keys(second, pairing, written, tmp_path):
    _, af3 = written(f">job\n{A}:{second}\n", pairing=pairing)
    assert {line.split(",")[0] for line in (tmp_path / "out/job_0.csv").read_text().splitlines()} == {"key", "-1"}
    assert {paired for _, paired in entries(af3, "pairedMsa")} == {""}


def test_a_folder_has_a_complex_in_each_file(database, write, tmp_path):
    (tmp_path / "in").mkdir()
    write("in/pair.fasta", f">A|protein\n{A}\n>B|protein\n{B}\n")
    write("in/plain.fasta", f">polA|DNA polymerase\n{B}\n# a|b\n>C|protein\n{C}\n")
    write("in/rna.fasta", ">rna|alone\nACGU\n")
    (alignments := kinseek.msa(tmp_path / "in", database)).write(tmp_path / "out")
    names = {path.name for path in (tmp_path / "out").iterdir() if not path.name.startswith("pair")}
    assert names == {"polA_DNA.a3m", "C_protein.a3m"} and alignments.report.counts == {"skipped_files": 1}
    assert [each.chains for each in kinseek.msa(tmp_path / "in/pair.fasta", database, reader="fasta")] == [(A,), (B,)]


def test_formats_are_chosen(database, write, tmp_path):
    arguments = ("msa", write("q.fa", f">q\n{B}\n"), database, "-o", tmp_path / "out", "--formats")
    assert_refused(run(*arguments, "csv"), "must be some of a3m, boltz, af3")
    run(*arguments, "af3,boltz", check=True)
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"q.json", "q.yaml", "q_0.csv"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (">ok\nMKVLW\n>q\nMKVLW:ccd|ATP|two\n", "line 3, record q: the number of copies is 'two'"),
        (">q\nMKVLW:ccd|ATP|999999999\n", "more molecules than the limit of 1,000"),
        (">q\nMKVLW:smiles|c1:c:c:c:c:c1\n", "write a semicolon"),
        (">q\nMKVLW:smiles|[CH4:1]\n", "write a semicolon"),
        (">q\nMKVLW:dna|\n", "the dna is empty"),
        (">q\nccd|ATP:\ndna|AC\nGT:\nMKV!W\n", "line 5, record q: '!' is not a residue"),
        (">A|ccd\nATP\n>B|protein\nMKVLW\n\n>C|protein\nMK(W\n", "line 7, record job: '(' is not a residue"),
        (">A|protein\nMKVLW\n>B|ligand\nCCO\n", "line 3, record B|ligand: the header is not in Boltz's notation"),
        (">A|protein\n>B|protein\nMKVLW\n", "line 1, record A|protein: has no residues"),
        (">A|protein\nMKV:LW\n", "':' is not a residue"),
        (">protein|a\nMKVLW\n>dna|b\nAC-GT\n", "line 3, record dna|b: '-' is not a base"),
        (">protein|a\nMKVLW\n>glycan|b\nNAG(4-1 NAG\n", "is no glycan"),
        (">q\nMKVLW>r\nMKVLE:ccd|ATP\n", "line 1, record q: a header must start a line"),
        (">A|protein\nMKVLW>B|protein\nMKVLE\n", "a header must start a line"),
        (">ligand|a\nCCO\n", "has no protein"),
        (">protein|a\nMKVLW\n" * 1001, "over the limit of 1,000 molecules"),
    ],
    ids=range(16),
)
def test_bad_complexes_are_refused(text, message, database, write):
    with pytest.raises(kinseek.InputError, match=re.escape(message)):
        kinseek.msa(write("job.fa", text), database)


def test_a_name_that_is_used_again_keeps_nothing_of_the_earlier_complex(database, write, tmp_path):
    def contents():
        return {path.name: path.read_text() for path in out.iterdir()}

    out = tmp_path / "out"
    kinseek.msa(write("holo.fa", f">r\n{A}:{B}:ccd|ATP\n>r_1\n{B}:{C}\n"), database).write(out)
    for name in ("r_2.csv", "r.m8", "s.yaml", "s.json", "s_0.csv"):
        write(f"out/{name}", "key,sequence\n")
    before = contents()
    (alignments := kinseek.msa({"r": C, "s": C}, database)).write(out)
    changed = {name for name, _ in contents().items() ^ before.items()}
    assert changed == {"r.a3m", "r.yaml", "r.json", "r_0.csv", "r_1.csv", "s.a3m"} and not (out / "r_1.csv").exists()
    for name in ("r.yaml", "r.json"):
        assert entries(yaml.safe_load(contents()[name]), "sequence") == [("protein", C)]
    assert alignments.report.counts == {"earlier_files": 1}


@pytest.mark.parametrize("options", [{}, {"query_type": "protein"}])
@pytest.mark.parametrize("last", [f"ccd|ATP|2:{B}", B], ids=["ligand", "protein"])
@pytest.mark.parametrize("row", ["{},{}\n", "{}; {}\n", '"{1}"\t"{0}"\tnote\r\n'])
def test_colabfolds_table_gives_what_its_fasta_does(row, last, options, database, write, tmp_path):
    jobs = {"plain": A, "job": f"{A}:{last}"}
    table = "\ufeff" + "".join(row.format(*each) for each in [("ID", "Sequence"), *jobs.items()]) + "\n"
    fasta = "".join(f">{name}\n{text}\n" for name, text in jobs.items())
    for name, text in (("csv", table), ("fa", fasta)):
        kinseek.msa(write(f"jobs.{name}", text), database, **options).write(tmp_path / name)
    for file in ("plain.a3m", "job.json"):
        assert (tmp_path / "csv" / file).read_text() == (tmp_path / "fa" / file).read_text()


@pytest.mark.parametrize(("cell", "cause"), [("MK!V:ccd|ATP", "'!' is not"), ("MKV:ccd|ATP|x", "number of copies")])
def test_a_bad_row_of_a_table_is_named_by_its_line(cell, cause, database, write):
    with pytest.raises(kinseek.InputError, match=rf"jobs.csv, line 4\b.*{cause}"):
        kinseek.msa(write("jobs.csv", f"id,sequence\na,{A}\nb,{B}\nc,{cell}\n"), database)


@pytest.mark.parametrize("header", ["ligand|name=b", "B|smiles"])
def test_a_ligand_after_a_plain_header_is_warned_of(header, database, write, caplog):
    list(kinseek.msa(write("job.fa", f">kinase\n{A}\n>{header}\nCCCCNCCO\n"), database))
    assert "ligand or nucleic acid at line 3 counts as a protein" in caplog.text


def test_a_quote_that_is_never_closed_is_refused_early(database, write):
    with pytest.raises(kinseek.InputError, match="over the limit of 4 MB"):
        kinseek.msa(write("jobs.csv", f'id,sequence\na,{A}:ccd|ATP\nb,"' + f"{A}\n" * 60_000), database)
