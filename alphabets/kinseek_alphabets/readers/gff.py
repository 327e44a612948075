"""This reader takes GFF3 and GTF, with the sequences at the end, as Prokka and Bakta write them, or in another file."""

import contextlib
import re
import string
from collections.abc import Iterator

from kinseek.plugin import NoRecordsError, Reader, Records, Source
from kinseek_alphabets.readers.cds_readers import GenomeReader, contigs_in
from kinseek_alphabets.readers.entry_reader import Entry, blocks_of_lines, with_line_feeds
from kinseek_alphabets.readers.fastx import LONGEST_HEADER


class _Sections:
    """This is a source of the features' lines first, and after `start_fasta` of the FASTA that follows them."""

    def __init__(self, source: Source) -> None:
        self.name, self.path, self._source = source.name, source.path, source
        self.check_length, self.warn = source.check_length, source.warn
        self.has_fasta = False
        self._in_fasta = False
        self._fasta_start = b""
        self._last_byte = b"\n"
        self._lines = 0

    def features(self) -> Iterator[bytes]:
        """Yield blocks of lines up to the first FASTA header."""
        for block in blocks_of_lines(self):
            self._lines += block.count(b"\n")
            yield block

    def start_fasta(self) -> Source:
        self._in_fasta = True
        if self._lines < LONGEST_HEADER // 2:  # Blank lines keep the line numbers in messages right.
            self._fasta_start = b"\n" * self._lines + self._fasta_start
        else:
            self.name += ", in its FASTA section"
        return self

    def read(self, size: int = -1) -> bytes:
        if not self._in_fasta:
            return b"" if self.has_fasta else self._read_features(size)
        start = self._fasta_start if size < 0 else self._fasta_start[:size]
        self._fasta_start = self._fasta_start[len(start) :]
        return start + self._source.read(size if size < 0 else size - len(start))

    def _read_features(self, size: int) -> bytes:
        text = self._source.read(size)
        joined = self._last_byte + text
        headers = [at for at in (joined.find(b"\n>"), joined.find(b"\r>")) if at >= 0]
        if headers:
            self.has_fasta = True
            text, self._fasta_start = text[: min(headers)], text[min(headers) :]
        self._last_byte = text[-1:]
        return text


class GffReader(GenomeReader):
    """GFF3 and GTF, with a ##FASTA section or a genome in another file."""

    name = "gff"
    endings = "gff[23]?|gtf"

    def recognizes(self, head: bytes) -> bool:
        from kinseek_alphabets.readers.gff_lines import FEATURE

        return bool(re.search(rb"(?m)^(?:##gff-version|%b\t)" % FEATURE, with_line_feeds(head)))

    def with_lower_case(self) -> Reader:
        return self.with_letters(string.ascii_lowercase)

    def read(self, source: Source) -> Iterator[Records]:
        if self.cds:
            return super().read(source)
        sections = _Sections(source)
        for _ in sections.features():
            pass
        if not sections.has_fasta:
            raise NoRecordsError(
                f"{source.name}: is GFF without sequences; give the FASTA file, or add --cds 1 for the proteins"
            )
        return self.fasta.read(sections.start_fasta())

    def entries(self, source: Source) -> Iterator[Entry]:
        from kinseek_alphabets.readers.gff_lines import GffFeatures
        from kinseek_alphabets.readers.gff_proteins import GffTranslator

        sections = _Sections(source)
        features = GffFeatures(source.name, sections.features())
        if not features.has_cds:
            raise NoRecordsError(f"{source.name}: has no CDS features")
        opened = contextlib.nullcontext(sections.start_fasta()) if sections.has_fasta else self.open_genome(source)
        with opened as genome:
            translator = GffTranslator(source, features, self.given_code, sections.has_fasta)
            yield from translator.entries(contigs_in(genome), genome.name)
