"""Other threads unpack compressed files. They must give the records, warnings and errors that one thread gives."""

import gzip
import io
import threading
from unittest import mock

import numpy as np
import pytest
from Bio.bgzf import BgzfWriter
from hypothesis import given, settings
from hypothesis import strategies as st
from xopen import xopen

import kinseek
from helpers import fasta_text, random_protein
from kinseek.base import byte_sources, read_ahead
from kinseek.base.byte_sources import ByteSource, decompress_and_decode
from kinseek.io import files
from kinseek.plugin import Workers
from kinseek_alphabets.readers import fastx

RNG = np.random.default_rng(0)
TEXTS = [fasta_text({f"p{file}_{n}": random_protein(90, RNG) for n in range(40)}).encode() for file in range(12)]
WORKERS = Workers(32)


def block_of(content):
    writer = BgzfWriter(fileobj=(stream := io.BytesIO()), mode="wb")
    writer.write(content)
    writer.flush()
    return stream.getvalue()


def flipped(block, place):
    return block[:place] + bytes([block[place] ^ 1]) + block[place + 1 :]


def resized(member, change=0):
    """A gzip member with the header of a block, whose size is wrong by `change`."""
    return block_of(b"x")[:16] + (len(member) + 7 + change).to_bytes(2, "little") + member[10:]


BLOCK = block_of(b"MKVLEWQPHF")
SOUND = [BLOCK, block_of(b""), block_of(b"A" * 65280)]
UNUSUAL = [
    *(gzip.compress(b"plain"), bytes(5), b"junk", BLOCK[:10], BLOCK[:-3], flipped(BLOCK, 20), flipped(BLOCK, 32)),
    *(resized(gzip.compress(b"C" * 70_000)), resized(gzip.compress(b"D"), 3), resized(gzip.compress(b"E"), -20)),
]


def content_or_error(source):
    with source:
        try:
            return source.read()
        except kinseek.InputError as error:
            return str(error)


@settings(max_examples=150)
@given(st.lists(st.sampled_from(SOUND), max_size=12), st.lists(st.sampled_from(SOUND + UNUSUAL), max_size=3))
def test_blocks_are_inflated_as_one_gzip_stream_is(sound, rest):
    packed = b"".join([block_of(b">a title\n"), *sound, *rest])
    whole = byte_sources._decompressor(ByteSource("file", io.BytesIO(packed).read), "gz")
    expected = content_or_error(ByteSource("file", whole.read, "gz stream"))
    for workers in (Workers(1), WORKERS):
        source = byte_sources._BgzfSource(ByteSource("file", io.BytesIO(packed).read))
        source.unpack_ahead(workers)
        assert content_or_error(source) == expected


@given(st.binary(max_size=50), st.integers(1, 20), st.integers(1, 20))
def test_reading_ahead_changes_no_byte(content, piece, size):
    content = b">a title\n" + content
    source = decompress_and_decode(ByteSource("file", io.BytesIO(gzip.compress(content)).read))
    with mock.patch.object(read_ahead, "PIECE_BYTES", piece), source:
        source.unpack_ahead(WORKERS)
        assert b"".join(iter(lambda: source.read(size), b"")) == content


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Files in all compressions, of which some count as large, and some as too large to hold once unpacked."""
    monkeypatch.setattr(files, "GROUP_BYTES", 6000)
    monkeypatch.setattr(files, "HELD_BYTES", 6000)
    monkeypatch.setattr(read_ahead, "PIECE_BYTES", 1000)
    monkeypatch.setattr(fastx, "CHUNK_BYTES", 3000)
    (folder := tmp_path / "files").mkdir()
    for size in (1, 2, 12):
        for ending in ("fa", "gz", "zst", "xz", "bz2"):
            with xopen(folder / f"{size}.{ending}", "wb", threads=0) as file:
                file.writelines(TEXTS[:size])
        (folder / f"{size}.bgz").write_bytes(b"".join(map(block_of, TEXTS[:size])))
    return folder


def test_32_threads_write_the_same_database_without_helper_processes(folder, monkeypatch):
    monkeypatch.setattr(files.HelperProcesses, "call", None)
    paths = [folder.with_name(f"{threads}.h5") for threads in (1, 32)]
    for path in paths:
        database = kinseek.Database.create(path, folder, threads=int(path.stem))
        assert len(database) == 6 * 15 * 40 and database.report.counts["missing_end_markers"] == 3
    assert paths[0].read_bytes() == paths[1].read_bytes()


@pytest.mark.parametrize("name", ["1.gz", "12.gz", "12.bgz", "12.zst"])
def test_a_truncated_file_is_refused_on_32_threads_too(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:-20])
    for inputs in (folder / name, [folder / "1.fa", folder / name]):
        with pytest.raises(kinseek.InputError, match=f"{name}: the .* stream is truncated"):
            kinseek.Database.create(folder.with_name("db.h5"), inputs, threads=32)


def test_closing_ends_the_thread_that_reads_ahead():
    source = decompress_and_decode(ByteSource("file", io.BytesIO(gzip.compress(TEXTS[0])).read))
    others = set(threading.enumerate())
    source.unpack_ahead(WORKERS)
    (thread,) = set(threading.enumerate()) - others
    source.close()
    assert not thread.is_alive()
