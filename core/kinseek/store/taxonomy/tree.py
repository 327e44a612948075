"""A `Taxonomy` is a tree in flat arrays. Nodes are numbered depth first, so a clade is a range of numbers."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.base.report import log
from kinseek.jit import Array, kernel
from kinseek.store.encoded_records import EncodedRecords, texts_in

UNCLASSIFIED, ROOT = 0, 1
"""Node 0 has taxid 0, and is outside the tree."""
UNKNOWN, DELETED = -1, -2
RECORD_NODES = "taxonomy/records"
_RANK_LETTERS = {"superkingdom": "d"} | {
    rank: rank[0] for rank in ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species")
}

_TOP_RANK, _TOP_RANKS = "domain", ("domain", "superkingdom", "acellular root")
"""In 2025 NCBI renamed superkingdom to domain, and for the viruses to acellular root. Any of the names finds all."""


class Taxonomy:
    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._arrays = arrays
        self.taxids, self.parents, self.ends = (arrays[f"taxonomy/{name}"] for name in ("taxids", "parents", "ends"))
        self._names, self._ranks = texts_in(arrays, "taxonomy/names"), arrays["taxonomy/ranks"]

    @classmethod
    def of(cls, name: str, encoded: EncodedRecords) -> "Taxonomy":
        require_taxonomy(name, RECORD_NODES in encoded.arrays)
        return cls(encoded.arrays)

    @property
    def record_nodes(self) -> Array:
        return self._arrays[RECORD_NODES]

    @cached_property
    def rank_names(self) -> list[str]:
        return [name.decode(errors="replace") for name in texts_in(self._arrays, "taxonomy/rank_names").raw()]

    def name(self, node: int) -> str:
        return self._names[node]

    def rank(self, node: int) -> str:
        return self.rank_names[self._ranks[node]]

    def nodes_of(self, taxids: Array) -> Array:
        """Return the node of each taxid, or UNKNOWN or DELETED. A merged taxid gives the node of its successor."""
        known = self._arrays["taxonomy/lookup/taxids"]
        places = np.searchsorted(known, taxids).clip(0, len(known) - 1)
        return np.where(known[places] == taxids, self._arrays["taxonomy/lookup/nodes"][places], UNKNOWN)

    def merged(self) -> tuple[Array, Array]:
        """Return the taxids that were merged into others, and their successors."""
        taxids, nodes = self._arrays["taxonomy/lookup/taxids"], self._arrays["taxonomy/lookup/nodes"]
        chosen = (nodes > UNCLASSIFIED) & (self.taxids[nodes.clip(0)] != taxids)
        return taxids[chosen], self.taxids[nodes[chosen]]

    def parse(self, text: str, flag: str) -> list[int]:
        """Return the nodes of a comma-separated list of taxids. `flag` is for the error message."""
        nodes = []
        for word in text.replace(",", " ").split():
            if not re.fullmatch(r"[0-9]{1,19}", word) or int(word) >> 63:
                raise OptionError(f"{flag} has {word!r}, but must be taxids, separated by commas")
            nodes.append(int(self.nodes_of(np.array([int(word)]))[0]))
            if nodes[-1] < 0:
                raise OptionError(f"{flag} has the taxid {word}, which is not in the database's taxonomy")
        return nodes

    def within(self, nodes: Array, clades: Iterable[int]) -> Array:
        """Return, for each node, whether it lies in one of the clades."""
        inside = np.zeros(len(nodes), bool)
        for clade in clades:
            inside |= (nodes >= clade) & (nodes < self.ends[clade])
        return inside

    def is_ignored(self, nodes: Array, blacklist: Iterable[int]) -> Array:
        """Return which nodes are unclassified, or in a blacklisted clade."""
        return (nodes == UNCLASSIFIED) | self.within(nodes, blacklist)

    def common_ancestors(self, nodes: Array, groups: Array, count: int) -> Array:
        """Return the lowest common ancestor of the nodes in each of `count` groups. Unclassified nodes are ignored."""
        lowest, highest = np.zeros((2, count), np.int64)
        _find_common_ancestors(
            self.parents, self.ends, nodes.astype(np.int64), groups.astype(np.int64), lowest, highest
        )
        return lowest

    def climb(self, nodes: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the nodes, then their parents, and so on to the root, each time with their indices in `nodes`."""
        places = np.arange(len(nodes))
        while len(places):
            yield places, nodes
            places, nodes = places[nodes > ROOT], self.parents[nodes[nodes > ROOT]]

    def above(self, nodes: Array, rank: str) -> Array:
        """Return the nodes, with each one that lies within a taxon of this rank replaced by that taxon's parent."""
        raised, is_rank = nodes.astype(np.int64), np.array([name == rank for name in self.rank_names], np.uint8)
        _raise_above(self.parents, self._ranks, is_rank, raised)
        return raised

    def path(self, node: int) -> list[int]:
        """Return the nodes from below the root down to this one."""
        nodes = []
        while node > ROOT:
            nodes.append(node)
            node = int(self.parents[node])
        return nodes[::-1]

    def lineage(self, node: int) -> str:
        """Return the node's lineage as MMseqs2 writes it, such as d_Bacteria;p_Bacillota."""
        return ";".join(
            f"{_RANK_LETTERS.get(self.rank(step), '-')}_{self.name(step)}" for step in self.path(node) or [node][:node]
        )

    def names_at(self, ranks: Sequence[str]) -> Callable[[int], str]:
        """Return a function that names a node's ancestors at these ranks, separated by semicolons.

        A rank below the node gives `uc_` and the node's name, and a rank that its lineage lacks gives `unknown`.
        """
        ranks = [_TOP_RANK if rank in _TOP_RANKS else rank for rank in ranks]
        known = [_TOP_RANK if rank in _TOP_RANKS else rank for rank in self.rank_names]
        if absent := [rank for rank in ranks if rank not in known]:
            raise OptionError(
                f"--lca-ranks has {absent[0]!r}, but the taxonomy's ranks are {', '.join(sorted(self.rank_names))}"
            )
        nodes_by_rank = {rank: np.flatnonzero((np.array(known) == rank)[self._ranks]) for rank in ranks}

        def names(node: int) -> str:
            above = {known[self._ranks[step]]: self.name(step) for step in self.path(node)}
            below = {
                rank for rank in ranks if np.diff(np.searchsorted(nodes_by_rank[rank], [node, self.ends[node]])) > 0
            }
            return ";".join(above.get(rank, f"uc_{self.name(node)}" if rank in below else "unknown") for rank in ranks)

        return names


@kernel
def _find_common_ancestors(
    parents: Array, ends: Array, nodes: Array, groups: Array, lowest: Array, highest: Array
) -> None:
    """Climb from each group's lowest node until its clade has the highest too. Both arrays start as UNCLASSIFIED."""
    for at in range(len(nodes)):
        node, group = nodes[at], groups[at]
        if node != UNCLASSIFIED:
            lowest[group] = node if lowest[group] == UNCLASSIFIED else min(lowest[group], node)
            highest[group] = max(highest[group], node)
    for group in range(len(lowest)):
        while ends[lowest[group]] <= highest[group]:
            lowest[group] = parents[lowest[group]]


@kernel
def _raise_above(parents: Array, ranks: Array, is_rank: Array, nodes: Array) -> None:
    for at in range(len(nodes)):
        ancestor = nodes[at]
        while ancestor > ROOT:
            if is_rank[ranks[ancestor]]:
                nodes[at] = parents[ancestor]
            ancestor = parents[ancestor]


def require_taxonomy(name: str, present: bool) -> None:
    if not present:
        raise OptionError(f"{name} has no taxonomy; store one with `kinseek createdb --taxdump`")


def records_in_taxa(name: str, encoded: EncodedRecords, text: str) -> Array:
    """Return which records --taxon-list selects: those below any plain taxid, if given, and below none with a `!`."""
    taxonomy, words = Taxonomy.of(name, encoded), text.replace(",", " ").split()
    wanted = taxonomy.parse(" ".join(word for word in words if word[0] != "!"), "--taxon-list")
    unwanted = taxonomy.parse(" ".join(word[1:] or word for word in words if word[0] == "!"), "--taxon-list")
    nodes = taxonomy.record_nodes
    chosen = (taxonomy.within(nodes, wanted) | (not wanted)) & ~taxonomy.within(nodes, unwanted)
    if not chosen.any():
        log.warning("%s: no record is in --taxon-list %s", name, text)
    return chosen
