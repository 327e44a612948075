"""A module's function declares its command line.

Its positional parameters take the paths, and its keyword parameters the flags of the same names, by the types of
their defaults. A parameter `flags` takes the remaining flags, which `kinseek.mmseqs.keywords` translates. Without one,
these are refused, unless they cannot change the result. The docstring gives the usage, and then after a colon the help.
"""

import inspect
import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kinseek import OptionError
from kinseek_mmseqs import layout

_TUNING = """
    --threads --compressed --db-load-mode --remove-tmp-files --force-reuse --mpi-runner --split-memory-limit
    --max-seq-len --shuffle --createdb-mode --write-lookup --create-lookup --coord-store-mode --input-format
"""
"""These flags change how MMseqs2 works or stores, but not what a database holds."""
_NEUTRAL = """
    --id-offset=0 --gpu=0 --mask=1 --mask-prob=0.9 --mask-lower-case=0 --mask-n-repeat=0 --add-self-matches=0
    --comp-bias-corr=1 --comp-bias-corr-scale=1 --gap-open=aa:11,nucl:5 --gap-extend=aa:1,nucl:2 --pca= --pcb= --wg=0
    --sub-mat=aa:blosum62.out,nucl:nucleotide.out --mask-profile=1 --filter-min-enable=0 --max-seq-id=0.9 --qid=0
    --qsc=-20 --cov=0 --diff=1000 --pseudo-cnt-mode=0 --profile-output-mode=0 --allow-deletion=0 --skip-query=0
    --max-iterations=1000 --similarity-type=2 --weights= --idx-seq-src=0 --hh-format=0 --add-orf-stop=0
    --max-gaps=2147483647 --contig-start-mode=2 --contig-end-mode=2 --take-larger-entry=0 --tax-mapping-mode=0
    --write-mapping=0 --db-extraction-mode=0 --save-res-index=0
"""
"""These are MMseqs2's defaults of flags that a module may lack here."""
_SWITCHES = """
    -a --add-self-matches --realign --wrapped-scoring --db-output --shuffle --use-all-table-starts --exhaustive-search
    --force-reuse --remove-tmp-files --cluster-reassign --single-step-clustering --first-seq-as-repr --full-header
    --use-fasta-header --use-header-file --beats-first --trim-to-one-column --positive-filter --preserve-keys
    --merge-stop-empty --skip-query --greedy-best-hits --lca-search --filter-hits --diag-score --adjust-kmer-len
    --include-only-extendable --ignore-multi-kmer --wg --allow-deletion --translate --take-larger-entry -h --help
"""
_BOOLEANS = {"0": False, "1": True, "false": False, "true": True}
_LOG_LEVELS = {"0": logging.ERROR, "1": logging.ERROR, "2": logging.WARNING, "3": logging.INFO}


def _is_flag(word: str) -> bool:
    return bool(re.match(r"--?[A-Za-z]", word))


def _is_no_value(word: str) -> bool:
    return bool(re.match(r"--[A-Za-z]|-[A-Za-z]$", word))


def split(words: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """Return the paths, and each flag's value, which is None for a switch without one. All after -- counts as paths."""
    paths, flags, rest = list[str](), dict[str, str | None](), list(reversed(words))
    while rest:
        word = rest.pop()
        if word == "--":
            return paths + rest[::-1], flags
        if not _is_flag(word):
            paths.append(word)
        elif not rest or _is_no_value(rest[-1]) or (word in _SWITCHES.split() and rest[-1].lower() not in _BOOLEANS):
            flags[word] = None
        else:
            flags[word] = rest.pop()
    return paths, flags


def joined(flags: dict[str, str | None]) -> list[str]:
    return [word for pair in flags.items() for word in pair if word is not None]


def typed(flag: str, text: str | None, default: Any) -> Any:
    """Return a flag's value in the type of its default. A switch without a value flips the default."""
    if text is None and not isinstance(default, bool):
        raise OptionError(f"{flag} needs a value")
    try:
        if isinstance(default, bool):
            return not default if text is None else _BOOLEANS[text.lower()]
        return text if default is None else type(default)(text)
    except (KeyError, ValueError):
        wanted = {bool: "0 or 1", int: "a whole number", float: "a number"}[type(default)]
        raise OptionError(f"{flag} is {text!r}, but must be {wanted}") from None


def unsupported(flag: str, value: object) -> OptionError:
    return OptionError(f"{flag} {value} is not supported: it would change the results, and kinseek lacks it")


def one_of(flag: str, value: Any, allowed: Sequence[Any]) -> None:
    if value not in allowed:
        raise unsupported(flag, value)


def _is_neutral(flag: str, value: str | None) -> bool:
    default = dict(word.split("=") for word in _NEUTRAL.split()).get(flag)
    try:
        return value is not None and default is not None and float(_BOOLEANS.get(value, value)) == float(default)
    except ValueError:
        return value == default


def refuse_unless_neutral(module: str, flags: dict[str, str | None]) -> None:
    for flag, value in flags.items():
        if flag not in _TUNING.split() and not _is_neutral(flag, value):
            raise OptionError(f"{module} lacks {' '.join(joined({flag: value}))}, which could change the result")


def set_verbosity(flags: dict[str, str | None]) -> None:
    one_of("-v", level := flags.pop("-v", "3"), list(_LOG_LEVELS))
    logging.getLogger("kinseek").setLevel(_LOG_LEVELS[str(level)])


def _flag_of(name: str) -> str:
    return f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}"


def call(module: str, function: Callable[..., None], words: Sequence[str]) -> None:
    """Call a module's function with these arguments. The folder TMP is made if it is missing."""
    signature, (paths, flags) = inspect.signature(function), split(words)
    own = {each.name: each.default for each in signature.parameters.values() if each.kind == each.KEYWORD_ONLY}
    usage, _, summary = (inspect.getdoc(function) or "").partition(": ")
    if "-h" in flags or "--help" in flags:
        listed = (f"  {_flag_of(name)} [{default}]" for name, default in own.items() if name != "flags")
        more = ["  and the flags in kinseek's docs/migrating.md"] * ("flags" in own)
        return print(f"usage: {module} {usage}\n{summary[0].upper()}{summary[1:]}", *listed, *more, sep="\n")
    set_verbosity(flags)
    if (threads := typed("--threads", flags.get("--threads", "1"), 1)) < 1:
        raise OptionError(f"--threads is {threads}, but must be at least 1")
    keywords = {name: typed(flag, flags[flag], own[name]) for name in own if (flag := _flag_of(name)) in flags}
    others = {flag: value for flag, value in flags.items() if flag not in map(_flag_of, own) or flag == "--threads"}
    if "flags" in own:
        keywords["flags"] = joined(others)
    else:
        refuse_unless_neutral(module, others)
    required = [word for word in usage.split() if word != "--" and not word.startswith("[")]
    if len(paths) < len(required) or ("..." not in usage and len(paths) > len(usage.split())):
        raise OptionError(f"{module} takes {usage}")
    if required[-1:] == ["TMP"]:
        Path(paths[-1]).mkdir(parents=True, exist_ok=True)
    if required[:1] == ["QUERY"]:
        paths = [*map(layout.without_index, paths[:-1]), paths[-1]]
    return function(*paths, **keywords)
