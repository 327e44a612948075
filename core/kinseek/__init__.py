"""Find relatives of biological sequences. Start with `search`; plugin authors with `kinseek.plugin`."""

import importlib
from typing import TYPE_CHECKING

from kinseek.errors import DatabaseError, InputError, KinseekError, OptionError, OutputError, PluginError

if TYPE_CHECKING:
    from kinseek.engine.joining import JoinedHit, JoinedResult, search_alphabets
    from kinseek.engine.results import Hit, QueryResult, Results
    from kinseek.engine.searcher import Searcher, search
    from kinseek.profiles.profile import Profile
    from kinseek.report import Report
    from kinseek.store.database import Database

__version__ = "0.1.0"
__all__ = [
    "Database",
    "DatabaseError",
    "Hit",
    "InputError",
    "JoinedHit",
    "JoinedResult",
    "KinseekError",
    "OptionError",
    "OutputError",
    "PluginError",
    "Profile",
    "QueryResult",
    "Report",
    "Results",
    "Searcher",
    "search",
    "search_alphabets",
]

# Imported on use, so that the command line can print its help without loading NumPy.
_MODULES = {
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
    return getattr(importlib.import_module(f"kinseek.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
