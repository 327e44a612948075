"""One search's batches: from the queries, through a crew, and into a journal if it may have to resume."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from kinseek.engine.pipeline import Searched
from kinseek.engine.table import Table
from kinseek.errors import OptionError
from kinseek.io.atomic import PathName
from kinseek.io.inputs import Input
from kinseek.plugin import Records
from kinseek.report import counted, log
from kinseek.scale.crews import Crew, Refine
from kinseek.scale.packing import pack, unpack
from kinseek.store.collection import report_skipped


def parse_part(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)/(\d+)", text)) or not 1 <= int(match[1]) <= int(match[2]):
        raise OptionError(f"--part is {text!r}, but must be I/N, with I from 1 to N")
    return int(match[1]), int(match[2])


def _within(batches: Iterable[Records], wanted: range) -> Iterator[Records]:
    """The records that start at these residues of the whole input. Outputs need at least one batch, if empty."""
    done, found = 0, False
    for records in batches:
        start, stop = np.searchsorted(records.offsets[:-1] + done, [wanted.start, wanted.stop]).tolist()
        done, found = done + records.residue_count, found or start < stop
        if start < stop:
            yield records.slice(start, stop)
    if not found:
        yield records.slice(0, 0)


@dataclass
class Run:
    crew: Crew
    queries: Input
    describe: Callable[[], Mapping[str, Any]]
    """Gives all that shapes the results."""
    part: range | None = None
    refine: Refine = None
    on_end: Callable[[], None] = lambda: None
    is_closed: Callable[[], bool] = lambda: False
    """Whether the threads and the targets have been released."""

    def __post_init__(self) -> None:
        self._journal: Any = None

    @contextlib.contextmanager
    def resuming(self, output: PathName) -> Iterator[None]:
        from kinseek.scale.journal import Journal

        with contextlib.closing(Journal(output, self.describe())) as self._journal:
            yield
            self._journal.remove()

    def _require_open(self) -> None:
        if self.is_closed():
            raise OptionError(
                "the Searcher was closed before these results were read; read them inside its `with` block"
            )

    def tables(self) -> Generator[Table, None, None]:
        pipeline, report = self.crew.pipeline, self.queries.report
        batches = self.queries.batches(pipeline.record_residues(self.queries.fields), pipeline.batch_records)
        filled, skipped = 0, Counter[tuple[str, str]]()
        try:
            self._require_open()
            with contextlib.closing(
                self._searched(batches if self.part is None else _within(batches, self.part))
            ) as searched:
                for batch in searched:
                    filled, skipped = filled + batch.filled, skipped + batch.table.query.collection.skipped
                    yield batch.table
        except (RuntimeError, CancelledError):  # From the thread pool, if another thread has closed it.
            self._require_open()
            raise
        finally:
            self.on_end()
        report_skipped(skipped, "query", report)
        who, limit = counted(filled, "query", "queries"), pipeline.context.max_seqs
        report.warn(
            "filled_max_seqs", filled, f"{who} filled --max-seqs {limit} with significant hits; raise it to get more"
        )

    def _searched(self, batches: Iterator[Records]) -> Generator[Searched, None, None]:
        pipeline, set_names, resumed, rest = self.crew.pipeline, self.queries.set_names, 0, list[Records]()
        for arrays in self._journal.finished() if self._journal else ():
            earlier = unpack(arrays, pipeline, set_names)
            # The batches may have had other sizes then.
            missing = len(earlier.table.query.collection)
            resumed += missing
            while missing > 0:
                records = rest.pop() if rest else next(batches)
                rest, missing = (
                    [records.slice(missing, len(records))] if missing < len(records) else [],
                    missing - len(records),
                )
            yield earlier
        if resumed:
            log.info("resuming after %s", counted(resumed, "query", "queries"))
        with contextlib.closing(
            self.crew.search(chain(rest, batches), set_names, self.refine, self.queries.report)
        ) as searched:
            for batch in searched:
                if self._journal:
                    self._journal.add(pack(batch, pipeline.context.targets))
                yield batch
