"""Servers of the tests' own, on loopback."""

import gzip
import re
import threading

import pytest

from browser import evaluate, needs_browser
from helpers import QUERIES, STRUCTURES, TARGETS, assert_refused, hits, read_fasta, run, serving, table
from kinseek.api.session import SearchSession
from kinseek.base.report import Report
from kinseek.config.settings import SearchSettings
from kinseek.server.app import create_app

NAME, SEQUENCE = next(iter(read_fasta(QUERIES).items()))


@pytest.fixture(scope="module")
def session():
    return SearchSession.open(SearchSettings(), TARGETS, Report())


@pytest.fixture
def client(session):
    return create_app(session, None, 100_000, 1).test_client()


def test_the_client_gets_a_local_searchs_bytes(write, tmp_path):
    with serving(TARGETS, "--token", "secret", "--max-request", "100K") as url:
        words, env = ["search", "--server", url], {"KINSEEK_TOKEN": "secret"}
        flags = [
            "-e",
            1,
            "--max-seqs",
            2,
            "--num-iterations",
            2,
            "--format",
            "tsv",
            "--format-output",
            "query,target,cigar",
        ]
        remote, local = run(*words, QUERIES, *flags, env=env, check=True), run("search", QUERIES, TARGETS, "-q", *flags)
        assert (remote.stdout, remote.stderr) == (local.stdout, local.stderr) and b"filled" in local.stderr
        light = run(
            *words,
            "-",
            input=gzip.compress(QUERIES.read_bytes()),
            env=env | {"PYTHONPROFILEIMPORTTIME": "1"},
            check=True,
        )
        assert (
            light.stdout.decode() == table(QUERIES, TARGETS)
            and b"click" in light.stderr
            and not re.search(b"numba|numpy", light.stderr)
        )
        assert_refused(run(*words, QUERIES, "-o", tmp_path / "out"), "token")
        assert_refused(run(*words, write("bad.fasta", "hello 123"), env=env), "bad.fasta", "none of the known formats")
        assert_refused(run(*words, write("big.fasta", ">a\n" + "M" * 200_000), env=env), "limit")
        assert_refused(run(*words, QUERIES, "-s", 7), "-s is set by `kinseek serve`")
        assert_refused(run("serve", TARGETS, "--port", url.rpartition(":")[2]), "cannot listen")
    assert not (tmp_path / "out").exists()


def test_other_addresses_need_a_token():
    assert_refused(run("serve", "absent.h5", "--host", "0.0.0.0", env={"KINSEEK_TOKEN": ""}), "needs --token")


@pytest.mark.parametrize(
    "query", [SEQUENCE, f">query\n{SEQUENCE}", {"query": SEQUENCE}], ids=["bare", "fasta", "object"]
)
def test_the_json_api(client, query):
    answer = client.post("/api/search", json={"query": query, "evalue": 1e-5, "format_output": "target,evalue"}).json
    expected = [{"target": hit.target, "evalue": hit.evalue} for hit in hits({"query": SEQUENCE}, TARGETS, evalue=1e-5)]
    assert answer == {"results": [{"query": "query", "hits": expected}], "warnings": []} and expected
    assert client.get("/api/info").json["records"] == len(read_fasta(TARGETS))


@pytest.mark.parametrize(
    ("request_", "status", "cause"),
    [
        ({"json": {"query": str(QUERIES)}}, 400, "none of the known formats"),
        ({"json": {"query": [str(QUERIES)]}}, 400, "must be an object"),
        ({"json": {"query": {"a": 5}}}, 400, "two strings"),
        ({"json": {"query": SEQUENCE, "sub_mat": "matrix.txt"}}, 400, "cannot set 'sub_mat'"),
        ({"json": {"query": SEQUENCE, "evalue": "high"}}, 400, "must be a number"),
        ({"json": {"query": SEQUENCE, "num_iterations": 99}}, 400, "limit"),
        ({"json": {"query": SEQUENCE, "format": ["tab"]}}, 400, "must be text"),
        ({"data": "{", "content_type": "application/json"}, 400, ""),
        ({"data": b""}, 400, "empty"),
        ({"data": b"M" * 100_001}, 413, "limit"),
        ({"data": gzip.compress(b"M" * 100_001)}, 413, "limit"),
        ({"data": SEQUENCE, "headers": {"Host": "elsewhere.invalid"}}, 403, "loopback"),
        ({"data": SEQUENCE, "headers": {"Origin": "http://elsewhere.invalid"}}, 403, "loopback"),
    ],
    ids=range(13),
)
def test_bad_requests_are_refused(client, request_, status, cause):
    response = client.post("/api/search", **request_)
    assert response.status_code == status and cause in response.json["error"]
    assert client.post("/api/search", data=SEQUENCE).status_code == 200


def test_a_full_queue_refuses(client, session, monkeypatch):
    search, seen = session.search, []

    def with_a_second_request(*arguments, **options):
        second = threading.Thread(target=lambda: seen.append(client.post("/api/search", data=SEQUENCE).status_code))
        second.start(), second.join()
        return search(*arguments, **options)

    monkeypatch.setattr(session, "search", with_a_second_request)
    assert (client.post("/api/search", data=SEQUENCE).status_code, seen) == (200, [503])


@needs_browser
def test_the_page_searches_a_pasted_sequence_and_a_dropped_structure(tmp_path):
    session, structure = SearchSession.open(SearchSettings(), STRUCTURES, Report()), sorted(STRUCTURES.iterdir())[0]
    client, page = create_app(session, None, 1 << 22, 1).test_client(), tmp_path / "page.html"
    page.write_bytes(client.get("/").data)
    # The browser records its requests, which the server then answers.
    (pasted, text), (dropped, name) = evaluate(
        page,
        """const sent = []; window.fetch = (url, { body }) => new Promise(() => sent.push([url, body.name ?? body]));
        type("query", "MKVLE"); type("evalue", "0.5"); document.getElementById("form").requestSubmit();
        const dataTransfer = new DataTransfer(); dataTransfer.items.add(new File([""], "a.pdb"));
        document.dispatchEvent(new DragEvent("drop", { dataTransfer })); return sent;""",
    )
    assert (text, name) == ("MKVLE", "a.pdb")
    for url, body in ((pasted, text), (dropped, structure.read_bytes())):
        response = client.post(f"/{url}", data=body)
        assert (response.status_code, response.mimetype) == (200, "text/html")
    assert f'"{hits(structure, STRUCTURES, evalue=0.5)[-1].target}'.encode() in response.data
    assert evaluate(page, 'return [...all("iframe")[0].sandbox];') == ["allow-scripts", "allow-downloads"]
    page.write_bytes(response.data)
    assert evaluate(page, 'click(all("tr.hit")[0]); return all("figure canvas, figure a[download]").length;') == 2
