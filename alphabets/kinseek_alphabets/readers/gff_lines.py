"""A `GffFeatures` collects the lines of GFF3 or GTF that concern proteins, until their sequences are at hand."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import unquote

from kinseek import InputError
from kinseek_alphabets.readers.entry_reader import decoded

FEATURE = rb"[^\t\n]++\t[^\t\n]*+\t[^\t\n]++\t\d{1,18}\t\d{1,18}\t[^\t\n]*+\t[-+.?]\t[012.]"
"""This pattern matches the first eight columns."""
MOST_BYTES, MOST_BYTES_OF_A_SEQUENCE = 1 << 30, 1 << 28
"""The lines wait in this much memory, and those of one sequence take this much when they are unpacked."""
_BYTES_PER_OBJECT = 200
CODING, START_CODON, SELENOCYSTEINE = "C", "S", "U"
_KINDS = {
    b"CDS": CODING,
    b"cds": CODING,
    b"start_codon": START_CODON,
    b"Selenocysteine": SELENOCYSTEINE,
    b"selenocysteine": SELENOCYSTEINE,
    b"stop_codon_redefined_as_selenocysteine": SELENOCYSTEINE,
}
_IS_FEATURE = re.compile(FEATURE + rb"(?:\t|$)")
_IS_GFF3 = re.compile(r'[\s";]*+[^\s=;"]++\s*+=')
_GTF_PAIR = re.compile(r'(?<![^\s;,])(\w++) ++(?:"++([^"]*+)"++|([^;,]*+))')
_ID = re.compile(r'(?:^|[;"])\s*+ID=([^;"]*)')
_RECODED = re.compile(r"transl_except[= ]([^;]*)")
_CODE = re.compile(rb"transl(?:ation)?_table[= ]\"?(\d{1,9})")
_PRODIGAL_SEQUENCE = re.compile(rb'seqhdr="([^\s"]+)')
_TRANSCRIPT_TAGS = ("transcript_id", "gene_id", "Transcript", "mRNA", "CDS", "GenePrediction")
"""The first two are GTF's, and the others GFF2's."""
_ENSEMBL_PROTEIN = re.compile(r"ENS[A-Z]*P\d+")


class Line(NamedTuple):
    """These are the columns and attributes of one line that matter, as text. What it lacks is empty."""

    number: str
    kind: str
    start: str
    stop: str
    strand: str
    phase: str
    id: str
    parents: str
    """These are separated by commas, and still escaped."""
    transcript_id: str
    protein_id: str
    locus: str
    name: str
    product: str
    code: str
    recoded: str
    part: str
    exon_number: str
    is_pseudo: str
    is_trans_spliced: str
    has_open_start: str
    is_from_prodigal: str


@dataclass(slots=True)
class AnnotatedSequence:
    is_circular: bool | None = None
    code: str = ""
    """This is the genetic code that the file names for the whole sequence."""
    packed_lines: bytearray = field(default_factory=bytearray)
    """As text, a human genome's lines take a fraction of the memory of objects."""
    unpacked_bytes: int = 0

    def lines(self) -> list[Line]:
        return [Line(*row.split("\t")) for row in self.packed_lines.decode().split("\n")[:-1]]


class GffFeatures:
    def __init__(self, name: str, blocks: Iterable[bytes]) -> None:
        """Read blocks of whole lines of the file with this name."""
        self._name = name
        self.sequences: dict[str, AnnotatedSequence] = {}
        self.genes: set[str] = set()
        self.polypeptides: set[str] = set()
        """Like `genes`, these are the IDs of features that may be a CDS's parent, and are no transcripts."""
        self.code = ""
        """This is the genetic code that the file names for all sequences."""
        self.has_cds = self.is_from_bakta = False
        self._commented_sequence = self._commented_code = ""
        self._bytes = self._number = 0
        for block in blocks:
            for line in block.split(b"\n")[:-1]:
                self._number += 1
                self._add(line)

    def _add(self, line: bytes) -> None:
        if line.startswith(b"#"):
            self._add_comment(line)
            return
        columns = line.split(b"\t", 8)
        kind = columns[2].strip() if len(columns) > 2 else b""
        if kind in _KINDS:
            self._add_coding_line(line, columns, _KINDS[kind])
        elif len(columns) < 9:
            if b"\tCDS\t" in line:
                raise self._malformed()
        elif kind.endswith(b"gene"):
            self._add_id(self.genes, columns[8])
        elif kind in (b"protein", b"polypeptide"):
            self._add_id(self.polypeptides, columns[8])
        elif (kind == b"region" and columns[3] == b"1") or b"_circular=" in columns[8]:
            sequence = self._sequence(_sequence_name(columns[0]))
            sequence.is_circular = sequence.is_circular or b"is_circular=true" in columns[8].lower()
            if code := _CODE.search(columns[8]):
                sequence.code = code[1].decode()

    def _add_comment(self, line: bytes) -> None:
        if line.startswith(b"# Annotated with Bakta"):
            self.is_from_bakta = True
        elif line.startswith(b"# Sequence Data:"):
            found = _PRODIGAL_SEQUENCE.search(line)
            self._commented_sequence = decoded(found[1]) if found else ""
        elif line.startswith(b"# Warning: Using nonstandard genetic code: TAA coding for GLUTAMINE"):
            self.code = "6"  # AUGUSTUS says no more than this when the code is that of the species, a ciliate.
        elif b"_table=" in line and (code := _CODE.search(line)):
            if not line.startswith(b"# Model Data:"):  # AUGUSTUS ends with its command line.
                self.code = code[1].decode()
                return
            self._commented_code = code[1].decode()
            if self._commented_sequence:
                self._sequence(self._commented_sequence).code = self._commented_code

    def _add_id(self, ids: set[str], attributes: bytes) -> None:
        if found := _ID.search(decoded(attributes)):
            ids.add(unquote(found[1].strip()))
            self._charge(len(found[1]) + _BYTES_PER_OBJECT // 2)

    def _add_coding_line(self, line: bytes, columns: list[bytes], kind: str) -> None:
        if not _IS_FEATURE.match(line):
            if kind == CODING:
                raise self._malformed()
            return
        name = _sequence_name(columns[0])
        sequence = self._sequence(name)
        sequence.code = sequence.code or self._commented_code
        parsed = _parse(self._number, kind, decoded(line))
        packed = "\t".join(parsed).encode() + b"\n"
        sequence.packed_lines += packed
        self.has_cds = self.has_cds or kind == CODING
        self._charge(len(packed))
        # A line becomes a part of each of its parents.
        sequence.unpacked_bytes += (len(packed) + _BYTES_PER_OBJECT) * (parsed.parents.count(",") + 1)
        if sequence.unpacked_bytes > MOST_BYTES_OF_A_SEQUENCE:
            raise self._over_limit(f"the CDS of the sequence {name[:80]}", MOST_BYTES_OF_A_SEQUENCE)

    def _sequence(self, name: str) -> AnnotatedSequence:
        if name not in self.sequences:
            self.sequences[name] = AnnotatedSequence()
            self._charge(len(name) + _BYTES_PER_OBJECT)
        return self.sequences[name]

    def _charge(self, size: int) -> None:
        self._bytes += size
        if self._bytes > MOST_BYTES:
            raise self._over_limit("the features", MOST_BYTES)

    def _over_limit(self, what: str, limit: int) -> InputError:
        return InputError(f"{self._name}, line {self._number}: {what} are over the limit of {limit >> 20:,} MB")

    def _malformed(self) -> InputError:
        return InputError(f"{self._name}, line {self._number}: is not a feature with GFF's nine columns")


def _sequence_name(column: bytes) -> str:
    return unquote(decoded(column).strip())


def _parse(number: int, kind: str, line: str) -> Line:
    _, program, _, start, stop, _, strand, phase, *rest = line.split("\t", 8)
    text = "".join(rest).replace("\t", "").strip()
    get = _attributes(text).get
    protein_id = get("protein_id") or get("proteinId", "")
    if (version := get("protein_version")) and _ENSEMBL_PROTEIN.fullmatch(protein_id):
        protein_id += f".{version}"
    parents = get("Parent", "")
    # MetaEuk makes X_CDS_1 the child of X_exon_1.
    if "_exon" in parents and parents.replace("_exon", "_CDS") in text:
        parents = parents.rpartition("_exon")[0]
    # NCBI marks an open end with a range, Prodigal with a digit for each end, and Ensembl with a tag.
    has_open_start = (
        get("end_range" if strand == "-" else "start_range")
        or get("partial") in ("11", "01" if strand == "-" else "10")
        or "cds_start_NF" in text
        or program == "MetaEuk"  # Its genes start wherever their alignments do.
    )
    return Line(
        str(number),
        kind,
        start,
        stop,
        strand,
        phase,
        get("ID", ""),
        parents,
        get("transcript_id", ""),
        protein_id,
        get("locus_tag") or get("gene_id", ""),
        "" if get("ID") else get("Name", ""),
        get("product", ""),
        get("transl_table", ""),
        " ".join(_RECODED.findall(text)) if "transl_except" in text else "",
        get("part", "").partition("/")[0].partition("%")[0],
        get("exon_number", ""),
        _flag(get("pseudo", "").lower() == "true"),
        _flag("trans-splicing" in get("exception", "") or get("trans_splicing")),
        _flag(has_open_start),
        _flag(program.startswith("Prodigal_v")),
    )


def _flag(value: object) -> str:
    return "1" if value else ""


def _attributes(text: str) -> dict[str, str]:
    """Parse the last column of GFF3 or GTF. In older GFF, it is just the name of the transcript."""
    if _IS_GFF3.match(text):
        pairs = (pair.partition("=") for pair in text.strip('"').split(";"))
        return {key.strip(): value.strip() for key, _, value in pairs}
    if " " not in text:
        return {"transcript_id": text.strip('".;')}
    found = {key: quoted or plain.strip() for key, quoted, plain in _GTF_PAIR.findall(text.removeprefix('"'))}
    found["transcript_id"] = next(filter(None, map(found.get, _TRANSCRIPT_TAGS)), "")
    return found
