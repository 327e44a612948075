"""Time whole processes, and put tables into the benchmark page."""

import contextlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent


class Timing(NamedTuple):
    seconds: float
    megabytes: float


@dataclass(frozen=True)
class Bench:
    data: Path
    work: Path
    docs: Path
    threads: int
    skipped_peers: Sequence[str]
    timed: dict[str, Timing] = field(default_factory=dict)
    suite: str = ""
    """This one is running."""

    def has(self, peer: str) -> bool:
        return peer not in self.skipped_peers and shutil.which(peer) is not None

    def time(self, command: str, *, repeats: int = 1, warm_up: bool = False, **environment: str) -> Timing:
        """The median of some runs of a command in the work folder. `kinseek` is the one beside this Python."""
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        timings = []
        for _ in range(warm_up + repeats):
            shutil.rmtree(self.work / "tmp", ignore_errors=True)
            (self.work / "tmp").mkdir()
            with tempfile.NamedTemporaryFile("r") as memory:
                # GNU time, because a child that Python starts inherits Python's own peak memory.
                words = ["time", "-f", "%M", "-o", memory.name, *command.format(threads=self.threads).split()]
                start = time.perf_counter()
                process = subprocess.run(
                    words, cwd=self.work, env={**os.environ, "PATH": path, **environment}, capture_output=True
                )
                seconds = time.perf_counter() - start
                if process.returncode:
                    raise SystemExit(f"{command} failed:\n{(process.stderr or process.stdout).decode()[-2000:]}")
                timings.append(Timing(seconds, int(memory.read()) * 1024 / 1e6))
        median = sorted(timings[warm_up:])[repeats // 2]
        print(f"{median.seconds:8.2f} s  {command}", file=sys.stderr)
        self.timed[command] = median
        return median

    def copy_held_out(self, name: str) -> None:
        """Put a file of weights that were trained without some folds into the work folder."""
        shutil.copy(ROOT / "benchmarks/held_out_models" / name, self.work)

    def time_once(self, command: str) -> Timing:
        """The timing from earlier in this run, if there is one."""
        return self.timed.get(command) or self.time(command)

    @contextlib.contextmanager
    def running(self, command: str, ready: str) -> Iterator[str]:
        """A process, once its log matches."""
        program, *arguments = command.split()
        with (log := self.work / f"{arguments[0]}.log").open("w") as file:
            process = subprocess.Popen(
                [Path(sys.executable).with_name(program), *arguments], cwd=self.work, stderr=file
            )
        try:
            while not (match := re.search(ready, log.read_text())):
                if process.poll() is not None:
                    raise SystemExit(f"{command} failed:\n{log.read_text()}")
                time.sleep(0.1)
            yield match[1]
        finally:
            process.terminate()
            process.wait()

    def publish(self, name: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Print a table, and put it between its markers in the page, with the command that makes it."""
        table = "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
        print(table, flush=True)
        table += f"\n`benchmarks/run.py DATA --suites {self.suite}`, on {processor()}\n"
        page = self.docs / "benchmarks.md"
        text, found = re.subn(
            f"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", lambda m: m[1] + table + m[2], page.read_text()
        )
        if not found:
            raise SystemExit(f"{page} has no place for the table {name}")
        page.write_text(text)


def processor() -> str:
    facts = Path("/proc/cpuinfo").read_text()
    name = re.search(r"model name\s*: (.*)", facts)
    return (name[1] if name else platform.machine()) + " with AVX-512" * ("avx512bw" in facts)


def seconds(timing: Timing | None) -> str:
    return f"{timing.seconds:.{2 if timing.seconds < 10 else 1}f}" if timing else "not run"


def speed_up(ours: Timing, peer: Timing | None, digits: int = 1) -> str:
    return f"{peer.seconds / ours.seconds:.{digits}f}x" if peer else "-"
