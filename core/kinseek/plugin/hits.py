"""Outputs, and plugins that add columns, see hits through these types."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Protocol

from kinseek.jit import Array
from kinseek.plugin.alignments import Alignments
from kinseek.plugin.records import Records


class HitTable(Protocol):
    """The hits of a batch of queries: queries in input order, and each one's hits best first."""

    @property
    def query_ids(self) -> list[str]:
        """Every query of the batch, with hits or not."""

    @property
    def query_offsets(self) -> Array:
        """Query q owns rows `query_offsets[q]` to `query_offsets[q + 1]`."""

    @property
    def queries(self) -> Records:
        """The same queries' records."""

    @property
    def alignments(self) -> Alignments:
        """One per hit, in the coordinates of the segments."""

    def __len__(self) -> int: ...

    def fields(self, side: Literal["query", "target"]) -> Sequence[str]:
        """The fields that the records on one side have."""

    def records(self, side: Literal["query", "target"]) -> tuple[Records, Array]:
        """The distinct records on one side of the hits, and for each hit the index of its own among them."""

    def to_arrow(self, names: Sequence[str]) -> Any:
        """These columns as a `pyarrow.Table`."""

    def column(self, name: str) -> Array:
        """A value per hit: numbers, or strings as objects. docs/search.md lists the names."""


@dataclass(frozen=True)
class Columns:
    """Output columns that are worked out together."""

    names: tuple[str, ...]
    compute: Callable[[HitTable], Sequence[Array]]
    """An array for each name, with a value per hit: numbers, or strings as objects."""
    _: KW_ONLY
    query_fields: tuple[str, ...] = ()
    target_fields: tuple[str, ...] = ()
    """The fields that the records of each side must have."""
