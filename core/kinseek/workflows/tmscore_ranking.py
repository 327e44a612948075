"""In its TM-align mode, Foldseek ranks hits by a TM-score, and writes that in place of the E-value."""

from functools import partial
from typing import Any

import numpy as np

from kinseek.api.results import Results
from kinseek.api.session import search_once
from kinseek.config.resolving import resolve_settings
from kinseek.engine.batches import BatchResult
from kinseek.engine.pipeline import Pipeline


def search_by_tmscore(column: str, replaces_statistics: bool, query: Any, target: Any, **options: Any) -> Results:
    """Search, and sort each query's hits by this column, highest first.

    With `replaces_statistics`, `evalue` then holds the column, and `bits` 100 times `qtmscore`, rounded down.
    """
    return search_once(resolve_settings(options), query, target, partial(_ranked, column, replaces_statistics))


def _ranked(column: str, replaces_statistics: bool, _: Pipeline, result: BatchResult) -> BatchResult:
    table = result.table
    table = table.take(np.lexsort((-table.column(column), table.query.records)))
    if replaces_statistics:
        table.column("prob")  # This needs the real bits.
        bits = np.floor(100 * table.column("qtmscore").round(5))
        table.values.update(evalue=table.column(column), bits=bits, mmseqs_bits=bits)
    return BatchResult(table, result.truncated_queries)
