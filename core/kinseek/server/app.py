"""`kinseek serve` keeps one database ready behind a JSON API, a web page and ColabFold's protocol."""

import contextlib
import hmac
import io
import ipaddress
import json
import logging
import math
import tempfile
import threading
from collections.abc import Generator, Sequence
from dataclasses import replace
from http import HTTPStatus
from pathlib import Path
from typing import Any, BinaryIO, cast
from urllib.parse import urlsplit

import numpy as np

import kinseek
from kinseek.api.hits import HIT_FIELDS, column_list, columns_of
from kinseek.api.inputs import Upload
from kinseek.api.internals import internal_of
from kinseek.api.results import Results
from kinseek.api.session import SearchSession
from kinseek.base.byte_sources import ByteSource, decompress_and_decode
from kinseek.base.errors import InputError, KinseekError, OptionError, error_reason, import_optional
from kinseek.base.memory import parse_size
from kinseek.base.report import Report, log
from kinseek.config.resolving import resolve_settings
from kinseek.config.settings import SearchSettings
from kinseek.engine.hits.table import ASSIGNMENT_COLUMNS, Table, check_columns
from kinseek.execution.jobs import Job, TimeLimitError, check_job
from kinseek.io.archives import is_archive
from kinseek.plugin.fields import COORDINATES
from kinseek.server import msa_routes, request_json
from kinseek.server.protocol import MULTIMER_REPORT, WARNINGS_HEADER
from kinseek.server.request_options import settings_for_request
from kinseek.store.container import OverwrittenError

_OF_TMALIGN = ("qtmscore", "ttmscore", "alntmscore", "rmsd")
_SPOOL_BYTES, _MOST_WARNINGS, _WARM_UP_RESIDUES = 1 << 22, 20, 400
_MANY_HITS = 100
_TYPES = {"json": "application/json", "html": "text/html", "parquet": "application/octet-stream"}


def is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class _TooLarge(InputError):
    pass


_STATUS_OF_ERROR = {
    _TooLarge: HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    OverwrittenError: HTTPStatus.SERVICE_UNAVAILABLE,
    TimeLimitError: HTTPStatus.GATEWAY_TIMEOUT,
}


def _upload(name: str, content: bytes, limit: int) -> Upload:
    """Decompress and check an uploaded file.

    This is done here, as a small request could otherwise unpack to any size.
    """
    plain = decompress_and_decode(ByteSource(name, io.BytesIO(content).read)).read(limit + 1)
    if len(plain) > limit:
        raise _TooLarge(f"{name}: is over the server's limit of {limit:,} bytes")
    source = ByteSource(name, io.BytesIO(plain).read)
    if decompress_and_decode(source) is not source or is_archive(source):
        raise InputError(f"{name}: is an archive, but the server takes one file at a time")
    is_bare_sequence = plain.translate(None, b"* \t\r\n").isalpha()
    return Upload(name, b">query\n" * is_bare_sequence + plain)


def _default_columns(settings: SearchSettings) -> list[str]:
    """Return a hit's fields, and the scores that the kind of search is for."""
    return [*HIT_FIELDS, *_OF_TMALIGN * (settings.aligner == "tmalign"), *ASSIGNMENT_COLUMNS * settings.multimer]


def _in_short_steps(tables: Generator[Table, None, None], are_complexes: bool) -> Generator[Table, None, None]:
    """Yield queries with many hits one at a time, as formatting a whole batch could outlast a job's end by far."""
    with contextlib.closing(tables):
        for table in tables:
            has_many_hits = len(table) > _MANY_HITS * len(table.query_records)
            for part in table.by_query() if has_many_hits and not are_complexes else [table]:
                check_job()
                yield part


def _write_json(results: Results, names: Sequence[str], stream: BinaryIO) -> None:
    check_columns(names)
    separator = b""
    stream.write(b'{"results":[')
    for table in internal_of(results).iter_tables():
        rows = zip(*(column.tolist() for column in columns_of(table, names)), strict=True)
        hits = [dict(zip(names, row, strict=True)) for row in rows]
        for query, start, stop in zip(table.query_ids, table.query_offsets, table.query_offsets[1:], strict=False):
            stream.write(separator + json.dumps({"query": query, "hits": hits[start:stop]}).encode())
            separator = b","
    stream.write(b'],"warnings":%b}' % json.dumps(results.report.warnings).encode())


def _has_token(request: Any, token: str) -> bool:
    """Return whether the token was sent as a bearer token, as a Basic password, or as X-API-Key."""
    sent = [request.headers.get(name, "").encode("latin-1", "replace") for name in ("Authorization", "X-API-Key")]
    password = request.authorization.password if request.authorization else None
    pairs = zip([*sent, (password or "").encode()], (f"Bearer {token}", token, token), strict=True)
    return any(hmac.compare_digest(given, expected.encode()) for given, expected in pairs)


def create_app(
    session: SearchSession, token: str | None, max_request: int, max_queue: int, max_seconds: float = math.inf
) -> Any:
    """Return the Flask app. `max_request` is in bytes, and `max_queue` counts the searches that run at once."""
    flask = import_optional("flask", "serve")
    app, request, places = flask.Flask(__name__, static_folder=None), flask.request, threading.Semaphore(max_queue)
    app.config["MAX_CONTENT_LENGTH"] = app.config["MAX_FORM_MEMORY_SIZE"] = max_request

    def refuse(status: int, message: str) -> Any:
        # ColabFold's clients look only at the field status.
        for_clients = {"status": "ERROR", "reason": message} if request.path.startswith(msa_routes.ROUTES) else {}
        return flask.jsonify(error=message, **for_clients), status

    def guard() -> Any:
        if token:
            if request.path != "/" and not _has_token(request, token):
                return refuse(HTTPStatus.UNAUTHORIZED, "the token is missing or wrong")
        # Without a token, a page of another site must not get here through the user's browser.
        elif (
            not is_loopback(urlsplit(f"//{request.host}").hostname or "")
            or request.headers.get("Origin", request.host_url[:-1]) != request.host_url[:-1]
        ):
            return refuse(HTTPStatus.FORBIDDEN, "without a token, the server answers only to a loopback address")
        return None

    def on_error(error: Exception) -> Any:
        if isinstance(error, KinseekError):
            if isinstance(error, OverwrittenError):
                log.warning("%s", error)
            return refuse(_STATUS_OF_ERROR.get(type(error), HTTPStatus.BAD_REQUEST), str(error))
        if getattr(error, "code", None) == HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
            return refuse(
                HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the request is over the server's limit of {max_request:,} bytes"
            )
        if hasattr(error, "get_response"):
            return refuse(cast(Any, error).code, cast(Any, error).description)
        log.warning("a request failed: %s: %s", type(error).__name__, error_reason(error))
        return refuse(HTTPStatus.INTERNAL_SERVER_ERROR, "the search failed; see the server's log")

    def page() -> Any:
        return flask.Response(Path(__file__).with_name("page.html").read_bytes(), mimetype="text/html")

    def info() -> Any:
        targets = session.targets.records
        with targets.reading():
            residues = int(targets.offsets[-1])
        return flask.jsonify(
            version=kinseek.__version__,
            database=Path(session.targets.name).name,
            alphabet=targets.manifest["alphabet"],
            records=len(targets),
            residues=residues,
            max_request=max_request,
            coordinates=COORDINATES in targets.fields,
        )

    def parse() -> tuple[Any, dict[str, Any]]:
        """Return the request's query and its options. The query is never a string, which would be taken for a path."""
        given: dict[str, Any] = request.args.to_dict()
        name = "".join(filter(str.isprintable, given.pop("name", "")))[:200] or "query"
        if not request.is_json:
            return _upload(name, request.get_data(), max_request), given
        query, options = request_json.read_search(request.get_data())
        if isinstance(query, str):
            return _upload(name, query.encode(errors="replace"), max_request), given | options
        return query, given | options

    def search() -> Any:
        if not places.acquire(blocking=False):
            return *refuse(HTTPStatus.SERVICE_UNAVAILABLE, "the server's queue is full; try again"), {
                "Retry-After": "1"
            }
        try:
            query, given = parse()
            format, columns = given.pop("format", "json"), given.pop("format_output", None)
            if not isinstance(format, str) or not isinstance(columns, str | None):
                raise OptionError("format and format_output must be text")
            # The answer is whole before any of it is sent, so an error never looks like a short list of hits.
            stream: Any = tempfile.SpooledTemporaryFile(_SPOOL_BYTES)  # noqa: SIM115
            settings = settings_for_request(session, given)
            job = Job(max_seconds, request.environ.get("waitress.client_disconnected", lambda: False))
            with job, session.search(query, Report(silent=True), settings=settings) as results:
                hits = internal_of(results)
                hits.tables = _in_short_steps(hits.tables, settings.multimer)
                if format == "json":
                    _write_json(results, column_list(columns, _default_columns(settings)), stream)
                elif format == MULTIMER_REPORT:
                    results.write(io.BytesIO(), format_output="query", multimer_report=stream)
                else:
                    results.write(stream, format=format, format_output=columns)
        finally:
            places.release()
        size, _ = stream.tell(), stream.seek(0)
        response = flask.send_file(stream, _TYPES.get(format, "text/plain"))
        response.headers.update(
            {
                "Content-Length": size,
                "X-Content-Type-Options": "nosniff",
                WARNINGS_HEADER: json.dumps([text[:500] for text in results.report.warnings[:_MOST_WARNINGS]]),
            }
        )
        return response

    app.before_request(guard)
    app.register_error_handler(Exception, on_error)
    app.get("/")(page)
    app.get("/api/info")(info)
    app.post("/api/search")(search)
    return app


def serve(
    database: str,
    host: str,
    port: int,
    token: str | None,
    max_request: str,
    max_queue: int,
    env: str | None = None,
    templates: str | None = None,
    jobs: str | None = None,
    max_disk: str = "2G",
    max_seconds: float = 600,
    **options: Any,
) -> None:
    if not token and not is_loopback(host):
        raise OptionError(f"--host {host} is open to other machines, so it needs --token or $KINSEEK_TOKEN")
    flask, _ = import_optional("flask", "serve"), import_optional("waitress", "serve")
    from kinseek.server.connections import listen

    limit, disk = parse_size(max_request, "--max-request"), parse_size(max_disk, "--max-disk")
    session = SearchSession.open(resolve_settings(options), database, Report(), for_jobs=True)
    app = create_app(session, token, limit, max_queue, max_seconds or math.inf)
    msa_routes.add_routes(flask, app, msa_routes.MsaService(session, env, templates, jobs, disk, max_queue))
    logging.getLogger("waitress").setLevel(logging.ERROR)
    _warm_up(session)
    try:
        server = listen(app, host.replace("localhost", "127.0.0.1"), port, limit, max_queue)
    except (OSError, ValueError) as error:
        raise OptionError(f"cannot listen on {host}, port {port}: {error_reason(error)}") from error
    address, port = (
        server.effective_listen[0]
        if hasattr(server, "effective_listen")
        else (server.effective_host, server.effective_port)
    )
    log.info("serving %s at http://%s:%s", database, f"[{address}]" if ":" in address else address, port)
    server.run()


def _warm_up(session: SearchSession) -> None:
    """Search once, so that the first user need not wait for the kernels or the targets' pages."""
    first = session.targets.records.records(0, 1)
    length = min(first.residue_count, _WARM_UP_RESIDUES)
    query = replace(
        first, offsets=np.array([0, length]), fields={name: rows[:length] for name, rows in first.fields.items()}
    )
    with contextlib.suppress(KinseekError):  # Profiles cannot search profiles.
        session.search(query, Report(silent=True)).write(io.BytesIO())
