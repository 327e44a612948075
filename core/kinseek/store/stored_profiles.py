"""Profiles are stored as records: their consensus as letters, and their scores as a field for each track."""

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Records, Segments, Track
from kinseek.plugin.fields import GAP_FIELD, holds_hmms, score_field
from kinseek.plugin.profile_model import stored_gaps
from kinseek.plugin.ragged import copy_ranges, places_in_groups
from kinseek.scoring.scheme import ScoringScheme, stored_as_scores
from kinseek.store.encoded_records import EncodedRecords


def stored_scores(encoded: EncodedRecords, segments: Segments, indices: Array, scheme: ScoringScheme) -> Array:
    """Return the chosen segments' scores on the scale of the matrix, as int8 of shape (positions, tracks, codes)."""
    tables = []
    for track in scheme.tracks:
        stored = encoded.arrays[f"fields/{score_field(track)}"]
        if segments.origins:  # The strands of nucleotides.
            owners = np.repeat(np.arange(len(indices)), segments.lengths[indices])
            record, start, step = segments.origins.take(indices[owners])
            rows = stored[encoded.offsets[record] + start + step * places_in_groups(owners)]
            complements = track.encode(np.frombuffer((track.complements or track.letters).encode(), np.uint8))
            rows[step < 0, : len(complements)] = rows[step < 0][:, complements]
        else:
            rows = copy_ranges(stored, segments.offsets[indices], segments.offsets[indices + 1])
        tables.append(stored_as_scores(rows, track, len(scheme.tracks)))
    return np.stack(tables, axis=1)


def stored_hmms(encoded: EncodedRecords, segments: Segments, indices: Array, track: Track) -> tuple[Array, Array]:
    """Return the chosen segments' scores and gap probabilities as they are stored. Those without get the usual gaps."""
    bounds = segments.offsets[indices], segments.offsets[indices + 1]
    scores = copy_ranges(encoded.arrays[f"fields/{score_field(track)}"], *bounds)
    if not holds_hmms(encoded.fields):
        return scores, stored_gaps(None, len(scores))
    return scores, copy_ranges(encoded.arrays[f"fields/{GAP_FIELD}"], *bounds)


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
