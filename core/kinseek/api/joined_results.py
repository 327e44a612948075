"""These classes hold the hits of a search in several alphabets."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import IO, Any, Unpack

import numpy as np

from kinseek.api.hit_sources import SearchFacts
from kinseek.api.hits import QueryResult, column_list, source_of, table_of, with_hits
from kinseek.api.internals import internal_of
from kinseek.api.joined_hits import JoinedHit, JoinedResult, joined_result
from kinseek.api.keywords import OutputOptions
from kinseek.api.result_lists import KeptResults, ResultList, detached_runs, from_tables, tables_of
from kinseek.api.running_job import RunningJob
from kinseek.api.writing import write_tables
from kinseek.base.errors import OptionError, import_optional
from kinseek.base.output_files import PathName
from kinseek.base.report import Report
from kinseek.engine.hits import display
from kinseek.engine.hits.table import Table
from kinseek.plugin import Alignments, Output
from kinseek.store.encoded_records import EncodedRecords

_PEEKED_QUERIES = 20


def _own_columns(alphabets: Iterable[str]) -> list[str]:
    return ["evalue", "alphabet", *(f"{column}_{name}" for name in alphabets for column in ("evalue", "bits"))]


def _value(hit: JoinedHit, column: str, alphabets: Iterable[str]) -> Any:
    """Return a column of the joined hit, of its hit in the alphabet that ends the name, or else of its best hit."""
    if column in ("evalue", "alphabet"):
        return getattr(hit, column)
    if name := max((name for name in alphabets if column.endswith(f"_{name}")), key=len, default=""):
        found, column = hit.evidence.get(name), column.removesuffix(f"_{name}")
    else:
        found = hit.best
    try:
        return math.nan if found is None else getattr(found, column)
    except AttributeError as error:
        raise OptionError(str(error)) from None


class JoinedResultList(KeptResults[JoinedResult, JoinedHit]):
    """This holds a `JoinedResult` for each query. Get one from `JoinedResults.collect`."""

    @property
    def alphabets(self) -> list[str]:
        return list(internal_of(self[0])) if len(self) else []

    def in_alphabet(self, name: str) -> ResultList:
        """Return the hits that these pairs have in one alphabet."""
        if name not in self.alphabets:
            raise OptionError(f"the alphabet {name} was not searched, only {', '.join(self.alphabets)}")
        return ResultList((_in_alphabet(result, name) for result in self), self.report)

    def to_pandas(self, columns: str | Sequence[str] | None = None) -> Any:
        """Return a `DataFrame` with a row for each pair.

        A column is that of the pair's best hit. One such as `bits_3di` is that of one alphabet's, or NaN.
        """
        hits, alphabets = self.hits, self.alphabets
        names = column_list(columns, ["query", "target", *_own_columns(alphabets)])
        frame = {name: [_value(hit, name, alphabets) for hit in hits] for name in names}
        return import_optional("pandas", "pandas").DataFrame(frame)

    def write(
        self,
        output: PathName | IO[Any],
        *,
        format: str | Output | type[Output] = "tab",
        per_query: bool = False,
        **options: Unpack[OutputOptions],
    ) -> None:
        """Write each pair's best alignment in the letters of the first alphabet, with the joined E-value."""
        _write(iter(self), output, format, per_query, options)

    def _repr_html_(self) -> str:
        return _as_html(self._summary(), self)

    def __reduce__(self) -> tuple[Any, ...]:
        pairs = [[(hit.evalue, list(hit.evidence)) for hit in result.hits] for result in self]
        runs = {name: list(tables_of(self.in_alphabet(name))) for name in self.alphabets}
        # All alphabets keep the same targets, so that one table can hold the hits of them all.
        targets = [table.target.records for each in runs.values() for table, _ in each]
        kept = {name: detached_runs(each, np.concatenate(targets)) for name, each in runs.items()}
        return _from_alphabets, (kept, pairs, self.report)


def _from_alphabets(
    runs: Mapping[str, Sequence[tuple[Table, SearchFacts]]],
    pairs: Sequence[Sequence[tuple[float, list[str]]]],
    report: Report,
) -> JoinedResultList:
    """Restore a pickled list. Pickles name this function, so it must stay where it is."""
    results, lists = [], {name: from_tables(each, report) for name, each in runs.items()}
    for index, some in enumerate(pairs):
        searches = {name: each[index] for name, each in lists.items()}
        hits = {name: iter(result.hits) for name, result in searches.items()}
        results.append(joined_result(searches, [(e, {name: next(hits[name]) for name in names}) for e, names in some]))
    return JoinedResultList(results, report)


def _in_alphabet(result: JoinedResult, name: str) -> QueryResult:
    return with_hits(internal_of(result)[name], [hit.evidence[name] for hit in result.hits if name in hit.evidence])


def _as_html(caption: str, results: JoinedResultList) -> str:
    alphabets = results.alphabets
    names = ["query", "target", "evalue", *(f"evalue_{name}" for name in alphabets)]
    return display.html_table(caption, names, results.hits, lambda hit, name: _value(hit, name, alphabets))


def _have_same_records(one: EncodedRecords, other: EncodedRecords) -> bool:
    if len(one) != len(other) or not one.is_selection:
        return len(one) == len(other)
    everything = np.arange(len(one))
    return np.array_equal(one.input_indices(everything), other.input_indices(everything))


def _best_hits(result: JoinedResult) -> Table:
    """Return the best hit of each pair, as a table in the first alphabet."""
    searches = internal_of(result)
    places = [[place for place, hit in enumerate(result.hits) if hit.alphabet == name] for name in searches]
    first, *others = parts = [
        table_of(with_hits(search, [result.hits[place].best for place in some]))[0]
        for search, some in zip(searches.values(), places, strict=True)
    ]
    if others and any(side.segments.origins for part in parts for side in (part.query, part.target)):
        raise OptionError("hits of DNA in several alphabets do not fit one file; use to_pandas or in_alphabet")
    if not all(_have_same_records(first.target.encoded, part.target.encoded) for part in others):
        raise OptionError(f"{result.query}: was pickled on its own, and cannot be written; pickle a JoinedResultList")
    found = Alignments.join([part.alignments for part in parts])
    query, target = first.query, first.target
    if others:
        query = replace(query, indices=np.full(len(found), first.only_query), bounds=found.boxes[:, :2])
        indices = np.concatenate([part.target.indices for part in parts])
        target = replace(target, indices=indices, bounds=found.boxes[:, 2:])
    values = {name: np.concatenate([part.values[name] for part in parts]) for name in first.statistics}
    settings = replace(first.column_settings, has_mmseqs_scale=False)
    table = Table(query, target, first.tracks, found, settings, values).take(np.argsort(np.concatenate(places)))
    for name in _own_columns(searches):
        column = [_value(hit, name, searches) for hit in result.hits]
        table.values[name] = np.array(column, object if name == "alphabet" else float)
    return replace(table, only_query=first.only_query)


def _write(
    results: Iterator[JoinedResult],
    output: PathName | IO[Any],
    format: str | Output | type[Output],
    per_query: bool,
    options: Mapping[str, Any],
) -> None:
    if (first := next(results, None)) is None:
        raise OptionError("there are no results to write, not even one without hits")
    searches = internal_of(first)
    overview, paths = source_of(next(iter(searches.values()))).search
    facts = SearchFacts(replace(overview, extra_columns=_own_columns(searches)), paths)
    write_tables(map(_best_hits, chain([first], results)), facts, output, format, options, per_query=per_query)


class JoinedResults(RunningJob[JoinedResult]):
    """This is a running search in several alphabets. Iterate over it once, `write` it, or `collect` it."""

    def __init__(self, results: Iterator[JoinedResult], report: Report, stop: Callable[[], object]) -> None:
        """Do not call this: `search_alphabets` returns the results."""
        self.report = report
        """This is the report of the first alphabet's search."""
        super().__init__(results, stop)

    def collect(self) -> JoinedResultList:
        """Run the search, and keep its results."""
        return JoinedResultList(self, self.report)

    def to_pandas(self, columns: str | Sequence[str] | None = None) -> Any:
        """Run the search into a `DataFrame`, as `JoinedResultList.to_pandas` describes it."""
        return self.collect().to_pandas(columns)

    def write(
        self,
        output: PathName | IO[Any],
        *,
        format: str | Output | type[Output] = "tab",
        per_query: bool = False,
        **options: Unpack[OutputOptions],
    ) -> None:
        """Run the search into a file, as `JoinedResultList.write` describes it."""
        with self._whole():
            _write(self, output, format, per_query, options)

    def _repr_html_(self) -> str:
        try:
            ahead = list(islice(self._items, _PEEKED_QUERIES))
        except BaseException:
            self.close()  # Otherwise the failed search would look empty.
            raise
        self._items = chain(ahead, self._items)
        return _as_html("The next queries", JoinedResultList(ahead))
