"""A database may have clusters and taxa, which are given to its records by their keys."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.mmseqs import layout
from kinseek.plugin import Annotations, offsets_of
from kinseek_alphabets.readers.mmseqs.entries import Entries, type_of
from kinseek_alphabets.readers.mmseqs.tables import KeyedTable
from kinseek_alphabets.readers.mmseqs.taxa import places_among, read_taxids, read_taxonomy
from kinseek_alphabets.readers.mmseqs.temporary import zeros

Part = TypeVar("Part")
_BATCH = 1 << 18


def read_annotations(path: str) -> Annotations:
    """Return those of the database at `path`. The one with the members of clusters shares its representatives'."""
    stem = path.removesuffix(layout.MEMBERS_SUFFIX)
    listing = layout.clusters_of(stem) if stem != path else None
    # Padding gives ColabFold's representatives new keys. A cluster then lists its representative first.
    by_first = bool(
        listing and listing.endswith("_aln") and layout.exists(stem) and type_of(stem, path) & layout.PADDED
    )
    clusters = _listed_members(listing, path, by_first) if listing else None
    return annotations_of(f"{path}.index", path, clusters, (path, stem))


def annotations_of(
    table: str, database: str, clusters: Iterable[tuple[Array, Array]] | None, names: Sequence[str]
) -> Annotations:
    """Return the annotations of the keys of a table.

    `clusters` has blocks of the keys of representatives and of their members. The files of taxa start with the first
    of the `names` that has them.
    """
    mapping, taxonomy = (
        next((name + suffix for name in names if Path(name + suffix).is_file()), None)
        for suffix in ("_mapping", "_taxonomy")
    )
    mapping = mapping if mapping and Path(mapping).stat().st_size else None
    if not (clusters or mapping):
        return Annotations()
    index = KeyedTable(table, database)
    keys, done = zeros(index.line_count), 0
    for lines in index.blocks():
        keys[done : done + len(lines)], done = index.numbers(lines, 0), done + len(lines)
    problems = []

    def unless_damaged(read: Callable[[], Part], loss: str) -> Part | None:
        try:
            return read()
        except InputError as error:
            problems.append(f"{error}; {loss}")
            return None

    representatives = taxids = taxa = None
    if clusters:
        representatives = unless_damaged(partial(_representatives, clusters, keys), "the clusters are left out")
    if mapping:
        taxids = unless_damaged(partial(read_taxids, mapping, keys), "the taxa are left out")
    if taxids is not None and taxonomy:
        taxa = unless_damaged(partial(read_taxonomy, taxonomy), "the taxonomy is left out")
    return Annotations(representatives, taxids, taxa, problems)


def _listed_members(listing: str, database: str, by_first: bool) -> Iterator[tuple[Array, Array]]:
    clusters = Entries(listing, database)
    for places in clusters.batches(_BATCH):
        lines = [text.splitlines() for text in clusters.read(places, places.sizes - 1).raw()]
        try:
            members = np.array([int(line.split(None, 1)[0]) for entry in lines for line in entry], np.int64)
        except (ValueError, IndexError, OverflowError) as error:
            raise clusters.damaged(places.keys[0]) from error
        sizes = list(map(len, lines))
        yield members[offsets_of(sizes)[:-1].repeat(sizes)] if by_first else places.keys.repeat(sizes), members


def _representatives(clusters: Iterable[tuple[Array, Array]], keys: Array) -> Array:
    representatives = zeros(len(keys))
    for start in range(0, len(keys), _BATCH):
        representatives[start : start + _BATCH] = np.arange(start, min(start + _BATCH, len(keys)))
    for block in clusters:
        leaders, members = (places_among(some, keys) for some in block)
        known = (members >= 0) & (leaders >= 0)
        representatives[members[known]] = leaders[known]
    return representatives
