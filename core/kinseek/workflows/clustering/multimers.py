"""Multimers are clustered by one search of all against all, with whole complexes as the nodes of the graph."""

from collections.abc import Iterator

import numpy as np

from kinseek.api.internals import internal_of
from kinseek.api.session import SearchSession
from kinseek.base.errors import OptionError
from kinseek.base.report import Report
from kinseek.engine.multimer.complexes import Complexes, require_structures
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.store.exporting import fasta_entries
from kinseek.workflows.clustering import graphs
from kinseek.workflows.clustering.clusters import Clusters
from kinseek.workflows.clustering.graphs import BY_LENGTH, UNASSIGNED, Edges
from kinseek.workflows.clustering.methods import ranks_by_length

_SCORE_STEPS = 100_000


class ComplexClusters(Clusters):
    """The members of these clusters are complexes."""

    def __init__(self, session: SearchSession, mode: int, report: Report) -> None:
        """Cluster the session's targets."""
        records = self._records = session.targets.records
        require_structures(session.targets.name, records.fields)
        complexes = self._complexes = Complexes.of(records)
        workers = session.runtime.resources.workers
        edges, ranks = _edges(session, complexes, report), ranks_by_length(complexes.lengths, workers)
        representative_of = np.full(len(ranks), UNASSIGNED)
        allowed = (ranks[edges.representatives] < ranks[edges.members]) | (mode != BY_LENGTH)
        graphs.assign(representative_of, edges.take(allowed), ranks, mode, workers)
        names = Texts.of(complexes.names(records, np.arange(len(ranks))))
        super().__init__(representative_of, names, None, session, list(session.targets.paths), report)

    @property
    def _session_with_sequences(self) -> SearchSession:
        raise OptionError("clusters of multimers give no alignments, profiles or leaks, and cannot be stored")

    def _fasta(self, records: Array, with_cluster_names: bool) -> Iterator[bytes]:
        """Yield the chains of each of these complexes, under a line with # and its name."""
        for number, name in zip(records.tolist(), self._ids.raw(records), strict=True):
            chains = self._complexes.chains[slice(*self._complexes.offsets[number : number + 2])]
            title = b">%b\n" % name if with_cluster_names and self._representative_of[number] == number else b""
            yield b"".join([title, b"#%b\n" % name, *fasta_entries(self._records.take(chains))])


def _edges(session: SearchSession, complexes: Complexes, report: Report) -> Edges:
    """Return an edge from each complex to those that meet the thresholds as its targets."""
    parts, done = [], 0
    for table in internal_of(session.search(session.targets.records, report)).iter_tables():
        batch = Complexes.of(table.query.encoded)  # Batches have the complexes in their order.
        queries, targets = done + batch.of_record[table.query.indices], complexes.of_record[table.target.indices]
        scores = (_SCORE_STEPS * table.column("complexttmscore")).astype(np.int64)
        parts.append(Edges(queries, targets, scores).distinct(session.runtime.resources.workers))
        done += len(batch.lengths)
    return Edges.join(parts)
