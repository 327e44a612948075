import contextlib
import gzip
import os
import pty
import resource
import signal
import subprocess
import sys
import termios

import pytest

from helpers import COMMAND, QUERIES, TARGETS, assert_refused, fasta_text, random_proteins, run, table


@pytest.fixture(scope="module")
def expected():
    return table(QUERIES, TARGETS).encode()


@pytest.fixture(scope="module")
def long_job(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "many.fa"
    path.write_text(fasta_text(random_proteins(6000, (300, 500), seed=1)))
    return [*COMMAND, "search", path, path, "--prefilter", "none"]


def test_search_says_what_it_chose_and_prints_the_apis_table(expected):
    process = run("search", QUERIES, TARGETS, "-v")
    assert (process.returncode, process.stdout) == (0, expected)
    assert {len(line.split(b"\t")) for line in expected.splitlines()} == {12}
    for fragment in (b"protein queries", b"prefilter gapless", b"backend cpu", b"survivors: queries 4", b"seconds"):
        assert fragment in process.stderr


def test_flags_reach_the_api():
    flags = (
        "-e 10 -c 0.1 --cov-mode 2 --comp-bias-corr 0 --mask 0 --gap-open 9 --max-seqs 56 --format-output target,raw -q"
    )
    options = {
        "evalue": 10,
        "coverage": 0.1,
        "cov_mode": 2,
        "comp_bias_corr": False,
        "mask": False,
        "gap_open": 9,
        "max_seqs": 56,
    }
    process = run("search", QUERIES, TARGETS, *flags.split())
    assert (process.stdout.decode(), process.stderr) == (table(QUERIES, TARGETS, "target,raw", **options), b"")


def test_stdin_pipes_and_compressed_output(expected, tmp_path):
    assert run("search", "-", TARGETS, input=gzip.compress(QUERIES.read_bytes())).stdout == expected
    script = '"${@:3}" search <(cat "$1") <(gzip <"$2") -o /dev/stdout'
    assert subprocess.check_output(["bash", "-c", script, "bash", QUERIES, TARGETS, *COMMAND]) == expected
    run("search", QUERIES, TARGETS, "-o", tmp_path / "hits.m8.gz", check=True)
    assert gzip.decompress((tmp_path / "hits.m8.gz").read_bytes()) == expected


def test_database_commands(expected, tmp_path):
    database = tmp_path / "t.h5"
    run("createdb", TARGETS, "-o", database, check=True)
    assert b"checksums: ok" in run("info", database, "--verify").stdout
    assert run("search", QUERIES, database).stdout == expected
    assert run("search", QUERIES, "-", input=run("export", database).stdout).stdout == expected


@pytest.mark.parametrize(
    ("arguments", "fragment"),
    [
        (["missing.fa", TARGETS], "missing.fa: No such file"),
        ([QUERIES, TARGETS, "-o", "/no/such/folder/hits"], "/no/such/folder/hits: cannot write"),
        ([QUERIES, TARGETS, "-o", "/dev/full"], "No space left"),
        ([QUERIES, TARGETS, "-o", "."], "it is a folder"),
        ([QUERIES, TARGETS, "--format-output", "query,nope"], "unknown column 'nope'"),
        ([QUERIES, TARGETS, "--threads", "0"], "--threads is 0"),
        ([QUERIES, TARGETS, "-e", "many"], "-e"),
        (["-", "-"], "not both"),
    ],
)
def test_errors_are_one_line(arguments, fragment):
    assert_refused(run("search", *arguments), fragment)


def test_an_input_is_never_overwritten(write):
    query = write("q.fa", QUERIES.read_text())
    assert_refused(run("search", query, TARGETS, "-o", query), "also an input")
    assert query.read_text() == QUERIES.read_text()


@pytest.mark.parametrize(("command", "room"), [(["search", QUERIES], 500), (["createdb"], 500), (["createdb"], 16_000)])
def test_a_full_disk_leaves_the_earlier_file(write, tmp_path, command, room):
    output = write("output", "earlier")
    process = run(
        *command, TARGETS, "-o", output, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    )
    assert_refused(process, output, "cannot write")
    assert output.read_text() == "earlier" and list(tmp_path.iterdir()) == [output]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_the_earlier_file(long_job, write, tmp_path, number):
    output = write("hits.m8", "earlier")
    reset = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen([*long_job, "-o", output], stderr=subprocess.PIPE, preexec_fn=reset) as process:
        assert any(b"prefilter none" in line for line in process.stderr)
        process.send_signal(number)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == 128 + number
    assert output.read_text() == "earlier" and list(tmp_path.iterdir()) == [output]


def test_a_closed_pipe_ends_the_search_quietly(long_job):
    with subprocess.Popen(
        [*long_job, "-q", "-e", "1000", "--max-seqs", "6000"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        assert process.stdout.readline().startswith(b"random0\trandom0\t")
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


def test_a_terminal_gets_a_progress_bar(tmp_path):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    subprocess.run([*COMMAND, "search", QUERIES, TARGETS, "-o", tmp_path / "hits"], stderr=terminal, check=True)
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError):
        while chunk := os.read(screen, 4096):
            shown += chunk
    assert b"searching:   0%" in shown


def test_help_loads_nothing_heavy_and_a_warm_search_needs_no_numba():
    def imports(*arguments):
        process = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "kinseek", *arguments], capture_output=True, text=True
        )
        return {line.split("|")[-1].strip() for line in process.stderr.splitlines()}

    assert "click" in (loaded := imports("--help")) and "numpy" not in loaded
    run("search", QUERIES, TARGETS, check=True)
    assert "numpy" in (loaded := imports("search", QUERIES, TARGETS)) and not loaded & {"numba", "h5py"}


@pytest.mark.parametrize("words", [["-evalue", "1e-5"], ["-outfmt", "6"], ["-num_threads", "2"]])
def test_a_flag_of_blast_is_named_in_the_error(words, tmp_path):
    result = run("search", QUERIES, TARGETS, *words, cwd=tmp_path)
    (line,) = result.stderr.decode().splitlines()
    assert result.returncode == 2 and f"{words[0]} is a flag of BLAST" in line
