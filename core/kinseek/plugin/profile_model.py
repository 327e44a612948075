"""A profile model predicts a profile from a lone sequence."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from kinseek.base.errors import PluginError
from kinseek.jit import Array
from kinseek.plugin.base import Plugin
from kinseek.plugin.fields import GAP_FIELD, GAP_UNIT, SCORE_UNIT, score_field
from kinseek.plugin.segments import MAX_LETTERS, Segments
from kinseek.plugin.tracks import Track

USUAL_GAPS = (0.03, 0.03, 0.75, 0.75)
"""These stand in for the gap probabilities of a profile that has none. They are about those of distant relatives."""
USUAL_DNA_GAPS = (0.02, 0.02, 0.65, 0.65)
_LARGEST_NATS = 8.0


class Hmm(NamedTuple):
    """This is one or more profile hidden Markov models, end to end, with a row for each position."""

    logits: Array
    """These are the logits, or log-probabilities in nats, of the letter that a relative has at each position.

    The columns are the letters of the track's background, in the track's order: ACDEFGHIKLMNPQRSTVWY for proteins.
    """
    gaps: Array | None = None
    """These are four probabilities of a gap in a relative after each position, or None for the usual ones.

    The columns are: an insertion opens, a deletion opens, an insertion goes on, a deletion goes on.
    """

    def log_odds(self, track: Track) -> Array:
        """Return the log-odds against the background, in nats, with a column for each of the MAX_LETTERS codes."""
        real = np.flatnonzero(track.frequencies)
        nats = self.logits - self.logits.max(axis=1, keepdims=True).astype(float)
        nats -= np.log(np.exp(nats).sum(axis=1, keepdims=True))
        nats -= np.log(track.frequencies[real])
        return by_code(nats, track)

    def fields(self, track: Track) -> dict[str, Array]:
        """Return the fields that hold these positions in `Records`, for a reader. The letters are the likeliest."""
        consensus = np.flatnonzero(track.frequencies).astype(np.uint8)[self.logits.argmax(axis=1)]
        fields = {track.name: track.decode(consensus), score_field(track): stored_scores(self.log_odds(track))}
        gaps = usual_gaps(track) if self.gaps is None else self.gaps
        return fields | {GAP_FIELD: stored_gaps(gaps, len(consensus))}


class PredictedTrack(NamedTuple):
    """This is a track that a model does not read, such as 3Di. Its rows and columns are those of `Hmm.logits`."""

    logits: Array
    """These are the logits of the query's own letter. The likeliest one is what a database stores."""
    log_odds: Array | None = None
    """These are the nats that each position scores against each letter of a target.

    By default they are the log of the matrix's odds, averaged over the query's letters by their probabilities.
    """


def by_code(nats: Array, track: Track) -> Array:
    """Turn scores of the track's real letters into a column for each code. The others get about the mean score."""
    real, nats = np.flatnonzero(track.frequencies), nats.clip(-_LARGEST_NATS, _LARGEST_NATS)
    columns = np.empty((len(nats), MAX_LETTERS))
    columns[:] = np.einsum("pa,a->p", nats, track.frequencies[real]).clip(-1, 0)[:, None]
    columns[:, real] = nats
    return columns


def usual_gaps(track: Track) -> Array:
    return np.array(USUAL_DNA_GAPS if track.is_nucleotide else USUAL_GAPS)


def stored_scores(nats: Array) -> Array:
    return np.rint(nats / SCORE_UNIT).clip(-127, 127).astype(np.int8)


def stored_gaps(gaps: Array | None, positions: int) -> Array:
    return np.rint(np.broadcast_to(USUAL_GAPS if gaps is None else gaps, (positions, 4)) / GAP_UNIT).astype(
        np.uint16, "C"
    )


class ProfileModel(Plugin):
    """A profile model predicts, from a query alone, what its distant relatives have at each position.

    Hits are then scored by the Forward algorithm, so the predictions should be honest probabilities.
    """

    kind = "profile_model"
    track: ClassVar[str] = "aa"
    """The model reads the track with this name."""
    gives: ClassVar[tuple[str, ...]] = ()
    """These are the names of the tracks that it predicts, unless that is only the one that it reads."""
    batch_residues: int | None = None
    """A slow model sets how many residues it wants in one call, of whole queries. Its searches take small batches."""

    @classmethod
    def other_tracks(cls) -> list[str]:
        """Return the names of the tracks that the model gives and does not read."""
        if isinstance(cls.gives, str):
            raise PluginError(f"profile model {cls.name}: `gives` must be a tuple of names")
        return [name for name in cls.gives if name != cls.track]

    @abstractmethod
    def predict(self, queries: Segments, track: Track) -> Hmm | Mapping[str, Hmm | PredictedTrack]:
        """Return a row for each residue of the queries, which `track.decode(queries.codes[0])` gives as letters.

        With `gives`, return a dict by track name: an `Hmm` for the track that is read, and a `PredictedTrack` for any
        other. A query's rows must not depend on the other queries. Several threads may call this at once.
        """
