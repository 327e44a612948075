"""A `ProfileMaker` gives each query its profile: from the matrix, a model, stored scores, or its hits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kinseek.engine import contracts
from kinseek.jit import Array
from kinseek.plugin import MAX_LETTERS, Alphabet, ProfileModel, Profiles, Records, Segments, Track, Workers
from kinseek.plugin.fields import holds_hmms, holds_profiles
from kinseek.plugin.profile_model import stored_gaps, stored_scores, usual_gaps
from kinseek.plugin.segments import split_segments
from kinseek.plugin.tracks import are_bases
from kinseek.profiles import estimation, prediction
from kinseek.scoring.dna_hmms import DnaHmms
from kinseek.scoring.hmm_profiles import HmmProfiles
from kinseek.scoring.scheme import ScoringScheme, as_scores
from kinseek.store import stored_profiles
from kinseek.store.encoded_records import EncodedRecords

_PREDICTED_RESIDUES = 1 << 13
"""A model gets about this many residues at once, as its floats take many times the memory of the profiles."""


@dataclass(frozen=True, eq=False)
class ProfileMaker:
    """With a model, all profiles are `HmmProfiles`. Without one, only stored HMMs and learned profiles of DNA are."""

    alphabet: Alphabet
    scheme: ScoringScheme
    model: ProfileModel | None
    workers: Workers

    def of_sequences(self, segments: Segments, records: Records | None = None) -> Profiles:
        if not (self.model and len(segments)):
            return self._adjusted(self.scheme.profiles(segments, None, self.workers), records)
        parts = (segments.take(part) for part in split_segments(segments, _PREDICTED_RESIDUES, len(segments)))
        return self._hmms(segments, (prediction.predict(self.model, part, self.scheme.tracks[0]) for part in parts))

    def of_records(self, encoded: EncodedRecords, whole: Segments, indices: Array) -> Profiles:
        """Return the profiles of the chosen segments, which belong to these records."""
        segments, tracks = whole if len(indices) == len(whole) else whole.take(indices), self.scheme.tracks
        if not holds_profiles(encoded.fields, tracks):
            return self.of_sequences(segments, self.records_to_adjust_by(encoded, whole, indices))
        if are_bases(tracks):
            stored = stored_profiles.stored_hmms(encoded, whole, indices, tracks[0])
            return DnaHmms.of_strands(self.scheme, segments, *stored)
        if self.model or holds_hmms(encoded.fields):
            stored = stored_profiles.stored_hmms(encoded, whole, indices, tracks[0])
            return HmmProfiles.of(self.scheme, segments, *stored, are_domains=True)
        scores = stored_profiles.stored_scores(encoded, whole, indices, self.scheme)
        return self._adjusted(self.scheme.profiles(segments, scores), None)

    def of_alignments(
        self, segments: Segments, alignments: Sequence[Array], records: Records | None = None
    ) -> Profiles:
        """Return the profiles of these queries from their query-centred alignments, laid out as in `estimation`."""
        tracks = self.scheme.tracks
        if (model := self.model) and alignments:
            observed = ((rows, *estimation.observed_frequencies(rows, tracks[0])) for (rows,) in alignments)
            return self._hmms(segments, (prediction.estimate(model, *each, tracks[0]) for each in observed))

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

    def _hmms(self, segments: Segments, parts: Iterable[tuple[Array, Array]]) -> HmmProfiles:
        """Make the profiles from the log-odds and the gap probabilities of their consecutive parts."""
        stored = [(stored_scores(nats), stored_gaps(gaps, len(nats))) for nats, gaps in parts]
        emissions, gaps = map(np.concatenate, zip(*stored, strict=True))
        return HmmProfiles.of(self.scheme, segments, emissions, gaps)
