"""A `JoinedHit` is a pair that was found in several alphabets, and a `JoinedResult` holds those of one query."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from kinseek.api.hits import Hit, QueryResult, with_hits
from kinseek.api.internals import assembled
from kinseek.base.errors import OptionError
from kinseek.engine.hits import display


@dataclass(frozen=True, kw_only=True)
class JoinedHit:
    """This joins the hits of one query and one target across alphabets."""

    query: str
    target: str
    evalue: float
    """This is the best E-value times the number of alphabets searched, which holds however alike they are."""
    evidence: Mapping[str, Hit]
    """This has the pair's best hit in each alphabet that found it."""

    @property
    def alphabet(self) -> str:
        """Return the name of the alphabet that gave the best E-value."""
        return min(self.evidence, key=lambda name: self.evidence[name].evalue)

    @property
    def best(self) -> Hit:
        return self.evidence[self.alphabet]


@dataclass(frozen=True, kw_only=True)
class JoinedResult:
    """This holds a query's joined hits, sorted by E-value, then by bits summed over the alphabets, then by target."""

    query: str
    hits: list[JoinedHit]
    _searches = None  # Without an annotation, this is no field. Pickles name it.

    @property
    def _internal(self) -> Mapping[str, QueryResult]:
        """Return the query's result in each alphabet, without hits."""
        if self._searches is None:
            raise OptionError(f"{self.query}: this result does not come from `search_alphabets` of this release")
        return self._searches

    def _repr_html_(self) -> str:
        names = list(dict.fromkeys(name for hit in self.hits for name in hit.evidence))

        def value_of(hit: JoinedHit, name: str) -> object:
            own = {"target": hit.target, "combined": hit.evalue}
            return own.get(name, hit.evidence[name].evalue if name in hit.evidence else "")

        return display.html_table(self.query, ["target", "combined", *names], self.hits, value_of)


def joined_result(
    searches: Mapping[str, QueryResult], pairs: Iterable[tuple[float, Mapping[str, Hit]]]
) -> JoinedResult:
    """Return the result of one query, from its result in each alphabet, and each pair's E-value and evidence."""
    query = next(iter(searches.values())).query
    hits = [
        JoinedHit(query=query, target=next(iter(evidence.values())).target, evalue=evalue, evidence=evidence)
        for evalue, evidence in pairs
    ]
    without_hits = {name: with_hits(each, []) for name, each in searches.items()}
    return assembled(JoinedResult, query=query, hits=hits, _searches=without_hits)
