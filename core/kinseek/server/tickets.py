"""A `TicketQueue` runs jobs in the background, and keeps them and their results in a folder.

A ticket is one of three files: ID.job until the job has ended, and then ID.tar.gz, or ID.error with the reason.
An id starts with a mark of what answers it, so that servers of different databases can use the same folder.
"""

import base64
import contextlib
import hashlib
import json
import os
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from kinseek.base.errors import KinseekError, OutputError, error_reason
from kinseek.base.output_files import as_output_error, atomic_file
from kinseek.base.report import log

MOST_ATTEMPTS = 3
"""A job that this many servers have started and never finished may be what kills them."""
_ID = re.compile(r"[A-Za-z0-9_-]{38}")
_JOB, _RESULT, _ERROR = ".job", ".tar.gz", ".error"
_LEAST_FILE_BYTES = 4096
_MARK_LETTERS = 12
_OVERTAKING_FACTOR = 2
"""A job starts out of turn if all that run are this many times as large. All together are then not much larger."""


class Status(NamedTuple):
    status: str
    reason: str = ""


def ticket_id(content: str) -> str:
    return base64.urlsafe_b64encode(hashlib.sha224(content.encode()).digest()).decode().rstrip("=")


class _Unfinished(NamedTuple):
    size: int
    """This is the size of the job's file, which is mostly its sequences."""
    is_running: bool = False


class TicketQueue:
    """Threads may share this, and servers may share its folder."""

    def __init__(
        self,
        folder: Path,
        most_bytes: int,
        most_jobs: int,
        work: Callable[[Any, BinaryIO], None],
        identity: str | None = None,
    ) -> None:
        """`work` takes a job as it was submitted, and writes its result. `most_jobs` counts those that run or wait.

        `identity` describes all but the job that shapes a result. The tickets of any other are never run or answered.
        """
        self._folder, self._most_bytes, self._most_jobs, self._work = folder, most_bytes, most_jobs, work
        self._identity, self._mark = identity, ticket_id(identity)[:_MARK_LETTERS] if identity else ""
        self._lock, self._is_started = threading.Lock(), False
        self._unfinished: dict[str, _Unfinished] = {}
        """These are in the order of their arrival."""
        with as_output_error(folder):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK):
                raise OutputError(f"{folder}: cannot write: Permission denied")
            self._make_room()
            for path, state in self._files(_JOB):
                if path.name.startswith(self._mark):
                    self._enqueue(path.name.removesuffix(_JOB), state.st_size)

    def start(self) -> None:
        with self._lock:
            self._is_started = True
            self._start_due_jobs()

    def ticket_for(self, job: Any) -> str:
        """Return the id of a job that fits JSON. It stands for the result, and so is the same for a repeat."""
        return self._mark + ticket_id(json.dumps([job, self._identity]))[len(self._mark) :]

    def _path(self, ticket: str, suffix: str) -> Path:
        if not _ID.fullmatch(ticket):
            raise FileNotFoundError(ticket)
        return self._folder / (ticket + suffix)

    def _files(self, *suffixes: str) -> list[tuple[Path, os.stat_result]]:
        """Return the tickets' files with these suffixes, from the one that was used longest ago."""
        found = []
        for path in self._folder.iterdir():
            if _ID.match(path.name) and path.name[38:] in suffixes:
                with contextlib.suppress(FileNotFoundError):
                    found.append((path, path.stat()))
        return sorted(found, key=lambda each: each[1].st_mtime_ns)

    def _write(self, ticket: str, suffix: str, content: Any) -> int:
        """Write the content as JSON, and return its size."""
        with atomic_file(self._path(ticket, suffix)) as file:
            return file.write(json.dumps(content).encode())

    def _enqueue(self, ticket: str, size: int) -> Status:
        self._unfinished[ticket] = _Unfinished(size)
        self._start_due_jobs()
        return Status("PENDING")

    def _start_due_jobs(self) -> None:
        """Start the oldest job, and any that is much smaller than all that run."""
        for place, (ticket, job) in enumerate(self._unfinished.items() if self._is_started else ()):
            running = [each.size for each in self._unfinished.values() if each.is_running]
            if not job.is_running and (place == 0 or _OVERTAKING_FACTOR * job.size <= min(running)):
                threading.Thread(target=self._run_to_end, args=(ticket,), daemon=True).start()
                self._unfinished[ticket] = job._replace(is_running=True)

    def _status(self, ticket: str) -> Status:
        if _ID.fullmatch(ticket) and not ticket.startswith(self._mark):
            return Status("ERROR", "this ticket was not asked of these databases and options; submit the query again")
        if ticket in self._unfinished:
            return Status("RUNNING" if self._unfinished[ticket].is_running else "PENDING")
        with contextlib.suppress(OSError):
            os.utime(self._path(ticket, _RESULT))  # A result that is asked for is the last to go.
            return Status("COMPLETE")
        with contextlib.suppress(OSError, ValueError):
            return Status("ERROR", json.loads(self._path(ticket, _ERROR).read_bytes()))
        with contextlib.suppress(OSError):  # If there is a job, it is another server's, which may have died.
            return self._enqueue(ticket, self._path(ticket, _JOB).stat().st_size)
        # Clients would poll for ever if this were UNKNOWN.
        return Status("ERROR", "there is no such ticket, or its result has been removed; submit the query again")

    def status(self, ticket: str) -> Status:
        with self._lock:
            return self._status(ticket)

    def submit(self, ticket: str, job: Any) -> Status:
        """Queue a job that fits JSON, unless it is known already and has not failed."""
        with self._lock:
            if (status := self._status(ticket)).status != "ERROR":
                return status
            if len(self._unfinished) >= self._most_jobs:
                return Status("RATELIMIT", "the server's queue is full; try again")
            size = self._write(ticket, _JOB, {"job": job, "attempts": 0})
            self._path(ticket, _ERROR).unlink(missing_ok=True)
            return self._enqueue(ticket, size)

    def open_result(self, ticket: str) -> BinaryIO | None:
        with self._lock, contextlib.suppress(OSError):
            return self._path(ticket, _RESULT).open("rb") if self._status(ticket).status == "COMPLETE" else None
        return None

    def _make_room(self) -> None:
        """Remove the results that were used longest ago, until the rest fit. The latest always stays.

        The jobs of another identity count as results, as no server may ever come back for them.
        """
        ended = [
            (path, max(state.st_size, _LEAST_FILE_BYTES))
            for path, state in self._files(_RESULT, _ERROR, _JOB)
            if not (path.suffix == _JOB and path.name.startswith(self._mark))
        ]
        excess = sum(size for _, size in ended) - self._most_bytes
        for path, size in ended[:-1]:
            if excess > 0:
                path.unlink(missing_ok=True)
                excess -= size

    def _run(self, ticket: str) -> None:
        stored = json.loads(self._path(ticket, _JOB).read_bytes())
        if stored["attempts"] >= MOST_ATTEMPTS:
            raise KinseekError(f"the server has stopped {MOST_ATTEMPTS} times during this job")
        self._write(ticket, _JOB, stored | {"attempts": stored["attempts"] + 1})
        with atomic_file(self._path(ticket, _RESULT)) as file:
            self._work(stored["job"], file)
            if file.tell() > self._most_bytes:
                raise KinseekError(f"the result is over the server's limit of {self._most_bytes:,} bytes")

    def _run_to_end(self, ticket: str) -> None:
        reason = ""
        try:
            self._run(ticket)
        except Exception as error:  # Whatever fails, the ticket must end, and the next job must run.
            is_for_clients = isinstance(error, KinseekError) and not isinstance(error, OutputError)
            reason = str(error) if is_for_clients else "the job failed; see the server's log"
            log.warning("the ticket %s failed: %s: %s", ticket, type(error).__name__, error_reason(error))
        with self._lock:
            del self._unfinished[ticket]
            with contextlib.suppress(OSError):
                self._path(ticket, _JOB).unlink(missing_ok=True)
                if reason:
                    self._write(ticket, _ERROR, reason)
                self._make_room()
            self._start_due_jobs()
