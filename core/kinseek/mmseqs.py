"""These functions are for programs that speak MMseqs2's language. Importing this module loads no NumPy.

The names outside `__all__` serve `kinseek-mmseqs` alone, and may change in any release.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, cast

from kinseek.base.accessions import accession
from kinseek.base.errors import OptionError

if TYPE_CHECKING:
    from kinseek.jit import Array
    from kinseek.workflows.given_alignments import AlignmentSource as AlignmentSource
    from kinseek.workflows.given_alignments import GivenAlignments as GivenAlignments
    from kinseek.workflows.given_alignments import given_hits as given_hits

__all__ = ["accession", "keywords"]


def keywords(flags: Sequence[str], function: Callable[..., Any]) -> dict[str, Any]:
    """Translate flags of MMseqs2 or Foldseek into the keywords of a function such as `search` or `cluster`.

    As in `kinseek easy-search`, a flag that only tunes their internals is logged and ignored, and one that would
    change the results is refused if kinseek lacks it. `-v` is left to the caller.
    """
    import inspect
    import logging

    from kinseek.config.mmseqs_flags import translate

    takes = inspect.signature(function).parameters
    paths, options, notices, _ = translate(flags, takes)
    if paths:
        raise OptionError(f"{paths[0]} is not a flag")
    for notice in notices:
        logging.getLogger("kinseek").warning("%s", notice)
    return {name: value for name, value in options.items() if name in takes}


class DatabaseReader(Protocol):
    """This is what `kinseek-mmseqs` asks of the reader of MMseqs2's databases."""

    def keys(self, path: str) -> tuple["Array", "Array"]:
        """Return the key of each entry in the order of reading, and whether it has residues and so is a record."""

    def with_members(self, path: str) -> str:
        """Return the database that is read in place of this one, if the members of its clusters are wanted."""

    def taxids(self, mapping: str, keys: "Array") -> "Array":
        """Return the taxid that the file DB_mapping has for each of the sorted keys, or 0."""


def database_reader() -> DatabaseReader:
    """Return the plugin that reads MMseqs2's databases in a search."""
    from kinseek.config.choosing import instance_of
    from kinseek.plugin import Reader

    return cast(DatabaseReader, instance_of(Reader, "mmseqs"))


def __getattr__(name: str) -> Any:
    if name not in ("AlignmentSource", "GivenAlignments", "given_hits"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from kinseek.workflows import given_alignments

    return getattr(given_alignments, name)
