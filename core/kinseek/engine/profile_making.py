"""A `ProfileMaker` gives each query its profile: from the matrix, a model, stored scores, or its hits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kinseek.engine import contracts
from kinseek.jit import Array
from kinseek.plugin import MAX_LETTERS, Alphabet, ProfileModel, Profiles, Records, Segments, Track, Workers
from kinseek.plugin.fields import GAP_FIELD, holds_hmms, holds_predictions, holds_profiles, score_field
from kinseek.plugin.profile_model import stored_gaps, stored_scores, usual_gaps
from kinseek.plugin.ragged import copy_ranges
from kinseek.plugin.tracks import are_bases
from kinseek.profiles import estimation, prediction
from kinseek.scoring.dna_hmms import DnaHmms
from kinseek.scoring.hmm_profiles import HmmProfiles, PredictedProfiles
from kinseek.scoring.scheme import ScoringScheme, as_scores, stored_as_scores
from kinseek.store import stored_profiles
from kinseek.store.encoded_records import EncodedRecords
from kinseek.store.predicted_tracks import TrackPredictor


@dataclass(frozen=True, eq=False)
class ProfileMaker:
    """With a `model`, all profiles are `HmmProfiles`. Without one, only stored HMMs and learned profiles of DNA are."""

    alphabet: Alphabet
    scheme: ScoringScheme
    model: ProfileModel | None
    """This is set if the model reads the alphabet's only track."""
    workers: Workers
    predictor: TrackPredictor | None = None
    """This is set in its place if the model predicts tracks of the alphabet from another."""

    @property
    def batch_residues(self) -> int | None:
        return prediction.residues_per_batch(self.predictor.model if self.predictor else self.model)

    def encode(self, records: Records, mask: bool) -> tuple[EncodedRecords, Mapping[str, Array] | None]:
        """Encode queries. If a model had to run for that, also return its predictions, for `of_predictions`."""
        if self.predictor and self.predictor.reads(records.fields):
            return self.predictor.encode(records, self.alphabet, mask)
        return EncodedRecords.encode(records, self.alphabet, self.workers, as_queries=True, mask=mask), None

    def encoded_fields(self, fields: Sequence[str]) -> Sequence[str]:
        """Return the fields that queries with these have once they are encoded."""
        if not (self.predictor and self.predictor.reads(fields) and self.predictor.model.track in fields):
            return fields
        return list(dict.fromkeys([*fields, *(track.name for track in self.scheme.tracks)]))

    def of_sequences(self, segments: Segments, records: Records | None = None) -> Profiles:
        if not (self.model and len(segments)):
            return self._adjusted(self.scheme.profiles(segments, None, self.workers), records)
        (track,) = self.scheme.tracks
        fields = prediction.predicted_fields(self.model, segments, track, [track], self.workers)
        return self._hmms_by(self.model, segments, fields[score_field(track)], fields[GAP_FIELD])

    def of_records(self, encoded: EncodedRecords, whole: Segments, indices: Array) -> Profiles:
        """Return the profiles of the chosen segments, which belong to these records."""
        segments, tracks = whole if len(indices) == len(whole) else whole.take(indices), self.scheme.tracks
        if not holds_profiles(encoded.fields, tracks):
            return self.of_sequences(segments, self.records_to_adjust_by(encoded, whole, indices))
        if are_bases(tracks):
            stored = stored_profiles.stored_hmms(encoded, whole, indices, tracks[0])
            return DnaHmms.of_strands(self.scheme, segments, *stored)
        are_predicted = holds_predictions(encoded.fields)
        if are_predicted and not (self.alphabet.random_background and len(tracks) == 1):
            stored_fields = {name: encoded.arrays[f"fields/{name}"] for name in (GAP_FIELD, *map(score_field, tracks))}
            return self.of_predictions(stored_fields, encoded, whole, indices)
        if self.model or holds_hmms(encoded.fields):
            stored = stored_profiles.stored_hmms(encoded, whole, indices, tracks[0])
            return HmmProfiles.of(
                self.scheme, segments, *stored, are_domains=not are_predicted, knows_structure=are_predicted
            )
        scores = stored_profiles.stored_scores(encoded, whole, indices, self.scheme)
        return self._adjusted(self.scheme.profiles(segments, scores), None)

    def of_predictions(
        self, fields: Mapping[str, Array], encoded: EncodedRecords, whole: Segments, indices: Array
    ) -> PredictedProfiles:
        """Do as `of_records`, from the fields of stored profiles, which have a row for each position of `whole`."""
        scheme, segments = self.scheme, whole.take(indices)
        gaps, *emissions = (
            copy_ranges(fields[name], whole.offsets[indices], whole.offsets[indices + 1])
            for name in (GAP_FIELD, *map(score_field, scheme.tracks))
        )
        hmms = None
        if scheme.tracks[0].name == "aa":
            hmms = HmmProfiles.of(scheme, segments, emissions[0], gaps, knows_structure=True)
            emissions[0] = hmms.emissions
        tables = [stored_as_scores(*each, len(emissions)) for each in zip(emissions, scheme.tracks, strict=True)]
        # The correction by the matrix is left out, as the model has seen the composition.
        profiles = replace(scheme, composition_weight=0).profiles(segments, np.stack(tables, axis=1))
        profiles = self._adjusted(replace(profiles, distant=True), self.records_to_adjust_by(encoded, whole, indices))
        return PredictedProfiles(profiles.table, segments, learned=True, distant=True, of_residues=hmms)

    def of_alignments(
        self, segments: Segments, alignments: Sequence[Array], records: Records | None = None
    ) -> Profiles:
        """Return the profiles of these queries from their query-centred alignments, laid out as in `estimation`."""
        tracks = self.scheme.tracks
        if (model := self.model) and alignments:
            return self._estimated_hmms(model, segments, alignments)

        def nats_of(rows: Array, track: Track) -> Array:
            return estimation.log_odds(*estimation.observed_frequencies(rows, track), track)

        if are_bases(tracks) and alignments:
            emissions = np.concatenate([stored_scores(nats_of(rows, tracks[0])) for (rows,) in alignments])
            gaps = stored_gaps(usual_gaps(tracks[0]), len(emissions))
            return DnaHmms.of_strands(self.scheme, segments, emissions, gaps)

        def scores_of(rows: Array, track: Track) -> Array:
            return as_scores(nats_of(rows, track), track, len(tracks))

        tables = [np.stack(list(map(scores_of, rows, tracks)), axis=1) for rows in alignments]
        scores = np.concatenate([np.zeros((0, len(tracks), MAX_LETTERS), np.int8), *tables])
        return self._adjusted(self.scheme.profiles(segments, scores), records)

    @property
    def _adjusts(self) -> bool:
        return type(self.alphabet).adjust_scores is not Alphabet.adjust_scores

    def records_to_adjust_by(self, encoded: EncodedRecords, whole: Segments, indices: Array) -> Records | None:
        """Return the records of the chosen segments, if the alphabet has a use for them."""
        return encoded.take(indices) if self._adjusts and not whole.origins else None

    def _adjusted(self, profiles: Profiles, records: Records | None) -> Profiles:
        if not (self._adjusts and len(profiles)):
            return profiles
        scores = self.alphabet.adjust_scores(profiles, self.scheme.tracks, records)
        if scores is profiles.scores:
            return profiles
        contracts.check_scores(self.alphabet, scores, profiles)
        return replace(profiles, table=np.ascontiguousarray(scores), by_code=False)

    def _estimated_hmms(self, model: ProfileModel, segments: Segments, alignments: Sequence[Array]) -> HmmProfiles:
        (track,) = self.scheme.tracks

        def stored_estimate(alignment: Array) -> tuple[Array, Array]:
            (rows,) = alignment
            nats, gaps = prediction.estimate(model, rows, *estimation.observed_frequencies(rows, track), track)
            return stored_scores(nats), stored_gaps(gaps, len(nats))

        emissions, gaps = map(np.concatenate, zip(*self.workers.map(stored_estimate, alignments), strict=True))
        return self._hmms_by(model, segments, emissions, gaps)

    def _hmms_by(self, model: ProfileModel, segments: Segments, emissions: Array, gaps: Array) -> HmmProfiles:
        return HmmProfiles.of(self.scheme, segments, emissions, gaps, knows_structure=bool(model.other_tracks()))
