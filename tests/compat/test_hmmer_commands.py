"""hmmsearch, hmmscan and hmmpress, beside HMMER's own."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from Bio import AlignIO, SearchIO

import hmms
from helpers import assert_refused, fasta_text, run
from kinseek.compat.hmmer import commands, job, pressing

needs_hmmer = pytest.mark.skipif(not shutil.which("hmmsearch"), reason="HMMER is not on PATH")
OUTPUTS = "-o report --tblout=pairs --domtbl domains"
LINES = {
    "KofamScan": "hmmsearch --cpu=1 -T0",
    "BUSCO": "hmmsearch --cpu 1",
    "GTDB-Tk, TIGRFAM": "hmmsearch --noali --notextw --cut_nc --cpu 2",
    "GTDB-Tk, Pfam": "hmmsearch --notextw --cut_ga --cpu 2",
    "Prokka": "hmmscan --noali --notextw --acc -E 1e-09 --cpu 1",
    "antiSMASH": "hmmscan --cpu 2 --nobias --cut_tc",
    "AMRFinderPlus": "hmmsearch --noali --cut_tc -Z 10000 --cpu 0",
    "MacSyFinder": "hmmsearch --cpu 1 -E 0.1",
    "AlphaFold": "hmmsearch --noali --cpu 2 --F1 0.1 --F2 0.1 --F3 0.1 -E 100 --incE 100 --domE 100 --incdomE 100",
    "by bits": "hmmscan -T 12 --domT 1 --incT 40 --incdomT 30 --domZ 3 --textw 150 --nonull2",
    "no filters": "hmmscan --max --seed 7 -E 0.5",
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models.hmm").write_text(hmms.text())
    Path("p.faa").write_text(fasta_text(hmms.proteins()))


def ours(line):
    program, *arguments = line.split()
    getattr(commands, program).main(arguments, standalone_mode=False)


def outputs():
    """Leave out what names the program or the time, the counts of HMMER's filters, and the widths of columns."""
    skipped = re.compile(
        r"Passed |# (HMMER|Copyright|Freely|This is|CPU|Mc/|Version|Date|Option|multithread|number of)"
    )
    texts = (Path(name).read_text() for name in ("report", "pairs", "domains"))
    return [[line.split() for line in text.splitlines() if not skipped.match(line)] for text in texts]


def parsed(program):
    formats = {"report": "hmmer3-text", "pairs": "hmmer3-tab", "domains": f"{program}3-domtab"}
    return [
        (query.id, hit.id, hit.description, hit.evalue, hit.bitscore, hsp.bitscore, hsp.evalue, hsp.hit_range, str(hsp.hit and hsp.hit.seq))
        for name, format in formats.items()
        for query in SearchIO.parse(name, format)
        for hit in query
        for hsp in hit
    ]  # fmt: skip


@needs_hmmer
@pytest.mark.parametrize("line", LINES.values(), ids=LINES)
def test_the_lines_of_pipelines_give_hmmers_output(line):
    ours("hmmpress models.hmm")  # HMMER's hmmscan then reads these files.
    subprocess.run(f"{line} {OUTPUTS} models.hmm p.faa".split(), check=True)
    expected, as_parsed = outputs(), parsed(line.split()[0])
    ours(f"{line} {OUTPUTS} models.hmm p.faa")
    assert outputs() == expected and parsed(line.split()[0]) == as_parsed and len(as_parsed) > 60


@needs_hmmer
def test_a_large_job_gives_hmmers_layout_through_the_index_and_the_cache(monkeypatch):
    def lines():
        texts = (Path(name).read_text() for name in ("report", "pairs", "domains"))
        return [line for text in texts for line in text.splitlines() if not re.match(r"# [A-Z]|Passed", line)]

    monkeypatch.setattr(job, "SMALL_JOB_CELLS", 0)
    monkeypatch.setattr(pressing, "LEAST_COPIED_BYTES", 0)
    subprocess.run(f"hmmsearch --cut_ga {OUTPUTS} models.hmm p.faa".split(), check=True)
    expected = lines()
    for spoil in (
        lambda _: None,
        lambda cache: cache.write_bytes(b"damaged"),
        lambda _: os.utime("models.hmm", (1, 1)),
        None,
    ):
        ours(f"hmmsearch --cut_ga {OUTPUTS} models.hmm p.faa")
        (cache,) = Path().glob("models.hmm.kinseek-*.h5")
        assert lines() == expected and cache.stat().st_size > 100_000
        if spoil:
            spoil(cache)


@needs_hmmer
def test_the_alignment_of_the_hits_is_hmmers():
    def read():
        return [
            (each.column_annotations["reference_annotation"], [(row.id, row.description, str(row.seq), row.letter_annotations) for row in each])
            for each in AlignIO.parse("hits.sto", "stockholm")
        ]  # fmt: skip

    line = f"{LINES['AlphaFold']} -o /dev/null -A hits.sto models.hmm p.faa"
    subprocess.run(line.split(), check=True)
    expected = read()
    ours(line)
    assert read() == expected and len(expected) == 5


def test_launchers_pass_the_checks_of_pipelines_and_read_stdin():
    run("shim", "bin", "--programs", "hmmsearch,hmmscan,hmmpress", check=True)
    assert sorted(path.name for path in Path("bin").iterdir()) == ["hmmpress", "hmmscan", "hmmsearch"]
    for program in ("hmmsearch", "hmmscan", "hmmpress"):
        lines = subprocess.check_output([f"bin/{program}", "-h"], text=True).splitlines()
        assert lines[0].startswith(f"# {program}") and lines[1].split()[1:3] == ["HMMER", "3.4"]
    ours("hmmscan --cut_ga -o expected models.hmm p.faa")
    for name in ("-", "/dev/stdin"):
        process = subprocess.run(["bin/hmmscan", "--cut_ga", "models.hmm", name], input=Path("p.faa").read_bytes(), capture_output=True)  # fmt: skip
        assert (
            process.stdout.decode().partition("Query:")[2] == Path("expected").read_text().partition("Query:")[2] != ""
        )
        assert not process.stderr
    run("shim", "usual", check=True)
    assert not Path("usual/hmmsearch").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("hmmsearch --cut_ga -E 1 models.hmm p.faa", "-E and --cut_ga cannot be combined"),
        ("hmmscan --pfamtblout x models.hmm p.faa", "kinseek lacks the flag --pfamtblout of hmmscan"),
        ("hmmsearch p.faa p.faa", "p.faa: is no HMMER file"),
        ("hmmsearch models.hmm missing.faa", "missing.faa"),
        ("hmmsearch --tblout p.faa models.hmm p.faa", "p.faa"),
        ("hmmpress p.faa", "is no text file of HMMER3"),
        ("shim bin --programs jackhmmer", "no launcher for 'jackhmmer'"),
    ],
)
def test_bad_lines_are_refused(line, message):
    assert_refused(run(*line.split()), message)


def test_pressing_again_needs_force():
    ours("hmmpress models.hmm")
    assert_refused(run("hmmpress", "models.hmm"), "models.hmm.h3m: exists already")
    ours("hmmpress -f models.hmm")
    assert len(list(Path().glob("models.hmm.*"))) == 5 and not list(Path().glob(".kinseek*"))
