"""A report tells what a run skipped, and where its time went."""

import contextlib
import logging
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

log = logging.getLogger("kinseek")


class Report:
    """A report holds the counts of one search or one database build. They are complete when the run has ended."""

    def __init__(self, *, silent: bool = False) -> None:
        self._silent = silent
        self.counts: Counter[str] = Counter()
        """This counts how often each kind of warning applied, such as `empty_records`; docs/python.md lists the kinds.
        """
        self.warnings: list[str] = []
        """These are the warnings, as they were logged."""
        self.survivors: Counter[str] = Counter()
        """This counts the queries, pairs or hits that were left after each stage."""
        self.seconds: defaultdict[str, float] = defaultdict(float)
        """This gives the seconds spent in each stage, summed over batches, which overlap in time."""
        self._lock = threading.Lock()

    def warn(self, kind: str, count: int, message: str) -> None:
        """Count `count` cases of `kind`, and log `message` if there are any."""
        if count:
            with self._lock:
                self.counts[kind] += count
                self.warnings.append(message)
            if not self._silent:
                log.warning("%s", message)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __repr__(self) -> str:
        return f"Report(counts={dict(self.counts)}, survivors={dict(self.survivors)})"


class StageTimer:
    """Add the time and the survivors of each stage of a search to a report. Threads may share one timer."""

    _lock = threading.Lock()

    def __init__(self, report: Report | None = None) -> None:
        """Write to `report`, or to a report of its own if the figures are not wanted."""
        self.report = report or Report()

    def count(self, stage: str, survivors: int) -> None:
        """Record that this many queries, pairs or hits were left after the stage."""
        with self._lock:
            self.report.survivors[stage] += survivors

    def add(self, survivors: Mapping[str, int], seconds: Mapping[str, float]) -> None:
        """Add figures by stage, such as those that a remote worker measured."""
        with self._lock:
            self.report.survivors.update(survivors)
            for stage, time_taken in seconds.items():
                self.report.seconds[stage] += time_taken

    @contextlib.contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the wall time of the `with` block to the stage."""
        start = time.perf_counter()
        yield
        self.add({}, {stage: time.perf_counter() - start})


def count_phrase(count: int, noun: str, plural: str | None = None) -> str:
    """Return a count with its noun, as in "1 query" or "2,000 queries"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
