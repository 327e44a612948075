"""These functions put the CDS lines of one sequence together. Annotators differ in how they mark what belongs where."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from urllib.parse import unquote

from kinseek_alphabets.readers.coding_sequences import (
    MOST_EXONS,
    CdsLimitError,
    CodingSequence,
    Contig,
    Exon,
    Protein,
    RecodedCodon,
    UnusableCdsError,
    translated,
)
from kinseek_alphabets.readers.gff_lines import CODING, SELENOCYSTEINE, START_CODON, GffFeatures, Line
from kinseek_alphabets.readers.locations import MOST_RECODED_CODONS, parse_recoded_codons

_LONGEST_SLIPPAGE = 30
"""Parts of one CDS overlap by at most this many bases, where the ribosome slips back."""


@dataclass(slots=True)
class Gene:
    """This is what one protein is made from."""

    lines: Sequence[Line]
    """These are its CDS lines."""
    parent: str
    is_named_by_parent: bool
    lacks_start_codon: bool = False
    start_codons: Sequence[Line] = ()
    selenocysteines: Sequence[Line] = ()

    @property
    def line_number(self) -> int:
        return int(self.lines[0].number)

    def attribute(self, name: str) -> str:
        """Return the first value that one of the lines has."""
        return unquote(next(filter(None, (getattr(line, name) for line in self.lines)), ""))

    def name(self, sequence_name: str) -> str:
        first = self.lines[0]
        has_one_id = all(line.id == first.id for line in self.lines)
        own_id = unquote(first.id) if has_one_id and not self.is_named_by_parent else ""
        name = self.attribute("protein_id") or own_id or self.parent or unquote(first.name)
        return "_".join((name or f"{sequence_name}:{first.start}-{first.stop}").split())


def genes_of(lines: Sequence[Line], features: GffFeatures, contig: Contig | None, code: int) -> Iterator[Gene]:
    """Yield the genes of one sequence in file order. `code` is for those that name no genetic code."""
    groups: defaultdict[tuple[str, bool, str], list[Line]] = defaultdict(list)
    marks: defaultdict[tuple[str, str], list[Line]] = defaultdict(list)
    for line in lines:
        parents = _parents(line, features)
        if line.kind != CODING:
            for parent, _ in parents:
                marks[line.kind, parent].append(line)
        elif parents:
            for parent, is_transcript in parents:
                groups[parent, is_transcript, ""].append(line)
        else:
            groups["", False, line.id or line.protein_id or line.locus or line.name or f" {line.number}"].append(line)
    has_start_codons = any(kind == START_CODON for kind, _ in marks)
    for (parent, is_transcript, _), group in groups.items():
        whole = Gene(group, parent, is_transcript)
        if marks:
            owners = (parent, unquote(group[0].id))
            whole.start_codons = marks.get((START_CODON, owners[0])) or marks.get((START_CODON, owners[1]), ())
            whole.lacks_start_codon = has_start_codons and bool(parent) and not whole.start_codons
            whole.selenocysteines = [line for owner in owners for line in marks.get((SELENOCYSTEINE, owner), ())]
        yield from _split(whole, parent in features.genes, contig, code) if len(group) > 1 else [whole]


def _parents(line: Line, features: GffFeatures) -> list[tuple[str, bool]]:
    """Return each parent that has a protein of its own, and whether that is named after it."""
    if not line.parents:
        return [(line.transcript_id, False)] if line.transcript_id else []
    names = list(dict.fromkeys(unquote(name.strip()) for name in line.parents.split(",")))
    genes = [name for name in names if name in features.genes]
    # TAIR names the protein too, whose own line an excerpt may lack.
    others = {*genes, *(f"{name}-Protein" for name in names)}
    transcripts = [name for name in names if name not in others and name not in features.polypeptides]
    if transcripts:
        return [(name, not genes or len(transcripts) > 1) for name in transcripts]
    return [(name, name not in features.genes) for name in genes or names]


def _split(whole: Gene, lacks_transcript: bool, contig: Contig | None, code: int) -> list[Gene]:
    """Return the one or several genes among the lines of one parent."""
    groups = list(map(_without_repeats, _by_attributes(whole.lines)))
    if len(groups) == 1 and len(whole.start_codons) > 1:
        groups = _by_start_codons(groups[0], whole.start_codons)
    genes = [replace(whole, lines=group) for group in groups]
    if len(genes) == 1 and _are_separate(genes[0], lacks_transcript, contig, code):
        genes = [replace(whole, lines=[line._replace(name="")]) for line in genes[0].lines]
    if len(genes) > 1:
        for gene in genes:
            gene.is_named_by_parent = False
    return genes


def _by_attributes(lines: Sequence[Line]) -> list[Sequence[Line]]:
    """Tell coding sequences apart by their names. An ID for each line names only the parts of one."""
    ids = {line.id for line in lines}
    has_several_ids = 1 < len(ids) < len({(line.id, line.start, line.stop) for line in lines})
    has_several_proteins = len({line.protein_id for line in lines} - {""}) > 1
    has_several_loci = len({line.locus for line in lines} - {""}) > 1
    groups = defaultdict(list)
    for line in lines:
        key = line.id * has_several_ids, line.protein_id * has_several_proteins, line.locus * has_several_loci
        groups[key].append(line)
    return list(groups.values())


def _by_start_codons(lines: list[Line], start_codons: Sequence[Line]) -> list[list[Line]]:
    """Tell apart the genes that share a transcript's name, as copies of a gene do in UCSC's files."""
    # The second piece of a start codon with an intron has another phase.
    starts = {_first_base(line) for line in start_codons if line.phase in "0."}
    if len(starts) < 2:
        return [lines]
    groups: list[list[Line]] = []
    for line in sorted(lines, key=_first_base):
        if not groups or _first_base(line) in starts or line.strand != groups[-1][0].strand:
            groups.append([])
        groups[-1].append(line)
    return groups


def _first_base(line: Line) -> tuple[bool, int]:
    """Return the strand and a position that rises in the direction of reading."""
    return (True, -int(line.stop)) if line.strand == "-" else (False, int(line.start))


def _without_repeats(lines: Sequence[Line]) -> list[Line]:
    firsts: dict[tuple[str, str, str], Line] = {}
    for line in lines:
        firsts.setdefault((line.start, line.stop, line.strand), line)
    return list(firsts.values())


def _are_separate(gene: Gene, lacks_transcript: bool, contig: Contig | None, code: int) -> bool:
    """Return whether each line is a CDS of its own, as in an operon or with alternative start codons."""
    lines = gene.lines
    if not 1 < len(lines) <= MOST_EXONS:
        return False
    has_own_ids = len({line.id for line in lines}) == len(lines)
    if has_own_ids and any(a.stop - b.start > _LONGEST_SLIPPAGE for a, b in pairwise(sorted(map(_exon, lines)))):
        return True
    if contig is None:
        return False
    # Lines that share only a gene or a Name, which may be "transposase", are exons only if they read as one protein.
    shares_only_name = not (gene.parent or lines[0].id or lines[0].protein_id or lines[0].locus)
    is_in_doubt = shares_only_name or (has_own_ids and lacks_transcript)

    def ends_with_stop(line: Line) -> bool:
        start = int(line.start) if line.strand == "-" else int(line.stop) - 2
        last_codon = line._replace(start=str(start), stop=str(start + 2))
        return protein_of(replace(gene, lines=[last_codon]), contig, code).ends_with_stop

    try:
        if all(map(_is_whole_codons, lines)) and all(map(ends_with_stop, lines)):
            return True
        return is_in_doubt and not _reads_as_one(gene, contig, code)
    except (UnusableCdsError, CdsLimitError):  # These are reported when the genes are translated.
        return is_in_doubt


def _is_whole_codons(line: Line) -> bool:
    return line.phase in "0." and (int(line.stop) - int(line.start) + 1) % 3 == 0


def _reads_as_one(gene: Gene, contig: Contig, code: int) -> bool:
    joined = protein_of(gene, contig, code)
    if joined.inner_stops or joined.ends_with_stop:
        return not joined.inner_stops
    apart = (protein_of(replace(gene, lines=[line]), contig, code) for line in gene.lines)
    return not all(protein.letters.startswith(b"M") for protein in apart)


def _exon(line: Line) -> Exon:
    return Exon(int(line.start) - 1, int(line.stop), line.strand == "-")


def protein_of(gene: Gene, contig: Contig, default_code: int) -> Protein:
    """Translate the gene, or raise `UnusableCdsError` or `CdsLimitError`."""
    if len(gene.lines) > MOST_EXONS:
        raise CdsLimitError(f"is over the limit of {MOST_EXONS:,} parts")
    code = gene.attribute("code") or str(default_code)
    if not re.fullmatch("[0-9]{1,9}", code):
        raise UnusableCdsError(f"there is no genetic code {code[:20]!r}")
    recoded = _recoded_codons(gene)

    def read_in(order: Sequence[Line]) -> Protein:
        exons, first = [_exon(line) for line in order], order[0]
        is_open = gene.lacks_start_codon or first.has_open_start or (first.is_pseudo and _is_at_edge(exons[0], contig))
        phase = 0 if first.phase == "." else int(first.phase)
        return translated(CodingSequence(exons, phase, int(code), not is_open, recoded), contig)

    if len(gene.lines) == 1:
        return read_in(gene.lines)
    likeliest, *others = _possible_orders(gene, contig)
    protein = read_in(likeliest)
    # Parts on both sides of the origin show the wrong order by a lost start too, if the stop is not among them.
    may_cross_origin = contig.is_circular is not False and _touches_both_ends(gene.lines, contig)
    needs_start = may_cross_origin and not gene.lacks_start_codon and not gene.attribute("has_open_start")

    def is_plausible(protein: Protein) -> bool:
        return not protein.inner_stops and (protein.letters.startswith(b"M") or not needs_start)

    return protein if is_plausible(protein) else next(filter(is_plausible, map(read_in, others)), protein)


def is_like_lone_exon(gene: Gene, protein: Protein, contig: Contig) -> bool:
    """Return whether a CDS of one line lacks a start codon, though neither a mark nor the contig's end says why."""
    if len(gene.lines) > 1 or protein.letters.startswith(b"M"):
        return False
    return not (gene.lines[0].has_open_start or _is_at_edge(_exon(gene.lines[0]), contig))


def _is_at_edge(exon: Exon, contig: Contig) -> bool:
    """Return whether no codon fits between the start of reading and the contig's end."""
    return (len(contig.bases) - exon.stop if exon.is_reverse else exon.start) < 3


def _touches_both_ends(lines: Sequence[Line], contig: Contig) -> bool:
    return any(line.start == "1" for line in lines) and any(int(line.stop) == len(contig.bases) for line in lines)


def _possible_orders(gene: Gene, contig: Contig) -> list[Sequence[Line]]:
    """Return the orders in which the parts may be read, the likeliest first."""
    listed = gene.lines
    if by_part := _in_numbered_order(listed, [line.part for line in listed]):
        return [by_part]
    is_reverse = listed[0].strand == "-"
    along_strand = sorted(listed, key=_exon, reverse=is_reverse)
    # Some programs number the exons of the reverse strand from the left.
    stated = _in_numbered_order(listed, [line.exon_number for line in listed]) or list(listed)
    if any(line.is_trans_spliced or line.strand != listed[0].strand for line in listed):
        return [stated, along_strand]
    orders: list[Sequence[Line]] = [along_strand] if stated == along_strand else [along_strand, stated]
    if contig.is_circular or (contig.is_circular is None and _touches_both_ends(listed, contig)):
        # A gene across the origin starts after the widest gap between its parts.
        gaps = [max(b.start - a.stop, a.start - b.stop) for a, b in pairwise(map(_exon, along_strand))]
        first = gaps.index(max(gaps)) + 1
        across_origin = along_strand[first:] + along_strand[:first]
        is_as_stated = across_origin == stated and _touches_both_ends(listed, contig) and contig.is_circular
        orders.insert(0 if is_as_stated else 1, across_origin)
    return orders


def _in_numbered_order(lines: Sequence[Line], numbers: Sequence[str]) -> list[Line] | None:
    """Return the lines in the order of their numbers, if each has its own."""
    if len(set(numbers)) < len(lines) or not all(number.isdecimal() and len(number) < 10 for number in numbers):
        return None
    return [line for _, line in sorted(zip(map(int, numbers), lines, strict=True))]


def _recoded_codons(gene: Gene) -> list[RecodedCodon]:
    codons = [RecodedCodon([_exon(line)], "U") for line in gene.selenocysteines]
    # NCBI repeats all of them on every line.
    for text in dict.fromkeys(line.recoded for line in gene.lines):
        if text:
            codons += parse_recoded_codons(unquote(text))
        if len(codons) > MOST_RECODED_CODONS:
            raise CdsLimitError(f"is over the limit of {MOST_RECODED_CODONS:,} recoded codons")
    return codons
