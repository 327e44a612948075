"""Read a taxonomy in the layout of NCBI's taxdump."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kinseek.base.byte_sources import ByteSource, decompress_and_decode, open_source
from kinseek.base.errors import InputError
from kinseek.io.archives import archive_members, is_archive
from kinseek.io.listing import regular_files
from kinseek.io.rows import Rows, read_rows
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array, kernel
from kinseek.plugin import Taxa, Texts, offsets_of
from kinseek.store.encoded_records import text_arrays
from kinseek.store.taxonomy.tree import DELETED, ROOT

_FILE = re.compile(r"(nodes|names|merged|delnodes)\.dmp(\.\w+)?")
_TAXID, _MOST_TITLE_LINES = "a taxid", 10
_NONE = np.zeros(0, np.int64)


def _files(path: str) -> Iterator[tuple[str, ByteSource]]:
    if Path(path).is_dir():
        for file in regular_files([path]) or ():
            if Path(file).parent == Path(path) and (match := _FILE.fullmatch(Path(file).name)):
                with contextlib.closing(open_source(file)) as source:
                    yield match[1], source
        return
    with contextlib.closing(open_source(path)) as archive:
        if not is_archive(archive):
            raise InputError(f"{path}: must be a folder or an archive with nodes.dmp and names.dmp")
        for member in archive_members(archive):
            if match := _FILE.fullmatch(Path(member.name).name):
                yield match[1], decompress_and_decode(member)


def _rows(source: ByteSource) -> Iterator[Rows]:
    """Yield the rows below any title or header. A spreadsheet may have put its own separator in place of the bars."""
    lines = source.peek().splitlines()[:_MOST_TITLE_LINES]
    starts = (re.match(rb'\s*"?\d+"?[ \t]*([|,;\t]|$)', line) for line in lines)
    number, start = next(((number, start) for number, start in enumerate(starts, 1) if start), (1, None))
    separator = start[1] if start and start[1] else b"|"
    return read_rows(source, ord(separator), 4, quotes=separator != b"|", first_line=number)


def _columns(kind: str, rows: Rows) -> tuple[Array, Array, Texts]:
    """Return a block's taxids, the taxids that they lead to (parents or successors), and their ranks or names."""
    if kind == "names":
        classes = rows.column(3)
        rows = rows.take(classes.equal_to("scientific name") | (classes.starts == classes.stops))
    taxids = rows.integers(0, _TAXID)
    others = rows.integers(1, _TAXID) if kind in ("nodes", "merged") else taxids
    return taxids, others, rows.column(1 if kind == "names" else 2).texts()


def _joined(blocks: Sequence[tuple[Array, Array, Texts]]) -> tuple[Array, Array, Texts]:
    taxids, others, texts = zip(*blocks, (np.zeros(0, np.int64), np.zeros(0, np.int64), Texts.of([])), strict=True)
    return np.concatenate(taxids), np.concatenate(others), Texts.join(texts)


def _places(known: Array, taxids: Array) -> Array:
    """Return the index of each taxid in the sorted `known`, or -1."""
    places = np.searchsorted(known, taxids).clip(0, len(known) - 1)
    return np.where(known[places] == taxids, places, -1)


def read_table(kind: str, source: ByteSource) -> tuple[Array, Array, Texts]:
    """Return the `_columns` of a whole file, such as "nodes" or "names"."""
    return _joined([_columns(kind, rows) for rows in _rows(source)])


def read_taxdump(path: str) -> dict[str, Array]:
    """Read a folder or an archive of .dmp files into the arrays of a `Taxonomy`."""
    tables = {kind: read_table(kind, source) for kind, source in _files(path)}
    for kind in ("nodes", "names"):
        if kind not in tables or not len(tables[kind][0]):
            raise InputError(f"{path}: has no {kind}.dmp, or an empty one")
    (taxids, parents, ranks), (named, _, names) = tables["nodes"], tables["names"]
    distinct, name_rows = np.unique(named, return_index=True)
    if (places := _places(distinct, taxids)).min() < 0 and taxids[places.argmin()]:
        raise InputError(f"{path}: names.dmp: the taxid {taxids[places.argmin()]} has no scientific name")
    (merged, successors, _), (deleted, *_) = (tables.get(kind) or _joined([]) for kind in ("merged", "delnodes"))
    taxa = Taxa(taxids, parents, ranks, names.take(name_rows[places]), merged, successors)
    return taxonomy_arrays(f"{path}: nodes.dmp", taxa, deleted)


def taxonomy_arrays(place: str, taxa: Taxa, deleted: Array = _NONE) -> dict[str, Array]:
    """Return the arrays of a `Taxonomy`. An error starts with `place`."""
    taxids, parent_ids, ranks, names, merged, successors = taxa
    known, rows = np.unique(taxids, return_index=True)
    if len(wrong := taxids[(parent_ids != parent_ids[rows][_places(known, taxids)]) | (taxids == 0)]):
        cause = "has two parents" if wrong[0] else "is kept for the unclassified"
        raise InputError(f"{place}: the taxid {wrong[0]} {cause}")
    order, parents, ends = _tree(place, known, parent_ids[rows])
    numbers = np.argsort(order) + ROOT
    ranks = Texts.join([Texts.of(["no rank"]), ranks.take(rows[order])])
    distinct, rank_codes = np.unique(SpanIndex(Spans.of(ranks)).firsts, return_inverse=True)

    by_id = np.argsort(merged)
    for _ in range(8 if len(merged) else 0):  # A successor may have been merged in turn.
        onward = np.where(_places(known, successors) < 0, _places(merged[by_id], successors), -1)
        successors = np.where(onward < 0, successors, successors[by_id[onward]])
    lookup, firsts = np.unique(np.concatenate([[0], known, merged, deleted]), return_index=True)
    targets = np.concatenate(
        [[0], numbers, np.append(numbers, DELETED)[_places(known, successors)], np.full(len(deleted), DELETED)]
    )
    return {
        "taxonomy/taxids": np.append(0, known[order]),
        "taxonomy/parents": parents,
        "taxonomy/ends": ends,
        "taxonomy/ranks": rank_codes.astype(np.int32),
        **text_arrays("taxonomy/rank_names", ranks.take(distinct)),
        **text_arrays("taxonomy/names", Texts.join([Texts.of(["unclassified"]), names.take(rows[order])])),
        "taxonomy/lookup/taxids": lookup,
        "taxonomy/lookup/nodes": targets[firsts].astype(np.int32),
    }


def _tree(place: str, taxids: Array, parent_ids: Array) -> tuple[Array, Array, Array]:
    """Return the taxids' indices in depth-first order; and for each node, its parent and the end of its clade."""
    is_root, parents = (parent_ids == taxids) | (parent_ids == 0), _places(taxids, parent_ids)
    if len(orphans := np.flatnonzero((parents < 0) & ~is_root)):
        raise InputError(f"{place}: the parent {parent_ids[orphans[0]]} of the taxid {taxids[orphans[0]]} is missing")
    if len(roots := np.flatnonzero(is_root)) != 1:
        raise InputError(f"{place}: has {len(roots)} taxids that are their own parent, but must have one, the root")
    parents[roots] = len(taxids)
    children = offsets_of(np.bincount(parents)), np.argsort(parents, kind="stable")
    numbers, ends = np.zeros(len(taxids) + 1, np.int64), np.ones(len(taxids) + 1, np.int32)
    _number_depth_first(int(roots[0]), parents, children, children[0].copy(), numbers, ends)
    if not numbers[:-1].all():
        raise InputError(f"{place}: the ancestors of the taxid {taxids[numbers[:-1].argmin()]} form a cycle")
    order = np.argsort(numbers[:-1])
    return order, np.append(0, numbers[parents[order]].clip(ROOT)).astype(np.int32), ends


@kernel
def _number_depth_first(
    node: int, parents: Array, children: tuple[Array, Array], cursors: Array, numbers: Array, ends: Array
) -> None:
    offsets, members = children
    numbers[node], count = ROOT, ROOT + 1
    while node < len(parents):
        if cursors[node] < offsets[node + 1]:
            cursors[node] += 1
            node = members[cursors[node] - 1]
            numbers[node], count = count, count + 1
        else:
            ends[numbers[node]], node = count, parents[node]
