"""A search starts here: `search` runs one job, and a `Searcher` loads the targets once for many."""

from typing import Self, Unpack

from kinseek.api.inputs import SearchInput
from kinseek.api.keywords import SearchOptions
from kinseek.api.results import Results
from kinseek.api.session import SearchSession, search_once
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.report import Report
from kinseek.config.option_sets import search_options
from kinseek.config.resolving import resolve_settings


@with_options_in_signature(search_options())
def search(query: SearchInput, target: SearchInput, **options: Unpack[SearchOptions]) -> Results:
    """Search the queries against the targets, and return a lazy iterator with a result for each query.

    Either side is a file, a folder, a `Database`, a list of these, or a dict from ids to sequences. The options are
    the command line's, which docs/search.md describes. Wrong options and unreadable targets raise at once.
    """
    return search_once(resolve_settings(options), query, target)


class Searcher:
    """This holds targets ready for many searches. It takes the options of `search`, and threads may share it."""

    @with_options_in_signature(search_options())
    def __init__(self, target: SearchInput, **options: Unpack[SearchOptions]) -> None:
        self.report = Report()
        """This tells what was skipped in reading the targets."""
        self._session = SearchSession.open(resolve_settings(options), target, self.report)

    def search(self, query: SearchInput) -> Results:
        """Search the queries, and return a lazy iterator with a result for each."""
        return self._session.search(query)

    def close(self) -> None:
        """Release the threads and the targets. Hits that were returned stay usable."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
