"""These are the bases of the readers of annotations. A `GenomeReader` finds sequences that have a file of their own.

Every command imports the readers, so they import what parses and translates features only on use.
"""

import contextlib
import copy
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, ClassVar

from kinseek.plugin import NoRecordsError, Option, Reader, Source
from kinseek_alphabets.nucleotide.genetic_codes import TRANSLATION_TABLE
from kinseek_alphabets.readers.entry_reader import EntryReader
from kinseek_alphabets.readers.fastx import FastaReader

CDS = Option("cds", bool, False, "Read the proteins of the CDS features of GenBank, EMBL, GFF3 and GTF, not contigs.")
GENOME = Option("genome", str, None, "The FASTA file with the sequences of a GFF3 or GTF file, for --cds 1.")
FastaContig = tuple[str, memoryview]
"""This is a header and its bases."""
_FASTA_ENDINGS = (".fna", ".fa", ".fasta", ".fas")
_COMPRESSED_ENDINGS = ("", ".gz", ".bgz", ".bz2", ".xz", ".zst")
_COMPRESSED = r"(?:\.(?:gz|bgz|bz2|xz|zst))?"
_ENSEMBL_STEM = r"([A-Z][a-z]+_\w+\..+)\.\d+(?:\.chr)?"
"""Ensembl's annotations are named by species, assembly and release."""


def contigs_in(source: Source) -> Iterator[FastaContig]:
    """Yield the records of FASTA. Only a few are in memory at a time."""
    # Gaps count in the positions of features.
    for records in FastaReader().with_letters("-.").read(source):
        (letters,) = records.fields.values()
        bases, offsets = letters.data, records.offsets.tolist()
        for index, header in enumerate(records.headers.raw()):
            yield header.decode(), bases[offsets[index] : offsets[index + 1]]


class CdsReader(EntryReader):
    options: ClassVar[tuple[Option, ...]] = (CDS, TRANSLATION_TABLE)
    translation_table: int

    def __init__(self, **values: object) -> None:
        super().__init__(**values)
        is_given = values.get(TRANSLATION_TABLE.name) is not None
        self.given_code = self.translation_table if is_given else None
        """This is the user's genetic code, for the coding sequences whose file names none."""


class GenomeReader(CdsReader):
    options = (*CdsReader.options, GENOME)
    genome: str | None
    endings: str
    """This pattern matches the endings of the annotation's name."""

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        self.cds = self.cds or bool(self.genome)
        self._open_companion: Callable[[], AbstractContextManager[Source]] | None = None

    def companion_among(self, name: str, neighbours: Collection[str]) -> str | None:
        stem = re.fullmatch(rf"(?i)(.+)\.(?:{self.endings}){_COMPRESSED}", name) if self.cds else None
        if stem and self.genome and Path(self.genome).name in neighbours:
            return Path(self.genome).name
        found = _genomes_for(stem[1], neighbours) if stem else []
        return found[0] if len(found) == 1 else None

    def with_companion(self, open_companion: Callable[[], AbstractContextManager[Source]]) -> Reader:
        reader = copy.copy(self)
        reader._open_companion = open_companion  # noqa: SLF001
        return reader

    def open_genome(self, source: Source) -> AbstractContextManager[Source]:
        """Open the FASTA file that the user named, or else the one whose name goes with the annotation's."""
        if self.genome:
            return self.open_file(self.genome)
        if self._open_companion:
            return self._open_companion()
        if not source.path:
            advice = "name the genome with --genome, or if it lies beside it in a tar archive, unpack the tar first"
            raise NoRecordsError(f"{source.name}: has no sequences; {advice}")
        path, found = Path(source.path), []
        stem = re.sub(rf"(?i)\.\w+?{_COMPRESSED}$", "", path.name)
        with contextlib.suppress(OSError):
            found = _genomes_for(stem, set(os.listdir(path.parent)))  # noqa: PTH208
        if len(found) == 1:
            return self.open_file(str(path.with_name(found[0])))
        problem = f"they may be in {' or '.join(found)}" if found else "no FASTA file beside it has its name"
        raise NoRecordsError(f"{source.name}: has no sequences, and {problem}; name the genome with --genome")


def _genomes_for(stem: str, names: Collection[str]) -> list[str]:
    """Return the names that show a file to be the genome of the annotation with this stem."""
    plain_names = [stem] if stem.endswith(_FASTA_ENDINGS) else [stem + ending for ending in _FASTA_ENDINGS]
    found = [plain + ending for plain in plain_names for ending in _COMPRESSED_ENDINGS if plain + ending in names]
    if found:
        return found
    if stem == "genomic":  # NCBI's data packages have a folder for each assembly.
        pattern = r"(?!cds_from_|rna_from_).*(?<!_from)_genomic\.fna"
    elif ensembl := re.fullmatch(_ENSEMBL_STEM, stem):
        pattern = re.escape(ensembl[1]) + r"\.dna(?:_sm)?\.(?:toplevel|primary_assembly)\.fa"
    else:
        return []
    return sorted(filter(re.compile(pattern + _COMPRESSED).fullmatch, names))
