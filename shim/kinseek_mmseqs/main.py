"""This finds the module that a command line names, and runs it. Progress goes to stdout, and only errors to stderr."""

import contextlib
import gc
import importlib
import logging
import os
import signal
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, NoReturn

from kinseek import KinseekError, OptionError, __version__
from kinseek.base.output_files import is_device
from kinseek.base.processes import handle_stop_signals
from kinseek_mmseqs import arguments


class Program(NamedTuple):
    title: str
    release: str
    """This release is imitated."""
    modules: Mapping[str, str]
    """This maps each file of the folder `modules` to the names of the modules that it has."""
    easy: str
    """These workflows are kinseek's own commands."""

    @property
    def version(self) -> str:
        """Return a single word, as clients cut it out of a line."""
        return f"{self.release}+kinseek-{__version__}"


MMSEQS = Program(
    "MMseqs2",
    "18.8cc5c",
    {
        "creating": "createdb createindex databases",
        "searching": "search prefilter align rbh",
        "convertalis": "convertalis",
        "clustering": "cluster linclust clust clusterupdate",
        "clusthash": "clusthash",
        "flat_files": "createtsv result2flat convert2fasta createseqfiledb result2repseq",
        "results": "filterdb swapdb swapresults mergeclusters",
        "entries": "createsubdb concatdbs mergedbs unpackdb apply",
        "files": "mvdb lndb rmdb touchdb",
        "profiles": "result2profile profile2consensus msa2profile",
        "msas": "result2msa filterresult convertmsa",
        "expansion": "expandaln pairaln",
        "translation": "translatenucs extractorfs",
        "taxonomy": "taxonomy lca taxonomyreport createtaxdb",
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


def _banner(program: Program) -> str:
    names = textwrap.fill(" ".join([program.easy, *program.modules.values(), "version"]), 100, break_on_hyphens=False)
    return (
        f"kinseek {__version__} stands in for {program.title} here.\n\n{program.title} Version: {program.version}\n\n"
        f"usage: {program.title.lower().rstrip('2')} MODULE [ARGUMENTS], or MODULE -h\n\n{textwrap.indent(names, '  ')}"
    )


def _function(program: Program, name: str) -> Callable[..., None]:
    for file, names in program.modules.items():
        if name in names.split():
            return getattr(importlib.import_module(f"kinseek_mmseqs.modules.{file}"), name)
    raise OptionError(f"the module {name} is not supported; run without arguments for those that are")


def run(words: Sequence[str], program: Program = MMSEQS) -> None:
    """Run a command line, without the program's name. Raise `KinseekError` if it fails."""
    name, *words = words or ["-h"]
    if name in ("-h", "--help"):
        print(_banner(program))
    elif name in ("version", "--version"):
        print(program.version)
    else:
        try:
            _run_module(name, words, program)
        except KinseekError as error:
            from kinseek_mmseqs import cache

            # A cache may be damaged or deleted while it is used. A failed module has left nothing, except in a pipe.
            if not cache.blame(error) or any(map(is_device, words)):
                raise
            logging.getLogger("kinseek").warning("%s; starting again", error)
            _run_module(name, words, program)


def _run_module(name: str, words: Sequence[str], program: Program) -> None:
    if name in program.easy.split():
        from kinseek_mmseqs.easy import run_workflow

        run_workflow(name, words, lambda *step: run(step, program))
    else:
        arguments.call(name, _function(program, name), words)


def main(program: Program = MMSEQS) -> NoReturn:
    """Run the process's command line, and end with status 1 after an error."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads cost start-up time, and are never used.
    gc.set_threshold(200_000)
    handle_stop_signals(signal.default_int_handler)
    logging.basicConfig(stream=sys.stdout, format="kinseek: %(message)s")
    logging.captureWarnings(True)
    problem = ""
    try:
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
        shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in problem)
        with contextlib.suppress(OSError):  # After SIGHUP, the terminal may be gone.
            print(f"kinseek: error: {shown}", file=sys.stderr, flush=True)
    os._exit(bool(problem))  # All files are closed, and a normal exit would wait for running kernels.
