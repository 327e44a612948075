"""Find relatives of biological sequences. Start with `search`; plugin authors with `kinseek.plugin`."""

import importlib
import sys
from typing import TYPE_CHECKING

from kinseek.base.errors import DatabaseError, InputError, KinseekError, OptionError, OutputError, PluginError
from kinseek.base.version import __version__ as __version__
from kinseek.moved_modules import MOVED_MODULES, MovedModuleFinder

if TYPE_CHECKING:
    from kinseek.api.database import Database
    from kinseek.api.hits import Hit, QueryResult
    from kinseek.api.joined_hits import JoinedHit, JoinedResult
    from kinseek.api.joined_results import JoinedResultList, JoinedResults
    from kinseek.api.profile import Profile
    from kinseek.api.records import Record
    from kinseek.api.result_lists import ResultList
    from kinseek.api.results import Results
    from kinseek.api.rows import filter_rows
    from kinseek.api.search import Searcher, search
    from kinseek.api.several_alphabets import search_alphabets
    from kinseek.base.report import Report
    from kinseek.workflows.aligning import align_pairs
    from kinseek.workflows.annotation.workflow import annotate
    from kinseek.workflows.clustering.clusters import Cluster, Clusters
    from kinseek.workflows.clustering.workflow import cluster
    from kinseek.workflows.downloads import download
    from kinseek.workflows.hit_tables import filter_hits
    from kinseek.workflows.msa.workflow import Msa, Msas, msa
    from kinseek.workflows.pairwise import Alignment, align
    from kinseek.workflows.reciprocal import rbh
    from kinseek.workflows.records import read_records, subset
    from kinseek.workflows.taxonomy.classification import Label, Labels, classify
    from kinseek.workflows.taxonomy.lookup import Taxonomy

__all__ = [
    "Alignment",
    "Cluster",
    "Clusters",
    "Database",
    "DatabaseError",
    "Hit",
    "InputError",
    "JoinedHit",
    "JoinedResult",
    "JoinedResultList",
    "JoinedResults",
    "KinseekError",
    "Label",
    "Labels",
    "Msa",
    "Msas",
    "OptionError",
    "OutputError",
    "PluginError",
    "Profile",
    "QueryResult",
    "Record",
    "Report",
    "ResultList",
    "Results",
    "Searcher",
    "Taxonomy",
    "align",
    "align_pairs",
    "annotate",
    "classify",
    "cluster",
    "download",
    "filter_hits",
    "filter_rows",
    "msa",
    "rbh",
    "read_records",
    "search",
    "search_alphabets",
    "subset",
]

# Imported on use, so that the command line can print its help without loading NumPy.
_MODULES = {
    "Cluster": "workflows.clustering.clusters",
    "Clusters": "workflows.clustering.clusters",
    "cluster": "workflows.clustering.workflow",
    "filter_rows": "api.rows",
    "Msa": "workflows.msa.workflow",
    "Msas": "workflows.msa.workflow",
    "msa": "workflows.msa.workflow",
    "rbh": "workflows.reciprocal",
    "Label": "workflows.taxonomy.classification",
    "Labels": "workflows.taxonomy.classification",
    "classify": "workflows.taxonomy.classification",
    "align_pairs": "workflows.aligning",
    "annotate": "workflows.annotation.workflow",
    "filter_hits": "workflows.hit_tables",
    "read_records": "workflows.records",
    "subset": "workflows.records",
    "Taxonomy": "workflows.taxonomy.lookup",
    "download": "workflows.downloads",
    "Database": "api.database",
    "Hit": "api.hits",
    "JoinedHit": "api.joined_hits",
    "JoinedResult": "api.joined_hits",
    "JoinedResultList": "api.joined_results",
    "JoinedResults": "api.joined_results",
    "Record": "api.records",
    "ResultList": "api.result_lists",
    "Alignment": "workflows.pairwise",
    "align": "workflows.pairwise",
    "search_alphabets": "api.several_alphabets",
    "Profile": "api.profile",
    "QueryResult": "api.hits",
    "Report": "base.report",
    "Results": "api.results",
    "Searcher": "api.search",
    "search": "api.search",
}
sys.meta_path.append(MovedModuleFinder())

if not TYPE_CHECKING:  # A type checker must not see this, or it would accept any name.

    def __getattr__(name: str) -> object:
        if f"kinseek.{name}" in MOVED_MODULES:
            return importlib.import_module(f"kinseek.{name}")
        if name not in _MODULES:
            raise AttributeError(f"module 'kinseek' has no attribute {name!r}")
        importlib.import_module("kinseek.base.system").require_supported()
        return getattr(importlib.import_module(f"kinseek.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
