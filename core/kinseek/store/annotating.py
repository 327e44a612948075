"""These functions give records the clusters and the taxa that the readers of their files know."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kinseek.base.errors import InputError
from kinseek.base.memory import MemoryBudget
from kinseek.base.report import Report
from kinseek.io.inputs import Input
from kinseek.jit import Array
from kinseek.plugin import Annotations, Texts
from kinseek.store.encoded_records import REPRESENTATIVES, EncodedRecords
from kinseek.store.taxonomy.assigning import assign_nodes
from kinseek.store.taxonomy.dump import taxonomy_arrays
from kinseek.store.taxonomy.tree import RECORD_NODES, UNCLASSIFIED, Taxonomy

TAXID_LISTS = "taxids"
"""The readers of DIAMOND's and BLAST's databases list all taxids of a record in this label."""
_BATCH = 1 << 20


@dataclass
class FileAnnotations:
    """These are the annotations of an input's files. Each run of values comes with the index of its first record."""

    representatives: list[tuple[int, Array]] = field(default_factory=list)
    """These count from the run's first record."""
    taxids: list[tuple[int, Array]] = field(default_factory=list)
    further_taxids: list[tuple[int, Array]] = field(default_factory=list)
    tree: Mapping[str, Array] = field(default_factory=dict)
    """These are the arrays of the first taxonomy among the files."""

    @classmethod
    def of(cls, source: Input, first_record: int = 0) -> "FileAnnotations":
        """Read them, once the input's records have been read. These will be stored from `first_record` on."""
        found = cls()
        for file in source.annotated_files:
            try:
                annotations = _without_records(file.read(), file.left_out)
            except InputError as error:  # The records are of use without them.
                source.report.warn("dropped_annotations", 1, f"{error}; clusters and taxa are left out")
                continue
            for problem in annotations.problems:
                source.report.warn("dropped_annotations", 1, problem)
            try:
                if annotations.taxa and not found.tree:
                    found.tree = taxonomy_arrays(f"{source.name}: its taxonomy", annotations.taxa)
            except InputError as error:
                source.report.warn("dropped_annotations", 1, f"{error}; the taxonomy is left out")
            for runs, values in (
                (found.representatives, annotations.representatives),
                (found.taxids, annotations.taxids),
                (found.further_taxids, annotations.further_taxids),
            ):
                runs += [] if values is None else [(first_record + file.first, values)]
        return found

    def taxa_of(self, chosen: Array) -> "FileAnnotations":
        """Return the taxa of the records at these rising places, as if there were no others."""
        taken = FileAnnotations(tree=self.tree)
        for first, taxids in self.taxids:
            start, stop = np.searchsorted(chosen, [first, first + len(taxids)]).tolist()
            taken.taxids.append((start, taxids[chosen[start:stop] - first]))
        for first, rows in self.further_taxids:
            records, taxids = rows[np.isin(first + rows[:, 0], chosen)].T
            taken.further_taxids.append((0, np.column_stack([np.searchsorted(chosen, first + records), taxids])))
        return taken

    def clusters(self, records: EncodedRecords) -> dict[str, Array]:
        """Return the array of representatives, with those that the records have already, unless there are none."""
        runs = [(0, records.arrays[REPRESENTATIVES])] if REPRESENTATIVES in records.arrays else []
        if not (runs := runs + self.representatives):
            return {}
        representatives = MemoryBudget().empty((len(records),), np.int64)
        for start in range(0, len(records), _BATCH):
            representatives[start : start + _BATCH] = np.arange(start, min(start + _BATCH, len(records)))
        for first, run in runs:
            np.add(run, first, out=representatives[first : first + len(run)])
        return {REPRESENTATIVES: representatives}

    def taxonomy(
        self,
        records: EncodedRecords,
        tree: Mapping[str, Array],
        maps: Sequence[str],
        report: Report,
        folder: Path | None = None,
    ) -> dict[str, Array]:
        """Return the arrays of a taxonomy and of each record's taxon, from map files, these taxids or its header.

        The taxonomy is `tree` unless that is empty, or else the one that the records have, or else the files'.
        `folder` takes the temporary files that maps need.
        """
        arrays, known = records.arrays, self.taxids
        if RECORD_NODES in arrays:
            known = [(0, arrays["taxonomy/taxids"][arrays[RECORD_NODES]]), *known]
        elif not (tree := tree or self.tree):
            return {}
        taxonomy = Taxonomy(tree or arrays)
        nodes = assign_nodes(taxonomy, records.headers, maps, known, report, folder)
        for first, rows in () if maps else self.further_taxids:
            _join_further_taxa(taxonomy, rows, nodes[first:])
        return {**tree, RECORD_NODES: nodes}


def current_taxid_lists(lists: Texts, taxids: Array, is_remapped: Array) -> Texts:
    """Put a record's taxid in place of its list, if that is empty or a map has given it another taxon."""
    stale = np.flatnonzero(is_remapped | ((np.diff(lists.offsets) == 0) & (taxids > 0)))
    places = np.arange(len(lists))
    places[stale] = len(lists) + np.arange(len(stale))
    return Texts.join([lists, Texts.of(str(taxid or "") for taxid in taxids[stale].tolist())]).take(places)


def _join_further_taxa(taxonomy: Taxonomy, rows: Array, nodes: Array) -> None:
    """Raise the nodes of records to their common ancestors with the taxids in the rows."""
    for start in range(0, len(rows), _BATCH):
        records, taxids = rows[start : start + _BATCH].T
        distinct, groups = np.unique(records, return_inverse=True)
        members = np.append(nodes[distinct], taxonomy.nodes_of(taxids).clip(UNCLASSIFIED))
        nodes[distinct] = taxonomy.common_ancestors(members, np.append(np.arange(len(distinct)), groups), len(distinct))


def _without_records(annotations: Annotations, left_out: Sequence[Array]) -> Annotations:
    """Remove these records. The members of one of them then represent themselves."""
    if not left_out:
        return annotations
    gone, representatives, taxids = np.concatenate(left_out), annotations.representatives, annotations.taxids
    if representatives is not None:
        representatives = np.where(np.isin(representatives, gone), np.arange(len(representatives)), representatives)
        representatives = np.delete(representatives - np.searchsorted(gone, representatives), gone)
    taxids = None if taxids is None else np.delete(taxids, gone)
    if (further := annotations.further_taxids) is not None:
        further = further[~np.isin(further[:, 0], gone)]
        further[:, 0] -= np.searchsorted(gone, further[:, 0])
    return annotations._replace(representatives=representatives, taxids=taxids, further_taxids=further)
