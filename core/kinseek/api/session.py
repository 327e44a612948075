"""A `SearchSession` joins loaded targets with a runtime, and starts searches. Workflows and the server use it too."""

import contextlib
import copy
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from kinseek.api.inputs import open_input, open_targets
from kinseek.api.results import Results
from kinseek.base.errors import OptionError
from kinseek.base.report import Report, StageTimer, count_phrase, log
from kinseek.config.choosing import resolve_plugin, settings_for_profiles
from kinseek.config.registry import installed
from kinseek.config.resolving import settings_for_alphabet
from kinseek.config.settings import SearchSettings
from kinseek.engine.builder import PipelineBuilder, check_rescoring, check_rounds
from kinseek.engine.candidates.base import Candidates
from kinseek.engine.candidates.shards import ShardedPrefilter
from kinseek.engine.multimer.complexes import require_structures
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.translation.completion import check_translation
from kinseek.engine.variants.profile_targets import ProfileTargetPipeline
from kinseek.execution.jobs import JobWorkers, holding
from kinseek.execution.run import SearchRun
from kinseek.execution.runners import BatchPostprocessor, LocalRunner
from kinseek.execution.runtime import Runtime
from kinseek.io.inputs import Input
from kinseek.io.listing import require_regular_files
from kinseek.plugin import Alphabet, Job, Overview, Prefilter
from kinseek.plugin.fields import describe_fields, holds_hmms, holds_profiles, score_fields_among
from kinseek.plugin.tracks import require_narrow
from kinseek.profiles.diversity import RowFilter
from kinseek.store.encoded_records import BATCH_RESIDUES
from kinseek.store.targets import Targets, load_targets
from kinseek.store.taxonomy.tree import RECORD_NODES

_LOOK_AHEAD_RESIDUES = 1 << 22
"""To judge the size of a job, the choice of a prefilter counts the queries' residues up to this number."""


def search_once(
    settings: SearchSettings,
    query: Any,
    target: Any,
    postprocess: BatchPostprocessor = None,
    report: Report | None = None,
) -> Results:
    """Load the targets, unless they are `Targets` already, and search. The session ends with the results."""
    with contextlib.ExitStack() as on_failure:
        runtime, report = on_failure.enter_context(Runtime(settings)), report or Report()
        if isinstance(query, str) and isinstance(target, str) and query == target == "-":
            raise OptionError("stdin can be the query or the target, but not both")
        queries = open_input(query, "query", settings, report, runtime.resources.workers)
        session = SearchSession.for_queries(runtime, queries, target)
        results = session.search_input(queries, postprocess=postprocess, then_close=True)
        on_failure.pop_all()
    return results


class SearchSession:
    """This holds the targets, and the prepared pipelines that search them, until it is closed. Threads may share it."""

    def __init__(self, runtime: Runtime, targets: Targets) -> None:
        """Take over the runtime, which `close` then releases."""
        self.runtime, self.settings = runtime, runtime.settings
        self._builder: PipelineBuilder | None = PipelineBuilder(targets, runtime.settings, runtime.resources)
        self._runners: dict[tuple[str, str, str, int], LocalRunner] = {}
        self._scoring = threading.Lock()
        self._preparing: dict[tuple[str, str, str, int], threading.Lock] = {}

    @classmethod
    def open(
        cls,
        settings: SearchSettings,
        target: Any,
        report: Report,
        query_fields: Sequence[str] | None = None,
        query_name: str = "the queries",
        *,
        for_jobs: bool = False,
    ) -> Self:
        """Load the targets for queries with these fields: by default, for queries of the targets' own type.

        With `for_jobs`, each search that runs in a `Job` gets threads of its own.
        """
        with contextlib.ExitStack() as on_failure, StageTimer(report).timing("targets"):
            runtime = on_failure.enter_context(Runtime(settings))
            if for_jobs:
                runtime.resources = runtime.resources._replace(workers=JobWorkers(runtime.resources.workers.threads))
            source = open_targets(target, settings, report, runtime.resources.workers)
            targets = load_targets(source, settings, runtime.resources, query_fields, query_name)
            on_failure.pop_all()
        return cls(runtime, targets)

    @classmethod
    def for_queries(cls, runtime: Runtime, queries: Input, target: Any) -> Self:
        """Load the targets in the alphabet that suits these queries."""
        if isinstance(target, Targets):
            return cls(runtime, target)
        settings, resources = runtime.settings, runtime.resources
        with StageTimer(queries.report).timing("targets"):
            source = open_targets(target, settings, queries.report, resources.workers)
            if isinstance(source, Input):
                queries.match_other_side(source.fields)
            return cls(runtime, load_targets(source, settings, resources, queries.fields, queries.name))

    @property
    def builder(self) -> PipelineBuilder:
        """Return the builder of this session's pipelines, unless the session is closed or its database overwritten."""
        if self._builder is None:
            raise OptionError("this Searcher is closed")
        self._builder.targets.records.require_unchanged()
        return self._builder

    @property
    def targets(self) -> Targets:
        return self.builder.targets

    def search(
        self,
        query: Any,
        report: Report | None = None,
        *,
        settings: SearchSettings | None = None,
        postprocess: BatchPostprocessor = None,
    ) -> Results:
        """Start a search, perhaps with `settings` of its own, which must leave the prepared targets as they are."""
        settings = settings or self.settings
        queries = open_input(query, "query", settings, report or Report(), self.runtime.resources.workers)
        return self.search_input(queries, settings=settings, postprocess=postprocess)

    def search_input(
        self,
        queries: Input,
        *,
        settings: SearchSettings | None = None,
        candidates: Candidates | None = None,
        postprocess: BatchPostprocessor = None,
        then_close: bool = False,
    ) -> Results:
        """Start a search with queries that are open already. No batch runs until the results are read."""
        runner = self._prepared_runner(queries, settings or self.settings)
        runner = LocalRunner(runner.pipeline.with_candidates(candidates)) if candidates else runner
        run = SearchRun(
            runner,
            queries,
            self.targets.records,
            self._residues_of_part(queries),
            postprocess,
            on_end=self.close if then_close else lambda: None,
            is_closed=lambda: self._builder is None,
        )
        log.info("%s queries against %s", describe_fields(queries.fields), self.summary(runner.pipeline))
        paths, overview = [*queries.paths, *self.targets.paths], self.overview(runner.pipeline, queries.fields)
        return Results(run.tables(), queries.report, paths, overview, run)

    def _prepared_runner(self, queries: Input, settings: SearchSettings) -> LocalRunner:
        """Choose the alphabet, the backend and the prefilter for these queries. Each combination is prepared once."""
        queries.match_other_side(self.targets.records.fields)
        if settings.multimer:
            require_structures(queries.name, queries.fields)
            require_structures(self.targets.name, self.targets.records.fields)
        with self.targets.records.reading(), StageTimer(queries.report).timing("preparing"):
            with holding(self._scoring):
                scored = self.builder.score_targets(queries.fields, queries.name, queries.report)
            queries.match_alphabet(scored.context.alphabet)
            context, strands = scored.context, 2 if "nt" in queries.fields else 1
            job = Job(
                query_residues=strands * queries.residues_up_to(_LOOK_AHEAD_RESIDUES),
                target_residues=context.targets.residue_count,
                indexes=set(context.indexes),
                targets_are_profiles=bool(context.load_profiles) and not context.tracks[0].is_nucleotide,
            )
            own = scored.settings
            if settings is not self.settings:
                own = settings_for_alphabet(settings, context.alphabet)
                own = settings_for_profiles(own, context.tracks, {*queries.fields, *scored.records.fields})
            backend, prefilter = self.builder.backends.with_prefilter(own, job, context.tracks)
            check_rounds(context, own)
            check_rescoring(context, own, (queries.fields, scored.records.fields))
            check_translation(context.alphabet, own, (queries.fields, scored.records.fields))
            queries_are_profiles = bool(score_fields_among(queries.fields)) or own.num_iterations > 1
            if queries_are_profiles and holds_profiles(scored.records.fields, context.tracks):
                raise OptionError(f"{self.targets.name}: holds profiles, which only sequences can search, in one round")
            kind = holds_profiles(queries.fields, context.tracks) + holds_hmms(queries.fields)
            key = context.alphabet.name, backend.name, prefilter.name, kind
            # A search with a prefilter that is ready does not wait while a larger one builds an index for another.
            with holding(self._preparing.setdefault(key, threading.Lock())):
                if key not in self._runners:
                    pipeline = self.builder.build(scored.on(backend), prefilter)
                    runner = self.runtime.make_runner(pipeline, self.targets, queries.fields, prefilter)
                    runner.prepare()
                    self._runners[key] = runner
                runner = self._runners[key]
        return runner if own is scored.settings else LocalRunner(self._for_call(runner.pipeline, own, prefilter))

    def _for_call(
        self, prepared: Pipeline, settings: SearchSettings, prefilter: Prefilter | type[Prefilter]
    ) -> Pipeline:
        """Return a pipeline that shares what was prepared, with the settings of one call."""
        pipeline = prepared.with_options(settings, prefilter)
        if isinstance(pipeline, ProfileTargetPipeline):  # Profiles have neither coordinates nor complexes.
            return pipeline
        alphabet = copy.copy(pipeline.context.alphabet)
        for option in installed().options(Alphabet):
            value = settings.plugin_options.get(option.name)
            if value is None or value == self.settings.plugin_options.get(option.name):
                continue
            if option in alphabet.options:
                setattr(alphabet, option.name, value)
            elif option.name in settings.given:
                raise OptionError(f"{option.flag} does not apply to the alphabet {alphabet.name}")
        return replace(
            pipeline,
            context=replace(pipeline.context, alphabet=alphabet),
            profile_maker=replace(pipeline.profile_maker, alphabet=alphabet),
            steps=self.builder.steps(settings, pipeline.prefilter),
        )

    def unprepared_pipeline(self, queries: Input) -> Pipeline:
        """Return a pipeline that can align these queries, but not pick their candidates."""
        scored = self.builder.score_targets(queries.fields, queries.name, queries.report)
        queries.match_alphabet(scored.context.alphabet)
        check_translation(scored.context.alphabet, scored.settings, (queries.fields, scored.records.fields))
        return self.builder.build(scored, resolve_plugin(Prefilter, "none"))

    def _residues_of_part(self, queries: Input) -> range | None:
        """With --part, count the queries' residues in a pass of its own, and return those that belong to the part."""
        if not self.runtime.part:
            return None
        if self.settings.multimer:
            raise OptionError("--part does not apply with --multimer")
        require_regular_files(queries.paths, "--part", "queries")
        again = open_input(queries.paths, "query", self.settings, Report(silent=True), self.runtime.resources.workers)
        return self.runtime.part.residue_range(sum(records.residue_count for records in again.batches(BATCH_RESIDUES)))

    def overview(self, pipeline: Pipeline, query_fields: Sequence[str]) -> Overview:
        """Return what an output format is told about the search before the first hit."""
        alphabet, targets = pipeline.context.alphabet, pipeline.targets
        query_fields = pipeline.profile_maker.encoded_fields(query_fields)
        columns, row_filter = pipeline.column_settings(query_fields), RowFilter().with_options(pipeline.settings.given)
        track = columns.track
        if row_filter != RowFilter():
            require_narrow([track], "the diversity filter")
        return Overview(
            alphabet=alphabet.name,
            track=track.name,
            is_nucleotide=track.is_nucleotide,
            query_fields=query_fields,
            target_fields=targets.fields,
            targets=partial(targets.ids_and_lengths, pipeline.settings.ids),
            has_taxonomy=RECORD_NODES in targets.arrays,
            circular=alphabet.circular_queries,
            multimer=pipeline.settings.multimer,
            keep_rows=None if row_filter == RowFilter() else partial(row_filter.kept_letters, track=track),
            extra_columns=(*columns.extra_columns, *columns.rescored),
            rescored=bool(pipeline.rescorer),
        )

    def summary(self, pipeline: Pipeline) -> str:
        """Describe the targets, the plugins and the hardware in one line, for the log."""
        targets, prefilter, resources = self.targets.records, pipeline.prefilter, self.runtime.resources
        size = count_phrase(len(targets), f"{describe_fields(targets.fields)} target")
        size += f" ({count_phrase(int(targets.offsets[-1]), 'residue')})"
        shards = f" in {count_phrase(len(prefilter.spans), 'shard')}" if isinstance(prefilter, ShardedPrefilter) else ""
        where = "on workers" if self.runtime.executor else count_phrase(resources.workers.threads, "thread")
        plugins = f"alphabet {pipeline.context.alphabet.name}, prefilter {prefilter.name}{shards}"
        plugins += f", rescorer {pipeline.rescorer.name}" if pipeline.rescorer else ""
        return f"{size}: {plugins}, backend {pipeline.context.backend.name}, {where}"

    def close(self) -> None:
        """Release the threads and the targets."""
        self._builder = None
        self._runners.clear()
        self.runtime.close()
