"""These modules translate nucleotides, by kinseek's genetic codes and its rules for ORFs."""

import io
import logging
import re
import tempfile
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import kinseek
from kinseek_mmseqs import layout
from kinseek_mmseqs.reading import Database
from kinseek_mmseqs.writing import Outputs

_BASES = "ACGTRYSWKMBDHVN"
_COMPLEMENTS = bytes.maketrans(b"ACGTURYKMBDHVacgturykmbdhv", b"TGCAAYRMKVHDBtgcaayrmkvhdb")
_BATCH_BASES = 1 << 26
_OPEN_START, _OPEN_END = 1, 2
"""The sum of these ends the header of an ORF that reaches an end of its record."""


class _Orf(NamedTuple):
    key: int
    first: int
    last: int
    """Both ends count from 0. On the reverse strand, the first is the greater."""
    frame: int
    protein: bytes


def reverse_complement(bases: bytes) -> bytes:
    return bases.translate(_COMPLEMENTS)[::-1]


def _orfs(records: Iterable[tuple[int, bytes]], **options: Any) -> Iterator[_Orf]:
    with tempfile.TemporaryDirectory() as folder:
        named, text = [(str(key), bases.decode("latin-1")) for key, bases in records], io.BytesIO()
        logging.disable(logging.INFO)  # This database is of no concern to the user.
        try:
            database = kinseek.Database.create(Path(folder, "dna.h5"), named, target_type="dna")
        finally:
            logging.disable(logging.NOTSET)
        database.export(text, orfs=True, **options)
    for found in re.finditer(rb">(\d+)_\d+ start=(\d+) end=(\d+) frame=(-?\d)\n(\S+)", text.getvalue()):
        yield _Orf(int(found[1]), int(found[2]) - 1, int(found[3]) - 1, int(found[4]), found[5])


@cache
def _amino_acids(translation_table: int) -> dict[bytes, bytes]:
    """Return the amino acid of each codon, ambiguous ones included. Each is translated between two others."""
    codons = ["".join(bases).encode() for bases in product(_BASES, repeat=3)]
    records = enumerate(b"GCC%bGCC" % codon for codon in codons)
    found = _orfs(records, translation_table=translation_table, min_length=3, strand="1")
    return dict.fromkeys(codons, b"*") | {codons[orf.key]: orf.protein[1:2] for orf in found if orf.frame == 1}


def translated(bases: bytes, translation_table: int) -> bytes:
    amino_acids = _amino_acids(translation_table)
    return b"".join([amino_acids.get(codon, b"X") for codon in re.findall(b"...", bases.upper().replace(b"U", b"T"))])


def translatenucs(database: str, output: str, *, translation_table: int = 1) -> None:
    """DB OUTPUT: translate the first frame, with * for a stop codon."""
    sequences = Database(database, layout.NUCLEOTIDES)
    with Outputs(database) as outputs:
        writer = outputs.sequences(output, layout.PROTEINS, database)
        writer.add_all((key, translated(entry.rstrip(), translation_table) + b"\n") for key, entry in sequences)


def _batches(sequences: Database) -> Iterator[dict[int, bytes]]:
    batch, size = {}, 0
    for key, entry in sequences:
        if bases := entry.rstrip():
            batch[key], size = bases, size + len(bases)
        if size >= _BATCH_BASES:
            yield batch
            batch, size = {}, 0
    if batch:
        yield batch


def extractorfs(
    database: str,
    output: str,
    *,
    min_length: int = 30,
    max_length: int = 32734,
    orf_start_mode: int = 1,
    forward_frames: str = "1,2,3",
    reverse_frames: str = "1,2,3",
    translation_table: int = 1,
    translate: bool = False,
    use_all_table_starts: bool = False,
) -> None:
    """DB OUTPUT: write the ORFs. A header has the key of the source, the first base from 0, and how far the last is."""
    frames = {*forward_frames.split(","), *(f"-{frame}" for frame in reverse_frames.split(","))}
    options = {"min_length": min_length, "orf_start_mode": orf_start_mode, "translation_table": translation_table}
    with Outputs(database) as outputs:
        outputs.replace_sequences(output)
        orfs = outputs.database(output, layout.PROTEINS if translate else layout.NUCLEOTIDES)
        headers = outputs.database(f"{output}_h", layout.GENERIC)
        for batch in _batches(Database(database, layout.NUCLEOTIDES)):
            for orf in _orfs(batch.items(), use_all_table_starts=use_all_table_starts, **options):
                if str(orf.frame) not in frames or len(orf.protein) > max_length:
                    continue
                bases = batch[orf.key][min(orf.first, orf.last) : max(orf.first, orf.last) + 1]
                bases = bases if orf.frame > 0 else reverse_complement(bases)
                flanks = min(orf.first, orf.last), len(batch[orf.key]) - 1 - max(orf.first, orf.last)
                before, after = flanks if orf.frame > 0 else flanks[::-1]
                ends = _OPEN_START * (before < 3 and orf_start_mode == 1) + _OPEN_END * (after < 3)
                place = b"%d\t%d%+d" % (orf.key, orf.first, orf.last - orf.first)
                headers.add(len(orfs.keys), place + b"\t%d" % ends * bool(ends) + b"\n")
                orfs.add(len(orfs.keys), (orf.protein if translate else bases) + b"\n")
