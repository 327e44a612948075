"""These functions run a profile model: on lone sequences, or for the pseudocounts of an alignment."""

from collections.abc import Sequence

import numpy as np

from kinseek.base.errors import OptionError, PluginError
from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, Hmm, ProfileModel, Segments, Track
from kinseek.plugin.profile_model import USUAL_GAPS
from kinseek.profiles import estimation
from kinseek.profiles.diversity import GAP

PREDICTED_ROWS = 6
"""The model predicts from this many of an alignment's rows, evenly spaced."""
SHARPENING = 0.2
"""Rows that agree are more evidence than one, so the mean of n rows' log-odds is multiplied by n to this power."""
PSEUDOCOUNTS = 6.0
"""At this diversity, in effective sequences beyond the first, the model and the observed letters weigh the same."""


def check_tracks(model: ProfileModel, tracks: Sequence[Track]) -> None:
    """Raise `OptionError` unless the model is for an alphabet with these tracks."""
    if (names := [track.name for track in tracks]) != [model.track]:
        hint = "; set --alphabet protein, or leave out --preset remote" if model.track == "aa" else ""
        raise OptionError(f"the profile model {model.name} is for {model.track}, and not for {'+'.join(names)}{hint}")


def predict(model: ProfileModel, segments: Segments, track: Track) -> tuple[Array, Array]:
    """Return log-odds in nats, of shape (positions, MAX_LETTERS), and gap probabilities as in `Hmm.gaps`."""
    codes = segments.codes[0] & CODE_BITS
    hmm = model.predict(Segments((codes,), segments.offsets), track)
    logits, gaps = _checked(hmm, model.name, len(codes), track)
    nats = Hmm(logits).log_odds(track)
    # An unknown residue or a stop is no evidence, whatever its neighbours suggest.
    unknown = np.flatnonzero(track.frequencies[codes] == 0)
    nats[unknown] = track.scores[codes[unknown]] * track.nats_per_score
    return nats, gaps


def _checked(hmm: object, name: str, positions: int, track: Track) -> tuple[Array, Array]:
    if not isinstance(hmm, Hmm):
        raise PluginError(f"profile model {name}: must return an Hmm, not {type(hmm).__name__}")
    logits, shape = np.asarray(hmm.logits), (positions, int(np.count_nonzero(track.frequencies)))
    if logits.shape != shape or not np.isfinite(logits).all():
        raise PluginError(f"profile model {name}: must return finite logits of shape {shape}")
    gaps = np.tile(USUAL_GAPS, (positions, 1)) if hmm.gaps is None else np.asarray(hmm.gaps)
    if gaps.shape != (positions, 4) or not (((gaps >= 0) & (gaps <= 1)).all() and (gaps[:, 0] + gaps[:, 1] <= 1).all()):
        raise PluginError(f"profile model {name}: must return four gap probabilities for each residue")
    return logits, gaps


def estimate(
    model: ProfileModel, rows: Array, frequencies: Array, diversity: Array, track: Track
) -> tuple[Array, Array]:
    """Return the profile of an alignment as `predict` does, from its rows and `estimation.observed_frequencies`.

    The pseudocounts are the geometric mean of the model's predictions for some rows, so one row gives its prediction.
    """
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), PREDICTED_ROWS)).astype(np.int64)]
    present = rows != GAP
    # Where a row has a gap, the model sees the first row's residue, or else the column's commonest.
    filler = np.where(present[0], rows[0], estimation.consensus(frequencies, track))
    present[0] |= ~present.any(axis=0)
    filled = np.where(rows == GAP, filler, rows).astype(np.uint8)
    predicted = predict(model, Segments((filled.ravel(),), np.arange(len(rows) + 1) * rows.shape[1]), track)
    counts = present.sum(axis=0)[:, None]
    nats, gaps = ((each.reshape(*rows.shape, -1) * present[:, :, None]).sum(axis=0) / counts for each in predicted)
    expected = np.exp(nats * counts**SHARPENING)
    expected /= np.where(counts > 1, np.einsum("pa,a->p", expected, track.frequencies)[:, None], 1)
    share = (PSEUDOCOUNTS / (PSEUDOCOUNTS + diversity - 1))[:, None]
    return np.log(share * expected + (1 - share) * np.exp(estimation.log_odds(frequencies, diversity, track))), gaps
