"""These functions cut annotated coding sequences out of a contig, and translate them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kinseek.plugin import Option
from kinseek_alphabets.nucleotide.genetic_codes import CODES, IUPAC, codon_tables

CDS = Option("cds", bool, False, "Read the proteins of the CDS features of GenBank, EMBL and GFF3, not the contigs.")
_BITS = bytes(IUPAC.find(chr(byte).upper().replace("U", "T")[:1]) % 16 or 15 for byte in range(256))
"""This gives each byte's bases as bits. What is no base may be any."""
_COMPLEMENT = np.array([int(f"{bits:04b}"[::-1], 2) for bits in range(16)], np.uint16)


class Exon(NamedTuple):
    start: int
    """This counts from 0."""
    stop: int
    is_reverse: bool


def translated(contig: bytes, exons: Sequence[Exon], phase: int, code: int, has_start: bool) -> bytes:
    """Return the protein of exons in the order of reading. Raise `ValueError` with the cause if there is none.

    An exon that crosses the origin of a circle may stop beyond the end, as in GFF3, or before its start.
    """
    if code not in CODES:
        raise ValueError(f"there is no genetic code {code}")
    pieces = []
    for start, end, is_reverse in exons:
        stop = end + len(contig) * (end <= start)
        if not 0 <= start < min(stop, len(contig)) or stop - start > len(contig):
            raise ValueError(f"{start + 1}..{end} is not within the {len(contig):,} bases of its sequence")
        bases = contig[start:stop] + contig[: max(0, stop - len(contig))]
        bits = np.frombuffer(bases.translate(_BITS), np.uint8).astype(np.uint16)
        pieces.append(_COMPLEMENT[bits[::-1]] if is_reverse else bits)
    bits = np.concatenate(pieces)[phase:]
    first, second, third = bits[: len(bits) // 3 * 3].reshape(-1, 3).T
    codons, (letters, is_start) = first << 8 | second << 4 | third, codon_tables(code)
    protein = letters[codons]
    if has_start and not phase and is_start[codons[:1]].any():
        protein[0] = ord("M")
    return protein.tobytes()


def exons_at(location: str) -> list[Exon]:
    """Parse a location of the INSDC's feature table, such as complement(join(1..9,20..>40)), or raise `ValueError`."""
    open_lists: list[tuple[str, list[Exon]]] = [("", [])]
    for token in re.findall(r"\w+\(|[^(),]+|[()]", "".join(location.split())):
        if token in ("complement(", "join(", "order("):
            open_lists.append((token, []))
        elif token == ")" and len(open_lists) > 1:
            operator, exons = open_lists.pop()
            if operator == "complement(":
                exons = [exon._replace(is_reverse=not exon.is_reverse) for exon in reversed(exons)]
            open_lists[-1][1].extend(exons)
        elif span := re.fullmatch(r"[<>]?(\d{1,18})(?:\.\.[<>]?(\d{1,18}))?", token):
            open_lists[-1][1].append(Exon(int(span[1]) - 1, int(span[2] or span[1]), False))
        else:
            open_lists.append((token, []))
            break
    if len(open_lists) > 1 or not open_lists[0][1]:
        raise ValueError(f"it has no /translation, and {location[:60]!r} is no location within this record")
    return open_lists[0][1]
