"""`msa` makes an A3M for each protein or complex, as structure predictors take it."""

import contextlib
import hashlib
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Unpack

import numpy as np

from kinseek.api.inputs import SearchInput
from kinseek.api.keywords import MsaOptions
from kinseek.api.running_job import RunningJob
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.errors import OptionError, OutputError
from kinseek.base.output_files import STDOUT, PathName, as_output_error, open_output, refuse_overwriting
from kinseek.base.report import Report, StageTimer, count_phrase, log
from kinseek.config.option_sets import msa_options
from kinseek.config.resolving import split_settings
from kinseek.config.settings import MsaSettings
from kinseek.execution.journal import Journal
from kinseek.execution.runtime import Runtime
from kinseek.profiles.diversity import OPTION_NAMES
from kinseek.workflows.msa import layout
from kinseek.workflows.msa.chains import ChainAligner, ChainRows, Wanted, msa_settings
from kinseek.workflows.msa.files import Aligned, QueryFiles, parse_formats
from kinseek.workflows.msa.queries import Query, read_queries
from kinseek.workflows.msa.searching import load_proteins


@dataclass(frozen=True, kw_only=True)
class Msa:
    """This is the alignment of one query."""

    query: str
    chains: tuple[str, ...]
    a3m: str = field(repr=False)
    """This is the content of its A3M file, for a complex in the layout that `colabfold_batch` reads."""
    templates: str = field(repr=False)
    """This is the table of its hits among the templates, if any were given."""


@dataclass(eq=False)
class _MsaRun:
    """This is the inside of `Msas`."""

    queries: list[Query]
    input_paths: Sequence[str]
    aligner: ChainAligner
    settings: MsaSettings
    runtime: Runtime
    report: Report
    on_done: Callable[[int], object] = lambda _: None
    """This is called with the number of queries that have just been finished, to show progress."""

    def alignments(self, queries: Sequence[Query]) -> Generator[Aligned, None, None]:
        """Yield their alignments. A chain that several queries share is searched once, and kept until its last use."""
        uses = Counter(chain for query in queries for chain in set(query.chains))
        pairs = self.settings.pairing != "none"
        paired = {chain for query in queries if pairs and len(set(query.chains)) > 1 for chain in query.chains}
        if paired and not self.aligner.has_taxonomy:
            self.report.warn("unpaired_complexes", 1, layout.NO_TAXONOMY)
        wanted = {
            chain: Wanted(paired=chain in paired, filtered=self.settings.filter)
            for query in queries
            for chain in query.chains
        }
        ready = dict[bytes, ChainRows]()
        with self.runtime, contextlib.closing(self.aligner.align(wanted, self.report)) as found:
            for query in queries:
                distinct = list(dict.fromkeys(query.chains))
                while not all(chain in ready for chain in distinct):
                    rows = next(found)
                    ready[rows.sequence] = rows
                yield Aligned(query, [ready[chain] for chain in distinct], self.settings.pairing)
                uses.subtract(distinct)
                for chain in (chain for chain in distinct if not uses[chain]):
                    del ready[chain]
                self.on_done(1)
            next(found, None)  # This lets it warn.

    def write(self, folder: Path, formats: Sequence[str]) -> None:
        has_templates = self.aligner.templates is not None
        files = {query.stem: QueryFiles(folder, query, formats, has_templates) for query in self.queries}
        for path in (path for some in files.values() for path in (*some.paths, *some.outdated)):
            refuse_overwriting(path, self.input_paths)
        if doubtful := [path for some in files.values() for path in some.doubtful]:
            kept = count_phrase(len(doubtful), "earlier file")
            self.report.warn(
                "earlier_files", len(doubtful), f"kept {kept} that this run does not renew (first: {doubtful[0]})"
            )
        with as_output_error(folder):
            folder.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(self._open_journal(folder)) as journal:
            done = {arrays["query"].tobytes() for arrays in journal.finished_batches()}
            rest = [
                query
                for query in self.queries
                if query.digest not in done or not all(map(Path.exists, files[query.stem].paths))
            ]
            if skipped := len(self.queries) - len(rest):
                log.info("resuming after %s", count_phrase(skipped, "query", "queries"))
                self.on_done(skipped)
            with contextlib.closing(self.alignments(rest)) as alignments:
                for aligned in alignments:
                    own = files[aligned.query.stem]
                    with StageTimer(self.report).timing("output"), as_output_error(folder):
                        for path in own.outdated:
                            path.unlink(missing_ok=True)
                        for path, content in zip(own.paths, own.contents(aligned), strict=True):
                            with open_output(path) as file:
                                file.write(content)
                    journal.add({"query": np.frombuffer(aligned.query.digest, np.uint8)})
            journal.remove()

    def _open_journal(self, folder: Path) -> Journal:
        """Each run in a folder has a journal of its own. Its first query names it, so that queries may be added."""
        description = self.aligner.description() | {
            "--pairing": self.settings.pairing,
            "--filter": self.settings.filter,
        }

        def journal_named_by(key: bytes) -> Journal:
            return Journal(folder / f".msa-{hashlib.sha256(key).hexdigest()[:16]}", description)

        try:
            return journal_named_by(self.queries[0].stem.encode())
        except OutputError:  # Another run starts with the same query.
            return journal_named_by(b"".join(query.digest for query in self.queries))


def _as_msa(aligned: Aligned) -> Msa:
    chains = tuple(map(bytes.decode, aligned.query.chains))
    return Msa(
        query=aligned.query.name, chains=chains, a3m=aligned.a3m().decode(), templates=aligned.templates().decode()
    )


class Msas(RunningJob[Msa]):
    """This has an `Msa` for each query, in order, which is made as it is read. Iterate over it once, or `write` it."""

    _NOUN, _KEEPER = "alignments", "list()"

    def __init__(self, run: _MsaRun) -> None:
        """Do not call this: `msa` returns the alignments."""
        self.report, self._internal = run.report, run
        alignments, cleanup = run.alignments(run.queries), contextlib.ExitStack()
        cleanup.enter_context(run.runtime)
        cleanup.callback(alignments.close)
        super().__init__(map(_as_msa, alignments), cleanup.close)

    def write(self, folder: PathName, *, formats: str | Sequence[str] | None = None) -> None:
        """Write the files of each query, and with templates NAME.m8. After a kill, the same call goes on from there.

        The `formats` are a3m, boltz and af3. By default a complex gets all three, and a single protein NAME.a3m.
        """
        if folder == STDOUT:
            raise OptionError("alignments need a folder as their output")
        with self._whole():
            self._internal.write(Path(folder), parse_formats(formats))


@with_options_in_signature(msa_options(), core_defaults=False)
def msa(
    query: SearchInput,
    database: SearchInput,
    *,
    env: SearchInput | None = None,
    templates: SearchInput | None = None,
    **options: Unpack[MsaOptions],
) -> Msas:
    """Make an alignment of each protein, or of each complex as ColabFold, Boltz or Chai write it; see docs/msa.md.

    `env` is a second database, whose rows follow those of the first. The hits among `templates` come as a table.
    """
    own, others = split_settings(MsaSettings, options)
    settings, report = msa_settings(others), Report()
    if not own.filter and (stray := [name for name in OPTION_NAMES if name in settings.given]):
        raise OptionError(f"--{stray[0].replace('_', '-')} does not apply with --filter 0")
    with contextlib.ExitStack() as on_failure, StageTimer(report).timing("preparing"):
        runtime = on_failure.enter_context(Runtime(settings))
        queries, paths = read_queries(query, settings, report, runtime.resources.workers)
        targets = load_proteins(database, settings, runtime.resources, report)
        aligner = ChainAligner(targets, env, templates, settings, runtime.resources, report)
        on_failure.pop_all()
    return Msas(_MsaRun(queries, [*paths, *aligner.paths], aligner, own, runtime, report))
