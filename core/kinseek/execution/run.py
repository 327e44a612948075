"""A `SearchRun` cuts the queries into batches, hands them to a runner, and keeps a journal if it may have to resume."""

import contextlib
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from kinseek.base.errors import OptionError
from kinseek.base.output_files import PathName
from kinseek.base.report import StageTimer, count_phrase, log
from kinseek.engine.batches import BatchResult
from kinseek.engine.candidates import loci
from kinseek.engine.hits.table import Table
from kinseek.engine.multimer.complexes import whole_complexes
from kinseek.execution.packing import pack, unpack
from kinseek.execution.parts import records_within
from kinseek.execution.runners import BatchPostprocessor, LocalRunner
from kinseek.io.inputs import Input
from kinseek.plugin import Records
from kinseek.store.encoded_records import EncodedRecords, report_skipped


@dataclass
class SearchRun:
    """This is one search of one input of queries. Nothing happens until `tables` is iterated over."""

    runner: LocalRunner
    queries: Input
    targets: EncodedRecords
    """These are the targets as they were loaded, whose checksum goes into the journal."""
    part: range | None = None
    """Only the queries that start at these residues of the input are searched."""
    postprocess: BatchPostprocessor = None
    on_end: Callable[[], None] = lambda: None
    is_closed: Callable[[], bool] = lambda: False
    """This tells whether the threads and the targets have been released."""
    finish_table: Callable[[Table], int] = lambda _: 0
    """The reader may set this, to have each batch's own thread do work for it. It returns the bytes that it keeps."""
    workflow_options: Mapping[str, Any] = field(default_factory=dict)
    """These decide what `postprocess` does, by their flags. A search is resumed only with the same."""

    def __post_init__(self) -> None:
        self._journal: Any = None

    def tables(self) -> Generator[Table, None, None]:
        """Yield the hits of each batch in input order. At the end, warn of queries that were skipped or truncated."""
        pipeline, report = self.runner.pipeline, self.queries.report
        plan = pipeline.plan_batches(self.queries.fields, self.queries.residues_up_to)
        batches = self.queries.batches(plan.residues, plan.records)
        batches = whole_complexes(batches) if pipeline.settings.multimer else batches
        batches = batches if self.part is None else records_within(batches, self.part)
        truncated, skipped = 0, Counter[tuple[str, str]]()
        try:
            self._require_open()
            with self.targets.reading(), contextlib.closing(self._batch_results(batches, plan.at_once)) as results:
                for result in results:
                    truncated += result.truncated_queries
                    skipped += result.table.query.encoded.skipped
                    self.targets.require_unchanged()
                    yield result.table
        except (RuntimeError, CancelledError):  # The thread pool raises these if another thread has closed it.
            self._require_open()
            raise
        finally:
            self.on_end()
        report_skipped(skipped, "query", report)
        who, limit = count_phrase(truncated, "query", "queries"), pipeline.context.max_seqs
        message = f"{who} filled --max-seqs {limit} with significant hits; raise it to get more"
        if loci.counts_by_stretch(pipeline.settings, pipeline.context.tracks):
            message += ". The default counts for each locus, but a value that you give counts for the whole query"
        report.warn("filled_max_seqs", truncated, message)

    def _batch_results(self, batches: Iterator[Records], at_once: int) -> Generator[BatchResult, None, None]:
        """Yield the batches that the journal has, if there is one, and then search the rest."""
        pipeline, set_names, resumed, rest = self.runner.pipeline, self.queries.set_names, 0, list[Records]()
        for arrays in self._journal.finished_batches() if self._journal else ():
            earlier = unpack(arrays, pipeline, set_names)
            # The batches of the earlier run may have had other sizes.
            to_skip = len(earlier.table.query.encoded)
            resumed += to_skip
            while to_skip > 0:
                records = rest.pop() if rest else next(batches)
                rest = [records.slice(to_skip, len(records))] if to_skip < len(records) else []
                to_skip -= len(records)
            yield earlier
        if resumed:
            log.info("resuming after %s", count_phrase(resumed, "query", "queries"))

        def finish(result: BatchResult) -> BatchResult:
            return result._replace(output_bytes=self.finish_table(result.table))

        timer = StageTimer(self.queries.report)
        results = self.runner.search(chain(rest, batches), set_names, self.postprocess, finish, at_once, timer)
        with contextlib.closing(results):
            for result in results:
                if self._journal:
                    with self.targets.reading():
                        packed = pack(result, pipeline.context.targets)
                    self._journal.add(packed)
                yield result

    @contextlib.contextmanager
    def resuming(self, output: PathName) -> Iterator[None]:
        """Keep a journal beside the output during the `with` block, and remove it if the block succeeds."""
        from kinseek.execution.journal import Journal, describe_queries, describe_search, describe_value

        description = describe_queries(self.queries.paths) | describe_search(self.targets, self.runner.pipeline)
        description |= {flag: describe_value(value) for flag, value in self.workflow_options.items()}
        with contextlib.closing(Journal(output, description)) as self._journal:
            yield
            self._journal.remove()

    def _require_open(self) -> None:
        if self.is_closed():
            raise OptionError(
                "the Searcher was closed before these results were read; read them inside its `with` block"
            )
