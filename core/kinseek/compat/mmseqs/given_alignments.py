"""`Tabulation` turns alignments that were made earlier into hits, which then have every column and every format.

Nothing is searched, filtered or ranked: each alignment gives one hit, in the given order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kinseek.compat.mmseqs.tracebacks import scores_along, traced_in_boxes
from kinseek.engine.hits import cigars
from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.jit import Array
from kinseek.plugin import Alignments, Origins, SearchContext, Segments, offsets_of, split_by_size
from kinseek.plugin.fields import holds_profiles
from kinseek.plugin.ragged import concatenate_ranges, take_ragged
from kinseek.store.encoded_records import EncodedRecords

_RESIDUES_AT_ONCE = 1 << 19
_FLANK_RESIDUES = 64


class GivenAlignments(NamedTuple):
    """These have a row for each alignment, by rising query."""

    queries: Array
    """This is the index of each query in its input, as `targets` is that of each target."""
    targets: Array
    ends: Array
    """These are the query's first and last position, and then the target's, from 0. A first one of -1 is unknown.

    On a reverse strand, the first is the greater.
    """
    evalues: Array
    bits: Array
    runs: Array
    """These are the CIGARs, as in `Alignments`. An alignment without one is made again between its ends."""
    run_offsets: Array

    def take(self, chosen: Array) -> "GivenAlignments":
        offsets, runs = take_ragged(self.run_offsets, chosen, self.runs)
        columns = self.queries, self.targets, self.ends, self.evalues, self.bits
        queries, targets, ends, evalues, bits = (column[chosen] for column in columns)
        return GivenAlignments(queries, targets, ends, evalues, bits, runs, offsets)


@dataclass(frozen=True, eq=False)
class Tabulation:
    """This serves one batch of queries."""

    pipeline: Pipeline
    queries: EncodedRecords
    misfit: Callable[[int, int], Exception]
    """This returns the error for an alignment that does not fit this query and this target."""

    def table(self, given: GivenAlignments) -> Table:
        context = self.pipeline.context
        segments = self.queries.segments(context.tracks)
        sizes = np.abs(given.ends[:, 1::2] - given.ends[:, ::2]).sum(axis=1)
        parts = split_by_size(np.arange(len(sizes)), sizes, _RESIDUES_AT_ONCE)
        return Table.join([self._part(given.take(part), segments) for part in parts])

    def _part(self, given: GivenAlignments, query_segments: Segments) -> Table:
        context, targets = self.pipeline.context, self.pipeline.targets
        queries = np.searchsorted(self.queries.input_indices(np.arange(len(self.queries))), given.queries)
        lengths = np.column_stack([_lengths(self.queries, queries), _lengths(targets, given.targets)])
        given = _without_line_ends(given, lengths)
        are_inside = (given.ends >= [-1, 0, -1, 0]) & (given.ends < lengths.repeat(2, axis=1))
        self._require(are_inside.min(axis=1), given)
        query = _side(self.queries, query_segments, queries, given.ends[:, :2], context)
        target = _side(targets, context.targets, given.targets, given.ends[:, 2:], context)
        rows = np.arange(len(queries))
        found = Alignments(rows, 0 * rows, np.hstack([query.bounds, target.bounds]), given.runs, given.run_offsets)
        self._require(_fill_their_boxes(found), given)
        values = {"evalue": given.evalues, "bits": given.bits, "learned": np.zeros(len(rows), bool)}
        table = Table(query, target, context.tracks, found, self.pipeline.column_settings(self.queries.fields), values)
        if len(table):
            score = partial(self._scored, has_starts=given.ends[:, ::2].min(axis=1) >= 0)
            are_profiles = [holds_profiles(side.fields, context.tracks) for side in (self.queries, targets)]
            table = score(table.swapped()).swapped() if are_profiles == [False, True] else score(table)
        table.values["mmseqs_bits"] = given.bits
        return table

    def _require(self, fits: Array, given: GivenAlignments) -> None:
        if not fits.all():
            row = fits.argmin()
            raise self.misfit(int(given.queries[row]), int(given.targets[row]))

    def _scored(self, table: Table, has_starts: Array) -> Table:
        """Return the hits with their scores, and with a traceback where they had none."""
        context = replace(self.pipeline.context, targets=table.target.segments)
        indices, owners = np.unique(table.query.indices, return_inverse=True)
        profiles = self.pipeline.profile_maker.of_records(table.query.encoded, table.query.segments, indices)
        found = traced_in_boxes(table.alignments, has_starts, profiles, owners, table.target.indices, context)
        scores = scores_along(found, profiles, owners, table.target.indices, context)
        table = table.with_alignments(replace(found, scores=scores))
        table.values["learned"] = np.full(len(table), profiles.learned)
        return table


def _lengths(encoded: EncodedRecords, records: Array) -> Array:
    return encoded.offsets[records + 1] - encoded.offsets[records]


def _without_line_ends(given: GivenAlignments, lengths: Array) -> GivenAlignments:
    """Drop a last column that lies just beyond both records. MMseqs2 aligns the CR of a Windows file with itself."""
    are_over = (given.ends[:, 1::2] == lengths).all(axis=1)
    if not are_over.any():
        return given
    runs = given.runs.copy()
    runs[given.run_offsets[1:][are_over & (np.diff(given.run_offsets) > 0)] - 1] -= np.uint32(1 << 2)
    return given._replace(ends=given.ends - np.outer(are_over, [0, 1, 0, 1]), runs=runs)


def _fill_their_boxes(found: Alignments) -> Array:
    """Return which alignments have a box that is not empty, and either no traceback or one of the box's size."""
    sizes = found.boxes[:, 1::2] - found.boxes[:, ::2]
    spans = np.column_stack([cigars.spans(found, gap) for gap in (Alignments.DELETION, Alignments.INSERTION)])
    return (sizes > 0).all(axis=1) & ((sizes == spans).all(axis=1) | (np.diff(found.run_offsets) == 0))


def _side(encoded: EncodedRecords, whole: Segments, records: Array, ends: Array, context: SearchContext) -> HitSide:
    """Locate one side of the hits. One of nucleotides gets a segment of its own, on its strand and in its frame."""
    firsts, lasts = ends[:, 0].clip(0), ends[:, 1]
    if "nt" not in encoded.fields:
        return HitSide(encoded, whole, records, np.column_stack([firsts, lasts + 1]))
    track, codons = context.tracks[0], context.alphabet.codon_table()
    width = 1 if codons is None else 3
    directions = np.where(firsts > lasts, -1, 1)
    aligned = (np.abs(lasts - firsts) + 1) // width
    # The corrections for composition look beyond the ends of an alignment.
    room = np.minimum(firsts, lasts), _lengths(encoded, records) - 1 - np.maximum(firsts, lasts)
    before, after = (np.where(directions > 0, room, room[::-1]) // width).clip(max=_FLANK_RESIDUES)
    counts, firsts = before + aligned + after, firsts - before * width * directions
    distances = concatenate_ranges(0 * counts, width * counts) * directions.repeat(width * counts)
    positions = (encoded.offsets[records] + firsts).repeat(width * counts) + distances
    are_reverse = (directions < 0).repeat(counts).view(np.uint8)
    if "fields/nt" in encoded.arrays:
        bases = encoded.arrays["fields/nt"][positions]
    else:
        bases = track.decode(encoded.arrays["tracks/nt"][positions])
    if codons is None:
        codes = track.encode(bases)
        codes = np.where(are_reverse, track.encode(np.frombuffer(track.complements.encode(), np.uint8))[codes], codes)
    else:
        codes = codons[are_reverse, *(bases.reshape(-1, 3).T & 31)]
    segments = Segments((codes,), offsets_of(counts), Origins(records, firsts, width * directions))
    return HitSide(encoded, segments, np.arange(len(records)), np.column_stack([before, before + aligned]))
