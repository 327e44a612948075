"""The databases of DIAMOND and BLAST. Those in tests/fixtures were made by DIAMOND 2.0.11 and BLAST+ 2.12."""

import gzip
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kinseek
from helpers import ROOT, fasta_text, hits, random_dna, random_proteins
from kinseek.compat.diamond.making import encoded_numbers
from kinseek_alphabets.readers import diamond
from kinseek_alphabets.readers.blast import volumes
from taxa import write_dump

FIXTURES = ROOT / "tests/fixtures"
needs_blast = pytest.mark.skipif(not shutil.which("makeblastdb"), reason="BLAST+ is not installed")
RNG = np.random.default_rng(34)
IDS = """
    WP_1.1 sp|P12345|NAME_X gi|55|ref|NP_5.2| gi|77 gnl|db|tag gnl|db|12 pdb|1ABC|A pdb|2ABC|AB lcl|own lcl|9 plain
    pir||A1234 prf||1234A pat|US|5432|7 emb|CAA1.1|LOCUS tr|A0A001|A0A001_X
""".split()  # noqa: SIM905


def read(path):
    batches = list(kinseek.read_records(path, final_stops=True))
    return [pair for each in batches for pair in zip(each.headers.raw(), each.letters().raw(), strict=True)]


def made(folder, records, flags):
    (folder / "in.fasta").write_text(fasta_text(records))
    subprocess.run(f"makeblastdb -in in.fasta -out db {flags}".split(), cwd=folder, check=True, capture_output=True)
    return folder / "db"


def exported(database):
    text = subprocess.check_output(["blastdbcmd", "-db", database, "-entry", "all", "-outfmt", "%a %t\t%s"])
    return [(header.strip(), letters) for header, letters in (line.split(b"\t") for line in text.splitlines())]


@needs_blast
@pytest.mark.parametrize("version", [4, 5])
def test_ids_are_those_of_blastdbcmd(tmp_path, version):
    ids = IDS if version == 4 else [name for name in IDS if name != "gi|77"]  # Version 5 needs another id beside it.
    proteins = random_proteins(len(ids), (1, 300), 1).values()
    records = {f"{name} title {'long ' * 60 * (n % 3)}{n}": f"{text}BZXUOJ" for n, (name, text) in enumerate(zip(ids, proteins, strict=True))}  # fmt: skip
    database = made(tmp_path, records, f"-dbtype prot -parse_seqids -blastdb_version {version}")
    assert read(database) == exported(database)


@needs_blast
def test_nucleotides_in_volumes_with_ambiguous_bases(tmp_path, monkeypatch):
    monkeypatch.setattr(volumes, "BATCH_BYTES", 500)
    records = {f"n{size} sp|x| y": random_dna(size, RNG) for size in (1, 2, 3, 4, 5, 8, 999, 20_000, 20_001)}
    records |= {"codes": "ACGTRYSWKMBDHVNNACGT" * 3, "gap": "ACGT" * 50 + "N" * 9000 + "GATTACA" + "R" * 17}
    database = made(tmp_path, records, "-dbtype nucl -max_file_sz 6KB")
    assert (tmp_path / "db.nal").exists()
    assert read(database) == [(name.encode(), text.encode()) for name, text in records.items()]
    assert read(tmp_path / "db.nal") == read(database)


@needs_blast
def test_a_merged_record_gets_the_common_ancestor_of_its_taxa(tmp_path):
    (tmp_path / "map").write_text("WP_1.1 12\nWP_2.1 13\nWP_3.1 21\n")
    records = {"WP_1.1 one\x01WP_2.1 two": "MKVLEWQPHF", "WP_3.1 three": "MKVLEWQPHW", "WP_4.1": "MKVLEWQPHY"}
    database = made(tmp_path, records, "-dbtype prot -parse_seqids -taxid_map map")
    assert [header for header, _ in read(database)] == [name.encode() for name in records]
    built = kinseek.Database.create(tmp_path / "db.h5", database, taxdump=write_dump(tmp_path / "dump"))
    assert kinseek.Taxonomy(built).record_taxids.tolist() == [11, 21, 0]
    assert next(iter(kinseek.read_records(built))).labels["taxids"].raw() == [b"12;13", b"21", b""]


def test_aliases_choose_volumes_and_records(tmp_path, write):
    shutil.copytree(FIXTURES / "blast", tmp_path / "my volumes")
    first, second = read(FIXTURES / "blast/prot")
    write("second.msk", (1).to_bytes(4, "big") + b"\x40\0\0\0")
    write("part.pal", '#\n# A comment\nTITLE Part\nDBLIST "my volumes/prot"\r\nOIDLIST second.msk\n')
    write("all.pal", 'DBLIST part "my volumes/prot"\n')
    assert (read(tmp_path / "part"), read(tmp_path / "all")) == ([second], [first, second])
    for text, cause in (("DBLIST gone\n", "gone.pin: is missing"), ("DBLIST part\nGILIST a.gil\n", "its GILIST")):
        with pytest.raises(kinseek.InputError, match=cause):
            read(write("bad.pal", text))


def test_a_dmnd_file_by_any_name_with_its_taxa(write, monkeypatch):
    expected, content = read(FIXTURES / "blast/prot"), (FIXTURES / "small.dmnd").read_bytes()
    monkeypatch.setattr(diamond, "CHUNK_BYTES", 7)
    assert read(FIXTURES / "small") == read(write("other.gz", gzip.compress(content))) == expected
    found = hits({"q": expected[1][1].decode()}, FIXTURES / "small.dmnd")
    assert (found[0].taxid, found[0].taxlineage) == (21, "d_Bacteria;s_Beta prima")


@pytest.mark.parametrize("file", ["small.dmnd", "blast/prot.pin", "blast/prot.phr", "blast/nucl.nin", "blast/nucl.nsq"])
def test_damage_is_read_or_refused_in_a_line(file, tmp_path):
    shutil.copytree(FIXTURES / "blast", tmp_path / "blast")
    content, path, refused = (FIXTURES / file).read_bytes(), tmp_path / file, 0
    for place in range(0, len(content), 3):
        for damaged in (content[:place], content[:place] + bytes([RNG.integers(256)]) + content[place + 1 :]):
            path.write_bytes(damaged)
            try:
                read(path.with_suffix(""))
            except kinseek.InputError as error:
                refused += str(tmp_path) in str(error)
    assert refused >= min(len(content), 200) // 4


@given(st.lists(st.lists(st.integers(0, 2**32 - 1) | st.sampled_from([127, 128, 2**14, 2**21, 2**28]), max_size=4), min_size=1))  # fmt: skip
def test_lists_of_taxids_are_decoded(lists):
    data = np.frombuffer(encoded_numbers(np.array([n for each in lists for n in (len(each), *each)])), np.uint8)
    offsets, taxids = np.zeros(len(lists) + 1, np.int64), np.zeros(sum(map(len, lists)), np.int64)
    assert diamond.decode_lists(data, offsets, taxids) == len(data)
    assert [each.tolist() for each in np.split(taxids, offsets[1:-1])] == lists
    assert diamond.decode_lists(data[:-1], offsets, taxids) == -1


@needs_blast
@pytest.mark.parametrize("program", ["blastp", "blastn"])
def test_blasts_fields(program, tmp_path, write):
    (text,) = random_proteins(1, (300, 301), 2).values() if program == "blastp" else [random_dna(600, RNG)]
    part = text[20:200] if program == "blastp" else text[50:400][::-1].translate(str.maketrans("ACGT", "TGCA"))
    database = made(tmp_path, {"NC_1.2 a title": text}, f"-dbtype {'prot' if program == 'blastp' else 'nucl'}")
    query = write("q.fasta", fasta_text({"Q1.1": part}))
    fields = "6 std qlen slen qseq sseq qcovs qcovhsp nident gaps btop sseqid stitle sstrand"
    expected = subprocess.check_output([program, "-query", query, "-db", database, "-outfmt", fields], text=True)
    for options in ({"format": "blast6", "format_output": fields}, {"format": fields}):
        kinseek.search(query, database).write(tmp_path / "hits", **options)
        row, peers = (each.splitlines()[0].split("\t") for each in ((tmp_path / "hits").read_text(), expected))
        assert row[:10] + row[12:] == peers[:10] + peers[12:]
