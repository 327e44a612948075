"""A `ComplexReader` takes complexes with ligands and nucleic acids, in the notations of ColabFold, Boltz and Chai."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import NamedTuple

from kinseek.base.byte_sources import ByteSource
from kinseek.base.errors import InputError, NoRecordsError
from kinseek.io.formats import reader_for
from kinseek.plugin import Reader, Records, Source
from kinseek.plugin.fields import UNDECIDED
from kinseek.workflows.msa.molecules import PROTEIN, SMILES, Molecule, other_molecule, polymer

MOST_MOLECULES, LONGEST_COMPLEX = 1000, 1 << 22
"""A complex with other molecules than proteins may have this many, and its text this many bytes."""
_BOLTZ = re.compile(
    r"(?P<id>(?P<short>[A-Z]{1,2})|[^|\s]+)\|(?P<kind>protein|dna|rna|ccd|smiles)(\|.*|(?(short)\s.*))?", re.IGNORECASE
)
"""Only a short id may have a description, as "polA|DNA polymerase" is an ordinary header."""
_CHAI = re.compile(r"(?P<kind>protein|dna|rna|ligand|glycan)\s*\|[^|]*", re.IGNORECASE)
_COLABFOLD = re.compile(r"(dna|rna|ccd|smiles)\|([^|]*)(?:\|(.*))?", re.IGNORECASE)
_OTHER_IN_TABLE = re.compile(rb'[:,;\t"] *(dna|rna|ccd|smiles)\|', re.IGNORECASE)
_RECORD_START = re.compile(r"^(?=[ \t\ufeff]*>)", re.MULTILINE)
_SHORTEST_WRAPPED_LINE = 50
_SEPARATELY = "to take each record as a protein of its own, set --reader fasta"
_MARK = " \x1fmolecules="
"""In a rewritten header, this comes before the description of the complex."""
_AS_TEXT = ("utf-8", "surrogateescape")


class _Part(NamedTuple):
    molecule: Molecule
    copies: int
    text: str
    """This is the molecule as the file has it, with the line ends before and within it."""


def described_in(header: str) -> tuple[list[Molecule], list[str]]:
    """Return the molecules and the chain ids in a rewritten header. The proteins among them lack their text."""
    _, mark, description = header.rpartition(_MARK)
    if not mark:
        return [], []
    rows, ids = json.loads(description)
    return [Molecule(kind, text, *(tuple(map(tuple, each)) for each in rest)) for kind, text, *rest in rows], ids


class ComplexReader(Reader):
    """This rewrites each complex as one record of proteins joined by colons, whose header describes the molecules.

    The usual reader of FASTA then reads that, and so every line keeps its number.
    """

    name = "complex"

    def __init__(self, readers: Sequence[Reader]) -> None:
        """This takes ColabFold's tables, and the files that the reader of FASTA would get among these `readers`."""
        super().__init__()
        self._readers = readers

    def recognizes(self, head: bytes) -> bool:
        usual = next((reader.name for reader in self._readers if reader.recognizes(head)), None)
        return usual == "fasta" or (usual in ("csv", None) and _table_separator(head) is not None)

    def read(self, source: Source) -> Iterator[Records]:
        assert isinstance(source, ByteSource)
        separator = _table_separator(source.peek())
        if separator and not _OTHER_IN_TABLE.search(source.peek(LONGEST_COMPLEX)):
            yield from reader_for(source, self._readers).read(source)
            return
        if notation := _notation_of(source.peek().decode(*_AS_TEXT)):
            pieces = _as_one_complex(source, notation)
        else:
            pieces = _as_records(source, _numbered_rows(source, separator) if separator else _numbered_records(source))
        rewritten = ByteSource(source.name, _reading(pieces))
        rewritten.longest_protein = source.longest_protein
        fasta = next(reader for reader in self._readers if reader.name == "fasta")
        for records in fasta.read(rewritten):
            yield replace(records, fields={"aa": records.fields[UNDECIDED]}) if notation else records


def _table_separator(head: bytes) -> str | None:
    """Return the separator of a table with ColabFold's titles, `id` and `sequence`."""
    line = re.split(r"[\r\n]", head.decode(*_AS_TEXT), maxsplit=1)[0]
    if _RECORD_START.match(line):
        return None
    return next((each for each in ",\t;" if {"id", "sequence"} <= set(_titles(line, each))), None)


def _titles(line: str, separator: str) -> list[str]:
    return [title.replace('"', "").strip().lower() for title in line.split(separator)]


def _numbered_rows(source: ByteSource, separator: str) -> Iterator[tuple[int, str]]:
    """Yield each row of ColabFold's table as a record of FASTA, with its line's number."""
    stream = io.TextIOWrapper(io.BufferedReader(source), *_AS_TEXT)
    titles, row_size = _titles(stream.readline(LONGEST_COMPLEX), separator), 0

    def lines() -> Iterator[str]:
        nonlocal row_size
        yield "\n"  # This stands for the titles, so that the lines keep their numbers.
        while line := stream.readline(LONGEST_COMPLEX):
            row_size += len(line)
            if row_size >= LONGEST_COMPLEX:
                raise csv.Error(f"the next row is over the limit of {LONGEST_COMPLEX >> 20} MB")
            yield line

    rows = csv.DictReader(lines(), titles, delimiter=separator, restval="", skipinitialspace=True)
    try:
        for row in rows:
            row_size = 0
            name, text = "_".join(row["id"].split()), "".join(row["sequence"].split())
            proteins = "".join(part for part in text.split(":") if not _COLABFOLD.fullmatch(part))
            if foreign := re.search(r"[^A-Za-z*?.-]", proteins):  # The reader of FASTA would name another line.
                raise csv.Error(f"{foreign[0]!r} is not a residue")
            if name or text:
                yield rows.line_num, f">{name}\n{text}\n"
    except csv.Error as error:
        raise InputError(f"{source.name}, line {rows.line_num}: {error}") from error


def _notation_of(head: str) -> re.Pattern[str] | None:
    """Return the pattern of Boltz's or Chai's headers if the first is one. If it is both, the others decide."""
    headers = [header.strip() for header in re.findall(r"(?:^|[\r\n])[ \t]*>([^\r\n]*)", head)]
    fitting = [notation for notation in (_CHAI, _BOLTZ) if headers and notation.fullmatch(headers[0])]
    return max(fitting, key=lambda each: sum(bool(each.fullmatch(header)) for header in headers), default=None)


def _reading(pieces: Iterator[str]) -> Callable[[int], bytes]:
    return lambda _: next(filter(None, pieces), "").encode(*_AS_TEXT)


def _numbered_records(source: ByteSource) -> Iterator[tuple[int, str]]:
    """Yield the text before the first header, and each record, with its first line's number.

    A record over `LONGEST_COMPLEX` comes in pieces.
    """
    stream, rest, line = io.TextIOWrapper(io.BufferedReader(source), *_AS_TEXT), "", 1
    while (fresh := stream.read(LONGEST_COMPLEX)) or rest:
        records = _RECORD_START.split(rest + fresh)
        rest = records.pop() if fresh and len(records[-1]) <= LONGEST_COMPLEX else ""
        for record in records:
            yield line, record
            line += record.count("\n")


def _header_and_body(record: str) -> tuple[str | None, str]:
    """Split a record, whose body starts with a line end. Comments become empty lines."""
    if not _RECORD_START.match(record):
        return None, record
    header, *lines = record.split("\n")
    kept = [""]
    for line in lines:
        # A triple bond or an aromatic one may start a line of a wrapped SMILES string.
        goes_on = len(kept[-1]) >= _SHORTEST_WRAPPED_LINE and len(line.split()) == 1
        kept.append("" if line.lstrip().startswith(("#", ";")) and not goes_on else line)
    return header.partition(">")[2].strip(), re.sub("[\u200b\ufeff\x1a]", "", "\n".join(kept))


def _rewritten(name: str, parts: Sequence[_Part], ids: Sequence[str] = ()) -> str:
    """Return the record of a complex, with as many line ends as its parts had."""
    if sum(part.copies for part in parts) > MOST_MOLECULES:
        raise ValueError(f"has more molecules than the limit of {MOST_MOLECULES:,}")
    molecules, body = list[Molecule](), ""
    for molecule, copies, text in parts:
        if molecule.kind == PROTEIN:
            molecules += [molecule._replace(text="")] * copies
            body += ":" * bool(copies and body.strip()) + molecule.text
        else:
            molecules += [molecule] * copies
            body += "\n" * text.count("\n")
    return f">{name}{_MARK}{json.dumps([molecules, ids])}{body}"


def _as_one_complex(source: ByteSource, notation: re.Pattern[str]) -> Iterator[str]:
    """Rewrite a file of Boltz or Chai, which has a record for each molecule. The complex gets the file's name."""
    program, parts, ids = "Boltz" if notation is _BOLTZ else "Chai", list[_Part](), list[str]()
    for line, record in _numbered_records(source):
        header, body = _header_and_body(record)
        if len(record) > LONGEST_COMPLEX or len(parts) == MOST_MOLECULES:
            limits = f"{MOST_MOLECULES:,} molecules or {LONGEST_COMPLEX >> 20} MB for each"
            raise InputError(f"{source.name}: is one complex of {program}, over the limit of {limits}; {_SEPARATELY}")
        if header is None:
            yield record
            continue
        try:
            if not (match := notation.fullmatch(header)):
                raise ValueError(f"the header is not in {program}'s notation, as the first is; {_SEPARATELY}")
            parts.append(_Part(_molecule(match["kind"].lower(), body), 1, body))
        except ValueError as error:
            raise InputError(f"{source.name}, line {line}, record {header[:80]}: {error}") from error
        ids += [match["id"]] if notation is _BOLTZ else []
    if not any(part.molecule.kind == PROTEIN for part in parts):
        raise NoRecordsError(f"{source.name}: has no protein, and only proteins get alignments")
    stem = re.sub(r"(?<=.)(\.\w+?)?(\.(gz|bz2|xz|zst))?$", "", PurePosixPath(source.name).name, count=1)
    yield _rewritten("_".join(stem.split()), parts, ids)


def _molecule(kind: str, body: str) -> Molecule:
    """Read the body of a record of Boltz or Chai."""
    _refuse_inner_header(body)
    if kind != PROTEIN:
        return other_molecule(SMILES if kind == "ligand" else kind, body)
    protein = polymer(kind, body)
    if ":" in body or not _has_residues(protein.text):
        raise ValueError("':' is not a residue" if ":" in body else "has no residues")
    return protein


def _refuse_inner_header(body: str) -> None:
    """Joining files that lack their last line end gives one, and the molecules behind it are another record's."""
    if re.search(r"(?<!-)>", body):  # SMILES writes a dative bond as "->".
        raise ValueError("a header must start a line")


def _has_residues(text: str) -> bool:
    return bool(re.search(r"[A-Za-z?]", text))


def _as_records(source: ByteSource, records: Iterable[tuple[int, str]]) -> Iterator[str]:
    """Rewrite the records that have other molecules in ColabFold's notation. The rest stay as they are."""
    number, has_warned = 0, False
    for line, record in records:
        number += bool(_RECORD_START.match(record))
        if not has_warned and _names_other_molecule(record):
            has_warned, cause = True, "as its first header is not in the notation of Boltz or Chai"
            source.warn(
                "molecules_as_proteins", f"whose ligand or nucleic acid at line {line} counts as a protein, {cause}"
            )
        if "|" not in record.partition("\n")[2] or len(record) > LONGEST_COMPLEX:
            yield record
            continue
        header, body = _header_and_body(record)
        name = "".join((header or "").split()[:1]) or f"record_{number}"
        try:
            parts = [] if header is None else _colabfold_parts(body)
            if any(part.molecule.kind != PROTEIN for part in parts):
                _refuse_inner_header(body)
                yield _rewritten(name, parts)
            else:
                yield record
        except ValueError as error:
            raise InputError(f"{source.name}, line {line}, record {name[:80]}: {error}") from error


def _names_other_molecule(record: str) -> bool:
    """Return whether the header is that of a ligand or a nucleic acid, in the notation of Boltz or Chai."""
    header = record.partition("\n")[0].partition(">")[2].strip()
    match = _CHAI.fullmatch(header) or _BOLTZ.fullmatch(header)
    return match is not None and match["kind"].lower() != PROTEIN


def _colabfold_part(text: str) -> _Part:
    """Read what stands between two colons: a protein, or KIND|TEXT, or KIND|TEXT|COPIES."""
    if not (match := _COLABFOLD.fullmatch("".join(text.split()))):
        return _Part(Molecule(PROTEIN, text), int(_has_residues(text)), text)
    kind, copies = match[1].lower(), match[3] or "1"
    if not re.fullmatch(r"[0-9]{1,9}", copies) or not int(copies):
        raise ValueError(f"the number of copies is {copies[:40]!r}, but must be 1 or more")
    # A semicolon stands for the colon of SMILES, as that separates the molecules.
    return _Part(other_molecule(kind, match[2].replace(";", ":")), int(copies), text)


def _colabfold_parts(body: str) -> list[_Part]:
    if re.search(r"(?i:smiles)\|[^:|]*(\[[^]:]*:|:[bcnops]\d*[:(])", body):
        raise ValueError("a colon ends a molecule; within SMILES, write a semicolon for it")
    return list(map(_colabfold_part, body.split(":")))
