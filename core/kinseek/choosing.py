"""Pick the plugins for a job, by name or by what fits."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

from kinseek.errors import InputError, OptionError, PluginError
from kinseek.io.formats import readers_for_tracks
from kinseek.io.inputs import describe_fields
from kinseek.options import ByResidueType, configured, for_residue_type
from kinseek.plugin import Aligner, Alphabet, Backend, Job, Option, Plugin, Prefilter, Reader
from kinseek.profiles.estimation import field_of
from kinseek.registry import installed
from kinseek.report import log

Kind = TypeVar("Kind", bound=Plugin)
Function = TypeVar("Function", bound=Callable[..., Any])


def resolved(kind: type[Kind], given: Any) -> Kind | type[Kind]:
    """The plugin of that name, or the given class or instance."""
    if isinstance(given, str):
        return installed().get(kind, given)
    plugin_class = given if isinstance(given, type) else type(given)
    if not issubclass(plugin_class, kind) or not hasattr(given, "name") or plugin_class.__abstractmethods__:
        raise OptionError(
            f"the {kind.kind} must be a name, or a complete, named subclass of {kind.__name__} or an instance of one"
        )
    return given


def instance_of(kind: type[Kind], given: Any) -> Kind:
    return configured(resolved(kind, given), {})


def _candidates(kind: type[Kind], options: Mapping[str, Any]) -> list[Kind | type[Kind]]:
    """The given plugin, or all in order of priority. Giving a plugin's own option rules out those that lack it."""
    given = options.get(kind.kind, "auto")
    plugins: list[Kind | type[Kind]] = [*installed().all(kind)] if given == "auto" else [resolved(kind, given)]
    for option in installed().options(kind):
        if option.name in options and not isinstance(options[option.name], ByResidueType):
            owners = [plugin for plugin in plugins if isinstance(plugin, type) and option in plugin.options]
            if not owners:
                raise OptionError(f"{'/'.join(option.flags)} does not apply to the {kind.kind} {plugins[0].name}")
            plugins = [*owners]
    if not plugins:
        raise PluginError(f"no {kind.kind} is installed; reinstall kinseek")
    return plugins


def check_choices(options: Mapping[str, Any]) -> None:
    """Refuse wrong names and options at odds before any input is read."""
    for kind in (Alphabet, Prefilter, Aligner, Backend):
        _candidates(kind, options)


def creation_options() -> list[Option]:
    """The plugins' options that apply to making a database."""
    return [*installed().stored_options(Alphabet), *installed().options(Reader)]


def readers(options: Mapping[str, Any]) -> list[Reader]:
    first = [resolved(Reader, options["reader"])] if "reader" in options else []
    found = [configured(reader, options) for reader in (*first, *installed().all(Reader))]
    named = options.get("alphabet", "auto") != "auto"
    return [*readers_for_tracks(found, getattr(resolved(Alphabet, options["alphabet"]), "tracks", ()) if named else ())]


def options_for(alphabet: Alphabet | type[Alphabet], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with the values for this alphabet's type of residue."""
    return for_residue_type(options, any(track.complements for track in getattr(alphabet, "tracks", ())))


def choose_alphabet(
    options: Mapping[str, Any], fields_by_input: Mapping[str, Collection[str]], stored: Mapping[str, Any] | None = None
) -> Alphabet:
    """`stored` is the targets' manifest. Its alphabet goes first, with its parameters unless others are given."""
    preferred = stored and stored["alphabet"]
    plugins = sorted(_candidates(Alphabet, options), key=lambda plugin: plugin.name != preferred)
    alphabets = [
        configured(plugin, {**(parameters if plugin.name == preferred else {}), **options_for(plugin, options)})
        for plugin in plugins
        for parameters in [plugin.stored_parameters(stored["parameters"] if stored else {})]
    ]
    # Profiles belong to the alphabet that has all of their tracks.
    scored = {field for fields in fields_by_input.values() for field in fields if field.startswith(field_of(""))}
    for alphabet in sorted(alphabets, key=lambda each: not scored <= set(map(field_of, each.tracks))):
        if all(map(alphabet.accepts, fields_by_input.values())):
            return alphabet
    name, fields = next(item for item in fields_by_input.items() if not alphabets[0].accepts(item[1]))
    others = "".join(f" with {describe_fields(other)}" for key, other in fields_by_input.items() if key != name)
    who = f"the alphabet {alphabets[0].name} cannot" if len(alphabets) == 1 else "no alphabet can"
    raise InputError(
        f"{name}: was read as {describe_fields(fields)}, which {who} compare{others}; "
        "if that reading is wrong, set --query-type or --target-type"
    )


def choose_prefilter(options: Mapping[str, Any], job: Job, preferred: str | None) -> Prefilter | type[Prefilter]:
    plugins = _candidates(Prefilter, options)
    return min(plugins, key=lambda plugin: (plugin.name != preferred, not plugin.suits(job)))


def choose_aligner(options: Mapping[str, Any], preferred: str | None) -> Aligner | type[Aligner]:
    return min(_candidates(Aligner, options), key=lambda plugin: plugin.name != preferred)


def longest_query(options: Mapping[str, Any]) -> int:
    """Return the longest protein query that the plugins which the options leave open could take."""
    # Unless it is named, a prefilter for proteins has the limit of the one with the highest priority.
    prefilter, aligners = _candidates(Prefilter, options)[0], _candidates(Aligner, options)
    return min(prefilter.longest_query, max(aligner.longest_query for aligner in aligners))


def choose_backend(options: Mapping[str, Any]) -> Backend:
    """Return the first backend that can run here and, if it has an `identity`, passes a test search."""
    problems, plugins = [], _candidates(Backend, options)
    for plugin in plugins:
        backend = configured(plugin, options)
        problem = backend.unavailable()
        if problem is None and backend.identity() is not None:
            from kinseek.verification import failure_of

            problem = failure_of(backend, instance_of(Backend, "cpu"))
            if problem and plugin is not plugins[-1]:
                log.warning("the backend %s is not used: %s", backend.name, problem)
        if problem is None:
            return backend
        problems.append(f"the backend {backend.name} cannot run: {problem}")
    raise PluginError(problems[0])


def with_plugin_options(declared: Iterable[Option]) -> Callable[[Function], Function]:
    """Show the installed plugins' options in a function's signature, where `**plugin_options` stands."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        own += [
            inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option.type)
            for option in declared
        ]
        function.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
        return function

    return decorate
