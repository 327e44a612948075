"""This reader takes Prodigal's default output, which has GenBank's feature tables, but neither LOCUS nor ORIGIN."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from kinseek import InputError
from kinseek.plugin import NoRecordsError, Source
from kinseek_alphabets.readers.cds_readers import FastaContig, GenomeReader, contigs_in
from kinseek_alphabets.readers.entry_reader import Entry, decoded, with_line_feeds
from kinseek_alphabets.readers.flat_files import FlatEntry, GenbankReader, flat_entries

if TYPE_CHECKING:
    from kinseek_alphabets.readers.feature_tables import AnnotatedContig

_LAYOUT = GenbankReader.layout._replace(first_line=rb"DEFINITION +seqnum=\d")
_SEQUENCE = rb'seqlen=(\d{1,18});seqhdr="([^\s"]*)'
_CODE = rb";transl_table=(\d{1,9})"


class ProdigalReader(GenomeReader):
    """Prodigal's GenBank-like output, with the genome in another file."""

    name = "prodigal"
    endings = "gbk?|genes|out"

    def recognizes(self, head: bytes) -> bool:
        return b"seqnum=" in head and bool(re.search(rb"(?m)^" + _LAYOUT.first_line, with_line_feeds(head)))

    def entries(self, source: Source) -> Iterator[Entry]:
        from kinseek_alphabets.readers.coding_sequences import ProteinTally
        from kinseek_alphabets.readers.feature_tables import proteins_of

        if not self.cds:
            raise NoRecordsError(
                f"{source.name}: is Prodigal's output, without sequences; add --cds 1 for the proteins"
            )
        tally = ProteinTally(source)
        with self.open_genome(source) as genome:
            contigs = contigs_in(genome)
            for entry in flat_entries(source, _LAYOUT, wants_features=True):
                yield from proteins_of(_with_sequence(entry, contigs, source, genome), tally)
        tally.require_proteins()
        tally.warn()


def _with_sequence(
    entry: FlatEntry, contigs: Iterator[FastaContig], source: Source, genome: Source
) -> "AnnotatedContig":
    """Return the entry with its bases from among the next contigs, as Prodigal keeps the order of its input."""
    from kinseek_alphabets.readers.coding_sequences import Contig
    from kinseek_alphabets.readers.feature_tables import AnnotatedContig, Feature

    place = f"{source.name}, line {entry.line}"
    sequence, code = re.search(_SEQUENCE, entry.header), re.search(_CODE, entry.header)
    if not (sequence and code and entry.is_closed):
        raise InputError(f"{place}: the entry is truncated, or lacks seqlen, seqhdr or transl_table")
    length, name = int(sequence[1]), decoded(sequence[2])
    bases = next((bases for header, bases in contigs if header.split(maxsplit=1)[:1] == [name]), None)
    if bases is None or len(bases) != length:
        raise InputError(f"{place}: {genome.name} does not go on with {name[:80]} of {length:,} bases")
    # These are the names in Prodigal's own file of proteins.
    features = [
        Feature(line, text + b"\n/protein_id=%b_%d" % (sequence[2], number))
        for number, (line, text) in enumerate(entry.features, 1)
    ]
    return AnnotatedContig(name, Contig(bases, is_circular=False), features, int(code[1]), keeps_pseudogenes=False)
