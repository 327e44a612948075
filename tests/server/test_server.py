"""Servers of the tests' own, on loopback."""

import gzip
import io
import re
import threading

import numpy as np
import pytest

import kinseek
from browser import evaluate, needs_browser
from foldseek import entries_of, example_chain, rotation, write_clustered, write_complex
from helpers import QUERIES, STRUCTURES, TARGETS, assert_refused, hits, read_fasta, run, serving, table
from kinseek.api.session import SearchSession
from kinseek.base.report import Report
from kinseek.config.resolving import resolve_settings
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
            and not re.search(rb"\| +(numba|numpy)\b", light.stderr)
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
        ({"json": {"query": SEQUENCE, "multimer": True}}, 400, "--multimer needs coordinates"),
        ({"json": {"query": SEQUENCE, "multimer": "perhaps"}}, 400, "0 or 1"),
        ({"json": {"query": SEQUENCE, "chain_tm_threshold": 0.5}}, 400, "only with --multimer"),
        ({"json": {"query": SEQUENCE, "format": "multimer-report"}}, 400, "needs --multimer"),
        ({"json": {"query": SEQUENCE, "aligner": "tmalign"}}, 400, "needs coordinates"),
        ({"json": {"query": SEQUENCE, "alignment_type": 0}}, 400, "a server with --alphabet 3di"),
        ({"json": {"query": SEQUENCE, "tmscore_threshold": 0.5}}, 400, "does not apply to the alphabet protein"),
        ({"json": {"query": SEQUENCE, "tmscore_threshold": 5}}, 400, "at most 1"),
        ({"data": "{", "content_type": "application/json"}, 400, ""),
        ({"data": b""}, 400, "empty"),
        ({"data": b"M" * 100_001}, 413, "limit"),
        ({"data": gzip.compress(b"M" * 100_001)}, 413, "limit"),
        ({"data": SEQUENCE, "headers": {"Host": "elsewhere.invalid"}}, 403, "loopback"),
        ({"data": SEQUENCE, "headers": {"Origin": "http://elsewhere.invalid"}}, 403, "loopback"),
    ],
    ids=range(21),
)
def test_bad_requests_are_refused(client, request_, status, cause):
    response = client.post("/api/search", **request_)
    assert response.status_code == status and cause in response.json["error"]
    assert client.post("/api/search", data=SEQUENCE).status_code == 200


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[" * 50_000, "nested"),
        ('{"query": {"a": ' + "[" * 200 + "]" * 200 + "}}", "nested"),
        ('{"query": {"a": "MKW", "a": "MKV"}}', "the name 'a' twice"),
        ('{"query": "MKW", "evalue": ' + "9" * 400 + "}", "digits"),
        ('{"query": "MKW", "evalue": NaN}', "must be a number"),
        ('{"query": "MKW"', "not valid JSON"),
        (b'{"query": "\xff"}', "not valid JSON"),
    ],
    ids=range(7),
)
def test_malformed_json_is_refused(client, text, cause):
    response = client.post("/api/search", data=text, content_type="application/json")
    assert response.status_code == 400 and cause in response.json["error"]


def test_an_overwritten_database_is_not_searched(tmp_path):
    path = kinseek.Database.create(tmp_path / "db.h5", TARGETS).path
    with path.open("r+b") as file:  # The server then gets no lease, and so cannot keep the old content.
        client = client_of(path)
        assert client.post("/api/search", data=SEQUENCE).status_code == 200
        file.truncate(0)
    for response in (client.post("/api/search", data=SEQUENCE), client.get("/api/info")):
        assert response.status_code == 503 and "db.h5: was overwritten" in response.json["error"]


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


@pytest.fixture(scope="module")
def complexes(tmp_path_factory):
    """A folder of dimers: the query, a turned copy, and one that is docked otherwise."""
    folder, chains = tmp_path_factory.mktemp("complexes"), (example_chain("1a5z_A"), example_chain("d1cih__"))
    for name, place, turn in (
        ("q", 30.0, np.eye(3)),
        ("same", 30.0, rotation([1, 1, 0], 2)),
        ("other", -45.0, np.eye(3)),
    ):
        parts = {"A": (chains[0], np.zeros(3), turn), "B": (chains[1], np.array([0, place, 0]), turn)}
        write_complex(folder / f"{name}.cif", parts)
    return folder


def client_of(target, **options):
    return create_app(SearchSession.open(resolve_settings(options), target, Report()), None, 1 << 22, 1).test_client()


def asked(client, query, **options):
    response = client.post("/api/search", query_string={"name": query.name, **options}, data=query.read_bytes())
    assert response.status_code == 200, response.text
    return response.json or response.text


def test_requests_for_structures_get_a_local_searchs_hits(complexes):
    query, targets, columns = complexes / "q.cif", [complexes, STRUCTURES], "query,target,cigar,qtmscore"
    requests = [
        {"multimer": 1},
        {"multimer": 1, "multimer_tm_threshold": 0.9},
        {"alignment_type": 1},
        {"aligner": "tmalign", "tmscore_threshold": 0.7, "tmscore_threshold_mode": 1},
        {"lddt_threshold": 0.9},
        {"multimer": 0, "alignment_type": 2},
    ]
    client = client_of(targets)
    answers = [asked(client, query, format="tab", format_output=columns, **options) for options in requests]
    assert answers == [table(query, targets, columns, **options) for options in requests]
    assert len(set(answers)) == len(requests)
    # A request also turns off what the server was started with.
    client = client_of(targets, multimer=True, multimer_tm_threshold=0.9, alignment_type=1)
    assert asked(client, query, format="tab", format_output=columns, **requests[-1]) == answers[-1]
    assert asked(client, query, format="tab", format_output=columns, aligner="auto") == answers[1]


def test_json_has_the_scores_that_were_asked_for(complexes):
    client, query = client_of(complexes), complexes / "q.cif"
    assert asked(client, query, multimer="true")["results"][0]["hits"][0]["complexqtmscore"] > 0.99
    points = hits(query, complexes)[0].query_coordinates.tolist()
    for structure in (query.read_text(), points, ["A" * len(points), points]):
        answer = client.post("/api/search", json={"query": {"mine": structure}, "aligner": "tmalign"}).json
        assert answer["results"][0]["hits"][0]["qtmscore"] > 0.99
    assert client.get("/api/info").json["coordinates"] is True


def test_complexes_need_the_members_of_a_clustered_database(complexes, tmp_path):
    path = write_clustered(tmp_path / "db", dict(enumerate(entries_of(complexes))), {0: [0, 2, 4], 1: [1, 3, 5]})
    refused = client_of(path).post("/api/search?multimer=1", data=(complexes / "q.cif").read_bytes())
    assert refused.status_code == 400 and "started with --multimer" in refused.json["error"]


def test_the_client_asks_for_multimers(complexes, tmp_path):
    query, flags = complexes / "q.cif", ["--multimer", "--chain-tm-threshold", 0.7, "--exact-tmscore", 0]
    with serving(complexes) as url:
        remote = run("search", query, "--server", url, *flags, "--multimer-report", tmp_path / "report", check=True)
    found, report = io.BytesIO(), io.BytesIO()
    kinseek.search(query, complexes, multimer=True, chain_tm_threshold=0.7).write(found, multimer_report=report)
    assert (remote.stdout, (tmp_path / "report").read_bytes()) == (found.getvalue(), report.getvalue())
    assert report.getvalue().count(b"\n") == 2


@needs_browser
def test_the_page_asks_for_multimers_and_tmalign(complexes, tmp_path):
    client, page = client_of(complexes), tmp_path / "page.html"
    page.write_bytes(client.get("/").data)
    plain, whole = evaluate(
        page,
        """const sent = [], form = document.getElementById("form"); window.fetch = url => new Promise(() => sent.push(url));
        type("query", "x"); type("complex-tmscore", "0.9"); type("tmscore", "0.5"); click(all("#tmalign")[0]);
        form.requestSubmit(); click(all("#multimer")[0]); form.requestSubmit(); return sent;""",
    )
    assert plain.endswith("&aligner=tmalign&tmscore_threshold=0.5")
    assert whole == f"{plain}&multimer=1&multimer_tm_threshold=0.9"
    report = client.post(f"/{whole}", data=(complexes / "q.cif").read_bytes()).text
    assert "complexqtmscore" in report and '"same_A' in report and '"other_A' not in report
