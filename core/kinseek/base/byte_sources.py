"""Open any input as plain UTF-8 bytes, whatever its compression and encoding. Nothing seeks, so pipes work."""

import codecs
import contextlib
import io
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, NamedTuple

from kinseek.base import bgzf
from kinseek.base.errors import InputError, error_reason
from kinseek.base.report import log

if TYPE_CHECKING:  # `kinseek-mmseqs` reads lists without loading NumPy.
    from kinseek.base.arrays import Array
    from kinseek.base.workers import Workers

STDIN = "-"
HEAD_BYTES = 1 << 16
_Compression = Literal["gz", "bz2", "xz", "zst"]
_COMPRESSIONS: dict[_Compression, bytes] = {
    "gz": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]",
    "xz": rb"\xfd7zXZ\x00",
    "zst": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_WIDE_ENCODINGS = {
    "utf-32": rb"\xff\xfe\x00\x00|\x00\x00\xfe\xff",
    "utf-16": rb"\xff\xfe|\xfe\xff",
    "utf-16-le": rb"(?:[\t-~]\x00){4}",
    "utf-16-be": rb"(?:\x00[\t-~]){4}",
}
_MOST_COMPRESSION_LAYERS = 3
LONGEST_RECORD = (1 << 31) - 1
LARGEST_WHOLE_FILE = 1 << 32
"""A file that cannot be streamed, such as a structure, may have this many bytes."""
_FREE_BYTES, _MOST_EXPANSION = 1 << 24, 64
"""Beyond this many bytes, it may be this many times its compressed size. Real structures shrink 5 to 10 times."""
_PIECE_BYTES = 1 << 22
_BLOCKS_PER_TASK = 4


class Remark(NamedTuple):
    """This is a reader's warning about one file."""

    kind: str
    text: str
    file: str


class ByteSource(io.RawIOBase):
    """A byte source is a stream that can be peeked at, and whose failures become one-line errors."""

    def __init__(
        self,
        name: str,
        read: Callable[[int], bytes],
        layer: str = "file",
        owns: tuple[Any, ...] = (),
        packed_bytes: Callable[[], int] | None = None,
    ) -> None:
        """`packed_bytes` tells how much was read of the file that this stream is unpacked from, if there is one."""
        self.name, self._read, self._layer, self._owns = name, read, layer, owns
        self._packed_bytes = packed_bytes
        self.path: str | None = None
        self.longest_protein = LONGEST_RECORD
        """A record that is not DNA may have this many residues. The limit is lower for queries."""
        self._pending = b""
        self.position = 0
        self._remarks: list[Remark] = []

    def warn(self, kind: str, remark: str) -> None:
        self._remarks.append(Remark(kind, remark, self.name))

    def take_remarks(self) -> list[Remark]:
        """Return what the reader has warned of since the last call."""
        remarks = self._remarks[:]
        del self._remarks[: len(remarks)]  # A thread that reads ahead may have added one.
        return remarks

    def check_length(self, record: str, letters: "Array") -> None:
        """Raise `InputError` if a record with these letters so far is over the length limit."""
        limit = LONGEST_RECORD
        if len(letters) > self.longest_protein and not _is_dna(letters):
            limit = self.longest_protein
        if len(letters) > limit:
            raise InputError(f"{self.name}, record {record}: has more residues than the limit of {limit:,}")

    def packed_bytes(self) -> int:
        """Return how many bytes have been read for this stream, before any decompression."""
        return self._packed_bytes() if self._packed_bytes else self.position

    def unpack_ahead(self, workers: "Workers") -> None:
        """If the stream is compressed, have other threads unpack it from now on. This is not for pipes."""
        from kinseek.base.read_ahead import ReadAhead

        if self._packed_bytes and workers.threads > 1:
            ahead = ReadAhead(self._read)
            self._read, self._owns = ahead.read, (ahead, *self._owns)

    def in_memory(self, most_bytes: int) -> "ByteSource | None":
        """Read the whole stream, and return one that has the same but holds no file. Return None if it is too large."""
        if len(content := self.read(most_bytes + 1)) > most_bytes:
            return None
        held = ByteSource(self.name, io.BytesIO(content).read)
        held.path = self.path
        for remark in self.take_remarks():
            held.warn(remark.kind, remark.text)
        return held

    def pieces_of_whole(self) -> Iterator[bytes]:
        """Yield the rest of a file that must be held whole. Raise `InputError` if it expands as no real one does."""
        while piece := self.read(_PIECE_BYTES):
            check_expansion(self.name, self.position, self.packed_bytes())
            yield piece

    def readable(self) -> bool:
        return True

    def peek(self, size: int = HEAD_BYTES) -> bytes:
        head = self.read(size)
        self._pending = head + self._pending
        self.position -= len(head)
        return head

    def read(self, size: int = -1) -> bytes:
        if size < 0:
            return self._read_whole()
        parts, missing = [], size
        while missing > 0:
            part = self._pending or self._fetch(min(missing, 1 << 24))
            if not part:
                break
            part, self._pending = part[:missing], part[missing:]
            parts.append(part)
            missing -= len(part)
            self.position += len(part)
        return b"".join(parts)

    def _read_whole(self) -> bytes:
        parts = []
        for piece in self.pieces_of_whole():
            if self.position > LARGEST_WHOLE_FILE:
                limit = f"{LARGEST_WHOLE_FILE >> 30} GB"
                raise InputError(f"{self.name}: is over the limit of {limit} for a file that is read whole")
            parts.append(piece)
        return b"".join(parts)

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _fetch(self, size: int) -> bytes:
        try:
            return self._read(size)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each decompressor has errors of its own.
            state = "truncated" if isinstance(error, EOFError) else "damaged"
            raise InputError(f"{self.name}: the {self._layer} is {state}: {error_reason(error)}") from error

    def close(self) -> None:
        for owned in self._owns:
            with contextlib.suppress(Exception):
                owned.close()
        super().close()


def _is_dna(letters: "Array") -> bool:
    """Judge by a sample, which may still have lower case, spaces and numbers."""
    from kinseek.base.residue_types import guess_sequence_field

    sample = letters[:: len(letters) // 100_000 | 1]
    capitals = sample[sample >= ord("A")] & 0xDF
    return guess_sequence_field([capitals]) == "nt"


def check_expansion(name: str, size: int, packed_size: int) -> None:
    """Raise `InputError` if a small compressed file would fill the memory."""
    if size > _FREE_BYTES + _MOST_EXPANSION * packed_size:
        raise InputError(
            f"{name}: expands to over {_MOST_EXPANSION} times its size, the limit for a file that is read whole; "
            "if it is sound, unpack it first"
        )


class _BgzfSource(ByteSource):
    """This decompresses a bgzip or BAM file, and warns if it lacks the empty block that marks its end.

    Such a file is valid gzip wherever it is cut between blocks. It is not refused, as bcl2fastq writes no marker.
    """

    def __init__(self, packed: ByteSource) -> None:
        self._packed, self._tail = packed, b""
        self._workers: Workers | None = None
        self._irregular: Any = None
        """This reads the rest as any gzip, once something other than a sound block has come."""
        super().__init__(packed.name, self._read_plain, "gz stream", (packed,), packed.packed_bytes)

    def unpack_ahead(self, workers: "Workers") -> None:
        self._workers = workers
        super().unpack_ahead(workers)

    def _keep_tail(self, data: bytes) -> bytes:
        tail = self._tail + data
        end = len(tail.rstrip(b"\0"))  # A crash or a broken download may leave zeros, which gzip passes over.
        self._tail = tail[max(end - bgzf.LARGEST_BLOCK, 0) : end + bgzf.LARGEST_BLOCK]
        return data

    def _read_blocks(self, count: int) -> bytes:
        blocks: list[bytes] = []
        while len(blocks) < count and (header := bgzf.HEADER.match(self._packed.peek(bgzf.HEADER_BYTES))):
            blocks.append(self._packed.read(bgzf.block_size(header)))
        tasks = [blocks[start : start + _BLOCKS_PER_TASK] for start in range(0, len(blocks), _BLOCKS_PER_TASK)]
        contents: list[bytes] = []
        for task, some in zip(tasks, (self._workers.map if self._workers else map)(bgzf.inflated, tasks), strict=True):
            contents += some
            if len(some) < len(task):
                break
        self._tail = blocks[len(contents) - 1] if contents else self._tail
        if len(contents) < count:
            # After a member, gzip's reader judges what follows as it would in the whole file.
            unread = io.BytesIO(bgzf.EMPTY_MEMBER + self._keep_tail(b"".join(blocks[len(contents) :])))
            rest = ByteSource(self.name, lambda size: unread.read(size) or self._keep_tail(self._packed.read(size)))
            self._irregular = _decompressor(rest, "gz")
            self._owns = (*self._owns, self._irregular)
        return b"".join(contents)

    def _read_plain(self, size: int) -> bytes:
        while self._irregular is None:
            if content := self._read_blocks(max(1, size // bgzf.LARGEST_BLOCK)):
                return content
        data: bytes = self._irregular.read(size)
        if not data:
            if bgzf.ends_with_filled_block(self._tail.rstrip(b"\0")):
                self.warn("missing_end_markers", "without the end marker of BAM and bgzip, and so perhaps truncated")
            self._tail = b""
        return data

    def close(self) -> None:
        super().close()
        for remark in self.take_remarks():  # Only records have a report that counts them.
            log.warning("%s: is a file %s", remark.file, remark.text)


def open_source(path: str) -> ByteSource:
    """Open a file, or stdin for "-", as a stream of decompressed UTF-8 bytes."""
    if path == STDIN:
        return decompress_and_decode(ByteSource("stdin", sys.stdin.buffer.read))
    try:
        file: BinaryIO = Path(path).open("rb")  # noqa: SIM115
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error_reason(error)}") from error
    source = decompress_and_decode(ByteSource(path, file.read, owns=(file,)))
    source.path = path
    return source


def decompress_and_decode(source: ByteSource) -> ByteSource:
    """Wrap a stream in the decompressors and the text decoder that its first bytes call for."""
    try:
        for _ in range(_MOST_COMPRESSION_LAYERS + 1):
            if (inner := _decompressed(source)) is source:
                return _as_utf8(source)
            source = inner
        raise InputError(f"{source.name}: is compressed more than {_MOST_COMPRESSION_LAYERS} times; unpack it first")
    except BaseException:
        source.close()
        raise


def _decompressed(source: ByteSource) -> ByteSource:
    head = source.peek(bgzf.HEADER_BYTES)
    if bgzf.HEADER.match(head):
        return _BgzfSource(source)
    for compression, magic in _COMPRESSIONS.items():
        if re.match(magic, head):
            plain = _decompressor(source, compression)
            return ByteSource(source.name, plain.read, f"{compression} stream", (plain, source), source.packed_bytes)
    return source


def _decompressor(source: ByteSource, compression: _Compression) -> Any:
    from xopen import xopen

    return xopen(io.BufferedReader(source), "rb", threads=0, format=compression)


def _as_utf8(source: ByteSource) -> ByteSource:
    head = source.peek(8)
    if head.startswith(codecs.BOM_UTF8):
        source.read(len(codecs.BOM_UTF8))
    for encoding, mark in _WIDE_ENCODINGS.items():
        if re.match(mark, head):
            text = io.TextIOWrapper(io.BufferedReader(source), encoding, newline="")
            return ByteSource(
                source.name,
                lambda size: text.read(size).encode(),  # noqa: B023
                f"{encoding} text",
                (text,),
                source.packed_bytes,
            )
    return source
