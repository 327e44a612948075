"""Score a table of hits against SCOP labels."""

import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from statistics import fmean

from sets import read_fasta

PROPELLERS = {"b.66", "b.67", "b.68", "b.69", "b.70"}
EVALUE_COLUMN = 10


@dataclass(frozen=True)
class Sensitivity:
    family: float
    """ROC1: the mean share of a query's true matches that rank above its first false one."""
    superfamily: float
    decoy_evalues: list[float]
    other_fold_evalues: list[float]
    query_count: int

    def per_query(self, evalues: list[float], limit: float) -> float:
        return sum(evalue <= limit for evalue in evalues) / self.query_count


def read_hits(path: Path) -> dict[str, dict[str, float]]:
    """The E-value of each query's targets, in the order of the file."""
    hits: dict[str, dict[str, float]] = defaultdict(dict)
    with path.open() as lines:
        for row in map(str.split, lines):
            hits[row[0]].setdefault(row[1], float(row[EVALUE_COLUMN]))
    return hits


def _labels(path: Path) -> dict[str, list[str]]:
    return {name: labels for name, *labels in (header.split() for header, _ in read_fasta(path))}


def _groups(families: Iterable[str], depth: int) -> set[str]:
    return {".".join(family.split(".")[:depth]) for family in families}


def _folds(families: list[str]) -> set[str]:
    return {"propeller" if fold in PROPELLERS else fold for fold in _groups(families, 2)}


def _half(family: str) -> int:
    """The even folds fall into two halves, by the remainder of their CRC-32 by 4."""
    return zlib.crc32(".".join(family.split(".")[:2]).encode()) % 4 // 2


def measure(queries_path: Path, targets_path: Path, *hits_paths: Path) -> Sensitivity:
    """False: a decoy or another fold. Ignored: the query itself, and the domain that gave it its label.

    Of two tables of hits, each counts for one half of the folds: the half that its model was not trained on.
    """
    queries, targets, runs = _labels(queries_path), _labels(targets_path), list(map(read_hits, hits_paths))
    members = defaultdict(set)
    for name, labels in targets.items():
        for group in _groups(labels, 4) | _groups(labels, 3):
            members[group].add(name)
    shares: dict[int, list[float]] = {4: [], 3: []}
    decoys: list[float] = []
    other_folds: list[float] = []
    for query, labels in queries.items():
        families = [label for label in labels if not label.startswith("from=")]
        ignored, found = {query, *(label.removeprefix("from=") for label in labels)}, set[str]()
        for half, hits in enumerate(run[query] for run in runs):
            false = {target for target in hits if targets[target] and not _folds(targets[target]) & _folds(families)}
            leading = takewhile((hits.keys() - false).__contains__, hits)
            found |= {target for target in leading if targets[target] and _half(targets[target][0]) % len(runs) == half}
            for target in false if _half(families[0]) % len(runs) == half else ():
                (decoys if targets[target] == ["decoy"] else other_folds).append(hits[target])
        for depth, values in shares.items():
            if true := set().union(*(members[group] for group in _groups(families, depth))) - ignored:
                values.append(len(found & true) / len(true))
    return Sensitivity(fmean(shares[4]), fmean(shares[3]), decoys, other_folds, len(queries))
