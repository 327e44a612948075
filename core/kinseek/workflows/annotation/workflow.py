"""`annotate` is a search against profiles, with the thresholds that they were made for, and a step for overlaps."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from kinseek.api.inputs import SearchInput, open_targets
from kinseek.api.internals import internal_of
from kinseek.api.keywords import AnnotateOptions
from kinseek.api.results import Results
from kinseek.api.search import Progress
from kinseek.api.session import search_once
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.errors import InputError, OptionError
from kinseek.base.report import Report, StageTimer, log
from kinseek.config.choosing import choose_rescorer, resolve_plugin
from kinseek.config.option_sets import annotate_options
from kinseek.config.registry import installed
from kinseek.config.resolving import check_options, resolve_settings, split_settings
from kinseek.config.settings import NO_RESCORER, DomainSettings, SearchSettings
from kinseek.engine.hits.table import CLAN_COLUMN
from kinseek.execution.runtime import Runtime
from kinseek.plugin import Rescorer
from kinseek.plugin.fields import score_fields_among
from kinseek.store.database_file import DatabaseFile
from kinseek.store.targets import Targets, load_targets
from kinseek.workflows.annotation.clans import clans_of
from kinseek.workflows.annotation.overlaps import resolve_overlaps

USUAL_OVERLAP = 0.25
_NO_PROFILES = "holds no profiles; the proteins come first, and then a HMMER file or a database of `kinseek profile`"


@with_options_in_signature(annotate_options())
def annotate(
    proteins: SearchInput, profiles: SearchInput, *, progress: Progress = None, **options: Unpack[AnnotateOptions]
) -> Results:
    """Find the domains of proteins or contigs. Each query's hits are its domains, from its start to its end.

    HMMER's models get HMMER's own scores, which need the extra hmmer, and by default their gathering cutoffs. Written
    as "tsv", "gff3" or "html", the results show domains. docs/annotate.md has the options and the columns.
    """
    own, given = split_settings(DomainSettings, check_options(annotate_options(), options))
    targets = load_profiles(profiles, resolve_settings(given), report := Report(), _NO_PROFILES)
    settings = _with_thresholds(given, targets)
    clans = clans_of(targets, own.clans) if own.clans else None
    max_overlap = own.max_overlap if own.max_overlap is not None else 0 if own.clans else USUAL_OVERLAP
    results = search_once(settings, proteins, targets, partial(resolve_overlaps, clans, max_overlap), report)
    hits = internal_of(results)
    columns = (*hits.overview.extra_columns, *[CLAN_COLUMN] * bool(own.clans))
    hits.overview = replace(hits.overview, domains=True, extra_columns=columns)
    hits.input_paths = [*hits.input_paths, *filter(None, [own.clans, given.get("thresholds")])]
    assert hits.run
    hits.run.workflow_options = {"--clans": own.clans, "--max-overlap": max_overlap}
    if progress:
        hits.report_progress(progress)
    return results


def load_profiles(
    profiles: SearchInput, settings: SearchSettings, report: Report, otherwise: str, name: str | None = None
) -> Targets:
    """Load the targets, or say `otherwise` of them if they are no profiles. Messages call them by `name`, if given."""
    with Runtime(replace(settings, scheduler=None)) as runtime, StageTimer(report).timing("targets"):
        source = open_targets(profiles, settings, report, runtime.resources.workers)
        fields = source.records.fields if isinstance(source, DatabaseFile) else source.fields
        if not score_fields_among(fields):
            raise InputError(f"{name or source.name}: {otherwise}")
        targets = load_targets(source, settings, runtime.resources)
    return replace(targets, name=name or targets.name)


def _with_thresholds(given: Mapping[str, Any], targets: Targets) -> SearchSettings:
    """Return the settings, with a rescorer that suits the profiles, and its thresholds if the user has set none."""
    settings = resolve_settings(given)
    plugins = [resolve_plugin(Rescorer, settings.rescorer)] if settings.rescorer else installed().all(Rescorer)
    for plugin in plugins if given.get("rescorer") != NO_RESCORER else ():
        if (defaults := plugin.defaults_for(targets.records.stored_records)) is None:
            continue
        has_threshold = given.keys() & {"evalue", *(option.name for option in plugin.threshold_options)}
        defaults = {} if has_threshold else defaults
        settings = resolve_settings({"rescorer": plugin.name, **defaults, **given})
        try:
            choose_rescorer(settings)
        except OptionError as error:
            has_asked = resolve_settings(given).rescorer is not None
            hint = "" if has_asked else f", or take kinseek's own scores with --rescorer {NO_RESCORER}"
            raise OptionError(f"{error}{hint}") from error
        if not has_threshold:
            flags = [option.flag for option in plugin.options if option.name in defaults] or [f"-e {settings.evalue}"]
            log.info("%s: using %s, as no threshold was given", targets.name, " ".join(flags))
        break
    return settings
