"""Find the installed plugins. A broken one is named, and the rest keep working."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import pluggy

from kinseek.base.errors import OptionError, error_reason
from kinseek.base.report import log
from kinseek.config.entry_points import EntryPoint, entry_points
from kinseek.config.settings import SEARCH_OPTIONS
from kinseek.plugin import (
    Aligner,
    Alphabet,
    Backend,
    Columns,
    Option,
    Output,
    Plugin,
    Prefilter,
    Preset,
    ProfileModel,
    Reader,
    Rescorer,
    hooks,
)

KINDS: tuple[type[Plugin], ...] = (
    Alphabet,
    Reader,
    ProfileModel,
    Prefilter,
    Aligner,
    Rescorer,
    Backend,
    Output,
    Preset,
)
_COMMAND_FLAGS = {"-o", "--output", "-v", "--verbose", "-q", "--quiet", "-h", "--help", "--format", "--track"}
_COMMAND_ARGUMENTS = {"query", "target", "output", "verbose", "quiet", "format", "tracks", "inputs", "path"}
_CORE_NAMES = {option.name for option in SEARCH_OPTIONS}

Kind = TypeVar("Kind", bound=Plugin)


class Registry:
    """The registry holds the usable plugins by kind and name. `problems` has a message for each of the others."""

    def __init__(self, entry_points: Iterable[EntryPoint]) -> None:
        self._plugins: dict[type[Plugin], dict[str, Any]] = {kind: {} for kind in KINDS}
        self.packages: dict[type[Plugin], str] = {}
        self.problems: list[str] = []
        self._options = {option.name: option for option in SEARCH_OPTIONS}
        self._flags = _COMMAND_FLAGS.union(*(option.flags for option in SEARCH_OPTIONS))
        self._yielding: list[tuple[type[Plugin], type[Plugin]]] = []
        # Built-ins come first, so that another package's duplicate never displaces one.
        for entry_point in sorted(entry_points, key=lambda each: (each.package != "kinseek", each)):
            self._load(entry_point, entry_point.package)
        # Those of a negative priority are newer than some other packages, which keep their names and options.
        for kind, plugin in self._yielding:
            if not self._fault(kind, plugin):
                self._add(kind, plugin, "kinseek")

    def _load(self, entry_point: EntryPoint, package: str) -> None:
        origin = f"{entry_point.value} (package {package})"
        # A manager each, so that one plugin's failure cannot end a hook call for the others.
        manager = pluggy.PluginManager(hooks.PROJECT)
        manager.add_hookspecs(hooks)
        try:
            manager.register(entry_point.load())
            manager.check_pending()
            offered = [
                (kind, plugin)
                for kind in KINDS
                for plugins in getattr(manager.hook, f"register_{kind.kind}s")()
                for plugin in plugins
            ]
        except (Exception, SystemExit) as error:
            self.problems.append(
                f"plugin {origin} is broken and not used: {type(error).__name__}: {error_reason(error)}"
            )
            return
        for kind, plugin in offered:
            if package == "kinseek" and plugin.priority < 0:
                self._yielding.append((kind, plugin))
            elif fault := self._fault(kind, plugin):
                self.problems.append(
                    f"{kind.kind} {getattr(plugin, 'name', plugin)!r} of {origin} is not used: {fault}"
                )
            else:
                self._add(kind, plugin, package)

    def _add(self, kind: type[Plugin], plugin: type[Plugin], package: str) -> None:
        self._plugins[kind][plugin.name] = plugin
        self.packages[plugin] = package
        self._options |= {option.name: option for option in plugin.options}
        self._flags.update(*(option.flags for option in plugin.options))

    def _fault(self, kind: type[Plugin], plugin: Any) -> str | None:
        """Return why a plugin cannot be used, or None if it can."""
        if not (isinstance(plugin, type) and issubclass(plugin, kind)):
            return f"it is not a subclass of {kind.__name__}"
        if not isinstance(getattr(plugin, "name", None), str):
            return "it has no name"
        if plugin.__abstractmethods__:
            return f"it lacks {', '.join(sorted(plugin.__abstractmethods__))}"
        if first := self._plugins[kind].get(plugin.name):
            return f"it is a duplicate of the one in package {self.packages[first]}"
        if not isinstance(plugin.options, (tuple, list)) or not all(isinstance(o, Option) for o in plugin.options):
            return "its options are not a tuple of Option"
        for option in plugin.options:
            is_shared = self._options.get(option.name) == option and option.name not in _CORE_NAMES
            is_taken = option.name in self._options or option.name in _COMMAND_ARGUMENTS
            if not is_shared and (is_taken or self._flags & set(option.flags)):
                return f"its option {option.flag} is taken"
        return None

    def all(self, kind: type[Kind]) -> list[type[Kind]]:
        """Return every plugin of a kind, the highest priority first."""
        return sorted(self._plugins[kind].values(), key=lambda plugin: -plugin.priority)

    def get(self, kind: type[Kind], name: str) -> type[Kind]:
        if name not in self._plugins[kind]:
            raise OptionError(f"unknown {kind.kind} {name!r}; installed: {', '.join(sorted(self._plugins[kind]))}")
        return self._plugins[kind][name]

    def options(self, *kinds: type[Plugin]) -> Iterator[Option]:
        """Return the options that plugins of these kinds declare, each once."""
        declared = (option for kind in kinds for plugin in self.all(kind) for option in plugin.options)
        return iter({option.name: option for option in declared}.values())

    def stored_options(self, kind: type[Plugin]) -> list[Option]:
        """Return those options of one kind of plugin that shape what a database stores."""
        declared = [option for plugin in self.all(kind) for option in plugin.stored_options]
        return [option for option in self.options(kind) if option in declared]

    @functools.cached_property
    def columns(self) -> dict[str, Columns]:
        """Return the plugins' columns by name. Of two with one name, the one that was loaded first counts."""
        return {name: group for plugin in reversed(self.packages) for group in plugin.columns for name in group.names}


@functools.cache
def installed() -> Registry:
    """Return the registry of the installed plugins, which is made on first use."""
    registry = Registry(entry_points(hooks.PROJECT))
    for problem in registry.problems:
        log.warning("%s", problem)
    return registry
