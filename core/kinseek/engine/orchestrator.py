"""Choose the plugins, load the targets, and stream batches of queries through a pipeline."""

import os
import threading
from collections import Counter
from collections.abc import Generator, Mapping
from functools import partial
from typing import Any

from kinseek import choosing
from kinseek.engine import profile_targets
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.profile_targets import ProfileTargets
from kinseek.engine.results import Results
from kinseek.engine.table import Table
from kinseek.errors import OptionError
from kinseek.io.formats import is_database
from kinseek.io.inputs import Given, Input, check_declared_type, describe_fields
from kinseek.options import DEFAULT, PRESETS, SEARCH_OPTIONS, USUAL, checked, configured
from kinseek.plugin import (
    Aligner,
    Alphabet,
    Backend,
    Job,
    Kernels,
    Overview,
    Prefilter,
    Reader,
    SearchContext,
    Segments,
)
from kinseek.profiles.stored import holds_profiles
from kinseek.registry import installed
from kinseek.report import Report, counted, log
from kinseek.scoring.grid_calibration import GridCalibration
from kinseek.scoring.query_calibration import QueryCalibration, make_decoys
from kinseek.scoring.scheme import Scheme
from kinseek.scoring.statistics import Calibration
from kinseek.store.collection import BATCH_RESIDUES, Collection, gather, report_skipped
from kinseek.store.context import check_alphabet_installed, search_context
from kinseek.store.database import Database
from kinseek.workers import Workers

SEARCH_KINDS = (Alphabet, Reader, Prefilter, Aligner, Backend)
_LOOK_AHEAD_RESIDUES = 1 << 22
"""How much of the queries `auto` looks at to judge a job's size."""


class Orchestrator:
    def __init__(self, given: Mapping[str, Any]) -> None:
        defaults = {name: value for name, value in DEFAULT.items() if value is not None}
        self._options = defaults | checked([*SEARCH_OPTIONS, *installed().options(*SEARCH_KINDS)], given)
        choosing.check_choices(self._options)
        self._backend = choosing.choose_backend(self._options)
        self._workers = Workers(self._options.get("threads"))
        self._targets: Collection | None = None
        self._target_name, self._target_paths = "", list[str]()
        self._contexts: dict[str, tuple[Collection, SearchContext, Scheme, Calibration]] = {}
        self._pipelines: dict[tuple[str, str], Pipeline | ProfileTargets] = {}
        self._preparing = threading.Lock()

    def _input(self, given: Given, role: str, report: Report) -> Input:
        return Input(given, role, self._options[f"{role}_type"], choosing.readers(self._options), report, self._workers)

    def load(self, target: Given, report: Report, queries: Input | None = None) -> None:
        """Map a database, or read anything else into memory in the alphabet that suits the queries, if known."""
        if isinstance(target, (list, tuple)) and len(target) == 1 and not isinstance(target[0], (list, tuple)):
            target = target[0]
        if isinstance(target, (str, os.PathLike)) and is_database(target):
            target = Database.open(target)
        with report._timing("targets"):
            if isinstance(target, Database):
                self._target_name = os.fspath(target.path)
                self._target_paths, self._targets = [self._target_name], target._collection
                check_declared_type(self._target_name, self._targets.fields, "target", self._options["target_type"])
                if "alphabet" not in self._options:
                    check_alphabet_installed(self._target_name, self._targets)
                return
            source = self._input(target, "target", report)
            self._target_name, self._target_paths = source.name, source.paths
            sides = [queries, source] if queries else [source]
            alphabet = choosing.choose_alphabet(self._options, {side.name: side.fields for side in sides})
            Scheme.of(alphabet, self._options)  # Refuses a wrong matrix before the targets are read.
            parts = self._workers.stream(
                lambda part: Collection.encode(part, alphabet, self._workers), source.batches(BATCH_RESIDUES)
            )
            self._targets = gather(parts, source.set_names)
            report_skipped(self._targets.skipped, "target", report)

    def search_once(self, query: Given, target: Given) -> Results:
        if isinstance(query, str) and query == target == "-":
            raise OptionError("stdin can be the query or the target, but not both")
        report = Report()
        queries = self._input(query, "query", report)
        self.load(target, report, queries)
        return self._start(queries, then_close=True)

    def search(self, query: Given) -> Results:
        return self._start(self._input(query, "query", Report()), then_close=False)

    def _start(self, queries: Input, then_close: bool) -> Results:
        targets, report = self._targets, queries.report
        if targets is None:
            raise OptionError("this Searcher is closed")
        fields = {queries.name: queries.fields, self._target_name: targets.fields}
        alphabet = choosing.choose_alphabet(self._options, fields, targets.manifest)
        with self._preparing, report._timing("preparing"):
            pipeline = self._pipeline(targets, alphabet, queries)
        log.info(
            "%s queries against %s (%s): alphabet %s, prefilter %s, backend %s, %s",
            describe_fields(queries.fields),
            counted(len(targets), f"{describe_fields(targets.fields)} target"),
            counted(int(targets.offsets[-1]), "residue"),
            alphabet.name,
            pipeline.prefilter.name,
            self._backend.name,
            counted(self._workers.threads, "thread"),
        )
        overview = Overview(
            alphabet=alphabet.name,
            track=alphabet.tracks[0].name,
            query_fields=queries.fields,
            target_fields=targets.fields,
            targets=partial(targets.ids_and_lengths, self._options["ids"]),
        )
        results = Results(
            self._stream(pipeline, queries, then_close), report, [*queries.paths, *self._target_paths], overview
        )
        results._expected_residues = queries.expected_residues
        return results

    def _stream(
        self, pipeline: Pipeline | ProfileTargets, queries: Input, then_close: bool
    ) -> Generator[Table, None, None]:
        batches = queries.batches(pipeline.batch_residues, pipeline.batch_records)
        searched = self._workers.stream(lambda batch: pipeline.run(batch, queries.set_names, queries.report), batches)
        filled, skipped = 0, Counter[tuple[str, str]]()
        try:
            for batch in searched:
                filled, skipped = filled + batch.filled, skipped + batch.table.query.collection.skipped
                yield batch.table
        finally:
            searched.close()
            if then_close:
                self.close()
        report_skipped(skipped, "query", queries.report)
        limit = pipeline.context.max_seqs
        who = counted(filled, "query", "queries")
        message = f"{who} filled --max-seqs {limit} with significant hits; raise it to get more"
        queries.report.warn("filled_max_seqs", filled, message)

    def _pipeline(self, targets: Collection, alphabet: Alphabet, queries: Input) -> Pipeline | ProfileTargets:
        if alphabet.name not in self._contexts:
            self._contexts[alphabet.name] = self._context(targets, alphabet, queries.report)
        targets, context, scheme, calibration = self._contexts[alphabet.name]
        # Both strands of nucleotides are searched.
        query_residues = queries.residues_up_to(_LOOK_AHEAD_RESIDUES) * (2 if "nt" in queries.fields else 1)
        job = Job(
            query_residues=query_residues, target_residues=context.targets.residue_count, indexes=set(context.indexes)
        )
        options = self._options_for(alphabet)
        plugin = choosing.choose_prefilter(self._options, job, options.get("prefilter"))
        turned = holds_profiles(targets.fields, alphabet.tracks)
        if turned and (holds_profiles(queries.fields, alphabet.tracks) or options["num_iterations"] > 1):
            raise OptionError(f"{self._target_name}: holds profiles, which only sequences can search, in one round")
        if (key := (alphabet.name, plugin.name)) not in self._pipelines:
            options = {**profile_targets.DEFAULTS, **options} if turned else options
            aligner = configured(choosing.choose_aligner(self._options, options.get("aligner")), options)
            pipeline = Pipeline(targets, context, scheme, calibration, configured(plugin, options), aligner, options)
            if not turned:
                pipeline.prefilter.prepare(context)
            self._pipelines[key] = ProfileTargets(pipeline) if turned else pipeline
        return self._pipelines[key]

    def _options_for(self, alphabet: Alphabet) -> dict[str, Any]:
        """The user's over the preset's over the alphabet's; but an alphabet knows best which prefilter it needs."""
        preset = PRESETS.get(self._options.get("preset", ""), {})
        needed = {name: value for name, value in alphabet.defaults.items() if name == "prefilter"}
        given = {name: value for name, value in self._options.items() if value != "auto"}
        return {**USUAL, **alphabet.defaults, **preset, **needed, **given}

    def _context(
        self, targets: Collection, alphabet: Alphabet, report: Report
    ) -> tuple[Collection, SearchContext, Scheme, Calibration]:
        scheme, workers = Scheme.of(alphabet, self._options_for(alphabet)), self._workers
        if not targets.holds(alphabet):
            unused = ", without its index" if targets.indexes() else ""
            log.info("%s: was encoded otherwise; encoding it again as %s%s", self._target_name, alphabet.name, unused)
            parts = workers.stream(lambda part: Collection.encode(part, alphabet, workers), targets.batches())
            targets = gather(parts, targets.set_names)
            report_skipped(targets.skipped, "target", report)
        context = search_context(
            self._target_name, targets, alphabet, scheme, self._backend, workers, self._options_for(alphabet)
        )

        def load_sample(sample: Segments) -> Kernels:
            """Every backend gives the same scores, so one that is never the default need not be waited for."""
            backend = self._backend if self._backend.priority else choosing.choose_backend({})
            return backend.load(sample, scheme.tracks, workers)

        calibration = (
            GridCalibration(scheme, load_sample)
            if alphabet.random_background
            else QueryCalibration(make_decoys(alphabet, context.targets), scheme.gaps, load_sample)
        )
        return targets, context, scheme, calibration

    def close(self) -> None:
        self._workers.close()
        self._targets = None
        self._contexts.clear()
        self._pipelines.clear()
