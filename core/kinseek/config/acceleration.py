"""A backend that is slow to start, such as a GPU, is chosen together with the prefilter, once a job's size is known."""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace

from kinseek.config.choosing import choose_backend, choose_prefilter, eligible_backends
from kinseek.config.settings import SearchSettings
from kinseek.plugin import Backend, Job, Prefilter, Track


class BackendChoice:
    """This keeps a session on its first backend until its scans are worth a faster one. Threads may share it."""

    def __init__(self, settings: SearchSettings, first: Backend) -> None:
        self._settings, self._first = settings, first
        self._faster: Backend | None = None
        self._scanned_cells = 0.0
        """Many small searches of a `Searcher` or a server add up to a large one."""
        self._lock = threading.Lock()

    def with_prefilter(
        self, settings: SearchSettings, job: Job, tracks: Sequence[Track]
    ) -> tuple[Backend, Prefilter | type[Prefilter]]:
        """Return the backend and the prefilter for a job. The prefilter does not depend on the jobs before it."""

        def prefilter_on(backend: Backend | type[Backend]) -> Prefilter | type[Prefilter]:
            return choose_prefilter(settings, replace(job, scan_speed=backend.scan_speed), tracks)

        cells, usual = job.query_residues * job.target_residues, prefilter_on(self._first)
        if self._settings.scheduler is not None:  # The workers choose their own backends.
            return self._first, usual
        if prefilter_on(eligible_backends(self._settings, cells)[0]).scans:
            backend = self._for_scan(cells)
            prefilter = prefilter_on(backend) if cells >= backend.least_cells else usual
            if prefilter.scans:
                return backend, prefilter
        return self._first, usual

    def for_worker(self, prefilter: Prefilter | type[Prefilter]) -> Backend:
        """Return the backend for a part of a job that is large enough to need several machines."""
        return self._for_scan(math.inf) if prefilter.scans else self._first

    def _for_scan(self, cells: float) -> Backend:
        with self._lock:
            self._scanned_cells += cells
            best = eligible_backends(self._settings, self._scanned_cells)[0]
            if self._faster is None and best.least_cells and best.name != self._first.name:
                chosen = choose_backend(self._settings, self._scanned_cells)
                self._faster = self._first if chosen.name == self._first.name else chosen
            return self._faster or self._first
