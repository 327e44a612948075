"""These functions give tables a copy of just the records that they use, so that they can be pickled."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import TAXON_COLUMNS, Table
from kinseek.jit import Array
from kinseek.plugin import Segments
from kinseek.store.taxonomy.tree import RECORD_NODES


def detached(tables: Sequence[Table], more_targets: Array | None = None) -> list[Table]:
    """Return the same hits without reference to a database or a plugin. Those of one search share their targets.

    The target records in `more_targets` are kept too.
    """
    targets: dict[int, HitSide] = {}
    by_targets: dict[tuple[object, ...], list[int]] = {}
    for place, table in enumerate(tables):
        # The segments of a batch with short ORFs are its own, but can be joined with those of the other batches.
        segments = table.tracks[0].name if table.target.segments.origins else table.target.segments
        by_targets.setdefault((table.target.encoded, segments), []).append(place)
    for places in by_targets.values():
        whole = HitSide.join([tables[place].target for place in places])
        records = np.unique(whole.records) if more_targets is None else np.union1d(whole.records, more_targets)
        copied = _copied(whole, records, np.unique(whole.indices) if whole.segments.origins else records)
        rows = np.split(np.arange(len(whole.indices)), np.cumsum([len(tables[place]) for place in places])[:-1])
        targets |= dict(zip(places, map(copied.take, rows), strict=True))
    return [_with_targets(table, targets[place]) for place, table in enumerate(tables)]


def _with_targets(table: Table, targets: HitSide) -> Table:
    # These columns need what is left behind: the taxonomy, and the code of plugins that are not installed.
    for name in TAXON_COLUMNS if RECORD_NODES in table.target.encoded.arrays else ():
        table.column(name)
    for name in table.column_settings.extra_columns:
        with contextlib.suppress(OptionError):  # These records lack a field that it needs.
            table.column(name)
    records, origins = table.query_records, table.query.segments.origins
    queries = _copied(table.query, records, np.flatnonzero(np.isin(origins.record, records)) if origins else records)
    settings = replace(table.column_settings, extra_columns={})
    values = {name: column for name, column in table.values.items() if name not in ("qseq", "tseq")}
    return Table(queries, targets, table.tracks, table.alignments, settings, values)


def _copied(side: HitSide, records: Array, segments: Array) -> HitSide:
    """Return the side with only these records and segments, both of which are given by their sorted indices."""
    taken = side.segments.take(segments)
    origins = taken.origins and taken.origins._replace(record=np.searchsorted(records, taken.origins.record))
    return HitSide(
        side.encoded.subset(records, with_segments=False).with_input_indices(side.encoded.input_indices(records)),
        Segments(taken.codes, taken.offsets, origins),
        np.searchsorted(segments, side.indices),
        side.bounds,
        side.frameshifts,
    )
