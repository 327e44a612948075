"""This finds the module that a command line names, and runs it. Progress goes to stdout, and only errors to stderr."""

import contextlib
import gc
import importlib
import inspect
import logging
import os
import signal
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, NoReturn

from kinseek import KinseekError, OptionError, __version__
from kinseek.base.allocator import share_freed_memory
from kinseek.base.output_files import is_device
from kinseek.base.processes import handle_stop_signals
from kinseek.base.report import log
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.flags import (
    Flags,
    asks_for_help,
    flag_of,
    refuse_unless_neutral,
    set_verbosity,
    split,
    typed,
)
from kinseek.console.messages import print_error, show_messages


class Program(NamedTuple):
    title: str
    release: str
    """This release is imitated."""
    modules: Mapping[str, str]
    """This maps each file of the folder `modules` to the names of the modules that it has."""
    easy: str
    """These are the workflows, which `modules.easy` runs."""

    @property
    def version(self) -> str:
        """Return a single word, as clients cut it out of a line."""
        return f"{self.release}+kinseek-{__version__}"


MMSEQS = Program(
    "MMseqs2",
    "18.8cc5c",
    {
        "creating": "createdb createindex createlinindex databases",
        "searching": "search linsearch map prefilter ungappedprefilter align rbh",
        "convertalis": "convertalis",
        "clustering": "cluster linclust clust clusterupdate",
        "clusthash": "clusthash",
        "flat_files": "createtsv result2flat convert2fasta createseqfiledb result2repseq tsv2db prefixid",
        "results": "filterdb swapdb swapresults mergeclusters",
        "entries": "createsubdb splitdb concatdbs mergedbs unpackdb apply",
        "files": "mvdb lndb rmdb touchdb",
        "profiles": "result2profile profile2consensus profile2repseq profile2pssm msa2profile",
        "hhsuite": "convertprofiledb",
        "msas": "result2msa filterresult convertmsa",
        "expansion": "expandaln pairaln tsv2exprofiledb",
        "translation": "translatenucs translateaa extractorfs",
        "taxonomy": "taxonomy lca taxonomyreport createtaxdb",
        "by_taxon": "filtertaxseqdb filtertaxdb addtaxonomy aggregatetax",
    },
    "easy-search easy-linsearch easy-rbh easy-cluster easy-linclust easy-taxonomy",
)
FOLDSEEK = Program(
    "foldseek",
    "d5b1d3d4",
    {
        "creating": "createdb createindex",
        "searching": "search",
        "convertalis": "convertalis",
        "clustering": "cluster",
        **{file: MMSEQS.modules[file] for file in ("flat_files", "results", "entries", "files")},
    },
    "easy-search easy-rbh easy-cluster easy-multimersearch easy-complexsearch easy-multimercluster",
)
_STEPS_OF_WORKFLOWS = {
    "linclust": "kmermatcher rescorediagonal",
    "linsearch": "kmersearch",
    "createlinindex": "kmerindexdb",
    "createindex": "indexdb",
    "search": "offsetalignment splitsequence extractframes subtractdbs orftocontig recoverlongestorf alignall",
    "search --gpu 1": "makepaddedseqdb gpuserver",
    "rbh": "result2rbh",
    "taxonomy": "lcaalign majoritylca aggregatetaxweights",
    "createtaxdb": "createbintaxonomy createbintaxmapping",
    "clusterupdate": "diffseqdbs renamedbkeys",
}
"""MMseqs2's workflows call these modules. kinseek does each workflow in one step, and has no use for them."""


def _banner(program: Program) -> str:
    names = textwrap.fill(" ".join([program.easy, *program.modules.values(), "version"]), 100, break_on_hyphens=False)
    return (
        f"kinseek {__version__} stands in for {program.title}.\n\n{program.title} Version: {program.version}\n\n"
        f"usage: {program.title.lower().rstrip('2')} MODULE [ARGUMENTS], or MODULE -h\n\n{textwrap.indent(names, '  ')}"
    )


def call(module: str, function: Callable[..., None], paths: list[str], flags: Flags) -> None:
    """Call a module's function, whose signature declares its command line. The folder TMP is made if it is missing.

    Its positional parameters take the paths, and its keyword parameters the flags of the same names, by the types of
    their defaults. A parameter `flags` takes the remaining flags. Without one, these are refused, unless they cannot
    change the result. The docstring gives the usage, and then after a colon the help.
    """
    parameters = inspect.signature(function).parameters
    own = {flag_of(name): each for name, each in parameters.items() if each.kind == each.KEYWORD_ONLY}
    takes_others = own.pop("--flags", None)
    usage, _, summary = (inspect.getdoc(function) or "").partition(": ")
    if asks_for_help(flags):
        listed = (f"  {flag} [{each.default}]" for flag, each in own.items())
        more = ["  and the flags in kinseek's docs/migrating.md"] if takes_others else []
        return print(f"usage: {module} {usage}\n{summary[0].upper()}{summary[1:]}", *listed, *more, sep="\n")
    set_verbosity(flags)
    if (threads := typed("--threads", flags.get("--threads", "1"), int)) < 1:
        raise OptionError(f"--threads is {threads}, but must be at least 1")
    keywords = {}
    for flag, each in own.items():
        if flag in flags:
            keywords[each.name] = typed(flag, flags[flag], str if each.default is None else type(each.default))
    others = {flag: value for flag, value in flags.items() if flag not in own and flag != "-v"}
    if takes_others:
        keywords["flags"] = others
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


def _module(program: Program, name: str) -> Callable[[list[str], Flags], None]:
    """Return a function that runs the module, given its paths and flags."""
    if name in program.easy.split():
        from kinseek.compat.mmseqs.modules.easy import run_workflow

        return partial(run_workflow, name, find_module=partial(_module, program))
    for file, names in program.modules.items():
        if name in names.split():
            return partial(call, name, getattr(importlib.import_module(f"kinseek.compat.mmseqs.modules.{file}"), name))
    for workflow, steps in _STEPS_OF_WORKFLOWS.items():
        if name in steps.split() and workflow.split()[0] in " ".join(program.modules.values()).split():
            raise OptionError(f"the module {name} is not supported, as it is a step of a workflow; run `{workflow}`")
    raise OptionError(f"the module {name} is not supported; run without arguments for those that are")


def run(words: Sequence[str], program: Program = MMSEQS) -> None:
    """Run a command line, without the program's name. Raise `KinseekError` if it fails."""
    name, *words = words or ["-h"]
    if name in ("-h", "--help"):
        return print(_banner(program))
    if name in ("version", "--version"):
        return print(program.version)
    module = _module(program, name)
    try:
        module(*split(words))
    except KinseekError as error:
        from kinseek.store import copies

        # A cache may be damaged or deleted while it is used. A failed module has left nothing, except in a pipe.
        if not copies.blame(error) or any(map(is_device, words)):
            raise
        log.warning("%s; starting again", error)
        module(*split(words))


def _start_up_cache(words: Sequence[str]) -> contextlib.AbstractContextManager[None]:
    """A search imports as much as kinseek's own commands do. For a small module, the cache would only cost time."""
    large = " ".join(MMSEQS.modules[file] for file in ("creating", "searching", "msas", "expansion")).split()
    if not (words and (words[0].startswith("easy-") or words[0] in large)):
        return contextlib.nullcontext()
    from kinseek.base.start_up import importing_quickly

    return importing_quickly()


def main(program: Program = MMSEQS) -> NoReturn:
    """Run the process's command line, and end with status 1 after an error."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads cost start-up time, and are never used.
    gc.set_threshold(200_000)
    share_freed_memory()
    handle_stop_signals(signal.default_int_handler)
    show_messages("stdout", logger="")  # The root logger also gets Python's warnings.
    logging.captureWarnings(True)
    problem = ""
    try:
        with _start_up_cache(sys.argv[1:]):
            run(sys.argv[1:], program)
    except BrokenPipeError:  # The reader of a pipe has what it wanted.
        pass
    except KinseekError as error:
        problem = str(error)
    except OSError as error:
        problem = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        problem = "out of memory"
    except KeyboardInterrupt:
        problem = "interrupted"
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    if problem:
        print_error(problem)
    os._exit(bool(problem))  # All files are closed, and a normal exit would wait for running kernels.
