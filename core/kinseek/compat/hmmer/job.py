"""Both hmmsearch and hmmscan search the proteins against the profiles. They differ in Z, and in how they group hits."""

import contextlib
import os
import shlex
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from kinseek.api.hits import columns_of
from kinseek.api.inputs import open_input
from kinseek.api.internals import internal_of
from kinseek.api.session import search_once
from kinseek.base.errors import OptionError
from kinseek.base.output_files import STDOUT, check_outputs, open_output
from kinseek.base.report import Report
from kinseek.compat.hmmer import flags, tables
from kinseek.compat.hmmer.hits import REPORTED_EVALUE, Domain, Entry, QueryReport, report_of
from kinseek.compat.hmmer.pressing import stored_form
from kinseek.compat.hmmer.text_report import TextReport
from kinseek.config.choosing import choose_rescorer
from kinseek.config.resolving import resolve_settings
from kinseek.config.settings import SearchSettings
from kinseek.engine.hits.table import Table
from kinseek.io.listing import regular_files
from kinseek.jit import Array
from kinseek.plugin import Records, Workers
from kinseek.store.encoded_records import BATCH_RESIDUES
from kinseek.workflows.annotation.workflow import load_profiles

SMALL_JOB_CELLS = 3e9
"""HMMER's own filters get through this many cells in about as much time as kinseek takes to start."""
_USUAL_THREADS = 2
_FILTERS = {"F1": 0.02, "F2": 1e-3, "F3": 1e-5}
_OUTPUTS = ("o", "tblout", "domtblout", "A")


@dataclass(frozen=True)
class Job:
    program: str
    profiles: str
    proteins: str
    given: Mapping[str, Any]
    """These are the flags that the user gave, by their names."""
    arguments: Sequence[str]

    @property
    def is_scan(self) -> bool:
        return self.program == "hmmscan"

    @property
    def query_and_target(self) -> tuple[str, str]:
        return (self.proteins, self.profiles) if self.is_scan else (self.profiles, self.proteins)


class _Proteins(NamedTuple):
    source: str | Records
    """A pipe can be read only once, so its records are kept."""
    number: int
    residues: int


def run(job: Job) -> None:
    """Search, and write all outputs."""
    if job.profiles == job.proteins == "-":
        raise OptionError("stdin can be the profiles or the sequences, but not both")
    check_outputs([job.given.get(name) for name in _OUTPUTS], [job.profiles, job.proteins])
    options = _search_options(job.given)
    choose_rescorer(settings := resolve_settings(options))  # This refuses a missing extra before any work.
    stored, report = stored_form(job.profiles, settings.threads), Report()
    targets = load_profiles(stored, settings, report, "is no HMMER file", job.profiles)
    proteins = _counted(job.proteins, settings)
    with targets.records.reading():
        profiles = _entries(targets.records.stored_records)
    positions = sum(profile.length for profile in profiles)
    if positions * proteins.residues <= SMALL_JOB_CELLS:
        options["prefilter"] = "none"
    sizes = (len(profiles), positions) if job.is_scan else (proteins.number, proteins.residues)
    options["Z"] = trials = job.given.get("Z", sizes[0])
    with search_once(resolve_settings(options), proteins.source, targets, report=report) as results:
        group = _by_protein if job.is_scan else _by_profile
        _write(job, group(job, internal_of(results).iter_tables(), profiles, trials), TextReport(job.given, *sizes))


def _search_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return options under which a search gives all domains of the pairs that are to be reported."""
    passed_on = (*flags.CUTOFFS, *_FILTERS, "T", "nobias", "nonull2")
    options = {name: given[name] for name in passed_on if name in given}
    if not options.keys() & set(flags.CUTOFFS):
        options |= {"domT": -1e30, "seq_evalue": None if "T" in given else given.get("E", REPORTED_EVALUE)}
    if "max" in given:
        options |= {**dict.fromkeys(_FILTERS, 1.0), "nobias": True}
    if any(options.get(name, usual) > usual for name, usual in _FILTERS.items()):
        options["prefilter"] = "none"  # Whoever opens HMMER's filters wants hits that kinseek's would not pass.
    of_environment = os.environ.get("HMMER_NCPU", "")
    threads = given.get("cpu", int(of_environment) if of_environment.isdecimal() else _USUAL_THREADS)
    common = {"rescorer": "hmmer", "hmmer_details": True, "query_type": "protein", "max_seqs": 1 << 30}
    return {**options, **common, "hmmer_seed": given.get("seed"), "threads": max(1, threads)}


def _counted(path: str, settings: SearchSettings) -> _Proteins:
    """Read the proteins once, as the thresholds of hmmsearch depend on their number."""
    is_file = regular_files([path]) is not None and not os.path.abspath(path).startswith("/dev/")  # noqa: PTH100
    report, kept, number, residues = Report(silent=is_file), [], 0, 0
    with Workers(settings.threads) as workers:
        for records in open_input(path, "query", settings, report, workers).batches(BATCH_RESIDUES):
            number, residues = number + len(records), residues + records.residue_count
            kept += [] if is_file else [records]
    return _Proteins(path if is_file else Records.join(kept), number + report.counts["empty_records"], residues)


def _entries(records: Records, chosen: Array | None = None) -> list[Entry]:
    chosen = np.arange(len(records)) if chosen is None else chosen
    lengths, entries = np.diff(records.offsets)[chosen].tolist(), []
    texts = (records.headers.raw(chosen), records.label("accession").raw(chosen))
    for header, accession, length in zip(*texts, lengths, strict=True):
        name, description = (*(text.decode(errors="replace") for text in header.split(None, 1)), "")[:2]
        own = accession.decode(errors="replace")
        entries.append(Entry(name, own, description.removeprefix(own).strip(), length))
    return entries


def _domains(job: Job, table: Table) -> list[Domain]:
    shows_alignments = "A" in job.given or ("noali" not in job.given and job.given.get("o") != os.devnull)
    columns = columns_of(table, Domain._fields if shows_alignments else Domain._fields[:-1])
    return [Domain(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def _by_protein(job: Job, batches: Iterable[Table], profiles: list[Entry], trials: float) -> Iterator[QueryReport]:
    for table in batches:
        domains, offsets = _domains(job, table), table.query_offsets.tolist()
        for index, protein in enumerate(_entries(table.queries)):
            yield report_of(protein, True, domains[offsets[index] : offsets[index + 1]], profiles, job.given, trials)


def _by_profile(job: Job, batches: Iterable[Table], profiles: list[Entry], trials: float) -> Iterator[QueryReport]:
    of_profile, proteins = defaultdict[int, list[Domain]](list), dict[int, Entry]()
    for table in batches:
        with_hits = np.unique(table.query.records)
        indices = table.query.encoded.input_indices(with_hits).tolist()
        proteins |= zip(indices, _entries(table.queries, with_hits), strict=True)
        for domain in _domains(job, table):
            of_profile[domain.tindex].append(domain)
    for index, profile in enumerate(profiles):
        yield report_of(profile, False, of_profile.pop(index, ()), proteins, job.given, trials)


def _write(job: Job, reports: Iterable[QueryReport], text: TextReport) -> None:
    paths = {"o": STDOUT, **{name: job.given[name] for name in _OUTPUTS if name in job.given}}
    with contextlib.ExitStack() as stack:
        streams = {name: stack.enter_context(open_output(path)) for name, path in paths.items() if path != os.devnull}

        def write(name: str, lines: Iterable[str]) -> None:
            if stream := streams.get(name):
                _write_lines(stream, lines)

        write("o", _head(job))
        for index, report in enumerate(reports):
            write("o", text.lines(report))
            write("tblout", tables.pair_lines(report, with_head=not index) if report.hits or not index else ())
            write("domtblout", tables.domain_lines(report, with_head=not index) if report.hits or not index else ())
            write("A", tables.stockholm_lines(report))
        write("tblout", _tail(job))
        write("domtblout", _tail(job))
        write("o", ["[ok]"])


def _write_lines(stream: BinaryIO, lines: Iterable[str]) -> None:
    stream.write("".join(f"{line}\n" for line in lines).encode(errors="surrogateescape"))


def _comment(label: str, value: str, width: int) -> str:
    return f"# {label + ':':<{width}} {' '.join(value.splitlines())}"


def _head(job: Job) -> list[str]:
    labels = (
        ("query sequence file", "target HMM database")
        if job.is_scan
        else ("query HMM file", "target sequence database")
    )
    rows = list(zip(labels, job.query_and_target, strict=True))
    for flag in flags.FLAGS:
        if flag.name in job.given:
            label = flag.label.format(target="profile" if job.is_scan else "sequence")
            rows.append((label, flag.shown.format(job.given[flag.name])))
    return [*flags.banner(job.program), *(_comment(label, value, 32) for label, value in rows), flags.RULE, ""]


def _tail(job: Job) -> list[str]:
    rows = {
        "Program": job.program,
        "Version": flags.VERSION,
        "Pipeline mode": "SCAN" if job.is_scan else "SEARCH",
        **dict(zip(("Query file", "Target file"), job.query_and_target, strict=True)),
        "Option settings": shlex.join([job.program, *job.arguments]),
        "Current dir": os.fspath(Path.cwd()),
        "Date": time.ctime(),
    }
    return ["#", *(_comment(label, value, 16) for label, value in rows.items()), "# [ok]"]
