"""These rules cut each query's hits as DIAMOND does: by its own E-values and bit scores, after the filters."""

from dataclasses import dataclass, replace

import numpy as np

from kinseek.compat.diamond.realigning import realigned
from kinseek.engine.batches import BatchResult
from kinseek.engine.hits.range_culling import outranked
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.selection import record_ranges
from kinseek.jit import Array
from kinseek.plugin import CODE_BITS
from kinseek.plugin.ragged import places_in_groups, run_starts
from kinseek.scoring.diamond_scale import Gumbel

_RARE_LETTERS = "UO"
_AS_X = str.maketrans(dict.fromkeys(_RARE_LETTERS, "X"))


@dataclass(frozen=True, kw_only=True)
class Culling:
    """An instance is a `BatchPostprocessor`. A count of 0 sets no limit, and the other numbers are percentages."""

    realigns: bool
    lacks_rare_letters: bool
    """This is true if the database has X in place of U and O, as a .dmnd file has."""
    gumbel: Gumbel
    evalue: float
    least_bits: float
    database_residues: int
    """E-values are for this many, unless it is 0."""
    most_targets: int
    most_per_target: int
    top: float | None
    """If this is given, a target's best hit must be within this much of the query's best bit score."""
    identity: float
    query_cover: float
    target_cover: float
    drops_self_hits: bool
    by_range: bool = False
    """If this is set, `most_targets` and `top` count for each stretch of a query."""

    def __call__(self, pipeline: Pipeline, result: BatchResult) -> BatchResult:
        table = _without_rare_letters(result.table) if self.lacks_rare_letters else result.table
        table = realigned(pipeline, table) if self.realigns else table
        table.values["evalue"] = self._evalues(table)
        table = table.take(np.flatnonzero(self._passes(table)))
        queries, bits = table.query.records, table.column("diamond_bits")
        by_evalue = [table.values["evalue"]] if self.top is None and not self.by_range else []
        table = table.take(order := np.lexsort((table.target.records, -bits, *by_evalue, queries)))
        queries, bits = queries[order], bits[order]
        _, firsts, pair_of = np.unique(
            queries.astype(np.int64) << 32 | table.target.records, return_index=True, return_inverse=True
        )
        # As in DIAMOND, a target's further hits follow its best one.
        order = np.argsort(firsts[pair_of], kind="stable")
        best_of_pair = firsts[pair_of][order]
        starts, places = run_starts(best_of_pair), places_in_groups(best_of_pair)
        kept = places < (self.most_per_target or np.inf)
        if self.by_range:
            rows, most = np.sort(order[kept]), self.most_targets if self.top is None else None
            dropped = outranked(queries[rows], record_ranges(table.query)[rows], bits[rows], most, self.top)
            kept &= ~np.isin(order, rows[dropped])
        elif self.top is None:
            target_places = np.repeat(places_in_groups(queries[order[starts]]), np.diff(starts, append=len(order)))
            kept &= target_places < (self.most_targets or np.inf)
        else:
            kept &= bits[best_of_pair] >= (1 - self.top / 100) * bits[np.searchsorted(queries, queries[order])]
        return result._replace(table=table.take(order[kept]))

    def _evalues(self, table: Table) -> Array:
        query, residues = table.query, self.database_residues or int(table.target.encoded.offsets[-1])
        lengths = (query.lengths - np.abs(query.frames) + 1) // 3 if query.segments.origins else query.lengths
        return self.gumbel.evalues(table.column("diamond_raw"), lengths, table.target.lengths, residues)

    def _passes(self, table: Table) -> Array:
        passes = (table.values["evalue"] <= self.evalue) & (table.column("diamond_bits") >= self.least_bits)
        passes &= (100 * table.query.coverage >= self.query_cover - 1e-9) & (
            100 * table.target.coverage >= self.target_cover - 1e-9
        )
        if self.identity:
            passes &= table.column("pident") >= self.identity - 1e-9
        if self.drops_self_hits:
            same_ids = np.flatnonzero(table.column("query") == table.column("target"))
            letters = zip(*map(table.take(same_ids).column, ("qseq", "tseq")), strict=True)
            passes[same_ids] &= np.array([q.translate(_AS_X) != t.translate(_AS_X) for q, t in letters], bool)
        return passes


def _without_rare_letters(table: Table) -> Table:
    """Put X for U and O in the queries, so that a protein is identical to its record in the database."""
    (track,), segments = table.tracks, table.query.segments
    is_rare = np.isin(segments.codes[0] & CODE_BITS, [track.letters.index(letter) for letter in _RARE_LETTERS])
    if not is_rare.any():
        return table
    codes = np.where(is_rare, np.uint8(track.wildcard_code), segments.codes[0])
    return replace(table, query=replace(table.query, segments=replace(segments, codes=(codes,))))
