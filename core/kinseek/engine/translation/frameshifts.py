"""With `frameshift`, the hits of ORFs only show where to look, and are replaced by alignments across the frames.

The protein is the profile, whichever side it is on.
"""

from dataclasses import replace

import numpy as np

from kinseek.engine.alignment import AlignmentStage
from kinseek.engine.batches import QueryBatch
from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.range_culling import outranked
from kinseek.engine.hits.table import Table
from kinseek.engine.selection import record_ranges
from kinseek.engine.translation.codons import BASES
from kinseek.engine.translation.frame_band import Costs
from kinseek.engine.translation.frame_search import MARGIN, FrameSearch, Pieces, grouped
from kinseek.engine.translation.splicing import spliced
from kinseek.jit import Array
from kinseek.plugin import Alignments, Pairs, Profiles, SearchContext
from kinseek.plugin.ragged import run_starts

SEED_EVALUE = 1.0
"""An ORF's hit is followed up if it reaches this E-value, counted for that ORF alone."""
LEAST_SEEN_SHARE = 0.5
"""Of two equally good alignments on one stretch, the pieces of one score at least this share of the other's."""
HONEST_SHIFT_NATS = 4.8
"""Cheaper frameshifts would raise the chance scores above the calibrated ones, so E-values charge at least this."""


def contenders(table: Table, top: float) -> Array:
    """Return the rows of the pieces whose whole may come within `top` percent of the best on its stretch of the DNA."""
    pieces, _ = _pieces_of(table)
    order, band_of = grouped(pieces)
    firsts, ranges = run_starts(band_of), record_ranges(table.target)[order]
    ranges = np.column_stack([np.minimum.reduceat(ranges[:, 0], firsts), np.maximum.reduceat(ranges[:, 1], firsts)])
    records, sums = table.target.records[order[firsts]], np.add.reduceat(pieces.scores[order], firsts)
    ranked, is_dropped = np.lexsort((-sums, records)), np.empty(len(firsts), bool)
    lenient = 100 - LEAST_SEEN_SHARE * (100 - top)
    is_dropped[ranked] = outranked(records[ranked], ranges[ranked], sums[ranked], None, lenient)
    return np.sort(order[~is_dropped[band_of]])


def align_pieces(
    table: Table, profiles: Profiles, cost: int, context: SearchContext
) -> tuple[Array, Alignments, HitSide]:
    """Align across frames where the table's hits lie. Its queries are proteins, and `profiles` are its distinct ones.

    Return a row of the table for each new alignment, the alignments, and their DNA side. Their scores include the
    frameshifts, and their `pairs` are the indices of their profiles.
    """
    dna, codon_table = table.target, context.alphabet.codon_table()
    assert codon_table is not None
    pieces, rows = _pieces_of(table)
    search = FrameSearch(profiles, dna.encoded.arrays[BASES], codon_table, Costs(context.gaps, cost), context.workers)
    found = search.alignments(pieces)
    found = found.take(np.lexsort((found.boxes[:, 2], -found.scores, found.pairs)))
    found = found.take(np.flatnonzero(~outranked(found.pairs, found.boxes[:, 2:], found.scores, most=1)))
    rows = rows[found.pairs]
    found, side = spliced(found, dna.records[rows], pieces.directions[rows], dna.encoded, codon_table)
    return rows, replace(found, pairs=pieces.profiles[rows]), side


def scored(
    stage: AlignmentStage, proteins: QueryBatch, indices: Array, profiles: Profiles, found: Alignments, dna: HitSide
) -> Table:
    """Return the hits for what `align_pieces` gave. The stage has the segments of `dna` as its targets."""
    numbers, cost = np.arange(len(found)), stage.settings.frameshift
    honest_cost = max(round(HONEST_SHIFT_NATS / stage.context.nats_per_score), cost)
    in_frame = replace(found, pairs=numbers, scores=found.scores + cost * dna.frameshift_counts)
    pairs = Pairs(found.pairs, numbers, found.scores)
    table = stage.scored(proteins, indices, profiles, pairs, in_frame, honest_cost * dna.frameshift_counts)
    kept = table.alignments.pairs
    return replace(table, target=dna.take(kept), alignments=replace(table.alignments, scores=found.scores[kept]))


def _pieces_of(table: Table) -> tuple[Pieces, Array]:
    """Return the hits as pieces, and a row of the table for each pair of a protein and a strand."""
    dna, profiles = table.target, np.unique(table.query.indices, return_inverse=True)[1]
    (first, last), lengths, is_forward = dna.ends, dna.lengths, dna.frames > 0
    keys = profiles << 33 | dna.records.astype(np.int64) << 1 | is_forward
    _, rows, pairs = np.unique(keys, return_index=True, return_inverse=True)
    starts, stops = np.where(is_forward, first - 1, lengths - first), np.where(is_forward, last, lengths - last + 1)
    pieces = Pieces(
        pairs=pairs,
        profiles=profiles,
        origins=dna.encoded.offsets[dna.records] + np.where(is_forward, 0, lengths - 1),
        directions=np.where(is_forward, 1, -1),
        scores=table.alignments.scores,
        boxes=np.column_stack([table.query.bounds, starts, stops]),
        limits=np.column_stack([0 * lengths, lengths]),
        margins=np.full(len(table), MARGIN),
    )
    return pieces, rows
