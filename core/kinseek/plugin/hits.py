"""Outputs, and plugins that add columns, see hits through these types."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Protocol

from kinseek.jit import Array
from kinseek.plugin.alignments import Alignments
from kinseek.plugin.records import Records, Texts


class HitTable(Protocol):
    """A hit table holds the hits of one batch. Queries are in input order, and each one's hits are best first."""

    @property
    def query_ids(self) -> list[str]:
        """Return the id of every query of the batch, whether it has hits or not."""

    @property
    def query_offsets(self) -> Array:
        """Query q owns rows `query_offsets[q]` to `query_offsets[q + 1]`."""

    @property
    def queries(self) -> Records:
        """Return the records of the same queries."""

    @property
    def alignments(self) -> Alignments:
        """Return an alignment for each hit, in the coordinates of the segments."""

    @property
    def options(self) -> Mapping[str, Any]:
        """Return the values of the alphabet's options, by name."""

    def __len__(self) -> int: ...

    def fields(self, side: Literal["query", "target"]) -> Sequence[str]:
        """Return the fields that the records on one side have."""

    def records(self, side: Literal["query", "target"]) -> tuple[Records, Array]:
        """Return the distinct records on one side of the hits, and for each hit the index of its own among them."""

    def to_arrow(self, names: Sequence[str]) -> Any:
        """Return these columns as a `pyarrow.Table`."""

    def column(self, name: str) -> Array:
        """Return an array with a value for each hit: numbers, or strings as objects. docs/search.md lists the names."""

    def ids(self, side: Literal["query", "target"]) -> Texts:
        """Return the column `query` or `target` as `Texts`, which takes no Python string for each hit."""


@dataclass(frozen=True)
class Columns:
    """This declares output columns that are computed together."""

    names: tuple[str, ...]
    compute: Callable[[HitTable], Sequence[Array]]
    """This returns an array for each name, with a value for each hit: numbers, or strings as objects."""
    _: KW_ONLY
    query_fields: tuple[str, ...] = ()
    target_fields: tuple[str, ...] = ()
    """The records of the queries and of the targets must have these fields."""
