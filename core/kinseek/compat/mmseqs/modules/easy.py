"""As modules, the `easy-` workflows also use a target's cache, and have the flags that need MMseqs2's results."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from kinseek.compat.mmseqs import easy, layout
from kinseek.compat.mmseqs.cache import MASK_PERIOD, cached
from kinseek.compat.mmseqs.databases import Database
from kinseek.compat.mmseqs.flags import Flags, asks_for_help, of_linsearch, set_verbosity, typed

FindModule = Callable[[str], Callable[[list[str], Flags], None]]
_OF_CONVERTALIS = ("--format-mode", "--format-output", "--db-output")
_SHARED = ("--translation-table", "--search-type", "--threads", "-v")


def _search_by_modules(paths: list[str], flags: Flags, find_module: FindModule) -> None:
    """Search as MMseqs2 does, for the flags that only its modules have."""
    *queries, target, output, tmp = paths
    creating = {flag: flags[flag] for flag in flags if flag in ("--dbtype", "-v")}
    searching = {flag: flags[flag] for flag in flags if flag not in _OF_CONVERTALIS}
    converting = {flag: flags[flag] for flag in flags if flag in _OF_CONVERTALIS + _SHARED}
    with tempfile.TemporaryDirectory(dir=tmp) as folder:
        query, result = f"{folder}/query", f"{folder}/result"
        find_module("createdb")([*queries, query], creating)
        if not layout.exists(target):
            find_module("createdb")([target, f"{folder}/target"], creating)
            target = f"{folder}/target"
        find_module("search")([query, target, result, folder], searching | {"-a": "1"})
        find_module("convertalis")([query, target, result, output], converting)


def _needs_modules(flags: Flags) -> bool:
    has_ppos = "ppos" in flags.get("--format-output", "").split(",")
    return has_ppos or flags.get("--db-output") == "1" or flags.get("--search-type") == "4"


def run_workflow(name: str, paths: list[str], flags: Flags, find_module: FindModule) -> None:
    if name == "easy-linsearch":
        name, flags = "easy-search", of_linsearch(flags)
    if asks_for_help(flags):
        easy.COMMANDS[name].main(["--help"], f"kinseek {name}", standalone_mode=False)
        return
    set_verbosity(flags)
    has_target = name.endswith(("search", "taxonomy"))
    if len(paths) >= 3 + (has_target or name == "easy-rbh"):
        Path(paths[-1]).mkdir(parents=True, exist_ok=True)
        if name == "easy-search" and _needs_modules(flags):
            return _search_by_modules(paths, flags, find_module)
        if has_target and layout.exists(target := paths[-3]) and _takes_cache(name, target, flags):
            if not layout.has_states(target) and Database(target).kind != layout.NUCLEOTIDES:
                flags.setdefault("--mask-period", str(MASK_PERIOD))
            threads = typed("--threads", flags["--threads"], int) if "--threads" in flags else None
            paths[-3] = cached(target, paths[-1] if name == "easy-taxonomy" else None, threads=threads)
    easy.WORKFLOWS[name](paths, flags)


def _takes_cache(name: str, target: str, flags: Flags) -> bool:
    """Return whether the cache gives the hits that the database itself would, or is needed."""
    is_plain = "--mask-lower-case" not in flags and not layout.exists(f"{target}_clu")
    return name == "easy-taxonomy" or (is_plain and Database(target).kind != layout.NUCLEOTIDES)
