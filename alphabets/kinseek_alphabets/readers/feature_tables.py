"""These functions read the CDS features of GenBank's and EMBL's feature tables."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kinseek_alphabets.readers.coding_sequences import (
    CdsLimitError,
    CodingSequence,
    Contig,
    ProteinTally,
    UnusableCdsError,
    translated,
)
from kinseek_alphabets.readers.entry_reader import Entry, decoded
from kinseek_alphabets.readers.locations import parse_location, parse_recoded_codons

# A line within quotes may start with a slash too. A value in brackets may be wrapped without quotes.
_QUALIFIER = re.compile(r'\n/(\w+)(?:=("[^"]*+(?:""[^"]*+)*+"|\(.*+(?:\n(?!/).*+)*+|.*))?')
_NAMING_QUALIFIERS = ("protein_id", "locus_tag", "label", "gene")


class Feature(NamedTuple):
    line: int
    text: bytes
    """These are its location and its qualifiers, without the margin."""


class AnnotatedContig(NamedTuple):
    name: str
    contig: Contig
    features: Sequence[Feature]
    code: int
    """This is the genetic code of the features that name none."""
    keeps_pseudogenes: bool


def cds_features(table: bytes, line: int, margin: bytes) -> Iterator[Feature]:
    """Yield the CDS among whole features. `table` starts with the line feed that ends this line."""
    counted = 0
    # A pattern that starts with a plain character is sought much faster.
    continuation = re.compile(rb"\n\n*%b[ \t]+" % margin)
    for found in re.finditer(rb"\n%bCDS[ \t]++(.*+(?:\n++%b[ \t].*+)*+)" % (margin, margin), table):
        line += table.count(b"\n", counted, found.start(1))
        counted = found.start(1)
        yield Feature(line, continuation.sub(b"\n", found[1]))


def proteins_of(record: AnnotatedContig, tally: ProteinTally) -> Iterator[Entry]:
    """Yield each CDS's /translation, or else translate it."""
    tally.add_contig(record.contig)
    for number, (line, raw_text) in enumerate(record.features, 1):
        text = decoded(raw_text)
        pairs = _QUALIFIER.findall(text)
        qualifiers = {key: value.strip().strip('"') for key, value in reversed(pairs)}
        names = filter(None, map(qualifiers.get, _NAMING_QUALIFIERS))
        name = "_".join(next(names, f"{record.name}_cds{number}").split())
        product = qualifiers.get("product", "")
        if translation := qualifiers.get("translation"):
            yield tally.stated_entry(line, name, product, translation.encode())
        elif qualifiers.keys() & {"pseudo", "pseudogene"} and not record.keeps_pseudogenes:
            tally.skip_pseudogene()
        else:
            recoded = " ".join(value for key, value in pairs if key == "transl_except")
            try:
                cds = _coding_sequence(text.partition("\n/")[0], qualifiers, recoded, record.code)
                yield tally.entry(line, name, product, translated(cds, record.contig))
            except UnusableCdsError as error:
                tally.skip(line, name, error)
            except CdsLimitError as error:
                raise tally.refusal(line, name, error) from error


def _coding_sequence(location: str, qualifiers: dict[str, str], recoded: str, default_code: int) -> CodingSequence:
    exons, has_start = parse_location(location)
    codon_start = qualifiers.get("codon_start", "1")
    code = qualifiers.get("transl_table", str(default_code))
    if codon_start not in ("1", "2", "3") or not re.fullmatch("[0-9]{1,9}", code):
        raise UnusableCdsError("its /codon_start or /transl_table is no valid number")
    return CodingSequence(exons, int(codon_start) - 1, int(code), has_start, parse_recoded_codons(recoded))
