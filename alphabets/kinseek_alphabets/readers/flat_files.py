"""These readers take the flat files of the sequence databases: GenBank and GenPept, EMBL, and UniProt's text.

Biopython's parser, which the tests compare with, builds every feature and takes about three times as long.
"""

import re
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

from kinseek import InputError
from kinseek.plugin import NoRecordsError, Source
from kinseek_alphabets.readers.coding_sequences import CDS, exons_at, translated
from kinseek_alphabets.readers.entry_reader import (
    LONGEST_ENTRY,
    UNDECIDED,
    Entry,
    EntryReader,
    blocks_of_lines,
    decoded,
    with_line_feeds,
)

_PLACEHOLDERS = ("", ".", "XXX", "unknown", "<unknown")
"""Editors and annotation programs write these where a record has no accession or description."""
_NOT_LETTERS = b" \t\n0123456789"
_FIELD_OF_UNIT = {b"bp": "nt", b"aa": "aa"}


class _FlatFileReader(EntryReader):
    options = (CDS,)
    cds: bool
    first_line: ClassVar[bytes]
    """This pattern matches the start of an entry's first line."""
    sequence_start: ClassVar[bytes]
    """The line before the residues starts so."""
    feature_start: ClassVar[bytes]
    """This is in front of the key of a feature."""

    def recognizes(self, head: bytes) -> bool:
        return b"\0" not in head and bool(re.search(rb"(?m)^" + self.first_line, with_line_feeds(head)))

    @abstractmethod
    def header(self, annotation: bytes) -> str:
        """Return a FASTA header from the lines before the residues, which start with a line feed."""

    def entries(self, source: Source) -> Iterator[Entry]:
        found = False
        for line, text, is_closed in self._texts(source):
            annotation, _, residues = text.partition(self.sequence_start)
            header, residues = self.header(annotation), residues.partition(b"\n")[2]
            size = re.match(rb"\n.*?\b(\d{1,18})[ \t]+(bp|aa)\b", annotation, re.IGNORECASE)
            place, field = f"line {line}", _FIELD_OF_UNIT[size[2].lower()] if size else UNDECIDED
            if not is_closed and not (size and len(residues.translate(None, _NOT_LETTERS)) == int(size[1])):
                raise InputError(
                    f"{source.name}, {place}, record {header.partition(' ')[0]}: is truncated: it does not end with //"
                )
            entries = [Entry(place, header, residues, field)]
            if self.cds and field != "aa":
                entries = list(self._proteins(source.name, line, annotation, entries[0]))
            found = found or any(entry.text.strip() for entry in entries)
            yield from entries
        if not found:
            problem = "no CDS features" if self.cds else "no residues; download the full records, or try --cds 1"
            raise NoRecordsError(f"{source.name}: has {problem}")

    def _texts(self, source: Source) -> Iterator[tuple[int, bytes, bool]]:
        """Yield each entry's line number, its text with a line feed in front, and whether // ends it."""
        borders = re.compile(rb"\n(?:(//)|(?:\xef\xbb\xbf)?(?=" + self.first_line + b"))")
        parts: list[bytes] = []
        line = first_line = 0
        for block in blocks_of_lines(source):
            block, start = b"\n" + block[:-1], 0
            for border in borders.finditer(block):
                line += block.count(b"\n", start, border.start())
                if parts:
                    yield first_line, b"".join([*parts, block[start : border.start()]]), bool(border[1])
                parts, line, start = [] if border[1] else [b"\n"], line + 1, border.end()
                first_line = line
            line += block.count(b"\n", start)
            if parts:
                parts.append(block[start:])
            if sum(map(len, parts)) > LONGEST_ENTRY:
                raise InputError(f"{source.name}, line {first_line}: is over the limit of {LONGEST_ENTRY >> 30} GB")
        if parts:
            yield first_line, b"".join(parts), False

    def _proteins(self, name: str, line: int, annotation: bytes, contig: Entry) -> Iterator[Entry]:
        start, bases = self.feature_start, contig.text.translate(None, _NOT_LETTERS)
        counted, line = 0, line - 1
        pattern = rb"\n%bCDS[ \t]+(.*(?:\n+%b[ \t]+.*)*)" % (start, start)
        for number, found in enumerate(re.finditer(pattern, annotation), 1):
            line, counted = line + annotation.count(b"\n", counted, found.start(1)), found.start(1)
            feature = _Feature.of(re.sub(rb"\n+%b[ \t]+" % start, b"\n", found[1]))
            names = (feature.qualifiers.get(key, "") for key in ("protein_id", "locus_tag", "label", "gene"))
            protein_id = "_".join(next(filter(None, names), f"{contig.header.partition(' ')[0]}_cds{number}").split())
            try:
                protein = feature.protein(bases)
            except ValueError as error:
                raise InputError(f"{name}, line {line}, CDS {protein_id}: {error}") from error
            if protein is not None:
                yield Entry(f"line {line}", f"{protein_id} {feature.qualifiers.get('product', '')}", protein, "aa")


class _Feature(NamedTuple):
    location: str
    qualifiers: dict[str, str]

    @classmethod
    def of(cls, lines: bytes) -> "_Feature":
        text = decoded(lines)
        # A line within quotes may start with a slash too.
        pairs = re.findall(r'\n/(\w+)(?:=("[^"]*(?:""[^"]*)*"|.*))?', text)
        return cls(text.partition("\n/")[0], {key: value.strip().strip('"') for key, value in reversed(pairs)})

    def protein(self, bases: bytes) -> bytes | None:
        """Return the given translation, or else make one. A pseudogene has none."""
        qualifiers = self.qualifiers
        if "translation" in qualifiers:
            return qualifiers["translation"].encode()
        if "pseudo" in qualifiers or "pseudogene" in qualifiers:
            return None
        exons, numbers = exons_at(self.location), [qualifiers.get(key, "1") for key in ("codon_start", "transl_table")]
        if numbers[0] not in ("1", "2", "3") or not numbers[1].isdecimal():
            raise ValueError("its /codon_start or /transl_table is no valid number")
        is_partial = (">" if exons[0].is_reverse else "<") in self.location
        return translated(bases, exons, int(numbers[0]) - 1, int(numbers[1]), not is_partial)


def _value(annotation: bytes, pattern: bytes) -> str:
    """Return the words of the pattern's group in the first line that it matches, or none for a placeholder."""
    found = re.search(rb"\n" + pattern, annotation)
    words = decoded(found[1]).split() if found else []
    return " ".join(words) if words and words[0] not in _PLACEHOLDERS else ""


def _tagged(annotation: bytes, tag: bytes) -> str:
    """Return the text of the first run of EMBL's lines with this tag."""
    return _value(annotation, rb"%b +(.*(?:\n+%b .*)*)" % (tag, tag)).replace(f" {tag.decode()} ", " ")


class GenbankReader(_FlatFileReader):
    """GenBank and GenPept, as NCBI and sequence editors write them."""

    name = "genbank"
    first_line = rb"LOCUS[ \t]+\S.*\d"
    sequence_start, feature_start = b"\nORIGIN", b" {5}"

    def header(self, annotation: bytes) -> str:
        above_features = annotation.partition(b"\nFEATURES")[0]
        names = (_value(above_features, tag + rb"[ \t]+(\S+)") for tag in (b"VERSION", b"ACCESSION", b"LOCUS"))
        description = _value(above_features, rb"DEFINITION[ \t]+(.*(?:\n+ {5,}.*)*)").removesuffix(".")
        return f"{next(filter(None, names), 'unnamed')} {description}"


class EmblReader(_FlatFileReader):
    """EMBL's flat files, and UniProt's, which are laid out alike."""

    name = "embl"
    first_line = rb"ID {3}\S.*(?:;|\d+ (?:BP|AA)\b)"
    sequence_start, feature_start = b"\nSQ ", b"FT {3}"

    def header(self, annotation: bytes) -> str:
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
