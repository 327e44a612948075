"""A `Runtime` owns what a job runs on: the backend, the threads, the memory limit and the remote scheduler."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from kinseek.base.closing import Closing
from kinseek.config.choosing import check_plugin_choices
from kinseek.config.resources import acquire_resources
from kinseek.config.settings import SearchSettings
from kinseek.engine.pipeline import Pipeline
from kinseek.execution.executors import RemoteExecutor
from kinseek.execution.parts import parse_part
from kinseek.execution.precompiling import compiling_ahead
from kinseek.execution.runners import LocalRunner
from kinseek.io.listing import require_regular_files
from kinseek.plugin import Prefilter
from kinseek.store.targets import Targets


class Runtime(Closing):
    """This is a context manager that hands out runners. Closing it stops the threads and leaves the scheduler."""

    def __init__(self, settings: SearchSettings) -> None:
        """Refuse options that are at odds, before any input is read, and then acquire the resources."""
        check_plugin_choices(settings)
        self.settings = settings
        self.part = None if settings.part is None else parse_part(settings.part)
        self.resources = acquire_resources(settings)
        self.executor = None if settings.scheduler is None else RemoteExecutor(settings.scheduler)
        self._helpers = contextlib.ExitStack()
        self._helpers.enter_context(compiling_ahead(self.resources))

    def make_runner(
        self,
        pipeline: Pipeline,
        targets: Targets,
        query_fields: Sequence[str],
        prefilter: Prefilter | type[Prefilter],
    ) -> LocalRunner:
        """Return a runner for the pipeline. The other arguments are those from which a worker can build it again."""
        if not self.executor:
            return LocalRunner(pipeline)
        from kinseek.execution.remote import make_remote_runner  # Importing these would slow every local search.
        from kinseek.execution.remote_worker import PipelineSpec

        require_regular_files(targets.paths, "a search on workers", "targets")
        paths = [os.fspath(Path(path).absolute()) for path in targets.paths]
        options = {name: value for name, value in pipeline.settings.given.items() if name not in ("scheduler", "part")}
        track, colon, matrix = options.get("sub_mat", "").rpartition(":")
        if matrix and Path(matrix).is_file():
            options["sub_mat"] = f"{track}{colon}{Path(matrix).absolute()}"
        fingerprint = targets.records.fingerprint()
        defaults = self.settings.workflow_defaults
        spec = PipelineSpec(options, defaults, paths, fingerprint, query_fields, prefilter, targets.ignored_clades)
        return make_remote_runner(pipeline, self.executor, spec)

    def close(self) -> None:
        self._helpers.close()
        self.resources.workers.close()
        if self.executor:
            self.executor.close()
