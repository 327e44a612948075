"""`kinseek shim` makes other people's pipelines find kinseek under the names of the programs that they call."""

import shlex
import sys
from pathlib import Path

import click

from kinseek.base.errors import OutputError
from kinseek.console.framework import PATH, Command, print_lines

_ARGUMENTS = {
    "mmseqs": "kinseek_mmseqs",
    "foldseek": "kinseek_mmseqs.foldseek",
    **{name: f"kinseek {name}" for name in ("diamond", "hmmsearch", "hmmscan", "hmmpress")},
}
_USUAL_PROGRAMS = "mmseqs,foldseek,diamond"
"""HMMER's are not among these, as a pipeline that starts a process for each profile would get slower."""
_HEAD = b"#!/bin/sh\n# Written by `kinseek shim`.\n"


def _is_launcher(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_HEAD)) == _HEAD


@click.command(cls=Command)
@click.argument("folder", type=PATH, metavar="DIR")
@click.option(
    "--programs",
    default=_USUAL_PROGRAMS,
    metavar="LIST",
    help=f"Some of {', '.join(_ARGUMENTS)}.  [default: {_USUAL_PROGRAMS}]",
)
def shim(folder: str, programs: str) -> None:
    """Put launchers with the names of other programs, which run kinseek, into a folder for PATH.

    \b
    Examples:
      kinseek shim ~/kinseek-bin && export PATH=~/kinseek-bin:$PATH
      kinseek shim ~/kinseek-bin --programs hmmsearch,hmmscan,hmmpress
    """
    from kinseek.base.output_files import as_output_error, atomic_file

    names = programs.replace(",", " ").split() or [programs]
    if unknown := [name for name in names if name not in _ARGUMENTS]:
        raise click.UsageError(f"there is no launcher for {unknown[0]!r}; --programs takes {', '.join(_ARGUMENTS)}")
    with as_output_error(folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = {name: Path(folder, name) for name in names}
        if taken := [
            path for path in paths.values() if path.is_symlink() or (path.exists() and not _is_launcher(path))
        ]:
            raise OutputError(f"{taken[0]}: is another program; choose an empty folder")
        for name, path in paths.items():
            with atomic_file(path) as file:
                # With -P, no file in a pipeline's working folder is taken for a Python module.
                file.write(_HEAD + f'exec {shlex.quote(sys.executable)} -P -m {_ARGUMENTS[name]} "$@"\n'.encode())
            path.chmod(0o755)
    print_lines([f'export PATH={shlex.quote(str(Path(folder).absolute()))}:"$PATH"'])
