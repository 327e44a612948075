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
_SHIM_FILES = "alignments cache comparing layout parallel taxonomy_file"
_SHIM_MODULES = """
    clustering clusthash columns convertalis creating entries expansion files flat_files msas profiles results
    searching taxonomy translation
"""
MOVED_MODULES = {
    **{f"kinseek_mmseqs.{name}": [f"compat.mmseqs.{name}"] for name in _SHIM_FILES.split()},
    **{f"kinseek_mmseqs.{name}": ["compat.mmseqs.databases"] for name in ("reading", "writing", "text_files")},
    **{f"kinseek_mmseqs.modules.{name}": [f"compat.mmseqs.modules.{name}"] for name in _SHIM_MODULES.split()},
    "kinseek_mmseqs.modules": [],
    "kinseek_mmseqs.arguments": ["compat.mmseqs.flags"],
    "kinseek_mmseqs.easy": ["compat.mmseqs.modules.easy"],
    "kinseek_mmseqs.realigning": ["compat.mmseqs.result_hits"],
    "kinseek_mmseqs.result_output": ["compat.mmseqs.comparing"],
    "kinseek.cli.diamond": ["compat.diamond.commands"],
    "kinseek.cli.easy": ["compat.mmseqs.easy"],
    "kinseek.cli.framework": ["console.framework"],
    "kinseek.cli.shim": ["compat.launchers"],
    "kinseek.config.mmseqs_flags": ["compat.mmseqs.flags", "compat.mmseqs.options"],
    "kinseek.workflows.culling": ["compat.diamond.culling"],
    "kinseek.workflows.tmscore_ranking": ["compat.mmseqs.easy"],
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
"""Each old path maps to the modules that now hold its content. A package has none.

They are in the same top-level package, but those of `kinseek_mmseqs` are in `kinseek`.
"""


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
        package = module.__name__.partition(".")[0].replace("kinseek_mmseqs", "kinseek")
        for successor in MOVED_MODULES[module.__name__]:
            content = vars(importlib.import_module(f"{package}.{successor}"))
            vars(module).update({name: value for name, value in content.items() if not name.startswith("_")})
