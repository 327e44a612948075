"""Resuming and retrying, against a server of the tests' own, on loopback."""

import http.server
import threading
from itertools import count

import numpy as np
import pytest

import kinseek
from kinseek.base.system import lock
from kinseek.io import fetching
from kinseek.io.fetching import Fetcher

OLD, NEW = (np.random.default_rng(seed).bytes(1000) for seed in (1, 2))
MONDAY, TUESDAY = "Mon, 30 Nov 2026 10:00:00 GMT", "Tue, 01 Dec 2026 10:00:00 GMT"


class Host(http.server.BaseHTTPRequestHandler):
    """This sends at most the next of the server's `cuts` of each answer."""

    def do_GET(self):
        server, asked, condition = self.server, self.headers["Range"], self.headers["If-Range"]
        server.agents.add(self.headers["User-Agent"])
        if self.path.endswith("moved"):
            self.send_response(302)
            self.send_header("Location", "/file")
            return self.end_headers()
        labels, size = server.labels(), len(server.content)
        is_current = not condition or (condition in labels.values() and not condition.startswith("W/"))
        start = int(asked[6:-1]) if asked and server.has_ranges and (is_current or not server.has_conditions) else 0
        if start >= size:
            return self.send_error(416)
        start -= start % server.block
        server.starts.append(start)
        self.send_response(206 if start else 200)
        part = {"Content-Range": f"bytes {start}-{size - 1}/{size}"} if start else {}
        length = {"Content-Length": size - start} if server.has_lengths else {}
        for name, value in {**labels, **part, **length}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(server.content[start:][: next(server.cuts, None)])

    def log_message(self, *_):
        pass


@pytest.fixture
def host(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(fetching, "sleep", (pauses := []).append)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Host) as server:
        vars(server).update(content=OLD, labels=lambda: {"ETag": '"1"'}, has_ranges=True, has_conditions=True, block=1)
        vars(server).update(cuts=iter(()), starts=[], agents=set(), pauses=pauses, has_lengths=True)
        server.fetcher = lambda: Fetcher(tmp_path / "files", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def fetched(host):
    return host.fetcher().file("host/file").read_bytes()


def break_off_at_300(host):
    host.cuts = iter([300, *[0] * fetching.TRIES])
    with pytest.raises(kinseek.InputError, match=r"the connection ended.*run the same command again"):
        fetched(host)
    host.starts.clear()


def test_every_request_names_the_program(host):
    host.cuts = iter([300])
    assert host.fetcher().file("host/moved").read_bytes() == OLD and host.starts == [0, 299]
    host.fetcher().text("host/file")
    assert host.agents == {f"kinseek/{kinseek.__version__}"}


def test_tries_that_get_further_do_not_count(host):
    host.cuts = iter([101, 0, 0, 0, 0] * 9)
    assert fetched(host) == OLD and host.pauses == [1, 1, 2, 4, 8] * 9


@pytest.mark.parametrize("fault", ["no ranges", "no labels", "always new"])
def test_the_same_bytes_again_are_no_progress(fault, host):
    numbers = count()
    labels = {"no labels": dict, "always new": lambda: {"ETag": f'"{next(numbers)}"'}}
    host.cuts, host.has_ranges, host.labels = iter([300] * 50), fault != "no ranges", labels.get(fault, host.labels)
    with pytest.raises(kinseek.InputError, match="ended after 300 of 1,000 bytes"):
        fetched(host)
    assert len(host.starts) <= 2 * fetching.TRIES


@pytest.mark.parametrize("has_conditions", [True, False])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"ETag": '"1"'}, {"ETag": '"2"'}),
        ({"Last-Modified": MONDAY}, {"Last-Modified": TUESDAY}),
        ({"ETag": '"1"', "Last-Modified": MONDAY}, {"ETag": '"2"', "Last-Modified": MONDAY}),
        ({"ETag": 'W/"1"', "Last-Modified": MONDAY}, {"ETag": 'W/"2"', "Last-Modified": MONDAY}),
    ],
)
def test_a_later_run_goes_on_only_with_the_same_version(before, after, has_conditions, host):
    host.labels, host.has_conditions = lambda: before, has_conditions
    break_off_at_300(host)
    assert fetched(host) == OLD and host.starts == [299]
    host.fetcher().place("file").write_bytes(OLD[:300])
    host.content, host.labels = NEW, lambda: after
    assert fetched(host) == NEW


@pytest.mark.parametrize("size", [200, 900])
def test_another_size_is_another_version(size, host):
    host.labels = lambda: {"Last-Modified": MONDAY}
    break_off_at_300(host)
    host.content = NEW[:size]
    assert fetched(host) == NEW[:size]


def test_a_part_goes_where_the_server_says(host):
    host.cuts, host.block = iter([300]), 128
    assert fetched(host) == OLD and host.starts == [0, 256]


def test_a_download_of_release_0_2_goes_on(host):
    host.labels = lambda: {"ETag": '"1"', "Last-Modified": MONDAY}
    host.fetcher().place("file").write_bytes(OLD[:300])
    host.fetcher().place("file.date").write_text(MONDAY)
    assert fetched(host) == OLD and host.starts == [299]


def test_a_text_that_is_cut_short_is_fetched_again(host):
    host.content, host.cuts = b"release 2026_05", iter([12])
    assert host.fetcher().text("host/file") == "release 2026_05"


def test_two_runs_do_not_write_one_file(host):
    with host.fetcher().place("file").open("ab") as other:
        lock(other, wait=False)
        with pytest.raises(kinseek.OutputError, match="another download is writing it"):
            fetched(host)


@pytest.mark.parametrize("has_ranges", [True, False])
def test_the_end_of_a_file_without_a_length_is_confirmed_or_doubted(has_ranges, host, caplog):
    host.cuts, host.has_lengths, host.has_ranges = iter([300]), False, has_ranges
    assert fetched(host) == (OLD if has_ranges else OLD[:300])
    assert ("the 300 bytes that came may not be all" in caplog.text) != has_ranges


def test_a_web_page_is_refused_by_its_address_and_spoils_no_part(host):
    break_off_at_300(host)
    host.content = b"\n<!DOCTYPE html><p>Back soon"
    for fetch in (host.fetcher().file, host.fetcher().text):
        with pytest.raises(kinseek.InputError, match=r"http://127.0.0.1:\d+/host/file: the server sent an HTML page"):
            fetch("host/file")
    host.content = OLD
    assert fetched(host) == OLD and host.starts[-1] == 299
