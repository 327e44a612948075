"""Formats other than FASTA, against Biopython and samtools where they read them too."""

import csv
import gzip
import io
import tarfile
import zipfile

import numpy as np
import pysam
import pytest
from Bio import AlignIO, SeqIO
from Bio.Align import MultipleSeqAlignment
from Bio.Seq import Seq
from Bio.SeqFeature import BeforePosition, SeqFeature, SimpleLocation
from Bio.SeqRecord import SeqRecord

import kinseek
from helpers import (
    assert_refused,
    fasta_text,
    gene_for,
    mutate,
    random_dna,
    random_proteins,
    read_fasta,
    reverse_complement,
    run,
)
from kinseek import testing
from kinseek_alphabets.readers import entry_reader

RNG = np.random.default_rng(21)
PROTEINS = {name: "M" + letters for name, letters in random_proteins(4, (70, 200), 1, "p").items()}
CONTIGS = {"c1.2": random_dna(700, RNG), "c2.1": random_dna(61, RNG)}
SAVED_AS = {
    "plain": str.encode,
    "windows": lambda text: b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "titled": lambda text: ("Données de séquence\n\n" + text.rstrip()).encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def read(path, **options):
    batches = list(kinseek.read_records(path, **options))
    return {
        name: letters.decode()
        for batch in batches
        for name, letters in zip(batch.headers.first_words(), batch.letters().raw(), strict=True)
    }


def headers(path, **options):
    return [header.decode() for batch in kinseek.read_records(path, **options) for header in batch.headers.raw()]


def flat_file(sequences, format, molecule="DNA", features=()):
    records = [
        SeqRecord(Seq(letters), name, name.split(".")[0], "a long title " * 9, annotations={"molecule_type": molecule})
        for name, letters in sequences.items()
    ]
    records[0].features = list(features)
    SeqIO.write(records, text := io.StringIO(), format)
    return text.getvalue()


@pytest.fixture(params=[1 << 21, 7])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(entry_reader, "CHUNK_BYTES", request.param)


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize(("format", "molecule"), [("genbank", "DNA"), ("genbank", "protein"), ("embl", "DNA")])
def test_flat_files_give_what_biopython_reads(write, any_block_size, format, molecule, saved_as):
    text = flat_file(CONTIGS if molecule == "DNA" else PROTEINS, format, molecule)
    path, theirs = write("in", SAVED_AS[saved_as](text)), list(SeqIO.parse(io.StringIO(text), format))
    assert read(path) == {record.id: str(record.seq) for record in theirs}
    assert headers(path) == [f"{record.id} {record.description}".strip() for record in theirs]


def test_the_stated_type_holds_against_the_letters(write):
    (batch,) = kinseek.read_records(write("p.gp", flat_file({"p": "GATTACAGATTACA"}, "genbank", "protein")))
    assert list(batch.fields) == ["aa"]


def test_fasta_after_a_long_genbank_file_is_dna_too(write):
    contigs = {"long": random_dna(1_100_000, RNG)}
    paths = [write("a.gb", flat_file(contigs, "genbank")), write("b.fna", fasta_text(CONTIGS))]
    assert {tuple(batch.fields) for batch in kinseek.read_records(paths)} == {("nt",)}


UNIPROT = """\
ID   TEST_ECOLI              Reviewed;          23 AA.
AC   P00001; Q00002;
DE   RecName: Full=A test protein {ECO:0000305};
DE   AltName: Full=Another name;
OS   Escherichia coli (strain K12).
OX   NCBI_TaxID=83333;
SQ   SEQUENCE   23 AA;  2500 MW;  0000000000000000 CRC64;
     MKTAYIAKQR QISFVKSHFS RQU
//
"""


def test_uniprot_text_keeps_the_accession_and_the_taxid(write):
    path = write("u.dat", UNIPROT)
    assert read(path) == read(path, cds=True) == {"P00001": "MKTAYIAKQRQISFVKSHFSRQU"}
    assert headers(path) == ["P00001 TEST_ECOLI A test protein OS=Escherichia coli (strain K12) OX=83333"]


def test_an_editor_s_file_is_named_by_its_locus(write):
    text = (
        "LOCUS       pTest  8 bp ds-DNA circular\nDEFINITION  .\nACCESSION   .\nVERSION     .\nORIGIN\n  1 acgtacgt\n"
    )
    assert read(write("p.gb", text)) == {"pTest": "ACGTACGT"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-30], "record c2.1: is truncated"),
        (lambda text: text.replace("\n//\n", "\n", 1).replace("      661 ", "LOCUS  x 1 bp\n"), "line 1, record c1.2"),
        (lambda text: text.replace("       61 ", "       61 %", 1), "line 1, record c1.2: '%' is not a residue"),
        (lambda text: text.partition("ORIGIN")[0] + "CONTIG  join(x:1..700)\n//\n", "has no residues"),
    ],
)
def test_faults_of_a_flat_file_are_named(write, change, message):
    with pytest.raises(kinseek.InputError, match=message):
        read(write("bad.gb", change(flat_file(CONTIGS, "genbank"))))


def annotated_contig():
    """Return a contig with a plain gene, a spliced one on the reverse strand, a cut one, and one across the origin."""
    first, second, third, fourth = (gene_for(protein, RNG) + "TAA" for protein in PROTEINS.values())
    pieces = [
        fourth[100:],
        "GTG" + first[3:],
        reverse_complement(second[50:]),
        random_dna(80, RNG),
        reverse_complement(second[:50]),
        third[2:],
        fourth[:100],
    ]
    ends = np.cumsum([0, *map(len, pieces)]).tolist()
    exons = [(1, 1, 0)], [(4, -1, 0), (2, -1, 1)], [(5, 1, 1)], [(6, 1, 0), (0, 1, 2)]
    genes = [[(ends[at], ends[at + 1], strand, phase) for at, strand, phase in gene] for gene in exons]
    return "".join(pieces), dict(zip(PROTEINS, genes, strict=True)), {**PROTEINS, "p2": PROTEINS["p2"][1:]}


@pytest.mark.parametrize("format", ["genbank", "embl"])
@pytest.mark.parametrize("with_translations", [True, False])
def test_cds_gives_the_proteins(write, format, with_translations):
    contig, genes, proteins = annotated_contig()
    features = [SeqFeature(SimpleLocation(3, 90, 1), "CDS", qualifiers={"pseudo": [None]})]
    for name, exons in genes.items():
        phase = exons[0][3]
        parts = [SimpleLocation(BeforePosition(a) if phase else a, b, strand) for a, b, strand, _ in exons]
        qualifiers = {"locus_tag": name, "codon_start": phase + 1, "transl_table": 11, "product": "a /b " * 20}
        qualifiers |= {"translation": proteins[name]} if with_translations else {}
        features.append(SeqFeature(sum(parts[1:], parts[0]), "CDS", qualifiers=qualifiers))
    path = write("genome", flat_file({"c": contig}, format, features=features))
    assert read(path, cds=True) == proteins
    assert headers(path, cds=True)[0] == "p0" + " a /b" * 20
    assert list(read(path).values()) == [contig]


def gff_text():
    contig, genes, proteins = annotated_contig()
    (start, stop, *_), (_, beyond, *_) = genes["p3"]
    genes["p3"] = [(start, stop + beyond, 1, 0)]
    lines = ["##gff-version 3"] + [
        f"c\t.\tCDS\t{start + 1}\t{stop}\t.\t{'+-'[strand < 0]}\t{phase}\tID={name}.{start};Parent={name};product=a%2Cb"
        for name, exons in genes.items()
        for start, stop, strand, phase in sorted(exons)
    ]
    return "\n".join(lines) + "\n##FASTA\n" + fasta_text({"c": contig}), contig, proteins


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_gff_gives_contigs_or_proteins(write, any_block_size, saved_as):
    text, contig, proteins = gff_text()
    path = write("g.gff", SAVED_AS[saved_as](text))
    assert (read(path), read(path, cds=True)) == ({"c": contig}, proteins)
    assert headers(path, cds=True)[0] == "p0 a,b"


def test_faults_of_gff_are_named_by_their_lines(write):
    text = gff_text()[0]
    for bad, options, message in [
        (text + "%\n", {}, "line 10, record c: '%'"),
        (text.replace(">c", ">d"), {"cds": True}, "line 2, CDS p0: the sequence c is not in"),
        (text.replace("\t+\t0\t", "\t+\t"), {"cds": True}, "line 2: is not a feature with GFF's nine columns"),
        (text.partition("##FASTA")[0], {}, "is GFF without sequences"),
    ]:
        with pytest.raises(kinseek.InputError, match=message):
            read(write("bad.gff", bad), **options)


def test_files_without_sequences_are_skipped_in_a_folder(write, caplog):
    write("in/genes.gff", gff_text()[0].partition("##FASTA")[0])
    write("in/samples.csv", "sample,seq_id,sequence_length\na,x1,100\n")
    assert read(write("in/c.fna", fasta_text(CONTIGS)).parent) == CONTIGS
    assert "genes.gff: is GFF without" in caplog.text
    assert "samples.csv" in caplog.text


def table_text(titles, row, separator=","):
    rows = [titles] * bool(titles) + [row(name, letters) for name, letters in PROTEINS.items()]
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    ("titles", "row"),
    [
        (["id", "note", "sequence"], lambda name, letters: [name, 'made,\nthen "tested"; twice', letters]),
        (["", "AA Sequence", "Sequence length", "Name"], lambda name, letters: [1, letters.lower(), 9, name]),
        (["Entry", "Entry Name", "Sequence"], lambda name, letters: [name, "X_Y", letters[:9] + " " + letters[9:]]),
        (["clone", "VH"], lambda name, letters: [name, letters + "*"]),
        ([], lambda name, letters: [name + " and a title", letters, ""]),
    ],
)
def test_tables_are_read_as_they_are_saved(write, titles, row, separator, saved_as):
    assert read(write("t.csv", SAVED_AS[saved_as](table_text(titles, row, separator)))) == PROTEINS


def test_a_table_keeps_names_with_spaces_apart_and_skips_rows_without_a_sequence(write, caplog):
    path = write("t.csv", "My sequences,,\nname,seq,description\nclone 1,ACDEF,é\nclone 2,NA,\n,,\nclone 3,KLMNP,\n")
    assert (headers(path), list(read(path).values())) == (["clone_1 é", "clone_3"], ["ACDEF", "KLMNP"])
    assert "clone_2" in caplog.text


def test_short_peptides_are_found_by_their_title_and_an_open_quote_is_refused(write):
    text = "allele,note,Peptide\na,,SIINFEKL\nb,,GILGFVFTL\nc,,NLVPMVATV\n"
    assert read(write("t.csv", text)) == {"a": "SIINFEKL", "b": "GILGFVFTL", "c": "NLVPMVATV"}
    with pytest.raises(kinseek.InputError, match="a quote is never closed"):
        read(write("t.csv", text.replace("b,,", 'b,"5 uM,')))


def test_the_user_chooses_among_columns(write):
    path = write("t.csv", table_text(["a", "heavy", "light", "b"], lambda name, seq: [1, seq[::-1], seq, name]))
    assert_refused(run("search", path, path), "heavy and light", "--sequence-column")
    assert read(path, sequence_column="Light", id_column="b") == read(path, sequence_column="3", id_column="4")
    assert read(path, sequence_column="Light", id_column="b") == PROTEINS
    for options in ({"sequence_column": "other"}, {"sequence_column": "light", "id_column": "other"}):
        with pytest.raises(kinseek.InputError, match=r"no column 'other' .* only: a, heavy, light, b"):
            read(path, **options)


def reads_file(path, mode):
    with pysam.AlignmentFile(path, mode, header={"HD": {"VN": "1.6"}, "SQ": [{"SN": "c", "LN": 9000}]}) as file:
        for number, flag in enumerate([4, 0, 16, 77, 141, 256, 2048, 4]):
            record = pysam.AlignedSegment()
            record.query_name, record.flag = f"read{number - (flag == 141)}", flag
            record.query_sequence = random_dna(number * 101, RNG) + "NRY"
            if not flag & 4:
                record.reference_id, record.reference_start, record.cigarstring = 0, 5, f"{record.query_length}M"
            record.set_tag("RG", "x")
            file.write(record)
    return path


@pytest.mark.parametrize("mode", ["wb", "w"])
def test_reads_are_those_of_samtools_fasta(tmp_path, mode):
    path = reads_file(tmp_path / "reads", mode)
    pysam.fasta("-N", "-0", str(tmp_path / "single"), "-o", str(tmp_path / "paired"), str(path))
    theirs = {**read_fasta(tmp_path / "single"), **read_fasta(tmp_path / "paired")}
    assert len(theirs) == 6
    assert read(path) == theirs
    testing.check_reader("bam" if mode == "wb" else "sam", path)


def test_a_cut_bam_file_is_refused(tmp_path, write):
    whole = gzip.decompress(reads_file(tmp_path / "reads", "wb").read_bytes())
    for size in (6, 30, len(whole) - 1, len(whole) - 200):
        with pytest.raises(kinseek.InputError, match="truncated"):
            read(write("cut.bam", gzip.compress(whole[:size])))


@pytest.mark.parametrize(
    ("reader", "text"),
    [
        ("genbank", flat_file(CONTIGS, "genbank")),
        ("embl", UNIPROT),
        ("gff", gff_text()[0]),
        ("csv", table_text(["id", "sequence"], lambda *row: row)),
    ],
    ids=lambda value: value[:7],
)
def test_readers_pass_the_checks_for_plugins(write, reader, text):
    testing.check_reader(reader, write("sample", text))


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def test_an_ncbi_package_gives_one_form_of_its_sequences(write, caplog):
    data = "ncbi_dataset/data"
    files = {
        "README.md": "# A package\n",
        f"{data}/assembly_data_report.jsonl": "{}\n",
        f"{data}/GCF_1.1/protein.faa": fasta_text(PROTEINS),
        f"{data}/GCF_1.1/GCF_1.1_x_genomic.fna": fasta_text(CONTIGS),
        f"{data}/GCF_1.1/cds_from_genomic.fna": ">gene\nACGTACGT\n",
        f"{data}/GCA_2.1/GCA_2.1_y_genomic.fna": ">bare\nACGTTT\n",
    }
    path = write("ncbi_dataset.zip", zipped(files))
    assert read(path) == PROTEINS
    assert [record.message.split(": ", 1)[1] for record in caplog.records] == [
        "read 1 file such as protein.faa, and left out 3 such as GCA_2.1_y_genomic.fna; choose with --file-include. "
        "Nothing was read from 1 folder"
    ]
    assert read(path, target_type="dna") == {**CONTIGS, "bare": "ACGTTT"}
    assert read(path, file_include="cds") == {"gene": "ACGTACGT"}


def test_any_zip_archive_is_read_like_a_folder_from_a_pipe_too(write):
    long = {"long": random_dna(5_000_000, RNG)}
    files = {"a/c.fa.gz": gzip.compress(fasta_text(CONTIGS).encode()), "b.fa": fasta_text(long), "__MACOSX/._b": "\0"}
    content = zipped({**files, "notes.bin": "\0" * 5_000_000})
    assert read(write("in.zip", content)) == {**CONTIGS, **long}
    piped = run("search", "-", write("t.fa", fasta_text(PROTEINS)), input=zipped({"p.faa": fasta_text(PROTEINS)}))
    assert len(piped.stdout.splitlines()) == len(PROTEINS)
    for damaged in (content[:-30], content[:400] + bytes(50) + content[450:]):
        with pytest.raises(kinseek.InputError, match="damaged"):
            read(write("bad.zip", damaged))


def test_a_taxdump_may_be_a_zip_archive(write, tmp_path):
    dump = {"nodes.dmp": "1\t|\t1\t|\tno rank\t|\n", "names.dmp": "1\t|\troot\t|\t\t|\tscientific name\t|\n"}
    proteins = write("p.fa", f">p OX=1\n{PROTEINS['p0']}\n")
    assert (
        run("createdb", proteins, "-o", tmp_path / "db.h5", "--taxdump", write("t.zip", zipped(dump))).returncode == 0
    )
    assert run("search", proteins, tmp_path / "db.h5", "--format-output", "taxname").stdout == b"root\n"


@pytest.mark.parametrize(
    ("name", "content", "given", "advice"),
    [
        ("nr.pin", b"\0\0\0\5", "nr", "nr.pin: is truncated"),
        ("my nt.nal", b"DBLIST x", "my nt.nal", "x.nin: is missing, but .*my nt.nal lists"),
        ("db.dmnd", bytes.fromhex("6d18ee15a4f84a02"), "db.dmnd", "db.dmnd: is truncated"),
        ("db.dmnd", bytes.fromhex("6d18ee15a4f84a02"), "db", "db.dmnd: is truncated"),
        ("nr.psq", b"\0\1\2\0", "nr.psq", "give the database's name"),
        ("t.xlsx", zipped({"[Content_Types].xml": ""}), "t.xlsx", "save it as CSV"),
        ("r.cram", b"CRAM\3\0", "r.cram", "samtools fasta"),
        ("a.aln", b"CLUSTAL W\n\na ACDEFGHIKLMNPQRSTV\n", "a.aln", "kinseek profile"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused_with_what_to_do(write, name, content, given, advice):
    with pytest.raises(kinseek.InputError, match=advice):
        read(write(name, content).with_name(given))


@pytest.mark.parametrize("saved_as", ["plain", "windows", "old mac", "utf-16"])
@pytest.mark.parametrize("format", ["clustal", "phylip", "phylip-relaxed", "phylip-sequential"])
def test_alignments_give_the_profile_of_their_aligned_fasta(write, format, saved_as):
    rows = [mutate(PROTEINS["p0"], 0.2, RNG) for _ in range(5)]
    rows = [row[: 9 * at] + "-" * at + row[10 * at :] for at, row in enumerate(rows)]
    records = [SeqRecord(Seq(row), f"Homosapie{'abcde'[at]}") for at, row in enumerate(rows)]
    AlignIO.write([MultipleSeqAlignment(records)] * 2, text := io.StringIO(), format)
    first, second = kinseek.Profile.read(path := write("family.aln", SAVED_AS[saved_as](text.getvalue())))
    assert (first.header, second.header) == ("family", "family_2")
    assert np.array_equal(first.bits(), kinseek.Profile.from_alignment(rows).bits())
    path.write_text(text.getvalue().rstrip("*:. \n")[:-3])
    with pytest.raises(kinseek.InputError, match="alignment at line"):
        list(kinseek.Profile.read(path))


def test_a_tar_archive_may_hold_any_of_them(write, tmp_path):
    with tarfile.open(tmp_path / "in.tar", "w") as archive:
        archive.add(write("u.dat", UNIPROT), "u.dat")
        archive.add(write("p.zip", zipped({"p.csv": table_text(["id", "seq"], lambda *row: row)})), "p.zip")
    assert list(read(tmp_path / "in.tar")) == ["P00001", *PROTEINS]


def test_a_table_of_hits_may_have_a_title_and_be_in_latin_1(write):
    records = write("p.fa", f">protéine\n{PROTEINS['p0']}\n")
    pairs = write("hits.csv", "Résultats\r\n\r\nquery;target\r\nprotéine;protéine\r\n".encode("latin-1"))
    assert next(kinseek.align_pairs(records, records, pairs)).hits[0].target == "protéine"


def test_msa_takes_a_table_of_complexes(write):
    queries = write("q.csv", f"id,sequence\npair,{PROTEINS['p0']}:{PROTEINS['p1']}\n")
    (found,) = kinseek.msa(queries, PROTEINS)
    assert (found.query, list(found.chains)) == ("pair", [PROTEINS["p0"], PROTEINS["p1"]])


@pytest.mark.parametrize("separator", ["\t|\t", "|", "\t", ",", ";"])
def test_a_taxdump_may_be_saved_by_a_spreadsheet(write, tmp_path, separator):
    def saved(*rows):
        return "".join(f"{separator.join(row)}\r\n" for row in (["Our taxa"], [], ["tax_id", "more"], *rows))

    write("dump/nodes.dmp", saved(["1", "1", "no rank"], ["9", "1", "species"]).encode("utf-16"))
    names = saved(["1", "root", "", "scientific name"], ["9", "Buchnéra sp.", "", "scientific name"])
    dump = write("dump/names.dmp", names.encode("latin-1")).parent
    database = kinseek.Database.create(tmp_path / "db.h5", {"p OX=9": PROTEINS["p0"]}, taxdump=dump)
    assert next(kinseek.search(PROTEINS["p0"], database)).hits[0].taxname == "Buchnéra sp."
