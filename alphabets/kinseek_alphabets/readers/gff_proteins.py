"""A `GffTranslator` gives the proteins of a GFF3 or GTF file's features, each sequence in its genetic code."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from kinseek.plugin import Source
from kinseek_alphabets.readers.cds_readers import FastaContig
from kinseek_alphabets.readers.coding_sequences import CdsLimitError, Contig, ProteinTally, UnusableCdsError
from kinseek_alphabets.readers.entry_reader import Entry
from kinseek_alphabets.readers.gff_genes import Gene, genes_of, is_like_lone_exon, protein_of
from kinseek_alphabets.readers.gff_lines import AnnotatedSequence, GffFeatures

_DEFAULT_CODE = 11
"""This differs from the standard code only in having more start codons."""
_MITOCHONDRION = re.compile(r"(?i)(?:chr_?)?(?:M|MT|MtDNA|Mito|mitochondrion_genome)")
_YEAST_MITOCHONDRION = ("Mito", "chrmt")
"""These are the names at Ensembl and SGD."""
_MOST_MITOCHONDRIAL_BASES = 200_000
"""Plants have larger mitochondrial genomes, in the standard code."""
_SAMPLED_GENES = 100


class GffTranslator:
    def __init__(self, source: Source, features: GffFeatures, given_code: int | None, has_fasta: bool) -> None:
        self._source, self._features, self._given_code, self._has_fasta = source, features, given_code, has_fasta
        self._tally = ProteinTally(source)

    def entries(self, contigs: Iterable[FastaContig], genome_name: str) -> Iterator[Entry]:
        waiting, first_name = self._features.sequences, ""
        for header, bases in contigs:
            first_word = "".join(header.split(maxsplit=1)[:1])
            first_name = first_name or first_word
            name = header if header in waiting else first_word
            if sequence := waiting.pop(name, None):
                yield from self._proteins(name, sequence, Contig(bases, sequence.is_circular))
        where = "the ##FASTA section" if self._has_fasta else genome_name
        where += f", which starts with {first_name[:80]}" * bool(first_name)
        for name, sequence in waiting.items():
            for gene in genes_of(sequence.lines(), self._features, None, _DEFAULT_CODE):
                self._tally.skip(gene.line_number, gene.name(name), f"the sequence {name[:80]} is not in {where}")
        self._tally.require_proteins()
        self._tally.warn()

    def _proteins(self, sequence_name: str, sequence: AnnotatedSequence, contig: Contig) -> Iterator[Entry]:
        self._tally.add_contig(contig)
        stated_code = sequence.code or self._features.code
        code = int(stated_code or self._given_code or _DEFAULT_CODE)
        lines = sequence.lines()
        is_mitochondrion = _MITOCHONDRION.fullmatch(sequence_name) and len(contig.bases) <= _MOST_MITOCHONDRIAL_BASES
        if is_mitochondrion and not stated_code:
            sample = islice(genes_of(lines, self._features, None, code), _SAMPLED_GENES)
            code = self._mitochondrial_code(sequence_name, sample, contig) or code
        seen = set()
        for gene in genes_of(lines, self._features, contig, code):
            name = self._name(gene, sequence_name)
            # Transcripts that differ only outside their CDS may share its protein_id.
            identity = name, *(line.number for line in gene.lines)
            if identity in seen:
                continue
            seen.add(identity)
            if gene.attribute("is_pseudo") and not self._features.is_from_bakta:
                self._tally.skip_pseudogene()
                continue
            try:
                protein = protein_of(gene, contig, code)
                if is_like_lone_exon(gene, protein, contig):
                    self._tally.count_lone_exon(gene.line_number, name)
                yield self._tally.entry(gene.line_number, name, gene.attribute("product"), protein)
            except UnusableCdsError as error:
                self._tally.skip(gene.line_number, name, error)
            except CdsLimitError as error:
                raise self._tally.refusal(gene.line_number, name, error) from error

    def _name(self, gene: Gene, sequence_name: str) -> str:
        name = gene.name(sequence_name)
        # Prodigal's ID counts the sequences, but its file of proteins names them.
        if gene.lines[0].is_from_prodigal and not self._has_fasta and re.fullmatch(r"\d+_\d+", name):
            return f"{sequence_name}_{name.partition('_')[2]}"
        return name

    def _mitochondrial_code(self, sequence_name: str, sample: Iterable[Gene], contig: Contig) -> int | None:
        """Return the likely code that leaves the fewest stops in the genes that name none, as in Ensembl's files."""
        genes = [gene for gene in sample if not gene.attribute("code")]
        if not genes:
            return None

        def stops(code: int) -> int:
            count = 0
            for gene in genes:
                with contextlib.suppress(UnusableCdsError, CdsLimitError):
                    count += protein_of(gene, contig, code).inner_stops
            return count

        likely = (3, _DEFAULT_CODE) if sequence_name in _YEAST_MITOCHONDRION else (2, _DEFAULT_CODE, 5)
        code = min((self._given_code, *likely) if self._given_code else likely, key=stops)
        if code != (self._given_code or _DEFAULT_CODE):
            remark = f"without a genetic code for the mitochondrial sequence {sequence_name}, read with code {code}"
            self._source.warn("doubtful_cds", remark)
        return code
