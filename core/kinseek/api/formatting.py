"""A `BatchFormatter` has an output plugin turn tables into text: on a search's threads if it can, in bounded memory."""

from typing import BinaryIO, NamedTuple, cast

import numpy as np

from kinseek.api.hit_sources import reading
from kinseek.base.buffers import KeptWrites, write_buffer
from kinseek.base.report import StageTimer
from kinseek.engine.hits.table import Table
from kinseek.plugin import Output, Workers

_PIECE_BYTES = 1 << 23
"""A stateless output gets about this much text to make at once, which may take several times the memory."""
_FIRST_BYTES_PER_HIT = 1000


class _Prepared(NamedTuple):
    """The text of a table's first queries."""

    parts: list[memoryview]
    query_count: int


class BatchFormatter:
    def __init__(self, output: Output, workers: Workers | None, timer: StageTimer) -> None:
        self._output, self._workers, self._timer = output, workers, timer
        self._prepared: dict[Table, _Prepared] = {}
        self._bytes_per_hit = _FIRST_BYTES_PER_HIT
        """This is as in the latest piece of text."""

    def prepare(self, most_bytes: int, table: Table) -> int:
        """Do work for `write` ahead, on any thread. Stop at about this much text, and return how much there is."""
        with self._timer.timing("output"), reading(table):
            if not (self._output.is_stateless and most_bytes):
                self._compute_columns(table)
                return 0
            parts, done, size = list[memoryview](), 0, 0
            while done < len(table.query_records) and size < most_bytes:
                more, done = self._next_piece(table, done)
                parts += more
                size += sum(map(len, more))
        self._prepared[table] = _Prepared(parts, done)
        return size

    def write(self, table: Table, stream: BinaryIO) -> None:
        with self._timer.timing("output"), reading(table):
            if not self._output.is_stateless:
                self._output.write(table, stream)
                return
            parts, done = self._prepared.pop(table, _Prepared([], 0))
            while parts or done < len(table.query_records):
                if not parts:
                    parts, done = self._next_piece(table, done)
                for part in parts:
                    write_buffer(stream, part)
                parts = []

    def _compute_columns(self, table: Table) -> None:
        if self._workers:
            table.compute_plugin_columns(self._output.needed_columns(), self._workers)

    def _next_piece(self, table: Table, start: int) -> tuple[list[memoryview], int]:
        """Return the text of some queries from `start` on, and the first query after them."""
        offsets, most_hits = table.query_offsets, _PIECE_BYTES // self._bytes_per_hit
        stop = max(start + 1, int(np.searchsorted(offsets, offsets[start] + most_hits, "right")) - 1)
        piece = table.of_queries(start, stop)
        self._compute_columns(piece)
        with KeptWrites() as kept:
            self._output.write(piece, cast(BinaryIO, kept))
        if len(piece):
            self._bytes_per_hit = sum(map(len, kept.parts)) // len(piece) + 1
        return kept.parts, stop
