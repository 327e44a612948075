"""Find relatives of biological sequences. Start with `search`; plugin authors with `kinseek.plugin`."""

import importlib
from typing import TYPE_CHECKING

from kinseek.errors import DatabaseError, InputError, KinseekError, OptionError, OutputError, PluginError

if TYPE_CHECKING:
    from kinseek.clustering.clusters import Cluster, Clusters
    from kinseek.clustering.reciprocal import rbh
    from kinseek.clustering.workflow import cluster
    from kinseek.engine.joining import JoinedHit, JoinedResult, search_alphabets
    from kinseek.engine.results import Hit, QueryResult, Results
    from kinseek.engine.searcher import Searcher, search
    from kinseek.profiles.profile import Profile
    from kinseek.report import Report
    from kinseek.store.database import Database
    from kinseek.store.downloads import download
    from kinseek.taxonomy.classification import Label, Labels, classify

__version__ = "0.1.0"
__all__ = [
    "Cluster",
    "Clusters",
    "Database",
    "DatabaseError",
    "Hit",
    "InputError",
    "JoinedHit",
    "JoinedResult",
    "KinseekError",
    "Label",
    "Labels",
    "OptionError",
    "OutputError",
    "PluginError",
    "Profile",
    "QueryResult",
    "Report",
    "Results",
    "Searcher",
    "classify",
    "cluster",
    "download",
    "rbh",
    "search",
    "search_alphabets",
]

# Imported on use, so that the command line can print its help without loading NumPy.
_MODULES = {
    "Cluster": "clustering.clusters",
    "Clusters": "clustering.clusters",
    "cluster": "clustering.workflow",
    "rbh": "clustering.reciprocal",
    "Label": "taxonomy.classification",
    "Labels": "taxonomy.classification",
    "classify": "taxonomy.classification",
    "download": "store.downloads",
    "Database": "store.database",
    "Hit": "engine.results",
    "JoinedHit": "engine.joining",
    "JoinedResult": "engine.joining",
    "search_alphabets": "engine.joining",
    "Profile": "profiles.profile",
    "QueryResult": "engine.results",
    "Report": "report",
    "Results": "engine.results",
    "Searcher": "engine.searcher",
    "search": "engine.searcher",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'kinseek' has no attribute {name!r}")
    importlib.import_module("kinseek.system").require_supported()
    return getattr(importlib.import_module(f"kinseek.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
