"""A `ScoringScheme` is an alphabet's scoring after the user's options have been applied. It makes the profiles."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.config.resolving import given_for_alphabet
from kinseek.config.settings import SearchSettings
from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alphabet, GapCosts, Profiles, Segments, Track, Workers
from kinseek.plugin.fields import SCORE_UNIT
from kinseek.plugin.ragged import runs_to_share
from kinseek.plugin.tracks import nats_per_score, require_narrow
from kinseek.scoring.placeholders import placeholder_positions
from kinseek.scoring.wide_tracks import narrow_scores

WINDOW = 30
"""This many residues on each side make up a position's local composition."""
FRACTION_BITS = 12
_TASK_RESIDUES = 1 << 17
STORED_NATS = np.arange(256, dtype=np.uint8).view(np.int8) * SCORE_UNIT
"""These are the nats of each stored score, by its byte."""


def as_scores(nats: Array, track: Track, track_count: int) -> Array:
    """Convert nats to int8 scores in the units of the track's matrix."""
    limit = 127 // track_count
    return np.rint(nats / track.nats_per_score).clip(-limit, limit).astype(np.int8)


def stored_as_scores(stored: Array, track: Track, track_count: int) -> Array:
    """Convert stored scores to a new array of scores in the units of the track's matrix."""
    translation = as_scores(STORED_NATS, track, track_count).tobytes()
    return np.frombuffer(bytearray(stored.data).translate(translation), np.int8).reshape(stored.shape)


@dataclass(frozen=True, eq=False)
class ScoringScheme:
    tracks: tuple[Track, ...]
    gaps: GapCosts
    composition_weight: float
    nats_per_score: float
    corrects_composition: bool = True
    has_given_gaps: bool = False
    """This is true if the user set a gap cost."""

    @classmethod
    def of(cls, alphabet: Alphabet, settings: SearchSettings) -> Self:
        tracks = list(alphabet.tracks)
        if matrix := settings.sub_mat:
            names = [track.name for track in tracks]
            prefix, _, rest = matrix.partition(":")
            index, matrix = (names.index(prefix), rest) if rest and prefix in names else (0, matrix)
            tracks[index] = replace(tracks[index], matrix=matrix)
        gaps = GapCosts(settings.gap_open or alphabet.gap_open, settings.gap_extend or alphabet.gap_extend)
        if not 1 <= gaps.extend <= gaps.open <= 127:
            raise OptionError(
                f"--gap-open ({gaps.open}) is the whole cost of a gap of one residue, "
                f"so it must be at least --gap-extend ({gaps.extend}), and at most 127"
            )
        features = {
            "random_background": alphabet.random_background,
            "shortest_segment": alphabet.shortest_segment,
            **{name: any(getattr(track, name) for track in tracks) for name in ("placeholders", "undefined_ends")},
        }
        for name in filter(features.get, features):
            require_narrow(tracks, f"an alphabet with {name}")
        corrects = settings.comp_bias_corr and not any(track.is_wide for track in tracks)
        weight = alphabet.composition_weight if corrects else 0.0
        has_given_gaps = not {"gap_open", "gap_extend"}.isdisjoint(given_for_alphabet(settings, alphabet))
        return cls(tuple(tracks), gaps, weight, nats_per_score(tracks), bool(corrects), has_given_gaps)

    @cached_property
    def matrices(self) -> Array:
        return np.stack([track.scores for track in self.tracks])

    @cached_property
    def excess(self) -> Array:
        """Return what each neighbouring letter adds to the local bias for each letter, beyond a background neighbour.

        The array is int32 of shape (tracks, codes, codes), in fixed point with `FRACTION_BITS`.
        """
        above = np.stack([track.scores - track.frequencies @ track.scores for track in self.tracks])
        return np.rint(above * self.composition_weight / (2 * WINDOW) * (1 << FRACTION_BITS)).astype(np.int32)

    def profiles(self, segments: Segments, given: Array | None = None, workers: Workers | None = None) -> Profiles:
        """Return each position's matrix row, or its `given` scores, less the bias of its local composition."""
        if any(track.is_wide for track in self.tracks):
            return Profiles(narrow_scores(segments, self.tracks), segments)
        profiles = self._corrected_profiles(segments, given, workers)
        for index, track in enumerate(self.tracks):
            if track.placeholders and len(unknown := placeholder_positions(segments, index, track)):
                profiles = Profiles(profiles.scores, segments, learned=profiles.learned)
                profiles.table[unknown, index] = 0
        return profiles

    def _corrected_profiles(self, segments: Segments, given: Array | None, workers: Workers | None) -> Profiles:
        if not self.composition_weight:
            by_code = np.ascontiguousarray(self.matrices.transpose(1, 0, 2))
            return (
                Profiles(by_code, segments, by_code=True) if given is None else Profiles(given, segments, learned=True)
            )
        scores = np.empty((segments.offsets[-1], len(self.tracks), MAX_LETTERS), np.int8) if given is None else given
        row = simd.Shape(4 * MAX_LETTERS // simd.register_bytes())

        def fill(run: slice) -> None:
            offsets = segments.offsets[run.start : run.stop + 1]
            for track, codes in enumerate(segments.codes):
                tables = self.matrices[track], self.excess[track]
                _fill_track(codes, offsets, tables, given is not None, track, len(self.tracks), scores, row)

        if workers:
            workers.map(fill, runs_to_share(segments.lengths, _TASK_RESIDUES, workers))
        else:
            fill(slice(0, len(segments)))
        return Profiles(scores, segments, learned=given is not None)


@kernel
def _fill_track(
    codes: Array,
    offsets: Array,
    tables: tuple[Array, Array],
    in_place: bool,
    track: int,
    tracks: int,
    scores: Array,
    shape: simd.Shape,
) -> None:
    """Write one track's scores, corrected by the bias of a window that slides along each segment."""
    matrix, excess = tables
    zero = simd.splat(simd.load(excess, 0, shape), 0)
    for segment in range(len(offsets) - 1):
        start, stop, bias = offsets[segment], offsets[segment + 1], simd.splat(zero, 1 << (FRACTION_BITS - 1))
        for at in range(start - WINDOW, stop):
            if at + WINDOW < stop:
                bias = bias + simd.load(excess, (codes[at + WINDOW] & CODE_BITS) * MAX_LETTERS, zero)
            if at - WINDOW > start:
                bias = bias - simd.load(excess, (codes[at - WINDOW - 1] & CODE_BITS) * MAX_LETTERS, zero)
            if at < start:
                continue
            code, row = codes[at] & CODE_BITS, scores[(at * tracks + track) * MAX_LETTERS :]
            source = row if in_place else matrix[code * MAX_LETTERS :]
            identity = source[code]
            cut = simd.shift_right(
                simd.maximum(bias - simd.load(excess, code * MAX_LETTERS, zero), zero), FRACTION_BITS
            )
            simd.store_narrowed(
                row, 0, simd.maximum(simd.load_widened(source, 0, zero) - cut, simd.splat(zero, -(127 // tracks)))
            )
            # An identity keeps a positive score, so that even a homopolymer finds itself.
            row[code] = max(row[code], min(identity, 1))
