"""These readers take the flat files of the sequence databases: GenBank and GenPept, EMBL, and UniProt's text.

Biopython's parser, which the tests compare with, builds every feature and takes about three times as long.
"""

import functools
import re
from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from kinseek import InputError
from kinseek.plugin import NoRecordsError, Source
from kinseek_alphabets.readers.cds_readers import CdsReader
from kinseek_alphabets.readers.entry_reader import (
    LONGEST_ENTRY,
    UNDECIDED,
    Entry,
    blocks_of_lines,
    decoded,
    with_line_feeds,
)
from kinseek_alphabets.readers.fastx import LONGEST_HEADER

if TYPE_CHECKING:
    from kinseek_alphabets.readers.feature_tables import AnnotatedContig, Feature

MOST_CDS_BYTES = 1 << 28
"""An entry's CDS features wait for its sequence in this much memory."""
_BYTES_PER_FEATURE = 150
_PLACEHOLDERS = ("", ".", "XXX", "unknown", "<unknown")
"""Editors and annotation programs write these where a record has no accession or description."""
_NOT_LETTERS = b" \t\n0123456789"
_FIELD_OF_UNIT = {b"bp": "nt", b"aa": "aa"}
_STATED_LENGTH = re.compile(rb"\n.*?(?<!\d)(\d++)[ \t]++(bp|aa)\b", re.IGNORECASE)
_TOPOLOGY = re.compile(rb"\n.*[ \t;](?:(circular)|linear)\b", re.IGNORECASE)


class Layout(NamedTuple):
    first_line: bytes
    """This pattern matches the start of an entry's first line."""
    table_start: re.Pattern[bytes]
    """This matches the start of the feature table, with the line feed before it."""
    margin: bytes
    """This is in front of the key of a feature."""
    sequence_start: bytes
    """The line before the residues starts so, with a line feed."""


class FlatEntry:
    """One entry while it is read. Only its header, its CDS features and its sequence are kept, each within a limit."""

    def __init__(self, source: Source, layout: Layout, line: int, wants_features: bool) -> None:
        self._source, self._layout, self._wants_features = source, layout, wants_features
        self.line = line
        self.header = b""
        """These are the lines before the features, or more, with a line feed in front."""
        self.features: list[Feature] = []
        self.sequence = bytearray()
        """These are the residues, perhaps still with spaces, numbers and line feeds."""
        self.is_closed = False
        """This is true once // has ended the entry."""
        self._table: bytes | None = None
        """This is the unread end of the feature table, once that has begun."""
        self._table_line = line
        self._in_sequence = False
        self._size = self._feature_bytes = self._clean_bytes = self._removed_bytes = 0

    def add(self, text: bytes, is_last: bool) -> None:
        """Take some lines, each with a line feed in front of it."""
        self._size += len(text)
        if self._size > LONGEST_ENTRY:
            raise self._refusal("the entry", LONGEST_ENTRY)
        if not self._in_sequence:
            annotation, mark, text = text.partition(self._layout.sequence_start)
            self._in_sequence = bool(mark)
            self._add_annotation(annotation, is_last or self._in_sequence)
            text = text.partition(b"\n")[2]
        self.sequence += text
        if len(self.sequence) - self._clean_bytes > LONGEST_HEADER:
            self._check_sequence()

    def residues(self) -> bytearray:
        """Return the sequence, after removing its spaces, numbers and line feeds."""
        size = len(self.sequence)
        if size > self._clean_bytes:
            self.sequence[self._clean_bytes :] = self.sequence[self._clean_bytes :].translate(None, _NOT_LETTERS)
            self._clean_bytes = len(self.sequence)
            self._removed_bytes += size - self._clean_bytes
        return self.sequence

    def _check_sequence(self) -> None:
        residues = self.residues()
        if self._removed_bytes > LONGEST_HEADER + 3 * len(residues):
            raise self._refusal("the sequence's text apart from residues", LONGEST_HEADER)
        self._source.check_length(f"at line {self.line}", np.frombuffer(residues, np.uint8))

    def _add_annotation(self, text: bytes, is_last: bool) -> None:
        if is_last and not (self.header or self._wants_features) and len(text) <= LONGEST_HEADER:
            self.header = text  # Most entries come in one piece, and are not worth searching for their table.
            return
        start = 0
        if self._table is None:
            table_start = self._layout.table_start.search(text)
            start = table_start.start() if table_start else len(text)
            self.header += text[:start]
            if len(self.header) > LONGEST_HEADER:
                raise self._refusal("the entry's header", LONGEST_HEADER)
            if not table_start:
                return
            self._table = b""
            if self._wants_features:
                self._table_line += self.header.count(b"\n") - 1
        end = len(text)
        if not is_last:  # The last feature may go on in the next block.
            last_key = re.compile(rb"(?s)(.*)\n%b\S" % self._layout.margin).match(text, start)
            end = last_key.end(1) if last_key else -1
        if end < 0:
            self._table += text[start:]
        else:
            if self._wants_features:
                self._keep_cds(self._table + text[start:end])
            self._table = text[end:]
        if len(self._table) > LONGEST_HEADER:
            raise self._refusal("a feature of the entry", LONGEST_HEADER)

    def _keep_cds(self, table: bytes) -> None:
        from kinseek_alphabets.readers.feature_tables import cds_features

        for feature in cds_features(table, self._table_line, self._layout.margin):
            self._feature_bytes += len(feature.text) + _BYTES_PER_FEATURE
            if self._feature_bytes > MOST_CDS_BYTES:
                raise self._refusal("the text of the entry's CDS features", MOST_CDS_BYTES)
            self.features.append(feature)
        self._table_line += table.count(b"\n")

    def _refusal(self, what: str, limit: int) -> InputError:
        size = f"{limit >> 30} GB" if limit >> 30 else f"{limit >> 20} MB"
        return InputError(f"{self._source.name}, line {self.line}: {what} is over the limit of {size}")


def flat_entries(source: Source, layout: Layout, wants_features: bool) -> Iterator[FlatEntry]:
    borders = re.compile(rb"\n(?:(//)|(?:\xef\xbb\xbf)?(?=" + layout.first_line + b"))")
    entry, line = None, 0
    for block in blocks_of_lines(source):
        block, start, line_feed = b"\n" + block[:-1], 0, b""
        for border in borders.finditer(block):
            line += block.count(b"\n", start, border.start()) + 1
            if entry:
                entry.add(line_feed + block[start : border.start()], is_last=True)
                entry.is_closed = bool(border[1])
                yield entry
            entry = None if border[1] else FlatEntry(source, layout, line, wants_features)
            start, line_feed = border.end(), b"\n"
        line += block.count(b"\n", start)
        if entry:
            entry.add(line_feed + block[start:], is_last=False)
    if entry:
        entry.add(b"", is_last=True)
        yield entry


class _FlatFileReader(CdsReader):
    layout: ClassVar[Layout]

    def recognizes(self, head: bytes) -> bool:
        return b"\0" not in head and bool(re.search(rb"(?m)^" + self.layout.first_line, with_line_feeds(head)))

    @abstractmethod
    def header(self, entry: FlatEntry) -> str:
        """Return a FASTA header."""

    def entries(self, source: Source) -> Iterator[Entry]:
        from kinseek_alphabets.readers.coding_sequences import ProteinTally
        from kinseek_alphabets.readers.feature_tables import proteins_of

        tally, has_residues = ProteinTally(source), False
        for entry in flat_entries(source, self.layout, self.cds):
            header, place = self.header(entry), f"line {entry.line}"
            length = _STATED_LENGTH.match(entry.header)
            field = _FIELD_OF_UNIT[length[2].lower()] if length else UNDECIDED
            if not entry.is_closed and not (length and length[1] == b"%d" % len(entry.residues())):
                name = header.partition(" ")[0][:80]
                raise InputError(f"{source.name}, {place}, record {name}: is truncated: it does not end with //")
            if self.cds and field != "aa":
                yield from proteins_of(self._annotated_contig(header.partition(" ")[0], entry), tally)
            else:
                has_residues = has_residues or bool(entry.sequence.strip())
                text = bytes(entry.sequence)
                entry.sequence.clear()
                yield Entry(place, header, text, field)
        if self.cds and not has_residues:
            tally.require_proteins()
        elif not has_residues:
            raise NoRecordsError(f"{source.name}: has no residues; download the full records, or try --cds 1")
        tally.warn()

    def _annotated_contig(self, name: str, entry: FlatEntry) -> "AnnotatedContig":
        from kinseek_alphabets.readers.coding_sequences import Contig
        from kinseek_alphabets.readers.feature_tables import AnnotatedContig

        topology = _TOPOLOGY.match(entry.header)
        contig = Contig(memoryview(entry.residues()), bool(topology[1]) if topology else None)
        # Bakta lists the proteins of the genes that it marks as cut or broken.
        is_from_bakta = b"Annotated with Bakta" in entry.header
        return AnnotatedContig(name, contig, entry.features, self.given_code or 1, is_from_bakta)


@functools.cache
def _at_line_start(pattern: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"\n" + pattern)


def _value(annotation: bytes, pattern: bytes) -> str:
    """Return the words of the pattern's group in the first line that it matches, or none for a placeholder."""
    found = _at_line_start(pattern).search(annotation)
    words = decoded(found[1]).split() if found else []
    return " ".join(words) if words and words[0] not in _PLACEHOLDERS else ""


def _tagged(annotation: bytes, tag: bytes) -> str:
    """Return the text of the first run of EMBL's lines with this tag."""
    return _value(annotation, rb"%b +(.*+(?:\n++%b .*+)*+)" % (tag, tag)).replace(f" {tag.decode()} ", " ")


class GenbankReader(_FlatFileReader):
    """GenBank and GenPept, as NCBI and sequence editors write them."""

    name = "genbank"
    # Some editors leave out the title of the feature table.
    layout = Layout(rb"LOCUS[ \t]+\S.*\d", re.compile(rb"\n(?:FEATURES|     CDS )"), b"     ", b"\nORIGIN")

    def header(self, entry: FlatEntry) -> str:
        accession = _value(entry.header, rb"VERSION[ \t]+(\S+)") or _value(entry.header, rb"ACCESSION[ \t]+(\S+)")
        description = _value(entry.header, rb"DEFINITION[ \t]+(.*+(?:\n++ {5}.*+)*+)").removesuffix(".")
        return f"{accession or _locus_name(entry) or 'unnamed'} {description}"


def _locus_name(entry: FlatEntry) -> str:
    """Return the name in the LOCUS line. A long one, as of a SPAdes contig, may run into the length after it."""
    name = _value(entry.header, rb"LOCUS[ \t]+(\S+)")
    if re.match(rb"\nLOCUS[ \t]+\S+[ \t]+(?:bp|aa)\b", entry.header):
        return name.removesuffix(str(len(entry.residues()))) or name
    return name


class EmblReader(_FlatFileReader):
    """EMBL's flat files, and UniProt's, which are laid out alike."""

    name = "embl"
    layout = Layout(rb"ID {3}\S.*(?:;|\d (?:BP|AA)\b)", re.compile(rb"\nFT   "), b"FT   ", b"\nSQ ")

    def header(self, entry: FlatEntry) -> str:
        annotation = entry.header
        name, accession = (_value(annotation, tag + rb" {3}([^\s;]+)") for tag in (b"ID", b"AC"))
        description = _tagged(annotation, b"DE")
        if full_name := re.match(r"(?:Rec|Sub)Name: Full=([^;{]*)", description):
            organism = re.sub(r" \((?!strain|isolate).*|\.$", "", _tagged(annotation, b"OS"))
            taxid = _value(annotation, rb"OX +NCBI_TaxID=(\d+)")
            return f"{accession or name} {name} {full_name[1]} OS={organism}" + f" OX={taxid}" * bool(taxid)
        version = _value(annotation, rb"ID .*; SV (\d+);")
        submitted = _value(annotation, rb"AC \* _?(.*)")  # A submission to ENA has no accession yet.
        identifier = f"{name}.{version}" if name and version else _value(annotation, rb"SV {3}(\S+)") or accession
        return f"{identifier or submitted or name or 'unnamed'} {description}"
