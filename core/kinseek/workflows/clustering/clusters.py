"""`cluster` returns `Clusters`, which writes them and derives their alignments and profiles."""

import contextlib
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from kinseek.api.database import is_dmnd, opened_file
from kinseek.api.profile import Profile
from kinseek.api.results import Results
from kinseek.api.session import SearchSession
from kinseek.base.closing import Closing
from kinseek.base.errors import OptionError
from kinseek.base.output_files import PathName, check_outputs, open_output
from kinseek.base.report import Report, count_phrase
from kinseek.engine import selection
from kinseek.engine.hits.table import Table
from kinseek.io.spans import Spans, as_lines
from kinseek.jit import Array
from kinseek.plugin import Texts, Workers
from kinseek.plugin.ragged import run_starts, runs_by_size
from kinseek.store.encoded_records import BATCH_RESIDUES
from kinseek.store.exporting import fasta_entries
from kinseek.workflows.clustering.comparing import SKIP_SCREENING_SCORE, Comparer, align_edges
from kinseek.workflows.clustering.graphs import Edges
from kinseek.workflows.clustering.leaks import leaking_hits
from kinseek.workflows.clustering.sorting import stable_order

_LINES = 1 << 16


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """A cluster is a representative and the records that were assigned to it."""

    id: str
    """This is the representative's id, unless an update has replaced the representative."""
    representative: str
    members: list[str]
    """These are the ids of the representative, and then of the others in input order."""


class Clusters(Closing):
    """These clusters have each input record exactly once. They come in the input order of their representatives."""

    def __init__(
        self,
        representative_of: Array,
        ids: Texts,
        names: Texts | None,
        session: SearchSession | None,
        input_paths: list[str],
        report: Report,
    ) -> None:
        """Do not call this: `cluster` returns the clusters.

        `names` has an id for each cluster, in order, if these are not the representatives' own.
        """
        self.report = report
        self._representative_of, self._ids, self._names = representative_of, ids, names
        self._session, self._input_paths = session, input_paths
        is_member = representative_of != np.arange(len(representative_of))
        workers = session.runtime.resources.workers if session else Workers(1)
        self._members = stable_order(2 * representative_of + is_member, workers)
        self._starts = run_starts(representative_of[self._members])

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[Cluster]:
        for number, (start, stop) in enumerate(zip(self._starts, [*self._starts[1:], len(self._members)], strict=True)):
            ids = [self._ids[member] for member in self._members[start:stop]]
            yield Cluster(id=self._names[number] if self._names else ids[0], representative=ids[0], members=ids)

    def __repr__(self) -> str:
        return f"<Clusters: {count_phrase(len(self._ids), 'record')} in {count_phrase(len(self), 'cluster')}>"

    @property
    def representative_indices(self) -> Array:
        """Return the index of each record's representative. Unlike ids, indices never repeat."""
        return self._representative_of.copy()

    @property
    def _session_with_sequences(self) -> SearchSession:
        if not self._session:
            raise OptionError("clusters of a hit table have no sequences; give the input too")
        return self._session

    def _table_lines(self) -> Iterator[bytes]:
        ids = Spans.of(self._ids)
        for start in range(0, len(self._members), _LINES):
            members = self._members[start : start + _LINES]
            columns = [ids.take(self._representative_of[members]), ids.take(members)]
            if self._names:
                clusters = np.searchsorted(self._starts, start + np.arange(len(members)), "right") - 1
                columns.append(Spans.of(self._names).take(clusters))
            yield as_lines(columns)

    def _fasta(self, records: Array, with_cluster_names: bool) -> Iterator[bytes]:
        targets = self._session_with_sequences.targets.records
        for run in runs_by_size(targets.offsets[records + 1] - targets.offsets[records], BATCH_RESIDUES):
            entries = fasta_entries(targets.take(chosen := records[run]))
            for place in np.flatnonzero(self._representative_of[chosen] == chosen) if with_cluster_names else ():
                entries[place] = b">%b\n%b" % (self._ids.raw(chosen[place : place + 1])[0], entries[place])
            yield b"".join(entries)

    def write(
        self,
        output: PathName | BinaryIO,
        *,
        representatives: PathName | BinaryIO | None = None,
        members: PathName | BinaryIO | None = None,
    ) -> None:
        """Write a line of representative and member for each record, and after an update the cluster's id.

        `representatives` gets their FASTA. `members` gets all records, each cluster under a line with its name.
        """
        check_outputs([output, representatives, members], self._input_paths)
        contents = (
            self._table_lines(),
            self._fasta(self._members[self._starts], False),
            self._fasta(self._members, True),
        )
        with contextlib.ExitStack() as stack:
            for destination, content in zip((output, representatives, members), contents, strict=True):
                if destination is not None:
                    stack.enter_context(open_output(destination)).writelines(content)

    def alignments(self) -> Results:
        """Return the clusters as the results of a search: representatives are queries, and members are hits."""
        session, report = self._session_with_sequences, Report()
        comparer = Comparer(session, report)
        strict, bounds = comparer.pipeline, np.append(self._starts, len(self._members))

        def align(run: slice) -> tuple[Table, int]:
            records = self._members[bounds[run.start] : bounds[run.stop]]
            leads = self._representative_of[records] == records
            edges = Edges(self._representative_of[records], records, np.full(len(records), SKIP_SCREENING_SCORE)).take(
                ~leads
            )
            table, aligned = align_edges(strict.with_settings(evalue=np.inf), records[leads], edges, comparer.timer)
            order = np.lexsort((-table.alignments.scores, ~selection.passes_filters(table, strict.settings), aligned))
            table = table.take(order[run_starts(aligned[order])])
            return selection.rank_hits(table, None, None)[0], len(edges.members) - len(table)

        def tables() -> Generator[Table, None, None]:
            missing, sizes = 0, np.add.reduceat(comparer.lengths[self._members], self._starts)
            for table, unaligned in strict.context.workers.stream(align, runs_by_size(sizes, BATCH_RESIDUES // 4)):
                missing += unaligned
                yield table
            report.warn(
                "unaligned_members",
                missing,
                f"left out {count_phrase(missing, 'member')} with no alignment to the representative",
            )

        return Results(tables(), report, self._input_paths, session.overview(strict, strict.targets.fields))

    def leaks(self) -> Results:
        """Search for the pairs that meet the thresholds but lie in different clusters, and give each once, as a hit.

        Such a pair leaks between a training and a test set that are split by cluster.
        """
        session, report = self._session_with_sequences, Report()
        comparer = Comparer(session, report)
        overview = session.overview(comparer.pipeline, comparer.pipeline.targets.fields)
        return Results(leaking_hits(comparer, self._representative_of, report), report, self._input_paths, overview)

    def profiles(self) -> Iterator[Profile]:
        """Yield a profile for each cluster, over the positions of its representative."""
        return (Profile.from_result(result, evalue=np.inf) for result in self.alignments())

    def store(self) -> None:
        """Store the clusters in the database that was clustered, for searches with `expand`."""
        targets = self._session_with_sequences.targets
        database, clustered = targets.database, targets.records
        if len(targets.paths) == 1 and is_dmnd(targets.paths[0]):
            database = opened_file(targets.paths[0])
            # The file was read, and not mapped, so its masks and other arrays may differ from the copy's.
            if database.records.has_records_of(clustered):
                clustered = database.records
        if not database:
            raise OptionError("--store needs a database as the input; make one with `kinseek createdb`")
        database.store_clusters(self._representative_of, clustered)

    def close(self) -> None:
        """Release the threads and the sequences. The ids stay usable."""
        if self._session:
            self._session.close()
