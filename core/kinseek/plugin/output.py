"""An output writes hits in one file format."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, ClassVar

from kinseek.plugin.base import Plugin
from kinseek.plugin.hits import HitTable

_DOMAIN_COLUMNS = """
    query target tacc clan qstart qend envstart envend qlen tstart tend tlen evalue bits seqevalue seqbits tdesc
    definition
"""
_OPTIONAL_COLUMNS = ("clan", "envstart", "envend", "seqevalue", "seqbits", "definition")


@dataclass(frozen=True, kw_only=True)
class Overview:
    """An overview tells an output about the search, before the first hit."""

    alphabet: str
    track: str
    """Aligned letters are reported in the track with this name."""
    query_fields: Sequence[str]
    target_fields: Sequence[str]
    targets: Callable[[], Iterator[tuple[str, int]]]
    """This yields each target's id and its length in residues."""
    has_taxonomy: bool = False
    circular: bool = False
    """This is true if a hit may run across the origin of its query, to a position beyond the query's length."""
    multimer: bool = False
    """This is true if the hits are the pairs of chains of assignments, and have the columns of complexes."""
    keep_rows: Callable[[Sequence[bytes]], Sequence[int]] | None = None
    """This is the diversity filter, if the user set one. It returns the indices of the rows of A3M to write."""
    extra_columns: Sequence[str] = ()
    """The hits have these columns too, beside those of the core and the installed plugins."""
    is_nucleotide: bool = False
    """This is true if the letters of `track` are bases, as they always are in the track `nt`."""
    rescored: bool = False
    """This is true if a rescorer gave the scores. The hits then have the columns envstart and envend."""
    domains: bool = False
    """This is true if the hits are the domains that `annotate` found, which stand in their order along each query."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_nucleotide", self.is_nucleotide or self.track == "nt")

    def domain_columns(self) -> list[str]:
        """Return the default columns of a table of `domains`."""
        return [name for name in _DOMAIN_COLUMNS.split() if name not in _OPTIONAL_COLUMNS or name in self.extra_columns]

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()  # The pickles of release 0.2 lack `is_nucleotide`.


class Output(Plugin):
    """An output streams hits to a file. Unless it `is_stateless`, its methods are called in order, from one thread."""

    kind = "output"
    filters_rows: ClassVar[bool] = False
    """Set this if the output applies `Overview.keep_rows`."""
    is_stateless: ClassVar[bool] = False
    """Set this if `write` changes no attribute. Several threads then call it at once, each with a stream of its own."""

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        if "write" in vars(cls):  # What its base class promised was about another method.
            cls.is_stateless = vars(cls).get("is_stateless", False)

    def needed_columns(self) -> Sequence[str]:
        """Return the columns that `write` will ask for, so that they are checked first, and made on workers."""
        return ()

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        """Write what comes before the first hit, or raise `OptionError` if the search does not fit the format."""

    @abstractmethod
    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        """Write one batch."""

    def end(self, stream: BinaryIO) -> None:
        """Write what comes after the last hit."""
