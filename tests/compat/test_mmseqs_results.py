"""A result names the right keys whatever its databases hold, and `convertalis` writes exactly its alignments."""

import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pysam
import pytest
from Bio.Data import CodonTable
from Bio.Seq import Seq
from hypothesis import given, settings
from hypothesis import strategies as st

import kinseek
from foldseek import entries_of, write_clustered, write_database, write_part
from helpers import STRUCTURES, fasta_text, mutate, random_proteins
from kinseek.compat.mmseqs import main
from kinseek.compat.mmseqs.comparing import database_reader
from kinseek.compat.mmseqs.modules.clusthash import leaders_of
from kinseek.mmseqs import keywords
from kinseek.plugin import reverse_complement
from mmseqs_files import entries, groups, lines_of, needs_mmseqs, ours, rows, theirs, write_taxdump

CODONS = {letter: codon for codon, letter in CodonTable.standard_dna_table.forward_table.items()}
PROTEINS = list(random_proteins(3, (100, 140), 29).values())
ODD_ENTRIES = [b"\r\n", b"\n", b"", b"*\n", b"*\r\n", b"--\n", b" \n", b"\r\r\n"]
ENDS = "query,target,qstart,qend,tstart,tend"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_sequences(path, contents, kind=0):
    write_part(path, contents, kind)
    write_part(f"{path}_h", {key: b"r%d\n" % key for key in contents}, 12)


def hit_keys(result):
    return {(int(line[0]), int(line[1])) for line in lines_of(result)}


@settings(max_examples=25, deadline=None)
@given(st.lists(st.sampled_from([*ODD_ENTRIES, b"M\n", b"MKV\r\n"]), max_size=6), st.randoms())
def test_the_readers_keys_are_those_of_its_records(tmp_path_factory, contents, random):
    path = tmp_path_factory.mktemp("keys") / "db"
    keys = random.sample(range(20), len(contents) + 1)
    write_sequences(path, dict(zip(keys, [b"MKL\n", *contents], strict=True)))
    found, is_filled = database_reader().keys(str(path))
    names = [name for records in kinseek.read_records(path) for name in records.headers.first_words()]
    assert found.tolist() == sorted(keys) and names == [f"r{key}" for key in found[is_filled]]


@pytest.fixture
def odd():
    """Each protein is there twice, under the keys 100 + n and 200 + n, between entries with little or nothing."""
    contents = {start + n: f"{text}\r\n".encode() for start in (100, 200) for n, text in enumerate(PROTEINS)}
    write_sequences("db", contents | {30 * n: entry for n, entry in enumerate(ODD_ENTRIES)})
    return {(first, second) for first in contents for second in contents if first % 100 == second % 100}


def test_odd_entries_shift_no_key_of_a_search(odd):
    ours("""
        search db db r tmp -a
        prefilter db db candidates --min-ungapped-score 100
        align db db candidates aligned
        rbh db db best tmp
        result2msa db db aligned msa
        convertalis db db r out --format-output query,target,raw
        result2profile db db r profiles
        search profiles db of_profiles tmp
        search db profiles with_profiles tmp
    """)
    for result in ("r", "candidates", "aligned", "best", "of_profiles", "with_profiles"):
        assert {pair for pair in hit_keys(result) if pair[0] % 30 or pair[0] != pair[1]} == odd, result
    assert entries("r").keys() == entries("db").keys()
    assert {(f"r{query}", f"r{target}") for query, target in odd} <= {tuple(row[:2]) for row in rows("out")}
    assert entries("msa")[201] == f">r201\n{PROTEINS[1]}\n>r101\n{PROTEINS[1]}\n".encode()


def test_odd_entries_shift_no_key_of_clusters_or_taxa(odd):
    write_taxdump([10, 11, 12])
    Path("map").write_text("".join(f"r{key}\t{10 + key % 100}\n" for key, _ in odd))
    ours("""
        cluster db cascade tmp
        linclust db linear tmp
        search db db r tmp
        clust db r by_hits
        clusterupdate db db cascade mapped updated tmp
        createtaxdb db tmp --ncbi-tax-dump dump --tax-mapping-file map
        taxonomy db db labels tmp
        lca db r ancestors
        convertalis db db r out --format-output target,taxid
    """)
    expected = {frozenset([100 + n, 200 + n]) for n in range(3)}
    for result in ("cascade", "linear", "by_hits", "updated"):
        assert {some for some in groups(result) if min(some) % 30} == expected, result
        assert sorted(key for some in groups(result) for key in some) == sorted(entries("db"))
    taxids = {key: 10 + key % 100 for key, _ in odd}
    assert {int(key): int(taxid) for key, taxid in rows("db_mapping")} == taxids
    assert {int(name[1:]): int(taxid) for name, taxid in rows("out") if taxid != "0"} == taxids
    for result in ("labels", "ancestors"):
        assert {int(line[0]): int(line[1]) for line in lines_of(result) if line[1] != "0"} == taxids


def test_queries_that_are_all_empty_get_empty_entries(odd):
    write_sequences("empty", {3: b"\r\n", 5: b"\n"})
    ours("search empty db r tmp\nprefilter empty db candidates\nalign empty db candidates aligned")
    assert entries("r") == entries("candidates") == entries("aligned") == {3: b"", 5: b""}


def test_an_empty_chain_shifts_no_key():
    chains = dict(enumerate(entries_of(STRUCTURES), 1))
    write_database("db", chains)
    for part, kind, entry in (("", 0, b"\n"), ("_ss", 0, b"\n"), ("_ca", 101, b""), ("_h", 12, b"empty\n")):
        write_part(f"db{part}", {0: entry, **entries(f"db{part}")}, kind)
    ours("search db db r tmp --max-accept 1", main.FOLDSEEK)
    assert hit_keys("r") == {(key, key) for key in chains}


@pytest.mark.parametrize("flags", ["", "--mask-lower-case 1"])
def test_members_of_clusters_keep_their_keys(flags):
    chains = {10 * n: entry for n, entry in enumerate(entries_of(STRUCTURES))}
    write_clustered("db", chains, {0: [0], 10: [10, 20], 40: [40, 30, 50]})
    ours(f"search db_seq db r tmp --cluster-search 1 --max-accept 1 {flags}", main.FOLDSEEK)
    assert hit_keys("r") == {(key, key) for key in chains}


def gene(protein):
    return "".join(map(CODONS.__getitem__, protein))


def reverse(bases):
    return str(Seq(bases).reverse_complement())


def make_databases(run):
    """Each contig has two relatives of a protein, one on either strand, and one of them with an insertion."""
    rng = np.random.default_rng(29)
    relatives = [(mutate(text, 0.04, rng), mutate(f"{text[:50]}WW{text[50:]}", 0.04, rng)) for text in PROTEINS]
    contigs = {f"c{n}": f"CCTAA{gene(a)}TAAGGTTA{reverse(gene(b))}TTAC" for n, (a, b) in enumerate(relatives)}
    genes = {f"g{n}": (gene, lambda text: reverse(gene(text)))[n % 2](text) for n, text in enumerate(PROTEINS)}
    Path("contigs.fa").write_text(fasta_text(contigs))
    Path("genes.fa").write_text(fasta_text({"unrelated": "ACGGTCATTGAC" * 9, **genes}))
    Path("proteins.fa").write_text(fasta_text({f"p{n}": text for n, text in enumerate(PROTEINS)}))
    Path("doubled.fa").write_text(fasta_text({f"d{n}": a + b for n, (a, b) in enumerate(relatives)}))
    run("\n".join(f"createdb {name}.fa {name}" for name in ("contigs", "genes", "proteins", "doubled")))


def sam_records(path):
    with pysam.AlignmentFile(path) as file:
        return [(one.query_name, one.reference_name, one.reference_start + 1, one.reference_end) for one in file]


def html_rows(path):
    return [row for block in re.findall(r'class="hits">(.*?)</script>', Path(path).read_text()) for row in json.loads(block)]  # fmt: skip


def assert_every_format_has_the_result(query, target, result, flags=""):
    ours(f"""
        convertalis {query} {target} {result} table --format-output {ENDS},evalue,bits {flags}
        convertalis {query} {target} {result} computed --format-output {ENDS},raw,midline {flags}
        convertalis {query} {target} {result} out.sam --format-mode 1 {flags}
        convertalis {query} {target} {result} out.html --format-mode 3 {flags}
    """)
    table = rows("table")
    assert len(table) == len(lines_of(result)) > 0
    assert sam_records("out.sam") == [(*row[:2], *sorted(map(int, row[4:6]))) for row in table]
    assert [[row[0], *map(str, row[4:8]), row[1], row[2]] for row in html_rows("out.html")] == [
        [*row[1:6], float(row[6]), float(row[7])] for row in table
    ]
    assert [row[:6] for row in rows("computed")] == [row[:6] for row in table]
    assert [row[7] for row in rows("computed")] == [row[10] for row in html_rows("out.html")]


@pytest.mark.parametrize("with_cigars", ["-a", ""])
@pytest.mark.parametrize(
    "query, target, flags",
    [
        ("genes", "contigs", "--search-type 3"),
        ("genes", "contigs", "--search-type 2"),
        ("genes", "contigs", "--search-type 4"),
        ("contigs", "proteins", ""),
        ("proteins", "contigs", ""),
        ("proteins", "doubled", ""),
    ],
)
def test_every_format_has_the_lines_of_the_result(query, target, flags, with_cigars):
    make_databases(ours)
    ours(f"search {query} {target} r tmp -e 1e-20 --alt-ali 2 {with_cigars} {flags}")
    assert min(Counter(tuple(line[:2]) for line in lines_of("r")).values()) >= 2
    assert_every_format_has_the_result(query, target, "r", flags)
    if with_cigars:
        ours(f"convertalis {query} {target} r aligned --format-output qaln,taln {flags}")
        assert [[row[9], row[11]] for row in html_rows("out.html")] == rows("aligned")
    ours(f"filterdb r second --filter-column 2 --sort-entries 1\nfilterdb second worst --extract-lines 1\nswapresults {query} {target} r swapped")  # fmt: skip
    assert_every_format_has_the_result(query, target, "worst", flags)
    assert_every_format_has_the_result(target, query, "swapped", flags)


def test_results_of_profiles_are_written_as_they_are():
    make_databases(ours)
    ours("search proteins doubled first tmp -a\nresult2profile proteins doubled first profiles")
    for query, target in (("profiles", "contigs"), ("doubled", "profiles")):
        ours(f"search {query} {target} {query}_r tmp -a --alt-ali 2")
        assert len(lines_of(f"{query}_r")) >= 6
        assert_every_format_has_the_result(query, target, f"{query}_r")


@pytest.mark.parametrize("query, target, flags", [("genes", "contigs", "--search-type 3"), ("doubled", "proteins", "")])
@pytest.mark.parametrize("with_cigars", ["-a", ""])
def test_scores_along_a_result_are_those_of_its_search(query, target, flags, with_cigars):
    make_databases(ours)
    ours(f"search {query} {target} r tmp {with_cigars} {flags}\nconvertalis {query} {target} r out --format-output qstart,tend,raw")  # fmt: skip
    found = kinseek.search(f"{query}.fa", f"{target}.fa", **keywords(flags.split(), kinseek.search)).collect()
    assert rows("out") == [[str(hit.qstart), str(hit.tend), str(hit.raw)] for hit in found.hits] != []


def test_an_alignment_without_a_cigar_keeps_its_ends():
    write_sequences("q", {0: f"WWW{PROTEINS[0]}\n".encode()})
    write_sequences("t", {0: f"PPPP{PROTEINS[0]}GG\n".encode()})
    size = len(PROTEINS[0])
    line = "0\t50\t0.9\t1E-9\t{0}\t" + f"{size + 2}\t{size + 3}\t{{0}}\t{size + 5}\t{size + 6}\n"
    write_part("r", {0: (line.format(0) + line.format(-1)).encode()}, 5)
    ours("convertalis q t r out.sam --format-mode 1\nresult2msa q t r msa --msa-format-mode 5")
    assert [row[3:6:2] for row in rows("out.sam")[3:]] == [["1", f"1D{size + 3}M2D"], ["5", f"3H{size}M2D"]]
    assert entries("msa")[0].decode().split()[3::2] == [f"pPPP{PROTEINS[0]}gg", f"---{PROTEINS[0]}gg"]


def test_alignments_of_dna_have_a_row_for_each_line_or_member():
    make_databases(ours)
    ours("search genes contigs r tmp -e 1e-20\nresult2msa genes contigs r msa")
    write_part("pairs", {1: b"0\n", 2: b"1\n"}, 7)
    ours("result2msa genes contigs pairs of_pairs")
    assert {key: text.count(b">") for key, text in entries("msa").items()} == {0: 1, 1: 3, 2: 3, 3: 3}
    assert {key: text.count(b">") for key, text in entries("of_pairs").items()} == {1: 2, 2: 2}


def test_lines_of_empty_records_are_counted(odd, caplog):
    line = "{}\t9\t1.00\t1E-9\t0\t{}\t9\t0\t{}\t9\t{}M\n".format
    write_part("r", {0: line(0, 0, 0, 1).encode(), 100: (line(30, 0, 0, 1) + line(200, 8, 8, 9)).encode()}, 5)
    ours("convertalis db db r out.sam --format-mode 1\nconvertalis db db r out --format-output target,midline")
    assert sam_records("out.sam") == [("r100", "r200", 1, 9)] and "2 of its lines are of empty records" in caplog.text
    assert rows("out") == [["r0", ""], ["r30", ""], ["r200", PROTEINS[0][:9]]]


def test_a_result_of_other_sequences_is_refused():
    make_databases(ours)
    ours("search proteins doubled r tmp -a --alt-ali 2")
    with pytest.raises(kinseek.InputError, match="r, entry 0: its alignment with 0 does not fit"):
        ours("convertalis proteins proteins r out --format-mode 1")


@needs_mmseqs
@pytest.mark.parametrize(
    "query, target, flags",
    [("genes", "contigs", "--search-type 3"), ("contigs", "proteins", ""), ("proteins", "contigs", "")],
)
def test_sam_has_the_records_of_mmseqs(query, target, flags):
    make_databases(theirs)
    theirs(f"""
        search {query} {target} r tmp -a {"-k 8" if flags else "--prefilter-mode 1"} -e 1e-10 {flags}
        convertalis {query} {target} r theirs.sam --format-mode 1 {flags}
    """)
    assert_every_format_has_the_result(query, target, "r", flags)
    found, expected = (sorted(row[:3] if row[0] == "@SQ" else row[0:1] + row[2:4] for row in rows(name) if row[0] not in ("@HD", "@PG")) for name in ("out.sam", "theirs.sam"))  # fmt: skip
    assert found == expected


@needs_mmseqs
def test_mmseqs_own_result_of_a_windows_file():
    texts = {"a": PROTEINS[0], "empty": "", "b": PROTEINS[1]}
    Path("db.fa").write_bytes("".join(f">{name}\r\n{text}\r\n" for name, text in texts.items()).encode())
    theirs(
        "createdb db.fa db --createdb-mode 1 --shuffle 0\nsearch db db r tmp -a --prefilter-mode 1 --add-self-matches"
    )
    ours("convertalis db db r out.sam --format-mode 1\nconvertalis db db r out --format-output query,raw")
    assert sam_records("out.sam") == [(name, name, 1, len(texts[name])) for name in "ab"]
    assert len(rows("out")) == len(lines_of("r"))


@settings(max_examples=60, deadline=None)
@given(st.integers(0, 2**32), st.integers(0, 6), st.floats(0.02, 0.4))
def test_leaders_are_those_of_all_comparisons(seed, differences, rate):
    rng = np.random.default_rng(seed)
    variants = np.where(rng.random((60, 16)) < rate, rng.integers(65, 68, (60, 16)), 65).astype(np.uint8)
    sequences, leaders, expected = list(dict.fromkeys(map(bytes, variants))), [], []
    for place, letters in enumerate(sequences):
        shared = {leader: sum(a == b for a, b in zip(letters, sequences[leader], strict=True)) for leader in leaders}
        expected.append(next((pair for pair in shared.items() if pair[1] >= 16 - differences), (place, 16)))
        leaders += [place] * (expected[-1][0] == place)
    assert list(leaders_of(sequences, differences)) == expected


@needs_mmseqs
@pytest.mark.parametrize(
    "flags", ["", "--min-seq-id 0.97", "--alph-size 13 --min-seq-id 0.9", "--alph-size aa:7,nucl:5"]
)
def test_clusthash_gives_the_entries_of_mmseqs(flags):
    rng = np.random.default_rng(3)
    ancestor, similar = PROTEINS[0][:100], str.maketrans("ILVKRSTDEFYA", "VMIRKTSNQYWa")
    variants = ["".join(a.translate(similar) if rng.random() < 0.03 else a for a in ancestor) for _ in range(300)]
    variants += [mutate(ancestor, 0.01, rng) for _ in range(100)]
    bases = gene(ancestor)
    Path("t.fa").write_text(fasta_text({f"v{n}": text for n, text in enumerate(variants)}))
    Path("n.fa").write_text(
        fasta_text(dict(enumerate([bases, reverse(bases), bases, f"T{bases[1:]}", reverse(bases)])))
    )
    for name in "tn":
        theirs(f"createdb {name}.fa {name}\nclusthash {name} theirs_{name} {flags}")
        ours(f"clusthash {name} ours_{name} {flags}")
        assert entries(f"ours_{name}") == entries(f"theirs_{name}")
        assert len(lines_of(f"ours_{name}")) > len(entries(name))


@pytest.mark.parametrize("version, key_type", [(0, "<u4"), (1, "<u4"), (2, "<u8")])
def test_pairaln_reads_every_binary_mapping(version, key_type):
    write_sequences("q", {0: b"MKV\n", 1: b"MKL\n"})
    Path("q.lookup").write_text("0\ta\t0\n1\tb\t0\n")
    write_part("r", {0: b"5\tfirst\n6\tsecond\n", 1: b"7\tthird\n"}, 5)
    pairs = np.array([(5, 11), (6, 12), (7, 12)], [("key", key_type), ("taxid", "<i4")])
    Path("t_mapping").write_bytes(bytes([19, 0, 23, 12, version]) + pairs.tobytes())
    ours("pairaln q t r paired")
    assert entries("paired") == {0: b"6\tsecond\n", 1: b"7\tthird\n"}


def test_ppos_is_the_share_of_paired_residues_that_score_above_zero():
    write_sequences("q", {0: b"WIKXDAAW\n"})
    write_sequences("t", {0: b"WVRXWW\n"})
    write_part("r", {0: b"0\t20\t0.375\t1.234E-05\t0\t7\t8\t0\t5\t6\t5M2I1M\n"}, 5)
    ours("convertalis q t r out --format-output target,ppos")
    assert rows("out") == [["r0", "0.667"]]
    Path("q.fa").write_text(fasta_text({"a": PROTEINS[0]}))
    ours("easy-search q.fa q.fa out tmp --format-output target,ppos")
    assert rows("out") == [["a", "1.000"]]


def test_the_table_with_lengths_has_shorter_evalues():
    Path("q.fa").write_text(fasta_text({"a": PROTEINS[0]}))
    ours("createdb q.fa q\nsearch q q r tmp -a\nconvertalis q q r usual\nconvertalis q q r out --format-mode 2")
    ours("easy-search q.fa q.fa easy tmp --format-mode 2")
    (usual,) = rows("usual")
    lengths = [str(len(PROTEINS[0]))] * 2
    assert rows("out") == rows("easy") == [[*usual[:10], f"{float(usual[10]):.2E}", usual[11], *lengths]]


def test_the_other_strand_keeps_case_and_unknown_bytes():
    bases = "ACGTRYSWKMBDHVN"
    for letters in (bases, bases.lower() + "-*"):
        assert reverse_complement(letters.encode()).decode() == Seq(letters).reverse_complement()
    assert reverse_complement(b"Uu") == b"aA"
