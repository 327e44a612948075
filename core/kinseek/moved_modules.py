"""These modules of earlier releases have moved. Their old paths still import, for users' scripts and for pickles."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

_PLUGIN_INTERFACES = "aligner alphabet backend context hits output prefilter reader"
MOVED_MODULES = {
    "kinseek.errors": ["base.errors"],
    "kinseek.report": ["base.report"],
    "kinseek.workers": ["base.workers"],
    "kinseek.plugin.interfaces": [f"plugin.{name}" for name in _PLUGIN_INTERFACES.split()],
    "kinseek.engine.results": ["api.hits", "api.results"],
    "kinseek.engine.searcher": ["api.search"],
    "kinseek.engine.joining": ["api.several_alphabets"],
    "kinseek.profiles.profile": ["api.profile"],
    "kinseek.store.database": ["api.database"],
    "kinseek.store.downloads": ["workflows.downloads"],
    "kinseek.clustering": [],
    "kinseek.clustering.clusters": ["workflows.clustering.clusters"],
    "kinseek.clustering.reciprocal": ["workflows.reciprocal"],
    "kinseek.clustering.workflow": ["workflows.clustering.workflow"],
    "kinseek.taxonomy": [],
    "kinseek.taxonomy.classification": ["workflows.taxonomy.classification"],
}
"""Each old path that defined a public name maps to the modules that now hold its content. A package has none."""


class MovedModuleFinder:
    """This is an entry of `sys.meta_path` that makes a module for each old path, on its first import."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in MOVED_MODULES:
            return None
        return ModuleSpec(name, self, is_package=not MOVED_MODULES[name])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        """Fill the module with the public names of its successors."""
        for successor in MOVED_MODULES[module.__name__]:
            content = vars(importlib.import_module(f"kinseek.{successor}"))
            vars(module).update({name: value for name, value in content.items() if not name.startswith("_")})
