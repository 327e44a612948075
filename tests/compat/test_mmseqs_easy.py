"""MMseqs2's command lines and databases. The files in fixtures/mmseqs were written by MMseqs2 18's createdb."""

import os
import shutil
import subprocess
import sys

import pytest

import kinseek
from helpers import QUERIES, ROOT, TARGETS, assert_refused, exported, hits, read_fasta, run, strings, table
from kinseek.io.ids import accession

STORED = ROOT / "tests/fixtures/mmseqs"


def easy(tmp_path, *flags, queries=(QUERIES,)):
    process = run("easy-search", *queries, TARGETS, tmp_path / "out", tmp_path / "tmp", *flags)
    assert process.returncode == 0, process.stderr
    assert not (tmp_path / "tmp").exists()
    return (tmp_path / "out").read_text(), process.stderr.decode()


def test_easy_search_is_search_with_accessions(tmp_path):
    found, _ = easy(
        tmp_path,
        "-s",
        7.5,
        "-e",
        "1.000E-05",
        "-a",
        "--alignment-mode",
        3,
        "--sub-mat",
        "aa:blosum62.out,nucl:nucleotide.out",
    )
    assert found == table(QUERIES, TARGETS, sensitivity=7.5, evalue=1e-5, ids="accession", bit_scale="mmseqs")
    assert found.split("\t")[0] == next(iter(read_fasta(QUERIES))).split("|")[1]
    assert easy(tmp_path, queries=(QUERIES, QUERIES))[0] == 2 * easy(tmp_path)[0]


@pytest.mark.parametrize(
    ("mode", "start", "columns"),
    [(1, "@HD", 4), (2, "", 14), (3, "<!doctype html>", 1), (4, "query\ttarget\tfident", 12)],
)
def test_format_modes(mode, start, columns, tmp_path):
    found, _ = easy(tmp_path, "--format-mode", mode)
    assert found.startswith(start) and len(found.splitlines()[0].split("\t")) == columns


def test_internal_flags_get_a_notice_and_missing_ones_are_refused(tmp_path):
    found, messages = easy(tmp_path, "--db-load-mode", 2, "--score-bias", 0, "--prefilter-mode", 1, "--gpu", 0)
    assert "--db-load-mode has no effect here" in messages and "prefilter gapless" in messages and found
    assert easy(tmp_path, "-v", 0, "--db-load-mode", 2)[1] == ""
    for flags in (
        ["--score-bias", 50],
        ["--mask-n-repeat", 5],
        ["--no-such-flag", 1],
        ["--realign"],
        ["--alignment-type", 3],
    ):
        assert_refused(run("easy-search", QUERIES, TARGETS, tmp_path / "x", "tmp", *flags), flags[0], "not supported")
    assert_refused(run("easy-search", QUERIES, TARGETS, tmp_path / "x"), "QUERY... TARGET OUTPUT TMP")
    assert_refused(run("easy-search", QUERIES, TARGETS, tmp_path / "x", "tmp", "-e", "low"), "-e")


def test_accessions_are_those_that_mmseqs_takes():
    headers = [line[1:].split()[0] for line in (STORED / "proteins.fasta").read_text().splitlines()[::2]]
    taken = [line.split("\t")[1] for line in (STORED / "proteins.lookup").read_text().splitlines()]
    assert list(map(accession, headers)) == taken


@pytest.mark.parametrize("name", ["proteins", "genes"])
def test_their_databases_are_read_whole(name, tmp_path):
    assert (
        exported(kinseek.Database.create(tmp_path / "db.h5", STORED / name)) == (STORED / f"{name}.fasta").read_text()
    )


def test_a_foldseek_database_gives_both_tracks(tmp_path):
    database = kinseek.Database.create(tmp_path / "db.h5", STORED / "folds")
    assert database.alphabet == "3di+aa" and strings(database, "3di") == read_fasta(STORED / "folds_ss.fasta")
    assert hits(STORED / "folds", database)[0].fident == 1


@pytest.mark.parametrize(
    ("suffix", "cause"),
    [("_h", "proteins_h"), (".index", "proteins.index"), (".dbtype", "proteins.dbtype"), ("", "truncated")],
)
def test_a_damaged_database_is_named(suffix, cause, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    os.truncate(tmp_path / f"proteins{suffix}", 0 if suffix else 100)
    assert_refused(run("search", QUERIES, tmp_path / "proteins"), cause)


def test_help_is_grouped_and_the_generated_files_are_current():
    text = run("search", "--help").stdout.decode()
    assert text.index("Prefilter:") < text.index("--max-seqs") < text.index("Alignment:") and "Examples:" in text
    subprocess.run([sys.executable, ROOT / "scripts/write_generated.py", "--check"], check=True)


@pytest.mark.parametrize(
    ("line", "offered"),
    [("kinseek se", "search"), ("kinseek search --max-s", "--max-seqs"), ("kinseek search --prefilter ga", "gapless")],
)
def test_completion_in_bash(line, offered):
    script = f'eval "$(kinseek completion bash)"; COMP_WORDS=({line}); COMP_CWORD={line.count(" ")}; _kinseek_completion kinseek; echo "${{COMPREPLY[@]}}"'
    path = f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"  # noqa: PTH120
    assert (
        offered in subprocess.check_output(["bash", "-c", script], env={**os.environ, "PATH": path}, text=True).split()
    )
