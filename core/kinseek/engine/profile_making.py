"""A `ProfileMaker` gives each query its profile: from the matrix, a model, stored scores, or its hits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import ProfileModel, Profiles, Segments
from kinseek.plugin.fields import holds_hmms, holds_profiles
from kinseek.plugin.profile_model import stored_gaps, stored_scores
from kinseek.profiles import estimation, prediction
from kinseek.scoring.hmm_profiles import HmmProfiles
from kinseek.scoring.scheme import ScoringScheme
from kinseek.store import stored_profiles
from kinseek.store.encoded_records import EncodedRecords


@dataclass(frozen=True, eq=False)
class ProfileMaker:
    """With a model, all profiles are `HmmProfiles`. Without one, only those of stored HMMs are."""

    scheme: ScoringScheme
    model: ProfileModel | None

    def of_sequences(self, segments: Segments) -> Profiles:
        if not (self.model and len(segments)):
            return self.scheme.profiles(segments)
        return self._hmms(segments, *prediction.predict(self.model, segments, self.scheme.tracks[0]))

    def of_records(self, encoded: EncodedRecords, whole: Segments, indices: Array) -> Profiles:
        """Return the profiles of the chosen segments, which belong to these records."""
        segments, tracks = whole if len(indices) == len(whole) else whole.take(indices), self.scheme.tracks
        if not holds_profiles(encoded.fields, tracks):
            return self.of_sequences(segments)
        if self.model or holds_hmms(encoded.fields):
            stored = stored_profiles.stored_hmms(encoded, whole, indices, tracks[0])
            return HmmProfiles.of(self.scheme, segments, *stored, are_domains=True)
        return self.scheme.profiles(segments, stored_profiles.stored_scores(encoded, whole, indices, self.scheme))

    def of_alignments(self, segments: Segments, alignments: Sequence[Array]) -> Profiles:
        """Return the profiles of these queries from their query-centred alignments, laid out as in `estimation`."""
        tracks = self.scheme.tracks
        if self.model and alignments:
            estimates = [
                prediction.estimate(
                    self.model, rows[0], *estimation.observed_frequencies(rows[0], tracks[0]), tracks[0]
                )
                for rows in alignments
            ]
            return self._hmms(segments, *map(np.concatenate, zip(*estimates, strict=True)))
        tables = [np.zeros((0, len(tracks), len(tracks[0].frequencies)), np.int8)]
        for rows in alignments:
            by_track = zip(rows, tracks, strict=True)
            nats = [
                (estimation.log_odds(*estimation.observed_frequencies(*each), each[1]), each[1]) for each in by_track
            ]
            tables.append(np.stack([estimation.as_scores(*each, len(tracks)) for each in nats], axis=1))
        return self.scheme.profiles(segments, np.concatenate(tables))

    def _hmms(self, segments: Segments, nats: Array, gaps: Array) -> HmmProfiles:
        return HmmProfiles.of(self.scheme, segments, stored_scores(nats), stored_gaps(gaps, len(nats)))
