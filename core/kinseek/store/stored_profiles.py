"""Profiles are stored as records: their consensus as letters, and their scores as a field for each track."""

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Records, Segments, Track
from kinseek.plugin.fields import GAP_FIELD, holds_hmms, score_field
from kinseek.plugin.profile_model import stored_gaps, usual_gaps
from kinseek.plugin.ragged import copy_ranges, places_in_groups
from kinseek.scoring.scheme import ScoringScheme, stored_as_scores
from kinseek.store.encoded_records import EncodedRecords


def stored_scores(encoded: EncodedRecords, segments: Segments, indices: Array, scheme: ScoringScheme) -> Array:
    """Return the chosen segments' scores on the scale of the matrix, as int8 of shape (positions, tracks, codes)."""
    tracks = scheme.tracks
    tables = [stored_as_scores(_emissions(encoded, segments, indices, track), track, len(tracks)) for track in tracks]
    return np.stack(tables, axis=1)


def _emissions(encoded: EncodedRecords, segments: Segments, indices: Array, track: Track) -> Array:
    stored = encoded.arrays[f"fields/{score_field(track)}"]
    if not segments.origins:
        return copy_ranges(stored, segments.offsets[indices], segments.offsets[indices + 1])
    places, is_reversed = _places_on_strands(encoded, segments, indices)
    rows = stored[places]
    complements = track.encode(np.frombuffer((track.complements or track.letters).encode(), np.uint8))
    rows[is_reversed, : len(complements)] = rows[is_reversed][:, complements]
    return rows


def _places_on_strands(encoded: EncodedRecords, segments: Segments, indices: Array) -> tuple[Array, Array]:
    """Return the stored row of each position of the chosen strands, and whether it is read in reverse."""
    assert segments.origins
    owners = np.repeat(np.arange(len(indices)), segments.lengths[indices])
    record, start, step = segments.origins.take(indices[owners])
    within = (start + step * places_in_groups(owners)) % np.diff(encoded.offsets)[record]  # A circle goes round twice.
    return encoded.offsets[record] + within, step < 0


def stored_hmms(encoded: EncodedRecords, segments: Segments, indices: Array, track: Track) -> tuple[Array, Array]:
    """Return the chosen segments' scores and gap probabilities as they are stored. Those without get the usual gaps."""
    scores = _emissions(encoded, segments, indices, track)
    if not holds_hmms(encoded.fields):
        return scores, stored_gaps(usual_gaps(track), len(scores))
    gaps = encoded.arrays[f"fields/{GAP_FIELD}"]
    if not segments.origins:
        return scores, copy_ranges(gaps, segments.offsets[indices], segments.offsets[indices + 1])
    # A gap lies after its position, and so before it on the reverse strand. A strand's last row is never used.
    places, is_reversed = _places_on_strands(encoded, segments, indices)
    return scores, gaps[places - is_reversed]


def as_text(records: Records, track: Track) -> bytes:
    """Format profiles as position-specific score matrices in bits, with a `>` line and a table for each."""
    codes, lines = np.flatnonzero(track.frequencies), []
    numbers = np.array([f"{value / 8:g}" for value in np.arange(256, dtype=np.uint8).view(np.int8)], object)
    rows = numbers[records.fields[score_field(track)][:, codes].view(np.uint8)].tolist()
    for index, start in enumerate(records.offsets[:-1].tolist()):
        lines += [
            f">{records.headers[index]}",
            "\t".join(["position", "consensus", *(track.letters[code] for code in codes)]),
        ]
        lines += [
            "\t".join([str(place + 1), letter, *rows[start + place]])
            for place, letter in enumerate(records.letters(track.name)[index])
        ]
    return "".join(f"{line}\n" for line in lines).encode()
