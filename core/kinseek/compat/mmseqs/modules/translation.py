"""These modules translate nucleotides, by kinseek's genetic codes and its rules for ORFs."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from kinseek.base.complements import reverse_complement
from kinseek.compat.mmseqs import alignments, layout
from kinseek.compat.mmseqs.databases import Database, Outputs
from kinseek.compat.mmseqs.flags import SHORTEST_ORF
from kinseek.config.registry import installed
from kinseek.plugin import Alphabet, Records, Texts, offsets_of

_BASES = b"ACGTRYSWKMBDHVN"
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


def _protein_alphabet(**options: Any) -> Alphabet:
    return installed().get(Alphabet, "protein")(**options)


def _orfs(sequences: dict[int, bytes], alphabet: Alphabet) -> Iterator[_Orf]:
    lengths = np.array(list(map(len, sequences.values())))
    bases = np.frombuffer(b"".join(sequences.values()).upper(), np.uint8)
    orfs = alphabet.segments(Records(Texts.of(map(str, sequences)), offsets_of(lengths), {"nt": bases}))
    assert orfs.origins is not None
    owners = orfs.origins.record
    keys = np.array(list(sequences))[owners]
    starts, ends = orfs.origins.ends(np.zeros_like(owners), orfs.lengths)
    numbers = keys, starts - 1, ends - 1, orfs.origins.frames(lengths[owners])
    proteins = Texts(alphabet.tracks[0].decode(orfs.codes[0]), orfs.offsets)
    return map(_Orf, *(column.tolist() for column in numbers), proteins.raw())


@cache
def _amino_acids(translation_table: int) -> dict[bytes, bytes]:
    """Return the amino acid of each codon, ambiguous ones included."""
    alphabet = _protein_alphabet(translation_table=translation_table)
    codes, letters = alphabet.codon_table(), alphabet.tracks[0].letters
    assert codes is not None
    return {
        bytes((a, b, c)): letters[codes[0, a & 31, b & 31, c & 31]].encode() for a, b, c in product(_BASES, repeat=3)
    }


def translated(bases: bytes, translation_table: int) -> bytes:
    amino_acids = _amino_acids(translation_table)
    return b"".join([amino_acids.get(codon, b"X") for codon in re.findall(b"...", bases.upper().replace(b"U", b"T"))])


def translatenucs(database: str, output: str, *, translation_table: int = 1) -> None:
    """DB OUTPUT: translate the first frame, with * for a stop codon."""
    sequences = Database(database, layout.NUCLEOTIDES)
    with Outputs(database) as outputs:
        writer = outputs.sequences(output, layout.PROTEINS, database)
        writer.add_all((key, translated(entry.rstrip(), translation_table) + b"\n") for key, entry in sequences)


def translateaa(database: str, output: str) -> None:
    """DB OUTPUT: write each amino acid as its first codon in alphabetical order, and any other letter as NNN."""
    amino_acids, codon_of = _amino_acids(1), [b"NNN"] * 256
    for codon in reversed(list(map(bytes, product(b"ACGT", repeat=3)))):
        if amino_acids[codon] in layout.AMINO_ACIDS:
            codon_of[ord(amino_acids[codon])] = codon
    for ambiguous, usual in (b"BD", b"ZE", b"JL"):  # MMseqs2 reads them so.
        codon_of[ambiguous] = codon_of[usual]
    proteins = Database(database, layout.PROTEINS)
    with Outputs(database) as outputs:
        writer = outputs.sequences(output, layout.NUCLEOTIDES, database)
        for key, entry in proteins:
            writer.add(key, b"".join([codon_of[letter] for letter in entry.rstrip().upper()]) + b"\n")


def extractorfs(
    database: str,
    output: str,
    *,
    min_length: int = SHORTEST_ORF,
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
    alphabet = _protein_alphabet(
        min_length=min_length,
        orf_start_mode=orf_start_mode,
        translation_table=translation_table,
        use_all_table_starts=use_all_table_starts,
    )
    sequences = Database(database, layout.NUCLEOTIDES)
    with Outputs(database) as outputs:
        outputs.replace_sequences(output)
        orfs = outputs.database(output, layout.PROTEINS if translate else layout.NUCLEOTIDES)
        headers = outputs.database(f"{output}_h", layout.GENERIC)
        for places in alignments.batches(sequences.places(), _BATCH_BASES):
            batch = {key: entry.rstrip() for key, entry in sequences.entries_at(places)}
            for orf in _orfs(batch, alphabet):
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
