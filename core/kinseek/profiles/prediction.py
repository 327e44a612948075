"""These functions run a profile model: on lone sequences, or for the pseudocounts of an alignment."""

from collections.abc import Mapping, Sequence

import numpy as np

from kinseek.base.errors import OptionError, PluginError
from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Hmm, PredictedTrack, ProfileModel, Segments, Track, Workers
from kinseek.plugin.fields import GAP_FIELD, score_field
from kinseek.plugin.profile_model import USUAL_GAPS, by_code, stored_gaps, stored_scores
from kinseek.plugin.segments import split_segments
from kinseek.profiles import estimation
from kinseek.profiles.diversity import GAP

PREDICTED_ROWS = 6
"""The model predicts from this many of an alignment's rows, evenly spaced."""
SHARPENING = 0.2
"""Rows that agree are more evidence than one, so the mean of n rows' log-odds is multiplied by n to this power."""
PSEUDOCOUNTS = 6.0
"""At this diversity, in effective sequences beyond the first, the model and the observed letters weigh the same."""
_CALL_RESIDUES = 1 << 13
"""A model gets about this many residues at once, as its floats take many times the memory of the profiles."""
_CALLS_PER_BATCH = 16

Outputs = Mapping[str, object]


def makes_hmms(model: ProfileModel, tracks: Sequence[Track]) -> bool:
    """Return whether the only one of these tracks is the one that the model reads, and gives."""
    return [track.name for track in tracks] == [model.track] and model.track in (model.gives or [model.track])


def check_tracks(model: ProfileModel, tracks: Sequence[Track], for_alignment: bool = False) -> None:
    """Raise `OptionError` unless the model serves an alphabet with these tracks. Only an HMM serves an alignment."""
    names, gives = [track.name for track in tracks], model.gives or [model.track]
    others = set(names) - {model.track}
    if makes_hmms(model, tracks) or (others and others <= set(gives) and not for_alignment):
        return
    offer = f"gives pseudocounts for {model.track} alone" if for_alignment else f"predicts {' and '.join(gives)}"
    hint = "; set --alphabet protein, or leave out the preset" if "aa" in gives else ""
    raise OptionError(f"the profile model {model.name} {offer}, but this job compares {' and '.join(names)}{hint}")


def residues_per_batch(model: ProfileModel | None) -> int | None:
    """Return the most residues that a batch of queries should have, so that a slow model's job shows its progress."""
    return _CALLS_PER_BATCH * model.batch_residues if model and model.batch_residues else None


def predicted_fields(
    model: ProfileModel, segments: Segments, read: Track, tracks: Sequence[Track], workers: Workers
) -> dict[str, Array]:
    """Return the letters, scores and gaps of the segments, whose track is `read`, as the fields of stored profiles."""

    def fields_of(chosen: Array) -> dict[str, Array]:
        some = segments.take(chosen)
        codes = some.codes[0] & CODE_BITS
        outputs = _outputs(model, codes, some.offsets, read)
        nats, gaps = _own_track(model, outputs, codes, read)
        fields: dict[str, Array] = {}
        for track in tracks:
            if track.name == read.name:
                fields |= {track.name: read.decode(codes), score_field(track): stored_scores(nats)}
            else:
                fields |= _other_track(model, outputs, read.frequencies[codes] == 0, track)
        return fields | {GAP_FIELD: stored_gaps(gaps, len(codes))}

    parts = workers.map(fields_of, split_segments(segments, model.batch_residues or _CALL_RESIDUES, len(segments)))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def predict(model: ProfileModel, segments: Segments, track: Track) -> tuple[Array, Array]:
    """Return log-odds in nats, of shape (positions, MAX_LETTERS), and gap probabilities as in `Hmm.gaps`."""
    codes = segments.codes[0] & CODE_BITS
    return _own_track(model, _outputs(model, codes, segments.offsets, track), codes, track)


def _outputs(model: ProfileModel, codes: Array, offsets: Array, track: Track) -> Outputs:
    """Return what the model predicts, by track name. It is never asked about no residues."""
    if not len(codes):
        return {}
    outputs = model.predict(Segments((codes,), offsets), track)
    if not model.gives:
        return {model.track: outputs}
    if not isinstance(outputs, Mapping) or set(outputs) != set(model.gives):
        raise PluginError(f"profile model {model.name}: must return a dict of the tracks {', '.join(model.gives)}")
    return outputs


def _own_track(model: ProfileModel, outputs: Outputs, codes: Array, track: Track) -> tuple[Array, Array]:
    """Return as `predict` does. A track that the model reads but does not give keeps the rows of its matrix."""
    usual_gaps = np.tile(USUAL_GAPS, (len(codes), 1))
    if track.name not in outputs:
        return track.scores[codes] * track.nats_per_score, usual_gaps
    if not isinstance(hmm := outputs[track.name], Hmm):
        raise PluginError(f"profile model {model.name}: must return an Hmm, not {type(hmm).__name__}")
    nats = Hmm(_checked(hmm.logits, "logits", model, len(codes), track)).log_odds(track)
    gaps = usual_gaps if hmm.gaps is None else np.asarray(hmm.gaps)
    are_probabilities = gaps.shape == usual_gaps.shape and ((gaps >= 0) & (gaps <= 1)).all()
    if not (are_probabilities and (gaps[:, :2].sum(axis=1) <= 1).all()):
        raise PluginError(f"profile model {model.name}: must return four gap probabilities for each residue")
    # An unknown residue or a stop is no evidence, whatever its neighbours suggest.
    unknown = np.flatnonzero(track.frequencies[codes] == 0)
    nats[unknown] = track.scores[codes[unknown]] * track.nats_per_score
    return nats, gaps


def _other_track(model: ProfileModel, outputs: Outputs, is_unknown: Array, track: Track) -> dict[str, Array]:
    """Return the letters and the scores of a predicted track, in which an unknown residue has the wildcard."""
    if not outputs:
        return {track.name: np.zeros(0, np.uint8), score_field(track): np.zeros((0, MAX_LETTERS), np.int8)}
    if not isinstance(predicted := outputs[track.name], PredictedTrack):
        raise PluginError(f"profile model {model.name}: must return a PredictedTrack for {track.name}")
    real = np.flatnonzero(track.frequencies)
    logits = _checked(predicted.logits, "logits", model, len(is_unknown), track)
    if predicted.log_odds is None:
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
        odds = np.exp(track.scores[np.ix_(real, real)] * track.nats_per_score)
        nats = np.log(np.einsum("pa,ab->pb", weights, odds) / weights.sum(axis=1, keepdims=True))
    else:
        nats = _checked(predicted.log_odds, "log-odds", model, len(is_unknown), track)
    codes = np.where(is_unknown, track.wildcard_code, real[logits.argmax(axis=1)]).astype(np.uint8)
    scores = stored_scores(by_code(nats, track))
    scores[is_unknown] = 0
    return {track.name: track.decode(codes), score_field(track): scores}


def _checked(values: Array, noun: str, model: ProfileModel, positions: int, track: Track) -> Array:
    values, shape = np.asarray(values), (positions, int(np.count_nonzero(track.frequencies)))
    if values.shape != shape or not np.isfinite(values).all():
        raise PluginError(f"profile model {model.name}: must return finite {noun} of shape {shape}")
    return values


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
