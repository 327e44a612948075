"""The protein alphabet compares amino acids, either as given or translated from nucleotides."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alphabet, HitTable, Option, Records, Segments, Skipped, Track
from kinseek_alphabets.nucleotide import STRAND, directions, orfs
from kinseek_alphabets.nucleotide.genetic_codes import TRANSLATION_TABLE
from kinseek_alphabets.protein import residue_odds

# Robinson and Robinson 1991, per thousand.
_FREQUENCIES = (78, 19, 54, 63, 39, 74, 22, 51, 57, 90, 22, 45, 52, 43, 51, 71, 58, 64, 13, 32)
_STANDARD = "ACDEFGHIKLMNPQRSTVWY"
USUAL_MIN_LENGTH, READ_SHARE = 30, 0.6
"""Unless the user sets its length, an ORF needs this many codons, or this share of a short read's."""
SHORT_QUERY = 40
"""A relative of a shorter protein may lie in an ORF of under `USUAL_MIN_LENGTH` codons."""

AMINO_ACIDS = Track(
    "aa",
    _STANDARD + "XBZJUO*",
    "BLOSUM62",
    background=dict(zip(_STANDARD, _FREQUENCIES, strict=True)),
    ambiguous={"B": "DN", "Z": "EQ", "J": "IL"},
    repeat_period=48,
)


@cache
def _with_mask_period(track: Track, period: int) -> Track:
    return replace(track, repeat_period=period)


class ProteinAlphabet(Alphabet):
    """Amino acids, scored with BLOSUM62 and gaps of 11/1. Nucleotides are translated in six frames."""

    name = "protein"
    priority = 10
    tracks = (AMINO_ACIDS,)
    random_background = True
    options = stored_options = (
        TRANSLATION_TABLE,
        Option("min_length", int, 0, "The fewest codons in an ORF; 0 takes 30, or fewer for short reads.", minimum=0),
        Option(
            "orf_start_mode",
            int,
            1,
            "An ORF starts at 0: the first start codon, 1: any codon, 2: the last start codon.",
            choices=(0, 1, 2),
        ),
        Option("use_all_table_starts", bool, False, "Take every start codon of the genetic code, and not only ATG."),
        STRAND,
        Option(
            "mask_period",
            int,
            AMINO_ACIDS.repeat_period,
            "The longest unit of a masked repeat in proteins. 16 leaves repeated domains, such as PPR, unmasked.",
            choices=(8, 16, 24, 32, 40, 48),
        ),
    )
    translation_table: int
    min_length: int
    orf_start_mode: int
    use_all_table_starts: bool
    strand: str
    mask_period: int

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        if self.mask_period != AMINO_ACIDS.repeat_period:
            vars(self)["tracks"] = tuple(_with_mask_period(track, self.mask_period) for track in self.tracks)
        if self.orf_start_mode == orfs.FROM_ANYWHERE:
            self.shortest_segment = self.min_length or USUAL_MIN_LENGTH
            self.short_query = 0 if self.min_length else SHORT_QUERY

    @classmethod
    def stored_parameters(cls, parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        """Add `use_all_table_starts` for databases that do not name it, which were made with every start codon."""
        needs_starts = parameters.get("orf_start_mode", orfs.FROM_ANYWHERE) != orfs.FROM_ANYWHERE
        return {"use_all_table_starts": True, **parameters} if needs_starts else parameters

    def accepts(self, fields: Collection[str]) -> bool:
        return "aa" in fields or "nt" in fields

    def parameters(self, fields: Collection[str]) -> Mapping[str, Any]:
        parameters = dict(super().parameters(fields)) if "nt" in fields else {}
        if self.orf_start_mode == orfs.FROM_ANYWHERE:
            parameters.pop("use_all_table_starts", None)
        parameters.pop("mask_period", None)
        return parameters | ({} if self.mask_period == AMINO_ACIDS.repeat_period else {"mask_period": self.mask_period})

    def segments(self, records: Records) -> Segments:
        return self._translated(records, bridge=False) if "nt" in records.fields else super().segments(records)

    def query_segments(self, records: Records) -> Segments:
        bridge = self.orf_start_mode == orfs.FROM_ANYWHERE
        return self._translated(records, bridge) if "nt" in records.fields else self.segments(records)

    def short_segments(self, records: Records) -> Segments:
        found = self._translated(records, bridge=False, min_length=orfs.SHORTEST_PIECE)
        return found.take(np.flatnonzero(found.lengths < self.shortest_segment))

    def _translated(self, records: Records, bridge: bool, min_length: int | None = None) -> Segments:
        min_length = min_length or self.min_length
        rules = orfs.Rules(
            min_length=min_length or USUAL_MIN_LENGTH,
            read_share=0.0 if min_length else READ_SHARE,
            start_mode=self.orf_start_mode,
            all_starts=self.use_all_table_starts,
            directions=np.array(directions(self.strand)),
            bridge=bridge,
        )
        return orfs.translate(records.fields["nt"], records.offsets, self.translation_table, rules, AMINO_ACIDS)

    def codon_table(self) -> Array | None:
        starts_anywhere = self.orf_start_mode == orfs.FROM_ANYWHERE
        return orfs.codon_table(self.translation_table, AMINO_ACIDS) if starts_anywhere else None

    def residue_odds(self, segments: Segments) -> Array:
        return residue_odds.odds_of(segments, AMINO_ACIDS.frequencies)

    def discount(self, hits: HitTable, nats: Array) -> Array:
        """Double the E-value if both sides are translated.

        Frames that are no genes share a composition of their own, which makes chance hits between two of them likelier.
        """
        return nats - math.log(2) if "nt" in hits.fields("query") and "nt" in hits.fields("target") else nats

    def skipped(self, records: Records, segments: Segments) -> Iterator[Skipped]:
        if not segments.origins:
            return
        short = int(np.count_nonzero(np.diff(records.offsets) < 3 * (self.min_length or orfs.SHORTEST_PIECE)))
        without_orfs = int(np.count_nonzero(np.bincount(segments.origins.record, minlength=len(records)) == 0)) - short
        least = usual = f"--min-length {self.min_length} codons"
        if not self.min_length:
            least, usual = f"{orfs.SHORTEST_PIECE} codons", f"{USUAL_MIN_LENGTH} codons, or {READ_SHARE:.0%} of a read"
        yield Skipped("short_records", short, f"shorter than {least}")
        yield Skipped("records_without_orfs", without_orfs, f"without an ORF of {usual}")
