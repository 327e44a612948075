"""Search in several alphabets, and join the hits of each pair."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Unpack

from kinseek.api.hits import Hit, QueryResult, table_of
from kinseek.api.inputs import SearchInput
from kinseek.api.internals import internal_of
from kinseek.api.keywords import SearchOptions
from kinseek.api.results import Results
from kinseek.api.session import search_once
from kinseek.base.errors import OptionError
from kinseek.config.resolving import resolve_settings
from kinseek.engine import display
from kinseek.plugin import Alphabet


@dataclass(frozen=True, kw_only=True)
class JoinedHit:
    """This joins the hits of one query and one target across alphabets."""

    query: str
    target: str
    evalue: float
    """This is the best E-value times the number of alphabets searched, which holds however alike they are."""
    evidence: Mapping[str, Hit]
    """This has the pair's best hit in each alphabet that found it."""


@dataclass(frozen=True, kw_only=True)
class JoinedResult:
    """This holds a query's joined hits, sorted by E-value, then by bits summed over the alphabets, then by target."""

    query: str
    hits: list[JoinedHit]

    def _repr_html_(self) -> str:
        names = list(dict.fromkeys(name for hit in self.hits for name in hit.evidence))
        rows = [
            [hit.target, hit.evalue, *(hit.evidence[n].evalue if n in hit.evidence else "" for n in names)]
            for hit in self.hits
        ]
        return display.html_table(self.query, ["target", "combined", *names], rows)


def search_alphabets(
    query: SearchInput,
    target: SearchInput,
    *,
    alphabets: Sequence[str | Alphabet | type[Alphabet]],
    **search_options: Unpack[SearchOptions],
) -> Iterator[JoinedResult]:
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

    def joined() -> Iterator[JoinedResult]:
        with running:
            for results in zip(*searches, strict=True):
                yield _join(dict(zip(names, results, strict=True)), limits)

    return joined()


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
    hits = []
    for _, evidence in sorted(by_record.items()):
        best = min(evidence.values(), key=lambda hit: hit.evalue)
        if (evalue := best.evalue * len(results)) <= max(limits[name] for name in evidence):
            hits.append(JoinedHit(query=best.query, target=best.target, evalue=evalue, evidence=evidence))
    hits.sort(key=lambda hit: (hit.evalue, -sum(each.bits for each in hit.evidence.values())))
    return JoinedResult(query=next(iter(results.values())).query, hits=hits)
