"""Whatever can grow in a file is streamed, or refused before much of it has been read."""

import csv
import gzip
import io
import re
import struct
import tarfile
import tracemalloc
import zipfile
from itertools import cycle

import msgpack
import numpy as np
import pytest
from Bio import bgzf
from hypothesis import given, settings
from hypothesis import strategies as st

import kinseek
from helpers import ROOT, STRUCTURES, TARGETS, fasta_text, random_dna, run
from kinseek.api.inputs import open_input
from kinseek.base import byte_sources, lines
from kinseek.base.byte_sources import ByteSource
from kinseek.config.settings import SearchSettings
from kinseek.io import files, rows
from kinseek.plugin import Records, Workers, numbered_blocks
from kinseek_alphabets.readers import csv_rows, entry_reader, fastx, hmmer, pir, sam
from large_inputs import MB, expanding, outcome_and_peak

FASTA, RECORDS = b">q\nMKVLEWQPHF\n", {"q": "MKVLEWQPHF"}
TABLE = b"id,note,sequence\nq,x,MKVLEWQPHF\nr,y,MKVLEWQPHW\n"
SAM_HEADER, SAM_READ = b"@HD\tVN:1.6\n", b"r\t4\t*\t0\t0\t*\t*\t0\t0\tACGT"
ATOM = b"ATOM      1  CA  ALA A   1      11.104   6.134  -6.504  1.00  0.00           C  \n"
HMMS = (ROOT / "examples/families.hmm").read_bytes()
RNG = np.random.default_rng(29)


def source_of(content):
    return ByteSource("test", io.BytesIO(content).read)


def opened(path, role="query", threads=2):
    return open_input(path, role, SearchSettings(), kinseek.Report(), Workers(threads))


def by_id(batches):
    records = Records.join(list(batches))
    return dict(zip(records.headers.first_words(), map(bytes.decode, records.letters().raw()), strict=True))


def read(path, role="query"):
    return by_id(opened(path, role).batches(MB))


def tar_header(name, size, kind=tarfile.REGTYPE):
    header = tarfile.TarInfo(name)
    header.size, header.type = size, kind
    return header.tobuf(tarfile.GNU_FORMAT)


def tar_member(name, content):
    return tar_header(name, len(content)) + content + bytes(-len(content) % 512)


def tarred(members):
    return b"".join(tar_member(*member) for member in members.items()) + bytes(1024)


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def bam_read(tag_bytes=0):
    """The read r with the bases ACGT, without the tags that its size includes."""
    body = struct.pack("<iiBBHHHIiii", -1, -1, 2, 0, 0, 0, 4, 4, -1, -1, 0) + b"r\0\x12\x48" + b"\xff" * 4
    return struct.pack("<I", len(body) + tag_bytes) + body


def bgzipped(content):
    """The blocks of a bgzip file, and its end marker."""
    writer = bgzf.BgzfWriter(fileobj=(stream := io.BytesIO()), mode="wb")
    writer.write(content)
    writer.flush()
    return stream.getvalue(), bgzf._bgzf_eof


REFUSED = {
    "first cell": (b"id,sequence\nq,", b"MKVLEWQP", "line 2: has more residues than the limit of 250,000"),
    "quoted cell": (TABLE + b's,z,"', b"MKVLEWQP" * 16 + b"\n", "line 4: has more residues"),
    "spaced cell": (TABLE + b"s,z,", b"M K ", "line 4: has more residues"),
    "cell of digits": (TABLE + b"s,z,", b"1", "line 4: its text apart from residues .* 16 MB"),
    "note": (TABLE + b"s,", b"word ", "line 4: the row, apart from its sequence, .* 16 MB"),
    "open quote": (TABLE + b's,"', b"word " * 200 + b"\n", "line 4: .* quote never closed"),
    "doubled quotes": (TABLE + b"s,", b'""word' * 20, "line 4: .* 16 MB"),
    "FASTQ quality": (b"@q\nACGT\n+\n", b"I", "record q: its text apart from residues"),
    "empty records": (b"", b">\n", "no sequences or structures found in the first"),
    "PIR": (b">P1;q\na title\n", b"MKVLEWQP", "64 MB"),
    "SAM name": (SAM_HEADER, b"name", "line 2: the name .* 16 MB"),
    "SAM protein": (SAM_HEADER + SAM_READ, b"MKVLEWQP", "line 2: has more residues"),
    "BAM references": (b"BAM\1" + struct.pack("<II", 0, 1 << 30), b"\0", "header is damaged"),
    "BAM read": (b"BAM\1" + struct.pack("<III", 0, 0, (1 << 31) - 1), b"A", "read 1: .* damaged"),
    "GenBank line": (b"LOCUS       q 4 bp DNA\nDEFINITION  ", b"a", "line 2: .* 16 MB"),
    "GFF line": (b"##gff-version 3\nq\t.\tCDS\t1\t9\t.\t+\t0\tID=", b"A", "line 2: .* 16 MB"),
    "HMM header": (b"HMMER3/f\n", b"COM " + b"word " * 200 + b"\n", "line 1: the model's header .* 16 MB"),
    "HMM line": (b"HMMER3/f\n", b"COM " + b"word " * 8000 + b"\n", "line 2: .* 32 kB"),
    "HMM length": (re.sub(rb"LENG +\d+", b"LENG 999999", HMMS), b"\n", "more residues than the limit of 250,000"),
    "PDB": (ATOM, ATOM, "expands to over 64 times"),
    "mmCIF": (b"data_q\nloop_\n_a.b\n", b"a ", "expands to over 64 times"),
    "long tar name": (tar_header("x", 200 * MB, tarfile.GNUTYPE_LONGNAME), b"a", "header .* 1 MB"),
    "pax header": (tar_member("q", FASTA) + tar_header("x", 200 * MB, tarfile.XHDTYPE), b"a", "header .* 1 MB"),
    "chain of tar names": (b"", tar_header("x", 0, tarfile.GNUTYPE_LONGNAME), "tar archive is truncated or damaged"),
    "zip in gzip": (b"PK\3\4", b"\0", "expands to over 64 times"),
    "listed path": (f"{TARGETS}\n".encode(), b"a", "line 2: .* 16 MB"),
    "repeated path": (b"", f"{TARGETS}\n".encode(), "line 1001: lists .* more than 1,000 times"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_never_ends_is_refused_early(name, write):
    start, filler, cause = REFUSED[name]
    path = write("endless.txt.gz", expanding(start, filler, megabytes=400))
    error, peak = outcome_and_peak(lambda: read(path))
    assert re.search(f"endless.*{cause}", str(error)) and len(str(error)) < 400
    assert peak < 200


STREAMED = {
    "SAM header": (SAM_HEADER + b"@CO\t", b"\n" + SAM_READ + b"\t*\n"),
    "SAM tag": (SAM_HEADER + SAM_READ + b"\t*\tXX:Z:", b"\n"),
    "BAM header": (b"BAM\1" + struct.pack("<I", 200 * MB), bytes(4) + bam_read()),
    "BAM reference": (b"BAM\1" + struct.pack("<III", 0, 1, 200 * MB), bytes(4) + bam_read()),
    "BAM tag": (b"BAM\1" + bytes(8) + bam_read(200 * MB), b""),
    "tar member": (tar_header("junk", 200 * MB), tarred({"r.fa": b">r\nACGT\n"})),
    "tar in tar": (
        tar_header("inner", 200 * MB + 1536) + tar_header("junk", 200 * MB),
        bytes(1024) + tarred({"r.fa": b">r\nACGT\n"}),
    ),
}


@pytest.mark.parametrize("name", STREAMED)
def test_what_is_not_needed_is_not_held(name, write):
    start, end = STREAMED[name]
    path = write("large.gz", expanding(start, b"a=1;", end))
    records, peak = outcome_and_peak(lambda: read(path))
    assert records == {"r": "ACGT"} and peak < 50


def test_long_headers_end_a_batch_and_the_reading_ahead(write):
    path = write("headers.gz", expanding(b"", b">q " + b"x" * (MB - 8) + b"\nMKW\n", megabytes=300))
    count, peak = outcome_and_peak(lambda: sum(map(len, opened(path).batches(MB))))
    assert count == 300 and peak < 200


def test_a_row_has_a_limit_on_its_columns(write, monkeypatch):
    monkeypatch.setattr(csv_rows, "MOST_COLUMNS", 1000)
    with pytest.raises(kinseek.InputError, match="line 4: has more columns than the limit of 1,000"):
        read(write("wide.gz", expanding(TABLE + b"s,z,MKW", b',"a\n"')))


@pytest.mark.parametrize(
    "template",
    [
        "id,sequence\nc,{}\nd,ACGT\n",
        '"id";"sequence"\n"c";"{}"\n"d";"ACGT"\n',
        "@HD\tVN:1.6\nc\t4\t*\t0\t0\t*\t*\t0\t0\t{}\t*\nd\t4\t*\t0\t0\t*\t*\t0\t0\tACGT\t*\n",
        "##gff-version 3\n##FASTA\n>c\n{}\n>d\nACGT\n",
        "LOCUS       c 1 bp DNA\nORIGIN\n        1 {}\n//\nLOCUS       d 4 bp DNA\nORIGIN\n        1 acgt\n//\n",
    ],
    ids=["csv", "quoted", "sam", "gff", "genbank"],
)
def test_a_chromosome_on_one_line_is_read(template, write):
    chromosome = random_dna(100_000, RNG) * 200
    assert len(chromosome) > lines.LONGEST_LINE
    is_same = read(write("in", template.format(chromosome.lower()))) == {"c": chromosome, "d": "ACGT"}
    assert is_same


@given(st.text("ab\r\n", max_size=30), st.integers(1, 9), st.booleans())
def test_blocks_have_the_lines_and_their_numbers(text, size, whole_lines):
    seen = b""
    for number, block in numbered_blocks(source_of(text.encode()), size, whole_lines=whole_lines):
        assert number == seen.count(b"\n") + 1
        assert block.endswith(b"\n") or (not whole_lines and b"\n" not in block)
        seen += block
    assert seen.rstrip(b"\n").split(b"\n") == re.split(rb"\r\n?|\n", text.encode().rstrip(b"\r\n"))
    assert seen.endswith(b"\n") or not seen


@settings(max_examples=500)
@given(st.text('a ,"\n', max_size=25), st.sampled_from(", "), st.integers(1, 30), st.integers(0, 9))
def test_long_rows_are_split_as_the_csv_module_splits_them(text, separator, chunk, long_row):
    def filled(table):
        stripped = ([" ".join(cell.split()) for cell in row] for row in table)
        return [row for row in stripped if any(row)]

    text = f"{text}a\n"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entry_reader, "CHUNK_BYTES", chunk)
        patch.setattr(csv_rows, "LONG_ROW_BYTES", long_row)
        source = source_of(text.encode())
        found = [row for _, row in csv_rows.numbered_rows(source, entry_reader.line_pieces(source), separator, 1)]
    assert filled(found) == filled(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))


@pytest.mark.parametrize("chunk", [1, 2, 7, 37, 50])
def test_reads_and_pir_entries_are_the_same_wherever_chunks_end(chunk, monkeypatch):
    for module, name in ((sam, "CHUNK_BYTES"), (entry_reader, "CHUNK_BYTES"), (pir, "_CHUNK_BYTES")):
        monkeypatch.setattr(module, name, chunk)
    references = struct.pack("<I", 3) + b"\3\0\0\0ab\0\1\0\0\0" * 3
    bam = b"BAM\1\2\0\0\0ab" + references + (bam_read(5) + bytes(5)) * 3
    for reader, content in (
        (sam.BamReader(), bam),
        (sam.SamReader(), SAM_HEADER + (SAM_READ + b"\tIIII\tXX:i:1\r\n\n") * 3),
        (pir.PirReader(), b">DL;r\na title\nAC\nGT*\n" * 3),
    ):
        assert Records.join(list(reader.read(source_of(content)))).letters().raw() == [b"ACGT"] * 3
    for cut in (6, 16, 40, len(bam) - 20, len(bam) - 1):
        with pytest.raises(kinseek.InputError, match="truncated"):
            list(sam.BamReader().read(source_of(bam[:cut])))


def test_a_long_hmm_is_the_same_when_it_is_read_in_parts(monkeypatch):
    def fields():
        records = Records.join(list(hmmer.HmmerReader().read(source_of(HMMS))))
        return records.offsets.tolist(), [values.tobytes() for values in records.fields.values()]

    expected = fields()
    monkeypatch.setattr(hmmer, "_POSITIONS_AT_ONCE", 7)
    assert fields() == expected


def test_binary_cif_cannot_declare_more_rows_than_it_has_room_for(write):
    steps = [{"kind": "RunLength"}, {"kind": "ByteArray", "type": 3}]
    column = {"name": "id", "data": {"data": struct.pack("<ii", 1, 200_000_000), "encoding": steps}}
    content = msgpack.packb({"dataBlocks": [{"categories": [{"name": "_atom_site", "columns": [column]}]}]})
    error, peak = outcome_and_peak(lambda: read(write("q.bcif", content)))
    assert "q.bcif: is not valid bcif: a column has more than" in str(error) and peak < 50


def test_short_lines_of_a_wide_table_come_in_small_blocks():
    blocks = list(rows.read_rows(source_of(b"a\tb\n" * 1000), ord("\t"), 5000))
    assert len(blocks) == 3 and np.concatenate([block.lines for block in blocks]).tolist() == list(range(1, 1001))
    assert {block.text(len(block) - 1, 1) for block in blocks} == {"b"}


@pytest.mark.parametrize("pack", [tarred, zipped])
@pytest.mark.parametrize("threads", [1, 3])
def test_small_and_streamed_members_keep_their_order(pack, threads, write, monkeypatch):
    monkeypatch.setattr(files, "GROUP_BYTES", 1000)
    contigs = {f"c{n}": random_dna(length, RNG) for n, length in enumerate([50, 90_000, 150_000, 60, 70, 80_000, 90])}
    members = {f"{name}.fa": fasta_text({name: bases}).encode() for name, bases in contigs.items()}
    members["c2.fa"], members["c5.fa"] = gzip.compress(members["c2.fa"]), pack({"inner.fa": members["c5.fa"]})
    found = by_id(opened(write("set", pack(members)), threads=threads).batches(MB))
    assert list(found.items()) == list(contigs.items())


def test_a_bad_structure_in_an_archive_is_skipped_however_large(write):
    good = min(STRUCTURES.iterdir()).read_bytes()
    content = expanding(tar_member("good", good) + tar_header("bad", 200 * MB), ATOM[:63] + b"\n", bytes(1024))
    source = opened(write("set.tar.gz", content))
    assert by_id(source.batches(MB)) and "set.tar.gz/bad: expands" in source.report.warnings[0]


@pytest.mark.parametrize("packers", [[zipped], [tarred], [zipped, lambda members: gzip.compress(tarred(members))]])
def test_archives_are_nested_up_to_a_limit(packers, write):
    content = FASTA
    for depth, pack in zip(range(1, 10), cycle(packers)):
        content = pack({"inner": content})
        if depth == 8:
            assert read(write("deep", content)) == RECORDS
    with pytest.raises(kinseek.InputError, match=r"deeper/inner.*nested more than 8 deep"):
        read(write("deeper", content))


def test_compression_is_repeated_up_to_a_limit(write):
    thrice = gzip.compress(gzip.compress(gzip.compress(FASTA)))
    assert read(write("three", thrice)) == RECORDS
    with pytest.raises(kinseek.InputError, match="four: is compressed more than 3 times"):
        read(write("four", gzip.compress(thrice)))


@pytest.mark.parametrize("size", [1024, 1100, 1536, 2048])
def test_a_tar_archive_is_refused_wherever_it_is_cut(size, write):
    with pytest.raises(kinseek.InputError, match=r"cut\.tar.*(truncated|damaged)"):
        read(write("cut.tar", tarred({"a": FASTA, "b": FASTA})[:size]))


@pytest.mark.parametrize(
    "content", [b"BAM\1" + bytes(8) + bam_read(), FASTA, b"@q\nACGT\n+\nIIII\n", f">q\n{random_dna(400_000, RNG)}\n".encode()],
    ids=["bam", "fasta", "fastq", "many blocks"],
)  # fmt: skip
def test_a_missing_end_marker_is_counted_once(content, write, caplog):
    def counts(packed):
        write("folder/other.fa", content.replace(b"q", b"p").replace(b"r\0", b"s\0"))
        source = opened(write("folder/in.gz", packed).parent)
        assert len(by_id(source.batches(MB))) == 2
        return source.report.counts

    blocks, marker = bgzipped(content)
    assert counts(blocks + marker) == counts(blocks + gzip.compress(b"")) == {}
    assert counts(blocks) == {"missing_end_markers": 1}
    assert len(caplog.messages) == 1 and "in.gz" in caplog.messages[0]


def test_a_missing_end_marker_is_noticed_in_a_pipe_and_in_other_files(write, caplog):
    assert (
        b"warning: 1 query file without the end marker" in run("search", "-", TARGETS, input=bgzipped(FASTA)[0]).stderr
    )
    assert len(list(kinseek.Profile.read(write("cut.a3m.gz", bgzipped(FASTA)[0])))) == 1
    assert "cut.a3m.gz: is a file without the end marker" in caplog.text


@pytest.mark.parametrize("zeros", [1, 300_000])
def test_zeros_do_not_hide_a_missing_end_marker(write, caplog, zeros):
    blocks, marker = bgzipped(FASTA)
    assert read(write("whole.fa.gz", blocks + marker + bytes(zeros))) == RECORDS
    assert not caplog.text
    assert read(write("cut.fa.gz", blocks + bytes(zeros))) == RECORDS
    assert "without the end marker" in caplog.text


@settings(max_examples=400)
@given(
    st.lists(
        st.sampled_from(["ACGTacgt", "MKVLEWQP" * 4, "*", "*" * 30, "\n", "\r\n", "\r", " 1", "\u00a0"])
        | st.sampled_from(["\n>b t\n", "\n; a note\n", "K#L", " # note\n", "%"]),
        max_size=40,
    ),
    st.integers(16, 60),
    st.integers(4, 16),
)
def test_long_records_are_the_same_when_their_text_is_dropped(pieces, chunk, tail):
    def outcome():
        try:
            records = Records.join(list(fastx.FastaReader().read(source_of(content))))
        except kinseek.InputError as error:
            return str(error)
        return records.headers.raw(), records.letters().raw()

    content = ("; first\n>a title \n" + "".join(pieces)).encode()
    whole = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fastx, "CHUNK_BYTES", chunk)
        patch.setattr(fastx, "_TAIL_BYTES", tail)
        assert outcome() == whole


@pytest.mark.parametrize("line", [b"ACGT" * 15 + b"\n", b"ACGT" * 15], ids=["wrapped", "unwrapped"])
@pytest.mark.parametrize("excess", [60, 9 * MB])
def test_a_record_over_the_limit_is_refused_at_about_a_byte_a_base(monkeypatch, line, excess):
    limit = 6 * MB
    monkeypatch.setattr(byte_sources, "LONGEST_RECORD", limit)
    monkeypatch.setattr(fastx, "CHUNK_BYTES", 1 << 17)
    assert list(fastx.FastaReader().read(source_of(FASTA)))  # This loads the kernel.
    source = source_of(b">chr\n" + line * ((limit + excess) // 60))
    tracemalloc.start()
    try:
        with pytest.raises(kinseek.InputError, match=f"record chr: has more residues than the limit of {limit:,}"):
            list(fastx.FastaReader().read(source))
        assert tracemalloc.get_traced_memory()[1] < 1.5 * limit
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (b'id,sequence\n"a,MKV\nb,MKVLA\n', "a quote is never closed, in the cell that starts 'a,MKV"),
        (b'id,sequence,note\na,MKV,"good\nb,MKVLA,bad\n', "a quote is never closed, in the cell that starts 'good"),
        (b"id;sequence\na;MKVLEW:ccd|ATP\n", "line 2 has 'MKVLEW:ccd.ATP' for a sequence, and ':' is not a residue"),
    ],
)
def test_a_table_s_fault_is_named(write, table, message):
    with pytest.raises(kinseek.InputError, match=message):
        read(write("in.csv", table))
