"""Run `kinseek-mmseqs` and MMseqs2 itself, and read their files without kinseek's help."""

import logging
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kinseek.compat.mmseqs import main

SHIM = [sys.executable, "-m", "kinseek_mmseqs"]
needs_mmseqs = pytest.mark.skipif(not shutil.which("mmseqs"), reason="needs mmseqs")


def ours(lines, program=main.MMSEQS):
    """Run a command on each line, in this process."""
    log = logging.getLogger("kinseek")
    level = log.level
    try:
        for line in lines.strip().splitlines():
            main.run(shlex.split(line), program)
    finally:
        log.setLevel(level)  # Other tests count the messages.


def theirs(lines):
    for line in lines.strip().splitlines():
        process = subprocess.run(["mmseqs", *shlex.split(line)], capture_output=True, text=True)
        assert process.returncode == 0, line + process.stdout[-1000:] + process.stderr


def entries(path):
    parts = [Path(f"{path}.{number}") for number in range(64) if Path(f"{path}.{number}").exists()]
    data = b"".join(part.read_bytes() for part in parts or [Path(path)])
    index = [tuple(map(int, line.split())) for line in Path(f"{path}.index").read_text().splitlines()]
    assert index == sorted(index)
    return {key: data[start : start + size - 1] for key, start, size in index}


def kind(path):
    return int.from_bytes(Path(f"{path}.dbtype").read_bytes()[:2], "little")


def rows(path):
    return [line.split("\t") for line in Path(path).read_text().splitlines()]


def lines_of(path):
    """The fields of each line of a result, after its entry's key."""
    return [[str(key), *line.split("\t")] for key, text in entries(path).items() for line in text.decode().splitlines()]


def groups(path):
    return {frozenset(map(int, text.split())) for text in entries(path).values()}


def write_taxdump(species):
    """Write the folder `dump`, with these taxids just below the root."""
    Path("dump").mkdir()
    Path("dump/nodes.dmp").write_text("".join(f"{n}\t|\t1\t|\t{'species' if n > 1 else 'no rank'}\t|\n" for n in (1, *species)))  # fmt: skip
    Path("dump/names.dmp").write_text("".join(f"{n}\t|\tt{n}\t|\t\t|\tscientific name\t|\n" for n in (1, *species)))
