"""A reader may know the clusters and the taxa of its records."""

from collections.abc import Sequence
from typing import NamedTuple

from kinseek.jit import Array
from kinseek.plugin.records import Texts


class Taxa(NamedTuple):
    """This is a taxonomy, with a row for each taxon. The root is its own parent."""

    taxids: Array
    parents: Array
    ranks: Texts
    names: Texts
    merged: Array
    """These are taxids that are no longer used. `successors` has the one that stands for each."""
    successors: Array


class Annotations(NamedTuple):
    """The arrays have an integer for each record, in the order in which they are read. None stands for unknown."""

    representatives: Array | None = None
    """This is the index of each record's representative."""
    taxids: Array | None = None
    """A record without a taxon has 0."""
    taxa: Taxa | None = None
    problems: Sequence[str] = ()
    """Each of these is a warning about a part that is damaged, and was left out so that the others can be used."""
    further_taxids: Array | None = None
    """Each row has a record's index and another taxid of it. The record then gets the common ancestor of all."""
