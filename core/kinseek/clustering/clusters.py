"""What `cluster` returns."""

import contextlib
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import BinaryIO, Self

import numpy as np

from kinseek.clustering.comparing import LIKELY, Comparer, align_edges, runs
from kinseek.clustering.graphs import Edges
from kinseek.clustering.leaks import leaking_hits
from kinseek.engine import selection
from kinseek.engine.orchestrator import Orchestrator
from kinseek.engine.results import Results
from kinseek.engine.table import Table
from kinseek.errors import OptionError
from kinseek.io.atomic import PathName, check_outputs, open_output
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.plugin.records import firsts
from kinseek.profiles.profile import Profile
from kinseek.report import Report, counted
from kinseek.store.collection import BATCH_RESIDUES
from kinseek.store.exporting import fasta_entries

_LINES = 1 << 16


@dataclass(frozen=True, kw_only=True)
class Cluster:
    id: str
    """The representative's id, unless an update has replaced the representative."""
    representative: str
    members: list[str]
    """The representative, then the others in input order."""


class Clusters:
    """Every input record in exactly one `Cluster`. Iterating gives them in the input order of their representatives."""

    def __init__(
        self,
        owners: Array,
        ids: Texts,
        names: Texts | None,
        orchestrator: Orchestrator | None,
        input_paths: list[str],
        report: Report,
    ) -> None:
        """Use `cluster`. `names` has an id for each cluster, in order, if these are not the representatives' own."""
        self.report = report
        self._owners, self._ids, self._names = owners, ids, names
        self._orchestrator, self._input_paths = orchestrator, input_paths
        self._members = np.argsort(2 * owners + (owners != np.arange(len(owners))), kind="stable")
        self._starts = firsts(owners[self._members])

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[Cluster]:
        for number, (start, stop) in enumerate(zip(self._starts, [*self._starts[1:], len(self._members)], strict=True)):
            ids = [self._ids[member] for member in self._members[start:stop]]
            yield Cluster(id=self._names[number] if self._names else ids[0], representative=ids[0], members=ids)

    def __repr__(self) -> str:
        return f"<Clusters: {counted(len(self._owners), 'record')} in {counted(len(self), 'cluster')}>"

    @property
    def _source(self) -> Orchestrator:
        if not self._orchestrator:
            raise OptionError("clusters of a hit table have no sequences; give the input too")
        return self._orchestrator

    def _table_lines(self) -> Iterator[bytes]:
        for start in range(0, len(self._members), _LINES):
            members = self._members[start : start + _LINES]
            columns = [self._ids.raw(self._owners[members]), self._ids.raw(members)]
            if self._names:
                columns.append(
                    self._names.raw(np.searchsorted(self._starts, start + np.arange(len(members)), "right") - 1)
                )
            yield b"\n".join(map(b"\t".join, zip(*columns, strict=True))) + b"\n"

    def _fasta(self, records: Array, titled: bool) -> Iterator[bytes]:
        targets = self._source.targets
        for run in runs(targets.offsets[records + 1] - targets.offsets[records], BATCH_RESIDUES):
            entries = fasta_entries(targets.take(chosen := records[run]))
            for place in np.flatnonzero(self._owners[chosen] == chosen) if titled else ():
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
        """The clusters as the results of a search: each representative is a query, and its members are the hits."""
        orchestrator, report = self._source, Report()
        comparer = Comparer(orchestrator, report)
        strict, bounds = comparer.pipeline, np.append(self._starts, len(self._members))

        def align(run: slice) -> tuple[Table, int]:
            records = self._members[bounds[run.start] : bounds[run.stop]]
            leads = self._owners[records] == records
            edges = Edges(self._owners[records], records, np.full(len(records), LIKELY)).take(~leads)
            table, aligned = align_edges(strict.with_options({"evalue": np.inf}), records[leads], edges, report)
            order = np.lexsort((-table.alignments.scores, ~selection.passing(table, strict.options), aligned))
            table = table.take(order[firsts(aligned[order])])
            return selection.ranked(table, None, None)[0], len(edges.members) - len(table)

        def tables() -> Generator[Table, None, None]:
            missing, sizes = 0, np.add.reduceat(comparer.lengths[self._members], self._starts)
            for table, unaligned in strict.context.workers.stream(align, runs(sizes, BATCH_RESIDUES // 4)):
                missing += unaligned
                yield table
            report.warn(
                "unaligned_members",
                missing,
                f"left out {counted(missing, 'member')} with no alignment to the representative",
            )

        return Results(tables(), report, self._input_paths, orchestrator.overview(strict, strict.targets.fields))

    def leaks(self) -> Results:
        """Search for the pairs that meet the thresholds but lie in different clusters, and give each once, as a hit.

        Such a pair leaks between a training and a test set that are split by cluster.
        """
        orchestrator, report = self._source, Report()
        comparer = Comparer(orchestrator, report)
        overview = orchestrator.overview(comparer.pipeline, comparer.pipeline.targets.fields)
        return Results(leaking_hits(comparer, self._owners, report), report, self._input_paths, overview)

    def profiles(self) -> Iterator[Profile]:
        """A profile for each cluster, over the positions of its representative."""
        return (Profile.from_result(result, evalue=np.inf) for result in self.alignments())

    def store(self) -> None:
        """Store the clusters in the database that was clustered, for searches with `expand`."""
        if not (database := self._source.database):
            raise OptionError("--store needs a database as the input; make one with `kinseek createdb`")
        database._store_clusters(self._owners, self._source.targets)

    def close(self) -> None:
        """Release the threads and the sequences. The ids stay usable."""
        if self._orchestrator:
            self._orchestrator.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
