"""These are the types that go into and come out of a pipeline."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin import Segments
from kinseek.store.encoded_records import EncodedRecords


class QueryBatch(NamedTuple):
    """This is a batch of encoded queries."""

    encoded: EncodedRecords
    segments: Segments
    trials: Callable[[Array, Array], Array]
    """Given the query and target segment of each pair, this returns the number of pairs that its E-value counts."""
    predicted: Mapping[str, Array] | None = None
    """These are the fields of the profiles of all segments, if a model had to run before they could be encoded."""


class Found(NamedTuple):
    """The hits of some queries."""

    table: Table
    truncated: set[int]
    """The query records that filled `max_seqs` with significant hits."""


class BatchResult(NamedTuple):
    """This is the outcome of searching one batch of queries."""

    table: Table
    truncated_queries: int
    """This many queries filled `max_seqs` with significant hits, and so may have more than were found."""
    output_bytes: int = 0
    """The hits' text takes this much memory until it is written."""


def segments_per_record(segments: Segments) -> Array:
    """Return, for each segment, the number of segments that its record has."""
    records = segments.origins.record if segments.origins else np.arange(len(segments))
    return np.bincount(records)[records]
