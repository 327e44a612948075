"""DIAMOND's command lines. The tests that give them to DIAMOND too are skipped unless it is on the PATH."""

import gzip
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from Bio.Blast import NCBIXML

import kinseek
from helpers import ROOT, assert_refused, fasta_text, gene_for, random_proteins, reverse_complement, run, substituted
from kinseek.compat.diamond.flags import MODES
from kinseek.plugin import dmnd
from kinseek_plugins.outputs.blast_tables import FIELDS
from taxa import BIG, TREE, write_dump

needs_diamond = pytest.mark.skipif(not shutil.which("diamond"), reason="diamond is not installed")
DIAMONDS_OWN = ROOT / "tests/fixtures/small.dmnd"
RESIDUES = "ACDEFGHIKLMNPQRSTVWY"
RNG = np.random.default_rng(21)
PROTEINS = random_proteins(4, (200, 300), 22, "p")
RELATIVES = {
    f"{name}{kind}": sequence
    for name, protein in PROTEINS.items()
    for kind, sequence in {
        "": protein,
        "_gap a <b>title": substituted(protein[:90] + "WCW" + protein[90:], [40], RESIDUES),
        "_far": substituted(protein, range(12, len(protein) - 12, 4), RESIDUES),
        "_half": protein[: len(protein) // 2],
        "_long": substituted(protein, range(20, 180, 10), RESIDUES) + random_proteins(1, (300, 301), 5)["random0"],
    }.items()
}
_GENES = [gene_for(protein[20:160], RNG) for protein in PROTEINS.values()]
READS = {"plus": _GENES[0], "shifted": "C" + _GENES[1], "minus": reverse_complement("CC" + _GENES[2])}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diamond")
    for name, records in (("blastp", PROTEINS), ("blastx", READS), ("targets", RELATIVES)):
        (folder / f"{name}.fasta").write_text(fasta_text(records))
    run("diamond", "makedb", "--in", "targets.fasta", "-d", "ours", cwd=folder, check=True)
    if shutil.which("diamond"):
        subprocess.run(["diamond", "makedb", "--quiet", "--in", "targets.fasta", "-d", "peer"], cwd=folder, check=True)
    return folder


def rows_of(output):
    return [line.split("\t") for line in output.decode().splitlines()]


def ours(folder, line):
    command, *flags = line.split()
    process = run("diamond", command, "-q", f"{command}.fasta", "-d", "ours", *flags, cwd=folder)
    assert process.returncode == 0, process.stderr
    return rows_of(process.stdout)


def peer(folder, line):
    command, *flags = line.split()
    words = ["diamond", command, "-q", f"{command}.fasta", "-d", "peer", "--quiet", *flags]
    return rows_of(subprocess.check_output(words, cwd=folder))


CUTS = {
    "blastp": ["", "_gap", "_long", "_far", "_half"],
    "blastp -k 2 -p 1 -c1 -b 2": ["", "_gap"],
    "blastp -k0 -e 1e-20": ["", "_gap", "_long", "_far", "_half"],
    "blastp --top 6": ["", "_gap"],
    "blastp --id 99": ["", "_half"],
    "blastp --query-cover 80": ["", "_gap", "_long", "_far"],
    "blastp --subject-cover 80 -k 3": ["", "_gap", "_far"],
    "blastp --no-self-hits": ["_gap", "_long", "_far", "_half"],
}


@pytest.mark.parametrize("line", CUTS)
def test_each_flag_cuts_the_hits(folder, line):
    rows = ours(folder, line)
    assert [row[1].removeprefix("p0") for row in rows if row[0] == "p0"] == CUTS[line]
    if shutil.which("diamond"):
        assert [row[:10] for row in rows] == [row[:10] for row in peer(folder, line)]


@needs_diamond
@pytest.mark.parametrize("line", ["blastp", "blastx", "blastx --strand minus", "blastx --strand plus -k 1"])
def test_the_fields_are_diamonds(folder, line):
    fields = sorted(FIELDS.keys() - {"staxids", "sscinames"})
    fields = [field for field in fields if "blastx" in line or field != "qseq_translated"]
    line += f" --comp-based-stats 0 --outfmt 6 {' '.join(fields)}"
    found, expected = (sorted(tool(folder, line)) for tool in (ours, peer))
    assert len(found) == len(expected) > 0
    for row, peers in zip(found, expected, strict=True):
        assert dict(zip(fields, row, strict=True)) == dict(zip(fields, peers, strict=True))


@needs_diamond
@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--min-score 300",
        "--dbsize 1000000000 -e 1e-100",
        "--gapopen 9 --gapextend 2",
        "--matrix blosum45",
        "--matrix PAM30 --gapopen 10",
        "--header simple",
    ],
)
def test_scores_and_evalues_are_diamonds(folder, flags):
    line = f"blastp -f 6 qseqid sseqid score bitscore evalue {flags}"
    found, expected = ours(folder, line), peer(folder, line)
    assert [row[:2] for row in found] == [row[:2] for row in expected] != []
    # The programs may place a gap differently, as their corrections for composition differ.
    assert sum(map(list.__eq__, found, expected)) >= 0.8 * len(found)


@needs_diamond
@pytest.mark.parametrize("flags", ["", "--comp-based-stats 0", "--matrix BLOSUM45"])
def test_repeats_are_masked_and_scored_as_by_diamond(tmp_path, write, flags):
    """Its longest period is 50, and each masked residue scores -1 against any other."""
    units = {period: random_proteins(1, (period, period + 1), period)["random0"] for period in (3, 49, 50, 51)}
    flanks = zip(units.items(), PROTEINS.values(), strict=True)
    repeats = {f"r{period}": flank + unit * 6 + flank[::-1] for (period, unit), flank in flanks}
    broken = PROTEINS["p0"] + "ASTCWPASCTSPAWASTC" + PROTEINS["p0"][::-1]
    write("blastp.fasta", fasta_text(repeats | {"broken": broken}))
    subprocess.run(["diamond", "makedb", "--quiet", "--in", "blastp.fasta", "-d", "peer"], cwd=tmp_path, check=True)
    line = f"blastp -d peer -e 1e-10 -f 6 qseqid sseqid score evalue {flags}"
    found = ours(tmp_path, line)
    assert len(found) == len(repeats) + 3
    assert found == peer(tmp_path, line.replace("-d peer ", ""))


@needs_diamond
@pytest.mark.parametrize("program", ["blastp", "blastx"])
def test_biopython_finds_diamonds_table_in_the_xml(folder, program):
    """DIAMOND 2.1.3's own XML is not well-formed."""
    line = f"{program} --comp-based-stats 0 --strand plus"
    records = NCBIXML.parse(io.StringIO("\n".join("\t".join(row) for row in ours(folder, f"{line} -f 5"))))
    found = [
        [record.query, hit.hit_id, hsp.query, hsp.sbjct, hit.length, hsp.query_start, hsp.sbjct_end, hsp.positives, hsp.bits, hsp.expect]
        for record in records for hit in record.alignments for hsp in hit.hsps
    ]  # fmt: skip
    table = peer(folder, f"{line} -f 6 qseqid sseqid qseq_gapped sseq_gapped slen qstart send positive bitscore evalue")
    assert found == [[*row[:4], *map(float, row[4:])] for row in table] != []


def test_queries_without_hits_on_request(folder):
    rows = ours(folder, "blastx --strand minus -k 1 --unal 1 --header -f 6 qseqid sseqid qlen qframe evalue btop")
    assert rows[2] == ["# Fields: Query ID, Subject ID, qlen, qframe, Expected value, btop"]
    assert rows[3:5] == [["plus", "*", "420", "0", "-1", "*"], ["shifted", "*", "421", "0", "-1", "*"]]
    assert [row[:2] for row in rows[5:]] == [["minus", "p2"]]


def test_bit_scores_are_on_diamonds_scale(folder):
    bits_by_score = dict(ours(folder, "blastx --comp-based-stats 0 --outfmt 6 score bitscore"))
    assert (bits_by_score["536"], bits_by_score["719"]) == ("211", "281")


def test_a_dropped_self_hit_does_not_use_up_k(folder):
    assert [row[1] for row in ours(folder, "blastp --no-self-hits -k 1")] == [f"{name}_gap" for name in PROTEINS]


def test_every_mode_runs(folder):
    for mode in MODES.keys() - {"default"}:
        assert len(ours(folder, f"blastp --{mode}")) == len(RELATIVES)


def test_stdin_fasta_as_the_database_and_an_output_file(folder, tmp_path):
    words = (
        "diamond",
        "blastp",
        "--db",
        folder / "targets.fasta",
        "--out",
        tmp_path / "hits",
        "--quiet",
        "-f6",
        "sseqid",
    )
    process = run(*words, "-k1", input=fasta_text(PROTEINS).encode(), check=True)
    assert ((tmp_path / "hits").read_text().split(), process.stdout + process.stderr) == (list(PROTEINS), b"")


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--un rest.fasta", "--un"),
        ("--matrix BLOSUM63", "--matrix"),
        ("--gapopen 3", "--gapopen"),
        ("--outfmt 102", "makedb --taxonmap"),
        ("--query-gencode 7", "--query-gencode"),
        ("--outfmt 100", "--outfmt 100"),
        ("--outfmt 6 qseqid skingdoms", "skingdoms"),
        ("--id 101", "--id"),
        ("-d missing", "missing"),
    ],
)
def test_the_rest_is_refused_by_name(folder, flags, named):
    assert_refused(run("diamond", "blastx", "-q", "blastx.fasta", "-d", "ours", *flags.split(), cwd=folder), named)


CLIENT_FLAGS = {
    "OrthoFinder": "blastp --more-sensitive -p 1 --quiet -e 0.001 --ignore-warnings",
    "eggNOG-mapper": "blastp --threads 1 --tmpdir . --sensitive --iterate -e 0.001 --top 3 --algo ctg --matrix BLOSUM62 "
    "--gapopen 11 --gapextend 1 --query-gencode 11 --block-size 0.4 -c 1 --min-score 20 --outfmt 6 qseqid sseqid qcovhsp",
    "eggNOG-mapper, contigs": "blastx --sensitive --iterate --max-target-seqs 0 --max-hsps 0 --frameshift 15",
    "Bakta": "blastp --id 50 --query-cover 80 --subject-cover 80 --max-target-seqs 1 --outfmt 6 qseqid sseqid qlen slen "
    "stitle full_sseq --threads 1 --load-threads 1 --tmpdir . --block-size 3 --index-chunks 1 --fast",
    "Bakta, short ORFs": "blastp --matrix BLOSUM62 --masking 0 --soft-masking 0 --motif-masking 0 --comp-based-stats 0 "
    "--evalue 1 --ultra-sensitive --shape-mask 11111 --id2 1 --ungapped-evalue 1 --ungapped-evalue-short 1 "
    "--gapped-filter-evalue 1",
    "CheckM2": "blastp --outfmt 6 --max-target-seqs 1 --query-cover 80 --subject-cover 80 --id 30 --block-size 2.0",
    "dbCAN": "blastp --outfmt 6 --evalue 1e-102 --max-target-seqs 1 --threads 1 --quiet",
    "HUMAnN": "blastx --evalue 1.0 --threads 1 --top 1 --sensitive --outfmt 6 --tmpdir .",
    "antiSMASH": "blastp --compress 0 --max-target-seqs 10000 --evalue 1e-05 --outfmt 6 --tmpdir . --ignore-warnings",
}


@pytest.mark.parametrize("client", CLIENT_FLAGS)
def test_the_lines_of_clients_run(folder, client):
    first = {row[0]: row[1] for row in reversed(ours(folder, CLIENT_FLAGS[client]))}
    assert first == ({name: name for name in PROTEINS} if "blastp" in CLIENT_FLAGS[client] else dict(zip(READS, PROTEINS, strict=False)))  # fmt: skip


def test_baktas_line_for_pseudogenes_gives_xml(folder):
    rows = ours(folder, "blastx --outfmt 5 --query-gencode 11 --strand plus --frameshift 15 --ultra-sensitive")
    root = ElementTree.fromstring("\n".join("\t".join(row) for row in rows))
    assert [each.findtext("Iteration_hits/Hit/Hit_id") for each in root.iter("Iteration")] == ["p0", "p1", None]
    assert "a <b>title" in {each.text for each in root.iter("Hit_def")}


def test_the_version_passes_the_checks_of_clients(tmp_path):
    line, text = (run("diamond", word, check=True).stdout.decode() for word in ("--version", "help"))
    assert line.startswith("diamond version ") and "kinseek" in line
    assert line.split()[2] == re.search(r"\d+\.\d+\.\d+", text)[0] == "2.2.0"
    run("diamond", "makedb", "--db", tmp_path / "one", input=b">test\nM\n", check=True)
    assert (tmp_path / "one.dmnd").read_bytes()[12:16] == (3).to_bytes(4, "little")


def test_selenocysteine_matches_its_x_in_the_database(tmp_path, write):
    path = write("blastp.fasta", fasta_text({"u": PROTEINS["p0"][:50] + "U" + PROTEINS["p0"][50:]}))
    run("diamond", "makedb", "--in", path, "-d", tmp_path / "ours", check=True)
    assert [row[2] for row in ours(tmp_path, "blastp --id 100")] == ["100"]
    assert ours(tmp_path, "blastp --no-self-hits") == []


def test_input_of_the_other_type_is_refused(folder, tmp_path):
    assert_refused(run("diamond", "blastx", "--quiet", "-q", "blastp.fasta", "-d", "ours", cwd=folder), "needs DNA")
    for line in ("blastp -q blastx.fasta -d ours --quiet", f"makedb --in blastx.fasta -d {tmp_path}/dna"):
        assert_refused(run("diamond", *line.split(), cwd=folder), "blastx.fasta", "--ignore-warnings")
        run("diamond", *line.split(), "--ignore-warnings", cwd=folder, check=True)


def test_an_evalue_of_zero_keeps_what_diamond_prints_as_zero(tmp_path, write):
    path = write("blastp.fasta", fasta_text(random_proteins(1, (440, 441), 7)))
    assert [row[10] for row in ours(tmp_path, f"blastp -d {path} -e 0")] == ["0.0"]


def test_compress_adds_a_suffix(folder, tmp_path):
    ours(folder, f"blastp --compress 1 -o {tmp_path}/hits.txt")
    assert rows_of(gzip.decompress((tmp_path / "hits.txt.gz").read_bytes())) == ours(folder, "blastp")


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


def test_the_best_target_is_the_best_by_diamonds_masks(tmp_path, write):
    """Eight targets score higher than the last one, until the repeat that they share with the query is masked."""
    core, repeat = PROTEINS["p0"], random_proteins(1, (30, 31), 3)["random0"] * 10
    targets = {f"repeat{number}": core[: 60 + number] + repeat for number in range(8)}
    write("t.faa", fasta_text(targets | {"best": core}))
    write("blastp.fasta", fasta_text({"query": core + repeat}))
    assert ours(tmp_path, "blastp -d t.faa -k 1 -f 6 sseqid") == [["best"]]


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
