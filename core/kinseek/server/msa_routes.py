"""These routes speak the protocol of ColabFold's server, which Boltz and Chai speak too."""

import contextlib
import hashlib
import io
import os
import threading
from collections.abc import Mapping
from http import HTTPStatus
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import parse_qs

from kinseek.api.session import SearchSession
from kinseek.base.cache import writable_folder
from kinseek.base.errors import InputError, OptionError
from kinseek.base.report import Report
from kinseek.base.version import __version__
from kinseek.config.option_sets import msa_options
from kinseek.config.settings import SearchSettings
from kinseek.execution.jobs import Job
from kinseek.execution.journal import describe_options
from kinseek.plugin.fields import COORDINATES
from kinseek.server import msa_jobs
from kinseek.server.msa_jobs import MsaJob
from kinseek.server.tickets import Status, TicketQueue
from kinseek.store.container import Reading
from kinseek.store.encoded_records import REPRESENTATIVES
from kinseek.workflows.msa.chains import ChainAligner, Wanted, msa_settings
from kinseek.workflows.msa.searching import load_proteins, require_proteins
from kinseek.workflows.msa.templates import Templates

ROUTES = ("/ticket/", "/result/", "/template/")
LONGEST_JOB_SECONDS = 3600
_WARM_UP_RESIDUES = 400


class MsaService:
    """This holds the databases and the tickets."""

    def __init__(
        self,
        session: SearchSession,
        env: str | None,
        templates: str | None,
        jobs: str | None,
        max_disk: int,
        max_queue: int,
    ) -> None:
        accepted = {option.name for option in msa_options()}
        self._settings = msa_settings({name: each for name, each in session.settings.given.items() if name in accepted})
        self._session, self._resources, main = session, session.runtime.resources, session.targets
        self._env, self._templates = (
            None if path is None else load_proteins(path, self._settings, self._resources, Report())
            for path in (env, templates)
        )
        if not self._templates and COORDINATES in main.records.fields:
            self._templates = main
        self.templates = Templates(self._templates.records) if self._templates else None
        if self.templates and not self.templates.has_structures:
            raise OptionError(f"{templates}: has no coordinates, which clients need of templates")
        self._aligner: ChainAligner | None = None
        self._preparing = threading.Lock()
        databases = (main, self._env, self._templates)
        self._reading = Reading(*(each.records.source for each in databases if each))
        self._options = _describe_with_files(self._settings)
        fingerprints = [each and each.records.fingerprint() for each in databases]
        identity = repr((__version__, fingerprints, self._options))
        folder = Path(jobs) if jobs else _default_folder(main.name)
        self.tickets = TicketQueue(folder, max_disk, max_queue, self._work, identity)
        if env or templates or (REPRESENTATIVES in main.records.arrays and "aa" in main.records.fields):
            self._warm_up()
        if self.templates:
            len(self.templates.index_of)  # No request may wait for this.
        self.tickets.start()

    def _prepared_aligner(self) -> ChainAligner:
        """Prepare on first use, as a server that only searches should not hold a second index."""
        with self._preparing:
            if not self._aligner:
                if _describe_with_files(self._settings) != self._options:
                    raise InputError("a file that the server's options name has changed; restart the server")
                self._aligner = ChainAligner(
                    self._session.targets, self._env, self._templates, self._settings, self._resources, Report()
                )
            return self._aligner

    def _warm_up(self) -> None:
        aligner, first = self._prepared_aligner(), self._session.targets.records.records(0, 1)
        list(aligner.align({first.letters("aa").raw()[0][:_WARM_UP_RESIDUES]: Wanted()}, Report(silent=True)))

    def _work(self, job: Any, stream: BinaryIO) -> None:
        with self._reading:
            aligner = self._prepared_aligner()
            with Job(LONGEST_JOB_SECONDS):
                msa_jobs.write_archive(msa_jobs.job_files(MsaJob(*job), aligner), stream)

    def template_archive(self, names: str) -> BinaryIO:
        if not (self._templates and self.templates):
            raise InputError("this server has no templates; start it with --templates")
        with self._templates.records.reading():
            msa_jobs.write_archive(msa_jobs.template_files(names, self.templates), archive := io.BytesIO())
        return archive

    def submit(self, route: str, form: Mapping[str, str]) -> tuple[str, Status]:
        require_proteins(Path(self._session.targets.name).name, self._session.targets.records.fields)
        job = msa_jobs.parse_job(route, form.get("q", ""), form.get("mode", ""))
        ticket = self.tickets.ticket_for(job)
        return ticket, self.tickets.submit(ticket, job)


def _describe_with_files(settings: SearchSettings) -> dict[str, Any]:
    """Describe the options, with a checksum in addition to the name of a file, such as a matrix's."""
    described = describe_options(settings)
    for flag, value in described.items():
        for name in {value, value.rpartition(":")[2]} if isinstance(value, str) else ():  # It may be TRACK:FILE.
            with contextlib.suppress(OSError, ValueError):
                if Path(name).is_file():
                    described[flag] = value, hashlib.sha256(Path(name).read_bytes()).hexdigest()
    return described


def _default_folder(database: str) -> Path:
    if (cache := writable_folder()) is None:
        raise OptionError("there is no folder for the tickets; name one with --jobs")
    return cache / f"tickets-{hashlib.sha256(os.fsencode(Path(database).resolve())).hexdigest()[:16]}"


def add_routes(flask: Any, app: Any, service: MsaService) -> None:
    request = flask.request

    def answer(ticket: str, status: Status) -> Any:
        code = HTTPStatus.TOO_MANY_REQUESTS if status.status == "RATELIMIT" else HTTPStatus.OK
        return {"id": ticket, "status": status.status, **({"reason": status.reason} if status.reason else {})}, code

    def form() -> dict[str, str]:
        if request.mimetype == "multipart/form-data":
            files = {name: file.read().decode(errors="replace") for name, file in request.files.items()}
            return request.form.to_dict() | files
        # With a key, Boltz calls its form JSON.
        return {name: values[0] for name, values in parse_qs(request.get_data().decode(errors="replace")).items()}

    def submit(route: str) -> Any:
        return answer(*service.submit(route, form()))

    def status(ticket: str) -> Any:
        return answer(ticket, service.tickets.status(ticket))

    def send(archive: BinaryIO) -> Any:
        size, _ = archive.seek(0, os.SEEK_END), archive.seek(0)
        response = flask.send_file(archive, "application/octet-stream")
        response.headers["Content-Length"] = size
        return response

    def download(ticket: str) -> Any:
        if not (archive := service.tickets.open_result(ticket)):
            raise InputError("this ticket has no result; ask for its status")
        return send(archive)

    def templates(names: str) -> Any:
        return send(service.template_archive(names))

    app.post("/ticket/<any(msa, pair):route>")(submit)
    app.get("/ticket/<ticket>")(status)
    app.get("/result/download/<ticket>")(download)
    app.get("/template/<names>")(templates)
