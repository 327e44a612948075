"""The command line is a thin layer over the Python API."""

import gc
import os
import signal
import sys
from typing import NoReturn

from kinseek.base.errors import KinseekError
from kinseek.base.processes import handle_stop_signals
from kinseek.base.start_up import importing_quickly
from kinseek.base.system import require_supported
from kinseek.console.messages import print_error

USAGE_STATUS = 2
_FLAGS_OF_BLAST = ("-query", "-db", "-subject", "-out", "-outfmt", "-evalue", "-num_threads", "-max_target_seqs")


def main() -> NoReturn:
    """Run the command that the arguments name, and end the process with its status."""
    # NumPy's BLAS would start a thread per core, which costs start-up time and is never used.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # Collections during the imports find nothing, and take a tenth of a short run.
    handle_stop_signals(lambda number, _: sys.exit(128 + number))
    with importing_quickly():
        status = _run(sys.argv[1:])
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except OSError:
        status = status or 1
    if "mpi4py.MPI" in sys.modules:  # MPICH takes leave of mpirun in an exit handler, and is killed if it does not.
        sys.exit(status)
    # All files are closed by now. A normal exit would wait for running kernels and take 0.1 s to unload modules.
    os._exit(status)


def _run(arguments: list[str]) -> int:
    """Run a command, and return its exit status. A user's error is printed as one line."""
    import click

    try:
        require_supported()
        if arguments[:1] == ["search"] and any(word.partition("=")[0] == "--server" for word in arguments):
            from kinseek.server.client import search

            return search.main(arguments[1:], "kinseek search", standalone_mode=False) or 0
        if arguments[:1] == ["search"]:  # This spares the most common command the others' modules.
            from kinseek.cli.searching import search as local_search
            from kinseek.console.framework import CONTEXT_SETTINGS

            return local_search.main(arguments[1:], "kinseek search", standalone_mode=False, **CONTEXT_SETTINGS) or 0
        from kinseek.cli.commands import cli

        return cli.main(arguments, "kinseek", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
    except click.ClickException as error:
        print_error(_with_hint(error.format_message(), arguments))
    except KinseekError as error:
        print_error(_with_hint(str(error), arguments))
    except MemoryError:
        print_error("out of memory")
    except (KeyboardInterrupt, click.Abort):
        print_error("interrupted")
        return 128 + signal.SIGINT
    except SystemExit as exit_:
        return exit_.code if isinstance(exit_.code, int) else 1
    return USAGE_STATUS


def _with_hint(message: str, arguments: list[str]) -> str:
    """Explain the odd errors that BLAST's flags give, as -evalue is read as -e with the value "value"."""
    if flag := next((word for word in arguments if word in _FLAGS_OF_BLAST), None):
        return f"{message} ({flag} is a flag of BLAST; docs/migrating.md lists kinseek's)"
    return message
