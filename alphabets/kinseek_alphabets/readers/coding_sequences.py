"""These functions cut annotated coding sequences out of a contig, and translate them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kinseek import InputError
from kinseek.plugin import NoRecordsError, Source, reverse_complement
from kinseek_alphabets.nucleotide.genetic_codes import CODES, IUPAC, codon_tables
from kinseek_alphabets.readers.entry_reader import Entry

MOST_EXONS = 10_000
LONGEST_CDS = 10_000_000
"""This is in bases."""
MOST_COVERAGE, FREE_BASES = 30, 50_000_000
"""Beyond the free bases, a file's coding sequences may cover its contigs this many times."""

_BITS = bytes(IUPAC.find(chr(byte).upper().replace("U", "T")[:1]) % 16 or 15 for byte in range(256))
"""This gives each byte's bases as bits. What is no base may be any."""
_CODON_WEIGHTS = np.array([1 << 8, 1 << 4, 1], np.uint16)
_STOP = b"*"


class UnusableCdsError(Exception):
    """A CDS has no protein, for the cause in the message. It is skipped."""


class CdsLimitError(Exception):
    """A CDS is over the limit in the message. Its file is refused."""


class Exon(NamedTuple):
    start: int
    """This counts from 0."""
    stop: int
    is_reverse: bool


class RecodedCodon(NamedTuple):
    """A codon that means something else than the genetic code says, such as selenocysteine."""

    pieces: Sequence[Exon]
    letter: str


class Contig(NamedTuple):
    bases: bytes | memoryview
    is_circular: bool | None
    """This is None if the file does not say."""


@dataclass(slots=True)
class CodingSequence:
    exons: Sequence[Exon]
    """These are in the order of reading. One that crosses the origin may stop beyond the end, or before its start."""
    phase: int
    """This many bases come before the first codon."""
    code: int
    has_start: bool = True
    """This is false if the gene begins before its first exon, so that its first codon is an ordinary one."""
    recoded: Sequence[RecodedCodon] = ()


class Protein(NamedTuple):
    letters: bytes
    """These include the final stop, if the CDS does."""
    is_cut: bool = False
    """This is true if the CDS runs past the end of a linear contig."""

    @property
    def inner_stops(self) -> int:
        return self.letters.rstrip(_STOP).count(_STOP)

    @property
    def ends_with_stop(self) -> bool:
        return self.letters.endswith(_STOP)


def translated(cds: CodingSequence, contig: Contig) -> Protein:
    """Return the protein, or raise `UnusableCdsError` or `CdsLimitError`."""
    length = len(contig.bases)
    if cds.code not in CODES:
        raise UnusableCdsError(f"there is no genetic code {cds.code}")
    if all(0 <= start < stop <= length for start, stop, _ in cds.exons):
        return Protein(_letters(cds, contig.bases))
    around = None if contig.is_circular is False else _around_the_origin(cds, length)
    if around and (contig.is_circular or _is_whole_gene(around, contig.bases)):
        return Protein(_letters(around, contig.bases))
    return Protein(_letters(_cut_at_the_end(cds, length), contig.bases), is_cut=True)


def _around_the_origin(cds: CodingSequence, length: int) -> CodingSequence | None:
    """Return the CDS as it lies on a circle, or None if it does not fit on it."""
    if not all(0 <= start < 2 * length and 0 < abs(stop - start) <= length for start, stop, _ in cds.exons):
        return None
    recoded = [RecodedCodon(_split_at_origin(pieces, length), letter) for pieces, letter in cds.recoded]
    return replace(cds, exons=_split_at_origin(cds.exons, length), recoded=recoded)


def _split_at_origin(exons: Sequence[Exon], length: int) -> list[Exon]:
    split: list[Exon] = []
    for start, stop, is_reverse in exons:
        first, last = start % length, (stop - 1) % length
        if first <= last:
            split.append(Exon(first, last + 1, is_reverse))
        else:
            pieces = [Exon(first, length, is_reverse), Exon(0, last + 1, is_reverse)]
            split += reversed(pieces) if is_reverse else pieces
    return split


def _is_whole_gene(cds: CodingSequence, bases: bytes | memoryview) -> bool:
    """Return whether the first stop is the last codon or, as GTF leaves that out, the one after it."""
    start, stop, is_reverse = cds.exons[-1]
    longer = Exon(max(start - 3, 0), stop, True) if is_reverse else Exon(start, stop + 3, False)
    extended = replace(cds, exons=[*cds.exons[:-1], longer])
    return _letters(extended, bases).find(_STOP) >= max(len(_letters(cds, bases)) - 1, 0)


def _cut_at_the_end(cds: CodingSequence, length: int) -> CodingSequence:
    """Return the part of the CDS that lies on a linear contig."""
    exons: list[Exon] = []
    lost_in_front, has_ended = 0, False
    for start, stop, is_reverse in cds.exons:
        lost = stop - max(start, length) if stop > length else 0
        is_kept = start < length
        leaves_a_gap = (has_ended and is_kept) or (bool(exons and lost) and is_reverse and is_kept)
        if not 0 <= start < stop or leaves_a_gap:
            raise _outside(Exon(start, stop, is_reverse), length)
        if lost and not exons and (is_reverse or not is_kept):
            lost_in_front += lost
        elif lost:
            has_ended = True
        if is_kept:
            exons.append(Exon(start, min(stop, length), is_reverse))
    if not exons:
        raise _outside(cds.exons[0], length)
    phase = (cds.phase - lost_in_front) % 3
    return replace(cds, exons=exons, phase=phase, has_start=cds.has_start and not lost_in_front)


def _outside(exon: Exon, length: int) -> UnusableCdsError:
    return UnusableCdsError(f"{exon.start + 1}..{exon.stop} is not within the {length:,} bases of its sequence")


def _letters(cds: CodingSequence, bases: bytes | memoryview) -> bytes:
    if sum(stop - start for start, stop, _ in cds.exons) > LONGEST_CDS:
        raise CdsLimitError(f"is over the limit of {LONGEST_CDS:,} bases")
    pieces = []
    for start, stop, is_reverse in cds.exons:
        piece = bytes(bases[start:stop])
        pieces.append(reverse_complement(piece) if is_reverse else piece)
    bits = np.frombuffer(b"".join(pieces).translate(_BITS), np.uint8)[cds.phase :]
    codons = bits[: len(bits) // 3 * 3].reshape(-1, 3) @ _CODON_WEIGHTS
    letter_of, is_start = codon_tables(cds.code)
    protein = letter_of.take(codons)
    if cds.has_start and not cds.phase and len(codons) and is_start[codons[0]]:
        protein[0] = ord("M")
    for codon in cds.recoded:
        index = _index_of(codon, cds)
        if 0 <= index < len(protein):
            protein[index] = ord(codon.letter)
    return protein.tobytes()


def _index_of(codon: RecodedCodon, cds: CodingSequence) -> int:
    """Return the codon's place in the protein, or -1. Where exons overlap, the one that has it in frame counts."""
    offset = -cds.phase
    for exon in cds.exons:
        for piece in codon.pieces:
            start, stop = max(piece.start, exon.start), min(piece.stop, exon.stop)
            first_base = offset + (exon.stop - stop if exon.is_reverse else start - exon.start)
            if start < stop and first_base % 3 == 0:
                return first_base // 3
        offset += exon.stop - exon.start
    return -1


_SKIPPED_PSEUDO = "skipped_cds", "with {count} CDS of pseudogenes left out"
_SKIPPED = "skipped_cds", "with {count} CDS left out, as at {example}"
_CUT = "doubtful_cds", "with {count} CDS cut at the end of a linear sequence, as at {example}"
_STOPS = (
    "doubtful_cds",
    "with stop codons inside {count} CDS, as at {example}; if they are many, check --translation-table and the genome",
)
_LONE_EXONS = (
    "doubtful_cds",
    "with {count} CDS that look like single exons, as at {example}; give the parts of each protein one Parent",
)
_USUAL_LONE_EXONS, _USUAL_SHARE_OF_LONE_EXONS = 2, 0.03
"""A sound annotation may have so many fragments, and this share of its proteins more."""


class ProteinTally:
    """This makes the entries of one file's proteins, holds them to the limits, and warns of what was amiss."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._counts: Counter[tuple[str, str]] = Counter()
        self._examples: dict[tuple[str, str], str] = {}
        self._bases_left = FREE_BASES
        self._proteins = 0

    def add_contig(self, contig: Contig) -> None:
        self._bases_left += MOST_COVERAGE * len(contig.bases)

    def entry(self, line: int, name: str, product: str, protein: Protein) -> Entry:
        """Return the entry of a protein that was translated here."""
        self._bases_left -= 3 * len(protein.letters)
        if self._bases_left < 0:
            cause = f"the CDS so far are over the limit of {MOST_COVERAGE} times the length of the sequences"
            raise self.refusal(line, name, cause)
        if protein.is_cut:
            self._count(_CUT, _place(line, name))
        if protein.inner_stops:
            self._count(_STOPS, _place(line, name))
        return self.stated_entry(line, name, product, protein.letters)

    def stated_entry(self, line: int, name: str, product: str, letters: bytes) -> Entry:
        """Return the entry of a protein that the file spells out."""
        self._proteins += 1
        return Entry(f"line {line}", f"{name} {product}", letters, "aa")

    def skip(self, line: int, name: str, cause: object) -> None:
        self._count(_SKIPPED, f"{_place(line, name)}: {cause}")

    def skip_pseudogene(self) -> None:
        self._count(_SKIPPED_PSEUDO, "")

    def count_lone_exon(self, line: int, name: str) -> None:
        self._count(_LONE_EXONS, _place(line, name))

    def refusal(self, line: int, name: str, cause: object) -> InputError:
        return InputError(f"{self._source.name}, {_place(line, name)}: {cause}")

    def _count(self, warning: tuple[str, str], example: str) -> None:
        self._counts[warning] += 1
        self._examples.setdefault(warning, example)

    def warn(self) -> None:
        if self._counts[_LONE_EXONS] <= _USUAL_LONE_EXONS + _USUAL_SHARE_OF_LONE_EXONS * self._proteins:
            del self._counts[_LONE_EXONS]
        for warning, count in self._counts.items():
            kind, text = warning
            self._source.warn(kind, text.format(count=f"{count:,}", example=self._examples[warning]))

    def require_proteins(self) -> None:
        """Raise `NoRecordsError` with the reason if the file gave no protein."""
        if self._proteins:
            return
        if _SKIPPED in self._examples:
            raise NoRecordsError(f"{self._source.name}: no CDS can be translated; {self._examples[_SKIPPED]}")
        raise NoRecordsError(f"{self._source.name}: has no CDS features" + " but pseudogenes" * bool(self._counts))


def _place(line: int, name: str) -> str:
    return f"line {line}, CDS {name[:80]}"
