"""The `easy-` workflows are kinseek's own commands. They run as a child process, whose messages are then sorted."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from kinseek import OptionError
from kinseek.base.processes import start_child
from kinseek_mmseqs import layout
from kinseek_mmseqs.arguments import joined, set_verbosity, split, typed
from kinseek_mmseqs.cache import MASK_PERIOD, cached, has_states
from kinseek_mmseqs.reading import Database

_ERROR = "kinseek: error: "
_LINSEARCH_SENSITIVITY = "2"
"""MMseqs2's linsearch is for close relatives, for which a low -s is enough."""
_TUNING_OF_LINSEARCH = ("--pick-n-sim-kmer", "--result-direction", "--kmer-per-seq")
_OF_CONVERTALIS = ("--format-mode", "--format-output", "--db-output")
_SHARED = ("--translation-table", "--search-type", "--threads", "-v")


def _run_kinseek(words: Sequence[str]) -> None:
    command, error = [sys.executable, "-P", "-m", "kinseek", *words], ""
    with start_child(command, inherits_files=True, stderr=subprocess.PIPE, text=True, errors="replace") as process:
        try:
            for line in process.stderr or ():
                if line.startswith(_ERROR):
                    error = line.removeprefix(_ERROR).rstrip("\n")
                else:
                    print(line, end="", flush=True)
        except BaseException:
            process.terminate()
            raise
    if process.returncode:
        raise OptionError(error or f"{words[0]} ended with status {process.returncode}")


def _search_by_modules(paths: Sequence[str], flags: dict[str, str | None], run: Callable[..., None]) -> None:
    """Search as MMseqs2 does, for the flags that only its modules have."""
    *queries, target, output, tmp = paths
    shared = joined({flag: flags[flag] for flag in flags if flag in _SHARED})
    converting = joined({flag: flags.pop(flag) for flag in _OF_CONVERTALIS if flag in flags})
    creating = joined({flag: flags[flag] for flag in ("--dbtype", "-v") if flag in flags})
    with tempfile.TemporaryDirectory(dir=tmp) as folder:
        run("createdb", *queries, f"{folder}/query", *creating)
        if not layout.exists(target):
            run("createdb", target, target := f"{folder}/target", *creating)
        run("search", f"{folder}/query", target, f"{folder}/result", folder, *joined(flags | {"-a": "1"}))
        run("convertalis", f"{folder}/query", target, f"{folder}/result", output, *shared, *converting)


def run_workflow(name: str, words: Sequence[str], run: Callable[..., None]) -> None:
    """Run an `easy-` workflow. `run` runs a module, given its name and its arguments."""
    paths, flags = split(words)
    if name == "easy-linsearch":
        kept = {flag: value for flag, value in flags.items() if flag not in _TUNING_OF_LINSEARCH}
        name, flags = "easy-search", {"-s": _LINSEARCH_SENSITIVITY, **kept}
    if "-h" in flags or "--help" in flags:
        return _run_kinseek([name, "--help"])
    set_verbosity(dict(flags))
    has_target = name.endswith(("search", "taxonomy"))
    if len(paths) >= 3 + (has_target or name == "easy-rbh"):
        Path(paths[-1]).mkdir(parents=True, exist_ok=True)
        as_database = "--db-output" in flags and typed("--db-output", flags["--db-output"], False)
        has_ppos = "ppos" in (flags.get("--format-output") or "").split(",")
        if name == "easy-search" and (as_database or has_ppos or flags.get("--search-type") == "4"):
            return _search_by_modules(paths, flags, run)
        if has_target and layout.exists(target := paths[-3]) and _takes_cache(name, target, flags):
            if not has_states(target) and Database(target).kind != layout.NUCLEOTIDES:
                flags.setdefault("--mask-period", str(MASK_PERIOD))
            threads = typed("--threads", flags["--threads"], 1) if "--threads" in flags else None
            paths[-3] = cached(target, paths[-1] if name == "easy-taxonomy" else None, threads=threads)
    return _run_kinseek([name, *paths, *joined(flags)])


def _takes_cache(name: str, target: str, flags: dict[str, str | None]) -> bool:
    """Return whether the cache gives the hits that the database itself would, or is needed."""
    is_plain = "--mask-lower-case" not in flags and not layout.exists(f"{target}_clu")
    return name == "easy-taxonomy" or (is_plain and Database(target).kind != layout.NUCLEOTIDES)
