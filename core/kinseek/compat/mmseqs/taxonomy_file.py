"""DB_taxonomy is MMseqs2's tree as it has it in memory, with the tables by which it finds common ancestors."""

import struct
from typing import BinaryIO

import numpy as np

from kinseek.compat.mmseqs import layout
from kinseek.jit import Array
from kinseek.plugin import Taxa, offsets_of


def _euler_tour(parents: list[int]) -> tuple[Array, Array, Array]:
    """Return the nodes as a walk around the tree meets them, their depths, and each node's first place in the walk.

    The nodes are numbered depth first, from the root.
    """
    tour, depths, firsts, path = [0], [0], [0], [0]
    for node, parent in enumerate([*parents[1:], -1], 1):
        while path and path[-1] != parent:
            path.pop()
            tour.append(path[-1] if path else 0)
            depths.append(len(path) - 1)
        if parent >= 0:
            firsts.append(len(tour))
            tour.append(node)
            depths.append(len(path))
            path.append(node)
    return np.array(tour, "<i4"), np.array(depths, "<i4"), np.array(firsts, "<i4")


def _shallowest(depths: Array) -> Array:
    """Return a table with the place of the least depth among 2 ** column places from each row on."""
    table = np.zeros((len(depths), len(depths).bit_length()), "<i4")
    table[:, 0] = np.arange(len(depths))
    for column in range(1, table.shape[1]):
        rows, half = len(depths) - (1 << column) + 1, 1 << column - 1
        left, right = table[:rows, column - 1], table[half : half + rows, column - 1]
        table[:rows, column] = np.where(depths[left] < depths[right], left, right)
    return table


def write_taxonomy(taxa: Taxa, file: BinaryIO) -> None:
    """Write taxa that are in depth-first order."""
    count, last = len(taxa.taxids), int(max(taxa.taxids.max(), taxa.merged.max(initial=0)))
    node_of = np.full(last + 1, -1, "<i4")
    node_of[taxa.taxids] = np.arange(count)
    node_of[taxa.merged] = node_of[taxa.successors]
    places = {text: place for place, text in enumerate(dict.fromkeys([*taxa.ranks.raw(), *taxa.names.raw()]))}
    nodes = np.zeros(count, np.dtype(layout.TAXONOMY_NODE, align=True))
    nodes["index"], nodes["taxid"], nodes["parent"] = np.arange(count), taxa.taxids, taxa.parents
    nodes["rank"], nodes["name"] = ([places[text] for text in texts.raw()] for texts in (taxa.ranks, taxa.names))
    tour, depths, firsts = _euler_tour(node_of[taxa.parents].tolist())
    starts = offsets_of([len(text) + 1 for text in places])
    file.write(struct.pack(layout.TAXONOMY_HEADER, layout.TAXONOMY_VERSION, count, last))
    file.writelines(each.tobytes() for each in (nodes, node_of, tour, depths, firsts, _shallowest(depths)))
    file.write(struct.pack(layout.TAXONOMY_TEXT_HEADER, starts[-1], len(places), len(places)))
    file.writelines([b"\0".join(places), b"\0", starts[:-1].astype("<u4").tobytes()])
