"""Search in several alphabets, and join the hits of each pair."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Unpack

from kinseek.api.hits import Hit, QueryResult, table_of
from kinseek.api.inputs import SearchInput
from kinseek.api.internals import internal_of
from kinseek.api.joined_hits import JoinedHit, JoinedResult, joined_result
from kinseek.api.joined_results import JoinedResults
from kinseek.api.keywords import SearchOptions
from kinseek.api.results import Results
from kinseek.api.session import search_once
from kinseek.base.errors import OptionError
from kinseek.config.resolving import resolve_settings
from kinseek.plugin import Alphabet

__all__ = ["JoinedHit", "JoinedResult", "search_alphabets"]  # Earlier pickles look for the classes here.


def search_alphabets(
    query: SearchInput,
    target: SearchInput,
    *,
    alphabets: Sequence[str | Alphabet | type[Alphabet]],
    progress: Callable[[int, int | None], object] | None = None,
    **search_options: Unpack[SearchOptions],
) -> JoinedResults:
    """Run `search` in each alphabet, with the same other options, and yield a joined result for each query."""
    names = [alphabet if isinstance(alphabet, str) else alphabet.name for alphabet in alphabets]
    if isinstance(alphabets, str) or not names or len(set(names)) < len(names) or "alphabet" in search_options:
        raise OptionError("give `alphabets`, as a list of distinct alphabets, in place of `alphabet`")
    if any(isinstance(side, str) and side == "-" for side in (query, target)):
        raise OptionError("each alphabet reads the inputs anew, so they cannot come from stdin")
    query, target = (list(side) if isinstance(side, Iterator) else side for side in (query, target))
    with ExitStack() as starting:
        searches = [
            starting.enter_context(search_once(resolve_settings({**search_options, "alphabet": each}), query, target))
            for each in alphabets
        ]
        running = starting.pop_all()
    limits = {name: _evalue_limit(each) for name, each in zip(names, searches, strict=True)}
    by_query = (dict(zip(names, results, strict=True)) for results in zip(*searches, strict=True))
    joined = (_join(results, limits) for results in by_query)
    if progress:
        internal_of(searches[-1]).report_progress(progress)
    return JoinedResults(joined, searches[0].report, running.close)


def _evalue_limit(results: Results) -> float:
    """Return the E-value up to which this search reports hits, whose default depends on the alphabet."""
    run = internal_of(results).run
    assert run is not None
    return run.runner.pipeline.settings.evalue


def _join(results: Mapping[str, QueryResult], limits: Mapping[str, float]) -> JoinedResult:
    """Keep the pairs whose combined E-value is within the limit of an alphabet that found them."""
    by_record: defaultdict[int, dict[str, Hit]] = defaultdict(dict)
    for name, result in results.items():
        records = table_of(result)[0].target.records.tolist()  # Records, since ids may repeat.
        for record, hit in zip(records, result.hits, strict=True):
            by_record[record].setdefault(name, hit)
    pairs = []
    for _, evidence in sorted(by_record.items()):
        evalue = min(hit.evalue for hit in evidence.values()) * len(results)
        if evalue <= max(limits[name] for name in evidence):
            pairs.append((evalue, evidence))
    return joined_result(results, sorted(pairs, key=lambda pair: (pair[0], -sum(hit.bits for hit in pair[1].values()))))
