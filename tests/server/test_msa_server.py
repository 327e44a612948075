"""ColabFold's protocol, against servers of the tests' own."""

import base64
import io
import shutil
import tarfile
import threading
import time
from urllib.parse import urlencode

import flask
import gemmi
import numpy as np
import pytest

import kinseek
from families import CHAINS, a3m_rows, family, ids_in, without_twins, write_database
from helpers import STRUCTURES, fasta_text, strings
from kinseek.api.session import SearchSession
from kinseek.base.report import Report
from kinseek.config.resolving import resolve_settings
from kinseek.server import msa_routes
from kinseek.server.app import create_app
from kinseek.server.tickets import MOST_ATTEMPTS, TicketQueue, ticket_id

A, B, C = CHAINS.values()
ENV = "bfd.mgnify30.metaeuk30.smag30.a3m"
X, Y, Z = map(ticket_id, "xyz")


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    path = write_database(tmp_path_factory.mktemp("served"))
    kinseek.Database.create(path.with_name("pdb.h5"), STRUCTURES)
    return path


def server(database, jobs, token=None, env=None, templates=None, **options):
    session = SearchSession.open(resolve_settings(options), database, Report(), for_jobs=True)
    app = create_app(session, token, 10_000, 2)
    msa_routes.add_routes(flask, app, msa_routes.MsaService(session, env, templates, str(jobs), 1 << 20, 2))
    return app.test_client()


def ended(status_of):
    for _ in range(12_000):
        if (status := status_of()) not in ("PENDING", "RUNNING"):
            return status
        time.sleep(0.01)


def files_in(response):
    assert (response.status_code, response.mimetype) == (200, "application/octet-stream")
    with tarfile.open(fileobj=io.BytesIO(response.data), mode="r:gz") as archive:
        return {member.name: archive.extractfile(member).read().decode() for member in archive}


def post(client, route, mode, *sequences):
    return client.post(f"/ticket/{route}", data={"q": fasta_text(dict(enumerate(sequences, 101))), "mode": mode})


def answer(client, *request):
    ticket = post(client, *request).json["id"]
    assert len(ticket) == 38 and ended(lambda: client.get(f"/ticket/{ticket}").json["status"]) == "COMPLETE"
    return files_in(client.get(f"/result/download/{ticket}"))


def blocks(text):
    assert text.endswith("\n\0")
    return text.split("\0")[:-1]


def test_the_archives(database, tmp_path):
    client = server(database, tmp_path, env=database.with_name("env.fasta"))
    files = answer(client, "msa", "env", A, "MKW")
    assert list(files) == ["uniref.a3m", ENV, "pdb70.m8"] and not files["pdb70.m8"]
    assert blocks(files["uniref.a3m"]) == [next(kinseek.msa({"101": A}, database)).a3m, ">102\nMKW\n"]
    assert list(map(ids_in, blocks(files[ENV]))) == [["101", "env_a"], ["102"]]
    files = answer(client, "msa", "nofilter-notemplates-new", B)
    assert list(files) == ["uniref.a3m"] and set(ids_in(files["uniref.a3m"][:-1])[1:]) == family("b", range(4))
    for mode, expected in (("pairgreedy-env", ["102", "b12", "DUMMY", "b21"]), ("paircomplete", ["102", "b12"])):
        paired = blocks(answer(client, "pair", mode, A, B, C)["pair.a3m"])
        assert [name.split("_")[0] for name in ids_in(paired[1])] == expected
        assert [[len(row) for _, row in a3m_rows(text)] for text in paired] == [[len(x)] * len(expected) for x in (A, B, C)]  # fmt: skip


def test_results_survive_a_restart_but_no_change_of_database(database, tmp_path):
    files = answer(server(database, tmp_path / "jobs"), "msa", "env", C)
    assert blocks(files[ENV]) == [f">101\n{C}\n"] and without_twins(ids_in(files["uniref.a3m"][:-1])[1:]) == family("c")
    again = post(client := server(database, tmp_path / "jobs"), "msa", "env", C).json
    assert again["status"] == "COMPLETE" and files_in(client.get(f"/result/download/{again['id']}")) == files
    kinseek.Database.open(changed := shutil.copy(database, tmp_path)).append({"new": C})
    assert "new" in ids_in(answer(server(changed, tmp_path / "jobs"), "msa", "env", C)["uniref.a3m"][:-1])


def test_a_lone_chain_is_paired_only_in_the_complete_mode(database, tmp_path):
    client = server(database, tmp_path)
    assert answer(client, "pair", "pairgreedy-env", A)["pair.a3m"] == f">101\n{A}\n\0"
    assert answer(client, "pair", "paircomplete", A)["pair.a3m"].count(">") > 1


def test_a_ticket_belongs_to_its_databases_and_options(database, tmp_path):
    def status(client):
        return client.get(f"/ticket/{ticket}").json["status"], client.get(f"/result/download/{ticket}").status_code

    jobs, env = tmp_path / "jobs", database.with_name("env.fasta")
    answer(client := server(database, jobs), "msa", "env", A)
    ticket = post(client, "msa", "env", A).json["id"]
    for other in (server(env, jobs), server(database, jobs, env=env), server(database, jobs, evalue=1e-9)):
        assert status(other) == ("ERROR", 400)
    assert status(server(database, jobs, threads=1)) == ("COMPLETE", 200)


def test_a_ticket_belongs_to_the_content_of_its_matrix(database, tmp_path):
    def write_matrix(match):
        rows = (f"{a} " + " ".join(str(match if a == b else -1) for b in letters) for a in letters)
        matrix.write_text("\n".join(["  " + " ".join(letters), *rows, ""]))

    matrix, letters = tmp_path / "matrix.txt", "ACDEFGHIKLMNPQRSTVWYX"
    write_matrix(5)
    first = server(database, tmp_path, sub_mat=str(matrix))
    write_matrix(6)
    second = server(database, tmp_path, sub_mat=str(matrix))
    assert post(first, "pair", "", A).json["id"] != post(second, "pair", "", A).json["id"]


@pytest.mark.parametrize("role", ["env", "templates"])
def test_no_ticket_or_template_comes_from_an_overwritten_database(database, tmp_path, role):
    shutil.copy(database.with_name("pdb.h5"), path := tmp_path / "pdb.h5")
    with path.open("r+b") as file:  # The server then gets no lease, and cannot keep the old content.
        client = server(database, tmp_path / "jobs", **{role: path})
        file.truncate(0)
    ticket = post(client, "msa", "env", A).json["id"]
    assert ended(lambda: client.get(f"/ticket/{ticket}").json["status"]) == "ERROR"
    assert "pdb.h5: was overwritten" in client.get(f"/ticket/{ticket}").json["reason"]
    assert client.get("/template/1emd_A").status_code == (503 if role == "templates" else 400)


def test_templates(database, tmp_path):
    structures = database.with_name("pdb.h5")
    client, letters = server(database, tmp_path, templates=structures), strings(kinseek.Database.open(structures))
    table = [line.split("\t") for line in answer(client, "msa", "all", letters["1emd_A"])["pdb70.m8"].splitlines()]
    assert [(row[0], row[1], len(row)) for row in table] == [("101", "1emd_A", 13), ("101", "1a5z_A", 13)]
    files = files_in(client.get("/template/1emd_A,1a8o_A,1emd_A"))
    index = [line.split("\t") for line in files["pdb70_a3m.ffindex"].splitlines()]
    entries = [files["pdb70_a3m.ffdata"][int(start) :][: int(size)] for _, start, size in index]
    assert entries == [f">1a8o_A\n{letters['1A8O']}\n\0", f">1emd_A\n{letters['1emd_A']}\n\0"]
    written = gemmi.make_structure_from_block(gemmi.cif.read_string(files["1emd.cif"])[0])[0]["A"]
    real = gemmi.read_structure(str(STRUCTURES / "1emd_A.pdb.gz"))[0]["A"]
    for atom, most in (("CA", 0.01), ("N", 0.3), ("C", 0.3)):
        assert np.median([a[atom][0].pos.dist(b[atom][0].pos) for a, b in zip(written, real, strict=False)]) < most
    assert client.get("/template/9xyz_A").json["reason"] == "there is no template '9xyz_A'"


@pytest.mark.parametrize(
    ("text", "mode", "code", "reason"),
    [
        ("", "env", 400, "must be FASTA"),
        ("/etc/passwd", "env", 400, "must be FASTA"),
        (">101\n", "env", 400, "record 101: has 0 residues"),
        (">101\nMKV-LW\n", "env", 400, "'-' is not a residue"),
        (">101\nMKVLW\n", "pairgreedy-paircomplete", 400, "both"),
        (">101\nMKVLW\n", "pairfilterprox_20", 400, "lacks the mode pairfilterprox_20"),
        (">101\n" + "MKVLW" * 2001, "env", 413, "limit of 10,000 bytes"),
    ],
    ids=range(7),
)
def test_a_bad_request_is_an_error_to_clients(text, mode, code, reason, database, tmp_path):
    response = server(database, tmp_path).post("/ticket/pair", data={"q": text, "mode": mode})
    assert (response.status_code, response.json["status"]) == (code, "ERROR") and reason in response.json["reason"]


def test_ids_are_no_paths_and_a_lost_ticket_ends(database, tmp_path):
    (tmp_path / "secret.tar.gz").write_text("secret")
    client = server(database, tmp_path / "jobs")
    for ticket in (X, "..%2Fsecret", "..", "%00"):
        assert client.get(f"/ticket/{ticket}").json["status"] == "ERROR"
        assert client.get(f"/result/download/{ticket}").status_code in (400, 404)


def test_the_token_and_the_form_come_in_any_of_the_clients_ways(database, tmp_path):
    client, form = server(database, tmp_path, "s3cret"), {"q": ">101\nMKW\n", "mode": "all"}

    def basic(password):
        return {"Authorization": "Basic " + base64.b64encode(b"anyone:" + password).decode()}

    for headers in ({}, basic(b"wrong"), basic(b"\xff"), {"X-API-Key": "s3cre"}, {"Authorization": "s3cret"}):
        response = client.post("/ticket/msa", data=form, headers=headers)
        assert (response.status_code, response.json["status"]) == (401, "ERROR")
    upload = form | {"q": (io.BytesIO(form["q"].encode()), "q.fasta")}
    answers = [
        client.post("/ticket/msa", data=form, headers=basic(b"s3cret")),
        client.post("/ticket/msa", data=urlencode(form), content_type="application/json", headers={"X-API-Key": "s3cret"}),
        # Protenix's own credentials, to which a proxy has added the key.
        client.post("/ticket/msa", data=form, headers=basic(b"example_password") | {"X-API-Key": "s3cret"}),
        client.post("/ticket/msa", data=upload, headers={"Authorization": "Bearer s3cret"}),
    ]  # fmt: skip
    assert len({each.json["id"] for each in answers}) == 1


def write_bytes(count, file):
    file.write(bytes(count))


def finish(tickets, ticket, job):
    tickets.submit(ticket, job)
    return ended(lambda: tickets.status(ticket).status)


def test_the_queue_is_limited_and_waiting_jobs_survive_a_restart(tmp_path):
    stopped = TicketQueue(tmp_path, 1 << 20, 2, write_bytes)
    assert [stopped.submit(each, 5).status for each in (X, Y, X, Z)] == ["PENDING", "PENDING", "PENDING", "RATELIMIT"]
    assert stopped.open_result(X) is None
    (restarted := TicketQueue(tmp_path, 1 << 20, 2, write_bytes)).start()
    assert [ended(lambda each=each: restarted.status(each).status) for each in (X, Y)] == ["COMPLETE"] * 2


def test_a_waiting_job_is_left_to_a_server_of_its_own_identity(tmp_path):
    stopped = TicketQueue(tmp_path, 1 << 20, 2, write_bytes, "old")
    stopped.submit(ticket := stopped.ticket_for(5), 5)
    (other := TicketQueue(tmp_path, 1 << 20, 1, write_bytes, "new")).start()
    assert other.status(ticket).status == "ERROR" and finish(other, other.ticket_for(5), 5) == "COMPLETE"
    assert (tmp_path / f"{ticket}.job").exists()
    (restarted := TicketQueue(tmp_path, 1 << 20, 2, write_bytes, "old")).start()
    assert ended(lambda: restarted.status(ticket).status) == "COMPLETE"


def test_a_small_job_overtakes_large_ones_which_take_turns(tmp_path):
    large, may_end = "M" * 1000, threading.Event()
    (tickets := TicketQueue(tmp_path, 1 << 20, 3, lambda job, _: job == large and may_end.wait(60))).start()
    tickets.submit(X, large), tickets.submit(Y, large)
    assert finish(tickets, Z, "M" * 100) == "COMPLETE"
    assert [tickets.status(each).status for each in (X, Y)] == ["RUNNING", "PENDING"]
    may_end.set()
    assert ended(lambda: tickets.status(Y).status) == "COMPLETE"


def test_the_disk_budget_drops_the_least_used_result(tmp_path):
    (tmp_path / "mine.tar.gz").write_bytes(bytes(50_000))
    (tickets := TicketQueue(tmp_path, 25_000, 2, write_bytes)).start()
    for ticket in (X, Y, X, Z):
        assert finish(tickets, ticket, 10_000) == "COMPLETE"
        time.sleep(0.02)  # File times are coarse.
    assert [tickets.status(each).status for each in (X, Y, Z)] == ["COMPLETE", "ERROR", "COMPLETE"]
    assert finish(tickets, Y, 30_000) == "ERROR" and "limit of 25,000" in tickets.status(Y).reason
    assert finish(tickets, Y, "no number") == "ERROR" and finish(tickets, Y, 1) == "COMPLETE"
    assert (tmp_path / "mine.tar.gz").exists()


def test_a_job_that_kills_servers_is_given_up(tmp_path):
    started = threading.Semaphore(0)

    def hang(*_):
        started.release()
        threading.Event().wait()

    TicketQueue(tmp_path, 1 << 20, 2, hang).submit(X, 1)
    for _ in range(MOST_ATTEMPTS):
        TicketQueue(tmp_path, 1 << 20, 2, hang).start()
        assert started.acquire(timeout=60)
    (last := TicketQueue(tmp_path, 1 << 20, 2, hang)).start()
    assert ended(lambda: last.status(X).status) == "ERROR"
