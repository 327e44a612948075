"""A search starts here: `search` runs one job, and a `Searcher` loads the targets once for many."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, Unpack

from kinseek.api.inputs import SearchInput
from kinseek.api.internals import internal_of, unwrapped
from kinseek.api.keywords import CallOptions, SearchOptions
from kinseek.api.results import Results
from kinseek.api.session import SearchSession, search_once
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.closing import Closing
from kinseek.base.report import Report
from kinseek.config.option_sets import call_options, search_options
from kinseek.config.resolving import resolve_settings, settings_for_call
from kinseek.config.settings import SearchSettings
from kinseek.store.database_file import DatabaseFile

Progress: TypeAlias = Callable[[int, int | None], object] | None


@with_options_in_signature(search_options())
def search(
    query: SearchInput, target: SearchInput, *, progress: Progress = None, **options: Unpack[SearchOptions]
) -> Results:
    """Search the queries against the targets, and return a lazy iterator with a result for each query.

    Either side is a file, a folder, a `Database`, a sequence, PDB text, an array of coordinates, a list of one of
    these, or a dict from ids to them. The options are the command line's, which docs/search.md describes. Wrong
    options and unreadable targets raise at once. `progress` is called after each batch, with the number of queries
    done, and that of all or else None.
    """
    return _with_progress(search_once(_settings(target, options), query, target), progress)


def _settings(target: SearchInput, options: Mapping[str, Any]) -> SearchSettings:
    """Resolve the options. A `Database` remembers the alphabet that it was given as a class."""
    if isinstance(database := unwrapped(target), DatabaseFile) and options.get("alphabet") is None:
        options = {**options, "alphabet": database.uninstalled_alphabet}
    return resolve_settings(options)


def _with_progress(results: Results, progress: Progress) -> Results:
    if progress:
        internal_of(results).report_progress(progress)
    return results


class Searcher(Closing):
    """This holds targets ready for many searches. It takes the options of `search`, and threads may share it."""

    @with_options_in_signature(search_options())
    def __init__(self, target: SearchInput, **options: Unpack[SearchOptions]) -> None:
        self.report = Report()
        """This tells what was skipped in reading the targets."""
        self._session = SearchSession.open(_settings(target, options), target, self.report)

    @with_options_in_signature(call_options(), core_defaults=False)
    def search(self, query: SearchInput, *, progress: Progress = None, **options: Unpack[CallOptions]) -> Results:
        """Search the queries as `search` does. The options hold for this call, in place of the searcher's own."""
        settings = settings_for_call(self._session.settings, options) if options else None
        return _with_progress(self._session.search(query, settings=settings), progress)

    def close(self) -> None:
        """Release the threads and the targets. Hits that were returned stay usable."""
        self._session.close()
