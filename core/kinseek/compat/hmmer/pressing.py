"""A HMMER file gets kinseek's form of its profiles beside it, with their index. `hmmpress` adds HMMER's own files."""

import os
import tempfile
from pathlib import Path

from kinseek.api.database import Database, write_database
from kinseek.api.internals import internal_of
from kinseek.api.profile import Profile
from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError, OutputError, import_optional
from kinseek.base.output_files import as_output_error, check_writable
from kinseek.io.formats import is_database
from kinseek.plugin.fields import holds_hmms
from kinseek.store import copies
from kinseek.store.building import DatabaseBuilder

LEAST_COPIED_BYTES = 1 << 22
"""A smaller file is quick to read. Some programs have a file for each of thousands of profiles."""
_ENDINGS = (".h3m", ".h3i", ".h3f", ".h3p")


def stored_form(path: str, threads: int | None, at_any_size: bool = False) -> str:
    """Return the path of kinseek's copy of the profiles, which is made if need be; or else the path itself."""
    source = next((Path(each) for each in (path, f"{path}.h3m") if os.path.isfile(each)), None)  # noqa: PTH113
    if source is None or is_database(path) or os.path.abspath(path).startswith(("/dev/", "/proc/")):  # noqa: PTH100
        return path
    if source.stat().st_size < LEAST_COPIED_BYTES and not at_any_size:
        return path

    def build(destination: str, manifest: dict[str, str], _: bool) -> None:
        # The copy gets its name only once it has the index, as other processes may be waiting for it.
        with tempfile.TemporaryDirectory(dir=Path(destination).parent, prefix=".kinseek-") as folder:
            staged = Path(folder, Path(destination).name)
            write_database(DatabaseBuilder(staged, {}, dict(manifest)), path, None, None, (), {"threads": threads})
            database = Database.open(staged)
            if not holds_hmms(internal_of(database).records.fields):
                raise InputError(f"{path}: is no HMMER file")
            if database.alphabet == "protein":
                database.create_index(prefilter="auto", threads=threads)
            staged.replace(destination)

    return copies.cached(path, [os.fspath(source)], build)


def press(path: str, force: bool) -> list[str]:
    """Write the pressed files and the copy, and return lines that tell of them."""
    pyhmmer, outputs = import_optional("pyhmmer", "hmmer"), [f"{path}{ending}" for ending in _ENDINGS]
    with open_source(path) as source:
        if not source.peek().lstrip().startswith(b"HMMER3") or not Path(path).is_file():
            raise InputError(f"{path}: is no text file of HMMER3")
    for output in outputs:
        if os.path.lexists(output) and not force:
            raise OutputError(f"{output}: exists already; give -f to replace it")
        check_writable(output)
    with as_output_error(path), tempfile.TemporaryDirectory(dir=Path(path).parent, prefix=".kinseek-") as folder:
        try:
            with open_source(path) as source, pyhmmer.plan7.HMMFile(source) as models:
                count = pyhmmer.hmmer.hmmpress(models, Path(folder, "pressed"))
        except (ValueError, EOFError, RuntimeError, pyhmmer.errors.AlphabetMismatch) as error:
            list(Profile.read(path))  # This names the line of a fault in the text.
            raise InputError(f"{path}: HMMER cannot press it: {error}") from error
        copy = stored_form(path, None, at_any_size=True)
        for ending, output in zip(_ENDINGS, outputs, strict=True):
            Path(folder, f"pressed{ending}").replace(output)
    return [f"Pressed and indexed {count} HMMs, into these files:", *outputs, *[copy] * (copy != path)]
