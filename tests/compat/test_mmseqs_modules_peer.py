"""A chain of modules may switch between kinseek-mmseqs and MMseqs2 at any step."""

import contextlib
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from Bio.Seq import Seq

import kinseek
from helpers import QUERIES, TARGETS, fasta_text, read_fasta
from mmseqs_files import entries, groups, kind, lines_of, needs_mmseqs, ours, rows, theirs

pytestmark = [needs_mmseqs, pytest.mark.xdist_group("shim peer")]
QUICK = "--prefilter-mode 1"
COLUMNS = "query,target,evalue,gapopen,pident,fident,nident,qstart,qend,qlen,tstart,tend,tlen,alnlen,bits,cigar,mismatch,qcov,tcov,qheader,theader,qseq,tseq,qaln,taln,qset,tset,qsetid,tsetid,qorfstart,torfend,empty"
CODONS = {str(Seq(codon).translate()): codon for codon in map("".join, product("ACGT", repeat=3))}
NODES = {1: (1, "no rank"), 2: (1, "superkingdom"), 10: (2, "genus"), 11: (10, "species"), 12: (10, "species"), 20: (1, "genus"), 21: (20, "species")}  # fmt: skip


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder of databases that MMseqs2 made."""
    folder = tmp_path_factory.mktemp("peer")
    genes = [Seq("".join(CODONS.get(letter, "NNN") for letter in text)) for text in read_fasta(QUERIES).values()]
    contigs = {"c1": f"ACGTAGG{genes[0]}TAAGC{genes[1].reverse_complement()}A", "c2": f"TT{genes[2]}TGAC"}
    with contextlib.chdir(folder):
        Path("n.fa").write_text(fasta_text(contigs))
        Path("m.fa").write_text(fasta_text({name: Seq(text).reverse_complement() for name, text in contigs.items()}))
        Path("dump").mkdir()
        Path("dump/nodes.dmp").write_text("".join(f"{n}\t|\t{p}\t|\t{r}\t|\t\t|\n" for n, (p, r) in NODES.items()))
        Path("dump/names.dmp").write_text("".join(f"{n}\t|\t{'root' if n == 1 else f'taxon {n}'}\t|\t\t|\tscientific name\t|\n" for n in NODES))  # fmt: skip
        Path("dump/merged.dmp").write_text("13\t|\t12\t|\n")
        Path("dump/delnodes.dmp").write_text("")
        ids = [name.split("|")[1] for name in read_fasta(TARGETS)]
        Path("map").write_text("".join(f"{name}\t{(11, 12, 11, 21, 11)[n % 5]}\n" for n, name in enumerate(ids)))
        Path("keys").write_text("3\n1\n40\n")
        theirs(f"""
            createdb {QUERIES} q
            createdb {TARGETS} t
            createdb {TARGETS} z --compressed 1
            createdb n.fa n
            createdb m.fa m
            createtaxdb t tmp --ncbi-tax-dump dump --tax-mapping-file map
            search q t r tmp -a {QUICK}
            search q t bare tmp {QUICK} --compressed 1
            search t t self tmp {QUICK}
            search n t nt tmp -a -k 5 -s 2
            search t n tn tmp -a -k 5 -s 2
            search n m nn tmp -a -k 8 --search-type 3
            search n m tt tmp -a -k 5 -s 1 --search-type 2 -e 1e-30
            prefilter q t pre -k 5
            clust t self c
            createseqfiledb t c members
            result2profile q t r prof
            result2msa q t r msa
            lca t r labels
        """)
    return folder


@pytest.fixture
def here(made, tmp_path, monkeypatch):
    for path in made.iterdir():
        if ".kinseek-" not in path.name and path.name != "tmp":
            (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)


def both(line):
    theirs(line.replace("OUT", "theirs"))
    ours(line.replace("OUT", "ours"))


@pytest.mark.parametrize(
    "line",
    [
        "convertalis q t r OUT",
        "convertalis q z bare OUT",
        "convertalis q t r OUT --format-output query,target,qlen,tlen,bits",
        f"convertalis q t r OUT --format-mode 4 --format-output {COLUMNS},taxid,taxname,taxlineage",
        f"convertalis n t nt OUT --format-output {COLUMNS}",
        f"convertalis t n tn OUT --format-output {COLUMNS}",
        f"convertalis n m nn OUT --search-type 3 --format-output {COLUMNS}",
        f"convertalis n m tt OUT --search-type 2 --format-output {COLUMNS.replace(',qaln,taln', '')}",
        "createtsv t t c OUT",
        "createtsv q t r OUT --full-header",
        "createtsv q labels OUT",
        "createtsv q t r OUT --first-seq-as-repr",
        "result2flat t t members OUT",
        "result2flat z z z OUT --use-fasta-header",
        "convert2fasta z OUT",
        "result2msa q t r OUT --msa-format-mode 4",
        "taxonomyreport t labels OUT",
    ],
)
def test_text_is_the_same(line, here):
    both(line)
    assert sorted(rows("ours")) == sorted(rows("theirs")) != []


@pytest.mark.parametrize(
    "line",
    [
        "filterdb r OUT --extract-lines 1",
        "filterdb bare OUT --filter-column 2 --comparison-operator ge --comparison-value 150",
        "filterdb r OUT --filter-column 2 --comparison-operator ge --beats-first",
        "filterdb r OUT --filter-file keys --positive-filter 0",
        "filterdb r OUT --trim-to-one-column",
        "filterdb r OUT --filter-column 3 --filter-regex ^1",
        "swapdb c OUT",
        "createsubdb keys t OUT",
        "createsubdb r t_h OUT --subdb-mode 1",
        "concatdbs q t OUT",
        "mergedbs q OUT r pre",
        "mergeclusters t OUT c",
        "createseqfiledb z c OUT --min-sequences 2",
        "result2repseq t c OUT",
        "translatenucs n OUT --translation-table 11",
        "profile2consensus prof OUT",
        "convertalis q t r OUT --db-output",
        "createtsv t t c OUT --db-output",
        "result2msa q t r OUT",
        "result2msa q t r OUT --msa-format-mode 6",
        "result2msa q t r OUT --msa-format-mode 5 --skip-query",
        "lca t self OUT --tax-lineage 1",
        "lca t r OUT --tax-lineage 2 --blacklist 20 --lca-ranks genus,species",
        "lndb t OUT",
        "apply q OUT -- sh -c 'echo $MMSEQS_ENTRY_NAME; wc -c'",
    ],
)
def test_entries_are_the_same(line, here):
    both(line)
    assert (kind("ours"), entries("ours")) == (kind("theirs"), entries("theirs"))
    assert Path("ours_h.index").exists() == Path("theirs_h.index").exists()


def test_createdb_writes_the_same_files(here):
    Path("cased.fa").write_text(">gi|1|gb|AB1.1|x some gene\nACGTacgtNN\nACGT\n>b\nttttGG\n")
    for inputs in (f"{QUERIES} {TARGETS}", "cased.fa"):
        both(f"createdb {inputs} OUT --shuffle 0")
        for suffix in ("", ".index", ".dbtype", ".lookup", ".source", "_h", "_h.index", "_h.dbtype"):
            assert Path(f"ours{suffix}").read_bytes() == Path(f"theirs{suffix}").read_bytes(), suffix


def test_swapped_results_differ_in_their_evalues_only(here):
    for result in ("r", "nt", "pre"):
        both(f"swapresults {'n' if result == 'nt' else 'q'} t {result} OUT")
        found, expected = (
            sorted(line[:4] + line[5:11] + line[-1:] for line in lines_of(name)) for name in ("ours", "theirs")
        )
        assert found == expected != []


def test_orfs_are_the_same(here):
    both("extractorfs n OUT --translate 1")
    found, expected = (sorted(zip(entries(f"{name}_h").values(), entries(name).values(), strict=True)) for name in ("ours", "theirs"))  # fmt: skip
    assert found == expected


def pairs(result, evalue=1e-10):
    return {(line[0], line[1]) for line in lines_of(result) if float(line[4]) <= evalue}


def test_mmseqs_goes_on_from_our_databases(here):
    ours(f"""
        createdb {TARGETS} own
        createtaxdb own tmp --ncbi-tax-dump dump --tax-mapping-file map
        createindex own tmp
        search q own hits tmp -a
        search n own translated tmp -a
        prefilter q own candidates
        cluster own clusters tmp
        result2profile q own hits profiles
        convertalis q own hits ours --format-output {COLUMNS}
        convertalis n own translated ours_n --format-output {COLUMNS}
        lca own hits our_labels --tax-lineage 1
    """)
    theirs(f"""
        convertalis q own hits theirs --format-output {COLUMNS}
        convertalis n own translated theirs_n --format-output {COLUMNS}
        align q own candidates aligned
        search q own again tmp -k 5
        search profiles own by_profile tmp -k 5
        createtsv own own clusters clusters.tsv
        lca own hits their_labels --tax-lineage 1
    """)
    assert sorted(rows("ours")) == sorted(rows("theirs")) and sorted(rows("ours_n")) == sorted(rows("theirs_n"))
    assert pairs("again") <= pairs("hits", 1) and pairs("hits") <= pairs("aligned", 1) & pairs("by_profile", 1)
    assert len(pairs("again")) > 10 and len(rows("clusters.tsv")) == len(entries("own"))
    assert entries("our_labels") == entries("their_labels") and len(set(entries("our_labels").values())) > 1


def test_we_go_on_from_its_candidates_and_profiles(here):
    ours("align q t pre aligned\nsearch prof t by_profile tmp\nsearch t prof of_profile tmp\nclust t self ours")
    assert pairs("r") & {tuple(line[:2]) for line in lines_of("pre")} <= pairs("aligned", 1) != set()
    assert pairs("r") <= pairs("by_profile", 1) & {pair[::-1] for pair in pairs("of_profile", 1)}
    assert groups("ours") == groups("c")
    theirs("profile2pssm prof pssm")
    half_bits = np.array([row[2:] for row in rows("pssm") if row[0].isdigit()], int)
    scores = np.concatenate([records.fields["scores.aa"][:, :20] for records in kinseek.read_records("prof")])
    assert np.abs(scores / 4 - half_bits).max() < 1


@pytest.mark.parametrize("flags", ["--seq-id-mode 1", "--seq-id-mode 2", "--min-aln-len 160"])
def test_new_filters_mean_the_same(flags, here):
    both(f"align q t r OUT -a {flags}")
    found, expected = ({(line[0], line[1]): line for line in lines_of(name)} for name in ("ours", "theirs"))
    alike = [pair for pair in expected if found.get(pair, [])[5:] == expected[pair][5:]]
    assert len(alike) > 0.6 * len(expected) and len(found) <= 1.2 * len(expected)
    assert all(abs(float(found[pair][3]) - float(expected[pair][3])) < 0.0011 for pair in alike)


def test_alignments_of_codons_are_the_same(here):
    both(
        "easy-search n.fa m.fa OUT tmp --search-type 4 -k 5 -e 1e-60 --format-output qstart,qend,tstart,tend,alnlen,qaln"
    )
    assert {tuple(row) for row in rows("theirs")} & {tuple(row) for row in rows("ours")}
    assert all(re.fullmatch("[ACGTN-]+", row[5]) and len(row[5]) == int(row[4]) for row in rows("ours"))


def test_alignments_become_the_same_entries_and_like_profiles(here):
    ours("result2msa q t r plain.sto --msa-format-mode 4")
    Path("named.sto").write_text(Path("plain.sto").read_text().replace("1.0\n", "1.0\n#=GF ID name\n#=GF AC PF1.2\n"))
    both("convertmsa named.sto OUT")
    assert entries("ours") == entries("theirs")
    both("msa2profile ours OUT_p --match-mode 0")
    assert entries("ours_p_h") == entries("theirs_p_h")
    scores = [np.frombuffer(b"".join(entries(name).values()), np.int8).reshape(-1, 25)[:, :20] for name in ("ours_p", "theirs_p")]  # fmt: skip
    assert np.corrcoef(scores[0].ravel(), scores[1].ravel())[0, 1] > 0.85


def test_hashing_finds_what_it_finds(here):
    both("clusthash t OUT")
    theirs("clust t theirs their_groups\nclust t ours our_groups")
    assert all(any(group <= own for own in groups("our_groups")) for group in groups("their_groups"))
    assert len(groups("their_groups")) < len(entries("t"))


@pytest.mark.parametrize("flags", ["", "--add-self-matches 1 --output-dbtype 6", "--output-dbtype 0"])
def test_tsv2db(here, flags):
    Path("table").write_text("5\ta b\tc\n5  x\n2\t\n7\n9\tlast")
    both(f"tsv2db table OUT {flags}")
    for suffix in ("", ".index", ".dbtype"):
        assert Path(f"ours{suffix}").read_bytes() == Path(f"theirs{suffix}").read_bytes()
