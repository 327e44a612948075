"""These functions pick the plugins for a job: the one that the user named, or else the one that fits best."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from kinseek.base.errors import InputError, OptionError, PluginError
from kinseek.base.report import log
from kinseek.config.option_sets import output_options
from kinseek.config.registry import installed
from kinseek.config.resolving import ByResidueType, check_options, given_for_alphabet
from kinseek.config.settings import SearchSettings
from kinseek.plugin import (
    Aligner,
    Alphabet,
    Backend,
    Columns,
    Job,
    Option,
    Output,
    Plugin,
    Prefilter,
    Preset,
    ProfileModel,
    Reader,
    Rescorer,
    Track,
)
from kinseek.plugin.fields import describe_fields, holds_profiles, score_field, score_fields_among
from kinseek.plugin.tracks import are_bases, require_narrow

Kind = TypeVar("Kind", bound=Plugin)
Able = TypeVar("Able", bound=Prefilter | type[Prefilter] | Aligner | type[Aligner])


def resolve_plugin(kind: type[Kind], given: Any) -> Kind | type[Kind]:
    """Return the installed plugin class with the given name. A class or an instance is checked and returned as is."""
    if isinstance(given, str):
        return installed().get(kind, given)
    plugin_class = given if isinstance(given, type) else type(given)
    if not issubclass(plugin_class, kind) or not hasattr(given, "name") or plugin_class.__abstractmethods__:
        raise OptionError(
            f"the {kind.kind} must be a name, or a complete, named subclass of {kind.__name__} or an instance of one"
        )
    return given


def configure_plugin(plugin: Kind | type[Kind], options: Mapping[str, Any]) -> Kind:
    """Make an instance of a plugin class, with those of the options that it declares. An instance is returned as is."""
    if not isinstance(plugin, type):
        return plugin
    return plugin(**{option.name: options[option.name] for option in plugin.options if option.name in options})


def instance_of(kind: type[Kind], given: Any) -> Kind:
    """Return an instance, with default options, of the plugin that is given by name, class or instance."""
    return configure_plugin(resolve_plugin(kind, given), {})


def _options_of(plugin: type[Plugin]) -> tuple[Option, ...]:
    """Return a plugin's options, with those of the aligner that it builds on."""
    if issubclass(plugin, Aligner) and plugin.builds_on:
        return (*plugin.options, *installed().get(Aligner, plugin.builds_on).options)
    return plugin.options


def _eligible_plugins(kind: type[Kind], settings: SearchSettings) -> list[Kind | type[Kind]]:
    """Return the plugin that the user named, or else all plugins of the kind, highest priority first.

    If the user set an option of some plugins, those that lack it are left out.
    """
    given = settings.given
    named = given.get(kind.kind, "auto")
    plugins: list[Kind | type[Kind]] = [*installed().all(kind)] if named == "auto" else [resolve_plugin(kind, named)]
    for option in installed().options(kind):
        is_given = option.name in given and not isinstance(given[option.name], ByResidueType)
        if is_given and not (kind is Alphabet and option in _options_for_prediction(settings)):
            owners = [plugin for plugin in plugins if isinstance(plugin, type) and option in _options_of(plugin)]
            if not owners:
                raise OptionError(f"{'/'.join(option.flags)} does not apply to the {kind.kind} {plugins[0].name}")
            plugins = [*owners]
    if not plugins:
        raise PluginError(f"no {kind.kind} is installed; reinstall kinseek")
    return plugins


def _options_for_prediction(settings: SearchSettings) -> tuple[Option, ...]:
    """Return the options that shape the input of a model that predicts other tracks, and so choose no alphabet."""
    model = _named_profile_model(settings)
    return _alphabet_of_track(model.track).options if model and model.other_tracks() else ()


def _alphabet_of_track(name: str) -> type[Alphabet]:
    for plugin in installed().all(Alphabet):
        if [track.name for track in getattr(plugin, "tracks", ())] == [name]:
            return plugin
    raise PluginError(f"a profile model reads the track {name}, but no installed alphabet has only that")


def alphabet_read_by(model: ProfileModel | type[ProfileModel], settings: SearchSettings) -> Alphabet:
    """Return the alphabet that encodes the input of a model that predicts other tracks."""
    plugin = _alphabet_of_track(model.track)
    return configure_plugin(plugin, {**settings.plugin_options, **given_for_alphabet(settings, plugin)})


def _with_predicted_fields(settings: SearchSettings, fields: Collection[str]) -> Collection[str]:
    """Return the fields that queries with these have once the profile model, if there is one, has run."""
    model = _named_profile_model(settings)
    if not (model and model.other_tracks()) or score_fields_among(fields):
        return fields
    can_read = alphabet_read_by(model, settings).accepts(fields)
    return {*fields, model.track, *model.gives} if can_read else fields


def check_plugin_choices(settings: SearchSettings) -> None:
    """Refuse unknown plugin names, and options that the named plugins lack, before any input is read."""
    for kind in (Alphabet, Prefilter, Aligner, Backend):
        _eligible_plugins(kind, settings)
    _named_profile_model(settings)


def known_tracks(settings: SearchSettings) -> list[Track]:
    """Return the tracks of the named alphabet, which need not be installed, and of all installed ones."""
    named = [] if settings.alphabet is None else [resolve_plugin(Alphabet, settings.alphabet)]
    return [track for alphabet in (*named, *installed().all(Alphabet)) for track in getattr(alphabet, "tracks", ())]


def passed_columns(settings: SearchSettings) -> dict[str, Columns]:
    """Return, by name, the columns of the plugins that were passed as classes or instances and are not installed."""
    groups = (group for value in settings.given.values() if _is_plugin(value) for group in value.columns)
    return {name: group for group in groups for name in group.names if installed().columns.get(name) is not group}


def _is_plugin(value: object) -> bool:
    return issubclass(value if isinstance(value, type) else type(value), Plugin)


def _able_to_take(tracks: Sequence[Track], plugins: list[Able]) -> list[Able]:
    """Return those of the prefilters or aligners that can take these tracks, or refuse if none can."""
    if not any(track.is_wide for track in tracks):
        return plugins
    if not (able := [plugin for plugin in plugins if plugin.takes_wide_tracks]):
        require_narrow(tracks, f"the {plugins[0].kind} {plugins[0].name}")
    return able


def choose_readers(settings: SearchSettings) -> Sequence[Reader]:
    """Return the readers in the order in which they are tried on a file: the named one first."""
    first = [resolve_plugin(Reader, settings.reader)] if settings.reader is not None else []
    readers = [configure_plugin(reader, settings.given) for reader in (*first, *installed().all(Reader))]
    if settings.rescorer and resolve_plugin(Rescorer, settings.rescorer).keeps_final_stops:
        readers = [reader.with_final_stops() for reader in readers]
    if settings.alphabet is None:
        return readers
    alphabet = resolve_plugin(Alphabet, settings.alphabet)
    # The letters of a derived track are not in the file, unless the input's type names that track.
    return _readers_for_tracks(readers, [t for t in getattr(alphabet, "tracks", ()) if t.name not in alphabet.derived])


def readers_for_field(readers: Sequence[Reader], field: str, settings: SearchSettings) -> Sequence[Reader]:
    """Return the readers, set to accept every letter of the known tracks that have this name."""
    tracks = [track for track in known_tracks(settings) if track.name == field]
    return _readers_for_tracks(readers, tracks, with_case=True)


def _readers_for_tracks(
    readers: Sequence[Reader], tracks: Iterable[Track], with_case: bool = False
) -> Sequence[Reader]:
    """Return the readers, set to keep the digits and signs that these tracks use as letters, and their lower case."""
    letters = {letter for track in tracks for letter in track.letters}
    signs = {letter for letter in letters if not letter.isalpha() or (with_case and letter.islower())}
    return [reader.with_letters("".join(sorted(signs))) for reader in readers] if signs else readers


def choose_alphabet(
    settings: SearchSettings,
    fields_by_input: Mapping[str, Collection[str]],
    manifest: Mapping[str, Any] | None = None,
    query_name: str | None = None,
) -> Alphabet:
    """Return the first alphabet that accepts the fields of every input. The inputs' names are for the error message.

    If the targets are encoded already, pass their `manifest`. Their alphabet is then tried first, with the stored
    values of the options that the user did not set. The input `query_name` also has what a profile model predicts.
    """
    available = dict(fields_by_input)
    if query_name is not None and len(available) > 1:  # Otherwise the queries are the targets too.
        available[query_name] = _with_predicted_fields(settings, available[query_name])
    preferred = manifest and manifest["alphabet"]
    alphabets = []
    for plugin in sorted(_eligible_plugins(Alphabet, settings), key=lambda plugin: plugin.name != preferred):
        stored = plugin.stored_parameters(manifest["parameters"]) if manifest and plugin.name == preferred else {}
        options = {**settings.plugin_options, **stored, **given_for_alphabet(settings, plugin)}
        alphabets.append(configure_plugin(plugin, options))
    # Profiles belong to the alphabet that has all of their tracks.
    scored = score_fields_among(field for fields in fields_by_input.values() for field in fields)
    for alphabet in sorted(alphabets, key=lambda each: not scored <= set(map(score_field, each.tracks))):
        if all(map(alphabet.accepts, available.values())):
            return alphabet
    name, fields = next(item for item in fields_by_input.items() if not alphabets[0].accepts(available[item[0]]))
    others = "".join(f" with {describe_fields(other)}" for key, other in fields_by_input.items() if key != name)
    who = f"the alphabet {alphabets[0].name} cannot" if len(alphabets) == 1 else "no alphabet can"
    raise InputError(
        f"{name}: was read as {describe_fields(fields)}, which {who} compare{others}; "
        "if that reading is wrong, set --query-type or --target-type"
    )


def settings_for_profiles(settings: SearchSettings, tracks: Sequence[Track], fields: Collection[str]) -> SearchSettings:
    """Return settings that prefer the plugins for HMMs if a search has profiles of DNA, or else the same settings.

    `fields` are those of both sides. A plugin that the user named is still the only eligible one.
    """
    if not (are_bases(tracks) and (holds_profiles(fields, tracks) or settings.num_iterations > 1)):
        return settings
    plugins: list[type[Prefilter | Aligner]] = [*installed().all(Prefilter), *installed().all(Aligner)]
    best: dict[str, Any] = {plugin.kind: plugin.name for plugin in reversed(plugins) if plugin.reads_hmms}
    return replace(settings, **best)


def choose_prefilter(settings: SearchSettings, job: Job, tracks: Sequence[Track] = ()) -> Prefilter | type[Prefilter]:
    """Return the prefilter that the settings prefer if it is eligible, or else the first that suits the job."""
    plugins, is_wide = _able_to_take(tracks, _eligible_plugins(Prefilter, settings)), any(t.is_wide for t in tracks)
    if not job.targets_are_profiles:
        if all(plugin.indexes_profiles for plugin in plugins):
            raise OptionError(f"the prefilter {plugins[0].name} needs targets that are profiles of proteins")
        plugins = [plugin for plugin in plugins if not plugin.indexes_profiles]
    if settings.rescorer:  # Its thresholds promise every hit, whatever the size of the job.
        return min(
            plugins, key=lambda each: (each.name != settings.prefilter, not each.indexes_profiles, not each.scans)
        )
    return min(plugins, key=lambda plugin: (plugin.name != settings.prefilter, not (is_wide or plugin.suits(job))))


def scanning_prefilter() -> Prefilter:
    """Return the installed prefilter that sees every pair."""
    return next(plugin for plugin in installed().all(Prefilter) if plugin.scans)()


def choose_rescorer(settings: SearchSettings) -> Rescorer | None:
    """Return the rescorer that the user's options chose, or None, as there is no default."""
    if settings.rescorer is None:
        return None
    return configure_plugin(resolve_plugin(Rescorer, settings.rescorer), settings.given)


def choose_aligner(settings: SearchSettings, tracks: Sequence[Track] = ()) -> Aligner:
    """Return the aligner that the settings prefer if it is eligible, or else the one of highest priority."""
    plugins = _able_to_take(tracks, _eligible_plugins(Aligner, settings))
    plugin = min(plugins, key=lambda plugin: plugin.name != settings.aligner)
    aligner = configure_plugin(plugin, settings.as_options())
    if aligner.builds_on and aligner is not plugin:
        aligner.base_aligner = configure_plugin(installed().get(Aligner, aligner.builds_on), settings.as_options())
    return aligner


def _named_profile_model(settings: SearchSettings) -> ProfileModel | type[ProfileModel] | None:
    """Return the named model without making an instance, which may be slow, and refuse options that it lacks."""
    plugin = None if settings.profile_model is None else resolve_plugin(ProfileModel, settings.profile_model)
    for option in installed().options(ProfileModel):
        if option.name in settings.given and not (isinstance(plugin, type) and option in plugin.options):
            where = f"to the profile model {plugin.name}" if plugin else f"without {_flags_that_bring(option)}"
            raise OptionError(f"{option.flag} does not apply {where}")
    return plugin


def _flags_that_bring(option: Option) -> str:
    """Name the ways to choose a profile model that has this option."""
    models = [model.name for model in installed().all(ProfileModel) if option in model.options]
    presets = [preset.name for preset in installed().all(Preset) if preset.values.get("profile_model") in models]
    return " or ".join([*(f"--preset {name}" for name in presets), "--profile-model"])


def choose_profile_model(settings: SearchSettings) -> ProfileModel | None:
    """Return the profile model that the user or the preset named, or None, as there is no default."""
    plugin = _named_profile_model(settings)
    return configure_plugin(plugin, settings.given) if plugin else None


def longest_protein_query(settings: SearchSettings) -> int:
    """Return the length, in residues, of the longest protein query that the eligible plugins could take."""
    # Unless it is named, a prefilter for proteins has the limit of the one with the highest priority.
    prefilter = min(_eligible_plugins(Prefilter, settings), key=lambda plugin: plugin.indexes_profiles)
    aligners = _eligible_plugins(Aligner, settings)
    return min(prefilter.longest_query, max(aligner.longest_query for aligner in aligners))


def eligible_backends(settings: SearchSettings, cells: float) -> list[Backend | type[Backend]]:
    """Return the backends for a scan of this many cells, best first. One that the user asked for takes any job."""
    plugins = _eligible_plugins(Backend, settings)
    return [plugin for plugin in plugins if plugin.least_cells <= cells] or plugins


def choose_backend(settings: SearchSettings, cells: float = 0) -> Backend:
    """Return the first eligible backend that can run here and, if it has an `identity`, passes a test search."""
    problems, plugins = [], eligible_backends(settings, cells)
    for plugin in plugins:
        backend = configure_plugin(plugin, settings.given)
        problem = backend.unavailable()
        if problem is None and backend.identity() is not None:
            from kinseek.config.verification import failure_of

            problem = failure_of(backend, instance_of(Backend, "cpu"))
            if problem and plugin is not plugins[-1]:
                log.warning("the backend %s is not used: %s", backend.name, problem)
        if problem is None:
            return backend
        problems.append(f"the backend {backend.name} cannot run: {problem}")
    raise PluginError(problems[0])


def choose_output(format: str | Output | type[Output], given: Mapping[str, Any]) -> Output:
    """Return the output plugin for this format, after checking that it has each of the given options."""
    if isinstance(format, str) and (words := format.split())[:1] in (["6"], ["blast6"]) and format != "blast6":
        format, given = "blast6", {**given, "format_output": " ".join(words[1:]) or given.get("format_output")}
    plugin = resolve_plugin(Output, format)
    own = plugin.options if isinstance(plugin, type) else ()
    options = check_options([*output_options(), *own], given)
    if stray := [option for option in output_options() if option.name in options and option not in own]:
        raise OptionError(f"{stray[0].flag} does not apply to the output {plugin.name}")
    return configure_plugin(plugin, options)
