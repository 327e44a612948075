"""Choose the plugins, load the targets, and stream batches of queries through a pipeline."""

import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import kinseek
from kinseek import choosing
from kinseek.engine import profile_targets
from kinseek.engine.narrowing import ignored_targets, narrowed
from kinseek.engine.pipeline import Pipeline, PlaceholderTargets
from kinseek.engine.profile_targets import AnyPipeline, ProfileTargets
from kinseek.engine.results import Results
from kinseek.engine.run import Run, parse_part
from kinseek.errors import OptionError
from kinseek.io.files import regular_files
from kinseek.io.formats import is_database
from kinseek.io.inputs import Input, check_declared_type, describe_fields
from kinseek.io.sources import LONGEST_RECORD
from kinseek.memory import Memory
from kinseek.options import (
    DEFAULT,
    PRESETS,
    RUNNING_OPTIONS,
    SEARCH_OPTIONS,
    USUAL,
    checked,
    configured,
)
from kinseek.plugin import (
    Aligner,
    Alphabet,
    Backend,
    Job,
    Kernels,
    Option,
    Overview,
    Prefilter,
    Reader,
    Records,
    SearchContext,
    Segments,
)
from kinseek.profiles.stored import holds_profiles
from kinseek.registry import installed
from kinseek.report import Report, counted, log
from kinseek.scale.crews import Crew, Recipe, Refine, remote_crew
from kinseek.scale.executors import Machines
from kinseek.scale.shards import Among, InShards, fitted
from kinseek.scoring.grid_calibration import GridCalibration
from kinseek.scoring.placeholders import placeholder_targets
from kinseek.scoring.query_calibration import QueryCalibration, make_decoys
from kinseek.scoring.scheme import Scheme
from kinseek.scoring.statistics import Calibration
from kinseek.store.collection import BATCH_RESIDUES, Collection, gather, report_skipped
from kinseek.store.context import check_alphabet_installed, search_context
from kinseek.store.database import Database
from kinseek.system import usable_cores
from kinseek.taxonomy.tree import RECORD_NODES
from kinseek.workers import Workers

SEARCH_KINDS = (Alphabet, Reader, Prefilter, Aligner, Backend)
_LOOK_AHEAD_RESIDUES = 1 << 22
"""How much of the queries `auto` looks at to judge a job's size."""


def options_of_searches(*, without: str = "") -> list[Option]:
    """The core's and the plugins'."""
    return [
        option
        for option in (*SEARCH_OPTIONS, *installed().options(*SEARCH_KINDS))
        if option.name not in without.split()
    ]


class Orchestrator:
    def __init__(self, given: Mapping[str, Any], usual: Mapping[str, Any] | None = None) -> None:
        """`usual` holds a workflow's defaults, which go before the alphabet's."""
        self._given, self._usual = checked(options_of_searches(), given), usual or {}
        defaults = {name: value for name, value in DEFAULT.items() if value is not None and name not in self._usual}
        self._options = defaults | self._given
        choosing.check_choices(self._options)
        self._part = parse_part(self._options["part"]) if "part" in self._options else None
        self._backend = choosing.choose_backend(self._options)
        self.memory = Memory(self._options.get("split_memory_limit"))
        self._workers = Workers(self.memory.threads(self._options.get("threads") or usable_cores()))
        self._machines = Machines(self._options["scheduler"]) if "scheduler" in self._options else None
        self._targets: Collection | None = None
        self.database: Database | None = None
        self.target_name, self.target_paths = "", list[str]()
        self._contexts: dict[str, tuple[Collection, SearchContext, Scheme, Calibration]] = {}
        self._crews: dict[tuple[str, str], Crew] = {}
        self._preparing = threading.Lock()

    @property
    def targets(self) -> Collection:
        if self._targets is None:
            raise OptionError("this Searcher is closed")
        return self._targets

    def input(self, given: Any, role: str, report: Report) -> Input:
        record_type, readers = self._options[f"{role}_type"], choosing.readers(self._options)
        # A plugin's alphabet may choose a prefilter that takes longer queries.
        as_protein = record_type in ("auto", "protein") and self._options.get("alphabet", "protein") == "protein"
        longest = choosing.longest_query(self._options) if role == "query" and as_protein else LONGEST_RECORD
        return Input(given, role, record_type, readers, report, self._workers, longest)

    def load(
        self,
        target: Any,
        report: Report,
        query_fields: Sequence[str] | None = None,
        query_name: str = "the queries",
        queries: Input | None = None,
    ) -> None:
        """Map a database, or read anything else in the alphabet that suits the queries, if they are known."""
        if isinstance(target, (list, tuple)) and len(target) == 1 and not isinstance(target[0], (list, tuple)):
            target = target[0]
        if isinstance(target, (str, os.PathLike)) and is_database(target):
            target = Database.open(target)
        with report._timing("targets"):
            if isinstance(target, Database):
                self.database, self.target_name = target, os.fspath(target.path)
                self.target_paths, self._targets = [self.target_name], target._collection
                check_declared_type(self.target_name, self._targets.fields, "target", self._options["target_type"])
                if "alphabet" not in self._options:
                    check_alphabet_installed(self.target_name, self._targets)
                return
            source = self.input(target, "target", report)
            self.target_name, self.target_paths = source.name, source.paths
            if queries:
                queries.reconsider(source.fields)
                query_fields, query_name = queries.fields, queries.name
            source.reconsider(query_fields or ())
            fields = {query_name: query_fields or source.fields, source.name: source.fields}
            alphabet = choosing.choose_alphabet(self._options, fields)
            Scheme.of(alphabet, self._options_for(alphabet))  # Refuses a wrong matrix before the targets are read.
            self._targets = self._encoded(source.batches(BATCH_RESIDUES), source.set_names, alphabet, report)

    def _encoded(self, batches: Iterable[Records], set_names: Any, alphabet: Alphabet, report: Report) -> Collection:
        mask = self._options_for(alphabet)["mask"] or "mask" not in self._usual
        parts = self._workers.stream(lambda part: Collection.encode(part, alphabet, self._workers, mask=mask), batches)
        targets = gather(parts, set_names, self.memory)
        report_skipped(targets.skipped, "target", report)
        return targets

    def search_once(self, query: Any, target: Any, refine: Refine = None) -> Results:
        if isinstance(query, str) and query == target == "-":
            raise OptionError("stdin can be the query or the target, but not both")
        try:
            queries = self.input(query, "query", Report())
            self.load(target, queries.report, queries=queries)
            run = self._run(queries, self._choose_crew(queries))
        except BaseException:
            self.close()
            raise
        return self.results(replace(run, refine=refine, on_end=self.close))

    def search(
        self,
        query: Any,
        *,
        filters: Mapping[str, Any] | None = None,
        refine: Refine = None,
        report: Report | None = None,
    ) -> Results:
        """`filters` replace options that need no preparation."""
        queries = self.input(query, "query", report or Report())
        crew = self._choose_crew(queries)
        return self.results(
            replace(self._run(queries, Crew(crew.pipeline.with_options(filters)) if filters else crew), refine=refine)
        )

    def _run(self, queries: Input, crew: Crew) -> Run:
        part = None
        if self._part:
            again = self.input(_rereadable(queries.paths, "--part", "queries"), "query", Report(silent=True))
            total, (index, count) = sum(records.residue_count for records in again.batches(BATCH_RESIDUES)), self._part
            part = range((index - 1) * total // count, index * total // count)
        return Run(
            crew,
            queries,
            partial(self._describe, queries, crew.pipeline),
            part,
            is_closed=lambda: self._targets is None,
        )

    def _describe(self, queries: Input, pipeline: AnyPipeline) -> dict[str, Any]:
        from kinseek.scale.journal import file_checksum

        files = regular_files(_rereadable(queries.paths, "--resume", "queries")) or ()
        options = {
            f"--{name.replace('_', '-')}": value if isinstance(value, (str, int, float)) else value.name
            for name, value in self._options_for(pipeline.context.alphabet).items()
            if name not in RUNNING_OPTIONS
        }
        return {
            "kinseek's version": kinseek.__version__,
            "the queries": [(Path(file).name, file_checksum(file)) for file in files],
            "the targets": self.targets.fingerprint(),
            "the prefilter": pipeline.prefilter.name,
            "the matrix": [track.scores.tobytes().hex() for track in pipeline.context.tracks],
            **options,
        }

    def results(self, run: Run) -> Results:
        queries, pipeline = run.queries, run.crew.pipeline
        log.info("%s queries against %s", describe_fields(queries.fields), self.summary(pipeline))
        results = Results(
            run.tables(), queries.report, [*queries.paths, *self.target_paths], self.overview(pipeline, queries.fields)
        )
        results._expected_residues, results._resuming = queries.expected_residues, run.resuming
        results._evalue = pipeline.options["evalue"]
        return results

    def overview(self, pipeline: AnyPipeline, query_fields: Sequence[str]) -> Overview:
        alphabet, targets = pipeline.context.alphabet, pipeline.targets
        return Overview(
            alphabet=alphabet.name,
            track=pipeline.reporting(query_fields).track.name,
            query_fields=query_fields,
            target_fields=targets.fields,
            targets=partial(targets.ids_and_lengths, self._options["ids"]),
            has_taxonomy=RECORD_NODES in targets.arrays,
            circular=alphabet.circular_queries,
        )

    def summary(self, pipeline: AnyPipeline) -> str:
        targets, prefilter = self.targets, pipeline.prefilter
        size = counted(len(targets), f"{describe_fields(targets.fields)} target")
        size += f" ({counted(int(targets.offsets[-1]), 'residue')})"
        shards = f" in {counted(len(prefilter.spans), 'shard')}" if isinstance(prefilter, InShards) else ""
        crew = "on workers" if self._machines else counted(self._workers.threads, "thread")
        plugins = f"alphabet {pipeline.context.alphabet.name}, prefilter {prefilter.name}{shards}"
        return f"{size}: {plugins}, backend {self._backend.name}, {crew}"

    def _prepared_context(
        self, query_fields: Sequence[str], query_name: str, report: Report
    ) -> tuple[Collection, SearchContext, Scheme, Calibration]:
        fields = {query_name: query_fields, self.target_name: self.targets.fields}
        alphabet = choosing.choose_alphabet(self._options, fields, self.targets.manifest)
        if alphabet.name not in self._contexts:
            self._contexts[alphabet.name] = self._context(self.targets, alphabet, report)
        return self._contexts[alphabet.name]

    def _choose_crew(self, queries: Input) -> Crew:
        queries.reconsider(self.targets.fields)
        with self._preparing, queries.report._timing("preparing"):
            targets, context, *_ = self._prepared_context(queries.fields, queries.name, queries.report)
            # Both strands of nucleotides are searched.
            query_residues = queries.residues_up_to(_LOOK_AHEAD_RESIDUES) * (2 if "nt" in queries.fields else 1)
            job = Job(
                query_residues=query_residues,
                target_residues=context.targets.residue_count,
                indexes=set(context.indexes),
            )
            options = self._options_for(context.alphabet)
            plugin = choosing.choose_prefilter(
                choosing.options_for(context.alphabet, self._options), job, options.get("prefilter")
            )
            if holds_profiles(targets.fields, context.tracks) and (
                holds_profiles(queries.fields, context.tracks) or options["num_iterations"] > 1
            ):
                raise OptionError(f"{self.target_name}: holds profiles, which only sequences can search, in one round")
            if (key := (context.alphabet.name, plugin.name)) not in self._crews:
                crew = self.crew(self.pipeline(queries.fields, plugin, queries.report), queries.fields, plugin)
                crew.prepare()
                self._crews[key] = crew
            return self._crews[key]

    def pipeline(
        self, query_fields: Sequence[str], prefilter: Prefilter | type[Prefilter], report: Report
    ) -> AnyPipeline:
        """Not prepared yet."""
        targets, context, scheme, calibration = self._prepared_context(query_fields, "the queries", report)
        options, turned = self._options_for(context.alphabet), holds_profiles(targets.fields, context.tracks)
        options = {**profile_targets.DEFAULTS, **options} if turned else options
        aligner = configured(
            choosing.choose_aligner(choosing.options_for(context.alphabet, self._options), options.get("aligner")),
            options,
        )
        selector = configured(prefilter, options)
        chosen, members = narrowed(self.target_name, targets, context.targets, options)
        if turned and chosen is not None:
            raise OptionError(f"{self.target_name}: holds profiles, to which --taxon-list and --expand do not apply")
        apart = None
        if not turned:
            room, mask = self.memory.room(self._workers.threads), placeholder_targets(context.targets, context.tracks)
            if mask.any() and not members:
                subset = np.flatnonzero(mask) if chosen is None else chosen[mask[chosen]]
                apart = PlaceholderTargets(mask, fitted(Among(selector, subset), context, room))
            selector = fitted(selector if chosen is None else Among(selector, chosen), context, room)
        if context.alphabet.circular_queries and (turned or options["num_iterations"] > 1):
            raise OptionError("--wrapped-scoring does not apply to profiles or to --num-iterations")
        ignored = ignored_targets(self.target_name, targets, context.targets, options)
        pipeline = Pipeline(
            targets, context, scheme, calibration, selector, aligner, options, self.memory, members, ignored, apart
        )
        return ProfileTargets(pipeline) if turned else pipeline

    def crew(self, pipeline: AnyPipeline, query_fields: Sequence[str], prefilter: Prefilter | type[Prefilter]) -> Crew:
        if not self._machines:
            return Crew(pipeline)
        paths = [
            os.fspath(Path(path).absolute())
            for path in _rereadable(self.target_paths, "a search on workers", "targets")
        ]
        given = choosing.options_for(pipeline.context.alphabet, self._given)
        options = {name: value for name, value in given.items() if name not in ("scheduler", "part")}
        track, colon, matrix = options.get("sub_mat", "").rpartition(":")
        if matrix and Path(matrix).is_file():
            options["sub_mat"] = f"{track}{colon}{Path(matrix).absolute()}"
        recipe = Recipe(options, self._usual, paths, self.targets.fingerprint(), query_fields, prefilter)
        return remote_crew(pipeline, self._machines, recipe, self._options["split_mode"])

    def prefilter_for(self, job: Job, report: Report) -> Prefilter | type[Prefilter]:
        """For searches among the targets themselves."""
        _, context, *_ = self._prepared_context(self.targets.fields, self.target_name, report)
        given = choosing.options_for(context.alphabet, self._options)
        return choosing.choose_prefilter(given, job, self._options_for(context.alphabet).get("prefilter"))

    def _options_for(self, alphabet: Alphabet) -> dict[str, Any]:
        """The user's over the preset's over the workflow's over the alphabet's; but an alphabet knows best which
        prefilter it needs, and knows better than a workflow which aligner."""
        preset = PRESETS.get(self._options.get("preset", ""), {})
        prefilter, aligner = (
            {name: alphabet.defaults[name]} if name in alphabet.defaults else {} for name in ("prefilter", "aligner")
        )
        given = choosing.options_for(alphabet, self._options)
        given = {name: value for name, value in given.items() if value != "auto"}
        return {**USUAL, **alphabet.defaults, **self._usual, **aligner, **preset, **prefilter, **given}

    def _context(
        self, targets: Collection, alphabet: Alphabet, report: Report
    ) -> tuple[Collection, SearchContext, Scheme, Calibration]:
        scheme, workers = Scheme.of(alphabet, self._options_for(alphabet)), self._workers
        if not targets.holds(alphabet):
            unused = ", without its index" if targets.indexes() else ""
            log.info("%s: was encoded otherwise; encoding it again as %s%s", self.target_name, alphabet.name, unused)
            encoded = self._encoded(targets.batches(), targets.set_names, alphabet, report)
            targets = replace(encoded, arrays={**encoded.arrays, **targets.annotations})
        context = search_context(
            self.target_name, targets, alphabet, scheme, self._backend, workers, self._options_for(alphabet)
        )

        # Every backend gives the same scores, so one that is never the default need not be waited for.
        backend = self._backend if self._backend.priority else choosing.choose_backend({})
        if alphabet.random_background and backend.identity():  # The CPU's calibration serves every GPU and driver.
            backend = choosing.choose_backend({"backend": "cpu"})

        def load_sample(sample: Segments) -> Kernels:
            return backend.load(sample, scheme.tracks, workers)

        calibration = (
            GridCalibration(scheme, load_sample, backend)
            if alphabet.random_background
            else QueryCalibration(make_decoys(alphabet, context.targets), scheme.gaps, load_sample)
        )
        return targets, context, scheme, calibration

    def close(self) -> None:
        self._workers.close()
        self._targets = None
        self._contexts.clear()
        self._crews.clear()
        if self._machines:
            self._machines.close()


def _rereadable(paths: list[str], who: str, what: str) -> list[str]:
    if not paths or regular_files(paths) is None:
        raise OptionError(f"{who} needs the {what} in files, and not from a pipe or from memory")
    return paths
