"""The smaller modules of MMseqs2's user guide, beside MMseqs2's own."""

import os
from pathlib import Path

import numpy as np
import pytest

import families
import kinseek
from helpers import fasta_text, gene_for, substituted
from mmseqs_files import entries, kind, lines_of, needs_mmseqs, ours, theirs
from taxa import BIG, PROTEINS, TREE, write_dump

pytestmark = needs_mmseqs
RNG = np.random.default_rng(3)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, before = tmp_path_factory.mktemp("guide"), Path.cwd()
    os.chdir(folder)
    ranks = {"domain": "superkingdom", "realm": "no rank"}
    write_dump(folder / "dump", {7 if t == BIG else t: (7 if p == BIG else p, ranks.get(r, r), n) for t, (p, r, n) in TREE.items()})  # fmt: skip
    Path("dump/merged.dmp").write_text("99\t|\t12\t|\n")
    Path("t.faa").write_text(fasta_text(PROTEINS | {"odd": "MKBZXUOJ" + PROTEINS["g0t12"][:90]}))
    Path("q.faa").write_text(
        fasta_text(
            {
                f"q{n}": substituted(text, [60, 140], "ACDEFGHIKLMNPQRSTVWY")[5:190]
                for n, text in enumerate(PROTEINS.values())
            }
        )
    )
    Path("reads.fna").write_text(
        fasta_text({f"r{n}": gene_for(text[20:70], RNG) for n, text in enumerate(PROTEINS.values())})
    )
    Path("map").write_text("".join(f"{name}\t{name.split('t')[1]}\n" for name in PROTEINS))
    Path("sets.tsv").write_text("".join(f"{group}\t{key}\n" for group, keys in enumerate(([0, 1, 2], [0, 3, 1], [2, 18], [18], [0, 3, 1, 2, 4, 6, 9])) for key in keys))  # fmt: skip
    theirs("""
        createdb t.faa T --shuffle 0
        createdb q.faa Q --shuffle 0
        createdb reads.fna N --shuffle 0
        createtaxdb T tmp --ncbi-tax-dump dump --tax-mapping-file map
        search T T R tmp -a
        filterdb R first --extract-lines 1
        lca T first L
        result2profile T T R P
        tsv2db sets.tsv S
    """)
    os.chdir(before)
    return folder


@pytest.fixture
def both(made, tmp_path, monkeypatch):
    """Run a line with each program, and return the names that OUT had."""
    monkeypatch.chdir(made)

    def run(line):
        for program, name in ((ours, "ours"), (theirs, "theirs")):
            program(line.replace("OUT", f"{tmp_path}/{name}").replace("TMP", f"{tmp_path}/tmp-{name}"))
        return f"{tmp_path}/ours", f"{tmp_path}/theirs"

    return run


@pytest.mark.parametrize(
    "line",
    [
        "prefixid R OUT",
        "prefixid R OUT --prefix x",
        "filtertaxseqdb T OUT --taxon-list 11",
        "filtertaxseqdb T OUT --taxon-list 2&&!13 --subdb-mode 1",
        "filtertaxseqdb T OUT --taxon-list !12",
        "filtertaxseqdb T OUT --taxon-list 21||11&&!21",
        "filtertaxdb T L OUT --taxon-list (12,21)&&10",
        "filtertaxdb T L OUT --taxon-list !2",
        "addtaxonomy T R OUT",
        "addtaxonomy T R OUT --tax-lineage 1 --lca-ranks genus,species",
        "addtaxonomy T R OUT --tax-lineage 2 --pick-id-from 1",
        "aggregatetax T S L OUT",
        "aggregatetax T S L OUT --tax-lineage 1 --lca-ranks family",
        "profile2pssm P OUT --db-output --comp-bias-corr 0",
        "profile2repseq P OUT",
        "translateaa T OUT",
    ],
)
def test_the_entries_are_the_same(both, line):
    own, peers = both(line)
    found, expected = ({key: text for key, text in entries(each).items() if text} for each in (own, peers))
    assert found == expected != {} and kind(own) == kind(peers)


@pytest.mark.parametrize("line", ["prefixid R OUT --tsv --threads 1", "profile2pssm P OUT --threads 1"])
def test_the_text_is_the_same(both, line):
    own, peers = both(line)
    assert sorted(Path(own).read_text().splitlines()) == sorted(Path(peers).read_text().splitlines())


@pytest.mark.parametrize("flags", ["--split 4", "--split 4 --split-aa"])
def test_splitdb(both, flags):
    own, peers = both(f"splitdb T OUT {flags}")
    for part in ("_0_4", "_1_4", "_2_4", "_3_4", "_3_4_h"):
        assert entries(own + part) == entries(peers + part)


def test_flags_that_fail_in_mmseqs2_18(made, tmp_path, monkeypatch):
    monkeypatch.chdir(made)
    ours(f"prefixid first {tmp_path}/named --mapping-file T\naggregatetax T S L {tmp_path}/all --majority 1")
    assert [row[1] for row in lines_of(tmp_path / "named")] == [*PROTEINS, "odd"]
    assert [row[1] for row in lines_of(tmp_path / "all")] == ["10", "11", "21", "0", "10"]


def test_tsv2exprofiledb(both, tmp_path):
    own, peers = both(f"tsv2exprofiledb {families.write_tables(tmp_path / 'tables')} OUT --compressed 0")
    for part in ("", "_h", "_seq", "_seq_h", "_aln"):
        assert (entries(own + part), kind(own + part)) == (entries(peers + part), kind(peers + part))


@pytest.mark.parametrize("line", ["map Q T OUT TMP", "map N T OUT TMP"])
def test_map_finds_the_same_pairs(both, line):
    found, expected = ({tuple(row[:2]) for row in lines_of(each)} for each in both(line))
    assert len(found & expected) >= 0.9 * len(expected) > 0
    assert len(found) <= 1.1 * len(expected)


def test_createlinindex_serves_linsearch(made, tmp_path, monkeypatch):
    """MMseqs2 18's own linsearch finds nothing here, not even copies, so its quickest search stands in."""
    monkeypatch.chdir(tmp_path)
    theirs(f"search {made}/Q {made}/T close tmp -s 1")
    ours(f"createdb {made}/t.faa T\ncreatelinindex T tmp\nlinsearch {made}/Q T R tmp")
    assert "kmer index" in kinseek.Database.open(next(tmp_path.glob("T.kinseek-*"))).info()
    assert {tuple(row[:2]) for row in lines_of("R")} >= {tuple(row[:2]) for row in lines_of("close")} != set()


def test_ungappedprefilter_has_the_same_scores(both):
    found, expected = ({tuple(row[:2]): int(row[2]) for row in lines_of(each)} for each in both("ungappedprefilter Q T OUT --comp-bias-corr 0"))  # fmt: skip
    unsaturated = {pair: score for pair, score in expected.items() if score < 240 and pair[1] != "18"}
    assert expected.keys() - {pair for pair in expected if pair[1] == "18"} <= found.keys()
    assert unsaturated.items() <= found.items() and unsaturated


def test_convertprofiledb(made, tmp_path, monkeypatch):
    """MMseqs2 18 writes these in an older layout, which it cannot search, so only the headers are compared."""
    monkeypatch.chdir(tmp_path)
    text, letters = PROTEINS["g1t12"], "ACDEFGHIKLMNPQRSTVWY"
    head = (
        f"HHsearch 1.5\nNAME  fam a family\nLENG  {len(text)} match states\nSEQ\n>Consensus\n{text}\n>fam\n{text}\n#\n"
    )
    head += (
        "NULL   "
        + "4322\t" * 20
        + "\nHMM    "
        + "\t".join(letters)
        + "\n       M->M\n       0\t*\t*\t0\t*\t0\t*\t*\t*\t*\t\n"
    )
    rows = (
        f"{own} {n:<4} " + "".join("0\t" if each == own else "*\t" for each in letters) + f"{n}\n       0\t*\t*\t*\t*\t*\t*\t1000\t0\t0\t\n\n"
        for n, own in enumerate(text, 1)
    )  # fmt: skip
    Path("hh.ffdata").write_text(model := head + "".join(rows) + "//\n\0")
    Path("hh.ffindex").write_text(f"fam.hhm\t0\t{len(model)}\n")
    ours("convertprofiledb hh ours\nprofile2consensus ours C")
    theirs(f"convertprofiledb hh theirs\nsearch ours {made}/T R tmp")
    assert entries("ours_h") == entries("theirs_h") and entries("C") == {0: f"{text}\n".encode()}
    assert [row[1] for row in lines_of("R")] == ["3", "4", "5"]
    Path("hh.ffindex").write_text(f"fam.hhm\t0\t{len(model) // 2}\n")
    with pytest.raises(kinseek.InputError, match=r"entry fam\.hhm: is truncated"):
        ours("convertprofiledb hh cut")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("kmermatcher T OUT", "run `linclust`"),
        ("filtertaxseqdb T OUT --taxon-list 2&&", "must be taxids"),
        ("filtertaxseqdb T OUT --taxon-list 555", "taxid 555"),
        ("splitdb T OUT --split 99", "--split is 99"),
    ],
)
def test_refusals(both, line, cause):
    with pytest.raises(kinseek.OptionError, match=cause):
        both(line)
