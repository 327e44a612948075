"""Which targets count toward the limits of a query's hits."""

from functools import partial
from typing import NamedTuple

import numpy as np

from kinseek.config.settings import SearchSettings
from kinseek.engine import selection
from kinseek.engine.batches import Found
from kinseek.engine.hits.table import Table
from kinseek.jit import Array


class Counting(NamedTuple):
    """By default all targets count. In a classification, those that can give no label do not."""

    ignored_segments: Array | None = None
    ignored_records: Array | None = None
    """A hit that goes beyond its ORF has a segment of its own, so only its record tells."""

    def best_targets(self, table: Table, most: int, settings: SearchSettings) -> Found:
        """Keep the hits of each query's `most` best targets."""
        best = partial(selection.rank_hits, most_targets=most, most_hits=None, by=settings.rank_by)
        if self.ignored_segments is None:
            return Found(*best(table))
        is_ignored = self.ignored_segments[table.target.indices]
        counted, truncated = best(table.take(np.flatnonzero(~is_ignored)))
        return Found(Table.join([counted, table.take(np.flatnonzero(is_ignored))]), truncated)
