import bz2
import gzip
import io
import lzma
import subprocess
from unittest import mock

import pytest
from Bio import SeqIO
from hypothesis import given, settings
from hypothesis import strategies as st
from xopen import xopen

import kinseek
from helpers import COMMAND, QUERIES, TARGETS, strings, table
from kinseek.api.inputs import open_input
from kinseek.base.byte_sources import ByteSource
from kinseek.config.settings import SearchSettings
from kinseek.plugin import Records, Texts, Workers
from kinseek_alphabets.readers import fastx

PLAIN = ">sp|P1|A_B first protein\nMKVLWE\nFPQR\n>b\nMEEPILS\n"
RECORDS = [("sp|P1|A_B first protein", "MKVLWEFPQR"), ("b", "MEEPILS")]


def entries(records):
    (letters,) = records.fields.values()
    return [
        (h.decode(), s.decode())
        for h, s in zip(records.headers.raw(), Texts(letters, records.offsets).raw(), strict=True)
    ]


def opened(given, record_type="auto"):
    return open_input(given, "query", SearchSettings(query_type=record_type), kinseek.Report(), Workers(2))


def read(given):
    return entries(Records.join(list(opened(given).batches(7))))


def zstandard(content):
    stream = io.BytesIO()
    with mock.patch.object(stream, "close"), xopen(stream, "wb", format="zst", threads=0) as compressor:
        compressor.write(content)
    return stream.getvalue()


COMPRESSORS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zst": zstandard}
VARIANTS = {
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "bom": "\ufeff" + PLAIN,
    "bom from cat": PLAIN.replace(">b", "\ufeff>b"),
    **{encoding: PLAIN.encode(encoding) for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "utf-16 in gzip": gzip.compress(PLAIN.encode("utf-16")),
    "lower case": PLAIN.replace("MKVLWE", "mkvLwe"),
    "blank lines": "\n\n" + PLAIN.replace("\n", "\n \n"),
    "no final newline": PLAIN[:-1],
    "no newline before a header": PLAIN.replace("\n>b", ">b"),
    "spaces around the header": PLAIN.replace(">b", ">  b \t"),
    "no-break spaces in a header": PLAIN.replace(" ", "\u00a0"),
    "numbering": PLAIN.replace("MKVLWE", "  1 MKV\tLW\u00a0E 6"),
    "gaps": PLAIN.replace("MKVLWE", "--MKV..LWE-"),
    "final stop": PLAIN.replace("FPQR", "FPQR*"),
    "comments": "; old style\n# title\n" + PLAIN.replace("FPQR", ";note\nFPQR"),
    "fastq": "@sp|P1|A_B first protein\nMKVLWEFPQR\n+\n@IIIIIIII>\n@b\nMEEPILS\n+b\n+IIIII@",
    "wrapped fastq": "@sp|P1|A_B first protein\r\nMKVLWE\r\nFPQR\r\n+\r\nIIIIII\r\n@III\r\n\r\n@b\r\nMEEPILS\r\n+\r\n#;IIIII\r\n",
    **{name: compress(PLAIN.encode()) for name, compress in COMPRESSORS.items()},
    **{
        f"two {name}": compress(PLAIN[:28].encode()) + compress(PLAIN[28:].encode())
        for name, compress in COMPRESSORS.items()
    },
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_ordinary_variants_read_alike(write, variant):
    assert read(write("no_extension", VARIANTS[variant])) == RECORDS


def test_rare_letters_and_latin_1_headers_are_kept(write):
    path = write("a.fa", b">caf\xe9 \xb5\nMUOBZJX*K\n" + ">α\nMKW\n".encode())  # noqa: RUF001
    assert read(path) == [("café µ", "MUOBZJX*K"), ("α", "MKW")]  # noqa: RUF001


@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(
            st.from_regex(r"[!-~]([ -~]{0,9}[!-~])?", fullmatch=True), st.text("ACGTNMKW", min_size=1, max_size=30)
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(["fasta", "fastq"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.integers(1, 40),
    st.data(),
)
def test_it_agrees_with_biopython_wherever_chunks_end(records, format, newline, chunk, data):
    text = ""
    for header, sequence in records:
        quality = data.draw(st.text("@+>I#", min_size=len(sequence), max_size=len(sequence)))
        text += (
            f">{header}\n{sequence[:9]}\n{sequence[9:]}\n"
            if format == "fasta"
            else f"@{header}\n{sequence}\n+\n{quality}\n"
        )
    expected = [(record.description, str(record.seq)) for record in SeqIO.parse(io.StringIO(text), format)]
    source = ByteSource("test", io.BytesIO(text.replace("\n", newline).encode()).read)
    with mock.patch.object(fastx, "CHUNK_BYTES", chunk):
        batches = list((fastx.FastaReader if format == "fasta" else fastx.FastqReader)().read(source))
    assert entries(Records.join(batches)) == expected


@pytest.mark.parametrize("byte", range(256))
def test_a_byte_means_the_same_anywhere_in_a_long_line(byte):
    """Runs of capitals are copied a vector at a time, but those of lower-case letters one by one."""

    def outcome(letter, before):
        text = b">a\n" + letter * before + bytes([byte]) + letter * 70 + b"\n"
        try:
            batches = list(fastx.FastaReader().read(ByteSource("test", io.BytesIO(text).read)))
        except kinseek.InputError as error:
            return str(error)
        return [(header.upper(), letters) for header, letters in entries(Records.join(batches))]

    for before in (1, 2, 32, 33, 34, 65):
        assert outcome(b"Z", before) == outcome(b"z", before)


@settings(max_examples=500)
@given(
    st.lists(st.sampled_from([b">", b"@", b"+", b"\n", b"\r", b"A", b"*", b" ", b";", b"\xef", b"\xc2\xa0", b"\0"])),
    st.integers(1, 9),
)
def test_any_bytes_give_the_same_records_or_error_in_chunks_as_whole(pieces, chunk):
    def outcome(reader, size):
        with mock.patch.object(fastx, "CHUNK_BYTES", size):
            try:
                return [
                    entry
                    for batch in reader.read(ByteSource("test", io.BytesIO(b"".join(pieces)).read))
                    for entry in entries(batch)
                ]
            except kinseek.InputError as error:
                return str(error)

    for reader in (fastx.FastaReader(), fastx.FastqReader()):
        assert outcome(reader, chunk) == outcome(reader, 1000)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b">only a header\n", "no sequences"),
        (b"<!DOCTYPE html><html>", "HTML"),
        (bytes(range(256)), "binary"),
        (b"MKVLAAGIV\n", "FASTA starts with '>'"),
        (b">a\r\nMKV\r\n>b x\r\nMK\r\nM%V\r\n", "line 5, record b: '%' is not a residue"),
        (b">a\nMKV\0\0\0", "line 2, record a"),
        (b"@a\nACGT\n+\nIII", "record a: the file is truncated"),
        (b"@a\nACGT\n+\nIIII\n@b\nAC", "record b: the file is truncated"),
        (b"@a\nACGT\n+\nIIIII\n", "line 4, record a: the quality"),
        (b"@a\nACGT\n+\nIIII\nACGT\n", "line 5.*expected the start of a record"),
        *[
            (compress(TARGETS.read_bytes())[:-40], f"{name} stream is truncated")
            for name, compress in COMPRESSORS.items()
        ],
        (gzip.compress(PLAIN.encode())[:-8] + bytes(8), "gz stream is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_file_place_and_cause(write, content, cause):
    with pytest.raises(kinseek.InputError, match=f"bad.fa.*{cause}"):
        read(write("bad.fa", content))


def test_empty_records_and_repeated_ids_are_counted(write):
    source = opened(write("a.fa", ">a 1\nMKW\n>empty\n>a 2\nMKF\n>\nMLL\n>a\tz\nMEE\n>stop\n*\n"))
    assert [header for batch in source.batches(99) for header, _ in entries(batch)] == [
        "a 1",
        "a 2",
        "record_4",
        "a\tz",
    ]
    assert source.report.counts == {"empty_records": 2, "repeated_ids": 2, "unnamed_records": 1}


def test_the_type_comes_from_all_records_together():
    assert opened({"looks like dna": "GATTACAGATTACA", "protein": "MKWLEEFPQR" * 3}).fields == ("aa",)
    assert opened({"odd": "RYKMSW", "dna": "GATTACA" * 20, "gap": "N" * 500}).fields == ("nt",)
    assert opened({"peptide": "GATTACA"}, "protein").fields == ("aa",)


def test_files_of_different_types_are_refused(write):
    with pytest.raises(kinseek.InputError, match=r"dna\.fa: holds DNA"):
        read([TARGETS, write("dna.fa", ">d\n" + "GATTACA" * 200)])


def test_a_folder_is_read_in_name_order_and_other_files_are_named(write, tmp_path):
    first, second = TARGETS.read_text().split("\n>", 1)
    write("set/a.fa", first), write("set/sub/b.gz", gzip.compress(f">{second}".encode())), write("set/README", "notes")
    results = kinseek.search(QUERIES, tmp_path / "set")
    assert results.report.counts == {"skipped_files": 1} and "README" in results.report.warnings[0]
    assert table(QUERIES, tmp_path / "set") == table(QUERIES, TARGETS)
    assert "b.gz\t1\tqueries.fasta\t0" in table(QUERIES, tmp_path / "set", "tset,tsetid,qset,qsetid")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            ">P1;one\nA description, in words\nMKVLEDWQ\nERTY*\n>F1;two\n\nMKKLEF*\n",
            {"one": "MKVLEDWQERTY", "two": "MKKLEF"},
        ),
        (">one\nMKVLE#DWQ\n# a comment\nERTY\n", {"one": "MKVLE*DWQERTY"}),
    ],
    ids=["pir", "hash"],
)
def test_no_words_become_residues_and_no_residues_comments(text, expected, write, tmp_path):
    assert strings(kinseek.Database.create(tmp_path / "db.h5", write("in.txt", text))) == expected


def test_an_endless_query_is_refused_while_it_is_read():
    with subprocess.Popen(
        [*COMMAND, "search", "-", TARGETS], stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0
    ) as process:
        with pytest.raises(BrokenPipeError):
            process.stdin.writelines([b">endless\n", *[b"MKVLEDWQFP" * 100_000] * 60])
        assert b"endless" in process.stderr.read() and process.wait() == 2
