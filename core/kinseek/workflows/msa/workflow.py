"""`msa` makes an A3M for each protein or complex, as structure predictors take it."""

import contextlib
import hashlib
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self, Unpack

import numpy as np

from kinseek.api.inputs import SearchInput, open_input
from kinseek.api.keywords import MsaOptions
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.errors import InputError, OptionError
from kinseek.base.output_files import STDOUT, FileNames, PathName, as_output_error, open_output, refuse_overwriting
from kinseek.base.report import Report, StageTimer, count_phrase, log
from kinseek.config.option_sets import msa_options
from kinseek.config.resolving import split_settings
from kinseek.config.settings import MsaSettings
from kinseek.execution.journal import Journal
from kinseek.execution.runtime import Runtime
from kinseek.io.ids import ids_of
from kinseek.io.inputs import Input
from kinseek.plugin.fields import describe_fields
from kinseek.profiles.diversity import OPTION_NAMES
from kinseek.store.encoded_records import BATCH_RESIDUES
from kinseek.workflows.msa import layout
from kinseek.workflows.msa.chains import LONGEST_CHAIN, ChainAligner, ChainRows, Wanted, msa_settings
from kinseek.workflows.msa.searching import load_proteins

_SPENT = "these alignments have been read, written or closed already; call msa again, or keep them with list()"


@dataclass(frozen=True, kw_only=True)
class Msa:
    """This is the alignment of one query."""

    query: str
    chains: tuple[str, ...]
    a3m: str = field(repr=False)
    """This is the content of its A3M file, for a complex in the layout that `colabfold_batch` reads."""
    templates: str = field(repr=False)
    """This is the table of its hits among the templates, if any were given."""


class _Query(NamedTuple):
    name: str
    stem: str
    """Its files have this name."""
    chains: list[bytes]

    @property
    def digest(self) -> bytes:
        return hashlib.sha256(repr(self).encode()).digest()


@dataclass(eq=False)
class _MsaRun:
    """This is the inside of `Msas`."""

    queries: list[_Query]
    input_paths: Sequence[str]
    aligner: ChainAligner
    settings: MsaSettings
    runtime: Runtime
    report: Report
    on_done: Callable[[int], object] = lambda _: None
    """This is called with the number of queries that have just been finished, to show progress."""
    is_started: bool = False

    def start(self) -> None:
        if self.is_started:
            raise OptionError(_SPENT)
        self.is_started = True

    def alignments(self, queries: Sequence[_Query]) -> Generator[Msa, None, None]:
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
                copies = Counter(query.chains)
                while not all(chain in ready for chain in copies):
                    rows = next(found)
                    ready[rows.sequence] = rows
                yield self._laid_out(query, [ready[chain] for chain in copies], list(copies.values()))
                uses.subtract(copies.keys())
                for chain in (chain for chain in copies if not uses[chain]):
                    del ready[chain]
                self.on_done(1)
            next(found, None)  # This lets it warn.

    def _laid_out(self, query: _Query, chains: Sequence[ChainRows], copies: Sequence[int]) -> Msa:
        if len(query.chains) > 1:
            names, a3m = layout.chain_names(len(chains)), layout.complex_a3m(chains, copies, self.settings.pairing)
        else:
            names, a3m = [query.name.encode()], layout.chain_a3m(query.name.encode(), chains[0])
        templates = b"".join(map(layout.template_table, names, chains)).decode()
        return Msa(
            query=query.name, chains=tuple(map(bytes.decode, query.chains)), a3m=a3m.decode(), templates=templates
        )

    def write(self, folder: Path) -> None:
        suffixes = (".m8", ".a3m") if self.aligner.templates else (".a3m",)
        paths = {query.stem: [folder / (query.stem + suffix) for suffix in suffixes] for query in self.queries}
        for path in (path for some in paths.values() for path in some):
            refuse_overwriting(path, self.input_paths)
        with as_output_error(folder):
            folder.mkdir(parents=True, exist_ok=True)
        description = self.aligner.description() | {
            "--pairing": self.settings.pairing,
            "--filter": self.settings.filter,
        }
        with contextlib.closing(Journal(folder / ".msa", description)) as journal:
            done = {arrays["query"].tobytes() for arrays in journal.finished_batches()}
            rest = [
                each for each in self.queries if each.digest not in done or not all(map(Path.exists, paths[each.stem]))
            ]
            if skipped := len(self.queries) - len(rest):
                log.info("resuming after %s", count_phrase(skipped, "query", "queries"))
                self.on_done(skipped)
            with contextlib.closing(self.alignments(rest)) as alignments:
                for found, query in zip(alignments, rest, strict=True):
                    with StageTimer(self.report).timing("output"):
                        for path in paths[query.stem]:
                            with open_output(path) as file:
                                file.write((found.a3m if path.suffix == ".a3m" else found.templates).encode())
                    journal.add({"query": np.frombuffer(query.digest, np.uint8)})
            journal.remove()


class Msas(Iterator[Msa]):
    """This has an `Msa` for each query, in order, which is made as it is read. Iterate over it once, or `write` it."""

    def __init__(self, run: _MsaRun) -> None:
        """Do not call this: `msa` returns the alignments."""
        self.report, self._internal = run.report, run
        self._alignments = run.alignments(run.queries)

    def __iter__(self) -> Self:
        self._internal.start()
        return self

    def __next__(self) -> Msa:
        self._internal.is_started = True
        return next(self._alignments)

    def write(self, folder: PathName) -> None:
        """Write NAME.a3m for each query, and with templates NAME.m8. After a kill, the same call goes on from there."""
        if folder == STDOUT:
            raise OptionError("alignments need a folder as their output")
        with self:
            self._internal.start()
            self._internal.write(Path(folder))

    def close(self) -> None:
        """Stop the search."""
        self._alignments.close()
        self._internal.is_started = True
        self._internal.runtime.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _read_queries(source: Input, id_style: str) -> Iterator[_Query]:
    if "aa" not in source.fields:
        hint = "; if they are proteins, set --query-type protein" * ("nt" in source.fields)
        raise InputError(f"{source.name}: was read as {describe_fields(source.fields)}, but must be proteins{hint}")
    names = FileNames()
    for records in source.batches(BATCH_RESIDUES):
        ids = ids_of(records.headers, np.arange(len(records)), id_style)
        for name, letters in zip(ids, records.letters("aa").raw(), strict=True):
            chains = [chain.replace(b"*", b"X") for part in letters.split(b":") if (chain := part.rstrip(b"*"))]
            if not chains or max(map(len, chains)) > LONGEST_CHAIN:
                cause = f"a chain is over the limit of {LONGEST_CHAIN:,} residues" if chains else "has no residues"
                raise InputError(f"{source.name}, record {name}: {cause}")
            yield _Query(name, names.stem_for(name), chains)


@with_options_in_signature(msa_options(), core_defaults=False)
def msa(
    query: SearchInput,
    database: SearchInput,
    *,
    env: SearchInput | None = None,
    templates: SearchInput | None = None,
    **options: Unpack[MsaOptions],
) -> Msas:
    """Make an alignment of each protein, or of each complex whose chains are joined by colons; see docs/msa.md.

    `env` is a second database, whose rows follow those of the first. The hits among `templates` come as a table.
    """
    own, others = split_settings(MsaSettings, options)
    settings, report = msa_settings(others), Report()
    if not own.filter and (stray := [name for name in OPTION_NAMES if name in settings.given]):
        raise OptionError(f"--{stray[0].replace('_', '-')} does not apply with --filter 0")
    with contextlib.ExitStack() as on_failure, StageTimer(report).timing("preparing"):
        runtime = on_failure.enter_context(Runtime(settings))
        source = open_input(query, "query", settings, report, runtime.resources.workers)
        queries = list(_read_queries(source, settings.ids))
        targets = load_proteins(database, settings, runtime.resources, report)
        aligner = ChainAligner(targets, env, templates, settings, runtime.resources, report)
        on_failure.pop_all()
    return Msas(_MsaRun(queries, [*source.paths, *aligner.paths], aligner, own, runtime, report))
