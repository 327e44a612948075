"""The proteins that --cds reads from each annotator's dialect."""

import gzip
import itertools
import re
import shutil
import subprocess
import zipfile

import numpy as np
import pytest
from Bio.Seq import Seq
from hypothesis import given
from hypothesis import strategies as st

import kinseek
from helpers import (
    assert_refused,
    fasta_text,
    gene_for,
    random_dna,
    random_protein,
    read_fasta,
    reverse_complement,
    run,
)
from kinseek import testing
from kinseek.base.byte_sources import ByteSource
from kinseek_alphabets.readers import coding_sequences, entry_reader, flat_files, gff_lines
from kinseek_alphabets.readers.coding_sequences import CodingSequence, Contig, Exon, translated
from kinseek_alphabets.readers.flat_files import EmblReader, GenbankReader
from kinseek_alphabets.readers.gff import GffReader
from kinseek_alphabets.readers.prodigal import ProdigalReader

RNG = np.random.default_rng(29)
PROTEIN, OTHER = ("M" + random_protein(length, RNG) for length in (89, 59))
GENE, OTHER_GENE = (gene_for(protein, RNG) + "TAA" for protein in (PROTEIN, OTHER))
SPACER = random_dna(50, RNG)
SPLICED = SPACER + GENE[:100] + SPACER + GENE[100:200] + SPACER + GENE[200:] + SPACER
EXONS = [(51, 150, 0), (201, 300, 2), (351, 423, 1)]
TWO_GENES = GENE + SPACER + OTHER_GENE
FIRST, SECOND = (1, 273, 0), (324, 506, 0)
both_strands = pytest.mark.parametrize("strand", "+-")


def proteins(path, **options):
    return [
        (name, letters.decode())
        for batch in kinseek.read_records(path, cds=True, **options)
        for name, letters in zip(batch.headers.first_words(), batch.letters().raw(), strict=True)
    ]


def on_strand(strand, bases, start, stop):
    """Return the positions of the same bases, once the contig is turned to put the gene on this strand."""
    return (start, stop) if strand == "+" else (len(bases) - stop + 1, len(bases) - start + 1)


def turned(strand, bases):
    return bases if strand == "+" else reverse_complement(bases)


def line(start, stop, phase, attributes, strand="+", kind="CDS", contig="c", program="."):
    return f"{contig}\t{program}\t{kind}\t{start}\t{stop}\t.\t{strand}\t{phase}\t{attributes}\n"


def lines(parts, attributes, strand="+", bases="", **columns):
    """Return a line for each part. {} in the attributes stands for its number."""
    return [
        line(*on_strand(strand, bases, start, stop), phase, attributes.format(number), strand, **columns)
        for number, (start, stop, phase) in enumerate(parts, 1)
    ]


@pytest.fixture
def from_gff(write):
    def read(features, contigs, **options):
        contigs = {"c": contigs} if isinstance(contigs, str) else contigs
        return proteins(write("in.gff", "".join(features) + "##FASTA\n" + fasta_text(contigs)), **options)

    return read


def flat_text(format, bases, features, topology="linear", comment=""):
    """Each feature is a location and its qualifiers."""
    margin = "FT   " if format == "embl" else "     "
    table = "".join(
        f"{margin}CDS             {location}\n" + "".join(f"{margin}{'':16}{each}\n" for each in qualifiers)
        for location, *qualifiers in features
    )
    if format == "embl":
        return f"ID   c; SV 1; {topology}; DNA; STD; PRO; {len(bases)} BP.\nCC   {comment}\n{table}SQ  \n {bases}\n//\n"
    head = f"LOCUS       c {len(bases)} bp DNA {topology}\nCOMMENT     {comment}\nFEATURES\n"
    return f"{head}{table}ORIGIN\n 1 {bases}\n//\n"


@pytest.fixture(params=["genbank", "embl"])
def from_flat_file(request, write):
    def read(bases, features, topology="linear", comment="", **options):
        return proteins(write("in.txt", flat_text(request.param, bases, features, topology, comment)), **options)

    return read


def location(strand, bases, *spans):
    texts = ["{}..{}".format(*on_strand(strand, bases, *span)) for span in spans]
    return f"join({','.join(texts)})" if strand == "+" else f"complement(join({','.join(reversed(texts))}))"


@given(
    st.text("ACGT", min_size=30, max_size=30),
    st.lists(st.tuples(st.integers(0, 29), st.integers(1, 30), st.booleans()), min_size=1, max_size=4),
    st.integers(0, 2),
    st.sampled_from([1, 2, 4, 5, 6, 11]),
)
def test_exons_on_a_circle_translate_as_in_biopython(bases, parts, phase, code):
    pieces = [turned("+-"[is_reverse], (2 * bases)[start : start + size]) for start, size, is_reverse in parts]
    coding = "".join(pieces)[phase:]
    exons = [Exon(start, start + size, is_reverse) for start, size, is_reverse in parts]
    protein = translated(CodingSequence(exons, phase, code, has_start=False), Contig(bases.encode(), True))
    assert protein.letters.decode() == Seq(coding[: len(coding) // 3 * 3]).translate(code)


@both_strands
@pytest.mark.parametrize(
    ("attributes", "name"),
    [
        ("ID=cds;Parent=t", "t"),
        ("ID=t.cds{};Parent=t", "t"),
        ("Parent=t", "t"),
        ("ID=cds", "cds"),
        ("ID=cds{};Parent=gene", "gene"),
        ("ID=cds;Parent=gene", "cds"),
        ("ID=cds-1;Parent=t;protein_id=NP_1.1", "NP_1.1"),
        ("ID=cds{};transcript_id=t", "t"),
        ("Parent=t,polypeptide", "t"),
        ('transcript_id "g1.t1"; gene_id "g1";', "g1.t1"),
        ('gene_id "g"; transcript_id "t"; exon_number "{}"; protein_id "ENSP01"; protein_version "3";', "ENSP01.3"),
        ('gene_id "g"; transcript_id ""; note "a; protein_id b"; protein_id "WP_1.1";', "WP_1.1"),
        ("gene_id g; exon_number {}", "g"),
        ("model.1", "model.1"),
    ],
)
def test_exons_are_joined_in_whatever_order_they_are_listed(from_gff, strand, attributes, name):
    parents = [line(1, 473, ".", f"ID={kind}", strand, kind) for kind in ("gene", "polypeptide")]
    for order in itertools.permutations(lines(EXONS, attributes, strand, SPLICED)):
        assert from_gff([*order, *parents], turned(strand, SPLICED)) == [(name, PROTEIN)]


def test_exons_that_are_numbered_from_the_left_or_repeated_are_joined(from_gff):
    features = lines(EXONS[::-1], 'transcript_id "t"; exon_number "{}";', "-", SPLICED)
    assert from_gff(2 * features, reverse_complement(SPLICED)) == [("t", PROTEIN)]


@both_strands
@pytest.mark.parametrize(
    ("attributes", "names"),
    [
        ("ID=p{};Parent=operon", ["p1", "p2"]),
        ("ID=p{};Parent=gene", ["p1", "p2"]),
        ("ID=same;locus_tag=t{}", ["same", "same"]),
        ('transcript_id "unknown_transcript_1"; protein_id "p{}";', ["p1", "p2"]),
    ],
)
def test_genes_with_one_parent_stay_apart(from_gff, strand, attributes, names):
    features = [line(1, 506, ".", "ID=gene", kind="gene"), *lines([FIRST, SECOND], attributes, strand, TWO_GENES)]
    assert from_gff(features, turned(strand, TWO_GENES)) == list(zip(names, [PROTEIN, OTHER], strict=True))


@both_strands
def test_start_codons_tell_apart_copies_with_one_name(from_gff, strand):
    bases, name = SPLICED + OTHER_GENE, 'transcript_id "t";'
    features = lines([*EXONS[:2], (351, 420, 1), (474, 653, 0)], name, strand, bases)
    features += lines([(51, 53, 0), (474, 476, 0)], name, strand, bases, kind="start_codon")
    assert from_gff(features, turned(strand, bases)) == [("t", PROTEIN), ("t", OTHER)]


def test_partial_genes_directly_below_one_gene_stay_apart(from_gff):
    features = [line(1, 506, ".", "ID=g", kind="gene"), *lines([FIRST, (324, 502, 0)], "ID=p{};Parent=g")]
    assert from_gff(features, TWO_GENES) == [("p1", PROTEIN), ("p2", OTHER[:-1])]


@both_strands
def test_two_starts_in_one_transcript_give_two_proteins(from_gff, strand):
    def read(*features):
        return from_gff(features, turned(strand, bases))

    bases = SPACER + OTHER_GENE[:30] + SPLICED[50:]
    short = [(start + 30, stop + 30, phase) for start, stop, phase in EXONS]
    long = [(51, 180, 0), *short[1:]]
    expected = [("a1", OTHER[:10] + PROTEIN), ("a2", PROTEIN)]
    assert (
        read(*lines(long, "ID=a1;Parent=m", strand, bases), *lines(short, "ID=a2;Parent=m", strand, bases)) == expected
    )
    bases = OTHER_GENE[:30] + GENE
    assert read(*lines([(1, 300, 0), (31, 300, 0)], "ID=a{};Parent=m", strand, bases)) == expected


def test_each_transcript_has_its_protein_and_each_contig_its_ids(from_gff):
    features = lines(EXONS[:2], "Parent=long,short") + lines(EXONS[2:], "Parent=long")
    features += lines([(1, 183, 0)], "Parent=long", contig="d")
    assert from_gff(features, {"c": SPLICED, "d": OTHER_GENE}) == [
        ("long", PROTEIN),
        ("short", PROTEIN[:66]),
        ("long", OTHER),
    ]


def test_parents_that_share_a_protein_give_it_once(from_gff):
    assert from_gff(lines(EXONS, "ID=cds;Parent=t1,t2;protein_id=p"), SPLICED) == [("p", PROTEIN)]
    features = [line(1, 273, ".", "ID=p_gene", kind="gene"), line(*FIRST, "ID=p;Parent=p_gene,p_mRNA")]
    assert from_gff(features, GENE) == [("p", PROTEIN)]


@pytest.mark.parametrize("strands", ["-++", "+--", "+++", "---"])
@pytest.mark.parametrize("attributes", ["ID=p;exception=trans-splicing", "ID=p", "ID=p;part={}", "ID=p;part={}%2F3"])
def test_trans_spliced_parts_are_read_in_their_own_order(from_gff, strands, attributes):
    first, second, third = map(turned, strands, [GENE[:100], GENE[100:200], GENE[200:]])
    bases = SPACER + second + SPACER + third + SPACER + first + SPACER
    parts = [(324, 423, 0), (51, 150, 2), (201, 273, 1)]
    features = [line(*part, attributes.format(at + 1), strands[at]) for at, part in enumerate(parts)]
    assert from_gff(features[::-1] if "part" in attributes else features, bases) == [("p", PROTEIN)]


@both_strands
@pytest.mark.parametrize("cut", [99, 100])
@pytest.mark.parametrize("region", [[], [line(1, 323, ".", "ID=c;Is_circular=true", kind="region")]])
def test_genes_go_across_the_origin(from_gff, strand, cut, region):
    bases = GENE[cut:] + SPACER + GENE[:cut]
    parts = lines([(324 - cut, 323, 0), (1, 273 - cut, -cut % 3)], "ID=p", strand, bases)
    start = 324 - cut if strand == "+" else 51 + cut
    for features in (parts, parts[::-1], [line(start, start + 272, 0, "ID=p", strand)]):
        assert from_gff(region + features, turned(strand, bases)) == [("p", PROTEIN)]


def test_flat_files_go_across_the_origin_only_of_a_circle(from_flat_file, caplog):
    bases = GENE[99:] + SPACER + GENE[:99]
    features = [("225..497", "/gene=beyond"), ("225..174", "/gene=back"), ("join(225..323,1..174)", "/gene=joined")]
    assert from_flat_file(bases, features, "circular") == [(name, PROTEIN) for name in ("beyond", "back", "joined")]
    assert not caplog.text
    assert from_flat_file(bases, features) == [("beyond", PROTEIN[:33]), ("joined", PROTEIN)]
    assert "with 1 CDS cut at the end of a linear sequence" in caplog.text
    assert "CDS back: 225..174 is not within the 323 bases" in caplog.text


@pytest.mark.parametrize("region", [[], [line(1, 250, ".", "ID=c", kind="region")]])
def test_a_gene_past_the_end_of_a_linear_contig_is_cut(from_gff, caplog, region):
    assert from_gff([*region, line(51, 323, 0, "ID=p")], SPACER + GENE[:200]) == [("p", PROTEIN[:66])]
    reverse = SPACER + reverse_complement(GENE)[:200]
    assert from_gff([*region, line(51, 323, 0, "ID=p", "-")], reverse) == [("p", PROTEIN[25:])]
    assert caplog.text.count("with 1 CDS cut at the end") == 2


@both_strands
def test_the_first_codon_is_methionine_unless_the_gene_is_partial(from_gff, from_flat_file, strand):
    def first_residues(attributes, *others, start=51, phase=0):
        features = [*lines([(start, 323, phase)], attributes, strand, bases), *others]
        return from_gff(features, turned(strand, bases))[0][1][:2]

    bases = SPACER + "GTG" + GENE[3:] + SPACER
    open_start = {"+": "start_range=.,51", "-": "end_range=323,."}
    complete, partial = "M" + PROTEIN[1], "V" + PROTEIN[1]
    assert first_residues("ID=p") == first_residues("ID=p;" + open_start["+-"[strand == "+"]]) == complete
    assert first_residues("ID=p;" + open_start[strand]) == partial
    assert first_residues("ID=p;partial=" + ("10" if strand == "+" else "01")) == partial
    assert first_residues('transcript_id "t"; tag "cds_start_NF"; tag "basic";') == partial
    (start_codon,) = lines([(51, 53, 0)], 'transcript_id "t";', strand, bases, kind="start_codon")
    assert first_residues('transcript_id "t";', start_codon) == complete
    assert first_residues('transcript_id "u";', start_codon) == partial
    assert first_residues("ID=p", start=52, phase=2) == PROTEIN[1:3]
    places = ["51..>323", "<51..323"] if strand == "+" else ["complement(<51..323)", "complement(51..>323)"]
    found = from_flat_file(turned(strand, bases), [(place, "/transl_table=11") for place in places])
    assert [letters[:2] for _, letters in found] == [complete, partial]


@both_strands
@pytest.mark.parametrize(("name", "letter"), [("Sec", "U"), ("Pyl", "O"), ("Trp", "W"), ("OTHER", "X")])
def test_recoded_codons_may_lie_across_an_intron(from_gff, from_flat_file, caplog, strand, name, letter):
    gene = GENE[:30] + "TGA" + GENE[33:99] + "TAG" + GENE[102:-2]
    bases = SPACER + gene[:100] + SPACER + gene[100:] + SPACER
    expected = [("p", PROTEIN[:10] + letter + PROTEIN[11:33] + letter + PROTEIN[34:])]
    codons = [([(81, 83)], name), ([(150, 150), (201, 202)], name), ([(371, 371)], "TERM")]
    values = [f"(pos:{location(strand, bases, *spans)},aa:{amino_acid})" for spans, amino_acid in codons]
    in_gff3 = "ID=p;transl_except=" + ",".join(value.replace(",", "%2C") for value in values)
    in_gtf = 'transcript_id "p"; ' + " ".join(f'transl_except "{value}";' for value in values)
    for attributes in (in_gff3, in_gtf):
        features = lines([(51, 150, 0), (201, 371, 2)], attributes, strand, bases)
        assert from_gff(features, turned(strand, bases)) == expected
    wrapped = [text for value in values for text in ("/transl_except=" + value[:9], value[9:])]
    feature = (location(strand, bases, (51, 150), (201, 371)), *wrapped, "/gene=p")
    assert from_flat_file(turned(strand, bases), [feature]) == expected
    assert not caplog.text


@both_strands
@pytest.mark.parametrize(
    ("kind", "attributes"),
    [("Selenocysteine", 'transcript_id "p";'), ("stop_codon_redefined_as_selenocysteine", "Parent=p")],
)
def test_selenocysteine_may_have_a_line_of_its_own(from_gff, strand, kind, attributes):
    bases = GENE[:30] + "TGA" + GENE[33:]
    features = lines([(31, 33, ".")], attributes, strand, bases, kind=kind)
    features += lines([(1, 270, 0)], attributes, strand, bases)
    features += lines([(271, 273, 0)], attributes, strand, bases, kind="stop_codon")
    assert from_gff(features, turned(strand, bases)) == [("p", PROTEIN[:10] + "U" + PROTEIN[11:])]


WITH_TGA = "ATGAAATGATTTATAGGGTAA"


def test_the_file_s_genetic_code_outranks_the_option(from_gff, from_flat_file, caplog):
    features = [line(1, 21, 0, "ID=a"), line(1, 21, 0, "ID=b;transl_table=2")]
    assert from_gff(features, WITH_TGA, translation_table=4) == [("a", "MKWFIG"), ("b", "MKWFMG")]
    flat = [("1..21", "/gene=a"), ("1..21", "/gene=b", "/transl_table=2")]
    assert from_flat_file(WITH_TGA, flat, translation_table=4) == [("a", "MKWFIG"), ("b", "MKWFMG")]
    assert not caplog.text
    assert from_gff(features, WITH_TGA)[0] == ("a", "MK*FIG")
    assert "with stop codons inside 1 CDS, as at line 1, CDS a" in caplog.text


def test_createdb_takes_the_genetic_code_and_the_genome(write, tmp_path):
    paths = write("genes.gtf", line(1, 18, 0, 'transcript_id "t";')), write("dna.txt", f">c\n{WITH_TGA}\n")
    options = "--cds", 1, "--genome", paths[1], "--translation-table", 4
    assert run("createdb", paths[0], *options, "-o", tmp_path / "db.h5").returncode == 0
    assert run("export", tmp_path / "db.h5").stdout == b">t\nMKWFIG\n"
    assert_refused(run("search", paths[0], tmp_path / "db.h5", "--cds", 1), "genes.gtf: has no sequences", "--genome")


def test_comments_name_the_genetic_code(from_gff):
    features = []
    for name, code in (("a", 4), ("b", 2)):
        features += [f'# Sequence Data: seqhdr="{name} title"\n# Model Data: transl_table={code};uses_sd=1\n']
        features += [line(1, 21, 0, f"ID={name}", contig=name)]
    assert from_gff(features, dict.fromkeys("ab", WITH_TGA)) == [("a", "MKWFIG"), ("b", "MKWFMG")]
    gene = line(1, 12, 0, 'transcript_id "t";')
    for comment in (
        "# augustus --species=human --translation_table=6 genome.fa\n",
        "# Warning: Using nonstandard genetic code: TAA coding for GLUTAMINE instead of STOP.\n",
    ):
        assert from_gff([gene, comment], "ATGTAATAGTGA") == [("t", "MQQ")]


@pytest.mark.parametrize(
    ("name", "bases", "protein", "code"),
    [
        ("MT", "ATGTGAATACTT", "MWML", 2),
        ("mitochondrion_genome", "ATGTGAAGACTT", "MWSL", 5),
        ("Mito", "ATGTGAAGACTT", "MWRT", 3),
        ("Mt", "ATGATAAGACTT", "MIRL", None),
    ],
)
def test_a_mitochondrion_gets_the_code_that_fits(from_gff, caplog, name, bases, protein, code):
    features = [line(1, 12, 0, f'transcript_id "{contig}";', contig=contig) for contig in ("1", name)]
    assert from_gff(features, {"1": "ATGATAAGACTT", name: bases}) == [("1", "MIRL"), (name, protein)]
    assert f"read with code {code}" in caplog.text if code else not caplog.text


def test_pseudogenes_are_counted_but_bakta_s_are_read(from_gff, from_flat_file, caplog):
    features = [line(*FIRST, "ID=a"), line(*SECOND, "ID=b;pseudo=True")]
    flat = [("1..273", "/gene=a"), ("324..506", "/gene=b", '/pseudogene="unitary"')]
    both = [("a", PROTEIN), ("b", OTHER)]
    assert from_gff(["# Annotated with Bakta\n", *features], TWO_GENES) == both
    assert from_flat_file(TWO_GENES, flat, comment="Annotated with Bakta") == both
    assert not caplog.text
    assert from_gff(features, TWO_GENES) == from_flat_file(TWO_GENES, flat) == both[:1]
    assert caplog.text.count("with 1 CDS of pseudogenes left out") == 2


def test_odd_features_are_skipped_and_counted(from_gff, from_flat_file, caplog):
    odd = [line(900, 990, 0, "ID=a"), line(*FIRST, "ID=b;transl_table=7"), line(*FIRST, "ID=c", contig="other")]
    assert from_gff([*odd, line(*FIRST, "ID=p")], GENE) == [("p", PROTEIN)]
    assert "with 3 CDS left out, as at line 1, CDS a: 900..990 is not within the 273 bases" in caplog.text
    odd = [("join(1..9,J00194.1:100..202)",), ("1..273", "/codon_start=4"), ("join(1..9",), ("12^13",)]
    assert from_flat_file(GENE, [*odd, ("1..273", "/gene=p")]) == [("p", PROTEIN)]
    assert "with 4 CDS left out" in caplog.text
    with pytest.raises(kinseek.InputError, match=r"no CDS can be translated; line \d, CDS c\S*_cds1: 'join"):
        from_flat_file(GENE, odd)


@pytest.mark.parametrize("block_bytes", [1 << 21, 7])
def test_a_feature_s_line_is_named_whatever_the_blocks(write, monkeypatch, caplog, block_bytes):
    monkeypatch.setattr(entry_reader, "CHUNK_BYTES", block_bytes)
    text = 2 * flat_text("genbank", GENE, [("1..273", "/gene=p")]) + flat_text("genbank", GENE, [("1..9",), ("0..9",)])
    assert len(proteins(write("in.gb", text))) == 3
    assert "line 21, CDS c_cds2" in caplog.text


@pytest.mark.parametrize("name", ["NODE_1_length_273_cov_5.072273", "a_contig_with_a_long_name", "contig_1"])
def test_a_locus_name_may_run_into_the_length(write, name):
    for separator in ("", " "):
        text = f"LOCUS       {name}{separator}273 bp   DNA linear\nACCESSION\nORIGIN\n 1 {GENE}\n//\n"
        (batch,) = kinseek.read_records(write("in.gbk", text))
        assert batch.headers.first_words() == [name]


@pytest.mark.parametrize(
    ("annotation", "genome"),
    [
        ("a.gff3", "a.fna"),
        ("a.b.gtf.gz", "a.b.fa.gz"),
        ("a.fasta.gff", "a.fasta"),
        ("genomic.gff", "GCF_1.1_ASM1v1_genomic.fna"),
        ("Mus_musculus.GRCm39.110.gtf.gz", "Mus_musculus.GRCm39.dna.primary_assembly.fa.gz"),
    ],
)
def test_the_genome_is_found_by_its_name(write, annotation, genome):
    for other in ("b.fna", "a.faa", "cds_from_genomic.fna", "Mus_musculus.GRCm39.cdna.all.fa.gz"):
        write(other, fasta_text({"c": OTHER_GENE}))
    path = write(annotation, gzip.compress("".join(lines(EXONS, "Parent=t")).encode()))
    with pytest.raises(kinseek.InputError, match="no FASTA file beside it has its name; name the genome with --genome"):
        proteins(path)
    write(genome, gzip.compress(fasta_text({"other": SPACER, "c title": "-" + SPLICED[1:].lower()}).encode()))
    assert proteins(path) == [("t", PROTEIN)]


def folder_or_zip(write, tmp_path, form, files):
    if form == "folder":
        for name, text in files.items():
            write(f"in/{name}", text)
        return tmp_path / "in"
    with zipfile.ZipFile(tmp_path / "in.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return tmp_path / "in.zip"


@pytest.mark.parametrize("form", ["folder", "zip"])
def test_a_genome_among_the_inputs_serves_its_annotation(write, tmp_path, form):
    files = {
        "a.fna": fasta_text({"c": GENE}),
        "a.gff": line(*FIRST, "ID=a"),
        "b/a.fna.gz": gzip.compress(fasta_text({"c": OTHER_GENE}).encode()),
        "b/a.gtf": line(1, 183, 0, 'transcript_id "b";'),
        "domains.fasta": fasta_text({"p": PROTEIN}),
        "domains.gff3": line(1, 50, ".", "ID=m", kind="protein_match"),
    }
    path = folder_or_zip(write, tmp_path, form, files)
    assert proteins(path) == [("a", PROTEIN), ("b", OTHER), ("p", PROTEIN)]
    assert proteins(path, file_include="gtf") == [("b", OTHER)]
    assert proteins(path, file_include="fna") == [("c", GENE), ("c", OTHER_GENE)]


def test_an_ncbi_package_without_proteins_gives_those_of_its_annotation(write, tmp_path):
    files = {
        "GCF_1.1_x_genomic.fna": fasta_text({"c": GENE}),
        "genomic.gff": line(*FIRST, "protein_id=p"),
        "genomic.gtf": line(*FIRST, 'protein_id "p";'),
    }
    files = {f"ncbi_dataset/data/GCF_1.1/{name}": text for name, text in files.items()}
    path = folder_or_zip(write, tmp_path, "zip", files)
    assert proteins(path) == [("p", PROTEIN)]
    assert [list(batch.fields) for batch in kinseek.read_records(path)] == [["nt"]]


def test_a_doubtful_or_wrong_genome_is_refused(write):
    path = write("a.gff", line(*FIRST, "ID=p"))
    right, wrong = write("a.fa", fasta_text({"c": GENE})), write("a.fna", fasta_text({"chrc": GENE}))
    with pytest.raises(kinseek.InputError, match=r"may be in a\.fna or a\.fa;"):
        proteins(path)
    with pytest.raises(kinseek.InputError, match=r"the sequence c is not in .*a\.fna, which starts with chrc"):
        proteins(path, genome=wrong)
    assert proteins(path, genome=right) == [("p", PROTEIN)]


def test_prodigal_s_default_output_is_read_with_its_genome(write):
    text = "".join(
        f'DEFINITION  seqnum={number};seqlen=21;seqhdr="{name} title";transl_table={code};uses_sd=1\n'
        f'FEATURES             Location/Qualifiers\n     CDS             1..21\n{"":21}/note="ID={number}_1"\n//\n'
        for number, name, code in ((1, "a", 4), (2, "b", 2))
    )
    write("in.fna", fasta_text(dict.fromkeys("ab", WITH_TGA)))
    path = write("in.gbk", text)
    assert proteins(path) == [("a_1", "MKWFIG"), ("b_1", "MKWFMG")]
    testing.check_reader(ProdigalReader(cds=True), path)
    with pytest.raises(kinseek.InputError, match=r"line 6: .* does not go on with b of 21 bases"):
        proteins(path, genome=write("other.fna", fasta_text({"a": WITH_TGA, "b": GENE})))


@pytest.mark.skipif(not shutil.which("prodigal"), reason="needs Prodigal")
@pytest.mark.parametrize("format", ["gff", "gbk"])
def test_prodigal_s_own_proteins_come_out(write, tmp_path, format):
    rng = np.random.default_rng(4)
    genes = [gene_for("M" + random_protein(200, rng), rng).replace("TGG", "TGA") + "TAA" for _ in range(60)]
    bases = "".join(turned(rng.choice(["+", "-"]), random_dna(40, rng) + gene) for gene in genes)
    write("g.fna", fasta_text({"one title": bases[200:20_000], "two": bases[20_000:-200]}))
    command = f"prodigal -q -g 4 -i g.fna -f {format} -o g.{format} -a g.faa"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    theirs = [(name, letters.rstrip("*")) for name, letters in read_fasta(tmp_path / "g.faa").items()]
    assert len(theirs) > 30
    assert proteins(tmp_path / f"g.{format}") == theirs


LOCUS, TABLE = "LOCUS       c 9 bp DNA\n", "LOCUS       c 9 bp DNA\nFEATURES\n     CDS             1..9\n"
EMBL_ID, MORE = "ID   c; SV 1; 9 BP.\n", " " * 21 + "a" * 200 + "\n"


@pytest.mark.parametrize(
    ("reader", "start", "filler", "message"),
    [
        (GenbankReader(), LOCUS + "DEFINITION  a\n", MORE, "line 1: the entry's header"),
        (EmblReader(), EMBL_ID, "CC" + MORE, "line 1: the entry's header"),
        (GenbankReader(), TABLE, MORE, "line 1: a feature"),
        (GenbankReader(cds=True), TABLE, MORE.replace(" a", " /"), "line 1: a feature"),
        (EmblReader(cds=True), EMBL_ID + "FT   CDS  join(1..9,\n", "FT" + MORE, "line 1: a feature"),
        (GenbankReader(cds=True), TABLE, "     CDS  1..9\n" + MORE, "the text of the entry's CDS features"),
        (GenbankReader(), LOCUS + "ORIGIN\n", " " * 200 + "\n", "apart from residues"),
        (EmblReader(), "ID   P Reviewed; 9 AA.\nSQ   \n", "MKVLEWQPHF" * 20 + "\n", "more residues than"),
        (GffReader(cds=True), "#\n", line(1, 9, 0, "Parent=" + "t," * 500), "the CDS of the sequence c"),
        (GffReader(cds=True), "#\n", line(1, 9, ".", "ID=" + "g" * 500, kind="gene"), "the features"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_endless_input_is_refused_while_it_is_read(monkeypatch, reader, start, filler, message):
    monkeypatch.setattr(flat_files, "MOST_CDS_BYTES", 1 << 20)
    monkeypatch.setattr(gff_lines, "MOST_BYTES", 1 << 20)
    pieces = itertools.chain([start.encode()], itertools.repeat(filler.encode() * 1000, 200))
    source = ByteSource("endless", lambda _: next(pieces, b""))
    source.longest_protein = 250_000
    with pytest.raises(kinseek.InputError, match=f"endless, .*{message}.* limit of"):
        list(reader.read(source))
    assert source.position < 25 << 20


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ([("join(" * 50 + "1..9" + ")" * 50,)], "10 nested brackets"),
        ([("join(" + "1..9," * 10_000 + "1..9)",)], "10,000 parts"),
        ([("join(" + "1..2730," * 5000 + "1..9)",)], "10,000,000 bases"),
        ([("1..9", *["/transl_except=(pos:1..3,aa:Sec)"] * 1001)], "1,000 recoded codons"),
        ([("1..2730",)] * 40, "30 times the length"),
    ],
)
def test_locations_cannot_inflate_a_small_file(from_flat_file, monkeypatch, features, message):
    monkeypatch.setattr(coding_sequences, "FREE_BASES", 1000)
    with pytest.raises(kinseek.InputError, match=rf"line \d+, CDS .* over the limit of {message}"):
        from_flat_file(10 * GENE, features)


def test_parents_and_parts_cannot_inflate_a_small_file(from_gff, monkeypatch):
    monkeypatch.setattr(coding_sequences, "FREE_BASES", 1000)
    with pytest.raises(kinseek.InputError, match="30 times the length"):
        from_gff([line(*FIRST, "Parent=" + ",".join(map(str, range(40))))], GENE)
    with pytest.raises(kinseek.InputError, match="10,000 parts"):
        from_gff([line(start, start, 0, "ID=p") for start in range(1, 10_002)], GENE)


@both_strands
@pytest.mark.parametrize(
    "attributes",
    ['Transcript "t"', 'CDS "t" ; Note "x"', "Name=t", "TCS_ID=t_CDS_{0};Parent=t_exon_{0}", "Parent=t,t-Protein;"],
)
@pytest.mark.parametrize("kind", ["CDS", "cds"])
def test_older_dialects_join_their_exons(from_gff, strand, attributes, kind):
    assert from_gff(lines(EXONS, attributes, strand, SPLICED, kind=kind), turned(strand, SPLICED)) == [("t", PROTEIN)]


def test_genes_that_share_only_a_name_stay_apart(from_gff):
    features = lines([FIRST, (324, 500, 0)], "Name=transposase")
    assert from_gff(features, TWO_GENES) == [("c:1-273", PROTEIN), ("c:324-500", OTHER[:-1])]


def test_a_transcript_may_be_named_like_an_exon(from_gff):
    features = lines([(1, 270, 0), (324, 503, 0)], "Parent=single_exon_{}")
    assert from_gff(features, TWO_GENES) == [("single_exon_1", PROTEIN), ("single_exon_2", OTHER)]


def test_metaeuk_s_first_codon_is_no_start(from_gff):
    assert from_gff([line(1, 6, ".", "Parent=t", program="MetaEuk")], "TTGAAA") == [("t", "LK")]


def test_exons_that_nothing_joins_are_warned_of(from_gff, caplog):
    def read(parts):
        features = [text for name in "abc" for text in lines(parts, f"ID={name}{{}}", contig=name)]
        return from_gff(features, dict.fromkeys("abc", SPLICED))

    assert len(read(EXONS[:1])) == 3 and not caplog.text
    assert len(read(EXONS)) == 9
    assert "with 6 CDS that look like single exons, as at line 2, CDS a2" in caplog.text


@pytest.mark.parametrize("form", ["folder", "zip"])
@pytest.mark.parametrize(
    ("endings", "read", "left_out"),
    [
        ("embl faa ffn fna gbff gff3 hypotheticals.faa tsv", "faa", 7),
        ("fna gbk gff", "gbk", 2),
        ("fna gff", "gff", 1),
        ("fasta gff", "gff", 1),
    ],
)
def test_an_annotator_s_folder_gives_each_protein_once(write, tmp_path, caplog, form, endings, read, left_out):
    contig, features = fasta_text({"c": GENE}), [("1..273", "/gene=p")]
    texts = {
        **dict.fromkeys(("faa", "hypotheticals.faa"), fasta_text({"p": PROTEIN})),
        **dict.fromkeys(("gbk", "gbff"), flat_text("genbank", GENE, features)),
        **dict.fromkeys(("gff", "gff3"), line(*FIRST, "ID=p") + "##FASTA\n" + contig),
        "embl": flat_text("embl", GENE, features),
    }
    files = {f"a.1.{ending}": texts.get(ending, contig) for ending in endings.split()}
    path = folder_or_zip(write, tmp_path, form, {**files, "z.faa": fasta_text({"z": OTHER})})
    assert proteins(path) == [("p", PROTEIN), ("z", OTHER)]
    assert sum(map(int, re.findall(rf"such as a.1.{read}, and left out (\d) such as", caplog.text))) == left_out


def test_an_unpacked_ncbi_package_is_read_in_one_form_beside_other_files(write, tmp_path, caplog):
    files = {"protein.faa": fasta_text({"p": PROTEIN}), "x_genomic.fna": fasta_text({"c": GENE}), "a.jsonl": "{}"}
    files = {f"ncbi_dataset/data/GCF_1.1/{name}": text for name, text in files.items()}
    path = folder_or_zip(write, tmp_path, "folder", {**files, "README.md": "#", "mine.fa": fasta_text({"m": OTHER})})
    assert proteins(path) == [("m", OTHER), ("p", PROTEIN)]
    (warning,) = caplog.messages
    assert "left out 1 such as x_genomic.fna" in warning


def test_contigs_are_not_searched_in_place_of_annotations(write, tmp_path):
    files = {"genes.gff": line(*FIRST, "ID=p"), "genome.fa": fasta_text({"c": GENE})}
    folder = folder_or_zip(write, tmp_path, "folder", files)
    assert proteins(folder, genome=str(folder / "genome.fa")) == [("p", PROTEIN)]
    with pytest.raises(kinseek.InputError, match=r"no annotation could be read; .*genes\.gff: has no sequences"):
        proteins(folder)
    write("in/genes.fa", fasta_text({"c": 5 * GENE}))
    with pytest.raises(kinseek.InputError, match=r"no annotation could be read; .* unpack the tar first"):
        proteins(shutil.make_archive(tmp_path / "in", "gztar", folder))
    write("in/genome.fa", fasta_text({"c": 5 * GENE}))
    with pytest.raises(kinseek.InputError, match=r"genome\.fa: holds DNA, .* --file-include"):
        proteins(folder)
