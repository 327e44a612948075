"""These alphabets compare protein structures as strings of Foldseek's 3Di states."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import ClassVar

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import (
    Alphabet,
    Assignments,
    ComplexPairs,
    HitTable,
    Option,
    Profiles,
    Records,
    Segments,
    Skipped,
    Texts,
    Track,
)
from kinseek_alphabets.protein import AMINO_ACIDS, residue_odds
from kinseek_alphabets.structure import columns, coordinates, sample

_STATES = "ACDEFGHIKLMNPQRSTVWY"
# Per thousand, in protein domains.
_FREQUENCIES = (49, 31, 101, 33, 28, 42, 45, 31, 30, 61, 15, 22, 78, 51, 26, 61, 20, 216, 31, 30)

THREE_DI = Track(
    "3di",
    _STATES + "X",
    "3DI",
    background=dict(zip(_STATES, _FREQUENCIES, strict=True)),
    undefined_ends=True,
    lower_case_masks=True,
)


def _suits_network(track: Track) -> bool:
    """Return whether the track has a matrix that the network was trained to correct."""
    matrix = {each.name: each.matrix for each in (AMINO_ACIDS, THREE_DI)}.get(track.name)
    return isinstance(track.matrix, str) and track.matrix == matrix and 0.9 <= track.weight <= 1.1


class StructureAlphabet(Alphabet):
    """This base class has the defaults, the decoys and the ranking that suit any alphabet of protein structures."""

    gap_open = 10
    composition_weight = 0.35
    defaults = MappingProxyType(
        {"evalue": 10, "e_profile": 0.1, "max_seqs": 1000, "sensitivity": 9.5, "alt_ali_in_query": True}
    )
    options: ClassVar[tuple[Option, ...]] = (
        Option("tmscore_threshold", float, 0.0, "Drop hits whose TM-score is lower.", minimum=0, maximum=1),
        Option(
            "tmscore_threshold_mode",
            int,
            0,
            "That is 0: alntmscore, 1: qtmscore, 2: ttmscore; of these two 3: the mean, 4: the lower, 5: the higher.",
            choices=tuple(range(6)),
        ),
        Option("lddt_threshold", float, 0.0, "Drop hits whose lddt is lower.", minimum=0, maximum=1),
        Option("exact_tmscore", bool, False, "Search much longer for the superposition of each TM-score."),
        Option("state_context", bool, True, "Fit a query's scores to the states and amino acids around each position."),
        Option("state_weights", str, None, "A file of weights for that, in place of the shipped ones."),
        Option("discount_disorder", bool, True, "Take the states of disordered residues for no evidence."),
    )
    tmscore_threshold: float
    tmscore_threshold_mode: int
    lddt_threshold: float
    exact_tmscore: bool
    state_context: bool
    state_weights: str | None
    discount_disorder: bool

    def unrelated_records(self) -> Records:
        return sample.unrelated_chains()

    def unrelated_records_like(self, targets: Segments, fields: Collection[str]) -> Records | None:
        """Return the sample with predicted states if the targets have no coordinates, and their states look so."""
        names = [track.name for track in self.tracks]
        has_own_sample = type(self).unrelated_records is not StructureAlphabet.unrelated_records
        if THREE_DI.name in names and coordinates.FIELD not in fields and not has_own_sample:
            number = names.index(THREE_DI.name)
            states = Segments((targets.codes[number],), targets.offsets)
            if self.tracks[number].letters == THREE_DI.letters and sample.look_predicted(states, THREE_DI):
                return sample.unrelated_chains(sample.PREDICTED_STATES)
        return self.unrelated_records()

    def residue_odds(self, segments: Segments) -> Array | None:
        has_residues = self.tracks[0].letters == AMINO_ACIDS.letters
        return residue_odds.odds_of(segments, AMINO_ACIDS.frequencies) if has_residues else None

    def adjust_scores(self, profiles: Profiles, tracks: Sequence[Track], records: Records | None) -> Array:
        """Correct the scores by their context, and take the states out of those of disordered positions."""
        from kinseek_alphabets.structure import query_scores
        from kinseek_alphabets.structure.disorder import disordered_residues

        if any(track.is_wide for track in tracks):
            return profiles.scores
        segments, scores = profiles.segments, profiles.scores.copy()
        numbers = {track.name: number for number, track in enumerate(tracks)}
        residue_track, state_track = numbers.get(AMINO_ACIDS.name), numbers.get(THREE_DI.name)
        # A profile model's scores follow their context already.
        if state_track is not None and self._uses_network(tracks) and not profiles.distant:
            weights = query_scores.load_weights(self.state_weights)
            query_scores.apply_network(weights, scores, segments, residue_track, state_track)
        if self.discount_disorder:
            records = records or Records(Texts.of([""] * len(segments)), segments.offsets, {})
            if state_track is not None:  # The states may be derived, and no field.
                states = tracks[state_track].decode(segments.codes[state_track])
                records = replace(records, fields={**records.fields, THREE_DI.name: states})
            query_scores.score_disorder(profiles.scores, scores, segments, tracks, disordered_residues(records))
        return scores

    def discount(self, hits: HitTable, nats: Array) -> Array:
        """Weigh a hit by how well its region superposes, and by how much of it is ordered."""
        from kinseek_alphabets.structure import evidence
        from kinseek_alphabets.structure.disorder import disordered_residues

        queries, targets = (
            disordered_residues(records) if self.discount_disorder else np.zeros(records.residue_count, bool)
            for records in (hits.records("query")[0], hits.records("target")[0])
        )
        return evidence.weighed_nats(hits, nats, (queries, targets), self._uses_network(self.tracks))

    def _uses_network(self, tracks: Sequence[Track]) -> bool:
        return self.state_context and all(map(_suits_network, tracks))

    def passes_filters(self, hits: HitTable) -> Array:
        passes = np.ones(len(hits), bool)
        if (self.tmscore_threshold or self.lddt_threshold) and not coordinates.has_coordinates(hits):
            flag = "--tmscore-threshold" if self.tmscore_threshold else "--lddt-threshold"
            raise OptionError(f"{flag} needs coordinates for both the queries and the targets")
        if self.tmscore_threshold and len(hits):
            passes &= hits.column(columns.TMSCORES_BY_MODE[self.tmscore_threshold_mode]) >= self.tmscore_threshold
        if self.lddt_threshold and len(hits):
            passes &= hits.column("lddt") >= self.lddt_threshold
        return passes

    def as_mmcif(self, name: str, chains: Records) -> bytes:
        from kinseek_alphabets.structure.mmcif_writing import as_mmcif

        return as_mmcif(name, chains)

    def assign_chains(self, hits: HitTable, complexes: ComplexPairs) -> Assignments:
        from kinseek_alphabets.structure import assignment

        return assignment.assign_chains(hits, complexes, self.tracks)

    def skipped(self, records: Records, segments: Segments) -> Iterator[Skipped]:
        yield from super().skipped(records, segments)
        if (letters := records.fields.get(THREE_DI.name)) is not None and len(records):
            count = int(np.count_nonzero(np.minimum.reduceat(letters, records.offsets[:-1]) >= ord("a")))
            yield Skipped("masked_records", count, "in the prefilter, as every residue is masked by its B-factor")

    def skipped_queries(self, records: Records, segments: Segments) -> Iterator[Skipped]:
        from kinseek_alphabets.structure.disorder import disordered_residues

        yield from self.skipped(records, segments)
        if self.discount_disorder and len(records):
            count = int(np.count_nonzero(np.minimum.reduceat(disordered_residues(records), records.offsets[:-1])))
            reason = "in the comparison of states, as disordered throughout; --discount-disorder 0 compares them"
            yield Skipped("disordered_records", count, reason)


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
