"""These functions parse the locations of the INSDC's feature table, which GFF borrows for recoded codons."""

import re
from typing import NamedTuple

from kinseek_alphabets.readers.coding_sequences import MOST_EXONS, CdsLimitError, Exon, RecodedCodon, UnusableCdsError

DEEPEST_LOCATION = 10
MOST_RECODED_CODONS = 1000
_TOKEN = re.compile(r"(complement|join|order)\(|(\))|([<>]?)(\d{1,18})(?:\.\.([<>]?)(\d{1,18}))?(?![^,)])|[^,]")
_RECODED_CODON = re.compile(r"pos:([^:]{1,200}),aa:(\w+)", re.IGNORECASE)
_AMINO_ACIDS = """
    Ala A Arg R Asn N Asp D Asx B Cys C Gln Q Glu E Glx Z Gly G His H Ile I Leu L Lys K Met M fMet M Phe F Pro P Pyl O
    Sec U Ser S Thr T Trp W Tyr Y Val V Xle J TERM * Ter *
""".upper().split()
_LETTER_OF = dict(zip(_AMINO_ACIDS[::2], _AMINO_ACIDS[1::2], strict=True))


class Location(NamedTuple):
    exons: list[Exon]
    """These are in the order of reading."""
    has_start: bool
    """This is false if < or > says that the feature begins earlier."""


def parse_location(text: str) -> Location:
    """Parse a text such as complement(join(1..9,20..>40)), or raise `UnusableCdsError` or `CdsLimitError`."""
    text = _without_spaces(text)
    open_lists: list[tuple[str, list[Exon]]] = [("", [])]
    open_starts: set[Exon] = set()
    count, is_valid = 0, True
    for token in _TOKEN.finditer(text):
        operator, closing, first_mark, first, last_mark, last = token.groups()
        if operator:
            if len(open_lists) > DEEPEST_LOCATION:
                raise CdsLimitError(f"its location is over the limit of {DEEPEST_LOCATION} nested brackets")
            open_lists.append((operator, []))
        elif closing and len(open_lists) > 1:
            operator, exons = open_lists.pop()
            if operator == "complement":
                exons = [Exon(start, stop, not is_reverse) for start, stop, is_reverse in reversed(exons)]
            open_lists[-1][1].extend(exons)
        elif first:
            count += 1
            if count > MOST_EXONS:
                raise CdsLimitError(f"is over the limit of {MOST_EXONS:,} parts")
            start, stop = int(first) - 1, int(last or first)
            open_lists[-1][1].append(Exon(start, stop, False))
            if first_mark:
                open_starts.add(Exon(start, stop, False))
            if last_mark or (first_mark and not last):
                open_starts.add(Exon(start, stop, True))
        else:
            is_valid = False
            break
    exons = open_lists[0][1]
    if not is_valid or len(open_lists) > 1 or not exons:
        raise UnusableCdsError(f"{text[:60]!r} is no location within this record")
    return Location(exons, exons[0] not in open_starts)


def parse_recoded_codons(text: str) -> list[RecodedCodon]:
    """Parse the values of transl_except in the text, such as (pos:complement(4..6),aa:Sec)."""
    codons: list[RecodedCodon] = []
    for found in _RECODED_CODON.finditer(_without_spaces(text)):
        if len(codons) == MOST_RECODED_CODONS:
            raise CdsLimitError(f"is over the limit of {MOST_RECODED_CODONS:,} recoded codons")
        codons.append(RecodedCodon(parse_location(found[1]).exons, _LETTER_OF.get(found[2].upper(), "X")))
    return codons


def _without_spaces(text: str) -> str:
    return text.replace("\n", "").replace(" ", "").replace("\t", "")
