"""A database may have clusters, a taxid for each key in `_mapping`, and a taxonomy in `_taxonomy`."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.plugin import Annotations, Taxa, offsets_of
from kinseek_alphabets.readers.mmseqs.entries import PADDED, Entries, exists, type_of
from kinseek_alphabets.readers.mmseqs.tables import KeyedTable, stretches

MEMBERS_SUFFIX = "_seq"
_BINARY_MAPPING = bytes([19, 0, 23, 12, 0])
_TAXONOMY_VERSION = 2
_NODE = np.dtype([("index", "<i4"), ("taxid", "<i4"), ("parent", "<i4"), ("rank", "<i8"), ("name", "<i8")], align=True)
_BATCH = 1 << 18


def clusters_of(path: str) -> str | None:
    """Return the part that lists the members of each cluster: Foldseek's `_clu`, or ColabFold's `_aln`."""
    return next((path + suffix for suffix in ("_clu", "_aln") if exists(path + suffix)), None)


def read_annotations(path: str) -> Annotations:
    """Return those of the database at `path`. The one with the members of clusters shares its representatives'."""
    stem = path.removesuffix(MEMBERS_SUFFIX)
    listing = clusters_of(stem) if stem != path else None
    # Padding gives ColabFold's representatives new keys. A cluster then lists its representative first.
    by_first = bool(listing and listing.endswith("_aln") and exists(stem) and type_of(stem, path) & PADDED)
    clusters = _listed_members(Entries(listing, path), by_first) if listing else None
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
    keys, done = _on_disk(index.line_count), 0
    for lines in index.blocks():
        keys[done : done + len(lines)], done = index.numbers(lines, 0), done + len(lines)
    return Annotations(
        _representatives(clusters, keys) if clusters else None,
        _taxids(mapping, keys) if mapping else None,
        read_taxonomy(taxonomy) if mapping and taxonomy else None,
    )


def _on_disk(count: int) -> Array:
    """Return zeros in a nameless file, so that the system can take their memory back."""
    import tempfile

    with tempfile.TemporaryFile() as file:
        return np.memmap(file, np.int64, "w+", shape=count)


def _records_of(wanted: Array, keys: Array) -> Array:
    """Return the index of each wanted key among the sorted `keys`, or -1."""
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)


def _listed_members(clusters: Entries, by_first: bool) -> Iterator[tuple[Array, Array]]:
    for places in clusters.batches(_BATCH):
        lines = [text.splitlines() for text in clusters.read(places, places.sizes - 1).raw()]
        try:
            members = np.array([int(line.split(None, 1)[0]) for entry in lines for line in entry], np.int64)
        except (ValueError, IndexError, OverflowError) as error:
            raise clusters.damaged(places.keys[0]) from error
        sizes = list(map(len, lines))
        yield members[offsets_of(sizes)[:-1].repeat(sizes)] if by_first else places.keys.repeat(sizes), members


def _representatives(clusters: Iterable[tuple[Array, Array]], keys: Array) -> Array:
    representatives = _on_disk(len(keys))
    for start in range(0, len(keys), _BATCH):
        representatives[start : start + _BATCH] = np.arange(start, min(start + _BATCH, len(keys)))
    for block in clusters:
        leaders, members = (_records_of(some, keys) for some in block)
        known = (members >= 0) & (leaders >= 0)
        representatives[members[known]] = leaders[known]
    return representatives


def _mapped_keys(path: str) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of keys and their taxids, from text or from pairs of uint32."""
    with Path(path).open("rb") as file:
        if file.read(len(_BINARY_MAPPING)) == _BINARY_MAPPING:
            while len(block := file.read(8 * _BATCH)) >= 8:
                pairs = np.frombuffer(block, "<u4", len(block) // 8 * 2)
                yield pairs[::2], pairs[1::2]
            return
    table = KeyedTable(path, path)
    for lines in table.blocks():
        yield table.numbers(lines, 0), table.numbers(lines, 1, empty=0)


def _taxids(path: str, keys: Array) -> Array:
    taxids = _on_disk(len(keys))
    for some, values in _mapped_keys(path):
        records = _records_of(some, keys)
        taxids[records[records >= 0]] = values[records >= 0]
    return taxids


def read_taxonomy(path: str) -> Taxa:
    """Read MMseqs2's binary taxonomy: a header, the nodes, each taxid's node, tables for ancestors, and the strings."""
    try:
        data = np.memmap(path, np.uint8, "r")
        version, count, last_taxid = struct.unpack_from("<iQi", data.data)
        if version != _TAXONOMY_VERSION:
            raise InputError(f"{path}: has format version {version}, but only {_TAXONOMY_VERSION} is known")
        nodes = np.frombuffer(data, _NODE, count, 16)
        node_of = np.frombuffer(data, "<i4", last_taxid + 1, 16 + nodes.nbytes)
        start = 16 + nodes.nbytes + node_of.nbytes + 4 * count * (5 + 2 * (2 * count).bit_length())
        size, string_count, _ = struct.unpack_from("<QII", data.data, start)
        text = np.frombuffer(data, np.uint8, size, start + 16)
        starts = np.frombuffer(data, "<u4", string_count, start + 16 + size).astype(np.int64)
        ends = np.flatnonzero(text == 0)
        ranks, names = (
            stretches(text, firsts, ends[np.searchsorted(ends, firsts)])
            for firsts in (starts[nodes["rank"]], starts[nodes["name"]])
        )
        taxids, used = nodes["taxid"].astype(np.int64), np.flatnonzero(node_of >= 0)
        merged = used[taxids[node_of[used]] != used]
    except (OSError, ValueError, IndexError, OverflowError, struct.error) as error:
        raise InputError(f"{path}: is truncated or damaged") from error
    return Taxa(taxids, nodes["parent"].astype(np.int64), ranks, names, merged, taxids[node_of[merged]])
