"""A `Taxonomy` answers questions about the taxa of a database, by their taxids."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import chain

import numpy as np

from kinseek.api.database import Database, opened_file
from kinseek.base.output_files import PathName
from kinseek.jit import Array
from kinseek.plugin import Taxa, Texts
from kinseek.store.taxonomy import tree
from kinseek.workflows.taxonomy import reports
from kinseek.workflows.taxonomy.classification import blacklisted_nodes


class Taxonomy:
    """This is the taxonomy of a database. A merged taxid stands for its successor, and an unknown one for 0."""

    def __init__(self, database: PathName | Database) -> None:
        opened = opened_file(database)
        self._tree, self._reading = tree.Taxonomy.of(opened.given_name, opened.records), opened.records.reading()

    def _nodes(self, taxids: Sequence[int]) -> Array:
        return self._tree.nodes_of(np.array(taxids, np.int64)).clip(tree.UNCLASSIFIED)

    def _node(self, taxid: int) -> int:
        return int(self._nodes([taxid])[0])

    @property
    def record_taxids(self) -> Array:
        """Return the taxid of each of the database's records, or 0."""
        with self._reading:
            return self._tree.taxids[self._tree.record_nodes]

    def name(self, taxid: int) -> str:
        with self._reading:
            return self._tree.name(self._node(taxid))

    def rank(self, taxid: int) -> str:
        with self._reading:
            return self._tree.rank(self._node(taxid))

    def lineage(self, taxid: int) -> str:
        """Return the lineage as the column `taxlineage` has it."""
        with self._reading:
            return self._tree.lineage(self._node(taxid))

    def path(self, taxid: int) -> list[int]:
        """Return the taxids from below the root down to this one."""
        with self._reading:
            return self._tree.taxids[self._tree.path(self._node(taxid))].tolist()

    def names_at(self, ranks: Sequence[str]) -> Callable[[int], str]:
        """Return a function that names a taxid's ancestors at these ranks, as `--lca-ranks` does."""
        with self._reading:
            names = self._tree.names_at(ranks)

        def names_of(taxid: int) -> str:
            with self._reading:
                return names(node) if (node := self._node(taxid)) else ""

        return names_of

    def common_ancestors(self, groups: Sequence[Sequence[int]], blacklist: str | None = None) -> list[int]:
        """Return the lowest common ancestor of each group of taxids, without 0 and the clades of `--blacklist`."""
        with self._reading:
            nodes = self._nodes(list(chain.from_iterable(groups)))
            nodes[self._tree.within(nodes, blacklisted_nodes(self._tree, blacklist))] = tree.UNCLASSIFIED
            owners = np.arange(len(groups)).repeat(list(map(len, groups)))
            return self._tree.taxids[self._tree.common_ancestors(nodes, owners, len(groups))].tolist()

    def report(self, counts: Mapping[int, int], *, html: bool = False) -> bytes:
        """Return Kraken's report of these counts by taxid, or a page with their chart."""
        by_node = Counter[int]()
        with self._reading:
            for node, count in zip(self._nodes(list(counts)).tolist(), counts.values(), strict=True):
                by_node[node] += count
            return (reports.chart if html else reports.kraken)(self._tree, by_node)

    def taxa(self) -> Taxa:
        """Return all taxa, depth first from the root."""
        taxids, nodes = self._tree.taxids, range(tree.ROOT, len(self._tree.taxids))
        with self._reading:
            ranks, names = (Texts.of(map(describe, nodes)) for describe in (self._tree.rank, self._tree.name))
            parents = taxids[self._tree.parents[tree.ROOT :]]
            return Taxa(taxids[tree.ROOT :].copy(), parents, ranks, names, *self._tree.merged())
