"""A server with large, abandoned and stalled requests still answers small ones. Nothing here compares times."""

import contextlib
import http.client
import socket
import threading
import time

import pytest
from waitress import wasyncore

from helpers import QUERIES, TARGETS, read_fasta, table
from kinseek.api.session import SearchSession
from kinseek.base.report import Report
from kinseek.config.resolving import resolve_settings
from kinseek.engine.pipeline import Pipeline
from kinseek.execution.jobs import Job, JobStoppedError, JobWorkers, holding
from kinseek.server import app, connections

PATIENCE = 60
SEQUENCE = next(iter(read_fasta(QUERIES).values()))
ENDLESS = f">endless\n{SEQUENCE}\n"
HEAD = b"POST /api/search?format=tab HTTP/1.1\r\nHost: 127.0.0.1\r\n"


@pytest.fixture(scope="module")
def session():
    return SearchSession.open(resolve_settings({"threads": 2}), TARGETS, Report(), for_jobs=True)


@pytest.fixture
def endless(monkeypatch):
    """Have the query of that name keep every thread busy in one step. The two events are its start and its end."""
    run, started, ended = Pipeline.run, threading.Event(), threading.Event()

    def slow_run(pipeline, records, *rest):
        if records.headers[0] == "endless":
            try:
                pipeline.context.workers.map(lambda _: started.set() or time.sleep(0.01), range(400 * PATIENCE))
            finally:
                ended.set()
        return run(pipeline, records, *rest)

    monkeypatch.setattr(Pipeline, "run", slow_run)
    return started, ended


@contextlib.contextmanager
def listening(session, **options):
    server = connections.listen(app.create_app(session, None, 1 << 20, 2, **options), "127.0.0.1", 0, 1 << 20, 2)
    (thread := threading.Thread(target=server.run, daemon=True)).start()
    try:
        yield "127.0.0.1", int(server.effective_port)
    finally:
        server.task_dispatcher.shutdown()
        server.trigger.pull_trigger(lambda: wasyncore.close_all(server._map))
        thread.join()


def send(address, body, format="tab"):
    connection = http.client.HTTPConnection(*address, timeout=PATIENCE)
    connection.request("POST", f"/api/search?format={format}", body)
    return contextlib.closing(connection)


def assert_answers(address):
    with send(address, QUERIES.read_bytes()) as connection:
        assert connection.getresponse().read().decode() == table(QUERIES, TARGETS)


@pytest.mark.parametrize("format", ["json", "html"])
def test_a_small_search_overtakes_a_large_one_which_ends_when_its_client_hangs_up(session, endless, format):
    started, ended = endless
    with listening(session) as address:
        with send(address, ENDLESS, format):
            assert started.wait(PATIENCE)
            assert_answers(address)
            assert not ended.is_set()
        assert ended.wait(PATIENCE)
        assert_answers(address)


def test_the_time_limit(session, endless):
    answer = app.create_app(session, None, 1 << 20, 1, max_seconds=0.2).test_client().post("/api/search", data=ENDLESS)
    assert answer.status_code == 504 and "limit of 0.2 s" in answer.json["error"]


def test_many_hits_are_written_query_by_query_with_the_same_bytes(session, monkeypatch):
    def answers():
        formats = ("json", "tsv", "sam", "html", "a3m", "stockholm")
        return [client.post(f"/api/search?format={each}", data=QUERIES.read_bytes()).data for each in formats]

    client, checks = app.create_app(session, None, 1 << 20, 1).test_client(), []
    whole = answers()
    monkeypatch.setattr(app, "_MANY_HITS", 0)
    monkeypatch.setattr(app, "check_job", lambda: checks.append(1))
    assert answers() == whole and len(checks) == len(whole) * len(read_fasta(QUERIES))


def test_a_job_stops_while_it_waits_for_a_lock():
    with (lock := threading.Lock()), pytest.raises(JobStoppedError), Job(is_abandoned=lambda: True), holding(lock):
        pytest.fail("the lock was taken twice")


def test_only_one_job_runs_ahead():
    def in_second_job():
        with Job():
            second = workers.stream(lambda item: seen.append(item), range(10))
            next(second)

    seen = []
    with JobWorkers(2) as workers, Job(), contextlib.closing(workers.stream(abs, range(10))) as first:
        next(first)
        (thread := threading.Thread(target=in_second_job)).start(), thread.join()
        assert (seen, list(first)) == ([0], list(range(1, 10)))


@pytest.mark.parametrize(
    "sent",
    [b"", HEAD, HEAD + b"Content-Length: 999\r\n\r\n>a", b"GET /api/info HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"],
    ids=["silent", "headers", "upload", "kept alive"],
)
def test_stalled_connections_make_room(session, endless, monkeypatch, sent):
    monkeypatch.setattr(connections, "MOST_IDLE_CONNECTIONS", 20)
    with listening(session) as address, send(address, ENDLESS), contextlib.ExitStack() as stalled:
        assert endless[0].wait(PATIENCE)
        for _ in range(120):
            stalled.enter_context(socket.create_connection(address)).sendall(sent)
        assert_answers(address)
        assert not endless[1].is_set()  # A client that waits for its search is not idle.


def test_a_silent_connection_is_closed(session, monkeypatch):
    monkeypatch.setattr(connections, "SILENT_SECONDS", 0)
    with listening(session) as address, socket.create_connection(address, PATIENCE) as silent:
        assert silent.recv(1) == b""


def test_clients_that_do_not_read_hold_no_thread_and_make_room(session, monkeypatch):
    monkeypatch.setattr(connections, "MOST_IDLE_CONNECTIONS", 4)
    monkeypatch.setattr(connections, "_CLOSING_CONNECTIONS", 4)
    monkeypatch.setattr(app, "_write_json", lambda *arguments: arguments[-1].write(bytes(17 << 20)))
    request = HEAD.replace(b"tab", b"json") + b"Content-Length: 3\r\n\r\nMKW"
    with listening(session) as address, contextlib.ExitStack() as stalled:
        for _ in range(16):
            reader = stalled.enter_context(socket.create_connection(address, PATIENCE))
            reader.sendall(request + b"GET /api/info HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
            assert reader.recv(12) == b"HTTP/1.1 200"
        assert_answers(address)
