"""Boltz's and ColabFold's own code, against a server on loopback and with `kinseek-mmseqs`.

`scripts/test-clients` installs them in a folder of their own, which $KINSEEK_CLIENTS then names.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kinseek
from families import CHAINS, a3m_rows, family, ids_in, without_twins, write_database, write_tables
from helpers import ROOT, STRUCTURES, fasta_text, serving, strings
from mmseqs_files import needs_mmseqs, ours, theirs

CLIENTS = Path(os.environ.get("KINSEEK_CLIENTS", "absent"))
pytestmark = pytest.mark.skipif(not CLIENTS.is_dir(), reason="run scripts/test-clients")
A, B, C = CHAINS.values()
PRELUDE = "import json, time\nsleep = time.sleep\ntime.sleep = lambda _: sleep(0.05)\n"


def run_client(folder, *words):
    environment = {**os.environ, "PYTHONPATH": "", "no_proxy": "127.0.0.1"}
    command = [CLIENTS / "bin" / words[0], *map(str, words[1:])]
    process = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    assert process.returncode == 0, process.stdout[-2000:] + process.stderr[-2000:]
    return process.stdout


def evaluate(folder, code):
    return json.loads(run_client(folder, "python", "-c", f"{PRELUDE}{code}\nprint(json.dumps(answer))"))


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    database = write_database(folder := tmp_path_factory.mktemp("clients"))
    structures = kinseek.Database.create(folder / "pdb.h5", STRUCTURES)
    flags = ["--env", folder / "env.fasta", "--templates", structures.path, "--jobs", folder / "jobs", "--token", "key"]
    with serving(database, *flags) as url:
        yield url, strings(structures)


def test_boltz(served, tmp_path):
    code = f"""
from boltz.data.msa.mmseqs2 import run_mmseqs2
def ask(prefix, sequences, **options):
    try:
        return run_mmseqs2(sequences, prefix, host_url={served[0]!r}, **options)
    except Exception as error:
        return str(error)
basic = dict(msa_server_username="me", msa_server_password="key")
keyed = dict(auth_headers={{"Content-Type": "application/json", "X-API-Key": "key"}})
answer = [
    ask("a", {[A, B, A]}, **basic),
    ask("b", {[A]}, use_env=False, use_filter=False, **keyed),
    ask("c", {[A, B, C]}, use_pairing=True, **keyed),
    ask("d", {[A, B, C]}, use_pairing=True, pairing_strategy="complete", **basic),
    ask("e", ["MKV1LW"], **basic),
    ask("f", {[A]}),
]"""
    (first, second, repeat), (unfiltered,), greedy, complete, bad, unknown = evaluate(tmp_path, code)
    assert first == repeat and without_twins(ids_in(first)) == {"101", "env_a", *family("a")}
    assert a3m_rows(second)[0] == ("102", B) and set(ids_in(unfiltered)) == {"101", *family("a", range(4))}
    assert [len(ids_in(text)) for text in greedy + complete] == [4, 4, 4, 2, 2, 2]
    assert "giving errors" in bad and "giving errors" in unknown


def test_colabfold_gets_templates_that_alphafold_parses(served, tmp_path):
    url, letters = served[0].replace("//", "//me:key@"), served[1]
    code = f"""
from alphafold.data import mmcif_parsing
from colabfold.colabfold import run_mmseqs2
_, (folder, none) = run_mmseqs2({[letters["1emd_A"], A]}, "x", use_templates=True, host_url={url!r}, user_agent="test")
answer = [none]
for code in ("1emd", "1a5z"):
    parsed = mmcif_parsing.parse(file_id=code, mmcif_string=open(f"{{folder}}/{{code}}.cif").read())
    answer.append(parsed.mmcif_object.chain_to_seqres if parsed.mmcif_object else repr(parsed.errors))"""
    assert evaluate(tmp_path, code) == [None, {"A": letters["1emd_A"]}, {"A": letters["1a5z_A"]}]


@needs_mmseqs
@pytest.mark.parametrize("indexer", [None, ours, theirs])
def test_colabfold_search(indexer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    database = write_database(tmp_path)
    Path("q.fasta").write_text(fasta_text({"one": C, "three": f"{A}:{B}:{C}"}))
    write_tables(Path("env"))
    theirs("tsv2exprofiledb tables tables_db\ntsv2exprofiledb env env_db\ncreatedb env.fasta pdb")
    shutil.copy(ROOT / "tests/fixtures/mmseqs/small_taxonomy", "tables_db_taxonomy")
    flags = ["--db1", "tables_db", "--db3", "env_db", "--db2", "pdb", "--use-templates", 1, "--threads", 2]
    if not indexer:
        run_client(tmp_path, "colabfold_search", "q.fasta", ".", "theirs", *flags, "--mmseqs", shutil.which("mmseqs"), "--prefilter-mode", 1)  # fmt: skip
    else:
        indexer("createindex tables_db tmp -k 5\ncreateindex env_db tmp -k 5\ncreateindex pdb tmp -k 5")
    run_client(tmp_path, "colabfold_search", "q.fasta", ".", "ours", *flags, "--mmseqs", Path(sys.executable).with_name("kinseek-mmseqs"))  # fmt: skip
    kinseek.msa("q.fasta", database).write("direct")

    def found_in(path):
        """MMseqs2's own rounds let in two unrelated proteins here, which ours must not."""
        ids = without_twins(ids_in(path.read_text()))
        return {name for name in ids if path.parent.name != "theirs" or "random" not in name}

    def summary(path):
        text = path.read_text()
        paired = [[name.split("_")[0] for name in header.split("\t")] for header, _ in a3m_rows(text) if header.count("\t") == 2]  # fmt: skip
        return (
            text.splitlines()[0],
            paired,
            found_in(path),
            {len(row) for _, row in a3m_rows(text)},
        )

    expected = summary(Path("direct/three.a3m"))
    for folder in map(Path, ["ours", *["theirs"] * (not indexer)]):
        assert summary(folder / "three.a3m") == expected and len(expected[1]) == 4
        assert found_in(folder / "one.a3m") == {"101", *family("c")}
        assert (folder / "one_pdb.m8").read_text().split("\t")[:2] == ["101", "env_c"]
