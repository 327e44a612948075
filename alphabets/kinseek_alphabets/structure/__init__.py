"""These alphabets compare protein structures as strings of Foldseek's 3Di states."""

from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import ClassVar

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import Alphabet, HitTable, Option, Records, Texts, Track
from kinseek_alphabets.protein import AMINO_ACIDS
from kinseek_alphabets.structure import coordinates, superposition

SAMPLE_PATH = Path(__file__).with_name("unrelated_chains.npz")

TAIL_START_NATS, TAIL_FACTOR = 6.0, 2.1
"""Decoys show the distribution of chance scores up to about `TAIL_START_NATS`.

Beyond that, real folds resemble each other more often than it predicts, so evidence grows more slowly by this factor.
"""
NEUTRAL_TMSCORE, COVERAGE_POWER = 0.35, 0.15
DOMAIN_LENGTH = 300
"""Coverage is judged against at most this many residues, as the rest of a longer chain is likely other domains."""

_STATES = "ACDEFGHIKLMNPQRSTVWY"
# Per thousand, in protein domains.
_FREQUENCIES = (49, 31, 101, 33, 28, 42, 45, 31, 30, 61, 15, 22, 78, 51, 26, 61, 20, 216, 31, 30)

THREE_DI = Track(
    "3di", _STATES + "X", "3DI", background=dict(zip(_STATES, _FREQUENCIES, strict=True)), undefined_ends=True
)


class StructureAlphabet(Alphabet):
    """This base class has the defaults, the decoys and the ranking that suit any alphabet of protein structures."""

    gap_open = 10
    composition_weight = 0.35
    defaults = MappingProxyType({"evalue": 10, "e_profile": 0.1, "max_seqs": 1000, "sensitivity": 9.5})
    options: ClassVar[tuple[Option, ...]] = (
        Option("tmscore_threshold", float, 0.0, "Drop hits whose alntmscore is lower.", minimum=0, maximum=1),
    )
    tmscore_threshold: float

    def unrelated_records(self) -> Records:
        with np.load(SAMPLE_PATH) as sample:
            offsets, frames = sample["offsets"], {coordinates.FRAME: sample[coordinates.FRAME]}
            fields = {name: sample[name] for name in ("aa", "3di", coordinates.FIELD)}
        return Records(Texts.of([""] * (len(offsets) - 1)), offsets, fields, numbers=frames)

    def discount(self, hits: HitTable, nats: Array) -> Array:
        """Weigh a hit by how well it superposes, or without coordinates by how much it covers."""
        query_lengths, target_lengths = hits.column("qlen"), hits.column("tlen")
        aligned = hits.column("nident") + hits.column("mismatch")
        longest = np.maximum(aligned, DOMAIN_LENGTH)
        if coordinates.FIELD in hits.fields("query") and coordinates.FIELD in hits.fields("target"):
            lengths = np.minimum(np.sqrt(query_lengths * target_lengths), longest)
            paired, scales = superposition.paired_atoms(hits), superposition.tm_scale(lengths)
            weights = superposition.superpose(paired, scales, superposition.QUICK)[0] / lengths / NEUTRAL_TMSCORE
        elif self.tmscore_threshold:
            raise OptionError("--tmscore-threshold needs coordinates for both the queries and the targets")
        else:
            weights = (aligned / np.minimum(np.maximum(query_lengths, target_lengths), longest)) ** COVERAGE_POWER
        nats = np.minimum(nats * weights, TAIL_START_NATS + (nats * weights - TAIL_START_NATS) / TAIL_FACTOR)
        if self.tmscore_threshold:
            return np.where(hits.column("alntmscore") >= self.tmscore_threshold, nats, -np.inf)
        return nats


class ThreeDiAlphabet(StructureAlphabet):
    """3Di structure states alone."""

    name = "3di"
    priority = 20
    tracks = (THREE_DI,)
    options = (
        *StructureAlphabet.options,
        Option("report_residues", bool, False, "With 3di: give identities and aligned letters in amino acids."),
    )
    report_residues: bool

    def reported_track(self) -> Track | None:
        return AMINO_ACIDS if self.report_residues else None


class ThreeDiWithResiduesAlphabet(StructureAlphabet):
    """3Di structure states and amino acids together: the most sensitive for structures."""

    name = "3di+aa"
    priority = 30
    tracks = (replace(AMINO_ACIDS, weight=0.9, placeholders="GAX"), replace(THREE_DI, weight=1.05))
    seed_track = 1
