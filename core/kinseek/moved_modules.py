"""These modules of earlier releases have moved. Their old paths still import, for users' scripts and for pickles."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

_PLUGIN_INTERFACES = "aligner alphabet backend context hits output prefilter reader"
_FOLDERS_IN_ENGINE = {
    "hits": "table hit_side cigars display detaching",
    "candidates": "listed_pairs target_subsets ties shards",
    "refining": "rescoring circular undefined_ends global_alignment",
    "translation": "short_segments",
    "variants": "profile_targets self_matches",
    "multimer": "complexes",
}
MOVED_MODULES = {
    **{
        f"kinseek.engine.{name}": [f"engine.{folder}.{name}"]
        for folder, names in _FOLDERS_IN_ENGINE.items()
        for name in names.split()
    },
    "kinseek.engine.multimers": ["engine.multimer.assignment"],
    "kinseek_plugins.chaining": ["dna.chaining"],
    "kinseek_plugins.word_choice": ["dna.word_choice"],
    "kinseek_plugins.words": ["dna.words"],
    "kinseek_plugins.ranking": ["prefilters.ranking"],
    "kinseek_plugins.aligners.extension": ["dna.xdrop.extension"],
    "kinseek_plugins.aligners.long_gaps": ["dna.xdrop.long_gaps"],
    "kinseek_plugins.aligners.seeded": ["dna.aligners"],
    "kinseek_plugins.prefilters.words": ["dna.prefilter"],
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
"""Each old path maps to the modules of the same top-level package that now hold its content. A package has none."""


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
        package = module.__name__.partition(".")[0]
        for successor in MOVED_MODULES[module.__name__]:
            content = vars(importlib.import_module(f"{package}.{successor}"))
            vars(module).update({name: value for name, value in content.items() if not name.startswith("_")})
