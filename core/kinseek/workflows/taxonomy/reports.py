"""These reports summarise a whole classification."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from kinseek.base.output_files import tab_separated
from kinseek.engine.hits.table import Table
from kinseek.store.taxonomy.tree import ROOT, UNCLASSIFIED, Taxonomy


def _clades(taxonomy: Taxonomy, counts: Mapping[int, int]) -> Iterator[tuple[int, int, int]]:
    """Yield each node with its depth and the number of queries in its clade: depth first, and larger sisters first."""
    sizes, children = Counter[int](), defaultdict(list)
    for node, count in counts.items():
        sizes.update(dict.fromkeys([ROOT, *taxonomy.path(node)] if node else [node], count))
    for node in sorted(sizes, key=lambda node: (sizes[node], -node)):
        children[int(taxonomy.parents[node]) if node > ROOT else -1].append(node)
    stack = [(node, 0) for node in (ROOT, UNCLASSIFIED) if node in sizes]
    while stack:
        node, depth = stack.pop()
        yield node, depth, sizes[node]
        stack += [(child, depth + 1) for child in children[node]]


def kraken(taxonomy: Taxonomy, counts: Counter[int]) -> bytes:
    """Format the number of queries at each node as Kraken's report."""
    return tab_separated(
        (
            f"{100 * size / total:.4f}",
            size,
            counts[node],
            taxonomy.rank(node),
            taxonomy.taxids[node],
            "  " * depth + taxonomy.name(node),
        )
        for total in [counts.total()]
        for node, depth, size in _clades(taxonomy, counts)
    )


def chart(taxonomy: Taxonomy, counts: Counter[int]) -> bytes:
    """Return an HTML page with a zoomable chart of the number of queries at each node."""
    # Taxids are text, as JavaScript's numbers end at 2^53. Without a literal <, no name can end the element.
    rows = [
        (depth, size, taxonomy.name(node), taxonomy.rank(node), str(taxonomy.taxids[node]))
        for node, depth, size in _clades(taxonomy, counts)
    ]
    text = json.dumps(rows, separators=(",", ":")).replace("<", "\\u003c")
    return Path(__file__).with_name("chart.html").read_bytes().replace(b"CLADES", text.encode())


class Coverage:
    """This adds up how much of each target the best hits cover."""

    def __init__(self) -> None:
        self._targets: dict[int, tuple[str, int]] = {}
        self._stretches: defaultdict[int, list[tuple[int, int, float]]] = defaultdict(list)

    def add(self, hits: Table) -> None:
        columns = (hits.column(name).tolist() for name in ("target", "tlen", "tstart", "tend", "fident"))
        for record, name, length, start, end, identity in zip(hits.target.records.tolist(), *columns, strict=True):
            self._targets[record] = name, length
            self._stretches[record].append((min(start, end) - 1, max(start, end), identity))

    def report(self, taxonomy: Taxonomy) -> bytes:
        rows = []
        for record in sorted(self._targets, key=lambda record: (-len(self._stretches[record]), record)):
            (name, length), node = self._targets[record], taxonomy.record_nodes[record]
            starts, stops, identities = np.array(sorted(self._stretches[record])).T
            reached = np.maximum.accumulate(stops)
            once = (reached - np.maximum(starts, np.append(0, reached[:-1]))).sum()
            shares = (f"{share:.3f}" for share in (once / length, (stops - starts).sum() / length, identities.mean()))
            rows.append((name, len(starts), *shares, taxonomy.taxids[node], taxonomy.rank(node), taxonomy.name(node)))
        return tab_separated(rows)
