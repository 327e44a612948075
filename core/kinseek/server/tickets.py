"""A `TicketQueue` runs jobs one after another in the background, and keeps them and their results in a folder.

A ticket is one of three files: ID.job until the job has ended, and then ID.tar.gz, or ID.error with the reason.
"""

import base64
import contextlib
import hashlib
import json
import os
import queue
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


class Status(NamedTuple):
    status: str
    reason: str = ""


def ticket_id(content: str) -> str:
    return base64.urlsafe_b64encode(hashlib.sha224(content.encode()).digest()).decode().rstrip("=")


class TicketQueue:
    """Threads may share this, and servers may share its folder."""

    def __init__(self, folder: Path, most_bytes: int, most_jobs: int, work: Callable[[Any, BinaryIO], None]) -> None:
        """`work` takes a job as it was submitted, and writes its result. `most_jobs` counts those that run or wait."""
        self._folder, self._most_bytes, self._most_jobs, self._work = folder, most_bytes, most_jobs, work
        self._lock, self._waiting, self._active = threading.Lock(), queue.SimpleQueue[str](), dict[str, Status]()
        with as_output_error(folder):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK):
                raise OutputError(f"{folder}: cannot write: Permission denied")
            self._make_room()
            for path, _ in self._files(_JOB):
                self._enqueue(path.name.removesuffix(_JOB))

    def start(self) -> None:
        threading.Thread(target=self._run_all, daemon=True).start()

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

    def _write(self, ticket: str, suffix: str, content: Any) -> None:
        with atomic_file(self._path(ticket, suffix)) as file:
            file.write(json.dumps(content).encode())

    def _enqueue(self, ticket: str) -> Status:
        self._active[ticket] = Status("PENDING")
        self._waiting.put(ticket)
        return Status("PENDING")

    def _status(self, ticket: str) -> Status:
        if ticket in self._active:
            return self._active[ticket]
        with contextlib.suppress(OSError):
            os.utime(self._path(ticket, _RESULT))  # A result that is asked for is the last to go.
            return Status("COMPLETE")
        with contextlib.suppress(OSError, ValueError):
            return Status("ERROR", json.loads(self._path(ticket, _ERROR).read_bytes()))
        with contextlib.suppress(OSError):
            if self._path(ticket, _JOB).exists():  # It is another server's, which may have died.
                return self._enqueue(ticket)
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
            if len(self._active) >= self._most_jobs:
                return Status("RATELIMIT", "the server's queue is full; try again")
            self._write(ticket, _JOB, {"job": job, "attempts": 0})
            self._path(ticket, _ERROR).unlink(missing_ok=True)
            return self._enqueue(ticket)

    def open_result(self, ticket: str) -> BinaryIO | None:
        with self._lock, contextlib.suppress(OSError):
            return self._path(ticket, _RESULT).open("rb") if self._status(ticket).status == "COMPLETE" else None
        return None

    def _make_room(self) -> None:
        """Remove the results that were used longest ago, until the rest fit. The latest always stays."""
        ended = [(path, max(state.st_size, _LEAST_FILE_BYTES)) for path, state in self._files(_RESULT, _ERROR)]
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

    def _run_all(self) -> None:
        while True:
            ticket, reason = self._waiting.get(), ""
            self._active[ticket] = Status("RUNNING")
            try:
                self._run(ticket)
            except Exception as error:  # Whatever fails, the ticket must end, and the next job must run.
                is_for_clients = isinstance(error, KinseekError) and not isinstance(error, OutputError)
                reason = str(error) if is_for_clients else "the job failed; see the server's log"
                log.warning("the ticket %s failed: %s: %s", ticket, type(error).__name__, error_reason(error))
            with self._lock:
                del self._active[ticket]
                with contextlib.suppress(OSError):
                    self._path(ticket, _JOB).unlink(missing_ok=True)
                    if reason:
                        self._write(ticket, _ERROR, reason)
                    self._make_room()
