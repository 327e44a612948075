"""A `HitSource` is the table behind one query's hits, from which their other columns are computed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kinseek.engine.hits.detaching import detached
from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin import Overview
from kinseek.store.container import Reading

LONGEST_PICKLED_RECORD = 100_000
"""Each query's hits take their own copy of their records into a pickle, which for chromosomes would be too much."""


def reading(*tables: Table) -> Reading:
    """Return the context in which to compute their columns, which read the records, and so perhaps a mapped file."""
    sides = (side for table in tables for side in (table.query, table.target))
    return Reading(*{id(side.encoded.source): side.encoded.source for side in sides}.values())


class SearchFacts(NamedTuple):
    """This is what writing the hits needs to know about their search."""

    overview: Overview
    input_paths: Sequence[str]
    """No output may overwrite one of these."""

    def for_detached(self, tables: Iterable[Table]) -> "SearchFacts":
        """Return facts that can be pickled. They know only the targets of these detached tables."""
        styles = {table.target.encoded: table.column_settings.ids for table in tables}
        targets = [target for encoded, style in styles.items() for target in encoded.ids_and_lengths(style)]
        return self._replace(overview=replace(self.overview, targets=partial(iter, targets)))


@dataclass(frozen=True, eq=False)
class HitSource:
    table: Table
    query: int
    """This is the index of the query's record in the table's batch."""
    first_row: int
    """Hits count their rows from here."""
    search: SearchFacts

    def value(self, name: str, row: int) -> Any:
        """Return one hit's value in a column."""
        if name in self.table.values:
            return self.table.column(name).item(self.first_row + row)
        with reading(self.table):
            return self.table.column(name).item(self.first_row + row)

    def table_of(self, rows: Array) -> Table:
        """Return a table of this query alone, with these of its hits."""
        return replace(self.table.take(self.first_row + rows), only_query=self.query)

    def __reduce__(self) -> tuple[Any, ...]:
        table = self.table_of(np.arange(len(self.table.rows_of(self.query))))
        with reading(table):
            query_length = np.diff(table.query.encoded.offsets[self.query : self.query + 2])
            if np.concatenate([query_length, table.target.lengths]).max() > LONGEST_PICKLED_RECORD:
                return tuple, ()
            (table,) = detached([table])
        return HitSource, (table, 0, 0, self.search.for_detached([table]))
