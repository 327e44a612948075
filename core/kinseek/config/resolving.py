"""These functions check the user's options, and merge them with the defaults into settings."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any, NamedTuple, TypeVar

from kinseek.base.errors import OptionError, PluginError
from kinseek.config.declaring import options_of
from kinseek.config.option_sets import call_options, create_options, search_options
from kinseek.config.registry import KINDS, installed
from kinseek.config.settings import (
    ALIGNMENT_TYPES,
    AUTOMATIC_ROUNDS,
    BY_TMSCORE,
    MULTIMER_OPTIONS,
    NO_RESCORER,
    RANKING_DEFAULTS,
    RESCORING_DEFAULTS,
    RESCORING_VALUES,
    SEARCH_OPTIONS,
    SearchSettings,
)
from kinseek.plugin import Alphabet, Option, Preset, Rescorer

_OPTIONS_THAT_TAKE_OBJECTS = ("scheduler", *(kind.kind for kind in KINDS))
_SETTINGS_FIELDS = {each.name for each in fields(SearchSettings)} - {"plugin_options", "given", "workflow_defaults"}
_FIXED_DEFAULTS = {option.name for option in SEARCH_OPTIONS if option.default not in (None, "auto")}
"""An alphabet cannot change the defaults of these options."""

Settings = TypeVar("Settings")


class ByResidueType(NamedTuple):
    """This holds an option's values for amino acids and for nucleotides, as in MMseqs2's aa:11,nucl:5.

    None stands for the default.
    """

    aa: Any
    nucl: Any


def resolve_settings(
    given: Mapping[str, Any],
    workflow_defaults: Mapping[str, Any] | None = None,
    accepted: Iterable[Option] | None = None,
) -> SearchSettings:
    """Check the user's options, and return the settings that hold until the alphabet is known.

    `accepted` are the options that the job takes: by default those of a search.
    """
    given = check_options(search_options() if accepted is None else accepted, given)
    for name, value in ALIGNMENT_TYPES.get(given.get("alignment_type", -1), {}).items():
        if given.setdefault(name, value) != value:
            raise OptionError(f"--alignment-type {given['alignment_type']} sets --{name.replace('_', '-')} itself")
    if given.get("num_iterations") == 0:
        given["num_iterations"] = AUTOMATIC_ROUNDS
    if not given.get("multimer") and (
        stray := [o for o in MULTIMER_OPTIONS if given.get(o.name, o.default) != o.default]
    ):
        raise OptionError(f"{stray[0].flag} applies only with --multimer")
    for name in ("add_self_matches", "rank_by", "top", "range_culling"):
        if given.get("multimer") and given.get(name) not in (None, False):
            raise OptionError(f"--{name.replace('_', '-')} does not apply with --multimer")
    if "preset" in given:
        _check_preset(preset_of(given["preset"]), given)
    return _merge(_with_rescorer(given), workflow_defaults or {}, {})


def _with_rescorer(given: dict[str, Any]) -> dict[str, Any]:
    """Name the rescorer if one of its options chooses it, and refuse the options that are at odds with it."""
    named = given.get("rescorer")
    plugin: Any = installed().get(Rescorer, named) if isinstance(named, str) and named != NO_RESCORER else named
    for option in installed().options(Rescorer):
        if given.get(option.name, False) is False:
            continue
        plugin = plugin or next(each for each in installed().all(Rescorer) if option in each.options)
        if not isinstance(plugin, type) or option not in getattr(plugin, "options", ()):
            raise OptionError(f"{option.flag} does not apply with --rescorer {getattr(plugin, 'name', plugin)}")
    if plugin in (None, NO_RESCORER):
        return {name: value for name, value in given.items() if name != "rescorer"}
    chosen = {**preset_of(given.get("preset")).values_beside(given), **given}
    for name, value in RESCORING_VALUES.items():
        if chosen.get(name, value) != value and (name in given or name in ("profile_model", "frameshift")):
            flag = f"--{name.replace('_', '-')}" if name in given else "this preset"
            raise OptionError(f"{flag} does not apply with the rescorer {plugin.name}")
    return {**given, "rescorer": named or plugin.name}


def _rescoring_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    if (named := given.get("rescorer")) is None:
        return {}
    plugin = installed().get(Rescorer, named) if isinstance(named, str) else named
    values = vars(plugin) if isinstance(plugin, Rescorer) else given
    has_threshold = any(
        values.get(each.name) is not None and values[each.name] is not False for each in plugin.threshold_options
    )
    fixed = {name: value for name, value in RESCORING_VALUES.items() if value is not None}
    return {**RESCORING_DEFAULTS, **fixed, **({"evalue": math.inf} if has_threshold else {})}


def settings_for_reading(options: Mapping[str, Any]) -> tuple[SearchSettings, bool]:
    """Check the options of making a database. Return their settings, and whether to read the members of clusters."""
    given = check_options(create_options(), options)
    with_members = given.pop("members", True)
    return _merge(given, {}, {}), with_members


def settings_for_call(settings: SearchSettings, options: Mapping[str, Any]) -> SearchSettings:
    """Return a `Searcher`'s settings with the options of one call, which must need no new preparation."""
    options = {name: value for name, value in options.items() if value is not None}
    merged = resolve_settings({**settings.given, **options}, settings.workflow_defaults)
    brought = (*getattr(merged.aligner, "options", ()), *getattr(merged.prefilter, "select_options", ()))
    for name in sorted(options.keys() - {option.name for option in (*call_options(), *brought)}):
        if options[name] != settings.given.get(name):
            raise OptionError(f"{name} decides how the targets are prepared; give it to Searcher(), not to search()")
    if options and settings.scheduler is not None:
        raise OptionError("with a scheduler, give all options to Searcher(), as its workers keep them")
    return merged


def settings_for_alphabet(settings: SearchSettings, alphabet: Alphabet) -> SearchSettings:
    """Return the settings in effect for this alphabet, from those that `resolve_settings` returned."""
    defaults = {name: value for name, value in alphabet.defaults.items() if name not in _FIXED_DEFAULTS}
    return _merge(given_for_alphabet(settings, alphabet), settings.workflow_defaults, defaults)


def defaults_by_tmscore(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults of a job that a TM-score decides. An alignment type is a choice of the aligner too."""
    return {name: value for name, value in BY_TMSCORE.items() if name != "aligner" or "alignment_type" not in given}


def preset_of(choice: str | Preset | type[Preset] | None) -> Preset:
    """Return the chosen preset, or one that sets nothing."""
    chosen = installed().get(Preset, choice) if isinstance(choice, str) else choice or Preset
    return chosen if isinstance(chosen, Preset) else chosen()


def _check_preset(preset: Preset, given: Mapping[str, Any]) -> None:
    chosen_plugins = {name: value for name, value in given.items() if name in _OPTIONS_THAT_TAKE_OBJECTS}
    try:
        for values in (preset.values_beside(given), preset.defaults):
            check_options(search_options(), {**chosen_plugins, **values})
    except OptionError as error:
        raise PluginError(f"preset {preset.name}: {error}") from error


def _merge(
    given: Mapping[str, Any], workflow_defaults: Mapping[str, Any], alphabet_defaults: Mapping[str, Any]
) -> SearchSettings:
    """Take each option from the first source that sets it: user, ranking, rescorer, preset, workflow, alphabet.

    There are two exceptions. The alphabet's prefilter outranks the preset's and the workflow's, and its aligner
    outranks the workflow's.
    """
    preset = preset_of(given.get("preset"))
    sources = (
        {name: value for name, value in given.items() if not isinstance(value, ByResidueType) and value != "auto"},
        {**defaults_by_tmscore(given), **RANKING_DEFAULTS} if "rank_by" in given else {},
        _rescoring_defaults(given),
        {name: value for name, value in alphabet_defaults.items() if name == "prefilter"},
        preset.values_beside(given),
        {name: value for name, value in alphabet_defaults.items() if name == "aligner"},
        workflow_defaults,
        alphabet_defaults,
        preset.defaults,
    )
    values = {name: value for source in reversed(sources) for name, value in source.items()}
    core_values = {name: values.pop(name) for name in values.keys() & _SETTINGS_FIELDS}
    return SearchSettings(**core_values, plugin_options=values, given=given, workflow_defaults=workflow_defaults)


def given_for_alphabet(settings: SearchSettings, alphabet: Alphabet | type[Alphabet]) -> dict[str, Any]:
    """Return the user's options, with each `ByResidueType` replaced by its value for this alphabet."""
    is_nucleotide = any(track.is_nucleotide for track in getattr(alphabet, "tracks", ()))
    values = {
        name: value[is_nucleotide] if isinstance(value, ByResidueType) else value
        for name, value in settings.given.items()
    }
    return {name: value for name, value in values.items() if value is not None}


def split_settings(settings_class: type[Settings], given: Mapping[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """Make a workflow's own settings from the user's options. Return them, and the options that are left."""
    own = {option.name: option for option in options_of(settings_class)}
    values = {name: own[name].check(value) for name, value in given.items() if name in own and value is not None}
    return settings_class(**values), {name: value for name, value in given.items() if name not in own}


def check_options(accepted: Iterable[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the given values, each checked and converted to its type. None stands for the default, and is left out.

    A plugin that is passed as a class brings its own options, even if it is not installed.
    """
    objects = {
        name: value
        for name, value in given.items()
        if name in _OPTIONS_THAT_TAKE_OBJECTS and not isinstance(value, str | None)
    }
    classes = [plugin for plugin in objects.values() if isinstance(plugin, type)]
    brought = (option for plugin in classes for option in getattr(plugin, "options", ()))
    options = {option.name: option for option in (*accepted, *brought)}
    for name in given.keys() - options.keys():
        import difflib

        hint = "".join(f"; did you mean {close}?" for close in difflib.get_close_matches(name, options, 1))
        raise OptionError(f"unknown option {name}{hint}")
    return {
        name: value if name in objects else _check_value(options[name], value)
        for name, value in given.items()
        if value is not None
    }


def _check_value(option: Option, value: Any) -> Any:
    if isinstance(value, ByResidueType):
        return ByResidueType(*(None if part is None else option.check(part) for part in value))
    return option.check(value)
